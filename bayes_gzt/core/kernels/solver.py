"""The inverse transform of a pack, in reduced form, and its derivative.

A pattern has K classes of n_k rows, with log-correlations c_kl. Then A_kl = c_kl √(n_k n_l),
A_kk = x_k + (n_k − 1) c_kk, B = exp(A) and δ_k = exp(x_k − c_kk), and the unknown x solves
B_kk + (n_k − 1) δ_k = n_k. A dense cluster is the case of every n_k = 1.
"""

import math

from . import slots
from .algebra import add, clear, rescale
from .exponential import REACH_6, REACH_9, REACH_12, Scaling, differentiate, exponentiate, stage
from .hessian import STIFF, factorise_hessian, solve_hessian
from .jit import kernel
from .lanewise import all_below, exp, fabs, highest, if_below, larger, log, sqrt
from .pack import Pack, gathered, get, matrix, put, vector
from .simd import Pointer, at, nonliteral, quads, splat

_MOST_ITERATIONS = 300
_MOST_REFINEMENTS = 20
# Below this, a step on the rough H is expected to be the last.
_ROUGH_ENOUGH = 2e-4
# The search ends when log diag R is within a tolerance of zero, plus its rounding error, which
# doubles with each squaring. The loose one is for the chains of a sampler.
EXACT, LOOSE = 1e-12, 1e-5
# For it, the polynomials reach so far, up to the radius that equally spaced nodes of H can serve.
_LOOSE_REACH_6, _LOOSE_REACH_9, _LOOSE_RADIUS = 0.35, 1.0, 6.0
_ROUNDING = 4e-15
# A derivative's diagonal is refined to so many tolerances of its first error, or to rounding error.
# A loose one is a sampler's gradient, whose natural size is 1 however large the first error.
_REFINED_SHARE = 1e3
_REFINED_FLOOR = 1e-14
# Keeps the weights of Collatz's bound positive where a row is zero.
_SMALLEST_WEIGHT = 1e-100


@kernel
def _place_diagonal(pack: Pack) -> float:
    """Write x into A and δ, choose the shift μ, and bound the norm of A − μI.

    Leaves the diagonal of A − μI in STEP.
    """
    a = matrix(pack, slots.LOG)
    one = splat(1.0)
    shift = splat(0.0)
    for k in range(pack.n):
        x, n = get(pack, vector(pack, slots.X), k), get(pack, vector(pack, slots.COUNT), k)
        within = get(pack, vector(pack, slots.WITHIN), k)
        diagonal = x + (n - one) * within
        put(pack, at(a, k * pack.row), k, diagonal)
        delta = one if all_below(n, splat(1.5)) else if_below(one, n, exp(x - within), one)
        put(pack, vector(pack, slots.DELTA), k, delta)
        shift = shift + diagonal
    shift = shift / splat(pack.n)
    quads(vector(pack, slots.SHIFT))[0] = shift
    by_rows = splat(0.0)
    squares = quads(vector(pack, slots.OFF_SUM))[0]
    for k in range(pack.n):
        centred = get(pack, at(a, k * pack.row), k) - shift
        by_rows = larger(by_rows, get(pack, vector(pack, slots.REACH), k) + fabs(centred))
        squares = squares + centred * centred
        put(pack, vector(pack, slots.STEP), k, centred)
    norm = sqrt(squares)
    return highest(if_below(by_rows, norm, by_rows, norm))  # type: ignore[no-any-return]


@kernel
def _square(pack: Pack) -> None:
    """(N + E)² = N² + NE + EN + E², for the off-diagonal N and the diagonal E of A − μI."""
    e = vector(pack, slots.STEP)
    width = pack.row >> 2
    a = quads(matrix(pack, slots.LOG))
    known = matrix(pack, slots.OFF_SQUARE)
    out = matrix(pack, slots.SQUARE)
    for k in range(pack.n):
        e_k = get(pack, e, k)
        first = k * width
        for j in range(width):
            quads(out)[first + j] = quads(known)[first + j] + (e_k + quads(e)[j]) * a[first + j]
        put(pack, at(out, k * pack.row), k, get(pack, at(known, k * pack.row), k) + e_k * e_k)


