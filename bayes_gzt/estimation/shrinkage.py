"""The scales of `s()` and `shrink()` terms, by the marginal likelihood.

Two steps alternate. Given the scales, the usual climb finds the penalised maximum. Around that
point the log-likelihood is taken to be quadratic, which makes the marginal likelihood of the scales
a matter of small matrices; they move to its maximum. For a Gaussian mean the quadratic is exact.
Elsewhere the end is the fixed point of Fellner and Schall's update, which takes no account of how
the information changes with the coefficients.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..core.arrays import Flags, Floats
from ..likelihood.shared import SharedTerms, damped, occam, profiled
from ..runtime.errors import SingularError
from . import optimise
from .objective import Objective, Optimum
from .step import bounded
from .subspace import Subspace

# The scales are then within 3e-5 standard errors of their maximum.
_TOLERANCE = 1e-9
_MOST_ROUNDS = 100
_MOST_STEPS = 50
_MOST_HALVINGS = 12
# A fall in the log-likelihood that may be rounding error.
_NO_LOSS = 1e-7
# A term's τ² times all the information about it: from next to no effect, to next to no shrinkage.
_SCAN = np.append(0.0, np.logspace(-1, 9, 11))
# Below this value of that product a term is absent for every purpose.
_ABSENT = 1e-6


@dataclass(frozen=True)
class ScaleModel:
    """The marginal likelihood of the terms' variances τ², where the log-likelihood is quadratic.

    With the ordinary coefficients at their best for each u, that is b'u − u'Hu/2.
    """

    shared: SharedTerms
    pull: Floats  # b, (q,)
    information: Floats  # H, (q, q)
    integrated: Floats  # (q, q), the information in the determinant

    @classmethod
    def around(cls, objective: Objective, optimum: Optimum) -> Self:
        """The quadratic that meets the log-likelihood at the end of a climb."""
        shared = objective.likelihood.shared
        assert shared
        assert optimum.curvature
        phi = optimum.phi
        precisions = shared.precisions(phi)
        information = optimum.curvature.information - np.diag(precisions)
        others = optimum.inside.pinning(~objective.likelihood.ordinary, phi).basis
        directions = profiled(information, shared.directions, others)
        about_u = directions.T @ information @ directions
        pull = (objective.score(phi) + precisions * phi) @ directions + about_u @ phi[shared.places]
        return cls(shared, pull, about_u, objective.about_shared(information))

    @property
    def totals(self) -> Floats:
        """All the information about each term, which gives its τ² a unit."""
        totals = self.shared.members @ np.diag(self.integrated)
        return np.maximum(totals, np.sqrt(np.finfo(float).tiny))

    def height(self, variances: Floats) -> float:
        """The log of the marginal likelihood, less that with no shared coefficient."""
        each = variances[self.shared.term]
        fitted = self.pull @ (each * damped(self.information, each, self.pull)) / 2
        return float(fitted) + occam(self.integrated, each)

    def newton(self, variances: Floats, free: Flags) -> tuple[Floats, float]:
        """Newton's step in the `free` variances, which stay positive or zero, and its decrement."""
        members = self.shared.members
        each = variances[self.shared.term]
        solved = damped(self.information, each, np.column_stack([self.pull, self.information]))
        unexplained = members * solved[:, 0]
        traces = members @ np.diag(damped(self.integrated, each, self.integrated))
        gradient = ((unexplained**2).sum(1) - traces) / 2
        expected = self.shared.about_variances(self.integrated, variances)
        observed = unexplained @ solved[:, 1:] @ unexplained.T - expected
        # In these units no variance is nearly singular beside another.
        unit = 1 / self.totals + variances
        expected, observed = (matrix * unit * unit[:, None] for matrix in (expected, observed))
        moving = free & ((variances > 0) | (gradient > 0))
        curved = np.linalg.eigvalsh(observed[np.ix_(moving, moving)]).min(initial=1.0) > 0
        low = np.where(moving, -variances / unit, 0.0)
        high = np.where(moving, np.inf, 0.0)
        step = unit * bounded(observed if curved else expected, gradient * unit, low, high)
        return step, float(gradient @ step)

    def scanned(self, variances: Floats, free: Flags) -> Floats:
        """Each free variance in turn at the best of a wide grid, since there may be two maxima."""
        for j in np.flatnonzero(free):
            points = np.tile(variances, (len(_SCAN) + 1, 1))
            points[1:, j] = _SCAN / self.totals[j]
            variances = max(points, key=self.height)
        return variances

    def maximum(self, variances: Floats, free: Flags) -> Floats:
        """The variances at the top of the hill on which the given ones lie."""
        height = self.height(variances)
        for _ in range(_MOST_STEPS):
            step, decrement = self.newton(variances, free)
            if decrement < _TOLERANCE / 100:
                break
            trials = (np.maximum(variances + step / 2**i, 0) for i in range(_MOST_HALVINGS))
            rising = (trial for trial in trials if self.height(trial) > height - _NO_LOSS)
            if (better := next(rising, None)) is None:
                break
            variances = better
            height = self.height(variances)
        return np.where(free & (variances * self.totals < _ABSENT), 0.0, variances)


