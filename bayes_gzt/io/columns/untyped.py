"""What a column of text holds: numbers, dates, durations, booleans or labels."""

import re

import numpy as np
import pandas as pd

from ..options import option
from ..spelling import dates, missing, texts
from ..spelling.strays import MOST_NUMERIC_LEVELS, VALUE_START, has_strays
from . import labels, shortcuts
from .cells import Cells, Reading
from .quantities import as_numbers

_IDENTIFIER = re.compile(
    r"(?i:(?:^|[\W_])(?:[a-z]?id|no|nr|num|number|code|key|mrn)(?:$|[\W_])|subj|patient|participant"
    r"|record|case|person|sample|cluster|animal)|[a-z]I[Dd]$"
)
_DATED = re.compile(r"dat|day|dob|birth|dt$", re.IGNORECASE)


def _as_compact_dates(cells: Cells, reading: Reading) -> pd.Series | None:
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


def _as_durations(cells: Cells, reading: Reading) -> pd.Series | None:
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


def _as_dates(cells: Cells, reading: Reading) -> pd.Series | None:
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


def _converted(cells: Cells, reading: Reading, identifier: bool) -> pd.Series | None:
    if not len(cells.values):
        return cells.spread(np.empty(0))
    if cells.name in reading.options.numeric:
        return as_numbers(cells, reading)
    sample = cells.values[: texts.SAMPLE]
    if texts.matches(sample, "true|false").all():
        flags = cells.spread(pd.array(texts.matches(cells.values, "true")))
        return flags if flags.hasnans else flags.astype(bool)
    if not texts.matches(sample, VALUE_START).any():
        return None
    dated = texts.matches(sample, r".*\d[-/:]\d.*").all()  # which rules out numbers
    readers = [
        *([] if identifier or dated else [_as_compact_dates]),
        *([] if dated else [as_numbers]),
        _as_durations,
        _as_dates,
    ]
    attempts = (read(cells, reading) for read in readers)
    return next((column for column in attempts if column is not None), None)


def _are_doses(cells: Cells, column: pd.Series) -> bool:
    """Whether "None" can be a level beside these values."""
    if column.dtype.kind not in "if" or not 0 < len(cells.values) <= MOST_NUMERIC_LEVELS:
        return False
    return bool(cells.counts.sum() >= 2 * len(cells.values) or (column.dropna() % 1 == 0).all())


def as_values(cells: Cells, reading: Reading, identifier: bool = False) -> pd.Series | None:
    """Numbers, dates, durations or booleans; None for labels."""
    demanded = cells.name in reading.options.numeric
    present = cells.without(missing.ANY)
    values = present.without([missing.NONE])
    only_words = not len(values.values) and len(
        cells.without(missing.ALWAYS | missing.WORDS).values
    )
    if only_words and not demanded:
        return None
    column = _converted(values, reading, identifier)
    if column is None or len(values.values) == len(present.values) or demanded:
        return column
    if not _are_doses(values, column):
        reading.notes.add(
            f"'None' was read as missing; if it is a label, use {option('text', cells.name)}.",
            cells.name,
        )
        return column
    reading.notes.add(
        f"'None' makes the numbers labels; if it means missing, use {option('na', 'None')}.",
        cells.name,
        routine=not has_strays(~texts.among(present.values, [missing.NONE]), present.counts),
    )
    return None


def column(raw: pd.Series, reading: Reading, identifier: bool) -> pd.Series:
    """A column with its type. An identifier is labels wherever numbers would lose something."""
    plain = shortcuts.column(raw, reading)
    if plain is not None:
        return plain
    cells = Cells.of(raw).without(missing.spellings(reading.options.na))
    values = None
    if raw.name not in reading.options.text:
        try:
            values = as_values(cells, reading, identifier)
        except ValueError:
            if not identifier:
                raise
    if values is None or (identifier and values.attrs):
        return labels.from_text(cells, reading)
    return values
