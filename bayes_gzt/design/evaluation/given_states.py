"""Centres, knots and summaries that are given to a formula, and not learnt from its rows.

A shard has only some of the rows, so `center(x)` or `bs(x)` must be told what all would give.
"""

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
    """Supplies the centres, knots and summaries of the whole table."""

    def state(self, call: Call) -> Value | None:
        """A transform's state or a summary's value; None for a call that learns nothing."""

    def refuse(self, label: str) -> None:
        """Raise, because a term needs something of the whole table that cannot be supplied."""


TEACHER: ContextVar[Teacher | None] = ContextVar("teacher", default=None)


def taught_by(teacher: Teacher) -> AbstractContextManager[None]:
    """Expressions that first run in this thread meanwhile learn from the teacher."""
    return setting(TEACHER, teacher)
