"""Marginal means and their contrasts in words: their names, their order, and the findings."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..inference.marginal.grid_axes import place_of
from ..runtime.errors import counted
from . import words
from .asked import Marginal
from .measure import Measure
from .study import Study

# All the pairs of four groups.
_MOST_SENTENCES = 6


class Pair(NamedTuple):
    """A contrast of one level of the factor with another."""

    level: int
    reference: int


def _pair(weights: Floats) -> Pair | None:
    if sorted(weights[weights != 0]) != [-1, 1]:
        return None
    return Pair(int(weights.argmax()), int(weights.argmin()))


class LabelledMeans:
    """Marginal means, with a name for everything in their tables.

    A *cell* is a combination of the levels of `by`. A table holds the cells one after another,
    each with a row for every level of the factor, or for every contrast.
    """

    def __init__(self, study: Study, marginal: Marginal) -> None:
        self.study = study
        self.marginal = marginal
        self.grid = marginal.grid
        self.contrasts = marginal.contrasts
        self.factor = ", ".join(map(words.name, self.grid.factors))
        self.levels = [", ".join(labels) for labels in product(*self._labels(self.grid.factors))]
        self.cells = list(product(*self._labels(self.grid.by)))
        self.level_order = self._order(self.grid.factors)
        self.cell_order = self._order(self.grid.by)
        self.pairs = [_pair(row) for row in self.contrasts.weights] if self.contrasts else []
        self.of_means = Measure.on_link(study)
        if marginal.scale == "response":
            self.of_means = Measure.on_response(study, marginal.means.label)
        ratios = self.contrasts and self.contrasts.ratios
        self.measure = Measure.of_ratios(study) if ratios else self.of_means  # of the contrasts

    def _labels(self, columns: list[str]) -> list[list[str]]:
        return [[self.label(name, value) for value in self.grid.levels[name]] for name in columns]

    def label(self, name: str, value: object) -> str:
        """A value of a column, as the rest of the page writes it."""
        if not isinstance(value, float):
            return words.name(str(value).removesuffix(" 00:00:00"))
        column = self.study[name]
        if column.numeric and value in column.coordinates:
            return column.label(int(np.searchsorted(column.coordinates, value)))
        return words.signed(value, ".10g")

    def order_of(self, name: str) -> list[int]:
        """The places of a column's values in the table: visits in the order of time."""
        values = self.grid.levels[name]
        column = self.study[name]
        as_given = list(range(len(values)))
        if column.numeric:
            return list(values.argsort().tolist()) if column is self.study.visit else as_given
        if column is not self.study.visit:
            return as_given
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

    def contrast_name(self, place: int) -> str:
        """Such as "high against placebo"; or the name of a contrast with other weights."""
        assert self.contrasts is not None
        if pair := self.pairs[place]:
            return f"{self.levels[pair.level]} against {self.levels[pair.reference]}"
        return words.name(self.contrasts.table.index.get_level_values(-1)[place])

    @property
    def control(self) -> int | None:
        """The level that every contrast compares another with, if there is one."""
        references = {pair.reference if pair else None for pair in self.pairs}
        return references.pop() if len(references) == 1 else None

    def basis(self) -> list[str]:
        """Sentences on what was averaged over, and what was held."""
        return [f"{label} {text}." for label, text in self.grid.facts() if text != "nothing"]

    def _at_last_visit(self) -> tuple[list[int], list[int]]:
        """The cells and the contrasts that the findings state. They never follow the p-values."""
        cells = self.cell_order
        places = list(range(len(self.pairs)))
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
        assert self.contrasts is not None
        row = self.row(self.contrasts.table, cell, place)
        measure = self.measure
        values = row[["estimate", "lower", "upper"]].tolist()
        adjusted = "adjusted " if self.contrasts.adjust else ""
        interval = adjusted + self.study.interval
        test = f"; {adjusted}{words.p_equals(row['pvalue'])}" if row.get("pvalue", -1) >= 0 else ""
        settings = zip(map(words.name, self.grid.by), self.cells[cell], strict=True)
        where = " and ".join(f"{name} = {label}" for name, label in settings)
        where = f" at {where}" if where else ""
        if pair := self.pairs[place]:
            first, second = self.levels[pair.level], self.levels[pair.reference]
            lead = f"For {self.factor} = {first} compared with {second}, {measure.subject}"
            text = measure.phrase(values, interval, test)
        else:
            lead = f"For {measure.noun}, the contrast “{self.contrast_name(place)}” is"
            centre, span = words.cells(values, measure.null)
            text = centre + measure.unit
            if span:
                text += f" ({interval} {span}{test})"
        return f"{lead} {'not estimable' if np.isnan(values[0]) else text}{where}."

    def sentences(self) -> list[str]:
        """The contrasts as findings: those at the last visit, or all of a few."""
        if self.contrasts is None:
            return [f"See “Adjusted means” for {self.factor}, whose levels are not compared."]
        cells, places = self._at_last_visit()
        count = len(cells) * len(places)
        if count > _MOST_SENTENCES:
            return [
                f"The comparisons for {self.factor} are too many for a sentence; see “Adjusted "
                f"means”. {adjustment(self.marginal)}".strip()
            ]
        remarks = [adjustment(self.marginal), *self.basis()]
        if count < len(self.contrasts.table):
            remarks.append("The rest are under “Adjusted means”.")
        stated = [self._sentence(cell, place) for cell in cells for place in places]
        remark = " ".join(filter(None, remarks))
        if count == 1:
            return [f"{stated[0]} {remark}".strip()]
        return [*stated, remark] if remark else stated


def adjustment(marginal: Marginal | None) -> str:
    """How the contrasts allow for their number; empty if they do not."""
    if marginal is None or marginal.contrasts is None or not marginal.contrasts.adjust:
        return ""
    contrasts = marginal.contrasts
    method = marginal.contrasts.adjust.title()
    factor = ", ".join(map(words.name, marginal.grid.factors))
    by = " and ".join(map(words.name, marginal.grid.by))
    count = len(contrasts.table if contrasts.across else contrasts.weights)
    family = counted(count, "comparison")
    if by:
        family += f" across {by}" if contrasts.across else f" within each {by}"
    text = (
        f"The p-values and intervals for {factor} are adjusted by {method}'s "
        f"method, for the {family}."
    )
    if count == 1:
        return f"{text} With one comparison, that changes nothing."
    if contrasts.adjust == "holm":
        return f"{text} Holm's method has no intervals of its own, so they are Bonferroni's."
    return text


def multiplicity(marginal: Marginal | None) -> str:
    """What the whole page does about multiple comparisons."""
    if adjusted := adjustment(marginal):
        return f"{adjusted} Nothing else is adjusted for multiple comparisons."
    return "Nothing is adjusted for multiple comparisons."
