"""A specification and a Dask frame, turned into shards and a small local design."""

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
from . import shard, witnesses
from .census import Census
from .design import Live, ShardedDesign, TableFacts
from .learning import States, Taught, design_with
from .ordering import with_orders
from .shard import Coordinates, Recipe
from .source import check_text, restored
from .sums import Remote
from .survey import Plan, Survey
from .table import Hashes, Pieces, Table, hashed, header_of, together
from .values import Tally, merged, regrouped
from .workers import DaskFrame, Spread, qualified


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
    ids, text = set(spec.cluster) - set(valued), set(usage.response) - set(usage.covariates)
    alike = known and known.source is source and (known.ids, known.text) == (ids, text)
    if known and alike and set(wanted) <= known.columns.keys():
        check_text(source, _used_as_values(usage))
        return known
    source = restored(source)
    check_text(source, _used_as_values(usage))
    table = Table(
        source,
        list(dict.fromkeys([*wanted, *(known.columns if known else ())])),
        spec.cluster,
        ids,
        text,
    )
    if not table.rows:
        raise ValueError("The data have no rows.")
    table.shuffle(*table.division())
    return table


def _groups(survey: Survey, term: int) -> Hashes:
    mixed = np.zeros(survey.kept.scope.size, np.uint64)
    for levels in survey.random[term].levels(survey.kept.scope):
        mixed = scramble(mixed ^ hashed(levels)) + np.uint64(1)
    return mixed


def _tally_of_groups(plan: Plan, states: States, term: int, pieces: Pieces) -> Tally:
    with taught_by(Taught(states)):
        surveys = filter(None, map(plan.survey, pieces))
        return merged(*(Tally.of(np.unique(_groups(survey, term))) for survey in surveys))


def _with_group(plan: Plan, states: States, term: int, group: int, pieces: Pieces) -> pd.DataFrame:
    with taught_by(Taught(states)):
        found = [
            survey.rows_of(survey.kept.cluster[_groups(survey, term) == group][:1])
            for survey in filter(None, map(plan.survey, pieces))
        ]
    return together(pieces[0].iloc[:0], *[rows for rows in found if len(rows)][:2])


def _repeated(most: int | None, tally: Tally) -> Tally:
    chosen = np.flatnonzero(tally.counts > 1)[:most]
    return Tally(tally.values[chosen], tally.counts[chosen])


def _spanning(plan: Plan, states: States, shards: Spread) -> list[pd.DataFrame]:
    """Clusters of different pieces that share a group of a random term, which a design refuses."""
    ids, found = set(map(names.token, plan.spec.cluster)), []
    for i, term in enumerate(plan.usage.formulas["mean"].random):
        if not ids <= set(term.group):
            tallies = regrouped(shards.map(partial(_tally_of_groups, plan, states, i)))
            for group in tallies.map(partial(_repeated, 1)).reduced(merged).values[:1]:
                found += shards.each(partial(_with_group, plan, states, i, group))
    return found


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
    """Learn from the table, and leave each shard's likelihood on a worker."""
    usage = Usage(spec, table.columns)
    _check_columns(usage, table)
    spec = with_orders(spec, table)
    plan = Plan(spec, usage)
    states, needed, further = witnesses.find(plan, table.shards)
    sample = together(needed, further, *_spanning(plan, states, table.shards))
    if not len(sample):  # no row is complete, and the design will say what they lack
        sample = together(*table.shards.each(_head))
    try:
        with silenced():
            design = design_with(spec, sample.sort_index(), states)
    except ValueError as error:
        raise ValueError(qualified(str(error))) from None
    design.likelihood.require("independent clusters", "A fit on Dask")
    # A piece may have too few rows for a design of its own, unless the sample comes with it.
    recipe = Recipe(plan, states, sample)
    shards = table.shards.map(partial(shard.build, recipe, Coordinates.of(design)))
    counts, warnings = zip(*shards.each(attrgetter("census", "warnings")), strict=True)
    for message in {text[:40]: text for each in warnings for text in each}.values():
        warn(qualified(message))
    census = Census.total(counts)
    shards = Spread(
        shards.client, (f for f, n in zip(shards.futures, counts, strict=True) if n.n_obs)
    )
    if census.integrated:
        tallies = regrouped(shards.map(shard.signatures)).map(partial(_repeated, None))
        shards = shards.map(shard.with_copies, [tallies.joined(merged)] * len(shards))
    sums = Remote(shards, census.n_obs, design.likelihood)
    return ShardedDesign(design, TableFacts(states, census, needed), Live(table, recipe, sums))
