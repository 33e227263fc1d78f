"""The response as numbers, whatever it is in the data, and what a family asks of the formulas."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints, scramble
from ...core.layout import Layout
from ...families import wider_families
from ...families.base import Column, Family, Reading
from ...families.joining import Joint
from ...families.joining.copula import MOST_ROWS, MOST_ROWS_WITH_EFFECTS
from ...families.links import Link
from ...runtime.errors import listed
from ..data.columns import as_levels, sortable
from ..data.labels import number_of, places
from ..data.order import is_chosen
from ..evaluation.expression import Context, Expression
from ..evaluation.factors import flattened, with_reference
from ..evaluation.flags import logical_columns
from ..evaluation.scope import Namer, Scope, as_numbers, check_not_numbers, is_labels
from ..language import names
from ..language.formula import Formula
from ..selection.usage import Usage


class Responses(NamedTuple):
    """The fields of a `Likelihood` that hold what was observed."""

    y: Floats
    known: Floats | None
    keys: Ints | None

    def take(self, rows: Ints) -> "Responses":
        """Some of the rows."""
        known = None if self.known is None else self.known[rows]
        keys = None if self.keys is None else self.keys[rows]
        return Responses(self.y[rows], known, keys)


class ResponseDesign:
    """Reads the response. `learn` fixes its levels, and lets the family learn what it needs."""

    def __init__(
        self, usage: Usage, context: Context, data: pd.DataFrame, joint: Joint, link: Link
    ) -> None:
        self._code = usage.formulas["mean"].response
        self._joint = joint
        self._family = joint.family
        self._link = link
        self.name = names.shown(self._code or "y")
        self._expression = Expression(self._code or "0", f"The response {self.name}", context)
        self._logical = logical_columns(data, [*usage.response, *usage.known])
        # A group's label says nothing of a row, and its code depends on the other rows at hand.
        self._identifying = sorted({*usage.valued, *usage.weights})
        # The number of each label, in order, if the response has labels.
        self.labels: dict[str, float] | None = None

    def _as_column(self, values: object, scope: Scope) -> Column:
        label = self._expression.label
        if not (self._family.discrete and is_labels(values)):
            numbers = as_numbers(values, label, scope, self._expression.code)
            return Column(numbers, self.name, scope.locate)
        if self._code in scope.free_text:
            check_not_numbers(values, self.name, scope)
        coded = flattened(values)
        declared = is_labels(coded.values) and self._code not in scope.free_text
        labels = pd.Categorical(coded.values) if declared else as_levels(coded.values)
        chosen = is_chosen(labels)
        if coded.levels is not None:
            labels = _in_listed_order(labels, coded.levels, label)
            chosen = True
        if coded.reference is not None:
            levels = with_reference(labels.categories, coded.reference, label)
            labels = labels.reorder_categories(levels, ordered=True)
            chosen = True
        column = Column(labels, self.name, scope.locate, chosen)
        column.refuse(labels.codes < 0, "undefined", "Correct the formula, or drop those rows.")
        return column

    def _numbers(self, column: Column, scope: Scope) -> Floats:
        values = column.values
        label = self._expression.label
        if self.labels is None:
            return as_numbers(values, label, scope, self._expression.code)
        values = as_levels(values)
        given = values.categories.tolist()
        numbers = list(self.labels.values())
        known = places(self.labels, given, label)
        if all(number_of(level) is None for level in self.labels):  # so 0 and 1 can mean no and yes
            known = np.maximum(known, places(numbers, given, label))
        known = known[values.codes]
        column._replace(name=label).refuse(
            known < 0, "at no known level", f"The levels are {listed(self.labels)}."
        )
        return np.array(numbers)[known]

    def known(self, scope: Scope) -> Floats | None:
        """Each row's number of trials or its censoring, if the family has such a column."""
        name = self._family.column
        column = None
        if name is not None and names.token(name) in scope.values:
            column = Column(scope.column(name), name, scope.locate, logical=name in self._logical)
        return self._family.read_known(column, scope.size)

    def _keys(self, scope: Scope, known: Floats | None) -> Ints | None:
        """A hash of each row's covariates as the data have them, so no rounding moves it."""
        if not self._joint.points:  # only integration needs them
            return None
        present = [token for token in map(names.token, self._identifying) if token in scope.values]
        mixed = np.zeros(scope.size, np.uint64)
        for values in [*(sortable(scope.values[token]) for token in present), known]:
            if values is not None:
                mixed = scramble(mixed ^ (values + 0.0).view(np.uint64)) + np.uint64(1)
        return mixed.view(np.int64)

    def _read(self, column: Column, scope: Scope) -> Reading:
        y = self._numbers(column, scope)
        known = self.known(scope)
        reading = Reading(y, known, self.name, scope.locate, self._link, self.labels)
        if self._code:
            self._family.check(reading)
        return reading

    def learn(self, scope: Scope) -> Responses:
        """The training rows' responses."""
        values = self._expression(scope)
        column = self._as_column(values, scope)
        self.labels = self._family.levels(column)
        reading = self._read(column, scope)
        if self.labels is None and (self.name in self._logical or np.asarray(values).dtype == bool):
            reading = reading._replace(labels={"False": 0.0, "True": 1.0})
        self._family.learn(reading if self._code else None)
        return Responses(reading.y, reading.known, self._keys(scope, reading.known))

    def __call__(self, scope: Scope) -> Responses:
        """The responses of other rows."""
        reading = self._read(self._as_column(self._expression(scope), scope), scope)
        return Responses(reading.y, reading.known, self._keys(scope, reading.known))

    def labelled(self, y: Floats) -> Floats | pd.Categorical:
        """Numbers as the data had them: as labels, if they were."""
        if self.labels is None:
            return y
        codes = np.where(np.isnan(y), -1, np.searchsorted(list(self.labels.values()), y))
        return pd.Categorical.from_codes(codes, pd.Index(list(self.labels)), ordered=True)


