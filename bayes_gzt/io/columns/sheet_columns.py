"""A worksheet's column, in which each cell has a type of its own."""

import datetime

import pandas as pd

from ..notes import Notes
from ..options import option
from ..spelling import dates, missing, texts
from . import labels, typed, untyped
from .cells import Cells, Reading


def _seeming_kind(cells: Cells, reading: Reading) -> str:
    """NumPy's letter for what a text file with these cells would hold; empty for labels."""
    cells = cells.without(reading.options.na)
    sample = cells.without(missing.ANY).values[: texts.SAMPLE].to_pylist()
    if 2 * sum(dates.is_date(text) and not text.isdecimal() for text in sample) > len(sample):
        return "M"
    try:
        found = untyped.as_values(cells, reading._replace(notes=Notes()), identifier=True)
    except ValueError:  # values, with a stray word or a doubt
        return "m" if ":" in sample[0] else "f"
    return "" if found is None else str(found.dtype.kind)


def _from_text_cells(raw: pd.Series, reading: Reading, identifier: bool) -> pd.Series:
    options, cells = reading.options, Cells.of(raw)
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


def column(raw: pd.Series, reading: Reading, identifier: bool) -> pd.Series:
    """A worksheet's column. Only one that mixes types is read as text would be."""
    values = raw.mask(raw.eq(""))
    kinds = set(map(type, values.dropna()))
    if kinds == {str}:
        if raw.name in reading.options.text:
            return labels.from_typed(Cells.of(raw), reading, by_hand=True)
        return _from_text_cells(raw, reading, identifier)
    if kinds <= {int, float}:
        values = pd.to_numeric(values)
    elif kinds == {bool}:
        values = values.astype("boolean" if values.hasnans else bool)
    elif kinds <= {datetime.time, datetime.timedelta}:
        values = typed.durations(values)
    elif kinds <= {datetime.date, datetime.datetime}:
        values = values.astype("datetime64[us]")
    else:
        return untyped.column(raw.map(_spelled), reading, identifier)
    return typed.column(values, {}, reading)


def _spelled(cell: object) -> object:
    """A duration in hours, minutes and seconds, as text would have it."""
    if not isinstance(cell, datetime.timedelta):
        return cell
    minutes, seconds = divmod(abs(cell.total_seconds()), 60)
    return f"{'-' * (cell.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
