"""The observed block of one pattern, shared by a group of clusters.

With o_k of the n_k rows of class k observed and f_k = √(o_k / n_k), the class means (times √o_k)
have covariance C_kl = f_k f_l B_kl + [k = l](1 − f_k²) δ_k, and each of the o_k − 1 contrasts
within a class has variance δ_k. A class with no observed row gets a row of the identity.
"""

import math
from typing import NamedTuple

from .algebra import add, clear, rescale
from .jit import kernel
from .pack import Pack
from .simd import Pointer, at, quads, splat
from .slots import MORE, SLOPES

# The product of pivots is turned into a logarithm beyond these, long before it could overflow.
_SMALLEST_PRODUCT, _LARGEST_PRODUCT = 1e-100, 1e100


class Group(NamedTuple):
    """Workspace for one lane of a pack, with rows padded to whole quads."""

    matrices: Pointer
    vectors: Pointer
    n: int
    lane: int
    row: int
    size: int


def group_space(classes: int, q: int, d: int) -> int:
    """Doubles needed by a group of at most `classes` classes."""
    row = classes + 3
    return (MORE + 2 * d + q) * row + (SLOPES + 2 * d) * classes * row + 4


@kernel
def new_group(work: Pointer, n: int, lane: int, q: int, d: int) -> Group:
    """Lay out `work` for a pattern of `n` classes, and clear its vectors."""
    row = (n + 3) // 4 * 4
    used = (MORE + 2 * d + q) * row
    clear(work, used)
    return Group(at(work, used), work, n, lane, row, n * row)


@kernel
def extract(pack: Pack, group: Group, m: Pointer, fraction: Pointer, out: Pointer) -> None:
    """out_kl = f_k f_l M_kl, from the group's lane."""
    for k in range(group.n):
        source, target = at(m, k * pack.row + group.lane), at(out, k * group.row)
        quads(target)[(group.row >> 2) - 1] = splat(0.0)
        for j in range(group.n):
            target[j] = fraction[k] * fraction[j] * source[j * pack.lanes]


@kernel
def invert(m: Pointer, n: int, row: int) -> float:
    """Invert a positive definite matrix in place by sweeping; return its log-determinant, or NaN.

    It has n rows of `row` doubles. Any columns beyond the n-th are multiplied by the inverse.
    """
    logdet = 0.0
    running = 1.0
    for k in range(n):
        pivot_row = at(m, k * row)
        pivot = pivot_row[k]
        if not pivot > 0:
            return math.nan
        running *= pivot
        if not _SMALLEST_PRODUCT < running < _LARGEST_PRODUCT:
            logdet += math.log(running)
            running = 1.0
        pivot_row[k] = 1.0
        rescale(pivot_row, 1 / pivot, pivot_row, row)
        for i in range(n):
            if i != k:
                weight = m[i * row + k]
                add(at(m, i * row), -weight, pivot_row, row)
                m[i * row + k] = -weight * pivot_row[k]
    return logdet + math.log(running)
