"""Counts that vary more than Poisson's."""

from typing import ClassVar

import numpy as np
from scipy import special

from ..core.arrays import Floats
from .base import RowParameters
from .counts import Counts, Mass, Tail, tail_by_ratio
from .special import beta_tail, dual, log_rising

# A variance that exceeds the mean by this share is Poisson's for every purpose.
NO_EXCESS = 1e-6


class NegativeBinomial(Counts):
    """The variance is μ + φμ², and τ = log φ."""

    name = "negbin"
    limit = "poisson"
    ratios: ClassVar = {"log": "Rate ratios"}

    def describe(self) -> str:
        return "negative binomial with variance mean + dispersion * mean^2"

    def mass(self, y: Floats, rows: RowParameters) -> Mass:
        r = np.exp(-rows.log_dispersion)
        log_odds = rows.predictor + rows.log_dispersion
        q, log_p = special.expit(log_odds), special.log_expit(-log_odds)
        rising, rising_slope = log_rising(r, y)
        log = rising - special.gammaln(y + 1) + y * rows.predictor + (r + y) * log_p
        in_dispersion = -rising_slope - r * log_p - (r + y) * q
        return Mass(log, {"mean": y - (r + y) * q, "variance": in_dispersion})

    def tail(self, y: Floats, rows: RowParameters, mass: Mass) -> Tail:
        r = np.exp(-rows.log_dispersion)
        log_odds = rows.predictor + rows.log_dispersion
        p, q = special.expit(-log_odds), special.expit(log_odds)
        above = q < (y + 1.5) / (y + r + 3)
        shapes = np.where(above, y + 1, dual(r, -r)), np.where(above, dual(r, -r), y)
        fraction, slope = beta_tail(*shapes, np.where(above, dual(q, p * q), dual(p, -p * q)))
        ratio = fraction * np.where(above, q * (y + r) / (y + 1), y / r)
        ratio_slope = slope + np.where(above, p - r / (y + r), 1)
        return tail_by_ratio(y, mass, above, ratio, 1.0, ratio_slope)

    def mean_and_variance(self, rows: RowParameters) -> tuple[Floats, Floats]:
        mean = np.exp(rows.predictor)
        return mean, mean + np.exp(rows.log_dispersion) * mean**2

    def first_dispersion(self, y: Floats, rows: RowParameters) -> Floats:
        excess = ((y - rows.mu) ** 2 - y).sum() / (rows.mu**2).sum()
        return np.full(len(y), np.clip(excess, 0.1 / (1 + y.mean()), 3))

    def least_log_dispersion(self, y: Floats) -> float:
        return float(np.log(NO_EXCESS / (1 + y.mean())))
