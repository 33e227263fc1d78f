"""A model of a Dask frame, and its fit.

Their designs hold a few clusters only. So a method is refused unless it is named here, which also
covers any that `Model` or `Fit` may gain.
"""

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, Literal, NamedTuple, NoReturn, Self, Unpack

import pandas as pd

from ..bayes.choice import Priors
from ..core.arrays import Floats
from ..design.coefficients import Coefficients
from ..design.evaluation.given_states import taught_by
from ..design.spec import Spec
from ..estimation import existence
from ..estimation.estimate import reml_shift
from ..estimation.optimise import MAX_ITERATIONS
from ..inference import effects, residuals, summary
from ..inference.component_intervals import Method
from ..inference.errors.uncertainty import Cov
from ..inference.fitted import Interior
from ..inference.marginal.anova import AnovaType
from ..inference.prediction import has_effects
from ..inference.residuals import Residual
from ..inference.simulation import Seed
from ..inference.summary import Summary
from ..runtime.errors import checking_keywords, choose, suggestion, whole_number
from ..sharded import description, estimate, ordering, outputs, prediction, source, whole
from ..sharded.existence import checked
from ..sharded.fitted import WholeFitted
from ..sharded.learning import Taught
from ..sharded.table import together
from ..sharded.whole import Whole
from ..sharded.workers import DaskFrame, is_dask
from .fit import Fit
from .model import Changes, Model
from .result import NOT_ON_DASK, predicted


def _refusing_all_but[T: type](*inherited: str) -> Callable[[T], T]:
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


@_refusing_all_but("terms")
class ShardedModel(Model):
    """What `Model` becomes when its data are a Dask frame; see `docs/dask.md`."""

    _whole: Whole

    @classmethod
    def of(cls, found: Whole) -> Self:
        """The model of a table that is already on the workers, or that was saved."""
        model = cls.__new__(cls)
        vars(model).update(_whole=found, _design=found.design, _data=found.design.data)
        return model

    @property
    def n_obs(self) -> int:
        return self._whole.census.n_obs

    @property
    def n_clusters(self) -> int:
        return self._whole.census.n_clusters

    def update(self, **changes: Unpack[Changes]) -> Self:
        for name in changes.keys() - (known := Changes.__annotations__.keys()):
            raise TypeError(f"update() cannot change {name!r}. {suggestion(name, known)}")
        levels = changes.pop("levels", None)
        spec = self._whole.counted.changed(changes)
        table = self._whole.needing_rows("update()").table
        spec, frame = ordering.with_levels(spec, table.source, levels)
        return self.of(checked(whole.of(spec, whole.table_for(spec, frame, table))))

    def loglik_and_score(self, theta: Coefficients) -> tuple[float, Floats]:
        existence.check_has_response(self._design)
        sums = self._whole.needing_rows("The log-likelihood").sums
        value, score, _ = sums.evaluate(self._working(theta), False)
        return value, score @ self._design.to_working

    def information(self, theta: Coefficients) -> Floats:
        design, sums = self._design, self._whole.needing_rows("The information").sums
        design.likelihood.require("a Fisher information", "information()")
        if (curvature := sums.curvature(self._working(theta))) is None:
            raise ValueError("There is no information at theta: a covariance matrix is singular.")
        return design.to_working.T @ curvature.information @ design.to_working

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
        if choose("method", method, ("scoring", "map")) == "map":
            raise ValueError(f'method="map" {NOT_ON_DASK}')
        if not (priors is None or (isinstance(priors, str) and priors == "flat")):
            raise ValueError(f"A fit with priors {NOT_ON_DASK}")
        most = whole_number("max_iterations", max_iterations, least=0)
        options = estimate.Options(
            start, whole_number("starts", starts), seed, fixed, bool(reml), most
        )
        found, best = estimate.fit(self._whole, options)
        height = found.needing_rows("A fit").sums.evaluate(best.phi, best.reml).value
        height += reml_shift(found.design) if best.reml else 0.0
        model = self if found is self._whole else self.of(found)
        return ShardedFit(model, WholeFitted(found.design, best, found, height))

    def __repr__(self) -> str:
        return "\n".join(summary.facts_text(description.model_facts(self._whole)))


