"""Tasks on the current client. Every large object is a task's result, which Dask can make again."""

import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple
from uuid import uuid4

from ..runtime.errors import whole_number
from ..runtime.threads import serial_blas

if TYPE_CHECKING:
    from distributed import Client

# Dask has no static types for these.
type Future = Any
type DaskFrame = Any

_FAN_IN = 8
_WHERE = "(Rows are numbered from 0 through the whole Dask frame; counts cover a part of it only.)"
_LOST = (
    "This needs the rows, and the Dask client that held them has been {}. The model must be "
    "rebuilt: make it from the Dask frame again, and fit it with start=fit.coef. A fit that was "
    "saved beforehand keeps its tables without a client."
)


def is_dask(data: object) -> bool:
    """Whether it is a Dask frame, which only a program that has imported Dask can have."""
    return isinstance(data, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


def current_client() -> "Client":
    """The client that the user started."""
    try:
        from distributed import get_client

        return get_client()
    except ImportError:
        raise ValueError('A Dask frame needs distributed: install "bayes-gzt[dask]".') from None
    except ValueError:
        raise ValueError(
            "A Dask frame is fitted on the current distributed.Client, and there is none. Start "
            "one with client = distributed.Client(), or pass data.compute() if the rows fit in "
            "memory."
        ) from None


def setting(name: str, default: int) -> int:
    """An option from Dask's configuration."""
    import dask

    return whole_number(f"bayes-gzt.{name}", dask.config.get(f"bayes-gzt.{name}", default))


def qualified(message: str) -> str:
    """A message that was written about some of the rows, with what its reader must know of that."""
    words = ("row ", "rows", "cluster", "levels")
    counts = any(word in message for word in words) and any(map(str.isdigit, message))
    return f"{message} {_WHERE}" if counts and _WHERE not in message else message


class Refusal(NamedTuple):
    """Bad input. It travels as a result, so that no worker logs it as a crash."""

    message: str


def _attempt(function: Callable[..., object], *inputs: object) -> object:
    for given in inputs:
        if isinstance(given, Refusal):
            return given
    try:
        with serial_blas():
            return function(*inputs)
    except ValueError as error:
        return Refusal(qualified(str(error)))


def _key(function: Callable[..., object]) -> str:
    while isinstance(function, partial):
        function = function.func
    return f"gzt_{getattr(function, '__name__', 'task').strip('_<>')}-{uuid4().hex}"


class OnWorkers:
    """Objects that lie on the workers, in a fixed order."""

    def __init__(self, client: "Client", futures: Iterable[Future]) -> None:
        self.client = client
        self.futures = list(futures)

    def __len__(self) -> int:
        return len(self.futures)

    def check(self) -> None:
        """Refuse to go on without the client, or once its workers have dropped the objects."""
        if self.client.status != "running":
            raise ValueError(_LOST.format("closed"))
        if any(future.cancelled() for future in self.futures):
            raise ValueError(_LOST.format("restarted, or has cancelled its tasks"))

    def map(self, function: Callable[..., object], *others: Sequence[Future]) -> "OnWorkers":
        """The function of each object, and of the futures at the same place in `others`."""
        self.check()
        task = partial(_attempt, function)
        key = _key(function)
        futures = self.client.map(task, self.futures, *others, key=key, pure=False)
        return OnWorkers(self.client, futures)

    def dealt(self, function: Callable[..., object]) -> "OnWorkers":
        """As `map`, with the results shared evenly among the workers that are there now."""
        self.check()
        workers = [name for name, n in sorted(self.client.nthreads().items()) for _ in range(n)]
        futures = [
            self.client.submit(
                partial(_attempt, function),
                future,
                key=_key(function),
                workers=[workers[i % len(workers)]] if workers else None,
                allow_other_workers=bool(workers),
            )
            for i, future in enumerate(self.futures)
        ]
        return OnWorkers(self.client, futures)

    def joined(self, function: Callable[..., object]) -> Future:
        """The function of all the objects together, on one worker."""
        self.check()
        return self.client.submit(partial(_attempt, function), *self.futures, key=_key(function))

    def reduced(self, function: Callable[..., object]) -> Any:
        """An associative function of all the objects, taken a few at a time."""
        level = self.futures
        while len(level) > 1:
            groups = (level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN))
            level = [OnWorkers(self.client, group).joined(function) for group in groups]
        return OnWorkers(self.client, level).gather()[0]

    def gather(self) -> list[Any]:
        """The objects themselves, which must be small."""
        try:
            results = self.client.gather(self.futures)
        except CancelledError:
            self.check()
            raise
        for result in results:
            if isinstance(result, Refusal):
                raise ValueError(result.message)
        return list(results)

    def each(self, function: Callable[..., object]) -> list[Any]:
        """The function of each object, brought here."""
        return self.map(function).gather()

    def total(self, function: Callable[..., object]) -> Any:
        """Its sum, always in the same order."""
        return sum(self.each(function))
