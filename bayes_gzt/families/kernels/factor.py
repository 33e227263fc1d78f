"""The probability of a rectangle under one correlation ρ for all pairs, to rounding error.

With z_j = √ρ t + √(1 − ρ) ε_j it is ∫ φ(t) Π P_j(t) dt. That holds for a negative ρ too, with an
imaginary root. The trapezoid rule has a step set by the greatest curvature that the integrand can
have, which bounds its relative error. The derivative in ρ is Plackett's: the sum over pairs of
second derivatives in the rows' means.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Floats, Ints
from ...core.kernels.algebra import clear
from ...core.kernels.jit import kernel
from ...core.kernels.lanewise import all_below, highest, log
from ...core.kernels.simd import Pointer, address, aligned, at, first_lane, quads, splat, total
from ...core.kernels.solver import EXACT
from .compiling import quad_entry
from .normal import LOG_ROOT_2PI, complex_interval, interval, mean_slopes
from .normal_quads import quad_interval, quick_exp

# The rule stops where the integrand has fallen to this share of the tolerance.
_MARGIN = 0.02
# Its step is this over the root of that fall's logarithm, in standard deviations. The error of the
# trapezoid rule, exp(−2π²/step²), is then a little less than what is left out.
_STEP = 4.2
# An eigenvalue of R below this would need too many steps, and counts as zero.
_SINGULAR = 1e-6
# The saddle only centres the rule, so a thousandth of an sd is near enough. This is its square.
_NEAR_SADDLE = 1e-6
# Up to this `_remoteness`, a walk from zero is safe, and quicker than finding the saddle.
_WALKABLE = 200.0
# A product of probabilities is turned into a logarithm below this.
_SMALLEST_PRODUCT = 1e-100


def work_space(rows: int) -> int:
    """Doubles needed by a cluster of so many rows."""
    return 16 * rows + 4


@kernel
def _remoteness(lower: Pointer, upper: Pointer, m: int, rho: float) -> float:
    """Roughly twice the fall of the log-integrand from its peak to t = 0, at most."""
    squares = 0.0
    for j in range(m):
        nearest = max(lower[j], min(upper[j], 0.0))
        squares += nearest * nearest
    return m + squares / (1 - rho)


@kernel
def _saddle(lower: Pointer, upper: Pointer, exact: Pointer, m: int, rho: float) -> float:
    """The w for which the rows' mean ρw makes their scores add up to w."""
    sd = math.sqrt(1 - rho)
    w = 0.0
    low = -math.inf
    high = math.inf
    for _ in range(100):
        excess, slope = w, 1.0
        for j in range(m):
            a, b = (lower[j] - rho * w) / sd, (upper[j] - rho * w) / sd
            _, left, right, _ = interval(a, b, exact[j] != 0, -1.0)
            in_a, in_b = mean_slopes(a, b, exact[j] != 0, left, right)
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
    lower: Pointer,
    upper: Pointer,
    exact: Pointer,
    m: int,
    rho: float,
    fall: float,
    sums: Pointer,
    edges: Pointer,
) -> tuple[float, float, float]:
    """The integral as exp(first) × second, and its derivative in ρ on the second's scale.

    It takes four nodes at a time, outwards until the integrand has fallen by exp(−fall). The two
    edges of each row, times the integrand, are added to the quads `sums` (m, 2).
    """
    root = math.sqrt(rho)
    inverse_sd = splat(1 / math.sqrt(1 - rho))
    step = _STEP / math.sqrt(fall * (1 + m * rho / (1 - rho)))
    negligible = math.exp(-fall)
    walkable = _remoteness(lower, upper, m, rho) < _WALKABLE
    centre = 0.0 if walkable else root * _saddle(lower, upper, exact, m, rho)
    for lane in range(4):  # the first lane is the outermost
        edges[lane] = (3.5 - lane) * step
    innermost = quads(edges)[0]
    reference = math.nan
    largest = 0.0
    integral = in_rho = scale = mass = left = right = splat(0.0)
    for side in (1.0, -1.0):
        t = splat(centre) + splat(side) * innermost
        while True:
            height = splat(-0.5) * t * t
            product = splat(1.0)
            first = second = splat(0.0)
            for j in range(m):
                if j == 0 or lower[j] != lower[j - 1] or upper[j] != upper[j - 1]:
                    mean = splat(root) * t
                    scale, mass, left, right = quad_interval(
                        lower[j], upper[j], exact[j] != 0, mean, inverse_sd
                    )
                quads(edges)[2 * j], quads(edges)[2 * j + 1] = left, right
                height = height + scale
                product = product * mass
                if not all_below(splat(_SMALLEST_PRODUCT), product):
                    height = height + log(product)
                    product = splat(1.0)
                first = first + (left - right)
                second = second + (left - right) * (left - right)
            if math.isnan(reference):
                reference = highest(height)
            weight = splat(step) * product * quick_exp(height - splat(reference))
            integral = integral + weight
            in_rho = in_rho + weight * (first * first - second)
            for j in range(2 * m):
                quads(sums)[j] = quads(sums)[j] + weight * quads(edges)[j]
            t = t + splat(4 * side * step)
            largest = max(largest, highest(weight))
            if not first_lane(weight) > negligible * largest:
                break
    return reference, total(integral), total(in_rho)


