"""One correlation for each lag."""

import numpy as np

from ..core.arrays import Floats
from ..core.parameters import Parameter
from .base import Component, Separation, Spellings, Structure, Survey

# The recursion costs the square of the longest lag for each parameter.
_LONGEST = 1000


class Toeplitz(Structure):
    """The parameters are partial autocorrelations, so any values give a valid matrix.

    A lag that no pair has gets none: its partial autocorrelation is zero.
    """

    name = "toeplitz"
    reads = "steps"
    spellings = Spellings(("toep", "homtoep"), heterogeneous=("toeph",))

    def __init__(self, survey: Survey) -> None:
        self._lags = np.unique(survey.pairs.distance).astype(np.int64)
        self._step = int(np.gcd.reduce(self._lags))
        if self._lags[-1] > _LONGEST * self._step:
            raise ValueError(
                f"its lags run to {self._lags[-1]:,}, each with a parameter. Give it a visit "
                "number, or use ar1() or exponential()."
            )
        self.parameters = [
            Parameter(f"atanh_partial({lag})", 0.3 * (i == 0), off=0.0, prior=(0, 0.5 if i else 1))
            for i, lag in enumerate(self._lags)
        ]

    def _by_lag(self, psi: Floats) -> tuple[Floats, Floats]:
        """Durbin and Levinson's recursion, run from the partials. Column 0 holds the values."""
        places = self._lags // self._step
        width = 1 + len(psi)
        partial = np.zeros((places[-1] + 1, width))
        partial[places, 0] = np.tanh(psi)
        partial[places, np.arange(1, width)] = 1 - np.tanh(psi) ** 2
        unit = np.eye(width)[0]
        rho = np.tile(unit, (len(partial), 1))
        weights = np.zeros((0, width))
        unexplained = unit
        for lag in range(1, len(partial)):
            newest = partial[lag]
            foretold = _product(weights, rho[lag - 1 : 0 : -1]).sum(0)
            rho[lag] = foretold + _product(newest, unexplained)
            weights = np.vstack([weights - _product(newest, weights[::-1]), newest])
            unexplained = _product(unexplained, unit - _product(newest, newest))
        return rho[:, 0], rho[:, 1:]

    def correlate(self, psi: Floats, pairs: Separation) -> tuple[Floats, Floats]:
        lags = pairs.distance.astype(np.int64)
        unseen = lags[~np.isin(lags, self._lags)]
        if len(unseen):
            raise ValueError(
                f"toeplitz() has no correlation for a lag of {unseen[0]}: no two rows were that "
                "far apart in the training data."
            )
        rho, slopes = self._by_lag(psi)
        return rho[lags // self._step], slopes[lags // self._step]

    def components(self, psi: Floats) -> list[Component]:
        rho = self._by_lag(psi)[0]
        return [
            Component(f"rho(lag {lag})", rho[lag // self._step], "correlation", tuple(range(i + 1)))
            for i, lag in enumerate(self._lags)
        ]


def _product(a: Floats, b: Floats) -> Floats:
    """The product of numbers that carry their derivatives after them, on the last axis."""
    product = a[..., :1] * b + b[..., :1] * a
    product[..., 0] /= 2
    return product
