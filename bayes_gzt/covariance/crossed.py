"""Gaussian rows with random terms that span clusters, which are integrated out exactly.

Σ is no longer block diagonal. But R is, so Woodbury's identity needs the covariance of the effects
only among those of one *unit*: a cluster, or a row if R is the identity. What `solve` gives for
each cluster is then only a part of a total, and means nothing alone.
"""

from functools import cached_property

import numpy as np

from ..core import batched
from ..core.arrays import Floats, Ints
from ..core.parameters import Block, Values
from .covariance import Covariance, Gradient, Pieces, Solution, Tails
from .precision.base import Factor, Precision
from .precision.leaves import Leaves

# The step of the trapezoid rule in `without_effects`, and the log of the error that it leaves.
_STEP = 0.5
_LOG_ERROR = -19.0


def without_effects(precision: Precision, start: Ints, a: Floats, e: Floats) -> Floats:
    """(I + AA')^(−½) e, for columns e (c, N) and the loadings A (slots, N) of each leaf's rows.

    An eigenvalue λ of AA' has 1 − (1 + λ)^(−½) = (2/π) ∫ λ/(cosh² s + λ) ds/cosh s, over s > 0. So
    the root is a sum of about twenty solves, and needs no dense matrix.
    """
    blocks = batched.gram(start, a, a)
    loads = batched.gram(start, a, e)
    # The trace bounds λ, and the integrand falls as λ/cosh³ s.
    end = (np.log1p((a**2).sum()) - _LOG_ERROR) / 3 + 1
    total = np.zeros(loads.shape)
    for s in np.arange(0, end, _STEP):
        weight = (2 if s else 1) * _STEP / (np.pi * np.cosh(s))
        total += weight * precision.factor(blocks / np.cosh(s) ** 2).solve(loads / np.cosh(s) ** 2)
    return e - batched.mix(start, total, a)


class Crossed(Covariance):
    """Σ of all the rows."""

    def __init__(self, pieces: Pieces, values: Values, leaves: Leaves) -> None:
        super().__init__(pieces, values)
        self.leaves = leaves
        rows = len(self.log_variance)
        self.unit_start: Ints = leaves.start if len(leaves.units) == rows else self.layout.row_start
        terms = leaves.terms
        self.effects_root = terms.spread(terms.factors(values["random"]))

    @property
    def effects(self) -> None:
        raise AssertionError("No cluster has its random effects to itself.")

    @cached_property
    def z(self) -> Floats:
        """Z over σ, in each unit's slots: shape (slots, N)."""
        return self.leaves.terms.z * self.inverse_sd

    @cached_property
    def _loadings(self) -> Floats:
        """A = ZL over σ, on which the spherical effects act."""
        return self.effects_root.T @ self.z

    @cached_property
    def _weighted(self) -> Floats:
        """R⁻¹A."""
        return self.residual.solve(self._loadings)

    @cached_property
    def factor(self) -> Factor:
        """The precision of the spherical effects, given the rows."""
        blocks = batched.gram(self.unit_start, self._loadings, self._weighted)
        return self.leaves.precision.factor(blocks)

    def spherical(self, e: Floats) -> Floats:
        """L⁻¹ times the predicted effects, for columns e (c, N): shape (units, slots, c)."""
        return self.factor.solve(batched.gram(self.unit_start, self._weighted, e))

    def on_rows(self, spherical: Floats) -> Floats:
        """What spherical effects (units, slots, c) add to the standardized rows: shape (c, N)."""
        return batched.mix(self.unit_start, spherical, self._loadings)

    def drawn_effects(self, e: Floats, noise: Floats, rng: np.random.Generator) -> Floats:
        """Spherical effects drawn given the rows e (1, N), with standard normal `noise` like e.

        They are the predicted ones, plus the error of that prediction in drawn data.
        """
        effect = self.leaves.precision.slots.effect
        u = rng.standard_normal((effect.max() + 1, 1))[effect]
        return np.asarray(u + self.spherical(e - self.root(noise, False) - self.on_rows(u)))

    def whiten(self, e: Floats) -> Floats:
        both = self.root(np.vstack([e, self._loadings]), inverse=True)
        columns, loadings = np.split(both, [len(e)])
        return without_effects(self.leaves.precision, self.unit_start, loadings, columns)

    def _by_cluster(self, of_units: Floats) -> Floats:
        cluster = self.layout.cluster[self.unit_start[:-1]]
        return np.asarray(np.bincount(cluster, of_units), float)

    def solve(self, e: Floats) -> Solution:
        layout = self.layout
        spherical = self.spherical(e)
        e = e - self.on_rows(spherical)
        solved = self.residual.solve(e)
        of_effects = (self.leaves.precision.slots.share * spherical[..., 0] ** 2).sum(1)
        quad = self._by_cluster(of_effects) + layout.by_cluster(solved[0] * e[0])
        logdet = self.residual.logdet + layout.by_cluster(self.log_variance)
        return Solution(solved, logdet + self._by_cluster(self.factor.logdet), quad, e)

    def differentiate(self, e: Floats, tails: Tails | None = None) -> tuple[Solution, Gradient]:
        solution = self.solve(e)
        return solution, self.gradient(solution)

    def gradient(self, solution: Solution) -> Gradient:
        terms = self.leaves.terms
        solved = solution.solved
        shrunk = batched.mix(self.unit_start, self.factor.covariance, self._weighted)
        in_variance = np.einsum("cn,cn->n", solved, solution.unexplained)
        in_variance += np.einsum("qn,qn->n", self._loadings, shrunk)
        loads = batched.gram(self.unit_start, self.z, solved)
        totals = self.leaves.precision.slots.total(loads)
        fitted = np.tensordot(loads, totals, ((0, 2), (0, 2)))
        in_root = fitted @ self.effects_root - self.z @ shrunk.T
        score: dict[Block, Floats] = {
            "variance": self.pieces.z @ (in_variance - 1) / 2,
            "random": terms.entries_of(in_root),
        }
        score |= self._pulled([(solved, solved), (shrunk, self._weighted)])
        return Gradient(self.pieces.blocks.join(score))

    def slopes(self, e: Floats, random: bool = True) -> Floats:
        slopes = super().slopes(e, random=False)
        if random:
            loads = self.leaves.precision.slots.total(batched.gram(self.unit_start, self.z, e))
            changes = self.leaves.terms.slopes(self.values["random"])
            for a, change in zip(self.pieces.blocks.places("random"), changes, strict=True):
                slopes[a] = batched.mix(self.unit_start, change @ loads, self.z)
        return slopes

    def draw(self, rng: np.random.Generator, size: int, quickly: bool) -> Floats:
        effect = self.leaves.precision.slots.effect
        e = self.colour(rng.standard_normal((size, len(self.log_variance))), quickly)
        return e + self.on_rows(rng.standard_normal((effect.max() + 1, size))[effect])
