"""A group's share of the information in (λ, α): ½ tr(Σ⁻¹ ∂ₐΣ Σ⁻¹ ∂ᵦΣ), in reduced form."""

from typing import NamedTuple

from . import slots
from .algebra import add, clear, dot
from .clusters import Rows, multiply
from .group import Group, extract
from .jit import kernel
from .pack import Pack, matrix, vector
from .simd import Pointer, at


class Information(NamedTuple):
    """Pointers to the arguments of `evaluate` that only the information uses."""

    z: Pointer
    total: Pointer
    traces: Pointer
    scores: Pointer
    q: int
    d: int


@kernel
def group_information(pack: Pack, group: Group, out: Information, weight: float) -> None:
    """Add the αα block, for clusters of total weight `weight`.

    Leaves, for each coefficient a: dC and C⁻¹dC in the matrix slots; d log δ and the diagonal
    of R⁻¹dR, by class, in the vector slots.
    """
    seen = vector(group, slots.SEEN)
    fraction = vector(group, slots.FRACTION)
    noise = vector(group, slots.NOISE)
    precision = matrix(group, slots.PRECISION)
    n = group.n
    row = group.row
    for a in range(out.d):
        slope, ratio = matrix(group, slots.SLOPES + 2 * a), matrix(group, slots.SLOPES + 2 * a + 1)
        growth, diagonal = vector(group, slots.MORE + 2 * a), vector(group, slots.MORE + 2 * a + 1)
        extract(pack, group, matrix(pack, slots.TANGENTS + a), fraction, slope)
        for k in range(n):
            i = k * pack.lanes + group.lane
            change = vector(pack, slots.TAILS + a)[i] / max(vector(pack, slots.COUNT)[i] - 1, 1.0)
            growth[k] = change / noise[k] if seen[k] > 0 else 0.0
            slope[k * row + k] += (1 - fraction[k] * fraction[k]) * noise[k] * growth[k]
        clear(ratio, group.size)
        for k in range(n):
            for j in range(n):
                add(at(ratio, k * row), precision[k * row + j], at(slope, j * row), row)
            diagonal[k] = (ratio[k * row + k] + (seen[k] - 1) * growth[k]) / max(seen[k], 1.0)
        for b in range(a + 1):
            other = matrix(group, slots.SLOPES + 2 * b + 1)
            trace = 0.0
            for k in range(n):
                trace += (seen[k] - 1) * growth[k] * vector(group, slots.MORE + 2 * b)[k]
                for j in range(n):
                    trace += ratio[k * row + j] * other[j * row + k]
            out.total[(out.q + a) * (out.q + out.d) + out.q + b] += weight * trace / 2


@kernel
def coupling(group: Group) -> None:
    """Overwrite BLOCK with the entries of R⁻¹ ∘ R between distinct rows, by class."""
    seen, noise = vector(group, slots.SEEN), vector(group, slots.NOISE)
    block, precision = matrix(group, slots.BLOCK), matrix(group, slots.PRECISION)
    for k in range(group.n):
        i = k * group.row + k
        within = (precision[i] - 1 / noise[k]) * (block[i] - noise[k]) if seen[k] > 1 else 0.0
        for j in range(group.n):
            value = within if j == k else block[k * group.row + j] * precision[k * group.row + j]
            block[k * group.row + j] = value / max(seen[k] * seen[j], 1.0)


@kernel
def cluster_information(
    group: Group, rows: Rows, out: Information, cluster: int, weight: float, robust: float
) -> None:
    """Add one cluster's λλ and αλ blocks, and write its traces and its score in α.

    `weight` scales the information and `robust` the residuals; both are 1 for Gaussian errors.
    """
    seen = vector(group, slots.SEEN)
    noise = vector(group, slots.NOISE)
    row = group.row
    spare = vector(group, slots.SPARE)
    excess = vector(group, slots.MEAN)
    solved = vector(group, slots.SOLVED)
    sums = vector(group, slots.MORE + 2 * out.d)
    width = out.q + out.d
    begin, end = rows.row_start[cluster], rows.row_start[cluster + 1]
    for k in range(group.n):
        inverse = matrix(group, slots.PRECISION)[k * row + k] + (seen[k] - 1) / noise[k]
        excess[k] = 1 + inverse / max(seen[k], 1.0) - matrix(group, slots.BLOCK)[k * row + k]
    clear(sums, out.q * row)
    for a in range(out.q):
        z = at(out.z, a * rows.n_rows)
        for r in range(begin, end):
            sums[a * row + rows.row_class[r]] += z[r]
        multiply(group, spare, matrix(group, slots.BLOCK), at(sums, a * row))
        for b in range(a + 1):
            value = dot(spare, at(sums, b * row), row)
            for r in range(begin, end):
                value += z[r] * out.z[b * rows.n_rows + r] * excess[rows.row_class[r]]
            out.total[a * width + b] += weight * value / 4
    for a in range(out.d):
        growth, diagonal = vector(group, slots.MORE + 2 * a), vector(group, slots.MORE + 2 * a + 1)
        for b in range(out.q):
            out.total[(out.q + a) * width + b] += weight * dot(diagonal, at(sums, b * row), row) / 2
        trace = dot(diagonal, seen, row)
        multiply(group, spare, matrix(group, slots.SLOPES + 2 * a), solved)
        fitted = dot(spare, solved, row) + dot(growth, vector(group, slots.SQUARES), row)
        out.traces[cluster * out.d + a] = trace
        out.scores[cluster * out.d + a] = (robust * fitted - trace) / 2
