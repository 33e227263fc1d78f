"""The fast path of long series under a Markov structure: O(m), with no pair stored.

Kalman's filter solves with R, and the smoother predicts other rows.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..core.chains import Chained, Numbers, predicted_variances, scan
from ..core.kernels.evaluate import SINGULAR
from ..core.layout import PART, POSITION, STRUCTURE_LEVEL, Layout
from ..core.parameters import Block
from ..runtime.errors import SingularError
from ..structures.base import Correlations
from ..structures.named import DISTANCE, LEVEL, Named
from .covariance import Covariance, Products
from .residual import Ratios

# The imaginary step that carries a derivative. No difference is taken, so it can be this small.
_STEP = 1e-30


class Links(NamedTuple):
    """R = signal × a product of links, off the diagonal. A series starts at a link of zero."""

    link: Numbers  # (N,) with the row before
    signal: Numbers  # (N,), 1 − nugget

    @property
    def ahead(self) -> Numbers:
        """Each row's link with the next."""
        return np.append(self.link[1:], 0)

    def matrix(self) -> Chained:
        """R itself."""
        ones = np.ones(len(self.link))
        return Chained(self.signal * self.ahead, self.ahead, ones, ones)


class Filter:
    """The variances and gains of Kalman's filter, for each row.

    See Durbin and Koopman, *Time Series Analysis by State Space Methods*, chapter 4: `predicted`
    is their P, `precision` 1/F, `gain` K, `carry` L and `later` N.
    """

    def __init__(self, links: Links, seen: Flags | None = None) -> None:
        seen = np.ones(len(links.link), bool) if seen is None else seen
        self.predicted = predicted_variances(*links, seen)
        self.precision = np.where(seen, 1 / (self.predicted + 1 - links.signal), 0)
        self.gain = links.ahead * self.predicted * self.precision
        self.carry = links.ahead - self.gain
        self.later = scan(self.carry**2, self.precision, forward=False)

    @cached_property
    def inverse(self) -> Chained:
        """R⁻¹, with zeros for the rows that were not seen."""
        enter = self.precision - self.carry * self.later * self.gain
        return Chained(-self.gain, self.carry, enter, self.precision + self.gain**2 * self.later)


class SeriesResidual:
    """R of long series, with the methods of `Residual`. A slope is the change in the links."""

    def __init__(self, layout: Layout, links: Links) -> None:
        self._layout = layout
        self._links = links
        self._filter = Filter(links)
        self.logdet: Floats = -layout.by_cluster(np.log(self._filter.precision.real))
        self.largest = float(self._filter.inverse.diagonal.real.max())
        if not (self.largest < SINGULAR and np.isfinite(self.logdet).all()):
            raise SingularError("A correlation matrix is singular to working precision.")
        self._ones = np.ones(len(links.link))
        self._matrix = links.matrix()

    def _moved(self, slope: Links) -> Chained:
        leave = slope.signal * self._links.ahead + self._links.signal * slope.ahead
        return Chained(leave, slope.ahead, 0 * self._ones, 0 * self._ones)

    def solve(self, e: Floats) -> Floats:
        """R⁻¹e, for columns e (c, N)."""
        return self._filter.inverse.times(e).real

    def inverse_diagonal(self) -> Floats:
        """The diagonal (N,) of R⁻¹."""
        return self._filter.inverse.diagonal.real

    def times(self, e: Floats) -> Floats:
        """Re."""
        return self._matrix.times(e).real

    def hadamard(self, e: Floats) -> Floats:
        """(R⁻¹ ∘ R)e."""
        return self._filter.inverse.hadamard(self._matrix).times(e).real

    def change(self, slope: Links, e: Floats) -> Floats:
        """∂R e."""
        return self._matrix.changed(self._moved(slope), e).real

    def _ratio(self, inverse: Chained, slope: Links) -> Numbers:
        """The diagonal of inverse × ∂R."""
        product = inverse.hadamard(self._matrix)
        return product.changed(inverse.hadamard(self._moved(slope)), self._ones)

    def trace(self, slope: Links) -> float:
        """tr(R⁻¹ ∂R), over all clusters."""
        return float(self._ratio(self._filter.inverse, slope).real.sum())

    def ratios(self, slopes: list[Links], weights: Floats) -> Ratios:
        """As `Residual.ratios`. Since ∂R⁻¹ = −R⁻¹ ∂R R⁻¹, each product is a trace's derivative."""
        by_row = weights[self._layout.cluster]
        products = np.empty((len(slopes),) * 2)
        for b, along in enumerate(slopes):
            moved = (
                value + 1j * _STEP * step for value, step in zip(self._links, along, strict=True)
            )
            inverse = Filter(Links(*moved)).inverse
            for a, slope in enumerate(slopes[: b + 1]):
                products[a, b] = products[b, a] = -self._ratio(inverse, slope).imag @ by_row / _STEP
        diagonals = [self._ratio(self._filter.inverse, slope).real for slope in slopes]
        return Ratios(np.array(diagonals), products)

    def whiten(self, e: Floats) -> Floats:
        """Each row's standardized error of prediction from the rows before it."""
        kalman = self._filter
        return ((e - scan(kalman.carry, kalman.gain * e)) * np.sqrt(kalman.precision)).real

    def colour(self, white: Floats) -> Floats:
        """The inverse of `whiten`."""
        innovations = white / np.sqrt(self._filter.precision)
        return (innovations + scan(self._links.ahead, self._filter.gain * innovations)).real


