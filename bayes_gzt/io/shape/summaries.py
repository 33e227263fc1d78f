"""Finding the rows that are no data: summaries and notes under a table, and summaries within it.

Within a table, a row is suspect if its label does not fit its column. It is left out if its numbers
are a statistic of the rows beside it, or if its label says so and it stands where summaries do.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...core.arrays import Flags, Floats, Ints
from ..spelling import missing, texts
from ..spelling.strays import number_like

_SURE = (
    r"(?:sub)?totals?|sums?|means?|averages?|avg|median|variance|st(?:andar)?d?\.? ?dev(?:iation)?"
    r"|st(?:andar)?d\.? ?err(?:or)?|gesamt|summe|mittelwert|moyenne|promedio"
)
# These can also be a name, a state or a group.
_UNSURE = (
    r"s\.?d\.?|std|s\.?e\.?m?\.?|n|m|mdn|p[ -]value|count|min(?:imum)?|max(?:imum)?"
    r"|range|var|cv|iqr|overall|all"
)
_SUMMARY = re.compile(
    rf"(?:(?:grand|overall|group|column|geometric) )?(?:(?P<sure>{_SURE})(?:[ :(/±].*|\.)?"
    rf"|(?:{_UNSURE}|[257][05]%|95% ?ci)(?: ?[:=(%].*)?)",
    re.IGNORECASE,
)
_NOTE = re.compile(r"(?:sources?|notes?)\b|[#*†]|\(\d+ rows?\)", re.IGNORECASE)

type Verdict = Literal["sure", "doubtful", "data"]
type Rows = dict[int, str]  # the places of rows, from 0, each with its label

_LABEL_COLUMNS = 5  # a label stands at the left of its numbers
_NUMBER_COLUMNS = 20
_FEW_ROWS = 30  # so many cells show what a column holds
_MOST_LABELS = 12  # more misfits than this are the column's own pattern
_ROWS_TRIED = 4  # of each label
_LARGEST_GROUP = 2000
_SUM_ROUNDING = 1e-9  # relative; well above what adding floats in another order changes
_LARGEST_CHANCE = 1e-3  # that the numbers under an unknown label are a statistic by coincidence

_LAST_WORD = re.compile(rf".+? (?P<word>{_SURE}|sd|sem?)", re.IGNORECASE)
_STATISTIC_NAME = f"{_SUMMARY.pattern}|{_LAST_WORD.pattern}"
_BLANK = {word.casefold() for word in missing.ANY}
_NUMBER = re.compile(r"(-?\d+)(?:[.,](\d+))?(?: ?[(±%].*)?")
_MEASUREMENT = r"-?\d+[.,]\d+(?:e[-+]?\d+)?|\d{4}-\d\d-\d\d.+|"

# The median and the extremes are left out, because a row of data can well equal them.
_STATISTICS: tuple[Callable[[Floats], float], ...] = (
    np.mean,
    np.sum,
    np.std,
    lambda values: np.std(values, ddof=1),
    lambda values: np.var(values, ddof=1),
    lambda values: np.std(values, ddof=1) / math.sqrt(len(values)),
)


def _label(row: NDArray[np.object_]) -> tuple[int, str]:
    """A row's first cell, and its column."""
    place = int(np.argmax(row != ""))
    return place, str(row[place])


def _is_note(rows: NDArray[np.object_], row: int, named: Flags) -> bool:
    place, text = _label(rows[row])
    filled = rows[row] != ""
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


def footer_depth(rows: NDArray[np.object_], named: Flags) -> int:
    """How many of these last rows, whose cells are tidy text, are no data."""
    start = len(rows)
    while start > 2 and (
        _is_note(rows, start - 1, named) or _SUMMARY.fullmatch(_label(rows[start - 1])[1])
    ):
        start -= 1
    data = rows[:start]
    end = len(rows)
    labels = [_label(row) for row in rows[start:]]
    matches = (_SUMMARY.fullmatch(text) for _, text in labels)
    statistics = {match.string: match for match in matches if match}
    for row in reversed(range(start, len(rows))):
        place, text = labels[row - start]
        if text in statistics and not _is_set_apart(rows, row, data):
            # A subject called Max has several rows, or is the only such word.
            once = (rows[:, place] == text).sum() == 1
            if not (once and (statistics[text]["sure"] or len(statistics) > 1)):
                break
        end = row
    return len(rows) - end


def _number(text: str) -> tuple[float, int]:
    """A cell's first number, or NaN, and its count of decimals."""
    match = _NUMBER.fullmatch(text)
    if not match:
        return math.nan, 0
    decimals = match[2] or ""
    return float(f"{match[1]}.{decimals}"), len(decimals)


