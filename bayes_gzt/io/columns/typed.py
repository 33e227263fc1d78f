"""A column whose file says what its values are. It keeps them, and only options change it.

In a worksheet, each cell has a type of its own.
"""

import datetime

import numpy as np
import pandas as pd
from pandas.api import types

from ..contents import Labels, Notes
from ..options import option
from ..spelling import dates, missing, texts
from . import labels, untyped
from .cells import Cells, Reading


def _shown(value: object) -> str:
    """A value as text. A whole number has no `.0`."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _since_midnight(value: datetime.time | datetime.timedelta) -> datetime.timedelta:
    if isinstance(value, datetime.timedelta):
        return value
    midnight = datetime.datetime.min
    return datetime.datetime.combine(midnight, value.replace(tzinfo=None)) - midnight


def _durations(column: pd.Series) -> pd.Series:
    """Times of day and lengths of time, as lengths of time."""
    return pd.to_timedelta(column.map(_since_midnight, na_action="ignore"))


def _without_missing(column: pd.Series, named: Labels, na: tuple[str, ...]) -> pd.Series:
    words = missing.spellings(na)
    codes = missing.codes(na)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(
            [c for c in column.cat.categories if _shown(c) in words]
        )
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
        absent |= column.map(_shown, na_action="ignore").isin(words)
    return column.mask(absent) if absent.any() else column


def _labelled(column: pd.Series, known: Labels, notes: Notes) -> pd.Series:
    """A factor if every code has a label of its own; otherwise the codes."""
    codes = sorted(column.dropna().unique())
    named = {code: known[code] for code in codes if code in known}
    if not named:
        return column
    if len(set(named.values())) == len(codes):
        return column.map(named).astype(pd.CategoricalDtype(list(named.values())))
    code, label = next(reversed(named.items()))
    notes.add(
        f"the codes were kept, but {_shown(code)} is labelled {label!r}. If that means missing, "
        f"use {option('na', _shown(code))}; if not, {option('numeric', column.name)}.",
        str(column.name),
    )
    return column


def _check_years(column: pd.Series) -> None:
    """Refuse a date outside the years 1 to 9999, as after a slip in typing it."""
    years = column.dt.tz_localize(None).to_numpy().astype("datetime64[Y]").astype(np.int64) + 1970
    impossible = column.notna().to_numpy() & ((years < 1) | (years > 9999))
    if impossible.any():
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
        raw = _durations(raw)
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
        raw = raw.astype(object).map(_shown, na_action="ignore")
        is_text = True
    return labels.from_typed(Cells.of(raw, tidy=False), reading) if is_text else raw


def _seeming_kind(cells: Cells, reading: Reading) -> str:
    """NumPy's letter for what a text file with these cells would hold; empty for labels."""
    cells = cells.without(reading.options.na)
    sample = cells.without(missing.ANY).values[: texts.SAMPLE].to_pylist()
    if 2 * sum(dates.is_date(text) and not text.isdecimal() for text in sample) > len(sample):
        return "M"
    try:
        values = untyped.as_values(cells, reading._replace(notes=Notes()), identifier=True)
    except ValueError:  # values, with a stray word or a doubt
        return "m" if ":" in sample[0] else "f"
    return "" if values is None else str(values.dtype.kind)


def _from_text_cells(raw: pd.Series, reading: Reading, identifier: bool) -> pd.Series:
    """A worksheet's column of text. It stays text, unless an option says what it holds."""
    options = reading.options
    cells = Cells.of(raw)
    if raw.name in options.text:
        return labels.from_typed(cells, reading, by_hand=True)
    if not cells.without(missing.ALWAYS | {"NA"}).values or raw.name in options.numeric:
        return untyped.column(raw, reading, identifier)
    kind = _seeming_kind(cells, reading)
    if kind in ("M", "m") and (options.dates if kind == "M" else options.clock):
        return untyped.column(raw, reading, identifier)
    remedies = {
        "M": ("dates", f"{option('dates', 'dmy')}, or 'mdy' or 'ymd'"),
        "m": ("times", f"{option('clock', 'h:m')}, or 'm:s'"),
        **dict.fromkeys("if", ("numbers", option("numeric", raw.name))),
    }
    if kind in remedies and not identifier:
        what, remedy = remedies[kind]
        reading.notes.add(
            f"{what} are stored as text, and stayed text. To convert them, use {remedy}.",
            cells.name,
        )
    return labels.from_typed(cells, reading, by_hand=True)


def sheet_column(raw: pd.Series, reading: Reading, identifier: bool) -> pd.Series:
    """A worksheet's column. Only one that mixes types is read as text would be."""
    values = raw.mask(raw.eq(""))
    kinds = set(map(type, values.dropna()))
    if kinds == {str}:
        return _from_text_cells(raw, reading, identifier)
    if kinds <= {int, float}:
        values = pd.to_numeric(values)
    elif kinds == {bool}:
        values = values.astype("boolean" if values.hasnans else bool)
    elif kinds <= {datetime.time, datetime.timedelta}:
        values = _durations(values)
    elif kinds <= {datetime.date, datetime.datetime}:
        values = values.astype("datetime64[us]")
    else:
        return untyped.column(raw.map(_spelled), reading, identifier)
    return column(values, {}, reading)


def _spelled(cell: object) -> object:
    """A duration in hours, minutes and seconds, as text would have it."""
    if not isinstance(cell, datetime.timedelta):
        return cell
    minutes, seconds = divmod(abs(cell.total_seconds()), 60)
    sign = "-" if cell.days < 0 else ""
    return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
