"""Errors, tests, predictions and checks of copula fits."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from copula_data import KINDS, arguments, responses
from scipy import special, stats
from support import central_differences

import bayes_gzt as gzt
from bayes_gzt.cli import main


@cache
def fitted(name, correlation="~ exchangeable()", n=60):
    return gzt.Model(data=responses(n), **arguments(name, correlation=correlation)).fit()


def loglik_of(fit, name, data, **changes):
    """That of other rows, which come with the training rows so that every level is there."""
    both = pd.concat([responses(), data.assign(id=-1)], ignore_index=True)
    return gzt.Model(data=both, **arguments(name, **changes)).loglik_and_score(fit.coef)[0]


@pytest.mark.slow
def test_the_errors_are_the_hessians_the_sandwichs_and_the_jackknifes():
    data = responses().query("id < 24")
    fit = gzt.Model(data=data, **arguments("wide")).fit()
    theta = fit.coef.to_numpy()
    bread = np.linalg.inv(-central_differences(lambda t: fit.model.loglik_and_score(t)[1], theta))
    np.testing.assert_allclose(fit.cov(), bread, rtol=1e-4, atol=1e-8)
    others = [gzt.Model(data=data[data["id"] != i], **arguments("wide")) for i in range(24)]
    scores = np.array([model.loglik_and_score(theta)[1] for model in others])
    np.testing.assert_allclose(fit.cov("cr0"), bread @ scores.T @ scores @ bread, 1e-3, 1e-6)
    refits = np.array([model.fit(start=theta).coef for model in others])
    np.testing.assert_allclose(fit.table("jackknife")["se"], refits.std(0) * np.sqrt(23), 2e-3)


@pytest.mark.parametrize(
    ("name", "values", "correlation"),
    [
        ("event", [0, 1], "~ ar1(t)"),
        ("grade", [1, 2, 3, 4], "~ exchangeable()"),
        ("successes", range(4), "~ gap(t)"),
    ],
)
def test_a_prediction_given_other_rows_is_a_ratio_of_likelihoods(name, values, correlation):
    fit, rows = fitted(name, correlation), responses().query("id == 0").assign(n=3)
    rows[name] = rows[name].clip(upper=max(values))
    logs = [
        loglik_of(fit, name, rows.assign(**{name: [*rows[name][:-1], y]}), correlation=correlation)
        for y in values
    ]
    chances, values = special.softmax(logs), np.array(values)
    found = fit.predict(rows[-1:], rows[:-1], level=0.6).iloc[0]
    assert found["mean"] == pytest.approx(chances @ values, abs=3e-3)
    assert found["sd"] ** 2 == pytest.approx(chances @ (values - found["mean"]) ** 2, abs=3e-3)
    assert [found["lower"], found["upper"]] == list(
        values[chances.cumsum().searchsorted([0.2, 0.8])]
    )
    np.testing.assert_allclose(found.iloc[4:], chances[: len(found) - 4], atol=2e-3)


def test_a_prediction_from_a_large_cluster_is_such_a_ratio_too():
    fit = fitted("event")
    rows = responses().head(90).assign(id=-1)
    options = {"correlation": "~ exchangeable()"}
    logs = [
        loglik_of(fit, "event", rows.assign(event=[*rows.event[:-1], y]), **options) for y in (0, 1)
    ]
    found = fit.predict(rows[-1:].drop(columns="event"), rows[:-1])["mean"].item()
    assert found == pytest.approx(special.softmax(logs)[1], abs=2e-3)


@pytest.mark.parametrize("name", KINDS)
def test_simulations_have_the_predicted_moments_and_observed_correlations(name):
    fit, data = fitted(name), responses()
    rows = data.query("id == 0")
    small = gzt.Model(data=data.query("id < 4"), **arguments(name, correlation="~ exchangeable()"))
    draws = small.simulate(fit.coef, seed=1, size=6000).loc[rows.index].to_numpy()
    found = fit.predict(rows, level=0.8)
    assert np.abs((draws.mean(1) - found["mean"]) / found["sd"]).max() < 4 / np.sqrt(6000)
    np.testing.assert_allclose(draws.std(1), found["sd"], rtol=0.06)
    for bound, share in (("lower", 0.1), ("upper", 0.9)):
        limit = found[[bound]].to_numpy()
        assert ((draws < limit).mean(1) < share + 0.02).all()
        assert ((draws <= limit).mean(1) > share - 0.02).all()
    np.testing.assert_allclose(np.corrcoef(draws), fit.correlation(0, scale="observed"), atol=0.05)
    np.testing.assert_allclose(np.diag(fit.covariance(0)), found["sd"] ** 2)


def test_the_observed_correlation_of_two_events_is_exact():
    fit = fitted("event")
    p, rho = fit.predict()["mean"][:2].to_numpy(), fit.correlation(0).iloc[0, 1]
    both = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(special.ndtri(p))
    expected = (both - p.prod()) / np.sqrt((p * (1 - p)).prod())
    assert fit.correlation(0, scale="observed").iloc[0, 1] == pytest.approx(expected, abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["event", "wide", "amount"])
def test_the_interval_of_a_conditional_mean_is_the_delta_methods(name):
    fit, rows = fitted(name), responses().query("id == 0")

    def mean(theta):
        return fit.model.fit(fixed=theta).predict(rows[-1:], rows[:-1])["mean"].item()

    slopes = central_differences(mean, fit.coef.to_numpy(), 1e-3)
    found = fit.predict(rows[-1:], rows[:-1], interval="confidence").iloc[0]
    assert found["sd"] == pytest.approx(np.sqrt(slopes @ fit.cov().to_numpy() @ slopes), rel=0.02)
    assert (found["upper"] - found["lower"]) / found["sd"] == pytest.approx(3.92, rel=0.05)


def test_means_ratios_and_predictions_agree():
    fit = fitted("event")
    means, new = fit.means("arm", at={"x": 0}, scale="response"), {"x": [0, 0], "arm": ["a", "b"]}
    found = fit.predict(new, interval="confidence")
    np.testing.assert_allclose(found, means.table.drop(columns="df"), rtol=1e-5)
    ratio = means.contrasts(ratios=True)[["estimate", "lower", "upper"]].iloc[0]
    summary = fit.summary()
    shown = summary.content.table.loc[("ratios", "arm[T.b]"), ratio.index]
    np.testing.assert_allclose(shown, ratio)
    assert fit.anova().loc["x", "pvalue"] == pytest.approx(fit.table().loc[("mean", "x"), "pvalue"])
    for words in ("Odds ratios", "Latent correlations", "Observed correlations", "exact"):
        assert words in summary


@pytest.mark.parametrize(("name", "size"), [("event", 4), ("count", 40), ("level", 4)])
def test_randomised_residuals_are_standard_normal_and_whitened_ones_independent(name, size):
    data = responses(600).assign(id=lambda d: d.index // size)
    options = arguments(name, correlation="~ exchangeable()")
    theta = {"mean": [0, 0.5, 0], "structure": 1.0} | ({"variance": 0} if name == "level" else {})
    y = gzt.Model(data=data, **options).simulate(theta, seed=2)
    if name == "level":
        y, data["side"] = y.clip(lower=0), -1 * (y < 0)
    fit = gzt.Model(data=data.assign(**{name: y}), **options).fit(fixed=theta)
    white = fit.residuals("whitened")
    assert stats.kstest(white, "norm").pvalue > 0.01 and abs(white.autocorr()) < 0.07
    quantile = fit.residuals("quantile")
    if size == 4:  # one row of each cluster, which with large clusters would be too few
        assert stats.kstest(quantile[::size], "norm").pvalue > 0.01
    assert stats.kstest(fit.mahalanobis()["pvalue"], "uniform").pvalue > 0.01
    assert not fit.residuals("quantile", seed=1).equals(fit.residuals("quantile"))


@pytest.mark.slow
def test_likelihood_ratios():
    small, large = fitted("event", "~ ar1(t)"), fitted("event", "~ ar1(t) + arm")
    assert gzt.lrt(small, large).statistic == pytest.approx(2 * (large.loglik - small.loglik))
    assert gzt.lrt(fitted("event", "~ 0"), small).pvalue < 0.01
    wide = fitted("wide")
    with pytest.warns(gzt.GZTWarning, match="overdispersion"):
        poisson = wide.model.update(family="poisson").fit()
    test = gzt.lrt(poisson, wide)
    assert test.boundary == 1 and test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert gzt.compare({"poisson": poisson, "negbin": wide}).index[0] == "negbin"
    lower, upper = wide.profile(("mean", "x")).iloc[0][["lower", "upper"]]
    assert lower < wide.coef["mean", "x"] < upper and len(fitted("grade").drop1("mean")) == 2


@pytest.mark.slow
def test_refits_of_resampled_and_of_censored_data():
    here = {"seed": 1, "workers": 1, "progress": False}
    fit = fitted("level")
    np.testing.assert_allclose(fit.bootstrap(60, **here).table()["se"], fit.se, rtol=0.35)
    test = gzt.bootstrap_lrt(fitted("level", "~ 0"), fit, 60, **here)
    assert test.failures.empty and 0.5 < test.draws.mean() < 1.8
    moved = responses().assign(level=lambda d: d["level"] + d["t"] / 10)
    small, large = (gzt.Model(data=moved, **arguments("level", correlation=c)).fit() for c in "01")
    with pytest.raises(ValueError, match="limits differ from row to row"):
        gzt.bootstrap_lrt(small, large, 5, **here)


@pytest.mark.slow
def test_the_check_finds_serial_correlation_and_overdispersion():
    found = fitted("grade", n=300).check("t")
    assert not found.ok and found.table["direction"][0] == "serial correlation"
    assert gzt.Model(data=responses(300), **arguments("grade", **found.suggestions[0])).n_obs
    assert fitted("count", "~ ar1(t)").check().ok
    with pytest.warns(gzt.GZTWarning, match="overdispersion"):
        poisson = fitted("wide").model.update(family="poisson").fit()
    assert poisson.check().suggestions[0] == {"family": "negbin"}


@pytest.mark.slow
def test_the_correlogram_recovers_the_latent_correlations():
    fit = fitted("event", n=1500)
    table = gzt.correlogram(fit, "t").table
    assert (np.abs(table["mean"] - 0.6 ** table["gap"]) < 3 * table["se"]).all()
    assert table["se"].max() < 0.06 and np.allclose(table["fitted"], fit.correlation(0).iloc[0, 1])
    observed = gzt.correlogram(fitted("count", "~ ar1(t)"), "t", scale="observed").table
    assert (np.abs(observed["mean"] - observed["fitted"]) < 3 * observed["se"]).all()


@pytest.mark.slow
def test_a_search_keeps_to_what_the_family_takes():
    found = fitted("count").model.search_covariance("t", workers=1, progress=False)
    assert set(found.table["variance"]) == {"~ 1"}
    assert found.best.aic <= fitted("count", "~ ar1(t)").aic + 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["successes", "level"])
def test_the_command_line(name, tmp_path, capsys):
    data, saved, page = (str(tmp_path / file) for file in ("d.csv", "f.gzt", "r.html"))
    responses().to_csv(data, index=False)
    options = arguments(name, correlation="~ exchangeable()")
    words = [word for key, value in options.items() for word in (f"--{key}", value)]
    assert main(["fit", data, *words, "--json", "--save", saved, "--report", page]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(fitted(name).loglik)
    assert "cannot be shown" not in (tmp_path / "r.html").read_text()
    assert main(["predict", saved, data, "--json"]) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["predictions"])
    np.testing.assert_allclose(found["mean"], fitted(name).predict()["mean"], rtol=1e-6)


def test_the_default_prior_of_ordinal_slopes_does_not_depend_on_the_origin():
    modes = [
        gzt.Model(data=responses(), **arguments("grade", formula=formula)).fit(priors="default")
        for formula in ("grade ~ x + arm", "grade ~ I(x + 2000) + arm")
    ]
    assert np.abs(modes[0].coef["mean"] - modes[1].coef["mean"].to_numpy()).max() < 0.005


@pytest.mark.slow
def test_a_posterior_integrated_by_points_agrees_with_the_fit(tmp_path):
    fit, rows = fitted("grade", "~ ar1(t)"), responses().query("id == 0")
    post = fit.model.sample(200, sampler="laplace", seed=1, progress=False)
    assert np.abs((post.coef - fit.coef) / fit.se).max() < 0.4
    np.testing.assert_allclose(post.table()["sd"], fit.se, rtol=0.15)
    assert -2 * post.loo().elpd == pytest.approx(fit.aic, abs=2.5)
    assert "points per cluster" in post.summary() and "Odds ratios" in post.summary()
    found = [result.predict(rows[-1:], rows[:-1]) for result in (post, fit)]
    np.testing.assert_allclose(*found, atol=0.04)
    observed = post.correlation(0, scale="observed")["mean"].iloc[0]
    assert observed == pytest.approx(fit.correlation(0, scale="observed").iloc[0, 1], abs=0.03)
    post.save(tmp_path / "post.gzt")
    assert gzt.load(tmp_path / "post.gzt").loo().elpd == pytest.approx(post.loo().elpd)


def test_a_missed_row_keeps_its_place_without_its_trials():
    data = responses()
    data.loc[1, ["successes", "n"]] = np.nan
    fit = gzt.Model(data=data, missing="marginalize", **arguments("successes")).fit()
    observed = fit.correlation(0, scale="observed")
    assert fit.n_obs == len(data) - 1 and fit.correlation(0).notna().all(axis=None)
    assert np.isnan(observed.loc[0, 1]) and 0 < observed.loc[0, 2] < fit.correlation(0).loc[0, 2]
