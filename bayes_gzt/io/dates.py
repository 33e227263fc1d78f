"""Dates and times as people write them."""

import re
from collections.abc import Sequence

import pandas as pd

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?"
_TIME = rf"(?:(?:[T:]|,? +)(?P<time>{_CLOCK}(?: ?[ap]m)?(?: ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?))?))?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_DAY, _MONTH, _YEAR = (
    r"(?P<d>\d{1,2})(?:st|nd|rd|th|\.)?",
    r"(?P<m>[a-z]{3,9})\.?",
    r"(?P<y>\d{4}|\d\d)",
)
_CLEAR = [
    re.compile(_WEEKDAY + pattern + _TIME, re.IGNORECASE)
    for pattern in (
        r"(?P<y>\d{4})[-/.](?P<m>\d{1,2}|[a-z]{3})[-/.](?P<d>\d{1,2})",
        r"(?P<y>19\d\d|20\d\d)(?P<m>\d\d)(?P<d>\d\d)",
        rf"{_DAY}[-/ ]?{_MONTH}[-/, ]*{_YEAR}",
        rf"{_MONTH}[-/ ]{_DAY}[-/, ]+{_YEAR}",
    )
]
_UNCLEAR = re.compile(
    rf"{_WEEKDAY}(\d{{1,2}})([-/.]) ?(\d{{1,2}})\2 ?(\d{{4}}|\d\d){_TIME}", re.IGNORECASE
)

# As in POSIX, a two-digit year lies between 1969 and 2068.
_PIVOT = 69


def _iso(text: str, order: str) -> str | None:
    if match := _UNCLEAR.fullmatch(text):
        parts = dict(zip(order, match.group(1, 3, 4), strict=True)) | {"time": match["time"]}
    elif match := next(filter(None, (pattern.fullmatch(text) for pattern in _CLEAR)), None):
        parts = match.groupdict()
    else:
        return None
    year, month = int(parts["y"]), parts["m"].lower()
    if year < 100:
        year += 1900 if year >= _PIVOT else 2000
    if not month.isdecimal():
        month = next((i for i, name in enumerate(_MONTHS, 1) if name.startswith(month)), 0)
    if not (1 <= int(month) <= 12 and 1 <= int(parts["d"]) <= 31):
        return None
    return f"{year:04}-{int(month):02}-{int(parts['d']):02} {parts['time'] or '00:00'}"


def orders(texts: Sequence[str]) -> list[str]:
    """The orders of day, month and year that could make a difference to these texts."""
    unclear = [match for match in map(_UNCLEAR.fullmatch, texts) if match]
    if not unclear:
        return ["dmy"]
    short = all(len(match[4]) == 2 and len(match[1]) == 2 and match[2] == "-" for match in unclear)
    return ["dmy", "mdy", "ymd"] if short else ["dmy", "mdy"]


def parse(texts: Sequence[str], order: str) -> pd.Index:
    """Each text's date, in UTC if it has a zone, or NaT if it is not a date."""
    spelled = [_iso(text, order) for text in texts]
    return pd.to_datetime(spelled, format="mixed", errors="coerce", utc=True).tz_localize(None)


def durations(texts: Sequence[str]) -> pd.Index | None:
    """Times of day as durations, if every text is one."""
    if not all(re.fullmatch(_CLOCK, text) for text in texts):
        return None
    return pd.to_timedelta([text if text.count(":") == 2 else f"{text}:00" for text in texts])
