"""What one evaluation leaves for the next: its factorisations, and the inverse transform's start.

A memory lasts for one search or one set of differences, and begins blank. So each of those
depends on its arguments alone, as does every evaluation outside them.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from ..runtime.errors import setting
from .arrays import Floats
from .layout import Layout


@dataclass
class _Memory:
    # By the layout's id. The weak reference removes its entry before that id can be used again.
    starts: dict[int, tuple[Floats, weakref.ref[Layout]]] = field(default_factory=dict)
    notes: weakref.WeakKeyDictionary[object, dict[str, Any]] = field(
        default_factory=weakref.WeakKeyDictionary
    )
    # The last call of `recalled`: its owner, the bytes of its point, and its result.
    last: tuple[object, bytes, object] = (None, b"", None)


_CURRENT: ContextVar[_Memory | None] = ContextVar("memory", default=None)
_NONE = np.empty(0)


@contextmanager
def remembering() -> Iterator[None]:
    """Let this thread's evaluations start from each other's solutions."""
    memory = _Memory()
    try:
        with setting(_CURRENT, memory):
            yield
    finally:
        memory.starts.clear()
        memory.notes.clear()


def recalled[T](owner: object, point: Floats, compute: Callable[[Floats], T]) -> T:
    """`compute(point)`, or its last result if that had the same owner and point."""
    memory = _CURRENT.get()
    if memory is None:
        return compute(point)
    if memory.last[0] is not owner or memory.last[1] != point.tobytes():
        memory.last = owner, point.tobytes(), compute(point.copy())
    return cast(T, memory.last[2])


def notes_on(owner: object) -> dict[str, Any]:
    """A place for what one evaluation of something leaves for the next. It may be forgotten."""
    memory = _CURRENT.get()
    return {} if memory is None else memory.notes.setdefault(owner, {})


def memory_of(layout: Layout) -> Floats:
    """For each class, the last x less its guess, which the kernels update; or an empty array."""
    memory = _CURRENT.get()
    if memory is None:
        return _NONE
    starts = memory.starts
    key = id(layout)
    if key not in starts:
        forget = weakref.ref(layout, lambda _: starts.pop(key, None))
        starts[key] = np.zeros(len(layout.counts)), forget
    return starts[key][0]
