"""A named structure in the correlation formula: from rows to how far apart each pair is."""

import ast
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints, ranks
from ...runtime.errors import suggestion
from ...structures import STRUCTURES
from ...structures.base import Separation, Survey
from ...structures.named import DISTANCE, EARLIER, LEVEL, Named
from ..data.columns import as_levels, sortable
from ..data.rounding import last_digits
from ..evaluation.expression import Context, Expression
from ..evaluation.factors import Levels, flattened
from ..evaluation.scope import (
    Namer,
    Scope,
    as_numbers,
    check_not_numbers,
    complete_levels,
    in_order,
    is_labels,
    known_levels,
    without_rounding,
)
from ..language import names
from ..language.formula import standard_call
from ..language.operators import Value
from ..language.r_functions import Coded

# A lag this near to a whole number is one, but for rounding.
_WHOLE = 1e-8


class Places(NamedTuple):
    """What a structure knows of each row."""

    axes: list[Floats]
    level: Ints  # of `by=`
    part: Ints  # of `within=`

    def distances(self, a: Ints, b: Ints) -> Floats:
        """How far apart the pairs of rows a and b are; zero if they lie in different parts."""
        distance = np.sqrt(sum(((x[a] - x[b]) ** 2 for x in self.axes), np.zeros(len(a))))
        distance[distance <= sum(map(last_digits, self.axes))] = 0
        return np.asarray(distance * (self.part[a] == self.part[b]))


