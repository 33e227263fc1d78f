"""A posterior in the hands of ArviZ and PyMC."""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from support import clustered, dense_model

import bayes_gzt as gzt
from bayes_gzt.bayes import inference_data
from bayes_gzt.bayes.sampled import mixture_quantile

QUIET = {"progress": False, "seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")


@pytest.fixture(scope="module")
def post():
    data = clustered(n=80)
    data["y"] = dense_model(data, family="t", df=2).simulate([1, 1, 0, 0.5, 0.4, -0.1], seed=1)
    priors = {("mean", "x"): pm.Normal.dist(0, 0.05)}
    return dense_model(data, family="t").sample(150, tune=150, chains=2, priors=priors, **QUIET)


@pytest.fixture(scope="module")
def mild():
    """Default priors, and enough draws for the predictive ones to be thinned."""
    return gzt.Model("y ~ x", clustered(n=80), cluster="id").sample(250, chains=2, **QUIET)


def test_the_log_prior_is_that_of_the_pymc_model(post):
    graph = post.model.to_pymc({("mean", "x"): pm.Normal.dist(0, 0.05)})
    draw = post.idata.isel(chain=1, draw=7, missing_dims="ignore")
    assert {rv.name for rv in graph.free_RVs} == set(draw["log_prior"].data_vars)
    for rv in graph.free_RVs:
        expected = pm.logp(rv, draw["posterior"][rv.name].values).eval(mode="FAST_COMPILE")
        assert draw["log_prior"][rv.name].item() == pytest.approx(expected, rel=1e-8)
    df = draw["posterior"]["df"].item()
    assert draw["log_prior"]["log_df"].item() == pytest.approx(
        stats.gamma.logpdf(df, 2, scale=10) + np.log(df)
    )


def test_psense_finds_the_prior_that_conflicts_with_the_data(post, mild):
    assert az.psense(post.idata)["beta"].sel(mean_term="x") > 0.2
    assert az.psense(mild.idata)["beta"].max() < 0.05
    assert az.psense(mild.idata, group="likelihood")["beta"].min() > 0.03


def test_the_log_prior_survives_a_file_and_is_rebuilt_for_an_old_one(post, tmp_path):
    post.save(tmp_path / "a.gzt")
    loaded = gzt.load(tmp_path / "a.gzt").idata
    for group in ("log_prior", "sample_stats"):
        xr.testing.assert_equal(loaded[group].dataset, post.idata[group].dataset)
    old = gzt.load(Path(__file__).parents[1] / "fixtures" / "posterior-v1.gzt")
    graph, alpha = old.model.to_pymc(), old.idata["posterior"]["alpha"].values[0, 0]
    assert old.idata["log_prior"]["alpha"][0, 0].item() == pytest.approx(
        pm.logp(graph["alpha"], alpha).eval(mode="FAST_COMPILE")
    )


def test_idata_goes_through_netcdf(post, tmp_path):
    post.idata.to_netcdf(tmp_path / "a.nc")
    with xr.open_datatree(tmp_path / "a.nc") as back:
        assert set(back.children) == set(post.idata.children)
        for name, group in post.idata.children.items():
            for key, values in group.variables.items():
                np.testing.assert_array_equal(back[name][key], values)


@pytest.mark.filterwarnings("ignore:.*Pareto")
@pytest.mark.parametrize("function", [az.loo_pit, az.loo_expectations, az.loo_metrics])
def test_rows_are_not_weighted_by_other_clusters(function, post, mild):
    for posterior in (post, mild):
        with pytest.raises(ValueError, match="one value for each cluster.*idata_by_row"):
            function(posterior.idata)


def test_loo_draws_no_responses(mild, monkeypatch, tmp_path):
    mild.save(tmp_path / "a.gzt")
    post = gzt.load(tmp_path / "a.gzt")
    with monkeypatch.context() as patch:
        patch.delattr(inference_data, "_predictive")
        found = post.loo()
    assert found.elpd == pytest.approx(az.loo(post.idata).elpd, rel=1e-12)


@pytest.mark.slow
def test_pymcs_predictive_draws_use_the_posterior_of_df(post):
    drawn = pm.sample_posterior_predictive(
        post.idata,
        model=post.model.to_pymc(),
        var_names=["y", "df"],
        random_seed=1,
        progressbar=False,
    )["posterior_predictive"]
    np.testing.assert_allclose(drawn["df"], post.idata["posterior"]["df"])
    levels = [0.01, 0.99]
    np.testing.assert_allclose(
        np.quantile(drawn["y"], levels),
        np.quantile(post.simulate(seed=1, size=1000), levels),
        rtol=0.15,
    )


@pytest.mark.parametrize("df", [np.inf, 3.0])
def test_the_quantile_of_a_mixture(df):
    rng = np.random.default_rng(0)
    units = np.array([1e-9, 1, 1e9, 1])
    mean, scale = rng.normal(size=(30, 4)) * units, rng.uniform(0.5, 2, (30, 4)) * units
    mean[:, 3], scale[:, 3] = 1.0, 2.0
    found = mixture_quantile(mean, scale, np.full((30, 4), df), 0.025)
    np.testing.assert_allclose(stats.t.cdf(found, df, mean, scale).mean(0), 0.025, rtol=1e-9)
