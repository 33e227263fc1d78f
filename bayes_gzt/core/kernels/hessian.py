"""The Hessian of the diagonal's equation, by quadrature on the squarings.

H = ∫₀¹ exp(tA) ∘ exp((1 − t)A) dt + diag((n − 1)δ). It only steers iterations whose residuals
are exact, so the quadrature's error costs steps, never accuracy.
"""

import math

from .algebra import add_hadamard, clear, factorise, product, substitute
from .exponential import Plan, stage
from .jit import kernel
from .pack import COUNT, DELTA, HESSIAN, SCRATCH, Pack, matrix, vector
from .simd import Pointer, plain, quads, splat

# From this many squarings on, the eigenvalues may lie too far apart for equally spaced nodes.
STIFF = 5


@kernel
def _newton_cotes(pack: Pack, plan: Plan, h: Pointer) -> float:
    """The closed nine-point rule; returns the weight of its two ends."""
    one, size = plain(1), pack.size
    e4, e2, e1 = stage(pack, plan, one), stage(pack, plan, one + 1), stage(pack, plan, one + 2)
    left, right = matrix(pack, SCRATCH), matrix(pack, SCRATCH + 1)
    add_hadamard(h, -4540 / 28350, e4, e4, size)
    product(pack, left, e1, e2, e1, e1, one)
    product(pack, right, e1, e4, e1, e1, one)
    add_hadamard(h, 2 * 10496 / 28350, left, right, size)
    product(pack, left, e2, e4, e1, e1, one)
    add_hadamard(h, -2 * 928 / 28350, e2, left, size)
    product(pack, right, e1, left, e1, e1, one)
    add_hadamard(h, 2 * 5888 / 28350, e1, right, size)
    return 2 * 989 / 28350


@kernel
def _graded(pack: Pack, plan: Plan, h: Pointer) -> float:
    """The trapezoid rule in log t, on nodes 2⁻ʲ; returns the weight of its two ends.

    It is within a few per cent however far apart the eigenvalues are. The nodes below 2⁻ˢ are
    shared between 2⁻ˢ and 0 so as to keep their weight and their mean.
    """
    rest = stage(pack, plan, plain(1))
    weight = math.log(2.0)
    add_hadamard(h, 1 - weight, rest, rest, pack.size)
    for j in range(2, plan.squarings + 1):
        node, grown = stage(pack, plan, j), matrix(pack, SCRATCH + (j & 1))
        product(pack, grown, rest, node, node, node, plain(1))
        rest = grown
        weight /= 2
        add_hadamard(h, weight * 4 / 3 if j == plan.squarings else weight, node, rest, pack.size)
    return weight * 2 / 3


@kernel
def factorise_hessian(pack: Pack, plan: Plan, rough: bool) -> None:
    """Build and factorise H; Simpson's rule, which needs no product, if `rough` will do."""
    h, whole = matrix(pack, HESSIAN), stage(pack, plan, plain(0))
    count, delta = vector(pack, COUNT), vector(pack, DELTA)
    clear(h, pack.size)
    if plan.squarings >= STIFF:
        ends = _graded(pack, plan, h)
    elif rough:
        half = stage(pack, plan, plain(1))
        add_hadamard(h, 2 / 3, half, half, pack.size)
        ends = 1 / 3
    else:
        ends = _newton_cotes(pack, plan, h)
    for k in range(pack.n):
        for i in range(k * pack.lanes, (k + 1) * pack.lanes):
            h[k * pack.row + i] += ends * whole[k * pack.row + i] + (count[i] - 1) * delta[i]
    if pack.lanes == 1:
        factorise(h, pack.n, pack.row, 1.0)
    else:
        factorise(quads(h), pack.n, pack.n, splat(1.0))


@kernel
def solve_hessian(pack: Pack, v: Pointer) -> None:
    """v = H⁻¹v."""
    if pack.lanes == 1:
        substitute(matrix(pack, HESSIAN), v, pack.n, pack.row)
    else:
        substitute(quads(matrix(pack, HESSIAN)), quads(v), pack.n, pack.n)
