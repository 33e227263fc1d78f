"""Likelihood ratio tests and rankings of fits to Dask frames."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from ..design.design import Design
from ..design.language.formula import Formula, RandomFormula
from ..design.selection.usage import Usage
from ..design.spec import PARTS
from ..inference import comparison, nesting
from ..inference.comparison import LikelihoodRatioTest
from ..inference.fitted import Fitted
from ..runtime.errors import silenced
from . import building
from .design import ShardedDesign
from .fitted import ShardedFitted
from .table import Pieces, together
from .workers import OnWorkers

# One log-likelihood, summed over different shards, differs by rounding error only.
_SAME_RTOL = 1e-9
_SAME_ATOL = 1e-6


def _check_same_data(a: ShardedFitted, b: ShardedFitted) -> None:
    first, second = a.design.facts.census, b.design.facts.census
    if first.n_obs != second.n_obs:
        raise ValueError(
            f"The fits use different rows ({first.n_obs:,} and {second.n_obs:,}), often because "
            "one has a term with missing values. Make the smaller model with update() from the "
            "larger."
        )
    if first.responses != second.responses:
        raise ValueError(
            "The fits have different responses, rows or clusters, or one gives a density where the "
            "other gives a probability. Their likelihoods cannot be compared."
        )


def _sharded(fitted: Fitted) -> ShardedFitted:
    if not isinstance(fitted, ShardedFitted):
        raise ValueError(
            "Comparing a fit to a Dask frame with a local fit is not supported. Fit both to the "
            "Dask frame."
        )
    return fitted


def _on_one_table(a: ShardedFitted, b: ShardedFitted, what: str) -> tuple[pd.DataFrame, OnWorkers]:
    """A sample that covers both models, and the shards of a table with the columns of both."""
    tables = [fitted.design.needing_rows(what).table for fitted in (b, a)]
    wanted = {*a.design.usage.named, *b.design.usage.named}
    table = next((table for table in tables if wanted <= table.columns.keys()), None)
    for known, other in zip(tables, (a, b), strict=True):
        if table is None and wanted <= set(map(str, known.source.columns)):
            table = building.table_for(other.design.spec, known.source, known)
    if table is None:
        raise ValueError(
            f"{what} needs one Dask frame with the columns of both models. Fit both to the same "
            "frame."
        )
    samples = []
    for fitted in (a, b):
        design = fitted.design
        if design.needing_rows(what).table is not table:
            spec = fitted.design.spec
            if Usage(spec, table.columns).named != fitted.design.usage.named:
                raise ValueError(f"{what} needs the same names of columns in both frames.")
            with silenced():
                design = building.design_for(spec, table)
            _check_same_fit(fitted, design, what)
        samples.append(design.needing_rows(what).recipe.sample)
    return together(*samples).sort_index(), table.shards


def _check_same_fit(fitted: ShardedFitted, design: ShardedDesign, what: str) -> None:
    """Refuse another table whose columns have the model's names, but other values."""
    if design.index.equals(fitted.design.index):
        before, after = (
            version.needing_rows(what).sums.evaluate(version.to_working @ fitted.theta, None)
            for version in (fitted.design, design)
        )
        if np.isclose(before.value, after.value, rtol=_SAME_RTOL, atol=_SAME_ATOL):
            return
    raise ValueError(
        f"{what} needs both fits to be of the same table, but columns of the same name differ "
        "between their Dask frames. Fit both to one frame, with the same levels=."
    )


def _disagreement(
    small: ShardedFitted, large: ShardedFitted, sample: pd.DataFrame, nested: bool, pieces: Pieces
) -> str | None:
    """The part in which some piece shows the fits not to be nested, or "REML" for their means.

    The sample goes with each piece, so that one map between the models' terms must suit them all.
    """
    for piece in pieces:
        a, b = (fitted.on(together(piece, sample)) for fitted in (small, large))
        if a.estimate.reml and not nesting.same_mean(a, b):
            return "REML"
        if nested and (part := nesting.part_outside(a, b, nesting.align(a.design, b.design))):
            return part
    return None


