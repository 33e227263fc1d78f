"""The covering sample: a few clusters that give the design which the whole table would give.

They hold every level, visit and lag, the extremes that set a structure's limits, rows and pairs of
full rank, and an exception to each rule that has one. A sample that covers the pieces' samples
covers the table, so it is picked in each piece, and then again among those picked.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Ints, ranks
from ..design.data.columns import sortable
from ..design.evaluation.given_states import taught_by
from ..design.evaluation.scope import Scope, is_labels, without_rounding
from ..design.language import names
from ..design.language.formula import Formula
from ..design.language.operators import Value
from ..design.language.terms import Term
from ..design.selection.schedule import visits_of
from ..inference.components import MOST_SHOWN
from ..runtime.errors import silenced
from ..structures.base import Structure
from . import learning, spanning
from .cluster_picker import ClusterPicker, codes_of
from .learning import KnownStates, States
from .model_frame import ModelFrame, ModelOutline, Pairs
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


def _factors(
    model_frame: ModelFrame, formula: Formula, scope: Scope, on_pairs: bool = False
) -> dict[str, tuple[Value, str]]:
    expressions = model_frame.factors(formula, on_pairs).items()
    return {code: (expression(scope), expression.label) for code, expression in expressions}


def _terms(formula: Formula) -> list[Term]:
    """Every product of factors that gives columns, those of `s()` and `shrink()` included."""
    terms = list(formula.terms)
    for shared in formula.shared:
        terms += [(*term, shared.by) if shared.by else term for term in shared.terms]
    return terms


def _of_rows(model_frame: ModelFrame, picker: ClusterPicker) -> None:
    _of_schedule(model_frame, picker)
    scope, cluster = model_frame.seen
    usage = model_frame.outline.usage
    for sizes in (np.bincount(cluster), np.bincount(model_frame.kept.cluster)):
        picker.cover_extremes(sizes[sizes > 1], np.flatnonzero(sizes > 1))
    response = model_frame.response
    y = response(scope)
    if is_labels(y) or model_frame.spec.make_family().absorbs:
        picker.cover_levels(codes_of(y), cluster, _RESPONSE_LEVELS)
    y = codes_of(y).astype(float) if is_labels(y) else response.numbers(scope)
    picker.cover_extremes(y, cluster)
    picker.cover_variation(y, cluster, cluster)
    for formula in model_frame.outline.row_formulas:
        factors = _factors(model_frame, formula, scope)
        if formula.part == "mean":  # to show that the terms do not fit the response exactly
            factors[""] = (y, response.label)
        picker.cover_rank(_terms(formula), factors, scope, cluster)
    if columns := replace(usage.formulas["variance"], random=()).covariates:
        keys = ranks(*(sortable(scope.values[names.token(name)]) for name in columns))
        picker.cover_levels(keys, cluster, MOST_SHOWN + 1)
    _of_groups(model_frame, picker)
    _of_correlation(model_frame, picker)


def _of_groups(model_frame: ModelFrame, picker: ClusterPicker) -> None:
    """The most groups of a random term within one of another's, which set an integral's size."""
    scope, cluster = model_frame.seen
    terms = {term.group_name: term for term in model_frame.random}.values()
    groupings = [ranks(cluster, *map(sortable, term.levels(scope))) for term in terms]
    for outer, inner in permutations([cluster, *groupings], 2):
        first = np.unique(ranks(outer, inner), return_index=True)[1]
        counts = np.bincount(outer[first])[outer[first]]
        picker.cover_extremes(counts[counts > 1], cluster[first][counts > 1])


def _of_correlation(model_frame: ModelFrame, picker: ClusterPicker) -> None:
    """The levels that the correlation formula reads from the rows."""
    scope, cluster = model_frame.placed
    for term in model_frame.pair_design.terms.values():
        values = term.arguments[0](scope) if term.kind in ("pair", "within", "column") else None
        if values is not None and (term.kind != "column" or is_labels(values)):
            picker.cover_levels(codes_of(values), cluster)
    if structure := model_frame.structure:
        for axis in structure.axes[:1]:
            if is_labels(values := axis(scope)) or structure.kind.reads == "visits":
                picker.cover_levels(codes_of(values), cluster)
        if structure.by:
            picker.cover_levels(codes_of(structure.by(scope)), cluster)


def _of_structure(kind: type[Structure], pairs: Pairs, owner: Ints, picker: ClusterPicker) -> None:
    """`owner` is the cluster of each row."""
    a, b, _, places = pairs
    assert places
    cluster = owner[a]
    distance = places.distances(a, b)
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
    pairs = model_frame.pairs
    owner = model_frame.placed.cluster
    if model_frame.structure:
        _of_structure(model_frame.structure.kind, pairs, owner, picker)
    if pairs.scope is None:
        return
    for formula in model_frame.outline.pair_formulas:
        factors = _factors(model_frame, formula, pairs.scope, on_pairs=True)
        picker.cover_rank(_terms(formula), factors, pairs.scope, owner[pairs.a])


def _at_random(rows: int, model_frame: ModelFrame, picker: ClusterPicker) -> None:
    """The clusters with the least hashes, which do not depend on how the table is divided."""
    cluster = model_frame.kept.cluster
    first = model_frame.selection.positions[np.unique(cluster, return_index=True)[1]]
    order = np.argsort(~hashes(model_frame.frame.iloc[first][list(model_frame.spec.cluster)]))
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
                known = frame.index[model_frame.selection.positions].isin(self.known.index)
                picker.chosen[model_frame.kept.cluster[known]] = True
            self.rule(model_frame, picker)
            return model_frame.rows_of(np.flatnonzero(picker.chosen))

    def of_shard(self, pieces: Pieces) -> pd.DataFrame:
        samples = [self.among(piece) for piece in pieces]
        return self.among(*samples) if len(samples) > 1 else samples[0]

    def run(self, shards: OnWorkers) -> pd.DataFrame:
        return shards.map(self.of_shard).reduced(self.among).sort_index()


def draw(outline: ModelOutline, shards: OnWorkers) -> tuple[States, pd.DataFrame, pd.DataFrame]:
    """The transforms' states, the covering sample, and that with more clusters to start a fit."""
    if outline.spec.visits is not None and outline.correlation.has_pair_terms:
        outline = replace(outline, scheduled=_Search(outline, {}, _of_schedule).run(shards))
    states = learning.learn(outline, shards)
    spanning.check(outline, states, shards)
    covering = _Search(outline, states, _of_rows).run(shards)
    if len(covering) and (outline.pair_formulas or outline.correlation.structure):
        covering = _Search(outline, states, _of_pairs, covering).run(shards)
    at_random = partial(_at_random, setting("sample-rows", _SAMPLE_ROWS))
    further = _Search(outline, states, at_random).run(shards)
    return states, covering, together(covering, further)
