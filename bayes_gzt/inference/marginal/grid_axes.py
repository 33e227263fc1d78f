"""The values that each column of the data takes in a table of means."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Ints, ranks
from ...design.data.columns import Column, as_levels, clean, is_date, pick, sortable
from ...design.design import Design
from ...design.evaluation.scope import without_rounding
from ...design.language import names
from ...runtime.errors import listed, suggestion
from .predictors import Predictors

type At = Mapping[str, object]

# Means are shown at each value of a numeric column that has no more than this many.
_MOST_VALUES = 30
# In sds of a covariate. Central differences with this step give a slope to about eight digits.
_STEP = 1e-4


class Axis(NamedTuple):
    """One column's values."""

    values: Column  # as formulas take them
    labels: pd.Index  # as the data have them
    # For a factor, the place of each fitted row among the values, or −1. None for a covariate.
    places: Ints | None = None
    # The levels that only rows outside the fit have.
    unfitted: tuple[object, ...] = ()


def fitted_places(predictors: Predictors, name: str) -> Ints:
    """A code for each fitted row's value of a column."""
    return ranks(sortable(without_rounding(predictors.rows.values[names.token(name)])))


def _levels(design: Design, predictors: Predictors, name: str) -> Axis:
    """The distinct values of the fitted rows, in the order of the formula or the model."""
    values = predictors.rows.values[names.token(name)]
    column = pick(design.data, name)
    keys = sortable(without_rounding(values))
    order = design.spec.orders.get(name)
    if order and isinstance(values, pd.Categorical):
        keys = np.array(order.ranks(values.categories))[values.codes]
    for code, labels in predictors.labels.items():
        if names.columns_in(code) == [name] and len(labels.categories) == len(np.unique(keys)):
            keys = sortable(labels.reorder_categories(predictors.shown[code]))
            break
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    shown = column.iloc[design.selection.positions[design.selection.observed][first]]
    if not isinstance(values, pd.Categorical):
        return Axis(values[first], pd.Index(shown.tolist()), places)
    others = as_levels(clean(column)).categories.difference(values[first].tolist(), sort=False)
    return Axis(values[first], pd.Index(shown.tolist()), places, tuple(others))


def _is_factor(predictors: Predictors, name: str, count: int) -> bool:
    """Whether a column is averaged over, rather than held at its mean.

    As in emmeans, a number with two values is. A number that the formula cuts into bands is not.
    """
    if count <= 2 or isinstance(predictors.rows.values[names.token(name)], pd.Categorical):
        return True
    return any(
        name in names.columns_in(code)
        and (len(names.columns_in(code)) > 1 or len(labels.categories) == count)
        for code, labels in predictors.labels.items()
    )


def place_of(value: object, labels: Iterable[object]) -> int | None:
    """Where a level lies. Text, as the command line gives it, may stand for any type."""
    labels = list(labels)
    text = str(value)
    tests = (
        lambda label: isinstance(label, tuple) == isinstance(value, tuple) and label == value,
        lambda label: str(label) == text,
        lambda label: isinstance(label, int | float) and label == pd.to_numeric(text, "coerce"),
        lambda label: isinstance(label, pd.Timestamp) and str(label.date()) == text,
    )
    return next((i for test in tests for i, label in enumerate(labels) if test(label)), None)


def _some_levels(axis: Axis, name: str, wanted: list[object]) -> Axis:
    known = [*axis.labels, *axis.unfitted]
    chosen = []
    for value in wanted:
        place = place_of(value, known)
        if place is None:
            raise ValueError(f"{name!r} has no level {str(value)!r}. {suggestion(value, known)}")
        chosen.append(place)
    assert axis.places is not None
    values = axis.values
    if isinstance(values, pd.Categorical):
        values = pd.Categorical([*values, *axis.unfitted], dtype=values.dtype)
    labels = pd.Index([known[place] for place in chosen])
    _check_distinct(name, labels)
    return Axis(values[chosen], labels, pd.Index(chosen).get_indexer(axis.places))


def _some_numbers(name: str, wanted: list[object], dated: bool) -> Axis:
    given = pd.Series(wanted)
    read = pd.to_datetime(given.astype(str), errors="coerce", format="ISO8601") if dated else given
    if not dated and given.dtype.kind != "m":
        read = pd.to_numeric(given, errors="coerce")
    values = np.asarray(clean(read), float)
    if not np.isfinite(values).all():
        kind = "dates such as 2024-01-31" if dated else "finite numbers"
        raise ValueError(f"at must give {kind} for {name!r}, not {listed(wanted)}.")
    _check_distinct(name, pd.Index(read))
    return Axis(values, pd.Index(read.tolist()))


def _check_distinct(name: str, labels: pd.Index) -> None:
    if not len(labels) or not labels.is_unique:
        raise ValueError(f"at must give {name!r} at least one value, and none of them twice.")


def axis_of(design: Design, predictors: Predictors, name: str, shown: bool, at: At) -> Axis:
    """The values of a column; `shown` says that the table has a row for each."""
    levels = _levels(design, predictors, name)
    dated = is_date(pick(design.data, name))
    count = len(levels.labels)
    factor = _is_factor(predictors, name, count)
    if name in at:
        given = at[name]
        wanted = list(given) if pd.api.types.is_list_like(given) else [given]  # type: ignore[call-overload]
        labelled = name in predictors.logical or any(
            name in names.columns_in(code) for code in predictors.labels
        )
        among = all(place_of(value, levels.labels) is not None for value in wanted)
        if isinstance(levels.values, pd.Categorical) or (factor and (labelled or among)):
            return _some_levels(levels, name, wanted)
        return _some_numbers(name, wanted, dated)
    if factor or (shown and count <= _MOST_VALUES):
        return levels
    if shown:
        raise ValueError(
            f"{name!r} is a covariate with {count:,} values. Say where you want the means, as in "
            f"at={{{name!r}: [...]}}."
        )
    mean = np.mean(predictors.rows.values[names.token(name)], keepdims=True)
    return Axis(mean, pd.to_datetime(mean, unit="D").round("s") if dated else pd.Index(mean))


def step_along(predictors: Predictors, name: str) -> float:
    """The step by which a covariate is moved to find a slope. A factor is refused."""
    values = predictors.rows.values[names.token(name)]
    labelled = any(name in names.columns_in(code) for code in predictors.labels)
    if labelled or name in predictors.logical or isinstance(values, pd.Categorical):
        raise ValueError(
            f"The formula takes {name!r} as a factor, which has no slope. Compare its levels with "
            f"means({name!r}).contrasts()."
        )
    return _STEP * float(np.std(values) or np.abs(values[0]) or 1.0)
