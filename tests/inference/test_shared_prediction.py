"""Predictions, residuals and matrices with s() and shrink(), against dense twins."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, linalg, special, stats
from smooth_trial import smooth_trial
from support import correlation_from, gaps

import bayes_gzt as gzt
from bayes_gzt.api.result import inferred_of

DATA = smooth_trial()
ROWS = DATA[DATA["id"] == 0]
NEW = ROWS.head(3).drop(columns="y").assign(t=[-0.5, 2.5, 7.0]).set_axis([900, 901, 902])


def curve(fit, part, x):
    """The part's one smooth, with its intercept: SciPy's natural spline through the knots."""
    matrix = inferred_of(fit).design.encoder.matrices[part]
    term = matrix.penalised[0]
    spline = matrix.spline(term)
    knots = spline.knots
    coef = fit.coef[part]
    heights = coef["Intercept"] + coef.to_numpy()[term.every_column] @ spline.columns(knots)
    natural = interpolate.CubicSpline(knots, heights, bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return natural(inside) + natural(inside, 1) * (x - inside)


def dense(fit, rows):
    """The mean and Σ of one cluster's rows."""
    t = rows["t"].to_numpy()
    sites = fit.coef["mean"][[f"shrink(site)[{site}]" for site in rows["site"]]].to_numpy()
    sd = np.exp(curve(fit, "variance", t) / 2)
    r = correlation_from(curve(fit, "correlation", gaps(t)))
    return curve(fit, "mean", t) + sites, r * np.outer(sd, sd)


@pytest.fixture(scope="module")
def every_part():
    parts = {"variance": "~ s(t, k=5)", "correlation": "~ s(gap(t), k=5)"}
    return gzt.Model("y ~ s(t) + shrink(site)", DATA, cluster="id", **parts).fit()


def test_new_rows_follow_the_curves_and_go_straight_on_beyond_them(every_part):
    mean, sigma = dense(every_part, NEW)
    expected = np.c_[mean, np.sqrt(np.diag(sigma))]
    np.testing.assert_allclose(every_part.predict(NEW)[["mean", "sd"]], expected, rtol=1e-8)


def test_a_row_given_its_cluster_is_the_conditional_normal(every_part):
    mean, sigma = dense(every_part, pd.concat([NEW, ROWS]))
    weights = np.linalg.solve(sigma[3:, 3:], sigma[3:, :3]).T
    predicted = every_part.predict(NEW, given=DATA)
    expected = mean[:3] + weights @ (ROWS["y"] - mean[3:])
    np.testing.assert_allclose(predicted["mean"], expected, rtol=1e-7)
    left = np.diag(sigma[:3, :3] - weights @ sigma[3:, :3])
    np.testing.assert_allclose(predicted["sd"] ** 2, left, rtol=1e-7)


def test_matrices_residuals_and_distances_are_given_the_shared_coefficients(every_part):
    mean, sigma = dense(every_part, ROWS)
    e = ROWS["y"] - mean
    sd = np.sqrt(np.diag(sigma))
    np.testing.assert_allclose(every_part.covariance(0), sigma, atol=1e-8)
    np.testing.assert_allclose(every_part.correlation(0), sigma / np.outer(sd, sd), atol=1e-8)
    np.testing.assert_allclose(every_part.fitted()[ROWS.index], mean, rtol=1e-8)
    np.testing.assert_allclose(every_part.residuals("pearson")[ROWS.index], e / sd, rtol=1e-7)
    distance = every_part.mahalanobis().loc[0, "squared_distance"]
    assert distance == pytest.approx(e @ np.linalg.solve(sigma, e), rel=1e-7)


def test_simulated_responses_keep_the_curves(every_part):
    mean, sigma = dense(every_part, ROWS)
    draws = every_part.simulate(0, size=4000).loc[ROWS.index].to_numpy()
    z = linalg.solve_triangular(np.linalg.cholesky(sigma), draws - mean[:, None], lower=True)
    assert np.abs(z.mean(1)).max() < 0.06
    np.testing.assert_allclose(np.cov(z), np.eye(len(z)), atol=0.08)


def test_a_level_that_was_not_fitted_is_refused(every_part):
    with pytest.raises(ValueError, match="has not seen"):
        every_part.predict(NEW.assign(site="elsewhere"))


def test_effects_beside_a_shrunk_factor_are_those_of_nested_random_terms():
    data = DATA.assign(y=DATA["y"] + np.random.default_rng(0).normal(size=40)[DATA["id"]])
    shrunk = gzt.Model("y ~ t + shrink(site) + (1 | id)", data, cluster="id").fit(reml=True)
    nested = gzt.Model("y ~ t + (1 | site) + (1 | id)", data, cluster="site").fit(reml=True)
    np.testing.assert_allclose(shrunk.fitted(), nested.fitted(), atol=1e-4)
    of_ids = [fit.effects().loc["id", "estimate"] for fit in (shrunk, nested)]
    np.testing.assert_allclose(*of_ids, atol=1e-4)
    for options in ({"effects": True}, {"given": data}):
        pair = [fit.predict(NEW, **options) for fit in (shrunk, nested)]
        np.testing.assert_allclose(pair[0]["mean"], pair[1]["mean"], atol=1e-4)
        np.testing.assert_allclose(pair[0]["upper"], pair[1]["upper"], atol=1e-3)


def test_a_count_given_another_follows_the_copula():
    pairs = DATA.groupby("id").head(2)
    scores = np.random.default_rng(0).multivariate_normal([0, 0], 0.5 + 0.5 * np.eye(2), 40)
    z = scores[pairs["id"], pairs.groupby("id").cumcount()]
    pairs = pairs.assign(count=stats.poisson.ppf(special.ndtr(z), np.exp(1 + np.sin(pairs["t"]))))
    parts = {"cluster": "id", "family": "poisson", "correlation": "~ s(gap(t), k=4)"}
    fit = gzt.Model("count ~ s(t, k=5)", pairs, **parts).fit()
    rows = pairs[pairs["id"] == 0]
    mu = np.exp(curve(fit, "mean", rows["t"].to_numpy()))
    rho = np.tanh(curve(fit, "correlation", np.ptp(rows["t"])))
    limits = stats.poisson.cdf(rows["count"].iloc[0] - np.array([1, 0]), mu[0])
    z = special.ndtri(limits[0] + np.ptp(limits) * (np.arange(2000) + 0.5) / 2000)
    cuts = special.ndtri(stats.poisson.cdf(np.arange(60), mu[1]))
    expected = special.ndtr((rho * z[:, None] - cuts) / np.sqrt(1 - rho**2)).mean(0).sum()
    predicted = fit.predict(rows.tail(1), given=rows.head(1))
    assert fit.correlation(0).iloc[0, 1] == pytest.approx(rho, rel=1e-7)
    assert predicted["mean"].item() == pytest.approx(expected, rel=1e-3)
