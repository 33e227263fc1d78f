"""What the Ops evaluate: the log-density of clusters at a point, with two derivatives.

Responses, called `data`, are in the data's order. Where the density is zero its logarithm is −∞,
and its derivatives are zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from ..core.arrays import Floats, Ints
from ..estimation.information import observed_information
from ..families.base import Reading
from ..likelihood import observed
from ..likelihood.likelihood import Likelihood

# A share of a large step. Central differences of the gradient then lose about 1e-8 to its third
# derivative, and no more to rounding.
_STEP = 1e-4


class Order(NamedTuple):
    """How the likelihood's rows and clusters go with those that PyMC shows."""

    rows: Ints  # for each of the likelihood's rows, its place among those used, in the data's order
    clusters: Ints  # the likelihood's clusters, in the order in which they are shown


def check_responses(likelihood: Likelihood, order: Order, data: Floats) -> None:
    """Refuse responses that the family cannot have."""
    known = None if likelihood.known is None else likelihood.known[np.argsort(order.rows)]
    reading = Reading(data, known, "in observed", "position {}".format, likelihood.link)
    reading.refuse(~np.isfinite(data), "not finite", "Leave out the rows with missing values.")
    likelihood.family.check(reading)


def _are_equal(weights: Floats) -> bool:
    return bool((weights == weights[0]).all())


@dataclass(frozen=True, eq=False, repr=False)
class ClusterDensity(ABC):
    """It must pickle. A subclass says what the point is, and works in the likelihood's order."""

    likelihood: Likelihood
    order: Order
    _last: dict[str, tuple[bytes, Any]] = field(default_factory=dict, init=False)

    @abstractmethod
    def _value_and_gradient(self, likelihood: Likelihood, point: Floats) -> tuple[float, Floats]:
        """The total over clusters."""

    @abstractmethod
    def _values(self, likelihood: Likelihood, point: Floats) -> Floats:
        """The log-density of each cluster."""

    @abstractmethod
    def _scores(self, likelihood: Likelihood, point: Floats) -> Floats | sparse.csr_array:
        """The gradient of each cluster (clusters, k), where the density is not zero."""

    @abstractmethod
    def _length(self, likelihood: Likelihood, point: Floats, direction: Floats) -> float:
        """How long a direction is, where a step of 1 is a large one."""

    @property
    def clusters(self) -> int:
        """The number of independent parts of the response."""
        return 1 if self.likelihood.spans else len(self.order.clusters)

    def _kept[T](self, name: str, compute: Callable[[], T], *inputs: Floats) -> T:
        """`compute()`, or the last result of this name if that had the same inputs."""
        key = b"".join(vector.tobytes() for vector in inputs)
        last = self._last.get(name)
        if last is None or last[0] != key:
            last = self._last[name] = key, compute()
        return cast(T, last[1])

    def _given(self, data: Floats) -> Likelihood | None:
        """The likelihood of these responses, as after `pm.observe`; None if they cannot occur."""

        def replaced() -> Likelihood | None:
            y = data[self.order.rows]
            if np.array_equal(y, self.likelihood.y):
                return self.likelihood
            try:
                check_responses(self.likelihood, self.order, data)
            except ValueError:
                return None
            return replace(self.likelihood, y=y)

        return self._kept("likelihood", replaced, data)

    def value_and_gradient(self, data: Floats, point: Floats) -> tuple[float, Floats]:
        """The log-density of all the clusters, and its gradient in the point."""
        likelihood = self._given(data)
        if likelihood is None:
            return -np.inf, np.zeros(len(point))
        # A graph may ask for the two through different Ops, and may overwrite what it gets.
        evaluate = partial(self._value_and_gradient, likelihood, point)
        value, gradient = self._kept("total", evaluate, data, point)
        return value, gradient.copy()

    def values(self, data: Floats, point: Floats) -> Floats:
        """The log-density of each cluster."""
        likelihood = self._given(data)
        if likelihood is None:
            return np.full(self.clusters, -np.inf)
        return self._values(likelihood, point)[self.order.clusters]

    def _possible(self, data: Floats, point: Floats) -> Likelihood | None:
        """The likelihood of the responses, unless their density is zero at the point."""
        value = self._kept("value", lambda: self.value_and_gradient(data, point)[0], data, point)
        return self._given(data) if value > -np.inf else None

    def _shown_scores(self, data: Floats, point: Floats) -> Floats | sparse.csr_array:
        def scores() -> Floats | sparse.csr_array:
            likelihood = self._possible(data, point)
            if likelihood is None:
                return sparse.csr_array((self.clusters, len(point)))
            return self._scores(likelihood, point)[self.order.clusters]

        return self._kept("scores", scores, data, point)

    def weighted_gradient(self, data: Floats, point: Floats, weights: Floats) -> Floats:
        """The gradient of the clusters' log-densities, summed with weights."""
        if _are_equal(weights):
            return np.asarray(weights[0] * self.value_and_gradient(data, point)[1])
        return np.asarray(weights @ self._shown_scores(data, point))

    def slopes_along(self, data: Floats, point: Floats, direction: Floats) -> Floats:
        """The derivative of each cluster's log-density in one direction."""
        return np.asarray(self._shown_scores(data, point) @ direction)

    def hessian_times(
        self, data: Floats, point: Floats, weights: Floats, direction: Floats
    ) -> Floats:
        """The derivative of `weighted_gradient` in one direction, by central differences.

        It is NaN if a step leaves the region where the density is positive.
        """
        likelihood = self._possible(data, point)
        if likelihood is None or not direction.any():
            return np.zeros(len(point))
        step = _STEP / self._length(likelihood, point, direction)
        gradients = []
        for moved in (point + step * direction, point - step * direction):
            if self.value_and_gradient(data, moved)[0] == -np.inf:
                return np.full(len(point), np.nan)
            gradients.append(self.weighted_gradient(data, moved, weights))
        return np.asarray((gradients[0] - gradients[1]) / (2 * step))


