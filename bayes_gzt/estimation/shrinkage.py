"""The scales of `s()` and `shrink()` terms, by the marginal likelihood.

Two steps alternate. Given the scales, the usual climb finds the penalised maximum. Around that
point the log-likelihood is taken to be quadratic, which makes the marginal likelihood of the scales
a matter of small matrices; they move to its maximum. For a Gaussian mean the quadratic is exact.
Elsewhere the information changes with the coefficients. In the variance and the correlation that is
ignored, as in Fellner and Schall's update. In a non-Gaussian mean, ignoring it would shrink the
estimates too far, so there both steps are given the missing slope, as a `_Tilt`.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..core.arrays import Flags, Floats
from ..likelihood.shared import SharedTerms, damped, occam, profiled
from ..runtime.errors import SingularError
from . import optimise
from .objective import Objective, Optimum
from .step import bounded, solve
from .subspace import Subspace

# The scales are then within 3e-5 standard errors of their maximum.
_TOLERANCE = 1e-9
_MOST_ROUNDS = 100
_MOST_STEPS = 50
_MOST_HALVINGS = 12
# One round multiplies a variance by at most about this, beyond which no quadratic can be trusted.
_MOST_GROWTH = 100.0
# A fall in the log-likelihood that may be rounding error.
_NO_LOSS = 1e-7
# A term's τ² times all the information about it: from next to no effect, to next to no shrinkage.
_SCAN = np.append(0.0, np.logspace(-1, 9, 11))
# Below this value of that product a term is absent for every purpose.
_ABSENT = 1e-6
# In standard errors, for forward differences of the determinant.
_STEP = 1e-4
# Rounds in which a climb that has not converged may be helped by other scales.
_MOST_FAILED_ROUNDS = 3


@dataclass(frozen=True)
class ScaleModel:
    """The marginal likelihood of the terms' variances τ², where the log-likelihood is quadratic.

    With the ordinary coefficients at their best for each u, that is b'u − u'Hu/2.
    """

    shared: SharedTerms
    pull: Floats  # b, (q,)
    information: Floats  # H, (q, q)
    integrated: Floats  # (q, q), the information in the determinant
    variances: Floats  # (s,), where the quadratic was taken
    tilt: Floats | float = 0.0  # (s,), a further slope there, in each variance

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
        return cls(
            shared, pull, about_u, objective.about_shared(information), phi[shared.scales] ** 2
        )

    @property
    def totals(self) -> Floats:
        """All the information about each term, which gives its τ² a unit."""
        totals = self.shared.members @ np.diag(self.integrated)
        return np.maximum(totals, np.sqrt(np.finfo(float).tiny))

    def units(self, variances: Floats) -> Floats:
        """For each variance, a change that is large but not vast."""
        return 1 / self.totals + variances

    def tilted(self, variances: Floats) -> tuple[float, Floats]:
        """What the tilt adds to the height, and its gradient. It levels off, to stay bounded."""
        here = self.units(self.variances)
        share = 2 * here / (here + self.units(variances))
        return float(np.sum(self.tilt * (variances - self.variances) * share)), self.tilt * share**2

    def height(self, variances: Floats) -> float:
        """The log of the marginal likelihood, up to a constant."""
        each = variances[self.shared.term]
        fitted = self.pull @ (each * damped(self.information, each, self.pull)) / 2
        return float(fitted) + occam(self.integrated, each) + self.tilted(variances)[0]

    def newton(self, variances: Floats, free: Flags) -> tuple[Floats, float]:
        """Newton's step in the `free` variances, which stay positive or zero, and its decrement."""
        members = self.shared.members
        each = variances[self.shared.term]
        solved = damped(self.information, each, np.column_stack([self.pull, self.information]))
        unexplained = members * solved[:, 0]
        traces = members @ np.diag(damped(self.integrated, each, self.integrated))
        unit = self.units(variances)
        gradient = ((unexplained**2).sum(1) - traces) / 2 + self.tilted(variances)[1]
        expected = self.shared.about_variances(self.integrated, variances)
        observed = unexplained @ solved[:, 1:] @ unexplained.T - expected
        # In these units no variance is nearly singular beside another.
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
        most = _MOST_GROWTH * self.units(variances)
        for _ in range(_MOST_STEPS):
            step, decrement = self.newton(variances, free & (variances < most))
            if decrement < _TOLERANCE / 100:
                break
            trials = (np.clip(variances + step / 2**i, 0, most) for i in range(_MOST_HALVINGS))
            rising = (trial for trial in trials if self.height(trial) > height - _NO_LOSS)
            if (better := next(rising, None)) is None:
                break
            variances = better
            height = self.height(variances)
        return np.where(free & (variances * self.totals < _ABSENT), 0.0, variances)


class _Tilt(NamedTuple):
    """A log-density that is linear in φ, as an `Objective` takes a prior."""

    slope: Floats

    def value_and_score(self, phi: Floats) -> tuple[float, Floats]:
        return float(self.slope @ phi), self.slope

    def information_root(self, phi: Floats, pinning: bool = False) -> Floats:
        return np.zeros((0, len(phi)))


