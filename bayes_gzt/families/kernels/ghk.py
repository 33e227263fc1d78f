"""The probability of a rectangle under any R, by separation of variables (GHK), with a tilt.

With z = Lx, each x_j is drawn in turn from N(tilt_j, 1) on the interval that the earlier ones
leave it. The gradient is that of the estimate itself, by a reverse pass, so the two agree to
rounding error however few the points.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Flags, Floats, Ints
from ...core.kernels.jit import kernel
from . import tilt
from .compiling import entry
from .normal import LOG_ROOT_2PI, interval
from .tilt import (
    DRAW,
    DRAW_LOWER,
    DRAW_UPPER,
    IN_DRAW,
    IN_LOWER,
    IN_TILT,
    IN_UNIT,
    IN_UPPER,
    LEFT,
    LOWER,
    RIGHT,
    ROOT,
    TILT,
    UNIT,
    UPPER,
)

type Words = NDArray[np.uint32]

# A conditional variance below this counts as zero.
_SINGULAR = 1e-10
_WORD = 0xFFFFFFFF


@kernel
def _reversed(x: int) -> int:
    x = (x >> 1 & 0x55555555) | (x & 0x55555555) << 1
    x = (x >> 2 & 0x33333333) | (x & 0x33333333) << 2
    x = (x >> 4 & 0x0F0F0F0F) | (x & 0x0F0F0F0F) << 4
    x = (x >> 8 & 0x00FF00FF) | (x & 0x00FF00FF) << 8
    return (x >> 16 | x << 16) & _WORD


@kernel
def _uniform(word: int, seed: int) -> float:
    """A Sobol coordinate under a nested scramble: each bit is flipped by a hash of those above."""
    x = _reversed(word)
    x ^= x * 0x3D20ADEA & _WORD
    x = (x + seed) * (seed >> 16 | 1) & _WORD
    x ^= x * 0x05526C56 & _WORD
    x ^= x * 0x53A22864 & _WORD
    return (_reversed(x) + 0.5) / 2.0**32


@kernel
def _stored(first: int, second: int) -> int:
    high = max(first, second)
    return high * (high + 1) // 2 + min(first, second)


@kernel
def _factorise(
    lower: Floats, upper: Floats, classes: Ints, rho: Floats, v: Floats, matrices: Floats
) -> bool:
    """Set ROOT, UNIT, LOWER and UPPER, and clear the gradients. False if R is singular."""
    root = matrices[ROOT]
    for j in range(len(lower)):
        for k in range(j + 1):
            total = rho[_stored(classes[j], classes[k])] if k < j else 1.0
            for l in range(k):
                total -= root[j, l] * root[k, l]
            if k == j and not total > _SINGULAR:
                return False
            root[j, k] = total / root[k, k] if k < j else math.sqrt(total)
        for k in range(j):
            matrices[UNIT, j, k] = root[j, k] / root[j, j]
            matrices[IN_UNIT, j, k] = 0.0
        v[LOWER, j], v[UPPER, j] = lower[j] / root[j, j], upper[j] / root[j, j]
        v[IN_LOWER, j] = v[IN_UPPER, j] = v[IN_TILT, j] = 0.0
    return True


@kernel
def _forward(
    exact: Flags, point: Words, seeds: Words, drawn: int, v: Floats, unit: Floats
) -> float:
    """Draw the first `drawn` rows, and return the log-weight. Exact rows use no coordinate."""
    log_weight, axis = 0.0, 0
    for j in range(len(exact)):
        shift = mu = v[TILT, j]
        for k in range(j):
            shift += unit[j, k] * v[DRAW, k]
        u = -1.0
        if j < drawn and not exact[j]:
            u = _uniform(np.int64(point[axis]), np.int64(seeds[j]))
            axis = axis + 1
        log_mass, left, right, e = interval(v[LOWER, j] - shift, v[UPPER, j] - shift, exact[j], u)
        log_weight += log_mass - mu * (mu / 2 + e)
        v[DRAW, j] = mu + e
        v[LEFT, j] = left
        v[RIGHT, j] = right
        v[IN_DRAW, j] = 0.0
        v[DRAW_LOWER, j] = 1.0 if exact[j] else 0.0
        v[DRAW_UPPER, j] = 0.0
        if u >= 0:
            stretch = math.exp(log_mass + e * e / 2 + LOG_ROOT_2PI)
            v[DRAW_LOWER, j] = (1 - u) * left * stretch
            v[DRAW_UPPER, j] = u * right * stretch
    return log_weight


@kernel
def _backward(m: int, weight: float, v: Floats, unit: Floats, in_unit: Floats) -> None:
    """Add the gradient of the last draw's weight."""
    for j in range(m - 1, -1, -1):
        in_e = v[IN_DRAW, j] - weight * v[TILT, j]
        in_a = in_e * v[DRAW_LOWER, j] - weight * v[LEFT, j]
        in_b = in_e * v[DRAW_UPPER, j] + weight * v[RIGHT, j]
        in_shift = -in_a - in_b
        v[IN_LOWER, j] += in_a
        v[IN_UPPER, j] += in_b
        v[IN_TILT, j] += v[IN_DRAW, j] - weight * v[DRAW, j] + in_shift
        for k in range(j):
            in_unit[j, k] += in_shift * v[DRAW, k]
            v[IN_DRAW, k] += in_shift * unit[j, k]


