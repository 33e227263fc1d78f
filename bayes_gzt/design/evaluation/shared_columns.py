"""The columns of `s()` and `shrink()` terms.

A factor has a column for every level, since a prior about zero must not favour a reference level.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints
from ...runtime.errors import warn
from ..language import names
from ..language.shared_terms import SharedFormula
from ..language.terms import Term
from .factors import MOST_LEVELS
from .scope import Scope, as_numbers

type Named = list[tuple[str, Floats]]


class Penalised(NamedTuple):
    """The columns of one part that share a scale."""

    name: str  # such as "shrink(site)", or "s(t, by=arm)[placebo]"
    formula: SharedFormula
    level: str  # of a factor in by=; otherwise empty
    columns: Ints  # among those of the part
    line: int | None  # the column of a smooth's straight line, if that has no prior

    @property
    def every_column(self) -> Ints:
        """The line, if there is one, and then the others."""
        return self.columns if self.line is None else np.append(self.line, self.columns)


def factor_columns(values: Any) -> Named:
    """Every column of one factor, each with its label; the label of a lone column is empty."""
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        kept = {key: x for key, x in values.items() if not str(key).startswith("__")}
        return [(str(key), np.asarray(x, float)) for key, x in kept.items()]
    if getattr(values, "dtype", None) == "category":
        labels = pd.Categorical(values)
        levels = enumerate(labels.categories.tolist())
        return [(str(level), 1.0 * (labels.codes == code)) for code, level in levels]
    numbers = np.asarray(values, float)
    if numbers.ndim == 1:
        return [("", numbers)]
    return [(str(j), column) for j, column in enumerate(numbers.T, 1)]


def numeric_columns(values: Any, label: str, scope: Scope) -> Floats:
    """The columns (k, rows) of a factor that holds numbers, which `label` names in an error."""
    if np.ndim(values) < 2 and not isinstance(values, dict):
        values = as_numbers(values, label, scope)
    return np.array([column for _, column in factor_columns(values)])


def _of_term(term: Term, values: Mapping[str, Any], size: int, alone: bool, centred: bool) -> Named:
    """The products of the factors' columns. Unless the term is `alone`, labels name it too.

    If it has only levels and is to be `centred`, their effects add up to zero.
    """
    by_factor = [factor_columns(values[factor]) for factor in term]
    count = int(np.prod([len(columns) for columns in by_factor]))
    if count > MOST_LEVELS:
        raise ValueError(
            f"The term {names.shown(':'.join(term))} has {count:,} columns, and the most that can "
            f"be shrunk is {MOST_LEVELS:,}. Use fewer levels, or a smaller k."
        )
    products: list[tuple[list[str], Floats]] = [([], np.ones(size))]
    for columns in by_factor:
        products = [([*a, b], x * y) for b, y in columns for a, x in products]
    if centred and all(getattr(values[factor], "dtype", None) == "category" for factor in term):
        products = [(labels, x - 1 / count) for labels, x in products]
    prefix = [] if alone else [names.shown(":".join(term)) or "Intercept"]
    return [(":".join(filter(None, [*prefix, *labels])), x) for labels, x in products]


def _labelled(name: str, label: str) -> str:
    return f"{name}[{label}]" if label else name


def shared_columns(
    formulas: Sequence[SharedFormula],
    values: Mapping[str, Any],
    size: int,
    first: int,
    centred: bool,
) -> tuple[Named, list[Penalised]]:
    """The columns, with every free line before the rest, and which of them share each scale.

    `values` has those of each factor, and the part has `first` other columns before these. With
    `centred`, no term may move the part's level; see `_of_term`.
    """
    copies: list[tuple[str, SharedFormula, str, Named]] = []
    for formula in formulas:
        alone = len(formula.terms) == 1
        columns = [
            named
            for term in formula.terms
            for named in _of_term(term, values, size, alone, centred)
        ]
        if formula.along:
            labels = ["line", *map(str, range(1, len(columns)))]
            columns = [(label, x) for label, (_, x) in zip(labels, columns, strict=True)]
        for level, weight in (
            factor_columns(values[formula.by]) if formula.by else [("", np.ones(size))]
        ):
            name = _labelled(names.shown(formula.code), level)
            weighted = [(_labelled(name, label), weight * x) for label, x in columns]
            copies.append((name, formula, level, weighted))
    lines = [columns[0] for _, formula, _, columns in copies if formula.free_line]
    free = iter(range(first, first + len(lines)))
    shrunk: Named = []
    terms = []
    for name, formula, level, columns in copies:
        own = columns[1:] if formula.free_line else columns
        places = first + len(lines) + len(shrunk) + np.arange(len(own))
        terms.append(
            Penalised(name, formula, level, places, next(free) if formula.free_line else None)
        )
        shrunk += own
    return [*lines, *shrunk], terms


def warn_of_codes(formulas: Sequence[SharedFormula], values: Mapping[str, Any]) -> None:
    """Warn where a column of whole numbers, which may well be codes, gets one slope."""
    for formula in formulas:
        for factor in formula.factors if formula.along is None else filter(None, [formula.by]):
            x = values[factor]
            numbers = names.column_of(factor) and isinstance(x, np.ndarray)
            if numbers and (x % 1 == 0).all() and not np.isin(x, (0, 1)).all():
                column = names.written(factor)
                warn(
                    f"In {names.written(formula.code)}, {column} is a column of numbers, so it is "
                    f"a slope and has no levels. Write C({column}) if they are codes, or "
                    f"center({column}) if they are amounts."
                )
