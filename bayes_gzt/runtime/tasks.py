"""A numbered task and its outcome."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .errors import failing_on_nonconvergence
from .threads import serial_blas

type Task = Callable[[int], object]
type Batch = Sequence[int]  # the numbers of the tasks that a worker takes at once


class Outcome(NamedTuple):
    """A task's value, or why it has none."""

    number: int
    value: Any  # each kind of task has its own
    failure: str = ""
    lost: bool = False  # its workers died, so another attempt may succeed


def given_up(number: int) -> Outcome:
    """The outcome of a task that killed its workers."""
    return Outcome(number, None, "KilledWorker: every worker that tried this task died", lost=True)


def attempt(task: Task, number: int) -> Outcome:
    """Run one task, on one BLAS thread so that it gives the same digits wherever it runs."""
    try:
        with serial_blas(), failing_on_nonconvergence():
            return Outcome(number, task(number))
    except Exception as error:
        return Outcome(number, None, f"{type(error).__name__}: {error}")


def attempt_batch(pickled: bytes, numbers: Batch) -> list[Outcome]:
    """What a worker does with a pickled task."""
    task = pickle.loads(pickled)
    return [attempt(task, number) for number in numbers]
