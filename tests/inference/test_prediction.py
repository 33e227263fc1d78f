import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import clustered, correlation_from, dense_model, dense_moments, fit_of

import bayes_gzt as gzt

THETA = np.array([1, 1, 0, 0.4, 0.6, -0.2])


def split(data):
    """Each cluster's latest rows, and the rest. Some clusters have nothing earlier."""
    late = data["t"] > 2
    return data[late], data[~late]


@pytest.mark.parametrize("df", [None, 5])
def test_conditional_predictions_match_dense_conditioning(df):
    data = clustered()
    fit = dense_model(data, family="t" if df else "gaussian", df=df).fit()
    new, given = split(data)
    found = fit.predict(new.drop(columns="y"), given=given)
    assert found.index.equals(new.index) and list(found) == ["mean", "sd", "lower", "upper"]
    for cluster, targets in new.groupby("id"):
        seen, k = given[given["id"] == cluster], len(targets)
        mean, scale = dense_moments(pd.concat([targets, seen]), fit.coef.to_numpy())
        weights, r = (
            np.linalg.solve(scale[k:, k:], scale[k:, :k]).T,
            seen["y"].to_numpy() - mean[k:],
        )
        variance = np.diag(scale[:k, :k] - weights @ scale[k:, :k])
        if df:
            variance = variance * (df + r @ np.linalg.solve(scale[k:, k:], r)) / (df + len(r) - 2)
        np.testing.assert_allclose(
            found.loc[targets.index, "mean"], mean[:k] + weights @ r, rtol=1e-9
        )
        np.testing.assert_allclose(found.loc[targets.index, "sd"], np.sqrt(variance), rtol=1e-9)


def test_conditioning_within_blocks():
    data = clustered(n=12, smallest=15, largest=25)
    fit, (new, given) = fit_of(data, correlation="~ same(g)"), split(data)
    found = fit.predict(new, given)
    for cluster, rows in data.groupby("id"):
        cov, a, b = (
            fit.covariance(cluster),
            rows.index.intersection(new.index),
            rows.index.intersection(given.index),
        )
        weights = np.linalg.solve(cov.loc[b, b], cov.loc[b, a]).T
        np.testing.assert_allclose(
            found.loc[a, "mean"], fit.predict(data.loc[a])["mean"] + weights @ fit.residuals()[b]
        )
        np.testing.assert_allclose(
            found.loc[a, "sd"] ** 2, np.diag(cov.loc[a, a] - weights @ cov.loc[b, a].to_numpy())
        )


@pytest.mark.parametrize("options", [{}, {"family": "t", "df": 3}])
def test_intervals_cover(options):
    train, test = clustered(1, n=1500), clustered(2, n=6000)
    for frame, seed in ((train, 3), (test, 4)):
        frame["y"] = dense_model(frame, **options).simulate(THETA, seed)
    fit, (new, given) = dense_model(train, **options).fit(), split(test)
    alone, informed = fit.predict(new), fit.predict(new, given)
    for found in (alone, informed):
        assert new["y"].between(found["lower"], found["upper"]).mean() == pytest.approx(
            0.95, abs=0.012
        )
    assert (informed["upper"] - informed["lower"]).mean() < 0.9 * (
        alone["upper"] - alone["lower"]
    ).mean()


def test_a_target_never_sees_its_own_response():
    data = clustered()
    fit, (new, given) = dense_model(data).fit(), split(data)
    expected = fit.predict(new, given)
    pd.testing.assert_frame_equal(fit.predict(new.assign(y=1e6), given), expected)
    with pytest.warns(gzt.GZTWarning, match="set aside"):
        pd.testing.assert_frame_equal(fit.predict(new, data), expected)
    with pytest.warns(gzt.GZTWarning, match="predicted from itself"):
        fit.predict(new.set_axis(new.index + 1000), data)


def test_missed_visits_keep_their_place_once():
    data = clustered(smallest=4)
    missed = data["t"] > 2
    data["y"] = data["y"].mask(missed)
    fit, new = dense_model(data, missing="marginalize").fit(), data[missed]
    expected = fit.predict(new, data[~missed])
    np.testing.assert_allclose(fit.predict(new.reset_index(drop=True), data), expected)
    np.testing.assert_allclose(fit.predict(new[:5], data), expected[:5])


def test_confidence_and_prediction_intervals(sleep_fit):
    new, x = pd.DataFrame({"Days": [2.5, np.nan]}, ["a", "a"]), np.array([1, 2.5])
    se, sd = (
        np.sqrt(x @ sleep_fit.cov().loc["mean", "mean"] @ x),
        np.exp(x @ sleep_fit.coef["variance"] / 2),
    )
    mean, z = x @ sleep_fit.coef["mean"], stats.norm.ppf(0.9)
    t = stats.t.ppf(0.9, sleep_fit.wald({"mean": list(x)}).df_denominator)
    cases = (("confidence", se, t * se), ("prediction", sd, z * np.hypot(sd, se)))
    for interval, spread, margin in cases:
        found = sleep_fit.predict(new, interval=interval, level=0.8)
        np.testing.assert_allclose(
            found, [[mean, spread, mean - margin, mean + margin], [np.nan] * 4]
        )
    assert sleep_fit.predict(new[:0]).shape == (0, 4)


