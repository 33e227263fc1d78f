"""Marginal means of several imputed data sets, and their contrasts, by Rubin's rules.

Each fit has its own grid and its own function of φ. Values are pooled on the scale where intervals
are symmetric, before any link is undone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats, Ints
from ..runtime.errors import silenced
from .errors.uncertainty import Cov
from .fitted import Fitted
from .marginal import multiplicity
from .marginal.contrast_weights import Kind
from .marginal.grid import Grid
from .marginal.inputs import ScaleName
from .marginal.mean_errors import Combinations, FromFit
from .marginal.mean_functions import MeanFunction
from .marginal.means import Means, _Request
from .marginal.multiplicity import Adjust
from .marginal.scales import SAME
from .pooling import combine


@dataclass(frozen=True, kw_only=True)
class _OfEach(MeanFunction):
    """The same means, as a function of each fit's φ."""

    functions: Sequence[MeanFunction]

    @property
    def is_linear(self) -> bool:
        return self.functions[0].is_linear


@dataclass(frozen=True)
class _FromFits(FromFit):
    """Errors within and between imputations. `fitted` is the first of the `fits`."""

    fits: Sequence[Fitted]

    def describe(self, level: float) -> str:
        return f"{super().describe(level)} and Rubin's rules over {len(self.fits)} imputations"

    def columns(
        self, of: Combinations, level: float, adjust: Adjust | None, sets: Ints
    ) -> dict[str, Floats]:
        assert isinstance(of.inner, _OfEach)
        tables = []
        roots = []
        for fitted, function in zip(self.fits, of.inner.functions, strict=True):
            own = Combinations(function, of.weights, SAME)
            tables.append(FromFit(fitted, self.cov).columns(own, level, None, sets))
            slopes = np.nan_to_num(function.slopes(fitted.phi), posinf=0, neginf=0)
            root = of.weights @ slopes @ fitted.uncertainty.root(self.cov)
            # A fit's own error is zero where the model fixes a value, and NaN where it has none.
            roots.append(root * np.sign(tables[-1]["se"])[:, None])
        estimates, dfs = (
            np.array([table[name] for table in tables]) for name in ("estimate", "df")
        )
        estimate, root, df, _ = combine(estimates, roots, dfs)
        se = np.linalg.norm(root, axis=1)
        tested = np.isfinite(se) & ~np.isnan(df)
        statistic = np.where(tested, estimate, np.nan) / se
        pvalue = np.full(len(se), np.nan)
        critical = np.zeros(len(se))
        for number in np.unique(sets[tested]):
            rows = tested & (sets == number)
            pvalue[rows], critical[rows] = multiplicity.adjusted(
                adjust, statistic[rows], df[rows], root[rows], level
            )
        outer = of.outer
        table = {"estimate": outer.value(estimate), "se": np.abs(outer.slope(estimate)) * se}
        table |= {"statistic": outer.sign * statistic, "df": df, "pvalue": pvalue}
        lower, upper = outer.limits(estimate - critical * se, estimate + critical * se)
        return table | {"lower": lower, "upper": upper}


def _of_each(requests: Sequence[_Request]) -> _Request:
    first = requests[0].inner
    functions = [request.inner for request in requests]
    return requests[0]._replace(inner=_OfEach(first.matrix, first.offset, functions=functions))


def _check_alike(grids: Sequence[Grid]) -> None:
    first = grids[0]
    for grid in grids:
        for name, levels in first.levels.items():
            if list(grid.levels[name]) != list(levels):
                raise ValueError(
                    f"The values of {name!r} differ between the imputed data sets. Choose them, as "
                    f"in at={{{name!r}: [...]}}."
                )
        if not np.array_equal(grid.seen, first.seen):
            raise ValueError(
                "Some of these means can be estimated in only some of the imputed data sets. "
                "Choose other levels with at=."
            )


class PooledMeans(Means):
    """What `Pooled.means` returns."""

    def __init__(
        self,
        fits: Sequence[Fitted],
        grids: Sequence[Grid],
        cov: Cov,
        scale: ScaleName,
        level: float,
        population: bool,
    ) -> None:
        _check_alike(grids)
        self._arguments = (fits, grids, cov, scale, level, population)
        with silenced():  # the pooled table gives each warning once
            self._each = [
                Means(fitted.design, grid, FromFit(fitted, cov), scale, level, population)
                for fitted, grid in zip(fits, grids, strict=True)
            ]
        errors = _FromFits(fits[0], cov, fits)
        super().__init__(fits[0].design, grids[0], errors, scale, level, population)

    def _own_request(self) -> _Request:
        return _of_each([means._own_request() for means in self._each])

    def _contrast_request(self, kind: Kind, control: object, ratios: bool) -> _Request:
        return _of_each([means._contrast_request(kind, control, ratios) for means in self._each])

    def _words(self) -> tuple[str, list[tuple[str, str]], list[str]]:
        title, facts, notes = super()._words()
        if any(means._grid.facts() != self._grid.facts() for means in self._each):
            notes.append(
                "Each imputation holds a covariate at its own mean. Those of the first are shown."
            )
        return title, facts, notes

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return PooledMeans, self._arguments
