"""Results with a line for each row, cluster or group, which stay on the workers as Dask frames."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from ..core.arrays import Floats, starts_of
from ..design.design import Design
from ..inference import residuals as local
from ..inference.residuals import Residual
from ..inference.simulation import Seed
from ..runtime.errors import silenced
from .fitted import ShardedFitted
from .shard import Recipe, Shard
from .table import Pieces, Table, as_dask, together
from .workers import DaskFrame, OnWorkers

type Report = Callable[[Design, Floats], pd.DataFrame]


def _cut(first: int, last: int, *parts: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(parts).iloc[first:last]


def on_partitions(
    frame: DaskFrame, table: Table, values: OnWorkers, names: Sequence[str]
) -> DaskFrame:
    """Values for the rows of a table, on the index and partitions of the frame it was made from.

    Dask joins small files when it reads only some columns, so the table's partitions may be fewer.
    """
    import dask
    import dask.dataframe as dd

    restored = table.restored(values, names)
    if restored.npartitions == frame.npartitions:
        return restored
    lengths = dask.compute(*map(dask.delayed(len), frame.to_delayed(optimize_graph=False)))
    joined = restored.to_delayed()
    inner = table.starts[1:-1]
    parts = []
    for begin, end in pairwise(starts_of(np.array(lengths))):
        first = int(np.searchsorted(inner, begin, "right"))
        last = max(int(np.searchsorted(inner, end, "left")), first)
        before = table.starts[first]
        parts.append(dask.delayed(_cut)(begin - before, end - before, *joined[first : last + 1]))
    divisions = frame.divisions if frame.known_divisions else None
    with dask.config.set({"dataframe.convert-string": False}):
        aligned = dd.from_delayed(parts, dd.utils.make_meta(restored), divisions)
    return table.client.persist(aligned)


def _fitted_values(phi: Floats, shard: Shard) -> Pieces:
    return [
        pd.DataFrame({"fitted": local.fitted_values(piece, phi)}, rows)
        for piece, rows in zip(shard.pieces, shard.rows, strict=True)
    ]


def fitted_values(fitted: ShardedFitted) -> DaskFrame:
    """See `Result.fitted`."""
    live = fitted.design.needing_rows("fitted()")
    values = live.sums.shards.map(partial(_fitted_values, fitted.phi))
    return on_partitions(live.table.source, live.table, values, ["fitted"])["fitted"]


def _residuals(phi: Floats, kind: Residual, seed: int, shard: Shard) -> Pieces:
    return [
        pd.DataFrame({kind: local.residuals(piece, phi, kind, seed + int(rows.min()))}, rows)
        for piece, rows in zip(shard.pieces, shard.rows, strict=True)
    ]


def residuals(fitted: ShardedFitted, kind: Residual, seed: Seed) -> DaskFrame:
    """See `Result.residuals`."""
    live = fitted.design.needing_rows("A residual")
    base = np.random.default_rng(seed).integers(2**62)
    values = live.sums.shards.map(partial(_residuals, fitted.phi, kind, int(base)))
    return on_partitions(live.table.source, live.table, values, [kind])[kind]


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Dask has no index of several levels, and needs one type for a column."""
    flat = table.reset_index()
    return flat.astype(
        {name: "str" for name in flat if flat[name].dtype == object or name == "level"}
    )


def _reported(
    report: Report, recipe: Recipe, theta: Floats, sample: pd.DataFrame, first: bool, pieces: Pieces
) -> pd.DataFrame:
    tables = [sample if first else sample.iloc[:0]]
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
    first = OnWorkers(shards.client, shards.futures[:1]).map(partial(task, True))
    others = OnWorkers(shards.client, shards.futures[1:]).map(partial(task, False))
    return shards.client.persist(
        as_dask(OnWorkers(shards.client, [*first.futures, *others.futures]))
    )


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
