"""Fits that converged, but whose likelihood says more about a collapse than about the data."""

import numpy as np

from ...design.data.columns import row_name
from ..fitted import Fitted

# A row's variance has vanished below this share of the median row's.
_VANISHED = 1e-6
# So has its residual variance, below this share of both its own total and the median residual.
_RESIDUAL_VANISHED = 1e-3
# An entry of R⁻¹ this large leaves a row only its reciprocal of its variance, given the others.
_DETERMINED = 1e7


def degeneracy(fitted: Fitted) -> str:
    """Why a fit should not be chosen; empty if it may be."""
    design, curvature = fitted.design, fitted.estimate.curvature
    covariance = design.likelihood.moments(fitted.phi).covariance
    total, residual = covariance.variances(), np.exp(covariance.log_variance)
    shares = {
        "variance": total / np.median(total) / _VANISHED,
        "residual variance": residual / np.minimum(total, np.median(residual)) / _RESIDUAL_VANISHED,
    }
    for what, share in shares.items():
        if share.min() < 1:
            row = row_name(design.data.index, design.positions[np.argmin(share)])
            return f"The fit rests on a vanishing {what}, as at {row}."
    if curvature and curvature.largest > _DETERMINED:
        return "The fit rests on a correlation matrix that is all but singular."
    return ""
