"""What the mean formula says of each column, as comparisons that do not depend on its coding.

Two rows that differ in one column are compared on the scale of the link. There every other column
cancels, except those that share a term with it, so a comparison is made at each of their levels.
"""

from collections.abc import Iterator
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..design.language import names
from ..inference.marginal.mean_errors import Combinations
from ..inference.marginal.mean_functions import MeanFunction
from ..inference.marginal.scales import Scale
from . import words
from .curves import HEADING
from .markup import Node, note, table
from .measure import Measure
from .study import Study
from .variables import FEW, Setting, Variable, equalities

_MOST_SENTENCES = 5
_MOST_CLAUSES = 4
_MOST_COLUMNS = 40
_MOST_COMPARISONS = 48  # of one column
# A term that leaves a straight line by less than this share of its size does so by rounding.
_STRAIGHT = 1e-7


class Comparison(NamedTuple):
    """One level against the reference, or one step along a straight line."""

    level: int
    where: Setting
    values: Floats  # estimate, lower and upper


class Effect(NamedTuple):
    """All the comparisons of one column."""

    column: Variable
    reference: int
    step: float | None  # of a straight line
    comparisons: list[Comparison]
    complete: bool  # whether they cover every level
    change: Floats | None  # if one comparison is made in two places, the second against the first


def is_straight(study: Study, column: Variable) -> bool:
    """Whether the linear predictor is a straight line in a column, given the others."""
    predictors = study.predictors
    formula = study.predictors.formula
    codes = {c for c in (*formula.factors, *formula.offsets) if column.name in names.columns_in(c)}
    if study.is_factor(column) or any(len(codes.intersection(term)) > 1 for term in formula.terms):
        return False
    x = np.asarray(predictors.rows.values[names.token(column.name)], float)
    x = x - x.mean()
    for code in codes:
        if code not in predictors.numbers or len(names.columns_in(code)) > 1:
            return False
        centred = predictors.numbers[code] - predictors.numbers[code].mean(1, keepdims=True)
        bend = centred - np.outer(centred @ x / (x @ x), x)
        if np.abs(bend).max() > _STRAIGHT * np.abs(centred).max():
            return False
    return True


def _bands(study: Study, column: Variable) -> list[int]:
    """If the formula cuts a number into a few bands, the median level of each."""
    design = study.design
    order = (np.cumsum(design.selection.observed) - 1)[design.arrangement.rows]
    for code, labels in study.predictors.labels.items():
        if names.columns_in(code) == [column.name] and 1 < len(labels.categories) <= FEW:
            bands = (column.place[labels.codes[order] == band] for band in np.unique(labels.codes))
            return sorted(int(np.quantile(places, 0.5, method="lower")) for places in bands)
    return []


def _step(column: Variable) -> float:
    """One unit, unless that is tiny or huge beside the column's range."""
    span = np.ptp(column.coordinates)
    return 1.0 if 1.5 <= span <= 200 else float(10 ** np.floor(np.log10(span / 2)))


def _places(study: Study, column: Variable, count: int) -> tuple[list[Setting], bool]:
    """The levels of its partners at which to make `count` comparisons, and whether they are all."""
    partners = study.partners(column)
    partners.sort(key=lambda other: (other is not study.visit, other is not study.group))
    levels = [
        study.in_order(partner) if study.is_factor(partner) else list(partner.ends)
        for partner in partners
    ]
    complete = True
    for i in reversed(range(1, len(partners))):
        factor = study.is_factor(partners[i])
        if not factor or count * prod(map(len, levels)) > _MOST_COMPARISONS:
            levels[i] = [partners[i].typical]
            complete = complete and not factor
    return [dict(zip(partners, chosen, strict=True)) for chosen in product(*levels)], complete


def _compared(study: Study, column: Variable) -> tuple[int, list[int], float | None]:
    """The reference, the levels to compare with it, and the step if the mean is a straight line."""
    if study.is_factor(column):
        reference = study.reference(column)
        return reference, [level for level in study.in_order(column) if level != reference], None
    low, high = column.ends
    if is_straight(study, column):
        return low, [high], _step(column)
    if bands := _bands(study, column):
        return bands[0], bands[1:], None
    return low, [column.typical, high] if low < column.typical < high else [high], None


