"""The covering sample: a few clusters that give the design which the whole table would give.

They hold every level, visit and lag, the extremes that set a structure's limits, rows and pairs of
full rank, and an exception to each rule that has one. A sample that covers the pieces' samples
covers the table, so it is picked in each piece, and then again among those picked.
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
from .cluster_picker import ClusterPicker, codes_of
from .learning import KnownStates, States
from .model_frame import ModelFrame, ModelOutline
from .table import Pieces, hashes, together
from .workers import OnWorkers, setting

type Rule = Callable[[ModelFrame, ClusterPicker], None]

_SAMPLE_ROWS = 2_000
# More than an ordinal response may have.
_RESPONSE_LEVELS = 51


def _of_schedule(model_frame: ModelFrame, picker: ClusterPicker) -> None:
    outline = model_frame.outline
    scope, cluster = model_frame.seen
    if outline.spec.visits is None:
        return
    visit = visits_of(scope, outline.spec.visits).codes.astype(np.int64)
    picker.cover_levels(visit, cluster, outline.spec.max_dense_size + 1)
    for column in outline.correlation.covariates:
        values = sortable(without_rounding(scope.values[names.token(column)]))
        picker.cover_variation(values, cluster, cluster)
        picker.cover_variation(values, visit, cluster)


def _kind(outline: ModelOutline) -> type[Structure]:
    call = ast.parse(str(outline.correlation.structure), mode="eval").body
    assert isinstance(call, ast.Call)
    return STRUCTURES[ast.unparse(call.func)]


def _of_rows(model_frame: ModelFrame, picker: ClusterPicker) -> None:
    _of_schedule(model_frame, picker)
    scope, cluster = model_frame.seen
    usage = model_frame.outline.usage
    for sizes in (np.bincount(cluster), np.bincount(model_frame.kept.cluster)):
        picker.cover_extremes(sizes[sizes > 1], np.flatnonzero(sizes > 1))
    response = model_frame.expression(usage.formulas["mean"].response or "0", "response")
    y = response(scope)
    if is_labels(y) or model_frame.outline.spec.make_joint().family.absorbs:
        picker.cover_levels(codes_of(y), cluster, _RESPONSE_LEVELS)
    y = codes_of(y).astype(float) if is_labels(y) else response.numbers(scope)
    picker.cover_extremes(y, cluster)
    picker.cover_variation(y, cluster, cluster)
    for formula in model_frame.row_formulas:
        expressions = {
            code: model_frame.expression(code, f"{formula.part} term") for code in formula.factors
        }
        factors = {
            code: (expression(scope), expression.label) for code, expression in expressions.items()
        }
        if formula.part == "mean":  # to show that the terms do not fit the response exactly
            factors[""] = (y, response.label)
        picker.cover_rank(formula.terms, factors, scope, cluster)
    if columns := usage.formulas["variance"].covariates:
        keys = ranks(*(sortable(scope.values[names.token(name)]) for name in columns))
        picker.cover_levels(keys, cluster, MOST_SHOWN + 1)
    scope, cluster = model_frame.placed
    for term in model_frame.pair_terms():
        values = term.arguments[0](scope) if term.kind in ("pair", "within", "column") else None
        if values is not None and (term.kind != "column" or is_labels(values)):
            picker.cover_levels(codes_of(values), cluster)
    for name, argument in model_frame.structure_arguments().items():
        values = argument(scope)
        if name == "by" or (
            name == 0 and (is_labels(values) or _kind(model_frame.outline).reads == "visits")
        ):
            picker.cover_levels(codes_of(values), cluster)


def _of_structure(model_frame: ModelFrame, picker: ClusterPicker) -> None:
    cluster, _, places, a, b = model_frame.pairs
    if places is None:
        return
    kind = _kind(model_frame.outline)
    owner = model_frame.placed.cluster
    distance = np.sqrt(sum(((x[a] - x[b]) ** 2 for x in places.axes), np.zeros(len(a))))
    distance[distance <= sum(map(last_digits, places.axes))] = 0
    unit = ranks(owner, places.part)
    sizes = np.bincount(unit)[unit]
    for level in np.unique(places.level):
        picker.cover_extremes(np.where(places.level == level, sizes, 0), owner)
        within = (places.part[a] == places.part[b]) & (places.level[a] == level)
        apart = within & (distance > 0)
        picker.cover_levels(np.sign(distance[within]).astype(np.int64), cluster[within])
        picker.cover_extremes(distance[apart], cluster[apart])
        if kind.reads == "steps":  # a Markov structure asks only whether any lag is odd
            lags = np.rint(distance[apart]).astype(np.int64)
            picker.cover_levels(lags % 2 if kind.markov else lags, cluster[apart])


def _of_pairs(model_frame: ModelFrame, picker: ClusterPicker) -> None:
    _of_structure(model_frame, picker)
    formula = model_frame.outline.correlation
    cluster, scope, *_ = model_frame.pairs
    if scope is not None and formula.terms:
        named = zip(formula.factors, model_frame.of_pairs(), strict=True)
        factors = {name: (expression(scope), expression.label) for name, (expression, _) in named}
        picker.cover_rank(formula.terms, factors, scope, cluster)


def _at_random(rows: int, model_frame: ModelFrame, picker: ClusterPicker) -> None:
    """The clusters with the least hashes, which do not depend on how the table is divided."""
    cluster = model_frame.kept.cluster
    first = model_frame.selection.positions[np.unique(cluster, return_index=True)[1]]
    order = np.argsort(~hashes(model_frame.frame.iloc[first], model_frame.outline.spec.cluster))
    enough = np.searchsorted(np.cumsum(np.bincount(cluster)[order]), rows)
    picker.chosen[order[: max(2, enough)]] = True


class _Search(NamedTuple):
    """Applies a rule to frames, each time with the clusters that are `known` to be wanted."""

    outline: ModelOutline
    states: States
    rule: Rule
    known: pd.DataFrame | None = None

    def among(self, *frames: pd.DataFrame) -> pd.DataFrame:
        frame = together(*frames, *([] if self.known is None else [self.known]))
        with taught_by(KnownStates(self.states)), silenced():
            model_frame = self.outline.model_frame(frame)
            if not model_frame:
                return frame.iloc[:0]
            picker = ClusterPicker(model_frame.count)
            if self.known is not None:
                picker.chosen[_clusters_with(model_frame, self.known.index)] = True
            self.rule(model_frame, picker)
            return model_frame.rows_of(np.flatnonzero(picker.chosen))

    def of_shard(self, pieces: Pieces) -> pd.DataFrame:
        samples = [self.among(piece) for piece in pieces]
        return self.among(*samples) if len(samples) > 1 else samples[0]

    def run(self, shards: OnWorkers) -> pd.DataFrame:
        return shards.map(self.of_shard).reduced(self.among).sort_index()


def _clusters_with(model_frame: ModelFrame, rows: pd.Index) -> Ints:
    return model_frame.kept.cluster[
        model_frame.frame.index[model_frame.selection.positions].isin(rows)
    ]


class Samples(NamedTuple):
    """All that a design needs of the whole table."""

    states: States
    covering: pd.DataFrame
    further: pd.DataFrame  # clusters drawn at random, for starting values


def draw(outline: ModelOutline, shards: OnWorkers) -> Samples:
    """The transforms' states and the samples, from a few passes over the table."""
    if outline.spec.visits is not None and outline.has_pair_terms:
        outline = replace(outline, scheduled=_Search(outline, {}, _of_schedule).run(shards))
    states = learning.learn(outline, shards)
    covering = _Search(outline, states, _of_rows).run(shards)
    if len(covering) and (outline.correlation.terms or outline.correlation.structure):
        covering = _Search(outline, states, _of_pairs, covering).run(shards)
    at_random = partial(_at_random, setting("sample-rows", _SAMPLE_ROWS))
    return Samples(states, covering, _Search(outline, states, at_random).run(shards))
