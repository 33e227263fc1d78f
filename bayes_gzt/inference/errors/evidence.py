"""What the data say about one `s()` or `shrink()` term, whatever its scale τ.

Around the estimate the log-likelihood is taken to be quadratic, and the other coefficients are
integrated out. The term then falls into independent directions. Each has a score z, which is
standard normal if the term has no effect, and an information λ. A fit keeps the share
λτ²/(1 + λτ²) of each z, and the sum of those shares is the effective degrees of freedom.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from ...core.arrays import Floats
from ...design.design import Design
from ...estimation.information import observed_information
from ...estimation.subspace import Subspace
from ...likelihood.shared import profiled

# The values of λτ² in the best determined direction: from no effect to no shrinkage.
_GRID = np.append(0.0, np.logspace(-2, 9, 89))
# Other terms fit all of a direction that is left with less than this share of the information.
_ALIASED = 1e-10
# So many points on a sphere give a p-value of 0.05 to within about 0.001.
_POINTS = 10_000


def without_scales(subspace: Subspace, phi: Floats) -> Subspace:
    """The subspace with the scales held where they are."""
    return subspace.pinning(subspace.units.blocks.join({"scale": 1.0}) > 0, phi)


def observed_along(
    score: Callable[[Floats], Floats], phi: Floats, basis: Floats, expected: Floats
) -> Floats:
    """The observed information (k, k) within the span of a basis. It may be singular."""
    sizes = np.sqrt(np.maximum(np.diag(basis.T @ expected @ basis), 0))
    basis = basis[:, sizes > 0]
    sizes = sizes[sizes > 0]
    coordinates = sizes[:, None] * np.linalg.pinv(basis)
    return np.asarray(coordinates.T @ observed_information(score, phi, basis / sizes) @ coordinates)


@dataclass(frozen=True)
class Evidence:
    """A term's r directions in φ, each of unit information, and a smooth's free line."""

    line: Floats  # (k, 1), or (k, 0) if there is none
    directions: Floats  # (k, r), the best determined first
    informations: Floats  # λ, (r,)
    slope: Floats  # (k,), the score where the term's own coefficients are zero
    scale: float  # τ, in working units

    @classmethod
    def of_terms(
        cls, design: Design, phi: Floats, free: Subspace, score: Floats, information: Floats
    ) -> list[Self]:
        """That of each term. The score and the information include every term's prior."""
        count = design.blocks.count("scale")
        return [cls._of(design, j, phi, free, score, information) for j in range(count)]

    @classmethod
    def _of(
        cls, design: Design, j: int, phi: Floats, free: Subspace, score: Floats, information: Floats
    ) -> Self:
        shared = design.likelihood.shared
        assert shared
        part, term = design.encoder.penalised[j]
        own = np.isin(np.arange(len(phi)), design.blocks.places(part)[term.every_column])
        own &= free.free | ~design.likelihood.ordinary  # a line that is held is an offset
        precisions = shared.precisions(phi) * own
        information = information - np.diag(precisions)
        effect = design.to_working @ (own * (design.to_data @ phi))
        slope = score + precisions * phi + information @ effect

        others = free.pinning(own, phi).basis
        line = design.to_working[:, own & design.likelihood.ordinary]
        line = profiled(information, line, others)
        line = line / np.sqrt(np.diag(line.T @ information @ line))
        columns = shared.directions[:, shared.term == j]
        whole = np.vdot(columns, information @ columns)
        columns = profiled(information, columns, np.hstack([others, line]))
        values, vectors = np.linalg.eigh(columns.T @ information @ columns)
        kept = np.flatnonzero(values > _ALIASED * whole)[::-1]
        directions = columns @ vectors[:, kept] / np.sqrt(values[kept])
        return cls(line, directions, values[kept], slope, abs(float(phi[shared.scales[j]])))

    def shares(self, variances: Floats) -> Floats:
        """The shares (..., r) that a fit keeps, at some values of τ²."""
        return np.asarray(1 - 1 / (1 + np.multiply.outer(variances, self.informations)))

    def edf(self, scale: Floats | float) -> Floats:
        """The effective degrees of freedom at a value of τ. A free line counts as one."""
        return np.asarray(self.line.shape[1] + self.shares(np.square(scale)).sum(-1))

    def _grid(self) -> tuple[Floats, Floats]:
        """For each τ² of a grid, the shares (g, r) and the price (g,) of the term.

        Twice the log of the marginal likelihood is the sum of share × z², less that price.
        """
        variances = np.sort(np.append(_GRID / self.informations.max(initial=0), self.scale**2))
        prices = np.log1p(np.outer(variances, self.informations)).sum(1)
        return self.shares(variances), prices

    def widening(self) -> Floats:
        """Columns (k, r) to add to the root of a covariance that takes τ as known.

        Given τ, a direction's variance is its share. Averaged over τ it may be greater, above all
        if the estimate of τ is zero. The average is over the marginal likelihood, with a prior that
        is flat in the root of the edf. That is flat in τ near zero, and has a finite integral.
        """
        if not len(self.informations):
            return self.directions
        shares, prices = self._grid()
        heights = (shares @ (self.slope @ self.directions) ** 2 - prices) / 2
        weights = np.exp(heights - heights.max()) * np.gradient(np.sqrt(shares.sum(1)))
        added = np.average(shares, 0, weights) - self.shares(np.square(self.scale))
        return np.asarray(self.directions * np.sqrt(np.maximum(added, 0)))

    def test(self, df: float, deflation: float) -> tuple[float, float]:
        """The likelihood ratio statistic for no effect at all, and its p-value.

        The null distribution is Crainiceanu and Ruppert's (2004), for scores whose variance was
        estimated on `df` degrees of freedom, and is too small by the factor `deflation`. Along any
        ray the statistic grows with the scores' length, which is integrated out exactly.
        """
        if not len(self.informations):
            return np.nan, np.nan
        shares, prices = self._grid()
        shares = np.hstack([np.ones((len(shares), self.line.shape[1])), shares])
        squares = deflation * (self.slope @ np.hstack([self.line, self.directions])) ** 2
        statistic = float((shares @ squares - prices).max())
        if statistic <= 0:
            return 0.0, 1.0
        rays = np.random.default_rng(0).standard_normal((_POINTS, len(squares))) ** 2
        rays /= rays.sum(1, keepdims=True)
        with np.errstate(divide="ignore"):
            lengths = ((statistic + prices) / (rays @ shares.T)).min(1)
        if np.isinf(df):
            return statistic, float(special.chdtrc(len(squares), lengths).mean())
        return statistic, float(special.fdtrc(len(squares), df, lengths / len(squares)).mean())
