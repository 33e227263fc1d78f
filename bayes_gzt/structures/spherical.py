"""Spherical decay, which reaches zero at the range. It is valid in up to three coordinates."""

import numpy as np

from ..core.arrays import Floats
from .base import Spellings, Survey
from .decay import Decay

# The further ranges to start from: so many, evenly spread in the logarithm over at most this span.
_MORE_STARTS = 12
_WIDEST_SPAN = 4.0


class Spherical(Decay):
    """1 − 1.5 u + 0.5 u³ for u = distance / range below 1, and zero beyond."""

    name = "spherical"
    spellings = Spellings(("corSpher",))
    # The likelihood bends wherever the range passes the distance of a pair.
    multimodal = True

    def __init__(self, survey: Survey, nugget: float = False) -> None:
        super().__init__(survey, nugget)
        distance = np.log(survey.pairs.distance[survey.pairs.distance > 0])
        shortest = max(distance.min(), distance.max() - _WIDEST_SPAN)
        more = np.linspace(shortest, distance.max() + 0.5, 1 + _MORE_STARTS)[1:]
        self._ranges = np.union1d(self._ranges, more)

    def decay(self, u: Floats) -> tuple[Floats, Floats]:
        u = np.minimum(u, 1)
        return (1 - u) ** 2 * (1 + u / 2), 1.5 * u * (1 - u * u)
