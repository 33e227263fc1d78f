"""Links between the mean and its linear predictor η."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from ..core.arrays import Floats


class Link(ABC):
    """μ = inverse(η)."""

    name: ClassVar[str]
    # Whether η is in the units of the response. If not, a change of 1 in it is a large one.
    identity: ClassVar[bool] = False

    @abstractmethod
    def inverse(self, eta: Floats) -> Floats:
        """μ."""

    @abstractmethod
    def forward(self, mean: Floats) -> Floats:
        """η."""

    @abstractmethod
    def slope(self, mean: Floats) -> Floats | float:
        """∂μ/∂η."""

    def first_guess(self, y: Floats) -> Floats:
        """Values of η for least squares to start from."""
        return self.forward(y)


class Identity(Link):
    """μ = η."""

    name = "identity"
    identity = True

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def forward(self, mean: Floats) -> Floats:
        return mean

    def slope(self, mean: Floats) -> float:
        return 1.0


class Log(Link):
    """log μ = η."""

    name = "log"

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def forward(self, mean: Floats) -> Floats:
        return np.log(mean)

    def slope(self, mean: Floats) -> Floats:
        return mean

    def first_guess(self, y: Floats) -> Floats:
        if not y.max() > 0:
            raise ValueError('link="log" makes every mean positive, but no response is positive.')
        return np.log(np.maximum(y, 0.1 * y[y > 0].mean()))


class Probability(Link):
    """μ is a distribution function of η."""

    @abstractmethod
    def logs(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """The logarithms of μ, 1 − μ and ∂μ/∂η, which keep their digits near 0 and 1."""

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(self.logs(eta)[0])

    def slope(self, mean: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(mean * (1 - mean) > 0, np.exp(self.logs(self.forward(mean))[2]), 0.0)

    def of_outcome(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """log μ where y is 1, and log(1 − μ) where it is 0; and the derivative of that in η."""
        below, above, slope = self.logs(eta)
        log = np.where(y > 0, below, above)
        return log, (2 * y - 1) * np.exp(slope - log)

    def normal_score(self, eta: Floats) -> tuple[Floats, Floats]:
        """Φ⁻¹(μ), and its derivative in η."""
        below, above, slope = self.logs(eta)
        z = np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))
        return z, np.exp(slope + (z**2 + np.log(2 * np.pi)) / 2)


class Logit(Probability):
    """log(μ/(1 − μ)) = η."""

    name = "logit"

    def logs(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        shortfall = np.log1p(np.exp(-np.abs(eta)))
        below = np.minimum(eta, 0) - shortfall
        above = np.minimum(-eta, 0) - shortfall
        return below, above, below + above

    def of_outcome(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        sign = 2 * y - 1
        odds = sign * eta  # of the outcome, as a logarithm
        log = np.minimum(odds, 0) - np.log1p(np.exp(-np.abs(odds)))
        return log, sign * np.exp(log - odds)

    def forward(self, mean: Floats) -> Floats:
        return np.asarray(special.logit(mean))


class Probit(Probability):
    """μ = Φ(η)."""

    name = "probit"

    def logs(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        return special.log_ndtr(eta), special.log_ndtr(-eta), -(eta**2 + np.log(2 * np.pi)) / 2

    def forward(self, mean: Floats) -> Floats:
        return np.asarray(special.ndtri(mean))


class Cloglog(Probability):
    """log(−log(1 − μ)) = η."""

    name = "cloglog"

    def logs(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        hazard = np.exp(eta)
        return eta + np.log(special.exprel(-hazard)), -hazard, eta - hazard

    def forward(self, mean: Floats) -> Floats:
        return np.log(-np.log1p(-mean))


LINKS = {link.name: link for link in (Identity(), Log(), Logit(), Probit(), Cloglog())}
PROBABILITY_LINKS = tuple(name for name, link in LINKS.items() if isinstance(link, Probability))
