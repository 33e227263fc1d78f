"""The data of `bayes-gzt fit` on Dask: a folder of Parquet files that no process reads whole."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from pathlib import Path

import pandas as pd

from ..io.frames import alphabetical
from ..io.options import Options
from ..runtime.errors import whole_number
from ..sharded.source import with_column
from ..sharded.workers import DaskFrame
from .output import progress

_NEED_THE_ROWS = (
    "report",
    "unit",
    "effects_csv",
    "means",
    "trend",
    "profile",
    "fill",
    "long",
    "time_name",
    "value_name",
    "outcome_name",
)
_SECONDS_TO_CONNECT = 20


def _check(args: Namespace) -> None:
    if args.scheduler is not None and (args.dask_workers is not None or args.worker_memory):
        raise ValueError(
            "--scheduler uses a cluster that is running, and --dask-workers and --worker-memory "
            "start one here. Give one or the other."
        )
    for name in (*_NEED_THE_ROWS, *(field.name for field in fields(Options))):
        if getattr(args, name, None) not in (None, []):
            raise ValueError(f"--{name.replace('_', '-')} is not supported on Dask. Leave it out.")
    if args.cov == "jackknife":
        raise ValueError("--cov jackknife is not supported on Dask. Use --cov cr0.")
    if not Path(args.data).expanduser().exists():
        raise FileNotFoundError(f"There is no file or folder {args.data}.")


@contextmanager
def _client(args: Namespace) -> Iterator[None]:
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise ValueError('This needs Dask: install "bayes-gzt[dask]".') from None
    with ExitStack() as stack:
        where = args.scheduler
        if where is None:
            count = args.dask_workers
            local = LocalCluster(
                n_workers=None if count is None else whole_number("--dask-workers", count),
                threads_per_worker=1,
                memory_limit=args.worker_memory or "auto",
                host="127.0.0.1",
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.ERROR,
            )
            where = stack.enter_context(local)
        try:
            client = stack.enter_context(Client(where, timeout=_SECONDS_TO_CONNECT))
        except OSError:
            raise OSError(f"No Dask scheduler answers at {where}. Check --scheduler.") from None
        if not client.nthreads():
            progress("waiting for a worker to join the scheduler")
            client.wait_for_workers(1)
        yield


def _polars_categoricals(path: Path) -> list[str]:
    """The columns whose levels merely come in the order of the rows."""
    from pyarrow import dataset

    return [
        field.name
        for field in dataset.dataset(path, exclude_invalid_files=True).schema
        if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or {})
    ]


def _sorted_levels(column: pd.Series) -> pd.Series:
    return alphabetical(column.astype("category"))


def _read(path: str) -> DaskFrame:
    """The files, with the values and levels that `read_table` would give."""
    import dask.dataframe as dd
    import pyarrow as pa

    # Where some are missing, Dask would make floats of them, and round the long ones.
    integers = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    try:
        frame = dd.read_parquet(
            Path(path).expanduser().resolve(), arrow_to_pandas={"types_mapper": integers.get}
        )
    except (pa.ArrowException, ValueError, OSError) as error:
        raise ValueError(f"On Dask the data must be Parquet, and {path} is not: {error}") from None
    if not len(frame.columns):
        raise ValueError(f"There are no Parquet files in {path}.")
    for name in _polars_categoricals(Path(path).expanduser()):
        frame = with_column(frame, name, _sorted_levels, "category")
    return frame.reset_index() if frame.index.name not in (None, *frame.columns) else frame


@contextmanager
def opened(args: Namespace) -> Iterator[DaskFrame | None]:
    """The data as a Dask frame, with a client open meanwhile; None if Dask is not asked for."""
    if args.scheduler is None and args.dask_workers is None and not args.worker_memory:
        yield None
        return
    _check(args)
    with _client(args):
        yield _read(args.data)
