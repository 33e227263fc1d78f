"""The information of a covariance's parameters: ½ tr(S⁻¹ ∂ₐS S⁻¹ ∂ᵦS), summed over clusters."""

from typing import NamedTuple

import numpy as np

from ..core import batched
from ..core.arrays import Floats
from .covariance import Covariance, Solution, Tails
from .crossed import Crossed
from .fused import Fused

MOST_ROWS_FOR_EXACT = 5_000
# Numbers in one array of slopes.
_MOST_VALUES = 1_000_000


class Information(NamedTuple):
    """For the k parameters of a covariance, and n clusters."""

    solution: Solution
    matrix: Floats  # (k, k)
    traces: Floats  # (n, k), tr(S⁻¹ ∂S)
    scores: Floats  # (n, k), for the first column of residuals
    largest: float  # the largest entry of any R⁻¹


def information(covariance: Covariance, e: Floats, tails: Tails, weights: Floats) -> Information:
    """The expected information, with the solution for columns e (c, N).

    `weights` (n,) scales each cluster's share, and may depend only on the cluster's size.
    """
    if isinstance(covariance, Fused) and tails.df is not None:
        return Information(*covariance.information(e, tails))
    if isinstance(covariance, Crossed):
        return _average_information(covariance, e)
    layout = covariance.layout
    solution = covariance.solve(e)
    products, traces = _without_effects(covariance, weights)
    if covariance.effects:
        _add_effects(covariance, weights, products, traces)
    solved = solution.solved[:1]
    fitted = layout.by_cluster(covariance.slopes(solved)[:, 0] * solved).T
    scores = (fitted * tails.weights(solution.quad)[:, None] - traces) / 2
    matrix = (products + products.T) / 4
    return Information(solution, matrix, traces, scores, covariance.residual.largest)


def _average_information(covariance: Crossed, e: Floats) -> Information:
    """½ e'S⁻¹ ∂ₐS S⁻¹ ∂ᵦS S⁻¹e, whose mean is the expected information, which would cost far more.

    It is from Gilmour, Thompson and Cullis (1995). No cluster has a trace or a score of its own.
    """
    solution = covariance.solve(e)
    moved = covariance.slopes(solution.solved[:1])[:, 0]
    products = moved @ covariance.solve(moved).solved.T
    unknown = np.full((len(solution.quad), len(moved)), np.nan)
    matrix = (products + products.T) / 4
    return Information(solution, matrix, unknown, unknown, covariance.residual.largest)


def exact_information(covariance: Crossed) -> Floats:
    """The expected information (k, k) itself, column by column of S. Its time is quadratic in N."""
    rows = len(covariance.log_variance)
    k = covariance.pieces.blocks.size
    if rows > MOST_ROWS_FOR_EXACT:
        raise ValueError(
            "With random terms that span clusters, the time that the Fisher information takes "
            f"grows with the square of the rows, and the limit is {MOST_ROWS_FOR_EXACT:,}. "
            'fit().cov("observed") is the inverse of the observed information, at any size.'
        )
    products = np.zeros((k, k))
    for chosen in np.array_split(np.arange(rows), 1 + k * rows**2 // _MOST_VALUES):
        identity = np.equal.outer(chosen, np.arange(rows)) * 1.0
        left = covariance.solve(covariance.slopes(identity).reshape(-1, rows)).solved
        right = covariance.slopes(covariance.solve(identity).solved)
        products += _inner(left.reshape(right.shape), right)
    return (products + products.T) / 4


def _without_effects(covariance: Covariance, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted sum of tr(R⁻¹ ∂ₐS R⁻¹ ∂ᵦS) (k, k), and each cluster's tr(R⁻¹ ∂S) (n, k)."""
    layout = covariance.layout
    residual = covariance.residual
    z = covariance.pieces.z
    k = covariance.pieces.blocks.size
    variance = covariance.pieces.blocks["variance"]
    products = np.zeros((k, k))
    traces = np.zeros((len(weights), k))
    weighted = z * weights[layout.cluster]
    products[variance, variance] = weighted @ (z + residual.hadamard(z)).T / 2
    traces[:, variance] = layout.by_cluster(z).T
    correlation, slopes = covariance.correlation_slopes
    if slopes:
        ratios = residual.ratios(slopes, weights)
        products[correlation[:, None], correlation] = ratios.products
        # Twice one side, which is made symmetric at the end.
        products[variance, correlation] = 2 * weighted @ ratios.diagonal.T
        traces[:, correlation] = layout.by_cluster(ratios.diagonal).T
    return products, traces


def _add_effects(covariance: Covariance, weights: Floats, products: Floats, traces: Floats) -> None:
    """Add what S⁻¹ = R⁻¹ − Y H Y' changes, and the parameters of B."""
    effects = covariance.effects
    random = covariance.pieces.random
    assert effects and random
    blocks = covariance.pieces.blocks
    values = covariance.values["random"]
    starts = covariance.layout.row_start
    of_b = blocks.places("random")
    others = blocks.besides("random")
    weights = weights[:, None, None]
    changes = effects.precision @ random.slopes(values)[:, None]
    products[np.ix_(of_b, of_b)] = _inner(changes * weights, changes.mT)
    traces[:, of_b] = random.pull(values, effects.precision)
    if not len(others):
        return
    moved = covariance.slopes(effects.y, random=False)[others]
    within = np.array([batched.gram(starts, effects.y, columns) for columns in moved])
    weighted_h = effects.h * weights
    solved = [batched.mix(starts, weighted_h, covariance.residual.solve(m)) for m in moved]
    ratios = effects.h @ within
    products[np.ix_(others, others)] += _inner(ratios * weights, ratios.mT)
    products[np.ix_(others, others)] -= 2 * _inner(moved, np.array(solved))
    traces[:, others] -= np.trace(ratios, axis1=2, axis2=3).T
    crossed = (effects.retained.mT @ within @ effects.retained * weights).sum(1)
    products[np.ix_(others, of_b)] = 2 * random.pull(values, crossed)


def _inner(a: Floats, b: Floats) -> Floats:
    """The sum of products of every a[i] with every b[j]."""
    return np.asarray(a.reshape(len(a), -1) @ b.reshape(len(b), -1).T)
