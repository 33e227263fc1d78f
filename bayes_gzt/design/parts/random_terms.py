"""A random term such as `(t | id)`: its columns, and the group of each row."""

from collections.abc import Callable, Collection
from copy import copy
from typing import Self

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints, ranks
from ...runtime.errors import listed
from ...structures.random_terms import Loadings, triangle
from ..data.columns import identifiers, is_missing, sortable
from ..evaluation.expression import Context, Expression
from ..evaluation.matrix import Matrix
from ..evaluation.scope import Scope, complete_levels
from ..language import names
from ..language.formula import RandomFormula
from ..language.r_functions import Coded
from . import basis


def _nested(inner: Ints, outer: Ints) -> bool:
    """Whether each value of `inner` goes with one value of `outer`."""
    return bool(ranks(inner, outer).max() == ranks(inner).max())


def _is_numbers(values: object, size: int) -> bool:
    plain = isinstance(values, np.ndarray) and values.dtype == float and values.shape == (size,)
    return plain and not np.isnan(np.asarray(values)).any()


class RandomDesign:
    """One random term. Its working effects are those of orthonormal columns, times a scale."""

    def __init__(self, formula: RandomFormula, context: Context, logical: Collection[str]) -> None:
        self.formula = formula
        self.text = names.shown(formula.code())
        self.group_name = names.shown(":".join(formula.group))
        self._label = f"The random term {self.text}"
        self._matrix = Matrix(formula.effects, context.namespace, logical)
        self.groups = [Expression(code, self._label, context) for code in formula.group]

    def learn(self, scope: Scope, scale: float) -> list[Self]:
        """Fix the columns, from the rows with a response and the response's spread.

        Returns the terms with a covariance each: itself, or under `||` one for each column.
        """
        values = self._matrix(scope)
        pieces = [slice(None)]
        if self.formula.effects.independent:
            pieces = [slice(j, j + 1) for j in range(len(values))]
        return [copy(self).on_columns(chosen, values[chosen], scale) for chosen in pieces]

    def on_columns(self, chosen: slice, values: Floats, scale: float) -> Self:
        """Make this the term of some of its matrix's columns, whose `values` are given."""
        self._chosen = chosen
        self.columns = self._matrix.columns[chosen]
        basis.triangular_factor("random", self.columns, values)  # for its advice on aliasing
        # From the last column back, so that a lower triangular L stays so in the data's units.
        factor = basis.triangular_factor("random", self.columns[::-1], values[::-1])[::-1, ::-1]
        self.to_data: Floats = scale * basis.inverse(factor.T).T  # for one group's effects
        rows, columns = triangle(len(factor))
        self.factor: Floats = factor[np.ix_(rows, rows)] * (columns == columns[:, None]) / scale
        return self

    @property
    def separable(self) -> bool:
        """Whether any of its formula's effects can be dropped, and leave the others as they are."""
        return self.formula.effects.independent and not self._matrix.has_factors

    @property
    def terms(self) -> list[str]:
        """The names of the entries of L. The first is the first effect's standard deviation."""
        rows, columns = triangle(len(self.columns))
        inner = [
            f"{self.columns[i]}, {self.columns[j]}" for i, j in zip(rows, columns, strict=True)
        ]
        first = f"sd({self.columns[0]} | {self.group_name})"
        return [first, *(f"cholesky({pair} | {self.group_name})" for pair in inner[1:])]

    def levels(self, scope: Scope) -> list[pd.Categorical]:
        """Each row's value of each grouping factor."""
        groups = (group(scope) for group in self.groups)
        values = (value.values if isinstance(value, Coded) else value for value in groups)
        return [complete_levels(value, self._label, scope) for value in values]

    def _codes(self, scope: Scope) -> Ints:
        """A code for each row's group."""
        groups = [group(scope) for group in self.groups]
        if all(_is_numbers(value, scope.size) for value in groups):
            return ranks(*groups)
        return ranks(*map(sortable, self.levels(scope)))

    def __call__(self, scope: Scope, cluster: Ints | None) -> Loadings:
        """The term on some rows. Without clusters, each row is in a group of its own."""
        values = self.to_data.T @ self._matrix(scope)[self._chosen]
        group = np.zeros(scope.size, np.int64)
        if cluster is not None:
            group = ranks(cluster, self._codes(scope))
            first = np.full(cluster.max() + 1, scope.size)
            np.minimum.at(first, cluster, group)
            group -= first[cluster]
        return Loadings(values, group, int(group.max()) + 1)

    def check_inside(
        self,
        scope: Scope,
        cluster: Ints,
        columns: tuple[str, ...],
        frame: Callable[[], pd.DataFrame],
    ) -> None:
        """Refuse groups that span clusters. `frame` gives every column of the scope's rows."""
        group = self._codes(scope)
        if _nested(group, cluster):
            return
        containing = {}
        rows = frame()
        for name in rows.columns.drop_duplicates(keep=False):
            try:
                values = identifiers(rows[name])
            except (TypeError, ValueError):  # a column that no formula could use
                continue
            codes = ranks(sortable(values))
            if not is_missing(values).any() and _nested(group, codes) and _nested(cluster, codes):
                containing[name] = codes.max()
        cluster_code = ":".join(names.quoted(name) for name in columns)
        restarted = names.written(
            self.formula._replace(group=(cluster_code, *self.formula.group)).code()
        )
        remedy = (
            f"It is crossed with {listed(columns)}, so only one cluster of all the rows contains "
            "both: add a constant column and pass it as cluster=, or make one factor a fixed "
            "effect."
        )
        if containing and max(containing.values()) > 0:
            smallest = max(containing, key=lambda name: containing[name])
            remedy = f'Pass cluster="{smallest}", which contains it.'
        raise ValueError(
            f"{self._label} spans clusters: a level of {self.group_name} occurs in more than one "
            f"cluster of {listed(columns)}, and clusters must be independent. {remedy} If its "
            f"labels only start again in each cluster, write {restarted}."
        )
