"""What the partitions of a table hold, and one type for each column that suits them all."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.data.columns import as_frame, clean, is_date, pick
from ..design.data.order import following
from ..design.evaluation.scope import Scope, check_not_numbers
from ..io.frames import LARGEST_EXACT
from ..runtime.errors import listed

# Text with more distinct values than this stays text; no factor may have so many.
MOST_LEVELS = 10_000
# The check for numbers stored as text reads at most about so many values.
_MOST_REPEATED = 200_000


class PartitionColumn(NamedTuple):
    """One column of one partition."""

    kind: str  # empty if it has no value
    declared: pd.CategoricalDtype | None = None
    counts: dict[str, int] | None = None  # of text, unless there are too many
    storage: Any = None  # its dtype
    long: str = ""  # "integer" or "floating", if it has numbers too long for a float's digits


def _scan_column(column: pd.Series) -> PartitionColumn:
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = column.dtype if len(column.dtype.categories) else None
        return PartitionColumn("" if declared is None else "categories", declared)
    if column.isna().all():
        return PartitionColumn("", storage=column.dtype)
    if is_date(column):
        return PartitionColumn("dates", storage=column.dtype)
    values = clean(column)
    if not isinstance(values, pd.Categorical):
        long = pd.api.types.infer_dtype(column) if (np.abs(values) >= LARGEST_EXACT).any() else ""
        return PartitionColumn("numbers", storage=column.dtype, long=long)
    few = len(values.categories) <= MOST_LEVELS
    return PartitionColumn(
        "text", None, values.value_counts().to_dict() if few else None, column.dtype
    )


def scan(
    columns: Sequence[str], ids: Collection[str], part: object
) -> tuple[int, list[PartitionColumn]]:
    """The length of a partition, and its columns. The levels of `ids` are of no interest."""
    frame = as_frame(part)
    scans = [_scan_column(_plain(pick(frame, n)) if n in ids else pick(frame, n)) for n in columns]
    return len(frame), scans


def _plain(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    values = pd.array(column.cat.categories) if column.hasnans else column.cat.categories.array
    return pd.Series(values.take(column.cat.codes.to_numpy(), allow_fill=True), column.index)


def _merged(name: str, declared: list[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """The levels in the order that every partition agrees with, though each may lack some."""
    lists = list(dict.fromkeys(tuple(dtype.categories) for dtype in declared))
    ordered = all(dtype.ordered for dtype in declared)
    if len(lists) == 1:
        return pd.CategoricalDtype(declared[0].categories, ordered)
    every = pd.Index([level for levels in lists for level in levels]).unique().sort_values()
    codes = [every.get_indexer(pd.Index(levels)).tolist() for levels in lists]
    # The steps may form a circle, as when each file lists its levels as they appear.
    order, only = following(range(len(every)), (step for c in codes for step in pairwise(c)))
    if ordered and not only:
        raise ValueError(
            f"The partitions do not settle the order of the levels of {name!r}: {listed(every)}. "
            f"Give it with data[{name!r}].astype(pd.CategoricalDtype([...], ordered=True))."
        )
    return pd.CategoricalDtype(every[order], ordered)


class TableColumn(NamedTuple):
    """One column of the whole table."""

    dtype: pd.CategoricalDtype | None = None
    counts: Counter[str] | None = None  # if it was text
    free_text: bool = False  # whether it is text still
    storage: Any = None  # the dtype for a partition without a value
    as_objects: bool = False  # whether joining its partitions would round long integers
    rounded: bool = False  # whether some partition has done so already

    def check_not_rounded(self, name: str) -> None:
        """Refuse labels that have lost digits."""
        if self.rounded:
            raise ValueError(
                f"Column {name!r} holds integers too long for a float, and Dask has rounded them "
                "in the partitions that lack some, so different labels may have become one. Read "
                'the files with dtype_backend="numpy_nullable".'
            )

    def check_not_numbers(self, name: str) -> None:
        """Refuse text that is really numbers, as a design does of all its rows."""
        if self.counts:
            counts = np.array(list(self.counts.values()))
            counts = np.ceil(counts * min(1, _MOST_REPEATED / counts.sum())).astype(int)
            values = pd.Categorical(list(self.counts))[np.repeat(np.arange(len(counts)), counts)]
            check_not_numbers(values, name, Scope({}, len(values), lambda _: "a row"))


def _common_values(partitions: Sequence[PartitionColumn], expected: Any) -> TableColumn:
    """Of numbers or dates, whose partitions may differ in type where values are missing."""
    filled = [scanned.storage for scanned in partitions if scanned.kind]
    long = {scanned.long for scanned in partitions}
    integers = any(map(pd.api.types.is_integer_dtype, [expected, *filled]))
    return TableColumn(
        storage=filled[0] if filled else None,
        as_objects="integer" in long and len({scanned.storage for scanned in partitions}) > 1,
        rounded="floating" in long and integers,
    )


def common_type(
    name: str, partitions: Sequence[PartitionColumn], stays_text: bool, expected: Any = None
) -> TableColumn:
    """One type for a column in all its partitions.

    Text becomes categorical, so that a level has one code on every worker.
    `expected` is the dtype that Dask gives for the column.
    """
    kinds = {
        scanned.kind: i for i, scanned in reversed(list(enumerate(partitions))) if scanned.kind
    }
    if len(kinds) > 1:
        where = " and ".join(f"{kind} in partition {i}" for kind, i in kinds.items())
        raise ValueError(f"Column {name!r} holds {where}. Give it one type in all of them.")
    declared = [scanned.declared for scanned in partitions if scanned.declared is not None]
    if declared:
        return TableColumn(_merged(name, declared))
    if "text" not in kinds:
        return _common_values(partitions, expected)
    counts = Counter[str]()
    for scanned in partitions:
        counts.update(scanned.counts or {})
    uncounted = any(scanned.kind and scanned.counts is None for scanned in partitions)
    if stays_text or uncounted or len(counts) > MOST_LEVELS:
        return TableColumn(free_text=True)
    return TableColumn(pd.CategoricalDtype(sorted(counts)), counts)


def _encoded(column: pd.Series, about: TableColumn) -> pd.Series:
    if about.as_objects:
        return _plain(column).convert_dtypes().astype(object)
    if about.storage is not None and column.isna().all():
        return pd.Series([], dtype=about.storage).reindex(column.index)
    if about.dtype is None:
        return _plain(column)
    if column.isna().all():
        return pd.Series(np.int32(-1), column.index)
    values = pd.Categorical(clean(column))
    places = np.append(about.dtype.categories.get_indexer(values.categories), -1)
    return pd.Series(places.astype(np.int32)[values.codes], column.index)


def encoded(frame: pd.DataFrame, columns: Mapping[str, TableColumn]) -> pd.DataFrame:
    """The columns as they are shuffled: in their common types, with codes in place of labels."""
    return pd.DataFrame({name: _encoded(pick(frame, name), columns[name]) for name in columns})


def decoded(frame: pd.DataFrame, columns: Mapping[str, TableColumn]) -> pd.DataFrame:
    """An `encoded` frame with its labels back."""
    frame = frame.copy(deep=False)
    for name, about in columns.items():
        if about.dtype is not None:
            codes = frame[name].to_numpy(np.int32)
            frame[name] = pd.Categorical.from_codes(codes, dtype=about.dtype)
    return frame
