"""Estimates with their intervals, visit by visit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..inference.marginal.contrast_weights import level_name
from ..inference.marginal.means import Means
from .marks import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vPX"
_MOST_TICKS, _MOST_INSIDE = 15, 4


def draw(found: Means, ax: "Axes") -> None:
    """A line for each level of the factor, along `by`."""
    label = f"mean of {found.label}, {100 * found.level:g}% interval"
    intervals(found.table, (found.by or found.factors)[-1], label, bool(found.by), ax)


def intervals(table: pd.DataFrame, along: str, label: str, join: bool, ax: "Axes") -> None:
    """Estimate, lower and upper along one level of the index, with a line for each of the rest."""
    others = [name for name in table.index.names if name != along]
    place, ticks = pd.factorize(table.index.get_level_values(along))
    numeric = ticks.dtype.kind in "iuf"
    x = ticks.to_numpy(float) if numeric else np.arange(len(ticks), dtype=float)
    line, titles = pd.factorize(table.index.droplevel(along) if others else np.zeros(len(table)))
    # Lines are set a little apart, so that their intervals do not hide each other.
    step = np.diff(np.sort(x)).min() if len(x) > 1 else 1.0
    shifts = (np.arange(len(titles)) - (len(titles) - 1) / 2) * step * min(0.08, 0.5 / len(titles))
    handles = []
    joined = "-" if join or numeric else ""
    for i, shift in enumerate(shifts):
        rows = np.flatnonzero(line == i)[np.argsort(x[place[line == i]])]
        own, at = table.iloc[rows], x[place[rows]] + shift
        ax.vlines(at, own["lower"], own["upper"], color=f"C{i}", linewidth=1.2)
        style = _MARKERS[i % len(_MARKERS)] + joined
        handles += ax.plot(at, own["estimate"], style, color=f"C{i}", markersize=5)
    if not numeric or len(x) <= _MOST_TICKS:
        texts = ticks.astype(str) if not numeric else [f"{tick:g}" for tick in x]
        crowded = len(x) * max(map(len, texts)) > 60
        turned: dict[str, Any] = {"rotation": 35, "ha": "right"} if crowded else {}
        ax.set_xticks(x, [literal(text) for text in texts], **turned)
    ax.set(
        xlim=(x.min() - 0.4 * step, x.max() + 0.4 * step),
        xlabel=literal(along),
        ylabel=literal(label),
    )
    if others:
        labels = [literal(level_name(title)) for title in titles]
        legend = ax.legend(handles, labels, title=literal(", ".join(others)), frameon=False)
        if len(labels) > _MOST_INSIDE:
            legend.set_loc("upper left")
            legend.set_bbox_to_anchor((1, 1))
