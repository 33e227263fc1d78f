"""The Gaussian and multivariate t densities, given each cluster's size m and Mahalanobis distance.

Infinite degrees of freedom ν stand for the Gaussian.
"""

import numpy as np
from scipy import special

from .arrays import Floats, Ints


def log_density(nu: float, m: Ints, quad: Floats) -> Floats:
    """Each cluster's log-density, less half the log-determinant of its scale matrix."""
    if nu == np.inf:
        return -(m * np.log(2 * np.pi) + quad) / 2
    # The beta function keeps the digits that a difference of two log-gammas loses at large ν.
    constant = special.gammaln(m / 2) - special.betaln(nu / 2, m / 2) - m / 2 * np.log(nu * np.pi)
    return np.asarray(constant - (nu + m) / 2 * np.log1p(quad / nu))


def residual_weights(nu: float, m: Ints, quad: Floats) -> Floats:
    """The weight of each cluster's residuals in the t score."""
    return (nu + m) / (nu + quad)


def log_df_scores(nu: float, m: Ints, quad: Floats) -> Floats:
    """Each cluster's score in log ν."""
    digammas = special.digamma((nu + m) / 2) - special.digamma(nu / 2)
    return np.asarray(nu / 2 * (digammas - np.log1p(quad / nu) + (quad - m) / (nu + quad)))


def trace_information(nu: float, m: Ints, traces: Floats) -> Floats:
    """The terms of the t information in (λ, α, log ν) that the Gaussian form lacks.

    `traces` (n, q + d) holds tr(Σ⁻¹ ∂Σ). See Lange, Little and Taylor (1989), appendix B.
    """
    k = traces.shape[1]
    out = np.empty((k + 1, k + 1))
    out[:k, :k] = -(traces.T / (2 * (nu + m + 2))) @ traces
    out[k, :k] = out[:k, k] = -(nu / ((nu + m) * (nu + m + 2))) @ traces
    trigammas = special.polygamma(1, nu / 2) - special.polygamma(1, (nu + m) / 2)
    out[k, k] = nu * np.sum(nu * trigammas / 4 - m * (nu + m + 4) / (2 * (nu + m) * (nu + m + 2)))
    return out
