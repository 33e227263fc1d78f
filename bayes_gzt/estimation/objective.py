"""What a fit maximises, and where its search ends."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..core.arrays import Flags, Floats
from ..families.joining.base import Curvature
from ..likelihood import restricted
from ..likelihood.likelihood import Evaluation, Likelihood
from ..likelihood.pooled import Sums
from ..likelihood.restricted import Integrated
from ..likelihood.shared import occam
from .subspace import Subspace


class Density(Protocol):
    """A prior, as a function of φ."""

    def value_and_score(self, phi: Floats) -> tuple[float, Floats]:
        """The log-density and its gradient."""

    def information_root(self, phi: Floats, pinning: bool = False) -> Floats:
        """A matrix whose cross-product is minus the Hessian, where that is positive."""


@dataclass(frozen=True)
class Objective:
    """The log-likelihood, the REML criterion, or with a prior the log-posterior.

    Shared coefficients add their penalty, and those of a Gaussian mean their determinant. That of
    the others has no gradient, and is left to `correction`. Neither has a score in the scales.
    """

    likelihood: Likelihood
    reml: bool = False
    prior: Density | None = None
    # Another way to the likelihood's sums. With it, `likelihood` only sets the scales of a search.
    sums: Sums | None = None
    # True takes shared coefficients as any others, with no penalty.
    given_shared: bool = False
    # True lets an evaluation move the mean to its best, where that costs nothing.
    profiled: bool = False

    @property
    def rows(self) -> int:
        """The number of rows in the sums."""
        return self.sums.rows if self.sums else len(self.likelihood.y)

    def without_pair_terms(self) -> Self:
        """The same with α taken to be zero."""
        sums = self.sums.without_pair_terms() if self.sums else None
        return replace(self, likelihood=self.likelihood.without_pair_terms(), sums=sums)

    def _of_data(self, phi: Floats) -> Evaluation:
        likelihood = self.likelihood
        integrated = None
        if not self.given_shared:
            integrated = Integrated.of(likelihood, phi, self.reml, self.profiled)
        if self.sums:
            evaluation = self.sums.evaluate(phi, integrated)
        elif integrated:
            add = restricted.adder([likelihood], [1], phi)
            evaluation = restricted.evaluate(add, integrated, likelihood)
        else:
            evaluation = likelihood.evaluate(phi)
        if likelihood.shared is None or self.given_shared or evaluation.value == -np.inf:
            return evaluation
        pull = likelihood.shared.precisions(phi) * phi
        value = evaluation.value - float(pull @ phi) / 2
        return evaluation._replace(value=value, score=evaluation.score - pull)

    def about_shared(self, information: Floats) -> Floats:
        """The H of `likelihood.shared`, from the likelihood's information about all of φ."""
        likelihood = self.likelihood
        assert likelihood.shared
        mean = likelihood.blocks.places("mean")
        flat = np.eye(likelihood.size)[:, mean[likelihood.ordinary[mean] & self.reml]]
        return likelihood.shared.integrated(information, flat)

    def correction(self, information: Floats, phi: Floats) -> float:
        """What Laplace's method adds to the value, given the likelihood's information."""
        likelihood = self.likelihood
        shared = likelihood.shared
        assert shared
        lacking = ~(shared.within(likelihood.blocks["mean"]) & likelihood.linear)
        directions = shared.directions[:, lacking]
        return occam(directions.T @ information @ directions, shared.sds(phi)[lacking] ** 2)

    def marginal(self, phi: Floats) -> float:
        """The value of a maximum, with every shared coefficient integrated out."""
        value = self.evaluate(phi).value
        if self.likelihood.shared is None:
            return value
        curvature = (self.sums or self.likelihood).curvature(phi)
        return value + self.correction(curvature.information, phi) if curvature else -np.inf

    def evaluate(self, phi: Floats) -> Evaluation:
        """The value and the gradients. That in B is the likelihood's alone."""
        if self.prior is None:
            return self._of_data(phi)
        density, slope = self.prior.value_and_score(phi)
        if density == -np.inf:
            return Evaluation(density, slope)
        value, score, in_random, _ = self._of_data(phi)
        return Evaluation(value + density, score + slope, in_random)

    def value_and_score(self, phi: Floats) -> tuple[float, Floats]:
        """The value and the gradient."""
        return self.evaluate(phi)[:2]

    def score(self, phi: Floats) -> Floats:
        """The gradient."""
        return self.evaluate(phi).score

    def value(self, phi: Floats) -> float:
        """The value alone, which spares the gradient where it can."""
        if self.sums or self.prior or self.likelihood.shared or self.likelihood.spans:
            return self.evaluate(phi).value
        if integrated := Integrated.of(self.likelihood, phi, self.reml):
            return restricted.value(restricted.adder([self.likelihood], [1], phi), integrated)
        return float(self.likelihood.pointwise(phi).sum())

    def curvature(self, phi: Floats) -> Curvature | None:
        """The expected information, with that of any priors; None at a singular matrix."""
        curvature = (self.sums or self.likelihood).curvature(phi)
        if curvature is None:
            return None
        information = curvature.information
        shared = self.likelihood.shared
        if shared and not self.given_shared:
            slopes = 2 * phi[shared.scales]  # of τ² in τ
            of_variances = shared.about_variances(self.about_shared(information), slopes**2 / 4)
            information = information + np.diag(shared.precisions(phi))
            information[np.ix_(shared.scales, shared.scales)] = of_variances * np.outer(
                slopes, slopes
            )
        if self.prior:
            root = self.prior.information_root(phi, pinning=True)
            information = information + root.T @ root
        return curvature._replace(information=information)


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
