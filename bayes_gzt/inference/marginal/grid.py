"""The reference grid: the row of each marginal mean, averaged over the other factors."""

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod
from typing import Literal, NamedTuple, Self, get_args

import numpy as np
import pandas as pd

from ...core.arrays import Flags, Floats, Ints
from ...core.parameters import Block
from ...design.design import Design
from ...design.evaluation.scope import Scope
from ...design.language import names
from ...runtime.errors import choose, listed, suggestion
from .grid_axes import At, axis_of, step_along
from .inputs import Inputs, ScaleName, mixed_terms
from .nesting import nested_weights, nests_of
from .predictors import Predictors

type Columns = str | Sequence[str] | None
type Weights = Literal["equal", "proportional"]

# Numbers in the design matrix of the grid.
_MOST_VALUES = 100_000_000
# Over a trend's step a smooth column, whose size is about 1, is far closer to a line than this.
_JUMP = 1e-3
_FIRST = np.zeros(1, np.int64)


def _as_list(what: str, columns: Columns) -> list[str]:
    named = [] if columns is None else columns
    named = list(named) if pd.api.types.is_list_like(named) else [named]  # type: ignore[list-item]
    if not all(isinstance(name, str) for name in named):
        raise TypeError(f"{what} must be the name of a column, or a list of them, not {columns!r}.")
    return named


def _text(label: object) -> str:
    return f"{label:.6g}" if isinstance(label, float) else str(label)


class Cells(NamedTuple):
    """The averaged rows of a grid, in working coordinates."""

    columns: dict[Block, Floats]  # (rows, k) for each part that the means depend on
    loadings: dict[int, Floats]  # (rows, q) for each random term that they are averaged over
    offset: Floats
    trials: Floats
    excess: Floats  # (rows, aliased columns); see `Aliases.excess`


