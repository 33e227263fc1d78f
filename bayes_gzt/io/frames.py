"""A frame of any library as a pandas frame."""

from collections.abc import Mapping
from typing import Any

import narwhals as nw
import pandas as pd
import pyarrow as pa

LARGEST_EXACT = 2**53  # floats hold every integer below it


def alphabetical(column: pd.Series) -> pd.Series:
    """A categorical with the levels that its values would have as text."""
    levels = sorted(level for level in column.cat.categories if str(level).strip())
    return column.cat.set_categories(levels, ordered=False)


def keep_long_integers(frame: pd.DataFrame, name: str, values: pa.ChunkedArray) -> None:
    """Undo the rounding of integers that became floats because some are missing."""
    if frame[name].dtype.kind == "f" and frame[name].abs().max() >= LARGEST_EXACT:
        frame[name] = pd.array(values.to_pylist())


def with_index_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with each named level of its index as a column."""
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named) if named else frame


def _converted(source: nw.DataFrame[Any]) -> pd.DataFrame:
    """The pandas frame, with sorted levels unless pandas itself declared their order."""
    frame = source.to_pandas()
    native = source.to_native()
    about = native.schema.pandas_metadata if isinstance(native, pa.Table) else None
    columns = about["columns"] if about else []
    declared = {column["name"] for column in columns if column["numpy_type"].startswith("int")}
    for name, kind in source.schema.items():
        if name not in frame:
            continue
        if kind == nw.Categorical and name not in declared and not frame[name].cat.ordered:
            frame[name] = alphabetical(frame[name])
        elif kind in (nw.Int64, nw.UInt64) and frame[name].dtype.kind == "f":
            keep_long_integers(frame, name, source[name].to_arrow())
    return frame


def as_frame(data: object, what: str = "data") -> pd.DataFrame:
    """A pandas frame of our own, with text for column names. Copy-on-write keeps it cheap.

    A Polars `Categorical` or an unordered Arrow dictionary lists its levels as they first appear,
    which must not choose the reference level, so they are sorted.
    """
    if isinstance(data, Mapping):
        data = pd.DataFrame(data)
    elif not isinstance(data, pd.DataFrame):
        native: Any = pa.table(data) if isinstance(data, pa.RecordBatch) else data
        source = nw.from_native(native, pass_through=True)
        if isinstance(source, nw.DataFrame | nw.LazyFrame):
            data = _converted(source.collect() if isinstance(source, nw.LazyFrame) else source)
        elif hasattr(data, "to_pandas"):
            data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"{what} must be a pandas or Polars data frame, not {type(data).__name__}. "
            "To read a file, use bayes_gzt.read_table."
        )
    frame = data.copy(deep=False)
    frame.columns = pd.Index([str(name) for name in data.columns.tolist()], dtype=object)
    for place, dtype in enumerate(frame.dtypes.tolist()):
        if isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype):
            column = pa.array(frame.iloc[:, place]).to_pandas()
            frame.isetitem(place, (column if column.cat.ordered else alphabetical(column)).array)
    return frame
