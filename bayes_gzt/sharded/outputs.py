"""Results with a line for each row, cluster or group, which stay on the workers as Dask frames."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..design.design import Design
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import silenced
from .fitted import ShardedFitted
from .shard import Recipe, Shard
from .table import Pieces, as_dask, together
from .workers import DaskFrame

type Report = Callable[[Design, Floats], pd.DataFrame]
# Takes a piece's likelihood, and a number that no other piece has. It is sent to the workers.
type RowValues = Callable[[Likelihood, int], Floats]


def _of_rows(name: str, values: RowValues, shard: Shard) -> Pieces:
    return [
        pd.DataFrame({name: values(piece, int(rows.min()))}, rows)
        for piece, rows in zip(shard.pieces, shard.rows, strict=True)
    ]


def by_row(fitted: ShardedFitted, name: str, values: RowValues, what: str) -> DaskFrame:
    """A Dask series with a value for each row, on the index and partitions of the data."""
    live = fitted.design.needing_rows(what)
    frames = live.sums.shards.map(partial(_of_rows, name, values))
    return live.table.restored(frames, [name], live.table.source)[name]


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Dask has no index of several levels, and needs one type for a column."""
    flat = table.reset_index()
    return flat.astype(
        {name: "str" for name in flat if flat[name].dtype == object or name == "level"}
    )


def _reported(
    report: Report, recipe: Recipe, theta: Floats, sample: pd.DataFrame, pieces: Pieces, number: int
) -> pd.DataFrame:
    tables = [sample.iloc[:0] if number else sample]
    for piece in pieces:
        with silenced():
            design = recipe.design(piece)
        table = report(design, design.to_working @ theta)
        tables.append(table[~table.index.isin(sample.index)])
    return _flat(pd.concat(tables))


def by_cluster(fitted: ShardedFitted, report: Report, what: str) -> DaskFrame:
    """A report on every cluster, or group of a random term. Its index becomes columns."""
    live = fitted.design.needing_rows(what)
    sample = report(fitted.design, fitted.phi)
    task = partial(_reported, report, live.recipe, fitted.theta, sample)
    shards = live.table.shards
    tables = shards.map(task, range(len(shards)))
    return shards.client.persist(as_dask(tables))


def _matching(columns: tuple[str, ...], key: tuple[object, ...], pieces: Pieces) -> pd.DataFrame:
    matches = []
    for piece in pieces:
        wanted = np.ones(len(piece), bool)
        for name, value in zip(columns, key, strict=True):
            values = piece[name].dropna().unique()
            equal = [label for label in values if label == value or str(label) == str(value)]
            wanted &= piece[name].isin(equal).to_numpy()
        matches.append(piece[wanted])
    return together(*matches)


def with_cluster(fitted: ShardedFitted, cluster_id: Hashable) -> pd.DataFrame:
    """The rows of one cluster, followed by the sample."""
    live = fitted.design.needing_rows("A cluster's matrix")
    columns = fitted.design.spec.cluster
    key = tuple(cluster_id) if isinstance(cluster_id, list | tuple) else (cluster_id,)
    rows = (
        live.table.shards.each(partial(_matching, columns, key)) if len(key) == len(columns) else []
    )
    if not any(map(len, rows)):
        raise KeyError(f"No cluster {cluster_id!r} is among the rows used.")
    return together(*rows, live.recipe.sample)
