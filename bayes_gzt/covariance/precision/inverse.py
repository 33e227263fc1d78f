"""Any entries of H⁻¹, and draws with that covariance, without forming it.

A *place* names one slot of one leaf: it is leaf × slots + slot.
"""

import numpy as np
from scipy import linalg, sparse

from ...core.arrays import Floats, Ints, owners
from .base import Factor
from .nested import TreeFactor
from .sparse import SparseFactor

# Numbers held at once.
_MOST_VALUES = 4_000_000


def _on_a_tree(factor: TreeFactor, first: Ints, second: Ints) -> Floats:
    """Two leaves are correlated through the effects that both their paths have."""
    effect = factor.slots.effect
    width = effect.shape[1]
    roots = factor.root.reshape(-1, width)
    values = np.zeros(len(first))
    (related,) = np.nonzero(effect[first // width, 0] == effect[second // width, 0])
    first, second = first[related], second[related]
    common = effect[first // width] == effect[second // width]
    values[related] = (roots[first] * roots[second] * common).sum(1)
    return values


def _following(factor: SparseFactor) -> sparse.csr_array:
    """G (effects, shared): how the mean of each effect follows the shared ones."""
    pattern = factor.pattern
    local = owners(pattern.start) * pattern.width + np.arange(pattern.width)[:, None]
    cells = (local.ravel(), np.tile(pattern.touched, pattern.width))
    shape = (pattern.clusters * pattern.width, pattern.count)
    of_local = sparse.csr_array((-factor.regression.ravel(), cells), shape)
    return sparse.vstack([of_local, sparse.eye_array(pattern.count)], format="csr")


def _through_shared(factor: SparseFactor, first: Ints, second: Ints) -> Floats:
    """H⁻¹ is GCG' for the covariance C of the shared effects, plus each local block's inverse."""
    pattern = factor.pattern
    effect = pattern.slots.effect.ravel()
    following = _following(factor)
    count = following.shape[0]
    # Local effects have the lower numbers and the longer rows of G, so they are multiplied once.
    ends = effect[first], effect[second]
    low, high = np.minimum(*ends), np.maximum(*ends)
    pairs, pair = np.unique(low * count + high, return_inverse=True)
    low, high = np.divmod(pairs, count)
    distinct, starts, number = np.unique(low, return_index=True, return_inverse=True)
    starts = np.append(starts, len(low))

    half = linalg.lapack.dpotri(factor.root)[0].T  # only its lower triangle is valid
    shared = np.where(np.tri(pattern.count, dtype=bool), half, half.T)
    values = np.empty(len(pairs))
    step = 1 + _MOST_VALUES // pattern.count
    for begin in range(0, len(distinct), step):
        chosen = slice(starts[begin], starts[min(begin + step, len(distinct))])
        left = following[distinct[begin : begin + step]] @ shared
        right = following[high[chosen]].tocoo()
        products = right.data * left[number[chosen][right.row] - begin, right.col]
        values[chosen] = np.bincount(right.row, products, right.shape[0])

    if pattern.width:
        cluster, slot = np.divmod(np.array([low, high]), pattern.width)
        local = (cluster[0] == cluster[1]) & (cluster[1] < pattern.clusters)
        values[local] += factor.local[cluster[0, local], *slot[:, local]]
    return values[pair]


def entries(factor: Factor, first: Ints, second: Ints) -> Floats:
    """H⁻¹ at pairs of places. The two broadcast."""
    first, second = np.broadcast_arrays(first, second)
    within = factor.covariance
    width = within.shape[1]
    values = within.reshape(-1, width)[first, second % width]
    apart = first // width != second // width
    if not apart.any():
        return values
    if isinstance(factor, TreeFactor):
        values[apart] = _on_a_tree(factor, first[apart], second[apart])
    else:
        assert isinstance(factor, SparseFactor)
        values[apart] = _through_shared(factor, first[apart], second[apart])
    return values


def noise(factor: Factor, rng: np.random.Generator, size: int) -> Floats:
    """Draws (leaves, slots, size) from N(0, H⁻¹)."""
    if isinstance(factor, TreeFactor):
        effect = factor.slots.effect
        return np.asarray(factor.root @ rng.standard_normal((effect.max() + 1, size))[effect])
    assert isinstance(factor, SparseFactor)
    pattern = factor.pattern
    standard = rng.standard_normal((pattern.count, size))
    draws = _following(factor) @ linalg.solve_triangular(factor.root, standard, check_finite=False)
    standard = rng.standard_normal((pattern.clusters, pattern.width, size))
    draws[: -pattern.count] += (np.linalg.cholesky(factor.local) @ standard).reshape(-1, size)
    return np.asarray(draws[pattern.slots.effect])
