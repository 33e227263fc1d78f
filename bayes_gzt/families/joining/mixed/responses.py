"""What a mixed joint says of the responses, apart from their likelihood.

Residuals and correlations are those of new groups: they average over the effects.
"""

from abc import abstractmethod

import numpy as np

from ....core import batched
from ....core.arrays import Floats, Ints, ranks
from ....covariance.crossed import without_effects
from ...margin import Margin
from ...special import truncated
from .. import polychoric
from ..base import Joint, Moments
from ..score_draws import LEAST_UNIFORM
from . import draws, population, tails
from .mode import Integrand, Mode
from .pairs import Pairs, score_slopes
from .terms import Designs

# A correlogram is centred by sets of drawn responses, until they have so many pairs.
_DRAWN_PAIRS = 100_000
_FEWEST_SETS = 2
_MOST_SETS = 10


class MixedResponses(Joint):
    """Draws and residuals. `inner` joins the rows given the effects."""

    inner: Joint

    @abstractmethod
    def at_mode(self, y: Floats, designs: Designs, at: Moments) -> tuple[Integrand, Mode]:
        """The integrand of the effects, and its top."""

    @property
    def has_two_scales(self) -> bool:
        return self.inner.has_two_scales

    def draw(
        self, at: Moments, rng: np.random.Generator, size: int, quickly: bool = False
    ) -> Floats:
        assert at.mixed
        terms = at.mixed.terms
        responses = np.empty((size, len(at.mean)))
        for response in responses:
            given = terms.given(at, {}, terms.draw(at.mixed.values, rng))
            response[:] = self.inner.draw(given.at, rng, 1, quickly)[0]
        return responses

    def _mode(self, y: Floats, at: Moments) -> tuple[Integrand, Mode]:
        parts = (part for part in at.rows.predictors if part != "variance")
        return self.at_mode(y, {part: np.empty((0, len(y))) for part in parts}, at)

    def predicted_effects(self, y: Floats, at: Moments) -> Floats:
        """The spherical effects (leaves, slots, 1) at their mode given the data."""
        return self._mode(y, at)[1].point.u

    def drawn_effects(self, y: Floats, at: Moments, rng: np.random.Generator) -> Floats:
        """The same, drawn from their distribution given the data."""
        assert at.mixed
        terms = at.mixed.terms
        first_row = np.full(len(terms.leaves.start) - 1, len(y))
        np.minimum.at(first_row, terms.leaf, draws.row_ranks(y, at))
        return draws.given_data(*self._mode(y, at), ranks(first_row), rng)

    def _given(self, y: Floats, at: Moments, spherical: Floats) -> Moments:
        """The moments of `inner`, at some effects."""
        assert at.mixed
        terms = at.mixed.terms
        effects = terms.on_rows(terms.root(at.mixed.values) @ spherical)[0]
        given = terms.given(at, {}, effects).at
        plan = at.plan and self.inner.plan(given.covariance.layout, y, at.known, at.plan.keys)
        return given._replace(plan=plan)

    def _mean_and_sd(self, at: Moments) -> tuple[Floats, Floats]:
        """Those of each response; for t errors, its scale."""
        sds = population.predictor_sds(at)
        if sds:
            mean, variance = population.mean_and_variance(self.family, at.rows, sds)
        else:
            mean, variance = self.family.mean_and_variance(at.rows)
        if not self.has_two_scales:  # Σ may hold further random terms
            rows = np.arange(len(mean))
            variance = Pairs(self.family, at).scale(rows, rows, self.df(at.own))
        return mean, np.sqrt(variance)

    @property
    def _is_censored(self) -> bool:
        return isinstance(self.family, Margin) and self.family.normal

    def raw_residuals(self, y: Floats, at: Moments) -> tuple[Floats, Floats]:
        """A censored row counts as its mean beyond the limit, were it normal over the effects."""
        mean, sd = self._mean_and_sd(at)
        if not self._is_censored:
            return y - mean, sd
        z = (y - mean) / sd
        side = at.rows.known
        within = truncated(np.where(side < 0, -np.inf, z), np.where(side > 0, np.inf, z), side == 0)
        return sd * (within.left - within.right), sd

    def quantile_residuals(self, y: Floats, at: Moments, rng: np.random.Generator) -> Floats:
        scores = tails.score_limits(self.family, y, at)
        uniform = rng.random(len(y)).clip(LEAST_UNIFORM)[draws.row_ranks(y, at)]
        return truncated(scores.limits[0], scores.limits[1], scores.exact, uniform).quantile

    def whitened_residuals(self, y: Floats, at: Moments, rng: np.random.Generator) -> Floats:
        """(I + AA')^(−½)(e + Au), for drawn effects u and the whitened residuals e given them.

        That is standard normal for any A. With A the effects' loadings on the normal scores, a
        group's distance from the others counts, and in a Gaussian model the draw cancels. A sum
        would not follow t, so t errors give e alone.
        """
        assert at.mixed
        terms = at.mixed.terms
        u = self.drawn_effects(y, at, rng)
        given = self._given(y, at, u)
        e = self.inner.whitened_residuals(y, given, rng)
        if self.df(at.own) < np.inf or not {"mean", "zero"} & set(terms.parts):
            return e
        slopes = score_slopes(self.family, at.rows, population.predictor_sds(at))
        z = np.zeros((u.shape[1], len(y)))
        z[terms.slots, np.arange(len(y))] = [
            values * slopes.get(part, 0.0)
            for values, part in zip(terms.loadings, terms.parts, strict=True)
        ]
        order = terms.leaves.units if terms.by_row else np.arange(len(y))
        start = terms.leaves.start if terms.by_row else at.covariance.layout.row_start
        loadings = given.covariance.whiten(terms.root(at.mixed.values).T @ z)[:, order]
        latent = e[order] + batched.mix(start, u, loadings)
        e[order] = without_effects(terms.leaves.precision, start, loadings, latent)[0]
        return e

    def product_residuals(self, y: Floats, at: Moments) -> Floats:
        """Given the effects and its residuals, a cluster's t errors are Gaussian times a factor."""
        nu = self.df(at.own)
        if nu == np.inf:
            return super().product_residuals(y, at)
        mean, scale = self._mean_and_sd(at)
        given = self._given(y, at, self.drawn_effects(y, at, np.random.default_rng(0)))
        errors = self.inner.product_residuals(y, given) * np.sqrt(given.covariance.variances())
        return np.asarray((errors + np.sqrt(max(1 - 2 / nu, 0)) * (given.mean - mean)) / scale)

    def standard_residuals(self, y: Floats, at: Moments) -> Floats:
        if not self._is_censored:
            return self.product_residuals(y, at)
        mean, sd = self._mean_and_sd(at)
        given = self._given(y, at, self.drawn_effects(y, at, np.random.default_rng(1)))
        errors = self.inner.standard_residuals(y, given) / given.covariance.inverse_sd
        return np.asarray((given.mean + errors - mean) / sd)

    def score_products(
        self, y: Floats, at: Moments, pairs: tuple[Ints, Ints], rho: Floats, stratum: Ints
    ) -> Floats | None:
        """Polychoric values, less their excess over ρ in responses drawn from the model.

        Over the effects two rows have only nearly a Gaussian copula, which would leave a bias.
        """
        family = self.family
        if not isinstance(family, Margin):
            return None

        def values(responses: Floats, at: Moments) -> Floats:
            scores = tails.score_limits(family, responses, at)
            return polychoric.pseudo_values(scores, pairs, rho, stratum)

        assert at.mixed
        terms = at.mixed.terms
        uncensored = at._replace(known=0 * y) if family.normal else at
        rank = draws.row_ranks(y, at)
        rng = np.random.default_rng(0)
        sets = int(np.clip(_DRAWN_PAIRS // len(rho), _FEWEST_SETS, _MOST_SETS))
        drawn = np.zeros(len(rho))
        for _ in range(sets):
            given = terms.given(at, {}, terms.draw(at.mixed.values, rng)).at
            z = given.covariance.root(rng.standard_normal((1, len(y)))[:, rank], inverse=False)
            drawn += values(family.quantile(z[0], given.rows), uncensored) / sets
        return np.asarray(values(y, at) - drawn + rho)

    def observed_correlations(self, at: Moments, a: Ints, b: Ints, rho: Floats) -> Floats:
        """With two scales they do not follow from ρ, so a and b must be rows of one cluster."""
        return Pairs(self.family, at).observed(a, b) if self.has_two_scales else rho
