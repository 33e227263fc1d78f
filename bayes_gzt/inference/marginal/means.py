"""Estimated marginal means, and their contrasts."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from html import escape
from typing import get_args

import numpy as np
import pandas as pd

from ...core.arrays import Floats
from ...design.data.order import warn_of_order
from ...design.design import Design
from ...runtime.errors import checking_keywords, choose, counted, warn
from ..summary import WIDTH, facts_text
from .contrast_weights import Kind, contrast_weights, is_positional
from .grid import Grid
from .mean_errors import Combinations, FromDraws, FromFit
from .mean_functions import MeanFunction, mean_function, ratio_scale
from .multiplicity import Adjust
from .scales import SAME, Scale, ScaleName

_OF_TESTS = ("statistic", "pvalue", "p_greater")


def _index(levels: Mapping[str, Sequence[Hashable]]) -> pd.Index:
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
    if not pairwise or (across and len(grid.offset) > len(grid.compared)):
        raise ValueError(
            "Tukey's adjustment is for all the pairs of one set of means. For these contrasts use "
            "Dunnett's, which allows for their correlations."
        )


class Means:
    """Estimated marginal (least-squares) means. Made by `Fit.means` and `Posterior.means`.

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
    ) -> None:
        self._design = design
        self._grid = grid
        self._errors = errors
        self._scale_name = scale
        self._function = mean_function(design, grid, scale)
        self.factors = tuple(grid.factors)
        self.by = tuple(grid.by)
        self.label = self._function.scale.label
        self.level = level
        count = len(grid.offset)
        inner = self._function
        outer = SAME
        if inner.monotone:  # limits are found on the scale of the link, and taken back
            outer = inner.scale
            inner = replace(inner, scale=SAME)
        combined = self._combine(np.eye(count), inner, outer, None, count)
        columns = {name: values for name, values in combined.items() if name not in _OF_TESTS}
        for limit in ("lower", "upper"):
            columns[limit] = np.clip(columns[limit], *self._function.bounds)
        self.table = pd.DataFrame(columns, _index(grid.levels))
        endless = np.isinf(columns["estimate"]).sum()
        if endless:
            warn(
                f"{counted(endless, 'mean')} of {design.response_name} may lie beyond what any "
                f"value of {self.label} gives, so the table has inf, and differences have NaN. "
                'Compare means on the scale "link", or choose another transform.'
            )
        lacking = (~grid.estimable).sum()
        if lacking:
            warn(
                f"{counted(lacking, 'mean')} cannot be estimated, so the table has NaN: no "
                "fitted row has the level, or the combination of levels, that is needed."
            )

    def _combine(
        self,
        weights: Floats,
        inner: MeanFunction,
        outer: Scale,
        adjust: Adjust | None,
        together: int,
    ) -> dict[str, Floats]:
        """Columns for combinations of the means, which are adjusted `together` at a time."""
        known = self._grid.estimable
        usable = ~weights[:, ~known].any(1)
        pooled = np.kron(weights[usable][:, known], inner.pool).astype(float)
        combinations = Combinations(inner, pooled, outer)
        columns = self._errors.columns(
            combinations, self.level, adjust, np.flatnonzero(usable) // together
        )
        padded = np.full((len(columns), len(weights)), np.nan)
        padded[:, usable] = list(columns.values())
        return dict(zip(columns, padded, strict=True))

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
            or `qlogis(y)` odds ratios. Otherwise contrasts are differences of the means as `table`
            shows them.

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
        by = {name: self._grid.levels[name] for name in self.by}
        titles, weights = contrast_weights(kind, self._grid.compared, control, ratios)
        check_adjustment(self._grid, kind, adjust, across)
        for name in self.factors if is_positional(kind) else ():
            order = self._design.spec.orders.get(name)
            if order and order.source == "open":
                warn_of_order(self._grid.levels[name], "A list of weights", name)
        inner = mean_function(self._design, self._grid, "link") if ratios else self._function
        outer = ratio_scale(self._design, self._scale_name) if ratios else SAME
        all_weights = np.kron(np.eye(len(self.table) // weights.shape[1]), weights).astype(float)
        columns = self._combine(
            all_weights, inner, outer, adjust, len(all_weights if across else weights)
        )
        heading = "contrast_" if "contrast" in by else "contrast"
        return pd.DataFrame(columns, _index(by | {heading: titles}))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Means, (self._design, self._grid, self._errors, self._scale_name, self.level)

    def _words(self) -> tuple[str, list[tuple[str, str]], list[str]]:
        title = f"Means of {self.label} for {', '.join(self.factors)}"
        if self.by:
            title += f", by {', '.join(self.by)}"
        facts = [*self._grid.facts(), ("Intervals", self._errors.describe(self.level))]
        return title, facts, [*filter(None, [self._function.scale.note]), *self._grid.notes()]

    def __repr__(self) -> str:
        title, facts, notes = self._words()
        parts = [title, "\n".join(facts_text(facts)), table_text(self.table)]
        return "\n\n".join([*parts, *(textwrap.fill(note, WIDTH) for note in notes)])

    def _repr_html_(self) -> str:
        title, facts, notes = self._words()
        lines = "<br>".join(escape(f"{label}: {text}") for label, text in facts)
        table = self.table.to_html(formatters=_formats(self.table))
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
