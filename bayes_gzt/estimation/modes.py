"""The highest of several maxima.

A random slope, serial correlation, a nugget and a growing variance can each explain the same data.
So the models that lack some of them are fitted first, from the smallest up, and each climbs from
the maxima of those next below it. A climb only rises, so none ends below a model that it contains.

Scattered starts are added where there is a sign of several maxima: the climbs disagree, or the
mean depends much on the covariance (see `misfit`).
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..core.arrays import Flags, Floats
from ..families.joining.base import Curvature
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import SingularError
from . import boundary, convergence, misfit, shrinkage
from .contained import Contained, Restricted, restrictions
from .disagreement import EQUAL, NEAR, RIVAL, Finish, first_highest, is_alone
from .objective import Objective, Optimum
from .optimise import ROUGH_TOLERANCE, climb_from, maximise
from .start import by_moments, by_pairs, exchangeable_by_moments, far_flung, is_exchangeable
from .step import solve
from .subspace import Subspace

# A range or a nugget this close to a limit of the search is on it.
_AT_LIMIT = 1e-6
# Scattered starts for a model without a variance formula, and with one; and the most that are spent
# on reaching its best maximum a second time.
_FEW_SCATTERED = 2
_SCATTERED = 4
_MOST_SCATTERED = 12
# How many of a model's maxima are starts for the models next above it.
_HANDED_UP = 2
# The model itself.
_WHOLE: Restricted = frozenset()


class Maxima(NamedTuple):
    """The highest maximum that a search found, and how its other climbs fared."""

    best: Optimum
    others: list[float]  # the heights that the other starts reached


class _Ends(NamedTuple):
    """Where the climbs of one model ended."""

    optima: list[Optimum]  # highest first
    maxima: list[Optimum]  # those that are maxima; see `_Search._maxima`
    doubtful: bool  # whether this model, or one within it, shows signs of several maxima


def _started(objective: Objective, phi: Floats, subspace: Subspace, which: Flags) -> Floats:
    """φ, with some of the structure's parameters at the best of its starting values."""
    structure = objective.likelihood.covariance.structure
    blocks = objective.likelihood.blocks
    if structure is None or not which[blocks["structure"]].any():
        return subspace.project(phi)
    starts = structure.starts()
    points = phi[None].repeat(len(starts), axis=0)
    np.copyto(points[:, blocks["structure"]], starts, where=which[blocks["structure"]])
    distinct = np.array(sorted({tuple(subspace.project(point)) for point in points}))
    return np.asarray(distinct[0] if len(distinct) == 1 else max(distinct, key=objective.value))


def _opposite(likelihood: Likelihood, phi: Floats, subspace: Subspace) -> list[Floats]:
    """φ with the structure's most distant starting values, since a short range has its own mode."""
    structure = likelihood.covariance.structure
    block = likelihood.blocks["structure"]
    if structure is None or not subspace.free[block].any():
        return []
    starts = structure.starts()
    point = phi.copy()
    point[block] = starts[np.argmax(np.abs(starts - phi[block]) @ subspace.free[block])]
    point = subspace.project(point)
    return [] if np.allclose(point, phi) else [point]


def _at_limits(likelihood: Likelihood, phi: Floats) -> Flags:
    lower, upper = boundary.limits(likelihood)
    return np.asarray((phi < lower + _AT_LIMIT) | (phi > upper - _AT_LIMIT))


def _inside(objective: Objective, phi: Floats, subspace: Subspace) -> Floats:
    """A simpler model's maximum, moved off the boundary where the slope is too small to follow."""
    flat = _at_limits(objective.likelihood, phi) & subspace.free
    lifted = subspace.project(boundary.lifted(objective.likelihood, phi))
    return _started(objective, lifted, subspace, flat)


def nearby(objective: Objective, start: Floats, subspace: Subspace) -> Optimum:
    """Climb from a similar problem's maximum, whose range or nugget may leave its limit here."""
    optimum = shrinkage.maximise(objective, start, subspace)
    likelihood = objective.likelihood
    if (_at_limits(likelihood, optimum.phi) & subspace.free)[likelihood.blocks["structure"]].any():
        with suppress(SingularError):
            inside = _inside(objective, optimum.phi, subspace)
            other = shrinkage.maximise(objective, inside, subspace)
            return other if other.value > optimum.value + EQUAL else optimum
    return optimum


