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
# The clusters to draw in all, unless their matrices would have more entries than the second.
_CLUSTERS, _ENTRIES, _FEWEST_SETS = 4_000, 3_000_000, 4
# A direction that keeps a smaller share of its variance is one that the model already has.
_SPANNED = 1e-6


class _Scores:
    """Each cluster's scores (n, columns), for the data and for responses drawn from the fit."""

    def __init__(self, sample: Sample, phi: Floats) -> None:
        likelihood, n = sample.likelihood, len(sample.sizes)
        self._sample, self._family, self._at = sample, likelihood.margin, likelihood.moments(phi)
        a, b = sample.pairs
        self.lower, self.between = a >= b, (sample.rows[a], sample.rows[b])
        self.rho, self._rows = self._at.covariance.between(*self.between), self._at.rows
        self.pair_start, each = starts_of(sample.sizes * (sample.sizes + 1) // 2), np.arange(n + 1)
        none, start = np.zeros((self.pair_start[-1], 0)), sample.start
        # Every row is a class of its own, so that each pair of rows gets its own derivative.
        patterns = (start, np.ones(start[-1]), self.pair_start, none)
        self._layout = Layout(*patterns, each, each[1:], start, positions(start), none)

    def drawn(self, rng: np.random.Generator) -> Likelihood:
        """Other responses, from noise that does not depend on the order of the rows."""
        likelihood, plan = self._sample.likelihood, self._sample.likelihood.plan
        assert plan
        noise = rng.standard_normal((1, len(plan.y)))[:, np.argsort(plan.order)]
        draws = self._family.quantile(self._at.covariance.root(noise, False)[0], self._rows)
        y, known = self._family.recorded(draws, likelihood.y, likelihood.known)
        return replace(likelihood, y=y, known=known)

    def gradients(self, data: Likelihood, replicate: int) -> tuple[Slopes, Floats, Floats]:
        """In each row's predictors and in each pair's ρ; and in the spread of each latent score.

        The last is E(z² | y) − 1. Unlike a squared Pearson residual, it has light tails however
        small the mean.
        """
        chosen, family = self._sample.rows, self._family
        assert data.keys is not None
        known = None if data.known is None else data.known[chosen]
        y, rows = data.y[chosen], self._rows.take(chosen)
        scores = family.locate(y, rows if known is None else replace(rows, known=known))
        plan = data.joint.plan(self._layout, y, known, data.keys[chosen])
        assert plan
        rho = self.rho[self.lower]
        integrated = rectangles.integrate(plan, scores.limits, rho, _POINTS, replicate)
        slopes = scores.pulled(integrated.in_limits)
        return slopes, integrated.in_rho.sum(0), mean_square(scores.limits) - 1


def _directions(fitted: Fitted, sample: Sample, rho: Floats) -> list[Direction]:
    design, family = fitted.design, sample.likelihood.family
    # A variance formula, and random slopes, are of no use to some of these families or to any.
    return [
        direction
        for direction in Directions(design, sample, rho, Remedies(design, random_terms=False))
        if (family.has_dispersion or direction.moves != "variance")
        and not (direction.moves == "random" and direction.one_sided)
    ]


def _dispersion(fitted: Fitted, more: bool) -> Direction:
    """`more` says whether the responses vary more than the family allows, or less."""
    design, likelihood = fitted.design, fitted.design.likelihood
    name = likelihood.family.name
    finding = f'the responses vary {"more" if more else "less"} than family="{name}" says they must'
    if more and design.correlated:
        finding += ", which biases the estimates themselves"
    wider = [{"family": other} for other in wider_families(name) if more]
    if not wider:
        finding += f": use {dispersion.remedy(likelihood)}"
    return Direction(
        design.response_name,
        "dispersion",
        finding,
        "variance",
        lambda: np.empty(0),
        lambda *_: wider,
        urgent=dispersion.excess(likelihood, fitted.phi).clear,
    )


def _deviates(observed: Floats, drawn: Floats, free: int, decisive: list[int]) -> Evidence:
    """From scores (n, k) and drawn ones (sets × n, k). The first `free` are the model's own.

    `decisive` are those of the others that a few clusters may decide.
    """
    scale = 1 / np.sqrt(np.maximum((drawn**2).mean(0), 1e-300))
    observed, drawn = observed * scale, drawn * scale
    mix = np.linalg.lstsq(drawn[:, :free], drawn[:, free:], rcond=1e-6)[0]
    observed, drawn = (s[:, free:] - s[:, :free] @ mix for s in (observed, drawn))
    n, df = len(observed), max(len(drawn) - free, 1)
    variance, total = (drawn**2).sum(0) / df, observed.sum(0)
    variance[variance < _SPANNED] = np.nan
    plain, skewness = total / np.sqrt(n * variance), (drawn**3).mean(0) / np.sqrt(n * variance**3)
    size = unskewed(plain, skewness)
    # The variance is from draws, so the reference is t. Its tail may be too small for a float.
    modelled = np.minimum(-special.ndtri(special.stdtr(df, -size)), size)
    # With the clusters' own spread, neither one outlier nor a misfit elsewhere can decide.
    robust = np.abs(total) / np.sqrt(n * np.maximum(observed.var(0), 1e-300))
    robust[decisive] = np.inf
    return Evidence(plain, np.sign(plain) * np.minimum(modelled, robust))


def evidence(fitted: Fitted, sample: Sample) -> Iterator[tuple[Direction, Evidence]]:
    """The evidence along each direction."""
    design, likelihood, scores = fitted.design, sample.likelihood, _Scores(sample, fitted.phi)
    blocks, n = design.blocks, len(sample.sizes)
    directions = _directions(fitted, sample, scores.rho)
    contrasts = [direction.contrasts() for direction in directions]
    slopes = likelihood.moments(fitted.phi).covariance.slopes_between(*scores.between)
    held = likelihood.spread[~fitted.searched.free[likelihood.spread]]
    basis = np.hstack([fitted.searched.basis, design.to_working[:, held]])
    fixed = dispersion.is_testable(likelihood)

    def by_row(values: Floats) -> Floats:
        return np.add.reduceat(values, sample.start[:-1], axis=-1).T

    def by_pair(changes: Floats, gradient: Floats) -> Floats:
        return np.add.reduceat(changes[:, scores.lower] * gradient, scores.pair_start[:-1], 1).T

    def by_cluster(data: Likelihood, replicate: int) -> Floats:
        in_rows, in_rho, excess = scores.gradients(data, replicate)
        own = {block: by_pair(slope.T, in_rho) for block, slope in slopes.items()}
        for part, columns in {**likelihood.designs, "variance": likelihood.covariance.z}.items():
            own[part] = by_row(columns[:, sample.rows] * in_rows.get(part, 0.0))
        if "family" in in_rows:
            own["family"] = by_row(in_rows["family"])
        each = [
            by_row(change * in_rows["variance"])
            if direction.moves == "variance"
            else by_pair(change, in_rho)
            for direction, change in zip(directions, contrasts, strict=True)
        ]
        return np.hstack([blocks.join(own) @ basis, by_row(excess[None][:fixed]), *each])

    rng = np.random.default_rng(0)
    sets = max(_FEWEST_SETS, min(_CLUSTERS // n, _ENTRIES // len(scores.rho)))
    drawn = np.vstack([by_cluster(scores.drawn(rng), 1 + i) for i in range(sets)])
    # A few huge counts are what overdispersion looks like, and they do refute the family.
    decisive = [len(held)] if fixed else []
    found = _deviates(by_cluster(likelihood, 0), drawn, fitted.searched.basis.shape[1], decisive)
    first = [held_fixed(design.titles[j], np.empty(0)) for j in held]
    first += [_dispersion(fitted, bool(found.strength[j] > 0)) for j in decisive]
    counts = [1] * len(first) + [len(change) for change in contrasts]
    yield from by_direction([*first, *directions], counts, found)
