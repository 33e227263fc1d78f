"""Score tests for Gaussian and t errors, in Neyman's C(α) form.

With whitened residuals u, the mean's hat matrix H and a whitened change A in Σ, the restricted
score is ½ tr A(uu' − I + H). Each A is first made orthogonal to the changes that the model's own
parameters can make, so it does not matter how those were estimated, or that one is on a boundary.
"""

from collections.abc import Iterator
from itertools import batched
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ...core.arrays import Flags, Floats
from ...covariance.covariance import Covariance
from ...families.joining.base import Moments
from ...runtime.errors import SingularError
from ..fitted import Fitted
from ..known_effects import Reduced
from .directions import Direction, Directions, held_fixed
from .remedies import Remedies
from .sample import Sample
from .verdict import Evidence, by_direction

# A change that keeps a smaller share of its information is one that the model can already make.
_SPANNED = 1e-8
# An eigenvalue of a scaled information matrix below this is rounding error.
_UNINFORMED = 1e-11
# So is one of a correlation matrix below this.
_SINGULAR = 1e-13
# So is a singular value of the mean's columns below this share of the largest.
_DEPENDENT = 1e-10
# A cluster with a smaller share of a score's variance says nothing about it.
_NEGLIGIBLE = 1e-12
# Floors for divisors that may be zero: a length, a variance, and the other clusters' share.
_TINY = 1e-150
_TINY_VARIANCE = 1e-100
_LEAST_LEFT = 1e-8
# Wilson and Hilferty's formula divides by the skewness. With this little it changes nothing.
_LEAST_SKEWNESS = 1e-6
# The most numbers in one temporary array.
_ROOM = 4_000_000
# How many directions are held in memory together.
_AT_ONCE = 8


class _Changes:
    """Entries (E,) of the sample's matrices, from the covariance of its whole clusters."""

    def __init__(self, sample: Sample, covariance: Covariance) -> None:
        self._sample = sample
        self._covariance = covariance
        self._a, self._b = a, b = [sample.rows[rows] for rows in sample.pairs]
        self.rho = covariance.between(a, b)
        scale = 1 / (covariance.inverse_sd[a] * covariance.inverse_sd[b])
        self._residual = self.rho * scale
        self._off_diagonal = scale * (a != b)
        self.sigma = covariance.entries(a, b)

    def _of_variance(self, z: Floats) -> Floats:
        a, b = self._sample.pairs
        return np.asarray((z[:, a] + z[:, b]) / 2 * self._residual)

    def of_direction(self, direction: Direction) -> Floats:
        """∂Σ (c, E) for each contrast."""
        contrasts = direction.contrasts()
        if direction.moves == "variance":
            return self._of_variance(contrasts)
        return contrasts * self._off_diagonal if direction.moves == "correlation" else contrasts

    def of_parameters(self, any_random: bool) -> Floats:
        """∂Σ (k, E) for the covariance's parameters.

        With `any_random`, those of the random terms span every change in B, which at a singular B
        the derivatives in its Cholesky factor do not.
        """
        sample = self._sample
        covariance = self._covariance
        pieces = covariance.pieces
        slopes = np.zeros((pieces.blocks.size, len(self.rho)))
        slopes[pieces.blocks["variance"]] = self._of_variance(pieces.z[:, sample.rows])
        for block, of_rho in covariance.slopes_between(self._a, self._b).items():
            slopes[pieces.blocks[block]] = of_rho.T * self._off_diagonal
        if pieces.random:
            random = pieces.random.take(sample.rows)
            a, b = sample.pairs
            point = random.pivots * 1.0 if any_random else covariance.values["random"]
            # B is quadratic in the parameters, so the central difference is exact.
            slopes[pieces.blocks["random"]] = [
                (random.entries(point + step, a, b) - random.entries(point - step, a, b)) / 2
                for step in np.eye(random.size)
            ]
        return slopes


class _Whitened(NamedTuple):
    """c changes in Σ, and what their information needs."""

    a: Floats  # (c, E), of unit length
    ha: Floats  # (c, E), with H's block of each cluster on the left
    inner: Floats  # (c, p²), Q'AQ for H = QQ'
    traces: Floats  # (c, n)


