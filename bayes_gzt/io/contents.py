"""A reading's cells or typed columns, a choice of tables, and notes of its guesses."""

import logging
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import pandas as pd

from ..core.arrays import Flags, Ints
from ..runtime.errors import listed, suggestion, warn
from .options import Refused, option

type Labels = Mapping[float | str, str]  # by code
_LOG = logging.getLogger("bayes_gzt")


class Grid(NamedTuple):
    """Cells as a file has them, by line from 1 and by column from 0. An empty one is ""."""

    cells: pd.DataFrame  # text; or in a workbook, values of any type
    widths: Ints  # the number of fields in each row
    delimiter: str = ""
    quoted: bool = False  # labels have quotes and numbers have none, as R writes them

    def rows(self, chosen: slice | Flags) -> "Grid":
        """Some of the rows."""
        return self._replace(cells=self.cells.iloc[chosen], widths=self.widths[chosen])


class Typed(NamedTuple):
    """A table with types, and the value labels of its columns."""

    frame: pd.DataFrame
    labels: Mapping[str, Labels]


def chosen_table(
    names: Collection[str], chosen: str | int | None, noun: str, likely: str = ""
) -> str:
    """The name of the chosen table, or of the only one. An error suggests the `likely` one."""
    if not names:
        raise Refused(f"The file has no {noun} with data.")
    if chosen is None and len(names) > 1:
        raise Refused(
            f"The file has more than one {noun}: {listed(names)}. Choose one, as in "
            f"{option('sheet', likely or next(iter(names)))}."
        )
    if chosen is not None and str(chosen) not in names:
        raise Refused(f"The file has no {noun} named {chosen!r}. {suggestion(chosen, names)}")
    return next(iter(names)) if chosen is None else str(chosen)


class Notes:
    """The report of one reading."""

    def __init__(self) -> None:
        self._columns: dict[str, list[str]] = defaultdict(list)
        self._doubtful = False

    def add(self, message: str, column: str | None = None, *, routine: bool = False) -> None:
        """Record a sentence, once for all the columns that it is said of."""
        self._columns[message] += [] if column is None else [column]
        self._doubtful |= not routine

    def report(self) -> None:
        """One warning; or a line in the log, if nothing needs checking."""
        text = " ".join(
            f"In {listed(columns, 4)}, {message}" if columns else message
            for message, columns in self._columns.items()
        )
        if self._doubtful:
            warn(text)
        elif text:
            _LOG.warning(text)
