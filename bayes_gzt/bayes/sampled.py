"""A design with draws from its posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize import elementwise

from ..core.arrays import Floats, Ints
from ..core.memory import remembering
from ..design.design import Design
from ..estimation import existence, refinement
from ..estimation.prior import Prior
from ..estimation.subspace import Subspace
from ..inference import outcomes, residuals
from ..inference.components import Components
from ..inference.effects import Groups
from ..inference.errors.uncertainty import Cov
from ..inference.forecast import Forecast, Seen
from ..inference.known_groups import Conditional
from ..inference.prediction import Targets
from ..likelihood.likelihood import evaluating
from ..runtime.errors import ConvergenceWarning, tail_of, warn
from ..runtime.threads import serial_blas
from . import diagnostics, labels, propriety, sampling
from .choice import Priors, prior_of
from .density import log_likelihoods
from .whitening import Whitening

# Derived quantities use at most this many draws, evenly spaced, and fewer if together they would
# hold more than `_MOST_VALUES` numbers.
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 2000, 100, 10_000_000
# A mixture's quantile is found to this share of its bracket, far below any Monte Carlo error.
_QUANTILE_ERROR = 1e-11


class EffectDraws(NamedTuple):
    """One draw of the random effects for each draw of the coefficients."""

    effects: Floats  # (draws, effects), in the order and the units of `Groups.index`
    mixing: Floats  # (draws, clusters) for t errors, and otherwise (draws, 0); see `Drawn`


@dataclass(frozen=True, eq=False, repr=False)
class Sampled:
    """Draws from a posterior, and what they imply. It meets `Inferred`; users see `Posterior`."""

    design: Design
    draws: sampling.Draws
    settings: sampling.Settings
    prior_lines: tuple[str, ...]
    priors: Priors | None  # as the user gave them; a file keeps only their names
    log_prior: dict[str, Floats]  # by variable: (chains, draws)
    warnings: tuple[str, ...] = ()  # raised on the way here

    @cached_property
    def working(self) -> Floats:
        """The draws of φ, chain after chain."""
        return np.concatenate(self.draws.theta) @ self.design.to_working.T

    @property
    def phi(self) -> Floats:
        return np.asarray(self.working.mean(0))

    @property
    def theta(self) -> Floats:
        return self.design.to_data @ self.phi

    def thinned(self, width: int) -> Floats:
        """The draws of φ to use for a derived quantity of `width` numbers."""
        count = min(len(self.working), np.clip(_MOST_VALUES // width, _FEWEST_DRAWS, _MOST_DRAWS))
        return self.working[np.linspace(0, len(self.working) - 1, count).astype(int)]

    @cached_property
    def problems(self) -> list[str]:
        """The diagnostics that failed."""
        return diagnostics.problems(self.draws, self.settings, self.design.titles)

    @property
    def converged(self) -> bool:
        return not self.problems

    @cached_property
    def log_likelihood(self) -> Floats:
        """Shape (chains, draws, clusters), in the order of the clusters' identifiers."""
        values = log_likelihoods(self.design.likelihood, self.working)
        return self.design.by_id(values).reshape(*self.draws.theta.shape[:2], -1)

    @cached_property
    def components(self) -> dict[str, Floats]:
        """The draws (chains, draws) of each sd, correlation, range and so on."""
        components = Components(self.design)
        shape = self.draws.theta.shape[:2]
        with serial_blas():
            values = components.values(self.working)
        return {name: values[:, i].reshape(shape) for i, name in enumerate(components.names)}

    @cached_property
    def effect_draws(self) -> EffectDraws:
        """They follow from the sampler's seed, so all that is computed from them agrees."""
        likelihood = self.design.likelihood
        groups = Groups(self.design)
        rng = np.random.default_rng([self.settings.seed, len(groups.index)])
        clusters = 0 if likelihood.family.separable else len(likelihood.layout.sizes)
        draws = EffectDraws(
            *(np.empty((len(self.working), n)) for n in (len(groups.index), clusters))
        )
        with evaluating(), remembering():
            for phi, effects, mixing in zip(self.working, *draws, strict=True):
                drawn = Conditional(likelihood, phi).draw(groups.rows, rng, 1)
                effects[:] = groups.in_data_units(drawn.effects)[:, 0]
                mixing[:] = drawn.mixing[:clusters, 0]
        return draws

    def components_table(self, level: float) -> pd.DataFrame:
        """See `Posterior.components`."""
        shares = [0.5, tail_of(level), 1 - tail_of(level)]
        rows = [np.quantile(values, shares) for values in self.components.values()]
        index = pd.Index(list(self.components), name="component")
        return pd.DataFrame(rows, index, ["estimate", "lower", "upper"])

    def table(self, level: float) -> pd.DataFrame:
        """See `Posterior.table`."""
        columns = described(np.concatenate(self.draws.theta), level)
        return pd.DataFrame(columns | diagnostics.by_coefficient(self.draws), self.design.index)

    def intervals(self, level: float) -> pd.DataFrame:
        columns = described(np.concatenate(self.draws.theta), level)
        return (
            pd.DataFrame(columns, self.design.index)
            .drop(columns="sd")
            .rename(columns={"mean": "estimate"})
        )

    def band(self, function: Callable[[Floats], Floats], level: float, cov: Cov | None) -> Floats:
        if cov is not None:
            raise ValueError("cov chooses a fit's standard errors; a posterior has its draws.")
        draws = self.thinned(4 * max(function(self.phi).size, len(self.design.likelihood.layout.w)))
        values = np.array([function(phi) for phi in draws])
        return np.asarray(np.quantile(values, [0.5, tail_of(level), 1 - tail_of(level)], axis=0))

    def expected(self, function: Callable[[Floats], Floats]) -> Floats:
        draws = self.thinned(len(self.design.likelihood.y))
        with serial_blas():
            return np.asarray(sum(map(function, draws))) / len(draws)

    def fitted_values(self) -> Floats:
        likelihood = self.design.likelihood
        if not (likelihood.mixed and likelihood.random):
            return self.expected(partial(residuals.fitted_values, likelihood))
        itself = np.tile(np.arange(len(likelihood.y)), (len(likelihood.random.terms), 1))
        seen = Seen(likelihood, itself, likelihood.layout.cluster)
        forecast = Forecast(likelihood, seen, "own mean", population=False)
        return outcomes.mean_of_draws(forecast, self.thinned(len(likelihood.y)))

    def predict(self, targets: Targets, level: float) -> Floats:
        tail = tail_of(level)
        if not self.design.likelihood.provides("elliptical errors"):
            draws = self.thinned(4 * len(targets.positions))
            return outcomes.of_draws(targets.forecast, draws, tail)
        by_draw = (targets.forecast.linear(phi)[0] for phi in self.thinned(len(targets.positions)))
        mean, scale, df, sd = np.stack([(*given, given.sd) for given in by_draw], 1)
        # Each draw gives a mean without random effects exactly, and anything else as a t.
        columns = np.array(list(described(mean, level).values()))
        spread = scale.any(0)
        if spread.any():
            parts = (mean[:, spread], scale[:, spread], df[:, spread])
            columns[1, spread] = np.sqrt(mean.var(0) + (sd**2).mean(0))[spread]
            columns[2:, spread] = [mixture_quantile(*parts, p) for p in (tail, 1 - tail)]
        return columns

    def simulate(self, rng: np.random.Generator, size: int) -> Floats:
        chosen = rng.choice(self.working, size)
        return np.concatenate([self.design.likelihood.draw(phi, rng) for phi in chosen])


