"""What a model says: correlations, variances, coefficients, smooths and marginal means."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..api.fit import Fit
from ..core.arrays import Floats
from ..design.data.columns import Column, as_levels, is_date, pick, sortable
from ..design.evaluation.scope import Scope
from ..design.language import names
from ..design.spec import PARTS, ROW_PARTS, Part
from ..drawing import curves
from ..drawing.curves import intervals
from ..drawing.marks import DATA, dispersion_label, dodge, gap_label, literal, name_ticks, thinned
from ..inference import correlation_scales, gaps, smooths
from ..inference.cell_means import averages
from ..inference.correlation_scales import CorrelationScale
from ..inference.errors.uncertainty import Cov
from ..inference.marginal.contrast_weights import level_name
from ..inference.marginal.grid import Columns
from ..inference.marginal.means import Means
from ..inference.matrices import Cluster, correlations_of
from ..runtime.errors import checking_keywords, choose
from .axes import Grid, Result, axes_or_new, contents, new_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_BINS = 12
_FEW_VALUES = 12

_MARKERS = "osD^vPX"
_MOST_TICKS = 15
_MOST_INSIDE = 4
_WITH_FORMULAS: tuple[Part, ...] = (*ROW_PARTS, "correlation")


@checking_keywords
def correlation(
    result: Result,
    by: str,
    *,
    split: str | None = None,
    scale: CorrelationScale = "latent",
    level: float = 0.95,
    cov: Cov | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Fitted correlation against the gap in a column.

    A pair's correlation may also depend on more than its gap, so the dots are single pairs, and
    the line, with its interval, is their mean. Random effects of every part are averaged over.

    Parameters
    ----------
    result
        A fit or a posterior.
    by
        The column.
    split
        A column whose sharing divides the pairs into two sets.
    scale
        For a copula family, whether to show the correlation of the normal scores, or
        (`"observed"`) that of the responses.
    level
        The coverage of the intervals.
    cov
        A fit's kind of standard errors.
    ax
        The Matplotlib axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
    """
    inferred, data = contents(result)
    design = inferred.design
    pairs = gaps.pairs_of(design, data, by)
    strata = np.unique(pairs.gap, return_inverse=True)[1]
    if strata.max() >= 4 * _FEW_VALUES:
        strata = gaps.strata(pairs.gap, _CURVE_BINS)[0]
    side = np.zeros(len(strata), int)
    labels = [f"mean, {100 * level:g}% interval"]
    if split is not None:
        keys = sortable(gaps.column_on_rows(design, data, split)[0])
        side = (keys[pairs.a] != keys[pairs.b]) * 1
        labels = [f"same {split}", f"different {split}"]
    cells, cell = np.unique(side * len(strata) + strata, return_inverse=True)
    likelihood = design.likelihood
    observed = correlation_scales.is_observed(likelihood, scale)
    of_scores = correlations_of(likelihood, pairs.a, pairs.b)

    def correlations(phi: Floats) -> Floats:
        rho = of_scores(phi)
        if observed:
            return correlation_scales.observed(likelihood, phi, pairs.a, pairs.b, rho)
        return rho

    def mean_z(phi: Floats) -> Floats:
        return np.arctanh(averages(correlations(phi), cell))

    centre, lower, upper = np.tanh(inferred.band(mean_z, level, cov))
    x = averages(pairs.gap, cell)
    rho = correlations(inferred.phi)
    ax = axes_or_new(ax)
    dots = thinned(len(cell))
    for i, label in enumerate(labels):
        line = cells // len(strata) == i
        shown = dots[side[dots] == i]
        ax.plot(pairs.gap[shown], rho[shown], ".", color=f"C{i}", alpha=0.15, markersize=3, mew=0)
        ax.fill_between(x[line], lower[line], upper[line], color=f"C{i}", alpha=0.25, linewidth=0)
        ax.plot(x[line], centre[line], "o-", color=f"C{i}", markersize=3, label=literal(label))
    ax.set(
        xlabel=gap_label(data, by), ylabel=f"fitted {correlation_scales.named(likelihood, scale)}"
    )
    ax.legend(frameon=False)
    return ax


def _typical(values: Column, size: int) -> Column:
    """The lower median of numbers, or the commonest label, repeated."""
    keys = sortable(values)
    if isinstance(values, pd.Categorical):
        is_typical = keys == np.bincount(values.codes).argmax()
    else:
        is_typical = keys == np.quantile(keys, 0.5, method="lower")
    return values[np.full(size, np.argmax(is_typical))]


