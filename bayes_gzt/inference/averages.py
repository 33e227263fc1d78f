"""The means over the rows from which an ICC and a typical residual sd are computed."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..core.arrays import Floats
from ..design.design import Design
from ..estimation.shards import shards_of
from ..likelihood.likelihood import Likelihood


def _sums(shard: Likelihood, coefficients: Floats) -> tuple[Floats, ...]:
    model = shard.covariance
    variances = np.exp(coefficients @ model.z + model.offset)
    squares = [term.values @ term.values.T for term in (model.random.terms if model.random else ())]
    return model.z.sum(1), variances.sum(keepdims=True), model.z @ variances, *squares


class Averages(NamedTuple):
    """Means over all the rows, in a design's working coordinates."""

    z: Floats  # of the variance formula's columns
    squares: Sequence[Floats]  # of each random term's ZZ'
    coefficients: Floats  # the variance coefficients at which the next two were taken
    residual: float  # of the residual variance
    slope: Floats  # the gradient of its logarithm in those coefficients

    @classmethod
    def of(cls, design: Design, coefficients: Floats) -> Self:
        """From sums over the design's shards."""
        shards = shards_of(design)
        means = (total / shards.n_obs for total in shards.sum(_sums, coefficients))
        z, residual, gradient, *squares = means
        return cls(z, squares, coefficients, float(residual[0]), gradient / residual)

    def residual_near(self, coefficients: Floats) -> float:
        """The mean residual variance at other coefficients, to first order in its logarithm."""
        return float(self.residual * np.exp((coefficients - self.coefficients) @ self.slope))
