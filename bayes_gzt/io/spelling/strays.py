"""Telling a column of numbers with a stray word from a column of labels."""

import re
from collections.abc import Sequence

import numpy as np

from ...core.arrays import Flags, Ints

NUMBER_LIKE = re.compile(r"[-+−($€£ ]*[.,]?\d[\d.,'’ \u00a0\u202f]*([eE][-+]?\d+)?[)%€$£]?")
# The units that may follow a number.
MEASURES = (
    r"(?:[kmµμunp]?(?:g|l|mol|iu)|[kcmµμ]?m|m?s|sec|min|h|hrs?|lbs?|oz|mmhg|bpm|kcal|°[cf])"
    r"(?:/[a-zµμ]+[23²³]?)*"
)
# Every number, date and time starts in one of these ways.
VALUE_START = (
    r"[-+−(<>≤≥$€£¥₹., ]*(?:\d|inf)(?s:.*)|[a-z]{3,9}[-/.,]? ?(?:[a-z]{3,9}\.? )?\d\d?\D.+"
)

# More distinct numbers than this are measurements rather than the levels of a factor.
MOST_NUMERIC_LEVELS = 10
# No more words than this among measurements, however often they occur, stand for measurements.
FEW_WORDS = 3

# What stands in for a measurement that was not made.
NO_RESULT = re.compile(r"n\.?d\.?|b[ld][lq]|bql|l?lo[dq]|none|missing|unknown|\?+|#.*[!?]", re.I)
# A result beyond the limit of an assay.
CENSORED = re.compile(r"[<>≤≥]=? ?(?:[-−]?[.,]?\d[\d.,]*(?:e[-+]?\d+)?|[LU]?LO[DQ]) ?%?", re.I)


def number_like(texts: Sequence[str]) -> Flags:
    """Whether each text is a number under some convention."""
    return np.array([bool(NUMBER_LIKE.fullmatch(text.strip())) for text in texts], dtype=bool)


def has_strays(numeric: Flags, counts: Ints) -> bool:
    """Whether the distinct values that are not numbers are mistakes, given each one's count.

    Doses of 0, 10, 20 and "placebo" are labels: few values, and each of them common.
    """
    strays = counts[~numeric].sum()
    total = counts.sum()
    if 0 < (~numeric).sum() <= FEW_WORDS and numeric.sum() > MOST_NUMERIC_LEVELS:
        return True
    if strays == 0 or 2 * strays >= total:
        return False
    return bool(numeric.sum() > MOST_NUMERIC_LEVELS or strays <= max(0.05 * total, 1))
