"""Whether a column of text holds numbers, and which."""

import re

import numpy as np
import pandas as pd

from ...core.arrays import Flags, Floats
from ..frames import LARGEST_EXACT
from ..options import Options, option
from ..spelling import missing, numbers, texts
from ..spelling.strays import CENSORED, FEW_WORDS, MOST_NUMERIC_LEVELS
from .cells import Cells, Reading

# So much of a table is enough to show that it has two kinds of decimal mark.
_MARK_ROWS, _MARK_COLUMNS = 300, 200
_GROUPED = re.compile(r"[.,]\d{3}[.,]\d")


def proven_marks(raw: pd.DataFrame, options: Options) -> tuple[tuple[str, str], ...]:
    """Columns of numbers that prove a decimal mark, each with that mark.

    Two for each mark are enough, because every column then has another beside it.
    """
    proofs: list[tuple[str, str]] = []
    for name, column in raw.iloc[:, :_MARK_COLUMNS].items():
        text = "\n".join(map(str, column.array[:_MARK_ROWS].tolist()))
        proven = [mark for _, mark in proofs]
        # 1.234.567 proves a decimal comma, without having one.
        has_marks = {mark for mark in ".," if mark in text or _GROUPED.search(text)}
        if name in options.text or all(proven.count(mark) > 1 for mark in has_marks):
            continue
        cells = Cells.of(column.iloc[:_MARK_ROWS])
        values = cells.without([*options.na, *cells.exact]).values
        lists = texts.matches(values, r"(?:\d\d?(?:,\d\d?)*)?").all()  # or small numbers
        if not (lists and numbers.are_choices(values)):
            mark = numbers.only_mark(values)
            proofs += [(cells.name, mark)] if mark else []
    return tuple(proofs)


def _could_be_levels(cells: Cells, chosen: Flags) -> bool:
    """Whether these values are few, and repeat."""
    distinct = chosen.sum()
    return bool(distinct <= MOST_NUMERIC_LEVELS and cells.counts[chosen].sum() >= 2 * distinct)


def _parsed(cells: Cells, bare: texts.Texts, mark: str) -> Floats:
    """Each value under this decimal mark, or NaN. A workbook's own numbers have a point."""
    values = numbers.parse(bare, mark)
    if cells.exact:
        typed = texts.among(cells.values, cells.exact)
        values[typed] = numbers.parse(cells.values.filter(typed), ".")
    return values


def _values(cells: Cells, bare: texts.Texts, reading: Reading) -> Floats:
    """The numbers under the decimal mark that the column itself shows."""
    if reading.options.decimal:
        return _parsed(cells, bare, reading.options.decimal)
    if mark := numbers.only_mark(bare[: texts.SAMPLE]):
        values = _parsed(cells, bare, mark)
        if not np.isnan(values).any():
            return values
    point, comma = _parsed(cells, bare, "."), _parsed(cells, bare, ",")
    lead = cells.counts[~np.isnan(comma)].sum() - cells.counts[~np.isnan(point)].sum()
    if lead or np.isnan(point).any():
        return comma if lead > 0 else point
    doubtful = point != comma
    if reading.delimiter != ";" and "," not in reading.marks_beside(cells.name):
        doubtful &= texts.contains(bare, ",")
    if doubtful.any():
        i = int(np.argmax(doubtful))
        raise ValueError(
            f"Column {cells.name!r} is ambiguous: {cells.where(i)} could be {point[i]:g} or "
            f"{comma[i]:g}. Name the decimal mark: {option('decimal', '.')} or "
            f"{option('decimal', ',')}."
        )
    return point


def _are_lists(cells: Cells, reading: Reading) -> bool:
    """Whether commas separate the answers to a question, and are no decimal marks."""
    if not texts.all_match(cells.values, r"\d\d?(?:, ?\d\d?)*"):
        return False
    listing = texts.contains(cells.values, ",")
    if not listing.any():
        return False
    if reading.options.decimal == "." or texts.matches(cells.values, ".*(?:,.*,|, ).*").any():
        return True
    marks = reading.marks_beside(cells.name)
    if reading.options.decimal or marks == {","}:
        return False
    rising = numbers.are_choices(cells.values) and cells.counts[listing].sum() > 1
    if rising and (reading.delimiter in (",", "") or "." in marks):
        reading.notes.add(
            "values with commas were read as lists of answers; if they are numbers, use "
            f"{option('numeric', cells.name)}.",
            cells.name,
        )
        return True
    if (rising and _could_be_levels(cells, listing)) or (reading.delimiter == "," and "." in marks):
        raise ValueError(
            f"Column {cells.name!r} is ambiguous: {cells.first(listing)} could "
            f"be a list of answers, or have a decimal comma. Use {option('text', cells.name)} or "
            f"{option('numeric', cells.name)}."
        )
    if reading.delimiter == ",":
        reading.notes.add(
            "commas were read as decimal marks; if they separate answers, use "
            f"{option('text', cells.name)}.",
            cells.name,
        )
    return False


