"""How kernels are compiled and cached."""

import gc
import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from .compiler import EntryCompiler, KernelCompiler, QuadCompiler


def digest(folder: Path) -> str:
    """A hash of a folder's source files, which entry points carry in their names.

    Numba stamps a cached function with its own file only, so a change in a callee's file would
    leave stale machine code in use.
    """
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:12]


DIGEST = digest(Path(__file__).parent)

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
    return numba.njit(no_cpython_wrapper=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)


def cached(compiler: Any, function: Callable[..., Any], *signature: Any, **options: Any) -> Any:
    """Compile with a cache on disk, or without one where no folder is writable."""
    try:
        return compiler(*signature, cache=True, **options)(function)
    except RuntimeError:
        return compiler(*signature, **options)(function)


def entry(function: Callable[..., Any], compiler: type[KernelCompiler] = EntryCompiler) -> Any:
    """Compile a function that Python calls: cached on disk, and free of the GIL."""
    function.__qualname__ += f"_{DIGEST}"
    return cached(numba.njit, function, nogil=True, pipeline_class=compiler, **_OPTIONS)


def quad_entry(function: Callable[..., Any]) -> Any:
    """An entry point to kernels that work on quads."""
    return entry(function, QuadCompiler)


class _Notice(event.Listener):
    """Says once that a compilation has begun. A cache hit raises no event."""

    said = False

    def on_start(self, _: event.Event) -> None:
        if not _Notice.said:
            _Notice.said = True
            print("bayes_gzt: compiling its kernels (once per installation)...", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        pass


def announcing() -> AbstractContextManager[Any]:
    """Tell the user if anything has to be compiled within the block."""
    return event.install_listener("numba:compile", _Notice())


def check_enabled() -> None:
    """Refuse to go on without the compiler: kernels are made of LLVM instructions and pointers."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but the kernels of bayes_gzt cannot run uncompiled. Unset "
            "it, or set NUMBA_DISABLE_JIT=0, and start Python again."
        )


@contextmanager
def compiling() -> Iterator[None]:
    """A block in which kernels may have to be compiled."""
    check_enabled()
    # Compiling makes millions of objects, and each collection would visit all of the user's too.
    collecting = gc.isenabled()
    gc.disable()
    try:
        with announcing():
            yield
    finally:
        if collecting:
            gc.enable()


def call(function: Any, *arguments: Any) -> Any:
    """Call an entry point, which its first call may have to compile."""
    check_enabled()
    if function.overloads:
        return function(*arguments)
    with compiling():
        return function(*arguments)


def c_entry(function: Callable[..., Any], signature: Any) -> Any:
    """Compile kernels that work on quads as a C function, which is cached on disk."""
    function.__qualname__ += f"_{DIGEST}"
    options = _OPTIONS | {"no_cfunc_wrapper": False, "pipeline_class": QuadCompiler}
    with compiling():
        return cached(numba.cfunc, function, signature, **options)
