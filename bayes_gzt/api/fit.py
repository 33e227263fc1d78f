"""The result of `Model.fit`."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..design.coefficients import Key
from ..design.spec import Part
from ..estimation.estimate import Optimizer
from ..estimation.integration import Integration
from ..inference import (
    bootstrap,
    component_intervals,
    effects,
    explained,
    fit_summary,
    profile,
    wald,
)
from ..inference.bootstrap import Bootstrap
from ..inference.checking import run as checking
from ..inference.checking.verdict import Check
from ..inference.component_intervals import Method
from ..inference.correlation_scales import CorrelationScale, is_observed
from ..inference.errors.uncertainty import Cov
from ..inference.fitted import Fitted
from ..inference.marginal import anova
from ..inference.marginal.anova import AnovaType
from ..inference.marginal.grid import Columns, Grid, Weights
from ..inference.marginal.grid_axes import At
from ..inference.marginal.mean_errors import FromFit
from ..inference.marginal.means import Means
from ..inference.marginal.scales import ScaleName
from ..inference.matrices import Cluster
from ..inference.searching import term_search
from ..inference.summary import Summary
from ..inference.wald import Contrasts, WaldTest
from ..runtime.errors import checking_keywords
from ..runtime.executors import Resources
from ..tables.frame import Frame
from .result import Result, data_of

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result[Fitted]):
    """A maximum likelihood, REML or posterior-mode estimate. Made by `Model.fit`.

    Wherever a covariance is chosen, the kinds are `"fisher"`, `"observed"` (Laplace), `"cr0"`,
    `"cr2"`, `"kr"` (Kenward–Roger, for REML) and `"jackknife"` (leaving out each cluster in turn).
    The default is `"fisher"`. It is `"observed"` for a fit with priors, for a copula, and where
    random terms are integrated numerically.
    """

    @property
    def se(self) -> pd.Series:
        """Standard errors; NaN for coefficients that were held fixed or lie on the boundary."""
        return pd.Series(self._inferred.errors(None), self._inferred.design.index, name="se")

    @property
    def loglik(self) -> float:
        """The log-likelihood with all its constants, or the REML criterion.

        Random effects are integrated out, as accurately as `integration` says.
        """
        return self._inferred.loglik

    @property
    def n_params(self) -> int:
        """The number of coefficients that were estimated."""
        return self._inferred.n_params

    @property
    def aic(self) -> float:
        """−2 loglik + 2 n_params; NaN for a fit with priors."""
        return self._inferred.aic

    @property
    def bic(self) -> float:
        """−2 loglik + n_params × log(n_clusters), or log(n_obs) with one cluster or crossed terms.

        It is NaN for a fit with priors.
        """
        return self._inferred.bic

    @property
    def converged(self) -> bool:
        """Whether the search found a maximum. If not, `optimizer.failure` says why."""
        return self._inferred.converged

    @property
    def optimizer(self) -> Optimizer:
        """The search's `method`, `iterations`, `failure`, and the `maxima` from each start."""
        return self._inferred.estimate.optimizer

    @property
    def integration(self) -> Integration:
        """The `points` of the integrals over random effects or a copula, and their error.

        For random effects they are counted along each axis, and 1 is Laplace's approximation.
        """
        return self._inferred.integration

    @property
    def reml(self) -> bool:
        """Whether the fit is by REML."""
        return self._inferred.estimate.reml

    @property
    def df(self) -> float:
        """The degrees of freedom ν of t errors; infinite for Gaussian errors."""
        return self._inferred.design.likelihood.df(self._inferred.phi)

    @checking_keywords
    def cov(self, kind: Cov | None = None) -> pd.DataFrame:
        """The covariance of the coefficients.

        Parameters
        ----------
        kind
            One of the kinds that `Fit` lists.

        Returns
        -------
        DataFrame
            Indexed both ways by part and term.
        """
        root = self._inferred.data_root(kind)
        index = self._inferred.design.index
        return pd.DataFrame(root @ root.T, index, index)

    @checking_keywords
    def table(self, cov: Cov | None = None, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, with their tests and intervals.

        Parameters
        ----------
        cov
            The kind of standard errors.
        level
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            Estimate, se, statistic, df, pvalue, lower and upper, indexed by part and term. A
            Gaussian mean has Satterthwaite degrees of freedom, or Bell and McCaffrey's with robust
            errors. Where `df` is infinite the reference is normal. A variance, a range or a nugget
            has no test here; use `lrt`. With random terms, coefficients compare rows that have the
            same effects.

        Examples
        --------
        >>> fit = gzt.Model("distance ~ age", gzt.datasets.orthodont(), cluster="Subject").fit()
        >>> fit.table().loc[("mean", "age"), ["estimate", "se"]].round(3).tolist()
        [0.66, 0.061]
        """
        return Frame.of(self._inferred.table(cov, level), level=level)

    @checking_keywords
    def components(
        self,
        *,
        level: float = 0.95,
        cov: Cov | None = None,
        method: Method = "wald",
    ) -> pd.DataFrame:
        """Standard deviations, correlations, ranges and nuggets, on their own scales.

        Parameters
        ----------
        level
            The coverage of the intervals.
        cov
            The kind of standard errors behind Wald intervals.
        method
            `"wald"` works on a log, logit or Fisher's z scale, but gives profile intervals for a
            range or a nugget on the boundary, and for every component of a singular random term.
            `"profile"` gives them for all, as lme4's `confint` does. That refits the model many
            times, and is better with few clusters or a variance near zero.

        Returns
        -------
        DataFrame
            Estimate, lower and upper of each, and whether it is on the `boundary`. `icc(g)` is the
            share of the variance that the random terms of `g` give, averaged over the rows. For a
            binary, binomial or ordinal response it is `icc(g, latent)`, on the scale of the link.
            Other families that are not Gaussian or t have none.

        Examples
        --------
        >>> data = gzt.datasets.sleepstudy()
        >>> model = gzt.Model("Reaction ~ Days + (Days | Subject)", data, cluster="Subject")
        >>> model.fit(reml=True).components()["estimate"].round(2).tolist()
        [24.74, 5.92, 0.07, 25.59, 0.72]
        """
        return Frame.of(component_intervals.of_fit(self._inferred, level, cov, method), level=level)

    def r2(self) -> pd.Series:
        """Nakagawa's R²: the share of the variance that the mean's terms explain.

        Returns
        -------
        Series
            `"marginal"` counts the fixed terms, with any `s()` and `shrink()`. `"conditional"`
            counts the random terms of the mean too. Residuals count as unexplained even where a
            correlation formula relates them. Models with `zero=` or `hurdle=`, and the beta and
            beta-binomial families, are refused.

        Examples
        --------
        >>> data = gzt.datasets.sleepstudy()
        >>> fit = gzt.Model("Reaction ~ Days + (Days | Subject)", data).fit(reml=True)
        >>> fit.r2().round(2).tolist()
        [0.28, 0.8]
        """
        return explained.r_squared(self._inferred)

    def effects(self) -> pd.DataFrame:
        """Each group's predicted random effects, as lme4's `ranef` gives them.

        They are the conditional modes, for the terms of every part. Each is on the scale of its
        part's formula, such as the log-odds or the log-variance.

        Returns
        -------
        DataFrame
            Estimate and conditional sd, indexed by grouping factor, level and term. The sd takes
            the coefficients as known.

        Examples
        --------
        >>> data = gzt.datasets.sleepstudy()
        >>> model = gzt.Model("Reaction ~ Days + (Days | Subject)", data, cluster="Subject")
        >>> model.fit(reml=True).effects().loc["Subject", 308]["estimate"].round(2).tolist()
        [2.26, 9.2]
        """
        return effects.predicted(self._inferred.design, self._inferred.phi)

    @checking_keywords
    def check(
        self,
        columns: str | Iterable[str] | None = None,
        *,
        significance: float = checking.SIGNIFICANCE,
        max_pairs: int = checking.MAX_PAIRS,
    ) -> Check:
        """Test whether the covariance fits, and say what to try if not. Nothing is refitted.

        Score tests look along each column that the model uses for a serial correlation, a random
        slope, a shared level, and a changing variance or correlation. Counts are also tested for
        their dispersion and their zeros. Random effects that span clusters, or are integrated
        numerically, are held at one draw given the data.

        Parameters
        ----------
        columns
            Further columns of the data to look along.
        significance
            The chance, over all the tests, of rejecting a covariance that is right.
        max_pairs
            Data with more pairs of rows than about this are tested on a fixed sample.

        Returns
        -------
        Check
            With `ok`, `table`, `advice` and `suggestions`.

        Examples
        --------
        >>> data = gzt.datasets.sleepstudy()
        >>> model = gzt.Model("Reaction ~ Days", data, cluster="Subject", correlation="~ 0")
        >>> check = model.fit().check()
        >>> check.ok
        False
        >>> model.update(**check.suggestions[0]).fit().aic < model.fit().aic
        True
        """
        return checking.check(self._inferred, data_of(self), columns, significance, max_pairs)

    @checking_keywords
    def wald(
        self,
        contrast: Contrasts,
        value: ArrayLike = 0.0,
        *,
        cov: Cov | None = None,
        level: float = 0.95,
    ) -> WaldTest:
        """Test that linear contrasts of the coefficients equal `value`.

        Parameters
        ----------
        contrast
            A coefficient such as `("mean", "x")`, a mapping from coefficients to weights, or a
            vector. A list or a matrix of them is tested jointly, and so are all the coefficients
            of a part such as `"correlation"` or `"zero"`.
        value
            One number, or one for each contrast.
        cov
            The kind of standard errors.
        level
            The coverage of each contrast's interval.

        Returns
        -------
        WaldTest
        """
        fitted = self._inferred
        fitted.require_convergence("A Wald test")
        return wald.test(fitted, contrast, value, cov, level)

    @checking_keywords
    def means(
        self,
        factor: Columns,
        by: Columns = None,
        *,
        at: At | None = None,
        weights: Weights = "equal",
        scale: ScaleName = "link",
        cov: Cov | None = None,
        level: float = 0.95,
        population: bool = False,
    ) -> Means:
        """Estimated marginal (least-squares) means, as R's emmeans gives them.

        Other factors are averaged over, and covariates are held at their means over the fitted
        rows. A column is a factor if it holds labels, has only two values, or is inside `C()`.

        Parameters
        ----------
        factor
            The column whose levels are compared, or a list of columns.
        by
            The column, or columns, within whose levels they are compared.
        at
            For any column that the means depend on, one value or a list, in the data's own units.
        weights
            How other factors are averaged: with `"equal"` weights, or with ones `"proportional"` to
            the number of fitted rows that have each combination of their levels.
        scale
            `"response"` takes each mean and its limits back through the link, and through any
            monotone function in the response, such as `log(1 + y)` or `1/y`. A response that has
            no inverse is refused. With `zero=` or `hurdle=`, `"response"` includes the zeros, and
            `"link"` describes the count part alone.
        cov
            The kind of standard errors and degrees of freedom.
        level
            The coverage of the intervals, here and in the contrasts.
        population
            Whether to average over the random effects of new groups. Otherwise the means are for
            a typical group, whose effects are zero. The two differ only where effects pass
            through a link. On the scale `"link"` it gives the link of the population average.

        Returns
        -------
        Means
            With a `table`, and a method `contrasts`.

        Examples
        --------
        >>> data = gzt.datasets.orthodont()
        >>> fit = gzt.Model("distance ~ Sex * age", data, cluster="Subject").fit(reml=True)
        >>> fit.means("Sex", at={"age": 14}, cov="kr").table["estimate"].round(2).tolist()
        [24.09, 27.32]
        """
        fitted = self._inferred
        fitted.require_convergence("A table of means")
        grid = Grid(fitted.design, factor, by, at, weights, scale, population)
        errors = FromFit(fitted, fitted.uncertainty.kind(cov))
        return Means(fitted.design, grid, errors, scale, level, population)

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
        cov: Cov | None = None,
        level: float = 0.95,
        population: bool = False,
    ) -> Means:
        """The slopes of the marginal means along a covariate, as R's emtrends gives them.

        Parameters
        ----------
        covariate
            A numeric column, or dates, whose unit is a day. The slope of a curve is taken at the
            covariate's mean, or where `at` says.
        by
            The column, or columns, whose levels each get a slope, and which `contrasts` compares.
        within
            Further columns, within whose levels the slopes are compared.
        at, weights, scale, cov, level, population
            As in `means`.

        Returns
        -------
        Means
            With a `table` of slopes, and a method `contrasts`.

        Examples
        --------
        >>> data = gzt.datasets.orthodont()
        >>> fit = gzt.Model("distance ~ Sex * age", data, cluster="Subject").fit(reml=True)
        >>> fit.trends("age", by="Sex").table["estimate"].round(2).tolist()
        [0.48, 0.78]
        """
        fitted = self._inferred
        fitted.require_convergence("A table of slopes")
        grid = Grid.of_slopes(fitted.design, covariate, by, within, at, weights, scale, population)
        errors = FromFit(fitted, fitted.uncertainty.kind(cov))
        return Means(fitted.design, grid, errors, scale, level, population)

    @checking_keywords
    def anova(self, cov: Cov | None = None, *, type: AnovaType = 3) -> pd.DataFrame:
        """An F test of each term of the mean, whatever the coding of its factors.

        The terms of `zero=` or `hurdle=` follow, with names such as "arm in zero".

        Parameters
        ----------
        cov
            The kind of standard errors and degrees of freedom.
        type
            Type 3 averages a term equally over the factors that it interacts with. Type 2 tests
            it as if those interactions were absent. In both, a factor that interacts with a
            covariate is tested where the covariate is zero, so centre the covariate. Type 1 tests
            each term as if all later ones were absent.

        Returns
        -------
        DataFrame
            For each term but the intercept: statistic, which is F, df, df_denominator and pvalue.
            Where df_denominator is infinite, df × F is referred to χ².

        Examples
        --------
        >>> data = gzt.datasets.orthodont()
        >>> fit = gzt.Model("distance ~ Sex * C(age)", data, cluster="Subject").fit(reml=True)
        >>> fit.anova(cov="kr").loc["Sex:C(age)"].round(2).tolist()
        [2.36, 3.0, 75.0, 0.08]
        """
        return Frame.of(anova.table(self._inferred, type, cov))

    @checking_keywords
    def profile(
        self, terms: Key | Sequence[Key] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Profile likelihood intervals.

        Parameters
        ----------
        terms
            A part, a coefficient, or a list of them; by default all.
        level
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            Estimate, lower and upper, indexed by part and term.
        """
        return Frame.of(profile.table(self._inferred, terms, level), level=level)

    @checking_keywords
    def drop1(self, parts: Part | Iterable[Part] | None = None) -> pd.DataFrame:
        """A likelihood ratio test for each term that no interaction contains, on the same rows.

        Parameters
        ----------
        parts
            By default every part, or under REML all but the mean.

        Returns
        -------
        DataFrame
            For each term: df, the loglik and aic without it, statistic and pvalue.
        """
        return Frame.of(term_search.drop1(self._inferred, parts))

    @checking_keywords
    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        seed: int | None = None,
        workers: int | None = None,
        client: "Client | None" = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool = True,
    ) -> Bootstrap:
        """Refit to clusters drawn with replacement.

        Parameters
        ----------
        replicates
            The number of refits.
        seed, workers, client, checkpoint, progress
            As in `replicate`.

        Returns
        -------
        Bootstrap
        """
        resources = Resources(workers, client, checkpoint, progress)
        return bootstrap.resample(self._inferred, replicates, seed, resources)

    @checking_keywords
    def correlation(
        self, cluster_id: Hashable, *, scale: CorrelationScale = "latent"
    ) -> pd.DataFrame:
        """The fitted correlation matrix of a cluster, with any random terms included.

        It is that of a new cluster: random terms of every part are averaged over.

        Parameters
        ----------
        cluster_id
            A value of the cluster column, or a tuple if there are several.
        scale
            For a copula family, `"latent"` gives R, the correlation of the normal scores, and
            `"observed"` that of the responses. For the others they are the same. With random
            terms, a row's latent variable is its normal score plus its effects, so that a logit
            model's random intercept gives σ²/(σ² + π²/3).

        Returns
        -------
        DataFrame
            Labelled by the data's index.
        """
        cluster = Cluster(self._inferred.design, cluster_id)
        phi = self._inferred.phi
        if is_observed(self._inferred.design.likelihood, scale):
            return pd.DataFrame(cluster.observed(phi), cluster.labels, cluster.labels)
        return cluster.matrix(phi)

    @checking_keywords
    def correlation_intervals(
        self, cluster_id: Hashable, *, level: float = 0.95, cov: Cov | None = None
    ) -> pd.DataFrame:
        """Intervals for a cluster's correlations, by the delta method on Fisher's z.

        Parameters
        ----------
        cluster_id
            A value of the cluster column, or a tuple if there are several.
        level
            The coverage of the intervals.
        cov
            The kind of standard errors.

        Returns
        -------
        DataFrame
            Estimate, lower and upper for each pair of rows.
        """
        cluster = Cluster(self._inferred.design, cluster_id)
        band = self._inferred.band(lambda phi: np.arctanh(cluster.correlations(phi)), level, cov)
        return cluster.by_pair(
            dict(zip(("estimate", "lower", "upper"), np.tanh(band), strict=True))
        )

    @checking_keywords
    def summary(self, cov: Cov | None = None, level: float = 0.95) -> Summary:
        """The formulas, the data, the coefficients and the range of fitted correlations.

        Parameters
        ----------
        cov
            The kind of standard errors.
        level
            The coverage of the intervals.

        Returns
        -------
        Summary
            Text, which a notebook shows as a table.
        """
        return fit_summary.summarise(self._inferred, cov, level)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        formula = self._inferred.design.spec.formula
        return f"<Fit of {formula!r}: loglik {self.loglik:.3f}{state}>"
