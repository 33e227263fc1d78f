"""Where a response lies in its row's distribution over new groups, as a normal score."""

from functools import partial

import numpy as np
from scipy import special

from ....core.arrays import Floats, Ints
from ...base import Family, RowParameters
from ...elliptical import EllipticalFamily
from ...margin import Margin, ScoreLimits
from ..base import Moments
from . import population

# The trapezoid rule over the mean's effects, in their sds.
_REACH = 8.0
_FIRST_STEP = 0.8
# A large count is nearly a step function of the effect. So a row's step is halved until its normal
# scores change by less than this, which at worst is also their error.
_SETTLED = 0.005
_MOST_HALVINGS = 8
_MOST_VALUES = 200_000
# The least width of an interval of scores, which rounding error could otherwise close.
_NARROWEST = 1e-7


def _tails(family: Family, y: Floats, exact_variance: Floats, rows: RowParameters) -> Floats:
    """The probability below and above (2, 2, rows) each limit, for rows repeated end to end."""
    y = np.resize(y, len(rows.predictor))
    sides = np.array([1.0, -1.0])[:, None, None]
    if isinstance(family, Margin):
        return np.asarray(special.ndtr(sides * family.locate(y, rows).limits))
    assert isinstance(family, EllipticalFamily)
    e = (y - rows.mu) / np.sqrt(np.exp(rows.log_dispersion) + np.resize(exact_variance, len(y)))
    nu = family.df(rows.own)
    tails = special.ndtr(sides * e) if nu == np.inf else special.stdtr(nu, sides * e)
    return np.asarray(tails).repeat(2, axis=1)


def _scores(tails: Floats) -> Floats:
    """Normal scores, from the smaller of the probabilities (2, ...) below and above them."""
    below, above = tails
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


class _Rule:
    """Sums of `_tails` over nodes of the mean's effects, averaged over those of other parts."""

    def __init__(self, family: Family, y: Floats, at: Moments) -> None:
        self._family = family
        self._y = y
        self._rows = at.rows
        self._others = population.predictor_sds(at)
        self.sd = self._others.pop("mean", 0 * y)
        self._exact_variance = at.covariance.variances() - np.exp(at.covariance.log_variance)

    def sums(self, chosen: Ints, nodes: Floats) -> Floats:
        """Weighted by the normal density, for some rows: shape (2, 2, chosen)."""
        total = np.zeros((2, 2, len(chosen)))
        pieces = min(1 + len(nodes) * len(chosen) // _MOST_VALUES, len(nodes))
        for piece in np.array_split(nodes, pieces):
            row = np.tile(chosen, len(piece))
            rows = self._rows.take(row)
            rows = rows.having("mean", rows.predictor + piece.repeat(len(chosen)) * self.sd[row])
            function = partial(_tails, self._family, self._y[row], self._exact_variance[row])
            others = {part: sd[row] for part, sd in self._others.items()}
            tails = population.average(function, rows, others) if others else function(rows)
            total += np.exp(-(piece**2) / 2) @ tails.reshape(2, 2, len(piece), -1)
        return total


def score_limits(family: Family, y: Floats, at: Moments) -> ScoreLimits:
    """The limits of Φ⁻¹(F(y)), where F averages over the effects. They have no slopes."""
    rule = _Rule(family, y, at)
    active = np.arange(len(y))
    steps = round(2 * _REACH / _FIRST_STEP) if rule.sd.any() else 0
    sums = rule.sums(active, np.linspace(-_REACH, _REACH, steps + 1) if steps else np.zeros(1))
    limits = _scores(sums / sums.sum(0))
    for _ in range(_MOST_HALVINGS if steps else 0):
        steps *= 2
        sums[..., active] += rule.sums(active, np.linspace(-_REACH, _REACH, steps + 1)[1::2])
        before = limits[:, active]
        limits = _scores(sums / sums.sum(0))
        active = active[(np.abs(limits[:, active] - before) > _SETTLED).any(0)]
        if not len(active):
            break
    exact = family.exact(y, at.rows.known)
    # A response too far out for a float to hold its tail keeps a finite score.
    farthest = -special.ndtri(np.finfo(float).tiny)
    lower = np.minimum(limits[0], farthest)
    upper = np.maximum(limits[1], -farthest)
    point = np.minimum(upper, farthest)
    limits = np.where(exact, point, [lower, np.maximum(upper, lower + _NARROWEST)])
    return ScoreLimits(limits, {}, exact, np.zeros(len(y)), {})
