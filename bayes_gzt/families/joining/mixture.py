"""The responses of rows whose scores are mixtures of normals, as they are given other rows."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ...core.arrays import Floats, Ints
from ..base import RowParameters
from ..margin import Margin
from ..special import log_density

# The latent scores that matter lie within this many standard deviations.
_REACH = 6.5
_COMPONENTS = 64
# What the terms of Mehler's series that are left out may add to a correlation, and their most.
_NEGLIGIBLE, _MOST_TERMS = 1e-5, 3_000
# Equal centres still need bins of some width.
_NARROWEST = 1e-12
# A quantile of the scores is found to this many of their units.
_RESOLUTION = 1e-9


class Mixture(NamedTuple):
    """For each of T rows, z ~ Σ weight N(centre, sd²)."""

    centres: Floats  # (components, T)
    weights: Floats
    sd: Floats  # (T,)

    @classmethod
    def standard(cls, size: int) -> Self:
        """Standard normal scores."""
        return cls(np.zeros((1, size)), np.ones((1, size)), np.ones(size))

    def binned(self) -> Self:
        """With few components, and the same mean and variance."""
        if len(self.centres) <= _COMPONENTS:
            return self
        low, size = self.centres.min(0), len(self.sd)
        width = np.maximum(np.ptp(self.centres, axis=0), _NARROWEST) / (_COMPONENTS - 1)
        place = (self.centres - low) / width
        first = np.minimum(place.astype(np.int64), _COMPONENTS - 2)
        share = place - first
        cell = (first * size + np.arange(size)).ravel()
        weights = np.bincount(cell, (self.weights * (1 - share)).ravel(), _COMPONENTS * size)
        weights += np.bincount(cell + size, (self.weights * share).ravel(), _COMPONENTS * size)
        added = (self.weights * share * (1 - share)).sum(0) * width**2
        sd = np.sqrt(np.maximum(self.sd**2 - added, self.sd**2 / 4))
        centres = low + np.arange(_COMPONENTS)[:, None] * width
        return type(self)(centres, weights.reshape(_COMPONENTS, size), sd)

    def below(self, z: Floats) -> Floats:
        """The distribution function, at z (..., T)."""
        each = zip(self.centres, self.weights, strict=True)
        return np.asarray(sum(w * special.ndtr((z - centre) / self.sd) for centre, w in each))

    def span(self, z: float) -> tuple[Floats, Floats]:
        """The least and the greatest of the components' points z sds from their centres."""
        return self.centres.min(0) + z * self.sd, self.centres.max(0) + z * self.sd

    def quantile(self, probability: float) -> Floats:
        """By bisection."""
        low, high = self.span(special.ndtri(probability))
        while (high - low).max() > _RESOLUTION:
            middle = (low + high) / 2
            short = self.below(middle) < probability
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high


class Outcomes(NamedTuple):
    """Rows with their margins, and a mixture for their scores unless those are standard."""

    family: Margin
    rows: RowParameters
    scores: Mixture | None = None

    @property
    def _scores(self) -> Mixture:
        return self.scores or Mixture.standard(len(self.rows.predictor))

    def chances(self) -> tuple[Floats, Floats]:
        """The values of each row's steps, and their probabilities: both (steps + 1, T)."""
        scores = self._scores
        values, cuts = self.family.steps(self.rows, scores.span(-_REACH)[0], scores.span(_REACH)[1])
        return values, np.diff(scores.below(cuts), axis=0, prepend=0, append=1)

    def mean_and_variance(self) -> tuple[Floats, Floats]:
        """Those of each response."""
        if self.scores is None:
            return self.family.mean_and_variance(self.rows)
        if self.family.normal:
            (centres, weights, sd) = self.scores
            variance = np.exp(self.rows.log_dispersion)
            centre = (weights * centres).sum(0)
            spread = sd**2 + (weights * (centres - centre) ** 2).sum(0)
            return self.family.quantile(centre, self.rows), variance * spread
        values, chances = self.chances()
        mean = (chances * values).sum(0)
        return mean, (chances * (values - mean) ** 2).sum(0)

    def quantile(self, probability: float) -> Floats:
        """The least response with at least that probability at or below it."""
        return self.family.quantile(self._scores.quantile(probability), self.rows)

    def at_most(self, y: Floats) -> Floats:
        """The probability of each y or less."""
        return self._scores.below(self.family.locate(y, self.rows).limits[1])


def observed_correlations(family: Margin, rows: RowParameters, pairs: Ints, rho: Floats) -> Floats:
    """Pearson's correlation of the responses of `pairs` (2, P) of rows, whose scores have ρ.

    By Mehler's series it is Σ ρⁿ aₙbₙ, for the two responses' coefficients in Hermite polynomials.
    """
    reach = np.full(len(rows.predictor), _REACH)
    values, cuts = family.steps(rows, -reach, reach)
    chances = np.diff(special.ndtr(cuts), axis=0, prepend=0, append=1)
    variance = (chances * (values - (chances * values).sum(0)) ** 2).sum(0)
    cuts = np.clip(cuts, -30, 30)
    term = (
        np.diff(values, axis=0)
        * np.exp(log_density(cuts))
        / np.sqrt(variance + np.finfo(float).tiny)
    )
    before = 0 * term
    total = np.zeros(len(rho))
    left = (variance > 0) * 1.0
    (a, b) = pairs
    for n in range(1, _MOST_TERMS):
        coefficient = term.sum(0) / np.sqrt(n)
        total += rho**n * coefficient[a] * coefficient[b]
        left = np.maximum(left - coefficient**2, 0)
        if not (np.abs(rho) ** (n + 1) * np.sqrt(left[a] * left[b]) > _NEGLIGIBLE).any():
            break
        term, before = (cuts * term - np.sqrt(n - 1) * before) / np.sqrt(n), term
    return total
