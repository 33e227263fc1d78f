"""What the plots share."""

from typing import Any

import numpy as np

from ..design.columns import is_date, pick
from ..inference.result import Result

DATA, MODEL, GUIDE = "C0", "C1", "0.6"

_MOST_POINTS = 5000


def axes_or_new(ax: Any, *grid: int, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(*grid, figsize=size, layout="constrained")[1]


def literal(text: object) -> str:
    """A name from the data, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def gap_label(result: Result, by: str) -> str:
    """The label of an axis of gaps."""
    return literal(f"gap in {by}{' (days)' * is_date(pick(result._design.data, by))}")


def some(count: int) -> Any:
    """Evenly spaced places, no more than a scatter plot can show."""
    return np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)


def checked(result: Any) -> Result:
    """A fit or a posterior."""
    if not isinstance(result, Result):
        raise TypeError(
            f"Plots take a fit or a posterior, not a {type(result).__name__}; call fit() first."
        )
    return result
