"""The Hessian of the diagonal's equation, by quadrature on the squarings.

H = ∫₀¹ exp(tA) ∘ exp((1 − t)A) dt + diag((n − 1)δ). It only steers iterations whose residuals
are exact, so the quadrature's error costs steps, never accuracy.
"""

import math

import numpy as np

from . import slots
from .algebra import add_hadamard, clear, product
from .exponential import Scaling, stage
from .jit import kernel
from .pack import Pack, gathered, get, matrix, put, vector
from .simd import Pointer, at, nonliteral, quads, splat

# From this many squarings on, the eigenvalues may lie too far apart for equally spaced nodes.
STIFF = 5
_LOG_2 = math.log(2)


def _rule(eighths: list[int]) -> list[float]:
    """The weights at t = 0, ⅛, ..., ½ (mirror images included) of the rule on some of those."""
    powers = 2 * np.arange(len(eighths))[:, None]
    weights = np.zeros(5)
    weights[eighths] = np.linalg.solve(
        (1 - np.array(eighths) / 4) ** powers, 1 / (powers[:, 0] + 1)
    )
    return list(weights)


# The closed nine-point rule of Newton and Cotes; a rough one that takes half its products; and
# the five-point rule, for an exponential with only two squarings.
_WEIGHTS = np.array(_rule([0, 1, 2, 3, 4]) + _rule([0, 1, 2, 4]) + _rule([0, 2, 4]))


@kernel
def _even(pack: Pack, scaling: Scaling, h: Pointer, rough: bool) -> float:
    """A rule on the multiples of ⅛; returns the weight of its two ends."""
    one = nonliteral(1)
    size = pack.size
    eighths = scaling.squarings > 2
    rule = 10 if not eighths else 5 if rough else 0  # where its weights begin
    e4 = stage(pack, scaling, one)
    e2 = stage(pack, scaling, one + 1)
    e1 = stage(pack, scaling, one + 2)
    left, right = matrix(pack, slots.SCRATCH), matrix(pack, slots.SCRATCH + 1)
    add_hadamard(h, _WEIGHTS[rule + 4], e4, e4, size)
    if eighths and not rough:
        product(pack, left, e1, e2, e1, e1, one)
        product(pack, right, e1, e4, e1, e1, one)
        add_hadamard(h, _WEIGHTS[3], left, right, size)
    product(pack, left, e2, e4, e1, e1, one)
    add_hadamard(h, _WEIGHTS[rule + 2], e2, left, size)
    if eighths:
        product(pack, right, e1, left, e1, e1, one)
        add_hadamard(h, _WEIGHTS[rule + 1], e1, right, size)
    return _WEIGHTS[rule]  # type: ignore[no-any-return]


@kernel
def _graded(pack: Pack, scaling: Scaling, h: Pointer) -> float:
    """The trapezoid rule in log t, on nodes 2⁻ʲ; returns the weight of its two ends.

    It is within a few per cent however far apart the eigenvalues are. The nodes below 2⁻ˢ are
    shared between 2⁻ˢ and 0 so as to keep their weight and their mean.
    """
    complement = stage(pack, scaling, nonliteral(1))
    weight = _LOG_2
    add_hadamard(h, 1 - weight, complement, complement, pack.size)
    for j in range(2, scaling.squarings + 1):
        node = stage(pack, scaling, j)
        grown = matrix(pack, slots.SCRATCH + (j & 1))
        product(pack, grown, complement, node, node, node, nonliteral(1))
        complement = grown
        weight /= 2
        share = weight * 4 / 3 if j == scaling.squarings else weight
        add_hadamard(h, share, node, complement, pack.size)
    return weight * 2 / 3


@kernel
def _factorise(pack: Pack, h: Pointer) -> None:
    """H = LDL' in place, with DL' above the diagonal and 1/D in slot PIVOT.

    In the quad where a row's share of DL' begins, the entries before it are set to zero.
    """
    for k in range(pack.n):
        line = at(h, k * pack.row)
        after = (k + 1) * pack.lanes
        inverse = splat(1.0) / get(pack, line, k)
        put(pack, vector(pack, slots.PIVOT), k, inverse)
        for j in range(after & -4, after):
            line[j] = 0.0
        for i in range(k + 1, pack.n):
            weight = get(pack, line, i) * inverse
            target = quads(at(h, i * pack.row))
            for j in range(i * pack.lanes >> 2, pack.row >> 2):
                target[j] = target[j] - weight * quads(line)[j]


@kernel
def factorise_hessian(pack: Pack, scaling: Scaling, rough: bool) -> None:
    """Build and factorise H."""
    h = matrix(pack, slots.HESSIAN)
    b = stage(pack, scaling, nonliteral(0))
    count, delta = vector(pack, slots.COUNT), vector(pack, slots.DELTA)
    clear(h, pack.size)
    stiff = scaling.squarings >= STIFF
    ends = _graded(pack, scaling, h) if stiff else _even(pack, scaling, h, rough)
    for k in range(pack.n):
        line = at(h, k * pack.row)
        within = (get(pack, count, k) - splat(1.0)) * get(pack, delta, k)
        outer = splat(ends) * get(pack, at(b, k * pack.row), k)
        put(pack, line, k, get(pack, line, k) + outer + within)
    _factorise(pack, h)


@kernel
def solve_hessian(pack: Pack, v: Pointer) -> None:
    """v = H⁻¹v. Its padding must be finite."""
    h = matrix(pack, slots.HESSIAN)
    pivot = vector(pack, slots.PIVOT)
    v_quads = quads(v)
    for k in range(pack.n):
        weight = get(pack, v, k) * get(pack, pivot, k)
        line = quads(at(h, k * pack.row))
        for j in range((k + 1) * pack.lanes >> 2, pack.row >> 2):
            v_quads[j] = v_quads[j] - weight * line[j]
    for back in range(pack.n):
        k = pack.n - 1 - back
        known = splat(0.0)
        line = quads(at(h, k * pack.row))
        for j in range((k + 1) * pack.lanes >> 2, pack.row >> 2):
            known = known + line[j] * v_quads[j]
        put(pack, v, k, (get(pack, v, k) - gathered(pack, known)) * get(pack, pivot, k))
