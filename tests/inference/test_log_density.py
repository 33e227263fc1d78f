"""`log_density`, against dense matrices, closed forms and the likelihood itself."""

import json

import numpy as np
import pandas as pd
import pytest
from copula_data import KINDS, arguments, responses
from scipy import special, stats
from support import clustered, correlation_from, dense_model, dense_moments, gaps

import bayes_gzt as gzt
from bayes_gzt.api.result import behind


def dense(new, moments):
    """The Gaussian log-density of each cluster, from a function that gives its mean and Σ."""
    by_cluster = {}
    for key, rows in new.groupby("id"):
        mean, sigma = moments(rows)
        seen = rows["y"].notna().to_numpy()
        normal = stats.multivariate_normal(np.asarray(mean)[seen], sigma[np.ix_(seen, seen)])
        by_cluster[key] = normal.logpdf(rows["y"][seen])
    return pd.Series(by_cluster)


def assert_equal(values, expected, **tolerance):
    assert values.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(values, expected, **({"rtol": 1e-8} | tolerance))


@pytest.fixture(scope="module")
def fit():
    return dense_model(clustered()).fit()


def test_it_is_the_dense_density_whatever_the_order_and_the_company(fit):
    new = clustered(1, 12, largest=9)
    values = fit.log_density(new)
    assert (values.name, values.index.name) == ("log_density", "id")
    assert_equal(values, dense(new, lambda rows: dense_moments(rows, fit.coef.to_numpy())))
    assert_equal(fit.log_density(new[new["id"] > 7][::-1]), values[8:])
    assert fit.log_density(clustered()).sum() == pytest.approx(fit.loglik)


def test_t_errors_with_weights_and_a_random_slope():
    old, new = (clustered(seed).assign(w=lambda d: 1 + d["t"]) for seed in (0, 1))
    fit = gzt.Model("y ~ x + (x | id)", old, cluster="id", family="t", df=4, weights="w").fit()
    factor = np.zeros((2, 2))
    factor[np.tril_indices(2)] = fit.coef["random"]
    for key, value in fit.log_density(new).items():
        rows = new[new["id"] == key]
        x = np.column_stack([np.ones(len(rows)), rows["x"]])
        scale = x @ factor @ factor.T @ x.T + np.diag(np.exp(fit.coef["variance"].item()) / rows.w)
        t = stats.multivariate_t(x @ fit.coef["mean"], scale, df=4)
        assert value == pytest.approx(t.logpdf(rows["y"]))


def test_centres_are_those_of_the_fitted_rows():
    new = clustered(1, 6).assign(x=lambda d: d["x"] + 3)
    plain, centred = (
        gzt.Model(formula, clustered(), cluster="id").fit().log_density(new)
        for formula in ("y ~ x + I(x ** 2)", "y ~ poly(center(x), 2)")
    )
    assert_equal(centred, plain, rtol=1e-6)


@pytest.mark.parametrize("missing", ["drop", "marginalize"])
def test_a_missing_response_keeps_its_place_only_if_the_model_says_so(missing):
    fit = dense_model(clustered(), missing=missing).fit()
    new = clustered(1, 8, smallest=4)
    new.loc[(new["id"] == 0) | ~new.duplicated("id"), "y"] = np.nan
    kept = new[new["id"] > 0] if missing == "marginalize" else new.dropna()
    expected = dense(kept, lambda rows: dense_moments(rows, fit.coef.to_numpy()))
    assert_equal(fit.log_density(new), expected)


def test_a_visit_that_every_new_cluster_missed_keeps_its_place():
    old = responses().assign(y=lambda d: d["level"])
    fit = gzt.Model("y ~ 1", old, cluster="id", visits="t", correlation="~ gap(t)").fit()
    mean, log_variance, constant, slope = fit.coef
    sigma = np.exp(log_variance) * correlation_from(constant + slope * gaps(range(4)))
    new = old[(old["t"] != 1) & (old["id"] < 9)]
    expected = dense(new, lambda rows: (mean + 0 * rows["t"], sigma[np.ix_(rows["t"], rows["t"])]))
    assert_equal(fit.log_density(new), expected)
    with pytest.raises(ValueError, match="Cluster 0 has the visit .* more than once"):
        fit.log_density(pd.concat([new, new[:1]]))


@pytest.mark.parametrize(("fitted", "scored"), [(100, 5), (5, 100)])
def test_long_series_and_short_ones(fitted, scored):
    def series(length, seed):
        noise = np.random.default_rng(seed).normal(size=601)
        cluster, t = np.divmod(np.arange(600), length)
        return pd.DataFrame({"id": cluster, "t": t, "y": noise[1:] + noise[:-1]})

    fit = gzt.Model("y ~ 1", series(fitted, 0), cluster="id", correlation="~ ar1(t)").fit()
    sigma = fit.covariance(0).to_numpy()
    rho = sigma[0, 1] / sigma[0, 0]
    new = series(scored, 1)[: 3 * scored]
    mean = np.full(scored, fit.coef["mean"].item())
    expected = dense(new, lambda rows: (mean, sigma[0, 0] * rho ** gaps(rows["t"])))
    assert_equal(fit.log_density(new), expected)


