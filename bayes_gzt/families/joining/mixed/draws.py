"""A draw of the effects given the data.

If the model is right, the data and such a draw have the distribution of the data and the true
effects. So residuals and tests that take the draw as known have their usual distributions
(Waagepetersen, 2006), which those at the mode do not.
"""

import numpy as np

from ....core.arrays import Floats, Ints
from ....runtime.errors import SingularError
from ..base import Moments
from .mode import Integrand, Mode, times

# Each of Metropolis's sweeps leaves about two thirds of the error of the normal approximation.
_SWEEPS = 16
# The most efficient step of a random walk, in sds.
_STEP = 2.4


def row_ranks(y: Floats, at: Moments) -> Ints:
    """The place of each row in an order that follows from its contents, for dealing out noise."""
    if at.plan:
        return np.argsort(at.plan.order)
    layout = at.covariance.layout
    kinds = (at.covariance.pieces.random, at.mixed and at.mixed.terms.random)
    groups = [term.group for kind in kinds if kind for term in kind.terms]
    keys = (*at.rows.predictors.values(), y, *groups, layout.row_class, layout.cluster)
    return np.argsort(np.lexsort(keys))


def _log_densities(integrand: Integrand, u: Floats) -> Floats:
    """The sum of F over each leaf."""
    try:
        return integrand.by_leaf(integrand.around(u, slice(1)).log[:, 0])
    except SingularError:
        return np.full(len(u), -np.inf)


def _metropolis(
    integrand: Integrand, u: Floats, curvature: Floats, rng: np.random.Generator
) -> Floats:
    """Move u towards the exact distribution. `curvature` (leaves, slots) is that of each F.

    The effects in one slot belong to different leaves, so they all take their steps at once.
    Crossed effects that lie in several slots stay as they are.
    """
    effect = integrand.leaves.precision.slots.effect
    holders = np.bincount(effect.ravel())
    log = _log_densities(integrand, u)
    for slot in np.tile(np.arange(effect.shape[1]), _SWEEPS):
        own = effect[:, slot]
        count = len(holders)
        movable = np.bincount(own, minlength=count) == holders
        if not movable[own].any():
            continue
        precision = 1 + np.bincount(own, curvature[:, slot], count)
        trial = u.copy()
        trial[:, slot, 0] += (movable * _STEP * rng.standard_normal(count) / precision**0.5)[own]
        of_trial = _log_densities(integrand, trial)
        of_prior = (integrand.share * (u**2 - trial**2))[:, slot, 0] / 2
        gain = np.bincount(own, of_trial - log + of_prior, count)
        accepted = (gain > -rng.standard_exponential(count))[own]
        u = np.where(accepted[:, None, None], trial, u)
        log = np.where(accepted, of_trial, log)
    return u


def given_data(integrand: Integrand, mode: Mode, rank: Ints, rng: np.random.Generator) -> Floats:
    """Spherical effects (leaves, slots, 1). `rank` numbers the leaves by their contents.

    It starts from N(mode, H⁻¹), as H⁻¹ times noise whose covariance is H.
    """
    a = integrand.loadings
    effect = integrand.leaves.precision.slots.effect
    blocks = integrand.gram(a, times(mode.point.weights, a))
    values, vectors = np.linalg.eigh(blocks)
    roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
    of_data = roots @ rng.standard_normal(mode.point.u.shape)[rank]
    of_prior = integrand.share * rng.standard_normal((effect.max() + 1, 1))[effect]
    start = mode.point.u + mode.factor.solve(of_data + of_prior)
    return _metropolis(integrand, start, (roots**2).sum(2), rng)
