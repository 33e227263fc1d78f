"""Where a density on the real line is positive, and whether its integral is finite.

Both are found by evaluating it. PyMC's own account, a default transform and a support point, is
missing or wrong for many distributions: LogitNormal, VonMises, a shifted Wald, any truncated one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..core.arrays import Floats

type LogDensity = Callable[[float], float]

_STEPS = 2.0 ** np.arange(-100, 101)
# A log-density that has fallen this low before it becomes −∞ has overflowed, not ended.
_OVERFLOWING = -1e30
# Beyond an edge, a log-density within this of the highest is real mass and not rounding error.
_NEGLIGIBLE = 50.0
# Log-masses within this of each other are equal, as for a density of 1/x, whose integral diverges.
_LEVEL = 1e-9
# An edge is bisected to the first of these, far below the least of `_STEPS`, and is zero if it is
# below the second.
_EDGE_ERROR, _ZERO_EDGE = 1e-60, 1e-50
# Two distances from an edge at zero, at which a pole has its limiting power.
_NEAR_ZERO = (1e-40, 1e-45)

GAP = "its support has a gap, which a sampler cannot cross"


class Support(NamedTuple):
    """An open interval, a typical point of it, and whether the density can be normalised."""

    lower: float
    upper: float
    inside: float
    proper: bool


def _first_point(logp: LogDensity, hints: Floats) -> float:
    marks = np.unique(hints[np.isfinite(hints)])
    between = (marks[1:] + marks[:-1]) / 2
    for point in np.concatenate([hints, between, _STEPS, -_STEPS]):
        if np.isfinite(point) and np.isfinite(logp(point)):
            return float(point)
    raise ValueError("its density is zero or undefined everywhere; check its parameters")


def _end(logp: LogDensity, points: Floats, values: Floats) -> tuple[float, bool]:
    """The end of the support along points that lead outwards, and whether the mass is finite."""
    infinity = np.copysign(np.inf, points[-1] - points[0])
    finite = np.isfinite(values)
    if finite.all():  # each step is twice as wide as the last, so the density must more than halve
        return infinity, bool(values[-1] + np.log(2) < values[-2] - _LEVEL)
    last = int(np.argmin(finite)) - 1
    if (values[last + 1 :][finite[last + 1 :]] > values[: last + 1].max() - _NEGLIGIBLE).any():
        raise ValueError(GAP)
    if values[last] < _OVERFLOWING:
        return infinity, True
    edge = optimize.bisect(
        lambda x: np.isfinite(logp(x)) - 0.5,
        *points[last : last + 2],
        xtol=_EDGE_ERROR,
        maxiter=500,
    )
    if abs(edge) > _ZERO_EDGE:
        return float(f"{edge:.15g}"), True
    near, nearer = (logp(np.copysign(x, -infinity)) + np.log(x) for x in _NEAR_ZERO)
    return 0.0, not nearer >= near - _LEVEL or nearer == -np.inf


def find_support(logp: LogDensity, hints: Floats) -> Support:
    """Search outwards from the first of the `hints`, or of the points between them, with mass."""
    start = _first_point(logp, hints)
    points = start + np.outer([-1, 1], np.append(0, _STEPS))
    values = np.array([[logp(point) for point in side] for side in points])
    (lower, left), (upper, right) = (_end(logp, *side) for side in zip(points, values, strict=True))
    room = np.minimum(points - lower, upper - points)
    usable = np.isfinite(values) & (room > 0)
    if not usable.any():
        raise ValueError("all its mass is at one point; to hold a coefficient, use fit(fixed=...)")
    if np.isfinite(room).all() and left and right:  # the mode of log(distance to the edge)
        start = points[usable][np.argmax(values[usable] + np.log(room[usable]))]
    elif not usable[0, 0]:
        start = points[usable][np.argmin(np.abs(np.log(room[usable])))]
    return Support(float(lower), float(upper), float(start), left and right)
