"""Fitting the models of a search for a covariance, and keeping what came of each.

Models that are too slow or degenerate are left out. The limits count work and not time, so that
results repeat.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from ...core.arrays import Ints, first_alike, ranks, run_starts
from ...design.data.columns import identifiers, pick, row_name, sortable
from ...design.design import Design, rebuilt
from ...design.language.formula import Formula, parse
from ...design.selection.usage import Usage
from ...design.spec import Spec
from ...estimation import identification
from ...estimation.objective import Objective
from ...estimation.step import solve
from ...families.margin import Margin
from ...runtime.errors import SingularError, silenced
from ...runtime.executors import Resources, execute
from ...runtime.tasks import Outcome
from ...structures import STRUCTURES
from ..fitted import Fitted
from .recipes import Arguments
from .term_search import Criterion, common_penalty, figures_of
from .warm_start import Start, fitted_in_full

# A row's variance has vanished below this share of the median row's.
_VANISHED = 1e-6
# So has its residual variance, below this share of both its own total and the median residual.
_RESIDUAL_VANISHED = 1e-3
# An entry of R⁻¹ this large leaves a row only its reciprocal of its variance, given the others.
_DETERMINED = 1e7
# Limits on `_work`. That for pair terms is lower, as they need an eigendecomposition at every
# step of an inner iteration.
_MOST_FOR_STRUCTURE = 3e6
_MOST_FOR_PAIRS = 1e6
# A search gives a row at most so many random effects of its cluster's to integrate numerically.
_MOST_INTEGRATED = 2
# The message of such an error is a reason in itself, and needs no name before it.
_EXPECTED_ERROR = re.compile("^(ValueError|SingularError|ConvergenceWarning): ")

TOO_SLOW = "The clusters are too large to try this in a search; it can be fitted on its own."
TOO_MANY_INTEGRALS = (
    "With this family, a search tries neither random terms beside a correlation nor more than "
    f"{_MOST_INTEGRATED} of a cluster's effects on a row, as they are slow. It can be fitted alone."
)


def _work(rows: pd.DataFrame, cluster: tuple[str, ...], columns: list[str]) -> float:
    """The sum, over distinct clusters, of the cube of how many rows the columns tell apart."""

    def codes(chosen: list[str]) -> Ints:
        return ranks(*(sortable(identifiers(pick(rows, name))) for name in chosen))

    owner = codes(list(cluster))
    kind = codes(columns)
    _, first, copies = np.unique(ranks(owner, kind), return_index=True, return_counts=True)
    starts = run_starts(owner[first])
    # Clusters whose rows are alike share their matrix.
    distinct = np.unique(first_alike(starts, [kind[first], copies]))
    return float((np.diff(starts)[distinct].astype(float) ** 3).sum())


def _too_slow(rows: pd.DataFrame, cluster: tuple[str, ...], correlation: Formula) -> bool:
    """Whether a correlation formula would take a search too long on these rows."""
    if not correlation.covariates:
        return False
    if correlation.terms or correlation.intercept:
        return _work(rows, cluster, correlation.covariates) > _MOST_FOR_PAIRS
    markov = STRUCTURES[str(correlation.structure).partition("(")[0]].markov  # takes linear time
    return not markov and _work(rows, cluster, correlation.covariates) > _MOST_FOR_STRUCTURE


def _effects(formulas: Iterable[Formula]) -> int:
    """About how many random effects a row has. A factor's columns count as one."""
    terms = (term.effects for formula in formulas for term in formula.random)
    return sum(effects.intercept + len(effects.terms) for effects in terms)


def most_effects(design: Design) -> int | None:
    """The random effects that a search may give a row; None if it can integrate them exactly."""
    if not isinstance(design.likelihood.family, Margin):
        return None
    spanning = sum(len(term.columns) for term in design.encoder.random if term.spans)
    return max(_MOST_INTEGRATED + spanning, _effects(design.formulas.values()))


def degeneracy(fitted: Fitted) -> str:
    """Why a fit should not be chosen; empty if it may be."""
    design = fitted.design
    curvature = fitted.estimate.curvature
    covariance = design.likelihood.moments(fitted.phi).covariance
    total = covariance.variances()
    residual = np.exp(covariance.log_variance)
    shares = {
        "variance": total / np.median(total) / _VANISHED,
        "residual variance": residual / np.minimum(total, np.median(residual)) / _RESIDUAL_VANISHED,
    }
    for what, share in shares.items():
        if share.min() < 1:
            row = row_name(design.data.index, design.positions[np.argmin(share)])
            return f"The fit rests on a vanishing {what}, as at {row}."
    if curvature and curvature.largest > _DETERMINED:
        return "The fit rests on a correlation matrix that is all but singular."
    return ""


def covariance_size(design: Design) -> int:
    """The number of the covariance's parameters, other than those that are shrunk."""
    return len(identification.probed_places(design.likelihood))


class Trial(NamedTuple):
    """What is kept of a fit."""

    figures: dict[str, float]
    start: Start
    boundary: pd.Index
    size: int  # see `covariance_size`
    points: int | None  # of the rule for its random effects, if they need one


