"""The fit to a Dask frame.

Its design holds a few clusters only. So a method is refused unless it is named here, which also
covers any that `Fit` may gain.
"""

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..design.evaluation.given_states import taught_by
from ..inference import component_intervals, effects, residuals
from ..inference.component_intervals import Method
from ..inference.errors.uncertainty import Cov
from ..inference.fitted import Interior
from ..inference.marginal.anova import AnovaType
from ..inference.prediction import Lookup, has_effects
from ..inference.residuals import Residual
from ..inference.simulation import Seed
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import checking_keywords, choose
from ..sharded import outputs, prediction, source
from ..sharded.fitted import ShardedFitted
from ..sharded.learning import KnownStates
from ..sharded.table import together
from ..sharded.workers import DaskFrame, is_dask
from ..tables.frame import Frame
from .fit import Fit
from .result import NOT_ON_DASK, Table, predicted


def refusing_all_but[T: type](*inherited: str) -> Callable[[T], T]:
    """Make a class refuse each public member that it neither defines nor lists here."""

    def refusal(name: str, member: Any) -> Any:
        def refuse(*_: object, **__: object) -> NoReturn:
            raise ValueError(f"{name}() {NOT_ON_DASK}")

        return wraps(member)(refuse) if callable(member) else property(refuse)

    def decorate(kind: T) -> T:
        for name, member in inspect.getmembers(kind):
            if not (name.startswith("_") or name in inherited or name in vars(kind)):
                setattr(kind, name, refusal(name, member))
        return kind

    return decorate


def _predicted(
    fitted: ShardedFitted,
    interior: Interior | None,
    options: tuple[str, float, bool],
    sample: pd.DataFrame | None,
    new: pd.DataFrame,
    rows: pd.DataFrame | None,
) -> pd.DataFrame:
    """Predict `new` given `rows`, from a `detached` fit, with an interval, level and population.

    With a `sample`, which completes a design, groups keep their effects in the fitted `rows`.
    """
    if sample is not None and rows is not None:
        fitted = fitted.on(together(rows, sample), "fisher")
    predict = partial(fitted.predict, interior=interior)
    interval, level, population = options
    lookup: Lookup | None = None if sample is None else "in its cluster"
    given = None if lookup else rows
    return predicted(fitted.design, predict, new, given, interval, level, lookup, population)


@refusing_all_but(
    *("coef", "n_obs", "n_clusters", "se", "loglik", "n_params", "aic", "bic", "converged", "df"),
    *("optimizer", "integration", "reml", "cov", "table", "wald", "profile", "save", "summary"),
    *("smooths", "curve"),
)
@dataclass(frozen=True, eq=False, repr=False)
class ShardedFit(Fit):
    """The fit of a `ShardedModel`."""

    _inferred: ShardedFitted

    @checking_keywords
    def components(
        self, *, level: float = 0.95, cov: Cov | None = None, method: Method = "wald"
    ) -> pd.DataFrame:
        fitted = self._inferred
        if method == "profile":
            fitted.design.needing_rows("A profile")
        # A saved fit cannot follow a profile, so it leaves out the limits that need one.
        table = component_intervals.of_fit(fitted, level, cov, method, refit=fitted.record is None)
        return Frame.of(table, level=level)

    @checking_keywords
    def anova(self, cov: Cov | None = None, *, type: AnovaType = 3) -> pd.DataFrame:
        with taught_by(KnownStates(self._inferred.design.facts.states)):
            return Fit.anova(self, cov, type=type)

    @checking_keywords
    def predict(
        self,
        new: DaskFrame = None,
        given: DaskFrame = None,
        *,
        interval: Literal["prediction", "confidence"] = "prediction",
        level: float = 0.95,
        effects: bool = False,
        population: bool = True,
    ) -> DaskFrame:
        fitted = self._inferred
        keeps_effects = has_effects(fitted.design, effects, given)
        new, given = (source.like_fitted(rows, fitted.design.data) for rows in (new, given))
        if new is None:
            new = fitted.design.needing_rows("predict() without new").table.source
        if not (keeps_effects or is_dask(new) or is_dask(given)):
            return Fit.predict(
                self, new, given, interval=interval, level=level, population=population
            )
        kinds: list[Cov] = ["fisher"]
        if interval == "confidence" or not fitted.design.likelihood.provides("elliptical errors"):
            kinds.append("observed")
        copy = fitted.detached(*kinds)
        conditional_mean = interval == "confidence" and (keeps_effects or given is not None)
        interior = fitted.interior if conditional_mean else None
        predict = partial(_predicted, copy, interior, (interval, level, population))
        if keeps_effects:
            table, recipe, _ = fitted.design.needing_rows("effects=True")
            with_sample = partial(predict, recipe.sample)
            return prediction.with_effects(fitted.design, table, with_sample, new)
        return prediction.predicted(fitted.design, partial(predict, None), new, given)

    def log_density(self, new: Table) -> pd.Series:
        if is_dask(new):
            raise ValueError(
                "log_density() scores new clusters in one process, so it takes no Dask frame. Pass "
                "new.compute(), or some whole clusters at a time."
            )
        return Fit.log_density(self, new)

    def fitted(self) -> DaskFrame:
        phi = self._inferred.phi

        def values(piece: Likelihood, _: int) -> Floats:
            return residuals.fitted_values(piece, phi)

        return outputs.by_row(self._inferred, "fitted", values, "fitted()")

    @checking_keywords
    def residuals(self, kind: Residual = "response", *, seed: Seed = 0) -> DaskFrame:
        choose("residual", kind, residuals.KINDS)
        phi = self._inferred.phi
        base = int(np.random.default_rng(seed).integers(2**62))

        def values(piece: Likelihood, number: int) -> Floats:
            return residuals.residuals(piece, phi, kind, base + number)

        return outputs.by_row(self._inferred, kind, values, "A residual")

    def mahalanobis(self) -> DaskFrame:
        return outputs.by_cluster(self._inferred, residuals.mahalanobis, "mahalanobis()")

    def effects(self) -> DaskFrame:
        return outputs.by_cluster(self._inferred, effects.predicted, "effects()")

    def _around(self, cluster_id: Hashable, *kinds: Cov) -> Fit:
        """A local fit that has one cluster's rows."""
        rows = outputs.with_cluster(self._inferred, cluster_id)
        return Fit(self.model, self._inferred.on(rows, *kinds))

    def scale_matrix(self, cluster_id: Hashable) -> pd.DataFrame:
        return self._around(cluster_id).scale_matrix(cluster_id)

    def covariance(self, cluster_id: Hashable) -> pd.DataFrame:
        return self._around(cluster_id).covariance(cluster_id)

    def correlation(self, cluster_id: Hashable, **options: Any) -> pd.DataFrame:
        return self._around(cluster_id).correlation(cluster_id, **options)

    @checking_keywords
    def correlation_intervals(
        self, cluster_id: Hashable, *, level: float = 0.95, cov: Cov | None = None
    ) -> pd.DataFrame:
        self._inferred.uncertainty.root(cov)  # which says why, if there is none
        local = self._around(cluster_id, self._inferred.uncertainty.kind(cov))
        return local.correlation_intervals(cluster_id, level=level, cov=cov)
