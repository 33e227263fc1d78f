"""A column on the fitted rows: its levels, and how it lies within clusters."""

from functools import cached_property

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..design.data.columns import is_date, is_missing, pick, sortable
from ..design.design import Design
from ..design.evaluation.scope import without_rounding
from ..inference.gaps import column_on_rows
from . import words

# A column with no more values than this is shown at each. Others are cut into `_BINS`.
FEW = 15
_BINS = 12


class Variable:
    """A column. Its levels are its distinct values in order; `place` has each fitted row's."""

    def __init__(self, design: Design, data: pd.DataFrame, name: str) -> None:
        self.name = name
        self._design = design
        self._column = pick(data, name)
        self.values = column_on_rows(design, data, name)[0]
        if is_missing(self.values).any():
            raise ValueError(
                f"Column {name!r} is missing in some fitted rows, so the report cannot place them. "
                "Fill it, or choose another."
            )
        self.numeric = isinstance(self.values, np.ndarray)
        self.dated = is_date(self._column)
        self.in_days = self.dated or self._column.dtype.kind == "m"
        keys = sortable(without_rounding(self.values))
        levels, self.rows, self.place = np.unique(keys, return_index=True, return_inverse=True)
        self.count = len(levels)
        # Where each level lies on an axis.
        self.coordinates: Floats = (
            levels.astype(float) if self.numeric else np.arange(float(self.count))
        )

    def original(self, level: int) -> object:
        """A level as the data have it."""
        return self._column.iloc[[self._design.positions[self.rows[level]]]].tolist()[0]

    def label(self, level: int) -> str:
        """A level as text."""
        value = self.original(level)
        if isinstance(value, float):
            digits = 10
            if self.count > FEW and value:
                digits = max(4 + int(np.floor(np.log10(abs(value) / np.ptp(self.coordinates)))), 3)
            value = float(f"{value:.{digits}g}")
        return words.label(value)

    def equals(self, level: int) -> str:
        """Such as "age = 8"."""
        return f"{words.name(self.name)} = {self.label(level)}"

    @cached_property
    def _cells(self) -> int:
        return len(pd.unique(self._design.likelihood.layout.cluster * self.count + self.place))

    @property
    def varies(self) -> bool:
        """Whether it differs between the rows of some cluster."""
        return self._cells > len(self._design.likelihood.layout.sizes)

    @property
    def orders(self) -> bool:
        """Whether it tells nearly all the rows of a cluster apart, as a time does."""
        return self.varies and self._cells >= 0.9 * len(self.place)

    def _quantile(self, share: float) -> int:
        return int(np.quantile(self.place, share, method="lower"))

    @cached_property
    def typical(self) -> int:
        """The median of numbers, or the commonest label."""
        return self._quantile(0.5) if self.numeric else int(np.bincount(self.place).argmax())

    @cached_property
    def ends(self) -> tuple[int, int]:
        """The first and last of a few levels; of many, the 10th and 90th percentiles."""
        low, high = self._quantile(0.1), self._quantile(0.9)
        if self.numeric and self.count > FEW and low < high:
            return low, high
        return 0, self.count - 1

    @cached_property
    def bins(self) -> Ints:
        """For each row its level, or if there are many, its bin of about equal count."""
        if self.count <= FEW or not self.numeric:
            return self.place
        count = int(np.clip(len(self.place) // 12, 2, _BINS))
        edges = np.quantile(self.place, np.arange(1, count) / count, method="lower")
        return np.unique(np.searchsorted(edges, self.place), return_inverse=True)[1]


# A level for each of some columns.
type Setting = dict[Variable, int]


def equalities(setting: Setting) -> list[str]:
    """Such as ["age = 8", "sex = F"]."""
    return [column.equals(level) for column, level in setting.items()]