class Setting(NamedTuple):
    """All that a worker needs, besides a model's arguments."""

    spec: Spec
    data: pd.DataFrame  # with the rows that the model drops, which may describe missed visits
    criterion: Criterion
    reml: bool
    most_effects: int | None = None  # see `most_effects`

    def formulas(self, spec: Spec) -> dict[str, Formula]:
        """Those of each part."""
        return Usage(spec, self.data.columns.tolist()).formulas

    def spec_of(self, model: Arguments) -> Spec:
        """The specification of one model. Points for a copula are none for random effects."""
        formula, variance, correlation = model
        spec = replace(self.spec, formula=formula, variance=variance, correlation=correlation)
        if not (self.most_effects and spec.points):
            return spec
        mixed = [_effects(self.formulas(each).values()) > 0 for each in (spec, self.spec)]
        return spec if mixed[0] == mixed[1] else replace(spec, points=None)

    def has_too_many_integrals(self, model: Arguments) -> bool:
        """Whether a model's random effects would take a search too long to integrate."""
        if self.most_effects is None:
            return False
        formulas = self.formulas(self.spec_of(model))
        effects = _effects(formulas.values())
        correlation = formulas["correlation"]
        if effects and (correlation.has_columns or correlation.structure):
            return True
        return effects > self.most_effects

    def design(self, model: Arguments) -> Design:
        """The design of one model, unless it is redundant."""
        return identification.checked(rebuilt(self.spec_of(model), self.data))


def trial_of(fitted: Fitted) -> Trial:
    """What to keep of a fit. A degenerate one is refused."""
    if reason := degeneracy(fitted):
        raise ValueError(reason)
    design = fitted.design
    on_boundary = design.index[fitted.estimate.boundary]
    points = design.likelihood.points if design.likelihood.mixed else None
    figures = figures_of(fitted, common_penalty(design))
    return Trial(figures, Start.of(fitted), on_boundary, covariance_size(design), points)


def fit_fully(setting: Setting, model: Arguments) -> Trial:
    """Fit one model from the default start, so that pasting its arguments gives the same fit."""
    return trial_of(fitted_in_full(setting.design(model), setting.reml))


def _forecast(smaller: Trial, setting: Setting, model: Arguments) -> float | None:
    """The gain that the score test expects; None if the model does not just add coefficients."""
    design = setting.design(model)
    theta = smaller.start.theta
    if not theta.index.isin(design.index).all():
        return None
    phi = design.to_working @ theta.reindex(design.index, fill_value=0.0).to_numpy()
    objective = Objective(design.likelihood, setting.reml)
    curvature = objective.curvature(phi)
    if curvature is None:
        raise SingularError("A covariance matrix is singular.")
    free = design.to_working[:, ~design.index.isin(smaller.boundary)]
    basis = np.linalg.qr(free)[0]
    score = objective.value_and_score(phi)[1] @ basis
    statistic = score @ solve(basis.T @ curvature.information @ basis, score)
    penalty = 2 if setting.criterion == "aic" else common_penalty(design)
    return float(statistic - penalty * (len(phi) - len(theta)))


def _quietly[T](function: Callable[[Arguments], T], models: list[Arguments], number: int) -> T:
    with silenced(), np.errstate(all="ignore"):
        return function(models[number])


@dataclass
class Trials:
    """The models tried on some rows. None is fitted twice."""

    # A model is not fitted if the score test expects it to gain less than this in the criterion.
    least_forecast: ClassVar[float] = -1.0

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
        setting = self.setting
        new = self._new(models)
        for model in new:
            formula = parse(
                "correlation", model.correlation, self.rows.columns, setting.spec.namespace
            )
            if setting.has_too_many_integrals(model):
                self.left_out[model] = TOO_MANY_INTEGRALS
            elif _too_slow(self.rows, setting.spec.cluster, replace(formula, random=())):
                self.left_out[model] = TOO_SLOW
        return self._new(new)

    def run_textbook(self, models: list[Arguments], own: Arguments) -> None:
        """Fit the user's `own` model, and the textbook ones however large the clusters are."""
        slow = [m for m in models if m != own and self.setting.has_too_many_integrals(m)]
        self.left_out |= dict.fromkeys(slow, TOO_MANY_INTEGRALS)
        self.run("textbook models", [*models, own])

    def _evaluate[T](
        self, stage: str, function: Callable[[Arguments], T], models: list[Arguments]
    ) -> dict[Arguments, T]:
        """The function's value for each model, in their order. Where it fails, one is left out."""
        self.bar.total = max(self.bar.total, self.bar.n + len(models))
        self.bar.set_postfix_str(stage, refresh=False)
        task = partial(_quietly, function, models)
        outcomes: dict[int, Outcome] = {}
        with closing(execute(task, list(range(len(models))), self.resources)) as batches:
            for batch in batches:
                outcomes |= {outcome.number: outcome for outcome in batch}
                self.bar.update(len(batch))
        values = {}
        for number, model in enumerate(models):
            failure = outcomes[number].failure
            if failure:
                self.left_out[model] = _EXPECTED_ERROR.sub("", failure)
            else:
                values[model] = outcomes[number].value
        return values

    def run(self, stage: str, models: Iterable[Arguments]) -> None:
        """Fit those that are new."""
        self.fits |= self._evaluate(stage, partial(fit_fully, self.setting), self._new(models))

    def run_changes(self, stage: str, models: Iterable[Arguments], current: Arguments) -> None:
        """Fit those that are new, of some changes to the current model."""
        self.run(stage, models)

    def run_likeliest(self, stage: str, models: list[Arguments], smaller: Arguments) -> None:
        """Of the models that add to a smaller one, fit only the most promising that can be."""
        gains = self._evaluate(stage, partial(_forecast, self.fits[smaller], self.setting), models)
        self.run_changes(stage, [model for model, gain in gains.items() if gain is None], smaller)
        least = self.least_forecast
        larger = {m: gain for m, gain in gains.items() if gain is not None and gain > least}
        for model in sorted(larger, key=lambda model: -larger[model]):
            self.run_changes(stage, [model], smaller)
            if model in self.fits:
                return

    def accepted(self, models: list[Arguments], current: Arguments) -> Arguments | None:
        """Which to go on from, of some models that beat the current one and come best first."""
        return models[0] if models else None
