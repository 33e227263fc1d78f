"""The Gaussian information in the mean, X'Σ⁻¹X, and how it moves with the covariance.

Each function takes `root` (p, c), and works with the c columns X root. With Pₐ = X'Σ⁻¹ ∂ₐΣ Σ⁻¹X and
Qₐᵦ = X'Σ⁻¹ ∂ₐΣ Σ⁻¹ ∂ᵦΣ Σ⁻¹X, they give all that REML, Satterthwaite and Kenward–Roger need.

Those are sums over rows. But clusters are *alike* if they have the same Σ whatever the parameters,
as the subjects of a trial often do, and a set of them needs only its dense matrices once, with the
scatter of its columns.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core import batched
from ..core.arrays import Floats, Ints, positions, run_starts
from ..covariance.covariance import Covariance
from .likelihood import Likelihood, evaluating
from .pooled import same_covariance

# Numbers in one array of slopes.
_MOST_VALUES = 4_000_000
# Numbers in the dense slopes of all the sets of alike clusters, and in the scatter of one.
_MOST_DENSE = 16_000_000
# Handling a set takes as long as moving this many numbers through the sums over rows.
_OVERHEAD = 2500


def _solved(likelihood: Likelihood, phi: Floats, root: Floats) -> tuple[Covariance, Floats, Floats]:
    moments = likelihood.moments(phi)
    x = root.T @ likelihood.standardized(moments, with_design=True)[1:]
    return moments.covariance, x, moments.covariance.solve(x).solved if len(x) else x


def by_cluster(likelihood: Likelihood, phi: Floats, root: Floats) -> Floats:
    """Each cluster's X'Σ⁻¹X: shape (n, c, c)."""
    with evaluating():
        return batched.gram(likelihood.layout.row_start, *_solved(likelihood, phi, root)[1:])


def leverages(likelihood: Likelihood, phi: Floats, root: Floats) -> Floats:
    """The trace of each cluster's X'Σ⁻¹X."""
    with evaluating():
        _, x, solved = _solved(likelihood, phi, root)
        return likelihood.layout.by_cluster(np.einsum("cn,cn->n", x, solved))


def _by_rows(
    likelihood: Likelihood, phi: Floats, root: Floats
) -> Iterator[tuple[Covariance, Floats, Floats]]:
    """Shard by shard: the covariance, F = S⁻¹X (c, N), and ∂ₐS F (k, c, N)."""
    for shard in likelihood.shards(_MOST_VALUES // max(len(likelihood.spread) * root.shape[1], 1)):
        covariance, _, solved = _solved(shard, phi, root)
        yield covariance, solved, covariance.slopes(solved)


def _alike(likelihood: Likelihood) -> list[Ints]:
    """The sets of alike clusters, in the order of their first ones."""
    leader = same_covariance(likelihood)
    order = np.argsort(leader, kind="stable")
    return np.split(order, run_starts(leader[order])[1:-1])


def _quicker_sets(likelihood: Likelihood, columns: int) -> list[Ints] | None:
    """Those sets, if they are few enough to be quicker than so many columns on every row."""
    if likelihood.spans:
        return None
    sizes = likelihood.layout.sizes
    k = len(likelihood.spread)
    work = len(likelihood.y) * k * columns
    m = int(sizes.max())
    fewest = len(np.unique(likelihood.layout.group_end))
    if 4 * fewest > len(sizes) or fewest * _OVERHEAD > work or (m * columns) ** 2 > _MOST_DENSE:
        return None
    sets = _alike(likelihood)
    dense = k * m * sum(sizes[clusters[0]] for clusters in sets)
    few = 4 * len(sets) <= len(sizes) and dense + len(sets) * _OVERHEAD <= work / 2
    return sets if few and dense <= _MOST_DENSE else None


def _by_sets(
    likelihood: Likelihood, phi: Floats, root: Floats, sets: list[Ints]
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each set of clusters with m rows: S⁻¹ (m, m), ∂ₐS (k, m, m), and the scatter of F.

    That is the sum (m, m, c, c) over the clusters of F[c, j] F[d, l].
    """
    f = _solved(likelihood, phi, root)[2]
    first = likelihood.take(np.array([clusters[0] for clusters in sets]))
    covariance = first.moments(phi).covariance
    starts = first.layout.row_start
    identity = np.equal.outer(np.arange(first.layout.sizes.max()), positions(starts)) * 1.0
    precision = covariance.solve(identity).solved
    changes = covariance.slopes(identity)
    for clusters, begin, m in zip(sets, starts, first.layout.sizes, strict=False):
        rows = likelihood.layout.row_start[clusters, None] + np.arange(m)
        columns = f.T[rows].reshape(len(clusters), -1)
        scatter = (columns.T @ columns).reshape(m, len(f), m, len(f)).transpose(0, 2, 1, 3)
        place = slice(begin, begin + m)
        yield precision[:m, place], np.ascontiguousarray(changes[:, :m, place]), scatter


