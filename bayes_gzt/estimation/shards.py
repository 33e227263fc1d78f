"""A model's rows as shards of whole clusters, over which every statistic is a sum.

A table in memory is one shard, which is the design's own likelihood. The design of a Dask frame
holds only a sample of the clusters, and the package `sharded` supplies its shards from the workers.
So code that should work on both reads the rows through `shards_of(design)`.
"""

from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..design.data.columns import row_name
from ..design.design import Design
from ..likelihood.pooled import Sums, pooled
from .objective import Objective


class Counts(NamedTuple):
    """What a summary says of the rows, beside their number."""

    dropped: int
    marginalized: int
    sizes: Sequence[int]  # of the smallest cluster and the largest
    weights: Sequence[float]  # the least and the greatest
    censored: tuple[int, int] | None = None  # left and right, unless the family has counted all


class Lone(NamedTuple):
    """A direction of one part's coefficients that a single row or cluster determines."""

    direction: Floats
    row: int  # that row, or the first of that cluster


def add(first: Any, second: Any) -> Any:
    """The sum of two arrays, or field by field of two tuples of them."""
    return tuple(map(add, first, second)) if isinstance(first, tuple) else first + second


class Shards:
    """The one shard of a design that holds all its rows.

    A `function` takes the likelihood of some whole clusters, followed by `args`. On Dask it is
    sent to the workers, so it must not refer to the design.
    """

    in_memory = True

    def __init__(self, design: Design) -> None:
        self.design = design
        self.n_obs = len(design.likelihood.y)
        self.n_clusters = len(design.likelihood.layout.sizes)

    @property
    def points(self) -> int:
        """The integration points for each cluster that needs them; 0 if none does."""
        return self.design.likelihood.points

    def counts(self) -> Counts:
        """The rows that were lost, and the ranges of the sizes and the weights."""
        selection = self.design.selection
        sizes = self.design.likelihood.layout.sizes
        weights = np.exp(-self.design.likelihood.covariance.offset)
        return Counts(
            len(self.design.data) - len(selection.positions),
            int((~selection.observed).sum()),
            (int(sizes.min()), int(sizes.max())),
            (float(weights.min()), float(weights.max())),
        )

    def objective(self, reml: bool = False) -> Objective:
        """The log-likelihood, or the REML criterion, of all the rows."""
        return Objective(self.design.likelihood, reml)

    def quick_sums(self, points: int = 0) -> Sums | None:
        """Any quicker way to the sums that a search needs, if asked with other points."""
        likelihood = self.design.likelihood
        return pooled(likelihood.using(points) if points else likelihood)

    def reduce[T](self, combine: Callable[[T, T], T], function: Callable[..., T], *args: Any) -> T:
        """The function of each shard, combined in a fixed order."""
        return function(self.design.likelihood, *args)

    def sum[T](self, function: Callable[..., T], *args: Any) -> T:
        """The sum over the shards of an array, or of a tuple of arrays."""
        return self.reduce(add, function, *args)

    def first(self, function: Callable[..., Lone | None], *args: Any) -> Lone | None:
        """What the function finds in the first shard where it finds anything."""
        return function(self.design.likelihood, *args)

    def detect[T](self, search: Callable[["Shards"], T | None]) -> T | None:
        """What a search for a lack of information finds, if anything.

        Information only grows with the rows, so Dask's workers are asked only if the search has
        found something in the design's sample.
        """
        return search(self)

    def row_name(self, row: int) -> str:
        """The row of a `Lone`, as a message names it."""
        return row_name(self.design.data.index, self.design.positions[row])

    def cluster_name(self, row: int) -> str:
        """The cluster of that row, likewise."""
        return self.design.cluster_name(self.design.likelihood.layout.cluster[row])


@singledispatch
def shards_of(design: Design, what: str = "This") -> Shards:
    """All the rows behind a design. If they are gone, the error says `what` needed them."""
    return Shards(design)
