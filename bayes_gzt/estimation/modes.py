"""The best of several modes.

A random slope, serial correlation, a nugget and a growing variance can each explain the same
data. So the search also starts from the maximum of each model that lacks one of them, and cannot
end below those.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..core.arrays import Flags, Floats
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import SingularError
from ..structures.random_terms import triangle
from . import boundary
from .identification import flat_direction
from .objective import Objective, Optimum
from .optimise import approach, maximise
from .subspace import Subspace

# Differences in log-likelihood: that which `approach` may leave, and none to speak of.
_NEAR, _EQUAL = 0.01, 1e-7


def _switches(likelihood: Likelihood, variance_slopes: Flags) -> Iterator[Floats]:
    """For each feature that has a rival, the θ that switches it off, with NaN for the rest."""
    blocks, model = likelihood.blocks, likelihood.covariance
    pairs = model.regress and blocks.count("correlation") > 0
    if variance_slopes.any() and not pairs:
        yield blocks.join({"variance": np.where(variance_slopes, 0, np.nan)}, np.nan)
    if model.structure:
        parameters = model.structure.parameters
        off = np.array([np.nan if p.off is None else p.off for p in parameters])
        nuggets = np.array([p.term.startswith("logit_nugget") for p in parameters])
        if not pairs:
            yield blocks.join({"structure": np.where(nuggets, off, np.nan)}, np.nan)
        if nuggets.any() and not (pairs or model.random):  # no decay: a random intercept
            longest = np.array([p.limits[1] for p in parameters])
            yield blocks.join({"structure": np.where(nuggets, np.nan, longest)}, np.nan)
        if model.random or pairs:
            yield blocks.join({"structure": off}, np.nan)
    if model.random and (model.structure or pairs):
        for q, place, _ in model.random.places:
            for first in range(min(q, 2)):  # the whole term, and then all but its first column
                theta = np.full(model.random.size, np.nan)
                theta[place] = np.where(triangle(q)[0] >= first, 0, np.nan)
                yield blocks.join({"random": theta}, np.nan)


def _started(objective: Objective, phi: Floats, subspace: Subspace, which: Flags) -> Floats:
    """φ, with some of the structure's parameters at the best of its starting values."""
    structure, blocks = objective.likelihood.covariance.structure, objective.likelihood.blocks
    if structure is None or not which[blocks["structure"]].any():
        return subspace.project(phi)
    points = np.where(which, blocks.join({"structure": structure.starts()}, np.nan), np.nan)
    points = np.array([subspace.project(np.where(np.isnan(p), phi, p)) for p in points])
    if len(points) == 1:
        return np.asarray(points[0])
    return np.asarray(max(np.unique(points, axis=0), key=objective.value))


def _opposite(objective: Objective, phi: Floats, subspace: Subspace) -> list[Floats]:
    """φ with the structure's most distant starting values, since a short range has its own mode."""
    structure, block = (
        objective.likelihood.covariance.structure,
        objective.likelihood.blocks["structure"],
    )
    if structure is None:
        return []
    starts, point = structure.starts(), phi.copy()
    point[block] = starts[np.argmax(np.abs(starts - phi[block]).sum(1))]
    return [] if np.allclose(point := subspace.project(point), phi) else [point]


def _at_limits(likelihood: Likelihood, phi: Floats) -> Flags:
    lower, upper = boundary.limits(likelihood)
    return np.asarray((phi < lower + 1e-6) | (phi > upper - 1e-6))


def _inside(objective: Objective, found: Optimum, subspace: Subspace) -> Floats:
    """A simpler model's maximum, moved off the boundary where the slope is too small to follow."""
    flat = _at_limits(objective.likelihood, found.phi)
    return _started(objective, boundary.lifted(objective.likelihood, found.phi), subspace, flat)


def nearby(objective: Objective, start: Floats, subspace: Subspace) -> Optimum:
    """Climb from a similar problem's maximum, whose range or nugget may leave its limit here."""
    found, likelihood = maximise(objective, start, subspace), objective.likelihood
    if (_at_limits(likelihood, found.phi) & subspace.free)[likelihood.blocks["structure"]].any():
        with suppress(SingularError):
            other = maximise(objective, _inside(objective, found, subspace), subspace)
            return other if other.value > found.value + _EQUAL else found
    return found


def _explore(
    objective: Objective, start: Floats, subspace: Subspace, slopes: Flags, most: int
) -> list[Floats]:
    """The points that the routes reach, highest first."""
    likelihood, model = objective.likelihood, objective.likelihood.covariance
    simpler: list[Optimum] = []
    if model.regress and subspace.free[likelihood.blocks["correlation"]].any():
        held = subspace.also(likelihood.blocks.join({"correlation": 0.0}, np.nan))
        zero = not held.held[likelihood.blocks["correlation"]].any()
        textbook = objective.without_pair_terms() if zero else objective
        with suppress(SingularError):
            simpler.append(highest(textbook, start, held, slopes, most))
    for theta in _switches(likelihood, slopes):
        if (subspace.free & ~np.isnan(theta)).any():
            held = subspace.also(theta)
            with suppress(SingularError):
                simpler.append(
                    approach(objective, _started(objective, start, held, held.free), held, most)
                )
    start = _started(objective, start, subspace, subspace.free)
    if not simpler:
        return [start]
    found = list(simpler)
    points = [start, *_opposite(objective, start, subspace)]
    for point in [*points, *(_inside(objective, optimum, subspace) for optimum in simpler)]:
        with suppress(SingularError):
            found.append(approach(objective, point, subspace, most))
    return [optimum.phi for optimum in sorted(found, key=lambda optimum: -optimum.value)]


def _on_a_ridge(optimum: Optimum) -> bool:
    curvature = optimum.curvature
    return bool(
        curvature and flat_direction(curvature.information, optimum.inside.basis) is not None
    )


def highest(
    objective: Objective, start: Floats, subspace: Subspace, variance_slopes: Flags, most: int
) -> Optimum:
    """Maximise. `variance_slopes` marks the terms that a constant variance would lack."""
    if not (objective.likelihood.covariance.composite and most):
        return maximise(objective, start, subspace, most)
    first, *others = _explore(objective, start, subspace, variance_slopes, most)
    best = maximise(objective, first, subspace, most)
    # An endless range is a random intercept. Of such equal maxima, take one that is determined.
    for point in others if _on_a_ridge(best) else []:
        if objective.value(point) < best.value - _NEAR:
            break
        other = maximise(objective, point, subspace, most)
        if other.value > best.value - _EQUAL and not _on_a_ridge(other):
            return other
    return best
