"""Matrices over the observed rows of each cluster that depend only on the rows' classes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from .arrays import (
    Floats,
    Ints,
    lengths_of,
    owners,
    positions,
    run_starts,
    starts_of,
    take_segments,
)
from .kernels import columns
from .kernels.jit import call


class ByClass(NamedTuple):
    """For rows r and s of classes k and l, the entry is shared_kl + [r = s] excess_k."""

    shared: Floats  # (entries,)
    excess: Floats  # (classes,)


@dataclass(frozen=True)
class Margins:
    """The groups of a layout, smallest first, each with K observed classes and K² entries."""

    class_start: Ints  # (groups + 1,)
    entry_start: Ints  # (groups + 1,)
    group: Ints  # (clusters,)
    row_start: Ints  # (clusters + 1,)
    row_class: Ints  # (rows,) among the observed classes of its group
    seen: Floats  # (classes,) observed rows in each
    diagonal: Ints  # (classes,) the entry where each meets itself
    stored: Ints  # (entries,) the layout's stored pair
    scale: Floats  # (entries,) √(seen_k seen_l)

    @classmethod
    def of(
        cls, row_start: Ints, cells: Ints, groups: Ints, stored: Callable[[Ints, Ints], Ints]
    ) -> Self:
        """The margins of a layout's clusters.

        `cells` holds the first row of each class of each cluster, and `groups` the first cluster
        of each group; both end with the total. `stored` gives the stored pair of two rows.
        """
        cell_start = np.searchsorted(cells, row_start)
        order = np.argsort(lengths_of(cell_start)[groups[:-1]], kind="stable")
        chosen, class_start = take_segments(cell_start, groups[order])
        sizes = lengths_of(class_start)
        entry_start = starts_of(sizes**2)
        owner = owners(entry_start)
        left, right = np.divmod(positions(entry_start), sizes[owner]) + class_start[owner]
        seen = lengths_of(cells)[chosen].astype(np.float64)
        row = cells[chosen]
        return cls(
            class_start,
            entry_start,
            np.argsort(order)[owners(groups)],
            row_start,
            positions(cell_start)[owners(cells)],
            seen,
            np.flatnonzero(left == right),
            stored(row[left], row[right]),
            np.sqrt(seen[left] * seen[right]),
        )

    @cached_property
    def sizes(self) -> Ints:
        """The number of observed classes in each group."""
        return lengths_of(self.class_start)

    @cached_property
    def class_of_row(self) -> Ints:
        """Each row's place among all the classes."""
        return self.class_start[self.group][owners(self.row_start)] + self.row_class

    @cached_property
    def pair_counts(self) -> Floats:
        """How many ordered pairs of distinct rows, over all clusters, each entry stands for."""
        counts = self.scale**2
        counts[self.diagonal] = self.seen * (self.seen - 1)
        return counts * np.repeat(np.bincount(self.group), self.sizes**2)

    def runs(self) -> Iterator[tuple[slice, slice, slice, int]]:
        """The groups, classes and entries of each run of groups with K classes, and K."""
        for a, b in pairwise(run_starts(self.sizes).tolist()):
            classes, entries = (slice(s[a], s[b]) for s in (self.class_start, self.entry_start))
            yield slice(a, b), classes, entries, int(self.sizes[a])

    def expand(self, values: Floats, diagonal: float) -> ByClass:
        """The matrices with a value for each stored pair, and a constant diagonal."""
        shared = values[self.stored]
        shared[self.diagonal] *= self.seen > 1
        return ByClass(shared, diagonal - shared[self.diagonal])

    def reduce(self, matrix: ByClass) -> Floats:
        """The matrices as they act on the class means times √seen: shape (entries,)."""
        reduced = matrix.shared * self.scale
        reduced[self.diagonal] += matrix.excess
        return reduced

    @cached_property
    def _arrays(self) -> tuple[Ints, ...]:
        return self.class_start, self.entry_start, self.group, self.row_start, self.row_class

    def times(self, matrix: ByClass, e: Floats) -> Floats:
        """Each cluster's matrix times its rows of e (c, N)."""
        product = np.empty(e.shape)
        work = np.empty((2, self.sizes[-1]))
        call(columns.times, *self._arrays, *matrix, np.ascontiguousarray(e), product, work)
        return product

    def add_outer(self, total: Floats, a: Floats, b: Floats) -> None:
        """Add to each entry the sum of a'b, for columns (c, N), over its pairs of distinct rows."""
        a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
        work = np.empty((2, self.sizes[-1]))
        call(columns.outer, *self._arrays, a, b, total, work)