def given_scales(objective: Objective, phi: Floats, subspace: Subspace) -> Subspace:
    """The subspace with each scale held where it is, and a term without one held at zero."""
    shared = objective.likelihood.shared
    assert shared
    if not subspace.free[shared.places].all():
        raise ValueError(
            "A coefficient of s() or shrink() cannot be held, since a fit integrates it out. Hold "
            "the term's scale instead."
        )
    phi = subspace.project(phi)
    if (phi[shared.scales] < 0).any():
        raise ValueError("The scale of s() or shrink() is an sd, and cannot be negative.")
    theta = np.where(shared.switched_off(phi), 0.0, np.nan)
    theta[shared.scales] = (subspace.units.to_data @ phi)[shared.scales]
    return subspace.also(theta)


def _moved(
    objective: Objective, optimum: Optimum, subspace: Subspace, variances: Floats, most: int
) -> Optimum | None:
    """The penalised maximum at some variances, or on the way to them, if that is no lower."""
    shared = objective.likelihood.shared
    assert shared
    assert optimum.curvature
    before = optimum.phi
    information = optimum.curvature.information - np.diag(shared.precisions(before))
    least = optimum.value + objective.correction(information, before) - _NO_LOSS
    for _ in range(_MOST_HALVINGS):
        phi = before.copy()
        phi[shared.scales] = np.sqrt(variances)
        penalised = information + np.diag(shared.precisions(phi))
        nearby = optimum.curvature._replace(information=penalised)
        with suppress(SingularError):
            held = given_scales(objective, phi, subspace)
            reached = optimise.maximise(objective, phi, held, most, nearby)
            if reached.curvature and reached.value + objective.correction(information, phi) > least:
                return reached
        variances = (variances + before[shared.scales] ** 2) / 2
    return None


def settled(objective: Objective, optimum: Optimum, subspace: Subspace, most: int) -> Optimum:
    """The maximum in all of a subspace, from a penalised maximum at some scales."""
    shared = objective.likelihood.shared
    assert shared
    free = subspace.free[shared.scales]
    decrement = 0.0
    for count in range(_MOST_ROUNDS if most and free.any() else 0):
        if optimum.curvature is None:
            break
        model = ScaleModel.around(objective, optimum)
        variances = optimum.phi[shared.scales] ** 2
        best = model.maximum(variances if count else model.scanned(variances, free), free)
        decrement = 2 * abs(model.height(best) - model.height(variances))
        if min(decrement, model.newton(variances, free)[1] if count else np.inf) < _TOLERANCE:
            decrement = 0.0
            break
        if (reached := _moved(objective, optimum, subspace, best, most)) is None:
            break
        optimum = reached._replace(iterations=optimum.iterations + reached.iterations)
    value = optimum.value
    if optimum.curvature:
        information = optimum.curvature.information - np.diag(shared.precisions(optimum.phi))
        value += objective.correction(information, optimum.phi)
    off = shared.switched_off(optimum.phi)
    return optimum._replace(
        phi=np.where(off, 0.0, optimum.phi),
        value=value,
        decrement=max(optimum.decrement, decrement),
        subspace=subspace,
        boundary=optimum.boundary | (off & subspace.free),
    )


def maximise(
    objective: Objective, start: Floats, subspace: Subspace, most: int = optimise.MAX_ITERATIONS
) -> Optimum:
    """Climb from `start` to a maximum in any model, with shared coefficients or without."""
    if objective.likelihood.shared is None:
        return optimise.maximise(objective, start, subspace, most)
    first = optimise.maximise(objective, start, given_scales(objective, start, subspace), most)
    return settled(objective, first, subspace, most)
