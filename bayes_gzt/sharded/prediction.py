"""Predictions where the rows to predict, or the given ones, are a Dask frame."""

import sys
from collections.abc import Callable, Collection
from functools import partial
from operator import attrgetter
from typing import NamedTuple
from uuid import uuid4

import numpy as np
import pandas as pd

from ..core.arrays import scramble
from ..design.data.columns import as_frame, clean, is_missing, pick
from ..design.design import Design
from ..inference.prediction import NOTHING_GIVEN, NOTHING_KNOWN
from ..inference.same_rows import comparable, shared_columns
from ..runtime.errors import GZTWarning, collecting, warn
from .table import LABEL, Hashes, Pieces, Table, hashed, hashes, together
from .workers import DaskFrame, OnWorkers, is_dask, qualified

# Predicts the rows of a pandas frame from observed rows, if any. It is sent to the workers.
type Predict = Callable[[pd.DataFrame, pd.DataFrame | None], pd.DataFrame]

# A hash that stands for the columns which both frames have and the model does not use.
_OTHERS = "_gzt_others"
_BITS_BEYOND_A_FLOAT = np.uint64(11)


class _Named:
    """A function of a partition. Dask would otherwise hash the whole fit to name its tasks."""

    def __init__(self, function: Callable[[pd.DataFrame], pd.DataFrame]) -> None:
        self._function = function
        self._token = uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def __call__(self, part: pd.DataFrame) -> pd.DataFrame:
        return self._function(part)


def _alone(predict: Predict, part: pd.DataFrame) -> pd.DataFrame:
    """The predictions of a partition. From a worker, warnings go to the user at the client."""
    with collecting() as messages:
        predictions = predict(part, None)
    for message in map(qualified, messages):
        try:
            sys.modules["distributed"].get_worker()
        except (ValueError, KeyError):
            warn(message)
        else:
            sys.modules["distributed"].warn(message, GZTWarning)
    return predictions


def _empty(frame: DaskFrame) -> pd.DataFrame:
    import dask.dataframe as dd

    return dd.utils.make_meta(frame)


def _holds_numbers(column: pd.Series) -> bool:
    values = clean(column)
    return not isinstance(values, pd.Categorical) or values.categories.dtype.kind in "iufb"


