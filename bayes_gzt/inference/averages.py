"""The means over the rows from which an ICC and a typical residual sd are computed."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..core.arrays import Floats
from ..design.design import Design
from ..estimation.shards import shards_of
from ..families.bernoulli import Bernoulli
from ..families.binomial import Binomial
from ..families.ordinal import Ordinal
from ..likelihood.likelihood import Likelihood
from .groups import given_effects

# The variances of the logistic, normal and Gumbel distributions, which these links invert.
LATENT_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


class ResidualVariance(NamedTuple):
    """unit × exp(power × τ), where τ is the predictor of the variance formula."""

    unit: float = 1.0
    power: float = 1.0
    latent: bool = False  # whether it is that of a variable which the response only classifies


def residual_variance(likelihood: Likelihood) -> ResidualVariance | None:
    """That of a residual which adds to the random effects of the mean, if there is such a one."""
    family = likelihood.family
    if type(family) in (Bernoulli, Binomial, Ordinal):
        power = 2.0 if family.has_dispersion else 1.0  # an ordinal τ is the log of a scale
        return ResidualVariance(LATENT_VARIANCES[likelihood.link.name], power, latent=True)
    if not given_effects(likelihood).provides("a scale matrix"):
        return None
    # These add to η and are normal, whatever the link and the tails of the errors.
    in_predictor = likelihood.mixed and any(term.part == "mean" for term in likelihood.mixed.terms)
    if in_predictor and not (likelihood.link.identity and family.separable):
        return None
    return ResidualVariance()


def _sums(shard: Likelihood, coefficients: Floats) -> tuple[Floats, ...]:
    model = shard.covariance
    power = (residual_variance(shard) or ResidualVariance()).power
    variances = np.exp(power * (coefficients @ model.z + model.offset))
    squares = [term.values @ term.values.T for term in (shard.random.terms if shard.random else ())]
    return model.z.sum(1), variances.sum(keepdims=True), power * (model.z @ variances), *squares


class Averages(NamedTuple):
    """Means over all the rows, in a design's working coordinates."""

    z: Floats  # of the variance formula's columns
    squares: Sequence[Floats]  # of each random term's ZZ'
    coefficients: Floats  # the variance coefficients at which the next two were taken
    residual: float  # of exp(power × τ), as in `ResidualVariance`, without any random effect
    slope: Floats  # the gradient of its logarithm in those coefficients

    @classmethod
    def of(cls, design: Design, coefficients: Floats) -> Self:
        """From sums over the design's shards."""
        shards = shards_of(design)
        means = (total / shards.n_obs for total in shards.sum(_sums, coefficients))
        z, residual, gradient, *squares = means
        return cls(z, squares, coefficients, float(residual[0]), gradient / residual)

    def residual_near(self, coefficients: Floats) -> Floats:
        """The same at other coefficients (..., q), to first order in its logarithm."""
        return np.asarray(self.residual * np.exp((coefficients - self.coefficients) @ self.slope))
