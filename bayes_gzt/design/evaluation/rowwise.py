"""Finding out, by trying it, whether code gives a row the same value whatever comes with it."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from ...core.arrays import Ints
from ..data.columns import sortable
from ..language.operators import Value
from ..language.r_functions import Coded
from .scope import Scope

_SINGLE_ROWS = 5
_MOST_ROWS = 2_000


def _table(result: Value) -> pd.DataFrame:
    while isinstance(result, Coded):
        result = result.values
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        return pd.DataFrame(result)
    return pd.DataFrame(np.atleast_1d(np.asarray(result)))


def _same(whole: pd.DataFrame, part: pd.DataFrame) -> bool:
    if whole.shape != part.shape:
        return False
    a, b = whole.to_numpy(), part.to_numpy()
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        noise = 1e-13 * np.abs(a[np.isfinite(a)] * 1.0).max(initial=0)
        return bool(np.allclose(a, b, rtol=1e-9, atol=noise, equal_nan=True))
    return bool((a.astype(str) == b.astype(str)).all())


def _trials(scope: Scope, whole: pd.DataFrame) -> Iterator[Ints]:
    """Sets of rows that differ from the whole in their order, size, centre and extremes."""
    rows = np.arange(scope.size)
    yield np.roll(rows[::-1], 1)
    keys = [sortable(value) for value in scope.values.values() if not isinstance(value, dict)]
    keys.append(pd.factorize(whole.iloc[:, 0], sort=whole.iloc[:, 0].dtype != object)[0])
    for key in keys:
        order = np.argsort(key, kind="stable")
        for place in np.unique(np.linspace(0, scope.size - 1, _SINGLE_ROWS).astype(int)):
            yield order[place : place + 1]
        third = min(scope.size // 3 + 1, _MOST_ROWS)
        yield order[:third]
        yield order[-third:]


def treats_rows_alone(run: Callable[[Scope], Value], scope: Scope, result: Value) -> bool:
    """Whether `run`, which gave `result` for the scope, agrees with it on some of the rows."""
    whole = _table(result)
    if len(whole) != scope.size or scope.size == 1:
        return True  # a constant, or a wrong shape, which is reported where it is used
    for number, chosen in enumerate(_trials(scope, whole)):
        try:
            part = _table(run(scope.take(chosen)))
        except ValueError:
            if number == 0:
                return False
            continue  # it would refuse such rows in a prediction too
        if not _same(whole.iloc[chosen], part):
            return False
    return True


def same_rows(a: Scope, b: Scope) -> bool:
    """Whether two scopes of rows hold the same values in the same order."""
    return a.size == b.size and all(
        np.array_equal(np.asarray(value), np.asarray(b.values[name]))
        for name, value in a.values.items()
    )
