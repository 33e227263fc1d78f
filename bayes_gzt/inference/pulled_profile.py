"""The profile interval of any smooth function g of φ, such as a correlation of random effects.

A maximum of ℓ − ½((g − goal)/width)² is also a maximum of ℓ among the points with its value of g.
So moving the goal traces the profile, with no need for coordinates of which g is one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Floats, Ints
from ..estimation import boundary, modes
from ..estimation.optimise import LOOSE_TOLERANCE
from ..estimation.step import solve
from ..runtime.errors import ConvergenceWarning, tail_of, warn
from .fitted import Fitted

_STEP = 1e-5
# With no more than this share of its slope in the free directions, g is held fixed.
_HELD = 1e-7
# In standard errors of g. A weak pull is quick; a strong one can hold where the profile is convex.
_WIDTHS = (0.3, 0.03)
# In standard errors: how near to an end of its range g has to come, and how far out it is followed.
_REACHED, _FARTHEST = 1e-7, 1e7
# From this near to its target, one more of Newton's steps leaves an error of about a millionth.
_CLOSE = 2e-3
_MOST_REFITS = 50


class Quantity(NamedTuple):
    """A function of φ."""

    name: str
    function: Callable[[Floats], float]
    involved: Ints  # the entries of φ that it may depend on
    ends: tuple[float, float]  # of its range

    def slope(self, phi: Floats) -> Floats:
        """The gradient, by central differences."""
        out = np.zeros(len(phi))
        for j in self.involved:
            step = _STEP * (np.arange(len(phi)) == j)
            out[j] = (self.function(phi + step) - self.function(phi - step)) / (2 * _STEP)
        return out


class _Pull(NamedTuple):
    """The penalty, as the optimiser takes a prior."""

    quantity: Quantity
    goal: float
    width: float

    def value_and_score(self, phi: Floats) -> tuple[float, Floats]:
        miss = (self.quantity.function(phi) - self.goal) / self.width
        score = -miss * self.quantity.slope(phi) / self.width
        return (-(miss**2) / 2, score) if np.isfinite(score).all() else (-np.inf, 0 * phi)

    def information_root(self, phi: Floats, pinning: bool = False) -> Floats:
        return self.quantity.slope(phi)[None] / self.width


def _standard_error(fitted: Fitted, quantity: Quantity) -> float:
    """Just off the boundary, where there is one. It only sets the scale of the search."""
    free = fitted.searched
    phi = free.project(boundary.lifted(fitted.design.likelihood, fitted.phi))
    curvature, whole = fitted.objective.curvature(phi), quantity.slope(phi)
    slope = whole @ free.basis
    if curvature is None or np.linalg.norm(slope) <= _HELD * np.linalg.norm(whole):
        return np.nan
    information = free.basis.T @ curvature.information @ free.basis
    own = free.basis[quantity.involved].any(0)
    alone = slope[own] @ solve(information[np.ix_(own, own)], slope[own])
    # A rival parameter that the data hardly determine would make the pull far too weak.
    return float(np.sqrt(min(slope @ solve(information, slope), 10 * alone)))


def _end(fitted: Fitted, quantity: Quantity, error: float, width: float, root: float) -> float:
    """Where the root of the deviance is `root`, on the side that the sign of `error` gives.

    Secants move the goal, and the last step is Newton's, since the pull's force is the profile's
    slope. Goals and positions are in standard errors from the estimate.
    """
    objective, phi, limit = fitted.objective, fitted.phi, quantity.ends[error > 0]
    top, centre = objective.value(phi), quantity.function(phi)
    inner, outer, goal, room = 0.0, np.inf, root * (1 + width**2), (limit - centre) / error
    last = 0.0, 0.0  # a goal, and the root of the deviance there
    for _ in range(_MOST_REFITS):
        if room < _REACHED or goal > _FARTHEST:
            return limit
        pulled = replace(
            objective, prior=_Pull(quantity, centre + goal * error, width * abs(error))
        )
        start = fitted.searched.project(boundary.lifted(fitted.design.likelihood, phi))
        optimum = modes.nearby(pulled, start, fitted.searched)
        height = np.sqrt(max(2 * (top - objective.value(optimum.phi)), 1e-12))
        position = (quantity.function(optimum.phi) - centre) / error
        force, converged = (goal - position) / width**2, optimum.decrement < LOOSE_TOLERANCE
        # Beyond the end a refit may wander: a correlation can be anything as an sd goes to zero.
        phi = optimum.phi if height < root else phi
        wanted = position + (root - height) * height / force
        if height < root and room - position < _REACHED:
            return limit
        if converged and abs(height - root) < _CLOSE and wanted < room:
            return float(centre + wanted * error)
        inner, outer = (goal, outer) if height < root else (inner, goal)
        last, goal = (goal, height), goal + (root - height) * (goal - last[0]) / (height - last[1])
        if not inner < goal < min(outer, 4 * inner + root):
            goal = (inner + outer) / 2 if np.isfinite(outer) else 2 * inner
    raise ConvergenceWarning("It jumps between maxima, or the refits do not converge.")


def end(fitted: Fitted, quantity: Quantity, side: int, level: float) -> float:
    """Where on one side the profile lies χ²₁/2 below the maximum; NaN if g is held fixed."""
    root, reason = -float(special.ndtri(tail_of(level))), ""
    with np.errstate(all="ignore"):
        if not (error := _standard_error(fitted, quantity)) > 0:
            return np.nan
        for width in _WIDTHS:
            try:
                return _end(fitted, quantity, side * error, width, root)
            except (ConvergenceWarning, ValueError) as failure:
                reason = str(failure)
    warn(f"The profile of {quantity.name} could not be followed to its end. {reason}")
    return np.nan
