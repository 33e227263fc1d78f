"""The kernels of `kernels.normal` and `kernels.incomplete`, on arrays."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Flags, Floats
from ..core.kernels.jit import call
from .kernels import incomplete, normal
from .kernels.incomplete import TANGENT, Duals


class Truncated(NamedTuple):
    """The standard normal on each row's interval; see `kernels.normal`."""

    log_mass: Floats
    left: Floats
    right: Floats
    quantile: Floats
    mean_in_lower: Floats
    mean_in_upper: Floats


def truncated(lower: Floats, upper: Floats, exact: Flags, u: Floats | None = None) -> Truncated:
    """With `u`, also those quantiles."""
    out = np.empty((6, len(lower)))
    call(normal.intervals, lower, upper, exact, np.full(len(lower), -1.0) if u is None else u, out)
    return Truncated(*out)


def mean_square(limits: Floats) -> Floats:
    """E(z²) of the standard normal between each row's limits (2, N)."""
    within = truncated(limits[0], limits[1], np.zeros(limits.shape[1], bool))
    lower, upper = np.where(np.isinf(limits), 0, limits)
    return np.asarray(1 + lower * within.left - upper * within.right)


def log_density(z: Floats) -> Floats:
    """log φ(z)."""
    return -(z**2) / 2 - normal.LOG_ROOT_2PI


def normal_score(log_tail: Floats, above: Flags) -> Floats:
    """The z with that much probability below it, or above it."""
    return np.asarray(np.where(above, -1, 1) * special.ndtri_exp(np.minimum(log_tail, 0)))


def dual(value: Floats, slope: Floats | float = 0.0) -> Duals:
    """A value that carries its derivative."""
    return np.asarray(value + 1j * TANGENT * slope)


def _split(out: Duals) -> tuple[Floats, Floats]:
    return out.real, out.imag / out.real / TANGENT


def gamma_tail(a: Duals, x: Duals, series: Flags) -> tuple[Floats, Floats]:
    """`kernels.incomplete.gamma`, and the derivative of its logarithm."""
    out = np.empty(len(a), complex)
    call(incomplete.gamma, a, x, series, out)
    return _split(out)


def beta_tail(a: Duals, b: Duals, x: Duals) -> tuple[Floats, Floats]:
    """`kernels.incomplete.beta`, and the derivative of its logarithm."""
    out = np.empty(len(a), complex)
    call(incomplete.beta, a, b, x, out)
    return _split(out)


def log_rising(r: Floats, y: Floats) -> tuple[Floats, Floats]:
    """log(Γ(r + y)/(Γ(r) rʸ)), and its derivative in log r. Stirling's series serves a large r."""
    s = r + y
    large = r > 100

    def rest(x: Floats) -> Floats:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x**2)) / x**2) / x

    def rest_slope(x: Floats) -> Floats:
        return -(1 / 12 - (1 / 120 - 1 / (252 * x**2)) / x**2) / x**2

    value = (s - 0.5) * np.log1p(y / r) - y + rest(s) - rest(r)
    slope = r * (np.log1p(y / r) + rest_slope(s) - rest_slope(r)) - y + y / (2 * s)
    return (
        np.where(large, value, special.gammaln(s) - special.gammaln(r) - y * np.log(r)),
        np.where(large, slope, r * (special.digamma(s) - special.digamma(r)) - y),
    )
