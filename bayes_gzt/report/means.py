"""Adjusted means and their contrasts, as findings, plots and tables.

They are those asked for, or else each group's against the control.
"""

import re
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..core.arrays import Floats
from ..design.data.columns import clean
from ..drawing.marks import dodge, literal
from ..inference.marginal.grid import Grid
from ..inference.marginal.grid_axes import place_of
from ..inference.marginal.inputs import groups_differ
from ..inference.marginal.mean_functions import mean_function, ratio_scale
from ..inference.marginal.means import Means
from ..inference.marginal.scales import ScaleName
from ..runtime.errors import counted
from . import svg, words
from .markup import Html, Node, note, subsection, table, tag
from .measure import Measure
from .study import Marginal, Study
from .tables import COLUMNS, further_columns, rows_of
from .variables import FEW, Variable

HEADING = "Adjusted means"

# All the pairs of four groups.
_MOST_SENTENCES = 6

_MARKERS = "osD^vP"
_LIMITS = ["estimate", "lower", "upper"]
# Contrasts that differ by less than this share are ones that the model makes equal.
_SAME_CONTRAST = 1e-9
_ITS_MEAN = re.compile(r"[-+.\de]+(?= \(its mean\))")


def _has_few(study: Study, column: Variable) -> bool:
    return column.count <= (2 * FEW if study.is_factor(column) else FEW)


def _varies_along(study: Study, factor: Variable) -> Variable | None:
    """The column at whose values to compare the levels: time, or else one that they interact with.

    Held at its mean, such a column would give a comparison that holds nowhere else.
    """
    visit = study.visit
    partners = study.partners(factor)
    if visit and visit is not factor and visit.orders and _has_few(study, visit):
        return visit
    usable = [
        column
        for column in partners
        if column.name not in study.shrunk
        and (_has_few(study, column) or not study.is_factor(column))
    ]
    return min(usable, key=lambda column: column is not visit, default=None)


def _usual(study: Study, population: bool = True) -> Marginal | None:
    """The groups visit by visit; or without groups, visits that the mean takes as labels."""
    factor = study.group
    visit = study.visit
    if factor is None and visit and study.is_factor(visit) and visit.count <= FEW:
        factor = visit
    if factor is None or factor.name not in study.columns:
        return None
    return _against_control(study, factor, _varies_along(study, factor), population)


def _against_control(
    study: Study, factor: Variable, along: Variable | None, population: bool
) -> Marginal:
    levels = {factor.name: list(map(factor.original, study.in_order(factor)))}
    if along:
        shown = study.in_order(along) if _has_few(study, along) else along.landmarks
        levels[along.name] = list(map(along.original, shown))
    grid = Grid(study.design, factor.name, list(levels)[1:], levels, "equal")
    scale: ScaleName = "response"
    try:
        mean_function(study.design, grid, scale, population)
    except ValueError:  # the mean formula cannot give means there
        scale = "link"
    means = Means(study.design, grid, study.errors, scale, study.level, population)
    control = factor.original(study.reference(factor))
    ratios = Measure.of(study).ratio
    try:
        ratio_scale(study.design, scale, population)
    except ValueError:  # as when a log link gives ratios of y + 1, and the table has means of y
        ratios = False
    return Marginal(grid, scale, means, "control", control, ratios)


class _Series(NamedTuple):
    """A level of the factor, or a contrast, in the plots."""

    place: int  # among the rows of a cell
    colour: int
    name: str


class Pair(NamedTuple):
    """A contrast of one level of the factor with another."""

    level: int
    reference: int


def _pair(weights: Floats) -> Pair | None:
    if sorted(weights[weights != 0]) != [-1, 1]:
        return None
    return Pair(int(weights.argmax()), int(weights.argmin()))


def adjustment(marginal: Marginal | None) -> str:
    """How the contrasts allow for their number; empty if they do not."""
    if marginal is None or not marginal.adjust:
        return ""
    factor = ", ".join(map(words.name, marginal.grid.factors))
    by = " and ".join(map(words.name, marginal.grid.by))
    count = len(marginal.contrasts if marginal.across else marginal.weights)
    family = counted(count, "comparison")
    if by:
        family += f" across {by}" if marginal.across else f" within each {by}"
    text = (
        f"The p-values and intervals for {factor} are adjusted by {marginal.adjust.title()}'s "
        f"method, for the {family}."
    )
    if count == 1:
        return f"{text} With one comparison, that changes nothing."
    if marginal.adjust == "holm":
        return f"{text} Holm's method has no intervals of its own, so they are Bonferroni's."
    return text


