"""Plots of a fit or a posterior. Each takes `ax=`, and returns the axes that it drew on."""

from .empirical import correlogram, residuals
from .fitted import coefficients, correlation, matrix, means, smooth, variance

__all__ = [
    "coefficients",
    "correlation",
    "correlogram",
    "matrix",
    "means",
    "residuals",
    "smooth",
    "variance",
]