def effect_of(study: Study, column: Variable, scale: Scale) -> Effect:
    """The comparisons of a column, taken through `scale`."""
    reference, levels, step = _compared(study, column)
    weight = step / (column.coordinates[levels[0]] - column.coordinates[reference]) if step else 1.0
    places, complete = _places(study, column, len(levels))
    wanted = [(level, where) for where in places for level in levels]
    complete = complete and len(wanted) <= _MOST_COMPARISONS
    wanted = wanted[:_MOST_COMPARISONS]
    settings = [where | {column: side} for level, where in wanted for side in (level, reference)]
    rows = study.rows(settings)
    seen = study.predictors.seen(rows).reshape(-1, 2).all(1)
    if not seen.any():
        raise ValueError("No two fitted cells differ in it alone.")
    wanted = [pair for pair, known in zip(wanted, seen, strict=True) if known]
    rows = rows.take(np.flatnonzero(np.repeat(seen, 2)))
    weights = np.kron(np.eye(len(wanted)), [weight, -weight]).astype(float)
    made_twice = len(levels) == 1 and len(wanted) == 2
    if made_twice:
        weights = np.vstack([weights, weights[1] - weights[0]])
    matrix = study.design.blocks.join({"mean": study.design.encoder.columns("mean", rows).T})
    combinations = Combinations(MeanFunction(matrix, study.predictors.offset(rows)), weights, scale)
    estimates = study.errors.columns(combinations, study.level, None, np.arange(len(weights)))
    values = np.array([estimates[key] for key in ("estimate", "lower", "upper")]).T
    comparisons = [Comparison(*pair, row) for pair, row in zip(wanted, values, strict=False)]
    change = values[-1] if made_twice else None
    return Effect(column, reference, step, comparisons, complete, change)


def _where(setting: Setting) -> str:
    return " and ".join(equalities(setting))


