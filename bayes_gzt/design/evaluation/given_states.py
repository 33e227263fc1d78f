"""Code that learns from all the rows can run on some, if it is told what it would learn."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, Protocol

from ..language.operators import Value
from .scope import Scope


class Call(NamedTuple):
    """One call in the code of a factor, on its first run."""

    label: str
    code: str
    number: int
    function: Value
    args: tuple[Value, ...]
    kwargs: dict[str, Value]
    scope: Scope


class Teacher(Protocol):
    """Knows what the whole table would give."""

    def state(self, call: Call) -> Value | None:
        """A transform's state or a summary's value; None for a call that learns nothing."""

    def refuse(self, label: str) -> None:
        """Raise, because a term has learnt from these rows what it was not told."""


TEACHER: ContextVar[Teacher | None] = ContextVar("teacher", default=None)


@contextmanager
def taught_by(teacher: Teacher) -> Iterator[None]:
    """Expressions that first run in this thread meanwhile learn from the teacher."""
    token = TEACHER.set(teacher)
    try:
        yield
    finally:
        TEACHER.reset(token)
