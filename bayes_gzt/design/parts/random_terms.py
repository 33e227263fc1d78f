"""A random term such as `(t | id)`: its columns, and the group of each row."""

from collections.abc import Collection
from copy import copy
from typing import Self

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints, ranks
from ...core.parameters import Block
from ...structures.random_terms import Loadings, numbered_within, triangle
from ..data.columns import sortable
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

    spans = False  # whether clusters share its groups; see `place`

    def __init__(
        self,
        formula: RandomFormula,
        context: Context,
        logical: Collection[str],
        part: Block = "mean",
        of_pairs: tuple[Matrix, int] | None = None,
    ) -> None:
        """A term of the correlation has its matrix over pairs, and its place among those terms."""
        self.formula = formula
        self.part = part
        self._suffix = "" if part == "mean" else f" in {part}"
        self.text = names.shown(formula.code()) + self._suffix
        self.group_name = names.shown(":".join(formula.group))
        self._label = f"The random term {self.text}"
        of_rows = Matrix(formula.effects, context.namespace, logical), 0
        self._matrix, self.number = of_pairs or of_rows
        self.groups = [Expression(code, self._label, context) for code in formula.group]

    def place(self, scope: Scope, cluster: Ints) -> None:
        """Note whether the training rows' clusters share groups."""
        codes = self._codes(scope)
        self.spans = not _nested(codes, cluster)
        if self.part == "correlation" and not _nested(cluster, codes):
            raise ValueError(
                f"{self._label} has several groups within a cluster, but it gives each cluster's "
                "whole matrix an effect. Group it by the cluster, or by something that contains "
                f"it. For rows that share {self.group_name}, the effect of each cluster is "
                f"(0 + same({self.group_name}) | cluster)."
            )

    def is_shared_by(self, scope: Scope) -> bool:
        """Whether some two rows are in one group."""
        return bool(self._codes(scope).max() + 1 < scope.size)

    def learn(self, values: Floats, scale: float, weights: Floats | None = None) -> list[Self]:
        """Fix the columns, from their training `values` and the size of a large effect.

        Returns the terms with a covariance each: itself, or under `||` one for each column.
        """
        pieces = [slice(None)]
        if self.formula.effects.independent:
            pieces = [slice(j, j + 1) for j in range(len(values))]
        return [copy(self).on_columns(part, values[part], scale, weights) for part in pieces]

    def values(self, scope: Scope) -> Floats:
        """The columns (q, rows) of a term that is not the correlation's, in the data's units."""
        return self._matrix(scope)

    def working(self, values: Floats) -> Floats:
        """The working columns of this term, from all those of its matrix."""
        return np.asarray(self.to_data.T @ values[self._chosen])

    def on_columns(
        self, chosen: slice, values: Floats, scale: float, weights: Floats | None = None
    ) -> Self:
        """Make this the term of some of its matrix's columns, whose `values` are given."""
        self._chosen = chosen
        self.columns = self._matrix.columns[chosen]
        basis.triangular_factor("random", self.columns, values, weights)  # for its advice
        # From the last column back, so that a lower triangular L stays so in the data's units.
        factor = basis.triangular_factor("random", self.columns[::-1], values[::-1], weights)
        factor = factor[::-1, ::-1]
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
        return [self.named("sd", self.columns[0]), *(self.named("cholesky", p) for p in inner[1:])]

    def named(self, kind: str, columns: str) -> str:
        """Such as "sd(t | id)"; or for a term of another part, "sd(t | id in variance)"."""
        return f"{kind}({columns} | {self.group_name}{self._suffix})"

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
        values = np.zeros((len(self.columns), scope.size))
        if self.part != "correlation":
            values = self.working(self._matrix(scope))
        if cluster is None:
            return Loadings(values, np.zeros(scope.size, np.int64), 1, self.part)
        codes = self._codes(scope)
        group = numbered_within(cluster, codes)
        level = codes if self.spans and not _nested(codes, cluster) else None
        return Loadings(values, group, int(group.max()) + 1, self.part, level)
