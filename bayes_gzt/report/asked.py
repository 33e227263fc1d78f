"""Means, contrasts and tests, computed once so that the terminal and the page show the same."""

from typing import NamedTuple, Self

import pandas as pd

from ..core.arrays import Floats
from ..inference.marginal.contrast_weights import Kind, contrast_weights
from ..inference.marginal.grid import Grid
from ..inference.marginal.means import Means
from ..inference.marginal.multiplicity import Adjust
from ..inference.marginal.scales import ScaleName


class Contrasts(NamedTuple):
    """The table of `Means.contrasts`, with the options that made it."""

    table: pd.DataFrame
    weights: Floats  # (contrasts, levels of the factor), the same within each level of `by`
    ratios: bool
    adjust: Adjust | None
    across: bool

    @classmethod
    def of(
        cls,
        means: Means,
        grid: Grid,
        kind: Kind,
        *,
        control: object = None,
        ratios: bool,
        adjust: Adjust | None = None,
        across: bool = False,
    ) -> Self:
        """Compute the contrasts. The options are those of `Means.contrasts`."""
        table = means.contrasts(kind, adjust, control=control, across=across, ratios=ratios)
        weights = contrast_weights(kind, grid.compared, control, ratios)[1]
        return cls(table, weights, ratios, adjust, across)


class Marginal(NamedTuple):
    """Marginal means, and their contrasts if any were wanted."""

    grid: Grid
    scale: ScaleName
    means: Means
    contrasts: Contrasts | None


class Anova(NamedTuple):
    """The table of `Fit.anova`."""

    table: pd.DataFrame
    type: int

    @property
    def title(self) -> str:
        """Such as "Type III F tests"."""
        return f"Type {'I' * self.type} F tests"


class Asked(NamedTuple):
    """What a command asked for. Where it asked for nothing, the page chooses."""

    marginal: Marginal | None = None
    anova: Anova | None = None