@kernel
def _pull(
    exact: Flags, classes: Ints, total: float, v: Floats, matrices: Floats, in_rho: Floats
) -> None:
    """From the gradient of `total` in C and the scaled limits to that of log P in ρ and z."""
    m = len(exact)
    root = matrices[ROOT]
    in_root = matrices[IN_UNIT]
    for j in range(m):
        scale = 1 / (total * root[j, j])
        moved = total if exact[j] else 0.0
        for limit, in_limit in ((LOWER, IN_LOWER), (UPPER, IN_UPPER)):
            moved += v[in_limit, j] * v[limit, j] if abs(v[limit, j]) < math.inf else 0.0
            v[in_limit, j] *= scale
        for k in range(j):
            moved += in_root[j, k] * matrices[UNIT, j, k]
            in_root[j, k] *= scale
        in_root[j, j] = -moved * scale
    for j in range(m - 1, -1, -1):
        for k in range(j, -1, -1):
            slope = in_root[j, k] / (root[k, k] if k < j else 2 * root[j, j])
            if k < j:
                in_root[k, k] -= slope * root[j, k]
                in_rho[_stored(classes[j], classes[k])] += slope
            for l in range(k):
                in_root[j, l] -= slope * root[k, l]
                in_root[k, l] -= slope * root[j, l]


@entry
def integrate(
    chosen: Ints,
    row_start: Ints,
    lower: Floats,
    upper: Floats,
    exact: Flags,
    classes: Ints,
    seeds: Words,
    pair_start: Ints,
    rho: Floats,
    sobol: Words,
    points: Ints,
    value: Floats,
    in_limits: Floats,
    out_start: Ints,
    in_rho: Floats,
    draws: Floats,
    log_weights: Floats,
    v: Floats,
    matrices: Floats,
) -> None:
    """log P of the chosen clusters, each from its first `points` of `sobol`; NaN if singular.

    Cluster i reads ρ from `pair_start[i]` on, and adds its gradient from `out_start[i]` on. If
    `draws` (points, N) is not empty, it gets the latent values, `log_weights` (points, n) gets
    their weights, and there is no gradient.
    """
    keep = len(draws) > 0
    unit = matrices[UNIT]
    for i in chosen:
        begin = row_start[i]
        end = row_start[i + 1]
        m = end - begin
        known = exact[begin:end]
        kinds = classes[begin:end]
        value[i] = math.nan
        if not _factorise(
            lower[begin:end], upper[begin:end], kinds, rho[pair_start[i] :], v, matrices
        ):
            continue
        bound = tilt.find(m, known, v, matrices)
        total = 0.0
        mine = seeds[begin:end]
        for p in range(points[i]):
            log_weight = _forward(known, sobol[p], mine, m if keep else m - 1, v, unit) - bound
            weight = math.exp(log_weight)
            total += weight
            if not keep:
                _backward(m, weight, v, unit, matrices[IN_UNIT])
                continue
            log_weights[p, i] = log_weight
            for j in range(m):
                z = 0.0
                for k in range(j + 1):
                    z += matrices[ROOT, j, k] * v[DRAW, k]
                draws[p, begin + j] = z
        value[i] = bound + math.log(total / points[i])
        if keep:
            continue
        tilt.pull(m, v, matrices)
        _pull(known, kinds, total, v, matrices, in_rho[out_start[i] :])
        for j in range(m):
            value[i] -= math.log(matrices[ROOT, j, j]) if known[j] else 0.0
            in_limits[0, begin + j], in_limits[1, begin + j] = v[IN_LOWER, j], v[IN_UPPER, j]
