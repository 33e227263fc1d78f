"""Operations on whole arrays of text, which Arrow does in compiled code."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...core.arrays import Flags

type Texts = pa.Array

# This many values are enough to rule out a reading before trying it on the rest.
SAMPLE = 300

_FULL_WIDTH = re.compile("[－＋]?[０-９．，.,]+")


def array(texts: Iterable[str]) -> Texts:
    """Python strings as an array."""
    return pa.array(list(texts), pa.large_string())


def of_column(column: pd.Series) -> pa.ChunkedArray:
    """A column's cells as text, without a copy if they are text already."""
    cells = column.array if column.dtype == "str" else column.astype("str").array
    return pa.chunked_array(pa.array(cells, pa.large_string()))


def cast(texts: Texts, kind: pa.DataType) -> pa.Array:
    """The texts converted by Arrow, which raises `ArrowInvalid` if one does not fit the type."""
    texts[:SAMPLE].cast(kind)  # a cast that fails is slow, so a sample goes first
    return texts.cast(kind)


def tidy(cell: object) -> str:
    """Text without the spaces around it, and with one spelling for each accented letter."""
    text = str(cell).strip().strip("\u200b")
    if text.isascii():
        return text
    # Numbers typed on an East Asian keyboard have characters of their own.
    return unicodedata.normalize("NFKC" if _FULL_WIDTH.fullmatch(text) else "NFC", text)


def tidy_cells(cells: pd.DataFrame | NDArray[np.object_]) -> NDArray[np.object_]:
    """A matrix of cells as tidy text."""
    return np.asarray(np.frompyfunc(tidy, 1, 1)(np.asarray(cells, dtype=object)))


def tidied(texts: Texts) -> Texts:
    """`tidy` for each."""
    texts = pc.utf8_trim_whitespace(texts)
    other = pc.invert(pc.string_is_ascii(texts))
    if not other.true_count:
        return texts
    return pc.replace_with_mask(texts, other, array(map(tidy, texts.filter(other).to_pylist())))


def matches(texts: Texts, pattern: str) -> Flags:
    """Whether each text matches the pattern in full, in either case."""
    if len(texts) <= SAMPLE:  # Arrow compiles the pattern at every call, and Python only once
        match = re.compile(pattern, re.IGNORECASE | re.ASCII).fullmatch
        return np.array([bool(match(text)) for text in texts.to_pylist()], dtype=bool)
    matched = pc.match_substring_regex(texts, f"^(?i:{pattern})$")
    return np.asarray(matched.to_numpy(zero_copy_only=False))


def all_match(texts: Texts, pattern: str) -> bool:
    """Whether every text matches the pattern. A sample is tried first, to fail quickly."""
    return all(matches(tried, pattern).all() for tried in (texts[:SAMPLE], texts))


def contains(texts: Texts, piece: str) -> Flags:
    """Whether each text holds the piece."""
    return np.asarray(pc.match_substring(texts, piece).to_numpy(zero_copy_only=False))


def among(texts: Texts, words: Iterable[str]) -> Flags:
    """Whether each text is one of the words."""
    return np.asarray(pc.is_in(texts, array(words)).to_numpy(zero_copy_only=False))
