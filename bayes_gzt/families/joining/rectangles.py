"""The log-probability that each cluster's latent normal vector lies within its rows' limits.

Rows that are known exactly count by their density.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...core.arrays import Flags, Floats, Ints
from ...core.kernels.jit import call
from ...runtime.errors import SingularError
from ...runtime.threads import map_chunks
from ..kernels import factor, ghk, tilt
from .integration_plan import IntegrationPlan, sobol

# About five milliseconds of work, in evaluations of one row at one point.
_CHUNK_COST = 50_000
# The steps, of four nodes each, that the exact rule typically takes.
_TYPICAL_STEPS = 10
# Limits that differ by no more than this differ only by rounding.
_SAME_LIMIT = 1e-13


class Rectangles(NamedTuple):
    """The log-probabilities and their gradients."""

    value: Floats  # (n,)
    in_limits: Floats  # (2, N); that of an exact row is all in the first
    in_rho: sparse.csr_array  # (n, stored pairs)


def _chunks(chosen: Ints, cost: Ints) -> list[Ints]:
    share = np.cumsum(cost[chosen]) // _CHUNK_COST
    return np.split(chosen, np.flatnonzero(np.diff(share)) + 1) if len(chosen) else []


def _by_points(
    plan: IntegrationPlan,
    chosen: Ints,
    rows: tuple[Floats, Floats, Flags],
    rho: Floats,
    points: Ints,
    replicate: int,
    out: tuple[Floats | Ints, ...],
) -> None:
    if not len(chosen):
        return
    layout = plan.layout
    chunks = _chunks(chosen, plan.layout.sizes * points)
    m = int(layout.sizes[chosen].max())
    inputs = (layout.row_start, *rows, plan.classes, plan.seeds(replicate))
    rule = (layout.pair_start[layout.pattern], rho, sobol(int(points[chosen].max()), m), points)

    def run(chunk: int) -> None:
        work = np.empty((tilt.VECTORS, m)), np.empty((tilt.MATRICES, m, m))
        call(ghk.integrate, chunks[chunk], *inputs, *rule, *out, *work)

    map_chunks(run, len(chunks))


def _exactly(
    plan: IntegrationPlan,
    chosen: Ints,
    rows: tuple[Floats, Floats, Flags],
    rho: Floats,
    out: tuple[Floats, ...],
) -> None:
    layout = plan.layout
    chunks = _chunks(chosen, plan.layout.sizes * _TYPICAL_STEPS)
    common = np.where(layout.sizes > 1, rho[plan.common_pair], 0.0)
    m = int(layout.sizes.max())
    inputs = (*rows[:2], rows[2].view(np.uint8))

    def run(chunk: int) -> None:
        work = np.empty(factor.work_space(m))
        call(factor.integrate, chunks[chunk], layout.row_start, *inputs, common, *out, work)

    map_chunks(run, len(chunks))


def _checked(value: Floats) -> Floats:
    if np.isnan(value).any():
        raise SingularError("A correlation matrix is singular to working precision.")
    return value


def leaders(plan: IntegrationPlan, values: Floats) -> Ints:
    """Each cluster's leader if their rows' values (c, N), in plan order, agree; or else itself."""
    of_leader = np.take(values, plan.twin, axis=1)
    same = ((values == of_leader) | (np.abs(values - of_leader) < _SAME_LIMIT)).all(0)
    agrees = np.logical_and.reduceat(same, plan.layout.row_start[:-1])
    return np.where(agrees, plan.leader, np.arange(len(agrees)))


def integrate(
    plan: IntegrationPlan, limits: Floats, rho: Floats, points: int, replicate: int
) -> Rectangles:
    """Given the limits (2, N). Clusters that are alike are integrated once."""
    layout = plan.layout
    n = len(plan.leader)
    (starts, stored) = plan.pair_slots
    limits = np.take(limits, plan.order, axis=1)
    leader = leaders(plan, limits)
    leads = leader == np.arange(n)
    rows = (limits[0], limits[1], plan.exact[plan.order])
    value = np.zeros(n)
    in_common = np.zeros(n)
    in_limits = np.zeros(limits.shape)
    in_rho = np.zeros(starts[-1])
    nothing = np.empty((0, 0))

    simple = np.flatnonzero(leads & plan.equicorrelated)
    _exactly(plan, simple, rows, rho, (value, in_limits, in_common))
    in_rho[starts[simple]] = in_common[simple]
    counts = np.where(plan.sampled, points * plan.effort, 1)
    out = (value, in_limits, starts, in_rho, nothing, nothing)
    _by_points(
        plan, np.flatnonzero(leads & ~plan.equicorrelated), rows, rho, counts, replicate, out
    )

    def copied(starts: Ints) -> Ints:
        return np.arange(starts[-1]) + np.repeat(starts[leader] - starts[:-1], np.diff(starts))

    in_limits[:, plan.order] = in_limits[:, copied(layout.row_start)]
    gradient = sparse.csr_array((in_rho[copied(starts)], stored, starts), (n, len(rho)))
    return Rectangles(_checked(value[leader]), in_limits, gradient)


def pair_slopes(limits: Floats, exact: Flags, rho: Floats) -> Floats:
    """∂log P/∂ρ for each of n pairs, from the limits (2, 2n) of their rows, pair by pair."""
    each = np.arange(len(rho) + 1)
    out = (np.empty(len(rho)), np.empty(limits.shape), 0 * rho)
    work = np.empty(factor.work_space(2))
    rows = map(np.ascontiguousarray, (*limits, exact.view(np.uint8)))
    call(factor.integrate, each[:-1], 2 * each, *rows, rho, *out, work)
    return out[2]


def draw(
    plan: IntegrationPlan, chosen: Ints, limits: Floats, rho: Floats, points: int, replicate: int
) -> tuple[Floats, Floats]:
    """Scores (points, N) of some clusters, and log-weights (points, n). Rows are in plan order."""
    n = len(plan.layout.sizes)
    rows = (limits[0], limits[1], plan.exact[plan.order])
    value = np.zeros(n)
    z = np.zeros((points, limits.shape[1]))
    weights = np.zeros((points, n))
    out = (value, np.empty((0, 0)), np.empty(0, np.int64), np.empty(0), z, weights)
    _by_points(plan, chosen, rows, rho, np.full(n, points), replicate, out)
    _checked(value)
    return z, weights
