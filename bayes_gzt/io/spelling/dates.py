"""Dates and times as people write them."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .texts import Texts, cast, matches

MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?"
_TIME = rf"(?:(?:[T:]|,? +)(?P<time>{_CLOCK}(?: ?[ap]m)?(?: ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?))?))?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_DAY = r"(?P<d>\d{1,2})(?:st|nd|rd|th|\.)?"
_MONTH = r"(?P<m>[a-z]{3,9})\.?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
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
    """The date as year-month-day and a time, or None. `order` settles one such as 01/02/03."""
    if match := _UNCLEAR.fullmatch(text):
        parts = dict(zip(order, match.group(1, 3, 4), strict=True)) | {"time": match["time"]}
    elif match := next(filter(None, (pattern.fullmatch(text) for pattern in _CLEAR)), None):
        parts = match.groupdict()
    else:
        return None
    year = int(parts["y"])
    month = parts["m"].lower()
    if year < 100:
        year += 1900 if year >= _PIVOT else 2000
    if not month.isdecimal():
        month = next((i for i, name in enumerate(MONTHS, 1) if name.startswith(month)), 0)
    if not (1 <= int(month) <= 12 and 1 <= int(parts["d"]) <= 31):
        return None
    return f"{year:04}-{int(month):02}-{int(parts['d']):02} {parts['time'] or '00:00'}"


def _orders(texts: Sequence[str]) -> list[str]:
    """The orders of day, month and year that could make a difference to these texts."""
    unclear = [match for match in map(_UNCLEAR.fullmatch, texts) if match]
    if not unclear:
        return ["dmy"]
    short = all(len(match[4]) == 2 and len(match[1]) == 2 and match[2] == "-" for match in unclear)
    return ["dmy", "mdy", "ymd"] if short else ["dmy", "mdy"]


def is_date(text: str) -> bool:
    """Whether a text has the form of a date, in any order."""
    return any(_iso(text, order) for order in ("dmy", "mdy", "ymd"))


def _parse(texts: Sequence[str], order: str) -> pd.DatetimeIndex:
    spelled = [_iso(text, order) for text in texts]
    return pd.to_datetime(spelled, format="mixed", errors="coerce", utc=True).tz_localize(None)


def _seconds(parts: pa.StructArray, two_fields_are_minutes: bool = False) -> pd.TimedeltaIndex:
    def field(name: str) -> Texts:
        return pc.struct_field(parts, name).fill_null("")

    first, second, third = (
        np.array(pc.utf8_lpad(field(name), 1, "0").cast(pa.float64())) for name in "abc"
    )
    morning, evening = (matches(field("half"), half) for half in "ap")
    first = np.where((morning | evening) & (first <= 12), first % 12 + 12 * evening, first)
    seconds = 3600 * first + 60 * second + third
    if two_fields_are_minutes:
        seconds[matches(field("c"), "") & ~morning & ~evening] /= 60
    return pd.TimedeltaIndex(np.round(seconds * 1e6).astype("timedelta64[us]"))


def readings(texts: Texts, order: str | None) -> dict[str, pd.DatetimeIndex]:
    """For each order that is possible, each text's date: in UTC if it has a zone, else NaT."""
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            return {"ymd": pd.DatetimeIndex(cast(texts, kind).to_numpy())}
    # Days repeat where timestamps do not, so each is parsed once and its time of day added.
    parts = pc.extract_regex(
        texts,
        r"^(?i)(?P<day>[^:]+?)(?:[T:]|,? +)(?P<a>[01]?\d|2[0-3]):(?P<b>[0-5]\d)"
        r"(?::(?P<c>[0-5]\d(?:\.\d+)?))? ?(?:(?P<half>[ap])m)?$",
    )
    days = pc.coalesce(pc.struct_field(parts, "day"), texts).dictionary_encode()
    distinct = days.dictionary.to_pylist()
    clock = _seconds(parts)
    return {
        candidate: _parse(distinct, candidate)[days.indices.to_numpy()] + clock
        for candidate in ([order] if order else _orders(distinct))
    }


def durations(texts: Texts, two_fields_are_minutes: bool) -> pd.TimedeltaIndex:
    """Times such as 8:30 or 36:00:00 as durations; NaT for any other text."""
    parts = pc.extract_regex(
        texts,
        r"^(?i)-?(?P<a>\d{1,6}):(?P<b>[0-5]\d(?:\.\d+)?)(?::(?P<c>[0-5]\d(?:\.\d+)?))?"
        r" ?(?:(?P<half>[ap])m)?$",
    )
    spans = _seconds(parts, two_fields_are_minutes) * np.where(matches(texts, "-.*"), -1, 1)
    return spans.where(np.array(parts.is_valid()))
