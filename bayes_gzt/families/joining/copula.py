"""Any margins joined by a Gaussian copula: y_j = F_j⁻¹(Φ(z_j)), with z ~ N(0, R)."""

from collections.abc import Mapping
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from ...core.arrays import Floats, Ints, pairs_within
from ...core.layout import Layout
from ...core.parameters import Block
from ...covariance.covariance import Covariance, Gradient
from ...covariance.residual import Residual
from ...runtime.errors import SingularError, whole_number
from ..margin import Margin, ScoreLimits, Slopes
from ..special import log_density, truncated
from . import mixture, polychoric, rectangles, score_draws
from .base import Curvature, Joint, Moments, Need, Score
from .integration_plan import IntegrationPlan

# For each cluster that needs points. `docs/families.md` gives the error that this leaves.
POINTS, MOST_POINTS = 512, 2**16
# The most rows of such a cluster. Time grows with the cube of it, and the error grows too.
MOST_ROWS = 200
# With random terms that integral is taken at every node of theirs.
MOST_ROWS_WITH_EFFECTS = 50
# The weighted draws of a cluster's scores from which one is chosen.
_CANDIDATES = 64


class _Density(NamedTuple):
    """Each cluster's log-density, with what its gradient is made of."""

    value: Floats  # (n,)
    slopes: Slopes  # for each row
    scores: ScoreLimits | None = None  # independent rows need none
    integrated: rectangles.Rectangles | None = None
    solved: Floats | None = None  # (1, N), R⁻¹z, if every row is exact


def in_coefficients(slopes: Slopes, designs: Mapping[Block, Floats], own: int) -> Floats:
    """Rows' slopes as those (k, N) in the coefficients of each design, and the `own` parameters."""
    size = designs["mean"].shape[1]
    stacked = [design * slopes.get(part, 0.0) for part, design in designs.items()]
    return np.vstack([*stacked, slopes.get("family", np.zeros((own, size)))])


