"""Autoregression of order p with a moving average of order q.

xₜ = φ₁ xₜ₋₁ + … + φₚ xₜ₋ₚ + εₜ + θ₁ εₜ₋₁ + … up to εₜ₋q, with the signs of nlme and of R's arima.
"""

from itertools import product

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.parameters import Parameter
from .base import Component, Separation, Spellings, Structure, Survey

_HIGHEST_ORDER = 12
# A moving average often has its maximum at a unit root. At this atanh of a partial, the
# correlations are within 1e-8 of that limit.
_UNIT_ROOT = 5.0
# The imaginary step whose image is a derivative. Nothing is subtracted, so it may be tiny.
_STEP = 1e-30


class ARMA(Structure):
    """Each polynomial is given by partial autocorrelations, so it is stationary or invertible.

    The last partial of each is its last coefficient, and the components name it so.
    """

    name = "arma"
    reads = "steps"
    options = positional = ("p", "q")
    spellings = Spellings(("corARMA",), defaults=(("p", "0"), ("q", "0")))

    def __init__(self, survey: Survey, p: float = 1, q: float = 1) -> None:
        for letter, order in (("p", p), ("q", q)):
            if isinstance(order, bool) or order not in range(_HIGHEST_ORDER + 1):
                raise ValueError(
                    f"{letter} must be a whole number from 0 to {_HIGHEST_ORDER}, not {order!r}."
                )
        if p == q == 0:
            raise ValueError('p and q are both 0. For independent rows, pass correlation="~ 0".')
        step = np.gcd.reduce(survey.pairs.distance.astype(np.int64))
        if step > 1:
            raise ValueError(
                f"every lag is a multiple of {step}, so single steps are never seen. Divide the "
                f"visit by {step}, or put it in C() to count its distinct values."
            )
        self._p, self._q = int(p), int(q)
        self.multimodal = q > 0
        self._names = [*_names("phi", self._p), *_names("theta", self._q)]
        self.parameters = [self._parameter(j) for j in range(len(self._names))]

    def _parameter(self, j: int) -> Parameter:
        first = j in (0, self._p)
        term = f"atanh_{self._names[j]}"
        parameter = Parameter(term, 0.3 * first, off=0.0, prior=(0, 1 if first else 0.5))
        if j < self._p:
            return parameter
        meanings = ("the moving average has a unit root",) * 2
        return parameter._replace(limits=(-_UNIT_ROOT, _UNIT_ROOT), meanings=meanings)

    def _at_lags(self, partials: Floats, lags: Ints) -> Floats:
        """The autocorrelations: those of the autoregression, filtered by the moving average."""
        weights = np.append(1, -_durbin_levinson(-partials[self._p :])[0])
        shifted = np.abs(np.append(0, lags)[:, None] + np.arange(-self._q, self._q + 1))
        autoregression = _autoregression(partials[: self._p], shifted)
        covariances = autoregression @ np.convolve(weights, weights[::-1])
        return np.asarray(covariances[1:] / covariances[0])

    def correlate(self, psi: Floats, pairs: Separation) -> tuple[Floats, Floats]:
        lags, of_pair = np.unique(pairs.distance.astype(np.int64), return_inverse=True)
        stepped = np.tanh(psi) + 1j * _STEP * np.diag(1 - np.tanh(psi) ** 2)
        rho = np.column_stack([self._at_lags(partials, lags) for partials in stepped])
        return rho.real[of_pair, 0], rho.imag[of_pair] / _STEP

    def components(self, psi: Floats) -> list[Component]:
        return [
            Component(name, np.tanh(psi[j]), "correlation", (j,))
            for j, name in enumerate(self._names)
        ]

    def starts(self) -> list[list[float]]:
        """The polynomials can nearly cancel anywhere, so their partials start at either sign."""
        return [
            autoregression + average
            for autoregression, average in product(_spread(self._p, 1.2), _spread(self._q, 0.7))
        ]


def _names(symbol: str, order: int) -> list[str]:
    return [f"{symbol}{k}" if k == order else f"partial_{symbol}{k}" for k in range(1, order + 1)]


def _spread(order: int, size: float) -> list[list[float]]:
    """Starts for one polynomial: each of its first two ψ alone at ±size, and a weak one."""
    if not order:
        return [[]]
    units = np.eye(order)[:2]
    return [start.tolist() for start in (*(-size * units), *(size * units), size / 4 * units[0])]


def _durbin_levinson(partials: Floats) -> tuple[Floats, Floats]:
    """An autoregression's coefficients, and its autocorrelations at the lags 0 to p."""
    coefficients = np.zeros(0)
    rho = np.ones(1)
    unexplained = 1.0
    for partial in partials:
        rho = np.append(rho, coefficients @ rho[:0:-1] + partial * unexplained)
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        unexplained = unexplained * (1 - partial**2)
    return coefficients, rho


def _autoregression(partials: Floats, lags: Ints) -> Floats:
    """Its autocorrelations at lags of any length, by squaring the companion matrix."""
    coefficients, rho = _durbin_levinson(partials)
    companion = np.vstack([np.append(coefficients, 0), np.eye(len(partials), len(rho))])
    # The state at lag h holds ρ at h, h − 1, ..., h − p, and ρ is even in the lag.
    states = np.tile(rho, (*lags.shape, 1))
    for bit in range(int(lags.max()).bit_length()):
        states = np.where((lags >> bit & 1)[..., None], states @ companion.T, states)
        companion = companion @ companion
    return states[..., 0]
