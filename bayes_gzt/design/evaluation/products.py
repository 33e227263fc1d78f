"""The columns of the commonest formulas, without the fixed cost of a call to formulaic.

Where every term's margins are present, each factor loses its first level, and a term's columns are
plain products. formulaic is the twin.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...core.arrays import Floats
from ..language import names
from ..language.formula import Formula


def suffice(formula: Formula, values: Mapping[str, object]) -> bool:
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


def multiplied(
    formula: Formula, values: Mapping[str, Floats | pd.Categorical], size: int
) -> tuple[list[str], Floats]:
    """The names and the columns (k, rows). In a term, the first factor's levels change fastest."""
    each = {factor: _columns(factor, value) for factor, value in values.items()}
    found = [("Intercept", np.ones(size))] * formula.intercept
    for first, *others in formula.terms:
        term = each[first]
        for factor in others:
            term = [(f"{a}:{b}", x * y) for b, y in each[factor] for a, x in term]
        found += term
    return [name for name, _ in found], np.array([x for _, x in found]).reshape(len(found), size)
