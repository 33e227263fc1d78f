"""A model's marginal likelihood, by bridge sampling (Meng and Wong, 1996).

The first half of each chain gives a normal approximation to the posterior. The second half, and as
many draws from that normal, give the ratio of their normalising constants. The error is that of
Frühwirth-Schnatter (2004).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from ..core.arrays import Floats
from ..core.memory import remembering
from ..estimation import integration
from ..estimation.prior import Prior
from ..estimation.shards import shards_of
from ..families.joining.mixed import rules
from ..families.joining.mixed.joint import MOST_UNASKED_WORK, Mixed
from ..likelihood.likelihood import Likelihood, evaluating
from . import diagnostics
from .density import log_likelihoods
from .sampled import Sampled, log_prior_of
from .sampling import Draws
from .whitening import Whitening, unshear

# The normal approximation needs so many draws for each coefficient, and so many in all.
_DRAWS_FOR_EACH = 3
_FEWEST_DRAWS = 50
# An integrated likelihood is corrected by a finer rule at so many draws. That rule is refined until
# its own error in the log-likelihood is below the second, or a copula has the most points.
_CORRECTED_DRAWS = 20
_RULE_ERROR = 0.01
_MOST_COPULA_POINTS = 2**13
# The estimate lies within this of the range of the posterior draws' log-ratios, unless the two
# distributions do not overlap at all.
_REACH = 100.0


class Evidence(NamedTuple):
    """The log of a marginal likelihood."""

    log: float
    error: float  # Monte Carlo's, and that of integration
    rough: bool  # whether an integral has a further error, which is not known


def _unbounded(whitening: Whitening, theta: Floats) -> tuple[Floats, Floats]:
    """The sampler's coordinates of θ (draws, k), and log|∂θ/∂those|.

    They have no bounds and no funnel. This inverts `Whitening.theta`, but for its centre and root.
    """
    charted = whitening.chart.coordinates(theta)
    x = charted @ unshear(whitening.shear).T
    log_volume = whitening.chart.log_volume(charted)
    for j, bounds in (whitening.bounds | whitening.gaps).items():
        log_volume += np.log(np.abs([bounds.slope(value) for value in x[:, j]]))
        x[:, j] = [bounds.unsquash(value) for value in x[:, j]]
    shared = whitening.shared
    scales = theta[:, shared.scales]
    sds = scales / np.sqrt(1 + scales**2 * shared.h)
    change = (x[:, shared.places] - shared.mode) @ shared.moves[:, shared.places].T
    x -= change @ shared.moves
    x[:, shared.places] = (shared.along_axes + change) / sds - sds * shared.b
    return x, log_volume + np.log(sds).sum(1)


def _totals(likelihood: Likelihood, draws: Floats) -> Floats:
    """The log-likelihood at draws of φ, by its own rule."""
    with remembering():
        return np.array([likelihood.value_and_score(phi)[0] for phi in draws])


def _quick_totals(likelihood: Likelihood, draws: Floats) -> Floats:
    if likelihood.spans:
        return _totals(likelihood, draws)
    return np.asarray(log_likelihoods(likelihood, draws).sum(1))


def _finer(likelihood: Likelihood, points: int) -> int:
    """The points of the next rule; 0 if it would take too long."""
    joint = likelihood.joint
    if not isinstance(joint, Mixed):
        return 4 * points * (4 * points <= _MOST_COPULA_POINTS)
    assert likelihood.mixed_terms
    finer = rules.finer(points)
    affordable = joint.work(likelihood.mixed_terms, finer) <= MOST_UNASKED_WORK
    return finer * (affordable and finer <= rules.LADDER[-1])


def _accurate_rule(sampled: Sampled) -> integration.Integration:
    """The first rule that is accurate at the posterior mean, or the last that is affordable."""
    shards = shards_of(sampled.design)
    likelihood = sampled.design.likelihood
    basis = np.eye(likelihood.size)
    rule = integration.total_error(shards, sampled.phi, basis)
    while rule.loglik_error > _RULE_ERROR and (finer := _finer(likelihood, rule.points)):
        rule = integration.total_error(shards, sampled.phi, basis, finer)
    return rule


def _effective_size(draws: Draws, values: Floats) -> float:
    """That of some values (chains, draws). Resampled draws are independent, but for repeats."""
    if draws.importance:
        return 1 / (1 / values.size + 1 / draws.importance[1])
    return float(diagnostics.by_coefficient(draws._replace(theta=values[..., None]))["ess_bulk"][0])


def bridged(draws: Draws, of_posterior: Floats, of_normal: Floats) -> tuple[float, float]:
    """The log-constant and its variance, from log(unnormalised posterior / normal density).

    That is given at draws (chains, draws) of the posterior, and at as many (n,) of the normal.
    """

    def weights(log: float) -> tuple[Floats, Floats]:
        return special.expit(log - of_posterior), special.expit(of_normal - log)

    def imbalance(log: float) -> float:
        first, second = weights(log)
        return float(first.mean() - second.mean())

    ends = (of_posterior.min() - _REACH, max(of_posterior.max(), of_normal.max()) + _REACH)
    if not (np.isfinite(ends).all() and imbalance(ends[0]) < 0):
        raise ValueError(
            "Bridge sampling failed, since the posterior is far from any normal distribution. "
            "Check that its chains converged, and sample with more draws."
        )
    log = optimize.brentq(imbalance, *ends)
    first, second = weights(log)
    variance = first.var() / first.mean() ** 2 / _effective_size(draws, first)
    return float(log), float(variance + second.var() / second.mean() ** 2 / second.size)


def _check_draws(theta: Floats) -> None:
    chains, draws, k = theta.shape
    needed = 2 * max(_DRAWS_FOR_EACH * k, _FEWEST_DRAWS)
    if chains * draws < needed:
        raise ValueError(
            f"Bridge sampling needs at least {needed:,} draws of these {k} coefficients, and a "
            f"posterior has {chains * draws:,}. Sample with more draws."
        )


def log_evidence(sampled: Sampled, prior: Prior, rng: np.random.Generator) -> Evidence:
    """An improper prior counts with the density that it is written with."""
    design = sampled.design
    _check_draws(sampled.draws.theta)
    whitening = Whitening.at_mode(prior, design.likelihood)
    first, second = map(np.concatenate, np.array_split(sampled.draws.theta, 2, axis=1))
    fitted = _unbounded(whitening, first)[0]
    centre = fitted.mean(0)
    root = np.linalg.qr(fitted - centre, mode="r").T / np.sqrt(len(fitted) - 1)
    normal = replace(whitening, centre=centre, root=root)
    theta = np.vstack([second, normal.theta(rng.standard_normal(second.shape))])
    phi = theta @ design.to_working.T

    with evaluating():
        x, log_volume = _unbounded(whitening, theta)
        z = linalg.solve_triangular(root, (x - centre).T, lower=True, check_finite=False)
        of_normal = -(z**2 + np.log(2 * np.pi * root.diagonal()[:, None] ** 2)).sum(0) / 2
        ratios = sum(log_prior_of(prior, theta).values()) + log_volume - of_normal
    possible = np.isfinite(ratios)

    rule = _accurate_rule(sampled)
    likelihood = design.likelihood
    # The draws of NUTS do not depend on the points, but those of the other samplers do.
    if likelihood.points == 1 and sampled.settings.sampler == "nutpie":
        likelihood = likelihood.using(rule.points)
    totals = np.full(len(phi), -np.inf)
    totals[possible] = _quick_totals(likelihood, phi[possible])
    at_draws, at_normal = np.split(np.where(possible, ratios + totals, -np.inf), 2)
    chains = len(sampled.draws.theta)
    log, variance = bridged(sampled.draws, at_draws.reshape(chains, -1), at_normal)
    if not rule.points:
        return Evidence(log, float(np.sqrt(variance)), rough=False)

    some = np.linspace(0, len(second) - 1, _CORRECTED_DRAWS).astype(int)
    change = _totals(likelihood.using(rule.points), phi[some]) - totals[some]
    # The mean change has an error of its own, and leaves out a term of the second order.
    variance += change.var(ddof=1) / len(some) + (change.var(ddof=1) / 2) ** 2
    variance += np.nan_to_num(rule.loglik_error) ** 2
    return Evidence(log + change.mean(), np.sqrt(variance), bool(np.isnan(rule.loglik_error)))
