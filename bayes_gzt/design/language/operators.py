"""R's operators on columns.

A logical value is a number in arithmetic, and a number is a logical value in logic. What is
undefined stays so: such a logical column is held as 0, 1 and NaN.
"""

import numbers
import operator
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..data.order import check_order

# A number, a text, an array or a series: whatever a formula's code computes.
type Value = Any
type Comparison = Literal["eq", "ne", "lt", "le", "gt", "ge"]

# Values of pair terms that agree this closely compare as equal, as 0.3 does with 3 * 0.1.
_PAIR_ROUNDING = 1e-12


def is_logical(value: Value) -> bool:
    """Whether a value is true or false by its type."""
    return getattr(getattr(value, "dtype", None), "kind", "") == "b"


def number(value: Value) -> Value:
    """A value as arithmetic takes it."""
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        raise TypeError("arithmetic needs numbers, not labels. Convert the column to numbers.")
    return value.astype(float) if is_logical(value) else value


def _kind(value: Value) -> Literal["numbers", "text", "other"]:
    if hasattr(value, "contrasts"):
        raise TypeError("use the column itself here, without C() or factor().")
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        value = value.dtype.categories
    if isinstance(value, str) or pd.api.types.infer_dtype(np.ravel(value)) == "string":
        return "text"
    numeric = isinstance(value, numbers.Real) or np.asarray(value).dtype.kind in "biuf"
    return "numbers" if numeric else "other"


def _check_same_kind(left: Value, right: Value) -> None:
    if {_kind(left), _kind(right)} == {"numbers", "text"}:
        raise TypeError(
            "it compares text with numbers. Put a label in quotes, and a number without them; "
            "TRUE and FALSE are numbers, and a date is its number of days since 1970."
        )


def _logical(result: Value, undefined: Value) -> Value:
    if np.any(undefined):
        result = np.where(undefined, np.nan, result)
    return pd.Series(result) if isinstance(result, np.ndarray) and result.ndim == 1 else result


def compare(how: Comparison, left: Value, right: Value, slack: float | None = None) -> Value:
    """One comparison, row by row. Pairs have a `slack`: the rounding error in their values."""
    _check_same_kind(left, right)
    labels = [side.dtype for side in (left, right) if str(getattr(side, "dtype", "")) == "category"]
    if how in ("eq", "ne") and len(labels) == 2:
        left, right = np.asarray(left), np.asarray(right)
    elif how not in ("eq", "ne") and labels:
        if not labels[0].ordered:
            raise TypeError("labels have no order. Make the column an ordered categorical.")
        check_order(labels[0].categories, "A comparison", declared=True)
    result = getattr(operator, how)(left, right)
    if slack is not None and not labels and _kind(left) == "numbers":
        tied = np.isclose(left, right, rtol=_PAIR_ROUNDING, atol=slack)
        result = result | tied if how in ("eq", "le", "ge") else result & ~tied
    return _logical(result, pd.isna(left) | pd.isna(right))


def is_in(values: Value, choices: Value, slack: float | None = None) -> Value:
    """R's `%in%`."""
    choices = list(choices) if isinstance(choices, set | dict) else choices
    _check_same_kind(values, choices)
    if slack is not None and _kind(values) == "numbers":
        near = np.isclose(np.asarray(values)[..., None], choices, rtol=_PAIR_ROUNDING, atol=slack)
        return _logical(near.any(-1), False)
    return _logical(np.isin(values, choices), False)


def _truths(value: Value) -> tuple[Value, Value]:
    """Where a value is true, and where it is false."""
    if _kind(value) != "numbers":
        raise TypeError('logic needs true or false, not labels. Compare them, as in g == "a".')
    array = np.asarray(value)
    if array.ndim and array.dtype.kind in "iu" and not np.isin(array, (0, 1)).all():
        raise TypeError("'&' and '|' are logical, not bitwise. Compare first, as in x != 0.")
    return (array != 0) & ~np.isnan(array), array == 0


def both(left: Value, right: Value) -> Value:
    """R's `&`."""
    a, not_a = _truths(left)
    b, not_b = _truths(right)
    return _logical(a & b, ~(a & b | not_a | not_b))


def either(left: Value, right: Value) -> Value:
    """R's `|`."""
    a, not_a = _truths(left)
    b, not_b = _truths(right)
    return _logical(a | b, ~(a | b | not_a & not_b))


def negation(value: Value) -> Value:
    """R's `!`."""
    true, false = _truths(value)
    return _logical(false, ~(true | false))


def ifelse(test: Value, yes: Value, no: Value) -> Value:
    """R's `ifelse`."""
    undefined = pd.isna(test)
    result = np.where(test, yes, no)
    if _kind(test) == "text":
        raise TypeError('the test must be true or false. Compare labels, as in g == "a".')
    if np.any(undefined):
        return np.where(undefined, np.nan if _kind(result) == "numbers" else np.array(None), result)
    return result
