"""How kernels are compiled and cached."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# Numba stamps a cached function with its own file only, so a change in a callee's file would
# leave stale machine code in use. Entry points carry this digest of all the files in their name.
DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]

# No reference counting: kernels never allocate. NaN and infinity keep their meaning, since
# failure is detected through them.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: cached on disk, and free of the GIL."""
    function.__qualname__ += f"_{DIGEST}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable, so every process compiles for itself
        return numba.njit(nogil=True, **_OPTIONS)(function)


class _Notice(event.Listener):
    """Says once that a compilation has begun. A cache hit raises no event."""

    said = False

    def on_start(self, _: event.Event) -> None:
        if not _Notice.said:
            _Notice.said = True
            print("bayes_gzt: compiling its kernels (once per installation)...", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        pass


def call(function: Any, *arguments: Any) -> Any:
    """Call an entry point, telling the user if it has to be compiled first."""
    if function.overloads:
        return function(*arguments)
    with event.install_listener("numba:compile", _Notice()):
        return function(*arguments)
