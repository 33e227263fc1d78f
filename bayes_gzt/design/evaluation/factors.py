"""The levels of a factor, learnt from the training data, and their contrasts."""

import inspect

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import C, contrasts

from ...runtime.errors import suggestion
from ..data.columns import as_levels
from ..data.labels import places
from ..language import names
from ..language.operators import Value
from ..language.r_functions import Coded, factor
from .expression import Expression
from .scope import Scope, check_not_numbers, in_order, known_levels, order_of, without_rounding

# A factor with more levels needs an information matrix that no data set here could fill.
MOST_LEVELS = 3_000
# The names of these contrasts' columns say all that the order of the levels decides.
_UNORDERED = (contrasts.TreatmentContrasts, contrasts.SumContrasts)


def flattened(values: Value) -> Coded:
    """What nested calls such as C(relevel(g, "b"), contr.sum) ask for together."""
    outer = factor(values)
    if not isinstance(outer.values, Coded):
        return outer
    inner = flattened(outer.values)
    return Coded(
        inner.values, *(a if b is None else b for a, b in zip(inner[1:], outer[1:], strict=True))
    )


def with_reference(levels: pd.Index, reference: str | None, label: str) -> pd.Index:
    """The levels with the one that `relevel` names put first."""
    if reference is None:
        return levels
    first = places(levels.tolist(), [reference], label)[0]
    if first < 0:
        raise ValueError(f"{label} has no level {reference!r}. {suggestion(reference, levels)}")
    return levels[np.argsort(np.arange(len(levels)) != first, kind="stable")]


def treated(values: pd.Categorical) -> FactorValues:
    """formulaic's `C(values)`, without its slow passage through pandas."""

    def encoder(_: object, reduced_rank: bool, **__: object) -> FactorValues:
        levels = values.categories.tolist()
        dummies = values.codes[:, None] == np.arange(len(levels))
        return contrasts.TreatmentContrasts().apply(dummies, levels, reduced_rank, "numpy")

    return FactorValues(
        pd.Series(values), kind="categorical", spans_intercept=True, encoder=encoder
    )


class Levels:
    """The levels of one factor."""

    def __init__(
        self, values: Value, expression: Expression, scope: Scope, exact: bool, steps: bool = False
    ) -> None:
        """With `exact`, numbers that differ by rounding are different levels.

        `steps` says that the term depends on their order, whatever its contrasts.
        """
        self._label = expression.label
        self._exact = exact
        coded = flattened(values)
        if expression.code in scope.free_text:
            check_not_numbers(values, names.shown(expression.code), scope)
        labels = as_levels(coded.values if exact else without_rounding(coded.values))
        levels = labels.categories
        if len(levels) > MOST_LEVELS:
            raise ValueError(
                f"{self._label} has {len(levels):,} levels, each with a coefficient of its "
                f"own; the most is {MOST_LEVELS:,}. Use a numeric term, or fewer levels."
            )
        ordered = self._uses_order(coded.contrasts) or steps
        self._order = None  # for tables and plots, unless the coefficients follow one
        if coded.levels is not None:
            levels = self._listed(coded.levels, levels)
        elif ordered:
            levels = in_order(levels, labels.ordered, expression.code, self._label, scope)
        else:
            self._order = order_of(expression.code, levels, scope)
        self._reference = coded.reference
        self.levels = with_reference(levels, coded.reference, self._label)

    @property
    def shown(self) -> pd.Index:
        """The levels in the order of tables and plots. That of the coefficients is `levels`."""
        if self._order is None:
            return self.levels
        return with_reference(self._order.arranged(self.levels), self._reference, self._label)

    def _uses_order(self, contrast: Value) -> bool:
        if inspect.isfunction(contrast) or isinstance(contrast, str):
            raise ValueError(
                f"{self._label} needs contrasts such as contr.sum, contr.poly or "
                'contr.treatment("a") as its second argument.'
            )
        kind = contrast if inspect.isclass(contrast) else type(contrast)
        return contrast is not None and not issubclass(kind, _UNORDERED)

    def _listed(self, wanted: Value, present: pd.Index) -> pd.Index:
        """The levels that occur, in the order that `levels=` gives."""
        known = places(present.tolist(), wanted, f"levels= of {self._label}")
        levels = present[known[known >= 0]]
        lacking = [level for level in present if level not in levels]
        if lacking or not levels.is_unique:
            problem = f"leaves out {str(lacking[0])!r}" if lacking else "repeats a level"
            raise ValueError(f"{self._label} {problem} in levels=. List each level once.")
        return levels

    def labels(self, values: Value, scope: Scope) -> pd.Categorical:
        """Values with these levels."""
        bare = flattened(values).values
        labels = bare if self._exact else without_rounding(bare, self.levels)
        return known_levels(labels, self.levels, self._label, scope)

    def coded(self, values: Value, scope: Scope) -> pd.Categorical | FactorValues:
        """`labels`, as formulaic takes a factor if they have contrasts of their own."""
        known = self.labels(values, scope)
        contrast = flattened(values).contrasts
        return known if contrast is None else C(pd.Series(known), contrast)