class StructureDesign:
    """A structure's call, evaluated on rows and pairs of rows.

    The training data come first, and fix the visits, the levels of `by=` and the parameters.
    """

    def __init__(self, code: str, context: Context) -> None:
        call = standard_call(code)
        self.text = names.shown(code)
        self.kind = STRUCTURES[ast.unparse(call.func)]
        self._label = f"The structure {self.text}"
        self.axes = [Expression(ast.unparse(node), self._label, context) for node in call.args]
        given = {str(keyword.arg): keyword.value for keyword in call.keywords}
        known = {"by", "within", *self.kind.options}
        for name in given.keys() - known:
            hint = suggestion(name, sorted(known))
            hint = "Use exponential(t, nugget=True)." if name == "nugget" else hint
            raise ValueError(f"{self._label} has no option {name!r}. {hint}")
        self.by, self.within = (
            Expression(ast.unparse(given.pop(name)), self._label, context)
            if name in given
            else None
            for name in ("by", "within")
        )
        try:
            self._options = {name: ast.literal_eval(node) for name, node in given.items()}
        except ValueError:
            example = "2" if self.kind.positional else "nugget=True"
            raise ValueError(f"{self._label} takes plain values, such as {example}.") from None
        self._visits: pd.Index | None = None
        self._levels: pd.Index | None = None
        self._largest: Ints | None = None
        self.named: Named | None = None

    @property
    def markov(self) -> bool:
        """Whether its rows form series, which Kalman's filter can solve."""
        return self.kind.markov and len(self.axes) == 1

    def _learn_visits(self, values: Value, scope: Scope) -> pd.Index:
        argument = self.axes[0]
        if isinstance(values, Coded):
            return Levels(values, argument, scope, exact=False, steps=True).levels
        if argument.code in scope.free_text:
            check_not_numbers(values, names.shown(argument.code), scope)
        used = as_levels(without_rounding(values))
        # A visit that no used row has still lies between its neighbours.
        visits = (
            pd.Categorical(values).categories if self.kind.reads == "steps" else used.categories
        )
        return in_order(visits, bool(used.ordered), argument.code, self._label, scope)

    def _axis(self, argument: Expression, scope: Scope) -> Floats:
        values = argument(scope)
        reads = self.kind.reads
        if reads == "coordinates" or (reads == "steps" and not is_labels(values)):
            return as_numbers(values, self._label, scope, argument.code)
        if self._visits is None:
            self._visits = self._learn_visits(values, scope)
        labels = without_rounding(flattened(values).values, self._visits)
        return known_levels(labels, self._visits, self._label, scope).codes * 1.0

    def on_rows(self, scope: Scope, cluster: Ints) -> Places:
        """Where each row lies."""
        level = part = np.zeros(scope.size, np.int64)
        unit = cluster  # the rows that the structure correlates
        if self.within:
            series = flattened(self.within(scope)).values
            part = ranks(sortable(complete_levels(series, self._label, scope)))
            unit = ranks(cluster, part)
        if self.by:
            values = flattened(self.by(scope)).values
            self._levels = as_levels(values).categories if self._levels is None else self._levels
            level = known_levels(values, self._levels, self._label, scope).codes.astype(np.int64)
        level_of_unit = np.empty(unit.max() + 1, np.int64)
        level_of_unit[unit] = level
        varies = level_of_unit[unit] != level
        if varies.any():
            raise ValueError(
                f"{self._label} needs by= to be constant in a cluster, but it varies in that of "
                f"{scope.locate(int(np.argmax(varies)))}. To keep its levels uncorrelated, also "
                "give it as within=."
            )
        if self._largest is None:
            self._largest = np.zeros(level.max() + 1, np.int64)
            np.maximum.at(self._largest, level_of_unit, np.bincount(unit))
        return Places([self._axis(argument, scope) for argument in self.axes], level, part)

    def on_pairs(self, rows: Places, a: Ints, b: Ints, weights: Floats, locate: Namer) -> Floats:
        """The rows of `Layout.separation` for the pairs of rows a and b."""
        separation = np.zeros((len(a), 3))
        linked = rows.part[a] == rows.part[b]
        distance = rows.distances(a, b)
        if self.kind.reads == "steps":
            uneven = np.abs(distance - np.rint(distance)) > _WHOLE
            if uneven.any():
                pair = int(np.argmax(uneven))
                column = names.written(self.axes[0].code)
                raise ValueError(
                    f"{self._label} counts whole steps, but {locate(pair)} are "
                    f"{distance[pair]:.4g} apart. Write exponential({column}) for continuous time, "
                    f"or {self.kind.name}(C({column})) to count the distinct values."
                )
            distance = np.rint(distance)
        if self.kind.reads == "visits":
            separation[:, EARLIER] = np.minimum(rows.axes[0][a], rows.axes[0][b])
        separation[:, DISTANCE] = distance
        separation[:, LEVEL] = (1 + rows.level[a]) * linked
        tied = linked & (distance == 0)
        if self.kind.reads in ("steps", "visits") and tied.any():
            self._refuse_tie(locate(int(np.argmax(tied))))
        self.named = self.named or self._learn(separation, weights)
        if tied.any() and not self.named.levels[0].allows_ties:
            self._refuse_tie(locate(int(np.argmax(tied))))
        return separation

    def _refuse_tie(self, rows: str) -> None:
        remedy = "use exponential(t, nugget=True)"
        raise ValueError(
            f"{self._label} would give {rows} a correlation of 1: they are in one cluster at the "
            "same place. If a row is duplicated, remove it; if ids repeat across groups, add the "
            "group to cluster=; if a cluster holds several series, name them in within=; if the "
            f"tie is real, {'add nugget=True' if 'nugget' in self.kind.options else remedy}."
        )

    def _learn(self, separation: Floats, weights: Floats) -> Named:
        assert self._largest is not None
        suffixes = [""] if self._levels is None else [f"[{level}]" for level in self._levels]
        visits = [] if self._visits is None else list(map(str, self._visits))
        levels = []
        for level, (suffix, largest) in enumerate(zip(suffixes, self._largest, strict=True), 1):
            chosen = separation[:, LEVEL] == level
            label = f"{self._label} {suffix}".strip()
            if not chosen.any():
                raise ValueError(f"{label} has no pair of rows to estimate a correlation from.")
            pairs = Separation(separation[chosen, DISTANCE], separation[chosen, EARLIER])
            try:
                levels.append(
                    self.kind(Survey(pairs, weights[chosen], int(largest), visits), **self._options)
                )
            except ValueError as error:
                raise ValueError(f"{label} cannot be used: {error}") from None
        return Named(self.text, tuple(levels), tuple(suffixes))