def described(values: Floats, level: float) -> dict[str, Floats]:
    """The mean, the sd and an equal-tailed interval of draws (draws, ...)."""
    lower, upper = np.quantile(values, [tail_of(level), 1 - tail_of(level)], axis=0)
    return {"mean": values.mean(0), "sd": values.std(0, ddof=1), "lower": lower, "upper": upper}


def log_prior_of(prior: Prior, theta: Floats) -> dict[str, Floats]:
    """The log-prior of each variable, at draws θ (chains, draws, k)."""
    names = labels.variables(prior.design)
    return {name: prior.log_density(theta, part) for part, name in names.items()}


def sample(design: Design, priors: Priors, settings: sampling.Settings) -> Sampled:
    """Draw from the posterior, if it is proper, and warn of poor diagnostics."""
    existence.check_response(design)
    design = refinement.for_sampling(design)
    prior = prior_of(design, priors)
    propriety.check(prior)
    if prior.has_flat_part:
        existence.check_variance_terms(design)
        flat = Subspace.holding(design.units, np.where(prior.proper, 0.0, np.nan))
        reason = existence.separated(design, design.likelihood, flat)
        if reason:
            raise ValueError(f"With flat priors the posterior is improper. {reason}")
    existence.warn_of_thin_data(design)
    whitening = Whitening.at_mode(prior, design.likelihood)
    if prior.has_flat_part and whitening.failure:
        raise ValueError(
            "With flat priors the posterior may be improper; use the default "
            f"ones. {whitening.failure}"
        )
    draws = sampling.run(whitening, settings)
    given = priors if isinstance(priors, str) else dict(priors)
    log_prior = log_prior_of(prior, draws.theta)
    sampled = Sampled(design, draws, settings, tuple(prior.describe()), given, log_prior)
    for problem in sampled.problems:
        warn(problem, ConvergenceWarning)
    return sampled


def mixture_quantile(mean: Floats, scale: Floats, df: Floats, probability: float) -> Floats:
    """A quantile of the equal mixture of t distributions (draws, T), for each of the T."""
    gaussian = np.isinf(df).all()
    quantiles = mean + scale * (
        special.ndtri(probability) if gaussian else special.stdtrit(df, probability)
    )
    low = quantiles.min(0)
    width = np.ptp(quantiles, axis=0)

    def excess(share: Floats, rows: Ints) -> Floats:
        z = (low[rows] + share * width[rows] - mean[:, rows]) / scale[:, rows]
        below = special.ndtr(z) if gaussian else special.stdtr(df[:, rows], z)
        return np.asarray(below.mean(0) - probability)

    root = elementwise.find_root(
        excess, (0.0, 1.0), args=(np.arange(len(low)),), tolerances={"xatol": _QUANTILE_ERROR}
    )
    # The components' quantiles bracket the mixture's, unless they agree to rounding.
    return np.asarray(low + width * np.where(root.success, root.x, 0.5))
