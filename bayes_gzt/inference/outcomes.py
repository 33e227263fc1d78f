"""Predictions of a copula family, from an estimate or from draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Floats, Ints
from ..families.joining import score_draws
from ..families.joining.mixture import Mixture, Outcomes
from ..likelihood.likelihood import Likelihood, evaluating

# Points for the scores of the given rows: for an estimate, for its differences, and for each draw.
_POINTS, _FEWER, _FEWEST = 2048, 256, 32
_MOST_VALUES = 20_000_000
_MOST_DRAWS = 400
# In standard errors, for central differences.
_STEP = 1e-3


class Given(NamedTuple):
    """Observed rows, and the targets that share their clusters."""

    seen: Likelihood
    targets: Ints
    cluster: Ints  # each target's, in `seen`
    row_class: Ints


class Forecast(NamedTuple):
    """Rows to predict."""

    rows: Likelihood
    given: Given | None

    def at(self, phi: Floats, points: int = _POINTS, replicate: int = 0) -> Outcomes:
        """Their distributions at φ."""
        family, rows = self.rows.margin, self.rows.moments(phi).rows
        if self.given is None or not self.given.seen.covariance.pieces.correlation:
            return Outcomes(family, rows)
        seen, targets, cluster, row_class = self.given
        while points > _FEWEST and points * (len(seen.y) + len(rows.known)) > _MOST_VALUES:
            points //= 2
        at, size = seen.moments(phi), len(rows.known)
        assert at.plan
        limits = family.locate(seen.y, at.rows).limits
        z, weights = score_draws.sample(at.plan, limits, at.covariance.rho, points, replicate)
        centres, variance = at.covariance.regress(z, cluster, row_class)
        found = Mixture(centres, weights[:, cluster], np.sqrt(variance + 1e-24)).binned()
        count = len(found.centres)
        whole = Mixture(np.zeros((count, size)), np.full((count, size), 1 / count), np.ones(size))
        for mine, theirs in zip(whole, found, strict=True):
            mine[..., targets] = theirs
        return Outcomes(family, rows, whole)


def _levels(outcomes: Outcomes) -> Floats:
    """The probability (levels, T) of each of a family's named levels."""
    return (
        outcomes.chances()[1] if outcomes.family.labels else np.empty((0, len(outcomes.rows.known)))
    )


def _interval_of_mean(forecast: Forecast, phi: Floats, root: Floats, tail: float) -> Floats:
    """The se and the limits. They are symmetric in η, or else on a scale without bounds."""
    family, sides = forecast.rows.margin, np.array([[1], [-1]]) * special.ndtri(tail)
    outcomes = forecast.at(phi)
    rows, mean = outcomes.rows, outcomes.mean_and_variance()[0]
    if outcomes.scores is None and family.follows_predictor(rows.link):
        se = np.linalg.norm(root[forecast.rows.blocks["mean"]].T @ forecast.rows.x, axis=0)
        lower, upper, below, above = (
            family.mean(rows.having("mean", rows.predictor + side * se))
            for side in (*sides, -_STEP, _STEP)
        )
        return np.array([(above - below) / (2 * _STEP), lower, upper])
    steps = root.T * _STEP / np.maximum(np.abs(root).max(0), 1)[:, None]
    slopes = [
        np.subtract(*(forecast.at(phi + s, _FEWER).mean_and_variance()[0] for s in (step, -step)))
        * (np.linalg.norm(column) / np.linalg.norm(2 * step))
        for step, column in zip(steps, root.T, strict=True)
    ]
    se, (least, most) = np.sqrt(sum(np.square(slopes), 0 * mean)), family.support(rows)
    if np.isinf(least).all():
        return np.vstack([se, mean + sides * se])
    room = np.maximum(mean - least, 1e-300)
    if np.isinf(most).all():
        return np.vstack([se, least + room * np.exp(sides * se / room)])
    share = np.minimum(room / (most - least), 1 - 1e-16)
    ends = special.expit(special.logit(share) + sides * se / (room * (1 - share)))
    return np.vstack([se, least + (most - least) * ends])


def of_estimate(forecast: Forecast, phi: Floats, root: Floats | None, tail: float) -> Floats:
    """The columns of `Result.predict`. With the `root` of φ's covariance they are of the mean."""
    with evaluating():
        outcomes = forecast.at(phi)
        mean, variance = outcomes.mean_and_variance()
        if root is None:
            rest = np.array([np.sqrt(variance), *map(outcomes.quantile, (tail, 1 - tail))])
        else:
            rest = _interval_of_mean(forecast, phi, root, tail)
        return np.vstack([mean, rest, _levels(outcomes)])


def _quantile(each: Sequence[Outcomes], probability: float) -> Floats:
    """That of the equal mixture, as the least of its components' own that is high enough."""
    candidates = np.sort([outcomes.quantile(probability) for outcomes in each], axis=0)
    columns = np.arange(candidates.shape[1])
    low, high = 0 * columns, 0 * columns + len(each) - 1
    while (candidates[low, columns] < candidates[high, columns]).any():
        middle = (low + high) // 2
        y = candidates[middle, columns]
        enough = np.mean([outcomes.at_most(y) for outcomes in each], axis=0) >= probability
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
        each = [
            forecast.at(phi, *((_FEWER, 0) if for_mean else (_FEWEST, i)))
            for i, phi in enumerate(draws)
        ]
        mean, variance = np.stack([outcomes.mean_and_variance() for outcomes in each], 1)
        if for_mean:
            rest = [mean.std(0, ddof=1), *np.quantile(mean, [tail, 1 - tail], axis=0)]
        else:
            sd = np.sqrt(mean.var(0) + variance.mean(0))
            rest = [sd, _quantile(each, tail), _quantile(each, 1 - tail)]
        return np.vstack([mean.mean(0), *rest, np.mean(list(map(_levels, each)), axis=0)])
