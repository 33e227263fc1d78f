"""Counts whose variance is a multiple of their mean."""

import numpy as np

from ..core.arrays import Floats
from .base import RowParameters
from .counts import Mass, Tail
from .negbin import NO_EXCESS, NegativeBinomial


def _as_quadratic(rows: RowParameters) -> RowParameters:
    """The same distribution as a negative binomial, whose dispersion is φ/μ."""
    return rows.having("variance", rows.log_dispersion - rows.predictor)


def _chained(mass: Mass, sign: int) -> Mass:
    """Slopes in η hold φ fixed here, and φ/μ there. A sign of −1 converts from there to here."""
    in_mean, in_variance = mass.slopes["mean"], mass.slopes["variance"]
    return Mass(mass.log, {"mean": in_mean + sign * in_variance, "variance": in_variance})


class LinearNegativeBinomial(NegativeBinomial):
    """The variance is μ(1 + φ), and τ = log φ. It is glmmTMB's `nbinom1`."""

    name = "negbin1"

    def describe(self) -> str:
        return "negative binomial with variance mean * (1 + dispersion)"

    def mass(self, y: Floats, rows: RowParameters) -> Mass:
        return _chained(super().mass(y, _as_quadratic(rows)), -1)

    def tail(self, y: Floats, rows: RowParameters, mass: Mass) -> Tail:
        above, beyond = super().tail(y, _as_quadratic(rows), _chained(mass, 1))
        return Tail(above, _chained(beyond, -1))

    def mean_and_variance(self, rows: RowParameters) -> tuple[Floats, Floats]:
        return rows.mu, rows.mu * (1 + np.exp(rows.log_dispersion))

    def first_dispersion(self, y: Floats, rows: RowParameters) -> Floats:
        excess = ((y - rows.mu) ** 2).sum() / rows.mu.sum() - 1
        return np.full(len(y), np.clip(excess, 0.1, 3 * (1 + y.mean())))

    def least_log_dispersion(self, y: Floats) -> float:
        return float(np.log(NO_EXCESS))
