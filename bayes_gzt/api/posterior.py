"""The result of `Model.sample`."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NoReturn

import numpy as np
import pandas as pd

from ..bayes import diagnostics, effects, posterior_summary, validation
from ..bayes.choice import Priors
from ..bayes.hypothesis import Hypothesis, judge
from ..bayes.left_out_rows import LeftOutRows
from ..bayes.sampled import Sampled, described
from ..bayes.validation import KFold
from ..inference.correlation_scales import CorrelationScale, is_observed
from ..inference.marginal.grid import Columns, Grid, Weights
from ..inference.marginal.grid_axes import At
from ..inference.marginal.mean_errors import FromDraws
from ..inference.marginal.means import Means
from ..inference.marginal.scales import ScaleName
from ..inference.matrices import Cluster
from ..inference.simulation import Seed
from ..inference.summary import Summary
from ..runtime.errors import checking_keywords, choose
from ..runtime.executors import Resources
from ..tables.frame import Frame
from .result import Result, Table

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData
    from distributed import Client
    from xarray import DataArray, DataTree

_FOR_FITS = {
    **dict.fromkeys(("se", "cov", "wald", "profile", "bootstrap"), "table() or the draws in idata"),
    **dict.fromkeys(("loglik", "aic", "bic", "drop1"), "loo() or compare()"),
    "anova": "the contrasts of means()",
    "correlation_intervals": "correlation()",
}


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result[Sampled]):
    """Draws from the posterior. Made by `Model.sample`.

    `coef`, residuals and covariance matrices are those at the posterior mean. `fitted` and
    the conditional residuals are averages over the draws.
    """

    @property
    def converged(self) -> bool:
        """Whether every diagnostic passed. If not, the summary says which failed."""
        return self._inferred.converged

    @property
    def pareto_k(self) -> float:
        """The k̂ of `sampler="laplace"`, which should be below 0.7; NaN after NUTS."""
        importance = self._inferred.draws.importance
        return importance[0] if importance else np.nan

    @cached_property
    def idata(self) -> "DataTree":
        """The draws as ArviZ takes them: `beta`, `lam`, `alpha` and, if estimated, `df`.

        With random terms or a structure there are also `cholesky` and `psi`, and a variable for
        each row of `components`. `zero` has the coefficients of `zero=` or `hurdle=`. The
        log-likelihood has one value for each cluster, and is left out if a random term spans them.
        The posterior predictive group holds about 400 draws, with new random effects in each;
        `simulate` gives more.
        """
        from ..bayes.inference_data import complete

        return complete(self._inferred)

    @cached_property
    def _left_out_rows(self) -> LeftOutRows:
        return LeftOutRows(self._inferred)

    @cached_property
    def idata_by_row(self) -> "DataTree":
        """The draws as `az.loo_pit`, `az.loo_expectations` and `az.loo_metrics` take them.

        The log-likelihood and the predictive draws are those of each row given all the others, as
        in `loo(by="row")`. For ordinary predictive checks use `idata`. Censored responses are
        drawn with their censoring, so each side must have one limit.
        """
        from ..bayes.inference_data import by_row

        return by_row(self._inferred, self._left_out_rows, predictive=True)

    @checking_keywords
    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients.

        Parameters
        ----------
        level
            The probability of the equal-tailed intervals.

        Returns
        -------
        DataFrame
            Mean, sd, lower, upper and, after NUTS, effective sample sizes and R-hat.
        """
        return Frame.of(self._inferred.table(level), level=level)

    @checking_keywords
    def components(self, *, level: float = 0.95) -> pd.DataFrame:
        """Standard deviations, correlations, ranges and nuggets, on their own scales.

        Parameters
        ----------
        level
            The probability of the equal-tailed intervals.

        Returns
        -------
        DataFrame
            The posterior median (`estimate`), lower and upper of each; see `Fit.components`.
        """
        return Frame.of(self._inferred.components_table(level), level=level)

    @checking_keywords
    def effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each group's random effects, allowing for the uncertainty of the coefficients.

        The draws do not hold them. Their distribution given each draw is found afterwards, and
        those are mixed. Where their integral is numerical they are drawn instead, at about 400 of
        the draws: from their exact distribution, or from Laplace's approximation if such terms
        span clusters whose rows are correlated, or have t errors. A term of another part reads
        `Intercept in variance`.

        Parameters
        ----------
        level
            The probability of the equal-tailed intervals.

        Returns
        -------
        DataFrame
            Mean, sd, lower and upper, indexed by grouping factor, level and term.

        Examples
        --------
        >>> data = gzt.datasets.sleepstudy()
        >>> model = gzt.Model("Reaction ~ Days + (1 | Subject)", data, cluster="Subject")
        >>> post = model.sample(sampler="laplace", seed=1, progress=False)
        >>> float(post.effects().loc[("Subject", 308, "Intercept"), "mean"].round(-1))
        40.0
        """
        return effects.table(self._inferred, level)

    @checking_keywords
    def draws(
        self,
        new: Table | None = None,
        kind: Literal["mean", "response"] = "mean",
        *,
        effects: bool = False,
        population: bool = True,
        seed: Seed = 0,
    ) -> "DataArray":
        """The mean or a new response of some rows, at every draw of the posterior.

        The rows of a draw belong together, so any contrast, sum or ranking of them is valid.

        Parameters
        ----------
        new
            The rows; by default, the model's data. Their response is never read.
        kind
            `"mean"` is the expected response, as in brms's `posterior_epred`. `"response"` adds
            the noise, correlated within clusters, as in `posterior_predict`.
        effects
            Whether groups that were fitted keep their effects, which are those of `effect_draws`.
            With `kind="response"` and no `new`, that replicates the observed subjects.
        population
            For any other group. False holds its effects at zero. True draws them, once for each
            label; but a mean without `effects` is the average over all groups.
        seed
            For the effects of new groups and for the responses.

        Returns
        -------
        DataArray
            With the dimensions chain, draw and row. Rows with a missing covariate get NaN.

        Examples
        --------
        >>> data = gzt.datasets.sleepstudy()
        >>> model = gzt.Model("Reaction ~ Days + (1 | Subject)", data, cluster="Subject")
        >>> post = model.sample(sampler="laplace", seed=1, progress=False)
        >>> means = post.draws({"Days": [0, 9]})
        >>> float((means.sel(row=1) > means.sel(row=0)).mean())
        1.0
        """
        from ..bayes import draws

        return draws.of_rows(self._inferred, new, kind, effects, population, seed)

    def effect_draws(self) -> "DataArray":
        """Each group's random effects, drawn once at every draw of the posterior.

        Returns
        -------
        DataArray
            With the dimensions chain, draw and effect. The last is indexed as `effects` is, so
            `.sel(factor="Subject", term="Days")` leaves a dimension of levels.
        """
        from ..bayes import draws

        return draws.of_effects(self._inferred)

    @checking_keywords
    def means(
        self,
        factor: Columns,
        by: Columns = None,
        *,
        at: At | None = None,
        weights: Weights = "equal",
        scale: ScaleName = "link",
        level: float = 0.95,
        population: bool = False,
    ) -> Means:
        """Marginal means, with credible intervals.

        Parameters
        ----------
        factor, by, at, weights, scale, population
            As in `Fit.means`.
        level
            The probability of the equal-tailed intervals, here and in the contrasts.

        Returns
        -------
        Means
            Its estimates are posterior means, and its standard errors posterior sds. `draws` and
            `contrast_draws()` have the draws themselves.
        """
        design = self._inferred.design
        grid = Grid(design, factor, by, at, weights, scale, population)
        return Means(design, grid, self._errors, scale, level, population)

    @checking_keywords
    def trends(
        self,
        covariate: str,
        by: Columns = None,
        *,
        within: Columns = None,
        at: At | None = None,
        weights: Weights = "equal",
        scale: ScaleName = "link",
        level: float = 0.95,
        population: bool = False,
    ) -> Means:
        """The slopes of the marginal means along a covariate, with credible intervals.

        Parameters
        ----------
        covariate, by, within, at, weights, scale, population
            As in `Fit.trends`.
        level
            The probability of the equal-tailed intervals, here and in the contrasts.

        Returns
        -------
        Means
            Its estimates are posterior means, and its standard errors posterior sds.
        """
        design = self._inferred.design
        grid = Grid.of_slopes(design, covariate, by, within, at, weights, scale, population)
        return Means(design, grid, self._errors, scale, level, population)

    @property
    def _errors(self) -> FromDraws:
        return FromDraws(self._inferred.working, chains=len(self._inferred.draws.theta))

    @checking_keywords
    def summary(self, level: float = 0.95) -> Summary:
        """The formulas, the data, the priors, the coefficients and the diagnostics.

        Parameters
        ----------
        level
            The probability of the equal-tailed intervals.

        Returns
        -------
        Summary
            Text, which a notebook shows as a table.
        """
        return posterior_summary.summarise(self._inferred, level)

    @checking_keywords
    def correlation(
        self, cluster_id: Hashable, *, level: float = 0.95, scale: CorrelationScale = "latent"
    ) -> pd.DataFrame:
        """The correlation of each pair of a cluster's rows.

        Parameters
        ----------
        cluster_id
            A value of the cluster column, or a tuple if there are several.
        level
            The probability of the equal-tailed intervals.
        scale
            For a copula family, `"latent"` gives the correlation of the normal scores, and
            `"observed"` that of the responses.

        Returns
        -------
        DataFrame
            Mean, sd, lower and upper for each pair.
        """
        cluster = Cluster(self._inferred.design, cluster_id)
        if is_observed(self._inferred.design.likelihood, scale):
            draws = self._inferred.thinned(200 * cluster.pairs.size)
            columns = described(np.array([cluster.observed(d) for d in draws]), level)
            return cluster.by_pair(columns)
        draws = self._inferred.thinned(int(cluster.pairs.max()) + 1)
        return cluster.by_pair(described(np.array([cluster.correlations(d) for d in draws]), level))

    @checking_keywords
    def hypothesis(self, inequality: str, *, level: float = 0.95) -> Hypothesis:
        """The posterior probability of an inequality between functions of the parameters.

        Parameters
        ----------
        inequality
            Such as `"beta['t'] > 5"` or `"sd(t | id) < abs(beta['t']) / 2"`. Coefficients are named
            as in `idata`, and components as in `components`; `sigma` is `sd(residual)`. It may use
            arithmetic, and functions such as `abs`, `sqrt`, `exp`, `log`, `expit`, `min` and `max`.
        level
            The probability of the equal-tailed interval.

        Returns
        -------
        Hypothesis
            The probability, and the interval of the left side less the right.

        Examples
        --------
        >>> data = gzt.datasets.sleepstudy()
        >>> model = gzt.Model("Reaction ~ Days + (1 | Subject)", data, cluster="Subject")
        >>> post = model.sample(sampler="laplace", seed=1, progress=False)
        >>> post.hypothesis("beta['Days'] > 5").probability
        1.0
        """
        return judge(self._inferred, inequality, level)

    @checking_keywords
    def loo(self, *, by: Literal["cluster", "row"] = "cluster") -> "ELPDData":
        """Cross-validate by leaving out one cluster or one row at a time, without refitting.

        It warns of any high Pareto k.

        Parameters
        ----------
        by
            `"cluster"` scores the prediction of a new cluster. `"row"` scores that of a row from
            all the others, and serves random terms that span clusters too. Where that needs an
            integral, it uses about 1,000 of the draws.

        Returns
        -------
        ELPDData
            As `arviz.loo` gives it.
        """
        if choose("by", by, ("cluster", "row")) == "row":
            return validation.loo_by_row(self._inferred, self._left_out_rows)
        return validation.loo(self._inferred)

    @checking_keywords
    def kfold(
        self,
        k: int = 10,
        *,
        seed: int = 0,
        priors: Priors | None = None,
        workers: int | None = None,
        client: "Client | None" = None,
        progress: bool = True,
    ) -> KFold:
        """Cross-validate by refitting k times without a share of the clusters.

        Parameters
        ----------
        k
            The number of folds.
        seed
            For dealing out the clusters. `compare` ranks results with the same k and seed.
        priors
            Needed only for a loaded posterior whose priors were your own.
        workers, client, progress
            As in `replicate`.

        Returns
        -------
        KFold
        """
        resources = Resources(workers, client, None, progress)
        return validation.kfold(self._inferred, priors, k, seed, resources)

    def __getattr__(self, name: str) -> NoReturn:
        if name in _FOR_FITS:
            raise AttributeError(
                f"{name} belongs to a maximum likelihood fit: call model.fit(). For a posterior, "
                f"use {_FOR_FITS[name]}."
            )
        raise AttributeError(f"'Posterior' object has no attribute {name!r}")

    def __repr__(self) -> str:
        sampled = self._inferred
        sampler = diagnostics.describe(sampled.draws, sampled.settings)
        return f"<Posterior of {sampled.design.spec.formula!r}: {sampler}>"
