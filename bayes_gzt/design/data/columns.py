"""Any column of a frame as one of two things: numbers, or labels."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from ...core.arrays import Flags, Floats, Ints
from ...io.frames import LARGEST_EXACT
from ...io.frames import as_frame as as_frame
from ...runtime.errors import suggestion

# Floats with NaN where missing (dates in days since 1970), or labels.
type Column = Floats | pd.Categorical

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def row_name(index: pd.Index, position: int) -> str:
    """A row as an error message names it."""
    label = index[[position]].tolist()[0]
    return f"row {label!r}" if index.is_unique else f"row {label!r} (position {position})"


def pick(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column, or an error with the nearest name."""
    if name not in frame.columns:
        hint = suggestion(name, frame.columns)
        if name in frame.index.names:
            hint = "It is in the index; call reset_index() on the frame."
        raise ValueError(f"The data have no column {name!r}. {hint}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data have {column.shape[1]} columns named {name!r}; rename them.")
    return column


def _declared(series: pd.Series) -> pd.Series:
    """An Arrow dictionary as the categorical it stands for, in the order that it was saved in."""
    if isinstance(series.dtype, pd.ArrowDtype) and "dictionary" in str(series.dtype):
        return pa.array(series).to_pandas()
    return series


def is_free_text(series: pd.Series) -> bool:
    """Whether a column holds text that nobody has declared to be categorical."""
    return types.is_string_dtype(_declared(series).dtype)


def is_date(series: pd.Series) -> bool:
    """Whether a column holds dates or times."""
    if series.dtype == object:
        return types.infer_dtype(series) in ("date", "datetime", "datetime64")
    return series.dtype.kind == "M" or isinstance(series.dtype, pd.PeriodDtype)


def clean(series: pd.Series) -> Column:
    """Numbers, booleans, dates and durations become floats; anything else, labels."""
    series = _declared(series)
    if isinstance(series.dtype, pd.StringDtype):
        return _labels(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return pd.Categorical(series)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    kind = types.infer_dtype(series) if series.dtype == object else ""
    if is_date(series):
        stamps = pd.DatetimeIndex(pd.to_datetime(series.to_numpy(object, na_value=None), utc=True))
        return np.asarray((stamps - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1), dtype=float)
    if series.dtype.kind == "m" or kind == "timedelta":
        spans = pd.to_timedelta(series.to_numpy(object, na_value=None))
        return np.asarray(spans / pd.Timedelta(days=1), dtype=float)
    if series.dtype.kind == "c":
        raise ValueError(f"Column {series.name!r} holds complex numbers; use a real column.")
    if types.is_numeric_dtype(series) or types.is_bool_dtype(series) or kind in _NUMERIC_OBJECTS:
        return np.asarray(series.to_numpy(float, na_value=np.nan))
    return _labels(series)


def _factorized(series: pd.Series) -> tuple[Ints, list[str]]:
    """A code for each row, and the text of each code. A missing value has −1, or an empty text."""
    array = series.array
    texts = pa.array(array) if isinstance(array, pd.arrays.ArrowStringArray) else None
    if isinstance(texts, pa.Array):  # pandas' own route takes nearly twice as long
        encoded = texts.dictionary_encode("encode")
        return encoded.indices.to_numpy(), [text or "" for text in encoded.dictionary.to_pylist()]
    codes, values = array.factorize()
    return codes, list(map(str, values))


def _labels(series: pd.Series) -> pd.Categorical:
    codes, texts = _factorized(series)
    levels = sorted(filter(str.strip, dict.fromkeys(texts)))
    place = {level: i for i, level in enumerate(levels)}
    places = np.array([place.get(text, -1) for text in texts] + [-1])
    return pd.Categorical.from_codes(places[codes], pd.Index(levels, object), validate=False)


def identifiers(series: pd.Series) -> Column:
    """As `clean`, but integers too long for a float keep every digit."""
    values = clean(series)
    long = isinstance(values, np.ndarray) and (np.abs(values) >= LARGEST_EXACT).any()
    if long and types.infer_dtype(series) == "integer":
        return pd.Categorical(series.to_numpy(object, na_value=None))
    return values


def is_missing(column: Column) -> Flags:
    """Where a column has no value."""
    return column.codes < 0 if isinstance(column, pd.Categorical) else np.isnan(column)


def as_levels(values: Any) -> pd.Categorical:
    """Values as labels, without the levels that do not occur. Whole numbers lose their `.0`."""
    levels = values if isinstance(values, pd.Categorical) else pd.Categorical(values)
    used = np.zeros(len(levels.categories) + 1, bool)  # the last is for missing values
    used[levels.codes] = True
    if not used[:-1].all():
        levels = levels.remove_unused_categories()
    if levels.categories.dtype.kind != "f":
        return levels
    numbers = levels.categories.to_numpy(float)
    if (abs(numbers) < LARGEST_EXACT).all() and (numbers % 1 == 0).all():
        return levels.rename_categories(numbers.astype(np.int64))
    return levels


def sortable(column: Column) -> Floats | Ints:
    """Numbers that are equal, and ordered, as the column's values are."""
    return column.codes.astype(np.int64) if isinstance(column, pd.Categorical) else column
