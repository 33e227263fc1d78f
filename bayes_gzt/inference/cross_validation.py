"""Cross-validation by cluster, for any way of estimating a model.

Each fold's design is built from its training rows alone, so nothing is learnt from the others.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..design.design import Design, rebuilt
from ..design.spec import Spec
from ..runtime.errors import counted, listed, recording, silenced, warn
from ..runtime.executors import Resources
from ..runtime.runner import run_tasks
from .new_clusters import NewClusters


class Training(NamedTuple):
    """What is left when one fold is left out."""

    design: Design
    rows: Ints  # the positions of its frame's rows in the whole frame
    fold: int


# Estimates a model. It returns the design, whose points it may change, and draws (draws, k) of φ.
type Learner = Callable[[Training], tuple[Design, Floats]]


class Entry(NamedTuple):
    """A model to cross-validate."""

    spec: Spec
    data: pd.DataFrame
    cluster: Ints  # of each row, or −1; see `folds.clusters_of_rows`
    learn: Learner


class Scores(NamedTuple):
    """How a model did on left-out clusters."""

    values: Floats  # the log-density of each cluster, or NaN
    failures: dict[int, str]  # by fold, why there is no estimate
    unscored: dict[int, str]  # by cluster, why its fold's estimate says nothing of it
    warnings: dict[int, list[str]]  # by fold


def _scored(
    design: Design, draws: Floats, entry: Entry, clusters: Ints
) -> tuple[dict[int, float], dict[int, str]]:
    """The log-density of some clusters, and why any has none, as when it has a new level."""
    rows = np.flatnonzero(np.isin(entry.cluster, clusters))
    try:
        new = NewClusters(design, entry.data.iloc[rows])
    except ValueError as error:
        if len(clusters) == 1:
            return {}, {int(clusters[0]): str(error)}
        first, second = (_scored(design, draws, entry, h) for h in np.array_split(clusters, 2))
        return first[0] | second[0], first[1] | second[1]
    scored = entry.cluster[rows[new.first_rows]].tolist()
    return dict(zip(scored, new.log_density(draws), strict=True)), {}


def _left_out(
    entries: Sequence[Entry], folds: Ints, number: int
) -> tuple[dict[int, float], dict[int, str], list[str]]:
    """One model on one fold: the results of `_scored`, and the warnings."""
    model, fold = divmod(number, int(folds.max()) + 1)
    entry = entries[model]
    clusters = np.flatnonzero(folds == fold)
    rows = np.flatnonzero(~np.isin(entry.cluster, clusters))
    with silenced(), recording() as warnings:
        training = Training(rebuilt(entry.spec, entry.data.iloc[rows]), rows, fold)
        values, unscored = _scored(*entry.learn(training), entry, clusters)
    return values, unscored, warnings


def scores_of(entries: Sequence[Entry], folds: Ints, resources: Resources) -> list[Scores]:
    """Estimate each model without each fold, and score that fold's clusters."""
    count = int(folds.max()) + 1
    task = partial(_left_out, entries, folds)
    scores = [Scores(np.full(len(folds), np.nan), {}, {}, {}) for _ in entries]
    for outcome in run_tasks(task, len(entries) * count, resources, "folds"):
        model, fold = divmod(outcome.number, count)
        if outcome.failure:
            scores[model].failures[fold] = outcome.failure
            continue
        values, unscored, warnings = outcome.value
        scores[model].values[list(values)] = list(values.values())
        scores[model].unscored.update(unscored)
        if warnings:
            scores[model].warnings[fold] = warnings
    return scores


class Total(NamedTuple):
    """A sum over clusters, and its standard error."""

    value: float
    se: float


