"""Roots and conditional distributions of the clusters' correlation matrices, in reduced form.

With o_k rows of class k observed, the class means (times √o_k) have covariance
C_kl = ρ_kl √(o_k o_l) + [k = l](1 − ρ_kk), and contrasts within class k have variance 1 − ρ_kk.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..runtime.errors import SingularError
from ..runtime.threads import serial_blas
from .arrays import Floats, Ints, owners, run_starts
from .layout import Layout
from .margins import ByClass

# Matrix entries held at once.
_BATCH = 2_000_000
# Eigenvalues below rounding error are noise, and are raised to this.
_FLOOR = 1e-15
# An eigenvalue further below zero than this cannot be put down to rounding.
_ROUNDING = 1e-8


class _Batch(NamedTuple):
    """Consecutive clusters with K classes each."""

    clusters: slice
    rows: slice
    cell: Ints  # (rows,) cluster × K + class
    seen: Ints  # (clusters, K)
    group: Ints  # (clusters,) into the arrays below
    rho: Floats  # (groups, K, K)
    values: Floats  # (groups, K)
    vectors: Floats  # (groups, K, K)

    def totals(self, e: Floats) -> Floats:
        """Sums of e (c, N) by class, over √o: shape (clusters, K, c)."""
        sums = [np.bincount(self.cell, column, self.seen.size) for column in e[:, self.rows]]
        scaled = np.stack(sums, -1) / np.sqrt(np.maximum(self.seen, 1)).reshape(-1, 1)
        return np.asarray(scaled.reshape(*self.seen.shape, -1))

    def power(self, exponent: float) -> Floats:
        """C to a power, for each group."""
        return (self.vectors * self.values[:, None] ** exponent) @ self.vectors.mT


def _batches(layout: Layout, rho: Floats) -> Iterator[_Batch]:
    owner = layout.cluster
    classes = layout.classes[layout.pattern]
    runs = run_starts(classes)
    for begin, end in pairwise(runs):
        k = int(classes[begin])
        places = layout.pair_index(0, np.arange(k))
        step = max(1, _BATCH // k**2)
        for first in range(begin, end, step):
            clusters = slice(first, min(first + step, end))
            rows = slice(layout.row_start[first], layout.row_start[clusters.stop])
            cell = (owner[rows] - first) * k + layout.row_class[rows]
            seen = np.bincount(cell, minlength=(clusters.stop - first) * k).reshape(-1, k)
            starts = run_starts(layout.group_end[clusters])
            leaders = starts[:-1]
            block = rho[layout.pair_start[layout.pattern[first + leaders], None, None] + places]
            root = np.sqrt(seen[leaders])
            c = block * root[:, None] * root[..., None] + np.eye(k) * (1 - block)
            values, vectors = np.linalg.eigh(c)
            if values.min() < -_ROUNDING:
                raise SingularError(
                    "The fitted correlations do not form a valid matrix for a cluster of this "
                    "size: a negative correlation cannot be shared by so many rows."
                )
            values = np.maximum(values, _FLOOR)
            yield _Batch(clusters, rows, cell, seen, owners(starts), block, values, vectors)


def power(layout: Layout, rho: Floats, e: Floats, exponent: float) -> Floats:
    """Each cluster's R, raised to a power, times its rows of e (c, N). The root is symmetric."""
    product = np.empty(e.shape)
    with serial_blas():
        for batch in _batches(layout, rho):
            totals = batch.totals(e)
            root = np.sqrt(batch.seen.ravel()[batch.cell])
            moved = batch.power(exponent)[batch.group] @ totals
            before, after = (a.reshape(-1, len(e))[batch.cell].T / root for a in (totals, moved))
            noise = 1 - np.diagonal(batch.rho, axis1=1, axis2=2)[batch.group].ravel()[batch.cell]
            contrasts = (e[:, batch.rows] - before) * np.maximum(noise, _FLOOR) ** exponent
            product[:, batch.rows] = after + contrasts
    return product


def triangular(layout: Layout, rho: Floats, e: Floats) -> Floats:
    """As `power` with an exponent of ½, but with the Cholesky factor of C, which is far quicker."""
    margins = layout.margins
    matrix = margins.expand(rho, 1.0)
    shared = margins.reduce(matrix)
    with serial_blas():
        for _, _, entries, size in margins.runs():
            # `Margins.times` applies the transpose.
            shared[entries] = np.linalg.cholesky(shared[entries].reshape(-1, size, size)).mT.ravel()
    shared /= margins.scale
    excess = np.sqrt(np.maximum(matrix.excess, _FLOOR))
    shared[margins.diagonal] -= excess / margins.seen
    return margins.times(ByClass(shared, excess), e)


def condition(
    layout: Layout, rho: Floats, e: Floats, cluster: Ints, row_class: Ints
) -> tuple[Floats, Floats]:
    """Regress unobserved rows, given by cluster and class, on their cluster's observed rows.

    Returns r'R⁻¹e (c, T) and 1 − r'R⁻¹r (T,), where r is a row's correlation with the observed.
    """
    mean = np.empty((len(e), len(cluster)))
    variance = np.empty(len(cluster))
    with serial_blas():
        for batch in _batches(layout, rho):
            leaders = run_starts(batch.group)[:-1]
            cross = batch.rho * np.sqrt(batch.seen[leaders])[:, None]
            weights = cross @ batch.power(-1)
            here = (cluster >= batch.clusters.start) & (cluster < batch.clusters.stop)
            i = cluster[here] - batch.clusters.start
            k = row_class[here]
            mean[:, here] = (weights[batch.group] @ batch.totals(e))[i, k].T
            variance[here] = 1 - (weights * cross).sum(-1)[batch.group[i], k]
    return mean, np.maximum(variance, 0)