class Grid:
    """The means that were asked for, each as a row of every design matrix that it depends on.

    `cells` has the means whose levels were all `seen`. For a `trend` it has two rows for each, on
    either side of the covariate's value, and `pool` makes their slope.
    """

    def __init__(
        self,
        design: Design,
        factor: Columns,
        by: Columns,
        at: At | None,
        weights: Weights,
        scale: ScaleName = "link",
        population: bool = False,
        trend: str | None = None,
    ) -> None:
        if not isinstance(at, Mapping | None):
            raise TypeError(f'at must be a dict such as {{"age": 40}}, not {at!r}.')
        named = _as_list("factor" if trend is None else "by", factor)
        self.factors = named or ([] if trend is None else [trend])
        self.by = _as_list("by" if trend is None else "within", by)
        self.trend = trend
        self.inputs = Inputs.of(design, scale, population)
        self._design = design
        self._predictors = Predictors(design, self.inputs.formulas(design))
        self._weights = choose("weights", weights, get_args(Weights.__value__))
        self._at = dict(at or {})
        self._request = (design, named, self.by, self._at, weights)
        self._scale = (scale, population)
        self._shown = [*self.by, *self.factors]
        self._check_names()
        self._axes = {
            name: axis_of(design, self._predictors, name, name in [*self.by, *named], self._at)
            for name in self._predictors.columns
        }
        self._averaged = [
            name for name in self._axes if name not in self._shown and self._size(name) > 1
        ]
        self.levels = {name: self._axes[name].labels for name in self._shown}
        cells = product(*(self.levels[name] for name in self.factors))
        self.compared = [cell if len(cell) > 1 else cell[0] for cell in cells]
        aliased = any(design.encoder.matrices[part].aliases for part in self.inputs.parts)
        self._nests = nests_of(self._predictors, self._axes, self._averaged) if aliased else {}
        self._widths = [len(block) for block in self._blocks(self._predictors.rows.take(_FIRST))]
        rows, self.pool = self._pooled_rows()
        self.seen = ~np.isnan(rows).any((1, 2))
        self.cells = self._cells(rows[self.seen].reshape(-1, rows.shape[-1]))
        self.estimable = self.can_estimate(np.eye(len(rows)), self.inputs.is_linear)

    @classmethod
    def of_slopes(
        cls,
        design: Design,
        covariate: str,
        by: Columns,
        within: Columns,
        at: At | None,
        weights: Weights,
        scale: ScaleName,
        population: bool,
    ) -> Self:
        """The grid of a `trend`. Without `by`, the covariate's own values label the slopes."""
        if not (isinstance(covariate, str) and covariate):
            raise TypeError(f"covariate must be the name of one column, not {covariate!r}.")
        return cls(design, by, within, at, weights, scale, population, covariate)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Grid, (*self._request, *self._scale, self.trend)

    def on(self, scale: ScaleName, population: bool) -> "Grid":
        """The grid of the same means on some scale, where they may depend on other columns."""
        if Inputs.of(self._design, scale, population) == self.inputs:
            return self
        return Grid(*self._request, scale, population, self.trend)

    def can_estimate(self, weights: Floats, linear: bool) -> Flags:
        """Which combinations (any, means) can be estimated.

        Of means that are `linear` in the coefficients, a contrast may be so though they are not.
        """
        pooled = np.kron(weights[:, self.seen], np.sign(self.pool))
        excess = pooled @ self.cells.excess if linear else abs(pooled) @ abs(self.cells.excess)
        within = abs(excess) <= abs(pooled).sum(1, keepdims=True)
        return np.asarray(within.all(1) & ~weights[:, ~self.seen].any(1))

    def _check_names(self) -> None:
        known = self._predictors.columns
        for name in [*self._shown, *self._at, *filter(None, [self.trend])]:
            if name not in known:
                raise ValueError(
                    f"{name!r} is not a column of the mean formula's fixed terms, so the means do "
                    f"not depend on it. {self._remedy(name) or suggestion(name, known)}"
                )
        if not self.factors:
            raise ValueError(f"Name the column whose means you want. {suggestion('', known)}")
        if len(set(self._shown)) < len(self._shown):
            raise ValueError(f"A column is named twice among {listed(self._shown)}; name it once.")

    def _remedy(self, name: str) -> str:
        """The other means that do depend on a column, if there are any."""
        others = {False: 'Those on the scale "response" do.', True: "Population averages do."}
        for population, remedy in others.items():
            formulas = Inputs.of(self._design, "response", population).formulas(self._design)
            if name in names.columns_in(" ".join(code for f in formulas for code in f.factors)):
                return remedy
        return ""

    def _size(self, name: str) -> int:
        return len(self._axes[name].labels)

    def _sets(self) -> list[list[str]]:
        """The averaged columns, in sets that share no term, and so can be averaged in turn."""
        predictors = self._predictors
        sets = [{name} for name in self._averaged]
        codes = [*map(" ".join, predictors.products), *predictors.formula.offsets]
        nests = [[inner, *outers] for inner, outers in self._nests.items()]
        for columns in [*map(names.columns_in, codes), *nests]:
            if linked := [s for s in sets if s & set(columns)]:
                sets = [s for s in sets if s not in linked] + [set().union(*linked)]
        return [[name for name in self._averaged if name in s] for s in sets]

    def _combinations(self, columns: list[str]) -> tuple[dict[str, Ints], Floats]:
        """The combinations of some averaged columns that have any weight, and their weights.

        Those have shape (means, combinations), since a mean may have nested levels of its own.
        """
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
        chosen = dict(zip(columns, np.nonzero(weights), strict=True))
        by_mean = self._nested(chosen, weights[weights > 0])
        used = by_mean.any(0) | ~by_mean.any()
        with np.errstate(invalid="ignore"):  # a mean with no cell is NaN
            shares = by_mean[:, used] / by_mean.sum(1, keepdims=True)
        return {name: places[used] for name, places in chosen.items()}, shares

    def _nested(self, chosen: Mapping[str, Ints], weights: Floats) -> Floats:
        """The weights (means, combinations) once each nest is confined to its own levels."""
        places = self._places(chosen, len(weights))
        by_mean = np.tile(weights, prod(map(self._size, self._shown)))
        for inner, outers in self._nests.items():
            if chosen.keys() & {inner, *outers}:
                occurs, in_nest = nested_weights(self._axes, inner, outers, places)
                by_mean *= occurs / in_nest if self._weights == "equal" else occurs
        return by_mean.reshape(-1, len(weights))

    def _places(self, chosen: Mapping[str, Ints], count: int) -> dict[str, Ints]:
        """The place on each axis of every mean with each of `count` combinations, in turn."""
        shape = [*map(self._size, self._shown), count]
        places = {**dict(zip(self._shown, np.indices(shape)[:-1], strict=True)), **chosen}
        return {name: np.broadcast_to(places.get(name, 0), shape).ravel() for name in self._axes}

    def _check_size(self, combinations: int) -> None:
        rows = combinations * prod(map(self._size, self._shown))
        if rows * sum(self._widths) > _MOST_VALUES:
            raise ValueError(f"These means span {rows:,} cells; choose fewer levels with at.")

    def _blocks(self, scope: Scope) -> list[Floats]:
        """All that the means need of some rows, as arrays (any, rows) in the order of `Cells`."""
        inputs = self.inputs
        terms = [mixed_terms(self._design)[j] for j in inputs.terms]
        trials = scope.column(inputs.trials) if isinstance(inputs.trials, str) else inputs.trials
        return [
            *(self._design.encoder.working_columns(part, scope) for part in inputs.parts),
            *(term.working(term.values(scope)) for term in terms),
            self._predictors.offset(scope)[None],
            np.full((1, scope.size), trials, float),
            np.vstack([self._design.encoder.matrices[part].excess(scope) for part in inputs.parts]),
        ]

    def _cells(self, rows: Floats) -> Cells:
        blocks = iter(np.split(rows, np.cumsum(self._widths)[:-1], axis=1))
        columns = {part: next(blocks) for part in self.inputs.parts}
        loadings = {j: next(blocks) for j in self.inputs.terms}
        offset, trials, excess = blocks
        return Cells(columns, loadings, offset[:, 0], trials[:, 0], excess)

    def _pooled_rows(self) -> tuple[Floats, Floats]:
        """The rows (means, r, columns) of each value, and the weights (r,) that pool them."""
        if self.trend is None:
            return self._average(None)[:, None], np.ones(1)
        fitted = self._predictors.rows.column(self.trend)
        step = step_along(self._predictors, self.trend)
        centre = np.asarray(self._axes[self.trend].values)
        shifts = step * np.array([[-1], [1], [-0.5], [0.5]])
        try:
            below, above, *halfway = map(self._average, centre + shifts)
        except ValueError:  # a spline ends with the data, so at their ends step only inwards
            least, most = fitted.min(), fitted.max()
            if not least <= centre.min() <= centre.max() <= most:
                raise
            inside = np.clip(np.clip(centre, least + step, most - step) + shifts, least, most)
            below, above, *halfway = map(self._average, inside)
        nearer = halfway[1] - halfway[0]
        bends = self._cells(np.abs(above - below - 2 * nearer))
        if any((block > _JUMP).any() for block in bends.columns.values()):
            raise ValueError(
                f"The formula jumps, or is vertical, at a value of {self.trend!r} where a slope is "
                f"wanted. Choose another value, as in at={{{self.trend!r}: ...}}."
            )
        return np.stack([below, above], 1), np.array([-1, 1]) / (2 * step)

    def _average(self, moved: Floats | None) -> Floats:
        """The rows (means, columns), averaged over the columns of the data that are not shown.

        They are those of one combination, plus what averaging over each set of columns adds to it.
        The values on the axis of a trend's covariate are replaced by those in `moved`.
        """
        self._check_size(1)
        sets = [self._combinations(columns) for columns in self._sets()]
        start = {name: places[:1] for chosen, _ in sets for name, places in chosen.items()}
        base = self._rows(start, 1, moved)[:, 0]
        changes = (
            np.vecmat(weights, self._rows(start | chosen, weights.shape[1], moved)) - base
            for chosen, weights in sets
        )
        return sum(changes, base)

    def _rows(self, chosen: Mapping[str, Ints], count: int, moved: Floats | None) -> Floats:
        """The rows (means, count, columns) at some places on the other axes; NaN if not seen."""
        places = self._places(chosen, count)

        def locate(i: int) -> str:
            labels = (f"{n} = {_text(axis.labels[places[n][i]])}" for n, axis in self._axes.items())
            return ", ".join(labels)

        values = {names.token(name): axis.values[places[name]] for name, axis in self._axes.items()}
        if self.trend is not None and moved is not None:
            values[names.token(self.trend)] = moved[places[self.trend]]
        scope = Scope(values, count * prod(map(self._size, self._shown)), locate)
        rows = np.full((scope.size, sum(self._widths)), np.nan)
        seen = np.flatnonzero(self._predictors.has_levels(scope))
        if len(seen):
            rows[seen] = np.vstack(self._blocks(scope.take(seen))).T
        return rows.reshape(-1, count, rows.shape[1])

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
        for inner, outers in self._nests.items():
            if {inner, *outers} & set(self._averaged):
                notes.append(
                    f"{inner!r} is nested in {listed(outers)}, so each mean is over only those "
                    "combinations of them that have rows."
                )
        terms = [set(names.columns_in(" ".join(term))) for term in self._predictors.products]
        crossed = {name for term in terms if term & set(self.factors) for name in term}
        nests = ({inner, *outers} for inner, outers in self._nests.items())
        crossed = crossed.difference(*(nest for nest in nests if nest & set(self.factors)))
        if hidden := [name for name in self._averaged if name in crossed]:
            notes.append(
                f"The differences vary with {listed(hidden)}, and these are their averages. To "
                "see each, add it to by."
            )
        return notes
