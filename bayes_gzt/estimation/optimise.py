"""Safeguarded scoring.

Full scoring steps can oscillate for ever, because the expected information may be less than half
the observed. So steps are bounded and searched along, and near the optimum BFGS updates correct
the information. Convergence is judged by s'I⁻¹s, which has no units.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.arrays import Floats
from ..core.memory import remembering
from ..core.parameters import Block
from ..families.joining.base import Curvature
from ..likelihood.likelihood import Evaluation, Likelihood
from ..runtime.errors import SingularError
from . import boundary, edges, folds, vanishing
from .objective import Objective, Optimum
from .start import typical_size
from .step import bounded, line_search, movable, solve
from .subspace import Subspace

MAX_ITERATIONS = 200

# The estimates are then within 3e-6 standard errors of the optimum.
TOLERANCE = 1e-11
# Enough where rounding error in the likelihood stops all progress first: 0.001 standard errors.
LOOSE_TOLERANCE = 1e-6
# Enough to compare the heights of maxima.
ROUGH_TOLERANCE = 0.01

# While a step gains this much per row, the information changes enough to compute again.
_FAR = 0.01
_REFRESH_EVERY = 25
# A parameter of a structure or a family that moves this far has another information.
_LONG_MOVE = 0.5
# A coefficient this close to a limit is on it, but for rounding.
_ON_LIMIT = 1e-9
# A move of this share of its bound was stopped by the bound.
_FULL_MOVE = 0.999
# BFGS needs the score to fall along a step: here by this share of what was expected.
_LEAST_BEND = 1e-3
# A step leads to a point if it leaves this share of the squared distance.
_JOINED = 0.25
# Newton steps with the observed information, where scoring has not converged.
_MOST_NEWTON_STEPS = 5
# How often a climb may start again from a saddle, and the gain that is more than rounding.
_MOST_RELEASES = 3
_LEAST_GAIN = 1e-9
# Beyond this entry of R⁻¹, rounding in Woodbury's identity can ruin the information.
SUSPECT = 1e5
# Steps are then cut to under this share again and again, and the search gives up; so does a rough
# one, whatever the cause.
_CUT = 0.05
_MOST_CUTS = 8


def _reach(likelihood: Likelihood) -> dict[Block, float]:
    """The longest first step in each block. Later steps may double while they keep succeeding."""
    reach: dict[Block, float] = {"variance": 2.0, "random": 1.0, "zero": 2.0}
    reach["correlation"] = 5 / typical_size(likelihood.layout)
    return reach if likelihood.link.identity else reach | {"mean": 1.0}


def _steering(
    likelihood: Likelihood, curvature: Curvature, phi: Floats, here: Evaluation, basis: Floats
) -> Floats:
    """The information, with the curvature that random terms keep on their boundary."""
    information = curvature.information.copy()
    block = likelihood.blocks["random"]
    if likelihood.random and here.in_random is not None:
        information[block, block] += likelihood.random.bend(here.in_random)
    elif likelihood.random:
        information[block, block] += likelihood.random.bend_by_score(phi[block], here.score[block])
    return basis.T @ information @ basis


class _Climb:
    """The state of one climb. Moves and matrices are in the coordinates of the subspace."""

    def __init__(
        self, objective: Objective, start: Floats, subspace: Subspace, tolerance: float
    ) -> None:
        likelihood = objective.likelihood
        assert not subspace.free[likelihood.blocks["scale"]].any(), "see shrinkage.maximise"
        self.objective = objective
        self.subspace = subspace
        self.basis = subspace.basis
        self.rough = tolerance > TOLERANCE
        self.limits = boundary.limits(likelihood)[:, subspace.free]
        places = np.flatnonzero(subspace.free).tolist()
        self.boxed = np.array([j in likelihood.parameters for j in places], bool)
        self.reach = [(likelihood.blocks[name], r) for name, r in _reach(likelihood).items()]
        self.radius = 1.0
        self.iterations = 0
        self.cuts = 0
        within_limits = (self.basis.T @ start).clip(*self.limits)
        start = subspace.origin + self.basis @ within_limits
        self._arrive(start, objective.evaluate(start))
        self.curvature: Curvature | None = None
        self.outdated = True  # whether the information is from too far away to steer by

    def _arrive(self, phi: Floats, evaluation: Evaluation) -> None:
        self.here = evaluation
        self.value, self.score, self.in_random, shift = evaluation
        self.phi = phi + shift
        self.fresh = False  # whether the information is that of this point

    def steer_by(self, curvature: Curvature | None) -> None:
        """Take another information, and forget the corrections to the last one."""
        self.curvature = curvature
        self.outdated = False
        if curvature is not None:
            likelihood = self.objective.likelihood
            self.information = _steering(likelihood, curvature, self.phi, self.here, self.basis)
            self.hessian = self.information

    def refresh(self) -> None:
        """Compute the information here."""
        self.steer_by(self.objective.curvature(self.phi))
        self.fresh = True

    def measure(self) -> None:
        """Find the room to each limit, and s'I⁻¹s in the coefficients that no limit stops."""
        self.gradient = gradient = self.basis.T @ self.score
        room = self.limits - self.basis.T @ self.phi
        room[abs(room) < _ON_LIMIT] = 0
        self.low, self.high = room
        (moving,) = movable(gradient, self.low, self.high).nonzero()
        slope = gradient[moving]
        newton = solve(self.information.take(moving, 0).take(moving, 1), slope)
        # A negative one is rounding error, and no sign of a maximum.
        self.decrement = abs(float(slope @ newton))
        if self.rough and self.decrement < ROUGH_TOLERANCE:
            # In a valley much more may remain, which only the corrected information shows.
            newton = solve(self.hessian.take(moving, 0).take(moving, 1), slope)
            self.decrement = max(self.decrement, float(slope @ newton))

    def _propose(self) -> tuple[Floats, bool]:
        """A step in φ, and whether the radius shortened it."""
        box = np.where(self.boxed, self.radius, np.inf)
        low, high = np.maximum(self.low, -box), np.minimum(self.high, box)
        move = bounded(self.hessian, self.gradient, low, high)
        step = self.basis @ move
        length = max(math.hypot(*step[block].tolist()) / reach for block, reach in self.reach)
        cramped = length > self.radius or (np.abs(move) > _FULL_MOVE * box).any()
        if length > self.radius:
            step *= self.radius / length
        return step, bool(cramped)

    def _correct(self, move: Floats, fall: Floats) -> None:
        """The BFGS update for a move, over which the score fell by `fall`."""
        pushed = self.hessian @ move
        bend = float(move @ fall)
        expected = float(move @ pushed)
        if bend > _LEAST_BEND * expected > 0:
            observed = fall[:, None] * fall / bend
            self.hessian = self.hessian + observed - pushed[:, None] * pushed / expected

    def _is_cut(self, fraction: float) -> bool:
        """Whether a step that was shortened to this share counts towards giving up."""
        assert self.curvature is not None
        noisy = self.in_random is not None and self.curvature.largest > SUSPECT
        return fraction < _CUT and (noisy or self.rough)

    def advance(self) -> bool:
        """Take one step, unless none gains."""
        step, cramped = self._propose()
        slope = float(self.score @ step)
        accepted = line_search(self.objective, self.phi, self.value, slope, step)
        if accepted is None:
            return False
        fraction, reached = accepted
        step *= fraction
        move = self.basis.T @ step
        gain = reached.value - self.value
        self._correct(move, self.basis.T @ (self.score - reached.score))
        self._arrive(self.phi + step, reached)
        self.iterations += 1
        self.radius = max(self.radius * (2 if cramped and fraction == 1 else fraction), 1)
        cut = self._is_cut(fraction)
        self.cuts += cut
        far = gain > _FAR * self.objective.rows or (np.abs(move[self.boxed]) > _LONG_MOVE).any()
        self.outdated = bool(far or cut or self.iterations % _REFRESH_EVERY == 0)
        return True

    def _is_on_hill(self, top: Optimum) -> bool:
        """Whether the quadratic model around a maximum explains the height and the score here."""
        if top.curvature is None or self.value > top.value:
            return False
        information = _steering(
            self.objective.likelihood, top.curvature, self.phi, self.here, self.basis
        )
        here = self.basis.T @ self.phi
        way = self.basis.T @ top.phi - here
        step = bounded(information, self.basis.T @ self.score, *(self.limits - here))
        miss = way - step
        distance = min(float(way @ information @ way), 2 * (top.value - self.value))
        return bool(miss @ information @ miss <= _JOINED * distance)

    def leads_to(self, maxima: Sequence[Optimum]) -> Optimum | None:
        """The one of some maxima to which the climb is plainly on its way."""
        return next(filter(self._is_on_hill, maxima), None)

    def optimum(self) -> Optimum:
        """Where the climb stands."""
        stopped = np.zeros(len(self.phi), bool)
        stopped[self.subspace.free] = (self.low == 0) | (self.high == 0)
        decrement = self.decrement if self.curvature else np.inf
        return Optimum(
            self.phi, self.value, decrement, self.iterations, self.curvature, self.subspace, stopped
        )


