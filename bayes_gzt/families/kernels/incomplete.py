"""The series and continued fractions of the incomplete gamma and beta functions.

They give a tail as a multiple of the density, so nothing underflows. SciPy has neither that nor
derivatives in the shapes. Here an argument's imaginary part, of order 1e-30, is its derivative,
which complex arithmetic carries along to rounding error.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Flags
from ...core.kernels.jit import kernel
from .compiling import entry
from .normal import reciprocal

type Duals = NDArray[np.complex128]

TANGENT = 1e-30
# The terms needed grow as the root of the shape, so this allows shapes of about 1e9.
_MOST_TERMS = 300_000
# A term that changes the value, and the derivative, by less than these is lost in rounding.
_LAST_OF_VALUE, _LAST_OF_SLOPE = 1e-15, 1e-13 * TANGENT


@kernel
def _negligible(change: complex) -> bool:
    return not (abs(change.real) > _LAST_OF_VALUE or abs(change.imag) > _LAST_OF_SLOPE)


@kernel
def _gamma_series(a: complex, x: complex) -> complex:
    term = total = 1 + 0j
    for n in range(1, _MOST_TERMS):
        term *= x * reciprocal(a + n)
        total += term
        if _negligible(term * (10 / total.real)):
            return total
    return complex(math.nan, 0)


@kernel
def _gamma_fraction(a: complex, x: complex) -> complex:
    b = x + 1 - a
    inverse_c = 0j
    d = reciprocal(b)
    total = d
    for n in range(1, _MOST_TERMS):
        numerator = (a - n) * n
        b = b + 2
        c = b + numerator * inverse_c
        d = reciprocal(b + numerator * d)
        total = total * c * d
        inverse_c = reciprocal(c)
        if _negligible(c * d - 1):
            return total
    return complex(math.nan, 0)


@kernel
def _beta_fraction(a: complex, b: complex, x: complex) -> complex:
    c = 1 + 0j
    d = reciprocal(1 - (a + b) * x * reciprocal(a + 1))
    total = d
    for n in range(1, _MOST_TERMS):
        even = (b - n) * n * x * reciprocal((a + 2 * n - 1) * (a + 2 * n))
        c = 1 + even * reciprocal(c)
        d = reciprocal(1 + even * d)
        total *= c * d
        odd = -(a + n) * (a + b + n) * x * reciprocal((a + 2 * n) * (a + 2 * n + 1))
        c = 1 + odd * reciprocal(c)
        d = reciprocal(1 + odd * d)
        total *= c * d
        if _negligible((c * d - 1) * min(1.0, 1 / abs(d.real))):
            return total
    return complex(math.nan, 0)


@entry
def gamma(a: Duals, x: Duals, series: Flags, out: Duals) -> None:
    """With g = xᵃ exp(−x)/Γ(a): aP(a, x)/g where `series`, for x < a + 1; else Q(a, x)/g."""
    for r in range(len(out)):
        out[r] = _gamma_series(a[r], x[r]) if series[r] else _gamma_fraction(a[r], x[r])


@entry
def beta(a: Duals, b: Duals, x: Duals, out: Duals) -> None:
    """a B(a, b) Iₓ(a, b) / (xᵃ(1 − x)ᵇ), for x < (a + 1)/(a + b + 2)."""
    for r in range(len(out)):
        out[r] = _beta_fraction(a[r], b[r], x[r])
