"""Matching values by label, whatever their type: 7, 7.0 and "7" are one subject or one level."""

import numbers
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation

import numpy as np
import pandas as pd

from ...core.arrays import Ints
from ...io.frames import LARGEST_EXACT
from ...runtime.errors import listed
from .columns import identifiers, is_date

_TRUTHS = {"false": 0, "true": 1}


def number_of(label: object) -> int | float | None:
    """The number that a label stands for, with every digit of a whole one; None if it is a word."""
    text = str(label).strip().casefold()
    if text in _TRUTHS:
        return _TRUTHS[text]
    try:
        exact = Decimal(text)
    except InvalidOperation:
        return None
    if "_" in text or not np.isfinite(float(exact)):  # Python would read "1_2" as twelve
        return None
    return int(exact) if exact == exact.to_integral_value() else float(exact)


def places(levels: Iterable[object], values: Iterable[object], what: str) -> Ints:
    """Where each value lies among the levels, or −1. `what` names the values, for an error.

    Two texts match only if they are equal, so "07" is not "7". A number matches either.
    """
    levels = list(levels)
    by_text = {str(level): place for place, level in enumerate(levels)}
    by_number: dict[int | float | None, list[int]] = {}
    for place, level in enumerate(levels):
        by_number.setdefault(number_of(level), []).append(place)

    def place_of(value: object) -> int:
        number = number_of(value)
        if number is None or (isinstance(value, str) and value in by_text):
            return by_text.get(str(value), -1)
        rounded = isinstance(value, float) and abs(value) >= LARGEST_EXACT
        if rounded and not any(isinstance(level, float) for level in levels):
            raise ValueError(
                f"{what} has {value!r}, a float too large to hold every digit of a label. Give the "
                "labels as integers or as text."
            )
        equal = by_number.get(number, [])
        if isinstance(value, str):
            equal = [place for place in equal if not isinstance(levels[place], str)]
        if len(equal) > 1:
            raise ValueError(
                f"{what} has the number {value!r}, which could be any of "
                f"{listed(levels[place] for place in equal)}. Give the labels as text."
            )
        return equal[0] if equal else -1

    return np.array([place_of(value) for value in values], np.int64)


def codes_among(levels: Iterable[object], values: pd.Categorical, what: str) -> Ints:
    """`places` for each row of some labels; −1 also where the label is missing."""
    return np.append(places(levels, values.categories.tolist(), what), -1)[values.codes]


def matched(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """A column of other rows, with each value spelt as in the fitted column.

    Values that the fit has not seen stay apart from those that it has.
    """
    plain_numbers = column.dtype.kind in "iub" and fitted.dtype.kind in "iub"
    if plain_numbers or is_date(column) or is_date(fitted):
        return column
    trained = identifiers(fitted)
    new = identifiers(column)
    if isinstance(trained, pd.Categorical):
        return _as_labels(column, trained, fitted)
    if isinstance(new, pd.Categorical):
        if pd.api.types.infer_dtype(fitted).startswith("timedelta") and len(new.categories):
            raise ValueError(
                f"Column {column.name!r} held durations when the model was fitted, but now holds "
                "labels. Convert it with pd.to_timedelta."
            )
        return _as_numbers(column, new)
    return column


def _distinct(column: pd.Series) -> tuple[Ints, list[object]]:
    """Each row's code, or −1 if it is missing or blank, and the value that each code stands for."""
    codes, distinct = column.factorize()
    values = np.asarray(distinct).tolist() if distinct.dtype.kind == "f" else distinct.tolist()
    blank = [isinstance(value, str) and not value.strip() for value in values]
    return np.where(np.array([*blank, True])[codes], -1, codes), values


def _as_labels(column: pd.Series, trained: pd.Categorical, fitted: pd.Series) -> pd.Series:
    codes, values = _distinct(column)
    levels = trained.categories.tolist()
    known = places(levels, values, f"Column {column.name!r}")
    textual = all(isinstance(level, str) for level in levels)
    spelt = [
        levels[place] if place >= 0 else _unseen(value, textual)
        for place, value in zip(known, values, strict=True)
    ]
    rows = np.array([*spelt, None], object)[codes]
    if not isinstance(fitted.dtype, pd.CategoricalDtype):
        return pd.Series(rows, column.index, "str" if textual else object, column.name)
    unseen = {spelt[code]: None for code in np.unique(codes[codes >= 0]) if known[code] < 0}
    # A new level has no place in an order.
    kind = pd.CategoricalDtype([*levels, *unseen], bool(trained.ordered) and not unseen)
    return pd.Series(rows, column.index, kind, column.name)


def _unseen(value: object, textual: bool) -> object:
    """A new label in one spelling, so that it is the same label in any two frames."""
    if textual and isinstance(value, str | bool):
        return str(value)
    number = number_of(value)
    label = str(value) if number is None else number
    return str(label) if textual else label


def _as_numbers(column: pd.Series, labels: pd.Categorical) -> pd.Series:
    """Labels where the fit had numbers. Any word among them is a label that it has not seen."""
    spelt = [_unseen(label, textual=False) for label in labels.categories.tolist()]
    if not any(isinstance(label, numbers.Real) for label in spelt):
        return column
    rows = np.array([*spelt, None], object)[labels.codes]
    return pd.Series(rows, column.index, object, column.name)
