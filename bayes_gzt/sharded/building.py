"""Building the design of a Dask frame: the shuffle, the covering sample, and the shards."""

import ast
from functools import partial
from operator import attrgetter

import numpy as np
import pandas as pd

from ..core.arrays import scramble
from ..design.data.columns import pick
from ..design.evaluation.given_states import taught_by
from ..design.language import names
from ..design.selection.usage import Usage
from ..design.spec import Spec
from ..runtime.errors import silenced, warn
from . import covering_sample, shard
from .census import Census
from .design import ShardedDesign, TableFacts, WorkerData
from .learning import KnownStates, States, design_with
from .model_frame import ModelFrame, ModelOutline
from .ordering import with_orders
from .shard import Coordinates, Recipe
from .source import check_text, restored
from .sums import RemoteSums
from .table import Hashes, Pieces, Table, hashed, header_of, together
from .tallies import Tally, merged, regrouped
from .workers import DaskFrame, OnWorkers, qualified


def _used_as_values(usage: Usage) -> set[str]:
    """The columns whose type matters, since they do more than tell rows apart."""
    in_formulas = (name for f in usage.formulas.values() for name in f.columns_by_use()[1])
    return {*in_formulas, *usage.response, *usage.weights, *usage.known}


def table_for(spec: Spec, source: DaskFrame, known: Table | None = None) -> Table:
    """The columns of a model, shuffled; `known` itself if it is of this frame and has them."""
    empty = header_of(source)
    usage = Usage(spec, empty.columns)
    wanted = [str(pick(empty, name).name) for name in usage.named]
    valued = names.columns_in(" ".join(c for f in usage.formulas.values() for c in f.values))
    ids = set(spec.cluster) - set(valued)
    text = set(usage.response) - set(usage.covariates)
    alike = known and known.source is source and (known.ids, known.text) == (ids, text)
    if known and alike and set(wanted) <= known.columns.keys():
        check_text(source, _used_as_values(usage))
        return known
    source = restored(source)
    check_text(source, _used_as_values(usage))
    columns = list(dict.fromkeys([*wanted, *(known.columns if known else ())]))
    table = Table(source, columns, spec.cluster, ids, text)
    if not table.rows:
        raise ValueError("The data have no rows.")
    table.shuffle(*table.division())
    return table


def _groups(model_frame: ModelFrame, term: int) -> Hashes:
    """A hash of each row's group in a random term."""
    mixed = np.zeros(model_frame.kept.scope.size, np.uint64)
    for levels in model_frame.random[term].levels(model_frame.kept.scope):
        mixed = scramble(mixed ^ hashed(levels)) + np.uint64(1)
    return mixed


def _tally_of_groups(outline: ModelOutline, states: States, term: int, pieces: Pieces) -> Tally:
    with taught_by(KnownStates(states)):
        model_frames = filter(None, map(outline.model_frame, pieces))
        return merged(
            *(Tally.of(np.unique(_groups(model_frame, term))) for model_frame in model_frames)
        )


def _with_group(
    outline: ModelOutline, states: States, term: int, group: int, pieces: Pieces
) -> pd.DataFrame:
    with taught_by(KnownStates(states)):
        members = [
            model_frame.rows_of(model_frame.kept.cluster[_groups(model_frame, term) == group][:1])
            for model_frame in filter(None, map(outline.model_frame, pieces))
        ]
    return together(pieces[0].iloc[:0], *[rows for rows in members if len(rows)][:2])


def _repeated(most: int | None, tally: Tally) -> Tally:
    """The values that occur more than once, or the first `most` of them."""
    chosen = np.flatnonzero(tally.counts > 1)[:most]
    return Tally(tally.values[chosen], tally.counts[chosen])


def _spanning(outline: ModelOutline, states: States, shards: OnWorkers) -> list[pd.DataFrame]:
    """Clusters of different pieces that share a group of a random term, which a design refuses."""
    ids = set(map(names.token, outline.spec.cluster))
    frames = []
    for i, term in enumerate(outline.usage.formulas["mean"].random):
        if not ids <= set(term.group):
            tallies = regrouped(shards.map(partial(_tally_of_groups, outline, states, i)))
            for group in tallies.map(partial(_repeated, 1)).reduced(merged).values[:1]:
                frames += shards.each(partial(_with_group, outline, states, i, group))
    return frames


def _head(pieces: Pieces) -> pd.DataFrame:
    return max(pieces, key=len).iloc[:100]


def _check_columns(usage: Usage, table: Table) -> None:
    """What a design would refuse in the columns as they were before the shuffle."""
    formulas = [*usage.formulas.values(), *(t.effects for t in usage.formulas["mean"].random)]
    factors = [code for formula in formulas for code in formula.factors]
    call = ast.parse(usage.formulas["correlation"].structure or "none()", mode="eval").body
    assert isinstance(call, ast.Call)
    for name in filter(None, map(names.column_of, [*factors, *map(ast.unparse, call.args)])):
        table.columns[name].check_not_numbers(name)
    for name in sorted(usage.exact):
        table.columns[name].check_not_rounded(name)


def design_for(spec: Spec, table: Table) -> ShardedDesign:
    """The design of a shuffled table. It leaves each shard's likelihood on a worker."""
    usage = Usage(spec, table.columns)
    _check_columns(usage, table)
    spec = with_orders(spec, table)
    outline = ModelOutline(spec, usage)
    states, covering, further = covering_sample.draw(outline, table.shards)
    sample = together(covering, further, *_spanning(outline, states, table.shards))
    if not len(sample):  # no row is complete, and the design will say what they lack
        sample = together(*table.shards.each(_head))
    try:
        with silenced():
            design = design_with(spec, sample.sort_index(), states)
    except ValueError as error:
        raise ValueError(qualified(str(error))) from None
    design.likelihood.require("independent clusters", "A fit on Dask")
    # A piece may have too few rows for a design of its own, unless the sample comes with it.
    recipe = Recipe(outline, states, sample)
    shards = table.shards.map(partial(shard.build, recipe, Coordinates.of(design)))
    counts, warnings = zip(*shards.each(attrgetter("census", "warnings")), strict=True)
    # Messages that begin alike differ only in the rows that they name.
    for message in {text[:40]: text for messages in warnings for text in messages}.values():
        warn(qualified(message))
    census = Census.total(counts)
    filled = [future for future, count in zip(shards.futures, counts, strict=True) if count.n_obs]
    shards = OnWorkers(shards.client, filled)
    if census.integrated:
        tallies = regrouped(shards.map(shard.signatures)).map(partial(_repeated, None))
        shards = shards.map(shard.with_copies, [tallies.joined(merged)] * len(shards))
    sums = RemoteSums(shards, census.n_obs, design.likelihood)
    facts = TableFacts(states, census, covering)
    return ShardedDesign(design, facts, WorkerData(table, recipe, sums))