class AdjustedMeans:
    """One set of marginal means and their contrasts, with a name for everything in their tables.

    A *cell* is a combination of the levels of `by`. A table holds the cells one after another,
    each with a row for every level of the factor, or for every contrast.
    """

    def __init__(self, study: Study, marginal: Marginal) -> None:
        self.study = study
        self.marginal = marginal
        self.grid = marginal.grid
        self.factor = ", ".join(map(words.name, self.grid.factors))
        self.levels = [", ".join(labels) for labels in product(*self._labels(self.grid.factors))]
        self.cells = list(product(*self._labels(self.grid.by)))
        self.level_order = self._order(self.grid.factors)
        self.cell_order = self._order(self.grid.by)
        self.pairs = [_pair(row) for row in marginal.weights] if marginal.kind else []
        self.of_means = Measure.on_link(study)
        if marginal.scale == "response":
            self.of_means = Measure.on_response(study, marginal.means.label)
        self.of_contrasts = self.of_means
        if marginal.ratios:
            self.of_contrasts = Measure.of_ratios(study, marginal.scale)
        self.adjusted = "adjusted " if marginal.adjust else ""
        self.interval = self.adjusted + study.interval  # of the contrasts

    def _labels(self, columns: list[str]) -> list[list[str]]:
        return [[self.label(name, value) for value in self.grid.levels[name]] for name in columns]

    def label(self, name: str, value: object) -> str:
        """A value of a column, as the rest of the page writes it."""
        column = self.study[name]
        if isinstance(value, float) and column.numeric and value in column.coordinates:
            return column.label(int(np.searchsorted(column.coordinates, value)))
        return words.label(value)

    def order_of(self, name: str) -> list[int]:
        """The places of a column's values in the table: visits in the order of time."""
        values = self.grid.levels[name]
        column = self.study[name]
        as_given = list(range(len(values)))
        if column is not self.study.visit:
            return as_given
        if column.numeric:
            return list(values.argsort().tolist())
        places = [place_of(column.original(level), values) for level in self.study.in_order(column)]
        fitted = [place for place in places if place is not None]
        return fitted if len(fitted) == len(values) else as_given

    def _order(self, columns: list[str]) -> list[int]:
        shape = [len(self.grid.levels[name]) for name in columns]
        orders = product(*map(self.order_of, columns))
        return [int(np.ravel_multi_index(places, shape)) for places in orders] if columns else [0]

    def row(self, table: pd.DataFrame, cell: int, place: int) -> pd.Series:
        """One row of the means, or of the contrasts."""
        return table.iloc[cell * (len(table) // len(self.cells)) + place]

    def _equalities(self, cell: int, without: str | None = None) -> list[str]:
        """Such as ["age = 8", "sex = F"]."""
        settings = zip(self.grid.by, self.cells[cell], strict=True)
        return [f"{words.name(name)} = {label}" for name, label in settings if name != without]

    def contrast_name(self, place: int) -> str:
        """Such as "high against placebo"; or the name of a contrast with other weights."""
        if pair := self.pairs[place]:
            return f"{self.levels[pair.level]} against {self.levels[pair.reference]}"
        return words.name(self.marginal.contrasts.index.get_level_values(-1)[place])

    @property
    def whose(self) -> str:
        """Which kind of means these are, after a space; empty if the model has only one."""
        if self.marginal.population:
            return " averaged over the population"
        differ = groups_differ(self.study.design, self.marginal.scale)
        return self.study.for_typical("mean", "zero", "variance") if differ else ""

    def basis(self) -> list[str]:
        """Sentences on what was averaged over, and what was held."""
        texts = [f"{label} {text}." for label, text in self.grid.facts() if text != "nothing"]
        if self.marginal.population:
            texts.insert(0, "These are population averages, over the random effects (marginal).")
        elif self.whose:
            texts.insert(0, f"These are{self.whose}, whose random effects are zero (conditional).")
        return [_ITS_MEAN.sub(lambda mean: words.number(float(mean[0])), text) for text in texts]

    def hidden_time(self) -> Variable | None:
        """Time, if the one factor interacts with it and it is held at its mean unasked."""
        study = self.study
        factor = study[self.grid.factors[0]]
        if len(self.grid.factors) > 1 or not study.suits_group(factor.name):
            return None
        if study.visit is None or study.visit not in study.partners(factor):
            return None
        held = dict(self.grid.facts()).get("Held at", "")
        at_mean = rf"(^|, ){re.escape(study.visit.name)} = {_ITS_MEAN.pattern}"
        return study.visit if re.search(at_mean, held) else None

    def _at_last_visit(self) -> tuple[list[int], list[int]]:
        """The cells and the contrasts that the findings state. They never follow the p-values."""
        cells = self.cell_order
        places = list(range(len(self.pairs)))
        if self._constant:
            return cells[:1], places
        visit = self.study.visit.name if self.study.visit and self.study.last_visit_known else None
        if visit in self.grid.by:
            shape = [len(self.grid.levels[name]) for name in self.grid.by]
            visits = np.indices(shape)[self.grid.by.index(visit)].ravel()
            cells = [cell for cell in cells if visits[cell] == self.order_of(visit)[-1]]
        elif self.grid.factors == [visit] and all(self.pairs):
            last = self.level_order[-1]
            places = [place for place in places if last in (self.pairs[place] or ())] or places
        return cells, places

    def _sentence(self, cell: int, place: int) -> str:
        row = self.row(self.marginal.contrasts, cell, place)
        measure = self.of_contrasts
        values = row[_LIMITS].tolist()
        p = row.get("pvalue", np.nan)
        test = "" if np.isnan(p) else f"; {self.adjusted}{words.p_equals(p)}"
        where = " and ".join(self._equalities(cell))
        where = f" at {where}" if where and not self._constant else ""
        if pair := self.pairs[place]:
            first, second = self.levels[pair.level], self.levels[pair.reference]
            lead = f"For {self.factor} = {first} compared with {second}, {measure.subject}"
            text = measure.phrase(values, self.interval, test)
        else:
            lead = f"For the {measure.name}, the contrast “{self.contrast_name(place)}” is"
            text = words.estimate(values, self.interval, measure.unit, measure.null, test)
        return f"{lead} {'not estimable' if np.isnan(values[0]) else text}{where}."

    def sentences(self) -> list[str]:
        """The contrasts as findings: those at the last visit, or all of a few."""
        if not self.pairs:
            return [f"See “Adjusted means” for {self.factor}, whose levels are not compared."]
        cells, places = self._at_last_visit()
        count = len(cells) * len(places)
        if count > _MOST_SENTENCES:
            return [
                f"The comparisons for {self.factor} are too many for a sentence; see “Adjusted "
                f"means”. {adjustment(self.marginal)}".strip()
            ]
        remarks = [adjustment(self.marginal), *self.basis()]
        if time := self.hidden_time():
            remarks.append(f"The comparison changes with {words.name(time.name)}; see “{HEADING}”.")
        if count < len(self.marginal.contrasts) and not self._constant:
            remarks.append("The rest are under “Adjusted means”.")
        stated = [self._sentence(cell, place) for cell in cells for place in places]
        remark = " ".join(filter(None, remarks))
        if count == 1:
            return [f"{stated[0]} {remark}".strip()]
        return [*stated, remark] if remark else stated

    @property
    def _constant(self) -> bool:
        """Whether the page's own contrasts are the same at every visit, and so are shown once."""
        if self.study.asked.marginal or not (self.pairs and self.grid.by):
            return False
        by_cell = self.marginal.contrasts["estimate"].to_numpy().reshape(len(self.cells), -1)
        return bool(np.allclose(by_cell, by_cell[0], _SAME_CONTRAST, 0))

    def _along(self) -> str | None:
        """The column of `by` that lies along the plots: the visit, or else the last."""
        visit = self.study.visit
        if visit and visit.name in self.grid.by:
            return visit.name
        return self.grid.by[-1] if self.grid.by else None

    def _panels(self) -> dict[str, list[int]]:
        """A title and the cells to draw, for each combination of the other columns of `by`."""
        panels: dict[str, list[int]] = {}
        for cell in self.cell_order:
            panels.setdefault(", ".join(self._equalities(cell, self._along())), []).append(cell)
        return panels

    def _axis(self, ax: Axes, name: str) -> Floats:
        """Label the horizontal axis with a column of `by`, and give the places of its values."""
        column = self.study[name]
        title = self.study.titled(name)
        values = self.grid.levels[name][self.order_of(name)]
        if not column.numeric:
            x = np.arange(float(len(values)))
            svg.label_places(ax, x, [self.label(name, value) for value in values])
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
            ax.set_xlabel(literal(self.factor))
        shifts, limits = dodge(x, len(series))
        joined = along is not None and self.study[along] is self.study.visit
        for i, line in enumerate(series):
            rows = [self.row(numbers, cell, line.place)[_LIMITS] for cell in cells]
            estimate, lower, upper = np.array(rows).T
            places = x + shifts[i] if along else x[[i]]
            colour = svg.COLOURS[line.colour % len(svg.COLOURS)]
            style = _MARKERS[line.colour % len(_MARKERS)] + ("-" if joined else "")
            ax.vlines(places, lower, upper, color=colour, linewidth=1.2)
            ax.plot(places, estimate, style, color=colour, markersize=5)
        ax.set_xlim(limits)
        if numbers is self.marginal.means.table:
            ax.set_ylabel(literal(self.of_means.name + words.bracketed(self.of_means.unit)))
        else:
            ax.axhline(self.of_contrasts.null, color=svg.FAINT, linewidth=0.8, zorder=0)
            title = self.of_contrasts.title
            ax.set_ylabel(literal(title[0].lower() + title[1:]))
        # Every panel of a table gets the same scale.
        heights = numbers[_LIMITS].to_numpy().ravel()
        ax.update_datalim([(x[0], height) for height in heights[np.isfinite(heights)]])
        ax.autoscale_view(scalex=False)
        if numbers is not self.marginal.means.table and self.of_contrasts.ratio:
            svg.ratio_axis(ax, heights)

    def _drawn(self, numbers: pd.DataFrame, series: list[_Series], title: str) -> list[Html]:
        drawn = []
        for where, cells in self._panels().items():
            text = f"{title}, {where}" if where else title
            drawn.append(svg.panel(partial(self._draw, numbers, series, cells), text, text))
        return drawn

    def _keys(self, series: list[_Series], lead: str = "") -> list[tuple[str, str]]:
        return [(svg.COLOURS[line.colour], lead + line.name) for line in series if self.grid.by]

    def figures(self) -> Node:
        """Contrasts with a control share the figure of the means, and its colours."""
        kind = self.of_contrasts.kind.lower()
        most = len(svg.COLOURS) if self.grid.by else 2 * FEW
        if len(self.levels) > most or len(self._panels()) > FEW:
            return note("There are too many means for a plot.")
        levels = [_Series(i, i, self.levels[i]) for i in self.level_order]
        title = "Population averages" if self.marginal.population else f"{HEADING}{self.whose}"
        drawn = self._drawn(self.marginal.means.table, levels, title)
        keys = self._keys(levels, f"{self.factor} = ")
        caption = (
            f"For each {self.factor}, the {self.of_means.name}{self.whose}, adjusted for the other "
            f"columns. Bars are {self.study.interval}s."
        )
        if not self.pairs:
            return svg.figure(drawn, caption, keys)
        caption += (
            f" Judge each {kind} by its own interval, and not by whether the bars of two means "
            "overlap."
        )
        if self._constant:
            caption += f" The model makes the {kind} the same at every {words.name(self._along())}."
            return svg.figure(drawn, caption, keys)
        of_contrasts = f"Each {kind} has its {self.interval}. The grey line marks no difference."
        if self.of_contrasts.ratio:
            of_contrasts += " The axis is logarithmic, so a halving looks as large as a doubling."
        references = {pair.reference if pair else None for pair in self.pairs}
        control = references.pop() if len(references) == 1 else None
        if control is not None:
            others = [pair.level for pair in self.pairs if pair]
            series = [_Series(i, level, self.levels[level]) for i, level in enumerate(others)]
            title = f"Against {self.factor} = {self.levels[control]}"
            drawn += self._drawn(self.marginal.contrasts, series, title)
            return svg.figure(drawn, f"{caption} {of_contrasts}", keys)
        figures = [svg.figure(drawn, caption, keys)]
        series = [_Series(i, i, self.contrast_name(i)) for i in range(len(self.pairs))]
        if len(series) <= most:
            drawn = self._drawn(self.marginal.contrasts, series, "Contrasts")
            figures.append(svg.figure(drawn, of_contrasts, self._keys(series)))
        return figures

    def _table(self, numbers: pd.DataFrame, names: dict[int, str], header: dict[str, str]) -> Html:
        """`header` names the estimate, the interval, and then the further columns to show."""
        is_means = numbers is self.marginal.means.table
        null = 0.0 if is_means else self.of_contrasts.null
        by = [] if self._constant and not is_means else self.grid.by
        further = further_columns(numbers, list(header)[2:])
        places = list(product(self.cell_order if by else [0], names))
        shown = pd.DataFrame([self.row(numbers, cell, place) for cell, place in places])
        rows = []
        for (cell, place), texts in zip(places, rows_of(shown, further, null), strict=True):
            centre, span, *extras = texts
            labels = [*self.cells[cell][: len(by)], names[place]]
            rows.append([*labels, centre or "not estimable", span, *(span and x for x in extras)])
        titles = [header[name] for name in ("estimate", "interval", *further)]
        return table([*by, self.factor, *titles], rows, len(by) + 1)

    def tables(self) -> Node:
        """The means, the contrasts, and how they were made."""
        study = self.study
        marginal = self.marginal
        errors = {"se": COLUMNS["se" if "df" in marginal.means.table else "sd"]}
        errors["df"] = COLUMNS["df"]
        title = f"Adjusted mean{words.bracketed(self.of_means.unit)}"
        link = study.likelihood.link
        if marginal.scale == "link" and not link.identity:
            title += f" ({link.name} scale)"
        header = {"estimate": title, "interval": study.interval, **errors}
        levels = {level: self.levels[level] for level in self.level_order}
        tables = [self._table(marginal.means.table, levels, header)]
        if self.pairs:
            header = {
                "estimate": self.of_contrasts.title,
                "interval": words.capital(self.interval),
                **errors,
            }
            header["pvalue"] = "Adjusted p-value" if marginal.adjust else "p-value"
            header["p_greater"] = f"Probability above {self.of_contrasts.null:g}"
            names = {place: self.contrast_name(place) for place in range(len(self.pairs))}
            tables.append(self._table(self.marginal.contrasts, names, header))
        scale = mean_function(study.design, self.grid, marginal.scale, marginal.population).scale
        adjusted = adjustment(marginal)
        others = f"Nothing {'else ' if adjusted else ''}is adjusted for multiple comparisons."
        of_columns = scale.note
        if marginal.population:  # the effects were averaged on another scale
            of_columns = of_columns.replace(
                "Means were averaged", "Any other columns were averaged"
            )
        facts = [*self.basis(), of_columns, *self.grid.notes(), adjusted, others]
        text = " ".join(filter(None, facts)).replace(" To see each, add it to by.", "")
        return [tables, note(text.replace("shown as NaN is not estimable:", "is not estimable if"))]


def overall(study: Study) -> AdjustedMeans | None:
    """The page's own means, if they compare the groups otherwise than the coefficients do.

    With a formula for zeros they include those, and with random effects they average over them.
    """
    differ = "zero" in study.design.formulas or not study.coefficients_are_marginal
    marginal = _usual(study) if differ and not study.asked.marginal else None
    return AdjustedMeans(study, marginal) if marginal else None


def section(study: Study) -> Node:
    """Plots and tables, if means were asked for or the mean has a factor that serves."""
    marginal = study.asked.marginal or _usual(study)
    if marginal is None:
        return None
    means = AdjustedMeans(study, marginal)
    shown = [means.figures(), means.tables()]
    if marginal.kind and (time := means.hidden_time()):
        factor = study[marginal.grid.factors[0]]
        over_time = AdjustedMeans(study, _against_control(study, factor, time, marginal.population))
        title = f"At several values of {words.name(time.name)}"
        shown.append(subsection(title, over_time.figures(), over_time.tables()))
    if marginal.population and not study.asked.marginal and (typical := _usual(study, False)):
        others = AdjustedMeans(study, typical)
        shown.append(tag("details", tag("summary", f"The same{others.whose}"), others.tables()))
    return shown
