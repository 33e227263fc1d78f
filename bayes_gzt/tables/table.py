"""The class `Table`, and its files."""

from collections.abc import Sequence
from html import escape
from os import PathLike
from pathlib import Path

from ..runtime.atomic import replacing
from ..runtime.errors import listed
from . import markup
from .grid import Grid

_MARKUP = {".tex": markup.latex, ".md": markup.markdown, ".html": markup.html, ".txt": markup.text}
_SUFFIXES = (".docx", *_MARKUP)


class Table:
    """A table for a paper. Made by `tabulate`.

    It prints as plain text, and a notebook shows it. Every label stays text in every format.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def to_latex(self) -> str:
        """The table for LaTeX. Its first line names the packages that it needs.

        Returns
        -------
        str
        """
        return markup.latex(self._grid)

    def to_markdown(self) -> str:
        """The table for Markdown, as GitHub, Jupyter and Pandoc read it.

        Returns
        -------
        str
        """
        return markup.markdown(self._grid)

    def to_html(self) -> str:
        """The table as one HTML element, which needs no style sheet.

        Returns
        -------
        str
        """
        return markup.html(self._grid)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the table, in the format that the name of the file shows.

        Parameters
        ----------
        path
            A file that ends in `.docx` (Word), `.tex`, `.md`, `.html` or `.txt`.
        """
        save(path, [self])

    def __repr__(self) -> str:
        return markup.text(self._grid)

    def _repr_html_(self) -> str:
        return self.to_html()


def grid_of(table: Table) -> Grid:
    """The text behind a table, for the layers above this one."""
    return table._grid


def suffix_of(path: str | PathLike[str]) -> str:
    """The suffix of a file, if it names a format that can be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise ValueError(
            f"Cannot tell a table's format from the name {path}. End it with one of "
            f"{listed(_SUFFIXES)}."
        )
    return suffix


def save(path: str | PathLike[str], tables: Sequence[Table]) -> None:
    """Write some tables to one file."""
    suffix = suffix_of(path)
    grids = list(map(grid_of, tables))
    with replacing(path) as file:
        if suffix == ".docx":
            from . import word  # python-docx is slow to import

            word.write(file, grids)
            return
        text = "\n".join(_MARKUP[suffix](grid).rstrip("\n") + "\n" for grid in grids)
        if suffix == ".html":
            title = escape(Path(path).stem)
            text = f'<!DOCTYPE html>\n<meta charset="utf-8">\n<title>{title}</title>\n{text}'
        file.write(text.encode())
