"""Running numbered tasks here, on local processes, or on Dask's workers."""

import multiprocessing
import os
import pickle
import time
from collections import Counter, deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from itertools import batched
from typing import TYPE_CHECKING

from .errors import warn, whole_number
from .tasks import Batch, Outcome, Task, attempt, attempt_batch, given_up
from .threads import core_count, thread_count

if TYPE_CHECKING:
    from distributed import Client
    from joblib.externals.loky import ProcessPoolExecutor

# Work shorter than this is done before worker processes would have imported the package.
_WORTH_PROCESSES = 5.0
# Tasks are timed for this long before that is judged, and only the latest count, since the first
# may have compiled the kernels.
_TRIAL_SECONDS = 0.5
_TIMED = 20
# A batch is long enough to repay sending it, and short enough to lose little if interrupted.
_BATCH_SECONDS = 1.0

# A task is given up once this many processes have died with it. One or two may be bad luck.
_MOST_DEATHS = 3
# A study stops once this many tasks in a row, for each worker, have been given up.
_MOST_LOST = 3
# Starting a process takes seconds, so one waits this long for the next study before it exits.
_IDLE_SECONDS = 300
_ONE_THREAD = {
    f"{library}_NUM_THREADS": "1"
    for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
} | {"VECLIB_MAXIMUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}

_idle: list["ProcessPoolExecutor"] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


@dataclass(frozen=True)
class Resources:
    """Where and how tasks run; see `replicate`."""

    workers: int | None = None
    client: "Client | None" = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole_number("workers", self.workers)
        if self.client is not None and not hasattr(self.client, "nthreads"):
            raise TypeError(
                "client must be a distributed.Client; for a cluster, pass Client(cluster)."
            )
        if self.client is not None and self.workers is not None:
            raise ValueError("Give workers for local processes or client for Dask, but not both.")
        if not isinstance(self.checkpoint, str | os.PathLike | None) or self.checkpoint == "":
            raise TypeError(
                f"checkpoint must name a file, such as 'study.jsonl', not {self.checkpoint!r}."
            )


def execute(task: Task, numbers: list[int], resources: Resources) -> Generator[list[Outcome]]:
    """Outcomes in batches, as they finish. Closing the generator abandons the rest."""
    if resources.client is not None:
        yield from _on_dask(task, numbers, resources.client)
        return
    workers = resources.workers or min(thread_count(), core_count())
    if multiprocessing.current_process().daemon:  # it is itself a worker, and may have no children
        workers = 1
    # The first tasks run here. That times them, and compiles the kernels once for all workers.
    times: list[float] = []
    for done, number in enumerate(numbers, 1):
        began = time.perf_counter()
        yield [attempt(task, number)]
        times.append(time.perf_counter() - began)
        left = len(numbers) - done
        if workers == 1 or left < 2:
            continue
        per_task = sum(times[-_TIMED:]) / len(times[-_TIMED:])
        worthwhile = per_task * left > _WORTH_PROCESSES and sum(times) > _TRIAL_SECONDS
        if resources.workers or worthwhile:
            try:
                pickled = _pickled(task)
            except pickle.PicklingError as error:
                warn(f"{error} Everything runs in this process instead, as with workers=1.")
                workers = 1
                continue
            size = min(int(_BATCH_SECONDS / per_task), left // (2 * workers))
            yield from on_processes(pickled, batched(numbers[done:], max(size, 1)), workers)
            return


def _pickled(task: Task) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(task)
    except Exception as error:
        raise pickle.PicklingError(
            f"The function cannot be sent to workers ({error}). Open any file, lock or connection "
            "inside it."
        ) from error


def _on_dask(task: Task, numbers: list[int], client: "Client") -> Iterator[list[Outcome]]:
    from distributed import KilledWorker, as_completed

    # Held as the result of a task, not scattered, so the scheduler can make it again if the
    # worker that has it dies.
    shared = client.submit(bytes, _pickled(task), pure=False)
    threads = max(sum(client.nthreads().values()), 1)
    pending = {}
    finished = as_completed(loop=client.loop)

    def submit(numbers: Batch, size: int) -> None:
        for batch in batched(numbers, max(size, 1)):
            future = client.submit(attempt_batch, shared, batch, pure=False)
            pending[future] = batch
            finished.add(future)

    try:
        submit(numbers, min(len(numbers) // (8 * threads), 20))
        suspects: list[int] = []
        alone = False
        for future in finished:
            batch = pending.pop(future)
            try:
                yield future.result()
            except KilledWorker:
                if len(batch) > 1:  # one task may be to blame
                    submit(batch, 1)
                elif not alone:  # Dask also blames the tasks that shared a worker with it
                    suspects += batch
                else:
                    yield [given_up(batch[0])]
            if suspects and not pending:
                alone = True
                submit([suspects.pop()], 1)
    finally:
        client.cancel(list(pending))


def _start(pickled: bytes, batch: Batch) -> tuple[Future[list[Outcome]], "ProcessPoolExecutor"]:
    from joblib.externals.loky import ProcessPoolExecutor

    with suppress(IndexError):  # until none is idle
        while pool := _idle.pop():
            with suppress(BrokenExecutor):  # it died while it waited
                return pool.submit(attempt_batch, pickled, batch), pool
    pool = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=_ONE_THREAD)
    return pool.submit(attempt_batch, pickled, batch), pool


def on_processes(pickled: bytes, batches: Iterable[Batch], workers: int) -> Iterator[list[Outcome]]:
    """Outcomes as they finish. A dead process is replaced, and its tasks are tried one by one.

    A death breaks a whole pool, so each process has a pool to itself. The others then carry on, and
    it is known which batch was running.
    """
    waiting = deque(batches)
    deaths = Counter[int]()
    lost_in_a_row = 0
    running: dict[Future[list[Outcome]], tuple[ProcessPoolExecutor, Batch]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                batch = waiting.popleft()
                future, pool = _start(pickled, batch)
                running[future] = pool, batch
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                pool, batch = running.pop(future)
                if not isinstance(future.exception(), BrokenExecutor):
                    _idle.append(pool)
                    lost_in_a_row = 0
                    yield future.result()
                    continue
                pool.shutdown(kill_workers=True)
                deaths.update(batch)
                if deaths[batch[0]] < _MOST_DEATHS:
                    waiting.extendleft(batched(batch, 1))
                    continue
                lost_in_a_row += 1
                if lost_in_a_row >= _MOST_LOST * workers:
                    raise RuntimeError(
                        "The worker processes keep dying, whatever their task. If memory is short, "
                        "use fewer workers; workers=1 runs everything in this process. A "
                        "checkpoint keeps what has finished."
                    ) from future.exception()
                yield [given_up(batch[0])]
    finally:
        for pool, _ in running.values():
            pool.shutdown(kill_workers=True)
