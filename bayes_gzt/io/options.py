"""The options of `read_table`, how messages name them, and the limits that they set on size."""

import math
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from ..runtime.errors import choose, whole_number

Mark = Literal[".", ","]
Order = Literal["dmy", "mdy", "ymd"]
Case = Literal["merge", "keep"]
Clock = Literal["h:m", "m:s"]

MAX_BYTES = 2_000_000_000
MAX_COLUMNS = 20_000

_LISTS = ("na", "not_na", "text", "numeric")
_CHOICES = {"decimal": Mark, "dates": Order, "case": Case, "clock": Clock}
_LEAST = {"header_rows": 1, "footer": 0, "max_bytes": 1, "max_columns": 1}
_CELL_BYTES = 8
# Reading holds at least the content, its cells and the result.
_COPIES = 3
SMALLER = "Keep only the rows and columns that you need, or use a machine with more memory."


def as_texts(given: str | float | Iterable[str | float]) -> tuple[str, ...]:
    """One name or code, or several, as a tuple of text."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return (str(given),)


def _check_delimiter(delimiter: str | None) -> None:
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    if delimiter in ('"', "\n", "\r"):
        raise ValueError(f"{delimiter!r} cannot be the delimiter.")


@dataclass(frozen=True)
class Options:
    """See `read_table`."""

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header: int | Literal[False] | None = None
    decimal: Mark | None = None
    dates: Order | None = None
    case: Case | None = None
    na: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    not_na: tuple[str, ...] = ()
    clock: Clock | None = None
    header_rows: int | None = None
    footer: int | None = None
    row_names: bool | None = None
    max_bytes: int = MAX_BYTES
    max_columns: int = MAX_COLUMNS

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in _LISTS:
                object.__setattr__(self, name, as_texts(value))
            elif name in _CHOICES and value is not None:
                choose(name, value, get_args(_CHOICES[name]))
            elif name in _LEAST and (value is not None or name.startswith("max")):
                whole_number(name, value, _LEAST[name])
        if self.header is not None and self.header is not False:
            whole_number("header", self.header)
        if self.header is False and self.header_rows is not None:
            raise ValueError("A file without a header has no header_rows; leave out one option.")
        if self.row_names is not None and not isinstance(self.row_names, bool):
            raise ValueError(f"row_names must be True or False, not {self.row_names!r}.")
        _check_delimiter(self.delimiter)
        if both := set(self.text) & set(self.numeric):
            raise ValueError(f"Column {min(both)!r} is named in both text and numeric; choose one.")


def option(name: str, value: object) -> str:
    """An option as Python and the command line write it."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    return f"{name}={value!r} (--{flag} {value!r})"


class Refused(ValueError):
    """The file cannot be read as asked, for a reason that the message gives in full."""


def _size(count: float) -> str:
    for unit, name in ((1e9, "GB"), (1e6, "MB")):
        if count >= unit:
            return f"{count / unit:,.1f} {name}"
    return f"{count:,.0f} bytes"


def free_memory() -> float:
    """The bytes that this process may still take, as far as the system says."""
    if sys.platform != "linux":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    free = [float(os.sysconf("SC_PHYS_PAGES") * page)]
    with suppress(OSError, ValueError):  # no such file, or no limit in it
        mapped, held = (int(n) * page for n in Path("/proc/self/statm").read_text().split()[:2])
        cap, _ = resource.getrlimit(resource.RLIMIT_AS)
        if cap != resource.RLIM_INFINITY:
            free.append(cap - mapped)
        free.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - held)
    return max(min(free), 0)


def check_size(size: int, options: Options, what: str = "The file") -> None:
    """Refuse more bytes than the limit allows, or than the memory can hold."""
    if size > options.max_bytes:
        raise Refused(
            f"{what} takes at least {_size(size)}, over the limit of {_size(options.max_bytes)}. "
            f"If you have the memory, raise it, as in {option('max_bytes', 2 * size)}."
        )
    free = free_memory()
    if _COPIES * size > free:
        raise Refused(
            f"{what} takes at least {_size(size)}, too large to read in the {_size(free)} of "
            f"memory that is free. {SMALLER}"
        )


def check_shape(rows: int, columns: int, options: Options) -> None:
    """Refuse too many columns, or too many cells."""
    if columns > options.max_columns:
        raise Refused(
            f"The table has {columns:,} columns, over the limit of {options.max_columns:,}. If "
            f"that is right, raise it with {option('max_columns', columns)}."
        )
    what = f"Unpacked, the table of {rows:,} rows and {columns:,} columns"
    check_size(rows * columns * _CELL_BYTES, options, what)