def _determinant_slopes(objective: Objective, optimum: Optimum) -> tuple[_Tilt, Floats]:
    """How Laplace's determinant moves because the information does, with u kept at its mode.

    Returns its slope in the ordinary coefficients, and the `tilt` of a `ScaleModel`.
    """
    shared = objective.likelihood.shared
    assert shared
    assert optimum.curvature
    phi = optimum.phi
    penalised = optimum.curvature.information
    of_data = replace(objective, given_shared=True)
    information = penalised - np.diag(shared.precisions(phi))
    here = objective.correction(information, phi)

    def slope(direction: Floats) -> float:
        length = np.sqrt(direction @ penalised @ direction)
        moved = of_data.curvature(phi + _STEP / length * direction) if length > 0 else None
        if moved is None:
            return 0.0
        return float((objective.correction(moved.information, phi) - here) * length / _STEP)

    others = optimum.inside.pinning(~objective.likelihood.ordinary, phi).basis
    followed = profiled(penalised, others, shared.directions[:, shared.sds(phi) > 0])
    slopes = [*map(slope, followed.T), *np.zeros(len(shared.places))]
    in_phi = np.linalg.lstsq(np.hstack([others, shared.directions]).T, np.array(slopes))[0]

    pulls = shared.members * (of_data.score(phi) @ shared.directions)
    spreading = damped(
        objective.about_shared(information), shared.sds(phi) ** 2, np.eye(len(shared.places))
    )
    moves = pulls @ spreading @ shared.directions.T  # of the mode, with each variance
    return _Tilt(in_phi), np.array([*map(slope, moves)])


def holding_scales(objective: Objective, phi: Floats, subspace: Subspace) -> Subspace:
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
    objective: Objective,
    optimum: Optimum,
    subspace: Subspace,
    model: ScaleModel,
    variances: Floats,
    most: int,
) -> Optimum | None:
    """The penalised maximum at some variances, or on the way to them, if that is no lower."""
    shared = model.shared
    assert optimum.curvature
    before = optimum.phi
    information = optimum.curvature.information - np.diag(shared.precisions(before))

    def added(phi: Floats) -> float:
        return objective.correction(information, phi) + model.tilted(phi[shared.scales] ** 2)[0]

    least = objective.value(before) + added(before) - _NO_LOSS
    for _ in range(_MOST_HALVINGS):
        phi = before.copy()
        phi[shared.scales] = np.sqrt(variances)
        penalised = information + np.diag(shared.precisions(phi))
        nearby = optimum.curvature._replace(information=penalised)
        with suppress(SingularError):
            held = holding_scales(objective, phi, subspace)
            reached = optimise.maximise(objective, phi, held, most, nearby)
            if reached.curvature and reached.value + added(phi) > least:
                return reached
        variances = (variances + before[shared.scales] ** 2) / 2
    return None


def settled(objective: Objective, optimum: Optimum, subspace: Subspace, most: int) -> Optimum:
    """The maximum in all of a subspace, from a penalised maximum at some scales."""
    shared = objective.likelihood.shared
    assert shared
    free = subspace.free[shared.scales]
    in_mean = shared.within(objective.likelihood.blocks["mean"]).any()
    needs_tilt = in_mean and not (objective.likelihood.linear or objective.prior)
    tilt = _Tilt(np.zeros(len(optimum.phi)))
    tilted = objective
    of_scales: Floats | float = 0.0
    decrement = 0.0
    for count in range(_MOST_ROUNDS if most and (free.any() or needs_tilt) else 0):
        failed = optimum.decrement > optimise.LOOSE_TOLERANCE and count >= _MOST_FAILED_ROUNDS
        if optimum.curvature is None or failed:
            break
        last = tilt
        if needs_tilt and count:  # the first round looks far, and a slope holds only nearby
            tilt, of_scales = _determinant_slopes(objective, optimum)
            tilted = replace(objective, prior=tilt)
        basis = optimum.inside.basis
        change = (tilt.slope - last.slope) @ basis
        model = replace(ScaleModel.around(tilted, optimum), tilt=of_scales)
        variances = model.variances
        best = model.maximum(variances if count else model.scanned(variances, free), free)
        # Twice the gain is the decrement, which near the end only the slopes can give.
        decrement = 2 * abs(model.height(best) - model.height(variances))
        if count:
            decrement = min(decrement, model.newton(variances, free)[1])
        decrement += float(change @ solve(basis.T @ optimum.curvature.information @ basis, change))
        if decrement < _TOLERANCE and (count or not needs_tilt):
            break
        if (reached := _moved(tilted, optimum, subspace, model, best, most)) is None:
            break
        optimum = reached._replace(iterations=optimum.iterations + reached.iterations)
    off = shared.switched_off(optimum.phi)
    return optimum._replace(
        phi=np.where(off, 0.0, optimum.phi),
        value=objective.marginal(optimum.phi),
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
    first = optimise.maximise(objective, start, holding_scales(objective, start, subspace), most)
    return settled(objective, first, subspace, most)
