"""Successes out of a known number of trials."""

import numbers
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Floats
from ..core.layout import Layout
from ..core.parameters import Block
from ..runtime.errors import whole_number
from .base import Column, Reading, RowParameters
from .counts import Counts, Mass, Tail, tail_by_ratio
from .links import PROBABILITY_LINKS, Link, Probability
from .special import beta_tail, dual


class Binomial(Counts):
    """y ~ Binomial(trials, μ). `trials` names a column, or is one number for every row."""

    name = "binomial"
    links = PROBABILITY_LINKS
    predictors: ClassVar[tuple[Block, ...]] = ("mean",)
    options = ("trials", *Counts.options)
    ratios: ClassVar = {"logit": "Odds ratios", "cloglog": "Hazard ratios"}

    def __init__(self, trials: str | int | None = None) -> None:
        if not isinstance(trials, str | numbers.Real):
            raise ValueError(
                f"{self.argument} needs trials=: the name of a column, or one number. For one "
                'trial in each row, use family="bernoulli".'
            )
        self.column = trials if isinstance(trials, str) else None
        self._trials = None if self.column else whole_number("trials", trials)

    def describe(self) -> str:
        return f"binomial out of {self.column or self._trials}"

    def read_known(self, column: Column | None, size: int) -> Floats:
        if column is None:
            return np.full(size, self._trials or np.nan, float)
        if isinstance(n := column.values, pd.Categorical):
            raise ValueError(f"The trials {column.name!r} must be numbers, but are labels.")
        column._replace(name=f"The number of trials {column.name!r}").refuse(
            (n < 1) | (n % 1 > 0) | np.isinf(n),
            "not a positive whole number",
            "Correct it; a row with no trials says nothing, so drop it.",
        )
        return n

    def check(self, response: Reading) -> None:
        assert response.known is not None
        y = response.y
        response.refuse(y < 0, "negative", "It must be the number of successes.")
        response.refuse(
            y != np.round(y),
            "not a whole number",
            "It must be the number of successes; multiply a proportion by its trials, and round.",
        )
        response.refuse(y > response.known, "greater than its trials", "Check both columns.")

    def is_binary(self, known: Floats | None) -> bool:
        return known is None or bool((known == 1).all())

    def _chances(self, rows: RowParameters) -> tuple[Floats, Floats, Floats, Floats]:
        """log μ and log(1 − μ), and the slopes in η of the first and of minus the second."""
        assert isinstance(rows.link, Probability)
        log_p, log_q, log_slope = rows.link.logs(rows.predictor)
        return log_p, log_q, np.exp(log_slope - log_p), np.exp(log_slope - log_q)

    def mass(self, y: Floats, rows: RowParameters) -> Mass:
        n = rows.known
        log_p, log_q, in_p, in_q = self._chances(rows)
        log = y * log_p + (n - y) * log_q - special.betaln(y + 1, n - y + 1) - np.log1p(n)
        return Mass(log, {"mean": y * in_p - (n - y) * in_q})

    def tail(self, y: Floats, rows: RowParameters, mass: Mass) -> Tail:
        n = rows.known
        log_p, log_q, in_p, _ = self._chances(rows)
        above = np.exp(log_p) < (y + 1.5) / (n + 3)
        k = np.where(above, y, n - y)
        chance = np.exp(np.where(above, log_p, log_q))
        fraction = beta_tail(dual(k + 1), dual(n - k), dual(chance))[0]
        return tail_by_ratio(y, mass, above, fraction * chance * (n - k) / (k + 1), in_p)

    def support(self, rows: RowParameters) -> tuple[float, Floats]:
        return 0.0, rows.known

    def mean_and_variance(self, rows: RowParameters) -> tuple[Floats, Floats]:
        p = rows.mu
        return rows.known * p, rows.known * p * (1 - p)

    def first_guess(self, y: Floats, known: Floats | None, link: Link) -> Floats:
        assert known is not None
        return link.forward((y + 0.5) / (known + 1))

    def urgency(self, layout: Layout, y: Floats, known: Floats | None) -> Floats:
        assert known is not None
        return y * (known - y) / known
