"""Nodes and weights for the effects of one level of the tree."""

from functools import cache, lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from ....core.arrays import Floats

# The points along each axis, as a fit refines them. Each step takes about half as many again.
LADDER = (1, 3, 5, 7, 10, 15, 21, 31, 45, 65, 95, 140, 200)
# With more effects in a level, a product of Gauss–Hermite rules has too many nodes.
_WIDEST_PRODUCT = 5
# Sobol's points then number at least this times the square of the points along an axis.
_SOBOL_FACTOR = 32
# The corners of a product are left out beyond the reach of one axis, or this squared distance.
_NEAREST_CORNER = 40.0
# A binary row cuts the integrand off along a line, and the errors of all the nodes on a line add
# up. A grid that is turned by this angle, whose tangent is the golden ratio, has no such lines
# along its axes. On the toenail trial that leaves a fortieth of the error.
_TURN = np.arctan((np.sqrt(5) - 1) / 2)


class Rule(NamedTuple):
    """∫f(x)dx/(2π)^(q/2) ≈ Σ exp(log_weight) f(node), for an f near the standard normal's shape."""

    nodes: Floats  # (q, K); in reverse order they are their opposites
    log_weights: Floats  # (K,)


def finer(points: int) -> int:
    """The next step of the ladder; or beyond its end, half as many again."""
    return next((step for step in LADDER if step > 1.25 * points), points * 3 // 2)


def _turned(nodes: Floats) -> Floats:
    cos, sin = np.cos(_TURN), np.sin(_TURN)
    for plane in map(list, combinations(range(len(nodes)), 2)):
        nodes[plane] = np.array([[cos, -sin], [sin, cos]]) @ nodes[plane]
    return nodes


def _product(width: int, points: int) -> tuple[Floats, Floats]:
    x, w = special.roots_hermitenorm(points)
    grid = np.indices((points,) * width).reshape(width, -1)
    grid = grid[:, (x[grid] ** 2).sum(0) <= max(x[-1] ** 2, _NEAREST_CORNER)]
    log_weights = np.log(w)[grid].sum(0)
    return _turned(x[grid]), log_weights - special.logsumexp(log_weights)


def _sobol_count(points: int) -> int:
    return 1 << (_SOBOL_FACTOR * points**2 - 1).bit_length()


def _sobol(width: int, points: int) -> tuple[Floats, Floats]:
    """Opposite pairs of normal points, with a covariance of exactly I."""
    from scipy.stats import qmc

    count = _sobol_count(points)
    uniform = qmc.Sobol(width, rng=count).random(count // 2)
    half = special.ndtri(uniform.T)
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / len(uniform)), half)
    return np.hstack([half, -half[:, ::-1]]), np.full(count, -np.log(count))


@cache
def size(width: int, points: int) -> float:
    """About how many nodes a rule has; infinitely many if Sobol's would be too few."""
    if points == 1 or width <= _WIDEST_PRODUCT:
        return float(points**width)
    return _sobol_count(points) if _sobol_count(points) >= 4 * width else np.inf


@lru_cache(maxsize=32)
def rule(width: int, points: int) -> Rule:
    """The rule for so many effects."""
    nodes, log_weights = (_product if width <= _WIDEST_PRODUCT else _sobol)(width, points)
    return Rule(nodes, log_weights + (nodes**2).sum(0) / 2)