class _ScoreTest:
    """Tests of changes in Σ, on a sample of N rows whose matrices have E entries.

    It takes the fit's moments, Σ (E,), and the changes in Σ (k, E) that the model is `free` to
    make. `ordinary` marks the mean's columns that are not shared coefficients.
    """

    def __init__(
        self, sample: Sample, moments: Moments, sigma: Floats, free: Floats, ordinary: Flags
    ) -> None:
        likelihood = sample.likelihood
        self._sample = sample
        self._family = family = likelihood.radial
        self._parameters = parameters = moments.own
        a, b = sample.pairs
        m = sample.sizes
        self._diagonal = a == b
        self._roots = [_inverse_root(matrices) for matrices in sample.matrices(sigma)]
        x = likelihood.mean_slopes(moments)
        if not family.gaussian:  # H is only approximate then, so shared columns must not swell it
            x = x[ordinary]
        columns = np.vstack([likelihood.y - moments.mean, x])
        whitened = self._times(self._roots, columns.T[sample.rows])
        quad = np.add.reduceat(whitened[:, 0] ** 2, sample.start[:-1])
        whitened *= np.sqrt(family.weights(parameters, m, quad))[sample.cluster, None]
        self._q = q = linalg.orth(whitened[:, 1:], _DEPENDENT)  # a sample may alias some columns
        self._u = u = whitened[:, 0] - q @ (q.T @ whitened[:, 0])
        blocks = [
            q[rows].reshape((rows.stop - rows.start) // k, k, -1) for rows, _, k in sample.buckets
        ]
        self._hats = [block @ block.mT for block in blocks]
        self._excess = u[a] * u[b] - self._diagonal + _flat(self._hats)
        self._scales = np.add.reduceat(self._excess[self._diagonal], sample.start[:-1]) / m
        self._efficiency = family.efficiency(parameters, m)
        self._entry_efficiency = np.repeat(self._efficiency, m**2)
        self._family_scores = family.own_scores(parameters, m, quad).T
        self._free = self._whiten(free)

    def _times(self, matrices: list[Floats], columns: Floats) -> Floats:
        """Each cluster's matrices (..., m, m) times its rows of columns (N, p)."""
        width = columns.shape[1]
        pieces = []
        for stack, (rows, _, m) in zip(matrices, self._sample.buckets, strict=True):
            product = stack @ columns[rows].reshape(stack.shape[-3], m, width)
            pieces.append(product.reshape(*stack.shape[:-3], rows.stop - rows.start, width))
        return np.concatenate(pieces, axis=-2)

    def _whiten(self, changes: Floats) -> _Whitened:
        sample = self._sample
        q = self._q
        stacks = zip(self._roots, sample.matrices(changes), strict=True)
        a = _flat([root @ stack @ root.mT for root, stack in stacks])
        a /= np.maximum(np.abs(a).max(1, keepdims=True), _TINY)
        a /= np.maximum(np.linalg.norm(a, axis=1, keepdims=True), _TINY)
        ha = _flat([h @ stack for h, stack in zip(self._hats, sample.matrices(a), strict=True)])
        parts = np.array_split(a, min(len(a), 1 + len(a) * q.size // _ROOM))
        inner = np.concatenate([q.T @ self._times(list(sample.matrices(p)), q) for p in parts])
        traces = np.add.reduceat(a[:, self._diagonal], sample.start[:-1], axis=1)
        return _Whitened(a, ha, inner.reshape(len(a), -1), traces)

    def _information(self, changes: _Whitened) -> Floats:
        """The restricted information of some changes, followed by the family's parameters."""
        weighted = (changes.a - 2 * changes.ha) * self._entry_efficiency
        products = weighted @ changes.a.T
        products += changes.inner @ changes.inner.T * self._efficiency.mean()
        sizes = self._sample.sizes
        information = self._family.further_information(self._parameters, sizes, changes.traces.T)
        information[: len(products), : len(products)] += (products + products.T) / 4
        return information

    def deviates(self, changes: Floats, between: Floats) -> tuple[Floats, Floats]:
        """For changes (c, E): the plain score statistic, and the most cautious normal deviate.

        Both are NaN where the model spans the change. `between` (c,) marks the changes that compare
        clusters.
        """
        sample = self._sample
        c = len(changes)
        whitened = _Whitened(*map(np.vstack, zip(self._whiten(changes), self._free, strict=True)))
        information = self._information(whitened)
        k = len(whitened.a)
        scale = np.where(np.arange(len(information)) < k, 1.0, np.abs(np.diag(information)) ** -0.5)
        scaled = (information * scale * scale[:, None])[c:, c:]
        values, vectors = np.linalg.eigh(scaled)
        informed = values > _UNINFORMED
        vectors = vectors[:, informed] * scale[c:, None] / np.sqrt(values[informed])
        mix = np.hstack([np.eye(c), -information[:c, c:] @ vectors @ vectors.T])
        variance = ((mix @ information) * mix).sum(1)
        variance[variance < _SPANNED] = np.nan
        a = mix[:, :k] @ whitened.a
        ha = mix[:, :k] @ whitened.ha
        scores = sample.by_cluster(a * self._excess) / 2 + mix[:, k:] @ self._family_scores
        total = scores.sum(1)
        plain = total / np.sqrt(variance)
        by_rows = np.maximum(variance, self._by_rows(a))
        by_clusters = _by_clusters(scores, sample.by_cluster(a * a), variance, between)
        # A misfit spreads the clusters' scores too. Heavy tails can do only so much: n effects with
        # a given mean square have a kurtosis of n at most, and clusters may differ in scale.
        most = (1 + len(sample.sizes) / 2) * by_rows
        most += (mix[:, :k] @ whitened.traces) ** 2 @ self._scales**2
        cautious = [
            unskewed(plain, self._skewness(a - ha)),
            total / np.sqrt(by_rows),
            np.where(between, by_clusters, np.maximum(by_clusters, np.abs(total) / np.sqrt(most))),
        ]
        return plain, np.sign(plain) * np.abs(cautious).min(0)

    def _skewness(self, ma: Floats) -> Floats:
        """The skewness of each score, as a Gaussian quadratic form, from (I − H)A (c, E)."""
        second = third = np.zeros(len(ma))
        for stack in self._sample.matrices(ma):
            second = second + np.einsum("cnjk,cnkj->c", stack, stack)
            third = third + np.einsum("cnjk,cnkj->c", stack @ stack, stack)
        return np.asarray(np.sqrt(8) * third / np.maximum(second, _TINY_VARIANCE) ** 1.5)

    def _by_rows(self, a: Floats) -> Floats:
        """The score's variance from the residuals' own sizes, so that no outlying row decides."""
        first, second = (self._u[rows] for rows in self._sample.pairs)
        return a**2 @ np.where(self._diagonal, self._excess**2 / 4, (first * second) ** 2 / 2)


def _by_clusters(scores: Floats, weights: Floats, variance: Floats, between: Floats) -> Floats:
    """The deviate with a variance from the spread of the clusters' scores (c, n)."""
    total = scores.sum(1)
    share = weights / weights.sum(1, keepdims=True)
    squares = (scores - share * total[:, None]) ** 2 / np.maximum(1 - share, _LEAST_LEFT)
    z = np.abs(total) / np.sqrt(np.maximum(squares.sum(1), _NEGLIGIBLE * variance))
    # When clusters are compared they are the only replicates, and a few say little of their tails.
    informative = share > _NEGLIGIBLE
    count = informative.sum(1)
    pooled = np.where(informative, squares / share, 0).sum(1) / count
    t = np.minimum(z, np.abs(total) / np.sqrt(pooled))
    tail = np.where(count > 2, special.stdtr(np.maximum(count - 2, 1), -t), 0.5)
    return np.where(between, np.minimum(-special.ndtri(tail), t), z)


def unskewed(z: Floats, skewness: Floats) -> Floats:
    """The size of z, corrected for its skewness as Wilson and Hilferty correct a χ².

    It is never made larger.
    """
    g = np.clip(skewness * np.sign(z), _LEAST_SKEWNESS, np.sqrt(8))
    size = np.abs(z)
    return np.minimum(size, 6 / g * (np.cbrt(1 + g * size / 2) - 1) + g / 6)


def _flat(stacks: list[Floats]) -> Floats:
    """Stacks (..., clusters, m, m), one for each bucket, as entries (..., E)."""
    return np.concatenate([stack.reshape(*stack.shape[:-3], -1) for stack in stacks], axis=-1)


def _inverse_root(sigma: Floats) -> Floats:
    """T with TΣT' = I. The root of the correlations is symmetric, so it ignores the rows' order."""
    sd = np.sqrt(np.diagonal(sigma, axis1=1, axis2=2))[:, None]
    values, vectors = np.linalg.eigh(sigma / sd / sd.mT)
    if not values.min() > _SINGULAR:
        raise SingularError(
            "The covariance cannot be checked: it is singular to working precision."
        )
    return np.asarray(vectors / np.sqrt(values)[:, None] @ vectors.mT / sd)


def evidence(
    fitted: Fitted, model: Reduced, sample: Sample
) -> Iterator[tuple[Direction, Evidence]]:
    """The evidence along each direction."""
    design = fitted.design
    likelihood = sample.likelihood
    searched = fitted.searched
    moments = likelihood.moments(model.phi)
    changes = _Changes(sample, moments.covariance)
    slopes = changes.of_parameters(bool(searched.free[design.blocks["random"]].all()))
    picker = model.picker[likelihood.spread]
    basis = picker @ searched.basis
    free = basis[:, basis.any(0)].T @ slopes if basis.any() else np.zeros((1, slopes.shape[1]))
    free = np.vstack([free, sample.changes_of_known_terms()])
    ordinary = design.likelihood.ordinary[design.blocks["mean"]]
    test = _ScoreTest(sample, moments, changes.sigma, free, ordinary)
    directions = []
    for j in np.flatnonzero(picker.any(0) & ~searched.free):
        change = picker @ design.to_working[:, j] @ slopes
        directions.append(held_fixed(design.titles[j], change[None], ": free it"))
    directions += Directions(design, sample, changes.rho, Remedies(design))
    for batch in batched(directions, _AT_ONCE):
        of_batch = [changes.of_direction(direction) for direction in batch]
        counts = [len(contrasts) for contrasts in of_batch]
        deviates = test.deviates(np.vstack(of_batch), np.repeat([d.between for d in batch], counts))
        yield from by_direction(batch, counts, Evidence(*deviates))
