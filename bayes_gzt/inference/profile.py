"""Profile likelihood intervals."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, special

from ..core.arrays import Floats
from ..design import coefficients
from ..design.coefficients import Key
from ..estimation import boundary, convergence, modes
from ..estimation.objective import Optimum
from ..runtime.errors import ConvergenceWarning, tail_of, warn
from .fitted import Fitted

# In multiples of the Wald margin. A profile that has not fallen by then never will.
_FARTHEST = 64
# In the root of the deviance, at what should be an end.
_JUMP = 0.01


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
