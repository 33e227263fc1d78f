"""Margins of counts. One needs only the probability of each count, with its slopes."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Flags, Floats, Ints
from ..core.layout import Layout
from .base import Reading, RowParameters
from .links import Link
from .margin import MOST_STEPS, Margin, ScoreLimits, Slopes, Steps, per_side
from .special import log_density, normal_score

# A tail is summed in batches that start this long and double, up to this many terms at once.
_FIRST_BATCH, _MOST_TERMS = 16, 1_000_000
# An endless tail stops at a batch that adds less than e⁻⁴⁰ of it, which a float cannot hold.
_LOG_NEGLIGIBLE = -40.0
# Floats count no further than about 1e15, which is the root of this.
_LARGEST_MOMENT = 1e30
# Gives a start where every count is zero.
_LEAST_MEAN = 1e-8


class Mass(NamedTuple):
    """A probability of each row."""

    log: Floats
    slopes: Slopes  # of `log`; they may be anything where the probability is zero


class Tail(NamedTuple):
    """The probability of the counts beyond y, on the side where it keeps its digits."""

    above: Flags  # whether it is P(Y > y), and not P(Y < y)
    mass: Mass


def _times(factor: Floats, slope: Floats) -> Floats:
    """Their product, which is zero where the factor is, whatever the slope."""
    return np.where(factor == 0, 0, factor * slope)


def tail_by_ratio(
    y: Floats,
    mass: Mass,
    above: Flags,
    ratio: Floats,
    log_mean_slope: Floats | float,
    ratio_slope: Floats | None = None,
) -> Tail:
    """The tail of a family for which ∂P(Y < y)/∂log μ = −y P(Y = y).

    `ratio` is the tail over P(Y = y), and `log_mean_slope` is ∂log μ/∂η. `ratio_slope` is
    ∂log(ratio)/∂τ, if the family has a dispersion.
    """
    below = -y * log_mean_slope
    slopes = dict(mass.slopes)
    slopes["mean"] = np.where(above, -below - mass.slopes["mean"], below) / ratio
    if ratio_slope is not None:
        slopes["variance"] = mass.slopes["variance"] + ratio_slope
    return Tail(above, Mass(mass.log + np.log(ratio), slopes))


class Counts(Margin):
    """A subclass gives `mass` and `mean_and_variance`. A closed form of `tail` makes it faster."""

    links: ClassVar[tuple[str, ...]] = ("log",)
    options: ClassVar[tuple[str, ...]] = ("points", "zero", "hurdle")
    discrete = True

    @abstractmethod
    def mass(self, y: Floats, rows: RowParameters) -> Mass:
        """P(Y = y)."""

    def tail(self, y: Floats, rows: RowParameters, mass: Mass) -> Tail:
        """The tail on the side away from the mean, as a sum of `mass` over its counts."""
        above = y + 0.5 > self.mean(rows)
        length = np.where(above, self.support(rows)[1] - y, y)
        log = np.full(len(y), -np.inf)
        slopes = {name: np.zeros_like(slope) for name, slope in mass.slopes.items()}
        active = np.flatnonzero((length > 0) & np.isfinite(mass.log))
        done = 0
        batch = _FIRST_BATCH
        while len(active):
            batch = int(min(batch, max(_MOST_TERMS // len(active), 1), length[active].max() - done))
            more = self._sum_of_masses(y, rows, active, above, done + np.arange(batch) + 1, length)
            total = np.logaddexp(log[active], more.log)
            for name, slope in slopes.items():
                earlier = _times(np.exp(log[active] - total), slope[..., active])
                slope[..., active] = earlier + _times(np.exp(more.log - total), more.slopes[name])
            log[active] = total
            done, batch = done + batch, 2 * batch
            spent = np.isinf(length[active]) & ~(more.log - total > _LOG_NEGLIGIBLE)
            active = active[(length[active] > done) & ~spent]
        return Tail(above, Mass(log, slopes))

    def _sum_of_masses(
        self,
        y: Floats,
        rows: RowParameters,
        chosen: Ints,
        above: Flags,
        distances: Ints,
        length: Floats,
    ) -> Mass:
        """For some rows, the probability of the counts at these distances from y."""
        row = np.broadcast_to(chosen, (len(distances), len(chosen)))
        inside = distances[:, None] <= length[row]
        counts = y[row] + np.where(above[row], 1, -1) * distances[:, None] * inside
        terms = self.mass(counts.ravel(), rows.take(row))
        logs = np.where(inside, terms.log.reshape(row.shape), -np.inf)
        total = special.logsumexp(logs, axis=0)
        shares = np.exp(logs - total)
        slopes = {
            name: _times(shares, slope.reshape(*slope.shape[:-1], *row.shape)).sum(-2)
            for name, slope in terms.slopes.items()
        }
        return Mass(total, slopes)

    def log_density(self, y: Floats, rows: RowParameters) -> Mass:
        return self.mass(y, rows)

    def check(self, response: Reading) -> None:
        y = response.y
        needs = f'family="{self.name}" needs counts.'
        response.refuse(y < 0, "negative", f"{needs} If it is a code for missing, make it missing.")
        response.refuse(
            y != np.round(y),
            "not a whole number",
            f"{needs} For a rate, model the count with offset(log(exposure)); for a proportion, "
            'the successes with family="binomial" and trials=; for amounts, family="gamma".',
        )

    def first_guess(self, y: Floats, known: Floats | None, link: Link) -> Floats:
        return np.log(y + min(y.mean(), 0.5) + _LEAST_MEAN)

    def urgency(self, layout: Layout, y: Floats, known: Floats | None) -> Floats:
        return y

    def locate(self, y: Floats, rows: RowParameters) -> ScoreLimits:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            mass = self.mass(y, rows)
            above, tail = self.tail(y, rows, mass)
            outer = normal_score(tail.log, above)
            inner = normal_score(np.logaddexp(tail.log, mass.log), above)
            limits = np.where(above, [inner, outer], [outer, inner])
            limits[0, y == 0] = -np.inf
            limits[1, y == self.support(rows)[1]] = np.inf
            # A limit moves by the change in the probability beyond it, over the density there.
            sign, densities = np.where(above, -1, 1), log_density(limits)
            of_tail = sign * np.exp(tail.log - densities)
            of_mass = sign * np.exp(mass.log - densities) * [above, ~above]
            slopes = {}
            for name, slope in mass.slopes.items():
                shape = slope[None]
                slopes[name] = _times(per_side(of_tail, shape), tail.slopes[name])
                slopes[name] += per_side(of_mass, shape) * slope
        return ScoreLimits.between(limits, slopes)

    def quantile(self, z: Floats, rows: RowParameters) -> Floats:
        """By bisection on `locate`, which is as accurate in the tails as the likelihood is."""
        mean, variance = self.mean_and_variance(rows)
        if not (mean + variance < _LARGEST_MOMENT).all():
            raise ValueError("These coefficients give a count too large to draw.")
        low = np.zeros(len(z))
        high = low + self.support(rows)[1]
        y = np.clip(np.round(mean + z * np.sqrt(variance)), 0, high)
        left = np.arange(len(z))
        while len(left):
            now, target = y[left], z[left]
            lower, upper = self.locate(now, rows.take(left)).limits
            too_high, too_low = target <= lower, target > upper
            high[left[too_high]] = now[too_high] - 1
            low[left[too_low]] = now[too_low] + 1
            with np.errstate(invalid="ignore", divide="ignore"):
                width = upper - lower
                guess = np.floor(now + np.nan_to_num((target - lower) / width, nan=-1))
            least = low[left]
            most = np.minimum(high[left], 4 * now + 4)
            inside = (least <= guess) & (guess <= most) & (width < np.inf)
            y[left] = np.where(inside, guess, (least + most) // 2)
            done = ~(too_high | too_low) | (least > most) | (y[left] == now)
            y[left[done]] = now[done]
            left = left[~done]
        return y

    def steps(self, rows: RowParameters, low: Floats, high: Floats) -> Steps:
        first, last = self.quantile(low, rows), self.quantile(high, rows)
        count = int(np.clip((last - first).max(), 1, MOST_STEPS))
        tops = np.minimum(first + np.arange(count + 1)[:, None], last)
        row = np.indices(tops.shape)[1]
        wide = last - first > count
        if wide.any():
            grid = np.linspace(low[wide], high[wide], count + 1)
            counts = self.quantile(grid.ravel(), rows.take(row[:, wide]))
            tops[:, wide] = counts.reshape(grid.shape)
        cuts = self.locate(tops[:-1].ravel(), rows.take(row[:-1])).limits[1]
        middles = np.minimum((tops[:-1] + 1 + tops[1:]) / 2, tops[1:])
        return Steps(np.vstack([first, middles]), cuts.reshape(count, -1))
