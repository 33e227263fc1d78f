"""Profile likelihood intervals, of a coefficient and of any smooth function g of the coefficients.

A coefficient is held at each value in turn. For g, such as a correlation of random effects, a
penalty pulls the fit instead: a maximum of ℓ − ½((g − goal)/width)² is also a maximum of ℓ among
the points with its value of g. So moving the goal traces the profile, with no need for coordinates
of which g is one.

With `s()` or `shrink()`, ℓ is the marginal likelihood, from which their coefficients are gone.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from ..core.arrays import Flags, Floats, Ints
from ..design import coefficients
from ..design.coefficients import Key
from ..estimation import boundary, convergence, modes, vanishing
from ..estimation.objective import Optimum
from ..estimation.optimise import LOOSE_TOLERANCE
from ..estimation.start import usual_scales
from ..estimation.step import solve
from ..runtime.errors import ConvergenceWarning, tail_of, warn
from .fitted import Fitted

# In multiples of the Wald margin. A profile that has not fallen by then never will.
_FARTHEST = 64
# In the same multiples: an estimate this near to its limit is on it, and the accuracy of an end.
_ON_LIMIT = 1e-9
_ACCURACY = 5e-7
# The likelihood may be undefined at the very end of a parameter's range, so refits stop short.
_INSIDE = 1e-8
# The root of the deviance has jumped if it misses its target by this much at what should be an end.
_JUMP = 0.01

# Central differences in φ, whose units are about one sd, keep ten digits with this step.
_STEP = 1e-5
# With no more than this share of its slope in the free directions, g is held fixed.
_HELD = 1e-7
# In standard errors of g. A weak pull is quick; a strong one can hold where the profile is convex.
_WIDTHS = (0.3, 0.03)
# In standard errors: how near to an end of its range g has to come, and how far out it is followed.
_REACHED = 1e-7
_FARTHEST_GOAL = 1e7
# From this near to its target, one more of Newton's steps leaves an error of about a millionth.
_CLOSE = 2e-3
# A refit that rounding puts above the maximum is given this deviance, so that it has a root.
_LEAST_DEVIANCE = 1e-12
_MOST_REFITS = 50
# For a logarithm that ended at −∞: a pull that holds it, and the steps by which it is raised.
_FIRM_WIDTH = 0.01
_RISES = np.arange(3.0, 60.0, 3.0)


def _places(fitted: Fitted, key: Key) -> list[int]:
    """The coefficients that a key names, except shared ones."""
    shared = _is_shared(fitted)
    places = [j for j in coefficients.places(fitted.design.terms, key) if not shared[j]]
    if not places:
        raise ValueError(
            f"{key!r} has no profile, since a fit integrates out the coefficients of s() and "
            'shrink(). For the size of such a term, use profile("scale").'
        )
    return places


def _is_shared(fitted: Fitted) -> Flags:
    shared = ~fitted.design.likelihood.ordinary
    shared[fitted.design.blocks["scale"]] = False
    return shared


def table(fitted: Fitted, terms: Key | Sequence[Key] | None, level: float) -> pd.DataFrame:
    """See `Fit.profile`."""
    fitted.require_likelihood("A profile")
    design = fitted.design
    free = fitted.searched.free & ~_is_shared(fitted)
    if fitted.estimate.reml:
        free[design.blocks["mean"]] = False
    chosen = np.flatnonzero(free).tolist()
    if terms is not None:
        keys: list[Any] = terms if isinstance(terms, list) else [terms]
        chosen = sorted({j for key in keys for j in _places(fitted, key)})
    if not free[chosen].all():
        raise ValueError(
            "A fixed coefficient has no profile, and neither has the mean under REML; for "
            "that, fit with reml=False."
        )
    ends = [interval(fitted, j, level) for j in chosen]
    intervals = pd.DataFrame(ends, design.index[chosen], ["lower", "upper"])
    intervals.insert(0, "estimate", fitted.theta[chosen])
    return intervals


def _range(fitted: Fitted, j: int) -> tuple[Floats, Floats]:
    """How far coefficient j can be followed, and the ends to report if the profile gets there."""
    likelihood = fitted.design.likelihood
    stops = boundary.limits(likelihood)[:, j]
    ends = np.array([-np.inf, np.inf])
    if j in likelihood.parameters:
        ends = np.array(likelihood.parameters[j].support)
        stops = np.clip(stops, ends[0] + _INSIDE, ends[1] - _INSIDE)
    random = likelihood.random
    is_pivot = random and j in likelihood.blocks.places("random")[random.pivots]
    if is_pivot or j in likelihood.blocks.places("scale"):
        stops[0] = ends[0] = 0.0
    return stops, ends


def _path(fitted: Fitted, j: int, target: float) -> tuple[Floats, float]:
    """How φ is expected to move with coefficient j, and the first step to take in j."""
    design = fitted.design
    if j in design.blocks.places("scale"):  # whose standard error grows without bound near zero
        usual = design.blocks.join({"scale": usual_scales(design.likelihood)})
        return design.to_working[:, j], float(design.to_data[j] @ (fitted.phi + usual))
    if fitted.estimate.boundary[j]:  # where it has no standard error
        is_random = j in design.blocks.places("random")
        step = 0.1 * float(np.linalg.norm(design.to_data[j])) if is_random else 1.0
        return design.to_working[:, j], step
    root = fitted.uncertainty.root()
    row = design.to_data[j] @ root
    step = target * float(np.linalg.norm(row))
    if j in design.likelihood.parameters:
        step = min(step, 1.0)
    return root @ row / (row @ row), step


def interval(fitted: Fitted, j: int, level: float) -> Floats:
    """The two values of coefficient j at which its profile lies χ²₁/2 below the maximum."""
    design = fitted.design
    objective = fitted.objective
    target = -special.ndtri(tail_of(level))
    top = objective.marginal(fitted.phi)
    centre = fitted.theta[j]
    path, first_step = _path(fitted, j, target)
    refits: dict[float, Optimum] = {}

    @cache
    def excess(value: float) -> float:
        """The root of the deviance, less its target."""
        held = np.full(len(path), np.nan)
        held[j] = value
        subspace = fitted.searched.also(held)
        starts = (fitted.phi + (value - centre) * path, fitted.phi)
        usable = (s for s in starts if objective.evaluate(subspace.project(s)).value != -np.inf)
        start = next(usable, None)
        if start is None:
            return float(target)  # the search for the end then stays nearer
        refits[value] = modes.nearby(objective, start, subspace)
        return float(np.sqrt(max(2 * (top - refits[value].value), 0)) - target)

    def end_on(side: int, stop: float, unbounded: float) -> float:
        limit = abs(stop - centre) if np.isfinite(stop) else _FARTHEST * first_step
        if limit < _ON_LIMIT * first_step:
            return unbounded
        inner, outer = 0.0, min(first_step, limit)
        while excess(centre + side * outer) < 0:
            if outer >= limit:
                return unbounded
            inner, outer = outer, min(1.5 * outer, limit)
        bracket = centre + side * inner, centre + side * outer
        value = float(optimize.brentq(excess, *bracket, xtol=_ACCURACY * first_step))
        if abs(excess(value)) > _JUMP:
            raise ValueError("It jumps there, to another maximum or a singular matrix.")
        convergence.required(design.likelihood, refits[value])  # the others only led here
        return value

    stops, unbounded = _range(fitted, j)
    ends = np.full(2, np.nan)
    for i, side in enumerate((-1, 1)):
        try:
            ends[i] = end_on(side, stops[i], unbounded[i])
        except (ConvergenceWarning, ValueError) as error:
            warn(f"The profile of {design.titles[j]} could not be followed to its end. {error}")
    return ends


class Quantity(NamedTuple):
    """A function of φ."""

    name: str
    function: Callable[[Floats], float]
    involved: Ints  # the entries of φ that it may depend on
    ends: tuple[float, float]  # of its range

    def slope(self, phi: Floats) -> Floats:
        """The gradient, by central differences."""
        gradient = np.zeros(len(phi))
        for j in self.involved:
            step = _STEP * (np.arange(len(phi)) == j)
            gradient[j] = (self.function(phi + step) - self.function(phi - step)) / (2 * _STEP)
        return gradient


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
    """A rough standard error of g, which sets the scale of the search; NaN if g is held fixed.

    If the estimate is on the boundary, it is taken just inside.
    """
    free = fitted.searched.pinning(~fitted.design.likelihood.ordinary, fitted.phi)
    phi = free.project(boundary.lifted(fitted.design.likelihood, fitted.phi))
    curvature = fitted.objective.curvature(phi)
    gradient = quantity.slope(phi)
    slope = gradient @ free.basis
    if curvature is None or np.linalg.norm(slope) <= _HELD * np.linalg.norm(gradient):
        return np.nan
    information = free.basis.T @ curvature.information @ free.basis
    involved = free.basis[quantity.involved].any(0)
    alone = slope[involved] @ solve(information[np.ix_(involved, involved)], slope[involved])
    # A rival parameter that the data hardly determine would make the pull far too weak.
    variance = min(slope @ solve(information, slope), 10 * alone)
    # So would a mixed model's stand-in for the information, which can vanish on the boundary.
    if fitted.design.likelihood.mixed:
        variance = min(variance, slope @ slope)
    return float(np.sqrt(variance))


def _end(fitted: Fitted, quantity: Quantity, error: float, width: float, target: float) -> float:
    """Where the root of the deviance is `target`, on the side that the sign of `error` gives.

    Secants move the goal, and the last step is Newton's, since the pull's force is the profile's
    slope. Goals and positions are in standard errors from the estimate.
    """
    objective = fitted.objective
    phi = fitted.phi
    limit = quantity.ends[error > 0]
    top = objective.marginal(phi)
    centre = quantity.function(phi)
    inner, outer = 0.0, np.inf
    goal = target * (1 + width**2)
    room = (limit - centre) / error
    last_goal = last_height = 0.0  # a height is the root of the deviance
    for _ in range(_MOST_REFITS):
        if room < _REACHED or goal > _FARTHEST_GOAL:
            return limit
        pulled = replace(
            objective, prior=_Pull(quantity, centre + goal * error, width * abs(error))
        )
        start = fitted.searched.project(boundary.lifted(fitted.design.likelihood, phi))
        optimum = modes.nearby(pulled, start, fitted.searched)
        height = np.sqrt(max(2 * (top - objective.marginal(optimum.phi)), _LEAST_DEVIANCE))
        position = (quantity.function(optimum.phi) - centre) / error
        force = (goal - position) / width**2
        converged = optimum.decrement < LOOSE_TOLERANCE
        # Beyond the end a refit may wander: a correlation can be anything as an sd goes to zero.
        phi = optimum.phi if height < target else phi
        wanted = position + (target - height) * height / force
        if height < target and room - position < _REACHED:
            return limit
        if converged and abs(height - target) < _CLOSE and wanted < room:
            return float(centre + wanted * error)
        inner, outer = (goal, outer) if height < target else (inner, goal)
        secant_step = (target - height) * (goal - last_goal) / (height - last_height)
        last_goal, last_height = goal, height
        goal += secant_step
        if not inner < goal < min(outer, 4 * inner + target):
            goal = (inner + outer) / 2 if np.isfinite(outer) else 2 * inner
    raise ConvergenceWarning("It jumps between maxima, or the refits do not converge.")


def end(fitted: Fitted, quantity: Quantity, side: int, level: float) -> float:
    """The lower (`side` −1) or upper (1) end of the profile interval of g; NaN if g is fixed."""
    target = -float(special.ndtri(tail_of(level)))
    reason = ""
    with np.errstate(all="ignore"):
        error = _standard_error(fitted, quantity)
        if not error > 0:
            return np.nan
        for width in _WIDTHS:
            try:
                return _end(fitted, quantity, side * error, width, target)
            except (ConvergenceWarning, ValueError) as failure:
                reason = str(failure)
    warn(f"The profile of {quantity.name} could not be followed to its end. {reason}")
    return np.nan


def end_above_floor(fitted: Fitted, quantity: Quantity, level: float) -> float:
    """The upper end for a linear g whose estimate stands for −∞, and so has no standard error."""
    top = fitted.objective.marginal(fitted.phi)
    floor = quantity.function(fitted.phi)
    slope = quantity.slope(fitted.phi)
    # The start raises only the rows that have vanished.
    sunk = vanishing.vanished(fitted.design.likelihood, fitted.phi, fitted.searched)
    flat = np.hstack([part.directions for part in sunk])
    direction = flat @ (slope @ flat) / np.sum((slope @ flat) ** 2)

    @cache
    def refit(rise: float) -> Floats:
        pulled = replace(fitted.objective, prior=_Pull(quantity, floor + rise, _FIRM_WIDTH))
        return modes.nearby(pulled, fitted.phi + rise * direction, fitted.searched).phi

    def excess(rise: float) -> float:
        deviance = 2 * (top - fitted.objective.marginal(refit(rise)))
        return float(deviance - special.ndtri(tail_of(level)) ** 2)

    beyond = next((rise for rise in _RISES if excess(rise) > 0), None)
    if beyond is None:
        return np.inf
    rise = optimize.brentq(excess, beyond - _RISES[0], beyond, xtol=_CLOSE**2)
    return quantity.function(refit(rise))
