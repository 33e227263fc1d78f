"""How each cluster is integrated.

It follows from the cluster's contents, and never from the parameters or the order of the rows. So
the likelihood is smooth, and the same on every run.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import (
    Flags,
    Floats,
    Ints,
    first_alike,
    place_hashes,
    positions,
    scramble,
    segment_hashes,
    starts_of,
)
from ...core.layout import Layout

# So few points are drawn as a Latin hypercube.
_FEW = 16


@cache
def sobol(points: int, axes: int) -> NDArray[np.uint32]:
    """The first points of Sobol's sequence, as words. The kernel scrambles them."""
    if points <= _FEW:  # a Latin hypercube is then as good, and spares a slow import
        keys = scramble(np.arange(1, points * axes + 1, dtype=np.uint64)).reshape(points, axes)
        return np.ascontiguousarray(np.argsort(keys, axis=0) * (2**32 // points), np.uint32)
    from scipy.stats import qmc

    sequence = qmc.Sobol(axes, scramble=False, bits=32).random_base2((points - 1).bit_length())
    return np.ascontiguousarray((sequence * 2.0**32).astype(np.uint32))


@dataclass(frozen=True)
class IntegrationPlan:
    """Arrays of rows are in the layout's order until they are indexed by `order`."""

    layout: Layout
    y: Floats
    keys: Ints  # a hash of all else that the data say of each row
    exact: Flags  # the rows whose latent value is known
    urgency: Floats  # high where the latent interval tends to be narrow
    salt: Ints | None = None  # (n,), which gives clusters that are alike different points
    counted: Ints | None = None  # (n,), `copies` in a table of which these clusters are a part

    @cached_property
    def order(self) -> Ints:
        """The rows of each cluster as they are integrated: the most constrained first."""
        layout = self.layout
        keys = (self.keys, self.y, layout.row_class, -self.urgency, ~self.exact, layout.cluster)
        return np.lexsort(keys)

    @cached_property
    def classes(self) -> Ints:
        """The class of each row, in that order."""
        return self.layout.row_class[self.order]

    @cached_property
    def _contents(self) -> list[Floats | Ints]:
        return [self.y[self.order] + 0.0, self.keys[self.order], self.classes]

    @cached_property
    def leader(self) -> Ints:
        """For each cluster, the first that is like it in every way."""
        layout = self.layout
        return first_alike(layout.row_start, [*self._contents, layout.pattern[layout.cluster]])

    @cached_property
    def twin(self) -> Ints:
        """For each row, in order, the same row of its cluster's leader."""
        starts = self.layout.row_start
        return starts[self.leader][self.layout.cluster] + positions(starts)

    @cached_property
    def equicorrelated(self) -> Flags:
        """The clusters in which every pair of rows has the same correlation."""
        layout = self.layout
        first, last = (layout.row_class[layout.row_start[:-1] + k] for k in (0, layout.sizes - 1))
        return np.asarray((first == last) | (layout.sizes <= 2))

    @cached_property
    def common_pair(self) -> Ints:
        """The stored pair that holds such a cluster's correlation."""
        starts = self.layout.row_start
        return self.layout.stored_rows(starts[:-1], starts[1:] - 1)

    @cached_property
    def sampled(self) -> Flags:
        """The clusters whose probability needs points, and so has an error."""
        return ~self.equicorrelated & (self.layout.by_cluster(np.where(self.exact, 0.0, 1.0)) > 1)

    @cached_property
    def copies(self) -> Ints:
        """How many clusters are like each, itself included."""
        return np.bincount(self.leader)[self.leader] if self.counted is None else self.counted

    @property
    def signatures(self) -> NDArray[np.uint64]:
        """A hash that such clusters share, in whichever layout they lie."""
        layout = self.layout
        sizes = layout.full_sizes[layout.pattern].astype(np.uint64)
        return self._hashes[layout.row_start[:-1]] + scramble(sizes)

    @cached_property
    def effort(self) -> Ints:
        """A factor on each cluster's points. Clusters alike share an error, so theirs is cut."""
        return np.asarray(2 ** np.minimum(np.log2(self.copies) * 0.75, 6).astype(np.int64))

    @cached_property
    def pair_slots(self) -> tuple[Ints, Ints]:
        """Where each cluster's gradient in ρ starts, and the stored pair of every entry."""
        layout, simple = self.layout, self.equicorrelated
        lengths = np.where(simple, 1, np.diff(layout.pair_start)[layout.pattern])
        first = np.where(simple, self.common_pair, layout.pair_start[layout.pattern])
        starts = starts_of(lengths)
        return starts, np.repeat(first, lengths) + positions(starts)

    @cached_property
    def _hashes(self) -> NDArray[np.uint64]:
        hashes = segment_hashes(self.layout.row_start, self._contents)
        hashes = hashes if self.salt is None else hashes ^ self.salt.view(np.uint64)
        return hashes[self.layout.cluster] ^ place_hashes(self.layout.row_start)

    def salted(self, salt: Ints) -> Self:
        """The same plan with other points for each cluster."""
        return replace(self, salt=salt)

    def seeds(self, replicate: int) -> NDArray[np.uint32]:
        """The scramble of each row's coordinate, in order. Replicates are independent."""
        return (scramble(self._hashes + np.uint64(replicate)) >> np.uint64(32)).astype(np.uint32)
