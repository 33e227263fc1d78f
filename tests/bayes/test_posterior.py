import os

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp
from support import clustered, dense_model, dense_moments, run_python

import bayes_gzt as gzt
from bayes_gzt.bayes.sampling import default_tune

QUIET = {"progress": False, "seed": 1}
SHORT = pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")


@pytest.fixture(scope="module")
def data():
    return clustered(n=150).assign(id=lambda d: "s" + d["id"].astype(str))


@pytest.fixture(scope="module")
def post(data):
    return dense_model(data).sample(500, tune=150, priors="flat", **QUIET)


def test_flat_priors_agree_with_maximum_likelihood(post):
    fit = post.model.fit()
    table, laplace = post.table(), fit.table("observed")
    assert post.converged and "0 divergences" in post.summary()
    assert (abs(table["mean"] - fit.coef) < 0.5 * fit.se).all()
    np.testing.assert_allclose(table["sd"], laplace["se"], rtol=0.1)
    np.testing.assert_allclose(
        post.correlation("s3")[["mean", "lower", "upper"]],
        fit.correlation_intervals("s3"),
        atol=0.03,
    )


@pytest.mark.parametrize(
    "sampler", [*(pytest.param(s, marks=pytest.mark.slow) for s in ("nutpie", "pymc")), "laplace"]
)
def test_two_parameters_against_numerical_integration(sampler):
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 12)
    model = gzt.Model(
        "y ~ 0", pd.DataFrame({"y": y.ravel(), "id": np.arange(24) // 2}), cluster="id"
    )
    priors = {"variance": pm.Normal.dist(0.5, 1), "correlation": pm.LogNormal.dist(-1, 0.5)}
    post = model.sample(
        1500, chains=2, cores=1, priors=priors, sampler=sampler, target_accept=0.95, **QUIET
    )
    lam, alpha = np.meshgrid(np.linspace(-3, 3, 400), np.linspace(1e-3, 2.5, 400))
    rho = np.tanh(alpha)
    quad = ((y**2).sum() - 2 * rho * y.prod(1).sum()) / (1 - rho**2) / np.exp(lam)
    density = stats.norm.logpdf(lam, 0.5) + stats.lognorm.logpdf(alpha, 0.5, scale=np.exp(-1))
    density -= 12 * lam + 6 * np.log(1 - rho**2) + quad / 2
    weights = np.exp(density - logsumexp(density))
    for grid, (_, row) in zip((lam, alpha), post.table().iterrows(), strict=True):
        mean = (weights * grid).sum()
        sd = np.sqrt((weights * (grid - mean) ** 2).sum())
        assert row["mean"] == pytest.approx(mean, abs=0.08 * sd)
        assert row["sd"] == pytest.approx(sd, rel=0.07)
    assert post.pareto_k < 0.7 if sampler == "laplace" else np.isnan(post.pareto_k)


def test_idata_is_labelled_and_its_log_likelihood_is_by_cluster(post, data):
    idata = post.idata
    assert list(idata["posterior"].data_vars) == ["beta", "lam", "alpha"]
    assert list(idata["posterior"]["correlation_term"]) == ["Intercept", "gap(t)"]
    np.testing.assert_array_equal(idata["observed_data"]["y"], data["y"])
    one = idata["posterior"].isel(chain=2, draw=7)
    theta, values = (
        np.concatenate([one[name] for name in one.data_vars]),
        idata["log_likelihood"]["y"][2, 7],
    )
    assert values.sum() == pytest.approx(post.model.loglik_and_score(theta)[0], rel=1e-12)
    rows = data[data["id"] == "s17"]
    assert values.sel(cluster="s17") == pytest.approx(
        stats.multivariate_normal(*dense_moments(rows, theta)).logpdf(rows["y"])
    )
    np.testing.assert_allclose(
        idata["posterior_predictive"]["y"].mean(["chain", "draw"]), post.predict()["mean"], atol=0.3
    )


def test_what_belongs_to_fits_is_refused_with_the_reason(post):
    with pytest.raises(AttributeError, match="belongs to a maximum likelihood fit.*compare"):
        post.drop1()
    with pytest.raises(ValueError, match="a posterior has its draws"):
        gzt.plots.correlation(post, "t", cov="cr0")
    with pytest.raises(TypeError, match="For posteriors, use compare"):
        gzt.lrt(post, post)


@pytest.mark.slow
def test_arviz_takes_it_as_it_is(post):
    np.testing.assert_allclose(
        az.summary(post.idata, round_to="none")["ess_bulk"], post.table()["ess_bulk"]
    )
    assert az.loo(post.idata).n_data_points == 150
    for plot in (az.plot_trace, az.plot_forest, az.plot_rank, az.plot_ppc_dist):
        assert plot(post.idata).viz["figure"].item().axes
    plt.close("all")


@pytest.mark.slow
def test_predictions_are_close_to_the_fits(post, data):
    fit, new = post.model.fit(), data[:6]
    for options in ({}, {"given": data[6:]}, {"interval": "confidence"}):
        np.testing.assert_allclose(
            post.predict(new, **options), fit.predict(new, **options), atol=0.08
        )
    assert post.simulate(seed=1, size=3).shape == (len(data), 3)


@pytest.mark.slow
def test_loo_and_kfold_prefer_the_correlated_model():
    data = clustered(n=60, smallest=4, largest=4)
    data["y"] = gzt.Model("~ 1", data, cluster="id").simulate([0, 0, np.log(3.1 / 0.3) / 4], seed=1)
    frames = {"~ 1": data, "~ 0": data.assign(id=-data["id"])[::-1]}
    posts = {
        c: gzt.Model("y ~ 1", d, cluster="id", correlation=c).sample(
            300, sampler="laplace", **QUIET
        )
        for c, d in frames.items()
    }
    table, pointwise = gzt.compare(posts), [p.loo().elpd_i.values for p in posts.values()]
    assert table.index[0] == "~ 1"
    assert table.loc["~ 0", "dse"] == pytest.approx(
        np.sqrt(60 * np.var(pointwise[0] - pointwise[1][::-1])), rel=1e-6
    )
    folds = posts["~ 1"].kfold(3, progress=False)
    held_out = data["id"].map(folds.pointwise["fold"]) == 0
    rest = gzt.Model("y ~ 1", data[~held_out], cluster="id").sample(300, sampler="laplace", **QUIET)
    y, logliks = data[held_out].sort_values("id")["y"].to_numpy().reshape(-1, 4), []
    for beta, lam, alpha in zip(
        *(v.values.ravel() for v in rest.idata["posterior"].data_vars.values()), strict=True
    ):
        rho = np.expm1(4 * alpha) / (np.exp(4 * alpha) + 3)
        logliks.append(
            stats.multivariate_normal.logpdf(
                y - beta, cov=np.exp(lam) * (rho + (1 - rho) * np.eye(4))
            )
        )
    expected = logsumexp(logliks, axis=0) - np.log(len(logliks))
    np.testing.assert_allclose(folds.pointwise.query("fold == 0")["elpd"], expected, rtol=0.02)
    independent = (
        posts["~ 1"].model.update(correlation="~ 0").sample(300, sampler="laplace", **QUIET)
    )
    assert (
        az.compare({"independent": independent.idata, "correlated": posts["~ 1"].idata}).index[0]
        == "correlated"
    )
    assert (
        gzt.compare(
            {"independent": independent.kfold(3, progress=False), "correlated": folds}
        ).index[0]
        == "correlated"
    )


@pytest.mark.parametrize("priors", ["flat", {"mean": "flat"}])
@pytest.mark.slow
def test_kfold_refuses_a_fold_whose_posterior_is_improper(priors):
    data = clustered().assign(lone=lambda d: d["id"] == 3)
    model = gzt.Model("y ~ 0 + lone + x", data, cluster="id", correlation="~ 0")
    post = model.sample(100, priors=priors, sampler="laplace", **QUIET)
    with pytest.raises(RuntimeError, match="could not be fitted. ValueError: The information is"):
        post.kfold(2, workers=1, progress=False)


@pytest.mark.slow
def test_a_high_pareto_k_names_the_cluster_and_offers_kfold():
    data = clustered(n=12)
    data = pd.concat(
        [data, clustered(1, n=1, smallest=150, largest=150).assign(id=99, y=lambda d: 3 * d["y"])]
    )
    post = gzt.Model("y ~ x", data, cluster="id", correlation="~ 0").sample(500, **QUIET)
    with pytest.warns(gzt.GZTWarning, match=r"Pareto k.*'99'.*150 rows.*kfold"):
        post.loo()


@pytest.mark.slow
def test_t_errors_by_nuts():
    data, truth = clustered(n=150), [1, 1, 0, 0.5, 0.4, -0.1]
    data["y"] = dense_model(data, family="t", df=3).simulate(truth, seed=1)
    post = dense_model(data, family="t").sample(400, **QUIET)
    table = post.table()
    assert (abs(table["mean"] - [*truth, np.log(3)]) < 3 * table["sd"]).all()
    assert 2 < post.idata["posterior"]["df"].mean() < 4.5
    row = post.predict(data[:1]).iloc[0]
    assert row["lower"] < row["mean"] < row["upper"]


@SHORT
def test_a_seed_gives_the_same_draws_on_any_number_of_cores():
    model = dense_model(clustered())
    one, two, other = (
        model.sample(20, tune=30, chains=2, cores=c, seed=s, progress=False).table()
        for c, s in ((1, 5), (2, 5), (2, 6))
    )
    assert one.equals(two) and not one.equals(other)


@pytest.mark.parametrize("method", ["fork", "spawn"] if hasattr(os, "fork") else ["spawn"])
@pytest.mark.slow
def test_pymcs_sampler_in_worker_processes(method, tmp_path):
    script = tmp_path / "script.py"
    script.write_text("""
import multiprocessing, sys
import bayes_gzt as gzt
from bayes_gzt.bayes.sampling import default_tune
if __name__ == "__main__":
    multiprocessing.set_start_method(sys.argv[1])
    model = gzt.Model("Reaction ~ Days", gzt.datasets.sleepstudy(), cluster="Subject")
    post = model.sample(150, tune=150, chains=2, cores=2, sampler="pymc", seed=1, progress=False)
    print(post.coef["mean", "Days"])
""")
    printed = run_python(
        "import runpy, sys; runpy.run_path(sys.argv.pop(1), run_name='__main__')", script, method
    )
    assert float(printed) == pytest.approx(10.467, abs=0.25)


@pytest.mark.slow
def test_poor_runs_warn_with_what_to_try():
    with pytest.warns(gzt.ConvergenceWarning) as caught:
        post = dense_model(clustered(n=6)).sample(30, tune=30, target_accept=0.02, **QUIET)
    text = " ".join(str(warning.message) for warning in caught)
    assert all(
        words in text for words in ("divergence", "target_accept=0.95", "R-hat", "Raise draws")
    )
    assert not post.converged and "DIAGNOSTICS FAILED" in post.summary()
    with pytest.warns(gzt.ConvergenceWarning, match="Laplace approximation is poor.*nutpie"):
        gzt.Model("y ~ x * g", clustered(n=6), cluster="id", variance="~ x * g").sample(
            sampler="laplace", **QUIET
        )


def test_the_posterior_mode_with_a_normal_prior_is_ridge_regression():
    data = clustered()
    x, model = (
        np.column_stack([np.ones(len(data)), data["x"]]),
        gzt.Model("y ~ x", data, cluster="id", variance="~ 0", correlation="~ 0"),
    )
    fit, precision = model.fit(priors={"mean": pm.Normal.dist(0, 0.1)}), x.T @ x + 100 * np.eye(2)
    np.testing.assert_allclose(fit.coef, np.linalg.solve(precision, x.T @ data["y"]), rtol=1e-6)
    np.testing.assert_allclose(fit.cov(), np.linalg.inv(precision), rtol=1e-6)
    assert "mean: x ~ Normal(0, 0.1)" in fit.summary() and np.isnan(fit.aic)


def test_default_priors_follow_the_units():
    data = clustered(n=8)
    fit, scaled = (
        dense_model(d).fit(priors="default")
        for d in (
            data,
            data.assign(y=1e6 * data["y"] + 5e6, x=data["x"] / 1e3 + 7, t=data["t"] * 24),
        )
    )
    np.testing.assert_allclose(scaled.predict()["sd"], 1e6 * fit.predict()["sd"], rtol=1e-5)
    np.testing.assert_allclose(
        scaled.coef["correlation"] * [1, 24], fit.coef["correlation"], rtol=1e-4
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"sampler": "numpyro"}, "no JAX version"),
        ({"sampler": "nutpy"}, "Did you mean 'nutpie'"),
        ({"chains": 0}, "at least 1"),
        ({"random_seed": 1}, "no keyword"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dense_model(clustered()).sample(**options)


def test_only_a_nearly_normal_posterior_tunes_briefly():
    ample, scant = (
        gzt.Model("y ~ x", clustered(n=n), cluster="id", correlation="~ gap(t)") for n in (200, 20)
    )
    mixed = ample.update(formula="y ~ x + (1 | id)")
    cases = [(ample, "default"), (ample, {"mean": "flat"}), (scant, "flat"), (mixed, "default")]
    assert [default_tune(m._design, priors) for m, priors in cases] == [150, 400, 400, 400]
    assert ample.sample(500, seed=1, progress=False).converged
