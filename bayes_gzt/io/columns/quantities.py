"""Numbers as people write them: whether a column of text holds numbers, and which."""

import re
from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.arrays import Flags, Floats
from ..frames import LARGEST_EXACT
from ..options import Options, option
from ..spelling import missing, texts
from ..spelling.strays import CENSORED, FEW_WORDS, MEASURES, MOST_NUMERIC_LEVELS
from .cells import Cells, Reading

_SPACES = " '’\u00a0\u202f\u2009"
_THOUSANDS = {".": ",", ",": "."}  # for each decimal mark
_TOO_LONG = 15  # digits that a float is sure to hold

_CURRENCIES = tuple("$€£¥₹")
_UNIT = re.compile(
    rf"[-+−(]?([$€£¥₹])\s?[-−]?[\d.].*|[-+−(<>]?[\d.,\s]*\d\s?([%$€£¥₹]|{MEASURES})\)?", re.I
)

# So much of a table is enough to show that it has two kinds of decimal mark.
_MARK_ROWS, _MARK_COLUMNS = 300, 200
_GROUPED = re.compile(r"[.,]\d{3}[.,]\d")


def _pattern(decimal: str, thousands: str) -> str:
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+|{indian}"
    number = rf"(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+−]?\d+)?"
    return rf"[-+−]?(?:{number}|inf|infinity)"


def _plain(spellings: texts.Texts, decimal: str) -> Floats:
    spellings = spellings if decimal == "." else pc.replace_substring(spellings, ",", ".")
    return np.array(texts.cast(spellings, pa.float64()))


def parse(spellings: texts.Texts, decimal: str) -> Floats:
    """Each text's value with this decimal mark, or NaN if it is not a number."""
    thousands = _THOUSANDS[decimal]
    if decimal == "." or not texts.contains(spellings, thousands).any():
        with suppress(pa.ArrowInvalid):
            return _plain(spellings, decimal)
    values = np.full(len(spellings), np.nan)
    readable = texts.matches(spellings, _pattern(decimal, thousands))
    bare = spellings.filter(readable)
    for separator in thousands + _SPACES if len(bare) else "":
        bare = pc.replace_substring(bare, separator, "")
    values[readable] = _plain(pc.replace_substring(bare, "−", "-"), decimal)
    return values


def only_mark(spellings: texts.Texts) -> str | None:
    """The decimal mark that a column proves, by reading as numbers with it alone."""
    present = spellings.filter(~texts.among(spellings, missing.ANY))
    readable = [mark for mark in _THOUSANDS if not np.isnan(parse(present, mark)).any()]
    return readable[0] if len(readable) == 1 else None


def _are_codes(spellings: texts.Texts) -> bool:
    """Whether whole numbers would lose a leading zero, or their last digits, as numbers."""
    return bool(
        pc.all(pc.ascii_is_decimal(spellings)).as_py()
        and texts.matches(spellings, rf"0\d+|\d{{{_TOO_LONG + 1},}}").any()
    )


def _are_choices(spellings: texts.Texts) -> bool:
    """Whether the texts read as the boxes ticked in a survey, such as 1 and 2,3 and 1,2,4."""
    item = r"[1-9]\d?"
    if not texts.all_match(spellings, rf"0|{item}(?:, ?{item})*"):
        return False
    lists = [list(map(int, text.split(","))) for text in spellings.to_pylist() if "," in text]
    if any(len(items) > 2 for items in lists):
        return True
    # Halves and quarters, such as 1,5 and 2,25, are numbers.
    rising = all(first < second <= 12 for first, second in lists)
    return rising and any(second != 5 for _, second in lists)


def _unit(spellings: texts.Texts) -> str | None:
    """The sign or the unit that most of the texts carry, such as % or kg."""
    sample = spellings[: texts.SAMPLE].to_pylist()
    signs = Counter(match[1] or match[2] for match in map(_UNIT.fullmatch, sample) if match)
    return next((sign for sign, count in signs.most_common(1) if 2 * count >= len(sample)), None)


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
        if not (lists and _are_choices(values)):
            mark = only_mark(values)
            proofs += [(cells.name, mark)] if mark else []
    return tuple(proofs)


def _could_be_levels(cells: Cells, chosen: Flags) -> bool:
    """Whether these values are few, and repeat."""
    distinct = chosen.sum()
    return bool(distinct <= MOST_NUMERIC_LEVELS and cells.counts[chosen].sum() >= 2 * distinct)


def _parsed(cells: Cells, bare: texts.Texts, mark: str) -> Floats:
    """Each value under this decimal mark, or NaN. A workbook's own numbers have a point."""
    values = parse(bare, mark)
    if cells.exact:
        typed = texts.among(cells.values, cells.exact)
        values[typed] = parse(cells.values.filter(typed), ".")
    return values


def _values(cells: Cells, bare: texts.Texts, reading: Reading) -> Floats:
    """The numbers under the decimal mark that the column itself shows."""
    if reading.options.decimal:
        return _parsed(cells, bare, reading.options.decimal)
    if mark := only_mark(bare[: texts.SAMPLE]):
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
    rising = _are_choices(cells.values) and cells.counts[listing].sum() > 1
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
    sign = _unit(cells.without(cells.exact).values)
    if sign is None:
        return cells.values, None
    # Doses such as 5 mg are levels, and identifiers such as 12L only seem to have a unit.
    labels = sign not in ("%", *_CURRENCIES) and (
        _could_be_levels(cells, np.ones(len(cells.values), bool))
        or texts.matches(cells.values, r"\d+[a-z]").all()
    )
    if labels and not demanded:
        return cells.values, None
    bare = pc.replace_substring(cells.values, sign, "", max_replacements=1)
    return pc.utf8_trim_whitespace(bare), sign


def _with_accounts_signs(cells: Cells, bare: texts.Texts, reading: Reading) -> Floats:
    """The numbers, of which the negative ones may be written as (1.5) or 1.5-."""
    values = _values(cells, bare, reading)
    if not np.isnan(values).any():
        return values
    signed = pc.replace_substring_regex(bare, r"^\(([\d.,' ]*\d) ?\)$|^([\d.,' ]*\d)-$", r"-\1\2")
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
    if not demanded and (_are_codes(cells.values) or _are_lists(cells, reading)):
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