@edges.within_support
@vanishing.down_to_floors
@remembering()
def climb_from(
    objective: Objective,
    start: Floats,
    subspace: Subspace,
    most: int,
    tolerance: float,
    nearby: Curvature | None = None,
    known: Sequence[Optimum] = (),
) -> Optimum:
    """Climb until s'I⁻¹s is below `tolerance`. After a rough climb the curvature may be outdated.

    The first steps are steered by the curvature of a `nearby` point, if there is one. A climb that
    comes to the hill of a `known` maximum stops, and returns that.
    """
    free_mean = subspace.free[objective.likelihood.blocks["mean"]].all()
    profiled = bool(most and free_mean and not objective.prior)
    climb = _Climb(replace(objective, profiled=profiled), start, subspace, tolerance)
    if climb.value > -np.inf:
        if joined := climb.leads_to(known):
            return joined
        climb.steer_by(nearby or objective.curvature(climb.phi))
        climb.fresh = not nearby
    if climb.curvature is None:
        raise SingularError(
            "The log-likelihood is −∞ at the starting values: a correlation matrix is singular or "
            "a variance overflows. Give smaller values in start= or fixed=."
        )
    while climb.curvature is not None:
        climb.measure()
        done = climb.decrement < tolerance or climb.iterations >= most or climb.cuts >= _MOST_CUTS
        done = done or vanishing.has_sunk(objective, climb.phi, subspace)
        if done and (climb.fresh or climb.rough):
            break
        if done or climb.outdated:  # only the information at this point can confirm the end
            climb.refresh()
        elif climb.advance():
            if joined := climb.leads_to(known):
                return joined
        elif climb.fresh:
            break
        else:
            climb.refresh()
    return climb.optimum()


