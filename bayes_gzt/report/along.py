"""Sentences on how one quantity of a row, such as its spread, changes along some columns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..core.arrays import Floats
from ..design.evaluation.scope import Scope
from . import words
from .study import Study
from .variables import Variable

_MOST_SENTENCES = 3
_MOST_LEVELS = 4
_CURVE = 41
# A peak or a trough between the ends is mentioned if it passes both by this much, in logarithms.
_BULGE = 0.05


@dataclass(frozen=True)
class Quantity:
    """A positive quantity, or a probability, that depends on the `columns` alone."""

    study: Study
    subject: str
    columns: list[Variable]
    # For some rows, the function of φ that gives its logarithm; of a probability, its log-odds.
    logs_of: Callable[[Scope], Callable[[Floats], Floats]]
    unit: str = ""
    is_probability: bool = False
    is_average: bool = False  # over groups that each have their own

    def _logs(self, column: Variable | None, levels: list[int]) -> Callable[[Floats], Floats]:
        typical = {other: other.typical for other in self.columns}
        settings = [typical | ({column: level} if column else {}) for level in levels]
        return self.logs_of(self.study.rows(settings))

    def _bands(self, column: Variable | None, levels: list[int]) -> list[list[float]]:
        """The estimate and limits at each level, and then those of the last over the first."""
        study = self.study
        logs = self._logs(column, levels)

        def with_change(phi: Floats) -> Floats:
            values = logs(phi)
            return np.append(values, values[-1] - values[0])

        band = study.inferred.band(with_change, study.level, study.cov).T
        back = special.expit if self.is_probability else np.exp
        values = back(logs(study.inferred.phi))
        at_levels = zip(values, back(band[:-1]).tolist(), strict=True)
        bands = [study.as_component(value) or own for value, own in at_levels]
        return [*bands, np.exp(band[-1]).tolist()]

    def _levels(self, column: Variable) -> tuple[list[int], bool]:
        """The levels to mention, and whether they were picked for being extreme."""
        low, high = column.ends
        ordered = column.numeric or self.study.is_time(column)
        if not ordered and column.count <= _MOST_LEVELS:
            return list(range(column.count)), False
        grid = np.unique(np.linspace(low, high, _CURVE if column.numeric else column.count).round())
        levels = grid.astype(int).tolist()
        logs = self._logs(column, levels)(self.study.inferred.phi)
        least, most = int(np.nanargmin(logs)), int(np.nanargmax(logs))
        if not ordered:
            return [levels[least], levels[most]], True
        dip = min(logs[[0, -1]]) - logs[least]
        peak = logs[most] - max(logs[[0, -1]])
        if max(dip, peak) > _BULGE:
            return [low, levels[least if dip > peak else most], high], False
        return [low, high], False

    def _along(self, column: Variable) -> str:
        study = self.study
        levels, extreme = self._levels(column)
        *bands, ratio = self._bands(column, levels)
        clauses = [
            f"{study.estimate(values, self.unit)} at {column.equals(level)}"
            for level, values in zip(levels, bands, strict=True)
        ]
        text = f"{self.subject} is {words.series(clauses)}"
        if extreme:
            text = f"{self.subject} runs from {clauses[0]} to {clauses[1]}"
        if held := [other.equals(other.typical) for other in self.columns if other is not column]:
            text = f"with {words.series(held)}, {text}"
        if extreme or (len(levels) > 2 and not (column.numeric or study.is_time(column))):
            return words.sentence(text)
        doubt = ", so the direction is uncertain" if ratio[1] <= 1 <= ratio[2] else ""
        last = "last" if len(levels) > 2 else "second"
        lead, first = f"The {last} is", " times the first"
        if self.is_probability:
            lead, first = f"The odds of the {last} are", " times those of the first"
        times = words.estimate(ratio, study.interval, first, 1.0, doubt)
        return f"{words.sentence(text)} {lead} {times}."

    def sentences(self) -> list[str]:
        """One for each of the first few columns, with time first; or one that it is constant."""
        if not self.columns:
            estimate = self.study.estimate(self._bands(None, [0])[0], self.unit)
            if self.is_average:
                return [f"Over all the groups, {self.subject} is {estimate}."]
            return [f"The model takes {self.subject} to be the same in every row: {estimate}."]
        columns = sorted(self.columns, key=lambda column: not self.study.is_time(column))
        texts = list(map(self._along, columns[:_MOST_SENTENCES]))
        if others := [words.name(column.name) for column in columns[_MOST_SENTENCES:]]:
            texts.append(f"The model also lets it vary with {words.series(others)}.")
        return texts
