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
from .markup import Node, note, table
from .measure import Measure
from .study import Study
from .variables import FEW, Variable

_MOST_SENTENCES, _MOST_CLAUSES, _MOST_COLUMNS = 5, 4, 40
# The most comparisons of one column.
MOST = 48

type Setting = dict[Variable, int]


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


def is_straight(study: Study, one: Variable) -> bool:
    """Whether the linear predictor is a straight line in a column, given the others."""
    predictors, formula = study.predictors, study.predictors.formula
    codes = {c for c in (*formula.factors, *formula.offsets) if one.name in names.columns_in(c)}
    if study.is_factor(one) or any(len(codes.intersection(term)) > 1 for term in formula.terms):
        return False
    x = np.asarray(predictors.rows.values[names.token(one.name)], float)
    x = x - x.mean()
    for code in codes:
        if code not in predictors.numbers or len(names.columns_in(code)) > 1:
            return False
        centred = predictors.numbers[code] - predictors.numbers[code].mean(1, keepdims=True)
        bend = centred - np.outer(centred @ x / (x @ x), x)
        if np.abs(bend).max() > 1e-7 * np.abs(centred).max():
            return False
    return True


def _bands(study: Study, one: Variable) -> list[int]:
    """If the formula cuts a number into a few bands, the median level of each."""
    design = study.design
    order = (np.cumsum(design.selection.observed) - 1)[design.arrangement.rows]
    for code, labels in study.predictors.labels.items():
        if names.columns_in(code) == [one.name] and 1 < len(labels.categories) <= FEW:
            each = (one.place[labels.codes[order] == band] for band in np.unique(labels.codes))
            return sorted(int(np.quantile(own, 0.5, method="lower")) for own in each)
    return []


def _step(one: Variable) -> float:
    """One unit, unless that is tiny or huge beside the column's range."""
    span = np.ptp(one.at)
    return 1.0 if 1.5 <= span <= 200 else float(10 ** np.floor(np.log10(span / 2)))


def _places(study: Study, one: Variable, each: int) -> tuple[list[Setting], bool]:
    """The levels of its partners at which to make `each` comparisons, and whether they are all."""
    partners = study.partners(one)
    partners.sort(key=lambda other: (other is not study.visit, other is not study.group))
    levels = [study.in_order(p) if study.is_factor(p) else list(p.ends) for p in partners]
    complete = True
    for i in reversed(range(1, len(partners))):
        factor = study.is_factor(partners[i])
        if not factor or each * prod(map(len, levels)) > MOST:
            levels[i], complete = [partners[i].typical], complete and not factor
    return [dict(zip(partners, at, strict=True)) for at in product(*levels)], complete


def effect_of(study: Study, one: Variable, scale: Scale) -> Effect:
    """The comparisons of a column, taken through `scale`."""
    (reference, high), step, weight = one.ends, None, 1.0
    if study.is_factor(one):
        reference = study.reference(one)
        levels = [level for level in study.in_order(one) if level != reference]
    elif is_straight(study, one):
        levels, step = [high], _step(one)
        weight = step / (one.at[high] - one.at[reference])
    elif bands := _bands(study, one):
        reference, *levels = bands
    else:
        levels = [*[one.typical] * (reference < one.typical < high), high]
    places, complete = _places(study, one, len(levels))
    wanted = [(level, where) for where in places for level in levels]
    wanted, complete = wanted[:MOST], complete and len(wanted) <= MOST
    settings = [where | {one: at} for level, where in wanted for at in (level, reference)]
    seen = study.predictors.seen(study.rows(settings)).reshape(-1, 2).all(1)
    if not seen.any():
        raise ValueError("No two fitted cells differ in it alone.")
    wanted = [pair for pair, known in zip(wanted, seen, strict=True) if known]
    rows = study.rows(settings).take(np.flatnonzero(np.repeat(seen, 2)))
    weights = np.kron(np.eye(len(wanted)), [weight, -weight]).astype(float)
    if twice := len(levels) == 1 and len(wanted) == 2:
        weights = np.vstack([weights, weights[1] - weights[0]])
    matrix = study.design.blocks.join({"mean": study.design.encoder.columns("mean", rows).T})
    combinations = Combinations(MeanFunction(matrix, study.predictors.offset(rows)), weights, scale)
    found = study.errors.columns(combinations, study.level, None, np.arange(len(weights)))
    values = np.array([found[key] for key in ("estimate", "lower", "upper")]).T
    made = [Comparison(*pair, own) for pair, own in zip(wanted, values, strict=False)]
    return Effect(one, reference, step, made, complete, values[-1] if twice else None)


def _where(setting: Setting) -> str:
    return " and ".join(one.equals(level) for one, level in setting.items())