@checking_keywords
def variance(
    result: Result,
    by: str,
    *,
    level: float = 0.95,
    cov: Cov | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Fitted log-variance against one of its covariates, with the others at their medians.

    Parameters
    ----------
    result
        A fit or a posterior.
    by
        The covariate.
    level
        The coverage of the intervals.
    cov
        A fit's kind of standard errors.
    ax
        The Matplotlib axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
    """
    inferred, data = contents(result)
    design = inferred.design
    formula = replace(design.formulas["variance"], random=())
    columns = formula.covariates
    if not columns:
        raise ValueError("The variance formula has no fixed covariate to plot it against.")
    choose("variance covariate", by, columns)
    covariates = {names.token(name): gaps.column_on_rows(design, data, name)[0] for name in columns}
    column = covariates[names.token(by)]
    levels = as_levels(column)
    labelled = isinstance(column, pd.Categorical)
    as_labels = formula.columns_by_use()[0]
    discrete = labelled or len(levels.categories) <= _FEW_VALUES or by in as_labels
    grid = column[np.unique(levels.codes, return_index=True)[1]]
    grid = grid if discrete else np.linspace(grid[0], grid[-1], 100)
    values = {token: _typical(other, len(grid)) for token, other in covariates.items()}
    values[names.token(by)] = grid
    z = design.encoder.columns("variance", Scope(values, len(grid), lambda i: f"{by} = {grid[i]}"))
    centre, lower, upper = inferred.band(lambda phi: phi[design.blocks["variance"]] @ z, level, cov)
    x = list(map(literal, grid)) if labelled else grid
    if is_date(pick(design.data, by)):
        x = pd.to_datetime(grid, unit="D")
    ax = axes_or_new(ax)
    if discrete:
        ax.errorbar(x, centre, [centre - lower, upper - centre], fmt="o", color=DATA)
        ax.margins(x=0.5 / len(grid))
        if len(grid) <= _FEW_VALUES and not labelled:
            ax.set_xticks(x)
    else:
        ax.fill_between(x, lower, upper, color=DATA, alpha=0.25, linewidth=0)
        ax.plot(x, centre, color=DATA)
    what = dispersion_label(inferred)
    ax.set(xlabel=literal(by), ylabel=f"fitted {what}, {100 * level:g}% interval")
    return ax


@checking_keywords
def matrix(
    result: Result, cluster_id: Hashable, *, by: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """A cluster's fitted correlation matrix.

    Parameters
    ----------
    result
        A fit or a posterior.
    cluster_id
        A value of the cluster column, or a tuple if there are several.
    by
        A column to sort and label the rows by.
    ax
        The Matplotlib axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
    """
    inferred, data = contents(result)
    design = inferred.design
    values = Cluster(design, cluster_id).matrix(inferred.phi)
    labels = pd.Series(values.index.to_flat_index())
    if by is not None:
        rows = design.selection.positions[design.members(cluster_id)]
        labels = pick(data, by).iloc[rows].reset_index(drop=True).sort_values(kind="stable")
    shown = values.to_numpy()[np.ix_(labels.index, labels.index)]
    np.fill_diagonal(shown, np.nan)  # ones would take up the whole colour scale
    limit = max(np.abs(np.nan_to_num(shown)).max(), 0.05)
    ax = axes_or_new(ax, size=(5.6, 4.6))
    image = ax.imshow(shown, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ticks = np.arange(0, len(labels), -(-len(labels) // 20))
    texts = [literal(label) for label in labels.iloc[ticks]]
    ax.set_xticks(ticks, texts, rotation=90 if max(map(len, texts)) > 2 else 0)
    ax.set_yticks(ticks, texts)
    name = literal(by or "row")
    ax.set(
        xlabel=name,
        ylabel=name,
        facecolor="0.85",
        title=literal(f"{', '.join(design.spec.cluster)} {cluster_id}"),
    )
    ax.figure.colorbar(image, ax=ax, label=f"fitted {correlation_scales.named(design.likelihood)}")
    return ax


@checking_keywords
def coefficients(
    result: Result,
    parts: Part | Iterable[Part] = PARTS,
    *,
    level: float = 0.95,
    ax: Grid = None,
) -> Grid:
    """Coefficients with their intervals.

    Intercepts of all but the correlation are left out where there are other terms. So are the
    coefficients of `s()` and `shrink()`, which `smooth` shows.

    Parameters
    ----------
    result
        A fit or a posterior.
    parts
        The parts to show. By default those of any formula of zeros are shown too.
    level
        The coverage of the intervals.
    ax
        One axes for each part, since parts differ in units.

    Returns
    -------
    Axes, or an array of them
    """
    inferred = contents(result)[0]
    table = inferred.intervals(level)
    table = table[~smooths.in_terms(inferred.design)]
    known = list(dict.fromkeys([*_WITH_FORMULAS, *inferred.design.blocks]))
    wanted = _WITH_FORMULAS if parts is PARTS else [parts] if isinstance(parts, str) else parts
    chosen = [choose("part", part, known) for part in wanted]
    blocks = {part: table.loc[part] for part in chosen if part in table.index.unique(0)}
    for part, block in blocks.items():
        if part in ROW_PARTS and len(block) > 1:
            blocks[part] = block.drop("Intercept", errors="ignore")
    if not blocks:
        raise ValueError(f"There are no coefficients in {chosen}.")
    if ax is None:
        heights = [len(block) + 1 for block in blocks.values()]
        ax = axes_or_new(None, len(blocks), 1, size=(6.4, 0.25 * sum(heights) + 0.6 * len(blocks)))
        np.ravel(ax)[0].get_gridspec().set_height_ratios(heights)
    if np.size(ax) != len(blocks):
        raise ValueError(f"ax must hold one axes for each of {list(blocks)}; or name one part.")
    for panel, (part, block) in zip(np.ravel(ax), blocks.items(), strict=True):
        intervals(panel, block)
        panel.set(xlabel=f"coefficient, {100 * level:g}% interval", ylabel=part)
    return ax


def _draw_means(means: Means, ax: "Axes") -> None:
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
        name_ticks(ax, x, list(texts))
    what = (
        f"slope of {means.label} along {means.trend}" if means.trend else f"mean of {means.label}"
    )
    label = f"{what}, {100 * means.level:g}% interval"
    label += f"\n({means.qualifier})" if means.qualifier else ""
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
    _draw_means(marginal, ax)
    return ax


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
        ax = new_panels(len(panels))
    if np.size(ax) != len(panels):
        raise ValueError(
            f"ax must hold one axes for each of {[title for title, _ in panels]}; or name one term."
        )
    for axes, (title, draw) in zip(np.ravel(ax), panels, strict=True):
        draw(level, cov, axes)
        axes.set_title(literal(title))
    return ax
