"""Colours, labels and points, alike in every plot."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..design.data.columns import is_date, pick
from ..inference.groups import random_parts
from ..inference.inferred import Inferred

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DATA, MODEL, GUIDE = "C0", "C1", "0.6"

_MOST_POINTS = 5000
_MOST_LETTERS = 60


def literal(text: object) -> str:
    """A name from the data, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def gap_label(data: pd.DataFrame, by: str) -> str:
    """The label of an axis of gaps."""
    return literal(f"gap in {by} (days)" if is_date(pick(data, by)) else f"gap in {by}")


def dispersion_label(inferred: Inferred) -> str:
    """The name of what the variance formula gives."""
    likelihood = inferred.design.likelihood
    heavy_tails = likelihood.df(inferred.phi) < np.inf
    what = "log squared scale" if heavy_tails else likelihood.family.dispersion.lower()
    parts = random_parts(likelihood)
    what = f"residual {what}" if "mean" in parts and not likelihood.joint.has_two_scales else what
    return f"{what}\nof a typical group" if "variance" in parts else what


def name_ticks(ax: "Axes", x: Floats, texts: list[str]) -> None:
    """Name places along the axis, at a slant if the names would touch."""
    crowded = len(x) * max(map(len, texts)) > _MOST_LETTERS
    turned: dict[str, Any] = {"rotation": 35, "ha": "right"} if crowded else {}
    ax.set_xticks(x, [literal(text) for text in texts], **turned)


def thinned(count: int) -> Ints:
    """Evenly spaced places, no more than a scatter plot can show."""
    return np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)


def dodge(x: Floats, count: int) -> tuple[Floats, tuple[float, float]]:
    """Shifts that keep the intervals of `count` lines over x apart, and limits for the axis."""
    step = np.diff(np.sort(x)).min() if len(x) > 1 else 1.0
    shifts = (np.arange(count) - (count - 1) / 2) * step * min(0.08, 0.5 / count)
    return shifts, (x.min() - 0.4 * step, x.max() + 0.4 * step)
