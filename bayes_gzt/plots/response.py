"""The fitted mean of the response along one column, over the data."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..api.fit import Fit
from ..core.arrays import Floats, Ints, ranks
from ..design.data.columns import is_date, pick
from ..design.design import Design
from ..drawing.marks import dodge, literal, name_ticks, thinned
from ..inference.cell_means import averages
from ..inference.errors.uncertainty import Cov
from ..inference.marginal.contrast_weights import level_name
from ..inference.marginal.grid import Weights
from ..inference.marginal.grid_axes import At, Axis, axis_of
from ..inference.marginal.inputs import Inputs, ScaleName
from ..inference.marginal.means import Means
from ..inference.marginal.predictors import Predictors
from ..inference.marginal.transform import transform_of
from ..runtime.errors import checking_keywords, suggestion
from .axes import Result, axes_or_new, contents

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 100
# A covariate in `by` with more values than this gets a line at each of these quantiles.
_FEW_VALUES = 5
_QUANTILES = (0.1, 0.5, 0.9)
# As many as there are colours.
_MOST_LINES = 10
# Separate values, such as events, are also averaged: at each of so many places, or in so many bins.
_BINS = 10
# The marker of a response that is at most its value, exact, or at least its value.
_MARKERS = {-1: "v", 0: ".", 1: "^"}


class _Columns:
    """The columns that the means depend on, and the values at which they are shown."""

    def __init__(self, design: Design, scale: ScaleName, population: bool, at: At | None) -> None:
        if not isinstance(at, Mapping | None):
            raise TypeError(f'at must be a dict such as {{"age": 40}}, not {at!r}.')
        self._design = design
        self._predictors = Predictors(design, Inputs.of(design, scale, population).formulas(design))
        self.at = dict(at or {})

    def is_covariate(self, name: str) -> bool:
        """Whether a column is a number, and not a factor."""
        known = self._predictors.columns
        if name not in known:
            raise ValueError(
                f"The fitted mean does not depend on {name!r} through a fixed term. "
                f"{suggestion(name, known)}"
            )
        return axis_of(self._design, self._predictors, name, False, {}).places is None

    def numbers(self, name: str) -> Floats:
        """A covariate on the fitted rows."""
        return np.asarray(self._predictors.rows.column(name), float)

    def as_in_data(self, name: str, numbers: Floats) -> Any:
        """A covariate's numbers, or the dates that they stand for."""
        dated = is_date(pick(self._design.data, name))
        return pd.to_datetime(numbers, unit="D").round("s") if dated else numbers

    def show(self, name: str, numbers: Floats) -> None:
        """Show a covariate at these values, unless the user chose others."""
        self.at.setdefault(name, pd.unique(self.as_in_data(name, numbers)))

    def axis(self, name: str) -> Axis:
        """The values at which a column is shown."""
        return axis_of(self._design, self._predictors, name, True, self.at)

    def places(self, name: str) -> Ints:
        """Each fitted row's level among those, or −1; for a covariate, the nearest value."""
        axis = self.axis(name)
        if axis.places is not None:
            return axis.places
        distances = np.abs(self.numbers(name)[:, None] - np.asarray(axis.values))
        return np.asarray(distances.argmin(1))


class _Data(NamedTuple):
    """The fitted rows, in the order of the frame."""

    y: Floats  # on the scale of the means
    side: Floats  # of any censoring
    singly: bool  # whether each row is worth a dot
    averaged: bool  # whether their averages are

    @classmethod
    def of(cls, design: Design, scale: ScaleName) -> "_Data":
        likelihood = design.likelihood
        family = likelihood.family
        y = likelihood.y
        if scale == "link" and not likelihood.link.identity:
            return cls(y, 0 * y, False, False)
        known = 0 * y if likelihood.known is None else likelihood.known
        side = known if design.spec.censored else 0 * y
        if design.spec.trials:
            y = y / known
        if scale == "response" and (transform := transform_of(design)):
            y = transform.function.inverse(y)
            side = side * transform.function.sign
        order = np.argsort(design.arrangement.rows)
        few_values = family.is_binary(likelihood.known) or bool(family.labels)
        return cls(y[order], np.asarray(side)[order], not few_values, family.discrete)


def _bins(x: Floats) -> Ints:
    """Each distinct value if there are few; otherwise bins of equal count."""
    if ranks(x).max() < 2 * _BINS:
        return ranks(x)
    return ranks(np.searchsorted(np.quantile(x, np.arange(1, _BINS) / _BINS), x))


def _draw_data(
    ax: "Axes", data: _Data, rows: Ints, x: Floats, shown: Callable[[Floats], Any], colour: str
) -> None:
    """Some rows at places x, which the function `shown` puts on the axis."""
    dots = rows[thinned(len(rows))] if data.singly else rows[:0]
    for side, marker in _MARKERS.items():
        chosen = dots[data.side[dots] == side]
        if len(chosen):
            ax.plot(shown(x[chosen]), data.y[chosen], marker, color=colour, alpha=0.3, ms=5, mew=0)
    if data.averaged and len(rows):
        bins = _bins(x[rows])
        centres = shown(averages(x[rows], bins))
        ax.plot(centres, averages(data.y[rows], bins), "o", color=colour, mfc="white", ms=5)


