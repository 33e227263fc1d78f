"""Deciding the order of a text column: from its labels, or else from the data."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints
from ..data.columns import Column, clean, is_date
from ..data.order import (
    Order,
    Step,
    following,
    has_number,
    is_chosen,
    is_opening,
    naturally_sorted,
    steps_by_custom,
    steps_in_labels,
)
from ..evaluation.factors import MOST_LEVELS
from ..evaluation.scope import Scope
from ..spec import Spec
from .rows import cluster_codes, scope_of
from .usage import Usage

_ABOUT_TIME = re.compile(
    r"vis|time|date|day|dy$|week|wk|month|year|hour|period|phase|wave|session|occasion|order"
    r"|(?<![a-z])(t|age)(?![a-z])",
    re.IGNORECASE,
)
# Shuffled rows repeat this many steps of one order about once in a thousand tables, at most.
_FEWEST_REPEATS = 10


class Clock(NamedTuple):
    """What one column of numbers or dates, or the order of the rows, says of the labels."""

    steps: Counter[Step]  # the clusters in which one label comes directly before another
    ranges: dict[str, tuple[float, float]]  # each label's least and greatest value
    dated: bool = False

    @property
    def planned(self) -> bool:
        """Whether each label has one value of its own, as it has in a visit number."""
        values = {low for low, high in self.ranges.values() if low == high}
        return len(values) == len(self.ranges) > 1


# The clock of each column. That of the rows is under None.
type Clocks = Mapping[str | None, Clock]


def read_clock(values: pd.Categorical, cluster: Ints, times: Floats, dated: bool = False) -> Clock:
    """The order that some times give to labels. In a cluster, a label has its earliest time."""
    known = (values.codes >= 0) & (cluster >= 0) & ~np.isnan(times)
    label = values.codes[known].astype(np.int64)
    cluster = cluster[known]
    times = times[known]
    texts = values.categories.tolist()
    least, greatest = np.full(len(texts), np.inf), np.full(len(texts), -np.inf)
    np.minimum.at(least, label, times)
    np.maximum.at(greatest, label, times)
    ranges = {texts[i]: (least[i], greatest[i]) for i in np.flatnonzero(least <= greatest)}
    pairs, counts = np.unique(_steps(label, cluster, times, len(texts)), return_counts=True)
    steps = [(texts[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs]
    return Clock(Counter(dict(zip(steps, counts.tolist(), strict=True))), ranges, dated)


def _steps(label: Ints, cluster: Ints, times: Floats, count: int) -> Ints:
    """Each step that some cluster takes, as earlier label × count + later label."""
    some_label = np.empty(cluster.max(initial=0) + 1, np.int64)
    some_label[cluster] = label
    if (some_label[cluster] == label).all():  # no cluster has two labels, so save the sorting
        return label[:0]
    rows = np.lexsort((times, cluster))
    rows = rows[~pd.Index((cluster * count + label)[rows]).duplicated()]
    earlier, later = rows[:-1], rows[1:]
    follows = (cluster[earlier] == cluster[later]) & (times[earlier] < times[later])
    return np.asarray((label[earlier] * count + label[later])[follows])


def may_tell_time(name: str, of: str) -> bool:
    """Whether a column's name suggests that it holds the times of the labels in another."""
    return bool(_ABOUT_TIME.search(name)) or name.casefold().startswith(of.casefold())


def clocks_in(
    frame: pd.DataFrame, name: str, spec: Spec, usage: Usage, places: pd.Index | None = None
) -> Clocks:
    """What a frame's times, dates and order of rows say of the order of one column's labels.

    If the frame is a part of a table, `places` says where its rows lie in that.
    """
    values = pd.Categorical(clean(frame[name]))
    cluster = cluster_codes(scope_of(frame, spec.cluster, spec.cluster), spec.cluster)
    clocks: dict[str | None, Clock] = {}
    besides = [name, *spec.cluster, *usage.response]
    for other in frame.columns.drop_duplicates(keep=False).difference(besides, sort=False):
        column = frame[other]
        if is_date(column) or other == spec.visits or may_tell_time(other, name):
            times = _times(column, other == spec.visits)
            if times is not None:
                clocks[other] = read_clock(values, cluster, times, is_date(column))
    rows = np.arange(len(frame)) if places is None else places
    clocks[None] = read_clock(values, cluster, np.asarray(rows, float))
    return clocks


