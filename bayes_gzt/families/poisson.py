"""Counts whose variance is their mean."""

from typing import ClassVar

import numpy as np
from scipy import special

from ..core.arrays import Floats
from .base import RowParameters
from .counts import Counts, Mass, Tail, tail_by_ratio
from .special import dual, gamma_tail


class Poisson(Counts):
    """y ~ Poisson(μ)."""

    name = "poisson"
    predictors = ("mean",)
    ratios: ClassVar = {"log": "Rate ratios"}

    def describe(self) -> str:
        return "Poisson"

    def mass(self, y: Floats, rows: RowParameters) -> Mass:
        mean = rows.mu
        return Mass(y * rows.predictor - mean - special.gammaln(y + 1), {"mean": y - mean})

    def tail(self, y: Floats, rows: RowParameters, mass: Mass) -> Tail:
        mean = rows.mu
        above = mean < y + 1
        series = gamma_tail(dual(y + above), dual(mean), above)[0]
        return tail_by_ratio(y, mass, above, series * np.where(above, mean / (y + 1), y), 1.0)

    def mean_and_variance(self, rows: RowParameters) -> tuple[Floats, Floats]:
        return rows.mu, rows.mu
