"""Operations on whole arrays of text, which Arrow does in compiled code."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.arrays import Flags

type Texts = pa.Array

# This many values are enough to rule out a reading before trying it on the rest.
SAMPLE = 300

_FULL_WIDTH = re.compile("[－＋]?[０-９．，.,]+")


def array(texts: Iterable[str]) -> Texts:
    """Python strings as an array."""
    return pa.array(list(texts), pa.large_string())


def tidy(cell: object) -> str:
    """Text without the spaces around it, and with one spelling for each accented letter."""
    text = str(cell).strip().strip("\u200b")
    if text.isascii():
        return text
    # Numbers typed on an East Asian keyboard have characters of their own.
    return unicodedata.normalize("NFKC" if _FULL_WIDTH.fullmatch(text) else "NFC", text)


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
    found = pc.match_substring_regex(texts, f"^(?i:{pattern})$")
    return np.asarray(found.to_numpy(zero_copy_only=False))


def contains(texts: Texts, piece: str) -> Flags:
    """Whether each text holds the piece."""
    return np.asarray(pc.match_substring(texts, piece).to_numpy(zero_copy_only=False))


def among(texts: Texts, words: Iterable[str]) -> Flags:
    """Whether each text is one of the words."""
    return np.asarray(pc.is_in(texts, array(words)).to_numpy(zero_copy_only=False))
