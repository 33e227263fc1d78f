"""Running batches of tasks on local processes, any of which may die.

A death breaks a whole pool, so each process has a pool to itself. The others then carry on, and
it is known which batch was running.
"""

import os
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from itertools import batched

from joblib.externals.loky import ProcessPoolExecutor

from .tasks import Batch, Outcome, attempt_batch, given_up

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

_idle: list[ProcessPoolExecutor] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _start(pickled: bytes, batch: Batch) -> tuple[Future[list[Outcome]], ProcessPoolExecutor]:
    with suppress(IndexError):  # until none is idle
        while pool := _idle.pop():
            with suppress(BrokenExecutor):  # it died while it waited
                return pool.submit(attempt_batch, pickled, batch), pool
    pool = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=_ONE_THREAD)
    return pool.submit(attempt_batch, pickled, batch), pool


def on_processes(pickled: bytes, batches: Iterable[Batch], workers: int) -> Iterator[list[Outcome]]:
    """Outcomes as they finish. A dead process is replaced, and its tasks are tried one by one."""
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