class Effects:
    """The group comes first, then time, then the other columns as the formula has them.

    A factor whose means were asked for is left to those, so that the page has one answer for it.
    """

    def __init__(self, study: Study) -> None:
        self._study, self._measure = study, Measure.of(study)
        asked = study.asked.marginal.grid.factors if study.asked.marginal else []
        columns = [study[name] for name in study.columns if name not in asked]
        columns = [one for one in columns if one.count > 1]
        columns.sort(key=lambda one: (one is not study.group, one is not study.visit))
        self._found: list[Effect] = []
        self._remarks = []
        for one in columns[:_MOST_COLUMNS]:
            try:
                self._found.append(effect_of(study, one, self._measure.scale))
            except ValueError as error:
                self._remarks.append(f"No comparison is made for {words.name(one.name)}. {error}")
        if len(columns) > _MOST_COLUMNS:
            self._remarks.append("The other columns are among the coefficients.")

    def _step(self, effect: Effect) -> str:
        return words.amount(f"{effect.step:g}", self._study.unit(effect.column.name))

    def _chosen(self, effect: Effect) -> list[Comparison]:
        """Those for a sentence: all, or those at the end of time or of a curve. Never the best."""
        study, found = self._study, effect.comparisons
        if len(found) < _MOST_CLAUSES:
            return found
        visit = study.visit if study.last_visit_known else None
        if effect.column is visit or not study.is_factor(effect.column):
            return [one for one in found if one.level == found[-1].level]
        if visit and visit in found[0].where:
            return [one for one in found if one.where[visit] == found[-1].where[visit]]
        return found

    def _clause(self, effect: Effect, one: Comparison, named: bool) -> str:
        text = self._measure.phrase(one.values.tolist(), self._study.interval)
        text += f" for {effect.column.equals(one.level)}" * named
        return f"{text} at {_where(one.where)}" if one.where else text

    def _change(self, effect: Effect) -> str:
        """Two intervals do not say whether two comparisons differ, so give that too."""
        if effect.change is None:
            return ""
        measure = self._measure
        found = self._study.estimate(effect.change.tolist(), measure.unit, measure.null)
        return f" The second {'divided by' if measure.ratio else 'minus'} the first is {found}."

    def _sentence(self, effect: Effect) -> str:
        study, column, chosen = self._study, effect.column, self._chosen(effect)
        lead, subject = f"compared with {column.equals(effect.reference)}", self._measure.subject
        if effect.step:
            lead = f"for each increase of {self._step(effect)} in {words.name(column.name)}"
        if len(chosen) > _MOST_CLAUSES or not effect.complete:
            return (
                f"The comparisons for {words.name(column.name)} are too many for a sentence; see "
                "“Comparisons”."
            )
        if len({one.level for one in chosen}) == 1 and not effect.step:
            first, second = column.equals(chosen[0].level), column.label(effect.reference)
            lead, named = f"for {first} compared with {second}", False
        else:
            named = not effect.step
        clauses = [self._clause(effect, one, named) for one in chosen]
        text = words.sentence(f"{lead}, {subject} {words.series(clauses)}") + self._change(effect)
        if not (effect.step or study.is_factor(column)):
            text += " The model does not make this a straight line."
        return text + " The rest are under “Comparisons”." * (len(chosen) < len(effect.comparisons))

    def sentences(self) -> list[str]:
        """One for each of the first few columns."""
        found = [self._sentence(effect) for effect in self._found[:_MOST_SENTENCES]]
        if rest := [words.name(effect.column.name) for effect in self._found[_MOST_SENTENCES:]]:
            found.append(f"See “Comparisons” for {words.series(rest)}.")
        if not self._study.columns:
            found.append("The mean formula has no covariate, so there is nothing to compare.")
        return [*found, *self._remarks]

    def _rows(self, placed: bool) -> Iterator[list[str]]:
        for effect in self._found:
            column = effect.column
            for one in effect.comparisons:
                what = f"{column.label(one.level)} against {column.label(effect.reference)}"
                what = f"an increase of {self._step(effect)}" if effect.step else what
                numbers = words.cells(one.values.tolist(), self._measure.null)
                yield [column.name, what, *[_where(one.where)] * placed, *numbers]

    def section(self) -> Node:
        """The table."""
        if not self._found:
            return None
        measure, placed = self._measure, any(e.comparisons[0].where for e in self._found)
        kind = measure.kind
        titled = f"{kind} ({measure.unit[1:]})" if measure.unit else kind
        header = ["Column", "Comparison", *["At"] * placed, titled, self._study.interval]
        text = (
            f"Each row compares {measure.noun}, with the other columns held "
            f"fixed. No difference would be {measure.null:g}."
        )
        if placed:
            text += " Where columns interact, a comparison holds only at the values under “At”."
        if cut := [words.name(e.column.name) for e in self._found if not e.complete]:
            text += f" For {words.series(cut)} these are only some; means() gives any other."
        return [note(text), table(header, self._rows(placed), 2 + placed)]
