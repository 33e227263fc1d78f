"""Building the design of a Dask frame: the shuffle, the covering sample, and the shards."""

import ast
from functools import partial
from itertools import chain, compress
from operator import attrgetter

import pandas as pd

from ..design.data.columns import pick
from ..design.language import names
from ..design.language.formula import standard_call
from ..design.selection.usage import Usage
from ..design.spec import Spec
from ..runtime.errors import silenced, warn
from . import covering_sample, shard
from .census import Census
from .design import ShardedDesign, TableFacts, WorkerData
from .learning import design_with
from .model_frame import ModelOutline
from .ordering import with_orders
from .shard import Coordinates, Recipe, RemoteSums
from .source import check_text, restored
from .table import Pieces, Table, header_of, together
from .tallies import merged, repeated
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
    ids = set(spec.cluster) - set(usage.valued)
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


def _head(pieces: Pieces) -> pd.DataFrame:
    return max(pieces, key=len).iloc[:100]


def _check_columns(usage: Usage, table: Table) -> None:
    """What a design would refuse in the columns as they were before the shuffle."""
    formulas = list(usage.formulas.values())
    formulas += [term.effects for formula in formulas for term in formula.random]
    factors = [code for formula in formulas for code in formula.factors]
    if structure := usage.formulas["correlation"].structure:
        factors += map(ast.unparse, standard_call(structure).args)
    for name in filter(None, map(names.column_of, factors)):
        table.columns[name].check_not_numbers(name)
    for name in sorted(usage.exact):
        table.columns[name].check_not_rounded(name)


def design_for(spec: Spec, table: Table) -> ShardedDesign:
    """The design of a shuffled table. It leaves each shard's likelihood on a worker."""
    usage = Usage(spec, table.columns)
    _check_columns(usage, table)
    spec = with_orders(spec, table)
    states, covering, sample = covering_sample.draw(ModelOutline(spec, usage), table.shards)
    if not len(sample):  # no row is complete, and the design will say what they lack
        sample = together(*table.shards.each(_head))
    try:
        with silenced():
            design = design_with(spec, sample.sort_index(), states)
    except ValueError as error:
        raise ValueError(qualified(str(error))) from None
    # A piece may have too few rows for a design of its own, unless the sample comes with it.
    recipe = Recipe(spec, states, sample)
    shards = table.shards.map(partial(shard.build, recipe, Coordinates.of(design)))
    counts, warnings = zip(*shards.each(attrgetter("censuses", "warnings")), strict=True)
    # Messages that begin alike differ only in the rows that they name.
    for message in {text[:40]: text for messages in warnings for text in messages}.values():
        warn(qualified(message))
    of_pieces = list(chain.from_iterable(counts))
    # The design of every piece has counted the sample's rows, and they must count once.
    census = Census.total([*of_pieces, Census.of_rows(design, times=1 - len(of_pieces))])
    filled = [any(piece.n_obs for piece in of_shard) for of_shard in counts]
    shards = OnWorkers(shards.client, compress(shards.futures, filled))
    if census.integrated and not design.likelihood.mixed:  # whose copies share no points
        copies = repeated(shards.map(shard.signatures)).joined(merged)
        shards = shards.map(shard.with_copies, [copies] * len(shards))
    sums = RemoteSums(shards, census.n_obs, design.likelihood)
    facts = TableFacts(states, census, covering)
    points = ShardedDesign(design, facts).likelihood.points
    if points != design.likelihood.points:  # the table is too long for the sample's
        sums = sums.using(points)
    return ShardedDesign(design, facts, WorkerData(table, recipe, sums))
