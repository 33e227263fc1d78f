"""Whether a column of text holds dates or durations, and which."""

import re

import numpy as np
import pandas as pd

from ..options import option
from ..spelling import dates, missing, texts
from .cells import Cells, Reading

_IDENTIFIER = re.compile(
    r"(?i:(?:^|[\W_])(?:[a-z]?id|no|nr|num|number|code|key|mrn)(?:$|[\W_])|subj|patient|participant"
    r"|record|case|person|sample|cluster|animal)|[a-z]I[Dd]$"
)
_DATED = re.compile(r"dat|day|dob|birth|dt$", re.IGNORECASE)


def as_compact_dates(cells: Cells, reading: Reading) -> pd.Series | None:
    """Dates such as 20240131, whose differences as numbers would be wrong."""
    if len(cells.values) < 2 or len(cells.text(0)) != 8 or cells.exact:
        return None
    if _IDENTIFIER.search(cells.name) and not _DATED.search(cells.name):
        return None
    if not texts.matches(cells.values, r"(?:19|20)\d\d[01]\d[0-3]\d").all():
        return None
    days = dates.readings(cells.values, "ymd")["ymd"]
    if days.hasnans:
        return None
    reading.notes.add(
        f"eight digits were read as a date; if they are not, use {option('numeric', cells.name)}.",
        cells.name,
        routine=bool(_DATED.search(cells.name)),
    )
    return cells.spread(days.array)


def as_durations(cells: Cells, reading: Reading) -> pd.Series | None:
    """Times of day, or lengths of time."""
    if not texts.matches(cells.values[: texts.SAMPLE], r"-?\d+:\d\d.*").any():
        return None
    short = texts.matches(cells.values, r"-?\d+:[\d.]+")
    clock = reading.options.clock
    tenths = (short & texts.contains(cells.values, ".")).any()
    spans = dates.durations(cells.values, clock == "m:s" or bool(clock is None and tenths))
    if (short & spans.isna()).any() and not texts.matches(cells.values, r".*:.*:.*").any():
        return None  # ratios, such as the titres 1:40 and 1:80
    cells.refuse_strays(spans.notna(), "times")
    if spans.hasnans:
        return None
    if short.any() and clock is None and not tenths:
        if not short.all():
            raise ValueError(
                f"Column {cells.name!r} is ambiguous: {cells.first(short)} could "
                f"be hours or minutes. Use {option('clock', 'h:m')} or {option('clock', 'm:s')}."
            )
        reading.notes.add(
            f"times such as {cells.text(0)} were read as hours and minutes; for minutes and "
            f"seconds, use {option('clock', 'm:s')}.",
            cells.name,
        )
    return cells.spread(spans.array)


def as_dates(cells: Cells, reading: Reading) -> pd.Series | None:
    """Dates, with or without times."""
    if not any(map(dates.is_date, cells.values[: texts.SAMPLE].to_pylist())):
        return None
    readings = dates.readings(cells.values, reading.options.dates)
    counts = cells.counts
    scores = {order: counts[days.notna()].sum() for order, days in readings.items()}
    best = [order for order in scores if scores[order] == max(scores.values())]
    days = readings[best[0]]
    cells.refuse_strays(days.notna(), "dates")
    if days.hasnans:
        return None
    for other in best[1:]:
        differs = days != readings[other]
        if differs.any():
            i = int(np.argmax(differs))
            raise ValueError(
                f"Column {cells.name!r} is ambiguous: {cells.where(i)} could be "
                f"{days[i]:%d %B %Y} or {readings[other][i]:%d %B %Y}. Say whether the day or the "
                f"month comes first: {option('dates', best[0])} or {option('dates', other)}."
            )
    return missing.without_dates(cells.spread(days.array), reading.options.na)
