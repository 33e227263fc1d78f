"""The inverse of a monotone function that can only be evaluated."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...core.arrays import Floats, Ints

type Function = Callable[[Floats], Floats]

# A function that stays monotone this far is taken to do so for ever. Its square is still finite.
_FAR = 1e150
# The relative error that rounding may leave in a value of the function.
_ROUNDING = 1e-14
# The even steps at which the function is tried between the least and the greatest known point.
_STEPS = 256
# A function that does not move over this share of a step is flat there.
_NUDGE = 1e-4
# A function that keeps this close to a line, as a share of its rise, is that line.
_STRAIGHT = 1e-9


def _rank(x: Floats) -> Ints:
    """Each number's place among all floats. Halving a range of places ends within 64 steps."""
    return np.sign(x).astype(np.int64) * np.abs(x).view(np.int64)


def _number(rank: Ints) -> Floats:
    return np.asarray(np.sign(rank) * np.abs(rank).view(np.float64))


def _turns(values: Floats) -> Ints:
    """The places at which values that should not fall do so, or are undefined."""
    before, after = values[:-1], values[1:]
    with np.errstate(invalid="ignore"):
        rises = (after >= before) | (after >= before - _ROUNDING * np.abs(before))
    return 1 + np.flatnonzero(~rises)


def slope_if_straight(x: Floats, y: Floats) -> float | None:
    """The slope of y against x, if the points lie on a line."""
    with np.errstate(all="ignore"):
        slope = (y[-1] - y[0]) / (x[-1] - x[0])
        straight = np.abs(y - y[0] - slope * (x - x[0])) < _STRAIGHT * abs(y[-1] - y[0])
    return float(slope) if straight.all() else None


class NotMonotoneError(ValueError):
    """The function has no inverse. The message is a clause that says what it does."""


class Monotone:
    """A function on the widest interval that holds some `known` points and keeps it monotone.

    Where it is undefined it may give NaN, or raise a ValueError.

    Attributes
    ----------
    sign
        1 if it increases, and −1 if it decreases.
    straight
        Whether it is a line between the known points.
    """

    def __init__(self, function: Function, known: Floats) -> None:
        self._function = function
        least, most = known.min(), known.max()
        self._width = most - least
        even = np.linspace(least, most, _STEPS + 1)
        values = self(even)
        self.sign = -1.0 if values[-1] < values[0] else 1.0
        self._check(np.union1d(known, even), (even[1:] + even[:-1]) / 2)
        self.straight = slope_if_straight(even, values) is not None
        self._low, self._high = self._end(least, -1.0), self._end(most, 1.0)

    def __call__(self, x: Floats) -> Floats:
        """The values at x (n,). If the function raises, they are NaN from that point on."""
        with suppress(ValueError):
            return self._function(x)
        values = np.full(len(x), np.nan)
        with suppress(ValueError):
            for i in range(len(x)):
                values[i] = self._function(x[i : i + 1])[0]
        return values

    def _check(self, points: Floats, middles: Floats) -> None:
        values = self.sign * self(points)
        undefined = points[~np.isfinite(values)]
        if len(undefined):
            raise NotMonotoneError(f"it is undefined at {undefined[0]:.4g}")
        if len(_turns(values)):
            raise NotMonotoneError("it both rises and falls")
        nudged = middles + np.maximum(_NUDGE * self._width / _STEPS, _ROUNDING * np.abs(middles))
        flat = middles[self(middles) == self(nudged)]
        if len(flat):
            raise NotMonotoneError(f"it is flat near {flat[0]:.4g}")

    def _end(self, start: float, direction: float) -> float:
        """The last point that is reached from `start` before the function turns or is undefined."""
        distances = np.geomspace(self._width / _STEPS, _FAR, 1000)
        points = np.append(start, start + direction * distances)
        turns = _turns(direction * self.sign * self(points))
        if not len(turns):
            return direction * _FAR
        while len(turns):
            # A summit may lie on either side of the highest point.
            near, far = _rank(points[[max(turns[0] - 2, 0), turns[0]]]).tolist()
            if abs(far - near) <= 2:
                return float(points[turns[0] - 1])
            ranks = dict.fromkeys(near + (far - near) * i // 32 for i in range(33))
            points = _number(np.array(list(ranks)))
            turns = _turns(direction * self.sign * self(points))
        return float(points[0])

    def inverse(self, values: Floats) -> Floats:
        """Where the function has these values. One that it never reaches gives the nearer end."""
        target = self.sign * np.ravel(values)
        ends = np.array([self._low, self._high])
        low, high = (np.full(len(target), rank) for rank in _rank(ends))
        while (low + 1 < high).any():
            middle = low // 2 + high // 2 + (low & high & 1)
            short = self.sign * self(_number(middle)) < target
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        least, most = self.sign * self(ends)
        first, last = np.where(np.abs(ends) < _FAR, ends, [-np.inf, np.inf])
        cases = [np.isnan(target), target <= least, target >= most]
        return np.select(cases, [np.nan, first, last], _number(high)).reshape(np.shape(values))

    def inverse_slope(self, values: Floats) -> Floats:
        """The derivative of `inverse`. It is 0 at a finite end, and NaN at an infinite one."""
        x = self.inverse(values)
        slopes = np.where(np.isfinite(x), 0.0, np.nan)
        inside = (self._low < x) & (x < self._high)
        if inside.any():
            slopes[inside] = 1 / self._slope(x[inside])
        return slopes

    def _slope(self, x: Floats) -> Floats:
        """The derivative by Richardson's extrapolation, at each point's most accurate step."""
        room = np.minimum(np.minimum(x - self._low, self._high - x), np.abs(x) + self._width)
        steps = 0.5 ** np.arange(1, 60)[:, None] * room
        below, above = (self((x + side * steps).ravel()).reshape(steps.shape) for side in (-1, 1))
        with np.errstate(all="ignore"):
            central = (above - below) / ((x + steps) - (x - steps))
            refined = (4 * central[1:] - central[:-1]) / 3
            rounding = _ROUNDING * (np.abs(above) + np.abs(below))[2:] / steps[2:]
            error = (np.abs(np.diff(refined, axis=0)) + rounding) / np.abs(refined[1:])
        best = np.nan_to_num(error, nan=np.inf).argmin(0)
        return np.asarray(refined[1:][best, np.arange(len(x))])
