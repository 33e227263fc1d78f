"""What a column of cells holds: numbers, dates, booleans or labels."""

import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Ints
from . import dates, numbers
from .grid import tidy
from .options import Options, option
from .strays import has_strays, number_like

_BOOLEANS = {"true": True, "false": False}

# This many distinct values are enough to rule out a reading before trying it on the rest.
_SAMPLE = 300


class Cells(NamedTuple):
    """A column by its distinct cells."""

    name: str
    values: list[Any]
    codes: Ints  # −1 where missing
    lines: pd.Index

    @classmethod
    def of(cls, column: pd.Series, missing: frozenset[str]) -> "Cells":
        """Tidy the cells, and set the missing ones aside."""
        codes, found = pd.factorize(column.to_numpy(object))
        return cls(str(column.name), list(map(tidy, found)), codes, column.index).without(missing)

    def without(self, missing: frozenset[str]) -> "Cells":
        """With more spellings of missing."""
        kept = np.array(
            [None if str(v) in missing else v for v in [*self.values, None]], dtype=object
        )
        codes, found = pd.factorize(kept)
        return self._replace(values=list(found), codes=codes[self.codes])

    @property
    def counts(self) -> Ints:
        """How often each value occurs."""
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.values))

    def where(self, value: int) -> str:
        """A value and the first row that has it."""
        return f"{self.values[value]!r} in row {self.lines[int(np.argmax(self.codes == value))]}"

    def spread(self, converted: Any) -> pd.Series:
        """A column from a value for each distinct cell."""
        values = pd.api.extensions.take(converted, self.codes, allow_fill=True)
        return pd.Series(values, self.lines, name=self.name)


class Marks(NamedTuple):
    """What the rest of a file says about its decimal mark."""

    proven: frozenset[str]
    delimiter: str


def _refuse_strays(cells: Cells, readable: Flags, kind: str, demanded: bool = False) -> None:
    if has_strays(readable, cells.counts) or (demanded and not readable.all()):
        stray = int(np.argmin(readable))
        first = cells.codes[0] == stray
        header = (
            f" If that row holds the names, use {option('header', int(cells.lines[0]))}."
            * bool(first)
        )
        raise ValueError(
            f"Column {cells.name!r} holds {kind}, but has {cells.where(stray)}. Correct it, "
            f"mark it as missing with {option('na', str(cells.values[stray]))}, or read the "
            f"column as labels with {option('text', cells.name)}.{header}"
        )


def _as_numbers(cells: Cells, options: Options, marks: Marks) -> pd.Series | None:
    possible = options.decimal or numbers.only_mark(cells.values[:_SAMPLE]) or ".,"
    readings = {mark: numbers.parse(cells.values, mark) for mark in possible}
    scores = {mark: cells.counts[~np.isnan(values)].sum() for mark, values in readings.items()}
    best = [mark for mark in scores if scores[mark] == max(scores.values())]
    values = readings[best[0]]
    _refuse_strays(cells, ~np.isnan(values), "numbers", cells.name in options.numeric)
    if np.isnan(values).any():
        return None
    if len(best) > 1 and (differs := values != readings[","]).any():
        commas = [i for i in np.flatnonzero(differs) if "," in cells.values[i]]
        if len(marks.proven) == 1:
            values = readings[next(iter(marks.proven))]
        elif commas or marks.delimiter == ";":
            i = int(commas[0] if commas else np.argmax(differs))
            raise ValueError(
                f"Column {cells.name!r} is ambiguous: {cells.where(i)} could be {values[i]:g} or "
                f"{readings[','][i]:g}. Name the decimal mark: {option('decimal', '.')} or "
                f"{option('decimal', ',')}."
            )
    whole = (cells.codes >= 0).all() and (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
    column = cells.spread(values.astype(np.int64) if whole else values)
    if cells.name not in options.numeric and (repeated := pd.Index(values).duplicated()).any():
        twins = np.flatnonzero(values == values[np.argmax(repeated)])[:2]
        column.attrs["merged"] = [str(cells.values[i]) for i in twins]
    return column


def _as_dates(cells: Cells, options: Options) -> pd.Series | None:
    texts = list(map(str, cells.values))
    if (spans := dates.durations(texts)) is not None:
        return cells.spread(spans.array)
    readings = {
        order: dates.parse(texts, order)
        for order in ([options.dates] if options.dates else dates.orders(texts))
    }
    scores = {order: cells.counts[found.notna()].sum() for order, found in readings.items()}
    best = [order for order in scores if scores[order] == max(scores.values())]
    found = readings[best[0]]
    _refuse_strays(cells, found.notna(), "dates")
    if found.hasnans:
        return None
    for other in best[1:]:
        if (differs := found != readings[other]).any():
            i = int(np.argmax(differs))
            raise ValueError(
                f"Column {cells.name!r} is ambiguous: {cells.where(i)} could be "
                f"{found[i]:%d %B %Y} or {readings[other][i]:%d %B %Y}. Say whether the day or the "
                f"month comes first: {option('dates', best[0])} or {option('dates', other)}."
            )
    return cells.spread(found.array)


def _are_compact_dates(values: Sequence[Any]) -> bool:
    """Dates such as 20240131, whose differences as numbers would be wrong."""
    texts = list(map(str, values))
    compact = len(texts) > 1 and all(len(text) == 8 and text.isdecimal() for text in texts)
    return compact and not dates.parse(texts, "ymd").hasnans


def as_labels(cells: Cells, options: Options) -> pd.Series:
    """Text as typed, unless some labels differ only in case."""
    texts, first = list(map(str, cells.values)), dict[str, int]()
    for i in np.argsort(-cells.counts, kind="stable") if options.case != "keep" else []:
        twin = first.setdefault(unicodedata.normalize("NFKC", texts[i]).casefold(), i)
        if texts[twin] != texts[i] and options.case is None:
            raise ValueError(
                f"Column {cells.name!r} is ambiguous: {cells.where(twin)} and {cells.where(i)} "
                f"differ only in case. Use {option('case', 'merge')} if they are one label, or "
                f"{option('case', 'keep')} if they are two."
            )
        texts[i] = texts[twin]
    return cells.spread(pd.array(texts, dtype="str"))


def as_values(cells: Cells, options: Options, marks: Marks) -> pd.Series | None:
    """Numbers, dates or booleans; None for labels."""
    cells = (
        cells.without(numbers.MISSING_AMONG_NUMBERS)
        if set(cells.values) - numbers.MISSING_AMONG_NUMBERS
        else cells
    )
    if cells.name in options.numeric or not cells.values:
        return _as_numbers(cells, options, marks)
    if all(str(value).lower() in _BOOLEANS for value in cells.values):
        flags = cells.spread(pd.array([_BOOLEANS[str(value).lower()] for value in cells.values]))
        return flags if flags.hasnans else flags.astype(bool)
    sample = list(map(str, cells.values[:_SAMPLE]))
    wordy = (
        len(sample) == _SAMPLE and not number_like(sample).any() and dates.durations(sample) is None
    )
    if numbers.are_codes(cells.values) or (
        wordy and all(dates.parse(sample, o).isna().all() for o in ("dmy", "mdy"))
    ):
        return None
    column = None if _are_compact_dates(cells.values) else _as_numbers(cells, options, marks)
    return _as_dates(cells, options) if column is None else column
