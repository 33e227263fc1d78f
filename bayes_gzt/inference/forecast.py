"""The distribution of rows to predict at any coefficients, given whatever rows were observed.

Each random term of a target is looked up by itself, as in lme4. So a new class of a known school
keeps the school's effect, and its own is that of any new class.
"""

from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from ..core.arrays import Flags, Floats, Ints, take_segments
from ..core.parameters import Block
from ..covariance.precision import inverse
from ..families.joining import score_draws
from ..families.joining.base import Moments, Predictive
from ..families.joining.blend import Blend, Cases, Given, Regression, joined, taken
from ..families.joining.mixed import rules
from ..families.joining.mixed.population import predictor_sds
from ..families.joining.mixture import Mixture
from ..families.margin import Margin
from ..likelihood.likelihood import Likelihood
from ..structures.random_terms import RandomTerms
from .groups import given_effects, random_parts
from .known_groups import Conditional, Normal, Plain, exact_count

# What is predicted: a response; its expectation; or its mean given its groups' effects, which is
# uncertain even at known coefficients.
type Aim = Literal["response", "mean", "own mean"]

# Points for the latent scores of the given rows: for an estimate, and the fewest. Nodes of random
# effects share them out. They are halved until, times the rows, they number below `_MOST_VALUES`.
POINTS, FEWEST_POINTS = 2048, 32
_MOST_VALUES = 20_000_000
# This keeps a variance from being exactly zero.
_LEAST_VARIANCE = 1e-24
# A case with less weight than this is left out.
_NEGLIGIBLE = 1e-11
# Under Laplace's approximation: the points along each axis, by the number of a row's predictors
# that have effects; and the opposite pairs of draws, where a target depends on more than those.
_NORMAL_POINTS = {1: 21, 2: 10, 3: 5}
_NORMAL_PAIRS = 64


class Seen(NamedTuple):
    """Observed rows, and how T targets are related to them."""

    likelihood: Likelihood
    members: Ints  # (terms, T), a row of the target's group, or −1
    cluster: Ints  # (T,), the target's, or −1
    # For the targets that have a cluster, if they are to be correlated with its rows: their class,
    # or their place in a series.
    where: Floats | Ints | None = None

    def narrowed(self) -> Self:
        """Without the clusters that say nothing of any target."""
        layout = self.likelihood.layout
        of_members = layout.cluster[self.members[self.members >= 0]]
        needed = np.union1d(of_members, self.cluster[self.cluster >= 0])
        if self.likelihood.spans or len(needed) == len(layout.sizes):
            return self
        rows = take_segments(layout.row_start, needed)[0]
        return self._replace(
            likelihood=self.likelihood.take(needed),
            members=np.where(self.members >= 0, rows.searchsorted(self.members), -1),
            cluster=np.where(self.cluster >= 0, needed.searchsorted(self.cluster), -1),
        )


class _Scenarios(NamedTuple):
    """K values of the effects that are integrated numerically."""

    u: Floats  # (leaves, slots, K)
    weights: Floats  # (K, T)


def with_terms(likelihood: Likelihood, random: RandomTerms) -> Likelihood:
    """The likelihood with other loadings or groups for all its random terms."""
    exact = len(likelihood.covariance.random.terms) if likelihood.covariance.random else 0
    first, rest = (
        RandomTerms(t) if t else None for t in (random.terms[:exact], random.terms[exact:])
    )
    return replace(likelihood, covariance=replace(likelihood.covariance, random=first), mixed=rest)


