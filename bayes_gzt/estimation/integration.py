"""The error that integration by points leaves in a fit."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..core.memory import remembering
from ..families.joining.base import Curvature
from ..families.joining.mixed import rules
from ..families.joining.mixed.joint import MOST_WORK, Mixed
from ..likelihood.likelihood import Likelihood
from .information import inverse_root
from .shards import Shards

# Errors that could change a test.
LOGLIK_ERROR = 0.035  # moves a likelihood ratio statistic by about 0.1
COEFFICIENT_ERROR = 0.02  # moves a Wald statistic by as much
# An error of this share of those changes no digit that is shown, and its own digits are noise.
_IMPERCEPTIBLE = 1e-3
# The other scrambles of the points from which the errors are estimated.
REPLICATES = 3


class Integration(NamedTuple):
    """How a fit's likelihood was integrated.

    For a copula, errors are standard deviations over sets of points. For random effects they are
    what a finer rule changes, and NaN where Laplace's method is the only one.

    Attributes
    ----------
    points
        The points for each cluster that needs them, or along each axis of the random effects;
        0 if the likelihood is exact.
    loglik_error
        The error of the log-likelihood.
    coefficient_error
        The error of the worst combination of coefficients, in its standard errors.
    """

    points: int = 0
    loglik_error: float = 0.0
    coefficient_error: float = 0.0

    @property
    def excess(self) -> float:
        """The errors as a multiple of those that could change a test."""
        return max(self.loglik_error / LOGLIK_ERROR, self.coefficient_error / COEFFICIENT_ERROR)

    def _rule(self) -> str:
        return f"{self.points:,} points per cluster"

    def __str__(self) -> str:
        if not self.points:
            return "exact"
        if np.isnan(self.loglik_error):
            return f"{self._rule()}, whose error is not known"
        if self.excess < _IMPERCEPTIBLE:
            return f"{self._rule()}; error negligible"
        return (
            f"{self._rule()}; error about {self.loglik_error:.2g} in the log-likelihood and "
            f"{self.coefficient_error:.1g} standard errors in the coefficients"
        )


class OverEffects(Integration):
    """The same, for an integral over random effects."""

    def _rule(self) -> str:
        if self.points == 1:
            return "Laplace's method"
        return f"adaptive quadrature, {self.points} points per axis"


def _scatter(shard: Likelihood, phi: Floats, points: int) -> tuple[float, Floats, Floats]:
    """Over scrambles, the variances of the log-likelihood and the score; and the information.

    Distinct clusters err independently, so a few scrambles are enough. Clusters that are alike
    share their error, so each counts once for every copy.
    """
    assert shard.plan
    scrambles = (shard.using(points, replicate) for replicate in range(1, REPLICATES + 1))
    curvatures = list(filter(None, (scramble.curvature(phi) for scramble in scrambles)))
    if len(curvatures) < REPLICATES:
        unknown = np.full((len(phi), len(phi)), np.nan)
        return np.nan, unknown, unknown
    values = np.array([curvature.values for curvature in curvatures])
    scores = np.array([curvature.scores for curvature in curvatures])
    deviations = (scores - scores.mean(0)) * np.sqrt(shard.plan.copies)[:, None]
    deviations = deviations.reshape(-1, len(phi))
    return (
        float(values.var(0, ddof=1) @ shard.plan.copies),
        deviations.T @ deviations / (REPLICATES - 1),
        curvatures[0].information,
    )


def _errors(points: int, scatter: tuple[float, Floats, Floats], basis: Floats) -> Integration:
    variance, score_variance, information = scatter
    if np.isnan(variance):
        return Integration(points, np.nan, np.nan)
    root = inverse_root(information, basis)
    whitened = root.T @ score_variance @ root
    worst = np.linalg.eigvalsh(whitened).max(initial=0) if np.isfinite(whitened).all() else 0.0
    return Integration(points, float(np.sqrt(variance)), float(np.sqrt(worst)))


def _difference(
    shard: Likelihood, phi: Floats, points: int, finer: int, known: Curvature | None
) -> tuple[float, Floats, Floats]:
    """What a finer rule changes in the log-likelihood and the score; and the information."""
    with remembering():
        curvature = known or shard.using(points).curvature(phi)
        value, score = shard.using(finer).value_and_score(phi)
    if curvature is None or curvature.values is None or value == -np.inf:
        return np.nan, np.nan * phi, np.nan * np.outer(phi, phi)
    change = value - curvature.values.sum()
    return change, score - curvature.scores.sum(0), curvature.information


def _of_rule(
    shards: Shards, phi: Floats, basis: Floats, points: int, known: Curvature | None
) -> Integration:
    """A rule errs the same way in many clusters, so its error is what a finer rule changes."""
    likelihood = shards.design.likelihood
    joint, terms = likelihood.joint, likelihood.mixed_terms
    assert isinstance(joint, Mixed) and terms
    finer = max(rules.finer(points), Mixed.suited(joint.inner, terms, None).points)
    if joint.work(terms, finer) > MOST_WORK:
        return OverEffects(points, np.nan, np.nan)
    change, in_score, information = shards.sum(_difference, phi, points, finer, known)
    squares = (change**2, np.outer(in_score, in_score), information)
    return OverEffects(*_errors(points, squares, basis))


def error(likelihood: Likelihood, phi: Floats, basis: Floats) -> Integration:
    """The error of a copula's likelihood at φ, of which `basis` spans the free directions."""
    points = likelihood.points
    return _errors(points, _scatter(likelihood, phi, points), basis) if points else Integration()


def total_error(
    shards: Shards, phi: Floats, basis: Floats, points: int = 0, known: Curvature | None = None
) -> Integration:
    """The error over all the shards, with their own points or with others.

    `known` is the curvature at φ with their own, if that is at hand.
    """
    known = None if points or shards.design.likelihood.shared else known
    points = points or shards.points
    if shards.design.likelihood.mixed:
        return _of_rule(shards, phi, basis, points, known)
    return _errors(points, shards.sum(_scatter, phi, points), basis) if points else Integration()
