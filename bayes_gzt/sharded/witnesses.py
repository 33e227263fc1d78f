"""The few clusters from which a design learns what it would learn from the whole table.

They show every level, visit and lag, the extremes that set a structure's limits, a full set of
independent rows and pairs, and an exception to each rule that has one. The witnesses of the
witnesses of the pieces are those of the table.
"""

import ast
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Ints, ranks
from ..design.data.columns import sortable
from ..design.data.rounding import last_digits
from ..design.evaluation.given_states import taught_by
from ..design.evaluation.scope import is_labels, without_rounding
from ..design.language import names
from ..design.selection.schedule import visits_of
from ..inference.components import MOST_SHOWN
from ..runtime.errors import silenced
from ..structures import STRUCTURES
from ..structures.base import Structure
from . import learning
from .choice import Choice, codes_of
from .learning import States, Taught
from .survey import Plan, Survey
from .table import Pieces, hashes, together
from .workers import Spread, setting

type Rule = Callable[[Survey, Choice], None]

_SAMPLE_ROWS = 2_000
# More than an ordinal response may have.
_RESPONSE_LEVELS = 51


def _of_schedule(survey: Survey, choice: Choice) -> None:
    plan, (scope, cluster) = survey.plan, survey.seen
    if plan.spec.visits is None:
        return
    visit = visits_of(scope, plan.spec.visits).codes.astype(np.int64)
    choice.each(visit, cluster, plan.spec.max_dense_size + 1)
    for column in plan.correlation.covariates:
        values = sortable(without_rounding(scope.values[names.token(column)]))
        choice.variation(values, cluster, cluster)
        choice.variation(values, visit, cluster)


def _kind(plan: Plan) -> type[Structure]:
    call = ast.parse(str(plan.correlation.structure), mode="eval").body
    assert isinstance(call, ast.Call)
    return STRUCTURES[ast.unparse(call.func)]


def _of_rows(survey: Survey, choice: Choice) -> None:
    _of_schedule(survey, choice)
    (scope, cluster), usage = survey.seen, survey.plan.usage
    for sizes in (np.bincount(cluster), np.bincount(survey.kept.cluster)):
        choice.ends(sizes[sizes > 1], np.flatnonzero(sizes > 1))
    response = survey.expression(usage.formulas["mean"].response or "0", "response")
    y = response(scope)
    if is_labels(y) or survey.plan.spec.make_joint().family.absorbs:
        choice.each(codes_of(y), cluster, _RESPONSE_LEVELS)
    y = codes_of(y).astype(float) if is_labels(y) else response.numbers(scope)
    choice.ends(y, cluster)
    choice.variation(y, cluster, cluster)
    for formula in survey.row_formulas:
        found = {code: survey.expression(code, f"{formula.part} term") for code in formula.factors}
        factors = {code: (one(scope), one.label) for code, one in found.items()}
        if formula.part == "mean":  # to show that the terms do not fit the response exactly
            factors[""] = (y, response.label)
        choice.span(formula.terms, factors, scope, cluster)
    if columns := usage.formulas["variance"].covariates:
        keys = ranks(*(sortable(scope.values[names.token(name)]) for name in columns))
        choice.each(keys, cluster, MOST_SHOWN + 1)
    scope, cluster = survey.placed
    for term in survey.pair_terms():
        values = term.arguments[0](scope) if term.kind in ("pair", "within", "column") else None
        if values is not None and (term.kind != "column" or is_labels(values)):
            choice.each(codes_of(values), cluster)
    for name, argument in survey.structure_arguments().items():
        values = argument(scope)
        if name == "by" or (
            name == 0 and (is_labels(values) or _kind(survey.plan).reads == "visits")
        ):
            choice.each(codes_of(values), cluster)


