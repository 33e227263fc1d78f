"""Maps g from the real line to an interval.

`Bounds` is that of PyMC's `Interval`, which graphs use, on arrays: the default priors need it
too, and must not wait for PyMC to be imported and to compile.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Floats


class Bounds(NamedTuple):
    """An interval with at least one finite end."""

    lower: float
    upper: float

    def squash(self, u: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """g(u), g'(u), log |g'(u)| and its derivative."""
        if np.isinf(width := self.upper - self.lower):
            end, slope = (
                (self.lower, np.exp(u)) if self.upper == np.inf else (self.upper, -np.exp(u))
            )
            return end + slope, slope, u, np.ones_like(u)
        above, below = special.expit(u), special.expit(-u)
        log_slope = np.log(width) + special.log_expit(u) + special.log_expit(-u)
        return above * self.upper + below * self.lower, np.exp(log_slope), log_slope, below - above

    def unsquash(self, theta: float) -> float:
        """The inverse of g."""
        if self.upper == np.inf:
            return float(np.log(theta - self.lower))
        if self.lower == -np.inf:
            return float(np.log(self.upper - theta))
        return float(np.log(theta - self.lower) - np.log(self.upper - theta))


class Fold(NamedTuple):
    """g(u) = scale × |sinh u|, for a positive coefficient whose density is smooth and even at zero.

    A logarithm would stretch the mass near zero into a long tail, which NUTS is slow to leave. Here
    it passes through zero to the mirror image, and far from zero this too is a logarithm.
    """

    scale: float

    def squash(self, u: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """See `Bounds.squash`."""
        slope = self.scale * np.cosh(u)
        return self.scale * np.abs(np.sinh(u)), np.copysign(slope, u), np.log(slope), np.tanh(u)

    def unsquash(self, theta: float) -> float:
        """The positive inverse of g."""
        return float(np.arcsinh(theta / self.scale))
