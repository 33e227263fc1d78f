"""The integral about the mode m, level by level.

With u = m + Tx and TT' = H⁻¹, the effects of a node depend on x only along its path. So the
integral over each leaf's own x can be taken for every node of the levels above, and so on up. A row
is then evaluated once for each combination of nodes along its own path.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....core.arrays import Floats, Ints, lengths_of, owners
from ....covariance.precision.nested import Level, Tree, TreeFactor
from ....runtime.threads import map_chunks
from .mode import Integrand, Mode
from .rules import Rule, rule

# Rows times nodes in one piece of work, whose arrays then stay in the processor's cache.
_CHUNK = 40_000


class Expectations(NamedTuple):
    """The log of the integral, less log|T|, and means under the integrand."""

    log: Floats  # (leaves,), all of it in the first leaf of each component
    x: Floats  # (leaves, slots, 1)
    squares: Floats  # (leaves, slots, slots), of xx'
    slopes: Floats  # (U, c)
    products: Floats  # (U, P, slots), of the slopes in the inputs, times x


def path_nodes(rules: list[Rule]) -> Floats:
    """Every combination (slots, S) of the levels' nodes. Those of the first change fastest."""
    nodes = rules[0].nodes
    for own, _ in rules[1:]:
        nodes = np.vstack([np.tile(nodes, own.shape[1]), own.repeat(nodes.shape[1], axis=1)])
    return nodes


def _sums(values: Floats, starts: Ints) -> Floats:
    return values if len(starts) > len(values) else np.add.reduceat(values, starts[:-1])


def _up_and_down(log: Floats, starts: list[Ints], rules: list[Rule]) -> tuple[Floats, Floats]:
    """From each leaf's log-integrand (leaves, S), each root's log-integral and each node's weight.

    `starts` has, for each level but the last, where each node's children start.
    """
    given_above = []
    for depth in reversed(range(len(rules))):
        weights = rules[depth].log_weights
        log = log.reshape(len(log), len(weights), -1) + weights[:, None]
        top = np.maximum(log.max(1, keepdims=True), np.finfo(float).min / 1e10)
        shares = np.exp(log - top)
        total = shares.sum(1, keepdims=True)
        given_above.append(shares / np.maximum(total, 1))
        log = (top + np.log(total))[:, 0]
        if depth:
            log = _sums(log, starts[depth - 1])
    weights = given_above.pop()[..., 0]
    for children in starts:
        own = given_above.pop()
        weights = (own * weights.repeat(lengths_of(children), axis=0)[:, None]).reshape(
            len(own), -1
        )
    return log[:, 0], weights


def _children(levels: tuple[Level, ...], leaves: slice) -> list[Ints]:
    """For each level but the last, where each node's children start, within some whole trees."""
    within = []
    for level in levels:
        first, last = level.node_start.searchsorted([leaves.start, leaves.stop])
        within.append(level.node_start[first : last + 1])
    return [below.searchsorted(above) for above, below in pairwise(within)]


class Quadrature:
    """The nodes of one rule, placed about the mode."""

    def __init__(self, integrand: Integrand, mode: Mode, tree: Tree, points: int) -> None:
        assert isinstance(mode.factor, TreeFactor)
        self._integrand = integrand
        self._tree = tree
        self._rules = [rule(level.width, points) for level in tree.levels]
        nodes = path_nodes(self._rules)
        self._nodes = np.vstack([np.ones(nodes.shape[1]), nodes])  # the 1 carries the mode
        self._placing = np.concatenate([mode.point.u, mode.factor.root], axis=2)
        moves = integrand.mix(self._placing, integrand.loadings)
        self._moves = np.ascontiguousarray(np.moveaxis(moves, 0, 2))  # (U, P, 1 + slots)

    def chunks(self) -> Iterator[slice]:
        """The leaves of a few whole trees at a time."""
        roots = self._tree.levels[0].node_start
        cost = np.add.reduceat(self._integrand.units.cost, self._integrand.leaves.start[roots[:-1]])
        piece = (cost.cumsum() - cost) * self._nodes.shape[1] // _CHUNK
        cuts = roots[[0, *(np.flatnonzero(np.diff(piece)) + 1), -1]].tolist()
        return (slice(first, last) for first, last in pairwise(cuts))

    def effects(self, leaves: slice) -> Floats:
        """u at every node: shape (leaves, slots, S)."""
        return _at_nodes(self._placing[leaves], self._nodes)

    def weighed(self, leaves: slice) -> tuple[Floats, Floats, Floats]:
        """Each root's log-integral, the weights (leaves, S), and the units' slopes (c, U, S)."""
        integrand = self._integrand
        starts = integrand.leaves.start[leaves.start : leaves.stop + 1]
        units = slice(starts[0], starts[-1])
        log, slopes = integrand.units(units, _at_nodes(self._moves[units], self._nodes))
        if not np.isfinite(log.sum() + slopes.sum()):  # as happens at far nodes
            usable = np.isfinite(log) & np.isfinite(slopes).all(0)
            log, slopes = np.where(usable, log, -np.inf), np.where(usable, slopes, 0.0)
        prior = (integrand.share[leaves].mT @ self.effects(leaves) ** 2)[:, 0]
        log = _sums(log, starts - starts[0]) - prior / 2
        return *_up_and_down(log, _children(self._tree.levels, leaves), self._rules), slopes

    def _expect(self, leaves: slice) -> Expectations:
        with np.errstate(all="ignore"):  # which a thread does not inherit
            of_roots, weights, slopes = self.weighed(leaves)
        starts = self._integrand.leaves.start[leaves.start : leaves.stop + 1]
        roots = self._tree.component[leaves]
        log = np.zeros(len(weights))
        log[np.diff(roots, prepend=-1) > 0] = of_roots
        nodes = self._nodes
        weighted_nodes = weights[:, None] * nodes[1:]
        of_x = _at_nodes(weighted_nodes, nodes.T)
        weighted = slopes * (
            weights if len(weights) == slopes.shape[1] else weights[owners(starts - starts[0])]
        )
        of_slopes = np.moveaxis(_at_nodes(weighted, nodes.T), 0, 1)
        products = of_slopes[:, : self._integrand.inputs, 1:]
        return Expectations(log, of_x[..., :1], of_x[..., 1:], of_slopes[..., 0], products)

    def expectations(self) -> Expectations:
        """Over all the leaves."""
        chunks = list(self.chunks())
        pieces = map_chunks(lambda chunk: self._expect(chunks[chunk]), len(chunks))
        return Expectations(*map(np.concatenate, zip(*pieces, strict=True)))


def _at_nodes(stack: Floats, matrix: Floats) -> Floats:
    """`stack @ matrix`, as one product and not one for each of the stack."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:-1], -1)
