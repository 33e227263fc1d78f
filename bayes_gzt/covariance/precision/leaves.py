"""Random terms laid out for a factor of H: as a tree, or as local and shared effects."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Ints, ranks
from ...core.layout import Layout
from ...structures.random_terms import RandomTerms, numbered_within
from .base import Precision
from .nested import Level, Tree, nodes_of, tree_of
from .sparse import Sparse


class Leaves(NamedTuple):
    """The *units* of the data, which are its rows or its clusters, in the order of their leaves.

    Given the effects, units are independent.
    """

    precision: Precision
    terms: RandomTerms  # with groups numbered within a leaf's path, so that its slots are theirs
    slot: Ints  # (slots,), where each of those lies among the leaf's slots
    units: Ints
    start: Ints  # (leaves + 1,), into `units`


def _renumbered(terms: RandomTerms, groupings: list[Ints], nodes: list[Ints]) -> RandomTerms:
    """The terms with each one's groups numbered within its nodes."""
    numbers = map(numbered_within, nodes, groupings)
    return RandomTerms(
        tuple(
            term._replace(group=number, copies=int(number.max()) + 1)
            for term, number in zip(terms.terms, numbers, strict=True)
        )
    )


def nested_rows(terms: RandomTerms, layout: Layout) -> Leaves:
    """Rows as units, on the tree that their groups make, whatever the clusters."""
    groupings = [term.codes(layout.cluster) for term in terms.terms]
    nodes = nodes_of(groupings)
    terms = _renumbered(terms, groupings, [nodes[i] for i in range(len(groupings))])
    slots = [terms.places[i][2].ravel() for i in nodes]
    tree, rows, start = tree_of(list(nodes.values()), list(map(len, slots)))
    return Leaves(tree, terms, np.argsort(np.concatenate(slots)), rows, start)


def whole_clusters(terms: RandomTerms, layout: Layout) -> Leaves:
    """Clusters as units, each with effects of its own alone."""
    each = np.arange(len(layout.sizes) + 1)
    tree = Tree((Level(slice(0, terms.width), each),))
    return Leaves(tree, terms, np.arange(terms.width), each[:-1], each)


def crossed(terms: RandomTerms, layout: Layout, by_row: bool) -> Leaves:
    """Rows or clusters as units and as leaves, where some terms span clusters."""
    within_clusters = terms
    unit = layout.cluster
    if by_row:
        unit = np.arange(len(unit))
        terms = RandomTerms(tuple(t._replace(group=0 * t.group, copies=1) for t in terms.terms))
    number = np.empty((unit[-1] + 1, terms.width), np.int64)
    shared = []
    counts = {True: 0, False: 0}  # of the shared effects so far, and of a cluster's local ones
    for term, of_clusters, (q, _, slots) in zip(
        terms.terms, within_clusters.terms, terms.places, strict=True
    ):
        group = of_clusters.group if term.level is None else ranks(term.level)
        # A slot that no row loads on may hold any effect that its cluster has.
        held = np.empty((len(number), term.copies), np.int64)
        held[unit] = group[:, None]
        held[unit, term.group] = group
        number[:, slots] = counts[term.spans] + held[..., None] * q + np.arange(q)
        counts[term.spans] += q * (int(group.max()) + 1)
        shared += slots.ravel().tolist() * term.spans
    cluster = layout.cluster if by_row else np.arange(len(number))
    each = np.arange(len(number) + 1)
    precision = Sparse(cluster, number, np.array(shared))
    return Leaves(precision, terms, np.arange(terms.width), each[:-1], each)
