"""What the plots share."""

from typing import Any

import numpy as np
import pandas as pd

from ..api.fit import Fit
from ..api.posterior import Posterior
from ..api.result import data_of, inferred_of
from ..inference.inferred import Inferred

type Result = Fit | Posterior
# One Matplotlib axes, or several in a list or an array.
type Grid = Any


def axes_or_new(ax: Grid, *grid: int, size: tuple[float, float] = (6.4, 4.2)) -> Grid:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(*grid, figsize=size, layout="constrained")[1]


def new_panels(count: int, height: float = 3.6) -> Grid:
    """One axes, or so many in rows of two."""
    if count == 1:
        return axes_or_new(None, size=(6.4, height + 0.6))
    rows = -(-count // 2)
    grid = np.ravel(axes_or_new(None, rows, 2, size=(9.6, height * rows)))
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def contents(result: Result) -> tuple[Inferred, pd.DataFrame]:
    """What a fit or a posterior knows, and the user's whole frame."""
    if not isinstance(result, Fit | Posterior):
        raise TypeError(
            f"Plots take a fit or a posterior, not a {type(result).__name__}; call fit() first."
        )
    return inferred_of(result), data_of(result)  # type: ignore[arg-type]
