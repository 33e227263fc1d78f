"""Gaussian decay, for very smooth series. Without a nugget it is often close to singular."""

import numpy as np

from ..core.arrays import Floats
from .base import Spellings
from .decay import Decay


class Gaussian(Decay):
    """exp(−(distance / range)²)."""

    name = "gaussian"
    spellings = Spellings(("sp_gau", "gau", "corGaus"))

    def decay(self, u: Floats) -> tuple[Floats, Floats]:
        rho = np.exp(-u * u)
        return rho, 2 * u * u * rho
