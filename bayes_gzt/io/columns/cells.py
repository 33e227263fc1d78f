"""A column by its distinct cells, so that each spelling is judged once."""

from collections.abc import Collection, Iterable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...core.arrays import Flags, Ints
from ..contents import Notes
from ..options import Options, option
from ..spelling import texts
from ..spelling.strays import CENSORED, NO_RESULT, has_strays


class Reading(NamedTuple):
    """What is known when a column is read, other than its cells."""

    options: Options
    notes: Notes
    delimiter: str = ""
    quoted: bool = False  # labels have quotes, and a bare NA is missing
    proofs: tuple[tuple[str, str], ...] = ()  # columns, and the decimal mark that each proves

    def marks_beside(self, name: str) -> set[str]:
        """The decimal marks of the other columns. They can raise a doubt, but never settle one."""
        return {mark for column, mark in self.proofs if column != name}


class Cells(NamedTuple):
    """A column of text, as its distinct values and the place among them of each row's value."""

    name: str
    values: texts.Texts
    codes: Ints  # −1 where missing
    lines: pd.Index
    exact: tuple[str, ...] = ()  # the values that a workbook holds as numbers

    @classmethod
    def of(cls, column: pd.Series, tidy: bool = True) -> Self:
        """The distinct cells, without the spaces around them."""
        exact: tuple[str, ...] = ()
        if column.dtype == object:
            exact = tuple({str(cell) for cell in column if type(cell) in (int, float)})
            column = column.map(str, na_action="ignore")
        encoded = texts.of_column(column).dictionary_encode().combine_chunks()
        codes = encoded.indices.fill_null(-1).to_numpy()
        cells = cls(str(column.name), encoded.dictionary, codes, column.index, exact)
        return cells.respelled(texts.tidied(cells.values)) if tidy else cells

    def respelled(self, values: texts.Texts) -> Self:
        """With a new spelling for each value. Those that now agree are one."""
        if values.equals(self.values):
            return self
        encoded = values.dictionary_encode()
        codes = np.append(encoded.indices.to_numpy(), -1)[self.codes]
        return self._replace(values=encoded.dictionary, codes=codes)

    def without(self, words: Collection[str]) -> Self:
        """With these words missing."""
        if not words:
            return self
        kept = ~texts.among(self.values, words)
        if kept.all():
            return self
        codes = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[self.codes]
        return self._replace(values=self.values.filter(kept), codes=codes)

    def having(self, words: Iterable[str]) -> list[str]:
        """Those of the words that occur."""
        return list(self.values.filter(texts.among(self.values, words)).to_pylist())

    @property
    def counts(self) -> Ints:
        """How often each value occurs."""
        return np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]

    def text(self, value: int) -> str:
        """One of the values."""
        return str(self.values[value].as_py())

    def where(self, value: int) -> str:
        """A value and the first row that has it."""
        return f"{self.text(value)!r} in row {self.lines[int(np.argmax(self.codes == value))]}"

    def first(self, chosen: Flags) -> str:
        """The first of the chosen values, and the first row that has it."""
        return self.where(int(np.argmax(chosen)))

    def spread(self, converted: ArrayLike) -> pd.Series:
        """A column from a value for each distinct cell."""
        values = pd.api.extensions.take(converted, self.codes, allow_fill=True)
        return pd.Series(values, self.lines, name=self.name, copy=False)

    def labels(self) -> pd.Series:
        """The column as text."""
        return self.spread(pd.array(self.values, dtype="str"))

    def refuse_strays(self, readable: Flags, kind: str, demanded: bool = False) -> None:
        """Name the first cell that keeps the column from being of this kind, if it is meant to."""
        if readable.all() or not (demanded or has_strays(readable, self.counts)):
            return
        stray = int(np.argmin(readable))
        text = self.text(stray)
        message = (
            f"Column {self.name!r} holds {kind}, but has {self.where(stray)}. Correct it, mark it "
            f"as missing with {option('na', text)}, or read the column as labels with "
            f"{option('text', self.name)}."
        )
        if CENSORED.fullmatch(text):
            message += " Leaving out values beyond a limit of detection biases a fit."
        elif self.codes[0] == stray and self.counts[stray] == 1 and not NO_RESULT.fullmatch(text):
            message += f" If that row is part of the header, use {option('header_rows', 2)}."
        raise ValueError(message)