def _chance(row: NDArray[np.object_], group: NDArray[np.object_]) -> float:
    """The chance that data would agree so well with a statistic of the group; 1 if none agrees."""
    chances: list[list[float]] = []  # by column and statistic; NaN where they disagree
    for cell, column in zip(row, group.T, strict=True):
        claimed, decimals = _number(cell)
        values = np.array([_number(text)[0] for text in column])
        values = values[~np.isnan(values)]
        if math.isnan(claimed) or len(set(values)) < 2:
            continue
        rounding = max(10.0**-decimals, _SUM_ROUNDING * abs(claimed))
        chance = min(2 * rounding / np.ptp(values), 1)
        agree = [abs(statistic(values) - claimed) < rounding for statistic in _STATISTICS]
        chances.append([chance if agrees else math.nan for agrees in agree])
    by_statistic = np.array(chances).T
    mostly = [line for line in by_statistic if 3 * np.isnan(line).sum() <= len(line)]
    return float(min(map(np.nanprod, mostly), default=1))


def _statistic(label: str) -> re.Match[str] | None:
    return _SUMMARY.fullmatch(label) or _LAST_WORD.fullmatch(label)


class _Misfits(NamedTuple):
    """The labels that name a statistic, or break the pattern of their column."""

    codes: dict[str, list[int]]  # by kind: "WT mean" and "KO mean" are of one
    patterned: bool  # the other labels hold a digit, or occur once
    numbered: bool = False  # the other labels hold a digit


def _misfits(labels: pa.DictionaryArray, first: bool) -> _Misfits:
    names = texts.tidied(labels.dictionary)
    counts = np.bincount(labels.indices.to_numpy(), minlength=len(names))
    numbered = texts.matches(names, r"\D*\d(?s:.*)")
    # Most identifiers are spared the long pattern.
    statistical = ~numbered | texts.contains(names, " ")
    statistical[statistical] = texts.matches(names.filter(statistical), _STATISTIC_NAME)
    codes: dict[str, list[int]] = defaultdict(list)
    pattern = None
    ordinary = np.where(statistical, 0, counts)
    for candidate in [numbered, counts == 1] if first or not numbered.any() else [numbered]:
        if pattern is None and 2 * ordinary[candidate].sum() > ordinary.sum():
            pattern = candidate
    statistics = names.filter(statistical).to_pylist()
    for code, name in zip(np.flatnonzero(statistical), statistics, strict=True):
        if match := _statistic(name):
            codes[match[match.lastgroup or 0].casefold()].append(int(code))
    if pattern is None:
        # On their own, M, N and SD are levels.
        return _Misfits(codes if any(re.fullmatch(_SURE, kind) for kind in codes) else {}, False)
    odd = ~statistical & ~pattern
    if odd.sum() <= _MOST_LABELS:
        for code, name in zip(np.flatnonzero(odd), names.filter(odd).to_pylist(), strict=True):
            if first or name not in missing.ANY:
                codes[name.casefold()].append(int(code))
    return _Misfits(codes, True, pattern is numbered)


class _Column:
    """The rows whose labels do not fit one column, by kind, and the rows of data around them."""

    def __init__(self, cells: pd.DataFrame, labels: pa.DictionaryArray, misfits: _Misfits) -> None:
        codes = labels.indices.to_numpy()
        self.cells = cells
        self.labels = labels
        self.patterned = misfits.patterned
        self.numbered = misfits.numbered
        self.rows = {
            kind: np.flatnonzero(np.isin(codes, chosen)) for kind, chosen in misfits.codes.items()
        }
        self.data = np.delete(np.arange(len(codes)), np.concatenate(list(self.rows.values())))
        self.always_filled = (texts.tidy_cells(cells.iloc[self.data[: texts.SAMPLE]]) != "").all(0)
        # A subject's rows lie together, whereas a visit or a scale comes round again.
        starts = np.diff(codes, prepend=-1) != 0
        self.identifies = np.bincount(codes[self.data], starts[self.data], 1).max() == 1

    def spelled(self, verdicts: dict[str, Verdict], wanted: Verdict) -> Rows:
        """The label in each row of the kinds that have the wanted verdict."""
        kinds = [kind for kind in verdicts if verdicts[kind] == wanted]
        places = [place for kind in kinds for place in self.rows[kind].tolist()]
        labels = self.labels.take(np.array(places, int)).to_pylist()
        return dict(zip(places, map(texts.tidy, labels), strict=True))

    def recurs(self, kind: str) -> bool:
        """Whether the label comes back further down, as no subject's does."""
        return bool(self.identifies and (np.diff(self.rows[kind]) > 1).any())

    def is_beside(self, kind: str, others: Iterable[str]) -> bool:
        """Whether each of its rows is next to one of another kind, with no data between."""
        gaps = {name: np.searchsorted(self.data, self.rows[name]) for name in (kind, *others)}
        its_gaps = gaps.pop(kind)
        return bool(gaps) and bool(np.isin(its_gaps, np.concatenate(list(gaps.values()))).all())

    def _groups(self, place: int, row: NDArray[np.object_]) -> Iterator[NDArray[np.object_]]:
        """What a row may sum up: the rows of data just above it, those just below it, or all."""
        data = self.data
        edges = np.r_[0, np.flatnonzero(np.diff(data) > 1) + 1, len(data)]
        here = int(np.searchsorted(edges, np.searchsorted(data, place)))
        runs = [data[start:stop] for start, stop in pairwise(edges[max(here - 1, 0) : here + 2])]
        for rows in [*runs, data]:
            if len(rows) > _LARGEST_GROUP:
                continue
            group = texts.tidy_cells(self.cells.iloc[rows])
            yield group
            # In a long table, it may be only those with the row's own visit or arm.
            for same in (group == row).T[:_LABEL_COLUMNS]:
                if 1 < same.sum() < len(group):
                    yield group[same]

    def _coincidence(self, places: Ints, rows: NDArray[np.object_]) -> float:
        """The chance that rows of data would look as much like a statistic as these do."""
        joint = 1.0
        for place, row in zip(places, rows, strict=False):
            chance = min((_chance(row, group) for group in self._groups(place, row)), default=1)
            if chance == 1:
                return 1
            joint *= chance
        return joint

    def verdict(self, kind: str, first: bool) -> Verdict:
        """What the rows of one kind are, on their own evidence."""
        places = self.rows[kind]
        tried = texts.tidy_cells(self.cells.iloc[places[:_ROWS_TRIED]])
        lacks = ((tried == "") & self.always_filled).any(1).all()
        statistical = bool(re.fullmatch(_SURE, kind))
        # "Total" says what it is, but "Total cholesterol" does not.
        label = texts.tidy(self.labels[places[0]].as_py())
        bare = statistical and label.strip(":.").casefold() == kind
        paired = self.is_beside(kind, filter(_statistic, self.rows))
        if bare and (self.recurs(kind) or paired) and (self.patterned or lacks):
            return "sure"
        if self._coincidence(places, tried) < (1 if bare else _LARGEST_CHANCE):
            return "sure" if self.identifies or self.patterned or lacks else "doubtful"
        lone = bare and self.identifies and self.patterned and len(places) == 1
        # Among names that mostly occur once, some will recur by chance.
        odd = self.numbered and (self.recurs(kind) or (first and lacks))
        suspect = lone or (statistical and lacks) or (odd and kind not in _BLANK)
        return "doubtful" if suspect else "data"


