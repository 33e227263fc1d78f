"""`weights=`: a row's residual variance is divided by its weight."""

import numpy as np

from ...core.arrays import Floats
from ...runtime.errors import counted
from ..data.columns import is_missing
from ..evaluation.scope import Scope, as_numbers
from ..language import names


def weights_of(scope: Scope, column: str) -> Floats:
    """Each row's weight, or NaN where the scope has none. Negative ones are refused."""
    token = names.token(column)
    weights = np.full(scope.size, np.nan)
    if token in scope.values:
        known = np.flatnonzero(~is_missing(scope.values[token]))
        rows = scope.take(known)
        weights[known] = as_numbers(rows.values[token], f"The weight {column!r}", rows, token)
    negative = weights < 0
    if negative.any():
        row = int(np.argmax(negative))
        raise ValueError(
            f"The weight {column!r} is negative in {counted(negative.sum(), 'row')}, first at "
            f"{scope.locate(row)} ({weights[row]:g}). A row's variance is divided by its weight, "
            "which must be positive."
        )
    return weights


def check_observed(scope: Scope, column: str | None) -> None:
    """Refuse a weight of zero on rows whose responses are used."""
    if column is None:
        return
    zero = weights_of(scope, column) == 0
    if zero.any():
        raise ValueError(
            f"The weight {column!r} is zero in {counted(zero.sum(), 'row')}, first at "
            f"{scope.locate(int(np.argmax(zero)))}, which would make the variance infinite. "
            "Weights must be positive; to leave a row out, make its weight or response missing."
        )


def log_variance_offset(scope: Scope, column: str | None) -> Floats:
    """The known part of log σ². A row with neither a response nor a weight has weight 1."""
    if column is None:
        return np.zeros(scope.size)
    weights = weights_of(scope, column)
    return -np.log(np.where(weights > 0, weights, 1.0))
