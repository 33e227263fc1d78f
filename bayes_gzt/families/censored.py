"""Gaussian responses, some of which are known only to lie beyond a limit."""

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Floats
from ..core.layout import Layout
from .base import Column, Family, Reading, RowParameters
from .margin import Margin, ScoreLimits, Slopes

_SIDES = {"left": -1.0, "none": 0.0, "right": 1.0, "-1": -1.0, "0": 0.0, "1": 1.0}


class Censored(Margin):
    """y ~ N(μ, Σ). A row's `known` is −1 if its value is at most y, 1 if at least y, or 0."""

    name = "gaussian"
    weighted = True
    normal = True
    options = ("censored", "points")
    dispersion = Family.dispersion
    spread = Family.spread
    notes = (
        "The formulas, the predictions and simulated responses describe the values as they would "
        "be without censoring.",
    )
    _counts = ""

    def __init__(self, censored: str) -> None:
        if not isinstance(censored, str):
            raise TypeError(
                'censored must be the name of a column that holds "left", "none" or "right".'
            )
        self.column = censored

    def describe(self) -> str:
        return f"Gaussian errors censored by {self.column}{self._counts}"

    @property
    def argument(self) -> str:
        return "censored="

    def read_known(self, column: Column | None, size: int) -> Floats:
        if column is None:
            return np.zeros(size)
        values = column.values
        named = column._replace(name=f"The censoring {column.name!r}")
        if column.logical:
            raise ValueError(
                f"{named.name} is true or false, which does not say on which side. Convert it, as "
                f'with np.where({column.name}, "left", "none").'
            )
        given = ~np.asarray(pd.isna(values))
        if isinstance(values, pd.Categorical):
            sides = [
                _SIDES.get(str(level).strip().casefold(), np.nan) for level in values.categories
            ]
            values = np.array([*sides, np.nan])[values.codes]
        named.refuse(
            given & ~np.isin(values, (-1, 0, 1)),
            "not understood",
            'Write "left" (or -1) for a value below its limit, "right" (or 1) for one above it, '
            'and "none" (or 0) for the others.',
        )
        return values

    def check(self, response: Reading) -> None:
        assert response.known is not None
        response.refuse(
            np.isnan(response.known),
            f"without a value of {self.column!r}",
            'Write "none" (or 0) for a row that is not censored.',
        )

    def learn(self, response: Reading | None) -> None:
        if response and response.known is not None:
            left, right = ((response.known == side).sum() for side in (-1, 1))
            self._counts = f" ({left:,} left, {right:,} right)"

    def exact(self, y: Floats, known: Floats | None) -> Flags:
        return np.asarray(known == 0)

    def urgency(self, layout: Layout, y: Floats, known: Floats | None) -> Floats:
        return np.zeros(len(y))

    def locate(self, y: Floats, rows: RowParameters) -> ScoreLimits:
        shrink = np.exp(-rows.log_dispersion / 2)
        z = (y - rows.mu) * shrink
        exact = rows.known == 0
        lower, upper = np.where(rows.known < 0, -np.inf, z), np.where(rows.known > 0, np.inf, z)
        in_mean = -shrink * rows.link.slope(rows.mu)
        in_variance = -z / 2
        slopes: Slopes = {"mean": np.array([in_mean] * 2), "variance": np.array([in_variance] * 2)}
        return ScoreLimits.between(np.array([lower, upper]), slopes)._replace(
            exact=exact,
            log_stretch=-rows.log_dispersion / 2 * exact,
            stretch_slopes={"variance": -0.5 * exact},
        )

    def quantile(self, z: Floats, rows: RowParameters) -> Floats:
        return rows.mu + z * np.exp(rows.log_dispersion / 2)

    def support(self, rows: RowParameters) -> tuple[float, float]:
        return -np.inf, np.inf

    def mean_and_variance(self, rows: RowParameters) -> tuple[Floats, Floats]:
        return rows.mu, np.exp(rows.log_dispersion)

    def recorded(self, draws: Floats, y: Floats, known: Floats | None) -> tuple[Floats, Floats]:
        assert known is not None
        sides = np.zeros(draws.shape)
        for side in (-1, 1):
            if not len(limits := side * y[known == side]):
                continue
            if limits.min() < (side * y).max():
                raise ValueError(
                    "This needs new data censored as these were, but the limits differ from row to "
                    "row, and those of the uncensored rows are not known."
                )
            sides[side * draws >= limits[0]] = side
            draws = side * np.minimum(side * draws, limits[0])
        return draws, sides