def _routes(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """The cluster columns in the fitted table's types, so that one cluster has one hash."""
    ids = design.matched(pd.DataFrame({name: pick(frame, name) for name in design.spec.cluster}))
    for name in design.spec.cluster:
        if _holds_numbers(design.data[name]) and not _holds_numbers(ids[name]):
            numbers = pd.to_numeric(ids[name].astype(object), errors="coerce")
            ids[name] = numbers.fillna(np.inf)  # the words, which name no fitted cluster
    return ids.add_prefix("_gzt_route_")


def _cluster_hashes(design: Design, frame: pd.DataFrame) -> Hashes:
    return hashes(_routes(design, frame))


def _among(design: Design, wanted: Hashes, part: pd.DataFrame) -> pd.DataFrame:
    return part[np.isin(_cluster_hashes(design, as_frame(part)), wanted)]


def _among_pieces(cluster: tuple[str, ...], wanted: Hashes, pieces: Pieces) -> pd.DataFrame:
    return together(*(piece[np.isin(hashes(piece[list(cluster)]), wanted)] for piece in pieces))


class _Predicted(NamedTuple):
    frames: Pieces
    warnings: list[list[str]]  # of each piece


def _labelled(piece: pd.DataFrame) -> pd.DataFrame:
    """A piece with its rows' own index, if that was kept."""
    if LABEL not in piece:
        return piece
    return piece.drop(columns=LABEL).set_axis(pd.Index(piece[LABEL]))


def _conditioned(predict: Predict, new: Pieces, given: Pieces) -> _Predicted:
    results = _Predicted([], [])
    for targets, seen in zip(new, given, strict=True):
        if len(targets):
            with collecting() as messages:
                predictions = predict(_labelled(targets), _labelled(seen))
            results.frames.append(predictions.set_axis(targets.index))
            results.warnings.append(messages)
    return results


def _some_columns(frame: DaskFrame, names: Collection[str]) -> DaskFrame:
    return frame[[name for name in frame.columns if str(name) in names]]


def _prepared(design: Design, others: list[str], part: pd.DataFrame) -> pd.DataFrame:
    """A partition with its routes, and with one hash in place of the `others` columns."""
    frame = as_frame(part)
    mixed = np.zeros(len(frame), np.uint64)
    for name in others:
        values = comparable(frame[name])
        mixed = scramble(mixed ^ (hashed(values) * ~is_missing(values))) + np.uint64(1)
    added = {str(name): ids.array for name, ids in _routes(design, frame).items()}
    digest = (mixed >> _BITS_BEYOND_A_FLOAT).astype(float)
    return frame.drop(columns=others).assign(**added, **{_OTHERS: digest})


def _table(design: Design, frame: DaskFrame, others: list[str]) -> Table:
    used = _some_columns(frame, [*design.usage.named, *others])
    prepare = _Named(partial(_prepared, design, others))
    routes = list(_routes(design, as_frame(_empty(frame))))
    prepared = used.map_partitions(prepare, meta=prepare(_empty(used)))
    names = list(prepared.columns)
    return Table(prepared, names, routes, [*design.spec.cluster, *routes], names)


def _piece_by_piece(predict: Predict, targets: Table, observed: Table) -> OnWorkers:
    """The predictions, from two tables that are divided alike."""
    results = targets.shards.map(partial(_conditioned, predict), observed.shards.futures)
    by_piece = [messages for shard in results.each(attrgetter("warnings")) for messages in shard]
    unlinked = (NOTHING_GIVEN, NOTHING_KNOWN)  # true of the whole only if true of every piece
    for message in unlinked:
        if by_piece and all(message in messages for messages in by_piece):
            warn(message)
    others = (text for messages in by_piece for text in messages if text not in unlinked)
    for message in {text[-40:]: text for text in others}.values():
        warn(qualified(message))
    return results.map(attrgetter("frames"))


def _unused_in_both(design: Design, new: DaskFrame, given: DaskFrame) -> list[str]:
    """The further columns that can tell a row of `new` from one of `given`."""
    shared = shared_columns(new.columns.map(str), given.columns.map(str))
    return [name for name in shared if name not in design.usage.named]


def with_effects(design: Design, table: Table, predict: Predict, new: DaskFrame) -> DaskFrame:
    """The predictions with random effects, from the rows of each cluster in the fitted `table`."""
    frame = _empty(new) if is_dask(new) else as_frame(new, "new")
    meta = predict(frame.iloc[:0], None)  # which also refuses a frame that lacks a column
    if not is_dask(new):
        task = partial(_among_pieces, design.spec.cluster, _cluster_hashes(design, frame))
        return predict(frame, together(*table.shards.each(task)))
    targets = _table(design, new, [])
    targets.shuffle(len(table.shards), table.shards.each(len)[0], labelled=True)
    return targets.restored(_piece_by_piece(predict, targets, table), list(meta), new)


def predicted(design: Design, predict: Predict, new: DaskFrame, given: DaskFrame) -> DaskFrame:
    """The predictions, as a Dask frame if `new` is one, and otherwise as a pandas frame."""
    import dask
    import dask.dataframe as dd

    if not is_dask(new):
        frame = as_frame(new, "new")
        task = _Named(partial(_among, design, _cluster_hashes(design, frame)))
        used = _some_columns(given, [*design.usage.named, *_unused_in_both(design, frame, given)])
        parts = dask.compute(*used.map_partitions(task, meta=_empty(used)).to_delayed())
        return predict(frame, pd.concat(parts))

    meta = predict(_empty(new), None)  # which also refuses a frame that lacks a column
    if given is None:
        return new.map_partitions(_Named(partial(_alone, predict)), meta=meta)
    if not is_dask(given):
        frame = as_frame(given, "given")
        with dask.config.set({"dataframe.convert-string": False}):
            given = dd.from_pandas(frame.set_axis(frame.index.to_flat_index()), 1, sort=False)
    # Shuffle them alike, so that each target meets the rows of its cluster.
    others = _unused_in_both(design, new, given)
    targets = _table(design, new, others)
    seen = _table(design, given, others)
    division = targets.division(targets.rows + seen.rows)
    for table in (targets, seen):
        table.shuffle(*division, labelled=True)
    return targets.restored(_piece_by_piece(predict, targets, seen), list(meta), new)
