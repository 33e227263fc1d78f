"""How the first release read a formula. Only results that it saved are still read this way.

It took both sides as formulaic's sets of terms, ran their code as plain Python, took logical
values as 0 and 1 in any term, and told apart lags that differ by rounding.
"""

from typing import Any

import formulaic
import pandas as pd

from .terms import Term


class OldText(str):
    """A formula under those rules. The mark is on the text, so its replacement has none."""

    __slots__ = ()


def sides(code: str) -> tuple[str | None, list[Term]]:
    """The response and the terms."""
    try:
        parsed = formulaic.Formula(code)
    except formulaic.errors.FormulaicError as error:
        raise SyntaxError(str(error).split("\n")[0]) from None
    left, right = (
        [tuple(factor.expr for factor in term.factors) for term in side]
        for side in (getattr(parsed, "lhs", []), getattr(parsed, "rhs", parsed))
    )
    if len(left) > 1 or any(len(term) != 1 for term in left):
        raise SyntaxError("there must be one response.")
    return left[0][0] if left else None, [() if term == ("1",) else term for term in right]


def truth(value: Any) -> Any:
    """Zeros and ones as booleans, which is what boolean columns were before they were cleaned."""
    binary = isinstance(value, pd.Series) and value.isin((0, 1)).all()
    return value.astype(bool) if binary else value