def slopes(likelihood: Likelihood, phi: Floats, root: Floats) -> Floats:
    """Each Pₐ: shape (k, c, c)."""
    with evaluating():
        if sets := _quicker_sets(likelihood, root.shape[1]):
            dense = _by_sets(likelihood, phi, root, sets)
            return np.asarray(sum(np.tensordot(changes, scatter) for _, changes, scatter in dense))
        return np.sum([moved @ f.T for _, f, moved in _by_rows(likelihood, phi, root)], axis=0)


class Moves(NamedTuple):
    """How X'Σ⁻¹X moves with the k parameters of the covariance."""

    slopes: Floats  # (k, c, c), each Pₐ
    traces: Floats  # (k, k), each tr Qₐᵦ

    @property
    def lost(self) -> Floats:
        """The information (k, k) that REML lacks, if the root makes X'Σ⁻¹X the identity."""
        return self.traces - np.tensordot(self.slopes, self.slopes, ((1, 2), (1, 2))) / 2


def moves(likelihood: Likelihood, phi: Floats, root: Floats) -> Moves:
    """Each Pₐ and each tr Qₐᵦ."""
    k, c = len(likelihood.spread), root.shape[1]
    first, second = np.zeros((k, c, c)), np.zeros((k, k))
    if not first.size:
        return Moves(first, second)
    with evaluating():
        if sets := _quicker_sets(likelihood, c):
            for precision, changes, scatter in _by_sets(likelihood, phi, root, sets):
                first += np.tensordot(changes, scatter)
                around = precision @ changes @ np.trace(scatter, axis1=2, axis2=3)
                second += changes.reshape(k, -1) @ around.reshape(k, -1).T
            return Moves(first, second)
        for covariance, f, moved in _by_rows(likelihood, phi, root):
            solved = covariance.solve(moved.reshape(k * c, -1)).solved
            first += moved @ f.T
            second += moved.reshape(k, -1) @ solved.reshape(k, -1).T
    return Moves(first, second)


def squares(likelihood: Likelihood, phi: Floats, root: Floats, directions: Floats) -> Floats:
    """The sum (c, c) of Qⱼⱼ along the columns of `directions` (k, j)."""
    total = np.zeros((root.shape[1],) * 2)
    if not (total.size and directions.size):
        return total
    with evaluating():
        if sets := _quicker_sets(likelihood, root.shape[1]):
            for precision, changes, scatter in _by_sets(likelihood, phi, root, sets):
                along = np.tensordot(directions.T, changes, 1)
                total += np.tensordot((along @ precision @ along).sum(0), scatter)
            return total
        for covariance, _, moved in _by_rows(likelihood, phi, root):
            for columns in np.tensordot(directions.T, moved, 1):
                total += columns @ covariance.solve(columns).solved.T
    return total
