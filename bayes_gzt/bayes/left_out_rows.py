"""Each row's distribution given all the other rows, at draws of the coefficients.

Its density is the weight of leaving that row out (Bürkner, Gabry and Vehtari, 2021). There are
three routes to it:

- Gaussian and t errors, and a copula of continuous responses, have a closed form.
- Otherwise it is the density of the row's cluster, over that of a copy without the row.
- Where such copies would be too large, or random terms span clusters, the effects are drawn with
  the coefficients. Given them, the closed form holds.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..core import batched
from ..core.arrays import Flags, Floats, Ints, owners, starts_of, take_segments
from ..core.memory import remembering
from ..covariance.covariance import Covariance
from ..covariance.crossed import Crossed
from ..families.joining.blend import Cases, Scaled
from ..families.joining.mixed.joint import Mixed
from ..families.margin import Margin
from ..families.special import truncated
from ..inference.forecast import Forecast, Seen
from ..inference.groups import given_effects, uses_clusters
from ..inference.known_groups import Conditional, Plain
from ..likelihood.likelihood import Likelihood, evaluating
from .density import log_likelihoods
from .sampled import Sampled
from .sampling import warn_of_laplace

# The draws are thinned to about so many if each needs an integral; and until there are no more than
# `_MOST_VALUES` densities, but never below the fewest.
_INTEGRATED_DRAWS = 1000
_FEWEST_DRAWS = 400
_MOST_VALUES = 50_000_000
# The most rows in all the copies: where effects could be drawn instead, and where not.
_QUICK_COPIES = 200_000
_MOST_COPIES = 2_000_000
# A copula's points. A sampler needs fewer, since the errors of its clusters average out.
_COPULA_POINTS = 128


def _precisions(covariance: Covariance) -> Floats:
    """The diagonal of S⁻¹, by Woodbury's identity."""
    diagonal = covariance.residual.inverse_diagonal()
    if isinstance(covariance, Crossed):
        weighted = covariance.residual.solve(covariance.effects_root.T @ covariance.z)
        shrunk = batched.mix(covariance.unit_start, covariance.factor.covariance, weighted)
        return np.asarray(diagonal - (weighted * shrunk).sum(0))
    effects = covariance.effects
    return diagonal - (effects.y * effects.shrunk).sum(0) if effects else diagonal


class _EllipticalRows:
    """Given the others, a row with Gaussian or t errors is normal or t."""

    def __init__(self, plain: Plain) -> None:
        likelihood = plain.likelihood
        covariance = plain.at.covariance
        cluster = likelihood.layout.cluster
        solution = covariance.solve(plain.e)
        precisions = _precisions(covariance)
        errors = solution.solved[0] / precisions
        quad = solution.quad[cluster] - errors**2 * precisions  # of the cluster's other rows
        others = likelihood.layout.sizes[cluster] - 1
        factor, df = given_effects(likelihood).given(plain.at.own, others, quad)
        self._y = likelihood.y
        mean = self._y - errors / covariance.inverse_sd
        self._rows = Scaled(mean, np.sqrt(factor / precisions) / covariance.inverse_sd, df)

    def log_density(self) -> Floats:
        mean, scale, df = self._rows
        square = ((self._y - mean) / scale) ** 2
        if np.isinf(df).all():
            return np.asarray(-(square + np.log(2 * np.pi * scale**2)) / 2)
        constant = special.betaln(df / 2, 0.5) + np.log(np.sqrt(df) * scale)
        return np.asarray(-(df + 1) / 2 * np.log1p(square / df) - constant)

    def draw(self, rng: np.random.Generator) -> Floats:
        return self._rows.quantile(rng.random(len(self._y)))


