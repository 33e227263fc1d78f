"""Score tests for a copula family, in Neyman's C(α) form.

Each direction's score is made orthogonal to those of the model's own parameters. Its variance and
its skewness have no closed form, so they come from responses drawn from the fit.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ...core.arrays import Floats, positions, starts_of
from ...core.layout import Layout
from ...families import wider_families
from ...families.joining import rectangles
from ...families.margin import Slopes
from ...families.special import mean_square
from ...likelihood.likelihood import Likelihood
from .. import dispersion
from ..fitted import Fitted
from .directions import Direction, Directions, held_fixed
from .remedies import Remedies
from .sample import Sample
from .score import unskewed
from .verdict import Evidence, by_direction

# Points for a cluster. Their noise is in the drawn scores too, so the test allows for it.
_POINTS = 16
# Sets of responses are drawn until they have so many clusters, or their matrices so many entries.
_CLUSTERS = 4_000
_ENTRIES = 3_000_000
_FEWEST_SETS = 4
# A direction that keeps a smaller share of its variance is one that the model already has.
_SPANNED = 1e-6
# Below this share of the largest singular value, the model's own scores count as dependent.
_DEPENDENT = 1e-6
# A floor for a variance that may be zero.
_TINY = 1e-300


class _Scores:
    """Each cluster's scores (n, columns), for the data and for responses drawn from the fit."""

    def __init__(self, sample: Sample, phi: Floats) -> None:
        likelihood = sample.likelihood
        n = len(sample.sizes)
        self._sample = sample
        self._family = likelihood.margin
        self._moments = likelihood.moments(phi)
        a, b = sample.pairs
        self.lower = a >= b
        between = (sample.rows[a], sample.rows[b])
        self.rho = self._moments.covariance.between(*between)
        self.slopes = self._moments.covariance.slopes_between(*between)
        self._rows = self._moments.rows
        self.pair_start = starts_of(sample.sizes * (sample.sizes + 1) // 2)
        clusters = np.arange(n + 1)
        no_columns = np.zeros((self.pair_start[-1], 0))
        start = sample.start
        # Every row is a class of its own, so that each pair of rows gets its own derivative.
        patterns = (start, np.ones(start[-1]), self.pair_start, no_columns)
        self._layout = Layout(
            *patterns, clusters, clusters[1:], start, positions(start), no_columns
        )

    def drawn(self, rng: np.random.Generator) -> Likelihood:
        """Other responses, from noise that does not depend on the order of the rows."""
        likelihood = self._sample.likelihood
        plan = likelihood.plan
        assert plan
        noise = rng.standard_normal((1, len(plan.y)))[:, np.argsort(plan.order)]
        draws = self._family.quantile(self._moments.covariance.root(noise, False)[0], self._rows)
        y, known = self._family.recorded(draws, likelihood.y, likelihood.known)
        return replace(likelihood, y=y, known=known)

    def gradients(self, data: Likelihood, replicate: int) -> tuple[Slopes, Floats, Floats]:
        """The gradients in each row's predictors, in each pair's ρ, and in each row's spread.

        The last is E(z² | y) − 1 for a row's latent score z. Unlike a squared Pearson residual, it
        has light tails however small the mean.
        """
        chosen = self._sample.rows
        family = self._family
        assert data.keys is not None
        known = None if data.known is None else data.known[chosen]
        y = data.y[chosen]
        rows = self._rows.take(chosen)
        scores = family.locate(y, rows if known is None else replace(rows, known=known))
        plan = data.joint.plan(self._layout, y, known, data.keys[chosen])
        assert plan
        rho = self.rho[self.lower]
        integrated = rectangles.integrate(plan, scores.limits, rho, _POINTS, replicate)
        slopes = scores.pulled(integrated.in_limits)
        return slopes, integrated.in_rho.sum(0), mean_square(scores.limits) - 1


def _directions(fitted: Fitted, sample: Sample, rho: Floats) -> list[Direction]:
    """The directions in which a model of this family could be changed."""
    design = fitted.design
    family = sample.likelihood.family
    # A variance formula, and random slopes, are of no use to some of these families or to any.
    return [
        direction
        for direction in Directions(design, sample, rho, Remedies(design, random_terms=False))
        if (family.has_dispersion or direction.moves != "variance")
        and not (direction.moves == "random" and direction.one_sided)
    ]


def _dispersion(fitted: Fitted, more: bool) -> Direction:
    """The direction of the family's variance; `more` says that the responses vary more."""
    design = fitted.design
    likelihood = design.likelihood
    name = likelihood.family.name
    finding = f'the responses vary {"more" if more else "less"} than family="{name}" says they must'
    if more and design.correlated:
        finding += ", which biases the estimates themselves"
    wider = [{"family": other} for other in wider_families(name) if more]
    if not wider:
        finding += f": use {dispersion.robust_errors(likelihood)[0]}"
    return Direction(
        design.response_name,
        "dispersion",
        finding,
        "variance",
        lambda: np.empty(0),
        lambda *_: wider,
        urgent=bool(fitted.excess and fitted.excess.clear),
    )


def _deviates(observed: Floats, drawn: Floats, free: int, decisive: list[int]) -> Evidence:
    """The evidence from the clusters' scores (n, k), given drawn ones (sets × n, k).

    The first `free` columns are the model's own parameters, and the others are tested. `decisive`
    lists the tests that a few clusters may decide.
    """
    scale = 1 / np.sqrt(np.maximum((drawn**2).mean(0), _TINY))
    observed = observed * scale
    drawn = drawn * scale
    mix = np.linalg.lstsq(drawn[:, :free], drawn[:, free:], rcond=_DEPENDENT)[0]
    observed, drawn = (s[:, free:] - s[:, :free] @ mix for s in (observed, drawn))
    n = len(observed)
    df = max(len(drawn) - free, 1)
    variance = (drawn**2).sum(0) / df
    total = observed.sum(0)
    variance[variance < _SPANNED] = np.nan
    plain = total / np.sqrt(n * variance)
    skewness = (drawn**3).mean(0) / np.sqrt(n * variance**3)
    size = unskewed(plain, skewness)
    # The variance is from draws, so the reference is t. Its tail may be too small for a float.
    modelled = np.minimum(-special.ndtri(special.stdtr(df, -size)), size)
    # With the clusters' own spread, neither one outlier nor a misfit elsewhere can decide.
    robust = np.abs(total) / np.sqrt(n * np.maximum(observed.var(0), _TINY))
    robust[decisive] = np.inf
    return Evidence(plain, np.sign(plain) * np.minimum(modelled, robust))


def evidence(fitted: Fitted, sample: Sample, phi: Floats) -> Iterator[tuple[Direction, Evidence]]:
    """The evidence along each direction, at the estimate or at some φ near it."""
    design = fitted.design
    likelihood = sample.likelihood
    scores = _Scores(sample, phi)
    n = len(sample.sizes)
    directions = _directions(fitted, sample, scores.rho)
    contrasts = [direction.contrasts() for direction in directions]
    held = likelihood.spread[~fitted.searched.free[likelihood.spread]]
    basis = np.hstack([fitted.searched.basis, design.to_working[:, held]])
    tests_dispersion = dispersion.is_testable(likelihood)

    def by_row(values: Floats) -> Floats:
        return np.add.reduceat(values, sample.start[:-1], axis=-1).T

    def by_pair(changes: Floats, gradient: Floats) -> Floats:
        return np.add.reduceat(changes[:, scores.lower] * gradient, scores.pair_start[:-1], 1).T

    def by_cluster(data: Likelihood, replicate: int) -> Floats:
        in_rows, in_rho, excess = scores.gradients(data, replicate)
        by_block = {block: by_pair(slope.T, in_rho) for block, slope in scores.slopes.items()}
        for part, columns in {**likelihood.designs, "variance": likelihood.covariance.z}.items():
            by_block[part] = by_row(columns[:, sample.rows] * in_rows.get(part, 0.0))
        if "family" in in_rows:
            by_block["family"] = by_row(in_rows["family"])
        of_directions = [
            by_row(change * in_rows["variance"])
            if direction.moves == "variance"
            else by_pair(change, in_rho)
            for direction, change in zip(directions, contrasts, strict=True)
        ]
        of_dispersion = [by_row(excess[None])] if tests_dispersion else []
        return np.hstack([design.blocks.join(by_block) @ basis, *of_dispersion, *of_directions])

    rng = np.random.default_rng(0)
    sets = max(_FEWEST_SETS, min(_CLUSTERS // n, _ENTRIES // len(scores.rho)))
    drawn = np.vstack([by_cluster(scores.drawn(rng), 1 + i) for i in range(sets)])
    # A few huge counts are what overdispersion looks like, and they do refute the family.
    decisive = [len(held)] if tests_dispersion else []
    deviates = _deviates(by_cluster(likelihood, 0), drawn, fitted.searched.basis.shape[1], decisive)
    first = [held_fixed(design.titles[j], np.empty(0)) for j in held]
    first += [_dispersion(fitted, bool(deviates.strength[j] > 0)) for j in decisive]
    counts = [1] * len(first) + [len(change) for change in contrasts]
    yield from by_direction([*first, *directions], counts, deviates)