class Copula(Joint):
    """R is the correlation of the rows' normal scores. With R = I the rows are independent."""

    family: Margin
    first_points = 32  # enough to find the right mode
    plain_residuals = "quantile"  # Pearson residuals would lie on curves, and be skewed

    def __init__(self, family: Margin, points: int | None = None) -> None:
        self.family, self._replicate = family, 0
        self.points = whole_number("points", POINTS if points is None else points)
        if self.points > MOST_POINTS or self.points.bit_count() > 1:
            raise ValueError(
                f"points must be a power of two up to {MOST_POINTS:,}, such as {4 * POINTS}; "
                f"got {points!r}."
            )

    def provides(self, need: Need) -> bool:
        return need == "independent clusters" or (need == "a scale matrix" and self.family.normal)

    def refusal(self, need: Need, what: str) -> str:
        if need == "a Fisher information":
            return (
                "The Fisher information of a copula model is a sum over every outcome of a "
                'cluster, and is not computed. Use the observed information, cov="observed", or '
                'the robust cov="cr0".'
            )
        if need == "a scale matrix":
            return (
                f"{self.family.argument} has no scale matrix. Use covariance for that of the "
                "responses, or correlation for that of their latent scores."
            )
        return super().refusal(need, what)

    def using(self, points: int, replicate: int = 0) -> Self:
        other = copy(self)
        other.points, other._replicate = points, replicate
        return other

    def plan(self, layout: Layout, y: Floats, known: Floats | None, keys: Ints) -> IntegrationPlan:
        exact = self.family.exact(y, known)
        urgency = np.where(exact, 0, self.family.urgency(layout, y, known))
        return IntegrationPlan(layout, y, keys, exact, urgency)

    def score_limits(self, y: Floats, at: Moments) -> ScoreLimits:
        return self.family.locate(y, at.rows)

    def _density(self, y: Floats, at: Moments) -> _Density:
        covariance, layout = at.covariance, at.covariance.layout
        if not covariance.correlations:
            of_rows, slopes = self.family.log_density(y, at.rows)
            return _Density(layout.by_cluster(of_rows), slopes)
        scores = self.score_limits(y, at)
        if np.isnan(scores.limits).any():
            raise SingularError("The parameters give some row no distribution.")
        stretch = layout.by_cluster(scores.log_stretch)
        if scores.exact.all():
            z = scores.limits[0]
            solved = covariance.residual.solve(scores.limits[:1])
            value = layout.by_cluster(log_density(z) + z * (z - solved[0]) / 2)
            value = value - covariance.residual.logdet / 2
            slopes = scores.pulled(np.array([-solved[0], 0 * z]))
            return _Density(value + stretch, slopes, scores, solved=solved)
        assert at.plan
        integrated = rectangles.integrate(
            at.plan, scores.limits, covariance.rho, self.points, self._replicate
        )
        slopes = scores.pulled(integrated.in_limits)
        return _Density(integrated.value + stretch, slopes, scores, integrated)

    def pointwise(self, y: Floats, at: Moments) -> Floats:
        return self._density(y, at).value

    def score(self, y: Floats, designs: Mapping[Block, Floats], at: Moments) -> Score:
        covariance = at.covariance
        density = self._density(y, at)
        slopes = dict(density.slopes)
        in_own = slopes.pop("family", np.zeros((len(at.own), 1))).sum(1)
        score: dict[Block, Floats] = {}
        if "variance" in slopes:
            score["variance"] = covariance.pieces.z @ slopes.pop("variance")
        if covariance.correlations and density.integrated:
            score |= covariance.correlations.pull(density.integrated.in_rho.sum(0))
        elif covariance.correlations and density.solved is not None:
            in_rho = covariance.residual.pull((density.solved, density.solved))
            score |= covariance.correlations.pull(in_rho)
        gradient = Gradient(covariance.pieces.blocks.join(score))
        coefficients = {part: design @ slopes[part] for part, design in designs.items()}
        return Score(density.value.sum(), coefficients, gradient, in_own)

    def _in_correlation(self, density: _Density, at: Moments, changes: Floats) -> Floats:
        """Each cluster's score (n, d) in the parameters of R, given the slopes (pairs, d) of ρ."""
        layout, solved = at.covariance.layout, density.solved
        if density.integrated:
            return np.asarray(density.integrated.in_rho @ changes)
        if solved is None:
            return np.zeros((len(layout.sizes), changes.shape[1]))
        matrices = [layout.margins.expand(change, 0.0) for change in changes.T]
        fitted = np.vstack([layout.margins.times(matrix, solved) * solved for matrix in matrices])
        traces = at.covariance.residual.ratios(matrices, np.ones(len(layout.sizes))).diagonal
        return layout.by_cluster(fitted - traces).T / 2

    def curvature(self, y: Floats, designs: Mapping[Block, Floats], at: Moments) -> Curvature:
        covariance, layout = at.covariance, at.covariance.layout
        blocks, z = covariance.pieces.blocks, covariance.pieces.z
        density = self._density(y, at)
        scores = density.scores or self.score_limits(y, at)

        def by_coefficient(slopes: Slopes) -> Floats:
            return in_coefficients(slopes, {**designs, "variance": z}, len(at.own))

        # While a simpler model is fitted, the pair terms are switched off and have no slopes.
        in_rho = covariance.correlations.slopes() if covariance.correlations else {}
        of_pairs = blocks.besides("variance")
        changes = blocks.join({"variance": np.zeros((len(layout.w), len(z))), **in_rho})[
            :, of_pairs
        ]
        sides = [{name: slope[side] for name, slope in scores.slopes.items()} for side in (0, 1)]
        moves = np.array([by_coefficient(side) for side in sides])
        stretches = by_coefficient(scores.stretch_slopes)
        parts = _stand_in_information(covariance, scores, moves, stretches, changes)
        in_margins = layout.by_cluster(by_coefficient(density.slopes)).T
        by_cluster = np.hstack([in_margins, self._in_correlation(density, at, changes)])
        # So far the margins' parameters come first, and R's last.
        p = sum(map(len, designs.values()))
        own = p + blocks.size + np.arange(len(at.own))
        places = [np.arange(p), p + blocks.places("variance"), own, p + of_pairs]
        order = np.argsort(np.concatenate(places))
        matrix = linalg.block_diag(*parts)[np.ix_(order, order)]
        largest = covariance.residual.largest
        return Curvature((matrix + matrix.T) / 2, by_cluster[:, order], largest, density.value)

    def draw(
        self, at: Moments, rng: np.random.Generator, size: int, quickly: bool = False
    ) -> Floats:
        noise = rng.standard_normal((size, len(at.mean)))
        z = at.covariance.colour(noise, quickly)
        rows = at.rows.take(np.indices(z.shape)[1])
        return self.family.quantile(z.ravel(), rows).reshape(z.shape)

    def raw_residuals(self, y: Floats, at: Moments) -> tuple[Floats, Floats]:
        """A censored row counts as its mean beyond the limit."""
        mean, variance = self.family.mean_and_variance(at.rows)
        if self.family.normal:
            scores = self.score_limits(y, at)
            within = truncated(scores.limits[0], scores.limits[1], scores.exact)
            y = self.family.quantile(within.left - within.right, at.rows)
        return y - mean, np.sqrt(variance)

    def quantile_residuals(self, y: Floats, at: Moments, rng: np.random.Generator) -> Floats:
        """Each row's score is drawn from its interval, whatever the order of the data's rows."""
        assert at.plan
        scores = self.score_limits(y, at)
        uniform = rng.random(len(y)).clip(score_draws.LEAST_UNIFORM)[np.argsort(at.plan.order)]
        return truncated(scores.limits[0], scores.limits[1], scores.exact, uniform).quantile

    def _drawn_scores(self, y: Floats, at: Moments, rng: np.random.Generator) -> Floats:
        """Each cluster's scores, drawn together. Under the model they are N(0, R)."""
        if not at.covariance.pieces.correlation:
            return self.quantile_residuals(y, at, rng)
        assert at.plan
        layout = at.covariance.layout
        # Clusters that are alike must not share their draws.
        plan = at.plan.salted(rng.integers(2**62, size=len(layout.sizes)))
        limits = self.score_limits(y, at).limits
        z, weights = score_draws.sample(plan, limits, at.covariance.rho, _CANDIDATES, 0)
        chosen = (weights.cumsum(0)[:-1] < rng.random(len(layout.sizes))).sum(0)
        return np.asarray(z[chosen[layout.cluster], np.arange(z.shape[1])])

    def whitened_residuals(self, y: Floats, at: Moments, rng: np.random.Generator) -> Floats:
        z = self._drawn_scores(y, at, rng)
        return np.asarray(at.covariance.root(z[None], inverse=True)[0])

    def standard_residuals(self, y: Floats, at: Moments) -> Floats:
        if self.family.normal:  # means beyond a limit would understate the spread
            return self._drawn_scores(y, at, np.random.default_rng(0))
        return self.product_residuals(y, at)

    def score_products(
        self, y: Floats, at: Moments, pairs: tuple[Ints, Ints], rho: Floats, stratum: Ints
    ) -> Floats:
        return polychoric.pseudo_values(self.score_limits(y, at), pairs, rho, stratum)

    def observed_correlations(self, at: Moments, a: Ints, b: Ints, rho: Floats) -> Floats:
        if self.family.normal:
            return rho
        rows = at.rows
        known = ~np.isnan(rows.known[a] + rows.known[b])  # a missed row may lack its trials
        correlations = np.full(len(rho), np.nan)
        if known.any():
            ends = np.append(a[known], b[known])
            contents = np.column_stack([*rows.predictors.values(), rows.known])[ends]
            _, first, place = np.unique(contents, True, True, axis=0)
            correlations[known] = mixture.observed_correlations(
                self.family, rows.take(ends[first]), place.reshape(2, -1), rho[known]
            )
        return correlations


