"""What the scripts share: their options, their tables, and covariance matrices in bulk."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_gzt as gzt


def parser(
    description: str | None, replicates: int, meaning: str = "data sets"
) -> argparse.ArgumentParser:
    """The options that every script has."""
    options = argparse.ArgumentParser(description=description)
    add = options.add_argument
    add("--replicates", type=int, default=replicates, help=f"{meaning} (default {replicates})")
    add("--seed", type=int, default=1)
    add("--workers", type=int, help="local processes (default: all cores)")
    add("--scheduler", help="the address of a Dask scheduler, to use in place of local processes")
    add("--output", type=Path, default=Path("results"), help="folder for figures and checkpoints")
    return options


@contextmanager
def resources(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The keywords that say where replicates run."""
    args.output.mkdir(parents=True, exist_ok=True)
    if not args.scheduler:
        yield {"workers": args.workers}
        return
    from distributed import Client

    with Client(args.scheduler) as client:
        for module in ("published", "common", "peers", "comparators", "study2"):
            client.upload_file(str(Path(__file__).with_name(f"{module}.py")))
        yield {"client": client}


def run_cell(
    args: argparse.Namespace,
    where: dict[str, Any],
    name: str,
    cell: int,
    function: Callable[..., Any],
) -> pd.DataFrame:
    """One cell of a study, with a seed and a checkpoint of its own. Failures are in `attrs`."""
    checkpoint = args.output / f"{name}-seed{args.seed}.jsonl"
    seed = 1000 * args.seed + cell
    study = gzt.replicate(function, args.replicates, seed=seed, checkpoint=checkpoint, **where)
    study.table.attrs["failed"] = len(study.failures)
    return study.table


def with_error(values: Any, digits: int) -> str:
    """A mean, and its Monte Carlo standard error."""
    values = np.asarray(values, dtype=float)
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return f"{values.mean():.{digits}f} ± {error:.{digits}f}"


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a table in Markdown."""
    print(f"\n**{title}**\n")
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(map(str, row))} |")


def buckets(frame: pd.DataFrame, cluster: str) -> list[np.ndarray]:
    """The positions (clusters, m) of the rows, for each cluster size m."""
    by_size: dict[int, list[np.ndarray]] = {}
    for rows in frame.groupby(cluster).indices.values():
        by_size.setdefault(len(rows), []).append(rows)
    return [np.array(group) for _, group in sorted(by_size.items())]


def differences(values: Any, rows: np.ndarray) -> np.ndarray:
    """x_j − x_k for the clusters of a bucket: shape (clusters, m, m)."""
    x = np.asarray(values)[rows]
    return np.asarray(x[:, :, None] - x[:, None])


def gzt_covariance(gamma: np.ndarray, log_variance: np.ndarray) -> np.ndarray:
    """DRD, from the lower triangles of `gamma` (clusters, m, m) and log σ² (clusters, m)."""
    columns, rows = np.triu_indices(gamma.shape[-1], 1)
    sd = np.exp(log_variance / 2)
    return np.asarray(gzt.inverse(gamma[:, rows, columns]) * sd[:, None] * sd[:, :, None])


def correlated_covariates(rng: np.random.Generator, size: int) -> np.ndarray:
    """The two covariates of every study: standard normal, with correlation 0.5."""
    return rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], size, method="cholesky")


def average_norm(errors: list[np.ndarray], per_entry: bool) -> float:
    """The Euclidean or Frobenius norm, averaged over clusters; or the root mean square entry."""
    flat = [error.reshape(len(error), -1) for error in errors]
    norms = [np.linalg.norm(e, axis=1) / (np.sqrt(e.shape[1]) if per_entry else 1) for e in flat]
    return float(np.concatenate(norms).mean())
