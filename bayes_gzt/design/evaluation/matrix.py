"""The design matrix of one part.

Where every term's margins are present, each factor loses its first level, and a term's columns are
plain products. That spares the fixed cost of a call to formulaic, which builds all other matrices
and is the twin of the products.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm

from ...core.arrays import Flags, Floats
from ..language import names
from ..language.formula import Formula
from ..language.operators import is_logical
from ..language.smooth import Spline
from ..language.terms import Term
from . import flags
from .aliasing import Aliases, aliased_columns, is_estimable
from .expression import Context, Expression
from .factors import Levels, treated
from .scope import Scope, as_numbers, check_finite, is_labels
from .shared_columns import Penalised, shared_columns, warn_of_codes


class _Coded(NamedTuple):
    """The columns of a formula's ordinary terms."""

    names: list[str]
    terms: list[Term]  # that each belongs to; the intercept's is empty
    values: Floats  # (columns, rows)


class Matrix:
    """Turns rows into columns. The first call fixes levels, knots and centres for later ones."""

    def __init__(
        self,
        formula: Formula,
        namespace: Mapping[str, Any],
        logical: Collection[str] = (),
        code: Mapping[str, str] | None = None,
        absorbed: bool = False,
    ) -> None:
        """`logical` names the true-or-false columns. `code` replaces the code of some factors.

        An `absorbed` intercept decides the contrasts as any other does, but has no column.
        """
        self.formula = replace(formula, intercept=True) if absorbed else formula
        self._logical = logical
        self.absorbed = absorbed
        self._factors = {
            factor: Expression(
                (code or {}).get(factor, factor),
                f"The {formula.part} term {names.shown(factor)}",
                Context(namespace, formula.old_rules),
            )
            for factor in formula.factors
        }
        self._levels: dict[str, Levels | None] = {}
        self._flags: set[str] = set()  # the logical factors
        self._flags_as_levels: bool | None = None
        self.columns: list[str] = []
        self.penalised: list[Penalised] = []  # their columns are the last
        self.aliases: Aliases | None = None  # if columns were dropped

    def __call__(self, scope: Scope) -> Floats:
        """The matrix, transposed: shape (columns, rows). See `excess` for rows that are new."""
        values = {factor: self._values(factor, scope) for factor in self._factors}
        columns, _, matrix = self._coded(values, scope)
        if self.aliases:
            kept = np.flatnonzero(~self.aliases.dropped)
            columns = [columns[j] for j in kept]
            matrix = matrix[kept]
        first = 1 if self.absorbed else 0
        self.columns = columns[first:]
        if not self.formula.shared:
            return matrix[first:]
        values |= {flag: flags.as_factor(values[flag]) for flag in self._flags}
        if not self.penalised:
            warn_of_codes(self.formula.shared, values)
        # An absorbed log-variance sets the unit of all else, which a prior must not decide.
        centred = self.absorbed and self.formula.part == "variance"
        named, self.penalised = shared_columns(
            self.formula.shared, values, scope.size, len(self.columns), centred
        )
        for name, column in named:
            check_finite(column, f"The {self.formula.part} term {name}", scope)
            self.columns.append(name)
        return np.vstack([matrix[first:], *(column for _, column in named)])

    def excess(self, scope: Scope) -> Floats:
        """What other rows need of the columns that were dropped; see `Aliases.excess`."""
        if self.aliases is None:
            return np.zeros((0, scope.size))
        values = {factor: self._values(factor, scope) for factor in self._factors}
        return self.aliases.excess(self._coded(values, scope).values)

    def check_estimable(self, scope: Scope) -> None:
        """Refuse other rows, or pairs, that need a column that was dropped."""
        excess = self.excess(scope)
        (lacking,) = np.nonzero(~is_estimable(excess))
        if self.aliases and len(lacking):
            column = self.aliases.names[int(np.abs(excess[:, lacking[0]]).argmax())]
            raise ValueError(
                f"The {self.formula.part} cannot be estimated at {scope.locate(int(lacking[0]))}: "
                f"the fitted data have no such combination, so {column!r} was dropped. Leave such "
                "rows out, or fit the model without that term."
            )

    def _coded(self, values: Mapping[str, Any], scope: Scope) -> _Coded:
        ordinary = {factor: values[factor] for term in self.formula.terms for factor in term}
        if self._flags_as_levels is None:
            coded = self._learn(ordinary, scope)
            self.aliases = self._aliases(coded, ordinary)
            return coded
        return (self._by_level if self._flags_as_levels else self._multiply)(ordinary, scope)

    def _aliases(self, coded: _Coded, values: Mapping[str, Any]) -> Aliases | None:
        """The aliased columns that empty cells or nested factors explain.

        Any others are a mistake, and stay to be refused: those of numbers alone, a whole factor,
        and those of a random term, whose covariance would depend on which were dropped.
        """

        def has_cells(term: Term) -> bool:
            return any(
                self._levels[f] or (len(term) > 1 and _is_indicator(values[f])) for f in term
            )

        with_cells = list(filter(has_cells, self.formula.terms))
        if self.formula.part == "random" or not (with_cells and coded.values.size):
            return None
        aliased = aliased_columns(coded.values, self.formula.intercept)
        if not aliased.any():
            return None
        dropped = np.zeros(len(aliased), bool)
        units = np.abs(coded.values).max(1)
        for term in with_cells:
            own: Flags = np.array([set(owner) == set(term) for owner in coded.terms])
            if len(term) > 1 or not aliased[own].all():
                dropped |= own & aliased
            units[own & (units == 0)] = units[own].max()
        units[units == 0] = 1
        return Aliases.of(coded.values, coded.names, dropped, units) if dropped.any() else None

    @property
    def ordinary(self) -> int:
        """The number of columns whose coefficients have no scale."""
        return len(self.columns) - sum(len(term.columns) for term in self.penalised)

    def spline(self, term: Penalised) -> Spline:
        """The basis of a term that is one smooth."""
        spline: Spline = self._factors[term.formula.terms[0][0]].state["spline"]
        return spline

    @property
    def has_factors(self) -> bool:
        """Whether some term has levels, whose coding depends on the other terms."""
        return bool(self._flags) or any(self._levels.values())

    def _learn(self, values: Mapping[str, Any], scope: Scope) -> _Coded:
        """Note which terms hold a constant, and whether flags need a column for False."""
        formula = self.formula
        if not formula.intercept:
            spanning = {
                f for f in values if f in self._flags or self._levels[f] or _adds_to_one(values[f])
            }
            constant = tuple(term for term in formula.terms if spanning.issuperset(term))
            self.formula = replace(formula, constant_terms=constant)
        plain = self._multiply(values, scope)
        self._flags_as_levels = False
        if formula.lacks_margin(self._flags):
            by_level = self._by_level(values, scope)
            if flags.spans_more(by_level.values, plain.values):
                self._flags_as_levels = True
                return by_level
        return plain

    def _by_level(self, values: Mapping[str, Any], scope: Scope) -> _Coded:
        coded = {flag: flags.as_factor(values[flag]) for flag in self._flags & set(values)}
        return self._multiply({**values, **coded}, scope)

    def _multiply(self, values: Mapping[str, Any], scope: Scope) -> _Coded:
        formula = self.formula
        if products_suffice(formula, values):
            coded = _products(formula, values, scope.size)
        else:
            coded = self._encode(values, scope.size)
        if not np.isfinite(coded.values).all():
            for name, row in zip(coded.names, coded.values, strict=True):
                check_finite(row, f"The {formula.part} term {name}", scope)
        return coded

    def _encode(self, values: Mapping[str, Any], size: int) -> _Coded:
        """Let formulaic choose contrasts and multiply out the interactions."""
        formula = self.formula
        terms = [FormulaicTerm([Factor("1", eval_method="literal")])] if formula.intercept else []
        terms += [
            FormulaicTerm([Factor(f, eval_method="lookup") for f in t]) for t in formula.terms
        ]
        context = {f: treated(v) if type(v) is pd.Categorical else v for f, v in values.items()}
        materializer = PandasMaterializer(pd.DataFrame(index=range(size)), context=context)
        try:
            matrix = materializer.get_model_matrix(
                formulaic.Formula(terms), output="numpy", na_action="ignore"
            )
        except (ValueError, formulaic.errors.FormulaicError) as error:
            reason = names.shown(str(error))
            raise ValueError(f"Cannot build the {formula.part} terms: {reason}") from error
        owners: list[Term] = []
        for term, _, columns in matrix.model_spec.structure:
            owners += [tuple(f.expr for f in term.factors if f.expr in values)] * len(columns)
            if not columns:
                raise ValueError(
                    f"The {formula.part} term {names.shown(str(term))} has only one level in the "
                    "rows used, or repeats earlier terms, so it is aliased. Remove it."
                )
        columns = [names.shown(name) for name in matrix.model_spec.column_names]
        return _Coded(columns, owners, np.ascontiguousarray(np.asarray(matrix, dtype=float).T))

    def _values(self, factor: str, scope: Scope) -> Any:
        expression = self._factors[factor]
        values = expression(scope)
        label = expression.label
        if factor not in self._levels:
            old = self.formula.old_rules
            self._levels[factor] = (
                Levels(values, expression, scope, old) if is_labels(values) else None
            )
            if not old and flags.is_flag(factor, is_logical(values), self._logical):
                self._flags.add(factor)
        if levels := self._levels[factor]:
            return levels.coded(values, scope)
        if isinstance(values, FactorValues):
            return values
        if isinstance(values, dict):
            return FactorValues(values, kind="numerical")
        if np.ndim(values) == 2:
            return np.asarray(values, dtype=float)
        return as_numbers(values, label, scope, expression.code)


