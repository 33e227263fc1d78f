"""The distribution of each of T rows, as a weighted mixture of *cases*.

A case is the row at one value of all that is uncertain about it: the effects of its groups, and
for a posterior the coefficients. Only the effects of new groups are left to vary within a case.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from ...core.arrays import Floats, Ints
from ...core.parameters import Block
from ..base import Family, RowParameters
from ..margin import Margin
from .base import Predictive
from .mixed.population import average
from .mixture import Mixture, Outcomes

# Cases that are evaluated at once.
_MOST_CASES = 100_000
# These keep a value's distance from its least, and its share of its range, from being 0 or 1.
_LEAST_ROOM = 1e-300
_LARGEST_SHARE = 1 - 1e-16
# A quantile is found to this many units of its normal score.
_SCORE_ERROR = 1e-8
# Probabilities are kept within these normal scores while a quantile is looked for.
_LARGEST_SCORE = 8.0
# A probability is integrated over so many sds of a new group's effect on the mean. The steps are at
# most these, in sds of the effect and of the response about its mean, and at least the last.
_REACH = 5.6
_STEP_IN_SDS, _STEP_IN_NOISE, _FINEST_STEP = 0.5, 0.8, 0.02
# The effects, in sds, at which that noise is measured, and the step in η for the mean's slope.
_PROBES = (-2.5, 0.0, 2.5)
_SLOPE_STEP = 1e-4
# The logit of a share of extra zeros that is none for every purpose.
_NO_ZEROS = -30.0
# Floats count no further.
_LARGEST_COUNT = 2.0**52


class Range(NamedTuple):
    """The support of some rows, with a scale that has no ends: itself, its log or its logit."""

    least: Floats
    most: Floats

    @classmethod
    def of(cls, family: Family, rows: RowParameters) -> Self:
        """That of a family's responses."""
        least, most = (np.broadcast_to(end, rows.known.shape) for end in family.support(rows))
        return cls(least, most)

    def take(self, rows: Ints) -> Self:
        """That of some of the rows."""
        return type(self)(self.least[rows], self.most[rows])

    def forward(self, values: Floats) -> tuple[Floats, Floats]:
        """Values on that scale, and the slope of that."""
        if np.isinf(self.least).all():
            return values, np.ones(len(values))
        room = np.maximum(values - self.least, _LEAST_ROOM)
        if np.isinf(self.most).all():
            return np.log(room), 1 / room
        share = np.minimum(room / (self.most - self.least), _LARGEST_SHARE)
        return special.logit(share), 1 / (room * (1 - share))

    def inverse(self, values: Floats) -> Floats:
        """The reverse."""
        if np.isinf(self.least).all():
            return values
        if np.isinf(self.most).all():
            return self.least + np.exp(values)
        return np.asarray(self.least + (self.most - self.least) * special.expit(values))


class Regression(NamedTuple):
    """What observed rows say of rows with Gaussian or t errors, whose own sd is σ.

    Such a row is μ + shift + σ × pull + √(v₀ + σv₁ + σ²v₂) × a t variable. Further rows of `shift`
    and `pull` are the same for each column of ∂μ/∂β in place of the observed residuals.
    """

    shift: Floats  # (c, T)
    pull: Floats  # (c, T)
    variances: Floats  # (3, T), the v
    df: Floats

    def moves(self, rows: RowParameters) -> Floats:
        """shift + σ × pull."""
        return np.asarray(self.shift + np.exp(rows.log_dispersion / 2) * self.pull)

    def predictive(self, rows: RowParameters) -> Predictive:
        """The distribution of the rows."""
        sd = np.exp(rows.log_dispersion / 2)
        variance = self.variances[0] + sd * (self.variances[1] + sd * self.variances[2])
        return Predictive(rows.mu + self.moves(rows)[0], np.sqrt(variance.clip(0)), self.df)


class Scaled(Predictive):
    """A `Predictive` with the methods of `Outcomes`."""

    def mean_and_variance(self) -> tuple[Floats, Floats]:
        """Those of each row."""
        return self.mean, np.where(self.scale > 0, self.sd**2, 0.0)

    def at_most(self, y: Floats) -> Floats:
        """The probability of each y or less."""
        z = (y - self.mean) / self.scale
        return np.asarray(special.ndtr(z) if np.isinf(self.df).all() else special.stdtr(self.df, z))

    def quantile(self, probability: float | Floats) -> Floats:
        """The reverse."""
        normal = np.isinf(self.df).all()
        z = special.ndtri(probability) if normal else special.stdtrit(self.df, probability)
        return np.asarray(self.mean + self.scale * z)


