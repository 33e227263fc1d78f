"""`bayes-gzt fit` on Dask: a folder of Parquet files that no process reads whole."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..api.model import Model, design_of
from ..api.result import behind
from ..api.sharded import ShardedFit
from ..io.frames import alphabetical
from ..io.options import Options
from ..runtime.errors import counted, tail_of, whole_number
from ..sharded.fitted import ShardedFitted
from ..sharded.source import with_column
from ..sharded.workers import DaskFrame
from . import inputs
from .means import Request
from .output import print_json, progress

_NEED_THE_ROWS = (
    "report",
    "unit",
    "effects_csv",
    "means",
    "profile",
    "fill",
    "long",
    "time_name",
    "value_name",
)
_SECONDS_TO_CONNECT = 20


def wanted(args: Namespace) -> bool:
    """Whether the arguments ask for Dask."""
    return args.scheduler is not None or args.dask_workers is not None or bool(args.worker_memory)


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
    tail_of(args.level)
    inputs.check_outputs([args.save], [args.data])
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


def _json(fit: ShardedFit, args: Namespace) -> dict[str, Any]:
    """The keys of a local fit. Those that Dask cannot give are null."""
    fitted = behind(fit)
    assert isinstance(fitted, ShardedFitted)
    design = fitted.design
    census = design.facts.census
    ends = fitted.correlation_limits
    arguments = ("formula", "cluster", "variance", "correlation", "family", "link", "missing")
    names = ("n_obs", "n_clusters", "loglik", "aic", "bic", "converged", "reml", "df")
    composite = fit.converged and design.likelihood.covariance.composite
    advice = "The covariance is not checked on Dask."
    return {
        **{
            name: getattr(design.spec, name)
            for name in (*arguments, "visits", "weights", "trials", "censored")
        },
        **{name: getattr(fit, name) for name in names},
        "correlation": design.usage.texts["correlation"],
        "correlation_scale": "latent" if design.likelihood.joint.has_two_scales else "observed",
        "integration": fit.integration._asdict(),
        "n_dropped": census.rows - census.kept,
        "correlation_range": {"min": ends[0], "median": np.nan, "max": ends[1]}
        if len(ends)
        else None,
        "failure": fit.optimizer.failure or None,
        "check": {"ok": None, "pvalue": None, "advice": advice, "suggestions": [], "table": []},
        "components": fit.components(level=args.level, cov=args.cov) if composite else None,
        "coefficients": fit.table(args.cov, args.level),
    }


def fit(args: Namespace) -> bool:
    """`bayes-gzt fit`, with --scheduler or --dask-workers."""
    _check(args)
    with _client(args):
        model = Model(args.formula, _read(args.data), **inputs.settings(args))
        if args.save:
            design_of(model).check_storable()
        request = Request(args, design_of(model))
        progress(f"fitting {counted(model.n_obs, 'row')} in {counted(model.n_clusters, 'cluster')}")
        result = model.fit(**inputs.given(args, "reml", "starts", "max_iterations"))
        assert isinstance(result, ShardedFit)
        if args.save:
            result.save(args.save)
            progress(f"saved {args.save}")
        texts, tables = request.answer(result)
        if args.json:
            print_json(_json(result, args) | tables)
        else:
            print(result.summary(args.cov, args.level), *texts, sep="\n\n")
        return result.converged
