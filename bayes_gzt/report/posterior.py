"""A posterior's densities, and whether its sampler can be trusted."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from ..bayes.sampled import Sampled
from ..core.arrays import Floats
from ..drawing.marks import thinned
from ..inference import description, smooths
from ..runtime.errors import tail_of
from . import svg
from .markup import Node, note, tag

_MOST_OF_MEAN = 6
_MOST_SHOWN = 12
_MOST_STEPS = 500
# The share of draws at each end that a density leaves out, so that a stray draw cannot squash it.
_TAIL = 0.001


def _quantities(sampled: Sampled) -> tuple[dict[str, Floats], int]:
    """The draws (chains, draws) to show, and how many quantities there are."""
    design = sampled.design
    draws = np.moveaxis(sampled.draws.theta, -1, 0)
    named = dict(zip(design.titles, draws, strict=True))
    for j in np.flatnonzero(smooths.in_terms(design)):  # which have a section of their own
        del named[design.titles[j]]
    mean = [design.titles[j] for j in design.blocks.places("mean")]
    hidden = ["structure", "random", "scale"]  # their components say as much, or more
    if design.terms["variance"] == ["Intercept"]:
        hidden.append("variance")
    if description.shows_components(design):
        for j in design.blocks.places(*hidden):  # type: ignore[arg-type]
            del named[design.titles[j]]
        named |= sampled.components
    others = [name for name in named if name not in mean]
    mean = [name for name in mean if name in named]
    order = [*mean[:_MOST_OF_MEAN], *others, *mean[_MOST_OF_MEAN:]]
    return {name: named[name] for name in named if name in order[:_MOST_SHOWN]}, len(named)


def _draw(chains: Floats, level: float, traced: bool, ax: Axes) -> None:
    values = chains.ravel()[thinned(chains.size)]
    x = np.linspace(np.quantile(values, _TAIL), np.quantile(values, 1 - _TAIL), 120)
    if np.ptp(x) > 0:
        density = stats.gaussian_kde(values)(x)
        lower, upper = np.quantile(chains, [tail_of(level), 1 - tail_of(level)])
        inside = np.linspace(lower, upper, 80)
        ax.fill_between(inside, np.interp(inside, x, density), color=svg.OBSERVED, alpha=0.25, lw=0)
        ax.plot(x, density, color=svg.OBSERVED)
    ax.set(yticks=[], ylim=(0, None))
    ax.locator_params("x", nbins=4)
    ax.spines["left"].set_visible(False)
    if traced:
        grid = ax.figure.add_gridspec(1, 2)
        ax.set_subplotspec(grid[0])
        trace = ax.figure.add_subplot(grid[1])
        steps = np.arange(0, chains.shape[1], -(-chains.shape[1] // _MOST_STEPS))
        trace.plot(steps, chains.T[steps], linewidth=0.4, alpha=0.6)
        trace.set(yticks=[], xticks=[0, chains.shape[1]])


def _diagnostics(sampled: Sampled) -> str:
    verdict = " ".join(sampled.problems) or "Every diagnostic passed."
    if sampled.draws.importance:
        return f"{verdict} Pareto k is {sampled.draws.importance[0]:.2f}, and should be below 0.7."
    table = sampled.table(0.95)
    return (
        f"{verdict} Divergences: {sampled.draws.statistics['diverging'].sum()} (there should be "
        f"none). Highest R-hat: {table['r_hat'].max():.3f} (at most 1.01). Lowest effective sample "
        f"size: {table[['ess_bulk', 'ess_tail']].min(axis=None):.0f} (at least 400)."
    )


def section(sampled: Sampled, level: float) -> Node:
    """The diagnostics, and a density and a trace for each of the main quantities."""
    shown, count = _quantities(sampled)
    traced = not sampled.draws.importance
    drawn = [
        svg.panel(
            partial(_draw, chains, level, traced), f"The posterior of {name}", name, (4.2, 1.3)
        )
        for name, chains in shown.items()
    ]
    caption = f"The posterior density of each quantity, with its {100 * level:g}% interval shaded."
    if traced:
        caption += " Beside it are the chains, draw by draw; they should overlap and show no trend."
    more = note(f"These are {len(shown)} of {count}; the tables have them all.")
    return [
        tag("p", _diagnostics(sampled)),
        svg.figure(drawn, caption),
        more if len(shown) < count else None,
    ]
