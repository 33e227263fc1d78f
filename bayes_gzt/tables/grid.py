"""The text of a table, before any format."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_NEGATIVE = re.compile(r"(?<![^\s(])-(?=[\d∞])")
# No format can hold these, and a line break would end a row.
_SPACES = re.compile(r"[\s\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]+")


def one_line(text: object) -> str:
    """Any value as text on one line."""
    return _SPACES.sub(" ", str(text)).strip()


def with_minus(cell: str) -> str:
    """A cell of numbers, with a true minus sign for each hyphen that stands for one."""
    return _NEGATIVE.sub("−", cell)


class Section(NamedTuple):
    """Some rows, under a title that may be empty. Each row starts with its label."""

    title: str
    rows: list[list[str]]


class Grid(NamedTuple):
    """All the text of a table. Each piece of it is on one line."""

    caption: str
    header: list[str]
    numeric: list[bool]  # for each column, whether it holds numbers
    sections: list[Section]
    note: str

    def typeset(self, section: Section) -> Iterator[list[str]]:
        """The rows of a section, with true minus signs."""
        for row in section.rows:
            cells = zip(row, self.numeric, strict=True)
            yield [with_minus(cell) if numeric else cell for cell, numeric in cells]
