"""Signs that the covariance stands in for something that the mean formula lacks.

It can do so in several ways, each with a maximum of its own: by fitting the early rows closely, or
the late ones, or their differences. Under a model that is right, the estimate of the mean hardly
depends on the covariance. Each sign has a rough form that costs no evaluation of the likelihood,
and mostly settles the matter.
"""

from collections.abc import Callable

import numpy as np

from ..core.arrays import Floats
from .objective import Objective, Optimum
from .start import LEVEL
from .step import solve

# A move of the mean is large if it costs each row this much log-likelihood: a fifth of a residual
# sd from the independent fit, or nearly half an sd for a log-variance that is tilted by 1.
_PULLED = 0.02
_SWAYED = 0.1
# The rough form of the second takes no account of the correlations, so it passes at half.
_MAY_BE_SWAYED = _SWAYED / 2
# A tilt that is small enough for the mean to follow it in proportion.
_SMALL_TILT = 0.01


def is_pulled(
    objective: Objective, phi: Floats, start: Floats, independent: Callable[[], list[Optimum]]
) -> bool:
    """Whether the mean is far from that of `independent` rows, which `start` is near."""
    likelihood = objective.likelihood
    block = objective.likelihood.blocks["mean"]
    first = likelihood.mean(start[block])
    moved = ((likelihood.mean(phi[block]) - first) ** 2).sum()
    if moved / 2 <= _PULLED * ((likelihood.y - first) ** 2).sum():
        return False
    for optimum in independent():
        if optimum.curvature:
            shift = (phi - optimum.phi)[block]
            loss = shift @ optimum.curvature.information[block, block] @ shift / 2
            return bool(loss > _PULLED * objective.rows)
    return False


def is_swayed(objective: Objective, optimum: Optimum) -> bool:
    """Whether the mean would move far if the variance formula gave other rows more weight."""
    likelihood = objective.likelihood
    layout = objective.likelihood.layout
    variance = likelihood.blocks["variance"]
    tilts = optimum.subspace.directions("variance")
    sizes = (tilts[variance].T @ likelihood.covariance.z).std(1)
    tilts = tilts[:, sizes > LEVEL] / sizes[sizes > LEVEL]
    if optimum.curvature is None or not (tilts.size and len(likelihood.x)):
        return False
    residuals = likelihood.y - likelihood.mean(optimum.phi[likelihood.blocks["mean"]])
    residuals -= (layout.by_cluster(residuals) / layout.sizes)[layout.cluster]
    weights = tilts[variance].T @ likelihood.covariance.z
    weighted = (weights - weights.mean(1, keepdims=True)) * residuals
    moves = np.sum((weighted @ likelihood.x.T / len(residuals)) ** 2, axis=1)
    if moves.max() / 2 <= _MAY_BE_SWAYED * np.mean(residuals**2):
        return False
    if not optimum.subspace.free[variance].all():
        return True  # a variance that is held need not fit the residuals, so it gives no scale
    free = optimum.subspace.directions("mean")
    tilted = optimum.phi + _SMALL_TILT * tilts[:, np.argmax(moves)]
    slope = (objective.score(tilted) - objective.score(optimum.phi)) @ free / _SMALL_TILT
    loss = slope @ solve(free.T @ optimum.curvature.information @ free, slope) / 2
    return bool(loss > _SWAYED * objective.rows)
