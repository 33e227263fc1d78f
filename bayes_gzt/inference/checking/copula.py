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
from ...design.design import Design
from ...families.base import RowParameters
from ...families.joining import rectangles
from ...families.joining.mixed.pairs import score_slopes
from ...families.margin import Slopes
from ...families.special import truncated
from ...likelihood.likelihood import Likelihood
from ..cell_means import averages
from ..fitted import Fitted
from ..known_effects import Reduced
from .directions import Direction, Directions, held_fixed
from .margin import MarginTests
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
        self._apart = a != b
        between = (sample.rows[a], sample.rows[b])
        self.rho = self._moments.covariance.between(*between)
        self.slopes = self._moments.covariance.slopes_between(*between)
        self._rows = self._moments.rows
        self.sampled_rows = self._rows.take(sample.rows)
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
        """The gradients in each row's predictors and in each pair's ρ; and the scores' limits."""
        chosen = self._sample.rows
        family = self._family
        assert data.keys is not None
        known = None if data.known is None else data.known[chosen]
        y = data.y[chosen]
        rows = self.sampled_rows
        scores = family.locate(y, rows if known is None else replace(rows, known=known))
        if not self.rho[self._apart].any():  # the slope in ρ is then a product of mean scores
            within = truncated(scores.limits[0], scores.limits[1], scores.exact)
            means = within.left - within.right
            a, b = self._sample.pairs
            in_rho = (means[a] * means[b] * self._apart)[self.lower]
            return scores.pulled(np.array([-within.left, within.right])), in_rho, scores.limits
        plan = data.joint.plan(self._layout, y, known, data.keys[chosen])
        assert plan
        rho = self.rho[self.lower]
        integrated = rectangles.integrate(plan, scores.limits, rho, _POINTS, replicate)
        slopes = scores.pulled(integrated.in_limits)
        return slopes, integrated.in_rho.sum(0), scores.limits


def _directions(design: Design, sample: Sample, rho: Floats, remedies: Remedies) -> list[Direction]:
    """The directions in which a model of this family could be changed."""
    return [
        direction
        for direction in Directions(design, sample, rho, remedies)
        if sample.likelihood.family.has_dispersion or direction.moves != "variance"
    ]


def _latent_weights(sample: Sample, rows: RowParameters) -> Floats:
    """What turns a change (E,) in Z B Z' into one in the correlations of the normal scores.

    Where effects move the scores far, as with large counts, the correlations level off. So do the
    weights, or a few such clusters would decide.
    """
    slopes = score_slopes(sample.likelihood.family, rows, {})["mean"]
    a, b = sample.pairs
    squares = averages(slopes**2, sample.cluster)
    return np.asarray(slopes[a] * slopes[b] / (squares + np.median(squares))[sample.cluster[a]])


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


def evidence(
    fitted: Fitted, model: Reduced, sample: Sample
) -> Iterator[tuple[Direction, Evidence]]:
    """The evidence along each direction."""
    design = fitted.design
    likelihood = sample.likelihood
    scores = _Scores(sample, model.phi)
    n = len(sample.sizes)
    remedies = Remedies(design)
    margin_tests = list(MarginTests(fitted, sample, scores.sampled_rows, remedies))
    directions = _directions(design, sample, scores.rho, remedies)
    weights = _latent_weights(sample, scores.sampled_rows)
    # Without random terms, what all rows share is a correlation. Only a slope is then an effect.
    contrasts = [
        direction.contrasts() * weights
        if direction.moves == "random" and (direction.one_sided or sample.known)
        else direction.contrasts()
        for direction in directions
    ]
    of_known_terms = sample.changes_of_known_terms() * weights
    held = np.flatnonzero(model.picker[likelihood.spread].any(0) & ~fitted.searched.free)
    basis = model.picker @ np.hstack([fitted.searched.basis, design.to_working[:, held]])

    def by_row(values: Floats) -> Floats:
        return np.add.reduceat(values, sample.start[:-1], axis=-1).T

    def by_pair(changes: Floats, gradient: Floats) -> Floats:
        return np.add.reduceat(changes[:, scores.lower] * gradient, scores.pair_start[:-1], 1).T

    def by_cluster(data: Likelihood, replicate: int) -> Floats:
        in_rows, in_rho, limits = scores.gradients(data, replicate)
        by_block = {block: by_pair(slope.T, in_rho) for block, slope in scores.slopes.items()}
        for part, columns in {**likelihood.designs, "variance": likelihood.covariance.z}.items():
            by_block[part] = by_row(columns[:, sample.rows] * in_rows.get(part, 0.0))
        if "family" in in_rows:
            by_block["family"] = by_row(in_rows["family"])
        own = [by_pair(of_known_terms, in_rho), likelihood.blocks.join(by_block) @ basis]
        of_margin = [test.scores(data.y[sample.rows], limits) for test in margin_tests]
        of_directions = [
            by_row(change * in_rows["variance"])
            if direction.moves == "variance"
            else by_pair(change, in_rho)
            for direction, change in zip(directions, contrasts, strict=True)
        ]
        return np.column_stack([*own, *of_margin, *of_directions])

    rng = np.random.default_rng(0)
    sets = max(_FEWEST_SETS, min(_CLUSTERS // n, _ENTRIES // len(scores.rho)))
    drawn = np.vstack([by_cluster(scores.drawn(rng), 1 + i) for i in range(sets)])
    placed = list(enumerate(margin_tests, len(held)))
    decisive = [j for j, test in placed if test.decisive]
    free = len(of_known_terms) + fitted.searched.basis.shape[1]
    deviates = _deviates(by_cluster(likelihood, 0), drawn, free, decisive)
    first = [held_fixed(design.titles[j], np.empty(0)) for j in held]
    first += [test.direction(bool(deviates.strength[j] > 0)) for j, test in placed]
    counts = [1] * len(first) + [len(change) for change in contrasts]
    yield from by_direction([*first, *directions], counts, deviates)
