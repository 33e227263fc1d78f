"""The order of each column's labels, from `levels=` or from the whole table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from ..design.data import given_levels
from ..design.data.columns import clean, is_date, pick, sortable
from ..design.data.given_levels import GivenLevels
from ..design.selection import chronology
from ..design.selection.chronology import Clock, Clocks
from ..design.selection.usage import Usage
from ..design.spec import Spec
from .columns import MOST_LEVELS
from .source import restored, with_column
from .table import Pieces, Table, header_of, own_names
from .workers import DaskFrame


def _telling_rows(levels: GivenLevels, frame: pd.DataFrame) -> pd.DataFrame:
    """A row of each label, or those with its least and greatest value in the sorting column."""
    telling = np.zeros(len(frame), bool)
    for name, wanted in levels.items():
        labels = frame[str(name)].factorize()[0]
        telling |= ~pd.Index(labels).duplicated()
        if isinstance(wanted, str):
            times = clean(frame[wanted])
            known = pd.Series(sortable(times))[~pd.isna(times)]
            by_label = known.groupby(labels[known.index])
            telling[[*by_label.idxmin(), *by_label.idxmax()]] = True
    return frame[telling]


def _with_categories(levels: pd.Index, column: pd.Series) -> pd.Series:
    name = str(column.name)
    ordered = given_levels.with_categories(column.to_frame(name), {name: levels})
    return ordered[name].rename(column.name)


def with_levels(spec: Spec, frame: DaskFrame, levels: GivenLevels | None) -> tuple[Spec, DaskFrame]:
    """A specification and a frame in which some columns have the order that the user gave."""
    names = list(dict.fromkeys(given_levels.sorting_columns(levels)))
    if not (levels and names):
        return spec, frame
    for name in names:
        pick(header_of(frame), name)
    frame = restored(frame)
    table = Table(frame, names, spec.cluster)
    for name in levels:
        table.columns[str(name)].check_not_rounded(str(name))
    rows = pd.concat(table.of_partitions(partial(_telling_rows, levels)), ignore_index=True)
    categories = given_levels.categories_of(rows, levels)
    for name, order in categories.items():
        dtype = pd.CategoricalDtype(order, ordered=True)
        frame = with_column(frame, own_names(frame)[name], partial(_with_categories, order), dtype)
    return replace(spec, orders={**spec.orders, **given_levels.orders_of(categories)}), frame


def _added(clocks: Sequence[Clock]) -> Clock:
    ranges: dict[str, tuple[float, float]] = {}
    for clock in clocks:
        for label, (low, high) in clock.ranges.items():
            least, greatest = ranges.get(label, (low, high))
            ranges[label] = (min(least, low), max(greatest, high))
    steps = sum((clock.steps for clock in clocks), Counter[tuple[str, str]]())
    return Clock(steps, ranges, any(clock.dated for clock in clocks))


def _total(*of_pieces: Clocks) -> Clocks:
    """The clocks of all the clusters, from those of some at a time."""
    names = dict.fromkeys(name for clocks in of_pieces for name in clocks)
    return {
        name: _added([clocks[name] for clocks in of_pieces if name in clocks]) for name in names
    }


def _clocks_of_shard(name: str, spec: Spec, usage: Usage, pieces: Pieces) -> Clocks:
    return _total(*(chronology.clocks_in(p, name, spec, usage, p.index) for p in pieces))


def _has_only_dates(column: pd.Series) -> pd.Series:
    return pd.Series([is_date(column) or column.isna().all()])


def _clock_columns(frame: DaskFrame, spec: Spec, labelled: Sequence[str]) -> list[str]:
    """The columns that may tell the times of some others, whether or not the model uses them."""
    header = header_of(frame)
    names = []
    for name, dtype in frame.dtypes.items():
        text = str(name)
        if list(header.columns).count(text) > 1:
            continue
        timed = any(chronology.may_tell_time(text, of) for of in labelled)
        if pd.api.types.is_object_dtype(dtype):
            dated = frame[name].map_partitions(_has_only_dates, meta=(None, bool)).all().compute()
        else:
            dated = is_date(pd.Series([], dtype=dtype))
        if dated or text == spec.visits or (timed and dtype.kind in "iufm"):
            names.append(text)
    return names


def with_orders(spec: Spec, table: Table) -> Spec:
    """The specification with the decisions that a design of all the rows would make."""
    usage = Usage(spec, table.columns)
    for name in usage.axes:
        if table.columns[name].free_text:
            raise ValueError(
                f"The structure runs along {name!r}, which holds text with more than "
                f"{MOST_LEVELS:,} values. Convert it to numbers or dates."
            )
    undecided = {
        name: pd.Categorical([], dtype=table.columns[name].dtype)
        for name in usage.orderable
        if name not in spec.orders and table.columns[name].dtype is not None
    }

    @cache
    def timed_table() -> tuple[Table, list[str]]:
        """A table with the clocks, which takes another shuffle if the model's lacks some."""
        names = _clock_columns(table.source, spec, list(undecided))
        if set(names) <= table.columns.keys():
            return table, names
        wanted = list(dict.fromkeys([*spec.cluster, *undecided, *names]))
        wider = Table(table.source, wanted, spec.cluster, table.ids)
        wider.shuffle(*wider.division())
        return wider, names

    def clocks(name: str) -> Clocks:
        timed, names = timed_table()
        total = timed.shards.map(partial(_clocks_of_shard, name, spec, usage)).reduced(_total)
        return {column: total[column] for column in [*names, None] if column in total}

    orders = dict(spec.orders)
    for name, labels in undecided.items():
        if order := chronology.decide(name, labels, spec, usage, partial(clocks, name)):
            orders[name] = order
    return replace(spec, orders=orders)
