"""Ordered levels."""

from itertools import pairwise
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Floats
from ..core.parameters import Parameter
from ..runtime.errors import listed
from .base import Column, Reading, RowParameters
from .links import PROBABILITY_LINKS, Link, Probability
from .margin import Margin, ScoreLimits, Slopes, Steps

_MOST_LEVELS = 50
# No link has any probability beyond this distance from a threshold, and none overflows there.
_ENDLESS = 500.0


class Ordinal(Margin):
    """P(y ≤ k) = F((θ_k − η)/exp τ), where F is the inverse link and θ holds the thresholds.

    Levels that are labels count from 1, and levels that are numbers keep their values.
    """

    name = "ordinal"
    links = PROBABILITY_LINKS
    dispersion = "Log-scale"
    heading = "Thresholds"
    absorbs = ("mean", "variance")
    spread = None
    discrete = True
    ratios: ClassVar = {"logit": "Odds ratios, of a higher level"}

    def describe(self) -> str:
        return f"ordinal with levels {' < '.join(self.labels)}"

    def levels(self, response: Column) -> dict[str, float] | None:
        if not isinstance(response.values, pd.Categorical):
            return None
        levels, name = response.values.categories, response.name
        labels = [str(level) for level in levels]
        if levels.dtype.kind in "iuf" and levels.is_monotonic_increasing:
            return {f"{level:g}": float(level) for level in levels}
        if not response.ordered and labels == sorted(labels):
            raise ValueError(
                f"The order of the levels of {name} is not known; alphabetically it would be "
                f"{listed(labels)}. Give it with levels={{{name!r}: [...]}}, or with "
                f"pd.Categorical({name}, [...], ordered=True)."
            )
        return {label: float(k) for k, label in enumerate(labels, 1)}

    def learn(self, response: Reading | None) -> None:
        if response is None:
            raise ValueError(
                'family="ordinal" takes its levels from the response. To simulate, write one into '
                "the formula; any column that has every level will do."
            )
        self.level_values, counts = np.unique(response.y, return_counts=True)
        levels = response.labels or {f"{value:.10g}": value for value in self.level_values}
        if empty := [label for label, value in levels.items() if value not in self.level_values]:
            raise ValueError(
                f"The response {response.name} has no row at the level {listed(empty)}, so the "
                "thresholds beside it cannot be estimated. Remove the level, as "
                ".cat.remove_unused_categories() does."
            )
        if not 2 <= len(levels) <= _MOST_LEVELS:
            raise ValueError(
                f'family="ordinal" needs from 2 to {_MOST_LEVELS} levels. {response.name} has '
                f"{len(levels):,}; merge levels, or use a family for counts or measurements."
            )
        self.labels = tuple(levels)
        shares = np.cumsum(counts)[:-1] / counts.sum()
        self.parameters = tuple(
            Parameter(f"{a}|{b}", float(start), prior=(float(start), 2.5))
            for (a, b), start in zip(pairwise(levels), response.link.forward(shares), strict=True)
        )

    def check(self, response: Reading) -> None:
        if self.labels:
            unknown = ~np.isin(response.y, self.level_values)
            response.refuse(unknown, "at no known level", f"The levels are {listed(self.labels)}.")

    def _cuts(self, thresholds: Floats, rows: RowParameters) -> tuple[Floats, Floats, Floats]:
        """The latent scores at thresholds, their slopes in those, and their slopes in τ."""
        assert isinstance(rows.link, Probability)
        shrink = np.exp(-rows.log_dispersion) if (np.diff(rows.own) > 0).all() else np.nan
        distance = (thresholds - rows.predictor) * shrink
        z, slope = rows.link.normal_score(distance)
        return z, slope * shrink, -slope * distance

    def locate(self, y: Floats, rows: RowParameters) -> ScoreLimits:
        place = np.searchsorted(self.level_values, y) - np.array([[1], [0]])
        count = len(rows.own)
        z, slope, in_scale = self._cuts(rows.own[np.clip(place, 0, count - 1)], rows)
        own = slope[:, None] * (place[:, None] == np.arange(count)[:, None])
        limits = np.where(place < 0, -np.inf, np.where(place >= count, np.inf, z))
        return ScoreLimits.between(limits, {"mean": -slope, "variance": in_scale, "family": own})

    def log_density(self, y: Floats, rows: RowParameters) -> tuple[Floats, Slopes]:
        assert isinstance(rows.link, Probability)
        level = self.level_values.searchsorted(y)
        ordered = (rows.own[1:] > rows.own[:-1]).all()
        shrink = np.exp(-rows.log_dispersion) if ordered else np.nan
        thresholds = np.concatenate([[-np.inf], rows.own, [np.inf]])
        ends = np.array([thresholds[level], thresholds[1:][level]])
        distance = ((ends - rows.predictor) * shrink).clip(-_ENDLESS, _ENDLESS)
        below, above, log_slope = rows.link.logs(distance)
        # The difference of the two tails that keep their digits.
        left = below[1] < above[0]
        outer = np.where(left, below[1], above[0])
        log = outer + np.log(-np.expm1(np.where(left, below[0], above[1]) - outer))
        lower, upper = np.exp(log_slope - log)
        in_scale = lower * distance[0] - upper * distance[1]
        own = np.zeros((len(rows.own) + 2, len(y)))
        each = np.arange(len(y))
        own[level, each] = -lower * shrink
        own[level + 1, each] = upper * shrink
        return log, {"mean": (lower - upper) * shrink, "variance": in_scale, "family": own[1:-1]}

    def steps(self, rows: RowParameters, low: Floats, high: Floats) -> Steps:
        if not (np.diff(rows.own) > 0).all():
            raise ValueError(f"The thresholds must increase, but are {rows.own.tolist()}.")
        cuts = self._cuts(rows.own[:, None], rows)[0]
        return Steps(np.outer(self.level_values, np.ones(len(low))), cuts)

    def quantile(self, z: Floats, rows: RowParameters) -> Floats:
        return np.asarray(self.level_values[(z > self.steps(rows, z, z).cuts).sum(0)])

    def support(self, rows: RowParameters) -> tuple[float, float]:
        return self.level_values[0], self.level_values[-1]

    def mean_and_variance(self, rows: RowParameters) -> tuple[Floats, Floats]:
        values, cuts = self.steps(rows, rows.predictor, rows.predictor)
        chances = np.diff(special.ndtr(cuts), axis=0, prepend=0, append=1)
        mean = self.level_values @ chances
        return mean, (chances * (values - mean) ** 2).sum(0)

    def first_guess(self, y: Floats, known: Floats | None, link: Link) -> Floats:
        return np.zeros(len(y))

    def first_dispersion(self, y: Floats, rows: RowParameters) -> Floats:
        return np.ones(len(y))
