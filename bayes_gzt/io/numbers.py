"""Numbers as people write them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arrays import Floats

MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "#NV", "NaN", "nan", "NULL", "null", "<NA>", "NaT"}
)
# These can be labels too, so they count as missing only among numbers or dates.
MISSING_AMONG_NUMBERS = frozenset(
    {"-", "--", "–", "—", "na", "Na", "N/a", "n.a.", "N.A.", "NAN", "None", "\\N"}
)

_SPACES = " '’\u00a0\u202f\u2009"
_TOO_LONG = 15  # digits that a float is sure to hold


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+|{indian}"
    number = rf"(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+−]?\d+)?"
    return re.compile(rf"[-+−]?(?:{number}|inf|infinity)", re.IGNORECASE)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}


def parse(cells: Sequence[Any], decimal: str) -> Floats:
    """Each cell's value with this decimal mark, or NaN if it is not a number."""
    matches, plain = _PATTERNS[decimal].fullmatch, _PLAIN[decimal]
    values = (
        (float(cell.translate(plain)) if matches(cell) else np.nan)
        if isinstance(cell, str)
        else cell
        for cell in cells
    )
    return np.fromiter(values, float, len(cells))


def only_mark(cells: Sequence[Any]) -> str | None:
    """The decimal mark that a column proves, by reading as numbers with it alone."""
    present = [cell for cell in cells if cell not in MISSING and cell not in MISSING_AMONG_NUMBERS]
    readable = [mark for mark in _PATTERNS if not np.isnan(parse(present, mark)).any()]
    return readable[0] if len(readable) == 1 else None


def are_codes(cells: Sequence[Any]) -> bool:
    """Whether whole numbers would lose a leading zero, or their last digits, as numbers."""
    texts = [str(cell) for cell in cells]
    return all(map(str.isdecimal, texts)) and any(
        len(text) > _TOO_LONG or (len(text) > 1 and text[0] == "0") for text in texts
    )
