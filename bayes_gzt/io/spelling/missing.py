"""Which cells of a text file are missing. A word is missing only where it cannot be a level."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...core.arrays import Floats

# No one means these as a label.
ALWAYS = frozenset({"", ".", "#N/A", "#NA", "#NV", "NaN", "<NA>", "NaT", "\\N"})
# Programs write these for a missing label too, so among labels they are usually missing.
MARKERS = frozenset({"NA", "NULL", "nan"})
# People write these for a missing number, and for an answer such as "not applicable".
ANSWERS = frozenset({"N/A", "n/a", "null"})
WORDS = MARKERS | ANSWERS
AMONG_VALUES = WORDS | {"-", "--", "–", "—", "na", "Na", "N/a", "n.a.", "N.A.", "NAN"}
# This is also a dose of zero.
NONE = "None"
ANY = ALWAYS | AMONG_VALUES

_REGION = re.compile(r"[A-Z]{2}|EMEA|APAC|LATAM|ROW")


def among_codes(labels: Iterable[str]) -> bool:
    """Whether NA would be one of these labels: North America beside EU, or Namibia beside ZA."""
    others = [label for label in labels if label not in WORDS and label != "NO"]
    return all(label.isalpha() and label.isupper() for label in others) and any(
        map(_REGION.fullmatch, others)
    )


def codes(na: Iterable[str]) -> Floats:
    """The spellings of missing that are numbers."""
    numbers = np.array(pd.to_numeric(list(na), errors="coerce"), dtype=float)
    return numbers[~np.isnan(numbers)]


def spellings(na: Iterable[str]) -> frozenset[str]:
    """The spellings of missing, with each whole number both as 9 and as 9.0."""
    whole = [code for code in codes(na) if code.is_integer()]
    return frozenset(na).union(*({f"{code:.0f}", f"{code:.1f}"} for code in whole))


def without_dates(column: pd.Series, na: Iterable[str]) -> pd.Series:
    """A column of dates without those that `na` spells as year-month-day."""
    days = [text for text in na if re.match(r"\d{4}-\d\d-\d\d", text)]
    if not days:
        return column
    stamps = pd.to_datetime(days, format="ISO8601", errors="coerce")
    return column.mask(column.dt.tz_localize(None).isin(stamps))
