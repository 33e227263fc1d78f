"""Plots of a fit or a posterior. Each takes `ax=`, and returns the axes that it drew on."""

from .empirical import correlogram, residuals
from .fitted import coefficients, correlation, matrix, means, smooth, variance
from .groups import effects
from .response import mean

__all__ = [
    "coefficients",
    "correlation",
    "correlogram",
    "effects",
    "matrix",
    "mean",
    "means",
    "residuals",
    "smooth",
    "variance",
]
