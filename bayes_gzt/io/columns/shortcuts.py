"""Quick ways to read the columns of text that leave no doubt, with the same result as `untyped`.

`column` spares a long column the search for its distinct cells. `columns` reads the many short
columns of a wide table together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.arrays import Flags, Floats, Ints
from ..spelling import missing, texts
from ..spelling.strays import VALUE_START
from . import quantities
from .cells import Reading

_LEAST_DISTINCT = 30
_LONGEST_WHOLE = 7  # digits; eight may be a date

_LEAST_COLUMNS = 30
_CELLS_AT_ONCE = 500_000
_WHOLE = rf"0|-?[1-9]\d{{0,{_LONGEST_WHOLE - 1}}}"
_THOUSANDS = r"-?[1-9]\d{0,2}[.,]\d{3}(?:e.*)?"  # which proves neither decimal mark


def _has_twins(cells: pa.ChunkedArray, values: pa.ChunkedArray) -> bool:
    """Whether a number is also written with a further zero, as the identifiers 1.1 and 1.10 are."""
    padded = pc.ends_with(cells, "0")
    suspects = pc.unique(values.filter(padded))
    return bool(
        len(suspects) != len(pc.unique(cells.filter(padded)))
        or pc.any(pc.is_in(values.filter(pc.invert(padded)), suspects)).as_py()
    )


def _mark(sample: texts.Texts, name: str, reading: Reading) -> str | None:
    """The decimal mark, if the sample leaves no doubt that it holds decimal numbers."""
    doubt = reading.delimiter == ";" or "," in reading.marks_beside(name)
    doubt = doubt or bool(texts.contains(sample, ",").any())
    mark = reading.options.decimal or (quantities.only_mark(sample) if doubt else ".")
    # Whole numbers may be codes or dates, and 2,3 may be two answers.
    if mark is None or not texts.contains(sample, mark).any():
        return None
    return None if mark == "," and texts.matches(sample, r"\d\d?(?:,\d\d?)?").all() else mark


def _decimals(cells: pa.ChunkedArray, mark: str, na: tuple[str, ...]) -> Floats | None:
    """The numbers, unless all are whole or one has two spellings: such may be identifiers."""
    if mark == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    parsed = texts.cast(cells, pa.float64())
    values = parsed.to_numpy()
    whole = not (values > np.floor(values)).any()
    if whole or np.isnan(values).sum() > parsed.null_count or _has_twins(cells, parsed):
        return None
    return np.where(np.isin(values, missing.codes(na)), np.nan, values)


def _whole_numbers(cells: pa.ChunkedArray, na: tuple[str, ...]) -> Ints | None:
    """The numbers, if each cell is a few digits with no leading zero."""
    tried = (cells[: texts.SAMPLE], cells)
    if na or not all(pc.all(pc.ascii_is_decimal(part), skip_nulls=False).as_py() for part in tried):
        return None
    lengths = pc.binary_length(cells)
    padded = pc.and_(pc.starts_with(cells, "0"), pc.greater(lengths, 1))
    if pc.max(lengths).as_py() > _LONGEST_WHOLE or pc.any(padded).as_py():
        return None
    return np.array(cells.cast(pa.int64()))


def column(raw: pd.Series, reading: Reading) -> pd.Series | None:
    """Plain numbers or ISO dates, if a sample shows them and every cell bears it out."""
    options = reading.options
    if raw.dtype == object or raw.name in options.text:
        return None
    cells = texts.of_column(raw)
    absent = missing.ANY | set(options.na)
    whole = _whole_numbers(cells, options.na)
    if whole is not None:
        return pd.Series(whole, raw.index, name=raw.name, copy=False)
    sample = pc.unique(cells[: texts.SAMPLE])
    sample = sample.filter(~texts.among(sample, absent))
    # Few distinct values are quick anyway, and may be levels.
    if len(sample) < _LEAST_DISTINCT:
        return None
    dated = raw.name not in options.numeric and texts.matches(sample, r"\d{4}-\d\d-\d\d.*").all()
    mark = None if dated else _mark(sample, str(raw.name), reading)
    if not (dated or mark):
        return None
    blank = pc.is_in(cells, texts.array(absent))
    if pc.any(blank).as_py():
        cells = pc.if_else(blank, None, cells)
    try:
        if mark is None:
            stamps = texts.cast(cells, pa.timestamp("us")).to_numpy()
            return missing.without_dates(pd.Series(stamps, raw.index, name=raw.name), options.na)
        values = _decimals(cells, mark, options.na)
    except pa.ArrowInvalid:
        return None
    return None if values is None else pd.Series(values, raw.index, name=raw.name, copy=False)


class _Batch(NamedTuple):
    """Some columns, by their distinct cells."""

    cells: texts.Texts
    codes: Ints  # (columns, rows)

    def throughout(self, flags: Flags) -> Flags:
        """Whether each column has only cells that are flagged."""
        return np.asarray(flags[self.codes].all(1))

    def has_twins(self, meanings: Ints) -> Flags:
        """Whether each column spells a value in two ways, as 1.1 and 1.10, or Male and male.

        A meaning of −1 is a missing value, whose spellings do not count.
        """
        spellings = np.where(meanings < 0, -1, np.arange(len(meanings)))
        counts = [
            np.count_nonzero(np.diff(np.sort(keys[self.codes])), axis=1)
            for keys in (meanings, spellings)
        ]
        return np.asarray(counts[0] != counts[1])


def _decimal_mark(reading: Reading) -> tuple[str, bool]:
    """The mark to try, and whether a column must prove it."""
    marks = [mark for _, mark in reading.proofs]
    if reading.options.decimal:
        return reading.options.decimal, False
    if len(marks) > 1 and "." not in marks:
        return ",", True
    return ".", reading.delimiter == ";" or "," in marks


def _numbers(batch: _Batch, reading: Reading) -> Iterator[tuple[int, object]]:
    """The place and the values of each column of plain numbers."""
    cells = batch.cells
    na = reading.options.na
    mark, needs_proof = _decimal_mark(reading)
    absent = texts.among(cells, missing.ANY | missing.spellings(na))
    decimal = texts.matches(cells, rf"(?:{_WHOLE}|-0)[{mark}]\d+(?:e-\d\d?)?") & ~absent
    readable = decimal | (texts.matches(cells, _WHOLE) & ~absent)
    values = np.full(len(cells), np.nan)
    values[readable] = quantities.parse(cells.filter(readable), mark)
    values[np.isin(values, missing.codes(na))] = np.nan
    plain = batch.throughout(readable | absent) & ~batch.throughout(absent)
    plain &= ~batch.has_twins(pd.factorize(values)[0])
    if needs_proof:
        proves = decimal & ~texts.matches(cells, _THOUSANDS)
        plain &= batch.throughout(~decimal) | ~batch.throughout(~proves)
    whole = batch.throughout(values % 1 == 0)
    for place in np.flatnonzero(plain).tolist():
        yield place, values[batch.codes[place]].astype(np.int64 if whole[place] else float)


def _labels(batch: _Batch, reading: Reading) -> Iterator[tuple[int, object]]:
    """The place and the values of each column of plain words."""
    cells = batch.cells
    words = texts.matches(cells, r"[a-z][a-z\d_ ]*")
    words &= ~texts.matches(cells, f"true|false|{VALUE_START}")
    words &= ~texts.among(cells, {*missing.ANY, missing.NONE, *reading.options.na})
    blank = texts.among(cells, [""])
    plain = batch.throughout(words | blank) & ~batch.throughout(blank)
    plain &= ~batch.has_twins(pc.utf8_lower(cells).dictionary_encode().indices.to_numpy())
    labels = pd.array(pc.if_else(blank, None, cells), dtype="str")
    for place in np.flatnonzero(plain).tolist():
        yield place, labels.take(batch.codes[place])


def columns(raw: dict[str, pd.Series], reading: Reading) -> dict[str, object]:
    """The columns of plain numbers or plain words, as `untyped.column` would read each."""
    settled = {*reading.options.text, *reading.options.numeric}
    names = [name for name in raw if name not in settled]
    width = _CELLS_AT_ONCE // len(raw[names[0]]) if names else 0
    if min(len(names), width) < _LEAST_COLUMNS:
        return {}
    converted = {}
    for start in range(0, len(names), width):
        together = names[start : start + width]
        chunks = [chunk for name in together for chunk in texts.of_column(raw[name]).chunks]
        encoded = pa.concat_arrays(chunks).dictionary_encode()
        codes = encoded.indices.to_numpy().reshape(len(together), -1)
        batch = _Batch(texts.tidied(encoded.dictionary), codes)
        for place, values in (*_numbers(batch, reading), *_labels(batch, reading)):
            converted[together[place]] = values
    return converted