def _in_column(cells: pd.DataFrame, labels: pa.DictionaryArray, first: bool) -> tuple[Rows, Rows]:
    """The sure and the doubtful summaries that one column's labels show."""
    misfits = _misfits(labels, first)
    if not misfits.codes:
        return {}, {}
    column = _Column(cells, labels, misfits)
    if len(column.data) < 2:
        return {}, {}
    verdicts = {kind: column.verdict(kind, first) for kind in column.rows}
    sure = [kind for kind in verdicts if verdicts[kind] == "sure"]
    for kind in verdicts:
        # What stands with a summary each time, such as N or Median, is one too.
        if (_statistic(kind) or column.recurs(kind)) and column.is_beside(kind, sure):
            verdicts[kind] = "sure"
    return column.spelled(verdicts, "sure"), column.spelled(verdicts, "doubtful")


def _are_codes(labels: texts.Texts) -> Flags:
    """Whether each label has a digit and no space. Reading the bytes keeps a clean file quick."""
    _, offsets, content = labels.buffers()
    edges = np.frombuffer(offsets, np.int64)[labels.offset :][: len(labels) + 1]
    text = np.append(np.frombuffer(content or b"", np.uint8)[: edges[-1]], np.uint8(0))
    digits = (text >= ord("0")) & (text <= ord("9"))
    codes = np.logical_or.reduceat(digits, edges[:-1]) & (np.diff(edges) > 0)
    spaces = text == ord(" ")
    if spaces.any():
        codes &= ~np.logical_or.reduceat(spaces, edges[:-1])
    return np.asarray(codes)


def _can_have_misfits(labels: pa.ChunkedArray) -> bool:
    """A quick test that spares most columns of identifiers a closer look."""
    if not texts.matches(labels[:_FEW_ROWS], r"\S*\d\S*").any():
        return True
    codes = np.concatenate([_are_codes(chunk) for chunk in labels.chunks])
    if 2 * codes.sum() <= len(codes):
        return True
    others = pc.unique(labels.filter(~codes))
    if 0 < len(others) <= _MOST_LABELS:
        return True
    return bool(texts.matches(texts.tidied(others), _STATISTIC_NAME).any())


def within(cells: pd.DataFrame) -> tuple[Rows, Rows]:
    """The rows that sum up others, and the rows that may."""
    sure = dict[int, str]()
    doubtful = dict[int, str]()
    cells = cells.iloc[:, :_NUMBER_COLUMNS]
    for place, (_, column) in enumerate(cells.iloc[:, :_LABEL_COLUMNS].items()):
        labels = texts.of_column(column)
        # A word among measurements is refused when they are read, unless they are identifiers.
        measured = texts.matches(labels[:_FEW_ROWS], _MEASUREMENT).all()
        if (measured and (place or pc.max(labels).as_py() < "A")) or not _can_have_misfits(labels):
            continue
        encoded = labels.dictionary_encode().combine_chunks()
        new_sure, new_doubtful = _in_column(cells, encoded, first=place == 0)
        sure = new_sure | sure
        doubtful = new_doubtful | doubtful
    doubtful = {place: label for place, label in doubtful.items() if place not in sure}
    return dict(sorted(sure.items())), dict(sorted(doubtful.items()))
