"""Rows whose density depends on their residuals only through the Mahalanobis distance."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy import special

from ...core.arrays import Floats
from ...core.parameters import Block
from ...covariance.covariance import Tails
from ...covariance.information import information
from ..elliptical import EllipticalFamily
from .base import Curvature, Joint, Moments, Need, Score


def _standardized(y: Floats, at: Moments) -> Floats:
    return ((y - at.mean) * at.covariance.inverse_sd)[None]


class Elliptical(Joint):
    """log f = radial(m, quad) − ½ log|Σ|, for a cluster of m rows at squared distance `quad`."""

    family: EllipticalFamily

    def __init__(self, family: EllipticalFamily) -> None:
        self.family = family

    def provides(self, need: Need) -> bool:
        return need != "Gaussian errors" or self.family.gaussian

    def df(self, own: Floats) -> float:
        return self.family.df(own)

    def _tails(self, at: Moments) -> Tails:
        weights = partial(self.family.weights, at.own, at.covariance.layout.sizes)
        return Tails(weights, self.family.kernel_df(at.own))

    def pointwise(self, y: Floats, at: Moments) -> Floats:
        solution = at.covariance.solve(_standardized(y, at))
        radial = self.family.radial(at.own, at.covariance.layout.sizes, solution.quad)
        return radial - solution.logdet / 2

    def score(self, y: Floats, designs: Mapping[Block, Floats], at: Moments) -> Score:
        family = self.family
        covariance = at.covariance
        m = at.covariance.layout.sizes
        solution, gradient = covariance.differentiate(_standardized(y, at), self._tails(at))
        value = family.radial(at.own, m, solution.quad).sum() - solution.logdet.sum() / 2
        in_mean = solution.solved[0] * covariance.inverse_sd
        if not family.gaussian:
            in_mean *= family.weights(at.own, m, solution.quad)[covariance.layout.cluster]
        if not at.link.identity:
            in_mean *= at.link.slope(at.mean)
        in_own = family.own_scores(at.own, m, solution.quad).sum(0)
        return Score(value, {"mean": designs["mean"] @ in_mean}, gradient, in_own)

    def curvature(self, y: Floats, designs: Mapping[Block, Floats], at: Moments) -> Curvature:
        family, layout = self.family, at.covariance.layout
        x = designs["mean"] if at.link.identity else designs["mean"] * at.link.slope(at.mean)
        e = np.vstack([y - at.mean, x]) * at.covariance.inverse_sd
        m = layout.sizes
        p = len(x)
        efficiency = family.efficiency(at.own, m)
        of_covariance = information(at.covariance, e, self._tails(at), efficiency)
        solved, quad = of_covariance.solution.solved, of_covariance.solution.quad
        weighted = solved[0] * family.weights(at.own, m, quad)[layout.cluster]
        in_mean = layout.by_cluster(e[1:] * weighted).T
        scores = np.hstack([in_mean, of_covariance.scores, family.own_scores(at.own, m, quad)])
        matrix = np.zeros((scores.shape[1],) * 2)
        matrix[:p, :p] = e[1:] @ (solved[1:] * efficiency[layout.cluster]).T
        matrix[p:, p:] = family.further_information(at.own, m, of_covariance.traces)
        end = p + len(of_covariance.matrix)
        matrix[p:end, p:end] += of_covariance.matrix
        return Curvature((matrix + matrix.T) / 2, scores, of_covariance.largest)

    def draw(
        self, at: Moments, rng: np.random.Generator, size: int, quickly: bool = False
    ) -> Floats:
        layout = at.covariance.layout
        e = at.covariance.draw(rng, size, quickly)
        e *= self.family.mixing(at.own, rng, (size, len(layout.sizes)))[:, layout.cluster]
        return at.mean + np.exp(at.covariance.log_variance / 2) * e

    def raw_residuals(self, y: Floats, at: Moments) -> tuple[Floats, Floats]:
        return y - at.mean, np.sqrt(at.covariance.variances())

    def quantile_residuals(self, y: Floats, at: Moments, rng: np.random.Generator) -> Floats:
        e = np.divide(*self.raw_residuals(y, at))
        nu = self.df(at.own)
        return e if nu == np.inf else -np.sign(e) * special.ndtri(special.stdtr(nu, -np.abs(e)))

    def whitened_residuals(
        self, y: Floats, at: Moments, rng: np.random.Generator | None = None
    ) -> Floats:
        return np.asarray(at.covariance.whiten(_standardized(y, at))[0])

    def product_residuals(self, y: Floats, at: Moments) -> Floats:
        """Given its residuals, a cluster's t errors are Gaussian ones times a known factor."""
        pearson = super().product_residuals(y, at)
        layout = at.covariance.layout
        if self.family.gaussian:
            return pearson
        squared = layout.by_cluster(self.whitened_residuals(y, at) ** 2)
        return pearson / np.sqrt(self.given(at.own, layout.sizes, squared)[0])[layout.cluster]
