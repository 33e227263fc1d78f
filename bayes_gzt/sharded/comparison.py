"""The rows on which two fits to Dask frames are compared; see `inference.comparison.Rows`."""

from collections.abc import Hashable
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from ..design.design import Design
from ..design.selection.usage import Usage
from ..estimation.shards import shards_of
from ..inference.comparison import DIFFERENT_MEANS, Check, Rows
from ..inference.nesting import check_same_size
from ..runtime.errors import silenced
from . import building
from .design import ShardedDesign
from .fitted import ShardedFitted
from .table import Pieces, Table, together

# One log-likelihood, summed over different shards, differs by rounding error only.
_SAME_RTOL = 1e-9
_SAME_ATOL = 1e-6


def _common_table(a: ShardedDesign, b: ShardedDesign, what: str) -> Table:
    """A table with the columns of both models: that of one of them, with more columns if needed."""
    tables = [design.needing_rows(what).table for design in (b, a)]
    wanted = {*a.usage.named, *b.usage.named}
    for table in tables:
        if wanted <= table.columns.keys():
            return table
    for table, other in zip(tables, (a, b), strict=True):
        if wanted <= set(map(str, table.source.columns)):
            return building.table_for(other.spec, table.source, table)
    raise ValueError(
        f"{what} needs one Dask frame with the columns of both models. Fit both to the same frame."
    )


def _design_on(table: Table, fitted: ShardedFitted, what: str) -> ShardedDesign:
    """A fit's design on a table. One whose columns have the names but other values is refused."""
    original = fitted.design
    if original.needing_rows(what).table is table:
        return original
    if Usage(original.spec, table.columns).named != original.usage.named:
        raise ValueError(f"{what} needs the same names of columns in both frames.")
    with silenced():
        design = building.design_for(original.spec, table)
    if design.index.equals(original.index):
        before, after = (
            shards_of(version).objective().value(version.to_working @ fitted.theta)
            for version in (original, design)
        )
        if np.isclose(before, after, rtol=_SAME_RTOL, atol=_SAME_ATOL):
            return design
    raise ValueError(
        f"{what} needs both fits to be of the same table, but columns of the same name differ "
        "between their Dask frames. Fit both to one frame, with the same levels=."
    )


def _check_pieces(
    check: Check[object], a: ShardedFitted, b: ShardedFitted, sample: pd.DataFrame, pieces: Pieces
) -> None:
    """The sample goes with each piece, so that one map between the models must suit them all."""
    for piece in pieces:
        rows = together(piece, sample)
        check(a.on(rows), b.on(rows))


def _written_terms(design: Design) -> set[Hashable]:
    """A model's terms as they are written, and which of its random effects may be correlated."""
    terms: set[Hashable] = set()
    for part, formula in design.formulas.items():
        terms.update((part, frozenset(term)) for term in formula.terms)
        terms.update((part, shared.code) for shared in formula.shared)
        lines = [shared.along for shared in formula.shared if shared.free_line and not shared.by]
        terms.update((part, frozenset([along])) for along in lines)
        terms.add((part, "offsets", frozenset(formula.offsets)))
        terms.update(filter(None, [formula.structure]))
    for random in design.encoder.random:
        formula, group = random.formula
        effects = [(), *formula.terms] if formula.intercept else formula.terms
        grouped = [(random.part, group, frozenset(effect)) for effect in effects]
        terms.update(grouped)
        if len(random.columns) > 1:
            terms.update(product(grouped, grouped))
    return terms


def _same_order(small: Design, large: Design, name: str) -> bool:
    """Whether the larger model's column would give the smaller one the levels that it had."""
    small_levels, large_levels = (
        pd.Index(column.cat.categories if column.dtype == "category" else []).map(str)
        for column in (small.data[name], large.data[name])
    )
    return (
        small_levels[small_levels.isin(large_levels)].tolist()
        == large_levels[large_levels.isin(small_levels)].tolist()
    )


def _check_written_within(small: ShardedDesign, large: ShardedDesign) -> None:
    """Refuse saved fits, unless what holds on the larger one's sample must hold on every row."""
    if not (
        _written_terms(small) <= _written_terms(large)
        and small.facts.census.columns.items() <= large.facts.census.columns.items()
        and set(small.usage.named) <= set(large.usage.named)
        and all(_same_order(small, large, name) for name in small.usage.orderable)
    ):
        raise ValueError(
            "Results saved from Dask hold no rows on which to judge nesting, so the second must "
            "have every term of the first, and the same data and levels=. Use compare."
        )


class WorkerRows(Rows[ShardedFitted]):
    """Rows on the workers. Of a saved fit's, only a sample and some hashes are left."""

    def check_same(self, a: ShardedFitted, b: ShardedFitted, any_clusters: bool = False) -> None:
        check_same_size(a.design, b.design)
        if a.design.facts.census.responses != b.design.facts.census.responses:
            raise ValueError(
                "The fits have different responses, rows or clusters, or one gives a density where "
                "the other gives a probability. Their likelihoods cannot be compared."
            )

    def judge[T](self, check: Check[T], a: ShardedFitted, b: ShardedFitted, what: str) -> T:
        self.check_same(a, b)
        if a.design.facts.census.trials != b.design.facts.census.trials:
            raise ValueError("The fits are not nested: their families differ. Use compare.")
        if not (a.design.live and b.design.live):
            _check_written_within(a.design, b.design)
            return check(a.on(b.design.data), b.on(b.design.data))
        table = _common_table(a.design, b.design, what)
        designs = (_design_on(table, fitted, what) for fitted in (a, b))
        sample = together(*(d.needing_rows(what).recipe.sample for d in designs)).sort_index()
        a = a.on(sample)
        b = b.on(sample)
        verdict = check(a, b)
        table.shards.each(partial(_check_pieces, check, a, b, sample))
        return verdict

    def recoding(self, a: ShardedFitted, b: ShardedFitted) -> float:
        if a.design.live and b.design.live:
            return super().recoding(a, b)
        first, second = (fitted.design.facts.census.columns for fitted in (a, b))
        means = [fitted.design.encoder.matrices["mean"] for fitted in (a, b)]
        ordinary = [set(mean.columns[: mean.ordinary]) for mean in means]
        if not (
            ordinary[0] == ordinary[1]
            and means[0].formula.offsets == means[1].formula.offsets
            and all(first[name] == second[name] for name in first.keys() & second)
        ):
            raise ValueError(DIFFERENT_MEANS)
        return 0.0
