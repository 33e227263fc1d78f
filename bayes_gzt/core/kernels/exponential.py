"""The matrix exponential by scaling and squaring, and its derivative.

With X = ±(A − μI)/2ˢ, a Taylor polynomial of degree 3(h + 1) is evaluated by Horner's rule in
X³, multiplied by the gain exp(±μ/2ˢ), and squared s times. Every stage is kept: the derivative
needs them all, and the squarings are the nodes of the Hessian's quadrature.
"""

import math
from typing import NamedTuple

import numpy as np

from .algebra import product, rescale
from .jit import kernel
from .pack import (
    BACKWARD,
    BACKWARD_GAIN,
    FORWARD,
    GAIN,
    LOG,
    SCRATCH,
    SHIFT,
    Pack,
    matrix,
    vector,
)
from .simd import Pointer, Quad, at, plain, quads, splat

_TAYLOR = np.array([1 / math.factorial(k) for k in range(13)])


class Plan(NamedTuple):
    """How one exponential is taken: h, s, and the sign of the exponent."""

    horner: int
    squarings: int
    sign: float


@kernel
def stage(pack: Pack, plan: Plan, back: int) -> Pointer:
    """exp(±A / 2^back)."""
    bank = FORWARD if plan.sign > 0 else BACKWARD
    return matrix(pack, bank + 3 + plan.horner + plan.squarings - back)


@kernel
def _add_powers(
    pack: Pack, out: Pointer, powers: Pointer, gain: Quad, degree: int, top: bool
) -> None:
    """Add the two Taylor terms above `degree`; the top stage starts from the third instead."""
    count = pack.size >> 2
    target, x1 = quads(out), quads(powers)
    x2 = at(x1, count)
    carried = at(x2, count) if top else target
    c0 = gain * splat(_TAYLOR[degree + 3]) if top else splat(1.0)
    c1, c2 = gain * splat(_TAYLOR[degree + 1]), gain * splat(_TAYLOR[degree + 2])
    for i in range(count):
        target[i] = c0 * carried[i] + c1 * x1[i] + c2 * x2[i]


@kernel
def _add_diagonal(pack: Pack, out: Pointer, weight: float, by_lane: Pointer) -> None:
    if pack.lanes == 1:
        for k in range(pack.n):
            out[k * (pack.row + 1)] += weight * by_lane[0]
    else:
        target, value = quads(out), splat(weight) * quads(by_lane)[0]
        for k in range(pack.n):
            target[k * (pack.n + 1)] = target[k * (pack.n + 1)] + value


@kernel
def exponentiate(pack: Pack, plan: Plan) -> None:
    """Fill a bank with the stages of exp(±A), for A in slot LOG and μ in SHIFT."""
    x1 = matrix(pack, FORWARD if plan.sign > 0 else BACKWARD)
    gain, shift = vector(pack, GAIN if plan.sign > 0 else BACKWARD_GAIN), vector(pack, SHIFT)
    size, one, factor = pack.size, plain(1), plan.sign / (1 << plan.squarings)
    x2, x3, current = at(x1, size), at(x1, 2 * size), at(x1, 3 * size)
    for lane in range(4):
        gain[lane] = math.exp(factor * shift[lane]) if lane < pack.lanes else gain[0]
    rescale(x1, factor, matrix(pack, LOG), size)
    _add_diagonal(pack, x1, -factor, shift)
    product(pack, x2, x1, x1, x1, x1, one)
    product(pack, x3, x2, x1, x1, x1, one)
    for i in range(plan.horner + 1):
        if i > 0:
            product(pack, at(current, size), x3, current, x1, x1, one)
            current = at(current, size)
        degree = 3 * (plan.horner - i)
        _add_powers(pack, current, x1, quads(gain)[0], degree, i == 0)
        _add_diagonal(pack, current, _TAYLOR[degree], gain)
    for _ in range(plan.squarings):
        product(pack, at(current, size), current, current, x1, x1, one)
        current = at(current, size)


@kernel
def differentiate(pack: Pack, plan: Plan, direction: Pointer) -> Pointer:
    """The derivative of exp(±A) as A moves along `direction`, in scratch space."""
    x1 = matrix(pack, FORWARD if plan.sign > 0 else BACKWARD)
    gain = quads(vector(pack, GAIN if plan.sign > 0 else BACKWARD_GAIN))[0]
    size, two = pack.size, plain(2)
    x2, x3, current = at(x1, size), at(x1, 2 * size), at(x1, 3 * size)
    d1, d2, d3 = matrix(pack, SCRATCH), matrix(pack, SCRATCH + 1), matrix(pack, SCRATCH + 2)
    result, spare = matrix(pack, SCRATCH + 3), matrix(pack, SCRATCH + 4)
    rescale(d1, plan.sign / (1 << plan.squarings), direction, size)
    product(pack, d2, x1, d1, d1, x1, two)
    product(pack, d3, x2, d1, d2, x1, two)
    for i in range(plan.horner + 1):
        if i > 0:
            product(pack, spare, x3, result, d3, current, two)
            result, spare, current = spare, result, at(current, size)
        _add_powers(pack, result, d1, gain, 3 * (plan.horner - i), i == 0)
    for _ in range(plan.squarings):
        product(pack, spare, current, result, result, current, two)
        result, spare, current = spare, result, at(current, size)
    return result
