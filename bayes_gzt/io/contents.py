"""What opening a file gives, a grid of cells or typed columns, and the choice among its tables."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import pandas as pd

from ..core.arrays import Flags, Ints
from ..runtime.errors import listed, suggestion
from .limits import Refused
from .options import option

type Labels = Mapping[float | str, str]  # by code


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
