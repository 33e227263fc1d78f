"""What a fit maximises, and where its search ends."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..core.arrays import Flags, Floats
from ..families.joining.base import Curvature
from ..likelihood import restricted
from ..likelihood.likelihood import Evaluation, Likelihood
from ..likelihood.pooled import Sums
from .subspace import Subspace


class Density(Protocol):
    """A prior, as a function of φ."""

    def value_and_score(self, phi: Floats) -> tuple[float, Floats]:
        """The log-density and its gradient."""

    def information_root(self, phi: Floats, pinning: bool = False) -> Floats:
        """A matrix whose cross-product is minus the Hessian, where that is positive."""


@dataclass(frozen=True)
class Objective:
    """The log-likelihood, the REML criterion, or with a prior the log-posterior."""

    likelihood: Likelihood
    reml: bool = False
    prior: Density | None = None
    # Another way to the likelihood's sums. With it, `likelihood` only sets the scales of a search.
    sums: Sums | None = None

    @property
    def rows(self) -> int:
        """The number of rows in the sums."""
        return self.sums.rows if self.sums else len(self.likelihood.y)

    def without_pair_terms(self) -> Self:
        """The same with α taken to be zero."""
        sums = self.sums.without_pair_terms() if self.sums else None
        return replace(self, likelihood=self.likelihood.without_pair_terms(), sums=sums)

    def _of_data(self, phi: Floats) -> Evaluation:
        if self.sums:
            return self.sums.evaluate(phi, self.reml)
        if self.reml:
            return restricted.evaluate([self.likelihood], phi)
        return self.likelihood.evaluate(phi)

    def evaluate(self, phi: Floats) -> Evaluation:
        """The value and the gradients. That in B is the likelihood's alone."""
        if self.prior is None:
            return self._of_data(phi)
        density, slope = self.prior.value_and_score(phi)
        if density == -np.inf:
            return Evaluation(density, slope)
        value, score, in_random = self._of_data(phi)
        return Evaluation(value + density, score + slope, in_random)

    def value_and_score(self, phi: Floats) -> tuple[float, Floats]:
        """The value and the gradient."""
        return self.evaluate(phi)[:2]

    def score(self, phi: Floats) -> Floats:
        """The gradient."""
        return self.evaluate(phi).score

    def value(self, phi: Floats) -> float:
        """The value alone, which spares the gradient where it can."""
        if self.sums or self.prior:
            return self.evaluate(phi).value
        if self.reml:
            return restricted.value(self.likelihood, phi)
        return float(self.likelihood.pointwise(phi).sum())

    def curvature(self, phi: Floats) -> Curvature | None:
        """The expected information, with the prior's; None at a singular matrix."""
        curvature = (self.sums or self.likelihood).curvature(phi)
        if curvature is None or self.prior is None:
            return curvature
        root = self.prior.information_root(phi, pinning=True)
        return curvature._replace(information=curvature.information + root.T @ root)


class Optimum(NamedTuple):
    """Where a search ended."""

    phi: Floats
    value: float
    decrement: float  # s'I⁻¹s
    iterations: int
    curvature: Curvature | None
    subspace: Subspace  # that was searched
    boundary: Flags  # the free coefficients that ended on the boundary
    observed: bool = False  # whether I is the observed information, which is positive definite

    @property
    def inside(self) -> Subspace:
        """The coefficients that are neither held nor on the boundary."""
        return self.subspace.pinning(self.boundary, self.phi)
