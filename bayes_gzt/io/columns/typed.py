"""A column whose file says what its values are. It keeps them, and only options change it."""

import datetime
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from ..notes import Notes
from ..options import option
from ..spelling import missing
from . import labels, untyped
from .cells import Cells, Reading

type Labels = Mapping[float | str, str]  # by code


class Typed(NamedTuple):
    """A table with types, and the value labels of its columns."""

    frame: pd.DataFrame
    labels: Mapping[str, Labels]


def shown(value: object) -> str:
    """A value as text. A whole number has no `.0`."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _since_midnight(value: datetime.time | datetime.timedelta) -> datetime.timedelta:
    if isinstance(value, datetime.timedelta):
        return value
    midnight = datetime.datetime.min
    return datetime.datetime.combine(midnight, value.replace(tzinfo=None)) - midnight


def durations(column: pd.Series) -> pd.Series:
    """Times of day and lengths of time, as lengths of time."""
    return pd.to_timedelta(column.map(_since_midnight, na_action="ignore"))


def _without_missing(column: pd.Series, named: Labels, na: tuple[str, ...]) -> pd.Series:
    words, codes = missing.spellings(na), missing.codes(na)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories([c for c in column.cat.categories if shown(c) in words])
    if column.dtype.kind == "M":
        return missing.without_dates(column, na)
    absent = column.isin([code for code, label in named.items() if label in words])
    if column.dtype.kind in "iuf":
        # A code such as 99.9 must be rounded as the column's own numbers were.
        absent |= column.isin(codes.astype("float32") if column.dtype.itemsize == 4 else codes)
        absent |= column.isin(codes)
    elif types.infer_dtype(column) == "decimal":
        absent |= column.astype(float).isin(codes)
    elif column.dtype.kind != "b":
        absent |= column.map(shown, na_action="ignore").isin(words)
    return column.mask(absent) if absent.any() else column


def _labelled(column: pd.Series, known: Labels, notes: Notes) -> pd.Series:
    """A factor if every code has a label of its own; otherwise the codes."""
    found = sorted(column.dropna().unique())
    named = {code: known[code] for code in found if code in known}
    if not named:
        return column
    if len(set(named.values())) == len(found):
        return column.map(named).astype(pd.CategoricalDtype(list(named.values())))
    code, label = next(reversed(named.items()))
    notes.add(
        f"the codes were kept, but {shown(code)} is labelled {label!r}. If that means missing, use "
        f"{option('na', shown(code))}; if not, {option('numeric', column.name)}.",
        str(column.name),
    )
    return column


def _check_years(column: pd.Series) -> None:
    """Refuse a date outside the years 1 to 9999, as after a slip in typing it."""
    years = column.dt.tz_localize(None).to_numpy().astype("datetime64[Y]").astype(np.int64) + 1970
    if (impossible := column.notna().to_numpy() & ((years < 1) | (years > 9999))).any():
        place = int(np.argmax(impossible))
        raise ValueError(
            f"Column {column.name!r} holds dates, but the one in row {column.index[place]} lies in "
            f"the year {years[place]}. Correct it, or read only the other columns, with columns=."
        )


def column(raw: pd.Series, named: Labels, reading: Reading) -> pd.Series:
    """The column with its labels, and without the values that `na` names."""
    options = reading.options
    kind = types.infer_dtype(raw) if raw.dtype == object else ""
    if kind == "time":
        raw = durations(raw)
    elif kind == "date":
        raw = raw.astype("datetime64[us]")
    if options.na:
        raw = _without_missing(raw, named, options.na)
    if raw.dtype.kind == "M":
        _check_years(raw)
    if named and raw.name not in options.numeric:
        raw = _labelled(raw.mask(raw.eq("")) if raw.dtype == "str" else raw, named, reading.notes)
    is_text = types.infer_dtype(raw) == "string"
    if raw.name in options.numeric and (is_text or raw.dtype == "category"):
        return untyped.column(raw.astype(object), reading, False)
    if raw.name in options.text and not is_text:
        raw, is_text = raw.astype(object).map(shown, na_action="ignore"), True
    return labels.from_typed(Cells.of(raw, tidy=False), reading) if is_text else raw
