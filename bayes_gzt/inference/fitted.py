"""A design with an estimate: what every test, table and interval starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Floats
from ..design.design import Design
from ..estimation.estimate import Estimate, reml_shift
from ..estimation.integration import Integration
from ..estimation.objective import Objective
from ..estimation.refinement import error_of
from ..estimation.subspace import Subspace
from ..runtime.errors import tail_of
from . import outcomes, wald
from .errors.uncertainty import Cov, Uncertainty
from .prediction import Targets

# In standard errors, for the delta method's central differences.
_STEP = 1e-3


def bic_penalty(clusters: int, rows: int) -> float:
    """It counts clusters; or rows, as SAS does, where one cluster would give no penalty."""
    return float(np.log(clusters if clusters > 1 else rows))


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """It is `Inferred`. `Fit` is its public face."""

    design: Design
    estimate: Estimate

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
        return Objective(self.design.likelihood, self.estimate.reml)

    @cached_property
    def searched(self) -> Subspace:
        """The coefficients that were not held fixed."""
        return Subspace.holding(self.design.units, self.estimate.fixed)

    @cached_property
    def loglik(self) -> float:
        """With all its constants."""
        shift = reml_shift(self.design) if self.estimate.reml else 0.0
        return self.objective.value_and_score(self.phi)[0] + shift

    @cached_property
    def integration(self) -> Integration:
        """The error that integration by points leaves. It depends on the data and φ alone."""
        return self.estimate.integration or error_of(self.design, self.estimate)

    @property
    def n_params(self) -> int:
        """The number of coefficients that were estimated."""
        return int(np.isnan(self.estimate.fixed).sum())

    @property
    def aic(self) -> float:
        """NaN for a fit with priors."""
        return np.nan if self.estimate.priors else -2 * self.loglik + 2 * self.n_params

    @property
    def bic(self) -> float:
        """See `bic_penalty`."""
        return float(self.aic + self.n_params * (bic_penalty(*self._counts) - 2))

    @property
    def _counts(self) -> tuple[int, int]:
        return len(self.design.ids), len(self.design.likelihood.y)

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
        out = wald.table(self.theta, self.errors(cov), df, level, design.index)
        if len(untested := np.flatnonzero(~design.testable)):
            out.iloc[untested, out.columns.get_indexer(["statistic", "pvalue"])] = np.nan
        if random := design.likelihood.covariance.random:  # a pivot is positive, like an sd
            pivots = out.index[design.blocks.places("random")[random.pivots]]
            centre = out.loc[pivots, "estimate"]
            ratio = np.exp(np.minimum((out.loc[pivots, "upper"] - centre) / centre.abs(), 700))
            out.loc[pivots, "lower"], out.loc[pivots, "upper"] = centre / ratio, centre * ratio
        for _, own in design.likelihood.random_places:
            if self.estimate.boundary[own].any():
                out.loc[out.index[own], ["lower", "upper"]] = np.nan
        return out

    def intervals(self, level: float) -> pd.DataFrame:
        return self.table(None, level)[["estimate", "lower", "upper"]]

    def delta_errors(self, function: Callable[[Floats], Floats], cov: Cov | None) -> Floats:
        """The standard errors of a function that involves the mean only under a copula."""
        root, spread = self.uncertainty.root(cov), self.design.blocks.besides("mean")
        if self.design.likelihood.family.latent:
            spread = np.arange(len(root))
        directions = np.linalg.qr(root[spread].T, mode="r")
        variance = np.zeros(function(self.phi).shape)
        for direction in directions[directions.any(1)]:
            step = np.zeros(len(root))
            # A parameter that is barely determined must not be stepped out of its linear range.
            size = _STEP / max(1.0, np.abs(direction).max())
            step[spread] = size * direction
            variance += ((function(self.phi + step) - function(self.phi - step)) / (2 * size)) ** 2
        return np.sqrt(variance)

    def band(self, function: Callable[[Floats], Floats], level: float, cov: Cov | None) -> Floats:
        self.require_convergence("An interval")
        centre = function(self.phi)
        quantile = special.stdtrit(self.uncertainty.common_df(cov), tail_of(level))
        margin = -quantile * self.delta_errors(function, cov)
        return np.array([centre, centre - margin, centre + margin])

    def predict(self, targets: Targets, for_mean: bool, level: float) -> Floats:
        if self.design.likelihood.family.latent:
            root = self.uncertainty.root() if for_mean else None
            return outcomes.of_estimate(targets.forecast, self.phi, root, tail_of(level))
        (at, gradient), tail, blocks = targets(self.phi), tail_of(level), self.design.blocks
        se = np.linalg.norm(self.uncertainty.root()[blocks["mean"]].T @ gradient, axis=0)
        if not for_mean:
            margin = -special.stdtrit(at.df, tail) * np.hypot(at.scale, se)
            return np.array([at.mean, at.sd, at.mean - margin, at.mean + margin])
        df = self.uncertainty.degrees_of_freedom(blocks.join({"mean": gradient.T}), None)
        margin, link = (
            np.outer([1, -1], special.stdtrit(df, tail) * se),
            self.design.likelihood.link,
        )
        if targets.conditional:
            return np.array([at.mean, se, *(at.mean + margin)])
        limits = link.inverse(link.forward(at.mean) + margin / link.slope(at.mean))
        return np.array([at.mean, se, *limits])

    def simulate(self, rng: np.random.Generator, size: int) -> Floats:
        return self.design.likelihood.draw(self.phi, rng, size)
