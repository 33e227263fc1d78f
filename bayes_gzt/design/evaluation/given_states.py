"""Code that learns from all the rows can run on some, if it is told what it would learn."""

from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import NamedTuple, Protocol

from ...runtime.errors import setting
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


def taught_by(teacher: Teacher) -> AbstractContextManager[None]:
    """Expressions that first run in this thread meanwhile learn from the teacher."""
    return setting(TEACHER, teacher)