@kernel
def _closer_bound(pack: Pack) -> float:
    """A bound on the norm of A − μI from its square S, where entries of opposite sign cancel.

    For any positive r, no eigenvalue of S exceeds the largest (|S| r)_k / r_k (Collatz).
    """
    weights, moved = vector(pack, slots.STEP), vector(pack, slots.TAIL)
    clear(moved, pack.row)
    width = pack.row >> 2
    bound = splat(0.0)
    for k in range(pack.n):
        put(pack, weights, k, splat(1.0))
    for _ in range(2):
        bound = splat(0.0)
        for k in range(pack.n):
            line = quads(at(matrix(pack, slots.SQUARE), k * pack.row))
            sums = splat(_SMALLEST_WEIGHT)
            for j in range(width):
                sums = sums + fabs(line[j]) * quads(weights)[j]
            sums = gathered(pack, sums)
            put(pack, moved, k, sums)
            bound = larger(bound, sums / get(pack, weights, k))
        weights, moved = moved, weights
    return highest(sqrt(bound))  # type: ignore[no-any-return]


@kernel
def _measure(pack: Pack, scaling: Scaling) -> float:
    """The largest |log diag R|, with Newton's right-hand side in STEP.

    A lane far from its solution, or whose last Newton step did harm, takes the fixed-point step
    here instead (from the point before the harm), and is not TRUSTED with Newton's.
    """
    b = stage(pack, scaling, nonliteral(0))
    residuals = matrix(pack, slots.SCRATCH)
    x = vector(pack, slots.X)
    fallback = vector(pack, slots.FALLBACK)
    bound = quads(vector(pack, slots.BOUND))
    zero, one, infinite = splat(0.0), splat(1.0), splat(math.inf)
    error = splat(0.0)
    for k in range(pack.n):
        n, delta = get(pack, vector(pack, slots.COUNT), k), get(pack, vector(pack, slots.DELTA), k)
        diagonal = get(pack, at(b, k * pack.row), k) + (n - one) * delta
        u = (diagonal - n) / (diagonal + n)
        # log(diagonal / n) = 2 artanh u, whose series is quicker near the solution.
        near = all_below(fabs(u), splat(0.01))
        residual = u * (splat(2.0) + splat(2 / 3) * u * u) if near else log(diagonal / n)
        put(pack, residuals, k, residual)
        put(pack, vector(pack, slots.STEP), k, diagonal * residual)
        error = larger(error, fabs(residual))
    error = if_below(error, infinite, error, infinite)
    unharmed = if_below(bound[0], error, zero, one)
    newton = if_below(error, one, unharmed, zero)
    for k in range(pack.n):
        here = get(pack, x, k)
        safe = if_below(zero, unharmed, here - get(pack, residuals, k), get(pack, fallback, k))
        put(pack, fallback, k, safe)
        put(pack, x, k, if_below(zero, newton, here, safe))
    bound[0] = if_below(zero, newton, larger(error, splat(0.01)), infinite)
    quads(vector(pack, slots.TRUSTED))[0] = newton
    return highest(error)  # type: ignore[no-any-return]


@kernel
def _degree_and_squarings(radius: float, loose: bool) -> tuple[int, int]:
    """h and s of a `Scaling`, for a bound on the norm of A − μI."""
    if loose and radius < _LOOSE_RADIUS:
        squarings = 2 if radius < _LOOSE_REACH_9 * 4 else 3
        return 1 if radius < _LOOSE_REACH_6 * 4 else 2, squarings
    squarings = 3
    while radius > REACH_12 * (1 << squarings):
        squarings += 1
    norm = radius / (1 << squarings)
    return 1 if norm < REACH_6 else 2 if norm < REACH_9 else 3, squarings