def _with_its_mean(objective: Objective, phi: Floats, subspace: Subspace) -> Floats:
    """φ with the mean that suits its covariance. Another would draw the covariance back."""
    curvature = objective.curvature(phi) if objective.likelihood.linear else None
    if curvature is None:
        return phi
    basis = subspace.directions("mean")
    score = objective.score(phi) @ basis
    return np.asarray(phi + basis @ solve(basis.T @ curvature.information @ basis, score))


def _arrived(optimum: Optimum) -> bool:
    """Whether a climb came to a stop, and not where rounding error has shaped the likelihood."""
    singular = not optimum.curvature or optimum.curvature.largest > convergence.NEARLY_SINGULAR
    return optimum.decrement < ROUGH_TOLERANCE and not singular


def _distinct(optima: Iterable[Optimum]) -> list[Optimum]:
    """One of each height, highest first."""
    kept: list[Optimum] = []
    for optimum in sorted(optima, key=lambda optimum: -optimum.value):
        if not kept or optimum.value < kept[-1].value - NEAR:
            kept.append(optimum)
    return kept


def _unique(optima: Iterable[Optimum]) -> list[Optimum]:
    """Highest first, and once each: a climb that joins another returns that one's end."""
    return sorted({id(optimum): optimum for optimum in optima}.values(), key=lambda o: -o.value)


