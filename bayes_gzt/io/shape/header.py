"""Finding the rows of a header from the shape of the table under it."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Flags, Ints
from ..spelling import dates, missing
from ..spelling.strays import CENSORED, MEASURES, NO_RESULT, NUMBER_LIKE
from ..spelling.texts import tidy_cells

_UNIT = re.compile(
    rf"[(\[{{].*[)\]}}]|%|{MEASURES}|\S+/\S+|units?|(?:year|month|week|day|hour|minute|second|point)s"
    r"|(?:yr|wk|(?:kilo|milli)?gram|(?:centi|milli)?met(?:er|re))s?|[$€£]|usd|eur|numeric|integer"
    r"|number|int|float|double|string|text|open-ended response",
    re.IGNORECASE,
)
# David and Madrid end in "id" too.
_CLUSTER = re.compile(
    r"(?!(?-i:[A-Z][a-z]+id)$).*id|subj.*|patient|participant|name|animal|mouse|rat|case",
    re.IGNORECASE,
)
_TITLE_ROWS = 6
_YEAR = re.compile(r"(?:19|20)\d\d")
_DIGITS = re.compile(r"\d+")
_LIKE_ROWS = 20  # so many cells show the form of a column's codes
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?")
_TIME = re.compile(r"\d+:\d\d.*")


def _shape(text: str) -> str:
    """The text with a 9 for each run of digits: the same for S1 and S20."""
    return _DIGITS.sub("9", text)


def _form(text: str) -> str:
    """The order of letters and digits in a code: the same for S01A and T7B."""
    return re.sub(r"[^\W\d]+", "a", _shape(text))


def _is_value(text: str) -> bool:
    return bool(
        NUMBER_LIKE.fullmatch(text)
        or CENSORED.fullmatch(text)
        or _TIME.fullmatch(text)
        or (len(text) > 5 and dates.is_date(text))
    )


class Top:
    """The first rows of a grid, and what each cell looks like.

    Each cell is a `value` (a number, date or time), a `word`, or missing. The `body` is the rows
    that are surely data. In it, a column is `measured` if it holds mostly values, and `dense` if
    it is mostly filled; `usual` is the commonest count of filled cells in a row.
    """

    def __init__(
        self, raw: NDArray[np.object_], lines: Ints, widths: Ints, spaced: bool, na: Iterable[str]
    ) -> None:
        self.raw = raw
        self.lines = lines
        self.widths = widths
        self.spaced = spaced
        self.cells = tidy_cells(raw)
        self.filled: Flags = self.cells != ""
        blank = self._flags((missing.ANY | set(na)).__contains__)
        self.value = self._flags(_is_value) & ~blank
        self.word = ~blank & ~self.value
        # Titles and headings lie above, so the lower half shows what the data are like.
        broad = np.flatnonzero(self.filled.sum(1) >= min(2, int(self.filled.sum(1).max())))
        self.body = broad[len(broad) // 2 :]
        values = self.value[self.body].sum(0)
        words = self.word[self.body].sum(0)
        self.measured: Flags = values >= np.maximum(words, 1)
        self.dense: Flags = 2 * self.filled[self.body].sum(0) > len(self.body)
        self.usual = Counter(self.filled[self.body].sum(1)).most_common(1)[0][0]

    def _flags(self, test: Callable[[str], bool]) -> Flags:
        known = {text: test(text) for text in set(self.cells.ravel())}
        return np.frompyfunc(known.get, 1, 1)(self.cells).astype(bool)

    def _familiar(self, row: int) -> Flags:
        """The words of a row that are like those below it, as S1 is like S2."""
        # Only rows of data are evidence: a header may be repeated, or have several rows.
        valued = self.value[row + 1 :].any(1) | ~self.measured.any()
        below = self.cells[row + 1 :][valued & (self.cells[row + 1 :] != self.cells[row]).any(1)]
        familiar = np.zeros(len(self.word[row]), bool)
        for column in np.flatnonzero(self.word[row]):
            text = self.cells[row, column]
            others = below[:, column]
            shape = _shape(text)
            near = others[:_LIKE_ROWS]
            similar = sum(_shape(other) == shape for other in near) if "9" in shape else 0
            familiar[column] = (
                text in others
                or 2 * similar > len(near)
                or bool(self.measured[column] and NO_RESULT.fullmatch(text))
            )
        return familiar

    def _fit(self, row: int) -> tuple[int, int]:
        """How many of a row's cells follow the pattern of their column, and how many break it.

        A column has a pattern if it holds values, codes of one form, or labels that repeat.
        """
        follow = breaks = 0
        familiar = self._familiar(row)
        body = self.body[self.body > row]
        for column in np.flatnonzero(self.word[row] | self.value[row]):
            if familiar[column] or self.measured[column]:
                fits = familiar[column] or self.value[row, column]
            else:
                below = self.cells[body[self.filled[body, column]], column]
                forms = list(map(_form, below[:_LIKE_ROWS]))
                coded = 2 * sum("9" in form for form in forms) > len(forms)
                if not coded and len(set(below)) == len(below):
                    continue
                fits = coded and _form(self.cells[row, column]) in forms
            follow += bool(fits)
            breaks += not fits
        return follow, breaks

    def _is_like_data(self, row: int) -> bool:
        """Whether a would-be row of names follows the patterns of its columns after all."""
        if (self.word[row] & self.measured & ~self._familiar(row)).any():
            return False
        follow, breaks = self._fit(row)
        return follow > breaks and not self._names_times(row)

    def _is_questions(self, row: int) -> bool:
        """Whether a row is unlike the answers under it, in the columns that have a pattern."""
        varies = (self.cells[self.body] != self.cells[self.body[0]]).any(0)
        if (self._familiar(row) & varies).any():
            return False
        follow, breaks = self._fit(row)
        longest = max(text.count(" ") for text in self.cells[self.body].ravel())
        wordy = any(text.endswith("?") or text.count(" ") > longest + 1 for text in self.cells[row])
        return row < self.body[0] and breaks > follow and (wordy or breaks >= 3)

    def spans(self, row: int) -> bool:
        """Whether a row has names such as `Control,,,Treated,,` over columns of like values."""
        named = np.flatnonzero(self.filled[row])
        heading = np.searchsorted(named, np.arange(len(self.measured)), "right") - 1
        unnamed = (heading >= 0) & ~self.filled[row] & self.filled[self.body].any(0)
        unnamed[self.widths[row] :] = False
        spanning = named[np.unique(heading[unnamed])]
        return bool(
            (len(spanning) > 1 or (len(named) > 1 and unnamed.sum() >= len(named)))
            and self.measured[unnamed].all()
            and self.measured[spanning].all()
            and self.word[row, named].all()
            and not self._familiar(row).any()
        )

    def _names_times(self, row: int) -> bool:
        """Whether the row is like `id, 0, 4, 8`: the header of wide data."""
        numbers, words = (self.cells[row, kind[row]] for kind in (self.value, self.word))
        if len(numbers) < 2 or self._familiar(row).any() or not len(words):
            return False
        named = bool(_CLUSTER.fullmatch(words[0]) or (self.word[row] & self.measured).any())
        if all(map(_PLAIN.fullmatch, numbers)):
            if any(float(a) >= float(b) for a, b in pairwise(numbers)):
                return False
            if not all(map(str.isdecimal, numbers)):
                return bool(_CLUSTER.fullmatch(words[0]))
        elif not all(map(dates.is_date, numbers)):
            return False
        body = self.cells[self.body][:, self.value[row]].ravel()
        unlike = _shape(numbers[0]) not in set(map(_shape, body)) or (
            all(map(_YEAR.fullmatch, numbers)) and not any(map(_YEAR.fullmatch, body))
        )
        return unlike or named

    def _is_data(self, row: int) -> bool:
        """Whether the data can start at this row: it is broad, and mostly like the body."""
        like = (self.value[row] & self.measured).sum() + self._familiar(row).sum()
        odd = (self.word[row] & self.measured & ~self._familiar(row)).sum()
        named = self.word[row, 0] and not self.cells[row, 0][0].isdigit()
        if named and self.measured[0] and not self._familiar(row).any():
            return False  # a name over the first column of numbers
        broad = self.filled[row].sum() >= self.usual or 2 * like > self.usual
        enough = like > odd if self.measured.any() else 2 * like > self.usual
        return bool(broad and enough) and not self._names_times(row) and not self._is_title(row)

    def _is_title(self, row: int) -> bool:
        """Whether a row with numbers in it, such as a year, is followed by a row of names."""
        if self._familiar(row).any() or not self.measured.any():
            return False
        return any(
            self.word[later, self.dense].all()
            and not self._familiar(later).any()
            and (
                len(set(self.cells[later, self.measured & self.dense])) > 1
                or self.lines[later] - self.lines[later - 1] > np.diff(self.lines).min()
            )
            and self.word[row].any()
            for later in range(row + 1, min(row + _TITLE_ROWS, self.body[0] + 1))
        )

    def _score(self, row: int) -> float:
        """How many of the data's columns the row could name."""
        names = self.filled[row] & ~np.array([text.endswith(":") for text in self.cells[row]])
        score = float((names & self.dense).sum())
        # The column of row names has no heading.
        if not self.filled[row, 0] or self.widths[row] == self.widths[self.body[0]] - 1:
            score += 0.9 * (score == self.dense.sum() - 1)
        return score / 10 if re.match(r"#[^,]", self.cells[row, 0]) else score

    def _describes(self, row: int, names: int) -> bool:
        """Whether a row holds units or survey ids, or repeats a name."""
        words = self.cells[row, self.word[row] & (self.measured | ~self.measured.any())]
        units = sum(bool(_UNIT.fullmatch(text)) for text in words)
        pairs = zip(self.cells[row], self.cells[names], strict=True)
        same = sum(bool(a) and a.casefold() == b.casefold() for a, b in pairs)
        if not self.measured.any():
            return same > 1 or all(text.startswith("{") for text in words)
        return bool(same or 2 * units >= max(len(words), 1))

    def is_subheading(self, row: int, names: int) -> bool:
        """Whether a row names the columns that a heading above it spans."""
        unnamed = self.dense & ~self.filled[names]
        unnamed[: np.argmax(self.filled[names])] = False
        new = self.filled[row] & (self.cells[row] != self.cells[names])
        repeats = len(set(self.cells[row, self.dense])) < self.dense.sum()
        return bool(
            unnamed.any()
            and new[unnamed].all()
            and self.word[names].sum() == self.filled[names].sum() > 1
            and self.widths[names] >= self.widths[row]
            and (not new[np.argmax(self.dense)] or (repeats and self.word[row, self.dense].all()))
            and not self._familiar(row).any()
        )

    def _belongs_under(self, row: int) -> bool:
        """Whether the row above is the header, and no title."""
        above = row - 1
        if self.lines[row] - self.lines[above] > np.diff(self.lines).min():
            return False
        if self.is_subheading(row, above):
            names = self.cells[row, self.dense]
            return "" in names or len(set(names)) < len(names) or self.value[row].any()
        prose, padded = (any(str(cell)[:1] == " " for cell in self.raw[i]) for i in (above, row))
        if self._score(above) < self._score(row) - 0.2 or (prose and not padded):
            return False
        spaces = ["".join(self.cells[i]).count(" ") for i in (above, row)]
        return (
            self._describes(row, above)
            or len(set(self.cells[row, self.word[row] & self.measured])) < 2
            or (not self.spaced and spaces[1] >= spaces[0])
        )

    def names(self) -> int | None:
        """The row of column names; None if the data start at once."""
        row = self._likeliest_names()
        return None if row is None or self._is_like_data(row) else row

    def _likeliest_names(self) -> int | None:
        end = next((row for row in range(len(self.cells)) if self._is_data(row)), None)
        scores = [self._score(row) for row in range(len(self.cells) if end is None else end)]
        if len(self.cells) == 1 and not self.value.any():
            return 0
        if end and self.is_subheading(end, end - 1):
            return end - 1
        if not scores or 2 * self.filled[: len(scores)].sum(1).max() <= self.usual:
            return end - 1 if end and self.spans(end - 1) else None
        if end is None or not self.measured.any():
            return int(np.argmax(scores))
        row = len(scores) - 1 - int(np.argmax(scores[::-1]))
        while row and self._belongs_under(row):
            row -= 1
        return row

    def _is_heading(self, row: int, names: int) -> bool:
        """Whether a row under the names is part of the header, as units or questions are."""
        if row == names + 1 and self.is_subheading(row, names):
            return True
        if not "".join(self.cells[row]).strip("-–—=_:"):
            return True  # a rule, or no units
        if (self.value[row] & self.measured).any():
            return False
        if self._is_questions(row):
            return True
        if self._familiar(row).any():
            return False
        words = self.cells[row, self.word[row] & self.measured]
        if not len(words) and self.measured.any():
            return False
        return self._describes(row, names) or (
            len(set(words)) > 1 or any(text.count(" ") > 1 for text in words)
        )

    def depth(self, names: int) -> int:
        """The number of rows in the header that starts at this row."""
        row = names + 1
        while row < len(self.cells) - 1 and self._is_heading(row, names):
            row += 1
        return row - names
