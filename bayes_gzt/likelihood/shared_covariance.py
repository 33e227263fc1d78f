"""Clusters that have the same Σ whatever the parameters, as the subjects of a trial often do.

Each set of them needs its dense matrices once, and the scatter of its columns.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints, positions, run_starts
from .likelihood import Likelihood
from .pooled import same_covariance

# Numbers in the dense slopes of all the sets, and in the scatter of one.
_MOST_VALUES = 16_000_000
# Handling a set takes as long as moving this many numbers through the columns' route.
_OVERHEAD = 2500


class SharedCovariance(NamedTuple):
    """One set of clusters with m rows each, and their c columns F."""

    precision: Floats  # (m, m), S⁻¹
    slopes: Floats  # (k, m, m), ∂ₐS
    scatter: Floats  # (m, m, c, c), the sum over the clusters of F[c, j] F[d, l]


def sets(likelihood: Likelihood) -> list[Ints]:
    """The clusters that share each distinct Σ, in the order of their first ones."""
    leader = same_covariance(likelihood)
    order = np.argsort(leader, kind="stable")
    return np.split(order, run_starts(leader[order])[1:-1])


def worthwhile(likelihood: Likelihood, columns: int) -> list[Ints] | None:
    """The sets, if they are few enough to be quicker than so many columns on every row."""
    sizes = likelihood.layout.sizes
    k = len(likelihood.spread)
    work = len(likelihood.y) * k * columns
    m = int(sizes.max())
    fewest = len(np.unique(likelihood.layout.group_end))
    if 4 * fewest > len(sizes) or fewest * _OVERHEAD > work or (m * columns) ** 2 > _MOST_VALUES:
        return None
    cluster_sets = sets(likelihood)
    dense = k * m * sum(sizes[clusters[0]] for clusters in cluster_sets)
    few = 4 * len(cluster_sets) <= len(sizes) and dense + len(cluster_sets) * _OVERHEAD <= work / 2
    return cluster_sets if few and dense <= _MOST_VALUES else None


def matrices(
    likelihood: Likelihood, phi: Floats, cluster_sets: list[Ints], f: Floats
) -> Iterator[SharedCovariance]:
    """The matrices of each set of clusters, with the scatter of the columns f (c, N)."""
    first = likelihood.take(np.array([clusters[0] for clusters in cluster_sets]))
    covariance = first.moments(phi).covariance
    starts = first.layout.row_start
    identity = np.equal.outer(np.arange(first.layout.sizes.max()), positions(starts)) * 1.0
    precision = covariance.solve(identity).solved
    slopes = covariance.slopes(identity)
    for clusters, begin, m in zip(cluster_sets, starts, first.layout.sizes, strict=False):
        rows = likelihood.layout.row_start[clusters, None] + np.arange(m)
        columns = f.T[rows].reshape(len(clusters), -1)
        scatter = (columns.T @ columns).reshape(m, len(f), m, len(f)).transpose(0, 2, 1, 3)
        place = slice(begin, begin + m)
        yield SharedCovariance(
            precision[:m, place], np.ascontiguousarray(slopes[:, :m, place]), scatter
        )
