"""Any family of counts or amounts, with a formula for its zeros.

Zero inflation adds zeros with probability π. A hurdle has π for all its zeros, and draws the other
responses from the family without them. Either way P(Y > y) = c P₀(Y > y) for every y ≥ 0, where P₀
is the family's own, and c is 1 − π, over P₀(Y > 0) for a hurdle.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Flags, Floats
from ..core.layout import Layout
from ..core.parameters import Block
from .base import Column, Reading, RowParameters
from .links import Link
from .margin import Margin, ScoreLimits, Slopes, Steps, per_side
from .special import log_density

# The attributes that a family keeps when it gets a formula for its zeros.
_KEPT = (
    *("name", "options", "links", "weighted", "discrete", "absorbs", "limit", "notes"),
    *("dispersion", "spread", "heading", "ratios", "parameters", "column"),
)
# A family's normal score goes no further below zero than this, where floats lose its tail.
_LOWEST_SCORE = -37.0


class _Log(NamedTuple):
    """The log of a probability for each row, with its slopes."""

    value: Floats
    slopes: Slopes


def _log_complement(log: Floats) -> Floats:
    """log(1 − p), from log p."""
    return np.where(log > -np.log(2), np.log(-np.expm1(log)), np.log1p(-np.exp(log)))


class ExtraZeros(Margin):
    """The predictor "zero" is logit π."""

    def __init__(self, family: Margin, hurdle: bool) -> None:
        self.family = family
        self.hurdle = hurdle
        vars(self).update({name: getattr(family, name) for name in _KEPT})
        vars(self).update(predictors=(*family.predictors, "zero"))

    def describe(self) -> str:
        return f"{'hurdle' if self.hurdle else 'zero-inflated'} {self.family.describe()}"

    def read_known(self, column: Column | None, size: int) -> Floats | None:
        return self.family.read_known(column, size)

    def _stand_ins(self, y: Floats) -> Floats:
        """The responses, with a value that the family can have for each zero that it cannot."""
        return y if self.discrete else np.where(y == 0, 0.5, y)

    def check(self, response: Reading) -> None:
        self.family.check(response._replace(y=self._stand_ins(response.y)))

    def learn(self, response: Reading | None) -> None:
        self.family.learn(response)
        if response is None:
            return
        word = "hurdle" if self.hurdle else "zero"
        if response.y.all():
            raise ValueError(
                f"The response {response.name} has no zero, so {word}= has nothing to model. "
                "Remove it."
            )
        if self.discrete and response.y.max() == 1:
            raise ValueError(
                f"The response {response.name} is only ever 0 or 1, so {word}= cannot be told from "
                f'the mean. Remove it, and use family="bernoulli".'
            )

    def exact(self, y: Floats, known: Floats | None) -> Flags:
        return self.family.exact(y, known) & (y != 0)

    def support(self, rows: RowParameters) -> tuple[Floats | float, Floats | float]:
        return self.family.support(rows)

    def urgency(self, layout: Layout, y: Floats, known: Floats | None) -> Floats:
        return self.family.urgency(layout, y, known)

    def least_log_dispersion(self, y: Floats) -> float:
        return self.family.least_log_dispersion(y)

    def first_guess(self, y: Floats, known: Floats | None, link: Link) -> Floats:
        """A zero may be an extra one, so it gets the mean guess of the other rows."""
        if not y.any():
            return np.zeros(len(y))
        guess = self.family.first_guess(self._stand_ins(y), known, link)
        return np.where(y == 0, guess[y != 0].mean(), guess)

    def first_dispersion(self, y: Floats, rows: RowParameters) -> Floats:
        (others,) = y.nonzero()
        typical = (
            self.family.first_dispersion(y[others], rows.take(others)).mean() if y.any() else 1
        )
        return np.full(len(y), typical)

    def _own_zero(self, rows: RowParameters) -> _Log:
        """P₀(Y = 0)."""
        zeros = np.zeros(len(rows.predictor))
        if self.discrete:
            return _Log(*self.family.log_density(zeros, rows))
        return _Log(zeros - np.inf, dict.fromkeys(self.family.predictors, zeros))

    def _factor(self, rows: RowParameters) -> _Log:
        """c, with slopes in every predictor."""
        logit = rows.predictors["zero"]
        log = special.log_expit(-logit)
        slopes: dict[Block, Floats] = dict.fromkeys(self.family.predictors, 0 * log)
        if self.hurdle:
            own = self._own_zero(rows)
            beyond = _log_complement(own.value)
            odds = np.exp(own.value - beyond)
            log = log - beyond
            slopes = {part: odds * slope for part, slope in own.slopes.items()}
        return _Log(log, {**slopes, "zero": -special.expit(logit)})

    def log_density(self, y: Floats, rows: RowParameters) -> tuple[Floats, Slopes]:
        logit = rows.predictors["zero"]
        own, own_slopes = self.family.log_density(self._stand_ins(y), rows)
        factor = self._factor(rows)
        counted = factor.value + own
        from_family = np.where((y == 0) & self.hurdle, -np.inf, counted)
        log = np.where(y == 0, np.logaddexp(from_family, special.log_expit(logit)), counted)
        share = np.where(y == 0, np.exp(from_family - log), 1.0)  # that it is no extra zero
        slopes = {
            part: np.where(share > 0, share * (slope + factor.slopes.get(part, 0.0)), 0.0)
            for part, slope in own_slopes.items()
        }
        return log, {**slopes, "zero": special.expit(-logit) - share}

    def _moved(self, z: Floats, log_factor: Floats) -> Floats:
        """The normal scores that have c times the probability above them that z has."""
        return np.asarray(-special.ndtri_exp(np.minimum(log_factor + special.log_ndtr(-z), 0)))

    def _moved_back(self, z: Floats, log_factor: Floats) -> Floats:
        return np.maximum(self._moved(z, -log_factor), _LOWEST_SCORE)

    def _top_of_zero(self, rows: RowParameters) -> Floats:
        """The normal score up to which the response is zero."""
        log = self.log_density(np.zeros(len(rows.predictor)), rows)[0]
        return np.asarray(special.ndtri_exp(np.minimum(log, 0)))

    def locate(self, y: Floats, rows: RowParameters) -> ScoreLimits:
        with np.errstate(all="ignore"):
            own = self.family.locate(self._stand_ins(y), rows)
            z = np.where(self.discrete | (y != 0), own.limits, -np.inf)
            factor = self._factor(rows)
            limits = self._moved(z, factor.value)
            limits[0, y == 0] = -np.inf
            # A limit moves by the change in the probability above it, over the density there.
            of_factor = -np.exp(special.log_ndtr(-limits) - log_density(limits))
            of_own = np.exp(factor.value + log_density(z) - log_density(limits))
            slopes: dict[Block, Floats] = {"zero": of_factor * factor.slopes["zero"]}
            for part, slope in own.slopes.items():
                slopes[part] = per_side(of_own, slope) * slope
                if part in factor.slopes:
                    slopes[part] += of_factor * factor.slopes[part]
            if self.hurdle:  # whose zeros do not depend on the family, even by rounding error
                at_zero = np.array([(y == 1) & self.discrete, y == 0])
                for part in own.slopes:
                    slopes[part] = np.where(per_side(at_zero, slopes[part]), 0.0, slopes[part])
            between = ScoreLimits.between(limits, slopes)
            exact = self.exact(y, rows.known)
            if not exact.any():
                return between
            log, in_log = self.log_density(y, rows)
            score = np.where(exact, limits[0], 0.0)
            stretches = {part: exact * (in_log[part] + score * slopes[part][1]) for part in slopes}
            log_stretch = np.where(exact, log - log_density(score), 0.0)
        return between._replace(exact=exact, log_stretch=log_stretch, stretch_slopes=stretches)

    def quantile(self, z: Floats, rows: RowParameters) -> Floats:
        y = np.zeros(len(z))
        with np.errstate(all="ignore"):
            (above,) = (z > self._top_of_zero(rows)).nonzero()
            rows = rows.take(above)
            own = self._moved_back(z[above], self._factor(rows).value)
        y[above] = np.maximum(self.family.quantile(own, rows), float(self.discrete))
        return y

    def steps(self, rows: RowParameters, low: Floats, high: Floats) -> Steps:
        with np.errstate(all="ignore"):
            log_factor = self._factor(rows).value
            top = self._top_of_zero(rows)
            # Below `low` the family's own scores have no probability that counts.
            own = [np.maximum(self._moved_back(end, log_factor), low) for end in (low, high)]
            own[0] = np.minimum(own[0], self._moved_back(np.maximum(low, top + 1e-9), log_factor))
            values, cuts = self.family.steps(rows, own[0], np.maximum(own[1], own[0] + 1))
            cuts = np.maximum(self._moved(cuts, log_factor), top)
        return Steps(np.vstack([0 * top, values]), np.vstack([top, cuts]))

    def mean_and_variance(self, rows: RowParameters) -> tuple[Floats, Floats]:
        mean, variance = self.family.mean_and_variance(rows)
        with np.errstate(divide="ignore"):
            factor = np.exp(self._factor(rows).value)
        return factor * mean, factor * (variance + (1 - factor) * mean**2)
