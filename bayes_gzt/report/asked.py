"""Means, contrasts and tests, computed once so that the terminal and the page show the same."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from ..inference.marginal.contrast_weights import Kind, contrast_weights
from ..inference.marginal.grid import Grid
from ..inference.marginal.means import Means
from ..inference.marginal.multiplicity import Adjust
from ..inference.marginal.scales import ScaleName


@dataclass
class Marginal:
    """Marginal means and, given a `kind`, their `contrasts`, with the options of `Means.contrasts`.

    The `weights` (contrasts, levels of the factor) are the same within each level of `by`.
    """

    grid: Grid
    scale: ScaleName
    means: Means
    kind: Kind | None = None
    control: object = None
    ratios: bool = False
    adjust: Adjust | None = None
    across: bool = False

    def __post_init__(self) -> None:
        if self.kind:
            self.contrasts = self.means.contrasts(
                self.kind, self.adjust, control=self.control, across=self.across, ratios=self.ratios
            )
            _, self.weights = contrast_weights(
                self.kind, self.grid.compared, self.control, self.ratios
            )


class Asked(NamedTuple):
    """What a command asked for. Where it asked for nothing, the page chooses."""

    marginal: Marginal | None = None
    anova: pd.DataFrame | None = None
    anova_title: str = ""