class _Search:
    """The fits of a model and of those that it contains. None is fitted twice."""

    def __init__(self, objective: Objective, start: Floats, models: Contained, most: int) -> None:
        self._whole = objective
        self._likelihood = objective.likelihood
        self._start = start
        self._models = models
        self._most = most
        self._smallest = frozenset(range(len(models.restrictions)))
        self._ends: dict[Restricted, _Ends] = {}

    @cached_property
    def _without_pair_terms(self) -> Objective:
        return self._whole.without_pair_terms()

    def _objective(self, subspace: Subspace) -> Objective:
        alpha = subspace.held[self._likelihood.blocks["correlation"]]
        return self._without_pair_terms if len(alpha) and (alpha == 0).all() else self._whole

    def climb(
        self,
        point: Floats,
        subspace: Subspace,
        optima: list[Optimum],
        nearby: Curvature | None = None,
    ) -> None:
        """Add the end of one more climb to `optima`."""
        known = _distinct(filter(_arrived, optima))
        objective = self._objective(subspace)
        with suppress(SingularError):
            end = climb_from(objective, point, subspace, self._most, ROUGH_TOLERANCE, nearby, known)
            optima.append(end)

    def usual_start(self, subspace: Subspace) -> Floats:
        """Least squares, with the best of the structure's starts and random terms by moments."""
        if subspace.free.all() and is_exchangeable(self._likelihood):
            return exchangeable_by_moments(self._likelihood, self._start, self._whole.reml)
        start = self._start.copy()
        blocks = self._likelihood.blocks
        held = subspace.held[blocks["random"]]
        by_covariance = len(held) and not self._likelihood.mixed
        if len(held) and (held == 0).all():
            # The half of the variance that was left to the random terms.
            start[blocks["variance"]] += np.log(2) * self._likelihood.covariance.z.mean(1)
        elif by_covariance and np.isnan(held).all() and subspace.free[blocks["variance"]].any():
            start = (by_pairs if self._likelihood.spans else by_moments)(self._likelihood, start)
        return _started(self._objective(subspace), start, subspace, subspace.free)

    def misfits(self, model: Restricted, optimum: Optimum) -> bool:
        """Whether a model's maximum shows one of the signs of `misfit`."""
        if model == self._smallest or not self._likelihood.provides("a Fisher information"):
            return False
        if not self._likelihood.provides("independent clusters"):
            return False
        objective = self._objective(optimum.subspace)
        if "variance" in self._models.pieces(model) and misfit.is_swayed(objective, optimum):
            return True
        return misfit.is_pulled(
            objective, optimum.phi, self._start, lambda: self.ends_of(self._smallest).optima
        )

    def _maxima(self, model: Restricted, optima: list[Optimum]) -> list[Optimum]:
        """The ends that are maxima, and not on the plateau where a structure does nothing."""
        arrived = sorted(filter(_arrived, optima), key=lambda optimum: -optimum.value)
        pieces = self._models.pieces
        plateaus = [
            optimum.value
            for other, ends in self._ends.items()
            if other > model and "structure" in pieces(model) - pieces(other)
            for optimum in ends.optima
        ]
        return [
            optimum
            for optimum in arrived
            if optimum.value > arrived[0].value - NEAR
            or all(abs(optimum.value - height) > NEAR for height in plateaus)
        ]

    def _from_below(self, below: list[_Ends], subspace: Subspace, optima: list[Optimum]) -> None:
        """Climb from the best points of some smaller models."""
        objective = self._objective(subspace)
        handed = _unique(
            optimum
            for ends in below
            for optimum in [*ends.optima[:1], *_distinct(ends.maxima)[:_HANDED_UP]]
        )
        for optimum in handed:
            point = _inside(objective, optimum.phi, subspace)
            alike = self._objective(optimum.subspace) is objective
            unmoved = alike and np.allclose(point, optimum.phi)
            self.climb(point, subspace, optima, optimum.curvature if unmoved else None)
        if handed and all(optimum.value < handed[0].value for optimum in optima):
            self.climb(handed[0].phi, subspace, optima)  # leaving the boundary has lost height

    def _scatter(self, model: Restricted, subspace: Subspace, optima: list[Optimum]) -> None:
        """Climb from scattered starts, and from more until two climbs have reached the top."""
        fewest = _SCATTERED if "variance" in self._models.pieces(model) else _FEW_SCATTERED
        points = islice(far_flung(self._likelihood, self._start, subspace), _MOST_SCATTERED)
        for count, point in enumerate(points, 1):
            point = _with_its_mean(self._objective(subspace), point, subspace)
            self.climb(point, subspace, optima)
            heights = [optimum.value for optimum in self._maxima(model, optima)]
            if count >= fewest and not is_alone(heights):
                return

    def _from_every_start(self, subspace: Subspace, optima: list[Optimum]) -> None:
        """Climb from the best point so far with each of the structure's starts, level by level.

        Such a structure always has lesser maxima, so only the rivals of the best are kept.
        """
        structure = self._likelihood.covariance.structure
        assert structure
        tried: set[tuple[int, bytes]] = set()
        for place, start in structure.starts_by_level():
            arrived = list(filter(_arrived, optima)) or optima
            point = max(arrived, key=lambda optimum: optimum.value).phi.copy()
            psi = point[self._likelihood.blocks["structure"]]
            psi[place] = start
            point[:] = subspace.project(point)
            key = (place.start, psi[place].tobytes())
            if key not in tried:  # starts may differ only in what is held
                tried.add(key)
                self.climb(point, subspace, optima)
        top = max((optimum.value for optimum in optima if _arrived(optimum)), default=-np.inf)
        optima[:] = [optimum for optimum in optima if optimum.value > top - RIVAL]

    def _fit(self, model: Restricted) -> _Ends:
        subspace = self._models.subspace(model)
        optima: list[Optimum] = []
        if not self._models.has_rivals(model):
            self.climb(self.usual_start(subspace), subspace, optima)
            if model == self._smallest or (optima and not self.misfits(model, optima[0])):
                return _Ends(optima, self._maxima(model, optima), False)
        below = [self.ends_of(smaller) for smaller in self._models.below(model)]
        self._from_below(below, subspace, optima)
        if not optima or (self._whole.prior and model == _WHOLE):  # a prior may exclude the others
            self.climb(self.usual_start(subspace), subspace, optima)
        if optima and self._models.is_multimodal(model):
            self._from_every_start(subspace, optima)
        elif optima and "nugget" in self._models.pieces(model):
            for point in _opposite(self._likelihood, optima[0].phi, subspace):
                self.climb(point, subspace, optima)
        doubtful = (
            any(ends.doubtful for ends in below)
            or len(_distinct(self._maxima(model, optima))) != 1
            or any(self.misfits(model, optimum) for optimum in _distinct(optima))
        )
        if doubtful:
            self._scatter(model, subspace, optima)
        return _Ends(_unique(optima), self._maxima(model, optima), doubtful)

    def ends_of(self, model: Restricted) -> _Ends:
        """The ends of a model's climbs."""
        if model not in self._ends:
            self._ends[model] = self._fit(model)
        return self._ends[model]

    def within(self) -> list[Optimum]:
        """The maxima of the contained models, highest first."""
        smaller = (ends for model, ends in self._ends.items() if model != _WHOLE)
        return _unique(optimum for ends in smaller for optimum in ends.maxima)


