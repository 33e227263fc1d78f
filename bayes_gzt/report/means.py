"""Adjusted means and their contrasts: those asked for, or each group's against the control."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..core.arrays import Floats
from ..design.data.columns import clean
from ..drawing.marks import dodge, literal
from ..inference.marginal.grid import Grid
from ..inference.marginal.mean_functions import mean_function, ratio_scale
from ..inference.marginal.means import Means
from ..inference.marginal.scales import ScaleName
from . import svg, words
from .asked import Contrasts, Marginal
from .contrasts import LabelledMeans, multiplicity
from .markup import Html, Node, note, table
from .measure import Measure
from .study import Study
from .tables import COLUMNS, cell_text
from .variables import FEW, Variable

_QUANTILES_OF_TIME = 5
_MARKERS = "osD^vP"
_LIMITS = ["estimate", "lower", "upper"]
# Contrasts that differ by less than this share are ones that the model makes equal.
_SAME_CONTRAST = 1e-9


def _visits(study: Study, group: Variable) -> list[int]:
    """The visits at which to compare the groups; none if the means do not follow time."""
    visit = study.visit
    if visit is None or not (visit.orders or visit in study.partners(group)):
        return []
    if visit.count <= FEW or (study.is_factor(visit) and visit.count <= 2 * FEW):
        return study.in_order(visit)
    levels = np.quantile(visit.place, np.linspace(0.1, 0.9, _QUANTILES_OF_TIME), method="lower")
    return list(np.unique(levels).tolist()) if visit in study.partners(group) else []


def _usual_scale(study: Study, grid: Grid) -> ScaleName:
    """The scale of the response, unless the mean formula cannot give means there."""
    try:
        mean_function(study.design, grid, "response")
    except ValueError:
        return "link"
    return "response"


def _usual(study: Study) -> Marginal | None:
    """The groups visit by visit; or without groups, visits that the mean takes as labels."""
    factor = study.group
    visit = study.visit
    if factor is None and visit and study.is_factor(visit) and visit.count <= FEW:
        factor = visit
    if factor is None or factor.name not in study.columns:
        return None
    levels = {factor.name: list(map(factor.original, study.in_order(factor)))}
    visits = _visits(study, factor) if visit is not factor else []
    if visit and visits:
        levels[visit.name] = list(map(visit.original, visits))
    grid = Grid(study.design, factor.name, list(levels)[1:], levels, "equal")
    scale = _usual_scale(study, grid)
    means = Means(study.design, grid, study.errors, scale, study.level)
    control = factor.original(study.reference(factor))
    ratios = Measure.of(study).ratio
    try:
        ratio_scale(study.design, scale)
    except ValueError:  # as when a log link gives ratios of y + 1, and the table has means of y
        ratios = False
    contrasts = Contrasts.of(means, grid, "control", control=control, ratios=ratios)
    return Marginal(grid, scale, means, contrasts)


class _Series(NamedTuple):
    """A level of the factor, or a contrast, in the plots."""

    place: int  # among the rows of a cell
    colour: int
    name: str


class _Section:
    """The plots and tables of one set of marginal means and their contrasts."""

    def __init__(self, study: Study, marginal: Marginal) -> None:
        self.study = study
        self.marginal = marginal
        self.grid = marginal.grid
        self.labelled = LabelledMeans(study, marginal)
        self.contrasts = marginal.contrasts
        of_means = self.labelled.of_means
        self.what = of_means.noun.removeprefix("the ")
        self.bracket = words.bracketed(of_means.unit)
        self.kind = self.labelled.measure.title
        self.interval = study.interval
        if self.contrasts and self.contrasts.adjust:
            self.interval = f"adjusted {study.interval}"

    @property
    def _constant(self) -> bool:
        """Whether the page's own contrasts are the same at every visit, and so are shown once."""
        if self.study.asked.marginal or not (self.contrasts and self.grid.by):
            return False
        by_cell = self.contrasts.table["estimate"].to_numpy().reshape(len(self.labelled.cells), -1)
        return bool(np.allclose(by_cell, by_cell[0], _SAME_CONTRAST, 0))

    def _along(self) -> str | None:
        """The column of `by` that lies along the plots: the visit, or else the last."""
        visit = self.study.visit
        if visit and visit.name in self.grid.by:
            return visit.name
        return self.grid.by[-1] if self.grid.by else None

    def _panels(self) -> list[tuple[str, list[int]]]:
        """A title and the cells to draw, for each combination of the other columns of `by`."""
        along = self._along()
        by = self.grid.by
        panels: dict[str, list[int]] = {}
        for cell in self.labelled.cell_order:
            settings = zip(by, self.labelled.cells[cell], strict=True)
            others = [f"{words.name(name)} = {label}" for name, label in settings if name != along]
            panels.setdefault(", ".join(others), []).append(cell)
        return list(panels.items())

    def _axis(self, ax: Axes, name: str) -> Floats:
        """Label the horizontal axis with a column of `by`, and give the places of its values."""
        column = self.study[name]
        title = self.study.titled(name)
        values = self.grid.levels[name][self.labelled.order_of(name)]
        if not column.numeric:
            x = np.arange(float(len(values)))
            svg.label_places(ax, x, [self.labelled.label(name, value) for value in values])
        else:
            x = np.asarray(clean(pd.Series(values)), float)
            if column.dated or np.isin(x, column.coordinates).all():
                svg.label_axis(ax, column, title)
        ax.set_xlabel(literal(title))
        return x

    def _draw(
        self, numbers: pd.DataFrame, series: list[_Series], cells: list[int], ax: Axes
    ) -> None:
        along = self._along()
        if along:
            x = self._axis(ax, along)
        else:
            x = np.arange(float(len(series)))
            svg.label_places(ax, x, [line.name for line in series])
            ax.set_xlabel(literal(self.labelled.factor))
        shifts, limits = dodge(x, len(series))
        joined = along is not None and self.study[along] is self.study.visit
        for i, line in enumerate(series):
            rows = [self.labelled.row(numbers, cell, line.place)[_LIMITS] for cell in cells]
            estimate, lower, upper = np.array(rows).T
            places = x + shifts[i] if along else x[[i]]
            colour = svg.COLOURS[line.colour % len(svg.COLOURS)]
            style = _MARKERS[line.colour % len(_MARKERS)] + ("-" if joined else "")
            ax.vlines(places, lower, upper, color=colour, linewidth=1.2)
            ax.plot(places, estimate, style, color=colour, markersize=5)
        ax.set_xlim(limits)
        if numbers is self.marginal.means.table:
            ax.set_ylabel(literal(self.what + self.bracket))
        else:
            ax.axhline(self.labelled.measure.null, color=svg.FAINT, linewidth=0.8, zorder=0)
            ax.set_ylabel(literal(self.kind[0].lower() + self.kind[1:]))
        # Every panel of a table gets the same scale.
        heights = numbers[_LIMITS].to_numpy().ravel()
        ax.update_datalim([(x[0], height) for height in heights[np.isfinite(heights)]])
        ax.autoscale_view(scalex=False)

    def _drawn(self, numbers: pd.DataFrame, series: list[_Series], title: str) -> list[Html]:
        titled = [
            (f"{title}, {where}" if where else title, cells) for where, cells in self._panels()
        ]
        return [
            svg.panel(partial(self._draw, numbers, series, cells), text, text)
            for text, cells in titled
        ]

    def _keys(self, series: list[_Series], lead: str = "") -> list[tuple[str, str]]:
        return [(svg.COLOURS[line.colour], lead + line.name) for line in series if self.grid.by]

    def figures(self) -> Node:
        """Contrasts with a control share the figure of the means, and its colours."""
        labelled = self.labelled
        kind = labelled.measure.kind.lower()
        most = len(svg.COLOURS) if self.grid.by else 2 * FEW
        if len(labelled.levels) > most or len(self._panels()) > FEW:
            return note("There are too many means for a plot.")
        levels = [_Series(i, i, labelled.levels[i]) for i in labelled.level_order]
        drawn = self._drawn(self.marginal.means.table, levels, "Adjusted means")
        keys = self._keys(levels, f"{labelled.factor} = ")
        caption = (
            f"The {self.what} for each {labelled.factor}, adjusted for the other columns. Bars "
            f"are {self.study.interval}s."
        )
        if self.contrasts is None:
            return svg.figure(drawn, caption, keys)
        caption += (
            f" Judge each {kind} by its own interval, and not by whether the bars of two means "
            "overlap."
        )
        if self._constant:
            caption += f" The model makes the {kind} the same at every {words.name(self._along())}."
            return svg.figure(drawn, caption, keys)
        of_contrasts = f"Each {kind} has its {self.interval}. The grey line marks no difference."
        control = labelled.control
        if control is not None:
            others = [pair.level for pair in labelled.pairs if pair]
            series = [_Series(i, level, labelled.levels[level]) for i, level in enumerate(others)]
            title = f"Against {labelled.factor} = {labelled.levels[control]}"
            drawn += self._drawn(self.contrasts.table, series, title)
            return svg.figure(drawn, f"{caption} {of_contrasts}", keys)
        figures = [svg.figure(drawn, caption, keys)]
        series = [_Series(i, i, labelled.contrast_name(i)) for i in range(len(labelled.pairs))]
        if len(series) <= most:
            drawn = self._drawn(self.contrasts.table, series, "Contrasts")
            figures.append(svg.figure(drawn, of_contrasts, self._keys(series)))
        return figures

    def _table(self, numbers: pd.DataFrame, names: dict[int, str], header: dict[str, str]) -> Html:
        """`header` names the estimate, the interval, and then the further columns to show."""
        labelled = self.labelled
        is_means = numbers is self.marginal.means.table
        null = 0.0 if is_means else labelled.measure.null
        by = [] if self._constant and not is_means else self.grid.by
        further = [name for name in list(header)[2:] if name in numbers]
        further = [name for name in further if np.isfinite(numbers[name]).any()]
        rows = []
        for cell in labelled.cell_order if by else [0]:
            for place, name in names.items():
                row = labelled.row(numbers, cell, place)
                centre, span = words.cells(row[_LIMITS].tolist(), null)
                extras = [cell_text(column, row[column]) if span else "" for column in further]
                labels = [*labelled.cells[cell][: len(by)], name]
                rows.append([*labels, centre or "not estimable", span, *extras])
        titles = [header[name] for name in ("estimate", "interval", *further)]
        return table([*by, labelled.factor, *titles], rows, len(by) + 1)

    def tables(self) -> Node:
        """The means, the contrasts, and how they were made."""
        study = self.study
        labelled = self.labelled
        marginal = self.marginal
        errors = {"se": COLUMNS["se" if "df" in marginal.means.table else "sd"]}
        errors["df"] = COLUMNS["df"]
        title = f"Adjusted mean{self.bracket}"
        link = study.likelihood.link
        if marginal.scale == "link" and not link.identity:
            title += f" ({link.name} scale)"
        header = {"estimate": title, "interval": study.interval, **errors}
        levels = {level: labelled.levels[level] for level in labelled.level_order}
        tables = [self._table(marginal.means.table, levels, header)]
        if self.contrasts:
            header = {"estimate": self.kind, "interval": words.capital(self.interval), **errors}
            header["pvalue"] = "Adjusted p-value" if self.contrasts.adjust else "p-value"
            header["p_greater"] = f"Probability above {labelled.measure.null:g}"
            names = {place: labelled.contrast_name(place) for place in range(len(labelled.pairs))}
            tables.append(self._table(self.contrasts.table, names, header))
        scale = mean_function(study.design, self.grid, marginal.scale).scale
        facts = [*labelled.basis(), scale.note, *self.grid.notes(), multiplicity(marginal)]
        text = " ".join(filter(None, facts)).replace(" To see each, add it to by.", "")
        return [tables, note(text.replace("shown as NaN is not estimable:", "is not estimable if"))]


def section(study: Study) -> Node:
    """Plots and tables, if means were asked for or the mean has a factor that serves."""
    marginal = study.asked.marginal or _usual(study)
    if marginal is None:
        return None
    means = _Section(study, marginal)
    return [means.figures(), means.tables()]
