"""Gaussian errors."""

from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints
from .base import Family, RowParameters
from .censored import Censored
from .elliptical import EllipticalFamily
from .margin import Slopes


class Gaussian(EllipticalFamily):
    """y ~ N(μ, Σ)."""

    name = "gaussian"
    gaussian = True
    options = ("censored", "points")

    @classmethod
    def of(cls, **options: Any) -> Family:
        return Censored(**options) if options else cls()

    def describe(self) -> str:
        return "Gaussian errors"

    def log_density(self, y: Floats, rows: RowParameters) -> tuple[Floats, Slopes]:
        precision = np.exp(-rows.log_dispersion)
        residual = y - rows.mu
        square = residual**2 * precision
        in_mean = residual * precision * rows.link.slope(rows.mu)
        log = -(np.log(2 * np.pi) + rows.log_dispersion + square) / 2
        return log, {"mean": in_mean, "variance": (square - 1) / 2}

    def radial(self, own: Floats, m: Ints, quad: Floats) -> Floats:
        return -(m * np.log(2 * np.pi) + quad) / 2

    def weights(self, own: Floats, m: Ints, quad: Floats) -> Floats:
        return np.ones(len(m))

    def efficiency(self, own: Floats, m: Ints) -> Floats:
        return np.ones(len(m))

    def mixing(self, own: Floats, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        return np.ones(shape)

    def df(self, own: Floats) -> float:
        return np.inf

    def kernel_df(self, own: Floats) -> float:
        return np.inf
