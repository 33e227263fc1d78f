"""The values of a term as numbers or as labels, with errors that name the row at fault."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints
from ...io.spelling.strays import MOST_NUMERIC_LEVELS, has_strays, number_like
from ...runtime.errors import listed
from ..data.columns import as_levels
from ..data.labels import places
from ..data.order import Order, check_order, warn_of_order
from ..data.rounding import merged_levels
from ..language import names
from ..language.r_functions import Coded

# Names a row, a pair or a cluster in a message, given its number.
type Namer = Callable[[int], str]


class Scope(NamedTuple):
    """The rows, or pairs, that code is run on."""

    values: Mapping[str, Any]  # by token
    size: int
    locate: Namer
    free_text: frozenset[str] = frozenset()  # the tokens that hold undeclared text
    weights: Floats | None = None  # how many pairs each stands for
    rounding: Mapping[str, float] | None = None  # for pairs, the error in each term's values
    orders: Mapping[str, Order] | None = None  # by column, where an order has been decided

    def column(self, name: str) -> Any:
        """The values of a column of the data."""
        return self.values[names.token(name)]

    def locate_pair(self, a: Ints, b: Ints, pair: int) -> str:
        """Name one of the pairs of rows a and b."""
        return " and ".join(map(self.locate, sorted([int(a[pair]), int(b[pair])])))

    def take(self, chosen: Ints) -> "Scope":
        """Some of the rows."""
        values = {
            name: {k: v[chosen] for k, v in value.items()}
            if isinstance(value, dict)
            else value[chosen]
            for name, value in self.values.items()
        }
        return self._replace(
            values=values,
            size=len(chosen),
            locate=lambda i: self.locate(int(chosen[i])),
            weights=None,
        )


def order_of(code: str, levels: pd.Index, scope: Scope) -> Order | None:
    """The order of the column whose labels some code gives, as `visit` and `C(visit)` do."""
    columns = names.columns_in(code)
    order = (scope.orders or {}).get(columns[0]) if len(columns) == 1 else None
    return order if order and set(map(str, levels)) <= set(order.labels) else None


def in_order(levels: pd.Index, declared: bool, code: str, label: str, scope: Scope) -> pd.Index:
    """The levels of some code, for a term whose meaning depends on their order."""
    order = order_of(code, levels, scope)
    if order is None:
        check_order(levels, label, declared)
        return levels
    if order.source == "open" and len(levels) > 1:
        warn_of_order(order.arranged(levels), label, names.columns_in(code)[0])
    return order.arranged(levels)


def is_labels(values: Any) -> bool:
    """Whether computed values are labels rather than numbers."""
    kind = getattr(getattr(values, "dtype", None), "kind", "")
    return isinstance(values, Coded) or kind in ("O", "U", "S", "T")


def as_numbers(values: Any, label: str, scope: Scope, code: str = "") -> Floats:
    """One finite number for each row, or an error that names the row at fault."""
    if is_labels(values):
        levels = as_levels(values.values if isinstance(values, Coded) else values)
        if levels.categories.dtype.kind not in "iufb":
            check_not_numbers(levels, names.shown(code) or label, scope)
            raise ValueError(
                f"{label} needs numbers, but has labels such as {listed(levels.categories, 3)}. "
                "Convert them to numbers or dates."
            )
        values = np.asarray(levels)
    if np.iscomplexobj(values):
        raise ValueError(f"{label} is not a real number. Is a negative number raised to a power?")
    numbers = np.asarray(values, dtype=float)
    if numbers.ndim == 0:
        numbers = np.full(scope.size, numbers)
    if numbers.shape != (scope.size,):
        raise ValueError(
            f"{label} must give one value for each row, but has shape {numbers.shape}."
        )
    check_finite(numbers, label, scope)
    return numbers


def check_finite(values: Floats, label: str, scope: Scope) -> None:
    """Name the first row at which a term is infinite or undefined."""
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        value = "undefined" if np.isnan(values[bad[0]]) else str(values[bad[0]])
        others = f" and {len(bad) - 1} more" if len(bad) > 1 else ""
        remedy = "Correct or remove those values, or change the term."
        if "gap(" in label and "log" in label:
            remedy = "Tied values have a gap of 0; try log1p(gap(x))."
        raise ValueError(f"{label} is {value} at {scope.locate(int(bad[0]))}{others}. {remedy}")


def _counts(levels: pd.Categorical) -> Ints:
    return np.bincount(levels.codes[levels.codes >= 0], minlength=len(levels.categories))


def check_not_numbers(values: Any, column: str, scope: Scope) -> None:
    """Refuse text that is really numbers, naming the value that kept it from being read so."""
    levels = as_levels(values)
    texts = [str(level) for level in levels.categories.tolist()]
    numeric = number_like(texts)
    if numeric.any() and has_strays(numeric, _counts(levels)):
        row = int(np.flatnonzero(~numeric[levels.codes])[0])
        raise ValueError(
            f"Column {column!r} holds numbers, but {scope.locate(row)} has {levels[row]!r}. "
            "Correct it or make it missing; if the values are labels, write "
            f"C({names.quoted(column)})."
        )
    if len(texts) <= MOST_NUMERIC_LEVELS:
        return
    dated = all(re.match(r"\d{1,4}[-/]\d{1,2}[-/]\d{2,4}\b", text) for text in texts)
    if numeric.all() or dated:
        kind = "dates" if dated else "numbers"
        raise ValueError(
            f"Column {column!r} holds {kind} stored as text, such as {listed(texts, 3)}. Convert "
            f"it to {kind}; if the values are labels, write C({names.quoted(column)})."
        )


def without_rounding(values: Any, levels: pd.Index | None = None) -> Any:
    """Labels, with numbers made equal that differ by rounding from each other or from `levels`."""
    if getattr(getattr(values, "dtype", None), "kind", "") != "f":
        return values
    known = levels.to_numpy(float) if levels is not None and levels.dtype.kind in "if" else None
    return merged_levels(np.asarray(values, dtype=float), known)


def complete_levels(values: Any, label: str, scope: Scope) -> pd.Categorical:
    """Values as labels, none of them missing."""
    labels = as_levels(values)
    if (labels.codes < 0).any():
        raise ValueError(f"{label} has no value at {scope.locate(int(np.argmin(labels.codes)))}.")
    return labels


def known_levels(values: Any, levels: pd.Index, label: str, scope: Scope) -> pd.Categorical:
    """Values as labels with the levels of the training data."""
    labels = complete_levels(values, label, scope)
    if labels.categories is levels and not labels.ordered:
        return labels
    known = levels.get_indexer(labels.categories)
    if (known < 0).any():  # a file may give "3" where the training frame had 3
        known = places(levels.tolist(), labels.categories.tolist(), label)
    codes = known[labels.codes]
    if (codes < 0).any():
        row = int(np.argmin(codes))
        raise ValueError(
            f"{label} has the level {str(labels[row])!r} at {scope.locate(row)}, which the model "
            f"has not seen. Its levels are {listed(levels)}."
        )
    return pd.Categorical.from_codes(codes, levels)
