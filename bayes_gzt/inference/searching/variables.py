"""What a search for a covariance needs to know of the columns that it may use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...core.arrays import Ints, ranks
from ...design.data.columns import (
    as_levels,
    clean,
    is_free_text,
    is_missing,
    pick,
    row_name,
    sortable,
)
from ...design.data.order import arranged, check_order, warn_of_order
from ...design.design import Design
from ...design.evaluation.scope import Scope, check_finite, check_not_numbers, without_rounding
from ...design.language import names
from ...runtime.errors import counted

# A level needs this many rows to be given a variance or a correlation of its own.
_FEWEST_ROWS = 5


@dataclass(frozen=True)
class Variable:
    """A column, on the rows that have a response."""

    text: str  # as a formula names it
    numeric: bool
    codes: Ints  # equal, and ordered, as the values are
    cluster: Ints
    labelled: bool  # whether it holds labels, and so is a factor without `C()`

    @property
    def factor(self) -> str:
        """The term that gives each value a coefficient."""
        return self.text if self.labelled else f"C({self.text})"

    @property
    def term(self) -> str:
        """The term that the mean's use of it suggests."""
        return self.text if self.numeric else self.factor

    @cached_property
    def levels(self) -> int:
        """The number of distinct values."""
        return int(self.codes.max()) + 1

    @cached_property
    def _distinct(self) -> Ints:
        """One row for each value that each cluster has."""
        return np.unique(ranks(self.cluster, self.codes), return_index=True)[1]

    @property
    def most_in_a_cluster(self) -> int:
        """The most distinct values that one cluster has."""
        return int(np.bincount(self.cluster[self._distinct]).max())

    @property
    def fewest_clusters(self) -> int:
        """How many clusters have the value that is in the fewest."""
        return int(np.bincount(self.codes[self._distinct]).min())

    @property
    def varies(self) -> bool:
        """Whether it varies within some cluster."""
        return self.most_in_a_cluster > 1

    @property
    def supported(self) -> bool:
        """Whether every value has enough rows for a parameter of its own."""
        return bool(np.bincount(self.codes).min() >= _FEWEST_ROWS)

    def repeats(self, *others: "Variable") -> bool:
        """Whether two rows of some cluster agree in this and in all the others."""
        key = ranks(self.cluster, self.codes, *(other.codes for other in others))
        return bool(key.max() + 1 < len(key))


def _variable(design: Design, data: pd.DataFrame, name: str) -> Variable:
    rows = design.selection
    values = arranged(clean(pick(data, name)), design.order_of(data, name))
    values = values[rows.positions[rows.observed]]
    labelled = isinstance(values, pd.Categorical)
    as_labels, as_values = design.formulas["mean"].columns_by_use()
    numeric = not labelled and (name in as_values or name not in as_labels)
    codes = ranks(sortable(without_rounding(values)))
    return Variable(names.quoted(name), numeric, codes, rows.cluster[rows.observed], labelled)


def named(design: Design, data: pd.DataFrame, name: str, argument: str) -> Variable:
    """A column that the user named, which must be usable in every row of the model."""
    if not isinstance(name, str):
        raise TypeError(f"{argument} takes the name of a column, not {type(name).__name__}.")
    column = pick(data, name)
    positions = design.selection.positions
    if name in (*design.usage.response, *design.spec.cluster):
        role = "cluster" if name in design.spec.cluster else "response"
        raise ValueError(f"{argument} cannot be {name!r}, which is the {role}.")
    values = clean(column)[positions]
    scope = Scope({}, len(positions), lambda i: row_name(data.index, int(positions[i])))
    absent = is_missing(values)
    if absent.any():
        raise ValueError(
            f"Column {name!r} is missing in {counted(absent.sum(), 'row')} of the model, first at "
            f"{scope.locate(int(np.argmax(absent)))}. Models can be compared only on the same "
            "rows, so fill those or remove them from the data."
        )
    if not isinstance(values, pd.Categorical):
        check_finite(values, f"Column {name!r}", scope)
    elif is_free_text(column):
        check_not_numbers(values, name, scope)
    variable = _variable(design, data, name)
    if variable.levels == 1:
        raise ValueError(f"{argument} cannot be {name!r}, which has only one value.")
    return variable


def time_of(design: Design, data: pd.DataFrame, name: str) -> Variable:
    """The column of times. Numbers stay numbers, even where the mean takes them as labels."""
    time = named(design, data, name, "time")
    if not time.varies:
        raise ValueError(
            f"time={name!r} is constant within every cluster, so it cannot order their rows. "
            "Check cluster=, or leave time out."
        )
    if time.labelled:
        levels = as_levels(clean(pick(data, name))[design.selection.positions])
        order, what = design.order_of(data, name, is_time=True), f"The search over {name}"
        if order is None:
            check_order(levels.categories, what, bool(levels.ordered))
        elif order.source == "open":
            warn_of_order(order.arranged(levels.categories), what, name)
    return replace(time, numeric=not time.labelled)


def covariates_of(design: Design, besides: Sequence[str]) -> list[Variable]:
    """The columns of the mean's terms."""
    used = names.columns_in(" ".join(design.formulas["mean"].factors))
    taken = {*besides, *design.spec.cluster, *design.usage.response}
    return [_variable(design, design.data, name) for name in used if name not in taken]
