"""Safeguarded scoring.

Full scoring steps can oscillate for ever, because the expected information may be less than half
the observed. So steps are bounded and searched along, and near the optimum BFGS updates correct
the information. Convergence is judged by s'I⁻¹s, which has no units.
"""

import numpy as np

from ..core.arrays import Floats
from ..core.memory import remembering
from ..core.parameters import Block
from ..families.base import Curvature
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import SingularError
from . import boundary
from .objective import Objective, Optimum
from .start import typical_size
from .step import bounded, line_search, solve
from .subspace import Subspace

MAX_ITERATIONS = 200

# The estimates are then within 3e-6 standard errors of the optimum.
TOLERANCE = 1e-11
# Enough where rounding error in the likelihood stops all progress first: 0.001 standard errors.
LOOSE_TOLERANCE = 1e-6

# While a step gains this much per row, the information changes enough to compute again.
_FAR = 0.01
_REFRESH_EVERY = 25
# A parameter of a structure or a family that moves this far has another information.
_LONG_MOVE = 0.5
_MOST_RELEASES = 3
# Beyond this entry of R⁻¹, rounding in Woodbury's identity can ruin the information. Steps are then
# cut to under this share again and again, and the search gives up; so does a trial route.
SUSPECT, _CUT, _MOST_CUTS = 1e5, 0.05, 8


def _reach(likelihood: Likelihood) -> dict[Block, float]:
    """The longest first step in each block. Later steps may double while they keep succeeding."""
    reach: dict[Block, float] = {"variance": 2.0, "random": 1.0}
    reach["correlation"] = 5 / typical_size(likelihood.layout)
    return reach if likelihood.link.identity else reach | {"mean": 1.0}


def _steering(
    likelihood: Likelihood, curvature: Curvature, in_random: Floats | None, basis: Floats
) -> Floats:
    """The information, with the curvature that random terms keep on their boundary."""
    information, random = curvature.information.copy(), likelihood.covariance.random
    if random and in_random is not None:
        block = likelihood.blocks["random"]
        information[block, block] += random.bend(in_random)
    return basis.T @ information @ basis


@remembering()
def _climb(
    objective: Objective, start: Floats, subspace: Subspace, most: int, tolerance: float
) -> Optimum:
    likelihood, basis, free = objective.likelihood, subspace.basis, subspace.free
    lower, upper = boundary.limits(likelihood)[:, free]
    boxed = np.array([j in likelihood.parameters for j in np.flatnonzero(free).tolist()], bool)
    phi = subspace.origin + basis @ np.clip(basis.T @ start, lower, upper)
    value, score, in_random = objective.evaluate(phi)
    curvature = objective.curvature(phi) if value > -np.inf else None
    if curvature is None:
        raise SingularError(
            "The log-likelihood is −∞ at the starting values: a correlation matrix is singular or "
            "a variance overflows. Give smaller values in start= or fixed=."
        )
    reach, blocks = _reach(likelihood), likelihood.blocks
    information = hessian = _steering(likelihood, curvature, in_random, basis)
    fresh, radius, iteration, stopped = True, 1.0, 0, np.zeros(len(phi), bool)
    cuts = 0
    while True:
        gradient, here = basis.T @ score, basis.T @ phi
        low, high = (np.where(abs(end - here) < 1e-9, 0, end - here) for end in (lower, upper))
        moving = ~(((low == 0) & (gradient <= 0)) | ((high == 0) & (gradient >= 0)))
        stopped[free] = (low == 0) | (high == 0)
        decrement = gradient[moving] @ solve(information[moving][:, moving], gradient[moving])
        decrement = abs(decrement)  # a negative one is rounding error, and no sign of a maximum
        found, done = None, decrement < tolerance or iteration >= most or cuts >= _MOST_CUTS
        if not done:
            box = np.where(boxed, radius, np.inf)
            move = bounded(hessian, gradient, np.maximum(low, -box), np.minimum(high, box))
            step = basis @ move
            length = max(np.linalg.norm(step[blocks[name]]) / r for name, r in reach.items())
            cramped = length > radius or (np.abs(move) > 0.999 * box).any()
            step *= min(1.0, radius / max(length, 1e-300))
            found = line_search(objective, phi, value, float(score @ step), step)
        if found is None and (fresh or (done and tolerance > TOLERANCE)):
            return Optimum(phi, value, float(decrement), iteration, curvature, subspace, stopped)
        refresh = found is None
        if found is not None:
            iteration += 1
            fraction, (new_value, new_score, in_random) = found
            radius = 2 * radius if cramped and fraction == 1 else max(radius * fraction, 1)
            noisy = in_random is not None and curvature.largest > SUSPECT
            cuts += (cut := fraction < _CUT and (noisy or tolerance > TOLERANCE))
            s, y = basis.T @ (fraction * step), basis.T @ (score - new_score)
            refresh = (
                new_value - value > _FAR * objective.rows
                or iteration % _REFRESH_EVERY == 0
                or cut
                or bool((np.abs(s[boxed]) > _LONG_MOVE).any())
            )
            phi, value, score, fresh = phi + fraction * step, new_value, new_score, False
            pushed = hessian @ s
            if s @ y > 1e-3 * (s @ pushed):
                hessian = (
                    hessian + np.outer(y, y) / (s @ y) - np.outer(pushed, pushed) / (s @ pushed)
                )
        if refresh:
            if (curvature := objective.curvature(phi)) is None:
                return Optimum(phi, value, np.inf, iteration, None, subspace, stopped)
            information = hessian = _steering(likelihood, curvature, in_random, basis)
            fresh = True


def approach(objective: Objective, start: Floats, subspace: Subspace, most: int) -> Optimum:
    """Climb to within about 0.001 of a maximum's height. The curvature may be out of date."""
    return _climb(objective, start, subspace, most, 1e-3)


def maximise(
    objective: Objective, start: Floats, subspace: Subspace, most: int = MAX_ITERATIONS
) -> Optimum:
    """Climb from `start` to a maximum, which may lie on the boundary."""
    optimum = boundary.settled(objective, _climb(objective, start, subspace, most, TOLERANCE))
    for _ in range(_MOST_RELEASES):
        if optimum.iterations >= most or not boundary.is_saddle(objective, optimum):
            break
        start = boundary.lifted(objective.likelihood, optimum.phi)
        again = boundary.settled(objective, _climb(objective, start, subspace, most, TOLERANCE))
        if again.value <= optimum.value + 1e-9:
            break
        optimum = again._replace(iterations=optimum.iterations + again.iterations)
    return optimum
