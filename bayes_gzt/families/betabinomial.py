"""Successes out of a known number of trials, which vary more than the binomial's."""

import numpy as np

from ..core.arrays import Floats
from .base import Reading, RowParameters
from .binomial import Binomial
from .counts import Counts, Mass
from .negbin import NO_EXCESS
from .special import log_rising


class BetaBinomial(Binomial):
    """Each row's chance of success is beta, with shapes μ/φ and (1 − μ)/φ. τ = log φ.

    φ is the dispersion of `family="beta"`, and the reciprocal of glmmTMB's.
    """

    name = "betabinomial"
    predictors = ("mean", "variance")
    limit = "binomial"
    tail = Counts.tail  # it has no closed form

    def describe(self) -> str:
        return f"beta-{super().describe()}, with precision 1 / dispersion"

    def learn(self, response: Reading | None) -> None:
        if response and super().is_binary(response.known):
            raise ValueError(
                f"With one trial in each row, {self.argument} cannot estimate its dispersion. Use "
                'family="bernoulli", or add up the trials that share a chance of success.'
            )

    def is_binary(self, known: Floats | None) -> bool:
        return False

    def mass(self, y: Floats, rows: RowParameters) -> Mass:
        """The binomial's, times three factors that go to 1 with φ, and so keep their digits."""
        n = rows.known
        log_p, log_q, in_p, in_q = self._chances(rows)
        log, slopes = super().mass(y, rows)
        of_successes, in_a = log_rising(np.exp(log_p - rows.log_dispersion), y)
        of_failures, in_b = log_rising(np.exp(log_q - rows.log_dispersion), n - y)
        of_trials, in_sum = log_rising(np.exp(-rows.log_dispersion), n)
        in_mean = slopes["mean"] + in_a * in_p - in_b * in_q
        log = log + of_successes + of_failures - of_trials
        return Mass(log, {"mean": in_mean, "variance": in_sum - in_a - in_b})

    def mean_and_variance(self, rows: RowParameters) -> tuple[Floats, Floats]:
        mean, binomial = super().mean_and_variance(rows)
        between_trials = 1 / (1 + np.exp(-rows.log_dispersion))  # the correlation of two
        return mean, binomial * (1 + (rows.known - 1) * between_trials)

    def first_dispersion(self, y: Floats, rows: RowParameters) -> Floats:
        mean, binomial = super().mean_and_variance(rows)
        excess = ((y - mean) ** 2 - binomial).sum() / (binomial * (rows.known - 1)).sum()
        return np.full(len(y), np.clip(excess, 0.1 / rows.known.mean(), 1))

    def least_log_dispersion(self, y: Floats) -> float:
        return float(np.log(NO_EXCESS / (1 + y.mean())))
