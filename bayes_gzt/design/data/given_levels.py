"""`levels=`: the order that the user gives to a column's labels."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ...runtime.errors import listed, suggestion
from .columns import as_levels, clean, identifiers, is_date, pick
from .labels import codes_among, number_of, places
from .order import Order

# For each column, its labels in order, or the name of a column of numbers or dates that has it.
type GivenLevels = Mapping[str, str | Sequence[object]]


def sorting_columns(levels: GivenLevels | None) -> list[str]:
    """The columns that `levels=` reads, once its form has been checked."""
    if levels is None:
        return []
    if not isinstance(levels, Mapping):
        raise TypeError(
            "levels must be a dict from a column to its labels in order, as in "
            f"{{'visit': ['Week 6', 'Month 3']}}, and not a {type(levels).__name__}."
        )
    for name, wanted in levels.items():
        listing = pd.api.types.is_list_like(wanted) and not isinstance(wanted, set | Mapping)
        if not (listing or isinstance(wanted, str)):
            raise TypeError(
                f"levels[{name!r}] must be a list of labels, or the name of a column of numbers, "
                f"and not a {type(wanted).__name__}."
            )
    return [*map(str, levels), *(by for by in levels.values() if isinstance(by, str))]


def categories_of(frame: pd.DataFrame, levels: GivenLevels | None) -> dict[str, pd.Index]:
    """Each column's values in the order asked for. The frame needs only its distinct rows."""
    sorting_columns(levels)
    categories = {}
    for name, wanted in (levels or {}).items():
        column = pick(frame, str(name))
        if is_date(column):
            raise ValueError(f"Column {name!r} holds dates, which have an order; drop its levels=.")
        values = _as_labels(column)
        if isinstance(wanted, str):
            categories[str(name)] = _sorted_by(values, str(name), pick(frame, wanted))
        else:
            categories[str(name)] = _listed(values.categories, str(name), list(wanted))
    return categories


def with_categories(frame: pd.DataFrame, categories: Mapping[str, pd.Index]) -> pd.DataFrame:
    """The frame with those columns as ordered categoricals."""
    frame = frame.copy(deep=False)
    for name, levels in categories.items():
        codes = codes_among(levels, _as_labels(frame[name]), name)
        frame[name] = pd.Categorical.from_codes(codes, levels, ordered=True)
    return frame


def orders_of(categories: Mapping[str, pd.Index]) -> dict[str, Order]:
    """The given orders, as a `Spec` records them."""
    return {name: Order(tuple(map(str, levels)), "given") for name, levels in categories.items()}


def _as_labels(column: pd.Series) -> pd.Categorical:
    logical = pd.api.types.infer_dtype(column) == "boolean"
    return as_levels(pd.Categorical(column) if logical else identifiers(column))


def _listed(present: pd.Index, name: str, wanted: list[object]) -> pd.Index:
    """A listed label that no row has is kept, as a planned visit that everyone missed."""
    labels = present.tolist()
    known = places(labels, wanted, f"levels[{name!r}]")
    lacking = [label for place, label in enumerate(labels) if place not in known]
    if lacking:
        unused = [label for label, place in zip(wanted, known, strict=True) if place < 0]
        hint = suggestion(lacking[0], unused).replace("Did you mean", "Is it the one listed as")
        raise ValueError(
            f"levels[{name!r}] leaves out {listed(lacking)}, which the data have. List every label."
            + (f" {hint}" if hint.startswith("Is") else "")
        )
    textual = present.inferred_type == "string"
    spelt = [
        labels[place] if place >= 0 else _absent(label, name, textual)
        for label, place in zip(wanted, known, strict=True)
    ]
    levels = pd.Index(spelt, object if textual else None)
    if not levels.is_unique:
        repeated = levels[levels.duplicated()]
        raise ValueError(f"levels[{name!r}] has {listed(repeated)} twice. List each label once.")
    return levels


def _absent(label: object, name: str, textual: bool) -> object:
    if textual:
        return str(label)
    number = number_of(label)
    if number is None:
        raise ValueError(f"levels[{name!r}] has {label!r}, but the column holds numbers.")
    return number


def _sorted_by(values: pd.Categorical, name: str, by: pd.Series) -> pd.Index:
    """Labels in the order of another column, whose values for different labels must not overlap."""
    times = clean(by)
    if isinstance(times, pd.Categorical):
        if not times.ordered:
            raise ValueError(
                f"levels[{name!r}] names the column {by.name!r}, which holds labels and so has no "
                "order. Name a column of numbers or dates, or list the labels."
            )
        times = np.where(times.codes < 0, np.nan, times.codes)
    spans = pd.Series(times).groupby(values, observed=False).agg(["min", "max"]).sort_values("min")
    unplaced = spans.index[spans["min"].isna()]
    if len(unplaced):
        raise ValueError(
            f"{by.name!r} is missing wherever {name!r} is {listed(unplaced)}, so it cannot order "
            f"that label. Fill it, or list the labels in levels[{name!r}]."
        )
    overlapping = spans["max"].to_numpy()[:-1] >= spans["min"].to_numpy()[1:]
    if overlapping.any():
        first = int(np.argmax(overlapping))
        raise ValueError(
            f"{by.name!r} does not put {name!r} in one order: its values at "
            f"{listed(spans.index[first : first + 2])} overlap. Name the column of planned visit "
            f"numbers, or list the labels in levels[{name!r}]."
        )
    return pd.Index(spans.index.tolist(), values.categories.dtype)
