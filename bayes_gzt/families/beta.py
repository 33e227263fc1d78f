"""Proportions strictly between 0 and 1."""

from typing import ClassVar

import numpy as np
from scipy import special

from ..core.arrays import Floats
from .base import Reading, RowParameters
from .links import PROBABILITY_LINKS, Link, Probability
from .margin import Margin, ScoreLimits
from .special import beta_tail, dual, log_density, normal_score


class Beta(Margin):
    """The shapes are μ/φ and (1 − μ)/φ, so the variance is μ(1 − μ)φ/(1 + φ). τ = log φ."""

    name = "beta"
    links = PROBABILITY_LINKS
    options = ("points", "hurdle")
    weighted = True
    ratios: ClassVar = {"logit": "Odds ratios of the mean"}

    def describe(self) -> str:
        return "beta with precision 1 / dispersion"

    def check(self, response: Reading) -> None:
        y = response.y
        response.refuse(
            (y < 0) | (y > 1), "outside 0 to 1", "It must be a proportion; divide a percent by 100."
        )
        response.refuse(
            (y == 0) | (y == 1),
            "exactly 0 or 1",
            "The beta density has no such values. If these are successes out of trials, use "
            'family="binomial"; if not, move them inward, as (y (n - 1) + 0.5)/n does for n rows.',
        )

    def _shapes(self, rows: RowParameters) -> Floats:
        """The two shapes, and the slope of the first in η."""
        assert isinstance(rows.link, Probability)
        return np.asarray(np.exp(rows.link.logs(rows.predictor) - rows.log_dispersion))

    def locate(self, y: Floats, rows: RowParameters) -> ScoreLimits:
        (a, b, slope) = self._shapes(rows)
        logs = np.array([np.log(y), np.log1p(-y)])
        log = a * logs[0] + b * logs[1] - special.betaln(a, b)  # of the density of logit y
        below = y < (a + 1) / (a + b + 2)
        changes = np.array([[slope, -slope], [-a, -b]])  # of the shapes, in η and in τ
        slopes = (changes * (logs - special.digamma([a, b]) + special.digamma(a + b))).sum(1)
        (near, far) = np.where(below, [a, b], [b, a])
        x = dual(np.where(below, y, 1 - y))
        growth = slopes.copy()
        for part, (in_near, in_far) in enumerate(np.where(below, changes, changes[:, ::-1])):
            tail, tail_slope = beta_tail(dual(near, in_near), dual(far, in_far), x)
            growth[part] += tail_slope - in_near / near
        z = normal_score(log + np.log(tail / near), ~below)
        stretch = log - log_density(z)
        moves = growth * np.where(below, tail, -tail) / near * np.exp(stretch)
        return self.continuous(z, moves, stretch - logs.sum(0), slopes + z * moves)

    def quantile(self, z: Floats, rows: RowParameters) -> Floats:
        (a, b, _) = self._shapes(rows)
        tail = special.ndtr(-np.minimum(abs(z), 37))
        x = special.betaincinv(np.where(z < 0, a, b), np.where(z < 0, b, a), tail)
        return np.clip(np.where(z < 0, x, 1 - x), np.finfo(float).tiny, np.nextafter(1, 0))

    def support(self, rows: RowParameters) -> tuple[float, float]:
        return 0.0, 1.0

    def mean_and_variance(self, rows: RowParameters) -> tuple[Floats, Floats]:
        a, b, _ = self._shapes(rows)
        return a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1))

    def first_guess(self, y: Floats, known: Floats | None, link: Link) -> Floats:
        return link.forward(0.9 * y + 0.1 * y.mean())

    def first_dispersion(self, y: Floats, rows: RowParameters) -> Floats:
        return np.minimum((y - rows.mu) ** 2 / (rows.mu * (1 - rows.mu)), 2)
