"""Text whose columns are set apart by spaces."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...core.arrays import Ints
from ..contents import Grid
from ..options import Options
from ..spelling import missing
from ..spelling.strays import number_like
from ..spelling.texts import SAMPLE
from . import records

_TOKEN = re.compile(r'"[^"]*"|\S+')
_FIELD = re.compile(r'(?:^| )("[^"]*"|[^ ]*)')
_OUTLINE = bytes(byte if chr(byte).isspace() else ord("x") for byte in range(256))
_RULE = re.compile(r"(?m)^[-=+ ]*[-=]{2}[-=+ ]*$")


def _number_count(row: list[str]) -> int:
    """How many of the cells are numbers, or missing."""
    return int(number_like(row).sum()) + sum(cell in missing.ANY for cell in row)


def _body(rows: list[list[str]]) -> range:
    """The rows from the first to the last that have about as many numbers as most."""
    sample = [row for row in rows[:SAMPLE] if row]
    sample = sample[len(sample) // 2 :]
    least = max(min(map(_number_count, sample[: len(sample) // 2 + 1])) - 1, 1)
    most = max(len(row) - _number_count(row) for row in sample[: len(sample) // 2 + 1]) + 1

    def is_data(place: int) -> bool:
        count = _number_count(rows[place])
        return count >= least and len(rows[place]) - count <= most and len(rows[place]) > 1

    # A title may hold a year, but it lies above the last row of nothing but names.
    top = rows[: min(len(rows), SAMPLE) // 2]
    names = [
        i for i, row in enumerate(top) if len(row) >= len(sample[0]) and not _number_count(row)
    ]
    places = range(names[-1] + 1 if names else 0, len(rows))
    return range(next(filter(is_data, places), 0), next(filter(is_data, places[::-1]), -1) + 1)


def _spans(lines: list[str]) -> Ints:
    """The start and stop of each column: a run of positions that are not blank in every line."""
    text = "\n".join(lines)
    if '"' in text or not text.isascii():
        text = _TOKEN.sub(lambda match: "x" * len(match[0]), text)
    used = np.zeros(max(map(len, lines)) + 2, bool)
    for outline in set(text.encode("ascii", "replace").translate(_OUTLINE).split(b"\n")):
        used[1 : len(outline) + 1] |= np.frombuffer(outline, np.uint8) == ord("x")
    return np.flatnonzero(np.diff(used)).reshape(-1, 2)


def _column(lines: list[str], start: int, stop: int) -> list[str]:
    """The cells at these positions."""
    cells = [line[start:stop].strip() for line in lines]
    text = "".join(cells)
    if '"' in text or "  " in text:
        return [" ".join(word.strip('"') for word in _TOKEN.findall(cell)) for cell in cells]
    return cells


def _cut(line: str, spans: Ints) -> list[str]:
    """A line's words, each in the column that it overlaps most."""
    cells: list[list[str]] = [[] for _ in spans]
    for match in _TOKEN.finditer(line):
        overlap = np.minimum(spans[:, 1], match.end()) - np.maximum(spans[:, 0], match.start())
        cells[int(np.argmax(overlap))].append(match[0].strip('"'))
    return [" ".join(words) for words in cells]


def _by_position(lines: list[str], body: range) -> dict[int, Sequence[str]] | None:
    """The rows of the body and the line above it, if the columns are aligned."""
    above = [place for place in range(body.start) if lines[place].strip()][-1:]
    places = [place for place in body if lines[place].strip()]
    heading = [lines[place] for place in above]
    data = [lines[place] for place in places]
    # The header counts, so that a column with no values, or a label of two words, is one column.
    for with_heading in (True, False):
        spans = _spans(heading + data if with_heading else data)
        columns = [_column(data, start, stop) for start, stop in spans.tolist()]
        phrases = {cell for column in columns for cell in column if " " in cell}
        joined = any(number_like(phrase.split()).all() for phrase in phrases)
        names = [_cut(line, spans) for line in heading]
        later = [name for row in names for name in row[1:]]
        fits = all(later) and (with_heading or not any(" " in name for name in later))
        if len(spans) > 1 and fits and not joined:
            return dict(zip(above + places, [*names, *zip(*columns, strict=True)], strict=True))
    return None


def read(text: str, options: Options) -> Grid:
    """The grid of such text. Where a row has a blank, the positions say which value it is."""
    lines = _RULE.sub("", text.expandtabs()).split("\n")
    rows, starts = records.one_by_one("\n".join(map(str.strip, lines)), " ")
    body = _body(rows) if any(rows) else range(0)
    if options.header is False:
        body = range(body.stop)
    for place in [place for place in range(body.start) if rows[place]][-1:]:
        if rows[place][0] == "#" and len(rows[place]) == len(rows[body.start]) + 1:
            rows[place] = rows[place][1:]  # a header written as a comment, as NumPy does
    counts = Counter(len(rows[place]) for place in body if rows[place])
    above = [len(row) for row in rows[: body.start] if row][-1:]
    uneven = len(counts) > 1 or (counts and above and above[0] not in counts)
    if uneven and starts[-1] == len(rows):
        recut = _by_position(lines, body)
        if recut is None:
            # With one space between fields, two in a row enclose an empty one.
            fields = {place: _FIELD.findall(lines[place]) for place in body if rows[place]}
            recut = {place: [cell.strip('"') for cell in row] for place, row in fields.items()}
            recut = recut if set(map(len, recut.values())) == {max(counts)} else {}
        cells = [recut.get(place, row) for place, row in enumerate(rows)]
        return records.of_rows(cells, starts, " ", options)
    return records.of_rows(rows, starts, " ", options)
