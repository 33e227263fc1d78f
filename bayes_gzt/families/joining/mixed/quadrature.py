"""The integral about the mode m, level by level.

With u = m + Tx and TT' = H⁻¹, the effects of a node depend on x only along its path. So the
integral over each leaf's own x can be taken for every node of the levels above, and so on up. A row
is then evaluated once for each combination of nodes along its own path.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....core.arrays import Floats, Ints, lengths_of
from ....core.kernels.jit import call
from ....covariance.precision.nested import Level, Tree, TreeFactor
from ....runtime.threads import map_chunks
from . import kernels
from .mode import Integrand, Mode
from .rules import Rule, rule

# Rows times nodes in one piece of work, whose arrays then stay in the processor's cache.
_CHUNK = 40_000
# Once it has freed an array of this many numbers, the C library keeps the memory of smaller ones.
# Until then it returns each to the system, and fetching it again doubles the time.
_LARGE_ARRAY = 3_000_000
# A node whose log-weight is this far below the largest has none. Tiny numbers are slow to multiply.
_NEGLIGIBLE = -60.0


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


def _up_and_down(log: Floats, starts: list[Ints], rules: list[Rule]) -> tuple[Floats, Floats]:
    """From each leaf's log-integrand (leaves, S), each root's log-integral and each node's weight.

    `starts` has, for each level but the last, where each node's children start.
    """
    given_above = []
    for depth in reversed(range(len(rules))):
        weights = rules[depth].log_weights
        log = log.reshape(len(log), len(weights), -1) + weights[:, None]
        top = np.maximum(log.max(1, keepdims=True), np.finfo(float).min / 1e10)
        log -= top
        shares = np.exp(log.clip(_NEGLIGIBLE)) * (log > _NEGLIGIBLE)
        total = shares.sum(1, keepdims=True)
        given_above.append(shares / np.maximum(total, 1))
        log = (top + np.log(total))[:, 0]
        if depth:
            of_parents = np.zeros((len(starts[depth - 1]) - 1, log.shape[1]))
            call(kernels.add_units, starts[depth - 1], log, of_parents)
            log = of_parents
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
        with_ones = np.vstack([np.ones(nodes.shape[1]), nodes])  # which carry the mode
        self._nodes = np.ascontiguousarray(with_ones)
        self._placing = np.concatenate([mode.point.u, mode.factor.root], axis=2)
        moves = integrand.mix(self._placing, integrand.loadings)
        self._moves = np.ascontiguousarray(moves.transpose(1, 2, 0))  # (U, P, 1 + slots)

    def chunks(self) -> Iterator[slice]:
        """The leaves of a few whole trees at a time."""
        roots = self._tree.levels[0].node_start
        if self._integrand.units.cost.sum() * self._nodes.shape[1] <= _CHUNK:
            return iter([slice(0, int(roots[-1]))])
        cost = np.add.reduceat(self._integrand.units.cost, self._integrand.leaves.start[roots[:-1]])
        piece = (cost.cumsum() - cost) * self._nodes.shape[1] // _CHUNK
        cuts = roots[[0, *(np.flatnonzero(np.diff(piece)) + 1), -1]].tolist()
        return (slice(first, last) for first, last in pairwise(cuts))

    def effects(self, leaves: slice) -> Floats:
        """u at every node: shape (leaves, slots, S)."""
        return self._placing[leaves] @ self._nodes

    def weighed(self, leaves: slice) -> tuple[Floats, Floats, Floats]:
        """Each root's log-integral, the weights (leaves, S), and the units' slopes (c, U, S)."""
        integrand = self._integrand
        starts = integrand.leaves.start[leaves.start : leaves.stop + 1]
        nodes = self._nodes
        log = np.empty((len(starts) - 1, nodes.shape[1]))
        prior = (self._placing[leaves], integrand.leaves.precision.slots.share[leaves])
        call(kernels.log_prior, *prior, nodes, log, np.empty(nodes.shape[1]))
        slopes = integrand.units.add(starts, self._moves[starts[0] : starts[-1]], nodes, log)
        return *_up_and_down(log, _children(self._tree.levels, leaves), self._rules), slopes

    def _expect(self, leaves: slice) -> Expectations:
        with np.errstate(all="ignore"):  # which a thread does not inherit
            of_roots, weights, slopes = self.weighed(leaves)
        nodes, inputs = self._nodes, self._integrand.inputs
        starts = self._integrand.leaves.start[leaves.start : leaves.stop + 1]
        roots = self._tree.levels[0].node_start
        log = np.zeros(len(weights))
        first = roots.searchsorted(leaves.start)
        log[roots[first : first + len(of_roots)] - leaves.start] = of_roots

        def weighed(values: Floats, by: Floats) -> Floats:
            sums = np.empty((len(values), len(by)))
            call(kernels.weigh, starts - starts[0], weights, values, by, sums)
            return sums

        of_inputs = np.stack([weighed(values, nodes) for values in slopes[:inputs]], axis=1)
        means = np.hstack([of_inputs[..., 0], *(weighed(s, nodes[:1]) for s in slopes[inputs:])])
        of_x = ((weights[:, None] * nodes[1:]).reshape(-1, nodes.shape[1]) @ nodes.T).reshape(
            len(weights), -1, len(nodes)
        )
        return Expectations(log, of_x[..., :1], of_x[..., 1:], means, of_inputs[..., 1:])

    def expectations(self) -> Expectations:
        """Over all the leaves."""
        chunks = list(self.chunks())
        np.empty(_LARGE_ARRAY)
        pieces = map_chunks(lambda chunk: self._expect(chunks[chunk]), len(chunks))
        return Expectations(*map(np.concatenate, zip(*pieces, strict=True)))
