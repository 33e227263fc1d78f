"""What a way of joining rows provides: a cluster's density, its draws and its residuals."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, NamedTuple, Self

import numpy as np
from scipy import special

from ...core.arrays import Floats, Ints
from ...core.layout import Layout
from ...core.parameters import Block
from ...covariance.covariance import Covariance, Gradient
from ..base import Family, RowParameters
from ..links import LINKS, Link
from ..margin import ScoreLimits
from .integration_plan import IntegrationPlan

if TYPE_CHECKING:
    from .mixed.terms import MixedTerms

# What a method may need of a model.
type Need = Literal[
    "independent clusters",  # the log-likelihood is a sum over clusters
    "a Fisher information",  # which `curvature` then gives exactly
    "a scale matrix",  # Σ describes the responses, and not only their normal scores
    "elliptical errors",  # given other rows, a row's mean is linear in them
    "Gaussian errors",
]


class MixedAt(NamedTuple):
    """The random terms that are integrated numerically, at some parameters."""

    terms: "MixedTerms"
    values: Floats  # the entries of their L
    phi: Floats  # all the parameters


class Moments(NamedTuple):
    """What the parameters say about the rows, where the effects of `mixed` are zero."""

    mean: Floats  # (N,), μ: the inverse link of η
    covariance: Covariance
    own: Floats  # the family's parameters
    predictor: Floats | None = None  # (N,), η, unless it is μ
    link: Link = LINKS["identity"]
    known: Floats | None = None  # (N,), the column that the family's option names
    plan: IntegrationPlan | None = None
    zero: Floats | None = None  # (N,), the predictor of `zero=` or `hurdle=`
    mixed: MixedAt | None = None

    @property
    def rows(self) -> RowParameters:
        """The parameters of each row, apart from any random effects."""
        predictors: dict[Block, Floats] = {
            "mean": self.mean if self.predictor is None else self.predictor,
            "variance": self.covariance.log_variance,
        }
        if self.zero is not None:
            predictors["zero"] = self.zero
        known = np.zeros(len(self.mean)) if self.known is None else self.known
        return RowParameters(predictors, known, self.own, self.link)


class Score(NamedTuple):
    """The log-density of all clusters, and its gradient."""

    value: float
    coefficients: Mapping[Block, Floats]  # in those of each design
    covariance: Gradient
    own: Floats
    mixed: Floats | float = 0.0  # in the entries of L, for `Moments.mixed`


class Curvature(NamedTuple):
    """The expected information, and what was computed on the way to it.

    A model without "a Fisher information" gives a positive definite stand-in, which serves to
    steer and to scale but not for standard errors.
    """

    information: Floats  # (k, k)
    scores: Floats  # (clusters, k)
    largest: float  # the largest entry of any R⁻¹
    values: Floats | None = None  # (clusters,), the log-densities, if they were integrated


class Predictive(NamedTuple):
    """Each row is mean + scale × a t variable with `df` degrees of freedom."""

    mean: Floats
    scale: Floats
    df: Floats

    @property
    def sd(self) -> Floats:
        """The standard deviation, which is infinite for two degrees of freedom or fewer."""
        with np.errstate(divide="ignore"):
            return np.asarray(self.scale / np.sqrt(np.maximum(1 - 2 / self.df, 0)))


class Joint(ABC):
    """The distribution of a cluster's responses y, given its family and its covariance."""

    family: Family
    # The points for each cluster whose density is an integral; 0 if none can be.
    points = 0
    # Those with which a fit looks for its maximum.
    first_points = 0
    # The residuals that look like noise if the model is right.
    plain_residuals: Literal["pearson", "quantile"] = "pearson"

    @abstractmethod
    def provides(self, need: Need) -> bool:
        """Whether the model has this."""

    def refusal(self, need: Need, what: str) -> str:
        """Why `what` cannot be done without something that the model lacks, and what can."""
        return f"{what} needs {need}, which a model with {self.family.argument} does not have."

    @property
    def has_two_scales(self) -> bool:
        """Whether R is the correlation of normal scores, and the responses have another."""
        return not self.provides("a scale matrix")

    @abstractmethod
    def pointwise(self, y: Floats, at: Moments) -> Floats:
        """The log-density of each cluster."""

    @abstractmethod
    def score(self, y: Floats, designs: Mapping[Block, Floats], at: Moments) -> Score:
        """The log-density and its gradient; see `curvature`."""

    def by_cluster(
        self, y: Floats, designs: Mapping[Block, Floats], at: Moments
    ) -> tuple[Floats, Floats]:
        """Each cluster's log-density (n,), and its score (n, k) in the order of `curvature`."""
        curvature = self.curvature(y, designs, at)
        values = self.pointwise(y, at) if curvature.values is None else curvature.values
        return values, curvature.scores

    @abstractmethod
    def curvature(self, y: Floats, designs: Mapping[Block, Floats], at: Moments) -> Curvature:
        """The information in the coefficients of `designs`, the covariance and the family in turn.

        `designs` has the columns (p, N) of each predictor that is not the covariance's. The
        entries of L for `Moments.mixed` come last.
        """

    @abstractmethod
    def draw(
        self, at: Moments, rng: np.random.Generator, size: int, quickly: bool = False
    ) -> Floats:
        """Responses (size, N); see `Covariance.colour`."""

    def plan(
        self, layout: Layout, y: Floats, known: Floats | None, keys: Ints
    ) -> IntegrationPlan | None:
        """How each cluster is integrated, if any is."""
        return None

    def using(self, points: int, replicate: int = 0) -> Self:
        """The same with so many points, from another scramble for each `replicate`."""
        return self

    def score_limits(self, y: Floats, at: Moments) -> ScoreLimits | None:
        """Where the responses put their normal scores, if the density is computed from those."""
        return None

    @abstractmethod
    def raw_residuals(self, y: Floats, at: Moments) -> tuple[Floats, Floats]:
        """y less its mean, and the sd of y; for t errors, its scale."""

    @abstractmethod
    def quantile_residuals(self, y: Floats, at: Moments, rng: np.random.Generator) -> Floats:
        """Φ⁻¹(F(y)), which is standard normal under the model (Dunn and Smyth, 1996)."""

    @abstractmethod
    def whitened_residuals(self, y: Floats, at: Moments, rng: np.random.Generator) -> Floats:
        """Residuals with no correlation left, and unit scale."""

    def product_residuals(self, y: Floats, at: Moments) -> Floats:
        """Residuals of which the product of two has the responses' correlation for its mean."""
        raw, sd = self.raw_residuals(y, at)
        return raw / sd

    def standard_residuals(self, y: Floats, at: Moments) -> Floats:
        """As `product_residuals`, but their squares average 1 even where some are censored."""
        return self.product_residuals(y, at)

    def score_products(
        self, y: Floats, at: Moments, pairs: tuple[Ints, Ints], rho: Floats, stratum: Ints
    ) -> Floats | None:
        """What pairs of rows say of R, if the products of their residuals do not say it."""
        return None

    def observed_correlations(self, at: Moments, a: Ints, b: Ints, rho: Floats) -> Floats:
        """The correlations of the responses of rows a and b, whose entries of R are ρ."""
        return rho

    def df(self, own: Floats) -> float:
        """The degrees of freedom of the t that a whitened residual follows, or infinity."""
        return np.inf

    def given(self, own: Floats, m: Ints, quad: Floats) -> tuple[Floats, Floats]:
        """For a further row of clusters with m rows at squared distance `quad`.

        Returns the factor on the row's Gaussian conditional variance, and its degrees of freedom.
        """
        nu = self.df(own)
        factor = np.ones(len(m)) if nu == np.inf else (nu + quad) / (nu + m)
        return factor, np.asarray(nu + m, float)

    def outlying(self, own: Floats, m: Ints, quad: Floats) -> Floats:
        """The chance of a greater squared Mahalanobis distance."""
        nu = self.df(own)
        chance = special.chdtrc(m, quad) if nu == np.inf else special.fdtrc(m, nu, quad / m)
        return np.asarray(chance)
