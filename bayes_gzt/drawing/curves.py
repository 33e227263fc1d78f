"""Smooths and shrunk terms, each with its band or its intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.arrays import Floats, ranks
from ..design.language import names
from ..inference import correlation_scales, gaps, residuals, smooths
from ..inference.cell_means import averages
from ..inference.errors.uncertainty import Cov
from ..inference.inferred import Inferred
from ..inference.matrices import correlations_of
from .marks import DATA, GUIDE, MODEL, dispersion_label, gap_label, literal, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More curves than there are colours are drawn alike, and their bands would hide them.
_MOST_BANDS = 10
# More coefficients than this are sorted, and not named.
_MOST_LABELS = 20
_GAP_BINS = 12
# The height of one level's rug, as a share of the axes.
_RUG = 0.022


def _predictor(inferred: Inferred, part: str) -> str:
    """The name of a part's linear predictor."""
    design = inferred.design
    if part == "correlation":
        return "γ (added to log R)" if design.encoder.structure else "γ (entry of log R)"
    if part == "variance":
        return dispersion_label(inferred)
    if part == "zero":
        return f"logit of {'a zero' if design.spec.hurdle else 'an extra zero'}"
    link = design.likelihood.link
    if link.identity:
        return f"mean of {design.response_name}"
    return f"{design.response_name} on the {link.name} scale"


def intervals(ax: "Axes", table: pd.DataFrame) -> None:
    """Points with intervals about zero, one under another, named by the table's index."""
    places = np.arange(len(table))
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    ax.hlines(places, table["lower"], table["upper"], color=DATA)
    ax.plot(table["estimate"], places, "o", color=DATA)
    ax.set_yticks(places, [literal(label) for label in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)


def sorted_intervals(ax: "Axes", table: pd.DataFrame, noun: str) -> None:
    """The same for too many to name. `noun` says what they are."""
    table = table.sort_values("estimate")
    places = thinned(len(table))
    table = table.iloc[places]
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    ax.hlines(places, table["lower"], table["upper"], color=DATA, alpha=min(0.35, 40 / len(table)))
    ax.plot(table["estimate"], places, "o", color=DATA, markersize=2)
    ax.set(yticks=[], ylabel=literal(f"{places[-1] + 1:,} {noun}, in order of size"))
    ax.set_ylim(places[-1] + 0.5, -0.5)


def _coefficients(ax: "Axes", values: pd.DataFrame) -> None:
    if len(values) > _MOST_LABELS:
        sorted_intervals(ax, values, "coefficients")
    else:
        intervals(ax, values.set_index("x"))


def _curves(ax: "Axes", term: smooths.Term, values: pd.DataFrame) -> None:
    few = len(term.places) <= _MOST_BANDS
    for i, (label, places) in enumerate(term.places.items()):
        curve = values[values["by"] == label] if label else values
        if not few:
            ax.plot(curve["x"], curve["estimate"], color=DATA, alpha=0.5, linewidth=0.8)
            continue
        colour = f"C{i}"
        ax.fill_between(curve["x"], curve["lower"], curve["upper"], color=colour, alpha=0.2, lw=0)
        ax.plot(
            curve["x"], curve["estimate"], color=colour, label=literal(f" {label}")
        )  # "_a" is hidden
        if not term.is_slope:
            x = term.observed(places)
            x = x[thinned(len(x))]
            heights = np.full(len(x), (i + 0.6) * _RUG)
            marks: dict[str, Any] = {"color": colour, "alpha": 0.5, "ms": 4, "mew": 0.7}
            ax.plot(term.as_in_data(x), heights, "|", transform=ax.get_xaxis_transform(), **marks)
    ax.margins(y=0.05 + few * _RUG * len(term.places))
    if values["x"].dtype.kind == "M":
        ax.tick_params("x", labelrotation=30)
    if few and "by" in values:
        ax.legend(title=literal(names.shown(str(term.by))), frameon=False, fontsize="small")


def draw(inferred: Inferred, term: smooths.Term, level: float, cov: Cov | None, ax: "Axes") -> None:
    """One term, on the scale of its part's linear predictor."""
    values = smooths.values(inferred, term, None, level, cov)
    what = _predictor(inferred, term.part)
    if term.along is None:
        _coefficients(ax, values)
        ax.set_xlabel(literal(f"effect on {what}, {100 * level:g}% interval"))
        return
    _curves(ax, term, values)
    if term.is_slope:
        what = f"{what} per unit of {names.shown(str(term.by))}"
    if len(term.places) <= _MOST_BANDS:
        what = f"{what}, {100 * level:g}% band"
    ax.set(xlabel=literal(names.shown(term.along)), ylabel=literal(what))


def draw_correlation(
    inferred: Inferred, data: pd.DataFrame, by: str, level: float, cov: Cov | None, ax: "Axes"
) -> None:
    """The fitted correlation against the gap in a column, over the correlogram.

    Both are averaged in the same way: over a cluster's pairs in a stratum, and then over clusters.
    """
    design = inferred.design
    likelihood = design.likelihood
    pairs = gaps.pairs_of(design, data, by)
    distinct = np.unique(gaps.without_rounding_error(pairs.gap))
    bins = _GAP_BINS if len(distinct) > _GAP_BINS else None
    e = residuals.for_products(likelihood, inferred.phi)
    table = gaps.mean_products(design, inferred.phi, e, pairs, bins)[0]
    stratum = ranks(gaps.strata(pairs.gap, bins)[0])
    cell = ranks(stratum, pairs.group)
    stratum_of_cell = stratum[np.unique(cell, return_index=True)[1]]
    correlations = correlations_of(likelihood, pairs.a, pairs.b)

    def mean_z(phi: Floats) -> Floats:
        return np.arctanh(averages(averages(correlations(phi), cell), stratum_of_cell))

    centre, lower, upper = np.tanh(inferred.band(mean_z, level, cov))
    x = table["gap"]
    ax.axhline(0, color=GUIDE, linewidth=0.8, zorder=0)
    ax.fill_between(x, lower, upper, color=MODEL, alpha=0.25, linewidth=0)
    ax.plot(x, centre, color=MODEL, label=f"fitted, {100 * level:g}% band")
    marks: dict[str, Any] = {"color": DATA, "markersize": 4, "linewidth": 1.2}
    ax.errorbar(x, table["mean"], 2 * table["se"], fmt="o", label="observed ± 2 se", **marks)
    ax.set(xlabel=gap_label(data, by), ylabel=correlation_scales.named(likelihood))
    ax.legend(frameon=False, fontsize="small")
