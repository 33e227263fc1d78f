"""The maximum without one cluster, found from the maximum with it.

A move is in the coordinates of `unit`, where the likelihood's expected information is I.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...core.arrays import Flags, Floats, Ints
from ...estimation import boundary, convergence
from ...estimation.objective import Objective
from ...estimation.optimise import maximise
from ...estimation.subspace import Subspace
from ...likelihood import restricted
from ...likelihood.likelihood import Evaluation, Likelihood

type Surface = Callable[[Floats], tuple[float, Floats]]

# The steps end with one that is this share of the whole move. It is taken, so less remains.
_TOLERANCE = 1e-3
_MOST_STEPS = 12
# A direction with less than this share of its information left has none.
_NOTHING_LEFT = 1e-9
# Rounding error may take φ this far past a limit, or lower the objective by this much.
_ROUNDING = 1e-9
# A squared step below this, in standard errors, ends the steps even if the whole move is zero.
_NEGLIGIBLE_STEP = 1e-14


class Refit(NamedTuple):
    """The outcome of a full search."""

    move: Floats  # (free,)
    lost: Floats  # (free, r), orthonormal directions that only the missing cluster determines
    stopped: Flags  # (k,), the coefficients that ended on the boundary


@dataclass(frozen=True, kw_only=True)
class _Deficient(Objective):
    """REML where X has lost rank. Only the columns which remain are integrated out."""

    remaining: restricted.Integrated

    def evaluate(self, phi: Floats) -> Evaluation:
        add = restricted.adder([self.likelihood], [1], phi)
        return restricted.evaluate(add, self.remaining, self.likelihood)


@dataclass(frozen=True)
class LeaveOut:
    """A maximum, with the information and the clusters' scores there."""

    likelihood: Likelihood
    reml: bool
    phi: Floats
    subspace: Subspace
    unit: Floats  # (k, free)
    observed: Floats  # (free, free), the observed information
    scores: Floats  # (n, free), each cluster's; under REML they do not sum to zero

    def share(self, clusters: Ints) -> Floats:
        """The expected information (free, free) that some clusters hold."""
        curvature = self.likelihood.take(clusters).curvature(self.phi)
        assert curvature is not None
        return np.asarray(self.unit.T @ curvature.information @ self.unit)

    @cached_property
    def centre(self) -> Floats:
        """The mean score, which REML's own term balances."""
        return np.asarray(self.scores.mean(0))

    @cached_property
    def _half(self) -> Floats:
        values, vectors = np.linalg.eigh(self.observed)
        return np.asarray((vectors * np.sqrt(values)) @ vectors.T)

    @cached_property
    def _range(self) -> Floats:
        """The limits of φ. A pivot that changed its sign would describe the same model twice."""
        limits = boundary.limits(self.likelihood)
        lower, upper = limits
        if random := self.likelihood.random:
            pivots = self.likelihood.blocks.places("random")[random.pivots]
            lower[pivots[self.phi[pivots] > 0]] = 0
            upper[pivots[self.phi[pivots] < 0]] = 0
        return limits + np.array([[-_ROUNDING], [_ROUNDING]])

    def _others(self, cluster: int) -> Ints:
        return np.delete(np.arange(len(self.scores)), cluster)

    def _surface(self, cluster: int, exact: bool) -> Surface:
        """The other clusters' objective; or the quadratic model of all, less this cluster's own."""
        clusters = self._others(cluster) if exact else np.array([cluster])
        objective = Objective(self.likelihood.take(clusters), self.reml and exact)

        def surface(move: Floats) -> tuple[float, Floats]:
            value, score = objective.value_and_score(self.phi + self.unit @ move)
            if exact:
                return value, score @ self.unit
            slope = self.centre - self.observed @ move
            return float((self.centre + slope) @ move) / 2 - value, slope - score @ self.unit

        return surface

    def steps(self, cluster: int, share: Floats, exact: bool) -> Floats | None:
        """The move, by quasi-Newton steps; None if they meet a limit, or do not settle."""
        surface = self._surface(cluster, exact)
        lower, upper = self._range
        hessian = self.observed - self._half @ share @ self._half
        move = step = np.linalg.solve(hessian, self.centre - self.scores[cluster])
        height = -np.inf
        before = None
        for _ in range(_MOST_STEPS):
            point = self.phi + self.unit @ move
            if (point < lower).any() or (point > upper).any():
                return None
            if (
                before is not None
                and step @ step <= _TOLERANCE**2 * (move @ move) + _NEGLIGIBLE_STEP
            ):
                return np.asarray(move)
            value, slope = surface(move)
            if not (np.isfinite(value) and value >= height - _ROUNDING):
                return None
            if before is not None:
                change = before - slope
                pushed = hessian @ step
                if not step @ change > 0:
                    return None
                hessian += np.outer(change, change) / (step @ change)
                hessian -= np.outer(pushed, pushed) / (step @ pushed)
            step = np.linalg.solve(hessian, slope)
            move = move + step
            height = value
            before = slope
        return None

    def search(self, cluster: int) -> Refit:
        """The move, by the optimiser of the fit. A failure raises `ConvergenceWarning`."""
        others = self._others(cluster)
        subspace = self.subspace
        remaining = self.likelihood.take(others)
        values, vectors = np.linalg.eigh(self.share(others))
        lost = vectors[:, values < _NOTHING_LEFT]
        objective = Objective(remaining, self.reml)
        if lost.size:  # hold one coefficient for each direction that is lost
            units = subspace.units
            held = np.zeros(len(self.phi), bool)
            sizes = (
                units.to_data @ self.unit @ lost * np.linalg.norm(units.to_working, axis=0)[:, None]
            )
            held[linalg.qr(sizes.T, mode="r", pivoting=True)[1][: lost.shape[1]]] = True
            subspace = subspace.pinning(held, self.phi)
            if self.reml:
                in_mean = np.linalg.qr(self.unit @ lost)[0][remaining.blocks["mean"]]
                vectors, sizes, _ = np.linalg.svd(in_mean)
                kept = vectors[:, (sizes > 0.5).sum() :]
                integrated = restricted.Integrated(kept, np.zeros(kept.shape[1], bool))
                objective = _Deficient(remaining, True, remaining=integrated)
        optimum = convergence.required(remaining, maximise(objective, self.phi, subspace))
        basis = self.subspace.basis
        move = np.linalg.solve(basis.T @ self.unit, basis.T @ (optimum.phi - self.phi))
        return Refit(move - lost @ (lost.T @ move), lost, optimum.boundary)
