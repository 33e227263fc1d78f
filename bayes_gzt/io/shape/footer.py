"""Finding the summaries and notes under a table."""

import re

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Flags
from ..spelling.strays import number_like

SURE = (
    r"(?:sub)?totals?|sums?|means?|averages?|avg|median|variance|st(?:andar)?d?\.? ?dev(?:iation)?"
    r"|st(?:andar)?d\.? ?err(?:or)?|gesamt|summe|mittelwert|moyenne|promedio"
)
# These can also be a name, a state or a group.
_UNSURE = (
    r"s\.?d\.?|std|s\.?e\.?m?\.?|n|m|mdn|p[ -]value|count|min(?:imum)?|max(?:imum)?"
    r"|range|var|cv|iqr|overall|all"
)
SUMMARY = re.compile(
    rf"(?:(?:grand|overall|group|column|geometric) )?(?:(?P<sure>{SURE})(?:[ :(/±].*|\.)?"
    rf"|(?:{_UNSURE}|[257][05]%|95% ?ci)(?: ?[:=(%].*)?)",
    re.IGNORECASE,
)
_NOTE = re.compile(r"(?:sources?|notes?)\b|[#*†]|\(\d+ rows?\)", re.IGNORECASE)


def _label(row: NDArray[np.object_]) -> tuple[int, str]:
    """A row's first cell, and its column."""
    place = int(np.argmax(row != ""))
    return place, str(row[place])


def _is_note(rows: NDArray[np.object_], row: int, named: Flags) -> bool:
    (place, text), filled = _label(rows[row]), rows[row] != ""
    if not filled[: len(named)][named].any():
        return bool(filled.sum() == 1)
    if filled.sum() == 1 and len(text) > 2 and not any(map(str.isalnum, text)):
        return True  # a rule
    if text in rows[:row, place] or number_like([text])[0]:
        return False
    if _NOTE.match(text) and not (text[0] == "#" and text[1:].isdecimal()):
        return bool(filled.sum() == 1 or not number_like(list(rows[row])).any())
    spaced = sum(" " in other for other in rows[:row, place])
    return bool(filled.sum() == 1 and named.sum() > 2 and " " in text and 2 * spaced < row)


def _is_set_apart(rows: NDArray[np.object_], row: int, data: NDArray[np.object_]) -> bool:
    """Whether a row lacks a value that all the data have, or has a word over their numbers."""
    place, _ = _label(rows[row])
    lacks = ((rows[row] == "") & (data != "").all(0)).any()
    return bool(lacks or number_like([cell for cell in data[:, place] if cell] or [""]).all())


def depth(rows: NDArray[np.object_], named: Flags) -> int:
    """How many of these last rows, whose cells are tidy text, are no data."""
    start = len(rows)
    while start > 2 and (
        _is_note(rows, start - 1, named) or SUMMARY.fullmatch(_label(rows[start - 1])[1])
    ):
        start -= 1
    data, end = rows[:start], len(rows)
    labels = [_label(row) for row in rows[start:]]
    found = {text: match for _, text in labels if (match := SUMMARY.fullmatch(text))}
    for row in reversed(range(start, len(rows))):
        place, text = labels[row - start]
        if text in found and not _is_set_apart(rows, row, data):
            # A subject called Max has several rows, or is the only such word.
            once = (rows[:, place] == text).sum() == 1
            if not (once and (found[text]["sure"] or len(found) > 1)):
                break
        end = row
    return len(rows) - end
