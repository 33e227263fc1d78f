"""Some of the clusters and their pairs, so that the report's cost does not grow with the data."""

from typing import NamedTuple, Self

import numpy as np

from ..core import subsample
from ..core.arrays import Floats, Ints, take_segments
from ..likelihood.likelihood import Likelihood

_MOST_PAIRS = 100_000
_MOST_ROWS = 20_000
_FEWEST_CLUSTERS = 30


class Sample(NamedTuple):
    """Whole clusters, the same on every run. Of small data they are all."""

    likelihood: Likelihood
    rows: Ints  # where its rows lie among all the fitted ones
    has_every_cluster: bool

    @classmethod
    def of(cls, likelihood: Likelihood) -> Self:
        """Clusters drawn at random, up to a budget of rows and of pairs."""
        sizes = likelihood.layout.sizes
        order = subsample.shuffled(len(sizes))
        limits = (sizes, _MOST_ROWS), (subsample.pair_counts(sizes), _MOST_PAIRS)
        chosen = subsample.affordable(order, _FEWEST_CLUSTERS, *limits)
        if len(chosen) == len(sizes):
            return cls(likelihood, np.arange(len(likelihood.y)), True)
        # Where nearly every cluster has one row, chance might leave no pair.
        chosen = np.union1d(chosen, order[sizes[order] > 1][:_FEWEST_CLUSTERS])
        kept = take_segments(likelihood.layout.row_start, chosen)[0]
        return cls(likelihood.take(chosen), kept, False)

    @property
    def pair_count(self) -> int:
        """The pairs that these clusters have."""
        return int(subsample.pair_counts(self.likelihood.layout.sizes).sum())

    @property
    def every_pair(self) -> bool:
        """Whether `pairs` gives all those of the data."""
        return self.has_every_cluster and self.pair_count <= _MOST_PAIRS

    def pairs(self, along: Floats | None = None) -> tuple[Ints, Ints]:
        """Pairs of the sample's rows. Too many are thinned at random, or by their lag `along`."""
        cluster = self.likelihood.layout.cluster
        order = (
            subsample.shuffled_within(cluster) if along is None else np.lexsort((along, cluster))
        )
        a, b = subsample.pairs_by_lag(cluster, _MOST_PAIRS)
        return order[a], order[b]
