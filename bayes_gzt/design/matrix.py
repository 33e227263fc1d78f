"""The design matrix of one part."""

from collections.abc import Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import C

from ..core.arrays import Floats
from . import names
from .columns import as_levels
from .expression import Expression
from .formula import Formula, term_name
from .functions import Coded
from .values import Scope, as_numbers, check_finite, check_not_numbers, is_labels, known_levels

# A factor with more levels needs an information matrix that no data set here could fill.
_MOST_LEVELS = 3_000


class Matrix:
    """Turns rows into columns. The first call fixes levels, knots and centres for later ones."""

    def __init__(
        self, formula: Formula, namespace: Mapping[str, Any], code: Mapping[str, str] | None = None
    ) -> None:
        """`code` replaces the code of some factors."""
        self._formula = formula
        self._factors = {
            factor: Expression(
                (code or {}).get(factor, factor),
                f"The {formula.part} term {names.shown(factor)}",
                namespace,
            )
            for factor in formula.factors
        }
        self._levels: dict[str, pd.Index | None] = {}
        self.columns: list[str] = []

    def __call__(self, scope: Scope) -> Floats:
        """The matrix, transposed: shape (columns, rows)."""
        formula = self._formula
        values = {factor: self._values(factor, scope) for factor in self._factors}
        if all(type(value) is np.ndarray and value.ndim == 1 for value in values.values()):
            columns = ["Intercept"] * formula.intercept + [term_name(t) for t in formula.terms]
            out = np.ones((len(columns), scope.size))
            for row, term in zip(out[formula.intercept :], formula.terms, strict=True):
                for factor in term:
                    row *= values[factor]
        else:
            columns, out = self._encode(values, scope.size)
        if not np.isfinite(out).all():
            for name, row in zip(columns, out, strict=True):
                check_finite(row, f"The {formula.part} term {name}", scope)
        self.columns = columns
        return out

    def _encode(self, values: Mapping[str, Any], size: int) -> tuple[list[str], Floats]:
        """Let formulaic choose contrasts and multiply out the interactions."""
        formula = self._formula
        terms = [FormulaicTerm([Factor("1", eval_method="literal")])] * formula.intercept
        terms += [
            FormulaicTerm([Factor(f, eval_method="lookup") for f in t]) for t in formula.terms
        ]
        materializer = PandasMaterializer(pd.DataFrame(index=range(size)), context=values)
        try:
            matrix = materializer.get_model_matrix(
                formulaic.Formula(terms), output="numpy", na_action="ignore"
            )
        except (ValueError, formulaic.errors.FormulaicError) as error:
            reason = names.shown(str(error))
            raise ValueError(f"Cannot build the {formula.part} terms: {reason}") from error
        for term, _, columns in matrix.model_spec.structure:
            if not columns:
                raise ValueError(
                    f"The {formula.part} term {names.shown(str(term))} has only one level in the "
                    "rows used, or repeats earlier terms, so it is aliased. Remove it."
                )
        columns = [names.shown(name) for name in matrix.model_spec.column_names]
        return columns, np.ascontiguousarray(np.asarray(matrix, dtype=float).T)

    def _values(self, factor: str, scope: Scope) -> Any:
        expression = self._factors[factor]
        values, label = expression(scope), expression.label
        if factor not in self._levels:
            self._levels[factor] = self._learn_levels(values, expression, scope)
        levels = self._levels[factor]
        if levels is not None:
            coded = values if isinstance(values, Coded) else Coded(values)
            return C(pd.Series(known_levels(coded.values, levels, label, scope)), coded.contrasts)
        if isinstance(values, FactorValues):
            return values
        if isinstance(values, dict):
            return FactorValues(values, kind="numerical")
        if np.ndim(values) == 2:
            return np.asarray(values, dtype=float)
        return as_numbers(values, label, scope, expression.code)

    def _learn_levels(self, values: Any, expression: Expression, scope: Scope) -> pd.Index | None:
        if not is_labels(values):
            return None
        if expression.code in scope.free_text:
            check_not_numbers(values, names.shown(expression.code), scope)
        coded = values if isinstance(values, Coded) else Coded(values)
        found = as_levels(coded.values).categories
        if len(found) > _MOST_LEVELS:
            raise ValueError(
                f"{expression.label} has {len(found):,} levels, each with a coefficient of its "
                f"own; the most is {_MOST_LEVELS:,}. Use a numeric term, or fewer levels."
            )
        if coded.levels is None:
            return found
        return pd.Index([level for level in coded.levels if level in found])
