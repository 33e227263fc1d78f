"""Parquet files."""

from pathlib import Path

import pyarrow as pa
from pyarrow import parquet

from .. import limits
from ..contents import Typed
from ..frames import alphabetical, keep_long_integers, with_index_columns
from ..options import Options


def _check(source: Path | bytes, options: Options) -> None:
    if isinstance(source, bytes):
        parts = [parquet.read_metadata(pa.BufferReader(source))]
    else:
        parts = [fragment.metadata for fragment in parquet.ParquetDataset(source).fragments]
    columns = max((part.num_columns for part in parts), default=0)
    limits.check_shape(sum(part.num_rows for part in parts), columns, options)
    groups = (part.row_group(i) for part in parts for i in range(part.num_row_groups))
    limits.check_size(sum(group.total_byte_size for group in groups), options, "Unpacked, the file")


def read(source: Path | bytes, options: Options) -> Typed:
    """The table in a file's content, or in a folder of parts."""
    _check(source, options)
    if isinstance(source, bytes):
        table = parquet.ParquetFile(pa.BufferReader(source)).read(use_threads=False)
    else:
        table = parquet.read_table(source)
    frame = table.to_pandas(use_threads=False, date_as_object=False)
    for field in table.schema:
        if field.name not in frame or not frame.columns.is_unique:
            continue
        # Polars marks its Categorical, whose levels come in the order of the rows.
        if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or {}):
            frame[field.name] = alphabetical(frame[field.name].astype("category"))
        elif pa.types.is_integer(field.type):
            keep_long_integers(frame, field.name, table[field.name])
    return Typed(with_index_columns(frame), {})