def smooth(links: Links, seen: Flags, e: Floats) -> tuple[Floats, Floats]:
    """The mean (c, N) and the variance (N,) of the rows not seen, given e (c, N) of the others."""
    kalman = Filter(links, seen)
    variance = kalman.predicted * (1 - kalman.predicted * kalman.carry**2 * kalman.later)
    mean = links.matrix().times(kalman.inverse.times(e))
    return mean.real, np.maximum((variance + 1 - links.signal).real, 0)


class Series(Covariance):
    """The covariance of long series, whose layout has `places` and stores no pairs."""

    @property
    def correlations(self) -> Correlations | None:  # type: ignore[override]
        raise TypeError("A long series stores no pairs; ask for its entries with between().")

    @property
    def _places(self) -> Floats:
        assert self.layout.places is not None
        return self.layout.places

    @property
    def _structure(self) -> Named:
        assert isinstance(self.pieces.correlation, Named)
        return self.pieces.correlation

    def _correlate(
        self, first: Floats, second: Floats, linked: Flags | bool
    ) -> tuple[Floats, Floats]:
        """ρ and its slopes for pairs of places (..., 3)."""
        first, second = np.broadcast_arrays(first, second)
        level = first[..., STRUCTURE_LEVEL] * (linked & (first[..., PART] == second[..., PART]))
        separation = np.zeros((level.size, 3))
        separation[:, DISTANCE] = np.abs(first[..., POSITION] - second[..., POSITION]).ravel()
        separation[:, LEVEL] = level.ravel()
        if self._structure.levels[0].reads == "steps":
            separation = np.rint(separation)
        rho, slopes = self._structure.correlate(self.values["structure"], separation)
        return rho.reshape(level.shape), slopes.reshape(*level.shape, -1)

    def _links(self, cluster: Ints, places: Floats) -> tuple[Links, list[Links]]:
        """The links of rows in the order of time, and their change with each parameter."""
        joined = np.append(False, np.diff(cluster) == 0)
        rho, slopes = self._correlate(places, np.roll(places, 1, axis=0), joined)
        if self._structure.levels[0].allows_ties:
            signal, growth = self._correlate(places, places, True)
        else:
            signal = np.ones(len(rho))
            growth = np.zeros(slopes.shape)
        link = rho / signal
        moved = zip(slopes.T, growth.T, strict=True)
        return Links(link, signal), [Links((s - link * g) / signal, g) for s, g in moved]

    @cached_property
    def _observed_links(self) -> tuple[Links, list[Links]]:
        return self._links(self.layout.cluster, self._places)

    @cached_property
    def residual(self) -> SeriesResidual:  # type: ignore[override]
        return SeriesResidual(self.layout, self._observed_links[0])

    @cached_property
    def correlation_slopes(self) -> tuple[Ints, list[Links]]:  # type: ignore[override]
        return self.pieces.blocks.places("structure"), self._observed_links[1]

    def _pulled(self, products: Products) -> dict[Block, Floats]:
        residual = self.residual
        fitted = [
            sum(np.vdot(a, residual.change(slope, b)) for a, b in products) - residual.trace(slope)
            for slope in self._observed_links[1]
        ]
        return {"structure": np.array(fitted) / 2}

    def between(self, a: Ints, b: Ints) -> Floats:
        return np.where(a == b, 1.0, self._correlate(self._places[a], self._places[b], a != b)[0])

    def slopes_between(self, a: Ints, b: Ints) -> dict[Block, Floats]:
        return {"structure": self._correlate(self._places[a], self._places[b], a != b)[1]}

    def root(self, e: Floats, inverse: bool) -> Floats:
        """A triangular root, in the order of time."""
        return self.residual.whiten(e) if inverse else self.residual.colour(e)

    def regress(self, e: Floats, cluster: Ints, where: Floats | Ints) -> tuple[Floats, Floats]:
        places = np.vstack([self._places, np.asarray(where, float)])
        clusters = np.append(self.layout.cluster, cluster)
        order = np.lexsort((places[:, POSITION], places[:, PART], clusters))
        links = self._links(clusters[order], places[order])[0]
        seen = np.less(order, e.shape[1])
        mean, variance = smooth(links, seen, np.pad(e, ((0, 0), (0, len(cluster))))[:, order])
        wanted = np.argsort(order)[e.shape[1] :]
        return mean[:, wanted], variance[wanted]
