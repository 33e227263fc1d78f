"""Cluster-robust covariances, and the degrees of freedom of Bell and McCaffrey (2002).

In coordinates where the mean's information is I, cluster i holds a share G_i of it. CR2 then
multiplies the cluster's score by (I − G_i)^(−½), so no m × m matrix is needed.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Flags, Floats
from ...estimation.leverage import FULL_LEVERAGE, lone_cluster
from ...estimation.shards import Shards
from ...likelihood import mean_information
from ...likelihood.likelihood import Likelihood
from ...runtime.errors import listed

# Below this trace of G, three terms of the series of (I − G)^(−½) are exact to 1e-13.
_SLIGHT = 5e-5
# Numbers in one array of the G_i.
_MOST_VALUES = 4_000_000


@dataclass(frozen=True)
class _Batch:
    """Some consecutive clusters."""

    shares: Floats  # (n, p, p), each G_i

    @cached_property
    def adjustments(self) -> Floats:
        """Each (I − G_i)^(−½), with zero in a direction that the cluster alone determines."""
        adjustments = np.empty_like(self.shares)
        large = np.trace(self.shares, axis1=1, axis2=2) > _SLIGHT
        slight = self.shares[~large]
        adjustments[~large] = np.eye(slight.shape[1]) + slight / 2 + 3 / 8 * slight @ slight
        values, vectors = np.linalg.eigh(self.shares[large])
        factors = (values < FULL_LEVERAGE) / np.sqrt(1 - np.minimum(values, FULL_LEVERAGE))
        adjustments[large] = vectors * factors[:, None] @ vectors.mT
        return adjustments


class Leverage:
    """The G_i of a shard, in batches that take little memory."""

    def __init__(self, shards: Shards, phi: Floats, mean_root: Floats) -> None:
        """`mean_root` (p, free) is the root of the mean's model-based covariance."""
        self._phi = phi
        self._mean_root = mean_root
        # A table in memory keeps them for later contrasts. A worker computes them each time.
        self._kept = list(self._computed(shards.design.likelihood)) if shards.in_memory else None

    def _computed(self, shard: Likelihood) -> Iterator[_Batch]:
        clusters = _MOST_VALUES / max(len(self._mean_root), 1) ** 2
        for batch in shard.shards(int(clusters * shard.layout.sizes.mean())):
            yield _Batch(mean_information.by_cluster(batch, self._phi, self._mean_root))

    def batches(self, shard: Likelihood) -> Iterable[_Batch]:
        """In the order of the shard's clusters."""
        return self._kept or self._computed(shard)


def _triangle(*rows: Floats) -> Floats:
    """A triangular matrix with the same cross-product as these rows together."""
    return np.linalg.qr(np.vstack(rows), mode="r")


def _root_of_meat(
    shard: Likelihood,
    phi: Floats,
    scores: Floats,
    bread: Floats,
    centre: Floats,
    adjust: tuple[Leverage, Flags] | None,
) -> Floats:
    if not len(scores):
        curvature = shard.curvature(phi)
        assert curvature is not None
        scores = curvature.scores
    scores = scores @ bread - centre
    if adjust:
        leverage, of_mean = adjust
        remaining = scores
        for batch in leverage.batches(shard):
            rows, remaining = np.split(remaining, [len(batch.shares)])  # views of the scores
            rows[:, of_mean] = np.matvec(batch.adjustments, rows[:, of_mean])
    return _triangle(scores)


def root(
    shards: Shards,
    phi: Floats,
    scores: Floats,
    bread: Floats,
    adjust: tuple[Leverage, Flags] | None,
) -> Floats:
    """The root of the robust covariance, given `bread`, that of the model-based one.

    `scores` are each cluster's; if it has no rows, each shard computes its own. For CR2, `adjust`
    gives the leverages and the mean's columns in the bread.
    """
    total = scores.sum(0) if len(scores) else shards.objective().score(phi)
    centre = total @ bread / shards.n_clusters  # under REML the covariance's is not zero
    return bread @ shards.reduce(_triangle, _root_of_meat, phi, scores, bread, centre, adjust).T


def _moments(
    shard: Likelihood, leverage: Leverage, contrasts: Floats, adjusted: bool
) -> tuple[Floats, Floats, Floats]:
    """For each contrast a, the sums over clusters that give tr Γ and tr Γ².

    With b = (I − G)^(−½)a and u = Gb, they are of b'u − u'u, of b'u (b'u − 2u'u), and of uu'.
    """
    count, p = contrasts.shape
    traces, squares = np.zeros((2, count))
    products = np.zeros((count, p, p))
    for batch in leverage.batches(shard):
        for begin in range(0, count, p):  # so that no array is larger than the batch
            chosen = slice(begin, begin + p)
            b = batch.adjustments @ contrasts[chosen].T if adjusted else contrasts[chosen].T
            u = batch.shares @ b
            cross = (b * u).sum(1)
            lengths = (u * u).sum(1)
            traces[chosen] += (cross - lengths).sum(0)
            squares[chosen] += (cross * (cross - 2 * lengths)).sum(0)
            by_contrast = np.ascontiguousarray(u.T)
            products[chosen] += by_contrast @ by_contrast.mT
    return traces, squares, products


def degrees_of_freedom(
    shards: Shards, leverage: Leverage, contrasts: Floats, adjusted: bool
) -> Floats:
    """(tr Γ)² / tr Γ², where Γ is the covariance of the clusters' terms under the model.

    `contrasts` (c, free) have unit length in the coordinates of the mean's root.
    """
    traces, squares, products = shards.sum(_moments, leverage, contrasts, adjusted)
    squares = squares + (products**2).sum((1, 2))
    return np.asarray(traces**2 / np.where(squares > 0, squares, np.nan))


def lone_warning(shards: Shards) -> str:
    """The warning of coefficients that one cluster alone determines; empty if there are none."""
    design = shards.design
    for part in design.formulas:
        if lone := lone_cluster(shards, part):
            terms = design.terms_along(design.blocks.join({part: lone.direction}))
            return (
                f"The robust standard errors of {listed(terms)} are too small: they rest on one "
                f"cluster only, {shards.cluster_name(lone.row)}. Use the model-based errors for "
                "them, or remove the term."
            )
    return ""
