"""Smooths and shrunk terms."""

from functools import partial

import numpy as np

from ..design.spec import Part
from ..drawing import curves
from ..drawing.marks import literal
from ..inference import smooths
from ..inference.errors.uncertainty import Cov
from ..runtime.errors import checking_keywords
from .axes import Grid, Result, axes_or_new, contents


@checking_keywords
def smooth(
    result: Result,
    term: str | None = None,
    *,
    part: Part | None = None,
    level: float = 0.95,
    cov: Cov | None = None,
    ax: Grid = None,
) -> Grid:
    """A smooth with its band and a rug, or a shrunk term's coefficients with their intervals.

    The numbers are those of `result.curve`. A smooth of a gap gets a second panel, with the fitted
    correlation against the gap, over the correlogram.

    Parameters
    ----------
    result
        A fit or a posterior.
    term
        Such as `"s(gap(t))"`; spaces and options may be left out. By default, every term.
    part
        The part to look in.
    level
        The coverage of the bands.
    cov
        A fit's kind of standard errors.
    ax
        One axes for each panel. With only one for each term, a smooth of a gap is shown as the
        correlation alone.

    Returns
    -------
    Axes, or an array of them
    """
    inferred, data = contents(result)
    design = inferred.design
    terms = smooths.in_part(design, part) if term is None else [smooths.named(design, term, part)]
    one_each = ax is not None and np.size(ax) == len(terms)
    panels = []
    for each in terms:
        if not (each.gap_in and one_each):
            panels.append((each.title, partial(curves.draw, inferred, each)))
        if each.gap_in:
            draw = partial(curves.draw_correlation, inferred, data, each.gap_in)
            panels.append((f"{each.name} over the correlogram", draw))
    if ax is None:
        ax = _new_axes(len(panels))
    if np.size(ax) != len(panels):
        raise ValueError(
            f"ax must hold one axes for each of {[title for title, _ in panels]}; or name one term."
        )
    for axes, (title, draw) in zip(np.ravel(ax), panels, strict=True):
        draw(level, cov, axes)
        axes.set_title(literal(title))
    return ax


def _new_axes(count: int) -> Grid:
    """One axes, or so many in rows of two."""
    if count == 1:
        return axes_or_new(None)
    rows = -(-count // 2)
    grid = np.ravel(axes_or_new(None, rows, 2, size=(9.6, 3.6 * rows)))
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]
