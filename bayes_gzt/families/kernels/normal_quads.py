"""`normal.interval` for four means at once, by polynomials in place of the C library's calls."""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from ...core.arrays import Floats
from ...core.kernels.jit import kernel
from ...core.kernels.lanewise import fabs, if_below
from ...core.kernels.signatures import Builder, Context, Intrinsic, Signature, Type, Value, Values
from ...core.kernels.simd import QUAD, VECTOR, Quad, primitive, splat

_PEAK = 1 / math.sqrt(2 * math.pi)
# Mills's ratio times (x + _POLE) is so smooth in (x − _POLE)/(x + _POLE) that a polynomial of this
# degree gives it to rounding error for every x ≥ 0.
_POLE, _DEGREE = 5.0, 23
# Adding this rounds to a whole number k, and leaves the exponent of 2ᵏ in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
# log 2 in two parts, of which the first has an exact product with any such k.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Within this, an exponential is an ordinary double.
_WIDEST = 700.0


def _polynomial(coefficients: Sequence[float]) -> Any:
    """A polynomial of a quad, from the constant up. Estrin's scheme has no long chain of sums."""

    def generate(context: Context, builder: Builder, sig: Signature, args: Values) -> Value:
        terms = [VECTOR([float(coefficient)] * 4) for coefficient in coefficients]
        power = args[0]
        while len(terms) > 1:
            for i in range(1, len(terms), 2):
                raised = builder.fmul(terms[i], power, flags=["contract"])
                terms[i - 1] = builder.fadd(terms[i - 1], raised, flags=["contract"])
            terms = terms[::2]
            power = builder.fmul(power, power)
        return terms[0]

    return primitive(lambda _, value: (QUAD(QUAD), generate))


def _smoothed_mills(u: Floats) -> Floats:
    x = _POLE * (1 + u) / (1 - u)
    return (x + _POLE) * special.erfcx(x / math.sqrt(2)) / (2 * _PEAK)  # type: ignore[no-any-return]


_mills_series = _polynomial(
    Chebyshev.interpolate(_smoothed_mills, _DEGREE).convert(kind=Polynomial).coef.tolist()
)
_exp_series = _polynomial([1 / math.factorial(k) for k in range(13)])


@primitive
def _power_of_two(_: object, rounded: Type) -> Intrinsic:
    """2ᵏ, from k + `_ROUNDER`."""

    def generate(context: Context, builder: Builder, sig: Signature, args: Values) -> Value:
        words = ir.VectorType(ir.IntType(64), 4)
        shifted = builder.shl(builder.bitcast(args[0], words), words([52] * 4))
        return builder.bitcast(shifted, VECTOR)

    return QUAD(QUAD), generate


@kernel
def quick_exp(x: Quad) -> Quad:
    """exp x, for x below `_WIDEST`; and zero below minus that."""
    rounded = x * splat(1 / math.log(2.0)) + splat(_ROUNDER)
    k = rounded - splat(_ROUNDER)
    rest = x - k * splat(_LOG_2_HIGH) - k * splat(_LOG_2_LOW)
    return if_below(x, splat(-_WIDEST), splat(0.0), _exp_series(rest) * _power_of_two(rounded))


@kernel
def _mills(x: Quad) -> Quad:
    """The upper tail over the density, for x ≥ 0."""
    inverse = splat(1.0) / (x + splat(_POLE))
    return inverse * _mills_series(splat(1.0) - splat(2 * _POLE) * inverse)


@kernel
def _upper_tail(a: Quad) -> tuple[Quad, Quad, Quad]:
    """The probability above a as exp(first) × second, and φ(a) on the second's scale."""
    zero = splat(0.0)
    exponent = splat(-0.5) * a * a
    density = splat(_PEAK) * quick_exp(if_below(a, zero, exponent, zero))
    tail = density * _mills(fabs(a))
    return if_below(a, zero, zero, exponent), if_below(a, zero, splat(1.0) - tail, tail), density


@kernel
def quad_interval(
    lower: float, upper: float, exact: bool, mean: Quad, inverse_sd: Quad
) -> tuple[Quad, Quad, Quad, Quad]:
    """P as exp(first) × second, and the two edges, for a normal with this mean and sd."""
    zero = splat(0.0)
    a = (splat(lower) - mean) * inverse_sd
    b = (splat(upper) - mean) * inverse_sd
    if exact:
        return splat(-0.5) * a * a, splat(_PEAK), a, zero
    # An interval that lies mostly below zero is mirrored.
    middle = a + b
    scale, mass, near = _upper_tail(if_below(middle, zero, zero - b, a))
    far = zero
    if math.isfinite(upper - lower):
        end = if_below(middle, zero, zero - a, b)
        far = splat(_PEAK) * quick_exp(splat(-0.5) * end * end - scale)
        mass = mass - far * _mills(end)
    inverse = splat(1.0) / mass
    left = if_below(middle, zero, far, near) * inverse
    return scale, mass, left, if_below(middle, zero, near, far) * inverse
