"""The class `Model`, for a table in memory or a Dask frame."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal, NoReturn, Self, TypedDict, Unpack, cast

import numpy as np
import pandas as pd

from ..bayes import sampled
from ..bayes.choice import Priors, prior_of
from ..bayes.sampling import Sampler, Settings, default_acceptance, default_tune
from ..core.arrays import Floats
from ..covariance.crossed import Crossed
from ..covariance.information import exact_information
from ..design import coefficients
from ..design.coefficients import Coefficients
from ..design.data import given_levels
from ..design.data.columns import as_frame
from ..design.data.given_levels import GivenLevels
from ..design.design import Design
from ..design.selection.implied_cluster import groupings, implied_cluster
from ..design.spec import MAX_DENSE_SIZE, MAX_PAIRS, LinkName, Missing, Part, Spec, texts_of
from ..estimation import existence, identification
from ..estimation.estimate import Estimate, estimate
from ..estimation.optimise import MAX_ITERATIONS
from ..estimation.prior import standard_prior
from ..estimation.refinement import refined
from ..estimation.shards import shards_of
from ..families import FamilyName
from ..inference import description, simulation, summary
from ..inference.fitted import Fitted
from ..inference.flexible import flexible
from ..inference.searching import covariance_search, term_search
from ..inference.searching.covariance_search import Standard
from ..inference.searching.term_search import Criterion, Ranking, Strategy
from ..inference.simulation import Seed
from ..runtime.errors import (
    checking_keywords,
    choose,
    failing_on_nonconvergence,
    recording,
    suggestion,
    whole_number,
)
from ..runtime.executors import Resources
from ..sharded import building, ordering
from ..sharded.design import ShardedDesign
from ..sharded.fitted import ShardedFitted
from ..sharded.workers import is_dask
from .fit import Fit
from .posterior import Posterior
from .result import NOT_ON_DASK, Table, behind
from .search import Search
from .sharded import ShardedFit, refusing_all_but

if TYPE_CHECKING:
    import pymc
    import xarray
    from distributed import Client


class Changes(TypedDict, total=False):
    """The arguments of `Model` that `update` can change."""

    formula: str
    variance: str
    correlation: str | None
    family: FamilyName
    df: float | None
    link: LinkName | None
    missing: Missing
    visits: str | None
    weights: str | None
    trials: str | int | None
    censored: str | None
    points: int | None
    levels: GivenLevels | None
    zero: str | None
    hurdle: str | None


class Model:
    """A regression for the mean, the log-variance and the correlation of clustered rows.

    Parameters
    ----------
    formula
        The mean, such as `"y ~ x"`. With no left-hand side the model can only simulate. Any
        formula may have random terms, `(t | id)`, smooths, `s(t)`, and shrunk terms,
        `shrink(site)`.
    data
        A pandas or Polars frame, which is never changed. A Dask frame is fitted on the current
        `distributed.Client`, and no process holds all its rows.
    cluster
        The column, or the list of columns, whose values tell clusters apart. Rows of different
        clusters are independent, but for the effects of any random term that spans clusters. With
        random terms it may be left out, and is then the grouping that leaves fewest such effects.
    variance
        A formula for log σ², the variance of what the random terms leave.
    correlation
        A formula of at most one named structure, such as `ar1(visit)`, and of terms over pairs of
        rows, which are added to the entries of log R. `"~ 0"` is independence. The default is
        `"~ 1"`, or `"~ 0"` with random terms.
    family
        The distribution of the response: `"gaussian"`, `"t"`, or one of those for events, counts,
        levels and amounts, such as `"bernoulli"`, `"negbin"`, `"ordinal"` or `"gamma"`. For those
        the correlation is that of a Gaussian copula, given any random effects, and `variance`
        models the dispersion, if any. The manual's page on other responses lists them all.
    df
        The degrees of freedom of t errors, or None to estimate them.
    link
        The function of the mean that is linear in its terms; by default the family's own.
    missing
        What to do with incomplete rows. Under `"marginalize"`, a row that lacks only its response
        keeps its place in its cluster's matrix.
    visits
        The column of planned visits. Each cluster's matrix is then the margin of the whole
        schedule's, whether the rows of missed visits are absent or empty.
    weights
        A column of positive numbers; a row's residual variance is divided by its weight. A row
        whose weight is missing is dropped.
    trials
        For successes out of trials, the column with each row's number of them, or one number.
    censored
        For `"gaussian"`, a column of "left", "none" and "right" (or −1, 0 and 1). The response of
        a censored row is its limit.
    points
        How finely an integral is taken. For random effects that have no closed form, the points
        along each axis: 1 is Laplace's approximation. For a copula without them, the points for
        each cluster: a power of two. By default a fit adds points until their error could not
        change a test.
    namespace
        Your own functions and constants, for the formulas.
    max_dense_size
        The most rows of a cluster that the correlation formula may tell apart, and the most
        random effects that a cluster may have.
    max_pairs
        The most distinct pairs, over all clusters.
    levels
        The order of some columns' labels, as in `{"visit": ["Week 6", "Month 3"]}`, or the column
        of numbers that gives it, as in `{"AVISIT": "AVISITN"}`. Each such column becomes a factor
        whose reference is its first level. Without it, text is ordered by the numbers in its
        labels, or else by the data.
    zero
        For counts, a formula for the logit of the chance of an extra zero, such as `"~ 1"`.
    hurdle
        For counts, `"gamma"` and `"beta"`, a formula for the logit of the chance of any zero. The
        family then describes the other responses.

    Examples
    --------
    >>> data = gzt.datasets.sleepstudy()
    >>> model = gzt.Model("Reaction ~ Days + (Days | Subject)", data, cluster="Subject")
    >>> round(model.fit(reml=True).loglik, 2)
    -871.81
    """

    _design: Design
    _data: pd.DataFrame

    @checking_keywords
    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        cluster: str | Sequence[str] | None = None,
        variance: str = "~ 1",
        correlation: str | None = None,
        family: FamilyName = "gaussian",
        df: float | None = None,
        link: LinkName | None = None,
        missing: Missing = "drop",
        visits: str | None = None,
        weights: str | None = None,
        trials: str | int | None = None,
        censored: str | None = None,
        points: int | None = None,
        namespace: Mapping[str, object] | None = None,
        max_dense_size: int = MAX_DENSE_SIZE,
        max_pairs: int = MAX_PAIRS,
        levels: GivenLevels | None = None,
        zero: str | None = None,
        hurdle: str | None = None,
    ) -> None:
        if cluster is None:
            texts = texts_of(formula, variance, correlation, zero, hurdle)
            cluster = _implied_cluster(texts, data, namespace or {})
        columns = cluster if isinstance(cluster, list | tuple) else [cluster]
        if not all(isinstance(name, str | int) for name in columns):
            raise TypeError("cluster must be the name of a column, or a list of names.")
        spec = Spec(
            formula,
            tuple(map(str, columns)),
            variance,
            correlation,
            family,
            df,
            link,
            missing,
            max_dense_size,
            max_pairs,
            dict(namespace or {}),
            visits=visits,
            weights=weights,
            trials=trials,
            censored=censored,
            points=points,
            zero=zero,
            hurdle=hurdle,
        )
        if is_dask(data):
            spec, frame = ordering.with_levels(spec, data, levels)
            design: Design = building.design_for(spec, building.table_for(spec, frame))
            frame = design.data
            object.__setattr__(self, "__class__", ShardedModel)
        else:
            spec, frame = _with_levels(spec, as_frame(data), levels)
            design = Design(spec, frame)
        vars(self).update(_design=identification.checked(design), _data=frame)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A model is immutable; update() makes a changed copy.")

    @property
    def n_obs(self) -> int:
        """The number of rows in the likelihood."""
        return shards_of(self._design).n_obs

    @property
    def n_clusters(self) -> int:
        """The number of clusters in the likelihood."""
        return shards_of(self._design).n_clusters

    @property
    def terms(self) -> pd.MultiIndex:
        """The part and term of each coefficient, in the order of `theta`."""
        return self._design.index.copy()

    def update(self, **changes: Unpack[Changes]) -> Self:
        """A changed copy.

        Rows dropped for a missing covariate stay dropped, so a smaller model can be tested
        against this one.

        Parameters
        ----------
        **changes
            Any of `formula`, `variance`, `correlation`, `family`, `df`, `link`, `missing`,
            `visits`, `weights`, `trials`, `censored`, `points`, `levels`, `zero` and `hurdle`.
            Columns that `levels` does not name keep their order.

        Returns
        -------
        Model
        """
        known = Changes.__annotations__.keys()
        for name in changes.keys() - known:
            raise TypeError(f"update() cannot change {name!r}. {suggestion(name, known)}")
        levels = changes.pop("levels", None)
        design, frame = self._redesigned(self._design.changed(changes), levels)
        return model_of(identification.checked(design), frame, type(self))

    def _redesigned(self, spec: Spec, levels: GivenLevels | None) -> tuple[Design, pd.DataFrame]:
        """The design of another specification on the same data, and the frame to keep with it."""
        spec, frame = _with_levels(spec, self._data, levels)
        return Design(spec, frame), frame

    def _working(self, theta: Coefficients) -> Floats:
        design = self._design
        with np.errstate(all="ignore"):
            return design.to_working @ coefficients.complete(design.terms, theta, "theta")

    def loglik_and_score(self, theta: Coefficients) -> tuple[float, Floats]:
        """The log-likelihood and its gradient, given the coefficients of any `s()` or `shrink()`.

        Parameters
        ----------
        theta
            The coefficients in the data's units: a vector in the order of `terms`, or a mapping.

        Returns
        -------
        float, ndarray
            Where a correlation matrix is singular to working precision, −∞ and zero.
        """
        existence.check_has_response(self._design)
        objective = shards_of(self._design, "The log-likelihood").objective()
        objective = replace(objective, given_shared=True)
        value, score = objective.value_and_score(self._working(theta))
        return value, score @ self._design.to_working

    def information(self, theta: Coefficients) -> Floats:
        """The Fisher information of that log-likelihood.

        Parameters
        ----------
        theta
            The coefficients in the data's units: a vector in the order of `terms`, or a mapping.

        Returns
        -------
        ndarray
            The matrix, in the data's units.
        """
        design = self._design
        objective = replace(shards_of(design, "The information").objective(), given_shared=True)
        design.likelihood.require("a Fisher information", "information()")
        phi = self._working(theta)
        if (curvature := objective.curvature(phi)) is None:
            raise ValueError("There is no information at theta: a covariance matrix is singular.")
        information = curvature.information.copy()
        covariance = design.likelihood.moments(phi).covariance
        if isinstance(covariance, Crossed):  # whose curvature is only the average information
            spread = design.likelihood.spread
            information[np.ix_(spread, spread)] = exact_information(covariance)
        return design.to_working.T @ information @ design.to_working

    @checking_keywords
    def simulate(
        self, theta: Coefficients, seed: Seed = None, *, size: int | None = None
    ) -> pd.Series | pd.DataFrame:
        """Draw responses at given coefficients.

        Parameters
        ----------
        theta
            A vector, or a mapping such as `{"mean": [1, 2], "variance": 0, "correlation": 0.3}`.
        seed
            A number or a NumPy generator.
        size
            How many responses to draw.

        Returns
        -------
        Series or DataFrame
            One response on the data's index, or `size` of them as columns.

        Examples
        --------
        >>> model = gzt.Model("~ 1", {"id": [1, 1, 2, 2]}, cluster="id")
        >>> model.simulate({"mean": 5, "variance": 0, "correlation": 0.3}, seed=1, size=3).shape
        (4, 3)
        """
        draw = partial(self._design.likelihood.draw, self._working(theta))
        return simulation.table(self._design, draw, seed, size)

    @checking_keywords
    def fit(
        self,
        method: Literal["scoring", "map"] = "scoring",
        *,
        reml: bool = False,
        priors: Priors | None = "flat",
        start: Coefficients | None = None,
        starts: int = 1,
        seed: int | None = 0,
        fixed: Coefficients | None = None,
        max_iterations: int = MAX_ITERATIONS,
    ) -> Fit:
        """Maximise the likelihood. A fit that does not converge warns.

        Parameters
        ----------
        method
            Safeguarded scoring, or `pm.find_MAP` on the PyMC model.
        reml
            Whether to maximise the restricted likelihood.
        priors
            As in `sample`. With any but flat ones, the posterior of the coefficients is maximised:
            that of log σ² and atanh ρ, and not of σ and ρ. For a random term with priors on its
            correlations or on several sds, it is that of each log sd and atanh partial correlation.
        start
            Values to begin at, as a mapping such as `{("correlation", "Intercept"): 0.1}`.
        starts
            With more than one, further starts are drawn and the best maximum is kept.
        seed
            For those starts.
        fixed
            Coefficients to hold at given values, as a mapping like `start`.
        max_iterations
            The most steps of one climb.

        Returns
        -------
        Fit

        Examples
        --------
        >>> fit = gzt.Model("distance ~ age", gzt.datasets.orthodont(), cluster="Subject").fit()
        >>> fit.converged, round(fit.loglik, 2)
        (True, -221.69)
        """
        with recording() as warned:
            flat = priors is None or (isinstance(priors, str) and priors == "flat")
            self._check_supported(method, flat)
            prior = None if flat or priors is None else prior_of(self._design, priors)
            whole_number("max_iterations", max_iterations, least=0)
            through_pymc = None
            if choose("method", method, ("scoring", "map")) == "map":
                if reml:
                    raise ValueError('The PyMC model has no REML criterion; use method="scoring".')
                from ..bayes.mode import find_map

                density = prior or prior_of(self._design, "flat", proper_df=False)
                through_pymc = partial(find_map, density, max_iterations)
            best = estimate(
                self._design,
                start=start,
                starts=whole_number("starts", starts),
                seed=seed,
                fixed=fixed,
                reml=bool(reml),
                prior=prior,
                max_iterations=max_iterations,
                climb=through_pymc,
            )

            def again(finer: Design, theta: Floats) -> Estimate:
                return estimate(finer, start=theta, fixed=fixed, prior=prior)

            design, best = refined(self._design, best, again)
        model = self if design is self._design else model_of(design, self._data, type(self))
        fit = self._fit_of(model, Fitted(design, best, warnings=tuple(warned)))
        behind(fit).warn_of_bias()
        return fit

    def _check_supported(self, method: str, flat: bool) -> None:
        """Refuse a way of fitting that this kind of model lacks."""
        if self._design.likelihood.shared and (method == "map" or not flat):
            what = 'method="map"' if method == "map" else "A fit with priors"
            raise ValueError(
                f"{what} would find the joint mode, where the scale of every s() or shrink() term "
                "is zero. Use fit() for the marginal likelihood, or sample() for the posterior."
            )

    @staticmethod
    def _fit_of(model: "Model", fitted: Fitted) -> Fit:
        return Fit(model, fitted)

    @checking_keywords
    def search(
        self,
        parts: Part | Iterable[Part] = ("variance", "correlation"),
        *,
        criterion: Criterion = "aic",
        method: Strategy = "auto",
        reml: bool = False,
        workers: int | None = None,
        client: "Client | None" = None,
        progress: bool = True,
    ) -> Search:
        """Find the subset of this model's terms with the least AIC or BIC.

        Intercepts stay, and an interaction keeps its margins.

        Parameters
        ----------
        parts
            The parts whose terms may go. A structure belongs to the correlation.
        criterion
            What to minimise.
        method
            `"exhaustive"`, `"stepwise"` (from the full model, in both directions), or `"auto"`,
            which is exhaustive up to ten terms.
        reml
            Whether to fit by REML, which cannot choose the mean.
        workers, client, progress
            As in `replicate`.

        Returns
        -------
        Search
        """
        resources = Resources(workers, client, None, progress)
        ranking = term_search.search(self._design, parts, criterion, method, reml, resources)
        return self._search_of(ranking, reml)

    def _search_of(self, ranking: Ranking, reml: bool) -> Search:
        """A search's result, with its best model fitted."""
        with failing_on_nonconvergence():
            best = self.update(**cast(Changes, ranking.best)).fit(reml=reml)
        return Search(best, *ranking[1:])

    @checking_keywords
    def search_covariance(
        self,
        time: str | None = None,
        *,
        slopes: str | Sequence[str] = (),
        criterion: Standard = "cv",
        reml: bool = False,
        workers: int | None = None,
        client: "Client | None" = None,
        progress: bool = True,
    ) -> Search:
        """Keep the mean and the rows, and find a covariance that holds up on new clusters.

        It fits this model and the textbook ones. From the best, it changes the variance formula,
        the structure, the random terms and the pair terms in turn, while that helps. It draws on
        `time`, `slopes` and the columns of the mean. Degenerate fits are left out.

        By default it offers only what the clusters, and each group's clusters, can support. It
        keeps a change only if that gains more than its standard error on left-out clusters.

        Intervals from the chosen fit take no account of the choice, so with few clusters they are
        too narrow.

        Parameters
        ----------
        time
            A column of numbers, dates or visits. It may have ties.
        slopes
            Columns whose effects may differ between clusters.
        criterion
            With `"cv"`, AIC proposes changes and cross-validation by cluster decides. `"aic"` and
            `"bic"` minimise that criterion over every model on offer, with no such check.
        reml
            Whether to fit by REML.
        workers, client, progress
            As in `replicate`.

        Returns
        -------
        Search
            Its table's `formula`, `variance` and `correlation` are arguments for `update`. Its
            `reason` says why the first was chosen.

        Examples
        --------
        >>> model = gzt.Model("Reaction ~ Days", gzt.datasets.sleepstudy(), cluster="Subject")
        >>> search = model.search_covariance(time="Days", progress=False)
        >>> search.table.loc[0, ["variance", "correlation"]].tolist()
        ['~ Days', '~ exponential(Days, nugget=True)']
        """
        resources = Resources(workers, client, None, progress)
        ranking = covariance_search.search(
            self._design, self._data, time, slopes, criterion, bool(reml), resources
        )
        return self._search_of(ranking, reml)

    @checking_keywords
    def flexible(self, time: str | None = None, *, slopes: str | Sequence[str] = ()) -> Self:
        """This model, with shrunk terms added to its variance and its correlation.

        They are smooth curves along `time` and `slopes`, and effects of the mean's other columns.
        Each departs from this model only as far as the data support. Use `sample` on the result:
        a posterior averages over what is uncertain, which a fit does not.

        Parameters
        ----------
        time
            A column of numbers, dates or visits. It may have ties.
        slopes
            Other columns along which the variance and the correlation may change.

        Returns
        -------
        Model
            Print it to see the formulas.

        Examples
        --------
        >>> model = gzt.Model("Reaction ~ Days", gzt.datasets.sleepstudy(), cluster="Subject")
        >>> model.flexible(time="Days").terms[-1]
        ('scale', 'shrink(s(avg(Days))) in correlation')
        """
        return self.update(**cast(Changes, flexible(self._design, self._data, time, slopes)))

    @checking_keywords
    def to_pymc(
        self, priors: Priors = "default", *, layout: Literal["fused", "buckets"] = "fused"
    ) -> "pymc.Model":
        """The model for PyMC.

        Parameters
        ----------
        priors
            As in `sample`.
        layout
            With `"fused"` the likelihood is one Op. `"buckets"` builds its transparent and much
            slower twin: `gzt_inverse` feeding one `pm.MvNormal` for each cluster size.

        Returns
        -------
        pymc.Model
            With variables `beta`, `lam` and `alpha` in the data's units; and `psi`, `cholesky` and
            `zeta` where the model has a structure, random terms or a family's own parameters. The
            sds of `s()` and `shrink()` terms are `scale`. The components of a posterior's `idata`,
            such as `rho`, are computed from those; they have no gradient, and nothing depends on
            them.
        """
        choose("layout", layout, ("fused", "buckets"))
        existence.check_response(self._design)
        prior = prior_of(self._design, priors, proper_df=False)
        from ..bayes.graph import starting_model

        return starting_model(prior, layout)

    @checking_keywords
    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        priors: Priors = "default",
        sampler: Sampler = "nutpie",
        cores: int | None = None,
        target_accept: float | None = None,
        progress: bool = True,
    ) -> Posterior:
        """Draw from the posterior. Poor diagnostics warn.

        Parameters
        ----------
        draws
            In each chain.
        tune
            Steps before those. The default is 400. It is 150 for the regression alone, with
            Gaussian errors, default or flat priors, and 50 rows and 5 clusters to a coefficient.
        chains
            The number of chains.
        seed
            Makes the draws repeatable.
        priors
            `"default"`, `"flat"`, or a mapping to PyMC distributions. A key is a part, a term, a
            (part, term) pair, a component such as `"sd(t | id)"`, or a class of components: `"sd"`,
            `"cor"` (which takes `LKJ`), `"sigma"`, `"dispersion"`, `"rho"`, `"range"`, `"nugget"`
            or `"scale"`. The most specific key holds, and what has none keeps a default.
        sampler
            `"nutpie"`, `"pymc"` (PyMC's own NUTS), or `"laplace"` (a normal approximation,
            corrected by importance sampling).
        cores
            How many chains run at once.
        target_accept
            Higher values give smaller steps, and fewer divergences. The default is 0.9. It is 0.95
            for random terms beside a correlation, and 0.98 with `s()` or `shrink()`.
        progress
            Whether to show a progress bar.

        Returns
        -------
        Posterior

        Examples
        --------
        >>> model = gzt.Model("distance ~ age", gzt.datasets.orthodont(), cluster="Subject")
        >>> post = model.sample(sampler="laplace", seed=1, progress=False)
        >>> float(post.coef["mean", "age"].round(1))
        0.7
        """
        tune = default_tune(self._design, priors) if tune is None else tune
        if target_accept is None:
            target_accept = default_acceptance(self._design)
        settings = Settings.checked(
            draws, tune, chains, seed, sampler, cores, target_accept, progress
        )
        with recording() as warned:
            drawn = sampled.sample(self._design, priors, settings)
        return Posterior(self, replace(drawn, warnings=tuple(warned)))

    @checking_keywords
    def sample_prior(
        self, draws: int = 500, *, priors: Priors = "default", seed: int | None = None
    ) -> "xarray.DataTree":
        """Draw coefficients from the prior, and responses from those.

        Parameters
        ----------
        draws
            How many.
        priors
            As in `sample`. All must be proper.
        seed
            Makes the draws repeatable.

        Returns
        -------
        xarray.DataTree
            For ArviZ, with the groups `prior`, `prior_predictive` and `observed_data`. Variables
            are named as in a posterior's `idata`. Each draw has new random effects. The attribute
            `priors` lists the priors.

        Examples
        --------
        >>> model = gzt.Model("distance ~ age", gzt.datasets.orthodont(), cluster="Subject")
        >>> model.sample_prior(200, seed=1)["prior_predictive"]["distance"].shape
        (1, 200, 108)
        """
        from ..bayes.prior_draws import sample_prior

        rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, least=0))
        return sample_prior(self._design, priors, whole_number("draws", draws), rng)

    def __repr__(self) -> str:
        lines = summary.facts_text(description.model_facts(self._design), wrap=False)
        with suppress(ValueError):  # a model that cannot be fitted has no priors to show
            existence.check_response(self._design)
            priors = [f"  {line}" for line in standard_prior(self._design).describe()]
            normal = not (self._design.terms["random"] or self._design.terms["scale"])
            joint = " (jointly normal within each part)" if normal else ""
            lines += [f"Default priors, for sample(){joint}:", *priors]
        return "\n".join(lines)


