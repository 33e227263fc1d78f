"""What one evaluation leaves for the next: its factorisations, and the inverse transform's start.

A memory lasts for one search or one set of differences, and begins blank. So each of those
depends on its arguments alone, as does every evaluation outside them.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import cast

import numpy as np

from .arrays import Floats
from .layout import Layout

# By the layout's id. The weak reference removes its entry before that id can be used again.
type _Memories = dict[int, tuple[Floats, weakref.ref[Layout]]]

_CURRENT: ContextVar[_Memories | None] = ContextVar("memories", default=None)
_LAST: ContextVar[list[object] | None] = ContextVar("last", default=None)
_NONE = np.empty(0)


@contextmanager
def remembering() -> Iterator[None]:
    """Let this thread's evaluations start from each other's solutions."""
    memories: _Memories = {}
    token, last = _CURRENT.set(memories), _LAST.set([None] * 3)
    try:
        yield
    finally:
        _CURRENT.reset(token)
        _LAST.reset(last)
        memories.clear()


def recalled[T](owner: object, point: Floats, compute: Callable[[Floats], T]) -> T:
    """`compute(point)`, or its last result if that had the same owner and point."""
    if (last := _LAST.get()) is None:
        return compute(point)
    if last[0] is not owner or last[1] != point.tobytes():
        last[:] = owner, point.tobytes(), compute(point.copy())
    return cast(T, last[2])


def memory_of(layout: Layout) -> Floats:
    """For each class, the last x less its guess, which the kernels update; or an empty array."""
    if (memories := _CURRENT.get()) is None:
        return _NONE
    if (key := id(layout)) not in memories:
        forget = weakref.ref(layout, lambda _: memories.pop(key, None))
        memories[key] = np.zeros(len(layout.counts)), forget
    return memories[key][0]