def _of_structure(survey: Survey, choice: Choice) -> None:
    cluster, _, places, a, b = survey.pairs
    if places is None:
        return
    kind, owner = _kind(survey.plan), survey.placed.cluster
    distance = np.sqrt(sum(((x[a] - x[b]) ** 2 for x in places.axes), np.zeros(len(a))))
    distance[distance <= sum(map(last_digits, places.axes))] = 0
    unit = ranks(owner, places.part)
    sizes = np.bincount(unit)[unit]
    for level in np.unique(places.level):
        choice.ends(np.where(places.level == level, sizes, 0), owner)
        mine = (places.part[a] == places.part[b]) & (places.level[a] == level)
        apart = mine & (distance > 0)
        choice.each(np.sign(distance[mine]).astype(np.int64), cluster[mine])
        choice.ends(distance[apart], cluster[apart])
        if kind.reads == "steps":  # a Markov structure asks only whether any lag is odd
            lags = np.rint(distance[apart]).astype(np.int64)
            choice.each(lags % 2 if kind.markov else lags, cluster[apart])


def _of_pairs(survey: Survey, choice: Choice) -> None:
    _of_structure(survey, choice)
    formula, (cluster, scope, *_) = survey.plan.correlation, survey.pairs
    if scope is not None and formula.terms:
        each = zip(formula.factors, survey.of_pairs(), strict=True)
        factors = {name: (one(scope), one.label) for name, (one, _) in each}
        choice.span(formula.terms, factors, scope, cluster)


def _at_random(rows: int, survey: Survey, choice: Choice) -> None:
    """The clusters with the least hashes, which do not depend on how the table is divided."""
    cluster = survey.kept.cluster
    first = survey.selection.positions[np.unique(cluster, return_index=True)[1]]
    order = np.argsort(~hashes(survey.frame.iloc[first], survey.plan.spec.cluster))
    choice.chosen[
        order[: max(2, np.searchsorted(np.cumsum(np.bincount(cluster)[order]), rows))]
    ] = 1


class _Search(NamedTuple):
    """Applies a rule to frames, each time with the clusters that are `known` to be wanted."""

    plan: Plan
    states: States
    rule: Rule
    known: pd.DataFrame | None = None

    def among(self, *frames: pd.DataFrame) -> pd.DataFrame:
        frame = together(*frames, *([] if self.known is None else [self.known]))
        with taught_by(Taught(self.states)), silenced():
            if not (survey := self.plan.survey(frame)):
                return frame.iloc[:0]
            choice = Choice(survey.count)
            if self.known is not None:
                choice.chosen[_clusters_with(survey, self.known.index)] = True
            self.rule(survey, choice)
            return survey.rows_of(np.flatnonzero(choice.chosen))

    def of_shard(self, pieces: Pieces) -> pd.DataFrame:
        found = [self.among(piece) for piece in pieces]
        return self.among(*found) if len(found) > 1 else found[0]

    def run(self, shards: Spread) -> pd.DataFrame:
        return shards.map(self.of_shard).reduced(self.among).sort_index()


def _clusters_with(survey: Survey, rows: pd.Index) -> Ints:
    return survey.kept.cluster[survey.frame.index[survey.selection.positions].isin(rows)]


class Witnesses(NamedTuple):
    """All that a design needs of the whole table."""

    states: States
    needed: pd.DataFrame
    further: pd.DataFrame  # clusters drawn at random, for starting values


def find(plan: Plan, shards: Spread) -> Witnesses:
    """Go over the table a few times."""
    if plan.spec.visits is not None and plan.has_pair_terms:
        plan = replace(plan, scheduled=_Search(plan, {}, _of_schedule).run(shards))
    states = learning.learn(plan, shards)
    needed = _Search(plan, states, _of_rows).run(shards)
    if len(needed) and (plan.correlation.terms or plan.correlation.structure):
        needed = _Search(plan, states, _of_pairs, needed).run(shards)
    at_random = partial(_at_random, setting("sample-rows", _SAMPLE_ROWS))
    return Witnesses(states, needed, _Search(plan, states, at_random).run(shards))
