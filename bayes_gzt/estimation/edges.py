"""A climb within the support of a prior.

The optimiser knows nothing of the edges of a support: it cannot start beyond one, and it stalls
against one. So here a start is moved inside, and a coefficient that reaches an edge is held there
while the others climb, until its slope points inwards again.
"""

from collections.abc import Callable
from functools import wraps

import numpy as np

from ..core.arrays import Floats
from ..runtime.errors import SingularError, listed, warn
from .objective import Objective, Optimum
from .prior import Prior
from .step import solve
from .subspace import Subspace

# From an objective, a start, a subspace, the most iterations, a tolerance, and any shortcuts.
type Climb = Callable[..., Optimum]

# The iterations between two looks at the edges.
_ROUND = 25
# Distances from an edge, in standard errors: one that has reached it, and that at which a
# coefficient is held, since the edge itself may have no density.
_REACHED = 1e-3
_HELD = 1e-8
# The share of a coefficient that converting it to working units and back may lose.
_ROUNDING = 1e-13


def moved_inside(prior: Prior, start: Floats, subspace: Subspace) -> Floats:
    """The start, with each free coefficient in the support of its prior."""
    start = subspace.project(start)
    moves = np.where(subspace.free, prior.outside(start), np.nan)
    while not np.isnan(moves).all():  # moving one coefficient carries its correlates along
        subspace = subspace.also(moves)
        start = subspace.project(start)
        moves = np.where(subspace.free, prior.outside(start), np.nan)
    for j, marginal in prior.direct.items():
        value = subspace.held[j]
        if value < marginal.lower or value > marginal.upper:
            raise SingularError(
                f"{prior.design.titles[j]!r} is held at {value:g}, but its prior keeps it within "
                f"({marginal.lower:.3g}, {marginal.upper:.3g}). Change fixed= or the prior."
            )
    return start


def _reached(prior: Prior, optimum: Optimum) -> Floats:
    """Where to hold each free coefficient that has reached an edge; NaN for the others."""
    holds = np.full(len(optimum.phi), np.nan)
    basis = optimum.subspace.basis
    if optimum.curvature is None:
        return holds
    information = basis.T @ optimum.curvature.information @ basis
    for j, marginal in prior.direct.items():
        row = prior.design.to_data[j]
        value = row @ optimum.phi
        error = np.sqrt(abs(row @ basis @ solve(information, row @ basis)))
        rounding = _ROUNDING * np.abs(row) @ np.abs(optimum.phi)
        for edge in marginal.edges if optimum.subspace.free[j] else []:
            inwards = marginal.inside - edge
            scale = min(error, abs(inwards))
            if abs(value - edge) < _REACHED * scale + rounding:
                holds[j] = edge + np.copysign(_HELD * scale + rounding, inwards)
    return holds


def _pulled_inwards(prior: Prior, objective: Objective, phi: Floats, held: Floats) -> list[int]:
    """The coefficients held at an edge that would gain by leaving it."""
    slopes = objective.evaluate(phi).score @ prior.design.to_working
    return [j for j, law in prior.direct.items() if slopes[j] * (law.inside - held[j]) > 0]


def within_support(climb: Climb) -> Climb:
    """The same climb, from any start, to a maximum that may lie on the edge of the support."""

    @wraps(climb)
    def confined(
        objective: Objective,
        start: Floats,
        subspace: Subspace,
        most: int,
        tolerance: float,
        *shortcuts: object,
    ) -> Optimum:
        prior = objective.prior
        if not isinstance(prior, Prior):
            return climb(objective, start, subspace, most, tolerance, *shortcuts)
        phi = moved_inside(prior, start, subspace)
        bounded = sum(bool(marginal.edges) for marginal in prior.direct.values())
        if not bounded:
            return climb(objective, phi, subspace, most, tolerance, *shortcuts)
        # Shortcuts take a maximum for a round hill, which one on an edge is not.
        held = np.full(len(phi), np.nan)
        iterations = 0
        for _ in range(1 + most // _ROUND + 4 * bounded):  # to hold and release each one twice
            allowed = min(_ROUND, most - iterations)
            optimum = climb(objective, phi, subspace.also(held), allowed, tolerance)
            iterations += optimum.iterations
            converged = optimum.decrement < tolerance
            reached = _reached(prior, optimum)
            if not (converged or np.isnan(reached).all()):
                held = np.where(np.isnan(held), reached, held)
                most += optimum.iterations  # those spent on reaching an edge do not count
            elif not converged and optimum.iterations == _ROUND:
                pass
            elif leaving := _pulled_inwards(prior, objective, optimum.phi, held):
                held[leaving[0]] = np.nan
            else:
                return optimum._replace(iterations=iterations, subspace=subspace)
            phi = moved_inside(prior, optimum.phi, subspace.also(held))
        # With every coefficient free, the decrement shows that this is no maximum.
        return climb(objective, phi, subspace, 0, tolerance)._replace(iterations=iterations)

    return confined


def _stopped(prior: Prior, optimum: Optimum) -> list[int]:
    """The coefficients that a prior has stopped, and not the model's own boundary."""
    return np.flatnonzero(~np.isnan(_reached(prior, optimum)) & ~optimum.boundary).tolist()


def warn_of_edges(prior: Prior, optimum: Optimum) -> None:
    """Say if the mode lies on an edge."""
    if titles := [prior.design.titles[j] for j in _stopped(prior, optimum)]:
        warn(
            f"The posterior mode lies on the edge of the prior's support for {listed(titles)}. "
            "The standard errors are then rough, and the intervals cross that edge; use sample() "
            "for intervals that do not, or widen the prior."
        )


def information_root(prior: Prior, objective: Objective, optimum: Optimum) -> Floats:
    """`Prior.information_root`, with a row for each edge that the mode lies on.

    The log-posterior need not curve downwards there. So an edge counts as the precision of an
    exponential distribution with the posterior's slope, plus that of a uniform one on the support.
    """
    slopes = objective.evaluate(optimum.phi).score @ prior.design.to_working
    rows = [prior.information_root(optimum.phi)]
    for j in _stopped(prior, optimum):
        width = prior.marginals[j].upper - prior.marginals[j].lower
        rows.append(np.sqrt(slopes[j] ** 2 + 12 / width**2) * prior.design.to_data[[j]])
    return np.vstack(rows)
