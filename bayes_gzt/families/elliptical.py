"""Families of errors whose joint density is a function of their Mahalanobis distance."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from ..core.arrays import Floats, Ints
from .base import Family, RowParameters


class EllipticalFamily(Family):
    """Its methods take clusters of m rows at squared distances `quad`; one row has m = 1."""

    # Whether errors are Gaussian, as REML and the small-sample degrees of freedom assume.
    gaussian: ClassVar[bool] = False

    @abstractmethod
    def df(self, own: Floats) -> float:
        """The degrees of freedom of the t that a standardized residual follows, or infinity."""

    def mean_and_variance(self, rows: RowParameters) -> tuple[Floats, Floats]:
        nu = self.df(rows.own)
        return rows.mu, np.exp(rows.log_dispersion) * (1 / (1 - 2 / nu) if nu > 2 else np.inf)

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
