"""The random effects of groups that have observed rows, given those rows and the coefficients.

A row has Q effects, one for each column of each term. They are in working units, and are asked for
by *members* (Q, T): for each of them, an observed row of the group that is meant.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..core.arrays import Floats, Ints, owners
from ..covariance.crossed import Crossed
from ..covariance.precision import inverse
from ..covariance.precision.base import Factor, Slots
from ..covariance.precision.nested import TreeFactor
from ..families.joining.base import Moments
from ..families.joining.mixed import conditional, draws, rules
from ..families.joining.mixed.conditional import Nodes
from ..families.joining.mixed.joint import MOST_UNASKED_WORK, Mixed
from ..families.joining.mixed.terms import Designs
from ..likelihood.likelihood import Likelihood
from ..structures.random_terms import RandomTerms
from .groups import given_effects

# A prediction needs closer nodes than a likelihood does. It takes up to so many along each axis and
# in all: for independent rows, and for whole clusters, whose nodes cost far more.
_FINEST, _ENOUGH_FOR_ROWS, _ENOUGH_FOR_CLUSTERS = 95, 400, 25
# The most numbers that the nodes may take up.
_MOST_VALUES = 30_000_000


def _places(terms: RandomTerms, leaf: Ints) -> Ints:
    """Where each effect (Q, N) of each row lies, given the rows' leaves."""
    pairs = zip(terms.terms, terms.places, strict=True)
    return leaf * terms.width + np.vstack([slots[term.group].T for term, (_, _, slots) in pairs])


def exact_count(likelihood: Likelihood) -> int:
    """How many of a row's effects, from the first, are integrated exactly."""
    random = likelihood.covariance.random
    return sum(len(term.values) for term in random.terms) if random else 0


