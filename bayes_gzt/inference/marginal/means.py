"""Estimated marginal means, and their contrasts."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, NamedTuple, get_args

import numpy as np
import pandas as pd

from ...core.arrays import Flags, Floats
from ...design.data.order import warn_of_order
from ...design.design import Design
from ...runtime.errors import checking_keywords, choose, counted, warn
from ...tables.frame import Frame
from ..summary import WIDTH, facts_text
from .contrast_weights import Kind, contrast_weights, is_positional
from .grid import Grid
from .mean_errors import Combinations, FromDraws, FromFit
from .mean_functions import MeanFunction, mean_function, ratio_function, ratio_scale
from .multiplicity import Adjust
from .scales import SAME, Scale, ScaleName, effects_fact, qualifier

if TYPE_CHECKING:
    from xarray import DataArray

type Levels = Mapping[str, Sequence[Hashable]]

_OF_TESTS = ("statistic", "pvalue", "p_greater")


def _index(levels: Levels) -> pd.Index:
    """Every combination of levels. Its codes ascend, so pandas can slice it unsorted."""
    indexes = [pd.Index(list(v), name=name, tupleize_cols=False) for name, v in levels.items()]
    if len(indexes) == 1:
        return indexes[0]
    codes = np.indices([len(level) for level in indexes]).reshape(len(indexes), -1)
    return pd.MultiIndex(indexes, list(codes), names=list(levels))


def check_adjustment(grid: Grid, kind: Kind, adjust: Adjust | None, across: bool) -> None:
    """Refuse an adjustment that is not valid for these contrasts."""
    if adjust is None or choose("adjustment", adjust, get_args(Adjust.__value__)) != "tukey":
        return
    pairwise = kind == "pairwise" or (kind == "control" and len(grid.compared) == 2)
    if not pairwise or (across and len(grid.seen) > len(grid.compared)):
        raise ValueError(
            "Tukey's adjustment is for all the pairs of one set of means. For these contrasts use "
            "Dunnett's, which allows for their correlations."
        )


class _Request(NamedTuple):
    """The values outer(weights @ inner(φ)), and the levels that label them."""

    levels: Levels
    weights: Floats  # (rows, means)
    inner: MeanFunction
    outer: Scale


class Means:
    """Estimated marginal (least-squares) means or slopes. Made by `means` and `trends`.

    Printing it says what was averaged over, and at which values the covariates were held.

    Attributes
    ----------
    table
        Estimate, se, df, lower and upper, indexed and ordered by `by` and then by the factor. A
        mean that cannot be estimated is NaN. For a posterior, estimate and se are the mean and
        the sd of the draws, and there is no df.
    factors, by
        The names of the columns.
    label
        What the means are of, such as `"log(count)"`.
    qualifier
        Which means these are, where a model has several kinds: `"typical group"` or
        `"population average"`, and `"count part"` if they leave out a formula for zeros. Otherwise
        it is empty. The tables have it as the name of their columns.
    trend
        The covariate, if these are slopes along it; otherwise None.
    level
        The coverage of the intervals.
    """

    def __init__(
        self,
        design: Design,
        grid: Grid,
        errors: FromFit | FromDraws,
        scale: ScaleName,
        level: float,
        population: bool = False,
    ) -> None:
        self._design = design
        self._grid = grid = grid.on(scale, population)
        self._errors = errors
        self._scale_name = scale
        self._population = population
        self._function = mean_function(design, grid, scale, population)
        self.factors = tuple(grid.factors)
        self.by = tuple(grid.by)
        self.label = self._function.scale.label
        self.qualifier = qualifier(design, scale, population)
        self.trend = grid.trend
        self.level = level
        table = self._table(self._own_request(), None, len(grid.seen))
        self.table = table.drop(columns=list(_OF_TESTS), errors="ignore")
        if self.trend is None:
            for limit in ("lower", "upper"):
                self.table[limit] = np.clip(self.table[limit], *self._function.bounds)
        endless = np.isinf(self.table["estimate"]).sum()
        if endless:
            warn(
                f"{counted(endless, 'mean')} of {design.response_name} may lie beyond what any "
                f"value of {self.label} gives, so the table has inf, and differences have NaN. "
                'Compare means on the scale "link", or choose another transform.'
            )
        lacking = (~self._estimable(self._own_request())[0]).sum()
        if lacking:
            warn(
                f"{counted(lacking, 'slope' if self.trend else 'mean')} cannot be estimated, so "
                "the table has NaN: no fitted row has the level, or the combination of levels, "
                "that is needed."
            )

    def _own_request(self) -> _Request:
        each = np.eye(len(self._grid.seen))
        function = self._function
        if self.trend is not None:
            return _Request(self._grid.levels, each, function, SAME)
        # Limits are found on the scale of the link, and taken back.
        return _Request(self._grid.levels, each, replace(function, scale=SAME), function.scale)

    def _contrast_request(self, kind: Kind, control: object, ratios: bool) -> _Request:
        grid = self._grid
        titles, weights = contrast_weights(kind, grid.compared, control, ratios)
        for name in self.factors if is_positional(kind) else ():
            order = self._design.spec.orders.get(name)
            if order and order.source == "open":
                warn_of_order(grid.levels[name], "A list of weights", name)
        levels: dict[str, Sequence[Hashable]] = {name: grid.levels[name] for name in self.by}
        levels["contrast_" if "contrast" in levels else "contrast"] = titles
        weights = np.kron(np.eye(len(grid.seen) // weights.shape[1]), weights).astype(float)
        if not ratios:
            return _Request(levels, weights, self._function, SAME)
        if self.trend is not None:
            raise ValueError("Slopes are compared by their differences. Leave out ratios=True.")
        outer = ratio_scale(self._design, self._scale_name, self._population)
        inner = ratio_function(self._design, grid, self._scale_name, self._population)
        return _Request(levels, weights, inner, outer)

    def _estimable(self, request: _Request) -> tuple[Flags, Combinations]:
        """Which of some values can be estimated, and those as combinations of the grid's cells."""
        grid = self._grid
        usable = grid.can_estimate(request.weights, request.inner.is_linear)
        pooled = np.kron(request.weights[usable][:, grid.seen], grid.pool).astype(float)
        return usable, Combinations(request.inner, pooled, request.outer)

    def _table(self, request: _Request, adjust: Adjust | None, together: int) -> pd.DataFrame:
        """The table of some values, which are adjusted `together` at a time."""
        usable, combinations = self._estimable(request)
        sets = np.flatnonzero(usable) // together
        columns = self._errors.columns(combinations, self.level, adjust, sets)
        padded = np.full((len(usable), len(columns)), np.nan)
        padded[usable] = np.transpose(list(columns.values()))
        heading = pd.Index(list(columns), name=self.qualifier or None)
        return Frame.of(pd.DataFrame(padded, _index(request.levels), heading), level=self.level)

    def _draws(self, request: _Request, name: str) -> "DataArray":
        if not isinstance(self._errors, FromDraws):
            raise AttributeError("A fit's means have no draws. Take those of model.sample().")
        from xarray import DataArray  # which is slow to import

        usable, combinations = self._estimable(request)
        values = self._errors.values(combinations)
        padded = np.full((*values.shape[:2], len(usable)), np.nan)
        padded[..., usable] = values
        axes = {"chain": pd.RangeIndex(len(values)), "draw": pd.RangeIndex(values.shape[1])}
        for column, labels in request.levels.items():
            axes[f"{column}_" if column in axes else column] = _index({column: labels})
        shape = [len(labels) for labels in axes.values()]
        coordinates = [(axis, labels.to_numpy()) for axis, labels in axes.items()]
        notes = {"label": self.label, "qualifier": self.qualifier}
        return DataArray(padded.reshape(shape), coordinates, name=name, attrs=notes)

    @cached_property
    def draws(self) -> "DataArray":
        """A posterior's draws of the means, along chain, draw, each of `by` and each factor."""
        return self._draws(self._own_request(), "slope" if self.trend else "mean")

    @checking_keywords
    def contrast_draws(
        self, kind: Kind = "control", *, control: object = None, ratios: bool = False
    ) -> "DataArray":
        """A posterior's draws of the contrasts.

        Parameters
        ----------
        kind, control, ratios
            As in `contrasts`.

        Returns
        -------
        DataArray
            Along chain, draw, each of `by`, and contrast.
        """
        request = self._contrast_request(kind, control, ratios)
        return self._draws(request, "ratio" if ratios else "difference")

    @checking_keywords
    def contrasts(
        self,
        kind: Kind = "control",
        adjust: Adjust | None = None,
        *,
        control: object = None,
        across: bool = False,
        ratios: bool = False,
    ) -> pd.DataFrame:
        """Compare the levels of the factor, within each level of `by`.

        Parameters
        ----------
        kind
            `"control"` takes the control from each other level, and `"pairwise"` each later
            level from each earlier one. A dict from levels to weights is one contrast. For
            several, give a dict from their names to such dicts, or to lists of weights.
        adjust
            Corrects p-values and intervals for the number of contrasts. `"dunnett"` uses the
            multivariate t with the estimated correlations, and suits any contrasts. `"tukey"`
            is for pairwise ones. `"holm"` has Bonferroni's intervals.
        control
            The control's level; by default the first.
        across
            Adjust for the contrasts of all levels of `by` together, not for each level's own.
        ratios
            With a log link or a response such as `log(y)`, give ratios, and with a logit link
            or `qlogis(y)` odds ratios. They compare the means that `qualifier` names. Otherwise
            contrasts are differences of the means as `table` shows them.

        Returns
        -------
        DataFrame
            Estimate, se, statistic, df, pvalue, lower and upper, indexed by `by` and contrast. A
            posterior has estimate, se, lower, upper and `p_greater`, the probability that the
            difference is above 0, or the ratio above 1.

        Examples
        --------
        >>> data = gzt.datasets.orthodont()
        >>> fit = gzt.Model("distance ~ Sex * C(age)", data, cluster="Subject").fit(reml=True)
        >>> fit.means("Sex", by="age").contrasts("control")["estimate"].round(2).tolist()
        [1.69, 1.59, 2.63, 3.38]
        """
        request = self._contrast_request(kind, control, ratios)
        check_adjustment(self._grid, kind, adjust, across)
        *_, titles = request.levels.values()
        table = self._table(request, adjust, len(request.weights if across else titles))
        notes = [f"Intervals and p-values have {adjust.title()}'s adjustment."] if adjust else []
        return Frame.of(table, quantity="Ratio" if ratios else "Difference", notes=notes)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        choices = (self._scale_name, self.level, self._population)
        return Means, (self._design, self._grid, self._errors, *choices)

    def _words(self) -> tuple[str, list[tuple[str, str]], list[str]]:
        subject = f"Means of {self.label}"
        if self.trend is not None:
            subject = f"Slopes of {self.label} along {self.trend},"
        title = f"{subject} for {', '.join(self.factors)}"
        if self.by:
            title += f", by {', '.join(self.by)}"
        if self.qualifier:
            title += f" ({self.qualifier})"
        facts = self._grid.facts()
        if effects := effects_fact(self._design, self._scale_name, self._population):
            facts.append(("Random effects", effects))
        facts.append(("Intervals", self._errors.describe(self.level)))
        return title, facts, [*filter(None, [self._function.scale.note]), *self._grid.notes()]

    def __repr__(self) -> str:
        title, facts, notes = self._words()
        table = table_text(self.table.rename_axis(columns=None))
        parts = [title, "\n".join(facts_text(facts)), table]
        return "\n\n".join([*parts, *(textwrap.fill(note, WIDTH) for note in notes)])

    def _repr_html_(self) -> str:
        title, facts, notes = self._words()
        lines = "<br>".join(escape(f"{label}: {text}") for label, text in facts)
        table = self.table.rename_axis(columns=None).to_html(formatters=_formats(self.table))
        after = "".join(f"<p>{escape(note)}</p>" for note in notes)
        return f"<div><p><strong>{escape(title)}</strong><br>{lines}</p>{table}{after}</div>"


def _formats(table: pd.DataFrame) -> dict[str, object]:
    special = {"df": ".1f", "df_denominator": ".1f", "statistic": ".2f", "pvalue": ".3g"}
    return {
        name: f"{{:{special.get(name, '#.5g') if column.dtype.kind == 'f' else 'd'}}}".format
        for name, column in table.items()
    }


def table_text(table: pd.DataFrame) -> str:
    """A table of means, contrasts or tests, to the digits that are worth reading."""
    return str(table.to_string(formatters=_formats(table)))
