"""Telling a file's format from its content, and opening it."""

import re
from pathlib import Path
from typing import cast

from ...runtime.errors import suggestion
from .. import limits
from ..columns.typed import Typed
from ..notes import Notes
from ..options import Options
from ..shape.grid import Grid
from . import delimited, packing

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
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")


def _kind(content: bytes, suffix: str) -> str:
    if marked := [kind for kind, mark in _MARKS.items() if re.match(mark, content)]:
        return marked[0]
    if suffix in _SUFFIXES and suffix not in (".dta", ".por"):  # these two may have no mark
        raise OSError(f"it does not start as a {suffix} file does")
    return _SUFFIXES.get(suffix, "text")


def _check_options(kind: str, options: Options) -> None:
    """Refuse the options that this format has no use for."""
    if kind == "text" and options.sheet is not None:
        raise limits.Refused("This is a text file, which has no sheets; leave out that option.")
    if kind not in ("text", "workbook") and (options.footer or (options.header_rows or 1) > 1):
        raise limits.Refused(
            "This format stores only names and rows of data; leave out header_rows and footer."
        )


def _open(content: bytes, kind: str, stem: str, options: Options, notes: Notes) -> Grid | Typed:
    """Each library is imported when it is needed."""
    if kind == "workbook":
        if not content.startswith(b"PK") and _ENCRYPTED in content:
            raise limits.Refused("The workbook has a password. Save a copy without one.")
        from . import workbooks

        return workbooks.read(content, options, notes)
    if kind == "parquet":
        from . import parquet

        return parquet.read(content, options)
    if kind == "r":
        from . import r_frames

        return r_frames.read(content, stem, options, notes)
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
            from . import parquet

            return parquet.read(path, options)
        content, name = packing.unpacked(path, options)
        kind = _kind(content, name.suffix.lower())
        _check_options(kind, options)
        if kind != "text":
            return _open(content, kind, name.stem, options, notes)
    except (IsADirectoryError, PermissionError, MemoryError, ImportError, Warning, limits.Refused):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise ValueError(
            f"Cannot read {path} ({error}). It may be damaged, or not of the kind that its name "
            "says."
        ) from error
    return delimited.read(content, options, notes)