@dataclass(frozen=True)
class Normal:
    """Effects b = Lu, where u is normal with the precision H of `covariance.precision`."""

    place: Ints  # (Q, N)
    root: Floats  # (slots, slots), L
    factor: Factor
    centre: Floats  # (leaves, slots, c), the mean of u for each of c columns of residuals

    @cached_property
    def _row_root(self) -> Floats:
        """L among the effects of any one row."""
        slots = self.place[:, 0] % len(self.root)
        return self.root[slots[:, None], slots]

    def places(self, members: Ints) -> Ints:
        """Where the effects (Q, T) lie. Members (1, T) stand for all Q."""
        return np.take_along_axis(self.place, members, 1)

    def effects(self, u: Floats, members: Ints) -> Floats:
        """b (Q, T, c), from u (leaves, slots, c)."""
        return np.tensordot(self._row_root, u.reshape(-1, u.shape[-1])[self.places(members)], 1)

    def covariance(self, members: Ints) -> Floats:
        """That of b: shape (T, Q, Q)."""
        places = self.places(members)
        first, second = np.tril_indices(len(places))
        of_u = np.empty((len(places), *places.shape))
        of_u[first, second] = inverse.entries(self.factor, places[first], places[second])
        of_u[second, first] = of_u[first, second]
        return (self._row_root @ np.tensordot(self._row_root, of_u, 1)).T

    def with_leaves(self, members: Ints, leaf: Ints, loadings: Floats) -> tuple[Floats, Floats]:
        """For sums `loadings` (slots, T) of u in some leaves: their covariances (Q, T) with b, and
        their variances (T,).
        """
        width = len(self.root)
        own = leaf[:, None] * width + np.arange(width)
        between = inverse.entries(self.factor, self.places(members)[..., None], own)
        within = self.factor.covariance
        pieces = np.array_split(np.arange(len(leaf)), 1 + len(leaf) * width**2 // _MOST_VALUES)
        moved = np.vstack([(within[leaf[p]] @ loadings.T[p, :, None])[..., 0] for p in pieces])
        return self._row_root @ (between * loadings.T).sum(2), (moved * loadings.T).sum(1)


@dataclass(frozen=True)
class Plain:
    """The observed rows where the effects of `Likelihood.mixed`, if there are any, are known."""

    likelihood: Likelihood
    at: Moments
    with_design: bool = False

    @cached_property
    def e(self) -> Floats:
        """See `Likelihood.standardized`."""
        return self.likelihood.standardized(self.at, self.with_design)

    @cached_property
    def exact(self) -> Normal | None:
        """The effects that are integrated exactly. For t errors, scale them by `tails`."""
        covariance = self.at.covariance
        random = covariance.pieces.random
        if random is None:
            return None
        if isinstance(covariance, Crossed):
            place = _places(covariance.leaves.terms, owners(covariance.unit_start))
            centre = covariance.spherical(self.e)
            return Normal(place, covariance.effects_root, covariance.factor, centre)
        effects = covariance.effects
        assert effects
        centre = effects.root @ effects.spherical(self.e)
        slots = Slots(np.arange(centre[..., 0].size).reshape(len(centre), -1))
        factor = TreeFactor(effects.conditional_root(), slots)
        place = _places(random, covariance.layout.cluster)
        return Normal(place, np.eye(random.width), factor, centre)

    @property
    def loadings(self) -> Floats:
        """What the u of `exact` add to the standardized rows: shape (slots, N)."""
        covariance = self.at.covariance
        if isinstance(covariance, Crossed):
            return np.asarray(covariance.effects_root.T @ covariance.z)
        assert covariance.effects
        return covariance.effects.z

    @cached_property
    def tails(self) -> tuple[Floats, Floats]:
        """For each cluster: the factor on a conditional variance, and the degrees of freedom."""
        joint = given_effects(self.likelihood)
        sizes = self.likelihood.layout.sizes
        if joint.df(self.at.own) == np.inf:
            return np.ones(len(sizes)), np.full(len(sizes), np.inf)
        return joint.given(self.at.own, sizes, self.at.covariance.solve(self.e[:1]).quad)

    def shifts(self) -> Floats | float:
        """What the predicted effects of `exact` add to each row."""
        random = self.likelihood.covariance.random
        if random is None or self.exact is None:
            return 0.0
        effects = self.exact.effects(self.exact.centre, np.arange(len(self.at.mean))[None])
        return np.asarray((np.vstack([t.values for t in random.terms]) * effects[..., 0]).sum(0))


class Drawn(NamedTuple):
    """Draws of effects."""

    effects: Floats  # (Q, T, size)
    mixing: Floats  # (clusters, size), which makes each cluster's Gaussian errors its t errors


class Conditional:
    """The effects of every term at one φ. `mixed` is Laplace's approximation, if any needs one."""

    def __init__(self, likelihood: Likelihood, phi: Floats) -> None:
        self.likelihood = likelihood
        self._at = at = likelihood.moments(phi)
        self.mixed: Normal | None = None
        if isinstance(likelihood.joint, Mixed):
            terms = likelihood.mixed_terms
            assert terms
            no_columns: Designs = {part: x[:0] for part, x in likelihood.designs.items()}
            self._integrand, self._mode = likelihood.joint.at_mode(likelihood.y, no_columns, at)
            root = self._integrand.root
            place = terms.leaf * len(root) + terms.slots
            self.mixed = Normal(place, root, self._mode.factor, self._mode.point.u)

    @classmethod
    def for_modes(cls, likelihood: Likelihood, phi: Floats) -> Self:
        """With modes as accurate as Laplace's method needs them; a rule makes do with less."""
        return cls(likelihood.using(1) if likelihood.mixed else likelihood, phi)

    def plain(self, u: Floats | None = None) -> Plain:
        """The model at effects u (leaves, slots) of `mixed`; by default, at their mode."""
        likelihood = self.likelihood
        terms = likelihood.mixed_terms
        if terms is None or self.mixed is None:
            return Plain(likelihood, self._at)
        u = self.mixed.centre if u is None else u[..., None]
        at = terms.given(self._at, {}, terms.on_rows(self.mixed.root @ u)[0]).at
        plan = self._at.plan
        if plan and at.covariance.layout is not plan.layout:
            plan = likelihood.joint.plan(at.covariance.layout, likelihood.y, at.known, plan.keys)
        return Plain(likelihood, at._replace(plan=plan))

    def _affordable(self, points: int, targets: int) -> int:
        """The most points, up to so many, whose nodes fit in time and memory."""
        terms, joint = self.likelihood.mixed_terms, self.likelihood.joint
        assert terms and isinstance(joint, Mixed)
        width = max(self._mode.point.u.size, targets * len(terms.parts))
        for fewer in (points, *(k for k in rules.LADDER[::-1] if k < points)):
            quick = joint.work(terms, fewer) <= MOST_UNASKED_WORK
            if quick and self._node_count(fewer) * width <= _MOST_VALUES:
                return fewer
        return 1

    def _node_count(self, points: int) -> float:
        terms = self.likelihood.mixed_terms
        assert terms and terms.tree
        return float(np.prod([rules.size(level.width, points) for level in terms.tree.levels]))

    def nodes(self, targets: int) -> Nodes | None:
        """The effects of `mixed`, for so many targets; None if only Laplace's method serves."""
        terms = self.likelihood.mixed_terms
        if terms is None or terms.tree is None:
            return None
        enough = _ENOUGH_FOR_ROWS if terms.by_row else _ENOUGH_FOR_CLUSTERS
        cheap = [k for k in rules.LADDER if k <= _FINEST and self._node_count(k) <= enough]
        points = self._affordable(max(self.likelihood.points, *cheap, rules.finer(1)), targets)
        if points == 1:
            return None
        return conditional.nodes(self._integrand, self._mode, terms.tree, points)

    def draw_mixed(self, rng: np.random.Generator, size: int) -> Floats:
        """u (leaves, slots, size) of `mixed`.

        Correlated rows with no tree get Laplace's approximation, since a chain would take too long.
        """
        terms = self.likelihood.mixed_terms
        assert terms and self.mixed
        if terms.tree is None and terms.by_row:
            leaves = np.arange(len(self.mixed.centre))
            each = [draws.given_data(self._integrand, self._mode, leaves, rng) for _ in range(size)]
            return np.concatenate(each, axis=2)
        if terms.tree is None:
            return self.mixed.centre + inverse.noise(self.mixed.factor, rng, size)
        points = self._affordable(self.likelihood.points, 0)
        return conditional.Chains(self._integrand, self._mode, terms.tree, points).draw(rng, size)

    def draw(self, rows: Ints, rng: np.random.Generator, size: int) -> Drawn:
        """All the effects of some rows (T,)."""
        if self.mixed is None:
            return _draw_exact(self.plain(), rows, rng, size)
        u = self.draw_mixed(rng, size)
        effects = self.mixed.effects(u, rows[None])
        if not given_effects(self.likelihood).provides("elliptical errors"):
            return Drawn(effects, np.ones((len(self.likelihood.layout.sizes), size)))
        each = [_draw_exact(self.plain(u[..., k]), rows, rng, 1) for k in range(size)]
        exact, mixing = (np.concatenate(arrays, axis=-1) for arrays in zip(*each, strict=True))
        return Drawn(np.vstack([exact, effects]), mixing)


def _draw_exact(plain: Plain, rows: Ints, rng: np.random.Generator, size: int) -> Drawn:
    factor, df = (values[:, None] for values in plain.tails)
    mixing = np.ones((len(df), size))
    if np.isfinite(df).all():
        mixing = np.sqrt(factor * df / rng.chisquare(df, mixing.shape))
    exact = plain.exact
    if exact is None:
        return Drawn(np.empty((0, len(rows), size)), mixing)
    errors = exact.effects(inverse.noise(exact.factor, rng, size), rows[None])
    errors *= mixing[plain.likelihood.layout.cluster[rows]]
    return Drawn(exact.effects(exact.centre, rows[None]) + errors, mixing)
