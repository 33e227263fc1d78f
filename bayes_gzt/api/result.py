"""What a fit and a posterior have in common."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal, cast

import numpy as np
import pandas as pd
from narwhals.typing import IntoFrame
from numpy.typing import ArrayLike

from ..bayes.sampled import Sampled
from ..core.arrays import Floats
from ..design.design import Design
from ..design.spec import Part
from ..inference import residuals, simulation, smooths
from ..inference.errors.uncertainty import Cov
from ..inference.inferred import Inferred
from ..inference.matrices import Cluster
from ..inference.new_clusters import NewClusters
from ..inference.prediction import Lookup, Targets, has_effects
from ..inference.residuals import Residual
from ..inference.simulation import Seed
from ..runtime.errors import checking_keywords, choose, tail_of
from ..sharded.fitted import ShardedFitted
from ..tables.frame import Frame
from . import estimates, saving

if TYPE_CHECKING:
    from ..inference.fitted import Fitted
    from .model import Model

type Table = IntoFrame | Mapping[str, ArrayLike]

NOT_ON_DASK = (
    "is not supported on a Dask frame. Use a local model of data.compute(), or of some of the "
    "clusters."
)


@dataclass(frozen=True, eq=False, repr=False)
class Result[T: Inferred]:
    """A model with estimates. For a posterior, single values are those at its mean.

    Attributes
    ----------
    model
        The model.
    """

    model: "Model"
    _inferred: T

    @property
    def coef(self) -> pd.Series:
        """The coefficients in the data's units, indexed by part and term."""
        return pd.Series(self._inferred.theta, self._inferred.design.index, name="estimate")

    @property
    def n_obs(self) -> int:
        """The number of rows in the likelihood."""
        return self.model.n_obs

    @property
    def n_clusters(self) -> int:
        """The number of clusters in the likelihood."""
        return self.model.n_clusters

    def scale_matrix(self, cluster_id: Hashable) -> pd.DataFrame:
        """Σ of a cluster: the covariance of Gaussian errors, or the scale of t errors.

        It is that of a new cluster: every random term, of any part, is averaged over.

        Parameters
        ----------
        cluster_id
            A value of the cluster column, or a tuple if there are several.

        Returns
        -------
        DataFrame
            The matrix, with any random terms included, labelled by the data's index.
        """
        cluster = Cluster(self._inferred.design, cluster_id)
        return pd.DataFrame(cluster.scale(self._inferred.phi), cluster.labels, cluster.labels)

    def covariance(self, cluster_id: Hashable) -> pd.DataFrame:
        """The covariance of a cluster's rows. For t errors it is ν/(ν − 2) times `scale_matrix`.

        It is that of a new cluster: every random term, of any part, is averaged over.

        Parameters
        ----------
        cluster_id
            A value of the cluster column, or a tuple if there are several.

        Returns
        -------
        DataFrame
            The matrix, labelled by the data's index.
        """
        cluster = Cluster(self._inferred.design, cluster_id)
        return pd.DataFrame(cluster.covariance(self._inferred.phi), cluster.labels, cluster.labels)

    @checking_keywords
    def predict(
        self,
        new: Table | None = None,
        given: Table | None = None,
        *,
        interval: Literal["prediction", "confidence"] = "prediction",
        level: float = 0.95,
        effects: bool = False,
        population: bool = True,
    ) -> pd.DataFrame:
        """Predict rows: alone, with their groups' effects, or given other rows of their clusters.

        Parameters
        ----------
        new
            The rows to predict; by default, the model's data. Their response is never read.
        given
            Observed rows. Each row of `new` is conditioned on those of its cluster, through the
            random terms and the correlation. Without it or `effects`, rows belong to new clusters.
            If a random term spans clusters, all the rows of `given` count, since any of them may
            tell of a shared effect. The fitted rows count only if they are passed here too.
        interval
            `"prediction"` describes a new response, and `"confidence"` its mean. With `effects`
            or `given` that mean includes the row's random effects, and the interval their error.
            If the mean has no random term, it is the expected response given the rows of `given`.
        level
            The coverage of the interval.
        effects
            Whether groups that were fitted keep their random effects, as in lme4's `predict`.
            Each term is looked up by itself, so a known subject may meet a new item. A fit's mean
            is that at the modes which `effects()` shows. It cannot go with `given`.
        population
            What to take for the effects of any other group. True averages over all that they
            could be, and adds their variance. False holds them at zero, for a typical group, as
            lme4 does. The two means differ under a link, as for a binary response.

        Returns
        -------
        DataFrame
            Mean, sd, lower and upper, on the index of `new`. Rows with a missing covariate, or in
            an empty cell of the fit, get NaN. The mean of a binary response is its probability,
            and an ordinal one also gets a column for the probability of each level. Any extra
            zeros are included. Where the two kinds of `population` may differ, the name of the
            columns says which is shown.

        Examples
        --------
        >>> data = gzt.datasets.sleepstudy()
        >>> fit = gzt.Model("Reaction ~ Days + (Days | Subject)", data, cluster="Subject").fit()
        >>> fit.predict({"Subject": [308], "Days": [10]}, effects=True)["mean"].round().tolist()
        [450.0]
        """
        design = self._inferred.design
        lookup: Lookup | None = "anywhere" if has_effects(design, effects, given) else None
        predict = self._inferred.predict
        return predicted(design, predict, new, given, interval, level, lookup, population)

    def log_density(self, new: Table) -> pd.Series:
        """How well the model predicts each cluster of other data: the log-density of its responses.

        Every cluster is taken to be new, even if its identifier was fitted, so its random effects
        are integrated out. A fit uses its estimates. A posterior gives the log of the density
        averaged over its draws. Levels, knots and centres stay those of the fitted data.

        A term that spans clusters is the exception: a group that was fitted keeps its predicted
        effect, as in `predict(effects=True)`, and any other group is integrated out in each cluster
        by itself. The values then do not add up to `loglik`.

        Parameters
        ----------
        new
            Rows with every column that the model uses, the response and the cluster included.
            Incomplete rows are treated as `missing` says.

        Returns
        -------
        Series
            By cluster, for those that have a usable response. All constants are included, so on
            the fitted data a maximum likelihood fit's values add up to `loglik`. A discrete or
            censored response counts by its probability. For `log(y) ~ x` it is the density of
            log y.

        Examples
        --------
        >>> data = gzt.datasets.sleepstudy()
        >>> early, late = data[data["Subject"] < 370], data[data["Subject"] >= 370]
        >>> fit = gzt.Model("Reaction ~ Days + (Days | Subject)", early, cluster="Subject").fit()
        >>> fit.log_density(late).index.tolist()
        [370, 371, 372]
        """
        clusters = NewClusters(self._inferred.design, new)
        clusters.warn_of_dropped_rows()
        values = clusters.log_density(draws_of(self._inferred))
        return pd.Series(values, clusters.ids, name="log_density")

    def smooths(self) -> pd.DataFrame:
        """How much of each `s()` and `shrink()` term the data keep.

        Returns
        -------
        DataFrame
            Indexed by part and term, with a row for each level of `by=`. `edf` is the effective
            number of coefficients, as in mgcv: a straight line has 1. `scale` is the sd of the
            shrunk coefficients. A fit also has the likelihood ratio `statistic` and the `pvalue`
            of a test that the term, with any straight line, has no effect.

        Examples
        --------
        >>> data = gzt.datasets.sleepstudy()
        >>> model = gzt.Model("Reaction ~ s(Days) + (Days | Subject)", data, cluster="Subject")
        >>> model.fit(reml=True).smooths()["edf"].round(1).tolist()
        [1.3]
        """
        return Frame.of(smooths.table(self._inferred))

    @checking_keywords
    def curve(
        self,
        term: str,
        at: ArrayLike | None = None,
        *,
        part: Part | None = None,
        level: float = 0.95,
        cov: Cov | None = None,
    ) -> pd.DataFrame:
        """The values of a smooth with their band, or the coefficients of any other shrunk term.

        A curve is its part's linear predictor, with the other terms averaged over the rows or
        pairs that it applies to, and without offsets. With a number in `by=`, it is that number's
        coefficient. The band is pointwise, and allows for the error of the scale.

        Parameters
        ----------
        term
            Such as `"s(t)"`. Spaces and options may be left out.
        at
            The values of the smooth's variable; by default, 100 over its range.
        part
            The term's part, if more than one has such a term.
        level
            The coverage of the band.
        cov
            A fit's kind of standard errors.

        Returns
        -------
        DataFrame
            The columns x, estimate, lower and upper, after `by` if there is a curve for each
            level. For coefficients, x holds their labels.

        Examples
        --------
        >>> data = gzt.datasets.sleepstudy()
        >>> model = gzt.Model("Reaction ~ Days", data, cluster="Subject", variance="~ s(Days)")
        >>> model.fit().curve("s(Days)", at=[0, 9])["estimate"].round(1).tolist()
        [6.9, 8.3]
        """
        inferred = self._inferred
        return smooths.values(inferred, smooths.named(inferred.design, term, part), at, level, cov)

    def fitted(self) -> pd.Series:
        """Each row's mean with its predicted random effects, as lme4's `fitted` gives it.

        It is on the scale of the response, with any extra zeros included. A fit takes the effects
        at their modes. A posterior averages over its draws, and over the effects given each.

        Returns
        -------
        Series
            On the data's index, with NaN for the rows that were not used.

        Examples
        --------
        >>> data = gzt.datasets.sleepstudy()
        >>> model = gzt.Model("Reaction ~ Days + (Days | Subject)", data, cluster="Subject")
        >>> model.fit(reml=True).fitted()[:3].round(1).tolist()
        [253.7, 273.3, 293.0]
        """
        design = self._inferred.design
        values = self._inferred.fitted_values()
        return pd.Series(design.on_index(values), design.data.index, name="fitted")

    @checking_keywords
    def residuals(self, kind: Residual = "response", *, seed: Seed = 0) -> pd.Series:
        """Residuals. Only the `"conditional"` ones have the random effects taken out.

        Parameters
        ----------
        kind
            `"response"` is y − μ, and `"pearson"` divides it by the row's standard deviation.
            `"whitened"` also removes the correlation, by symmetric roots. For t errors the scale
            stands for the standard deviation, so whitened residuals follow t.
            `"quantile"` is Φ⁻¹(F(y)), which is standard normal under any family.
            `"conditional"` is y less `fitted()`, as lme4's `residuals` gives it.
        seed
            A discrete or censored response gives only an interval for its normal score, so its
            quantile and whitened residuals are drawn from that. So are the whitened residuals of
            a model whose random terms are integrated numerically: they come from one draw of the
            effects given the data.

        Returns
        -------
        Series
            On the data's index, with NaN for the rows that were not used.
        """
        design = self._inferred.design
        kind = choose("residual", kind, residuals.KINDS)
        inferred, likelihood = self._inferred, design.likelihood
        if kind != "conditional":
            values = residuals.residuals(likelihood, inferred.phi, kind, seed)
        elif likelihood.random:
            values = residuals.responses(likelihood, inferred.phi) - inferred.fitted_values()
        else:
            values = inferred.expected(partial(residuals.residuals, likelihood, kind=kind))
        return pd.Series(design.on_index(values), design.data.index, name=kind)

    def mahalanobis(self) -> pd.DataFrame:
        """How unusual each cluster is.

        The distance is the sum of the cluster's squared whitened residuals. Effects that clusters
        share are allowed for. Random terms of the variance and the correlation are held at one draw
        given the data, so look for their outliers in `effects()`.

        Returns
        -------
        DataFrame
            Each cluster's size, squared Mahalanobis distance, and the chance of a greater one.
        """
        return residuals.mahalanobis(self._inferred.design, self._inferred.phi)

    @checking_keywords
    def simulate(self, seed: Seed = None, *, size: int | None = None) -> pd.Series | pd.DataFrame:
        """Draw new responses, with new random effects for the groups of every term.

        Parameters
        ----------
        seed
            A number or a NumPy generator.
        size
            How many responses to draw.

        Returns
        -------
        Series or DataFrame
            One response on the data's index, or `size` of them as columns; NaN for unused rows.
        """
        return simulation.table(self._inferred.design, self._inferred.simulate, seed, size)

    @checking_keywords
    def report(
        self,
        path: str | PathLike[str],
        *,
        units: Mapping[str, str] | None = None,
        time: str | None = None,
        group: str | None = None,
        control: object = None,
        title: str | None = None,
        source: str | PathLike[str] | None = None,
        level: float = 0.95,
        cov: Cov | None = None,
    ) -> None:
        """Write one HTML page for a colleague: the findings, the data, checks, and a methods text.

        The page loads nothing. It shows rows of the data, and names the unusual clusters.

        Parameters
        ----------
        path
            The file, such as `"report.html"`.
        units
            The unit of any column, as in `{"weight": "kg"}`.
        time
            The column along the plots; by default, the model's that orders a cluster's rows.
        group
            The column whose levels get a panel each, and are compared; by default a factor of the
            mean, and if possible one that interacts with time.
        control
            The level of the group that the others are compared with; by default the first.
        title
            The heading; by default, the response's name.
        source
            The file that the data came from, so that the page can give its name and checksum.
        level
            The coverage of the intervals.
        cov
            A fit's kind of standard errors.

        Examples
        --------
        >>> data = gzt.datasets.sleepstudy()
        >>> fit = gzt.Model("Reaction ~ Days + (Days | Subject)", data, cluster="Subject").fit()
        >>> fit.report("sleep.html", units={"Reaction": "ms", "Days": "days"})
        """
        from ..report import page, study  # Matplotlib is slow to import

        inferred = cast("Fitted | Sampled", inferred_of(self))
        choices = study.Choices(time, group, control, {} if units is None else units, level, cov)
        origin = page.Origin(None if source is None else Path(source).expanduser())
        page.write(path, inferred, data_of(self), choices, origin, title)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file that `bayes_gzt.load` opens. It holds the columns that the model uses.

        Parameters
        ----------
        path
            The file, which by custom ends in `.gzt`.
        """
        saving.save(path, self._inferred)

    def _repr_html_(self) -> str | None:
        return estimates.in_notebook(cast("Fitted | Sampled", self._inferred))


def predicted(
    design: Design,
    predict: Callable[[Targets, float], Floats],
    new: Table | None,
    given: Table | None,
    interval: str,
    level: float,
    effects: Lookup | None,
    population: bool = True,
) -> pd.DataFrame:
    """See `Result.predict`."""
    for_mean = choose("interval", interval, ("prediction", "confidence")) == "confidence"
    tail_of(level)
    targets = Targets(design, new, given, for_mean, effects, population)
    targets.warn_of_weights()
    if not len(targets.positions):
        return targets.frame(np.empty((4, 0)))
    return targets.frame(predict(targets, level))


def draws_of(inferred: Inferred) -> Floats:
    """The values (draws, k) of φ to average over: a posterior's draws, or a fit's one estimate."""
    return inferred.working if isinstance(inferred, Sampled) else inferred.phi[None]


def behind[T: Inferred](result: Result[T]) -> T:
    """The estimate or the draws behind a result, for the layers above this one."""
    if not isinstance(result, Result):
        raise TypeError(
            f"This takes a fit or a posterior, not a {type(result).__name__}; call fit() first."
        )
    return result._inferred


def inferred_of[T: Inferred](result: Result[T]) -> T:
    """As `behind`, for work that needs every row in the design. A fit on Dask is refused."""
    inferred = behind(result)
    if isinstance(inferred, ShardedFitted):
        raise ValueError(f"This needs every row in one process, so it {NOT_ON_DASK}")
    return inferred


def data_of[T: Inferred](result: Result[T]) -> pd.DataFrame:
    """The user's whole frame, which a design does not keep."""
    return result.model._data