def _label(design: Design, means: Means, scale: ScaleName) -> str:
    transform = transform_of(design) if scale == "response" else None
    bent = transform and not transform.function.straight
    notes = [means.qualifier, f"mean of {design.response_name}, transformed back" if bent else ""]
    note = "; ".join(filter(None, notes))
    label = f"{'fitted' if bent else 'mean of'} {means.label}, {100 * means.level:g}% interval"
    return literal(f"{label}\n({note})" if note else label)


@checking_keywords
def mean(
    result: Result,
    along: str,
    by: str | None = None,
    *,
    at: At | None = None,
    weights: Weights = "proportional",
    scale: ScaleName = "response",
    population: bool = True,
    data: bool = True,
    level: float = 0.95,
    cov: Cov | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The fitted mean along a column, with its pointwise interval and the data.

    The numbers are those of `result.means`: other factors are averaged over, and other covariates
    are held at their means. The data are not adjusted for them. Dots are single rows, and triangles
    censored ones. Rings are averages of counts, events or levels, in bins along the axis.

    Parameters
    ----------
    result
        A fit or a posterior.
    along
        A number or a date, which gets a curve; or a factor, which gets points.
    by
        A column with a line for each level. A covariate with over five values gets lines at its
        10th, 50th and 90th percentiles, and each row has the colour of the nearest.
    at, weights, scale, population
        As in `Fit.means`. The defaults here are those that the data should follow. On the scale of
        a link there are no data to show.
    data
        Whether to show the data.
    level
        The coverage of the intervals.
    cov
        A fit's kind of standard errors.
    ax
        The Matplotlib axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> fit = gzt.Model("distance ~ Sex * age", gzt.datasets.orthodont(), cluster="Subject").fit()
    >>> gzt.plots.mean(fit, "age", by="Sex").get_xlabel()
    'age'
    """
    design = contents(result)[0].design
    if not isinstance(along, str) or not isinstance(by, str | None):
        raise TypeError("along and by must each be the name of one column.")
    if cov is not None and not isinstance(result, Fit):
        raise ValueError("cov chooses a fit's standard errors; a posterior has its draws.")
    columns = _Columns(design, scale, population, at)
    if columns.is_covariate(along):
        values = columns.numbers(along)
        columns.show(along, np.linspace(values.min(), values.max(), _CURVE_POINTS))
    if by is not None and columns.is_covariate(by):
        values = columns.numbers(by)
        if len(np.unique(values)) > _FEW_VALUES:
            columns.show(by, np.quantile(values, _QUANTILES, method="nearest"))
    lines = 1 if by is None else len(columns.axis(by).labels)
    if lines > _MOST_LINES:
        raise ValueError(
            f"{by!r} has {lines:,} levels, and a plot can tell {_MOST_LINES} apart. Choose "
            f"some, as in at={{{by!r}: [...]}}."
        )
    options: dict[str, Any] = {"weights": weights, "scale": scale, "population": population}
    options |= {} if cov is None else {"cov": cov}
    means = result.means(along, by, at=columns.at, level=level, **options)
    ax = axes_or_new(ax)
    observed = _Data.of(design, scale)
    _draw(ax, means, columns, observed if data else observed._replace(singly=False, averaged=False))
    ax.set(xlabel=literal(along), ylabel=_label(design, means, scale))
    return ax


def _draw(ax: "Axes", means: Means, columns: _Columns, data: _Data) -> None:
    """Curves with bands along a covariate, or points with bars along a factor."""
    (along,) = means.factors
    axis = columns.axis(along)
    limits = means.table[["estimate", "lower", "upper"]].to_numpy().reshape(-1, len(axis.labels), 3)
    line = columns.places(means.by[0]) if means.by else np.zeros(len(data.y), np.int64)
    handles = []
    if columns.is_covariate(along):
        shown = partial(columns.as_in_data, along)
        grid = np.asarray(axis.values)
        x = columns.numbers(along)
        inside = (grid.min() <= x) & (x <= grid.max())
        for i, (centre, lower, upper) in enumerate(limits[:, np.argsort(grid)].mT):
            _draw_data(ax, data, np.flatnonzero(inside & (line == i)), x, shown, f"C{i}")
            ax.fill_between(shown(np.sort(grid)), lower, upper, color=f"C{i}", alpha=0.2, lw=0)
            handles += ax.plot(shown(np.sort(grid)), centre, color=f"C{i}", zorder=3)
        if axis.labels.dtype.kind == "M":
            ax.tick_params("x", labelrotation=30)
    else:
        grid = np.arange(len(axis.labels), dtype=float)
        place = columns.places(along)
        shifts, ends = dodge(grid, 2 * len(limits))
        for i, (centre, lower, upper) in enumerate(limits.mT):
            rows = np.flatnonzero((place >= 0) & (line == i))
            _draw_data(ax, data, rows, place + shifts[2 * i], np.asarray, f"C{i}")
            ax.vlines(grid + shifts[2 * i + 1], lower, upper, color=f"C{i}")
            handles += ax.plot(grid + shifts[2 * i + 1], centre, "s", color=f"C{i}", ms=5)
        name_ticks(ax, grid, [str(label) for label in axis.labels])
        ax.set_xlim(ends)
    if means.by:
        titles = columns.axis(means.by[0]).labels
        texts = [f"{t:.4g}" if isinstance(t, float) else level_name(t) for t in titles]
        ax.legend(
            handles, [literal(text) for text in texts], title=literal(means.by[0]), frameon=False
        )