def search(
    objective: Objective, start: Floats, subspace: Subspace, variance_slopes: Flags, most: int
) -> Maxima:
    """The highest maximum, from climbs of at most `most` iterations each.

    `variance_slopes` marks the terms that a constant variance would lack. Shared terms are added
    to the covariance after the search. A curve in the mean can explain the same data as a
    correlation, so that search is made both with the mean's shared terms and without.
    """
    shared = objective.likelihood.shared
    if shared is None or not most:
        held = shrinkage.holding_scales(objective, start, subspace) if shared else subspace
        best, others = given_scales(objective, start, held, variance_slopes, most)
        return Maxima(
            shrinkage.settled(objective, best, subspace, most) if shared else best, others
        )
    free = shared.scales[subspace.free[shared.scales]]
    of_mean = shared.scales[shared.term[shared.within(objective.likelihood.blocks["mean"])]]
    of_covariance = np.setdiff1d(free, of_mean)
    ends: list[Maxima] = []
    for off in [of_covariance, free] if len(of_covariance) < len(free) else [free]:
        point = start.copy()
        point[off] = 0
        held = shrinkage.holding_scales(objective, point, subspace)
        first, others = given_scales(objective, held.project(point), held, variance_slopes, most)
        optima = [shrinkage.settled(objective, first, subspace, most)]
        if not ends and len(of_covariance):  # zero may be a maximum of its own
            point = first.phi.copy()
            point[off] = start[off]
            with suppress(SingularError):
                optima.append(shrinkage.maximise(objective, point, subspace, most))
        # The other climbs' heights belong to other scales, so only agreement can be reported.
        agreeing = sum(abs(height - first.value) < NEAR for height in others)
        ends += [Maxima(optimum, [optimum.value] * agreeing) for optimum in optima]
    converged = [end for end in ends if not convergence.failure(objective.likelihood, end.best)]
    best = first_highest([end.best for end in converged or ends]) or ends[0].best
    return next(end for end in ends if end.best is best)


def _with_mixed_terms(
    objective: Objective, fits: _Search, subspace: Subspace, variance_slopes: Flags, most: int
) -> Maxima:
    """Integrals are too slow for every contained model, so only two are fitted first.

    One lacks the terms that need them, and gets the whole search. The other lacks the correlation.
    """
    likelihood = objective.likelihood
    places = likelihood.mixed_places
    usual = fits.usual_start(subspace)
    no_terms = np.full(likelihood.size, np.nan)
    no_terms[places] = 0
    plain = subspace.also(no_terms)
    below: list[Floats] = []
    with suppress(SingularError):
        best = given_scales(objective, plain.project(usual), plain, variance_slopes, most).best
        below.append(_inside(objective, best.phi, subspace))
    independent = subspace
    for restriction in restrictions(likelihood, subspace, variance_slopes):
        if restriction.piece in ("structure", "pairs"):
            independent = independent.also(restriction.theta)
    if independent is subspace or likelihood.covariance.random:
        below.append(usual)
    else:
        start = independent.project(usual)
        end = climb_from(objective, start, independent, most, ROUGH_TOLERANCE)
        below.append(_inside(objective, end.phi, subspace))

    optima: list[Optimum] = []
    for point in reversed(below):
        fits.climb(point, subspace, optima)
    finish = Finish(objective, subspace, most)
    for end in _unique(optima):
        finish.consider(end, _arrived(end))
    best = finish.best() or maximise(objective, usual, subspace, most)
    return Maxima(best, finish.other_heights(best, list(filter(_arrived, optima))))


def given_scales(
    objective: Objective, start: Floats, subspace: Subspace, variance_slopes: Flags, most: int
) -> Maxima:
    """The search itself, in a subspace that holds any scales."""
    if not most:
        return Maxima(maximise(objective, start, subspace, most), [])
    structure = objective.likelihood.covariance.structure
    pieces = restrictions(objective.likelihood, subspace, variance_slopes)
    models = Contained(subspace, pieces, multimodal=bool(structure and structure.multimodal))
    fits = _Search(objective, start, models, most)
    if models.has_rivals(_WHOLE) and subspace.free[objective.likelihood.mixed_places].any():
        return _with_mixed_terms(objective, fits, subspace, variance_slopes, most)
    if not models.has_rivals(_WHOLE):
        only = maximise(objective, fits.usual_start(subspace), subspace, most)
        if not (_arrived(only) and fits.misfits(_WHOLE, only)):
            return Maxima(only, [])
    ends = fits.ends_of(_WHOLE)
    finish = Finish(objective, subspace, most)
    for end in _unique([*ends.optima, *fits.within()]):
        finish.consider(end, any(end is maximum for maximum in ends.maxima))
    best = finish.best() or maximise(objective, start, subspace, most)
    return Maxima(best, finish.other_heights(best, ends.maxima))


def highest(
    objective: Objective, start: Floats, subspace: Subspace, variance_slopes: Flags, most: int
) -> Optimum:
    """The best maximum of `search`."""
    return search(objective, start, subspace, variance_slopes, most).best
