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
from ..design.data.columns import as_frame, clean
from ..io.frames import LARGEST_EXACT
from . import columns
from .columns import TableColumn
from .workers import DaskFrame, OnWorkers, current_client, setting

type Pieces = list[pd.DataFrame]
type Hashes = NDArray[np.uint64]

# The columns that go through the shuffle with a row.
_ROW = "_gzt_row"  # its place in the table
_HASH = "_gzt_hash"  # a hash of its cluster
LABEL = "_gzt_label"  # its own index label, if that is kept

_PIECE_ROWS = 100_000
_SHARDS_PER_THREAD = 4
_BYTES_PER_VALUE = 24  # what a row takes in a shard, for each column
_OF_WORKER = 0.25  # the share of a worker's memory that a shard may fill


def hashes(frame: pd.DataFrame) -> Hashes:
    """A hash of each row's values, whatever their types; of its index if a value is missing."""
    mixed = np.zeros(len(frame), np.uint64)
    absent = np.zeros(len(frame), bool)
    for _, column in frame.items():
        values = clean(column)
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
    function: Callable[[pd.DataFrame], T], about: Mapping[str, TableColumn], part: object
) -> T:
    frame = as_frame(part).reset_index(drop=True)
    return function(columns.decoded(columns.encoded(frame, about), about))


def _numbered(
    about: Mapping[str, TableColumn], cluster: list[str], labelled: bool, part: object, first: int
) -> pd.DataFrame:
    frame = as_frame(part)
    labels = frame.index
    frame = frame.set_axis(first + np.arange(len(frame)))
    encoded = columns.encoded(frame, about)
    encoded[_ROW] = frame.index
    encoded[_HASH] = hashes(frame[cluster])
    if labelled:
        encoded[LABEL] = pd.Series(labels, frame.index)
    return encoded.reset_index(drop=True)


def _in_pieces(about: Mapping[str, TableColumn], count: int, shard: pd.DataFrame) -> Pieces:
    rows = shard[_ROW].to_numpy(np.int64)
    piece = (scramble(shard[_HASH].to_numpy(np.uint64)) % np.uint64(count)).astype(np.int64)
    order = np.lexsort((rows, piece))
    frame = columns.decoded(shard.drop(columns=[_ROW, _HASH]).set_axis(rows), about)
    starts = starts_of(np.bincount(piece, minlength=count))
    return [frame.iloc[order[begin:end]] for begin, end in pairwise(starts)]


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
        self.source = source
        self.cluster = list(cluster)
        self.client = current_client()
        self.ids = set(ids)
        self.text = set(text)
        source_names = own_names(source)
        # Dask may merge partitions as it plans, so they are fixed here, once.
        self._parts = source[[source_names[name] for name in names]].to_delayed()
        self._read: OnWorkers | None = OnWorkers(self.client, self.client.compute(self._parts))
        lengths, scans = zip(*self._read.each(partial(columns.scan, names, self.ids)), strict=True)
        self.starts = starts_of(np.array(lengths))
        self.rows = int(self.starts[-1])
        self.columns = {
            name: columns.common_type(
                name,
                [scan[j] for scan in scans],
                name in {*ids, *text},
                source.dtypes[source_names[name]],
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
        shuffled = OnWorkers(self.client, self.client.compute(moved.to_delayed()))
        self.shards = shuffled.dealt(partial(_in_pieces, self.columns, pieces))

    def restored(self, values: OnWorkers, names: Sequence[str], frame: DaskFrame) -> DaskFrame:
        """Frames of numbers, indexed as pieces are, on the partitions and index of `frame`.

        That is the source, or a frame with the same rows.
        """
        import dask
        import dask.dataframe as dd

        indexes = [part.index for part in self._parts]
        starts = self.starts
        if len(indexes) != frame.npartitions:  # Dask joins small files when it reads few columns
            parts = frame.to_delayed(optimize_graph=False)
            indexes = self.client.compute([part.index for part in parts])
            starts = starts_of(np.array(OnWorkers(self.client, indexes).each(len)))
        # Adding the partition's number keeps the divisions apart where one is empty.
        divisions = (starts + np.arange(len(starts))).tolist()
        frames = values.map(partial(_keyed, starts, names))
        keyed = as_dask(frames)
        placed = keyed.set_index(_ROW, divisions=divisions, shuffle_method="tasks").to_delayed()
        parts = [
            dask.delayed(_aligned)(*inputs, dask_key_name=f"gzt_aligned-{uuid4().hex}")
            for inputs in zip(indexes, placed, divisions, strict=False)
        ]
        meta = pd.DataFrame(0.0, dd.utils.make_meta(frame).index, list(names))
        with dask.config.set({"dataframe.convert-string": False}):
            aligned = dd.from_delayed(
                parts, meta, frame.divisions if frame.known_divisions else None
            )
        return self.client.persist(aligned)


def _head(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[:0].copy()


def as_dask(frames: OnWorkers) -> DaskFrame:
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


def _aligned(index: pd.Index, values: pd.DataFrame, first: int) -> pd.DataFrame:
    return values.reindex(first + np.arange(len(index))).set_axis(index)


def together(*frames: pd.DataFrame) -> pd.DataFrame:
    """The rows of some frames of one table, each once; those of the first come first."""
    filled = [frame for frame in frames if len(frame)] or frames[:1]
    joined = pd.concat(filled)
    return joined[~joined.index.duplicated()] if len(filled) > 1 else joined
