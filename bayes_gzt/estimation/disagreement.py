"""Which end of many climbs a fit reports, and what to say of the rest.

What is said is read from `Optimizer.maxima`, whose first height is the fit's own if they disagree.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..runtime.errors import SingularError
from . import convergence
from .identification import flat_direction
from .objective import Objective, Optimum
from .optimise import ROUGH_TOLERANCE, maximise
from .subspace import Subspace

# Differences in log-likelihood: none to speak of, and one that rough climbs of one hill may show.
EQUAL = 1e-7
NEAR = 0.05
# Two points within half a standard error are on one hill.
_SAME_POINT = 0.25
# A maximum this little lower lies within the 95% intervals of a profile.
RIVAL = 2.0
_MOST_LISTED = 3


def first_highest(optima: Sequence[Optimum]) -> Optimum | None:
    """The first optimum that is as high as any, but for rounding."""
    top = max((optimum.value for optimum in optima), default=np.inf)
    return next((optimum for optimum in optima if optimum.value >= top - EQUAL), None)


def is_alone(heights: Sequence[float]) -> bool:
    """Whether only the first of some climbs, highest first, reached its height."""
    return len(heights) > 1 and heights[0] > heights[1] + NEAR


class _Finished(NamedTuple):
    optimum: Optimum
    converged: bool

    def covers(self, end: Optimum) -> bool:
        """Whether climbing on from `end` would only come here again."""
        if not self.converged:
            # An endless range is a random intercept. Of such equals, another may be determined.
            curvature = self.optimum.curvature
            return abs(end.value - self.optimum.value) < NEAR and (
                not curvature
                or flat_direction(curvature.information, self.optimum.inside.basis) is None
            )
        way = end.phi - self.optimum.phi
        curvatures = [point.curvature for point in (end, self.optimum) if point.curvature]
        return all(way @ curvature.information @ way < _SAME_POINT for curvature in curvatures)


class Finish:
    """Takes rough ends, highest first, of a model and those within it, and climbs on to the top."""

    def __init__(self, objective: Objective, subspace: Subspace, most: int) -> None:
        self._objective = objective
        self._subspace = subspace
        self._most = most
        self._finished: dict[int, _Finished] = {}  # by the id of the end
        self._floor = -np.inf  # the highest maximum of a contained model, if that matters

    def _climb(self, end: Optimum, subspace: Subspace) -> _Finished:
        nearby = end.curvature if end.subspace is self._subspace else None
        optimum = maximise(self._objective, end.phi, subspace, self._most, nearby)
        return _Finished(optimum, not convergence.failure(self._objective.likelihood, optimum))

    def _converged(self) -> list[Optimum]:
        optima = (end.optimum for end in self._finished.values() if end.converged)
        return [optimum for optimum in optima if optimum.value > self._floor - ROUGH_TOLERANCE]

    def consider(self, end: Optimum, reported: bool) -> None:
        """Climb on from an end if it may become the best, or is to be `reported` as a maximum.

        A rough climb can stop in a valley, far below the top of its hill.
        """
        of_whole_model = end.subspace is self._subspace
        top = max((optimum.value for optimum in self._converged()), default=-np.inf)
        if not reported and end.value < max(top, self._floor) - NEAR:
            return
        with suppress(SingularError):
            earlier = next((other for other in self._finished.values() if other.covers(end)), None)
            finished = earlier or self._climb(end, self._subspace)
            self._finished[id(end)] = finished
            if of_whole_model or finished.converged or end.value < self._floor + NEAR:
                return
            if self._climb(end, end.subspace).converged:
                self._floor = end.value

    def best(self) -> Optimum | None:
        """The highest maximum, unless a contained model has a higher; or else the highest point."""
        return first_highest(self._converged() or [end.optimum for end in self._finished.values()])

    def other_heights(self, best: Optimum, maxima: list[Optimum]) -> list[float]:
        """The final heights of some rough maxima besides the best, and of climbs that passed it."""
        finished = (self._finished.get(id(end)) for end in maxima)
        reached = [end.optimum for end in finished if end and end.converged]
        equal = [best.value for optimum in reached if abs(optimum.value - best.value) <= NEAR]
        lower = [optimum.value for optimum in reached if optimum.value < best.value - NEAR]
        heights = {end.optimum.value for end in self._finished.values()}
        higher = sorted(height for height in heights if height > best.value + NEAR)
        return [*higher, *equal[1:], *lower]


def gaps(maxima: Sequence[float]) -> list[float]:
    """How far each other maximum lies below the fit's, nearest first."""
    distinct = [0.0]
    for gap in sorted(maxima[0] - height for height in maxima):
        if gap > distinct[-1] + NEAR:
            distinct.append(gap)
    return distinct[1:]


def _is_local(maxima: Sequence[float]) -> bool:
    return max(maxima) > maxima[0] + NEAR


def is_doubtful(maxima: Sequence[float]) -> bool:
    """Whether a start rose above the fit, or no second start found its maximum."""
    return _is_local(maxima) or is_alone(sorted(maxima, reverse=True))


def note(maxima: Sequence[float]) -> str:
    """The summary's sentences about starts that ended at other heights; empty if none did."""
    if _is_local(maxima):
        return (
            "This is only a local maximum: from another start the likelihood rose higher, by "
            f"{max(maxima) - maxima[0]:.3g}, without converging. A simpler covariance is safer."
        )
    lower = gaps(maxima)
    if not lower:
        return ""
    reached = sum(height >= maxima[0] - NEAR for height in maxima)
    amounts = ", ".join(f"{gap:.3g}" for gap in lower[:_MOST_LISTED])
    amounts += " or more" if len(lower) > _MOST_LISTED else ""
    sentences = [
        f"The starts disagree: {reached} of {len(maxima)} reached this maximum, and the others "
        f"ended lower in log-likelihood, by {amounts}."
    ]
    if reached == 1:
        sentences.append("A higher one may have been missed; more starts= would look for it.")
    if lower[0] < RIVAL:
        sentences.append("The intervals take no account of the other estimates that fit as well.")
    sentences.append("Several maxima often mean that the mean formula misses a trend.")
    return " ".join(sentences)
