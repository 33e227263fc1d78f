"""The rows that a check reads: all of them, or a sample of bounded size.

Any rows of a cluster have the matching block of its Σ as their covariance, so a test on a sample
is as valid as one on the whole. The draw is a hash of the contents, and so ignores the rows' order.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.util import hash_array

from ...core.arrays import Floats, Ints, owners, positions, run_starts, starts_of, take_segments
from ...design.data.columns import Column, sortable
from ...design.design import Design
from ...likelihood.likelihood import Likelihood
from . import columns

# Clusters are cut down to this many rows before any cluster is left out.
_FEWEST_ROWS = 32
# R is computed for whole clusters, however few of their rows are kept. This bounds the entries of
# the distinct matrices, as a multiple of those that are kept.
_WHOLE = 40


@dataclass(frozen=True)
class Sample:
    """N rows in n clusters, smallest first. Matrices are flat, one cluster after another: (E,)."""

    likelihood: Likelihood  # of the chosen clusters, whole
    rows: Ints  # (N,) among that likelihood's rows
    start: Ints  # (n + 1,) into the rows
    columns: dict[str, Column]  # (N,) each

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows in each cluster."""
        return np.diff(self.start)

    @cached_property
    def cluster(self) -> Ints:
        """The cluster of each row."""
        return owners(self.start)

    @cached_property
    def entry_start(self) -> Ints:
        """Where each cluster's matrix starts."""
        return starts_of(self.sizes**2)

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The two rows of each entry."""
        owner = owners(self.entry_start)
        a, b = np.divmod(positions(self.entry_start), self.sizes[owner])
        return a + self.start[owner], b + self.start[owner]

    @cached_property
    def buckets(self) -> list[tuple[slice, slice, int]]:
        """The rows and the entries of the clusters of each size, and that size."""
        start, entry = self.start, self.entry_start
        return [
            (slice(start[i], start[j]), slice(entry[i], entry[j]), int(self.sizes[i]))
            for i, j in pairwise(run_starts(self.sizes))
        ]

    def matrices(self, flat: Floats) -> Iterator[Floats]:
        """Entries (..., E) as a stack (..., clusters, m, m) for each bucket."""
        for _, entries, m in self.buckets:
            yield flat[..., entries].reshape(*flat.shape[:-1], -1, m, m)

    def by_cluster(self, flat: Floats) -> Floats:
        """Sums over each cluster's entries, along the last axis."""
        return np.add.reduceat(flat, self.entry_start[:-1], axis=-1)


def _clusters(design: Design, budget: int) -> tuple[Ints, int]:
    """The clusters to keep, in ascending order, and the most rows to keep of each."""
    layout = design.likelihood.layout
    if (layout.sizes**2).sum() <= budget:
        return np.arange(len(layout.sizes)), int(layout.sizes.max())
    order = np.argsort(hash_array(design.arrangement.clusters + 1))[:budget]
    patterns, first = np.unique(layout.pattern[order], return_index=True)
    whole = np.bincount(first, layout.classes[patterns] ** 2, len(order)).cumsum()
    kept = (np.minimum(layout.sizes[order], _FEWEST_ROWS) ** 2).cumsum()
    order = order[: max(1, int(((whole <= _WHOLE * budget) & (kept <= budget)).sum()))]
    sizes = layout.sizes[order]
    cap = min(int(sizes.max()), max(int(np.sqrt(budget)), _FEWEST_ROWS))
    while cap > _FEWEST_ROWS and (np.minimum(sizes, cap) ** 2).sum() > budget:
        cap -= 1
    return np.sort(order), cap


def _keys(codes: Ints, values: list[Column]) -> NDArray[np.uint64]:
    """A pseudo-random key for each row. Copies of a row get different ones."""
    key = hash_array(codes)
    for column in values:
        key = hash_array(key ^ hash_array(np.nan_to_num(sortable(column) + 0.0)))
    order, copy = np.argsort(key), np.empty(len(key), np.uint64)
    copy[order] = positions(run_starts(key[order].view(np.int64)))
    return np.asarray(hash_array(key + copy))


def _time(start: Ints, values: list[Column]) -> Floats | None:
    """The first column that looks like a time: few rows of a cluster share a value."""
    cluster = owners(start)
    for column in values:
        time = np.nan_to_num(sortable(column) + 0.0)
        if (np.diff(time[np.lexsort((time, cluster))]) != 0).mean() > 0.2:
            return time
    return None


def _rows(start: Ints, key: NDArray[np.uint64], time: Floats | None, cap: int) -> Ints:
    """At most `cap` rows of each cluster. Half are a run in time, or few would be neighbours."""
    cluster, place, later = owners(start), positions(start), np.ones(len(key), bool)
    if time is not None:
        begin = np.maximum(np.diff(start) - cap // 2, 0)[cluster] // 2
        later[np.lexsort((key, time, cluster))] = (place < begin) | (place >= begin + cap // 2)
    return np.lexsort((key, later, cluster))[place < cap]


def draw(design: Design, extra: dict[str, pd.Series], budget: int) -> Sample:
    """Rows whose clusters' matrices have about `budget` entries at most."""
    likelihood, (clusters, cap) = design.likelihood, _clusters(design, budget)
    whole, start = take_segments(likelihood.layout.row_start, clusters)
    if len(whole) < len(likelihood.y):
        likelihood = likelihood.take(clusters)
    found, rows = columns.on_rows(design, extra, whole), np.arange(len(whole))
    if np.diff(start).max() > cap:
        codes, values = design.arrangement.clusters[clusters][owners(start)], list(found.values())
        response = columns.of_model(design, design.usage.response, whole).values()
        rows = _rows(start, _keys(codes, [*values, *response]), _time(start, values), cap)
    sizes = np.minimum(np.diff(start), cap)
    order, start = take_segments(starts_of(sizes), np.argsort(sizes, kind="stable"))
    rows = rows[order]
    return Sample(likelihood, rows, start, {name: values[rows] for name, values in found.items()})
