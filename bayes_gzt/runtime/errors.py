"""Warnings, and the wording that error messages share."""

import difflib
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import SupportsInt, cast

_PACKAGE = str(Path(__file__).parents[1])
# These belong to one thread; a warnings filter would reach every thread.
_STRICT = ContextVar("strict", default=False)
_SILENT = ContextVar("silent", default=False)
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_RECORDS: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


class GZTWarning(UserWarning):
    """A result exists, but needs care."""


class ConvergenceWarning(GZTWarning):
    """An optimiser or a sampler did not converge."""


class SingularError(ValueError):
    """A covariance matrix is singular to working precision. A likelihood answers with −∞."""


def warn(message: str, category: type[GZTWarning] = GZTWarning) -> None:
    """Warn, pointing at the caller's own line."""
    for record in _RECORDS.get():
        if message not in record:
            record.append(message)
    if _SILENT.get():
        return
    collected = _COLLECTED.get()
    if collected is not None:
        collected.append(message)
    else:
        warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(_PACKAGE,))


def report_failed_fit(message: str) -> None:
    """Warn that a fit did not converge, or within `failing_on_nonconvergence`, raise."""
    if _STRICT.get():
        raise ConvergenceWarning(message)
    warn(message, ConvergenceWarning)


@contextmanager
def setting[T](variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give a variable a value within the block, in this thread alone."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def failing_on_nonconvergence() -> AbstractContextManager[None]:
    """Make a failed fit an error."""
    return setting(_STRICT, True)


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back our warnings, for work that repeats what the user has been warned of.

    They stay out of any record that was begun outside the block.
    """
    with setting(_RECORDS, ()), setting(_SILENT, True):
        yield


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Keep our warnings in a list, for work on a worker whose user is elsewhere."""
    messages: list[str] = []
    with setting(_COLLECTED, messages):
        yield messages


@contextmanager
def recording() -> Iterator[list[str]]:
    """Note each of our warnings in a list, once, whether or not it is also shown."""
    messages: list[str] = []
    with setting(_RECORDS, (*_RECORDS.get(), messages)):
        yield messages


def listed(items: Iterable[object], most: int = 8) -> str:
    """Some items in quotes, and how many are left out."""
    texts = [repr(str(item)) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(count: SupportsInt, noun: str) -> str:
    """`1 row`, `1,200 rows`."""
    return f"{int(count):,} {noun}{'' if int(count) == 1 else 's'}"


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence with the nearest choice, or else with the choices."""
    texts = [str(choice) for choice in choices]
    folded = {text.casefold(): text for text in texts}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    near = near or [text for text in folded if text.startswith(f"{name} ".casefold())]
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"The choices are {listed(texts, 20)}." if texts else "There are none to choose from."


def choose[T: str](what: str, value: object, choices: Iterable[T]) -> T:
    """`value`, if it is one of the choices."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return choices[choices.index(cast(T, value))]
    hint = suggestion(value, choices)
    if hint.startswith("Did"):
        hint += f" The choices are {listed(choices, 20)}."
    raise ValueError(f"Unknown {what} {value!r}. {hint}")


def whole_number(what: str, value: object, least: int = 1) -> int:
    """`value`, if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def tail_of(level: float) -> float:
    """The probability in each tail outside a central interval."""
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2


def checking_keywords[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Answer a misspelt keyword with the nearest one, which Python does only from 3.13."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in known:
                title = function.__qualname__.removesuffix(".__init__")
                raise TypeError(f"{title}() has no keyword {name!r}. {suggestion(name, known)}")
        return function(*args, **kwargs)

    return checked
