"""How many cores this process may use, and threads for large problems.

Pools live for one call, so a forked child inherits none. A worker uses one thread,
since its siblings hold the other cores.
"""

import math
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path, PurePosixPath

from threadpoolctl import LibController, ThreadpoolController

from .errors import setting

# Fewer chunks than this take less time than starting threads saves.
_FEWEST_CHUNKS = 4

_SHARE: ContextVar[int] = ContextVar("share", default=1)


def core_count() -> int:
    """The machine's cores, within the process's affinity and any CPU quota, rounded up."""
    import joblib

    return min([joblib.cpu_count(), *quotas(Path("/"))])


@cache
def quotas(root: Path) -> tuple[int, ...]:
    """The CPU quotas, in cores, of this process's control groups and of those above them.

    joblib reads only the topmost group. That is not where systemd, a batch scheduler or a
    container that shares its host's group namespace puts the limit.
    """
    cores = []
    for files in _quota_files(root):
        try:
            quota, period = map(int, " ".join(file.read_text() for file in files).split())
        except (OSError, ValueError):  # no such file, or the quota is "max"
            continue
        if quota > 0 and period > 0:
            cores.append(math.ceil(quota / period))
    return tuple(cores)


def _quota_files(root: Path) -> Iterator[list[Path]]:
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        group = PurePosixPath(name.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / controllers / level
            if not controllers:  # version 2 has one hierarchy for all of them
                yield [folder / "cpu.max"]
            elif "cpu" in controllers.split(","):
                yield [folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"]


def _in_worker() -> bool:
    """Whether this is a child process, or a task on a Dask worker, which need not be one."""
    if multiprocessing.parent_process():
        return True
    if get_worker := getattr(sys.modules.get("distributed"), "get_worker", None):
        with suppress(ValueError):
            return get_worker() is not None
    return False


def thread_count() -> int:
    """One in a worker; else BAYES_GZT_THREADS or NUMBA_NUM_THREADS if set; else every core."""
    # A worker inherits these variables from a parent that meant them for the whole job.
    if _in_worker():
        return 1
    for name in ("BAYES_GZT_THREADS", "NUMBA_NUM_THREADS"):
        if text := os.environ.get(name, "").strip():
            if not text.isdecimal() or int(text) < 1:
                raise ValueError(f"{name} is {text!r}; set it to a whole number of at least 1.")
            return int(text)
    return core_count()


def sharing_cores(callers: int) -> AbstractContextManager[None]:
    """Leave cores for the other threads of this process that are also evaluating."""
    return setting(_SHARE, callers)


def map_chunks[T](function: Callable[[int], T], count: int) -> list[T]:
    """`function` of each chunk, in order."""
    threads = min(thread_count() // _SHARE.get(), count) if count >= _FEWEST_CHUNKS else 1
    if threads <= 1:
        return [function(chunk) for chunk in range(count)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, range(count)))


@cache
def _blas() -> list[LibController]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _Hold:
    """The callers now inside `serial_blas`, and the thread counts that the last restores."""

    lock = threading.Lock()
    depth = 0
    counts: Sequence[tuple[LibController, int]] = ()

    def __enter__(self) -> None:
        with self.lock:
            if self.depth == 0:
                # The controller's own `limit` takes as long as a small model's whole evaluation.
                counts = [(library, library.get_num_threads() or 1) for library in _blas()]
                self.counts = [(library, count) for library, count in counts if count > 1]
                for library, _ in self.counts:
                    library.set_num_threads(1)
            self.depth += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.depth -= 1
            if self.depth == 0:
                for library, count in self.counts:
                    library.set_num_threads(count)


_HOLD = _Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_HOLD, "lock", threading.Lock()))


def serial_blas() -> AbstractContextManager[None]:
    """Hold BLAS to one thread for a while.

    Its threads would compete with ours, and make sums depend on how many there are.
    """
    return _HOLD
