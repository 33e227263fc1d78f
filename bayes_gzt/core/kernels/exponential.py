"""The matrix exponential by scaling and squaring, and its derivative.

With X = ±(A − μI)/2ˢ, a polynomial of degree 3(h + 1) is evaluated by Horner's rule in
X³, multiplied by the gain exp(±μ/2ˢ), and squared s times. Every stage is kept: the derivative
needs them all, and the squarings are the nodes of the Hessian's quadrature.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from . import slots
from .algebra import product, rescale
from .jit import kernel
from .lanewise import exp
from .pack import Pack, get, matrix, put, vector
from .simd import Pointer, Quad, at, nonliteral, quads, splat

# The norms of X up to which the polynomials of degree 6, 9 and 12 have a derivative good to 2e-14.
REACH_6, REACH_9, REACH_12 = 0.015, 0.229, 0.38


def _coefficients() -> list[float]:
    """Thirteen for each h. They are Taylor's, but for degree 9.

    Eigenvalues of X are real, so there the first neglected term of the derivative is folded into
    the others by a Chebyshev polynomial, which nearly doubles the reach.
    """
    taylor = np.array([1 / math.factorial(k) for k in range(13)])
    slope = Polynomial(taylor).convert(kind=Chebyshev, domain=[-REACH_9, REACH_9])
    lost = (slope - slope.truncate(9)).convert(kind=Polynomial).integ().coef
    return [*taylor, *taylor, *(taylor - lost[:13]), *taylor]


_COEFFICIENTS = np.array(_coefficients())


class Scaling(NamedTuple):
    """The choices of scaling and squaring for one exponential."""

    horner: int  # h, the products in Horner's rule
    squarings: int  # s; zero marks a pack that could not be solved
    sign: float  # of the exponent


@kernel
def stage(pack: Pack, scaling: Scaling, back: int) -> Pointer:
    """exp(±A / 2^back)."""
    bank = slots.FORWARD if scaling.sign > 0 else slots.BACKWARD
    return matrix(pack, bank + 3 + scaling.horner + scaling.squarings - back)


@kernel
def _add_powers(
    pack: Pack, out: Pointer, powers: Pointer, gain: Quad, place: int, top: bool
) -> None:
    """Add the two terms above coefficient `place`; the top stage starts from the third instead."""
    count = pack.size >> 2
    target, x1 = quads(out), quads(powers)
    x2 = at(x1, count)
    carried = at(x2, count) if top else target
    c0 = gain * splat(_COEFFICIENTS[place + 3]) if top else splat(1.0)
    c1, c2 = gain * splat(_COEFFICIENTS[place + 1]), gain * splat(_COEFFICIENTS[place + 2])
    for i in range(count):
        target[i] = c0 * carried[i] + c1 * x1[i] + c2 * x2[i]


@kernel
def _add_diagonal(pack: Pack, out: Pointer, value: Quad) -> None:
    for k in range(pack.n):
        line = at(out, k * pack.row)
        put(pack, line, k, get(pack, line, k) + value)


@kernel
def exponentiate(pack: Pack, scaling: Scaling) -> None:
    """Fill a bank with the stages of exp(±A), from the slots LOG, SHIFT and SQUARE."""
    x1 = matrix(pack, slots.FORWARD if scaling.sign > 0 else slots.BACKWARD)
    size = pack.size
    one = nonliteral(1)
    factor = scaling.sign / (1 << scaling.squarings)
    x2, x3, current = at(x1, size), at(x1, 2 * size), at(x1, 3 * size)
    shift = splat(factor) * quads(vector(pack, slots.SHIFT))[0]
    gain = exp(shift)
    quads(vector(pack, slots.GAIN if scaling.sign > 0 else slots.BACKWARD_GAIN))[0] = gain
    rescale(x1, factor, matrix(pack, slots.LOG), size)
    _add_diagonal(pack, x1, splat(0.0) - shift)
    rescale(x2, factor * factor, matrix(pack, slots.SQUARE), size)
    product(pack, x3, x2, x1, x1, x1, one)
    for i in range(scaling.horner + 1):
        if i > 0:
            product(pack, at(current, size), x3, current, x1, x1, one)
            current = at(current, size)
        place = 13 * scaling.horner + 3 * (scaling.horner - i)
        _add_powers(pack, current, x1, gain, place, i == 0)
        _add_diagonal(pack, current, splat(_COEFFICIENTS[place]) * gain)
    for _ in range(scaling.squarings):
        product(pack, at(current, size), current, current, x1, x1, one)
        current = at(current, size)


@kernel
def _powers_along_diagonal(pack: Pack, x1: Pointer, factor: float, v: Pointer) -> None:
    """The changes in X, X² and X³ for V = factor · diag v: V, XV + VX and X²V + VX² + XVX."""
    width, count = pack.row >> 2, pack.size >> 2
    d1 = matrix(pack, slots.SCRATCH)
    d2 = matrix(pack, slots.SCRATCH + 1)
    d3 = matrix(pack, slots.SCRATCH + 2)
    first, second, third, x = quads(d1), quads(d2), quads(d3), quads(x1)
    for k in range(pack.n):
        for j in range(width):
            first[k * width + j] = splat(factor) * quads(v)[j] * x[k * width + j]
    product(pack, d3, d1, x1, x1, x1, nonliteral(1))
    for k in range(pack.n):
        v_k = get(pack, v, k)
        for j in range(width):
            i = k * width + j
            both = splat(factor) * (v_k + quads(v)[j])
            first[i], second[i], third[i] = splat(0.0), both * x[i], third[i] + both * x[count + i]
        put(pack, at(d1, k * pack.row), k, splat(factor) * v_k)


@kernel
def differentiate(
    pack: Pack, scaling: Scaling, direction: Pointer, axes: int, loose: bool
) -> Pointer:
    """The derivative of exp(±A) as A moves along `direction`, in scratch space.

    A direction of two `axes` is a matrix. One of a single axis stands for a diagonal. A
    `loose` derivative leaves out the powers of X above the sixth.
    """
    x1 = matrix(pack, slots.FORWARD if scaling.sign > 0 else slots.BACKWARD)
    gain = quads(vector(pack, slots.GAIN if scaling.sign > 0 else slots.BACKWARD_GAIN))[0]
    size = pack.size
    two = nonliteral(2)
    factor = scaling.sign / (1 << scaling.squarings)
    x2, x3, current = at(x1, size), at(x1, 2 * size), at(x1, 3 * size)
    d1 = matrix(pack, slots.SCRATCH)
    d2 = matrix(pack, slots.SCRATCH + 1)
    d3 = matrix(pack, slots.SCRATCH + 2)
    result, spare = matrix(pack, slots.SCRATCH + 3), matrix(pack, slots.SCRATCH + 4)
    if axes == 1:
        _powers_along_diagonal(pack, x1, factor, direction)
    else:
        rescale(d1, factor, direction, size)
        product(pack, d2, x1, d1, d1, x1, two)
        product(pack, d3, x2, d1, d2, x1, two)
    top = scaling.horner - 1 if loose else 0
    current = at(current, top * size)
    for i in range(top, scaling.horner + 1):
        if i > top:
            product(pack, spare, x3, result, d3, current, two)
            result, spare = spare, result
            current = at(current, size)
        _add_powers(
            pack, result, d1, gain, 13 * scaling.horner + 3 * (scaling.horner - i), i == top
        )
    for _ in range(scaling.squarings):
        product(pack, spare, current, result, result, current, two)
        result, spare = spare, result
        current = at(current, size)
    return result
