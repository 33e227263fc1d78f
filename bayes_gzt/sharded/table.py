"""A Dask frame, shuffled once so that each cluster lies whole in one piece of one shard.

The number of shards follows the workers, so that a step of a fit takes the same few tasks however
long the table is. The number of pieces follows the rows, so that no step needs much memory.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from math import ceil
from uuid import uuid4

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..core.arrays import Floats, Ints, scramble, starts_of
from ..design.data.columns import as_frame, clean, pick
from ..io.frames import LARGEST_EXACT
from . import columns
from .columns import Common
from .workers import DaskFrame, Spread, current_client, setting

type Pieces = list[pd.DataFrame]
type Hashes = NDArray[np.uint64]

# Each row's place in the table, a hash of its cluster, and if it is kept, its own index label.
_ROW, _HASH, LABEL = "_gzt_row", "_gzt_hash", "_gzt_label"

_PIECE_ROWS, _SHARDS_PER_THREAD = 100_000, 4
# What a row takes in a shard, for each column; and the share of a worker that a shard may fill.
_BYTES_PER_VALUE, _OF_WORKER = 24, 0.25


def hashes(frame: pd.DataFrame, names: Sequence[str]) -> Hashes:
    """Equal for equal values, whatever a partition's types. Where one is missing, the index's."""
    mixed, absent = np.zeros(len(frame), np.uint64), np.zeros(len(frame), bool)
    for name in names:
        values = clean(pick(frame, name))
        absent |= np.asarray(pd.isna(values))
        mixed = scramble(mixed ^ hashed(values)) + np.uint64(1)
    mixed[absent] = pd.util.hash_array(np.asarray(frame.index[absent]))
    return mixed


def hashed(values: Floats | pd.Categorical) -> Hashes:
    """A hash of each number or label."""
    if not isinstance(values, pd.Categorical):
        return scramble((values + 0.0).view(np.uint64) + np.uint64(1))
    levels = values.categories
    if levels.dtype.kind in "iufb" or levels.inferred_type == "integer":
        nearest = np.append(levels.to_numpy(float), np.nan)
        mixed = hashed(nearest)
        if levels.inferred_type == "integer":  # the digits that a float lacks count too
            long = np.flatnonzero(np.abs(nearest) >= LARGEST_EXACT)
            lost = [(level - int(float(level))) % 2**64 for level in levels[long].tolist()]
            mixed[long] += np.array(lost, np.uint64)
        return mixed[values.codes]
    return pd.util.hash_array(np.array([*map(str, levels), ""], object))[values.codes]


def header_of(frame: DaskFrame) -> pd.DataFrame:
    """An empty frame with the names of its columns, as text, and of its index."""
    return as_frame(frame.dtypes.to_frame().T.iloc[:0]).rename_axis(frame.index.name)


def own_names(frame: DaskFrame) -> dict[str, Hashable]:
    """The frame's own name for each column, which need not be text."""
    return {str(name): name for name in frame.columns}


def _of_partition[T](
    function: Callable[[pd.DataFrame], T], about: Mapping[str, Common], part: object
) -> T:
    frame = as_frame(part).reset_index(drop=True)
    encoded = {name: columns.encoded(pick(frame, name), one) for name, one in about.items()}
    return function(pd.DataFrame({n: columns.decoded(encoded[n], one) for n, one in about.items()}))


def _numbered(
    about: Mapping[str, Common], cluster: Sequence[str], labelled: bool, part: object, first: int
) -> pd.DataFrame:
    frame = as_frame(part)
    labels, frame = frame.index, frame.set_axis(first + np.arange(len(frame)))
    out = {name: columns.encoded(pick(frame, name), one) for name, one in about.items()}
    out |= {_ROW: frame.index.to_series(), _HASH: pd.Series(hashes(frame, cluster), frame.index)}
    out |= {LABEL: pd.Series(labels, frame.index)} if labelled else {}
    return pd.DataFrame(out).reset_index(drop=True)


def _in_pieces(about: Mapping[str, Common], count: int, shard: pd.DataFrame) -> Pieces:
    rows = shard[_ROW].to_numpy(np.int64)
    piece = (scramble(shard[_HASH].to_numpy(np.uint64)) % np.uint64(count)).astype(np.int64)
    order, out = np.lexsort((rows, piece)), []
    for begin, end in pairwise(starts_of(np.bincount(piece, minlength=count))):
        frame = shard.iloc[order[begin:end]].set_axis(rows[order[begin:end]])
        found = {name: columns.decoded(frame[name], one) for name, one in about.items()}
        out.append(pd.DataFrame(found | ({LABEL: frame[LABEL]} if LABEL in frame else {})))
    return out