@kernel
def _negative(
    lower: Pointer,
    upper: Pointer,
    exact: Pointer,
    m: int,
    rho: float,
    fall: float,
    sums: Pointer,
    edges: Pointer,
) -> tuple[float, float, float]:
    """As `_positive`, one node at a time, on a path through the saddle point.

    The two halves of the path are conjugates, so one is enough.
    """
    sd = math.sqrt(1 - rho)
    root = math.sqrt(-rho)
    step = _STEP / math.sqrt(fall)
    reach = math.sqrt(2 * fall / (1 + m * rho / (1 - rho)))
    w = _saddle(lower, upper, exact, m, rho)
    peak = integral = in_rho = 0.0
    log_mass = left = right = 0j
    for node in range(int(reach / step) + 2):
        t = node * step
        height = complex(-(rho * w * w + t * t) / 2, -w * root * t)
        first = 0j
        second = 0j
        for j in range(m):
            if j == 0 or lower[j] != lower[j - 1] or upper[j] != upper[j - 1]:
                a, b = (lower[j] - rho * w) / sd, (upper[j] - rho * w) / sd
                log_mass, left, right = complex_interval(a, b, exact[j] != 0, -root * t / sd)
            edges[4 * j], edges[4 * j + 1] = left.real, left.imag
            edges[4 * j + 2], edges[4 * j + 3] = right.real, right.imag
            height += log_mass
            first += left - right
            second += (left - right) * (left - right)
        if node == 0:
            peak = height.real
        weight = cmath.exp(height - peak) * (2 * step if node else step)
        integral += weight.real
        in_rho += (weight * (first * first - second)).real
        for j in range(2 * m):
            sums[4 * j] += weight.real * edges[2 * j] - weight.imag * edges[2 * j + 1]
    return peak, integral, in_rho


@kernel
def rectangle(
    lower: Pointer,
    upper: Pointer,
    exact: Pointer,
    m: int,
    rho: float,
    tolerance: float,
    in_lower: Pointer,
    in_upper: Pointer,
    work: Pointer,
) -> tuple[float, float]:
    """log P of m rows and its derivative in ρ; NaN if R is singular. Writes those in the limits."""
    if not min(1 - rho, 1 + (m - 1) * rho) > _SINGULAR:
        return math.nan, math.nan
    sums = aligned(work)
    edges = at(sums, 8 * m)
    clear(sums, 8 * m)
    fall = -math.log(_MARGIN * tolerance)
    if rho >= 0:
        peak, integral, slope = _positive(lower, upper, exact, m, rho, fall, sums, edges)
    else:
        peak, integral, slope = _negative(lower, upper, exact, m, rho, fall, sums, edges)
    sd = math.sqrt(1 - rho)
    value = peak + math.log(integral) - LOG_ROOT_2PI
    for j in range(m):
        value -= math.log(sd) if exact[j] != 0 else 0.0
        in_lower[j] = -total(quads(sums)[2 * j]) / (integral * sd)
        in_upper[j] = total(quads(sums)[2 * j + 1]) / (integral * sd)
    return value, slope / (2 * integral * (1 - rho))


@quad_entry
def integrate(
    chosen: Ints,
    row_start: Ints,
    lower: Floats,
    upper: Floats,
    exact: NDArray[np.uint8],
    rho: Floats,
    value: Floats,
    in_limits: Floats,
    in_rho: Floats,
    work: Floats,
) -> None:
    """log P of the chosen clusters, with its gradient (2, N) in the limits and (n,) in their ρ.

    The flags `exact` come as bytes, since numba cannot read a bool through a pointer.
    """
    for i in chosen:
        begin = row_start[i]
        in_lower = at(address(in_limits), begin)
        value[i], in_rho[i] = rectangle(
            at(address(lower), begin),
            at(address(upper), begin),
            at(address(exact), begin),
            row_start[i + 1] - begin,
            rho[i],
            EXACT,
            in_lower,
            at(in_lower, in_limits.shape[1]),
            address(work),
        )
