"""Effects on a tree: each *level* divides the groups of the one above, down to the leaves.

A leaf has slots for every effect on its path from the root. Eliminating the levels from the last
to the first leaves no fill, so the time is linear in the leaves.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...core import batched
from ...core.arrays import Floats, Ints, owners, ranks, run_starts
from .base import Slots


class Level(NamedTuple):
    """The nodes at one depth of the tree."""

    own: slice  # the slots of a node's own effects; those before are its ancestors'
    node_start: Ints  # (nodes + 1,), into the leaves

    @property
    def width(self) -> int:
        """The number of effects that each node has."""
        return int(self.own.stop - self.own.start)


class TreeFactor(NamedTuple):
    """H⁻¹ = TT', where an effect's row of T involves only the effects above it and beside it."""

    root: Floats  # (leaves, slots, slots), T among each leaf's slots: lower triangular
    slots: Slots

    @property
    def logdet(self) -> Floats:
        diagonal = np.diagonal(self.root, axis1=1, axis2=2)
        return np.asarray(-2 * (self.slots.share * np.log(diagonal)).sum(1))

    @property
    def covariance(self) -> Floats:
        return self.root @ self.root.mT

    def solve(self, parts: Floats) -> Floats:
        return self.root @ self.slots.total(self.root.mT @ parts)


@dataclass(frozen=True)
class Tree:
    """The levels, from the roots down. The nodes of the last are the leaves."""

    levels: tuple[Level, ...]

    @cached_property
    def component(self) -> Ints:
        return owners(self.levels[0].node_start)

    @cached_property
    def _by_level(self) -> list[Slots]:
        return [
            Slots(owners(level.node_start)[:, None] * level.width + np.arange(level.width))
            for level in self.levels
        ]

    @cached_property
    def slots(self) -> Slots:
        effects: list[Ints] = []
        for slots in self._by_level:
            effects.append(slots.effect + (effects[-1].max() + 1 if effects else 0))
        return Slots(np.hstack(effects))

    def factor(self, blocks: Floats) -> TreeFactor:
        share = self.slots.share
        front = blocks + share[..., None] * np.eye(share.shape[1])
        root = np.zeros(front.shape)
        for level, slots in zip(self.levels[::-1], self._by_level[::-1], strict=True):
            own, above = level.own, slice(level.own.start)
            rows = slots.total(front[:, own, : own.stop])
            inverse = rows[..., own].copy()
            batched.invert_stack(inverse)
            root[:, own, own] = np.linalg.cholesky(inverse) if level.width > 1 else inverse**0.5
            if own.start:
                regression = -inverse @ rows[..., above]
                root[:, own, above] = regression
                front[:, above, above] += share[:, own.start, None, None] * (
                    rows[..., above].mT @ regression
                )
        for level in self.levels[1:]:
            above = slice(level.own.start)
            root[:, level.own, above] = root[:, level.own, above] @ root[:, above, above]
        return TreeFactor(root, self.slots)


def _connected(groupings: list[Ints]) -> Ints:
    """The smallest sets of rows that divide no group of any grouping, in the order of the first."""
    first, *others = groupings
    count = int(first.max()) + 1
    if all(ranks(other, first).max() == other.max() for other in others):
        return first
    ends = np.cumsum([count, *(other.max() + 1 for other in others)])
    to = np.concatenate([other + start for other, start in zip(others, ends, strict=False)])
    links = (np.tile(first, len(others)), to)
    graph = sparse.coo_array((np.ones(len(to)), links), shape=(ends[-1], ends[-1]))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1][first], np.int64)


def nodes_of(groupings: list[Ints]) -> dict[int, Ints]:
    """For each grouping, from the top of the tree down, the node in which its effects lie.

    The one with the fewest groups goes first. Its nodes are its groups, unless it is crossed with
    one below: then a node holds as many of them as it needs to contain that one's groups.
    """
    order = sorted(range(len(groupings)), key=lambda i: groupings[i].max())
    return {i: _connected([groupings[j] for j in order[k:]]) for k, i in enumerate(order)}


def tree_of(nodes: list[Ints], widths: list[int]) -> tuple[Tree, Ints, Ints]:
    """The tree of terms with these nodes and numbers of slots, given from the top down.

    Also returns the rows in the order of the leaves, and where each leaf starts among them.
    """
    order = np.lexsort(nodes[::-1])
    leaf_start = run_starts(nodes[-1][order])
    first_rows = order[leaf_start[:-1]]
    levels: list[Level] = []
    end = 0
    for node, width in zip(nodes, widths, strict=True):
        node_start = run_starts(node[first_rows])
        begin, end = end, end + width
        if levels and len(levels[-1].node_start) == len(node_start):  # the same nodes
            begin = levels.pop().own.start
        levels.append(Level(slice(begin, end), node_start))
    return Tree(tuple(levels)), order, leaf_start