def _in_listed_order(labels: pd.Categorical, wanted: Iterable[object], what: str) -> pd.Categorical:
    """Labels with the levels that `factor(y, levels=)` lists."""
    labels = as_levels(labels)
    order = pd.Index([str(level) for level in wanted])
    known = places(order, labels.categories.tolist(), what)
    if (known < 0).any():
        lacking = labels.categories[known < 0]
        raise ValueError(f"{what} leaves out {listed(lacking)} in levels=. List them all.")
    return pd.Categorical.from_codes(np.append(known, -1)[labels.codes], order, ordered=True)


def check_formulas(family: Family, formulas: Mapping[str, Formula]) -> None:
    """Refuse the terms that a family has no use for."""
    what = family.argument
    variance = formulas["variance"]
    if not family.has_dispersion and (variance.factors or variance.random):
        wider = " or ".join(f'family="{name}"' for name in wider_families(family.name))
        remedy = f"; for responses that vary more than that, use {wider}" if wider else ""
        raise ValueError(
            f"With {what} the mean fixes the variance, so variance= has nothing to model. Remove "
            f"it{remedy}."
        )


def check_sizes(layout: Layout, sampled: Ints, name: Namer, mixed: bool) -> None:
    """Refuse clusters too large to integrate. `sampled` are those that need points."""
    most = MOST_ROWS_WITH_EFFECTS if mixed else MOST_ROWS
    if len(sampled) and layout.sizes[sampled].max() > most:
        worst = int(sampled[np.argmax(layout.sizes[sampled])])
        beside = ", beside random terms," if mixed else ""
        raise ValueError(
            f"Cluster {name(worst)} has {layout.sizes[worst]:,} rows. With this family and a "
            f"correlation that differs between pairs{beside} the limit is {most}, since each "
            'cluster needs an integral of that many dimensions. "~ exchangeable()" has no limit.'
        )
