"""Fitting the models of a search for a covariance, and keeping what came of each."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from ...design.design import Design, rebuilt
from ...design.language.formula import parse
from ...design.spec import Spec
from ...estimation import identification
from ...estimation.estimate import estimate
from ...estimation.objective import Objective
from ...estimation.refinement import refined
from ...estimation.step import solve
from ...runtime.errors import SingularError, silenced
from ...runtime.executors import Resources, execute
from ...runtime.tasks import Outcome, Task
from ..fitted import Fitted, bic_penalty
from . import effort
from .degeneracy import degeneracy
from .recipes import Arguments
from .term_search import Criterion

# A model is not fitted if the score test expects it to gain less than this in the criterion.
_UNPROMISING = -1.0


class Trial(NamedTuple):
    """What is kept of a fit."""

    figures: dict[str, float]
    theta: pd.Series
    boundary: pd.Index


class Setting(NamedTuple):
    """All that a worker needs, besides a model's arguments."""

    spec: Spec
    data: pd.DataFrame  # with the rows that the model drops, which may describe missed visits
    criterion: Criterion
    reml: bool

    def design(self, model: Arguments) -> Design:
        """The design of one model, unless it is redundant."""
        formula, variance, correlation = model
        spec = replace(self.spec, formula=formula, variance=variance, correlation=correlation)
        return identification.checked(rebuilt(spec, self.data))


def _fit(setting: Setting, model: Arguments) -> Trial:
    """From the default start, so that pasting the arguments gives the same fit."""
    design = setting.design(model)
    design, found = refined(
        design,
        estimate(design, reml=setting.reml),
        lambda finer, theta: estimate(finer, start=theta),
    )
    fitted = Fitted(design, found)
    if reason := degeneracy(fitted):
        raise ValueError(reason)
    figures = {name: getattr(fitted, name) for name in ("loglik", "n_params", "aic", "bic")}
    return Trial(
        figures, pd.Series(fitted.theta, design.index), design.index[fitted.estimate.boundary]
    )


def _forecast(smaller: Trial, setting: Setting, model: Arguments) -> float | None:
    """The gain that the score test expects; None if the model does not just add coefficients."""
    design = setting.design(model)
    if not smaller.theta.index.isin(design.index).all():
        return None
    phi = design.to_working @ smaller.theta.reindex(design.index, fill_value=0.0).to_numpy()
    objective = Objective(design.likelihood, setting.reml)
    if (curvature := objective.curvature(phi)) is None:
        raise SingularError("A covariance matrix is singular.")
    free = design.to_working[:, ~design.index.isin(smaller.boundary)]
    basis = np.linalg.qr(free)[0]
    score = objective.value_and_score(phi)[1] @ basis
    statistic = score @ solve(basis.T @ curvature.information @ basis, score)
    counts = len(design.ids), len(design.likelihood.y)
    penalty = 2 if setting.criterion == "aic" else bic_penalty(*counts)
    return float(statistic - penalty * (len(phi) - len(smaller.theta)))


def _quietly[T](function: Callable[[Arguments], T], models: list[Arguments], number: int) -> T:
    with silenced(), np.errstate(all="ignore"):
        return function(models[number])


@dataclass
class Trials:
    """The models tried on some rows. None is fitted twice."""

    setting: Setting
    rows: pd.DataFrame  # those that the model uses
    resources: Resources
    bar: tqdm
    fits: dict[Arguments, Trial] = field(default_factory=dict)
    left_out: dict[Arguments, str] = field(default_factory=dict)

    def score(self, model: Arguments) -> float:
        """The criterion; infinite for a model that has not been fitted, or was left out."""
        return self.fits[model].figures[self.setting.criterion] if model in self.fits else np.inf

    def ranked(self) -> list[Arguments]:
        """Best first. Of equals, the first to be tried."""
        return sorted(self.fits, key=lambda model: round(self.score(model), 5))

    def _new(self, models: Iterable[Arguments]) -> list[Arguments]:
        return [m for m in dict.fromkeys(models) if m not in self.fits and m not in self.left_out]

    def affordable(self, models: Iterable[Arguments]) -> list[Arguments]:
        """The new models, less those that are now left out as too slow."""
        spec, new = self.setting.spec, self._new(models)
        for model in new:
            formula = parse("correlation", model.correlation, self.rows.columns, spec.namespace)
            if effort.too_slow(self.rows, spec.cluster, formula):
                self.left_out[model] = effort.TOO_SLOW
        return self._new(new)

    def _each[T](
        self, stage: str, function: Callable[[Arguments], T], models: list[Arguments]
    ) -> dict[Arguments, T]:
        """The function's value for each model, in their order. Where it fails, one is left out."""
        self.bar.total = max(self.bar.total, self.bar.n + len(models))
        self.bar.set_postfix_str(stage, refresh=False)
        task: Task = partial(_quietly, function, models)
        outcomes: list[Outcome] = []
        with closing(execute(task, list(range(len(models))), self.resources)) as batches:
            for batch in batches:
                outcomes += batch
                self.bar.update(len(batch))
        found = {}
        for outcome in sorted(outcomes, key=lambda outcome: outcome.number):
            if outcome.failure:
                kind, _, reason = outcome.failure.partition(": ")
                expected = kind in ("ValueError", "SingularError", "ConvergenceWarning")
                self.left_out[models[outcome.number]] = reason if expected else outcome.failure
            else:
                found[models[outcome.number]] = outcome.value
        return found

    def run(self, stage: str, models: Iterable[Arguments]) -> None:
        """Fit those that are new."""
        self.fits |= self._each(stage, partial(_fit, self.setting), self._new(models))

    def run_likeliest(self, stage: str, models: list[Arguments], smaller: Arguments) -> None:
        """Of the models that add to a smaller one, fit only the most promising that can be."""
        gains = self._each(stage, partial(_forecast, self.fits[smaller], self.setting), models)
        self.run(stage, [model for model, gain in gains.items() if gain is None])
        larger = {m: gain for m, gain in gains.items() if gain is not None and gain > _UNPROMISING}
        for model in sorted(larger, key=lambda model: -larger[model]):
            self.run(stage, [model])
            if model in self.fits:
                return
