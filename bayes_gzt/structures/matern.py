"""Matérn decay, between the exponential and the Gaussian in smoothness."""

import numpy as np

from ..core.arrays import Floats
from .base import Spellings, Survey
from .decay import Decay


class Matern(Decay):
    """(1 + u) exp(−u) for ν = 1.5, and (1 + u + u²/3) exp(−u) for 2.5; u = distance / range.

    That is the range of glmmTMB and geoR. Some others multiply u by √(2ν).
    """

    name = "matern"
    options = ("nugget", "nu")
    spellings = Spellings(nearest=("mat",))

    def __init__(self, survey: Survey, nugget: float = False, nu: float = 1.5) -> None:
        if nu not in (1.5, 2.5):
            raise ValueError(
                f"nu must be 1.5 or 2.5, not {nu!r}. For 0.5 use exponential(), and for a very "
                "large one gaussian()."
            )
        self.smoother = nu == 2.5
        super().__init__(survey, nugget)

    def decay(self, u: Floats) -> tuple[Floats, Floats]:
        fall = np.exp(-u)
        if self.smoother:
            return (1 + u + u * u / 3) * fall, u * u * (1 + u) / 3 * fall
        return (1 + u) * fall, u * u * fall
