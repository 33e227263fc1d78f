"""Rational quadratic decay: smooth nearby, as the Gaussian is, but with a long tail."""

from ..core.arrays import Floats
from .base import Spellings
from .decay import Decay


class Rational(Decay):
    """1 / (1 + (distance / range)²)."""

    name = "rational"
    spellings = Spellings(("corRatio",))

    def decay(self, u: Floats) -> tuple[Floats, Floats]:
        rho = 1 / (1 + u * u)
        return rho, 2 * (u * rho) ** 2
