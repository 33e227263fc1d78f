"""Exact sums and quantiles of numbers that are spread over the workers."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..core.arrays import Floats, Ints
from .workers import OnWorkers

# Each round of a search for a quantile keeps one of so many intervals.
_INTERVALS = 1024
_LOW_BITS = np.int64(2**63 - 1)


class Tally(NamedTuple):
    """Distinct values in order, and how often each occurs."""

    values: Floats
    counts: Floats

    @classmethod
    def of(cls, values: NDArray[Any], counts: Floats | None = None) -> Self:
        """The tally of any values, or of hashes."""
        distinct, place = np.unique(values, return_inverse=True)
        return cls(distinct, np.bincount(place, counts, len(distinct)).astype(float))


def merged(*tallies: Tally) -> Tally:
    """One tally of them all."""
    filled = [tally for tally in tallies if len(tally.values)] or [Tally(np.zeros(0), np.zeros(0))]
    return Tally.of(*map(np.concatenate, zip(*filled, strict=True)))


def _share(number: int, of: int, tally: Tally) -> Tally:
    chosen = tally.values.view(np.uint64) % np.uint64(1_000_003) % np.uint64(of) == number
    return Tally(tally.values[chosen], tally.counts[chosen])


def _regrouped(tallies: OnWorkers) -> OnWorkers:
    """The same values, with each in one tally only."""
    count = len(tallies)
    shares = [tallies.map(partial(_share, number, count)) for number in range(count)]
    return OnWorkers(tallies.client, [share.joined(merged) for share in shares])


def _repeats(most: int | None, tally: Tally) -> Tally:
    chosen = np.flatnonzero(tally.counts > 1)[:most]
    return Tally(tally.values[chosen], tally.counts[chosen])


def repeated(tallies: OnWorkers, most: int | None = None) -> OnWorkers:
    """Tallies of the values that occur more than once among some; each has at most `most`."""
    return _regrouped(tallies).map(partial(_repeats, most))


def _weighted(function: Callable[[Floats], Floats], tally: Tally) -> Floats | float:
    return function(tally.values) @ tally.counts if len(tally.values) else 0.0


def _products(function: Callable[[Floats], Floats], tally: Tally) -> Floats | float:
    if not len(tally.values):
        return 0.0
    columns = function(tally.values)
    return (columns * tally.counts) @ columns.T


def _ends(tally: Tally) -> Floats:
    return np.append(tally.values[:1], tally.values[-1:])


def _once(tally: Tally) -> Tally:
    return Tally(tally.values, np.ones(len(tally.values)))


def _within(low: float, high: float, tally: Tally) -> Tally:
    inside = (low <= tally.values) & (tally.values <= high)
    return Tally(tally.values[inside], tally.counts[inside])


def _at_most(points: Floats, tally: Tally) -> Floats:
    return np.append(0, np.cumsum(tally.counts))[np.searchsorted(tally.values, points, "right")]


def _flipped(bits: Ints) -> Ints:
    """Between the bits of a float and an integer that sorts as the float does."""
    return np.where(bits < 0, bits ^ _LOW_BITS, bits)


class ShardedValues:
    """The values of one expression on all the rows, or all the pairs."""

    def __init__(self, tallies: OnWorkers) -> None:
        self._tallies = tallies

    def sum(self, function: Callable[[Floats], Floats]) -> Floats:
        """The sum of a function of the values, which runs over them along its last axis."""
        return np.asarray(self._tallies.total(partial(_weighted, function)))

    @cached_property
    def count(self) -> float:
        """How many there are."""
        return float(self.sum(np.ones_like))

    @cached_property
    def mean(self) -> float:
        """Their mean."""
        return float(self.sum(np.asarray)) / self.count

    def variance(self, ddof: float, centre: float | None = None) -> float:
        """Their variance about the mean, or about another centre."""
        origin = self.mean if centre is None else centre
        return float(self.sum(lambda x: (x - origin) ** 2) / (self.count - ddof))

    def moments(self, function: Callable[[Floats], Floats]) -> Floats:
        """The mean of each product of two of the columns (k, values) that a function gives."""
        return np.asarray(self._tallies.total(partial(_products, function)) / self.count)

    @cached_property
    def range(self) -> tuple[float, float]:
        """The least and the greatest."""
        ends = np.concatenate(self._tallies.each(_ends))
        return float(ends.min()), float(ends.max())

    def within(self, low: float, high: float) -> "ShardedValues":
        """The values between two limits."""
        return ShardedValues(self._tallies.map(partial(_within, low, high)))

    def distinct(self) -> "ShardedValues":
        """Each value once."""
        return ShardedValues(_regrouped(self._tallies).map(_once))

    def quantiles(self, shares: Floats) -> Floats:
        """The quantiles that NumPy would give, by a search on the bits of the values."""
        if not shares.size:
            return shares
        place = shares.ravel() * (self.count - 1)
        ranks = np.append(np.floor(place), np.ceil(place))
        ends = _flipped(np.array(self.range).view(np.int64)).tolist()
        brackets = [(ends[0] - 1, ends[1])] * len(ranks)
        while any(high - low > 1 for low, high in brackets):
            steps = range(_INTERVALS + 1)
            grid = np.array([[a + (b - a) * i // _INTERVALS for i in steps] for a, b in brackets])
            counts = self._tallies.total(partial(_at_most, _flipped(grid).view(float)))
            first = np.argmax(counts > ranks[:, None], axis=1)
            brackets = [
                (int(g[max(i - 1, 0)]), int(g[i])) for g, i in zip(grid, first, strict=True)
            ]
        order_statistics = _flipped(np.array([high for _, high in brackets])).view(float) + 0.0
        below, above = order_statistics.reshape(2, -1)
        return np.asarray(below + (above - below) * (place % 1)).reshape(shares.shape)
