"""Posteriors with s() and shrink(): the density, the priors, PyMC's model, and what follows."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from shared_data import curved
from support import central_differences

import bayes_gzt as gzt
from bayes_gzt.api.model import design_of
from bayes_gzt.bayes.choice import prior_of
from bayes_gzt.bayes.density import Density
from bayes_gzt.bayes.whitening import Whitening

DATA = curved(n=20, rows=4)
QUIET = {"seed": 1, "progress": False}


def every_part(data=DATA, **options):
    return gzt.Model(
        "y ~ s(t, k=4) + shrink(site) + (1 | id)",
        data,
        cluster="id",
        variance="~ s(t, k=4) + shrink(arm)",
        correlation="~ exponential(t) + shrink(s(gap(t), k=3))",
        **options,
    )


def log_joint(model, prior, theta):
    """The likelihood, the prior of the ordinary coefficients and scales, and that of the shared."""
    values = pd.Series(theta, model.terms)
    total = model.loglik_and_score(theta)[0]
    total += prior.value_and_score(design_of(model).to_working @ theta)[0]
    for name, scale in values["scale"].items():
        term, part = name.rsplit(" in ", 1)
        own = values[part][values[part].index.str.startswith(f"{term}[")]
        free_line = f"{term}[line]" if term.startswith("s(") else []
        total += stats.norm.logpdf(own.drop(free_line), 0, scale).sum()
    return total


def test_the_samplers_density_is_the_posterior_times_its_jacobian():
    model = every_part()
    prior = prior_of(design_of(model), "default")
    whitening = Whitening.at_mode(prior, design_of(model).likelihood)
    density = Density(whitening)
    gaps = []
    for z in np.random.default_rng(0).standard_normal((3, len(model.terms))):
        value, gradient = density(z)
        slopes = central_differences(lambda point: np.array(density(point)[0]), z)
        np.testing.assert_allclose(gradient, slopes, atol=1e-5)
        jacobian = np.linalg.slogdet(central_differences(whitening.theta, z))[1]
        gaps.append(value - log_joint(model, prior, whitening.theta(z)) - jacobian)
    assert np.ptp(gaps) < 1e-5


@pytest.mark.slow
def test_a_scales_posterior_is_that_of_a_fine_grid():
    priors = {"mean": "flat", "variance": "flat", "scale": pm.Exponential.dist(1)}
    data = DATA.assign(y=DATA["y"] - 2 * np.sin(DATA["t"]))
    model = gzt.Model("y ~ shrink(site)", data, cluster="id", correlation="~ 0")
    post = model.sample(2000, priors=priors, **QUIET)
    scale = np.linspace(0, 8, 1601)[1:, None]
    variance = np.exp(np.linspace(-2, 2, 401))
    means = data.groupby("site")["y"].mean()
    within = ((data["y"] - data["site"].map(means)) ** 2).sum()
    between = scale**2 + variance / 16
    height = -75 / 2 * np.log(variance) - within / variance / 2 - scale
    height = height - 4 / 2 * np.log(between) - 4 * means.var() / between / 2
    weights = special.softmax(height).sum(1)
    mean = weights @ scale[:, 0]
    row = post.table().loc["scale"].iloc[0]
    assert abs(row["mean"] - mean) < 4 * row["sd"] / np.sqrt(row["ess_bulk"])
    np.testing.assert_allclose(row["sd"], np.sqrt(weights @ (scale[:, 0] - mean) ** 2), rtol=0.08)


def test_the_default_prior_is_free_of_units():
    def density(data):
        model = every_part(data)
        design = design_of(model)
        whitening = Whitening.at_mode(prior_of(design, "default"), design.likelihood)
        return pd.Series(whitening.mode, model.terms)["scale"]

    rescaled = density(DATA.assign(y=50 * DATA["y"] + 7, t=1990 + DATA["t"] / 12))
    np.testing.assert_allclose(rescaled / density(DATA), [50, 50, 1, 1, 1], rtol=1e-3)


@pytest.mark.slow
def test_scales_that_are_truly_zero_cause_no_divergence():
    rng = np.random.default_rng(2)
    data = curved(n=40).assign(y=lambda d: rng.normal(size=40)[d["id"]] + rng.normal(size=len(d)))
    shrunk = {"variance": "~ s(t) + shrink(site)", "correlation": "~ s(gap(t)) + shrink(site)"}
    post = gzt.Model("y ~ s(t) + shrink(site)", data, cluster="id", **shrunk).sample(**QUIET)
    assert post.converged
    assert not post.idata["sample_stats"]["diverging"].any()


def test_a_parts_prior_leaves_shared_coefficients_theirs():
    design = design_of(every_part())
    prior = prior_of(design, {"mean": pm.Normal.dist(0, 3), "scale": pm.HalfNormal.dist(2)})
    named = [design.index[j][1] for j in prior.marginals]
    assert named == ["Intercept", "s(t, k=4)[line]", *design.terms["scale"]]
    with pytest.raises(ValueError, match="Give a prior to the term's scale instead"):
        prior_of(design, {("mean", "shrink(site)[s0]"): pm.Normal.dist()})


def test_what_has_no_meaning_is_refused():
    model = every_part()
    with pytest.raises(ValueError, match="flat or improper prior on the scale"):
        model.sample(priors={"scale": "flat"})
    for options in ({"method": "map"}, {"priors": "default"}):
        with pytest.raises(ValueError, match="where the scale of every s"):
            model.fit(**options)


@pytest.mark.slow
def test_the_pymc_model_is_the_same_posterior():
    model = every_part()
    prior = prior_of(design_of(model), "default")
    graph = model.to_pymc()
    names = ["beta", "lam", "alpha", "psi", "cholesky", "scale"]
    outputs = graph.replace_rvs_by_values([graph[name] for name in names])
    function = graph.compile_fn([graph.logp(), *outputs], inputs=graph.value_vars)
    start = graph.initial_point()
    ends = np.cumsum([value.size for value in start.values()])

    def at(z):
        value, *parts = function(dict(zip(start, np.split(z, ends[:-1]), strict=True)))
        return value, np.concatenate(parts)

    np.testing.assert_allclose(np.concatenate(list(start.values())), 0, atol=1e-6)
    for z in np.random.default_rng(0).standard_normal((2, ends[-1])):
        value, theta = at(z)
        jacobian = np.linalg.slogdet(central_differences(lambda point: at(point)[1], z))[1]
        np.testing.assert_allclose(value, log_joint(model, prior, theta) + jacobian, atol=1e-5)
    beta, scale = pm.draw([graph["beta"], graph["scale"]], 2000, random_seed=1)
    assert stats.kstest(beta[:, -1] / scale[:, 1], "norm").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:LOO is unreliable")
def test_a_posterior_does_what_others_do(tmp_path):
    post = every_part().sample(**QUIET)
    post.save(tmp_path / "post.gzt")
    loaded = gzt.load(tmp_path / "post.gzt")
    assert loaded.summary() == post.summary()
    pd.testing.assert_frame_equal(loaded.smooths(), post.smooths())
    assert post.idata["posterior"]["scale"].shape == (4, 1000, 5)
    by_folds = post.kfold(5, workers=1, progress=False)
    assert abs(by_folds.elpd - post.loo().elpd) < 3
    fit = post.model.fit()
    new = DATA.iloc[:8]
    expected = fit.predict(new, interval="confidence")
    predicted = post.predict(new, interval="confidence")
    assert (abs(predicted["mean"] - expected["mean"]) < expected["sd"]).all()
    post.report(tmp_path / "post.html")
    assert "s(t, k=4)" in (tmp_path / "post.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")  # the chain is short
@pytest.mark.parametrize("family", ["poisson", "ordinal", "gamma"])
def test_other_families_agree_with_their_fits(family):
    data = curved(n=40, rows=3)
    responses = {
        "poisson": np.floor(np.exp(data["y"] / 4 + 1)),
        "ordinal": pd.qcut(data["y"], 3, labels=False),
        "gamma": np.exp(data["y"] / 4),
    }
    options = {"cluster": "id", "family": family, "correlation": "~ 0"}
    model = gzt.Model("y ~ s(t, k=5)", data.assign(y=responses[family]), **options)
    fit = model.fit()
    post = model.sample(300, chains=1, tune=150, target_accept=0.8, **QUIET)
    assert (abs(post.coef - fit.coef) < fit.se)["mean"].all()