def _is_indicator(values: Any) -> bool:
    """Whether a factor is one column of zeros and ones."""
    return type(values) is np.ndarray and values.ndim == 1 and bool(np.isin(values, (0, 1)).all())


def _adds_to_one(values: Any) -> bool:
    """Whether a factor has several columns that sum to 1 in each row, as some splines do."""
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        values = np.column_stack([v for k, v in values.items() if not str(k).startswith("__")])
    return np.ndim(values) == 2 and np.allclose(np.sum(values, axis=1), 1)


def products_suffice(formula: Formula, values: Mapping[str, object]) -> bool:
    """Whether products are all that the formula needs, given the values of its factors."""
    labels = {
        f for f, v in values.items() if isinstance(v, pd.Categorical) and v.categories.size > 1
    }
    numbers = {f for f, v in values.items() if type(v) is np.ndarray and v.ndim == 1}
    return len(labels) + len(numbers) == len(values) and not formula.lacks_margin(labels)


def _columns(factor: str, values: Floats | pd.Categorical) -> list[tuple[str, Floats]]:
    name = names.shown(factor)
    if not isinstance(values, pd.Categorical):
        return [(name, values)]
    levels = enumerate(values.categories.tolist()[1:], 1)
    return [(f"{name}[T.{level}]", 1.0 * (values.codes == code)) for code, level in levels]


def _products(formula: Formula, values: Mapping[str, Floats | pd.Categorical], size: int) -> _Coded:
    """In a term, the first factor's levels change fastest."""
    by_factor = {factor: _columns(factor, value) for factor, value in values.items()}
    columns = [("Intercept", np.ones(size))] if formula.intercept else []
    owners: list[Term] = [()] * len(columns)
    for term in formula.terms:
        own = by_factor[term[0]]
        for factor in term[1:]:
            own = [(f"{a}:{b}", x * y) for b, y in by_factor[factor] for a, x in own]
        columns += own
        owners += [term] * len(own)
    matrix = np.array([x for _, x in columns]).reshape(len(columns), size)
    return _Coded([name for name, _ in columns], owners, matrix)
