"""Profile likelihood intervals, of a coefficient and of any smooth function g of the coefficients.

A coefficient is held at each value in turn. For g, such as a correlation of random effects, a
penalty pulls the fit instead: a maximum of ℓ − ½((g − goal)/width)² is also a maximum of ℓ among
the points with its value of g. So moving the goal traces the profile, with no need for coordinates
of which g is one.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from ..core.arrays import Floats, Ints
from ..design import coefficients
from ..design.coefficients import Key
from ..estimation import boundary, convergence, modes
from ..estimation.objective import Optimum
from ..estimation.optimise import LOOSE_TOLERANCE
from ..estimation.step import solve
from ..runtime.errors import ConvergenceWarning, tail_of, warn
from .fitted import Fitted

# In multiples of the Wald margin. A profile that has not fallen by then never will.
_FARTHEST = 64
# In the root of the deviance, at what should be an end.
_JUMP = 0.01
_STEP = 1e-5
# With no more than this share of its slope in the free directions, g is held fixed.
_HELD = 1e-7
# In standard errors of g. A weak pull is quick; a strong one can hold where the profile is convex.
_WIDTHS = (0.3, 0.03)
# In standard errors: how near to an end of its range g has to come, and how far out it is followed.
_REACHED, _FARTHEST_GOAL = 1e-7, 1e7
# From this near to its target, one more of Newton's steps leaves an error of about a millionth.
_CLOSE = 2e-3
_MOST_REFITS = 50


def table(fitted: Fitted, terms: Key | Sequence[Key] | None, level: float) -> pd.DataFrame:
    """See `Fit.profile`."""
    fitted.require_likelihood("A profile")
    design, free = fitted.design, fitted.searched.free
    if fitted.estimate.reml:
        free[design.blocks["mean"]] = False
    chosen = np.flatnonzero(free).tolist()
    if terms is not None:
        keys = terms if isinstance(terms, list) else [terms]
        chosen = sorted({j for key in keys for j in coefficients.places(design.terms, key)})
    if not free[chosen].all():
        raise ValueError(
            "A fixed coefficient has no profile, and neither has the mean under REML; for "
            "that, fit with reml=False."
        )
    ends = [interval(fitted, j, level) for j in chosen]
    out = pd.DataFrame(ends, design.index[chosen], ["lower", "upper"])
    out.insert(0, "estimate", fitted.theta[chosen])
    return out


def _range(fitted: Fitted, j: int) -> tuple[Floats, Floats]:
    """How far coefficient j can be followed, and the ends to report if the profile gets there."""
    likelihood = fitted.design.likelihood
    stops, ends = boundary.limits(likelihood)[:, j], np.array([-np.inf, np.inf])
    if j in likelihood.parameters:
        ends = np.array(likelihood.parameters[j].support)
        stops = np.clip(stops, ends[0] + 1e-8, ends[1] - 1e-8)
    random = likelihood.covariance.random
    if random and j in likelihood.blocks.places("random")[random.pivots]:
        stops[0] = ends[0] = 0.0
    return stops, ends


def interval(fitted: Fitted, j: int, level: float) -> Floats:
    """Where the profile of coefficient j lies χ²₁/2 below the maximum."""
    design, objective, target = fitted.design, fitted.objective, -special.ndtri(tail_of(level))
    top, centre = objective.value_and_score(fitted.phi)[0], fitted.theta[j]
    root, (stops, ends) = fitted.uncertainty.root(), _range(fitted, j)
    row = design.to_data[j] @ root
    # How the other coefficients follow it, and a first step.
    if fitted.estimate.boundary[j]:
        path, first = design.to_working[:, j], 0.1 * np.linalg.norm(design.to_data[j])
    else:
        path, first = root @ row / (row @ row), target * np.linalg.norm(row)
    if fitted.estimate.boundary[j] and j not in design.blocks.places("random"):
        first = 1.0
    elif j in design.likelihood.parameters:
        first = min(first, 1.0)

    refits: dict[float, Optimum] = {}

    @cache
    def excess(value: float) -> float:
        """The root of the deviance, less its target."""
        held = np.full(len(path), np.nan)
        held[j] = value
        subspace, start = fitted.searched.also(held), fitted.phi + (value - centre) * path
        if objective.value(subspace.project(start)) == -np.inf:
            start = fitted.phi
            if objective.value(subspace.project(start)) == -np.inf:
                return float(target)  # the search for the end then stays nearer
        optimum = refits[value] = modes.nearby(objective, start, subspace)
        return float(np.sqrt(max(2 * (top - optimum.value), 0)) - target)

    def end(side: int, stop: float, unbounded: float) -> float:
        inner, outer = 0.0, first
        limit = abs(stop - centre) if np.isfinite(stop) else _FARTHEST * first
        while limit < 1e-9 * first or excess(centre + side * (outer := min(outer, limit))) < 0:
            if outer >= limit:
                return unbounded
            inner, outer = outer, 1.5 * outer
        bracket = centre + side * inner, centre + side * outer
        value = float(optimize.brentq(excess, *bracket, xtol=5e-7 * first))
        if abs(excess(value)) > _JUMP:
            raise ValueError("It jumps there, to another maximum or a singular matrix.")
        convergence.required(design.likelihood, refits[value])  # the others only led here
        return value

    found = np.full(2, np.nan)
    for i, side in enumerate((-1, 1)):
        try:
            found[i] = end(side, stops[i], ends[i])
        except (ConvergenceWarning, ValueError) as error:
            warn(f"The profile of {design.titles[j]} could not be followed to its end. {error}")
    return found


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
        if room < _REACHED or goal > _FARTHEST_GOAL:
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
