"""The order of a text column's labels, such as its visits.

A model decides it once for each column, and keeps the decision in its `Spec`. Structures, ordered
contrasts, tables of means, plots and the report all follow it. The reference level and the names
of coefficients stay alphabetical, as in R, unless the user gives the order.
"""

import re
from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from heapq import heappop, heappush
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ...runtime.errors import listed, warn
from .columns import Column

_NUMBER = re.compile(r"(?:(?<!\w)[-−])?\d+(?:\.\d+)?")
# In these the first number that differs decides: 2024-01-31, and 09:30.
_LARGEST_UNIT_FIRST = re.compile(r"\d{4}-\d\d(-\d\d.*)?|\d\d?(:\d\d)+")
# Separators and plurals, which do not make "1 week" and "2_weeks" labels of different kinds.
_SPELLING = re.compile(r"(?<=[a-z]{2})s(?![a-z])|[\s_.-]")
# The visits that by custom come before all others, in their own order.
_OPENING_VISITS = ("screening", "baseline", "pre", "pretest", "before")

type Step = tuple[str, str]  # a label, and one that comes later


class Order(NamedTuple):
    """A column's labels from first to last, and what decided that.

    "given" is `levels=`. "saved" is the alphabetical order with which an earlier release fitted a
    saved result. "open" means that nothing settles it, so the labels are merely sorted.
    """

    labels: tuple[str, ...]
    source: Literal["given", "labels", "column", "rows", "saved", "open"]
    column: str | None = None  # the column of numbers or dates that decided it

    def ranks(self, labels: Iterable[object]) -> list[int]:
        """The place of each of some labels. Any that it does not have come last."""
        place = {label: i for i, label in enumerate(self.labels)}
        return [place.get(str(label), len(place)) for label in labels]

    def arranged(self, levels: pd.Index) -> pd.Index:
        """Some of the labels, in this order."""
        return levels[np.argsort(self.ranks(levels), kind="stable")]


def arranged(values: Column, order: Order | None) -> Column:
    """A column with its labels in an order, if it has one."""
    if order is None or not isinstance(values, pd.Categorical):
        return values
    return values.reorder_categories(order.arranged(values.categories))


def following[T: (str, int)](
    labels: Sequence[T], steps: Iterable[tuple[T, T]]
) -> tuple[list[T], bool]:
    """An order that takes every step forwards, and whether it is the only one.

    Labels are sorted as far as the steps leave them open, and wholly if the steps form a circle.
    """
    graph: TopologicalSorter[T] = TopologicalSorter(dict.fromkeys(labels, ()))
    for first, second in steps:
        graph.add(second, first)
    try:
        graph.prepare()
    except CycleError:
        return sorted(labels), False
    order: list[T] = []
    ready: list[T] = []
    only = True
    while graph.is_active():
        for label in graph.get_ready():
            heappush(ready, label)
        only &= len(ready) == 1
        order.append(heappop(ready))
        graph.done(order[-1])
    return order, only


def is_alphabetical(levels: Iterable[object]) -> bool:
    """Whether levels are text in the order that sorting gives, which nobody need have chosen."""
    texts = list(levels)
    return all(isinstance(text, str) for text in texts) and texts == sorted(map(str, texts))


def is_chosen(values: pd.Categorical) -> bool:
    """Whether the order of a column's levels is the user's own, or that of numbers."""
    return bool(values.ordered) or not is_alphabetical(values.categories)


def _kind(label: str) -> str:
    """What a label is without its numbers: "Week 2" and "week_12" are of one kind."""
    return _SPELLING.sub("", _NUMBER.sub("#", label.casefold()))


def _numbers(label: str) -> list[float]:
    return [float(number.replace("−", "-")) for number in _NUMBER.findall(label)]


def has_number(label: str) -> bool:
    """Whether a label holds a number."""
    return bool(_NUMBER.search(label))


def is_opening(label: str) -> bool:
    """Whether a label names a visit that by custom comes first, as "Baseline" does."""
    return _kind(label) in _OPENING_VISITS


def _precedes(first: str, second: str) -> bool:
    """Whether the numbers in two labels put the first one earlier, however they are read."""
    if _kind(first) != _kind(second):
        return False
    early, late = _numbers(first), _numbers(second)
    if _LARGEST_UNIT_FIRST.fullmatch(first):
        return early < late
    return early != late and all(a <= b for a, b in zip(early, late, strict=True))


def naturally_sorted(labels: Iterable[str]) -> list[str]:
    """Labels of one kind together, in the order of their numbers."""
    return sorted(labels, key=lambda label: (_kind(label), _numbers(label), label))


def steps_in_labels(labels: Iterable[str]) -> list[Step]:
    """What the labels themselves say of their order, by their numbers or as A, B and C do."""
    texts = naturally_sorted(labels)
    endings = "".join(text[-1].casefold() for text in texts)
    if len({text[:-1] for text in texts}) == 1 and "abcdefghijklmnopqrstuvwxyz".startswith(endings):
        return list(pairwise(texts))
    return [step for step in pairwise(texts) if _precedes(*step)]


def steps_by_custom(labels: Iterable[str]) -> list[Step]:
    """That "Baseline" and its like come first, unless a label such as "Day -7" may be earlier."""
    texts = list(labels)
    opening = sorted(filter(is_opening, texts), key=lambda text: _OPENING_VISITS.index(_kind(text)))
    later = [text for text in texts if not is_opening(text) and min(_numbers(text), default=1) > 0]
    return [*pairwise(opening), *((first, text) for first in opening for text in later)]


def warn_of_order(levels: Iterable[object], what: str, column: str = "visit") -> None:
    """Ask for an order that nothing settles. `what` is the thing that depends on it."""
    warn(
        f"{what} depends on the order of its levels, which the labels and the data leave open. "
        f"It takes them in alphabetical order, with numbers by their size: {listed(levels)}. Give "
        f"the order with levels={{{column!r}: [...]}}, or name a column of numbers that has it, as "
        f"in levels={{{column!r}: 'number'}} (--levels on the command line)."
    )


def check_order(levels: pd.Index, what: str, declared: bool = False) -> None:
    """Warn if levels are in alphabetical order, and nothing shows that this order is meant.

    It is for levels that have no `Order`: those that a formula computes, and those of an ordered
    categorical, which `declared` says. Their order is doubted only if their numbers contradict it.
    """
    if len(levels) < 2 or not is_alphabetical(levels):
        return
    steps = steps_in_labels(levels)
    contradicted = any(first > second for first, second in steps)
    if contradicted or not (declared or len(steps) == len(levels) - 1):
        warn(
            f"{what} depends on the order of its levels, which is alphabetical: {listed(levels)}. "
            "If that is not the order you mean, give it with Model(..., levels={column: [...]}) "
            "(--levels on the command line), or in a contrast with C(x, contr.poly, levels=[...])."
        )
