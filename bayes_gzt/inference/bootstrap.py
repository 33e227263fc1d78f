"""The cluster bootstrap, and the parametric bootstrap of a likelihood ratio."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Floats, Ints
from ..design.design import Design
from ..estimation import convergence, disagreement, modes
from ..estimation.estimate import Estimate, variance_slopes
from ..estimation.objective import Objective, Optimum
from ..estimation.optimise import MAX_ITERATIONS
from ..estimation.shrinkage import maximise
from ..estimation.start import least_squares
from ..estimation.subspace import Subspace
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import tail_of
from ..runtime.executors import Resources
from ..runtime.runner import run_replicates
from .comparison import SEARCH_ERROR, Rows, allowance, check_nested, ratio, ratio_of
from .errors.uncertainty import require_independent
from .fitted import Fitted
from .nesting import likelihood_rows

# The error of integration by points may put the larger model this far below the smaller one.
_NOISE = 0.25
# Over resamples, a gap G between two maxima varies with an sd of about √(2G). This one is 3.5 sds.
_WITHIN_REACH = 25.0


class _Refitter(NamedTuple):
    """A fit as bare arrays. Knots, levels and centres stay those of the original data."""

    likelihood: Likelihood
    phi: Floats
    subspace: Subspace
    reml: bool
    variance_slopes: Flags
    contested: bool  # whether another maximum may be the highest in other data

    @classmethod
    def of(cls, design: Design, estimate: Estimate) -> Self:
        """What a refit needs of a fit."""
        subspace = Subspace.holding(design.units, estimate.fixed)
        gaps = disagreement.gaps(estimate.optimizer.maxima)
        contested = any(gap < _WITHIN_REACH for gap in gaps)
        slopes = variance_slopes(design)
        return cls(design.likelihood, estimate.phi, subspace, estimate.reml, slopes, contested)

    def fit(self, likelihood: Likelihood, explore: bool = False) -> Optimum:
        """Climb from the estimate, or search as the first fit did. A failure raises.

        It searches if asked to `explore`, and if the first fit met another maximum within reach.
        """
        objective = Objective(likelihood, self.reml)
        composite = likelihood.random or likelihood.covariance.structure or likelihood.shared
        if self.contested or (explore and composite):
            start = least_squares(likelihood, self.subspace)
            optimum = modes.highest(
                objective, start, self.subspace, self.variance_slopes, MAX_ITERATIONS
            )
        else:
            optimum = maximise(objective, self.phi, self.subspace)
        return convergence.required(likelihood, optimum)

    def redrawn(self, rng: np.random.Generator) -> Likelihood:
        """The likelihood of new responses. Shared coefficients are drawn anew from their prior."""
        phi = self.phi
        if shared := self.likelihood.shared:
            phi = phi + shared.directions @ (rng.normal(0, shared.sds(phi)) - phi[shared.places])
        return self.likelihood.redrawn(phi, rng)


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The cluster bootstrap of a fit.

    Attributes
    ----------
    coef
        The estimates.
    draws
        The estimates of each refit, one in a row.
    failures
        Why the other refits failed.
    """

    coef: pd.Series
    draws: pd.DataFrame
    failures: pd.Series

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Bootstrap standard errors and percentile intervals.

        Parameters
        ----------
        level
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            Estimate, se, lower and upper for each coefficient.
        """
        lower, upper = (self.draws.quantile(p) for p in (tail_of(level), 1 - tail_of(level)))
        return pd.DataFrame(
            {"estimate": self.coef, "se": self.draws.std(), "lower": lower, "upper": upper}
        )

    def __repr__(self) -> str:
        return (
            f"Cluster bootstrap: {len(self.draws)} refits, {len(self.failures)} "
            f"failed\n{self.table()}"
        )


@dataclass(frozen=True, eq=False)
class BootstrapTest:
    """A likelihood ratio test with a simulated reference.

    Attributes
    ----------
    statistic
        Twice the gain in log-likelihood.
    df
        The number of constraints.
    pvalue
        The share of `draws`, with the data's own, that reach the statistic.
    draws
        The statistic of each simulated data set.
    failures
        Why the other replicates failed.
    """

    statistic: float
    df: int
    pvalue: float
    draws: pd.Series
    failures: pd.Series

    def __repr__(self) -> str:
        return (
            f"Bootstrap likelihood ratio test: statistic {self.statistic:.3f}, p = "
            f"{self.pvalue:.3g} ({len(self.draws)} replicates, {len(self.failures)} failed)"
        )


def _resampled(refitter: _Refitter, order: Ints, rng: np.random.Generator) -> dict[int, float]:
    """The estimates from clusters drawn with replacement. `order` lists them by their ids."""
    clusters = np.sort(rng.choice(order, len(order)))
    optimum = refitter.fit(refitter.likelihood.take(clusters))
    return dict(enumerate(refitter.subspace.units.to_data @ optimum.phi))


def resample(fitted: Fitted, replicates: int, seed: int | None, resources: Resources) -> Bootstrap:
    """See `Fit.bootstrap`."""
    require_independent(fitted.design, "The cluster bootstrap")
    fitted.design.likelihood.require("no shrinkage", "The cluster bootstrap")
    fitted.require_likelihood("The bootstrap")
    design = fitted.design
    refitter = _Refitter.of(design, fitted.estimate)
    task = partial(_resampled, refitter, np.argsort(design.arrangement.clusters))
    study = run_replicates(task, replicates, seed, resources)
    coef = pd.Series(fitted.theta, design.index, name="estimate")
    return Bootstrap(coef, study.table.set_axis(design.index, axis=1), study.failures)


def _null_ratio(small: _Refitter, large: _Refitter, rows: Ints, rng: np.random.Generator) -> float:
    """The likelihood ratio statistic of responses drawn from the smaller model."""
    drawn = small.redrawn(rng)
    known = None if drawn.known is None else drawn.known[rows]
    null = small.fit(drawn, explore=True)
    free = large.fit(replace(large.likelihood, y=drawn.y[rows], known=known), explore=True)
    by_points = _NOISE if drawn.points or large.likelihood.points else 0.0
    return ratio(null.value, free.value, max(allowance(large.likelihood, free.boundary), by_points))


def simulate_ratio(
    small: Fitted, large: Fitted, replicates: int, seed: int | None, resources: Resources
) -> BootstrapTest:
    """See `bootstrap_lrt`."""
    nested = check_nested(small, large, Rows(), simulated=True)
    # The small model's row for each of the large one's.
    rows = likelihood_rows(small.design, nested.orders[0])
    rows = rows[np.argsort(likelihood_rows(large.design, nested.orders[1]))]
    statistic = ratio_of(small, large, nested.recoding)
    small.design.likelihood.redrawn(small.phi, np.random.default_rng(0))  # refuse before any work
    null, free = (_Refitter.of(fitted.design, fitted.estimate) for fitted in (small, large))
    study = run_replicates(partial(_null_ratio, null, free, rows), replicates, seed, resources)
    draws = study.table["value"].rename("statistic")
    # On the boundary both fits are often the same, and then rounding must not break the tie.
    pvalue = float((1 + (draws >= statistic - SEARCH_ERROR).sum()) / (1 + len(draws)))
    return BootstrapTest(statistic, large.n_params - small.n_params, pvalue, draws, study.failures)