class Forecast:
    """Rows to predict. With `population` the effects of new groups vary; without, they are zero."""

    def __init__(self, rows: Likelihood, seen: Seen | None, aim: Aim, population: bool) -> None:
        self.aim = aim
        self.seen = seen and seen.narrowed()
        self.count = len(rows.y)
        self._joint = given_effects(rows)
        self._exact = exact_count(rows)
        terms = rows.random.terms if rows.random else ()
        known = seen.members >= 0 if seen else np.zeros((len(terms), self.count), bool)
        self._widths = [len(term.values) for term in terms]
        self._parts = np.repeat([term.part for term in terms], self._widths)[self._exact :]
        # The loadings (Q, T) of known groups. `rows` keeps only those of new ones.
        self._loadings = np.zeros((0, self.count))
        self.rows = rows
        if terms:
            pairs = list(zip(terms, known, strict=True))
            self._loadings = np.vstack([term.values * own for term, own in pairs])
            new = [term._replace(values=term.values * (~own & population)) for term, own in pairs]
            self.rows = with_terms(rows, RandomTerms(tuple(new)))

    @property
    def conditional(self) -> bool:
        """Whether any target is conditioned on other rows, or has random effects of its own."""
        return self.seen is not None or self.aim == "own mean"

    @cached_property
    def _members(self) -> Ints:
        """(Q, T). Where a group is new, a row that is near the target's other groups stands in."""
        assert self.seen
        likelihood, members, cluster, _ = self.seen
        nearby = members.max(0, initial=0)
        nearby = np.where(cluster >= 0, likelihood.layout.row_start[cluster], nearby)
        return np.repeat(np.where(members >= 0, members, nearby), self._widths, axis=0)

    @cached_property
    def _regresses(self) -> bool:
        """Whether some target's residual is correlated with observed ones."""
        if self.seen is None or self.seen.where is None or not len(self.seen.where):
            return False
        likelihood = self.seen.likelihood
        paired = likelihood.covariance.pieces.correlation
        return bool(paired) or "correlation" in random_parts(likelihood)

    @cached_property
    def _needs_rows(self) -> bool:
        """Whether observed rows tell of the targets more than the effects of `mixed` do."""
        assert self.seen
        scaled = not self.rows.family.separable and (self.seen.cluster >= 0).any()
        return bool(self._regresses or scaled or self._loadings[: self._exact].any())

    @property
    def integrates(self) -> bool:
        """Whether the targets depend on effects of known groups that need a numerical integral."""
        if self.seen is None or not self.rows.mixed:
            return False
        return self._needs_rows or bool(self._loadings.any())

    def _regression(self, at: Moments, plain: Plain | None) -> Regression:
        """For Gaussian or t errors."""
        shift = np.zeros((len(plain.e) if plain else 1, self.count))
        pull = np.zeros(shift.shape)
        variances = np.zeros((3, self.count))
        variances[2] = self.aim != "own mean"
        df = np.full(self.count, self._joint.df(at.own))
        if random := self.rows.covariance.random:
            each = np.arange(self.count)
            variances[0] = random.entries(at.covariance.values["random"], each, each)
        if plain is None or self.seen is None:
            return Regression(shift, pull, variances, df)

        (linked,) = np.nonzero(self.seen.cluster >= 0)
        cluster = self.seen.cluster[linked]
        z, members = self._loadings[: self._exact], self._members[: self._exact]
        if exact := plain.exact:
            shift = np.einsum("qt,qtc->ct", z, exact.effects(exact.centre, members))
            variances[0] += np.einsum("pt,tpq,qt->t", z, exact.covariance(members), z)
        if self._regresses and self.seen.where is not None:
            columns = np.vstack([plain.e, plain.loadings]) if exact else plain.e
            fitted, left = plain.at.covariance.regress(columns, cluster, self.seen.where)
            pull[:, linked] = fitted[: len(pull)]
            variances[2, linked] = left
            if exact:  # whose effects are part of the residuals that the target was regressed on
                passed_on = fitted[len(pull) :]
                pull[:, linked] -= np.einsum("st,tsc->ct", passed_on, exact.centre[cluster])
                with_own, variance = exact.with_leaves(members[:, linked], cluster, passed_on)
                variances[1, linked] = -2 * (z[:, linked] * with_own).sum(0)
                variances[2, linked] += variance
        factor, df[linked] = (values[cluster] for values in plain.tails)
        variances[:, linked] *= factor
        return Regression(shift, pull, variances, df)

    def _scores(self, plain: Plain, points: int, replicate: int) -> Mixture:
        """For a copula: the targets' normal scores, given the responses of their clusters."""
        assert self.seen and self.seen.where is not None and plain.at.plan
        likelihood, at = plain.likelihood, plain.at
        (linked,) = np.nonzero(self.seen.cluster >= 0)
        cluster = self.seen.cluster[linked]
        limits = likelihood.margin.locate(likelihood.y, at.rows).limits
        z, weights = score_draws.sample(plain.at.plan, limits, at.covariance.rho, points, replicate)
        centres, variance = at.covariance.regress(z, cluster, self.seen.where)
        sd = np.sqrt(variance + _LEAST_VARIANCE)
        conditioned = Mixture(centres, weights[:, cluster], sd).binned()
        shape = (len(conditioned.centres), self.count)
        scores = Mixture(np.zeros(shape), np.full(shape, 1 / shape[0]), np.ones(self.count))
        for of_all, of_linked in zip(scores, conditioned, strict=True):
            of_all[..., linked] = of_linked
        return scores

    def _given(
        self, at: Moments, plain: Plain | None, points: int = 0, replicate: int = 0
    ) -> Given:
        if not isinstance(self.rows.family, Margin):
            return self._regression(at, plain)
        return self._scores(plain, points, replicate) if plain and self._regresses else None

    def _fewer(self, points: int, scenarios: int) -> int:
        """The points for each of so many scenarios."""
        assert self.seen
        rows = scenarios * (len(self.seen.likelihood.y) + self.count)
        points = points if scenarios == 1 else points // 8
        while points > FEWEST_POINTS and points * rows > _MOST_VALUES:
            points //= 2
        return max(points, FEWEST_POINTS)

    def linear(self, phi: Floats) -> tuple[Predictive, Floats]:
        """With elliptical errors: the targets, and the gradient (p, T) of their means in β."""
        at = self.rows.moments(phi)
        plain = None
        if self.seen:
            seen = self.seen.likelihood
            plain = Plain(seen, seen.moments(phi), with_design=True)
        regression = self._regression(at, plain)
        predictive = regression.predictive(at.rows)
        gradient = self.rows.mean_slopes(at)
        if plain:
            gradient = gradient - regression.moves(at.rows)[1:]
        if self.aim == "mean":  # the coefficients and the given rows leave it no spread
            predictive = Predictive(predictive.mean, np.zeros(self.count), predictive.df + np.inf)
        return predictive, gradient

    def _cases(
        self, at: Moments, target: Ints, weight: Floats, shifts: dict[Block, Floats], given: Given
    ) -> Cases:
        rows = at.rows.take(target)
        for part, shift in shifts.items():
            rows = rows.having(part, rows.predictors[part] + shift)
        sds = {part: sd[target] for part, sd in predictor_sds(at).items()}
        return Cases(self.rows.family, target, weight, rows, given, sds, self.aim != "own mean")

    @cached_property
    def _by_part(self) -> dict[Block, Floats]:
        """For each predictor of a row, its loadings (Q, T) on the effects of `mixed`."""
        z = self._loadings[self._exact :]
        parts = [part for part in dict.fromkeys(self._parts.tolist()) if part != "correlation"]
        return {part: z * (self._parts == part)[:, None] for part in parts}

    def _at_scenarios(
        self, at: Moments, known: Conditional, scenarios: _Scenarios, points: int, replicate: int
    ) -> Cases:
        """A case for each target at each value of the effects that has some weight for it."""
        assert known.mixed
        u, weights = scenarios
        target, scenario = np.nonzero(weights.T > _NEGLIGIBLE)
        effects = known.mixed.effects(u, self._members[self._exact :])[:, target, scenario]
        shifts = {part: (z[:, target] * effects).sum(0) for part, z in self._by_part.items()}
        if self._needs_rows:
            used = np.unique(scenario)
            points = self._fewer(points, len(used))
            pieces = []
            for k in used.tolist():
                of_all = self._given(
                    at, known.plain(u[..., k]), points, replicate * len(weights) + k
                )
                pieces.append(taken(of_all, target[scenario == k]))
            given = taken(joined(pieces), np.argsort(np.argsort(scenario, kind="stable")))
        else:
            given = taken(self._given(at, None), target)
        return self._cases(at, target, weights[scenario, target], shifts, given)

    def _about_modes(self, at: Moments, mixed: Normal, chosen: Ints) -> Cases:
        """Cases of some targets whose predictors are normal, by Laplace's approximation."""
        members = self._members[self._exact :, chosen]
        z = np.array(list(self._by_part.values()))[..., chosen].transpose(2, 0, 1)  # (T, P, Q)
        values, vectors = np.linalg.eigh(z @ mixed.covariance(members) @ z.mT)
        nodes, log_weights = rules.rule(len(self._by_part), _NORMAL_POINTS[len(self._by_part)])
        shifts = z @ mixed.effects(mixed.centre, members).swapaxes(0, 1)
        shifts = shifts + vectors * np.sqrt(values.clip(0))[:, None] @ nodes
        weights = np.tile(np.exp(log_weights - (nodes**2).sum(0) / 2), (len(chosen), 1))
        weights[~values.any(1)] = np.eye(len(log_weights))[0]  # one case will do
        place, node = np.nonzero(weights > _NEGLIGIBLE)
        by_part = dict(zip(self._by_part, shifts[place, :, node].T, strict=True))
        given = taken(self._given(at, None), chosen[place])
        return self._cases(at, chosen[place], weights[place, node], by_part, given)

    def _homes(self, mixed: Normal) -> tuple[Ints, Flags]:
        """For each target, a leaf of the tree, and whether its path holds all that bears on it."""
        assert self.seen
        likelihood = self.seen.likelihood
        terms = likelihood.mixed_terms
        assert terms and terms.tree
        is_known = np.repeat(self.seen.members >= 0, self._widths, axis=0)
        if not terms.by_row:  # the leaves are the clusters
            leaves = terms.leaf[self._members]
            first_rows = likelihood.layout.row_start[self.seen.cluster.clip(0)]
            home = np.where(self.seen.cluster >= 0, terms.leaf[first_rows], leaves[0])
            return home, (leaves == home).all(0)
        leaves, slots = np.divmod(mixed.places(self._members), len(mixed.root))
        home = leaves[np.where(is_known, slots, -1).argmax(0), np.arange(self.count)]
        effect = terms.tree.slots.effect
        return home, ((effect[home, slots] == effect[leaves, slots]) | ~is_known).all(0)

    def _unrelated(self, weights: Floats) -> Floats:
        """Weights (K, T) with a single case for each target that no observed row bears on."""
        assert self.seen
        unrelated = (self.seen.members < 0).all(0) & (self.seen.cluster < 0)
        return np.where(unrelated, np.eye(len(weights), 1) * weights.sum(0), weights)

    def _equally(self, u: Floats, chosen: Flags | bool = True) -> _Scenarios:
        weights = np.full((u.shape[-1], self.count), 1 / u.shape[-1]) * chosen
        return _Scenarios(u, self._unrelated(weights))

    def at(self, phi: Floats, points: int = POINTS, replicate: int = 0) -> Blend:
        """The targets, with the effects of known groups integrated out as accurately as can be."""
        at = self.rows.moments(phi)
        family = self.rows.family
        if not self.integrates:
            given = self._given(at, None)
            if self.seen and self._needs_rows:
                plain = Conditional(self.seen.likelihood, phi).plain()
                given = self._given(at, plain, self._fewer(points, 1), replicate)
            only = self._cases(at, np.arange(self.count), np.ones(self.count), {}, given)
            return Blend(family, at.rows, [only])

        assert self.seen
        known = Conditional(self.seen.likelihood, phi)
        assert known.mixed
        cases = []
        left = np.ones(self.count, bool)
        if nodes := known.nodes(self.count):
            home, on_path = self._homes(known.mixed)
            left = ~on_path
            if on_path.any():
                scenarios = _Scenarios(nodes.u, self._unrelated(nodes.weights[home].T * on_path))
                cases.append(self._at_scenarios(at, known, scenarios, points, replicate))
        if left.any() and self._needs_rows:
            errors = inverse.noise(known.mixed.factor, np.random.default_rng(0), _NORMAL_PAIRS)
            u = known.mixed.centre + np.concatenate([errors, -errors], axis=2)
            cases.append(self._at_scenarios(at, known, self._equally(u, left), points, replicate))
        elif left.any():
            cases.append(self._about_modes(at, known.mixed, np.flatnonzero(left)))
        return Blend(family, at.rows, cases)

    def at_modes(self, phi: Floats) -> Blend:
        """The targets, with the effects that are integrated numerically held at their modes."""
        if not (self.seen and self.integrates):
            return self.at(phi)
        at = self.rows.moments(phi)
        known = Conditional.for_modes(self.seen.likelihood, phi)
        assert known.mixed
        cases = self._at_scenarios(at, known, self._equally(known.mixed.centre), POINTS, 0)
        return Blend(self.rows.family, at.rows, [cases])

    def drawn(self, phi: Floats, rng: np.random.Generator, size: int, replicate: int) -> Blend:
        """The targets, at so many draws of those effects."""
        if not (self.seen and self.integrates):
            return self.at(phi, FEWEST_POINTS, replicate)
        at = self.rows.moments(phi)
        known = Conditional(self.seen.likelihood, phi)
        scenarios = self._equally(known.draw_mixed(rng, size))
        cases = self._at_scenarios(at, known, scenarios, FEWEST_POINTS, replicate)
        return Blend(self.rows.family, at.rows, [cases])