def _by_newton(objective: Objective, optimum: Optimum, most: int) -> Optimum:
    """Finish with the observed information where the expected one fails; see `folds`."""
    likelihood = objective.likelihood
    curvature = optimum.curvature
    if curvature is None or curvature.largest > SUSPECT or not likelihood.covariance.structure:
        return optimum
    basis = optimum.inside.basis
    stuck = optimum.decrement >= LOOSE_TOLERANCE and optimum.iterations < most
    if not (stuck or folds.is_suspected(likelihood.blocks, curvature.information, basis)):
        return optimum
    phi = optimum.phi
    root = folds.observed_root(
        objective.score, phi, likelihood.blocks, curvature.information, basis
    )
    if root is None:
        return optimum
    lower, upper = boundary.limits(likelihood)
    value, score = objective.value_and_score(phi)
    for _ in range(min(_MOST_NEWTON_STEPS, most)):
        step = root @ (score @ root)
        if score @ step < TOLERANCE or (np.clip(phi + step, lower, upper) != phi + step).any():
            break
        accepted = line_search(objective, phi, value, float(score @ step), step)
        if accepted is None:
            break
        fraction, (value, score, *_) = accepted
        phi = phi + fraction * step
    decrement = float(np.sum((score @ root) ** 2))
    if not decrement < LOOSE_TOLERANCE:
        return optimum
    return optimum._replace(
        phi=phi, value=value, decrement=decrement, curvature=objective.curvature(phi), observed=True
    )


def maximise(
    objective: Objective,
    start: Floats,
    subspace: Subspace,
    most: int = MAX_ITERATIONS,
    nearby: Curvature | None = None,
) -> Optimum:
    """Climb from `start` to a maximum, which may lie on the boundary. See also `climb_from`."""
    optimum = climb_from(objective, start, subspace, most, TOLERANCE, nearby)
    optimum = boundary.settled(objective, optimum)
    for _ in range(_MOST_RELEASES):
        if optimum.iterations >= most or not boundary.is_saddle(objective, optimum):
            break
        start = boundary.lifted(objective.likelihood, optimum.phi)
        again = boundary.settled(objective, climb_from(objective, start, subspace, most, TOLERANCE))
        if again.value <= optimum.value + _LEAST_GAIN:
            break
        optimum = again._replace(iterations=optimum.iterations + again.iterations)
    return _by_newton(objective, optimum, most)