def _stand_in_information(
    covariance: Covariance, scores: ScoreLimits, moves: Floats, stretches: Floats, changes: Floats
) -> tuple[Floats, Floats]:
    """A positive definite stand-in for the information: of the margins' k parameters, and of R's d.

    The expected information would need a sum over every outcome of a cluster. Instead each row is
    taken as its latent score measured with noise, of which its interval reveals a share h: 1 less
    the variance that is left. Gauss and Newton's approximation then gives a matrix that is singular
    only where the model is, and is mostly within a small factor of the truth.

    Given the derivatives of the limits (2, k, N), the log-stretch (k, N) and ρ (pairs, d).
    """
    layout = covariance.layout
    within = truncated(scores.limits[0], scores.limits[1], scores.exact)
    lower, upper = np.clip([within.mean_in_lower, within.mean_in_upper], 0, 1)
    share = np.clip(lower + upper, np.finfo(float).tiny, 1)
    shifts = (lower * moves[0] + upper * moves[1]) / np.sqrt(share)
    widths = np.sqrt(lower * upper / share + within.left * within.right) * (moves[1] - moves[0])
    alone = (widths + stretches) @ (widths + stretches).T
    if not covariance.correlations:
        return alone + shifts @ shifts.T, np.zeros((changes.shape[1],) * 2)
    classes = layout.class_start[layout.pattern[layout.cluster]]
    size = len(layout.counts)
    classes = classes + layout.row_class
    typical = np.bincount(classes, share, size) / np.maximum(np.bincount(classes, None, size), 1)
    first, second, _ = pairs_within(layout.class_start[:-1], layout.classes)
    kept = np.sqrt(typical[first] * typical[second])
    noisy = Residual(layout, covariance.rho * kept)
    slopes = [layout.margins.expand(change * kept, 0.0) for change in changes.T]
    products = noisy.ratios(slopes, np.ones(len(layout.sizes))).products
    return alone + shifts @ noisy.solve(shifts).T, products / 2
