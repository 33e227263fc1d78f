"""The short way for a table of many columns: those that leave no doubt are read together."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.arrays import Flags, Ints
from ..spelling import missing, numbers, texts
from . import untyped
from .cells import Reading
from .plain import LONGEST_WHOLE

_LEAST_COLUMNS = 30
_CELLS_AT_ONCE = 500_000
_WHOLE = rf"0|-?[1-9]\d{{0,{LONGEST_WHOLE - 1}}}"
_THOUSANDS = r"-?[1-9]\d{0,2}[.,]\d{3}(?:e.*)?"  # which proves neither decimal mark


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
            np.count_nonzero(np.diff(np.sort(each[self.codes])), axis=1)
            for each in (meanings, spellings)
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
    cells, na = batch.cells, reading.options.na
    mark, needs_proof = _decimal_mark(reading)
    absent = texts.among(cells, missing.ANY | missing.spellings(na))
    decimal = texts.matches(cells, rf"(?:{_WHOLE}|-0)[{mark}]\d+(?:e-\d\d?)?") & ~absent
    readable = decimal | (texts.matches(cells, _WHOLE) & ~absent)
    values = np.full(len(cells), np.nan)
    values[readable] = numbers.parse(cells.filter(readable), mark)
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
    words &= ~texts.matches(cells, f"true|false|{untyped.VALUE_START}")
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
        some = names[start : start + width]
        chunks = [
            chunk for name in some for chunk in pa.chunked_array(pa.array(raw[name].array)).chunks
        ]
        encoded = pa.concat_arrays(chunks).dictionary_encode()
        codes = encoded.indices.to_numpy().reshape(len(some), -1)
        batch = _Batch(texts.tidied(encoded.dictionary), codes)
        for place, values in (*_numbers(batch, reading), *_labels(batch, reading)):
            converted[some[place]] = values
    return converted