def become_sharded(model: Model, spec: Spec, data: DaskFrame) -> None:
    """Finish making a model whose data have turned out to be a Dask frame."""
    vars(model).update(vars(ShardedModel.of(checked(whole.of(spec, whole.table_for(spec, data))))))
    object.__setattr__(model, "__class__", ShardedModel)


class _Predictor(NamedTuple):
    """A copy of a fit that needs no worker, with what is asked of it."""

    fitted: WholeFitted
    interior: Interior | None
    interval: str
    level: float

    def given(self, new: pd.DataFrame, given: pd.DataFrame | None) -> pd.DataFrame:
        """Predict rows alone, or given others."""
        predict = partial(self.fitted.predict, interior=self.interior)
        return predicted(self.fitted.design, predict, new, given, self.interval, self.level, None)

    def with_effects(
        self, sample: pd.DataFrame, new: pd.DataFrame, rows: pd.DataFrame | None
    ) -> pd.DataFrame:
        """`rows` are the fitted rows of the clusters of `new`. The sample completes a design."""
        local = self.fitted if rows is None else self.fitted.on(together(rows, sample), "fisher")
        predict = partial(local.predict, interior=self.interior)
        asked = (self.interval, self.level)
        return predicted(local.design, predict, new, None, *asked, "in its cluster")


@_refusing_all_but(
    *("coef", "n_obs", "n_clusters", "se", "loglik", "n_params", "aic", "bic", "converged", "df"),
    *("optimizer", "integration", "reml", "cov", "table", "wald", "profile", "save"),
)
@dataclass(frozen=True, eq=False, repr=False)
class ShardedFit(Fit):
    """The fit of a `ShardedModel`."""

    _inferred: WholeFitted

    @checking_keywords
    def summary(self, cov: Cov | None = None, level: float = 0.95) -> Summary:
        return description.summarise(self._inferred, cov, level)

    @checking_keywords
    def components(
        self, *, level: float = 0.95, cov: Cov | None = None, method: Method = "wald"
    ) -> pd.DataFrame:
        return description.components_of(self._inferred, level, cov, method)

    @checking_keywords
    def anova(self, cov: Cov | None = None, *, type: AnovaType = 3) -> pd.DataFrame:
        with taught_by(Taught(self._inferred.design.states)):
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
    ) -> DaskFrame:
        fitted = self._inferred
        keeps_effects = has_effects(fitted.design, effects, given)
        new, given = (source.like_fitted(rows, fitted.design.data) for rows in (new, given))
        if new is None:
            new = fitted.whole.needing_rows("predict() without new").table.source
        if not (keeps_effects or is_dask(new) or is_dask(given)):
            return Fit.predict(self, new, given, interval=interval, level=level)
        more = interval == "confidence" or not fitted.design.likelihood.provides(
            "elliptical errors"
        )
        copy = fitted.detached("fisher", *(("observed",) if more else ()))
        conditional_mean = interval == "confidence" and (keeps_effects or given is not None)
        predictor = _Predictor(copy, fitted.interior if conditional_mean else None, interval, level)
        if keeps_effects:
            live = fitted.whole.needing_rows("effects=True")
            task = partial(predictor.with_effects, live.recipe.witnesses)
            return prediction.with_effects(fitted.design, live.table, task, new)
        return prediction.predicted(fitted.design, predictor.given, new, given)

    def fitted(self) -> DaskFrame:
        return outputs.fitted_values(self._inferred)

    @checking_keywords
    def residuals(self, kind: Residual = "response", *, seed: Seed = 0) -> DaskFrame:
        return outputs.residuals(self._inferred, choose("residual", kind, residuals.KINDS), seed)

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
