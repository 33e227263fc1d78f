"""The Gaussian information in the mean, X'Σ⁻¹X, and how it moves with the covariance.

Each function takes `root` (p, c), and works with the c columns X root. With Pₐ = X'Σ⁻¹ ∂ₐΣ Σ⁻¹X and
Qₐᵦ = X'Σ⁻¹ ∂ₐΣ Σ⁻¹ ∂ᵦΣ Σ⁻¹X, they give all that REML, Satterthwaite and Kenward–Roger need.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core import batched
from ..core.arrays import Floats
from ..covariance.covariance import Covariance
from . import shared_covariance
from .likelihood import Likelihood, evaluating

# Numbers in one array of slopes.
_MOST_VALUES = 4_000_000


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


def moved_columns(
    likelihood: Likelihood, phi: Floats, root: Floats
) -> Iterator[tuple[Covariance, Floats, Floats]]:
    """Shard by shard: the covariance, F = S⁻¹X (c, N), and ∂ₐS F (k, c, N)."""
    for shard in likelihood.shards(_MOST_VALUES // max(len(likelihood.spread) * root.shape[1], 1)):
        covariance, _, solved = _solved(shard, phi, root)
        yield covariance, solved, covariance.slopes(solved)


def _shared(
    likelihood: Likelihood, phi: Floats, root: Floats
) -> Iterator[shared_covariance.SharedCovariance] | None:
    """The sets of clusters that share Σ, where they are the quicker route."""
    sets = shared_covariance.worthwhile(likelihood, root.shape[1])
    return (
        shared_covariance.matrices(likelihood, phi, sets, _solved(likelihood, phi, root)[2])
        if sets
        else None
    )


def slopes(likelihood: Likelihood, phi: Floats, root: Floats) -> Floats:
    """Each Pₐ: shape (k, c, c)."""
    with evaluating():
        if shared := _shared(likelihood, phi, root):
            return np.asarray(sum(np.tensordot(changes, scatter) for _, changes, scatter in shared))
        return np.sum([moved @ f.T for _, f, moved in moved_columns(likelihood, phi, root)], axis=0)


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
        if shared := _shared(likelihood, phi, root):
            for precision, changes, scatter in shared:
                first += np.tensordot(changes, scatter)
                around = precision @ changes @ np.trace(scatter, axis1=2, axis2=3)
                second += changes.reshape(k, -1) @ around.reshape(k, -1).T
            return Moves(first, second)
        for covariance, f, moved in moved_columns(likelihood, phi, root):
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
        if shared := _shared(likelihood, phi, root):
            for precision, changes, scatter in shared:
                along = np.tensordot(directions.T, changes, 1)
                total += np.tensordot((along @ precision @ along).sum(0), scatter)
            return total
        for covariance, _, moved in moved_columns(likelihood, phi, root):
            for columns in np.tensordot(directions.T, moved, 1):
                total += columns @ covariance.solve(columns).solved.T
    return total
