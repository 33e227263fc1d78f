"""Predictions of rows that are not simply normal or t, from an estimate or from draws."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from ..core.arrays import Floats
from ..core.memory import remembering
from ..families.joining.blend import Blend, Cases, Regression
from ..likelihood.likelihood import Likelihood, evaluating
from .forecast import Forecast

# Points for the latent scores of the given rows, where an expectation is compared between values
# of φ. Noise from fewer would widen its interval.
_FEWER_POINTS = 256
# In standard errors, for central differences.
_STEP = 1e-3
# The most draws of φ, where each needs more than a formula.
_MOST_DRAWS = 400
# For each of those: the most draws of the effects of known groups, and the rows that these may come
# to, where independent rows lie on a tree and where they do not.
_MOST_REPEATS, _ROWS_ON_A_TREE, _OTHER_ROWS = 10, 10_000, 500
# The values simulated for a target's quantiles, unless all the targets' would be too many.
_SIMULATED, _MOST_VALUES = 4000, 10_000_000


def _delta_variance(function: Callable[[Floats], Floats], phi: Floats, root: Floats) -> Floats:
    """That of a function of φ, whose covariance has this root."""
    variance: Floats | float = 0.0
    for column in root.T[root.any(0)]:
        # A parameter that is barely determined must not be stepped out of its linear range.
        size = _STEP / max(np.abs(column).max(), 1)
        change = function(phi + size * column) - function(phi - size * column)
        variance += (change / (2 * size)) ** 2
    return np.asarray(variance)


def _follows_predictor(blend: Blend) -> bool:
    """Whether the mean of a case is the inverse link of its η, but for any number of trials."""
    only = blend.cases[0]
    moved = only.given is not None
    if isinstance(only.given, Regression):
        moved = any(values.any() for values in (only.given.shift, only.given.pull))
        moved |= not only.residual and bool(only.given.variances.any())
    return not moved and blend.family.follows_predictor(blend.typical.link)


def _interval_of_mean(
    forecast: Forecast, blend: Blend, phi: Floats, root: Floats, sides: Floats
) -> Floats:
    """The delta method's se of each expected response, and its two limits: shape (3, T).

    The limits are symmetric in η, or else in the mean, its log or its logit, as its range suggests.
    """
    family, rows = blend.family, blend.typical
    averages = any(cases.sds.get("mean", np.zeros(1)).any() for cases in blend.cases)
    if _follows_predictor(blend) and not (averages or forecast.integrates):
        se = np.linalg.norm(root[forecast.rows.blocks["mean"]].T @ forecast.rows.x, axis=0)
        lower, upper, below, above = (
            family.mean(rows.having("mean", rows.predictor + side * se))
            for side in (*sides, -_STEP, _STEP)
        )
        return np.array([(above - below) / (2 * _STEP), lower, upper])
    centre, slope = blend.range.forward(blend.mean())
    variance = _delta_variance(lambda moved: forecast.at(moved, _FEWER_POINTS).mean(), phi, root)
    se = np.sqrt(variance + 0 * centre)
    return np.vstack([se, blend.range.inverse(centre + sides * se * slope)])


def _interval_of_own_mean(
    forecast: Forecast, blend: Blend, phi: Floats, root: Floats, sides: Floats
) -> Floats:
    """The same for means with their groups' effects, whose error adds to that of φ.

    On the scale of the limits the effects give a mean and a variance. φ also moves the mode of the
    effects (Kass and Steffey, 1989).
    """
    by_link = _follows_predictor(blend)

    def scaled(cases: Cases) -> tuple[Floats, Floats]:
        if by_link:
            return cases.rows.predictor, np.zeros(len(cases.target))
        mean, variance = cases.distribution.mean_and_variance()
        return blend.range.take(cases.target).forward(mean)[0], variance

    def unscaled(values: Floats) -> Floats:
        if by_link:
            return blend.family.mean(blend.typical.having("mean", values))
        return blend.range.inverse(values)

    def at_modes(moved: Floats) -> Floats:
        (cases,) = forecast.at_modes(moved).cases
        return scaled(replace(cases, sds={}))[0]

    centre, of_effects = blend.moments(scaled, at_modes(phi))
    of_phi = _delta_variance(at_modes, phi, root)
    step = _STEP * np.sqrt(of_phi)
    from_phi = (unscaled(centre + step) - unscaled(centre - step)) / (2 * _STEP)
    sd = np.sqrt(blend.mean_and_variance[1] + from_phi**2)
    # The effects' estimated variance is short by about what L's error adds (Prasad and Rao, 1990).
    places = forecast.rows.blocks.places("random")
    directions = np.linalg.qr(root[places].T, mode="r").T
    of_root = _delta_variance(at_modes, phi, np.eye(len(phi))[:, places] @ directions)
    margins = sides * np.sqrt(of_effects + of_phi + of_root)
    return np.array([sd, *map(unscaled, centre + margins)])


def of_estimate(
    forecast: Forecast, phi: Floats, errors: tuple[Floats, Floats] | None, tail: float, modes: bool
) -> Floats:
    """The columns of `Result.predict`.

    A mean needs `errors`: a φ at or near the estimate, and the root of its covariance there. With
    `modes`, the mean and the levels are those at the modes of the known groups' effects.
    """
    with evaluating(), remembering():
        blend = forecast.at(phi)
        shown = forecast.at_modes(phi) if modes and forecast.integrates else blend
        if errors is None:
            limits = map(blend.quantile, (tail, 1 - tail))
            spread = np.array([np.sqrt(blend.mean_and_variance[1]), *limits])
        elif np.isnan(errors[1]).any():
            spread = np.full((3, forecast.count), np.nan)
        else:
            interval = _interval_of_own_mean if forecast.aim == "own mean" else _interval_of_mean
            spread = interval(forecast, blend, *errors, np.array([[1], [-1]]) * special.ndtri(tail))
        return np.vstack([shown.mean(), spread, shown.levels()])


def fewer(draws: Floats) -> Floats:
    """Some of the draws of φ, evenly spaced."""
    return draws[:: -(-len(draws) // _MOST_DRAWS)]


def repeats(likelihood: Likelihood) -> int:
    """How many times to draw the effects of these rows' groups, at each draw of φ."""
    terms = likelihood.mixed_terms
    rows = _ROWS_ON_A_TREE if terms and terms.by_row and terms.tree else _OTHER_ROWS
    return int(np.clip(rows // len(likelihood.y), 1, _MOST_REPEATS))


def _drawn(forecast: Forecast, draws: Floats) -> Callable[[int], Blend]:
    """The targets at each draw of φ, with the effects of known groups drawn too."""
    rng = np.random.default_rng(0)
    size = repeats(forecast.seen.likelihood) if forecast.seen else 1
    return lambda number: forecast.drawn(draws[number], rng, size, number)


def mean_of_draws(forecast: Forecast, draws: Floats) -> Floats:
    """The posterior mean of each target."""
    draws = fewer(draws)
    with evaluating(), remembering():
        blends = map(_drawn(forecast, draws), range(len(draws)))
        return np.asarray(sum(blend.mean() for blend in blends)) / len(draws)


def _by_simulation(forecast: Forecast, draws: Floats, tail: float) -> Floats:
    """With random effects, the cases of all the draws are too many to search for a quantile."""
    rng = np.random.default_rng(1)
    size = max(min(_SIMULATED, _MOST_VALUES // forecast.count) // len(draws), 1)
    moments, samples = [], []
    levels: Floats | float = 0.0
    for blend in map(_drawn(forecast, draws), range(len(draws))):
        moments.append(blend.mean_and_variance)
        samples.append(blend.cases[0].sample(rng, size))
        levels += blend.levels() / len(draws)
    mean, variance = np.stack(moments, 1)
    limits = np.quantile(np.vstack(samples), [tail, 1 - tail], axis=0, method="inverted_cdf")
    return np.vstack([mean.mean(0), np.sqrt(mean.var(0) + variance.mean(0)), limits, levels])


def of_draws(forecast: Forecast, draws: Floats, tail: float) -> Floats:
    """The columns of `Result.predict`, from draws of φ."""
    if forecast.seen or forecast.aim != "mean":
        draws = fewer(draws)
    with evaluating(), remembering():
        if forecast.aim == "mean":
            blends = (forecast.at(phi, _FEWER_POINTS) for phi in draws)
            values = np.array([np.vstack([blend.mean(), blend.levels()]) for blend in blends])
            mean = values[:, 0]
            limits = np.quantile(mean, [tail, 1 - tail], axis=0)
            return np.vstack([mean.mean(0), mean.std(0, ddof=1), limits, values[:, 1:].mean(0)])
        if forecast.rows.mixed:
            return _by_simulation(forecast, draws, tail)
        blend = Blend.equal(list(map(_drawn(forecast, draws), range(len(draws)))))
        mean, variance = blend.mean_and_variance
        limits = np.array([blend.quantile(tail), blend.quantile(1 - tail)])
        return np.vstack([mean, np.sqrt(variance), limits, blend.levels()])
