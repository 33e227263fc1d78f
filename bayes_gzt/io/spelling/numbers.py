"""Numbers as people write them."""

import re
from collections import Counter
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.arrays import Floats
from . import missing
from .texts import SAMPLE, Texts, all_match, among, cast, contains, matches

_SPACES = " '’\u00a0\u202f\u2009"
_TOO_LONG = 15  # digits that a float is sure to hold

CURRENCIES = tuple("$€£¥₹")
MEASURES = (
    r"(?:[kmµμunp]?(?:g|l|mol|iu)|[kcmµμ]?m|m?s|sec|min|h|hrs?|lbs?|oz|mmhg|bpm|kcal|°[cf])"
    r"(?:/[a-zµμ]+[23²³]?)*"
)
_UNIT = re.compile(
    rf"[-+−(]?([$€£¥₹])\s?[-−]?[\d.].*|[-+−(<>]?[\d.,\s]*\d\s?([%$€£¥₹]|{MEASURES})\)?", re.I
)


def _pattern(decimal: str, thousands: str) -> str:
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+|{indian}"
    number = rf"(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+−]?\d+)?"
    return rf"[-+−]?(?:{number}|inf|infinity)"


_THOUSANDS = {".": ",", ",": "."}


def _plain(texts: Texts, decimal: str) -> Floats:
    texts = texts if decimal == "." else pc.replace_substring(texts, ",", ".")
    return np.array(cast(texts, pa.float64()))


def parse(texts: Texts, decimal: str) -> Floats:
    """Each text's value with this decimal mark, or NaN if it is not a number."""
    thousands = _THOUSANDS[decimal]
    if decimal == "." or not contains(texts, thousands).any():
        with suppress(pa.ArrowInvalid):
            return _plain(texts, decimal)
    values = np.full(len(texts), np.nan)
    readable = matches(texts, _pattern(decimal, thousands))
    bare = texts.filter(readable)
    for separator in thousands + _SPACES if len(bare) else "":
        bare = pc.replace_substring(bare, separator, "")
    values[readable] = _plain(pc.replace_substring(bare, "−", "-"), decimal)
    return values


def only_mark(texts: Texts) -> str | None:
    """The decimal mark that a column proves, by reading as numbers with it alone."""
    present = texts.filter(~among(texts, missing.ANY))
    readable = [mark for mark in _THOUSANDS if not np.isnan(parse(present, mark)).any()]
    return readable[0] if len(readable) == 1 else None


def are_codes(texts: Texts) -> bool:
    """Whether whole numbers would lose a leading zero, or their last digits, as numbers."""
    return bool(
        pc.all(pc.ascii_is_decimal(texts)).as_py()
        and matches(texts, rf"0\d+|\d{{{_TOO_LONG + 1},}}").any()
    )


def are_choices(texts: Texts) -> bool:
    """Whether the texts read as the boxes ticked in a survey, such as 1 and 2,3 and 1,2,4."""
    item = r"[1-9]\d?"
    if not all_match(texts, rf"0|{item}(?:, ?{item})*"):
        return False
    lists = [list(map(int, text.split(","))) for text in texts.to_pylist() if "," in text]
    if any(len(items) > 2 for items in lists):
        return True
    # Halves and quarters, such as 1,5 and 2,25, are numbers.
    rising = all(first < second <= 12 for first, second in lists)
    return rising and any(second != 5 for _, second in lists)


def unit(texts: Texts) -> str | None:
    """The sign or the unit that most of the texts carry, such as % or kg."""
    sample = texts[:SAMPLE].to_pylist()
    signs = Counter(match[1] or match[2] for match in map(_UNIT.fullmatch, sample) if match)
    return next((sign for sign, count in signs.most_common(1) if 2 * count >= len(sample)), None)


def without_unit(texts: Texts, sign: str) -> Texts:
    """The bare numbers."""
    return pc.utf8_trim_whitespace(pc.replace_substring(texts, sign, "", max_replacements=1))


def with_leading_minus(texts: Texts) -> Texts:
    """Negative numbers as accounts write them, (1.5) or 1.5-, in the usual way."""
    return pc.replace_substring_regex(texts, r"^\(([\d.,' ]*\d) ?\)$|^([\d.,' ]*\d)-$", r"-\1\2")
