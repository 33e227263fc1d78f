"""What the structures of a distance share: a range, and perhaps a nugget."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from scipy import optimize, special

from ..core.arrays import Floats
from ..core.parameters import Parameter
from .base import Component, Separation, Structure, Survey

# A correlation this near to 0, or to 1, is that for every purpose.
_NEGLIGIBLE = 1e-9
# Between the logarithms of the ranges that a search may start from.
_WIDEST_GAP = 2.0
# The logit of a nugget that leaves a series smooth.
_SMALL_NUGGET = -5.5
# Enough for the logarithm of a range that is only a start or a limit.
_ROUGHLY = 1e-6
_LOGIT_LIMIT = -float(np.log(_NEGLIGIBLE))


class Decay(Structure):
    """(1 − nugget) f(distance / range), for the f of a subclass."""

    reads = "coordinates"
    options: ClassVar[tuple[str, ...]] = ("nugget",)

    def __init__(self, survey: Survey, nugget: float = False) -> None:
        if nugget not in (True, False):
            raise ValueError(f"nugget must be True or False, not {nugget!r}.")
        self.allows_ties = self._nugget = bool(nugget)
        apart = survey.pairs.distance > 0
        if not apart.any():
            raise ValueError("no two rows of a cluster are any distance apart. Use exchangeable().")
        distance = np.log(survey.pairs.distance[apart])  # these and the ranges are logarithms
        weights = survey.weights[apart]
        near, middle = np.quantile(distance, [0.1, 0.5], weights=weights, method="inverted_cdf")
        nearest = distance.min()
        farthest = distance.max()
        half = self._reach(0.5)
        below = np.arange(near - 1, nearest, -_WIDEST_GAP)
        # The logarithms of the ranges to start from, in ascending order.
        self._ranges = np.unique([nearest, *below, near, middle, farthest]) - half
        shortest = nearest - self._reach(_NEGLIGIBLE)
        # Without a nugget, a long range is a singular matrix and not a limiting case.
        longest = farthest - self._reach(1 - _NEGLIGIBLE) if nugget else np.inf
        self.parameters = [
            Parameter(
                "log_range",
                (near if nugget else nearest) - half,
                (shortest, longest),
                ("the range is zero", "the range is infinite"),
                shortest,
                (middle - half, 1.5),
            )
        ]
        if nugget:
            limits = -_LOGIT_LIMIT, _LOGIT_LIMIT
            meanings = "the nugget is 0", "the nugget is 1, which leaves the range no effect"
            off = limits[0] if apart.all() else None
            self.parameters.append(
                Parameter("logit_nugget", -1.0, limits, meanings, off, (-1, 1.5))
            )

    @abstractmethod
    def decay(self, u: Floats) -> tuple[Floats, Floats]:
        """f(u), and −u f'(u), which is its derivative in the logarithm of the range."""

    def _reach(self, rho: float) -> float:
        """The log u at which f is ρ."""
        low, high = -40, 6
        while self.decay(np.exp(high))[0] > rho:  # a tail that falls as a power
            high *= 2
        root = optimize.brentq(lambda x: self.decay(np.exp(x))[0] - rho, low, high, xtol=_ROUGHLY)
        return float(root)

    def correlate(self, psi: Floats, pairs: Separation) -> tuple[Floats, Floats]:
        rho, slope = self.decay(pairs.distance * np.exp(-psi[0]))
        if not self._nugget:
            return rho, slope[:, None]
        nugget, shared = special.expit(psi[1]), special.expit(-psi[1])
        return shared * rho, np.stack([shared * slope, -nugget * shared * rho], 1)

    def components(self, psi: Floats) -> list[Component]:
        components = [Component("range", np.exp(psi[0]), "positive", (0,))]
        if self._nugget:
            components.append(Component("nugget", special.expit(psi[1]), "proportion", (1,)))
        return components

    def starts(self) -> list[list[float]]:
        if not self._nugget:
            return [[length] for length in self._ranges]
        shortest = self._ranges[0]
        longer = self._ranges[1:] if len(self._ranges) > 1 else self._ranges
        return [[shortest, -2.5], *([length, logit] for length in longer for logit in (-2.5, 0.0))]

    def strong_start(self) -> list[float]:
        return [self._ranges[-1], _SMALL_NUGGET][: len(self.parameters)]
