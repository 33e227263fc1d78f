"""What a column of text holds: numbers, dates, durations, booleans or labels."""

import numpy as np
import pandas as pd

from ..options import option
from ..spelling import missing, texts
from ..spelling.strays import MOST_NUMERIC_LEVELS, VALUE_START, has_strays
from . import labels, shortcuts, times
from .cells import Cells, Reading
from .quantities import as_numbers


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
        *([] if identifier or dated else [times.as_compact_dates]),
        *([] if dated else [as_numbers]),
        times.as_durations,
        times.as_dates,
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