def _times(column: pd.Series, is_visit: bool) -> Floats | None:
    """A column as numbers. The visits may also be an ordered categorical."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return np.where(codes < 0, np.nan, codes) if is_visit and column.cat.ordered else None
    if column.dtype.kind in "iufmM" or is_date(column):
        return np.asarray(clean(column), float)
    return None


def _only_order(labels: Sequence[str], steps: Iterable[Step]) -> tuple[str, ...] | None:
    """The one order that takes every step forwards; None if there are several, or none."""
    order, only = following(labels, steps)
    return tuple(order) if only else None


def _order_by(clock: Clock, labels: Sequence[str], known: list[Step]) -> tuple[str, ...] | None:
    """The order that a clock gives, together with the steps that are known."""
    if clock.planned:
        by_value = sorted(clock.ranges, key=clock.ranges.__getitem__)
        return _only_order(labels, [*pairwise(by_value), *known])
    repeats = clock.steps.total() - len(clock.steps)
    if repeats < _FEWEST_REPEATS and not clock.dated:
        return None
    return _only_order(labels, [*clock.steps, *known])


def _from_clocks(clocks: Clocks, labels: Sequence[str], known: list[Step]) -> Order | None:
    """Visit numbers and dates are believed first. Clocks of equal standing must agree."""
    orders = {name: _order_by(clock, labels, known) for name, clock in clocks.items()}
    if orders.get(None) == tuple(sorted(labels)):  # the rows may have been sorted by the labels
        orders[None] = None
    telling = {name: order for name, order in orders.items() if order}
    firm = [name for name in telling if name and (clocks[name].planned or clocks[name].dated)]
    believed = [name for name in telling if name in firm or not firm]
    if len({telling[name] for name in believed}) != 1:
        return None
    name = believed[0]  # a column if there is one, since the rows come last
    return Order(telling[name], "rows" if name is None else "column", name)


def _speaks_of_time(name: str, labels: Sequence[str]) -> bool:
    return any(map(_ABOUT_TIME.search, (name, *labels))) or any(map(is_opening, labels))


def _may_be_visits(name: str, labels: Sequence[str]) -> bool:
    if len(labels) > MOST_LEVELS:  # identifiers
        return False
    return any(map(has_number, labels)) or _speaks_of_time(name, labels)


def is_open(name: str, values: Column) -> bool:
    """Whether a column holds visits whose labels do not settle their order."""
    if not isinstance(values, pd.Categorical) or is_chosen(values):
        return False
    labels = values.categories.tolist()
    return _may_be_visits(name, labels) and not _only_order(labels, steps_in_labels(labels))


def decide(
    name: str,
    values: Column,
    spec: Spec,
    usage: Usage,
    clocks: Callable[[], Clocks],
    is_time: bool = False,
) -> Order | None:
    """The order of a column's labels, or None. `is_time` says that it is known to hold visits.

    The column of planned visits decides it, or else the labels, the data, and custom in turn.
    A column that has an order already gets None, and so does one that does not hold visits: sites
    and doses may have numbers too, but do not change within a cluster.
    """
    if not isinstance(values, pd.Categorical) or is_chosen(values):
        return None
    labels = values.categories.tolist()
    is_time = is_time or name in (*usage.visits, *usage.axes)
    if not (is_time or _may_be_visits(name, labels)):
        return None
    clocks = cache(clocks)
    in_labels = steps_in_labels(labels)
    planned = clocks().get(spec.visits) if spec.visits not in (None, name) else None
    order = _order_by(planned, labels, []) if planned and planned.planned else None
    if order:
        return Order(order, "column", spec.visits)
    order = _only_order(labels, in_labels)
    reordered = order != tuple(labels)
    if reordered and not (is_time or _speaks_of_time(name, labels) or clocks()[None].steps):
        return None
    if order:
        return Order(order, "labels")
    if from_data := _from_clocks(clocks(), labels, in_labels):
        return from_data
    if order := _only_order(labels, [*in_labels, *steps_by_custom(labels)]):
        return Order(order, "labels")
    by_kind = naturally_sorted(labels)
    return Order(tuple(sorted(by_kind, key=lambda label: not is_opening(label))), "open")


def with_orders(spec: Spec, usage: Usage, frame: pd.DataFrame, scope: Scope) -> Spec:
    """The specification with a decision for each column that it lacks one for."""
    orders = dict(spec.orders)
    for name in usage.orderable:
        if name not in orders:
            clocks = partial(clocks_in, frame, name, spec, usage)
            if order := decide(name, scope.column(name), spec, usage, clocks):
                orders[name] = order
    return spec if orders == spec.orders else replace(spec, orders=orders)
