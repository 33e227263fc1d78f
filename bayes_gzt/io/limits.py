"""Refusing a file that is too large, before it exhausts the memory."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

from .options import Options, option

_CELL_BYTES = 8
# Reading holds at least the content, its cells and the result.
_COPIES = 3
SMALLER = "Keep only the rows and columns that you need, or use a machine with more memory."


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
