"""The short way for a column of plain measurements or dates."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.arrays import Floats, Ints
from ..spelling import missing, numbers, texts
from .cells import Reading

_LEAST_DISTINCT = 30
LONGEST_WHOLE = 7  # digits; eight may be a date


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
    mark = reading.options.decimal or (numbers.only_mark(sample) if doubt else ".")
    # Whole numbers may be codes or dates, and 2,3 may be two answers.
    if mark is None or not texts.contains(sample, mark).any():
        return None
    return None if mark == "," and texts.matches(sample, r"\d\d?(?:,\d\d?)?").all() else mark


def _cast(cells: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    cells[: texts.SAMPLE].cast(kind)  # a cast that fails is slow, so a sample goes first
    return cells.cast(kind)


def _decimals(cells: pa.ChunkedArray, mark: str, na: tuple[str, ...]) -> Floats | None:
    if mark == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    found = _cast(cells, pa.float64())
    values = found.to_numpy()
    whole = not (values > np.floor(values)).any()
    if whole or np.isnan(values).sum() > found.null_count or _has_twins(cells, found):
        return None
    return np.where(np.isin(values, missing.codes(na)), np.nan, values)


def _whole_numbers(cells: pa.ChunkedArray, na: tuple[str, ...]) -> Ints | None:
    """The numbers, if each cell is a few digits with no leading zero."""
    tried = (cells[: texts.SAMPLE], cells)
    if na or not all(pc.all(pc.ascii_is_decimal(some), skip_nulls=False).as_py() for some in tried):
        return None
    lengths = pc.binary_length(cells)
    padded = pc.and_(pc.starts_with(cells, "0"), pc.greater(lengths, 1))
    if pc.max(lengths).as_py() > LONGEST_WHOLE or pc.any(padded).as_py():
        return None
    return np.array(cells.cast(pa.int64()))


def column(raw: pd.Series, reading: Reading) -> pd.Series | None:
    """Plain numbers or ISO dates, if a sample shows them and every cell bears it out."""
    options = reading.options
    if raw.dtype == object or raw.name in options.text:
        return None
    cells, absent = pa.chunked_array(pa.array(raw)), missing.ANY | set(options.na)
    if (whole := _whole_numbers(cells, options.na)) is not None:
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
    if pc.any(blank := pc.is_in(cells, texts.array(absent))).as_py():
        cells = pc.if_else(blank, None, cells)
    try:
        if mark is None:
            stamps = _cast(cells, pa.timestamp("us")).to_numpy()
            return missing.without_dates(pd.Series(stamps, raw.index, name=raw.name), options.na)
        values = _decimals(cells, mark, options.na)
    except pa.ArrowInvalid:
        return None
    return None if values is None else pd.Series(values, raw.index, name=raw.name, copy=False)