@kernel
def solve(pack: Pack, close: bool, derivatives: bool, tolerance: float) -> Scaling:
    """Find x by Newton's method, from the one in place, which may be `close`.

    Leaves B's stages and δ, and for `derivatives` the factorised H. Returns the scaling of B, which
    has no squarings if the search failed.
    """
    x = vector(pack, slots.X)
    step = vector(pack, slots.STEP)
    zero = splat(0.0)
    quads(vector(pack, slots.BOUND))[0] = splat(math.inf)
    error = 0.0 if close else math.inf
    loose = tolerance > EXACT
    for iteration in range(_MOST_ITERATIONS):
        radius = _place_diagonal(pack)
        _square(pack)
        if radius > (_LOOSE_REACH_6 * 4 if loose else REACH_9 * 8):
            closer = _closer_bound(pack)
            radius = closer if closer < radius else radius
        if not radius <= REACH_12 * (1 << slots.MOST_SQUARINGS):
            break
        exact, squarings = _degree_and_squarings(radius, loose)
        # The first step is too coarse to profit from an exact exponential.
        coarse = iteration < 2 and squarings < STIFF and error > 0.1 and exact > 1
        scaling = Scaling(1 if coarse else exact, squarings, 1.0)
        exponentiate(pack, scaling)
        error = _measure(pack, scaling)
        solved = not coarse and error < tolerance + _ROUNDING * (1 << squarings)
        # For a loose tolerance, the derivatives can do with a rough H, or that of the last step.
        if not solved or (derivatives and not (loose and iteration > 0)):
            # The rough rule's own error grows as the eighth power of the radius.
            fourth = radius * radius * radius * radius
            rough = coarse or error * fourth * fourth < _ROUGH_ENOUGH
            factorise_hessian(pack, scaling, rough and (loose or not solved))
        if solved:
            return scaling
        trusted = quads(vector(pack, slots.TRUSTED))[0]
        if highest(trusted) > 0:
            solve_hessian(pack, step)
            for k in range(pack.n):
                put(pack, x, k, get(pack, x, k) - if_below(zero, trusted, get(pack, step, k), zero))
    return Scaling(0, 0, 1.0)


@kernel
def constrain(pack: Pack, scaling: Scaling, m: Pointer, tail: Pointer, tolerance: float) -> None:
    """Subtract the effect of the change in x that keeps the diagonal of R at one.

    Solves Hv = diag M + tail, then M −= L_A(diag v) and tail −= (n − 1)δv. The forward and the
    reverse derivative both end with this step.
    """
    count = vector(pack, slots.COUNT)
    delta = vector(pack, slots.DELTA)
    v = vector(pack, slots.STEP)
    loose = tolerance > EXACT
    enough = 0.0
    for refinement in range(_MOST_REFINEMENTS):
        error = splat(0.0)
        quads(v)[(pack.row >> 2) - 1] = error
        for k in range(pack.n):
            value = get(pack, at(m, k * pack.row), k) + get(pack, tail, k)
            put(pack, v, k, value)
            error = larger(error, fabs(value))
        if refinement == 0:
            size = min(highest(error), 1.0) if loose else highest(error)
            enough = _REFINED_SHARE * tolerance * size + _REFINED_FLOOR
        if not highest(error) > enough:
            break
        solve_hessian(pack, v)
        for k in range(pack.n):
            within = (get(pack, count, k) - splat(1.0)) * get(pack, delta, k)
            put(pack, tail, k, get(pack, tail, k) - within * get(pack, v, k))
        add(m, -1.0, differentiate(pack, scaling, v, nonliteral(1), loose), pack.size)


@kernel
def push(pack: Pack, scaling: Scaling, m: Pointer, tail: Pointer, tolerance: float) -> None:
    """Replace a change in c, given in `m`, by the change in B; `tail` gets (n − 1) dδ."""
    count = vector(pack, slots.COUNT)
    root = vector(pack, slots.ROOT)
    delta = vector(pack, slots.DELTA)
    for k in range(pack.n):
        line = at(m, k * pack.row)
        root_k = get(pack, root, k)
        within = (get(pack, count, k) - splat(1.0)) * get(pack, line, k)
        for j in range(pack.row >> 2):
            quads(line)[j] = quads(line)[j] * (root_k * quads(root)[j])
        put(pack, line, k, within)
        put(pack, tail, k, splat(0.0) - within * get(pack, delta, k))
    rescale(m, 1.0, differentiate(pack, scaling, m, nonliteral(2), tolerance > EXACT), pack.size)
    constrain(pack, scaling, m, tail, tolerance)