@dataclass(frozen=True, eq=False, repr=False)
class ModelDensity(ClusterDensity):
    """That of a whole model. The point is φ."""

    def _value_and_gradient(self, likelihood: Likelihood, point: Floats) -> tuple[float, Floats]:
        return likelihood.value_and_score(point)

    def _values(self, likelihood: Likelihood, point: Floats) -> Floats:
        return likelihood.pointwise(point)

    def _scores(self, likelihood: Likelihood, point: Floats) -> Floats:
        curvature = likelihood.curvature(point)
        return curvature.scores if curvature else np.full((self.clusters, len(point)), np.nan)

    def _length(self, likelihood: Likelihood, point: Floats, direction: Floats) -> float:
        return float(np.abs(direction / _units(likelihood, _information(likelihood, point))).max())

    def hessian_times(
        self, data: Floats, point: Floats, weights: Floats, direction: Floats
    ) -> Floats:
        """PyTensor asks for many directions at one point, so the whole matrix is kept."""
        likelihood = self._possible(data, point)
        if likelihood is None or not _are_equal(weights):
            return super().hessian_times(data, point, weights, direction)
        hessian = self._kept("hessian", lambda: _hessian(likelihood, point), data, point)
        return np.asarray(weights[0] * (hessian @ direction))


def _information(likelihood: Likelihood, phi: Floats) -> Floats:
    """The expected information, or its stand-in."""
    curvature = likelihood.curvature(phi)
    return curvature.information if curvature else np.full((len(phi), len(phi)), np.nan)


def _units(likelihood: Likelihood, information: Floats) -> Floats:
    """Each entry's standard error given the others, but at most 1 if it has no units."""
    least = np.ones(likelihood.size)
    if likelihood.link.identity:
        mean = likelihood.blocks["mean"]
        least[mean] = np.diag(information)[mean] <= 0
    return np.asarray(1 / np.sqrt(np.maximum(np.diag(information), least)))


def _hessian(likelihood: Likelihood, phi: Floats) -> Floats:
    """By the formula of Gaussian and t errors where it suits, and else by differences."""
    expected = _information(likelihood, phi)
    units = _units(likelihood, expected)
    products = np.outer(units, units)
    known = np.zeros(products.shape)
    exact = np.zeros(len(phi), bool)
    exact[likelihood.blocks["scale"]] = True  # on which only the prior depends
    if observed.suits(likelihood, phi, reml=False):
        exact[likelihood.blocks.besides("family")] = True
        known = observed.hessian(likelihood, phi, expected, exact, None) * products

    def score(point: Floats) -> Floats:
        value, gradient = likelihood.value_and_score(point)
        return gradient if value > -np.inf else np.full(len(point), np.nan)

    return np.asarray(-observed_information(score, phi, np.diag(units), exact, known) / products)