class _MarginRows:
    """Rows that are independent, or whose normal scores are all known exactly."""

    def __init__(self, plain: Plain) -> None:
        self._y = plain.likelihood.y
        self._family = plain.likelihood.margin
        self._rows = plain.at.rows
        self._centre = np.zeros(len(self._y))
        self._sd = np.ones(len(self._y))
        self._scores = None
        if uses_clusters(plain.likelihood):
            residual = plain.at.covariance.residual
            self._scores = self._family.locate(self._y, self._rows)
            z = self._scores.limits[0]
            self._sd = residual.inverse_diagonal() ** -0.5
            self._centre = z - residual.solve(z[None])[0] * self._sd**2

    def log_density(self) -> Floats:
        if self._scores is None:
            return self._family.log_density(self._y, self._rows)[0]
        z = (self._scores.limits[0] - self._centre) / self._sd
        of_score = truncated(z, z, self._scores.exact).log_mass - np.log(self._sd)
        return np.asarray(of_score + self._scores.log_stretch)

    def draw(self, rng: np.random.Generator) -> Floats:
        return self._family.quantile(rng.normal(self._centre, self._sd), self._rows)


def _integrates_scores(likelihood: Likelihood) -> bool:
    """Whether a copula joins rows that are discrete or censored."""
    family = likelihood.family
    joined = isinstance(family, Margin) and uses_clusters(likelihood)
    return joined and not family.exact(likelihood.y, likelihood.known).all()


def _with_enough_points(likelihood: Likelihood) -> Likelihood:
    joint = likelihood.joint
    if isinstance(joint, Mixed):
        assert likelihood.mixed_terms
        usual = Mixed.suited(joint.inner, likelihood.mixed_terms, None).points
        return likelihood.using(max(joint.points, usual))
    return likelihood.using(max(joint.points, _COPULA_POINTS))


def _only(likelihood: Likelihood, kept: Flags) -> Likelihood:
    """The likelihood in which the other rows were missed. Every cluster must keep some."""
    layout = likelihood.layout
    model = likelihood.covariance
    rows = np.flatnonzero(kept)
    layout = replace(
        layout,
        group_end=np.arange(len(layout.sizes)) + 1,
        row_start=starts_of(np.bincount(layout.cluster[rows])),
        row_class=layout.row_class[rows],
        places=None if layout.places is None else layout.places[rows],
    )
    random = model.random and model.random.take(rows)
    model = replace(
        model, layout=layout, z=model.z[:, rows], offset=model.offset[rows], random=random
    )
    by_row: dict[str, Any] = {
        name: np.take(values, rows, axis=-1)
        for name in ("y", "offset", "x", "x_zero", "known", "keys")
        if (values := getattr(likelihood, name)) is not None
    }
    mixed = likelihood.mixed and likelihood.mixed.take(rows)
    return replace(likelihood, covariance=model, mixed=mixed, **by_row)


def _copies_without_each_row(likelihood: Likelihood) -> Seen | None:
    """For each row that is not alone, its cluster without it; None if all are alone."""
    layout = likelihood.layout
    left_out = np.flatnonzero(layout.sizes[layout.cluster] > 1)
    if not len(left_out):
        return None
    rows, starts = take_segments(layout.row_start, layout.cluster[left_out])
    target = left_out[owners(starts)]
    kept = rows != target
    rows = rows[kept]
    target = target[kept]
    copy = np.full(len(likelihood.y), -1)
    copy[left_out] = np.arange(len(left_out))
    terms = likelihood.random.terms if likelihood.random else ()
    members = np.full((len(terms), len(copy)), -1)
    for of_term, term in zip(members, terms, strict=True):
        in_group = np.flatnonzero(term.group[rows] == term.group[target])
        of_term[target[in_group]] = in_group
    where = layout.row_class if layout.places is None else layout.places
    copies = _only(likelihood.take(layout.cluster[left_out]), kept)
    return Seen(copies, members, copy, where[left_out])


def _draw_each(cases: Cases, rng: np.random.Generator) -> Floats:
    """A response for each case, independent of the others."""
    rows = cases.rows
    for part, sd in cases.sds.items():
        rows = rows.having(part, rng.normal(rows.predictors[part], sd))
    distribution = replace(cases, rows=rows).distribution
    count = len(cases.target)
    if isinstance(distribution, Scaled):
        return distribution.quantile(rng.random(count))
    z = rng.standard_normal(count)
    if scores := distribution.scores:
        component = (scores.weights.cumsum(0)[:-1] < rng.random(count)).sum(0)
        z = scores.centres[component, np.arange(count)] + scores.sd * z
    return distribution.family.quantile(z, rows)


