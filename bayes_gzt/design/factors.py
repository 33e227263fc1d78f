"""The levels of a factor, learnt from the training data, and their contrasts."""

import inspect

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import C, contrasts

from ..runtime.errors import suggestion
from . import names
from .columns import as_levels
from .expression import Expression
from .operators import Value
from .order import check_order
from .r_functions import Coded, factor
from .values import Scope, check_not_numbers, known_levels, without_rounding

# A factor with more levels needs an information matrix that no data set here could fill.
_MOST_LEVELS = 3_000
# The names of these contrasts' columns say all that the order of the levels decides.
_UNORDERED = (contrasts.TreatmentContrasts, contrasts.SumContrasts)


def _flat(values: Value) -> Coded:
    """What nested calls such as C(relevel(g, "b"), contr.sum) ask for together."""
    outer = factor(values)
    if not isinstance(outer.values, Coded):
        return outer
    inner = _flat(outer.values)
    return Coded(
        inner.values, *(a if b is None else b for a, b in zip(inner[1:], outer[1:], strict=True))
    )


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

    def __init__(self, values: Value, expression: Expression, scope: Scope, exact: bool) -> None:
        """With `exact`, numbers that differ by rounding are different levels."""
        self._label, self._exact, coded = expression.label, exact, _flat(values)
        if expression.code in scope.free_text:
            check_not_numbers(values, names.shown(expression.code), scope)
        found = as_levels(coded.values if exact else without_rounding(coded.values))
        levels = found.categories
        if len(levels) > _MOST_LEVELS:
            raise ValueError(
                f"{self._label} has {len(levels):,} levels, each with a coefficient of its "
                f"own; the most is {_MOST_LEVELS:,}. Use a numeric term, or fewer levels."
            )
        ordered = self._uses_order(coded.contrasts)
        if coded.levels is not None:
            levels = self._listed(coded.levels, levels)
        elif ordered:
            check_order(levels, self._label, bool(found.ordered))
        if coded.reference is not None:
            texts = [str(level) for level in levels]
            if coded.reference not in texts:
                hint = suggestion(coded.reference, texts)
                raise ValueError(f"{self._label} has no level {coded.reference!r}. {hint}")
            levels = levels[np.argsort([text != coded.reference for text in texts], kind="stable")]
        self._levels, self._given, self._declared = levels, coded.levels is not None, found.ordered

    def _uses_order(self, contrast: Value) -> bool:
        if inspect.isfunction(contrast) or isinstance(contrast, str):
            raise ValueError(
                f"{self._label} needs contrasts such as contr.sum, contr.poly or "
                'contr.treatment("a") as its second argument.'
            )
        kind = contrast if inspect.isclass(contrast) else type(contrast)
        return contrast is not None and not issubclass(kind, _UNORDERED)

    def _listed(self, wanted: Value, found: pd.Index) -> pd.Index:
        """The levels that occur, in the order that `levels=` gives."""
        by_text = {str(level): level for level in found}
        named = [level if level in found else by_text.get(str(level)) for level in wanted]
        levels = pd.Index([level for level in named if level is not None])
        if (
            len(lacking := [level for level in found if level not in levels])
            or not levels.is_unique
        ):
            problem = f"leaves out {str(lacking[0])!r}" if lacking else "repeats a level"
            raise ValueError(f"{self._label} {problem} in levels=. List each level once.")
        return levels

    def in_order(self, label: str) -> pd.Index:
        """The levels, for a term whose meaning depends on their order."""
        if not self._given:
            check_order(self._levels, label, self._declared)
        return self._levels

    def labels(self, values: Value, scope: Scope) -> pd.Categorical:
        """Values with these levels."""
        bare = _flat(values).values
        labels = bare if self._exact else without_rounding(bare, self._levels)
        return known_levels(labels, self._levels, self._label, scope)

    def coded(self, values: Value, scope: Scope) -> pd.Categorical | FactorValues:
        """`labels`, as formulaic takes a factor if they have contrasts of their own."""
        known, contrast = self.labels(values, scope), _flat(values).contrasts
        return known if contrast is None else C(pd.Series(known), contrast)
