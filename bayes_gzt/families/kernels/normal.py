"""The standard normal distribution on an interval (a, b), however far out it lies.

With P its probability, the *edges* are φ(a)/P and φ(b)/P. So ∂log P/∂a is minus the first,
∂log P/∂b is the second, and their difference is the mean. A row that is known *exactly* has the
density at a in place of P, and the edges a and 0, which keeps all three statements true.
"""

import cmath
import math

import numpy as np
from llvmlite import binding
from numba import extending, types

from ...core.arrays import Flags, Floats
from ...core.kernels.jit import kernel
from .compiling import entry

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)
# Beyond this the tail nears underflow, and six terms of its asymptotic series are exact.
_FAR = 30.0


def _from_scipy(name: str) -> types.ExternalFunction:
    """Linked by name, since code that holds an address cannot be cached."""
    address = extending.get_cython_function_address("scipy.special.cython_special", name)
    binding.add_symbol(f"bayes_gzt_{name}", address)
    return types.ExternalFunction(f"bayes_gzt_{name}", types.float64(types.float64, types.intc))


ndtri, ndtri_exp = _from_scipy("ndtri"), _from_scipy("ndtri_exp")


def _weideman(n: int) -> tuple[float, tuple[float, ...]]:
    """The scale and the polynomial of Weideman's (1994) series for the Faddeeva function."""
    scale = math.sqrt(n * _ROOT_HALF)
    angles = np.arange(1 - 2 * n, 2 * n) * np.pi / (2 * n)
    t = scale * np.tan(angles / 2)
    terms = np.cos(np.outer(np.arange(n, 0, -1), angles)) @ (np.exp(-(t**2)) * (scale**2 + t**2))
    return scale, tuple((terms / (4 * n)).tolist())


_SCALE, _POLYNOMIAL = _weideman(36)


@kernel
def reciprocal(z: complex) -> complex:
    """1/z. Numba's own complex division can raise."""
    size = 1.0 / (z.real * z.real + z.imag * z.imag)
    return complex(z.real * size, -z.imag * size)


@kernel
def _mills(x: float) -> float:
    """The upper tail over the density, for x beyond `_FAR`."""
    v = 1.0 / (x * x)
    return (1 - v * (1 - 3 * v * (1 - 5 * v * (1 - 7 * v * (1 - 9 * v * (1 - 11 * v)))))) / x


@kernel
def _complex_mills(x: complex) -> complex:
    """The upper tail over the density, where the real part of x is not negative."""
    inverse = reciprocal(_SCALE + x * _ROOT_HALF)
    z = (_SCALE - x * _ROOT_HALF) * inverse
    total = 0j
    for term in _POLYNOMIAL:
        total = total * z + term
    return (total * inverse * math.sqrt(2 * math.pi) + _ROOT_HALF) * inverse


@kernel
def _rightward(a: float, b: float, u: float) -> tuple[float, float, float, float]:
    """log P, the edges, and the quantile u unless u < 0, for an interval with a + b ≥ 0."""
    if a > _FAR:
        fall = math.exp((a - b) * (a + b) / 2)
        beyond = fall * _mills(b)
        mass = _mills(a) - beyond
        log_density = -a * a / 2 - LOG_ROOT_2PI
        x = -ndtri_exp(log_density + math.log(beyond + (1 - u) * mass), 0) if u >= 0 else 0.0
        return log_density + math.log(mass), 1 / mass, fall / mass, x
    beyond = right = 0.0
    if b < math.inf:
        beyond = math.erfc(b * _ROOT_HALF) / 2
        right = math.exp(-b * b / 2 - LOG_ROOT_2PI)
    mass = math.erfc(a * _ROOT_HALF) / 2 - beyond
    x = -ndtri(beyond + (1 - u) * mass, 0) if u >= 0 else 0.0
    return math.log(mass), math.exp(-a * a / 2 - LOG_ROOT_2PI) / mass, right / mass, x


@kernel
def interval(a: float, b: float, exact: bool, u: float) -> tuple[float, float, float, float]:
    """log P, the two edges, and the quantile u within the interval unless u < 0."""
    if exact:
        return -a * a / 2 - LOG_ROOT_2PI, a, 0.0, a
    if a + b >= 0:
        return _rightward(a, b, u)
    log_mass, right, left, x = _rightward(-b, -a, 1 - u if u >= 0 else u)
    return log_mass, left, right, -x


@kernel
def mean_slopes(a: float, b: float, exact: bool, left: float, right: float) -> tuple[float, float]:
    """The derivatives of the mean in a and in b. Their sum is 1 less the variance."""
    if exact:
        return 1.0, 0.0
    mean = left - right
    return left * (mean - a) if left > 0 else 0.0, right * (b - mean) if right > 0 else 0.0


@kernel
def complex_interval(a: float, b: float, exact: bool, y: float) -> tuple[complex, complex, complex]:
    """log P and the edges, continued to the interval from a + iy to b + iy."""
    if exact:
        return -complex(a, y) * complex(a, y) * 0.5 - LOG_ROOT_2PI, complex(a, y), 0j
    mirrored = not a + b >= 0
    low, high = (complex(-b, -y), complex(-a, -y)) if mirrored else (complex(a, y), complex(b, y))
    scale = (y * y - max(low.real, 0.0) ** 2) / 2 - LOG_ROOT_2PI
    left = cmath.exp(-low * low * 0.5 - LOG_ROOT_2PI - scale)
    right = 0j
    if low.real >= 0:
        mass = left * _complex_mills(low)
    else:
        mass = math.exp(-scale) - left * _complex_mills(-low)
    if high.real < math.inf:
        right = cmath.exp(-high * high * 0.5 - LOG_ROOT_2PI - scale)
        mass -= right * _complex_mills(high)
    left, right = left * reciprocal(mass), right * reciprocal(mass)
    log_mass = complex(scale + math.log(abs(mass)), math.atan2(mass.imag, mass.real))
    return (log_mass, right, left) if mirrored else (log_mass, left, right)


@entry
def intervals(lower: Floats, upper: Floats, exact: Flags, u: Floats, out: Floats) -> None:
    """For each row: log P, the edges, the quantile u, and the mean's slopes. `out` is (6, N)."""
    for r in range(len(lower)):
        out[0, r], out[1, r], out[2, r], out[3, r] = interval(lower[r], upper[r], exact[r], u[r])
        out[4, r], out[5, r] = mean_slopes(lower[r], upper[r], exact[r], out[1, r], out[2, r])
