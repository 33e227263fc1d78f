"""How clusters are arranged for the kernels.

The rows of a cluster fall into *classes*, within which the correlation formula cannot tell them
apart. A *pattern* is the class sizes with what the formula knows of each pair of classes; clusters
with the same pattern share one correlation matrix. A *group* is the clusters of one pattern that
also have the same number of observed rows in each class.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .arrays import Floats, Ints, lengths_of, owners, pairs_within, run_starts, take_segments
from .margins import Margins

# About three milliseconds of work, in the units of `Layout.chunks`.
_CHUNK_COST = 2e6
# What a row costs in those units.
_ROW_COST = 20

# The columns of `Layout.places`. The last counts the levels of a structure's `by=` from 1.
POSITION, PART, STRUCTURE_LEVEL = range(3)


def pair_counts(counts: Floats, k: Ints, j: Ints) -> Floats:
    """How many pairs of rows there are between classes k and j."""
    return np.where(k == j, counts[k] * (counts[k] - 1) / 2, counts[k] * counts[j])


@dataclass(frozen=True)
class Layout:
    """Patterns (largest first), their clusters, and those clusters' observed rows, in order."""

    class_start: Ints  # (patterns + 1,) into counts
    counts: Floats  # (classes,) rows in each class, observed or not
    pair_start: Ints  # (patterns + 1,) into w
    w: Floats  # (pairs, d) for classes k ≥ l; zero where a class of one row meets itself
    cluster_start: Ints  # (patterns + 1,) into the clusters
    group_end: Ints  # (clusters,) the cluster after the last of this one's group
    row_start: Ints  # (clusters + 1,) into the observed rows
    row_class: Ints  # (rows,) class within the pattern
    separation: Floats  # (pairs, f) what a named structure knows of each pair
    # For long series, which store no pairs and have one class each: (rows, 3), in order of time.
    places: Floats | None = None
    loadings: Floats | None = None  # (pairs, q), the columns of the correlation's random terms

    @classmethod
    def of_singles(cls, rows: int, d: int = 0) -> Self:
        """The layout in which every row is a cluster, with d correlation coefficients."""
        return cls(
            class_start=np.arange(2),
            counts=np.ones(1),
            pair_start=np.arange(2),
            w=np.zeros((1, d)),
            cluster_start=np.array([0, rows]),
            group_end=np.full(rows, rows),
            row_start=np.arange(rows + 1),
            row_class=np.zeros(rows, np.int64),
            separation=np.zeros((1, 0)),
        )

    @cached_property
    def arrays(self) -> tuple[Floats | Ints, ...]:
        """The fields that the fused kernel takes, in its order."""
        patterns = (self.class_start, self.counts, self.pair_start, self.w, self.cluster_start)
        return (*patterns, self.group_end, self.row_start, self.row_class)

    @cached_property
    def classes(self) -> Ints:
        """The number of classes in each pattern."""
        return lengths_of(self.class_start)

    @cached_property
    def sizes(self) -> Ints:
        """The number of observed rows in each cluster."""
        return lengths_of(self.row_start)

    @cached_property
    def pattern(self) -> Ints:
        """The pattern of each cluster."""
        return owners(self.cluster_start)

    @cached_property
    def chunks(self) -> Ints:
        """Patterns at which to cut the work. They depend on the data, never on the threads."""
        cost = np.cumsum(
            (self.classes + 4.0) ** 3 + _ROW_COST * lengths_of(self.row_start[self.cluster_start])
        )
        cuts = np.flatnonzero(np.diff(cost // _CHUNK_COST)) + 1
        return np.concatenate([[0], cuts, [len(cost)]]).astype(np.int64)

    def take(self, clusters: Ints) -> Self:
        """The layout of some clusters, given in ascending order; repeats count."""
        return self._regrouped(clusters, run_starts(self.pattern[clusters]))

    @cached_property
    def divided(self) -> Self:
        """The same rows, with a pattern of very many clusters repeated, to fill several chunks."""
        before = self.row_start[:-1] - self.row_start[self.cluster_start[self.pattern]]
        cost = np.maximum(_CHUNK_COST, 10 * (self.classes[self.pattern] + 4.0) ** 3)
        piece = (_ROW_COST * before // cost).astype(np.int64)
        if not piece.any():
            return self
        return self._regrouped(np.arange(len(piece)), run_starts(self.pattern, piece))

    def unshared(self) -> Self:
        """The same rows, with a pattern for each cluster."""
        each = np.arange(len(self.sizes) + 1)
        return self._regrouped(each[:-1], each)

    def _regrouped(self, clusters: Ints, cluster_start: Ints) -> Self:
        """The layout of some clusters, with a pattern for each run that `cluster_start` marks."""
        groups = run_starts(self.group_end[clusters], owners(cluster_start))
        patterns = self.pattern[clusters[cluster_start[:-1]]]
        classes, class_start = take_segments(self.class_start, patterns)
        pairs, pair_start = take_segments(self.pair_start, patterns)
        rows, row_start = take_segments(self.row_start, clusters)
        return type(self)(
            class_start,
            self.counts[classes],
            pair_start,
            self.w[pairs],
            cluster_start,
            np.repeat(groups[1:], lengths_of(groups)),
            row_start,
            self.row_class[rows],
            self.separation[pairs],
            None if self.places is None else self.places[rows],
            None if self.loadings is None else self.loadings[pairs],
        )

    def by_cluster(self, values: Floats) -> Floats:
        """Sums over each cluster's rows, along the last axis."""
        return np.add.reduceat(values, self.row_start[:-1], axis=-1)

    @cached_property
    def cluster(self) -> Ints:
        """The cluster of each row."""
        return owners(self.row_start)

    @cached_property
    def full_sizes(self) -> Floats:
        """The number of rows in each pattern, observed or not."""
        return np.add.reduceat(self.counts, self.class_start[:-1])

    @cached_property
    def multiplicity(self) -> Floats:
        """How many pairs of rows of one cluster each stored pair stands for."""
        k, j, _ = pairs_within(self.class_start[:-1], self.classes)
        return pair_counts(self.counts, k, j)

    @cached_property
    def margins(self) -> Margins:
        """The observed classes of each group."""
        cells = run_starts(self.cluster, self.row_class)
        return Margins.of(self.row_start, cells, run_starts(self.group_end), self.stored_rows)

    def pair_weights(self) -> Floats:
        """How many pairs of rows, over all clusters, each stored pair stands for."""
        return self.multiplicity * np.repeat(
            lengths_of(self.cluster_start), lengths_of(self.pair_start)
        )

    def stored(self, pattern: int | Ints, first: Ints, second: Ints) -> Ints:
        """Where the pair of two classes of a pattern is stored; the arguments broadcast."""
        if self.places is not None:
            raise ValueError(
                "This needs every pair of a cluster's rows, which long series do not store."
            )
        high, low = np.maximum(first, second), np.minimum(first, second)
        return np.asarray(self.pair_start[pattern] + high * (high + 1) // 2 + low)

    def stored_rows(self, first: Ints, second: Ints) -> Ints:
        """Where the pair of two rows of one cluster is stored; the arguments broadcast."""
        pattern = self.pattern[self.cluster[first]]
        return self.stored(pattern, self.row_class[first], self.row_class[second])

    def pair_index(self, pattern: int, classes: Ints) -> Ints:
        """The stored pair for every two of some rows, given their classes: shape (m, m)."""
        return self.stored(pattern, classes[:, None], classes)
