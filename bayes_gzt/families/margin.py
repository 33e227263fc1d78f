"""Families that are given by one row's distribution function F, on the scale z = Φ⁻¹(F(y)).

z is the row's *normal score*. A continuous response fixes it. A discrete or censored response only
confines it to an interval, whose probability under the standard normal is that of the response.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..core.arrays import Flags, Floats
from ..core.layout import Layout
from ..core.parameters import Block
from .base import Family, RowParameters
from .special import truncated

# Derivatives, by name: (..., N) in each predictor, and (..., k, N) under "family" in the k own
# parameters. Those that are zero may be left out.
type Slopes = Mapping[Block, Floats]

# The steps that stand for a margin with more values than that.
MOST_STEPS = 200


def per_side(values: Floats, like: Floats) -> Floats:
    """Values (2, N) of the two limits, shaped to multiply their slopes (2, N) or (2, k, N)."""
    return values if like.ndim == 2 else values[:, None]


class ScoreLimits(NamedTuple):
    """Where each response puts its row's normal score."""

    limits: Floats  # (2, N); an exact row has z for both
    slopes: Slopes  # of the limits; zero for an infinite one
    exact: Flags  # (N,)
    log_stretch: Floats  # (N,), log ∂z/∂y of an exact row, and otherwise zero
    stretch_slopes: Slopes

    @classmethod
    def between(cls, limits: Floats, slopes: Slopes) -> Self:
        """Rows that are each known to lie in an interval."""
        endless = np.isinf(limits)
        size = limits.shape[1]
        slopes = {name: np.where(per_side(endless, s), 0, s) for name, s in slopes.items()}
        return cls(limits, slopes, np.zeros(size, bool), np.zeros(size), {})

    def pulled(self, in_limits: Floats) -> dict[Block, Floats]:
        """The slopes of the responses' log-density, given those (2, N) of their scores'."""
        return {
            name: (per_side(in_limits, slope) * slope).sum(0) + self.stretch_slopes.get(name, 0)
            for name, slope in self.slopes.items()
        }


class Steps(NamedTuple):
    """Each row's response as a step function of z."""

    values: Floats  # (steps + 1, N)
    cuts: Floats  # (steps, N), the z at which each value gives way to the next


class Margin(Family):
    """A subclass gives each response's normal score, the reverse, and the moments."""

    options: ClassVar[tuple[str, ...]] = ("points",)
    weighted = False
    dispersion = "Log-dispersion"
    spread: ClassVar[tuple[str, float] | None] = ("dispersion(response{})", 1.0)
    notes: ClassVar[tuple[str, ...]] = (
        "The coefficients of the mean are marginal, and not conditional on a cluster as in a mixed "
        "model. They rely on the family and its variance being right. The correlation formula "
        "describes the latent normal scores of a Gaussian copula; the observed responses are less "
        "strongly correlated.",
    )
    # Whether the response is linear in its normal score, so that the two have one correlation.
    normal: ClassVar[bool] = False

    @abstractmethod
    def locate(self, y: Floats, rows: RowParameters) -> ScoreLimits:
        """Where the responses put their normal scores."""

    @abstractmethod
    def quantile(self, z: Floats, rows: RowParameters) -> Floats:
        """The responses at normal scores z."""

    def log_density(self, y: Floats, rows: RowParameters) -> tuple[Floats, Slopes]:
        scores = self.locate(y, rows)
        within = truncated(scores.limits[0], scores.limits[1], scores.exact)
        slopes = scores.pulled(np.array([-within.left, within.right]))
        return within.log_mass + scores.log_stretch, slopes

    def continuous(
        self, z: Floats, slopes: Floats, log_stretch: Floats, stretch_slopes: Floats
    ) -> ScoreLimits:
        """Rows whose scores are known exactly. Slopes have a row for each predictor in turn."""
        both = {part: np.array([s, s]) for part, s in zip(self.predictors, slopes, strict=True)}
        stretches = dict(zip(self.predictors, stretch_slopes, strict=True))
        return ScoreLimits(np.array([z, z]), both, np.ones(len(z), bool), log_stretch, stretches)

    def support(self, rows: RowParameters) -> tuple[Floats | float, Floats | float]:
        return 0.0, np.inf

    def steps(self, rows: RowParameters, low: Floats, high: Floats) -> Steps:
        """The response between two normal scores, exactly or on a fine grid."""
        edges = np.linspace(low, high, MOST_STEPS + 2)
        middles = (edges[1:] + edges[:-1]) / 2
        values = self.quantile(middles.ravel(), rows.take(np.indices(middles.shape)[1]))
        return Steps(values.reshape(middles.shape), edges[1:-1])

    def urgency(self, layout: Layout, y: Floats, known: Floats | None) -> Floats:
        """High for the rows to integrate first. It may depend on a row's own cluster only."""
        return np.abs(y - (layout.by_cluster(y) / layout.sizes)[layout.cluster]).round(9)
