"""Random terms: Z B Z', with each term's B = LL' for a lower triangular L.

The entries of L have free signs, so that a singular B is an ordinary point of the search. Each
cluster has the same number of *slots*: for every term, as many copies of its columns as the
cluster with the most groups needs.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np

from ..core.arrays import Flags, Floats, Ints, ranks
from ..core.parameters import Block


@cache
def triangle(q: int) -> tuple[Ints, Ints]:
    """The row and the column in L of each parameter."""
    rows, columns = np.tril_indices(q)
    return rows, columns


def numbered_within(outer: Ints, group: Ints) -> Ints:
    """Each row's group, counted from zero among those that share its value of `outer`."""
    number = ranks(outer, group)
    first = np.full(outer.max() + 1, len(outer))
    np.minimum.at(first, outer, number)
    return np.asarray(number - first[outer])


class Loadings(NamedTuple):
    """One term on some rows."""

    values: Floats  # (q, N); zero for a term of the correlation, whose columns are in the layout
    group: Ints  # (N,) counted from zero within the row's cluster
    copies: int  # the most groups that a cluster has
    part: Block = "mean"
    level: Ints | None = None  # (N,), a code for each row's group, if groups span clusters

    @property
    def spans(self) -> bool:
        """Whether clusters share groups."""
        return self.level is not None

    def codes(self, cluster: Ints) -> Ints:
        """Each row's group, counted from zero over all the rows."""
        return ranks(cluster, self.group) if self.level is None else ranks(self.level)

    def take(self, rows: Ints) -> Self:
        """The term on some of the rows."""
        level = None if self.level is None else self.level[rows]
        return self._replace(values=self.values[:, rows], group=self.group[rows], level=level)


@dataclass(frozen=True)
class RandomTerms:
    """All the random terms of a model, on some rows."""

    terms: tuple[Loadings, ...]

    @cached_property
    def places(self) -> list[tuple[int, slice, Ints]]:
        """Each term's number of columns q, its parameters, and its slots (copies, q)."""
        places = []
        parameters = slots = 0
        for term in self.terms:
            q = len(term.values)
            place = slice(parameters, parameters + q * (q + 1) // 2)
            places.append((q, place, slots + np.arange(term.copies * q).reshape(-1, q)))
            parameters = place.stop
            slots += term.copies * q
        return places

    @property
    def size(self) -> int:
        """The number of parameters."""
        return int(self.places[-1][1].stop)

    @cached_property
    def width(self) -> int:
        """The number of slots."""
        return sum(slots.size for _, _, slots in self.places)

    @cached_property
    def z(self) -> Floats:
        """Z, transposed: shape (slots, N)."""
        rows = np.arange(len(self.terms[0].group))
        z = np.zeros((self.width, len(rows)))
        for term, (_, _, slots) in zip(self.terms, self.places, strict=True):
            z[slots[term.group].T, rows] = term.values
        return z

    @cached_property
    def pivots(self) -> Flags:
        """Which parameters lie on the diagonal of their L."""
        return np.concatenate([np.equal(*triangle(q)) for q, _, _ in self.places])

    def take(self, rows: Ints) -> Self:
        """The terms on some of the rows."""
        return type(self)(tuple(term.take(rows) for term in self.terms))

    @property
    def spans(self) -> bool:
        """Whether clusters share the groups of some term."""
        return any(term.spans for term in self.terms)

    def factors(self, values: Floats) -> list[Floats]:
        """Each term's L."""
        factors = [np.zeros((q, q)) for q, _, _ in self.places]
        for factor, (q, place, _) in zip(factors, self.places, strict=True):
            factor[triangle(q)] = values[place]
        return factors

    def spread(self, matrices: list[Floats]) -> Floats:
        """The block-diagonal matrix over slots that repeats each term's matrix."""
        whole = np.zeros((self.width, self.width))
        for matrix, (_, _, slots) in zip(matrices, self.places, strict=True):
            whole[slots[..., None], slots[:, None]] = matrix
        return whole

    def gather(self, matrix: Floats) -> list[Floats]:
        """The reverse of `spread`: each term's sum of blocks, for matrices (..., slots, slots)."""
        return [matrix[..., s[..., None], s[:, None]].sum(-3) for _, _, s in self.places]

    def pull(self, values: Floats, gradient: Floats) -> Floats:
        """From a symmetric gradient in B (..., slots, slots) to one in the parameters."""
        pairs = zip(self.gather(gradient), self.factors(values), strict=True)
        return np.concatenate([(2 * g @ f)[..., *triangle(len(f))] for g, f in pairs], axis=-1)

    def entries_of(self, gradient: Floats) -> Floats:
        """From a gradient in L (..., slots, slots) to one in the parameters."""
        by_term = [block[..., *triangle(block.shape[-1])] for block in self.gather(gradient)]
        return np.concatenate(by_term, axis=-1)

    @cached_property
    def _units(self) -> Floats:
        """∂L/∂parameter over the slots."""
        return np.array([self.spread(self.factors(unit)) for unit in np.eye(self.size)])

    def slopes(self, values: Floats) -> Floats:
        """∂B/∂parameter over the slots: shape (parameters, slots, slots)."""
        root = self.spread(self.factors(values))
        half = self._units @ root.T
        return np.asarray(half + half.mT)

    def bend(self, gradient: Floats) -> Floats:
        """What B = LL' adds to minus the Hessian, given ∂ℓ/∂B, with every curvature made positive.

        It vanishes at a maximum inside. On the boundary it is all the curvature that a pivot has.
        """
        curvature = np.zeros((self.size, self.size))
        for g, (q, place, _) in zip(self.gather(gradient), self.places, strict=True):
            values, vectors = np.linalg.eigh(g)
            rows, columns = triangle(q)
            absolute = (vectors * np.abs(values)) @ vectors.T
            same_column = columns == columns[:, None]
            curvature[place, place] = 2 * absolute[np.ix_(rows, rows)] * same_column
        return curvature

    def bend_by_score(self, values: Floats, score: Floats) -> Floats:
        """The same where only the score in L is known: what it shows along each column of L."""
        column = np.concatenate([place.start + triangle(q)[1] for q, place, _ in self.places])
        lengths = np.maximum(np.bincount(column, values**2), np.finfo(float).tiny)
        return np.diag(np.abs(np.bincount(column, values * score) / lengths)[column])

    def canonical(self, values: Floats, tiny: float) -> tuple[Floats, Flags]:
        """The same B with positive pivots, except that a column whose pivot is tiny is zero.

        Also returns which parameters lie in such columns.
        """
        entries = np.empty(len(values))
        zero = np.zeros(len(values), bool)
        for factor, (q, place, _) in zip(self.factors(values), self.places, strict=True):
            for j in range(q):
                if abs(factor[j, j]) <= tiny:
                    factor[j + 1 :, j + 1 :] = np.linalg.qr(factor[j + 1 :, j:].T, mode="r").T
                    factor[:, j] = 0
                factor[:, j] *= np.sign(factor[j, j])
            entries[place] = factor[triangle(q)]
            zero[place] = np.diag(factor)[triangle(q)[1]] == 0
        return entries + 0.0, zero  # adding zero turns −0 into 0

    def entries(self, values: Floats, a: Ints, b: Ints) -> Floats:
        """Z B Z' at rows a and b of one cluster."""
        covariances = np.zeros(np.broadcast_shapes(a.shape, b.shape))
        for term, factor in zip(self.terms, self.factors(values), strict=True):
            loaded = factor.T @ term.values
            covariances += (loaded[:, a] * loaded[:, b]).sum(0) * (term.group[a] == term.group[b])
        return covariances
