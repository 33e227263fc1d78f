"""The findings about the mean: a sentence for each column, and a table of every comparison."""

from collections.abc import Iterator

from . import comparisons, words
from .comparisons import Comparison, Effect, Setting
from .markup import Node, note, table
from .measure import Measure
from .study import Study

_MOST_SENTENCES, _MOST_CLAUSES, _MOST_COLUMNS = 5, 4, 40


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
                self._found.append(comparisons.effect(study, one, self._measure.scale))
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
                estimate, lower, upper = one.values
                numbers = words.cells(estimate, lower, upper, self._measure.null)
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
