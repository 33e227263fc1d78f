"""A design with an estimate: what every test, table and interval starts from."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from ..core.arrays import Floats, Ints
from ..design.design import Design
from ..estimation.boundary import lifted
from ..estimation.estimate import Estimate, reml_shift
from ..estimation.integration import Integration
from ..estimation.objective import Objective
from ..estimation.refinement import error_of
from ..estimation.shards import shards_of
from ..estimation.subspace import Subspace
from ..families.joining.base import Predictive
from ..runtime.errors import tail_of, warn
from . import dispersion, outcomes, residuals
from .averages import Averages
from .errors.uncertainty import FEWEST_DF, Cov, Uncertainty
from .forecast import Forecast
from .groups import independent_sets
from .prediction import Targets

# In standard errors, for the delta method's central differences.
_STEP = 1e-3
# The exponential of more than this would overflow.
_LARGEST_LOG = 700


def bic_penalty(clusters: int, rows: int) -> float:
    """The log of the number of clusters; or of rows, as in SAS, if there is only one cluster."""
    return float(np.log(clusters if clusters > 1 else rows))


class Interior(NamedTuple):
    """Coefficients and the root of their covariance, in the data's units."""

    theta: Floats
    root: Floats


def wald_table(
    estimate: Floats, se: Floats, df: Floats, level: float, index: pd.Index, null: ArrayLike = 0.0
) -> pd.DataFrame:
    """Estimates with their t (or, for infinite `df`, normal) tests and intervals."""
    df = np.where(np.isnan(se), np.nan, df)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.subtract(estimate, null) / se
        margin = -special.stdtrit(df, tail_of(level)) * se
    columns = {"estimate": estimate, "se": se, "statistic": statistic, "df": df}
    columns |= {"pvalue": 2 * special.stdtr(df, -np.abs(statistic))}
    return pd.DataFrame(columns | {"lower": estimate - margin, "upper": estimate + margin}, index)


