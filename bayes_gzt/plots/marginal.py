"""Marginal means, visit by visit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..api.fit import Fit
from ..drawing.marks import dodge, literal
from ..inference.errors.uncertainty import Cov
from ..inference.marginal.contrast_weights import level_name
from ..inference.marginal.grid import Columns
from ..inference.marginal.means import Means
from ..runtime.errors import checking_keywords
from .axes import Result, axes_or_new, contents

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vPX"
_MOST_TICKS = 15
_MOST_INSIDE = 4


def _draw(means: Means, ax: "Axes") -> None:
    """Estimates and intervals along the last column, with a line for each level of the others."""
    table = means.table
    along = (means.by or means.factors)[-1]
    others = [name for name in table.index.names if name != along]
    place, ticks = pd.factorize(table.index.get_level_values(along))
    numeric = ticks.dtype.kind in "iuf"
    x = ticks.to_numpy(float) if numeric else np.arange(len(ticks), dtype=float)
    line, titles = pd.factorize(table.index.droplevel(along) if others else np.zeros(len(table)))
    shifts, limits = dodge(x, len(titles))
    handles = []
    joined = "-" if means.by or numeric else ""
    for i, shift in enumerate(shifts):
        rows = np.flatnonzero(line == i)[np.argsort(x[place[line == i]])]
        estimates = table.iloc[rows]
        places = x[place[rows]] + shift
        ax.vlines(places, estimates["lower"], estimates["upper"], color=f"C{i}", linewidth=1.2)
        style = _MARKERS[i % len(_MARKERS)] + joined
        handles += ax.plot(places, estimates["estimate"], style, color=f"C{i}", markersize=5)
    if not numeric or len(x) <= _MOST_TICKS:
        texts = ticks.astype(str) if not numeric else [f"{tick:g}" for tick in x]
        crowded = len(x) * max(map(len, texts)) > 60
        turned: dict[str, Any] = {"rotation": 35, "ha": "right"} if crowded else {}
        ax.set_xticks(x, [literal(text) for text in texts], **turned)
    label = f"mean of {means.label}, {100 * means.level:g}% interval"
    ax.set(xlim=limits, xlabel=literal(along), ylabel=literal(label))
    if others:
        labels = [literal(level_name(title)) for title in titles]
        legend = ax.legend(handles, labels, title=literal(", ".join(others)), frameon=False)
        if len(labels) > _MOST_INSIDE:
            legend.set_loc("upper left")
            legend.set_bbox_to_anchor((1, 1))


def _means_of(
    result: Means | Result, factor: Columns, by: Columns, level: float | None, cov: Cov | None
) -> Means:
    if isinstance(result, Means):
        if any(option is not None for option in (factor, by, level, cov)):
            raise ValueError("These means are already made; give factor, by, level and cov there.")
        return result
    contents(result)
    level = 0.95 if level is None else level
    if isinstance(result, Fit):
        return result.means(factor, by, level=level, cov=cov)
    if cov is not None:
        raise ValueError("cov chooses a fit's standard errors; a posterior has its draws.")
    return result.means(factor, by, level=level)


@checking_keywords
def means(
    result: Means | Result,
    factor: Columns = None,
    by: Columns = None,
    *,
    level: float | None = None,
    cov: Cov | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Marginal means with their intervals: a line for each level of the factor, along `by`.

    Parameters
    ----------
    result
        What `fit.means` returned; or a fit or a posterior, with the arguments below.
    factor, by, level, cov
        As in `Fit.means`. Of several columns in `by`, the last lies along the axis.
    ax
        The Matplotlib axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
    """
    marginal = _means_of(result, factor, by, level, cov)
    ax = axes_or_new(ax)
    _draw(marginal, ax)
    return ax
