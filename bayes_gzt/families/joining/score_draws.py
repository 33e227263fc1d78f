"""Draws of the normal scores, given the responses."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...core.arrays import Flags, Floats, Ints, starts_of, take_segments
from ..special import truncated
from . import rectangles
from .integration_plan import IntegrationPlan

# Above this many rows, a cluster with one positive correlation is drawn through its common factor.
_MANY_ROWS = 24
# The mode is reached when a step is under 1e-8 of an sd; this is the square of that.
_SETTLED = 1e-16
# A uniform number of exactly 0 or 1 would give an infinite draw.
LEAST_UNIFORM = 1e-12


class Sample(NamedTuple):
    """By importance sampling."""

    z: Floats  # (points, N)
    weights: Floats  # (points, n); each cluster's add up to 1


def _through_the_factor(
    limits: Floats, exact: Flags, sizes: Ints, rho: Floats, u: Floats
) -> tuple[Floats, Floats]:
    """Scores (points, N) and log-weights (points, n), given uniform numbers (points, N).

    The factor is drawn from a logistic distribution about its mode, and the rows given it.
    """
    starts = starts_of(sizes)[:-1]
    load = np.sqrt(rho)
    sd = np.sqrt(1 - rho)

    def given(factor: Floats, u: Floats | None = None) -> Floats:
        mean = np.repeat(factor * load, sizes, axis=-1)
        noise = np.repeat(sd, sizes)
        lower, upper = (((side - mean) / noise).ravel() for side in limits)
        within = truncated(lower, upper, np.resize(exact, len(lower)), u)
        z = mean.ravel() + np.resize(noise, len(lower)) * within.quantile
        pull, bend = within.left - within.right, within.mean_in_lower + within.mean_in_upper
        return np.reshape([z, within.log_mass, pull, bend], (4, *mean.shape))

    mode = np.zeros(len(sizes))
    ratio = load / sd
    for _ in range(100):
        pull, bend = np.add.reduceat(given(mode)[2:], starts, axis=-1)
        precision = 1 + ratio**2 * bend
        step = (ratio * pull - mode) / precision
        mode += step
        if (step**2 * precision).max() < _SETTLED:
            break
    grid = (np.arange(len(u))[:, None] + u[0, starts]) / len(u)
    grid = grid.clip(LEAST_UNIFORM, 1 - LEAST_UNIFORM)
    factor = mode + special.logit(grid) / np.sqrt(precision)
    z, log_mass = given(factor, u.ravel())[:2]
    return z, np.add.reduceat(log_mass, starts, axis=1) - factor**2 / 2 - np.log(grid * (1 - grid))


def sample(
    plan: IntegrationPlan, limits: Floats, rho: Floats, points: int, replicate: int
) -> Sample:
    """Given the limits (2, N). Each `replicate` is independent of the others."""
    layout = plan.layout
    n = len(plan.layout.sizes)
    if plan.exact.all():
        return Sample(limits[:1], np.ones((1, n)))
    limits = np.take(limits, plan.order, axis=1)
    common = rho[plan.common_pair]
    large = plan.equicorrelated & (layout.sizes > _MANY_ROWS) & (common >= 0)
    z, weights = rectangles.draw(plan, np.flatnonzero(~large), limits, rho, points, replicate)
    if large.any():
        rows = take_segments(layout.row_start, np.flatnonzero(large))[0]
        streams = map(np.random.default_rng, plan.seeds(replicate)[rows].tolist())
        u = np.array([stream.random(points) for stream in streams]).T.clip(LEAST_UNIFORM)
        z[:, rows], weights[:, large] = _through_the_factor(
            limits[:, rows], plan.exact[plan.order][rows], layout.sizes[large], common[large], u
        )
    weights = np.exp(weights - weights.max(0))
    return Sample(z[:, np.argsort(plan.order)], weights / weights.sum(0))