def total_of(values: Floats) -> Total:
    """The sum of one value for each cluster. The clusters are taken to be independent."""
    known = len(values) > 1 and np.isfinite(values).all()
    se = np.sqrt(len(values) * values.var(ddof=1)) if known else np.nan
    return Total(float(values.sum()), float(se))


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """How well some models predict left-out clusters. Made by `cross_validate`.

    Attributes
    ----------
    table
        A row for each model, best first. `log_density` is the sum over the clusters that every
        model could score, and `difference` is that less the best model's. `se` and
        `difference_se` are their standard errors. A model that failed in some fold has NaN.
    pointwise
        The left-out log-density of each cluster, with a column for each model.
    folds
        The fold of each cluster. Pass it as `folds` to score other models on the same ones.
    failures
        Why an estimate failed, by model and fold.
    """

    table: pd.DataFrame
    pointwise: pd.DataFrame
    folds: pd.Series
    failures: pd.Series

    def __repr__(self) -> str:
        compared = self.pointwise[self.table["log_density"].dropna().index].dropna()
        clusters = counted(len(self.folds), "cluster")
        if len(compared) < len(self.folds):
            clusters = f"{len(compared):,} of {clusters}"
        title = f"{self.folds.nunique()}-fold cross-validation of {clusters}"
        return f"{title}\n{self.table.round(2).to_string()}"


def _table(pointwise: pd.DataFrame) -> pd.DataFrame:
    """The totals and their differences, best first, from scores with no value missing."""
    best = pointwise[pointwise.sum().idxmax()].to_numpy()
    with np.errstate(invalid="ignore"):  # two log-densities of −∞ have no difference
        rows = [(*total_of(v), *total_of(v - best)) for v in pointwise.to_numpy().T]
    columns = ["log_density", "se", "difference", "difference_se"]
    return pd.DataFrame(rows, pointwise.columns, columns)


def _warn_of(name: str, scores: Scores, ids: pd.Index, labels: pd.Index) -> None:
    """Say what went wrong for one model. `labels` names the folds."""
    if scores.failures:
        fold, reason = next(iter(scores.failures.items()))
        warn(
            f"{name!r} is not ranked: it failed in {len(scores.failures)} of {len(labels)} folds. "
            f"In fold {labels[fold]}: {reason}"
        )
    elif scores.unscored:
        clusters = sorted(scores.unscored)
        warn(
            f"No model's total counts {counted(len(clusters), 'cluster')} that {name!r} cannot "
            f"predict from the other folds: {listed(ids[clusters])}. {scores.unscored[clusters[0]]}"
        )
    if scores.warnings:
        fold, messages = next(iter(scores.warnings.items()))
        warn(
            f"{name!r} gave warnings in {len(scores.warnings)} of {len(labels)} folds. In fold "
            f"{labels[fold]}: {' '.join(messages)}"
        )


def cross_validate(
    entries: Mapping[str, Entry], folds: pd.Series, resources: Resources
) -> CrossValidation:
    """See `bayes_gzt.cross_validate`. `folds` has a label for each cluster, by identifier."""
    codes, labels = folds.factorize(sort=True)
    scores = dict(zip(entries, scores_of(list(entries.values()), codes, resources), strict=True))
    failures = [
        (name, labels[fold], reason)
        for name, of_model in scores.items()
        for fold, reason in of_model.failures.items()
    ]
    ranked = [name for name, of_model in scores.items() if not of_model.failures]
    if not ranked:
        name, fold, reason = failures[0]
        raise RuntimeError(
            f"No model could be estimated in every fold. For {name!r} in fold {fold}: {reason}"
        )
    pointwise = pd.DataFrame({name: s.values for name, s in scores.items()}, folds.index)
    compared = pointwise[ranked].dropna()
    if compared.empty:
        reason = next(reason for name in ranked for reason in scores[name].unscored.values())
        raise ValueError(f"No cluster can be predicted from the others by every model. {reason}")
    for name, of_model in scores.items():
        _warn_of(name, of_model, folds.index, labels)
    table = _table(compared).reindex(pointwise.columns)
    reasons = pd.DataFrame(failures, columns=["model", "fold", "failure"])
    return CrossValidation(
        table.sort_values("log_density", ascending=False, kind="stable"),
        pointwise,
        folds,
        reasons.set_index(["model", "fold"])["failure"],
    )