class Table:
    """Some columns of a Dask frame. Each piece's index is the place of its rows in the whole."""

    def __init__(
        self,
        source: DaskFrame,
        names: Sequence[str],
        cluster: Sequence[str],
        ids: Collection[str] = (),
        text: Collection[str] = (),
    ) -> None:
        """The levels of `ids` do not matter, and columns in `text` do not become categorical."""
        self.source, self.cluster, self.client = source, tuple(cluster), current_client()
        self.ids, self.text = set(ids), set(text)
        own = own_names(source)
        # Dask may merge partitions as it plans, so they are fixed here, once.
        self._parts = source[[own[name] for name in names]].to_delayed()
        self._read: Spread | None = Spread(self.client, self.client.compute(self._parts))
        lengths, found = zip(*self._read.each(partial(columns.scan, names, self.ids)), strict=True)
        self.starts = starts_of(np.array(lengths))
        self.rows = int(self.starts[-1])
        self.columns = {
            name: columns.common(
                name, [each[j] for each in found], name in {*ids, *text}, source.dtypes[own[name]]
            )
            for j, name in enumerate(names)
        }

    def of_partitions[T](self, function: Callable[[pd.DataFrame], T]) -> list[T]:
        """The function of each partition, in the columns' common types. It precedes `shuffle`."""
        assert self._read
        return self._read.each(partial(_of_partition, function, self.columns))

    def division(self, rows: int | None = None) -> tuple[int, int]:
        """How many shards these rows call for, and how many pieces in each."""
        rows = self.rows if rows is None else rows
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        threads = max(sum(worker["nthreads"] for worker in workers), 1)
        room = min(
            (w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]), default=0
        )
        needed = rows * len(self.columns) * _BYTES_PER_VALUE / (room * _OF_WORKER) if room else 0
        shards = setting("shards", threads * max(_SHARDS_PER_THREAD, ceil(needed / threads)))
        return shards, max(ceil(rows / shards / setting("piece-rows", _PIECE_ROWS)), 1)

    def shuffle(self, shards: int, pieces: int, labelled: bool = False) -> None:
        """Make `shards`. Tables that are divided alike have each cluster in the same piece."""
        assert self._read
        numbered = self._read.map(
            partial(_numbered, self.columns, self.cluster, labelled), self.starts[:-1].tolist()
        )
        self._read = None
        moved = as_dask(numbered).shuffle(
            _HASH, npartitions=shards, shuffle_method="tasks", ignore_index=True
        )
        whole = Spread(self.client, self.client.compute(moved.to_delayed()))
        self.shards = whole.dealt(partial(_in_pieces, self.columns, pieces))

    def restored(self, values: Spread, names: Sequence[str]) -> DaskFrame:
        """Frames of numbers, indexed as pieces are, on the source's partitions and index."""
        import dask
        import dask.dataframe as dd

        # Adding the partition's number keeps the divisions apart where one is empty.
        divisions = (self.starts + np.arange(len(self.starts))).tolist()
        found = values.map(partial(_keyed, self.starts, names))
        keyed = as_dask(found)
        placed = keyed.set_index(_ROW, divisions=divisions, shuffle_method="tasks").to_delayed()
        parts = [
            dask.delayed(_aligned)(*inputs, dask_key_name=f"gzt_aligned-{uuid4().hex}")
            for inputs in zip(self._parts, placed, divisions, strict=False)
        ]
        known = self.source.known_divisions and len(parts) == self.source.npartitions
        meta = pd.DataFrame(0.0, dd.utils.make_meta(self.source).index, list(names))
        with dask.config.set({"dataframe.convert-string": False}):
            whole = dd.from_delayed(parts, meta, self.source.divisions if known else None)
        return self.client.persist(whole)


def _head(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[:0].copy()


def as_dask(frames: Spread) -> DaskFrame:
    """Frames on the workers as the partitions of one. Compute it before they are let go."""
    import dask
    import dask.dataframe as dd

    meta = frames.each(_head)[0]  # of each, so that any refusal is heard
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(frames.futures, meta, verify_meta=False)


def _keyed(starts: Ints, names: Sequence[str], frames: Pieces) -> pd.DataFrame:
    frame = pd.concat(frames or [pd.DataFrame(columns=list(names))])[list(names)].astype(float)
    rows = frame.index.to_numpy(np.int64)
    keys = rows + np.searchsorted(starts, rows, "right") - 1
    return frame.reset_index(drop=True).assign(**{_ROW: keys})


def _aligned(part: pd.DataFrame, values: pd.DataFrame, first: int) -> pd.DataFrame:
    return values.reindex(first + np.arange(len(part))).set_axis(part.index)


def together(*frames: pd.DataFrame) -> pd.DataFrame:
    """The rows of some frames of one table, each once; those of the first come first."""
    filled = [frame for frame in frames if len(frame)] or frames[:1]
    whole = pd.concat(filled)
    return whole[~whole.index.duplicated()] if len(filled) > 1 else whole
