"""A Dask frame with the values that the same frame would have in pandas.

Dask turns every column of Python objects into text, whether it held words, dates or numbers. The
frame's plan shows where the column came from. If that is a pandas frame, the values are put back.
"""

from collections.abc import Callable, Collection, Hashable
from functools import partial
from typing import Any

import pandas as pd

from ..design.data.columns import is_date
from .workers import DaskFrame, is_dask

# One operation in the plan of a Dask frame. Dask has no static type for it.
type Step = Any

_DASK_TEXT = pd.StringDtype("pyarrow")
_TIME = r"\d\d?:\d\d:\d\d(\.\d+)?"
# How Python prints each kind of object.
_PRINTED = {
    "dates": rf"\d{{4}}-\d\d-\d\d([ T]{_TIME}([+-]\d\d:\d\d)?)?",
    "durations": rf"(-?\d+ days?,? \+?)?{_TIME}",
    "booleans": "True|False",
    "numbers": r"-?((0|[1-9]\d*)(\.\d+)?([eE][+-]\d+)?|inf|Infinity)",
}
_CONVERSIONS = {
    "dates": "dd.to_datetime({})",
    "durations": "dd.to_timedelta({})",
    "booleans": '{} == "True"',
    "numbers": "dd.to_numeric({})",
}


def _changed(
    name: Hashable, change: Callable[[pd.Series], pd.Series], part: pd.DataFrame
) -> pd.DataFrame:
    part = part.copy(deep=False)
    part[name] = change(part[name])
    return part


def with_column(
    frame: DaskFrame, name: Hashable, change: Callable[[pd.Series], pd.Series], dtype: object
) -> DaskFrame:
    """A copy in which each partition of one column is changed, and then has this type."""
    import dask.dataframe as dd

    empty = pd.Series([], dd.utils.make_meta(frame).index, dtype, name)  # type: ignore[call-overload]
    if all(isinstance(other, str) for other in frame.columns):  # as Dask's `assign` requires
        changed = frame[name].map_partitions(change, meta=empty, enforce_metadata=False)
        return frame.assign(**{str(name): changed})
    meta = _changed(name, lambda _: empty, dd.utils.make_meta(frame))
    return frame.map_partitions(partial(_changed, name, change), meta=meta, enforce_metadata=False)


def _steps(frame: DaskFrame, kind: str) -> list[Step]:
    return [step for step in frame.expr.walk() if type(step).__name__ == kind]


def _selectable(frame: DaskFrame) -> DaskFrame:
    """Keep Dask from choosing columns ahead of `categorize`, where its planner fails."""
    import dask.dataframe as dd

    for step in _steps(frame, "Categorize"):
        shielded = dd.DataFrame(step).map_partitions(pd.DataFrame.copy, deep=False)
        frame = dd.DataFrame(frame.expr.substitute(step, shielded.expr))
    return frame


def _holds_objects(column: pd.Series) -> bool:
    return column.dtype == object and pd.api.types.infer_dtype(column) not in ("string", "empty")


def _pandas_columns(frame: DaskFrame) -> list[tuple[Hashable, pd.Series]]:
    """The columns of the pandas frames that it was made from, before Dask changed them."""
    originals = [pd.DataFrame(step.frame.iloc[:]) for step in _steps(frame, "FromPandas")]
    return [item for original in originals for item in original.items()]


def _from_text(values: pd.Series, column: pd.Series) -> pd.Series:
    objects = values.array.take(values.index.get_indexer(column.array), allow_fill=True)
    return pd.Series(objects, column.index, object, column.name)


def restored(frame: DaskFrame) -> DaskFrame:
    """The frame with its objects back, wherever a column is still as pandas gave it."""
    frame = _selectable(frame)
    originals = _pandas_columns(frame)
    for name in dict.fromkeys(name for name, column in originals if _holds_objects(column)):
        if list(frame.columns).count(name) != 1 or frame.dtypes[name] != _DASK_TEXT:
            continue
        values = pd.concat([column for other, column in originals if other == name]).dropna()
        values.index = pd.Index(values.astype(_DASK_TEXT))
        values = values[~values.index.duplicated()]
        if frame[name].dropna().isin(values.index.tolist()).all().compute():
            frame = with_column(frame, name, partial(_from_text, values), object)
    return frame


def _shared_kinds(kinds: Collection[str], column: pd.Series) -> set[str] | None:
    """Those of the kinds that every text is the print of; None if there is no text."""
    texts = column.dropna().drop_duplicates().astype(_DASK_TEXT)
    if texts.empty:
        return None
    return {kind for kind in kinds if texts.str.fullmatch(_PRINTED[kind]).all()}


def _possible_objects(frame: DaskFrame, name: Hashable) -> set[str]:
    """The kinds of object that a column of text may have held before Dask read it."""
    kinds = set()
    originals = _pandas_columns(frame)
    if any(_holds_objects(column) for _, column in originals):
        kinds = set(_PRINTED)
        for other, column in originals:
            if other == name and not _holds_objects(column):  # it read so from the start
                kinds -= _shared_kinds(_PRINTED, column) or set()
    for step in frame.expr.walk():
        if step.dependencies() or type(step).__name__.startswith(("FromPandas", "ReadParquet")):
            continue
        reads_csv = type(step).__name__.startswith("FromMap") and step.label == "read-csv"
        kinds |= {"booleans"} if reads_csv else set(_PRINTED)
    return kinds


def check_text(frame: DaskFrame, names: Collection[str]) -> None:
    """Refuse a column of text that may have been something else, if there is no telling."""
    import dask

    for name, dtype in frame.dtypes.items():
        if str(name) not in names or dtype != _DASK_TEXT:
            continue
        kinds = _possible_objects(frame, name)
        if not kinds:
            continue
        task = dask.delayed(partial(_shared_kinds, kinds))
        by_partition = dask.compute(*map(task, frame[name].to_delayed()))
        filled = [shared for shared in by_partition if shared is not None]
        shared = set.intersection(*filled) if filled else set()
        if shared:
            kind = min(shared)
            column = f"data[{name!r}]"
            raise ValueError(
                f"Column {name!r} holds text that reads as {kind}. Dask turns Python objects into "
                f"text, so they may have been {kind}. If so, convert the column with "
                f"{_CONVERSIONS[kind].format(column)}, or make the frame under "
                'dask.config.set({"dataframe.convert-string": False}). If they are labels, use '
                f'{column}.astype("category").'
            )


def like_fitted(rows: DaskFrame, fitted: pd.DataFrame) -> DaskFrame:
    """Rows for a prediction. Text is matched to fitted numbers by label, but never to times."""
    if not is_dask(rows):
        return rows
    times = [
        str(name)
        for name, column in fitted.items()
        if is_date(column) or pd.api.types.infer_dtype(column).startswith("timedelta")
    ]
    rows = restored(rows)
    check_text(rows, times)
    return rows
