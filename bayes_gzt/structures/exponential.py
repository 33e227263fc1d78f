"""Exponential decay, which is autoregression in continuous time."""

import numpy as np

from ..core.arrays import Floats
from .base import Spellings
from .decay import Decay


class Exponential(Decay):
    """exp(−distance / range)."""

    name = "exponential"
    markov = True
    spellings = Spellings(("sp_exp", "ou", "corCAR1", "corExp"), nearest=("corLin",))

    def decay(self, u: Floats) -> tuple[Floats, Floats]:
        rho = np.exp(-u)
        return rho, u * rho
