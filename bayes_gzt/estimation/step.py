"""One step of the search: a direction within bounds, and a length along it."""

import numpy as np
from scipy.linalg import lapack

from ..core.arrays import Flags, Floats
from ..likelihood.likelihood import Evaluation
from .objective import Objective

_MOST_TRIALS = 30
# A diagonal entry below this is zero: dividing by its root could overflow.
_EMPTY = 1e-200
# At a unit diagonal, an eigenvalue below this share of the largest is rounding error.
_SINGULAR = 1e-12
# The rounding error of a log-likelihood, as a share of its size plus its number of rows.
_NOISE = 1e-11
# Armijo's condition, at its usual value: a step must gain this share of what its slope promised.
_ENOUGH = 1e-4


def solve(matrix: Floats, vector: Floats) -> Floats:
    """matrix⁻¹ vector, leaving out the directions in which the matrix is singular."""
    if not len(vector):
        return vector
    _, solution, failed = lapack.dposv(matrix, vector)
    if not failed:
        return np.asarray(solution)
    # Rounding can leave a diagonal entry at or below zero, beside others that would then overflow.
    scale = (np.diag(matrix) > _EMPTY) / np.sqrt(np.maximum(np.diag(matrix), _EMPTY))
    scaled = matrix * scale * scale[:, None]
    return np.asarray(
        scale * (np.linalg.pinv(scaled, _SINGULAR, hermitian=True) @ (scale * vector))
    )


def movable(gradient: Floats, low: Floats, high: Floats) -> Flags:
    """The coordinates that have room, from `low` to `high`, to follow their slope."""
    return ((low < 0) | (gradient > 0)) & ((high > 0) | (gradient < 0))


def bounded(hessian: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Newton's step, except that a coordinate which meets its bound stays there.

    SciPy's bounded least squares needs a factor of `hessian`, which is often singular here.
    """
    free = movable(gradient, low, high)
    if free.all():
        step = solve(hessian, gradient)
        if not ((step < low) | (step > high)).any():
            return step
    step = np.zeros(len(gradient))
    while free.any():
        direction = np.zeros(len(step))
        direction[free] = solve(hessian[np.ix_(free, free)], (gradient - hessian @ step)[free])
        with np.errstate(divide="ignore", invalid="ignore"):
            room = (np.where(direction > 0, high, low) - step) / direction
        room[direction == 0] = np.inf
        first = int(np.argmin(room))
        step += min(room[first], 1.0) * direction
        if room[first] >= 1:
            break
        free[first] = False
    return step


def line_search(
    objective: Objective, phi: Floats, value: float, slope: float, step: Floats
) -> tuple[float, Evaluation] | None:
    """A fraction of `step` that gains, with the value and score there."""
    fraction = 1.0
    noise = _NOISE * (abs(value) + objective.rows)
    for _ in range(_MOST_TRIALS):
        trial = objective.evaluate(phi + fraction * step)
        gain, expected = trial.value - value, fraction * slope
        if not expected > 0:
            return None
        if gain == -np.inf:
            fraction *= 0.2
            continue
        if expected < 1e3 * noise and gain > -1e3 * noise:
            # The values differ by rounding error alone, so judge the gain by the slopes.
            gain = fraction * (slope + float(trial.score @ step)) / 2
        if gain >= _ENOUGH * expected:
            return fraction, trial
        fraction *= min(max(expected / (2 * (expected - gain)), 0.1), 0.5)
    return None
