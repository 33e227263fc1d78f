"""The clusters of one group: their quadratic forms, and their share of the score."""

import math
from typing import NamedTuple

from . import slots
from .algebra import add, clear, dot
from .exponential import Scaling, stage
from .group import Group, extract, invert
from .hessian import STIFF
from .jit import kernel
from .pack import Pack, matrix, vector
from .simd import Pointer, at, nonliteral


class Rows(NamedTuple):
    """Pointers to the per-row and per-cluster arguments of `evaluate`."""

    row_start: Pointer
    row_class: Pointer
    e: Pointer
    solved: Pointer
    logdet: Pointer
    quad: Pointer
    n_rows: int
    columns: int
    active: int
    nu: float


@kernel
def prepare(
    pack: Pack, scaling: Scaling, group: Group, rows: Rows, cluster: int
) -> tuple[float, float, bool]:
    """Invert the observed block. Returns log|R|, the largest entry of R⁻¹, and the route taken.

    Inverting B loses digits as it nears singularity, so a stiff pattern with every row observed
    takes the direct route: R⁻¹ = exp(−A) and log|R| = tr A.
    """
    seen, fraction = vector(group, slots.SEEN), vector(group, slots.FRACTION)
    scale, noise = vector(group, slots.SCALE), vector(group, slots.NOISE)
    precision, block = matrix(group, slots.PRECISION), matrix(group, slots.BLOCK)
    clear(seen, group.row)
    for r in range(rows.row_start[cluster], rows.row_start[cluster + 1]):
        seen[rows.row_class[r]] += 1
    direct = scaling.squarings >= STIFF
    logdet, largest = 0.0, 0.0
    for k in range(group.n):
        i = k * pack.lanes + group.lane
        count = vector(pack, slots.COUNT)[i]
        direct = direct and seen[k] == count
        fraction[k] = 1.0 if seen[k] == count else math.sqrt(seen[k] / count)
        scale[k] = 1.0
        noise[k] = vector(pack, slots.DELTA)[i] if seen[k] > 0 else 1.0
        if seen[k] > 1:
            scale[k] = 1 / math.sqrt(seen[k])
            logdet += (seen[k] - 1) * math.log(noise[k])
            largest = max(largest, 1 / noise[k])
    extract(pack, group, stage(pack, scaling, nonliteral(0)), fraction, block)
    for k in range(group.n):
        block[k * group.row + k] += (1 - fraction[k] * fraction[k]) * noise[k]
    if direct:
        backward = Scaling(scaling.horner, scaling.squarings, -1.0)
        extract(pack, group, stage(pack, backward, nonliteral(0)), fraction, precision)
        inverse_root = stage(pack, backward, nonliteral(1))
        extract(pack, group, inverse_root, fraction, matrix(group, slots.HALF))
        for k in range(group.n):
            logdet += matrix(pack, slots.LOG)[k * (pack.row + pack.lanes) + group.lane]
    else:
        for i in range(group.size):
            precision[i] = block[i]
        logdet += invert(precision, group.n, group.row)
    for k in range(group.n):
        largest = max(largest, precision[k * group.row + k])
    clear(matrix(group, slots.SUM), group.size)
    clear(vector(group, slots.SQUARES_SUM), group.row)
    return logdet, largest if math.isfinite(logdet) else math.inf, direct


@kernel
def multiply(group: Group, out: Pointer, m: Pointer, v: Pointer) -> None:
    """out = Mv."""
    for k in range(group.n):
        out[k] = dot(at(m, k * group.row), v, group.row)


@kernel
def solve_column(group: Group, rows: Rows, cluster: int, column: int, direct: bool) -> float:
    """Write R⁻¹e for one column of residuals, and return e'R⁻¹e."""
    e, out = at(rows.e, column * rows.n_rows), at(rows.solved, column * rows.n_rows)
    scale = vector(group, slots.SCALE)
    noise = vector(group, slots.NOISE)
    mean = vector(group, slots.MEAN)
    u = vector(group, slots.U)
    solved = vector(group, slots.SOLVED)
    squares = vector(group, slots.SQUARES)
    begin, end = rows.row_start[cluster], rows.row_start[cluster + 1]
    clear(u, group.row)
    clear(squares, group.row)
    for r in range(begin, end):
        u[rows.row_class[r]] += e[r]
    for k in range(group.n):
        u[k] *= scale[k]
        mean[k] = u[k] * scale[k]
    if direct:
        spare = vector(group, slots.SPARE)
        multiply(group, spare, matrix(group, slots.HALF), u)
        multiply(group, solved, matrix(group, slots.HALF), spare)
        quad = dot(spare, spare, group.row)
    else:
        multiply(group, solved, matrix(group, slots.PRECISION), u)
        quad = dot(solved, u, group.row)
    for r in range(begin, end):
        k = rows.row_class[r]
        contrast = (e[r] - mean[k]) / noise[k]
        out[r] = solved[k] * scale[k] + contrast
        squares[k] += contrast * (e[r] - mean[k])
        quad += contrast * (e[r] - mean[k])
    return float(quad)


@kernel
def accumulate(group: Group, weight: float, direct: bool) -> None:
    """Add the column just solved to the group's sums of squares and products."""
    v = vector(group, slots.U if direct else slots.SOLVED)
    for k in range(group.n):
        add(at(matrix(group, slots.SUM), k * group.row), weight * v[k], v, group.row)
    add(vector(group, slots.SQUARES_SUM), weight, vector(group, slots.SQUARES), group.row)


@kernel
def flush(pack: Pack, group: Group, members: int, direct: bool) -> None:
    """Add the derivative of the group's log-likelihood in B and log δ to the pack's.

    The direct route leaves its derivative in exp(−A) instead, and a count of log-determinants.
    """
    seen = vector(group, slots.SEEN)
    fraction = vector(group, slots.FRACTION)
    noise = vector(group, slots.NOISE)
    sums, precision = matrix(group, slots.SUM), matrix(group, slots.PRECISION)
    out = at(matrix(pack, slots.OUTER if direct else slots.ADJOINT), group.lane)
    if direct:
        vector(pack, slots.COMPLETE)[group.lane] += members
    else:
        add(sums, -float(members), precision, group.size)
    half = -0.5 if direct else 0.5
    for k in range(group.n):
        for j in range(group.n):
            weight = half * fraction[k] * fraction[j]
            out[k * pack.row + j * pack.lanes] += weight * sums[k * group.row + j]
        if seen[k] > 0:
            between = (1 - fraction[k] * fraction[k]) * noise[k] * sums[k * group.row + k]
            within = vector(group, slots.SQUARES_SUM)[k] - members * (seen[k] - 1)
            vector(pack, slots.TAIL)[k * pack.lanes + group.lane] += (between + within) / 2
