"""The linear predictor of each marginal mean, as a function of the mean's coefficients."""

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod
from typing import Literal, get_args

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints
from ...design.design import Design
from ...design.evaluation.scope import Scope
from ...design.language import names
from ...runtime.errors import choose, listed, suggestion
from .grid_axes import At, axis_of
from .predictors import Predictors

type Columns = str | Sequence[str] | None
type Weights = Literal["equal", "proportional"]

# Numbers in the design matrix of the grid.
_MOST_VALUES = 100_000_000


def _as_list(what: str, columns: Columns) -> list[str]:
    named = [] if columns is None else columns
    named = list(named) if pd.api.types.is_list_like(named) else [named]  # type: ignore[list-item]
    if not all(isinstance(name, str) for name in named):
        raise TypeError(f"{what} must be the name of a column, or a list of them, not {columns!r}.")
    return named


def _text(label: object) -> str:
    return f"{label:.6g}" if isinstance(label, float) else str(label)


class Grid:
    """Each mean is `matrix` @ the mean's φ + `offset`. One that cannot be estimated has NaN."""

    def __init__(
        self, design: Design, factor: Columns, by: Columns, at: At | None, weights: Weights
    ) -> None:
        self.factors = _as_list("factor", factor)
        self.by = _as_list("by", by)
        self._design = design
        self._predictors = Predictors(design)
        self._weights = choose("weights", weights, get_args(Weights.__value__))
        if not isinstance(at, Mapping | None):
            raise TypeError(f'at must be a dict such as {{"age": 40}}, not {at!r}.')
        self._at = dict(at or {})
        self._shown = [*self.by, *self.factors]
        self._check_names()
        self._axes = {
            name: axis_of(design, self._predictors, name, name in self._shown, self._at)
            for name in self._predictors.columns
        }
        self._averaged = [
            name for name in self._axes if name not in self._shown and self._size(name) > 1
        ]
        self.levels = {name: self._axes[name].labels for name in self._shown}
        cells = product(*(self.levels[name] for name in self.factors))
        self.compared = [cell if len(cell) > 1 else cell[0] for cell in cells]
        columns = self._average()
        self.matrix = columns[:, :-1]
        self.offset = columns[:, -1]
        self.estimable = ~np.isnan(self.offset)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Grid, (self._design, self.factors, self.by, self._at, self._weights)

    def _check_names(self) -> None:
        known = self._predictors.columns
        for name in [*self._shown, *self._at]:
            if name not in known:
                raise ValueError(
                    f"{name!r} is not a column of the mean formula's fixed terms, so the means do "
                    f"not depend on it. {suggestion(name, known)}"
                )
        if not self.factors:
            raise ValueError(f"Name the column whose means you want. {suggestion('', known)}")
        if len(set(self._shown)) < len(self._shown):
            raise ValueError(f"A column is named twice among {listed(self._shown)}; name it once.")

    def _size(self, name: str) -> int:
        return len(self._axes[name].labels)

    def _sets(self) -> list[list[str]]:
        """The averaged columns, in sets that share no term, and so can be averaged in turn."""
        predictors = self._predictors
        sets = [{name} for name in self._averaged]
        for code in [*map(" ".join, predictors.products), *predictors.formula.offsets]:
            if linked := [s for s in sets if s & set(names.columns_in(code))]:
                sets = [s for s in sets if s not in linked] + [set().union(*linked)]
        return [[name for name in self._averaged if name in s] for s in sets]

    def _combinations(self, columns: list[str]) -> tuple[dict[str, Ints], Floats]:
        """The combinations of some averaged columns that have any weight, and their weights."""
        shape = [self._size(name) for name in columns]
        self._check_size(prod(shape))
        weights = np.ones(shape)
        places = {n: axis.places for n, axis in self._axes.items() if axis.places is not None}
        if self._weights == "proportional" and places.keys() & set(columns):
            inside = np.all([place >= 0 for place in places.values()], axis=0)
            if not inside.any():
                raise ValueError('No fitted row has the levels in at; use weights="equal".')
            counts = np.zeros([self._size(name) if name in places else 1 for name in columns])
            cells = [places.get(name, np.zeros(len(inside), int))[inside] for name in columns]
            np.add.at(counts, tuple(cells), 1)
            weights *= counts
        chosen = np.nonzero(weights)
        return dict(zip(columns, chosen, strict=True)), weights[chosen] / weights.sum()

    def _check_size(self, combinations: int) -> None:
        rows = combinations * prod(map(self._size, self._shown))
        if rows * self._design.blocks.count("mean") > _MOST_VALUES:
            raise ValueError(f"These means span {rows:,} cells; choose fewer levels with at.")

    def _average(self) -> Floats:
        """The columns and the offset (means, p + 1), averaged over the columns that are not shown.

        They are those of one combination, plus what averaging over each set of columns adds to it.
        """
        self._check_size(1)
        sets = [self._combinations(columns) for columns in self._sets()]
        start = {name: places[:1] for chosen, _ in sets for name, places in chosen.items()}
        base = self._rows(start, 1)[:, 0]
        changes = (
            weights @ self._rows(start | chosen, len(weights)) - base for chosen, weights in sets
        )
        return sum(changes, base)

    def _rows(self, chosen: Mapping[str, Ints], count: int) -> Floats:
        """The columns and the offset (means, count, p + 1), at some places on the other axes."""
        shape = [*map(self._size, self._shown), count]
        places = {**dict(zip(self._shown, np.indices(shape)[:-1], strict=True)), **chosen}
        places = {name: np.broadcast_to(places.get(name, 0), shape).ravel() for name in self._axes}

        def locate(i: int) -> str:
            labels = (f"{n} = {_text(axis.labels[places[n][i]])}" for n, axis in self._axes.items())
            return ", ".join(labels)

        values = {names.token(name): axis.values[places[name]] for name, axis in self._axes.items()}
        scope = Scope(values, prod(shape), locate)
        columns = np.full((scope.size, self._design.blocks.count("mean") + 1), np.nan)
        seen = np.flatnonzero(self._predictors.seen(scope))
        if len(seen):
            columns[seen, :-1] = self._design.encoder.columns("mean", scope.take(seen)).T
            columns[seen, -1] = self._predictors.offset(scope.take(seen))
        return columns.reshape(-1, count, columns.shape[1])

    def facts(self) -> list[tuple[str, str]]:
        """What was averaged over, and what was held."""
        averaged = []
        held = []
        for name, axis in self._axes.items():
            if name in self._averaged:
                more = f" and {len(axis.labels) - 6} more" if len(axis.labels) > 6 else ""
                averaged.append(f"{name} ({', '.join(map(_text, axis.labels[:6]))}{more})")
            elif name not in self._shown:
                why = " (its mean)" if name not in self._at and axis.places is None else ""
                held.append(f"{name} = {_text(axis.labels[0])}{why}")
        how = f", with {self._weights} weights" if averaged else "nothing"
        facts = [("Averaged over", ", ".join(averaged) + how)]
        if held:
            facts.append(("Held at", ", ".join(held)))
        return facts

    def notes(self) -> list[str]:
        """The means that cannot be estimated, and the interactions that averaging hides."""
        notes = []
        for name in self._shown:
            if unfitted := self._axes[name].unfitted:
                notes.append(
                    f"No fitted row has {name} {listed(unfitted)}, so no mean can be estimated "
                    "there."
                )
        if not self.estimable.all():
            notes.append(
                "A mean shown as NaN is not estimable: it needs a level, or a combination of "
                "levels, that no fitted row has."
            )
        terms = [set(names.columns_in(" ".join(term))) for term in self._predictors.products]
        crossed = {name for term in terms if term & set(self.factors) for name in term}
        if hidden := [name for name in self._averaged if name in crossed]:
            notes.append(
                f"The differences vary with {listed(hidden)}, and these are their averages. To "
                "see each, add it to by."
            )
        return notes