def test_state_comes_from_the_training_data_in_all_three_formulas():
    data = clustered(n=120)
    fit = fit_of(
        data,
        "y ~ bs(x, df=4) + g + I(t - t.mean())",
        variance="~ poly(t, 2) + I(center(x) * center(x))",
        correlation="~ poly(gap(scale(t)), 2) + pair(g)",
    )
    new, given = split(data)
    few = new[new["id"] == new["id"].iloc[0]]
    pd.testing.assert_frame_equal(fit.predict(few), fit.predict().loc[few.index])
    pd.testing.assert_frame_equal(
        fit.predict(few, given[given["id"] == few["id"].iloc[0]]),
        fit.predict(new, given).loc[few.index],
    )


def test_unseen_levels_and_other_refusals():
    data = clustered().assign(dose=lambda d: d["id"] % 2, room=lambda d: d["g"])
    fit, (new, given) = fit_of(data, "y ~ g + C(dose) + t", correlation="~ same(room)"), split(data)
    for column, value in (("g", "z"), ("dose", 7)):
        with pytest.raises(ValueError, match=f"{column}.* has the level '{value}' at row"):
            fit.predict(new.assign(**{column: value}))
    assert fit.predict(new.assign(room="new"), given).notna().all(axis=None)
    with pytest.warns(gzt.GZTWarning, match="nothing is conditioned on"):
        pd.testing.assert_frame_equal(fit.predict(new.assign(id=-1), given), fit.predict(new))
    for change, message in [
        ({"t": pd.Timestamp(0)}, "held no dates"),
        ({"t": "soon"}, "needs numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(new.assign(**change))
    with pytest.raises(ValueError, match="no column 't'"):
        fit.predict(new.drop(columns="t"))
    with pytest.raises(ValueError, match="depends on other rows"):
        fit_of(data, "y ~ I(x.rank())").predict(new)


@pytest.mark.parametrize("correlation", ["~ gap(t)", "~ same(g)"])
def test_residuals_and_distances(correlation):
    data = clustered(largest=10)
    data.loc[::9, "y"] = np.nan
    fit = fit_of(data, variance="~ x", correlation=correlation, missing="marginalize")
    predicted = fit.predict()
    np.testing.assert_allclose(fit.residuals(), data["y"] - predicted["mean"], atol=1e-12)
    np.testing.assert_allclose(
        fit.residuals("pearson"), fit.residuals() / predicted["sd"], atol=1e-12
    )
    for cluster, rows in data.dropna().groupby("id"):
        i, r = rows.index, fit.residuals()[rows.index]
        white = np.linalg.solve(
            linalg.sqrtm(fit.correlation(cluster).loc[i, i].to_numpy()), fit.residuals("pearson")[i]
        )
        np.testing.assert_allclose(fit.residuals("whitened")[i], white, atol=1e-9)
        squared = r @ np.linalg.solve(fit.covariance(cluster).loc[i, i], r)
        np.testing.assert_allclose(
            fit.mahalanobis().loc[cluster], [len(i), squared, stats.chi2.sf(squared, len(i))]
        )


@pytest.mark.parametrize("options", [{}, {"family": "t", "df": 12}])
def test_simulation_has_the_fitted_moments_in_the_inputs_order(options):
    data = clustered(n=12, smallest=3).set_axis(
        list(range(500))[::-1][: len(clustered(n=12, smallest=3))]
    )
    fit = fit_of(data, variance="~ x", correlation="~ same(g)", **options)
    draws, rows = fit.simulate(seed=1, size=40_000), data.index[data["id"] == 2]
    assert fit.simulate(seed=1).equals(fit.simulate(seed=1)) and draws.index.equals(data.index)
    np.testing.assert_allclose(draws.mean(axis=1), fit.predict()["mean"], atol=0.04)
    np.testing.assert_allclose(draws.loc[rows].T.cov(), fit.covariance(2), atol=0.06)


def test_scale_and_covariance_are_told_apart():
    fit = fit_of(clustered(smallest=2), family="t", df=4)
    np.testing.assert_allclose(fit.covariance(0), 2 * fit.scale_matrix(0))
    np.testing.assert_allclose(
        np.diag(fit.scale_matrix(0)), np.exp(fit.coef["variance", "Intercept"])
    )
    m = len(fit.correlation(0))
    np.testing.assert_allclose(
        fit.correlation(0), correlation_from(np.full((m, m), fit.coef["correlation", "Intercept"]))
    )
    assert "scale matrix" in fit.summary()
    with pytest.raises(ValueError, match="no covariance"):
        fit_of(clustered(), family="t", df=2).covariance(0)
