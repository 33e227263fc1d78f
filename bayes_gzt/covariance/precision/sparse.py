"""Local effects, which belong to one cluster each, beside shared ones in any pattern.

H is block diagonal in the local effects. Eliminating them leaves a dense matrix in the shared ones,
so the time is linear in the clusters and cubic in the shared effects.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ...core import batched
from ...core.arrays import Floats, Ints, run_starts
from ...core.kernels.jit import call
from ...runtime.errors import SingularError
from . import kernels
from .base import Slots


class Sparse:
    """A leaf lies within one cluster. H is stored in three pieces, end to end.

    They are each cluster's local block (n, Q, Q); the coupling (Q, T) of those effects to the
    shared ones that their cluster touches; and the shared block (q, q), as a lower triangle.
    """

    def __init__(self, cluster: Ints, number: Ints, shared: Ints) -> None:
        """`number` (leaves, slots) counts within a cluster, or overall in the `shared` slots."""
        is_shared = np.isin(np.arange(number.shape[1]), shared)
        self.clusters = n = int(cluster.max()) + 1
        self.width = width = int(number[:, ~is_shared].max(initial=-1)) + 1
        self.count = count = int(number[:, shared].max()) + 1
        self.slots = Slots(number + np.where(is_shared, n * width, width * cluster[:, None]))
        self.component = np.zeros(len(cluster), np.int64)

        keys = cluster[:, None] * count + number[:, shared]
        distinct, inverse = np.unique(keys, return_inverse=True)
        self.touched = distinct % count
        self.start = run_starts(distinct // count)
        self.ends = np.cumsum([n * width**2, width * len(distinct), count**2])

        touch = np.zeros_like(number)
        touch[:, shared] = inverse.reshape(keys.shape)
        self.place = np.empty((*number.shape, number.shape[1]), np.int64)
        for slot, own in enumerate(number.T[..., None]):
            if is_shared[slot]:
                lower = np.maximum(own, number) * count + np.minimum(own, number)
                with_shared = self.ends[1] + lower
                with_local = self.ends[0] + number * len(distinct) + touch[:, slot, None]
            else:
                with_shared = self.ends[0] + own * len(distinct) + touch
                with_local = (cluster[:, None] * width + own) * width + number
            self.place[:, slot] = np.where(is_shared, with_shared, with_local)

    @cached_property
    def by_shared(self) -> Slots:
        """Adds up what the clusters have for each shared effect."""
        return Slots(self.touched[:, None])

    def factor(self, blocks: Floats) -> "SparseFactor":
        entries = np.bincount(self.place.ravel(), blocks.ravel(), self.ends[-1])
        local, coupling, shared = np.split(entries, self.ends[:-1])
        # Both triangles of a leaf's matrix have gone to the one that is stored.
        entries[self.ends[0] :] /= 2
        shared[:: self.count + 1] = 2 * shared[:: self.count + 1] + 1
        return SparseFactor(
            self,
            local.reshape(self.clusters, self.width, self.width) + np.eye(self.width),
            coupling.reshape(self.width, len(self.touched)),
            shared.reshape(self.count, self.count),
        )


class SparseFactor:
    """The inverse of each local block, and the Cholesky factor of what the shared block keeps."""

    def __init__(self, pattern: Sparse, local: Floats, coupling: Floats, shared: Floats) -> None:
        self.pattern = pattern
        of_local = batched.invert_stack(local).sum()
        self.local = local
        self.regression = batched.mix(pattern.start, local, coupling)
        touched = (pattern.start, pattern.touched)
        call(kernels.subtract_outer, *touched, coupling, self.regression, shared)
        self.root, failed = lapack.dpotrf(shared.T, clean=False, overwrite_a=True)
        total = of_local + 2 * np.log(np.abs(self.root.diagonal())).sum()
        if failed or not np.isfinite(total):
            raise SingularError("The precision of the random effects is not positive definite.")
        self.logdet = np.full(len(pattern.component), total / len(pattern.component))

    def solve(self, parts: Floats) -> Floats:
        pattern = self.pattern
        columns = parts.shape[-1]
        if not columns:
            return parts
        vectors = pattern.slots.by_effect(parts)
        local = vectors[: -pattern.count].reshape(pattern.clusters, pattern.width, columns)
        explained = batched.mix(pattern.start, local, self.regression)
        left = vectors[-pattern.count :] - pattern.by_shared.by_effect(explained.T[:, None])
        shared = lapack.dpotrs(self.root, left)[0]
        pulled = batched.gram(pattern.start, self.regression, shared[pattern.touched].T)
        local = self.local @ local - pulled
        return np.vstack([local.reshape(-1, columns), shared])[pattern.slots.effect]

    @cached_property
    def covariance(self) -> Floats:
        pattern = self.pattern
        shared = lapack.dpotri(self.root)[0].T
        moved = np.zeros(self.regression.shape)
        call(
            kernels.symmetric_times, pattern.start, pattern.touched, shared, self.regression, moved
        )
        local = self.local + batched.gram(pattern.start, moved, self.regression)
        entries = np.concatenate([local.ravel(), -moved.ravel(), shared.ravel()])
        return np.asarray(entries[pattern.place])
