"""The inverse transform of a pack, in reduced form, and its derivative.

A pattern has K classes of n_k rows, with log-correlations c_kl. Then A_kl = c_kl √(n_k n_l),
A_kk = x_k + (n_k − 1) c_kk, B = exp(A) and δ_k = exp(x_k − c_kk), and the unknown x solves
B_kk + (n_k − 1) δ_k = n_k. A dense cluster is the case of every n_k = 1.
"""

import math

from .algebra import add, clear, rescale
from .exponential import Plan, differentiate, exponentiate, stage
from .hessian import STIFF, factorise_hessian, solve_hessian
from .jit import kernel
from .pack import (
    COUNT,
    DELTA,
    DIRECTION,
    ERROR,
    FALLBACK,
    LOG,
    MOST_SQUARINGS,
    REACH,
    ROOT,
    SHIFT,
    SQUARES,
    STEP,
    TRUSTED,
    WITHIN,
    Pack,
    X,
    matrix,
    vector,
)
from .simd import Pointer, plain

# The norms of X up to which Taylor polynomials of degree 12 and 9 have a derivative good to 2e-14.
_REACH_12, _REACH_9 = 0.38, 0.124
_MOST_ITERATIONS = 300
_MOST_REFINEMENTS = 20


@kernel
def start(pack: Pack) -> float:
    """Turn the c in slot LOG into A's off-diagonal, and guess x.

    Returns the largest Euclidean norm of a row of γ, which is at most half the spread of the
    eigenvalues.
    """
    a, count, root = matrix(pack, LOG), vector(pack, COUNT), vector(pack, ROOT)
    within, reach, x = vector(pack, WITHIN), vector(pack, REACH), vector(pack, X)
    lanes, largest = pack.lanes, 0.0
    for i in range(pack.n * lanes):
        root[i] = math.sqrt(count[i])
    for lane in range(lanes):
        squares = 0.0
        for k in range(pack.n):
            i = k * lanes + lane
            within[i] = a[k * pack.row + i]
            a[k * pack.row + i] = 0.0
            absolute = square = 0.0
            for other in range(pack.n):
                j = other * lanes + lane
                value = a[k * pack.row + j] * root[i] * root[j]
                a[k * pack.row + j] = value
                absolute += abs(value)
                square += value * value
            reach[i] = absolute
            squares += square
            square = square / count[i] + (count[i] - 1) * within[i] * within[i]
            x[i] = 1 - math.sqrt(1 + square)
            largest = max(largest, square) if square == square else math.inf
        vector(pack, SQUARES)[lane] = squares
        vector(pack, TRUSTED)[lane] = 0.0
    return math.sqrt(largest)


@kernel
def _place_diagonal(pack: Pack) -> float:
    """Write x into A and δ, choose the shift μ, and bound the norm of A − μI."""
    a, count, within = matrix(pack, LOG), vector(pack, COUNT), vector(pack, WITHIN)
    x, delta, reach = vector(pack, X), vector(pack, DELTA), vector(pack, REACH)
    radius = 0.0
    for lane in range(pack.lanes):
        shift = 0.0
        for k in range(pack.n):
            i = k * pack.lanes + lane
            a[k * pack.row + i] = x[i] + (count[i] - 1) * within[i]
            delta[i] = math.exp(x[i] - within[i]) if count[i] > 1 else 1.0
            shift += a[k * pack.row + i]
        shift /= pack.n
        by_rows, squares = 0.0, vector(pack, SQUARES)[lane]
        for k in range(pack.n):
            i = k * pack.lanes + lane
            centred = a[k * pack.row + i] - shift
            by_rows = max(by_rows, reach[i] + abs(centred))
            squares += centred * centred
        vector(pack, SHIFT)[lane] = shift
        radius = max(radius, min(by_rows, math.sqrt(squares))) if squares == squares else math.inf
    return radius