@refusing_all_but(
    "terms", "n_obs", "n_clusters", "update", "loglik_and_score", "information", "fit"
)
class ShardedModel(Model):
    """What `Model` becomes when its data are a Dask frame; see `docs/dask.md`."""

    _design: ShardedDesign

    def _redesigned(self, spec: Spec, levels: GivenLevels | None) -> tuple[Design, pd.DataFrame]:
        table = self._design.needing_rows("update()").table
        spec, frame = ordering.with_levels(spec, table.source, levels)
        design = building.design_for(spec, building.table_for(spec, frame, table))
        return design, design.data

    def _check_supported(self, method: str, flat: bool) -> None:
        if choose("method", method, ("scoring", "map")) == "map":
            raise ValueError(f'method="map" {NOT_ON_DASK}')
        if not flat:
            raise ValueError(f"A fit with priors {NOT_ON_DASK}")
        self._design.needing_rows("A fit")

    @staticmethod
    def _fit_of(model: Model, fitted: Fitted) -> Fit:
        assert isinstance(fitted.design, ShardedDesign)
        return ShardedFit(model, ShardedFitted(fitted.design, fitted.estimate, fitted.loglik))

    def __repr__(self) -> str:
        return "\n".join(summary.facts_text(description.model_facts(self._design), wrap=False))