type Given = Regression | Mixture | None


def taken(given: Given, rows: Ints) -> Given:
    """What is known of some of the rows."""
    return None if given is None else type(given)(*(values[..., rows] for values in given))


def joined(pieces: Sequence[Given]) -> Given:
    """What is known of several sets of rows, end to end."""
    first = pieces[0]
    if first is None:
        return None
    fields = zip(*filter(None, pieces), strict=True)
    return type(first)(*(np.concatenate(values, axis=-1) for values in fields))


@dataclass(frozen=True)
class Cases:
    """C cases, at one value of the coefficients, in the order of their targets."""

    family: Family
    target: Ints
    weight: Floats
    rows: RowParameters
    given: Given  # what observed rows add to that
    sds: dict[Block, Floats]  # of what new groups add to each predictor
    residual: bool  # whether it is the response that is meant, and not its mean given the effects

    def take(self, cases: Ints) -> Self:
        """Some of the cases."""
        return replace(
            self,
            target=self.target[cases],
            weight=self.weight[cases],
            rows=self.rows.take(cases),
            given=taken(self.given, cases),
            sds={part: sd[cases] for part, sd in self.sds.items()},
        )

    @property
    def outcomes(self) -> Outcomes:
        """The responses of a family that is a `Margin`, where new groups have no effects."""
        assert isinstance(self.family, Margin) and not isinstance(self.given, Regression)
        return Outcomes(self.family, self.rows, self.given)

    @property
    def distribution(self) -> Outcomes | Scaled:
        """That of each case, where new groups have no effects."""
        if isinstance(self.given, Regression):
            return Scaled(*self.given.predictive(self.rows))
        if self.residual:
            return self.outcomes
        mean = self.family.mean(self.rows)
        return Scaled(mean, np.zeros(len(mean)), np.full(len(mean), np.inf))

    def mean(self) -> Floats:
        """Likewise, the mean."""
        if self.given is None:
            return self.family.mean(self.rows)
        return self.distribution.mean_and_variance()[0]

    def pieces(self) -> Iterator[Self]:
        """A bounded number at a time, with the same parts varying in each. Others have no sd."""
        pattern = np.zeros(len(self.target), np.int64)
        for sd in self.sds.values():
            pattern = 2 * pattern + (sd > 0)
        for kind in np.unique(pattern):
            (alike,) = np.nonzero(pattern == kind)
            for cases in np.array_split(alike, 1 + len(alike) // _MOST_CASES):
                piece = self.take(cases)
                yield replace(piece, sds={part: sd for part, sd in piece.sds.items() if sd[0] > 0})

    def averaged(self, function: Callable[["Cases"], Floats]) -> Floats:
        """A function (..., C) of the cases, averaged over the effects of new groups."""
        if not self.sds:
            return function(self)

        def of_moved(rows: RowParameters) -> Floats:
            again = np.arange(len(rows.known)) % len(self.target)
            given = taken(self.given, again)
            return function(replace(self, target=self.target[again], rows=rows, given=given))

        return average(of_moved, self.rows, self.sds)

    def _fine_step(self) -> float:
        """A step in a new group's effect on the mean, in its sds, that no response outruns."""
        sd = self.sds["mean"]
        rows = self.rows.having("zero", np.full(len(sd), _NO_ZEROS))
        step = _STEP_IN_SDS
        for probe in _PROBES:
            eta = rows.predictor + probe * sd
            mean, variance = self.family.mean_and_variance(rows.having("mean", eta))
            slope = (self.family.mean(rows.having("mean", eta + _SLOPE_STEP)) - mean) / _SLOPE_STEP
            noise = np.sqrt(variance) / np.abs(slope * sd)
            step = np.fmin.reduce(_STEP_IN_NOISE * noise[noise > 0], initial=step)
        return max(step, _FINEST_STEP)

    def finely_averaged(self, function: Callable[["Cases"], Floats]) -> Floats:
        """The same for a probability, which for a large count is nearly a step in the effect."""
        if "mean" not in self.sds:
            return self.averaged(function)
        nodes = np.linspace(-_REACH, _REACH, 1 + int(2 * _REACH / self._fine_step()))
        weights = special.softmax(-(nodes**2) / 2)
        count = len(self.target)
        others = replace(self, sds={part: sd for part, sd in self.sds.items() if part != "mean"})
        total: Floats | float = 0.0
        pieces = min(1 + len(nodes) * count // _MOST_CASES, len(nodes))
        for some in np.array_split(np.arange(len(nodes)), pieces):
            eta = self.rows.predictor + np.outer(nodes[some], self.sds["mean"])
            moved = others.take(np.tile(np.arange(count), len(some)))
            moved = replace(moved, rows=moved.rows.having("mean", eta.ravel()))
            total += weights[some] @ moved.averaged(function).reshape(-1, len(some), count)
        return np.asarray(total)

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        """Draws (size, T), for cases whose weights add up to 1 for every target.

        All targets take the same Latin hypercube, so the draws say nothing of how they covary.
        """
        count = int(self.target[-1]) + 1

        def uniform() -> Floats:
            return np.repeat((rng.permutation(size) + rng.random(size)) / size, count)

        target = np.tile(np.arange(count), size)
        first, last = (self.target.searchsorted(target, side) for side in ("left", "right"))
        totals = np.append(0, self.weight.cumsum())
        chosen = totals.searchsorted(totals[first] + uniform()) - 1
        cases = self.take(chosen.clip(first, last - 1))
        for part, sd in cases.sds.items():
            moved = cases.rows.predictors[part] + sd * special.ndtri(uniform())
            cases = replace(cases, rows=cases.rows.having(part, moved))
        distribution = cases.distribution
        if isinstance(distribution, Scaled):
            return distribution.quantile(uniform()).reshape(size, count)
        z = special.ndtri(uniform())
        if scores := distribution.scores:
            component = (scores.weights.cumsum(0)[:-1] < uniform()).sum(0)
            z = scores.centres[component, np.arange(len(z))] + scores.sd * z
        return distribution.family.quantile(z, cases.rows).reshape(size, count)


@dataclass(frozen=True)
class Blend:
    """Each target's weights add up to 1 over all the `cases`."""

    family: Family
    typical: RowParameters  # the targets with no random effects
    cases: Sequence[Cases]

    @classmethod
    def equal(cls, blends: Sequence[Self]) -> Self:
        """The equal mixture of several."""
        share = 1 / len(blends)
        cases = [replace(c, weight=c.weight * share) for blend in blends for c in blend.cases]
        return replace(blends[0], cases=cases)

    @cached_property
    def _pieces(self) -> list[Cases]:
        return [piece for cases in self.cases for piece in cases.pieces()]

    @cached_property
    def range(self) -> Range:
        """The support of each target."""
        return Range.of(self.family, self.typical)

    def _weighted(self, values: Floats, cases: Cases) -> Floats:
        """The weighted sums (c, T) of the values (c, C) of some cases."""
        count = len(self.typical.known)
        return np.array([np.bincount(cases.target, row * cases.weight, count) for row in values])

    def expect(self, function: Callable[[Cases], Floats]) -> Floats:
        """The mean (c, T) of a smooth function (c, C) of the cases."""
        sums = (self._weighted(piece.averaged(function), piece) for piece in self._pieces)
        return np.asarray(sum(sums))

    def mean(self) -> Floats:
        """That of each target."""
        return np.asarray(self.expect(lambda cases: cases.mean()[None])[0])

    def moments(
        self, function: Callable[[Cases], tuple[Floats, Floats]], near: Floats
    ) -> tuple[Floats, Floats]:
        """A mean and a variance, from those within each case and values `near` that mean."""

        def about(cases: Cases) -> Floats:
            mean, variance = function(cases)
            change = mean - near[cases.target]
            return np.array([mean, change, variance + change**2])

        mean, change, square = self.expect(about)
        return mean, np.maximum(square - change**2, 0)

    @cached_property
    def mean_and_variance(self) -> tuple[Floats, Floats]:
        """Those of each target."""
        # Only a family without a least value can have a mean that dwarfs its sd.
        near = np.where(np.isinf(self.range.least), self.typical.mu, 0.0)
        return self.moments(lambda cases: cases.distribution.mean_and_variance(), near)

    def levels(self) -> Floats:
        """The probability (levels, T) of each of a family's named levels."""
        if not self.family.labels:
            return np.empty((0, len(self.typical.known)))
        return self.expect(lambda cases: cases.outcomes.chances()[1])

    def at_most(self, y: Floats, targets: Ints) -> Floats:
        """For some targets, the probability of their y or less."""
        of_all = np.full(len(self.typical.known), np.nan)
        of_all[targets] = y

        def within(cases: Cases) -> Floats:
            return cases.distribution.at_most(of_all[cases.target])[None]

        total = np.zeros(len(of_all))
        for piece in self._pieces:
            (wanted,) = np.nonzero(~np.isnan(of_all[piece.target]))
            if len(wanted):
                cases = piece if len(wanted) == len(piece.target) else piece.take(wanted)
                total += self._weighted(cases.finely_averaged(within), cases)[0]
        return total[targets]

    def quantile(self, probability: float) -> Floats:
        """The least response with at least that probability at or below it."""
        only = self.cases[0]
        if len(self.cases) == 1 and len(only.target) == len(self.typical.known) and not only.sds:
            return only.distribution.quantile(probability)
        if self.family.labels:
            passed = (self.levels().cumsum(0)[:-1] < probability).sum(0)
            return np.asarray(self.family.level_values[passed])
        return self._count_at(probability) if self.family.discrete else self._amount_at(probability)

    def _count_at(self, probability: float) -> Floats:
        """By bisection, between the bounds of Cantelli's inequality."""
        mean, variance = self.mean_and_variance
        odds = probability / (1 - probability)
        low = np.fmax(np.floor(mean - np.sqrt(variance / odds)), self.range.least)
        high = np.fmin(np.ceil(mean + np.sqrt(variance * odds)), self.range.most)
        high = high.clip(max=_LARGEST_COUNT)
        while len(left := np.flatnonzero(low < high)):
            middle = np.floor(np.sqrt((low[left] + 1) * (high[left] + 1)) - 1)
            middle = middle.clip(low[left], high[left] - 1)
            enough = self.at_most(middle, left) >= probability
            high[left[enough]] = middle[enough]
            low[left[~enough]] = middle[~enough] + 1
        return high

    def _amount_at(self, probability: float) -> Floats:
        """As the root of a normal score, which is nearly linear on the scale of the `range`."""
        mean, variance = self.mean_and_variance
        quantiles = self.range.least.copy()
        left = np.arange(len(mean))
        if "zero" in self.typical.predictors:
            left = left[self.at_most(quantiles, left) < probability]
        if not len(left):
            return quantiles
        centre, slope = self.range.forward(mean)
        unit = np.sqrt(
            np.where(np.isfinite(variance), variance, np.exp(self.typical.log_dispersion))
        )
        unit = np.where(np.isinf(self.range.least), unit, np.minimum(unit * slope, 1))
        score = special.ndtri(probability)

        def amounts(z: Floats, targets: Ints) -> Floats:
            return self.range.take(targets).inverse(centre[targets] + unit[targets] * z)

        def excess(z: Floats, targets: Ints) -> Floats:
            """SciPy may ask for both ends of a target's bracket at once."""
            below = np.empty(z.size)
            waiting = np.arange(z.size)
            while len(waiting):
                distinct, first = np.unique(targets.ravel()[waiting], return_index=True)
                now = waiting[first]
                below[now] = self.at_most(amounts(z.ravel()[now], distinct), distinct)
                waiting = np.delete(waiting, first)
            # A quantile may lie closer to an end of the range than floats can tell.
            y, ends = amounts(z.ravel(), targets.ravel()), self.range.take(targets.ravel())
            below = np.where(y <= ends.least, 0.0, np.where(y >= ends.most, 1.0, below))
            scores = special.ndtri(below.clip(0, 1)).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
            return np.asarray(scores.reshape(z.shape) - score)

        bracket = elementwise.bracket_root(excess, score - 1, score + 1, args=(left,)).bracket
        root = elementwise.find_root(
            excess, bracket, args=(left,), tolerances={"fatol": _SCORE_ERROR}
        )
        quantiles[left] = amounts(root.x, left)
        return quantiles
