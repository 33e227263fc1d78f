"""A posterior's densities, and whether its sampler can be trusted."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from ..bayes.sampled import Sampled
from ..core.arrays import Floats
from ..drawing.marks import some
from ..runtime.errors import tail_of
from . import svg
from .markup import Node, note, tag

_MOST_OF_MEAN, _MOST, _MOST_STEPS = 6, 12, 500


def _quantities(sampled: Sampled) -> tuple[dict[str, Floats], int]:
    """The draws (chains, draws) to show, and how many quantities there are."""
    design, draws = sampled.design, np.moveaxis(sampled.draws.theta, -1, 0)
    found = dict(zip(design.titles, draws, strict=True))
    mean = [design.titles[j] for j in design.blocks.places("mean")]
    hidden = ("structure", "random", *["variance"] * (design.terms["variance"] == ["Intercept"]))
    if design.likelihood.covariance.composite:
        for j in design.blocks.places(*hidden):  # type: ignore[arg-type]
            del found[design.titles[j]]
        found |= sampled.components
    others = [name for name in found if name not in mean]
    order = [*mean[:_MOST_OF_MEAN], *others, *mean[_MOST_OF_MEAN:]]
    return {name: found[name] for name in found if name in order[:_MOST]}, len(found)


def _draw(chains: Floats, level: float, traced: bool, ax: Axes) -> None:
    values = chains.ravel()[some(chains.size)]
    x = np.linspace(np.quantile(values, 0.001), np.quantile(values, 0.999), 120)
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
    (shown, count), traced = _quantities(sampled), not sampled.draws.importance
    drawn = [
        svg.panel(
            partial(_draw, chains, level, traced), f"The posterior of {name}", name, (4.2, 1.3)
        )
        for name, chains in shown.items()
    ]
    caption = f"The posterior density of each quantity, with its {100 * level:g}% interval shaded."
    if traced:
        caption += " Beside it are the chains, draw by draw; they should overlap and show no trend."
    more = note(f"These are {len(shown)} of {count}; the table of coefficients has them all.")
    return [
        tag("p", _diagnostics(sampled)),
        svg.figure(drawn, caption),
        more if len(shown) < count else None,
    ]
