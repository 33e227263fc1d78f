"""Families whose density depends on the residuals only through their Mahalanobis distance."""

from abc import abstractmethod
from functools import partial

import numpy as np

from ..core.arrays import Floats, Ints
from ..covariance import roots
from ..covariance.covariance import Tails
from ..covariance.information import information
from .base import Curvature, Family, Moments, Score


class Elliptical(Family):
    """log f = radial(m, quad) − ½ log|Σ|, for a cluster of m rows at squared distance `quad`."""

    @abstractmethod
    def radial(self, own: Floats, m: Ints, quad: Floats) -> Floats:
        """Each cluster's log-density, less half the log-determinant of its scale matrix."""

    @abstractmethod
    def weights(self, own: Floats, m: Ints, quad: Floats) -> Floats:
        """−2 ∂radial/∂quad, the weight of each cluster's residuals in the score."""

    def own_scores(self, own: Floats, m: Ints, quad: Floats) -> Floats:
        """∂radial/∂own: shape (n, parameters)."""
        return np.zeros((len(m), 0))

    @abstractmethod
    def efficiency(self, own: Floats, m: Ints) -> Floats:
        """Each cluster's information in the mean, as a share of the Gaussian's."""

    def further_information(self, own: Floats, m: Ints, traces: Floats) -> Floats:
        """The terms, in the covariance's parameters and then `own`, that the Gaussian form lacks.

        `traces` (n, k) holds tr(Σ⁻¹ ∂Σ).
        """
        return np.zeros((traces.shape[1],) * 2)

    @abstractmethod
    def mixing(self, own: Floats, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        """The factors that turn each cluster's Gaussian draw into one of this family."""

    def kernel_df(self, own: Floats) -> float | None:
        """ν, if `weights` and `efficiency` are those of a t, which the fused kernel knows."""
        return None

    def _tails(self, at: Moments) -> Tails:
        sizes = at.covariance.layout.sizes
        return Tails(partial(self.weights, at.own, sizes), self.kernel_df(at.own))

    def pointwise(self, y: Floats, at: Moments) -> Floats:
        found = at.covariance.solve(((y - at.mean) * at.covariance.inverse_sd)[None])
        return self.radial(at.own, at.covariance.layout.sizes, found.quad) - found.logdet / 2

    def score(self, y: Floats, at: Moments) -> Score:
        covariance, m = at.covariance, at.covariance.layout.sizes
        e = ((y - at.mean) * covariance.inverse_sd)[None]
        found, gradient = covariance.differentiate(e, self._tails(at))
        value = self.radial(at.own, m, found.quad).sum() - found.logdet.sum() / 2
        in_mean = found.solved[0] * covariance.inverse_sd
        if not self.gaussian:
            in_mean *= self.weights(at.own, m, found.quad)[covariance.layout.cluster]
        if not at.link.identity:
            in_mean *= at.link.slope(at.mean)
        return Score(value, in_mean, gradient, self.own_scores(at.own, m, found.quad).sum(0))

    def curvature(self, y: Floats, x: Floats, at: Moments) -> Curvature:
        layout, p = at.covariance.layout, len(x)
        x = x if at.link.identity else x * at.link.slope(at.mean)
        e, m = np.vstack([y - at.mean, x]) * at.covariance.inverse_sd, layout.sizes
        efficiency = self.efficiency(at.own, m)
        found = information(at.covariance, e, self._tails(at), efficiency)
        solved, quad = found.solution.solved, found.solution.quad
        weighted = solved[0] * self.weights(at.own, m, quad)[layout.cluster]
        in_mean = layout.by_cluster(e[1:] * weighted).T
        scores = np.hstack([in_mean, found.scores, self.own_scores(at.own, m, quad)])
        matrix, end = np.zeros((scores.shape[1],) * 2), p + len(found.matrix)
        matrix[:p, :p] = e[1:] @ (solved[1:] * efficiency[layout.cluster]).T
        matrix[p:, p:] = self.further_information(at.own, m, found.traces)
        matrix[p:end, p:end] += found.matrix
        return Curvature((matrix + matrix.T) / 2, scores, found.largest)

    def draw(self, at: Moments, rng: np.random.Generator, size: int) -> Floats:
        layout, e = at.covariance.layout, roots.draw(at.covariance, rng, size)
        e *= self.mixing(at.own, rng, (size, len(layout.sizes)))[:, layout.cluster]
        return at.mean + np.exp(at.covariance.log_variance / 2) * e
