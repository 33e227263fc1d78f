"""A column on the fitted rows: its levels, and how it lies within clusters."""

import re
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
_LANDMARKS = 5
# Planned visits fill this share of the clusters' places at least. Measured values fill far less.
_ATTENDED = 1 / 3
# Rows that were entered in the order of time take this share of their steps forward, and so many.
_FORWARD = 0.95
_FEWEST_STEPS = 10
_TIME_WORD = re.compile(
    r"(?<![a-z])(a?visitn?|time|date|day|week|wk|month|year|hour|period|wave|session|trial|t)s?"
    r"(?![a-z])",
    re.IGNORECASE,
)


def sounds_like_time(name: str) -> bool:
    """Whether a column's name has a whole word for time, as "study_day" has and "yearstea" not."""
    return bool(_TIME_WORD.search(name))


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

    @property
    def is_schedule(self) -> bool:
        """Whether the clusters go through the same values, as they do with planned visits."""
        clusters = len(self._design.likelihood.layout.sizes)
        return self.varies and self._cells >= _ATTENDED * clusters * self.count

    @property
    def follows_rows(self) -> bool:
        """Whether the data have each cluster's rows in its order."""
        cluster = self._design.likelihood.layout.cluster
        rows = np.lexsort((self._design.positions, cluster))
        steps = np.diff(self.place[rows])[np.diff(cluster[rows]) == 0]
        return bool((steps > 0).sum() >= max(_FORWARD * (steps != 0).sum(), _FEWEST_STEPS))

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
    def landmarks(self) -> list[int]:
        """A few evenly spaced levels between the `ends`; if possible, common ones."""
        low, high = self.ends
        targets = np.linspace(self.coordinates[low], self.coordinates[high], _LANDMARKS)
        step = targets[1] - targets[0]
        counts = np.bincount(self.place)
        levels = [low, high]
        for target in targets[1:-1]:
            distance = np.abs(self.coordinates - target)
            levels.append(int(np.lexsort((distance, -counts * (distance < step / 4)))[0]))
        return sorted(set(levels))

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
