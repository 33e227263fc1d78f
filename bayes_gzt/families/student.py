"""Multivariate t errors."""

import numbers

import numpy as np
from scipy import special

from ..core.arrays import Floats, Ints
from ..core.parameters import Parameter
from .elliptical import EllipticalFamily

# Beyond this the likelihood is flat in ν, and the errors are Gaussian for every purpose.
MOST_DF = 1000.0

_LOG_DF = Parameter(
    "log_df",
    float(np.log(8.0)),
    (-np.inf, float(np.log(MOST_DF))),
    ("", f"The tails are no heavier than Gaussian, so df stopped at {MOST_DF:.0f}."),
)


class StudentT(EllipticalFamily):
    """Σ is the scale matrix. The degrees of freedom ν are `df`, or estimated if that is None."""

    name = "t"
    options = ("df", "points")
    separable = False
    heading = "Degrees of freedom"
    notes = (
        "With t errors the formulas describe the scale matrix. The covariance is df/(df - 2) "
        "times it, and the correlations are the same.",
    )

    def __init__(self, df: float | None = None) -> None:
        if df is not None and not (isinstance(df, numbers.Real) and 0 < df < np.inf):
            raise ValueError(f"df must be a positive number, or None to estimate it; got {df!r}.")
        self._known = df
        self.parameters = (_LOG_DF,) if df is None else ()

    def describe(self) -> str:
        known = f" with {self._known:g} degrees of freedom" if self._known else ""
        return f"multivariate t errors{known}"

    def df(self, own: Floats) -> float:
        return float(np.exp(own[0]) if self._known is None else self._known)

    def kernel_df(self, own: Floats) -> float:
        return self.df(own)

    def radial(self, own: Floats, m: Ints, quad: Floats) -> Floats:
        nu = self.df(own)
        # The beta function keeps the digits that a difference of two log-gammas loses at large ν.
        gammas = special.gammaln(m / 2) - special.betaln(nu / 2, m / 2)
        return np.asarray(gammas - m / 2 * np.log(nu * np.pi) - (nu + m) / 2 * np.log1p(quad / nu))

    def weights(self, own: Floats, m: Ints, quad: Floats) -> Floats:
        return (self.df(own) + m) / (self.df(own) + quad)

    def own_scores(self, own: Floats, m: Ints, quad: Floats) -> Floats:
        if not self.parameters:
            return super().own_scores(own, m, quad)
        nu = self.df(own)
        digammas = special.digamma((nu + m) / 2) - special.digamma(nu / 2)
        slopes = digammas - np.log1p(quad / nu) + (quad - m) / (nu + quad)
        return np.asarray(nu / 2 * slopes[:, None])

    def efficiency(self, own: Floats, m: Ints) -> Floats:
        return (self.df(own) + m) / (self.df(own) + m + 2)

    def further_information(self, own: Floats, m: Ints, traces: Floats) -> Floats:
        """See Lange, Little and Taylor (1989), appendix B."""
        nu = self.df(own)
        k = traces.shape[1]
        out = np.empty((k + 1, k + 1))
        out[:k, :k] = -(traces.T / (2 * (nu + m + 2))) @ traces
        out[k, :k] = out[:k, k] = -(nu / ((nu + m) * (nu + m + 2))) @ traces
        trigammas = special.polygamma(1, nu / 2) - special.polygamma(1, (nu + m) / 2)
        rest = m * (nu + m + 4) / (2 * (nu + m) * (nu + m + 2))
        out[k, k] = nu * np.sum(nu * trigammas / 4 - rest)
        return out if self.parameters else out[:k, :k]

    def mixing(self, own: Floats, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        return np.sqrt(self.df(own) / rng.chisquare(self.df(own), shape))