def _delta_errors(
    function: Callable[[Floats], Floats], phi: Floats, root: Floats, places: Ints
) -> Floats:
    """The standard errors that a function of φ has from the coefficients at some places."""
    directions = np.linalg.qr(root[places].T, mode="r")
    variance = np.zeros(function(phi).shape)
    for direction in directions[directions.any(1)]:
        step = np.zeros(len(root))
        # A parameter that is barely determined must not be stepped out of its linear range.
        size = _STEP / max(1.0, np.abs(direction).max())
        step[places] = size * direction
        variance += ((function(phi + step) - function(phi - step)) / (2 * size)) ** 2
    return np.sqrt(variance)


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """An estimate with its design. It follows the protocol `Inferred`, and `Fit` wraps it."""

    design: Design
    estimate: Estimate
    warnings: tuple[str, ...] = field(default=(), kw_only=True)  # raised on the way here

    @property
    def phi(self) -> Floats:
        """The working coefficients."""
        return self.estimate.phi

    @property
    def theta(self) -> Floats:
        """The coefficients in the data's units."""
        fixed = self.estimate.fixed
        return np.where(np.isnan(fixed), self.design.to_data @ self.phi, fixed)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The covariances of the estimate."""
        return Uncertainty(self.design, self.estimate)

    @cached_property
    def objective(self) -> Objective:
        """The log-likelihood or the REML criterion, without any prior."""
        return shards_of(self.design, "A profile").objective(self.estimate.reml)

    @cached_property
    def searched(self) -> Subspace:
        """The coefficients that were not held fixed."""
        return Subspace.holding(self.design.units, self.estimate.fixed)

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood with all its constants, or the REML criterion."""
        shift = reml_shift(self.design) if self.estimate.reml else 0.0
        return self.objective.marginal(self.phi) + shift

    @cached_property
    def integration(self) -> Integration:
        """The error that integration by points leaves. It depends on the data and φ alone."""
        return self.estimate.integration or error_of(self.design, self.estimate)

    @cached_property
    def excess(self) -> dispersion.Excess | None:
        """The overdispersion, if the family fixes a variance."""
        return dispersion.excess(self.design.likelihood, self.phi)

    def warn_of_bias(self) -> None:
        """Warn of an overdispersion that biases the estimates, as it does under a correlation."""
        if self.converged and self.design.likelihood.covariance.pieces.correlation:
            for message in dispersion.notes(self.design, self.excess):
                warn(message)

    @property
    def n_params(self) -> int:
        """The number of coefficients that were estimated. Shared ones are integrated out."""
        shared = self.design.likelihood.shared
        return int(np.isnan(self.estimate.fixed).sum()) - (len(shared.places) if shared else 0)

    @property
    def aic(self) -> float:
        """Akaike's criterion; NaN for a fit with priors."""
        return np.nan if self.estimate.priors else -2 * self.loglik + 2 * self.n_params

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the `bic_penalty`."""
        penalty = bic_penalty(independent_sets(self.design), shards_of(self.design).n_obs)
        return float(self.aic + self.n_params * (penalty - 2))

    @property
    def averages(self) -> Averages | None:
        """The means over all the rows, if the design holds only a sample of them."""
        return None

    @property
    def correlation_limits(self) -> Floats | None:
        """The least and the greatest fitted correlation, likewise; empty if there is no pair."""
        return None

    @property
    def converged(self) -> bool:
        """Whether the score is zero at a regular point."""
        return not self.estimate.optimizer.failure

    def require_convergence(self, what: str) -> None:
        """Refuse `what` unless the fit converged."""
        if not self.converged:
            failure = self.estimate.optimizer.failure
            raise ValueError(f"{what} is not valid: the fit did not converge. {failure}")

    def require_likelihood(self, what: str) -> None:
        """Refuse `what` unless this is a maximum of the likelihood."""
        self.require_convergence(what)
        if self.estimate.priors:
            raise ValueError(f"{what} needs a maximum likelihood fit, but this one has priors.")

    def data_root(self, cov: Cov | None) -> Floats:
        """The root of the covariance, in the data's units."""
        root = self.design.to_data @ self.uncertainty.root(cov)
        root[~self.uncertainty.subspace.free] = 0
        return root

    def errors(self, cov: Cov | None) -> Floats:
        """Standard errors; NaN for coefficients that are fixed or on the boundary."""
        se = np.linalg.norm(self.data_root(cov), axis=1)
        return np.where(se > 0, se, np.nan)

    def table(self, cov: Cov | None, level: float) -> pd.DataFrame:
        """See `Fit.table`."""
        design = self.design
        df = self.uncertainty.degrees_of_freedom(design.to_data, cov)
        table = wald_table(self.theta, self.errors(cov), df, level, design.index)
        untested = np.flatnonzero(~design.testable)
        if len(untested):
            table.iloc[untested, table.columns.get_indexer(["statistic", "pvalue"])] = np.nan
        positive = design.blocks.places("scale")
        if random := design.likelihood.random:  # a pivot is positive, like an sd
            positive = np.append(positive, design.blocks.places("random")[random.pivots])
        if len(positive):
            sds = table.index[positive]
            centre = table.loc[sds, "estimate"]
            ratio = np.exp(
                np.minimum((table.loc[sds, "upper"] - centre) / centre.abs(), _LARGEST_LOG)
            )
            table.loc[sds, "lower"] = centre / ratio
            table.loc[sds, "upper"] = centre * ratio
        for _, places in design.likelihood.random_places:
            if self.estimate.boundary[places].any():
                table.loc[table.index[places], ["lower", "upper"]] = np.nan
        return table

    def intervals(self, level: float) -> pd.DataFrame:
        return self.table(None, level)[["estimate", "lower", "upper"]]

    def delta_errors(self, function: Callable[[Floats], Floats], cov: Cov | None) -> Floats:
        """The standard errors of a function that involves the mean only under a copula."""
        root = self.uncertainty.wide_root(cov)
        spread = self.design.blocks.besides("mean")
        if not self.design.likelihood.provides("elliptical errors"):
            spread = np.arange(len(root))
        return _delta_errors(function, self.phi, root, spread)

    @cached_property
    def interior(self) -> Interior:
        """The estimate and its errors, moved just clear of any singular random term.

        On the boundary a variance has no standard error, yet a zero does not mean that it is known.
        """
        estimate = self.estimate
        block = self.design.blocks["random"]
        if estimate.boundary[block].any():
            phi = self.searched.project(lifted(self.design.likelihood, self.phi))
            flags = estimate.boundary.copy()
            flags[block] = False
            moved = replace(
                self, estimate=estimate._replace(phi=phi, boundary=flags, curvature=None)
            )
            has_fisher = self.design.likelihood.provides("a Fisher information")
            with suppress(ValueError):  # an observed information need not be positive there
                root = moved.data_root("fisher" if has_fisher else "observed")
                if not np.isnan(root).any():
                    return Interior(moved.theta, root)
        return Interior(self.theta, self.data_root(None))

    def band(self, function: Callable[[Floats], Floats], level: float, cov: Cov | None) -> Floats:
        self.require_convergence("An interval")
        centre = function(self.phi)
        quantile = special.stdtrit(self.uncertainty.common_df(cov), tail_of(level))
        margin = -quantile * self.delta_errors(function, cov)
        return np.array([centre, centre - margin, centre + margin])

    def expected(self, function: Callable[[Floats], Floats]) -> Floats:
        return function(self.phi)

    def fitted_values(self) -> Floats:
        return residuals.fitted_values(self.design.likelihood, self.phi)

    def _working(self, interior: Interior | None) -> tuple[Floats, Floats]:
        """The `interior` in working coefficients."""
        theta, root = interior or self.interior
        return self.design.to_working @ theta, self.design.to_working @ root

    def predict(self, targets: Targets, level: float, interior: Interior | None = None) -> Floats:
        """Mean, sd and limits. A copy without the rows must be given the original's `interior`."""
        tail = tail_of(level)
        blocks = self.design.blocks
        forecast = targets.forecast
        if not self.design.likelihood.provides("elliptical errors"):
            errors = None
            if forecast.aim == "own mean":
                errors = self._working(interior)
            elif forecast.aim == "mean":
                errors = self.phi, self.uncertainty.root()
            return outcomes.of_estimate(forecast, self.phi, errors, tail, targets.keeps_effects)
        predictive, gradient = forecast.linear(self.phi)
        se = np.linalg.norm(self.uncertainty.root()[blocks["mean"]].T @ gradient, axis=0)
        if not targets.for_mean:
            margin = -special.stdtrit(predictive.df, tail) * np.hypot(predictive.scale, se)
            return np.array(
                [predictive.mean, predictive.sd, predictive.mean - margin, predictive.mean + margin]
            )
        df = self.uncertainty.degrees_of_freedom(blocks.join({"mean": gradient.T}), None)
        if forecast.conditional:
            sd, scale, df = self._errors_given_rows(forecast, predictive, se, df, interior)
            margin = -special.stdtrit(df, tail) * scale
            return np.array(
                [predictive.mean, sd, predictive.mean - margin, predictive.mean + margin]
            )
        margin = np.outer([1, -1], special.stdtrit(df, tail) * se)
        link = self.design.likelihood.link
        limits = link.inverse(link.forward(predictive.mean) + margin / link.slope(predictive.mean))
        return np.array([predictive.mean, se, *limits])

    def _errors_given_rows(
        self,
        forecast: Forecast,
        predictive: Predictive,
        se: Floats,
        df: Floats,
        interior: Interior | None,
    ) -> Floats:
        """For means that depend on observed rows: the sd, and the scale and df of an interval.

        Three errors add up: that of the random effects, in `predictive`; that of β, which is `se`
        on `df` degrees of freedom; and that of the covariance's parameters, which set how far the
        rows move the mean (Kass and Steffey, 1989).
        """

        def mean_and_variance(phi: Floats) -> Floats:
            moved = forecast.linear(phi)[0]
            return np.array([moved.mean, moved.scale**2])

        phi, root = self._working(interior)
        if np.isnan(root).any():
            return np.full((3, len(se)), np.nan)
        design = self.design
        from_covariance, of_variance = _delta_errors(
            mean_and_variance, phi, root, design.blocks.besides("mean")
        )
        sd = np.sqrt(predictive.sd**2 + se**2 + from_covariance**2)
        variance = predictive.scale**2 + se**2 + from_covariance**2
        if design.encoder.random:
            # The effects' estimated variance is short by about as much (Prasad and Rao, 1990).
            variance += from_covariance**2
        # Satterthwaite's rule. Both variances grow with the same parameters, so their errors add.
        error_of_variance = of_variance + se**2 * np.sqrt(2 / df)
        squared = np.maximum(variance**2, np.finfo(float).tiny)
        inverse_df = np.minimum(error_of_variance**2 / (2 * squared), 1 / np.minimum(df, FEWEST_DF))
        inverse_df += predictive.scale**4 / (predictive.df * squared)  # the tails of t errors
        with np.errstate(divide="ignore"):
            return np.array([sd, np.sqrt(variance), 1 / inverse_df])

    def simulate(self, rng: np.random.Generator, size: int) -> Floats:
        return self.design.likelihood.draw(self.phi, rng, size)