def _implied_cluster(
    texts: Mapping[str, str | None], data: Table, namespace: Mapping[str, object]
) -> tuple[str, ...]:
    """The cluster of a model that names none. On Dask only the formulas can show it."""
    if not is_dask(data):
        frame = as_frame(data)
        return implied_cluster(groupings(texts, frame.columns.tolist(), namespace), frame)
    groups = groupings(texts, list(map(str, cast(pd.DataFrame, data).columns)), namespace)
    outermost = min(groups, key=len)
    if not all(set(outermost) <= set(group) for group in groups):
        raise TypeError(
            "On Dask, pass cluster=: the grouping factor that contains all the others. It may be "
            "left out only where the formula shows it, as (1 | school/class) does."
        )
    return outermost


def _with_levels(
    spec: Spec, frame: pd.DataFrame, levels: GivenLevels | None
) -> tuple[Spec, pd.DataFrame]:
    """A specification and a frame in which some columns have the order that the user gave."""
    if not (categories := given_levels.categories_of(frame, levels)):
        return spec, frame
    orders = {**spec.orders, **given_levels.orders_of(categories)}
    return replace(spec, orders=orders), given_levels.with_categories(frame, categories)


def model_of[T: Model](design: Design, data: pd.DataFrame, kind: type[T]) -> T:
    """The model of a design that is already built."""
    model = kind.__new__(kind)
    vars(model).update(_design=design, _data=data)
    return model


def design_of(model: Model) -> Design:
    """What lies behind a model, for the layers above this one."""
    return model._design