def _needs_copies(likelihood: Likelihood) -> bool:
    """Whether to take the second route. A model that has none is refused."""
    terms = likelihood.mixed_terms
    if terms and terms.tree is None and not terms.by_row:
        raise ValueError(
            "Rows cannot be left out of this model. Its random terms span clusters whose rows are "
            "correlated or have t errors, so only Laplace's method gives their effects. Use "
            "cross_validate(), which refits."
        )
    sizes = likelihood.layout.sizes
    copied = int(sizes @ (sizes - 1))
    if not _integrates_scores(likelihood):
        quick = not likelihood.spans and copied <= _QUICK_COPIES
        return bool(terms) and quick and _with_enough_points(likelihood).points > 1
    if copied > _MOST_COPIES:
        raise ValueError(
            "Under a copula, leaving out a discrete or censored row means integrating its cluster "
            f"again. That is {copied:,} rows at every draw, and the limit is {_MOST_COPIES:,}. "
            "Leave out clusters instead, with loo()."
        )
    return True


class LeftOutRows:
    """Arrays are (chains, kept draws, rows), with the rows in the data's order."""

    def __init__(self, sampled: Sampled) -> None:
        design = sampled.design
        likelihood = design.likelihood
        self._seed = sampled.settings.seed
        self._order = np.argsort(design.positions)
        self._by_copies = _needs_copies(likelihood)
        self._likelihood = _with_enough_points(likelihood) if self._by_copies else likelihood
        chains, draws = sampled.draws.theta.shape[:2]
        wanted = max(_MOST_VALUES // len(likelihood.y), _FEWEST_DRAWS)
        if self._by_copies or likelihood.mixed:
            wanted = min(wanted, _INTEGRATED_DRAWS)
        self.kept: Ints = np.arange(draws)[:: max(chains * draws // wanted, 1)]
        self._phi = np.concatenate(sampled.draws.theta[:, self.kept]) @ design.to_working.T

    @cached_property
    def _copies(self) -> Seen | None:
        return _copies_without_each_row(self._likelihood)

    def _closed_forms(self) -> Iterator[_EllipticalRows | _MarginRows]:
        """For each draw. Any effects that are drawn are the same at every call."""
        likelihood = self._likelihood
        rng = np.random.default_rng([self._seed, 1])
        for phi in self._phi:
            effects = Conditional(likelihood, phi)
            plain = effects.plain(effects.draw_mixed(rng, 1)[..., 0] if effects.mixed else None)
            is_margin = isinstance(likelihood.family, Margin)
            yield _MarginRows(plain) if is_margin else _EllipticalRows(plain)

    def _arranged(self, values: Floats) -> Floats:
        return values[:, self._order].reshape(-1, len(self.kept), len(self._order))

    @cached_property
    def log_likelihood(self) -> Floats:
        """Each row's log-density given the others."""
        likelihood = self._likelihood
        if not self._by_copies:
            with evaluating(), remembering():
                return self._arranged(np.array([r.log_density() for r in self._closed_forms()]))
        warn_of_laplace(likelihood)
        values = log_likelihoods(likelihood, self._phi)[:, likelihood.layout.cluster]
        if copies := self._copies:
            values[:, copies.cluster >= 0] -= log_likelihoods(copies.likelihood, self._phi)
        return self._arranged(values)

    def responses(self) -> Floats:
        """A new response for each row, given the others, recorded as the observed ones were."""
        likelihood = self._likelihood
        rng = np.random.default_rng([self._seed, 2])
        with evaluating(), remembering():
            if self._by_copies:
                forecast = Forecast(likelihood, self._copies, "response", population=True)
                blends = (forecast.drawn(phi, rng, 1, i) for i, phi in enumerate(self._phi))
                values = [_draw_each(blend.cases[0], rng) for blend in blends]
            else:
                values = [rows.draw(rng) for rows in self._closed_forms()]
        recorded = likelihood.family.recorded(np.array(values), likelihood.y, likelihood.known)[0]
        return self._arranged(recorded)
