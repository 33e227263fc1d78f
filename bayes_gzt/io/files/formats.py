"""Opening a file: unpacking it within the limits, and telling its format from its content."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import IO, cast
from zipfile import ZipFile

import pyarrow as pa

from ...runtime.errors import listed, suggestion
from ..contents import Grid, Notes, Typed
from ..frames import alphabetical, keep_long_integers, with_index_columns
from ..options import Options, Refused, check_shape, check_size
from . import delimited

_OPENERS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    rb"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    rb"BZh\d1AY": bz2.BZ2File,
    rb"\xfd7zXZ\0": lzma.LZMAFile,
}
_CHUNK = 1 << 22
# Past this, a stream is only measured, so that refusing it takes no memory.
_KEPT_BYTES = 1 << 27
_UNPACKED = "Unpacked, the file"

_MARKS = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\0-\x1f]",
    "r": rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    "sav": rb"\$FL[23]",
    "dta": rb"<stata_dta>",
    "xport": rb"HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\*",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
}
_SUFFIXES = {
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".rds", ".rda", ".rdata"), "r"),
    **dict.fromkeys((".sav", ".zsav"), "sav"),
    **{".dta": "dta", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xport"},
}


def _inflated(stream: io.BufferedIOBase, options: Options) -> bytes:
    size = 0
    chunks = list[bytes]()
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        check_size(size, options, _UNPACKED)
        chunks = [*chunks, chunk] if size <= _KEPT_BYTES else []
    if size <= _KEPT_BYTES:
        return b"".join(chunks)
    stream.seek(0)
    return stream.read(size)


def _unzipped(content: bytes, name: PurePath, options: Options) -> tuple[bytes, PurePath]:
    """The content and name of a zip archive's only file. A workbook stays as it is."""
    with ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(info.file_size for info in archive.infolist()), options, _UNPACKED)
        members = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "content.xml" in members or any(member.startswith("xl/") for member in members):
            return content, name
        if len(members) != 1:
            raise Refused(
                f"The file is a zip archive of {listed(members, 4) or 'nothing'}, and no workbook. "
                "Unpack it, and name the table's file."
            )
        if archive.getinfo(members[0]).flag_bits & 1:
            raise Refused("The archive has a password. Unpack it first.")
        return archive.read(members[0]), PurePath(members[0])


def _unpacked(path: Path, options: Options) -> tuple[bytes, PurePath]:
    """The bytes, and the name that they would have without the packing."""
    check_size(path.stat().st_size, options)
    content = path.read_bytes()
    name = PurePath(path)
    for mark, opener in _OPENERS.items():
        if re.match(mark, content):
            with opener(io.BytesIO(content)) as stream:
                content = _inflated(stream, options)
            name = name.with_suffix("") if name.suffix.lower() in (".gz", ".bz2", ".xz") else name
    for _ in range(2):  # a workbook inside an archive has an unpacked size of its own
        if content.startswith(b"PK\x03\x04"):
            content, name = _unzipped(content, name, options)
    return content, name


def _kind(content: bytes, suffix: str) -> str:
    if marked := [kind for kind, mark in _MARKS.items() if re.match(mark, content)]:
        return marked[0]
    if suffix in _SUFFIXES and suffix not in (".dta", ".por"):  # these two may have no mark
        raise OSError(f"it does not start as a {suffix} file does")
    return _SUFFIXES.get(suffix, "text")


def _check_options(kind: str, options: Options) -> None:
    """Refuse the options that this format has no use for."""
    if kind == "text" and options.sheet is not None:
        raise Refused("This is a text file, which has no sheets; leave out that option.")
    if kind not in ("text", "workbook") and (options.footer or (options.header_rows or 1) > 1):
        raise Refused(
            "This format stores only names and rows of data; leave out header_rows and footer."
        )


def _parquet(source: Path | bytes, options: Options) -> Typed:
    """The table in a Parquet file's content, or in a folder of parts."""
    from pyarrow import parquet

    if isinstance(source, bytes):
        opened = parquet.ParquetFile(pa.BufferReader(source))
        parts = [opened.metadata]
    else:
        opened = parquet.ParquetDataset(source)
        parts = [fragment.metadata for fragment in opened.fragments]
    columns = max((part.num_columns for part in parts), default=0)
    check_shape(sum(part.num_rows for part in parts), columns, options)
    groups = (part.row_group(i) for part in parts for i in range(part.num_row_groups))
    check_size(sum(group.total_byte_size for group in groups), options, _UNPACKED)
    table = opened.read(use_threads=isinstance(source, Path))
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


def _open(content: bytes, kind: str, stem: str, options: Options, notes: Notes) -> Grid | Typed:
    """The contents of a file that is not text. Each library is imported when it is needed."""
    if kind == "workbook":
        from . import workbooks

        return workbooks.read(content, options, notes)
    if kind == "parquet":
        return _parquet(content, options)
    if kind == "r":
        from . import r_data

        return r_data.read(content, stem, options, notes)
    from . import statistical

    return statistical.read(content, cast(statistical.Kind, kind), options, notes)


def load(path: Path, options: Options, notes: Notes) -> Grid | Typed:
    """The cells of a text file or a worksheet, or the table of any other format."""
    if not path.exists():
        near = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = suggestion(path.name, near)
        raise FileNotFoundError(
            f"There is no file {path}. {hint if hint.startswith('Did') else 'Check the path.'}"
        )
    try:
        if path.is_dir() and _SUFFIXES.get(path.suffix.lower()) == "parquet":
            return _parquet(path, options)
        content, name = _unpacked(path, options)
        kind = _kind(content, name.suffix.lower())
        _check_options(kind, options)
        if kind != "text":
            return _open(content, kind, name.stem, options, notes)
    except (IsADirectoryError, PermissionError, MemoryError, ImportError, Warning, Refused):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise ValueError(
            f"Cannot read {path} ({error}). It may be damaged, or not of the kind that its name "
            "says."
        ) from error
    return delimited.read(content, options, notes)