@kernel
def _measure(pack: Pack, plan: Plan) -> float:
    """The largest |log diag R|, with Newton's right-hand side in STEP.

    A lane far from its solution, or whose last Newton step did harm, takes the fixed-point step
    here instead (from the point before the harm), and its right-hand side is zero.
    """
    b, count, delta = stage(pack, plan, plain(0)), vector(pack, COUNT), vector(pack, DELTA)
    x, step, fallback = vector(pack, X), vector(pack, STEP), vector(pack, FALLBACK)
    errors, trusted = vector(pack, ERROR), vector(pack, TRUSTED)
    residual, worst = matrix(pack, DIRECTION), 0.0
    for lane in range(pack.lanes):
        error = 0.0
        for k in range(pack.n):
            i = k * pack.lanes + lane
            diagonal = b[k * pack.row + i] + (count[i] - 1) * delta[i]
            t = diagonal / count[i] - 1
            near = abs(t) < 0.01
            residual[i] = t * (1 - t * (0.5 - t / 3)) if near else math.log(diagonal / count[i])
            step[i] = diagonal * residual[i]
            error = max(error, abs(residual[i])) if residual[i] == residual[i] else math.inf
        harmed = trusted[lane] > 0 and error > errors[lane] and error > 0.01
        newton = error < 1 and not harmed
        for k in range(pack.n):
            i = k * pack.lanes + lane
            if not harmed:
                fallback[i] = x[i] - residual[i]
            if not newton:
                x[i] = fallback[i]
                step[i] = 0.0
        errors[lane], trusted[lane] = error, 1.0 if newton else 0.0
        worst = max(worst, error)
    return worst


@kernel
def solve(pack: Pack, limit: float) -> Plan:
    """Find x, leaving B's stages, δ and the factorised H. A plan of no squarings is a failure.

    It gives up after one exponential if that shows log R, with its diagonal set to zero, to have
    an eigenvalue above `limit`. Some entry of R⁻¹ then exceeds exp(limit)/m.
    """
    x, step = vector(pack, X), vector(pack, STEP)
    error, highest = math.inf, -math.inf
    for i in range(pack.n * pack.lanes):
        highest = max(highest, x[i])
    for iteration in range(_MOST_ITERATIONS):
        radius, squarings = _place_diagonal(pack), 3
        while radius > _REACH_12 * (1 << squarings) and squarings <= MOST_SQUARINGS:
            squarings += 1
        if squarings > MOST_SQUARINGS:
            break
        exact = 2 if radius < _REACH_9 * (1 << squarings) else 3
        # The first steps are too coarse to profit from an exact exponential.
        coarse = iteration < 2 and squarings < STIFF and error > 1e-3
        plan = Plan(iteration if coarse else exact, squarings, 1.0)
        exponentiate(pack, plan)
        error = _measure(pack, plan)
        if iteration == 0 and error - highest > limit:
            break
        factorise_hessian(pack, plan, iteration == 0 and coarse)
        # Rounding error in the diagonal doubles with each squaring.
        if not coarse and error < 1e-12 + 4e-15 * (1 << squarings):
            return plan
        solve_hessian(pack, step)
        for lane in range(pack.lanes):
            if vector(pack, TRUSTED)[lane] > 0:
                for k in range(pack.n):
                    x[k * pack.lanes + lane] -= step[k * pack.lanes + lane]
    return Plan(0, 0, 1.0)


@kernel
def constrain(pack: Pack, plan: Plan, m: Pointer, tail: Pointer) -> None:
    """Subtract the effect of the change in x that keeps the diagonal of R at one.

    Solves Hv = diag M + tail, then M −= L_A(diag v) and tail −= (n − 1)δv. The forward and the
    reverse derivative both end with this step.
    """
    count, delta, v = vector(pack, COUNT), vector(pack, DELTA), vector(pack, STEP)
    direction, first = matrix(pack, DIRECTION), 0.0
    clear(direction, pack.size)
    for refinement in range(_MOST_REFINEMENTS):
        error = 0.0
        for k in range(pack.n):
            for i in range(k * pack.lanes, (k + 1) * pack.lanes):
                v[i] = m[k * pack.row + i] + tail[i]
                error = max(error, abs(v[i]))
        if refinement == 0:
            first = error
        if error <= 1e-9 * first + 1e-14:
            break
        solve_hessian(pack, v)
        for k in range(pack.n):
            for i in range(k * pack.lanes, (k + 1) * pack.lanes):
                direction[k * pack.row + i] = v[i]
                tail[i] -= (count[i] - 1) * delta[i] * v[i]
        add(m, -1.0, differentiate(pack, plan, direction), pack.size)


@kernel
def push(pack: Pack, plan: Plan, m: Pointer, tail: Pointer) -> None:
    """Replace a change in c, given in `m`, by the change in B; `tail` gets (n − 1) dδ."""
    count, root, delta = vector(pack, COUNT), vector(pack, ROOT), vector(pack, DELTA)
    lanes = pack.lanes
    for lane in range(lanes):
        for k in range(pack.n):
            i = k * lanes + lane
            within = (count[i] - 1) * m[k * pack.row + i]
            for other in range(pack.n):
                m[k * pack.row + other * lanes + lane] *= root[i] * root[other * lanes + lane]
            m[k * pack.row + i] = within
            tail[i] = -within * delta[i]
    rescale(m, 1.0, differentiate(pack, plan, m), pack.size)
    constrain(pack, plan, m, tail)
