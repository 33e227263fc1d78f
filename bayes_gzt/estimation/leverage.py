"""Coefficients that one row or one cluster alone determines, and so fits without error."""

import numpy as np

from ..core.arrays import Floats, Ints, owners
from ..core.parameters import Block
from ..likelihood.likelihood import Likelihood
from .boundary import columns_of
from .information import inverse_root
from .shards import Lone, Shards

# A leverage above this is 1, but for rounding error.
FULL_LEVERAGE = 1 - 1e-8


def _columns(shard: Likelihood, part: Block) -> tuple[Floats, Ints]:
    """A part's columns (k, rows or pairs), and where each cluster's or pattern's start."""
    layout = shard.layout
    if part == "correlation":
        return layout.w.T * np.sqrt(layout.pair_weights()), layout.pair_start
    return columns_of(shard, part), layout.row_start


def _gram(shard: Likelihood, part: Block) -> Floats:
    columns, _ = _columns(shard, part)
    return columns @ columns.T


def _whitening(shards: Shards, part: Block) -> Floats:
    """The coordinates in which a part's ordinary columns are orthonormal over all the shards."""
    design = shards.design
    ordinary = np.eye(design.blocks.count(part))[:, design.likelihood.ordinary[design.blocks[part]]]
    if shards.in_memory and part != "correlation":  # a design's own have mean square 1 already
        return ordinary / np.sqrt(shards.n_obs)
    return inverse_root(shards.sum(_gram, part), ordinary)


def _lone_row(shard: Likelihood, whitening: Floats) -> Lone | None:
    z = np.dot(whitening.T, shard.covariance.z)
    for row in np.flatnonzero(np.einsum("qn,qn->n", z, z) > FULL_LEVERAGE):
        if shard.x[:, row].any() and shard.family.exact(shard.y, shard.known)[row]:
            return Lone(whitening @ z[:, row], int(row))
    return None


def lone_row(shards: Shards) -> Lone | None:
    """A row that has a variance of its own, and that the mean could fit exactly."""
    if not shards.design.blocks.count("variance"):
        return None
    return shards.first(_lone_row, _whitening(shards, "variance"))


def _lone_cluster(shard: Likelihood, part: Block, whitening: Floats) -> Lone | None:
    layout = shard.layout
    columns, starts = _columns(shard, part)
    columns = whitening.T @ columns
    traces = np.bincount(owners(starts), (columns**2).sum(0), len(starts) - 1)
    suspects = traces > FULL_LEVERAGE
    first_rows = starts
    if part == "correlation":  # its columns describe a pattern, which clusters may share
        suspects &= np.diff(layout.cluster_start) == 1
        first_rows = layout.row_start[layout.cluster_start]
    for i in np.flatnonzero(suspects):
        block = columns[:, starts[i] : starts[i + 1]]
        values, vectors = np.linalg.eigh(block @ block.T)
        if values[-1] > FULL_LEVERAGE:
            return Lone(whitening @ vectors[:, -1], int(first_rows[i]))
    return None


def lone_cluster(shards: Shards, part: Block) -> Lone | None:
    """A cluster that alone determines some combination of a part's coefficients."""
    if not shards.design.blocks.count(part):
        return None
    return shards.first(_lone_cluster, part, _whitening(shards, part))
