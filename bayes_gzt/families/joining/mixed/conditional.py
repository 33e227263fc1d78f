"""The distribution of the effects on a tree, given the data: as weighted nodes, and as draws.

Both use the coordinates x of `quadrature`, which are nearly independent standard normals.
"""

from typing import NamedTuple

import numpy as np

from ....core.arrays import Floats, owners
from ....covariance.precision.nested import Level, Tree, TreeFactor
from .mode import Integrand, Mode
from .quadrature import Quadrature

# A chain visits every effect so many times, with so many proposals at each visit.
_SWEEPS = 3
_PROPOSALS = 2
# The effects that move together. Proposals for more would seldom be accepted.
_TOGETHER = 2
# The scale of the logistic proposals, in sds. Their tails are heavier than any integrand's.
_SCALE = 0.6
# A rule with too few nodes can put all its weight on one, and so find no variance.
_LEAST_VARIANCE = 0.25
# A proposal is evaluated as a node so many sds out is, with no further points for a copula.
_FAR = 6.0


class Nodes(NamedTuple):
    """K values of the effects. A leaf's weights hold only for the effects on its own path."""

    u: Floats  # (leaves, slots, K)
    weights: Floats  # (leaves, K)


def nodes(integrand: Integrand, mode: Mode, tree: Tree, points: int) -> Nodes:
    """By the rule with so many points along each axis."""
    quadrature = Quadrature(integrand, mode, tree, points)
    weights = [quadrature.weighed(leaves)[1] for leaves in quadrature.chunks()]
    return Nodes(quadrature.effects(slice(None)), np.vstack(weights))


class Chains:
    """Metropolis chains, which start from normals with the means and sds that a rule finds.

    Given the other levels, the nodes of one level are independent, so they all move at once.
    """

    def __init__(self, integrand: Integrand, mode: Mode, tree: Tree, points: int) -> None:
        assert isinstance(mode.factor, TreeFactor)
        self._integrand = integrand
        self._tree = tree
        self._centre = mode.point.u
        self._root = mode.factor.root
        if points > 1:
            means = Quadrature(integrand, mode, tree, points).expectations()
            variances = np.einsum("lss->ls", means.squares) - means.x[..., 0] ** 2
            self._centre = self._centre + self._root @ means.x
            self._root = self._root * np.sqrt(variances.clip(_LEAST_VARIANCE))[:, None]

    def _heights(self, x: Floats) -> Floats:
        """The log-integrand (leaves, S) at x (leaves, slots, S)."""
        integrand = self._integrand
        u = self._centre + self._root @ x
        inputs = np.moveaxis(integrand.mix(u, integrand.loadings), 0, 2)
        log = integrand.units(slice(None), inputs, np.full((1, x.shape[2]), _FAR)).log
        of_leaves = integrand.by_leaf(np.where(np.isfinite(log), log, -np.inf))
        return np.asarray(of_leaves - (integrand.share * u**2).sum(1) / 2)

    def _visit(self, x: Floats, level: Level, slots: slice, rng: np.random.Generator) -> None:
        """Move some slots of every node of a level, in place."""
        node = owners(level.node_start)
        starts = level.node_start[:-1]
        current = x[starts, slots][None]
        proposed = rng.logistic(0, _SCALE, (_PROPOSALS, *current.shape[1:]))
        candidates = np.concatenate([current, proposed])  # (candidates, nodes, slots, chains)
        trials = np.tile(x, len(candidates))
        trials[:, slots] = np.concatenate(list(candidates), axis=2)[node]
        heights = np.add.reduceat(self._heights(trials), starts)
        of_proposal = -2 * np.logaddexp(candidates / (2 * _SCALE), -candidates / (2 * _SCALE))
        log_ratios = np.array(np.split(heights, len(candidates), axis=1)) - of_proposal.sum(2)
        kept, kept_ratio = candidates[0], log_ratios[0]
        for candidate, log_ratio in zip(candidates[1:], log_ratios[1:], strict=True):
            accepted = log_ratio + rng.exponential(size=log_ratio.shape) > kept_ratio
            kept = np.where(accepted[:, None], candidate, kept)
            kept_ratio = np.where(accepted, log_ratio, kept_ratio)
        x[:, slots] = kept[node]

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """The last u (leaves, slots, size) of independent chains."""
        effect = self._tree.slots.effect
        x = rng.standard_normal((effect.max() + 1, size))[effect]
        for level in self._tree.levels[::-1] * _SWEEPS:
            for first in range(level.own.start, level.own.stop, _TOGETHER):
                self._visit(x, level, slice(first, min(first + _TOGETHER, level.own.stop)), rng)
        return np.asarray(self._centre + self._root @ x)