def _are_measurements(cells: Cells, values: Floats) -> bool:
    """Whether the words among the numbers stand for results, as <0.5 does, however many."""
    readable = ~np.isnan(values)
    if readable.all() or not readable.any():
        return False
    levels = _could_be_levels(cells, readable)
    whole = (values[readable] % 1 == 0).all()
    words = cells.values.filter(~readable)
    if all(map(CENSORED.fullmatch, words[: texts.SAMPLE].to_pylist())):
        return not (levels and whole)  # 0, 1, 2 and >2 are labels
    return len(words) <= FEW_WORDS < readable.sum() and not levels and not whole


def _without_unit(cells: Cells, demanded: bool) -> tuple[texts.Texts, str | None]:
    """The values without the unit that most of them carry, and that unit, if there is one."""
    sign = numbers.unit(cells.without(cells.exact).values)
    if sign is None:
        return cells.values, None
    # Doses such as 5 mg are levels, and identifiers such as 12L only seem to have a unit.
    labels = sign not in ("%", *numbers.CURRENCIES) and (
        _could_be_levels(cells, np.ones(len(cells.values), bool))
        or texts.matches(cells.values, r"\d+[a-z]").all()
    )
    if labels and not demanded:
        return cells.values, None
    return numbers.without_unit(cells.values, sign), sign


def _with_accounts_signs(cells: Cells, bare: texts.Texts, reading: Reading) -> Floats:
    """The numbers, of which the negative ones may be written as (1.5) or 1.5-."""
    values = _values(cells, bare, reading)
    if not np.isnan(values).any():
        return values
    signed = numbers.with_leading_minus(bare)
    if signed.equals(bare):
        return values
    again = _values(cells, signed, reading)
    grades = _could_be_levels(cells, ~np.isnan(again)) and (again % 1 == 0).all()  # 1, 2-, 2
    if grades and cells.name not in reading.options.numeric:
        return values
    if not np.isnan(again).any():
        reading.notes.add("numbers such as (1.5) or 1.5- were read as negative.", cells.name)
    return again


def _as_shares(cells: Cells, values: Floats) -> Floats:
    signed = texts.contains(cells.values, "%")
    unsigned = ~signed & (values != 0) & ~texts.among(cells.values, cells.exact)
    if unsigned.any():
        raise ValueError(
            f"Column {cells.name!r} holds percentages, but {cells.first(unsigned)} "
            "has no % sign. Write all with the sign, or none."
        )
    return np.where(signed, values / 100, values)


def as_numbers(cells: Cells, reading: Reading) -> pd.Series | None:
    """The column as numbers, or None if it holds something else."""
    demanded = cells.name in reading.options.numeric
    if not demanded and (numbers.are_codes(cells.values) or _are_lists(cells, reading)):
        return None
    bare, sign = _without_unit(cells, demanded)
    values = _with_accounts_signs(cells, bare, reading)
    cells.refuse_strays(~np.isnan(values), "numbers", demanded or _are_measurements(cells, values))
    if np.isnan(values).any():
        return None
    absent = np.isin(values, missing.codes(reading.options.na))
    if sign == "%":
        values = _as_shares(cells, values)
        reading.notes.add("percentages were read as fractions: 60% is 0.6.", cells.name)
    elif sign:
        reading.notes.add(f"the unit {sign!r} was dropped.", cells.name)
    values[absent] = np.nan
    whole = (np.abs(values) < LARGEST_EXACT).all() and (values == np.floor(values)).all()
    column = cells.spread(values.astype(np.int64) if whole and cells.codes.min() >= 0 else values)
    ordered = np.sort(values)
    same = ordered[1:][ordered[1:] == ordered[:-1]]
    if not demanded and len(same):  # two spellings of a number, which may be two identifiers
        column.attrs["merged"] = [cells.text(int(i)) for i in np.flatnonzero(values == same[0])[:2]]
    return column
