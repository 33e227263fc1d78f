"""Whitening, drawing and conditioning with S, on standardized columns e (c, N)."""

import numpy as np

from ..core import batched
from ..core.arrays import Floats, Ints
from .covariance import Covariance


def whiten(covariance: Covariance, e: Floats) -> Floats:
    """Columns with covariance I, by roots that do not depend on the order of the rows.

    The root of R⁻¹ comes first, and then that of what the random terms still add.
    """
    effects = covariance.effects if covariance.pieces.random else None
    if effects is None:
        return covariance.root(e, inverse=True)
    both = covariance.root(np.vstack([e, effects.z]), inverse=True)
    return effects.whiten(both[len(e) :], both[: len(e)])


def draw(covariance: Covariance, rng: np.random.Generator, size: int, quickly: bool) -> Floats:
    """Gaussian columns (size, N) with covariance S; see `Covariance.colour`."""
    layout = covariance.layout
    random = covariance.pieces.random
    e = covariance.colour(rng.standard_normal((size, len(layout.row_class))), quickly)
    if random:
        root = random.spread(random.factors(covariance.values["random"]))
        effects = root @ rng.standard_normal((len(layout.sizes), random.width, size))
        e += batched.mix(layout.row_start, effects, random.z) * covariance.inverse_sd
    return e


def condition(
    covariance: Covariance, e: Floats, cluster: Ints, where: Floats | Ints, z: Floats | None
) -> tuple[Floats, Floats]:
    """Regress T other rows on the observed rows of their clusters.

    `z` (slots, T) holds their random terms, over their own σ. Returns the fitted values (c, T)
    and the variance that is left (T,), both standardized.
    """
    effects = None if z is None else covariance.effects
    if effects is None or z is None:
        return covariance.regress(e, cluster, where)
    both = np.vstack([e, effects.z])
    fitted, variance = covariance.regress(both, cluster, where)
    unexplained = (z - fitted[len(e) :]).T[:, None]  # what R does not already predict of z
    predicted = (effects.root @ effects.spherical(e))[cluster]
    spread = (unexplained @ effects.h[cluster] @ unexplained.mT)[:, 0, 0]
    return fitted[: len(e)] + (unexplained @ predicted)[:, 0].T, variance + spread
