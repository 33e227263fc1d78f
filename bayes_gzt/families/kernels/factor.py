"""The probability of a rectangle under one correlation ρ for all pairs, to rounding error.

With z_j = √ρ t + √(1 − ρ) ε_j it is ∫ φ(t) Π P_j(t) dt. That holds for a negative ρ too, with an
imaginary root. The trapezoid rule runs through the saddle point, with a step set by the greatest
curvature that the integrand can have, which bounds its relative error by about 1e-13. The
derivative in ρ is Plackett's: the sum over pairs of second derivatives in the rows' means.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Flags, Floats, Ints
from ...core.kernels.jit import kernel
from .compiling import entry
from .normal import LOG_ROOT_2PI, complex_interval, interval, mean_slopes

# The step, in standard deviations, and the fall of the log-integrand at which to stop.
_STEP, _NEGLIGIBLE = 0.75, 32.0
# An eigenvalue of R below this would need too many steps, and counts as zero.
_SINGULAR = 1e-6
# The saddle only centres the rule, so a thousandth of an sd is near enough. This is its square.
_NEAR_SADDLE = 1e-6


@kernel
def _saddle(lower: Floats, upper: Floats, exact: Flags, rho: float) -> float:
    """The w for which the rows' mean ρw makes their scores add up to w."""
    sd = math.sqrt(1 - rho)
    w = 0.0
    low = -math.inf
    high = math.inf
    for _ in range(100):
        excess, slope = w, 1.0
        for j in range(len(lower)):
            a, b = (lower[j] - rho * w) / sd, (upper[j] - rho * w) / sd
            _, left, right, _ = interval(a, b, exact[j], -1.0)
            in_a, in_b = mean_slopes(a, b, exact[j], left, right)
            excess -= (left - right) / sd
            slope += rho / (1 - rho) * min(max(in_a + in_b, 0.0), 1.0)
        if not abs(rho) * excess * excess > _NEAR_SADDLE * slope:
            break
        low, high = (low, w) if excess > 0 else (w, high)
        w -= excess / slope
        if not low < w < high:
            w = (low + high) / 2
    return w


@kernel
def _positive(
    lower: Floats, upper: Floats, exact: Flags, rho: float, w: float, sums: Floats, edges: Floats
) -> tuple[float, float, float]:
    """The integral as exp(first) × second, and its derivative in ρ on the second's scale."""
    m = len(lower)
    sd = math.sqrt(1 - rho)
    root = math.sqrt(rho)
    step = _STEP / math.sqrt(1 + m * rho / (1 - rho))
    peak = total = in_rho = log_mass = left = right = 0.0
    for side in (1, -1):
        node = 0 if side == 1 else -1
        while True:
            t = root * w + node * step
            height = -t * t / 2
            first = 0.0
            second = 0.0
            for j in range(m):
                if j == 0 or lower[j] != lower[j - 1] or upper[j] != upper[j - 1]:
                    a, b = (lower[j] - root * t) / sd, (upper[j] - root * t) / sd
                    log_mass, left, right, _ = interval(a, b, exact[j], -1.0)
                edges[0, j], edges[1, j] = left, right
                height += log_mass
                first += left - right
                second += (left - right) ** 2
            if node == 0:
                peak = height
            weight = step * math.exp(height - peak)
            total += weight
            in_rho += weight * (first * first - second)
            for j in range(m):
                sums[0, j] -= weight * edges[0, j]
                sums[1, j] += weight * edges[1, j]
            node += side
            if not height - peak > -_NEGLIGIBLE:
                break
    return peak, total, in_rho


@kernel
def _negative(
    lower: Floats,
    upper: Floats,
    exact: Flags,
    rho: float,
    w: float,
    sums: Floats,
    edges: NDArray[np.complex128],
) -> tuple[float, float, float]:
    """As `_positive`. The two halves of the path are conjugates, so one is enough."""
    m = len(lower)
    sd = math.sqrt(1 - rho)
    root = math.sqrt(-rho)
    reach = math.sqrt(2 * _NEGLIGIBLE / (1 + m * rho / (1 - rho)))
    peak = total = in_rho = 0.0
    log_mass = left = right = 0j
    for node in range(int(reach / _STEP) + 2):
        t = node * _STEP
        height = complex(-(rho * w * w + t * t) / 2, -w * root * t)
        first = 0j
        second = 0j
        for j in range(m):
            if j == 0 or lower[j] != lower[j - 1] or upper[j] != upper[j - 1]:
                a, b = (lower[j] - rho * w) / sd, (upper[j] - rho * w) / sd
                log_mass, left, right = complex_interval(a, b, exact[j], -root * t / sd)
            edges[0, j], edges[1, j] = left, right
            height += log_mass
            first += left - right
            second += (left - right) * (left - right)
        if node == 0:
            peak = height.real
        weight = cmath.exp(height - peak) * (2 * _STEP if node else _STEP)
        total += weight.real
        in_rho += (weight * (first * first - second)).real
        for j in range(m):
            sums[0, j] -= (weight * edges[0, j]).real
            sums[1, j] += (weight * edges[1, j]).real
    return peak, total, in_rho


@entry
def integrate(
    chosen: Ints,
    row_start: Ints,
    lower: Floats,
    upper: Floats,
    exact: Flags,
    rho: Floats,
    value: Floats,
    in_limits: Floats,
    in_rho: Floats,
    work: Floats,
    edges: NDArray[np.complex128],
) -> None:
    """log P of the chosen clusters, with its gradient (2, N) in the limits and (n,) in their ρ.

    `work` is (4, m) and `edges` (2, m), for the largest m. A singular matrix gets NaN.
    """
    for i in chosen:
        begin = row_start[i]
        end = row_start[i + 1]
        r = rho[i]
        a = lower[begin:end]
        b = upper[begin:end]
        known = exact[begin:end]
        m = end - begin
        if not min(1 - r, 1 + (m - 1) * r) > _SINGULAR:
            value[i] = math.nan
            continue
        for j in range(m):
            work[0, j] = work[1, j] = 0.0
        w = _saddle(a, b, known, r)
        sd = math.sqrt(1 - r)
        if r >= 0:
            peak, total, slope = _positive(a, b, known, r, w, work[:2], work[2:])
        else:
            peak, total, slope = _negative(a, b, known, r, w, work[:2], edges)
        value[i] = peak + math.log(total) - LOG_ROOT_2PI
        in_rho[i] = slope / (2 * total * (1 - r))
        for j in range(m):
            value[i] -= math.log(sd) if known[j] else 0.0
            in_limits[0, begin + j] = work[0, j] / (total * sd)
            in_limits[1, begin + j] = work[1, j] / (total * sd)