class Effects:
    """The comparisons of every column: the group, then time, then the others in formula order.

    A factor whose means were asked for is left to those, so that the page has one answer for it.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._measure = Measure.of(study)
        asked = study.asked.marginal.grid.factors if study.asked.marginal else []
        columns = [study[name] for name in study.columns if name not in [*asked, *study.shrunk]]
        columns = [column for column in columns if column.count > 1]
        columns.sort(key=lambda column: (column is not study.group, column is not study.visit))
        self._effects: list[Effect] = []
        self._remarks = []
        for column in columns[:_MOST_COLUMNS]:
            try:
                self._effects.append(effect_of(study, column, self._measure.scale))
            except ValueError as error:
                name = words.name(column.name)
                self._remarks.append(f"No comparison is made for {name}. {error}")
        if study.shrunk:
            shrunk = words.series(map(words.name, study.shrunk))
            self._remarks.append(f"The effects of {shrunk} are shrunk; see “{HEADING}”.")
        if len(columns) > _MOST_COLUMNS:
            self._remarks.append("The other columns are among the coefficients.")

    def _step(self, effect: Effect) -> str:
        return words.amount(f"{effect.step:g}", self._study.unit(effect.column.name))

    def _chosen(self, effect: Effect) -> list[Comparison]:
        """The comparisons to state: all, or those at the last visit or the end of a curve.

        The choice never depends on their size.
        """
        study = self._study
        comparisons = effect.comparisons
        if len(comparisons) < _MOST_CLAUSES:
            return comparisons
        visit = study.visit if study.last_visit_known else None
        if effect.column is visit or not study.is_factor(effect.column):
            return [c for c in comparisons if c.level == comparisons[-1].level]
        if visit and visit in comparisons[0].where:
            return [c for c in comparisons if c.where[visit] == comparisons[-1].where[visit]]
        return comparisons

    def _clause(self, effect: Effect, comparison: Comparison, named: bool) -> str:
        text = self._measure.phrase(comparison.values.tolist(), self._study.interval)
        if named:
            text += f" for {effect.column.equals(comparison.level)}"
        return f"{text} at {_where(comparison.where)}" if comparison.where else text

    def _change(self, effect: Effect) -> str:
        """Two intervals do not say whether two comparisons differ, so give that too."""
        if effect.change is None:
            return ""
        measure = self._measure
        change = self._study.estimate(effect.change.tolist(), measure.unit, measure.null)
        return f" The second {'divided by' if measure.ratio else 'minus'} the first is {change}."

    def _sentence(self, effect: Effect) -> str:
        study = self._study
        column = effect.column
        chosen = self._chosen(effect)
        lead = f"compared with {column.equals(effect.reference)}"
        subject = self._measure.subject
        if effect.step:
            lead = f"for each increase of {self._step(effect)} in {words.name(column.name)}"
        if len(chosen) > _MOST_CLAUSES or not effect.complete:
            return (
                f"The comparisons for {words.name(column.name)} are too many for a sentence; see "
                "“Comparisons”."
            )
        if len({comparison.level for comparison in chosen}) == 1 and not effect.step:
            first, second = column.equals(chosen[0].level), column.label(effect.reference)
            lead = f"for {first} compared with {second}"
            named = False
        else:
            named = not effect.step
        clauses = [self._clause(effect, comparison, named) for comparison in chosen]
        text = words.sentence(f"{lead}, {subject} {words.series(clauses)}") + self._change(effect)
        calls = " ".join(call.code for call in study.predictors.formula.shared)
        if column.name in names.columns_in(calls):
            text += f" It rests on a term under “{HEADING}”."
        elif not (effect.step or study.is_factor(column)):
            text += " The model does not make this a straight line."
        if len(chosen) < len(effect.comparisons):
            text += " The rest are under “Comparisons”."
        return text

    def sentences(self) -> list[str]:
        """A sentence for each of the first few columns."""
        texts = [self._sentence(effect) for effect in self._effects[:_MOST_SENTENCES]]
        if others := [words.name(effect.column.name) for effect in self._effects[_MOST_SENTENCES:]]:
            texts.append(f"See “Comparisons” for {words.series(others)}.")
        if not self._study.columns:
            texts.append("The mean formula has no covariate, so there is nothing to compare.")
        return [*texts, *self._remarks]

    def _rows(self, placed: bool) -> Iterator[list[str]]:
        pairs = [(effect, one) for effect in self._effects for one in effect.comparisons]
        cells = words.cells([comparison.values for _, comparison in pairs], self._measure.null)
        for (effect, comparison), numbers in zip(pairs, cells, strict=True):
            column = effect.column
            what = f"{column.label(comparison.level)} against {column.label(effect.reference)}"
            what = f"an increase of {self._step(effect)}" if effect.step else what
            where = [_where(comparison.where)] if placed else []
            yield [column.name, what, *where, *numbers]

    @property
    def any_made(self) -> bool:
        """Whether there is a comparison."""
        return bool(self._effects)

    @property
    def all_stated(self) -> bool:
        """Whether the sentences leave nothing to the table."""
        return not any("“Comparisons”" in text for text in self.sentences())

    def section(self) -> Node:
        """A table of every comparison."""
        if not self._effects:
            return None
        measure = self._measure
        placed = any(effect.comparisons[0].where for effect in self._effects)
        labels = ["Column", "Comparison", "At"] if placed else ["Column", "Comparison"]
        header = [*labels, measure.title, self._study.interval]
        text = (
            f"Each row compares the {measure.name}, with the other columns held "
            f"fixed. No difference would be {measure.null:g}."
        )
        if placed:
            text += " Where columns interact, a comparison holds only at the values under “At”."
        incomplete = [words.name(e.column.name) for e in self._effects if not e.complete]
        if incomplete:
            text += f" For {words.series(incomplete)} these are only some; means() gives any other."
        return [note(text), table(header, self._rows(placed), len(labels))]