@pytest.mark.parametrize("name", KINDS)
def test_the_fitted_clusters_of_any_family_add_up_to_the_likelihood(name):
    data = responses(30)
    fit = gzt.Model(data=data, **arguments(name, correlation="~ exchangeable()")).fit()
    values = fit.log_density(data)
    assert values.sum() == pytest.approx(fit.loglik)
    assert_equal(fit.log_density(data[data["id"] >= 28][::-1]), values[28:])


def test_independent_counts_and_censored_rows_have_their_closed_forms():
    old, new = responses()[:160], responses()[160:]
    x = np.column_stack([np.ones(len(new)), new["x"], new["arm"] == "b"])
    fit = gzt.Model(data=old, **arguments("successes", correlation="~ 0")).fit()
    rows = stats.binom.logpmf(new["successes"], new["n"], special.expit(x @ fit.coef))
    assert_equal(fit.log_density(new), pd.Series(rows).groupby(new["id"].to_numpy()).sum())

    fit = gzt.Model(data=old, **arguments("level", correlation="~ 0")).fit()
    normal = stats.norm(x @ fit.coef["mean"], np.exp(fit.coef["variance"].item() / 2))
    y = new["level"]
    sides = [new["side"] == "left", new["side"] == "right"]
    rows = np.select(sides, [normal.logcdf(y), normal.logsf(y)], normal.logpdf(y))
    assert_equal(fit.log_density(new), pd.Series(rows).groupby(new["id"].to_numpy()).sum())


def test_the_outcomes_of_a_binary_cluster_have_probabilities_that_add_up_to_one():
    fit = gzt.Model(data=responses(), **arguments("event", correlation="~ ar1(t)")).fit()
    outcome, t = np.divmod(np.arange(24), 3)
    new = {"id": outcome, "t": t, "x": t / 2, "arm": ["b"] * 24, "event": outcome >> t & 1}
    assert np.exp(fit.log_density(new)).sum() == pytest.approx(1, abs=2e-3)
    assert fit.log_density(responses()).sum() == pytest.approx(fit.loglik)


@pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")
def test_a_posterior_averages_the_density_and_not_its_logarithm(tmp_path):
    post = dense_model(clustered()).sample(25, sampler="laplace", seed=1, progress=False)
    post.save(tmp_path / "post.gzt")
    draws = behind(post).draws.theta.reshape(100, -1)
    new = clustered(1, 3)
    by_draw = pd.DataFrame([dense(new, lambda r, d=d: dense_moments(r, d)) for d in draws])
    assert_equal(post.log_density(new), np.log(np.exp(by_draw).mean()))
    assert_equal(gzt.load(tmp_path / "post.gzt").log_density(new), post.log_density(new))
    with pytest.warns(gzt.GZTWarning, match="1 cluster rests on fewer than 4 effective.*'2'"):
        post.log_density(new.assign(y=new["y"] + 40 * (new["id"] == 2)))


def test_a_cluster_too_large_for_a_negative_correlation_spoils_no_other():
    old = clustered(0, 60, 2, 2)
    old["y"] -= 0.8 * old.groupby("id")["y"].transform("mean")
    fit = gzt.Model("y ~ 1", old, cluster="id", correlation="~ exchangeable()").fit()
    new = pd.concat([old[old["id"] < 5], old[:6].assign(id=99)])
    with pytest.warns(gzt.GZTWarning, match="no density to 1 cluster: '99'"):
        values = fit.log_density(new)
    assert values[99] == -np.inf
    assert_equal(values[:5], fit.log_density(old)[:5])


def test_clusters_keep_the_identifiers_that_new_gives_them():
    old = clustered().assign(site="north")
    fit = gzt.Model("y ~ x", old, cluster=["site", "id"]).fit()
    values = fit.log_density(old[old["id"] < 2].assign(site="south"))
    assert values.index.tolist() == [("south", 0), ("south", 1)]
    np.testing.assert_allclose(values, fit.log_density(old)[:2])


def test_a_response_that_does_not_count_is_reported(fit):
    new = clustered(1, 5, smallest=3)
    with pytest.warns(gzt.GZTWarning, match="leaves out the response in 1 row"):
        values = fit.log_density(new.assign(x=new["x"].where(new.index > 0)))
    assert_equal(values, fit.log_density(new[1:]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns="y"), "no column 'y'"),
        (lambda d: d.drop(columns="id"), "no column 'id'"),
        (lambda d: d.assign(y=np.nan), "No row is complete"),
        (lambda d: d[:0], "no rows"),
        (lambda d: d.assign(g="z"), "level 'z'.*has not seen"),
        (lambda d: d.assign(x=pd.Timestamp("2020-01-01")), "dates"),
    ],
)
def test_rows_that_cannot_be_scored_are_refused(change, message):
    fit = gzt.Model("y ~ x + g", clustered(), cluster="id").fit()
    with pytest.raises(ValueError, match=message):
        fit.log_density(change(clustered(1)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["boys", "cattle", "chicks", "orthodont", "pups", "rats", "sleep"])
def test_the_reference_folds(shared, name):
    data = pd.read_csv(shared / "data" / "league" / f"{name}.csv")
    for fold in json.loads((shared / "reference" / "left_out.json").read_text())[name]["folds"]:
        out = data["id"].isin(fold["left_out"])
        fit = gzt.Model(data=data[~out], cluster="id", **fold["textbook"]).fit()
        assert fit.log_density(data[out]).sum() == pytest.approx(fold["log_density"], abs=0.002)
