"""Numbers that differ only by rounding, made equal, so that they are one level and compare so."""

import numpy as np

from ...core.arrays import Floats
from ...io.frames import LARGEST_EXACT

_ULPS = 4  # the units in the last place of the origin that subtraction can lose
_TEXT = 2e-14  # the relative error that a text file with 15 digits can leave
# What an origin that was subtracted before we saw the column may have left, per unit of lag.
_OF_LAG = 1e-9
# A coarser precision is believed only if the column's usual step is this many times as large.
_CLEARANCE = 20
_PARTS_OF_DAY = (1_440, 86_400, 86_400_000)  # minutes, seconds and milliseconds
# Numbers used as labels are one level if they differ by this share of the largest: a few hundred
# units in the last place, as some steps of arithmetic can leave.
_SAME_LEVEL = 1e-13


def last_digits(column: Floats) -> float:
    """How far double precision can move a difference of two values of the column."""
    size = float(np.abs(column).max())
    exact = size < LARGEST_EXACT and (column == np.rint(column)).all()
    return 0.0 if exact else _ULPS * float(np.spacing(size))


def rounding_error(column: Floats) -> float:
    """As `last_digits`, but allowing for a column that was stored with fewer."""
    size = float(np.abs(column).max())
    least = last_digits(column)
    if not least:
        return 0.0
    candidates = [_TEXT * size]
    with np.errstate(over="ignore"):
        if (column.astype(np.float32) == column).all():
            candidates.append(2 * float(np.spacing(np.float32(size))))
    steps = np.diff(np.unique(column))
    steps = steps[steps > least]
    step = float(np.median(steps)) if len(steps) else 0.0
    return max([least, *(error for error in candidates if _CLEARANCE * error < step)])


def simplest(values: Floats, error: float) -> Floats:
    """The short decimal, or the fraction such as 1/24, that each value stands for."""
    size = np.abs(values)
    # A candidate's cost is proportional to the chance of lying that near by accident.
    simple = size.copy()
    cost = np.full(len(size), np.inf)
    for digits in range(int(-np.log10(error)), min(0, int(-np.log10(size.max() + error))) - 1, -1):
        rounded = np.round(size, digits)
        near = np.abs(rounded - size) <= error
        simple[near] = rounded[near]
        cost[near] = 10.0**digits
    for parts in _PARTS_OF_DAY:
        rounded = np.rint(size * parts) / parts
        near = (np.abs(rounded - size) <= error) & (parts < cost) & (_CLEARANCE * error * parts < 1)
        simple[near] = rounded[near]
        cost[near] = parts
    # The convergents p/q of each value's continued fraction.
    places = np.arange(len(size))
    remainder = size
    p, q, earlier_p, earlier_q = (np.full(len(size), start) for start in (1.0, 0.0, 0.0, 1.0))
    while len(places):
        whole = np.floor(remainder)
        p, q, earlier_p, earlier_q = whole * p + earlier_p, whole * q + earlier_q, p, q
        cheap = q * q < np.minimum(cost[places], 100 / error)
        near = np.abs(p / q - size[places]) <= error
        simple[places[cheap & near]] = (p / q)[cheap & near]
        going = cheap & ~near & (remainder > whole)
        places = places[going]
        remainder = 1 / (remainder - whole)[going]
        p, q, earlier_p, earlier_q = p[going], q[going], earlier_p[going], earlier_q[going]
    return np.asarray(np.copysign(simple, values) + 0.0)


def snapped(values: Floats, known: Floats, error: float) -> Floats:
    """Values, with those near one of the sorted `known` values replaced by it."""
    if not len(known):
        return values
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, values)]
    return np.where(np.abs(nearest - values) <= error, nearest, values)


class Lags:
    """Merges values of a pair term that differ by rounding. The first call fixes those values."""

    def __init__(self) -> None:
        self._known: Floats | None = None
        self._error = 0.0
        self.slack = 0.0  # how far the latest values may be from the true ones

    def __call__(self, values: Floats, error: float) -> Floats:
        """The values, of which rounding may have moved each by `error`."""
        if error and len(values):
            error = max(error, _OF_LAG * float(np.ptp(values)))
            distinct, place = np.unique(values, return_inverse=True)
            first = np.append(True, np.diff(distinct) > error)
            low, high = distinct[first], distinct[np.append(first[1:], True)]
            run = np.cumsum(first) - 1
            # A long run of near neighbours is a continuum, not one value.
            narrow = (high - low <= 4 * error)[run]
            values = np.where(narrow, simplest((low + high) / 2, error)[run], distinct)[place]
        self.slack = 2 * max(error, self._error)
        if self._known is None:
            self._known = np.unique(values)
            self._error = error
            return values
        return snapped(values, self._known, self.slack)


def merged_levels(values: Floats, known: Floats | None = None) -> Floats:
    """Numbers used as labels, with 0.1 + 0.2 and 0.3 as one, as they are in R's factors."""
    distinct = np.unique(values[np.isfinite(values)])
    if (distinct == np.rint(distinct)).all():
        return values
    error = min(_SAME_LEVEL * float(np.abs(distinct).max()), _OF_LAG)
    if known is not None:
        return snapped(values, np.sort(known), error)
    apart = np.diff(distinct) > error
    if apart.all():
        return values
    runs = np.split(distinct, np.flatnonzero(apart) + 1)
    shortest = [min(run.tolist(), key=lambda value: len(repr(value))) for run in runs]
    return snapped(values, np.array(shortest), 2 * error)
