"""Predictions of a copula family, from an estimate or from draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Floats, Ints
from ..families.joining import score_draws
from ..families.joining.mixture import Mixture, Outcomes
from ..likelihood.likelihood import Likelihood, evaluating

# Points for the latent scores of the given rows: for an estimate, for its central differences, and
# for each posterior draw.
_POINTS = 2048
_FEWER = 256
_FEWEST = 32
# The points are halved until their number times that of the rows is below this.
_MOST_VALUES = 20_000_000
_MOST_DRAWS = 400
# In standard errors, for central differences.
_STEP = 1e-3
# These keep a variance, a mean's distance from its least value, and its share of its range, from
# being exactly 0 or 1.
_LEAST_VARIANCE = 1e-24
_LEAST_ROOM = 1e-300
_LARGEST_SHARE = 1 - 1e-16


class Given(NamedTuple):
    """Observed rows, and the targets that share their clusters."""

    seen: Likelihood
    targets: Ints
    cluster: Ints  # each target's, in `seen`
    where: Floats | Ints  # each target's class there, or its place in a series


class Forecast(NamedTuple):
    """Rows to predict, with the observed rows that they are conditioned on."""

    rows: Likelihood
    given: Given | None

    def at(self, phi: Floats, points: int = _POINTS, replicate: int = 0) -> Outcomes:
        """The distribution of each row's response at φ."""
        family = self.rows.margin
        rows = self.rows.moments(phi).rows
        if self.given is None or not self.given.seen.covariance.pieces.correlation:
            return Outcomes(family, rows)
        seen, targets, cluster, where = self.given
        while points > _FEWEST and points * (len(seen.y) + len(rows.known)) > _MOST_VALUES:
            points //= 2
        moments = seen.moments(phi)
        size = len(rows.known)
        assert moments.plan
        limits = family.locate(seen.y, moments.rows).limits
        z, weights = score_draws.sample(
            moments.plan, limits, moments.covariance.rho, points, replicate
        )
        centres, variance = moments.covariance.regress(z, cluster, where)
        conditioned = Mixture(
            centres, weights[:, cluster], np.sqrt(variance + _LEAST_VARIANCE)
        ).binned()
        count = len(conditioned.centres)
        scores = Mixture(np.zeros((count, size)), np.full((count, size), 1 / count), np.ones(size))
        for of_all, of_targets in zip(scores, conditioned, strict=True):
            of_all[..., targets] = of_targets
        return Outcomes(family, rows, scores)


def _levels(outcomes: Outcomes) -> Floats:
    """The probability (levels, T) of each of a family's named levels."""
    if outcomes.family.labels:
        return outcomes.chances()[1]
    return np.empty((0, len(outcomes.rows.known)))


def _interval_of_mean(forecast: Forecast, phi: Floats, root: Floats, tail: float) -> Floats:
    """The delta method's se of each mean, and its lower and upper limits: shape (3, T).

    The limits are symmetric in η, or else in the mean, its log or its logit, as its range suggests.
    """
    family = forecast.rows.margin
    sides = np.array([[1], [-1]]) * special.ndtri(tail)
    outcomes = forecast.at(phi)
    rows = outcomes.rows
    mean = outcomes.mean_and_variance()[0]
    if outcomes.scores is None and family.follows_predictor(rows.link):
        se = np.linalg.norm(root[forecast.rows.blocks["mean"]].T @ forecast.rows.x, axis=0)
        lower, upper, below, above = (
            family.mean(rows.having("mean", rows.predictor + side * se))
            for side in (*sides, -_STEP, _STEP)
        )
        return np.array([(above - below) / (2 * _STEP), lower, upper])
    steps = root.T * _STEP / np.maximum(np.abs(root).max(0), 1)[:, None]
    variance = 0 * mean
    for step, column in zip(steps, root.T, strict=True):
        above, below = (forecast.at(phi + s, _FEWER).mean_and_variance()[0] for s in (step, -step))
        variance += ((above - below) * (np.linalg.norm(column) / np.linalg.norm(2 * step))) ** 2
    se = np.sqrt(variance)
    least, most = family.support(rows)
    if np.isinf(least).all():
        return np.vstack([se, mean + sides * se])
    room = np.maximum(mean - least, _LEAST_ROOM)
    if np.isinf(most).all():
        return np.vstack([se, least + room * np.exp(sides * se / room)])
    share = np.minimum(room / (most - least), _LARGEST_SHARE)
    ends = special.expit(special.logit(share) + sides * se / (room * (1 - share)))
    return np.vstack([se, least + (most - least) * ends])


def of_estimate(forecast: Forecast, phi: Floats, root: Floats | None, tail: float) -> Floats:
    """The columns of `Result.predict`. With the `root` of φ's covariance they are of the mean."""
    with evaluating():
        outcomes = forecast.at(phi)
        mean, variance = outcomes.mean_and_variance()
        if root is None:
            spread = np.array([np.sqrt(variance), *map(outcomes.quantile, (tail, 1 - tail))])
        else:
            spread = _interval_of_mean(forecast, phi, root, tail)
        return np.vstack([mean, spread, _levels(outcomes)])


def _quantile(components: Sequence[Outcomes], probability: float) -> Floats:
    """A quantile of an equal mixture: the least of the components' own that is high enough."""
    candidates = np.sort([outcomes.quantile(probability) for outcomes in components], axis=0)
    columns = np.arange(candidates.shape[1])
    low, high = 0 * columns, 0 * columns + len(components) - 1
    while (candidates[low, columns] < candidates[high, columns]).any():
        middle = (low + high) // 2
        y = candidates[middle, columns]
        enough = np.mean([outcomes.at_most(y) for outcomes in components], axis=0) >= probability
        low, high = (
            np.where(enough, low, np.minimum(middle + 1, high)),
            np.where(enough, middle, high),
        )
    return np.asarray(candidates[high, columns])


def of_draws(forecast: Forecast, draws: Floats, for_mean: bool, tail: float) -> Floats:
    """The columns of `Result.predict`, from draws of φ."""
    if forecast.given or not for_mean:
        draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
    with evaluating():
        # Noise from the points would widen an interval of the mean, but averages out otherwise.
        if for_mean:
            by_draw = [forecast.at(phi, _FEWER) for phi in draws]
        else:
            by_draw = [forecast.at(phi, _FEWEST, i) for i, phi in enumerate(draws)]
        mean, variance = np.stack([outcomes.mean_and_variance() for outcomes in by_draw], 1)
        if for_mean:
            spread = [mean.std(0, ddof=1), *np.quantile(mean, [tail, 1 - tail], axis=0)]
        else:
            sd = np.sqrt(mean.var(0) + variance.mean(0))
            spread = [sd, _quantile(by_draw, tail), _quantile(by_draw, 1 - tail)]
        return np.vstack([mean.mean(0), *spread, np.mean(list(map(_levels, by_draw)), axis=0)])
