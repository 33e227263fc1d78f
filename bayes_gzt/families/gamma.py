"""Positive, skewed amounts."""

from typing import ClassVar

import numpy as np
from scipy import special

from ..core.arrays import Floats
from .base import Reading, RowParameters
from .margin import Margin, ScoreLimits
from .special import dual, gamma_tail, log_density, normal_score


class Gamma(Margin):
    """The variance is φμ², and τ = log φ. The shape is 1/φ."""

    name = "gamma"
    links = ("log",)
    options = ("points", "hurdle")
    weighted = True
    ratios: ClassVar = {"log": "Ratios of means"}

    def describe(self) -> str:
        return "gamma with variance dispersion * mean^2"

    def check(self, response: Reading) -> None:
        response.refuse(
            response.y <= 0,
            "not positive",
            'family="gamma" needs positive amounts. For counts use "negbin"; for values below a '
            "detection limit, model their logarithm with censored=.",
        )

    def locate(self, y: Floats, rows: RowParameters) -> ScoreLimits:
        a = np.exp(-rows.log_dispersion)
        log_x = np.log(y) - rows.predictor - rows.log_dispersion
        x = np.exp(log_x)
        log = a * log_x - x - special.gammaln(a)  # of the density of log y
        slopes = np.array([x - a, x - a - a * (log_x - special.digamma(a))])
        below = x < a + 1
        tail, tail_slope = gamma_tail(dual(a, -a), dual(x, -x), below)
        tail = tail / np.where(below, a, 1)
        tail_slope = tail_slope + below
        z = normal_score(log + np.log(tail), ~below)
        stretch = log - log_density(z)
        in_dispersion = np.where(below, tail, -tail) * (slopes[1] + tail_slope)
        moves = np.array([-np.ones(len(y)), in_dispersion]) * np.exp(stretch)
        return self.continuous(z, moves, stretch - np.log(y), slopes + z * moves)

    def quantile(self, z: Floats, rows: RowParameters) -> Floats:
        a = np.exp(-rows.log_dispersion)
        tail = special.ndtr(-np.minimum(abs(z), 37))
        x = 0 * z
        for side, inverse in ((z < 0, special.gammaincinv), (z >= 0, special.gammainccinv)):
            x[side] = inverse(a[side], tail[side])
        return np.maximum(x / a * np.exp(rows.predictor), np.finfo(float).tiny)

    def mean_and_variance(self, rows: RowParameters) -> tuple[Floats, Floats]:
        return np.exp(rows.predictor), np.exp(2 * rows.predictor + rows.log_dispersion)

    def first_dispersion(self, y: Floats, rows: RowParameters) -> Floats:
        return np.minimum(np.log(y / rows.mu) ** 2, 10)