def _check_everywhere(
    small: ShardedFitted,
    large: ShardedFitted,
    sample: pd.DataFrame,
    shards: OnWorkers,
    nested: bool,
) -> None:
    for part in shards.each(partial(_disagreement, small, large, sample, nested)):
        if part == "REML":
            raise ValueError(comparison.DIFFERENT_MEANS)
        if part:
            raise comparison.not_nested(part, " Use compare.")


def _is_written_within(small: Formula, large: Formula) -> bool:
    return (
        set(map(frozenset, small.terms)) <= set(map(frozenset, large.terms))
        and set(small.offsets) == set(large.offsets)
        and small.structure in (None, large.structure)
    )


def _holds(large: RandomFormula, small: RandomFormula, correlated: bool) -> bool:
    """Whether one random term has the effects of another, and any correlations between them."""
    return (
        small.group == large.group
        and small.effects.intercept <= large.effects.intercept
        and _is_written_within(small.effects, large.effects)
        and not (correlated and large.effects.independent)
    )


def _has_every_term(large: Design, small: Design) -> bool:
    return all(
        _is_written_within(small.formulas[part], large.formulas[part]) for part in PARTS
    ) and all(
        any(
            _holds(larger.formula, term.formula, len(term.columns) > 1)
            for larger in large.encoder.random
        )
        for term in small.encoder.random
    )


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


def _without_rows(small: ShardedFitted, large: ShardedFitted) -> LikelihoodRatioTest:
    """The test of saved fits, on the larger one's sample. It must have every term of the other."""
    a, b = small.design, large.design
    if not (
        _has_every_term(b, a)
        and small.design.facts.census.columns.items() <= large.design.facts.census.columns.items()
        and set(a.usage.named) <= set(b.usage.named)
        and all(_same_order(a, b, name) for name in a.usage.orderable)
    ):
        raise ValueError(
            "Results saved from Dask hold no rows on which to judge nesting, so the second must "
            "have every term of the first, and the same data and levels=. Use compare."
        )
    return comparison.likelihood_ratio(small.on(b.data), large.on(b.data))


def likelihood_ratio(first: Fitted, second: Fitted) -> LikelihoodRatioTest:
    """See `lrt`."""
    small = _sharded(first)
    large = _sharded(second)
    what = "A likelihood ratio test"
    for fitted in (small, large):
        fitted.require_likelihood(what)
    _check_same_data(small, large)
    if small.design.facts.census.trials != large.design.facts.census.trials:
        raise ValueError("The fits are not nested: their families differ. Use compare.")
    if not (small.design.live and large.design.live):
        return _without_rows(small, large)
    sample, shards = _on_one_table(small, large, what)
    small, large = small.on(sample), large.on(sample)
    test = comparison.likelihood_ratio(small, large)
    _check_everywhere(small, large, sample, shards, nested=True)
    return test


def _check_reml(a: ShardedFitted, b: ShardedFitted) -> None:
    if not (a.estimate.reml and b.estimate.reml):
        return comparison.check_reml(a, b)
    if a.design.live and b.design.live:
        sample, shards = _on_one_table(a, b, "Comparing REML fits")
        a, b = a.on(sample), b.on(sample)
        comparison.check_reml(a, b)
        return _check_everywhere(a, b, sample, shards, nested=False)
    first, second = (fitted.design.formulas["mean"] for fitted in (a, b))
    same = set(a.design.terms["mean"]) == set(b.design.terms["mean"])
    hashes = [fitted.design.facts.census.columns for fitted in (a, b)]
    same &= all(hashes[0][name] == hashes[1][name] for name in hashes[0].keys() & hashes[1])
    if not (same and first.offsets == second.offsets):
        raise ValueError(comparison.DIFFERENT_MEANS)


def rank_fits(fits: Mapping[str, Fitted]) -> pd.DataFrame:
    """The table of `compare`."""
    (label, first), *others = [(name, _sharded(fitted)) for name, fitted in fits.items()]
    for name, fitted in fits.items():
        fitted.require_likelihood(f"Comparing {name!r} by AIC")
    for name, fitted in others:
        try:
            _check_same_data(first, fitted)
        except ValueError as error:
            raise ValueError(f"Cannot compare {name!r} with {label!r}. {error}") from None
        _check_reml(first, fitted)
    return comparison.ranked(fits)
