"""The data, with the fitted mean."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Ints
from ..core.subsample import shuffled
from ..drawing.marks import literal
from ..inference.cell_means import averages
from ..inference.dispersion import is_binary
from ..runtime.errors import counted
from . import svg, words
from .markup import Node, note
from .measure import outcome
from .study import Study
from .variables import FEW, Variable

# What one panel shows of the rows themselves.
_MOST_LINES = 60
_MOST_ROWS = 2000


def axis(study: Study) -> Variable | None:
    """What lies along the plots: time, or else a covariate of the mean, or else the group."""
    others = [study[name] for name in study.columns if study[name] is not study.group]
    others = [column for column in others if column.count > 1]
    usable = [column for column in others if column.numeric or column.count <= 2 * FEW]
    return study.time or min(
        usable, key=lambda c: (study.is_factor(c), c.name not in study.slopes), default=study.group
    )


def panels(study: Study, along: Variable) -> list[tuple[str, Ints]]:
    """The title and the rows of each group."""
    group = study.group
    cluster = study.likelihood.layout.cluster
    if group is None or group is along:
        return [("", np.arange(len(cluster)))]
    by_level = [np.flatnonzero(group.place == level) for level in range(group.count)]
    sizes = [
        counted(len(rows), "row") if group.varies else f"n = {len(np.unique(cluster[rows])):,}"
        for rows in by_level
    ]
    return [(f"{group.equals(i)} ({sizes[i]})", rows) for i, rows in enumerate(by_level)]


class _Plot:
    """Panels of rows, observed means and fitted means along a column, on common scales."""

    def __init__(self, study: Study, along: Variable) -> None:
        self.study = study
        self.along = along
        self.x = along.coordinates[along.place]
        self.cluster = study.likelihood.layout.cluster
        self.panels = panels(study, along)
        # An event or a level says nothing as a dot.
        self.with_rows = not (is_binary(study.likelihood) or study.likelihood.family.labels)
        of_covariance = [*study.design.formulas["correlation"].covariates, *study.slopes]
        smooth = along.count <= 4 * FEW or along.name in of_covariance
        self.joined = along is study.time and along.orders and smooth
        most = _MOST_ROWS if self.with_rows else 0
        self.shown = [self._sampled(rows)[:most] for _, rows in self.panels]
        self.means = [self._means(rows) for _, rows in self.panels]

    def _sampled(self, rows: Ints) -> Ints:
        if self.joined:
            clusters = np.unique(self.cluster[rows])
            chosen = clusters[shuffled(len(clusters))[:_MOST_LINES]]
            rows = rows[np.isin(self.cluster[rows], chosen)]
        rows = rows[shuffled(len(rows))[:_MOST_ROWS]]
        return rows[np.lexsort((self.x[rows], self.cluster[rows]))]

    def _means(self, rows: Ints) -> np.ndarray:
        margins = self.study.margins
        cell, x = self.study.cells(self.along, rows)
        observed, se = self.study.with_errors((margins.mean + margins.raw)[rows], cell, rows)
        fitted = averages(margins.mean[rows], cell)
        return np.array([x, observed, 2 * se, fitted])

    def _title(self) -> str:
        study = self.study
        if is_binary(study.likelihood):
            return f"share with {outcome(study)}"
        if study.likelihood.family.labels:
            return f"mean score of {study.response}"
        title = study.titled(study.design.response_name)
        return f"{title} per trial" if study.design.spec.trials else title

    def draw(self, i: int, ax: Axes) -> None:
        rows = self.shown[i]
        y = self.study.margins.y
        if self.joined:
            ends = np.flatnonzero(np.diff(self.cluster[rows])) + 1
            lines = (np.insert(values[rows], ends, np.nan) for values in (self.x, y))
            ax.plot(*lines, ".-", color=svg.FAINT, linewidth=0.6, markersize=1.5, alpha=0.6)
        else:
            ax.plot(self.x[rows], y[rows], ".", color=svg.FAINT, markersize=4, alpha=0.5, mew=0)
        svg.observed_and_fitted(ax, *self.means[i])
        for rows, (x, observed, reach, fitted) in zip(self.shown, self.means, strict=True):
            reach = np.nan_to_num(reach)  # every panel gets the same scales
            heights = np.concatenate([observed - reach, observed + reach, fitted, y[rows]])
            ax.update_datalim(np.column_stack([np.append(np.tile(x, 3), self.x[rows]), heights]))
        ax.autoscale_view()
        svg.label_axis(ax, self.along, self.study.titled(self.along.name))
        ax.set_ylabel(literal(self._title()))


def section(study: Study) -> Node:
    """A panel for each group."""
    along = axis(study)
    if along is None:
        return note("The model has no covariate to plot along. “Checks” shows the responses.")
    plot = _Plot(study, along)
    name = words.name(along.name)
    keys = [("dot", "observed mean ± 2 standard errors"), ("line", "fitted mean")]
    if plot.with_rows:
        keys.append(("faint", f"one {study.clusters}") if plot.joined else ("speck", "one row"))
    where = f"at each {name}" if along.bins is along.place else f"in each bin of {name}"
    if along is study.time and study.planned:
        where = f"at each {words.name(study.planned.name)}"
    caption = (
        f"The fitted mean is averaged over the same rows as the observed one, {where}. If the mean "
        "formula suits the data, the line passes through nearly all the bars."
    )
    if study.likelihood.mixed:
        caption += " The line is the population average, over the random effects."
    if plot.with_rows and sum(map(len, plot.shown)) < len(plot.x):
        caption += " The grey rows are a random sample; the means use them all."
    if study.design.spec.censored:
        caption += " A censored row is drawn at its limit, and averaged at its expected value."
    if study.likelihood.family.labels:
        scores = np.unique(study.likelihood.y)
        scored = map("{} as {:g}".format, map(words.name, study.likelihood.family.labels), scores)
        caption += f" The scores count {words.series(scored)}."
    about = f"{study.response} against {name}"
    drawn = [svg.panel(partial(plot.draw, i), about, t) for i, (t, _) in enumerate(plot.panels)]
    return svg.figure(drawn, caption, keys)
