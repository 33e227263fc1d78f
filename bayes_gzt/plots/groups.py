"""Each group's random effects."""

import numpy as np
import pandas as pd
from scipy import special

from ..api.fit import Fit
from ..drawing.curves import intervals, sorted_intervals
from ..drawing.marks import literal
from ..runtime.errors import checking_keywords, choose, tail_of
from .axes import Grid, Result, contents, new_panels

# More groups than this are not named.
_MOST_NAMES = 40
# In inches: what a named group takes, and the least height of a panel.
_LINE = 0.17
_LOWEST = 3.2


def _table(result: Result, level: float) -> pd.DataFrame:
    """The columns estimate, lower and upper of every effect."""
    if not isinstance(result, Fit):
        return result.effects(level=level).rename(columns={"mean": "estimate"})
    table = result.effects()
    margin = -special.ndtri(tail_of(level)) * table["sd"]
    return table.assign(lower=table["estimate"] - margin, upper=table["estimate"] + margin)


def _chosen(table: pd.DataFrame, key: str, value: str | None) -> pd.DataFrame:
    """The rows with this value in a level of the index, or all of them for None."""
    values = table.index.get_level_values(key)
    return table if value is None else table[values == choose(key, value, list(values.unique()))]


@checking_keywords
def effects(
    result: Result,
    factor: str | None = None,
    term: str | None = None,
    *,
    level: float = 0.95,
    ax: Grid = None,
) -> Grid:
    """Each group's random effects with their intervals: a panel for each factor and term.

    The numbers are those of `result.effects()`, on the scale of each term's formula. A fit's
    interval is the mode ± a normal quantile × the conditional sd, which takes the coefficients as
    known. Up to 40 groups are named, and sorted in every panel by their first effect. More are
    sorted in each panel by itself.

    Parameters
    ----------
    result
        A fit or a posterior.
    factor
        The grouping factor; by default, all.
    term
        Such as `"Intercept"`, `"t"` or `"Intercept in variance"`; by default, all.
    level
        The coverage of the intervals.
    ax
        One axes for each panel.

    Returns
    -------
    Axes, or an array of them

    Examples
    --------
    >>> fit = gzt.Model("Reaction ~ Days + (Days | Subject)", gzt.datasets.sleepstudy()).fit()
    >>> len(gzt.plots.effects(fit))
    2
    """
    contents(result)
    table = _chosen(_chosen(_table(result, level), "factor", factor), "term", term)
    factors, levels, terms = map(table.index.get_level_values, ("factor", "level", "term"))
    panels = {
        (name, column): table.set_axis(levels)[(factors == name) & (terms == column)]
        for name, column in dict.fromkeys(zip(factors, terms, strict=True))
    }
    titles = [f"{column} | {name}" for name, column in panels]
    if ax is None:
        named = max(len(rows) if len(rows) <= _MOST_NAMES else 0 for rows in panels.values())
        ax = new_panels(len(panels), max(_LOWEST, 1 + _LINE * named))
    if np.size(ax) != len(panels):
        raise ValueError(
            f"ax must hold one axes for each of {titles}; or name a factor and a term."
        )
    orders: dict[str, np.ndarray] = {}
    for axes, ((name, column), rows) in zip(np.ravel(ax), panels.items(), strict=True):
        if len(rows) > _MOST_NAMES:
            sorted_intervals(axes, rows, f"levels of {name}")
        else:
            order = orders.setdefault(name, np.argsort(rows["estimate"].to_numpy(), kind="stable"))
            intervals(axes, rows.iloc[order])
            axes.set_ylabel(literal(name))
        axes.set(title=literal(f"{column}, by {name}"), xlabel=f"effect, {100 * level:g}% interval")
    return ax
