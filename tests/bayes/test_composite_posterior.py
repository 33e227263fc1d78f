"""Priors, the PyMC model and the posterior of random terms and structures."""

import gc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import central_differences, clustered, run_python

import bayes_gzt as gzt
from bayes_gzt.bayes import Clustered
from bayes_gzt.bayes.choice import prior_of
from bayes_gzt.bayes.density import Density
from bayes_gzt.bayes.whitening import Whitening

pytestmark = pytest.mark.filterwarnings(
    "error:Numba will use object mode", "error::numba.NumbaWarning", "ignore:`find_MAP` will"
)

QUIET = {"progress": False, "seed": 1}
QUICK = {"mode": "FAST_COMPILE"}
SLOW = pytest.mark.slow
SHORT = pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")


def slopes(data=None, **options):
    data = gzt.datasets.sleepstudy() if data is None else data
    return gzt.Model("Reaction ~ Days + (Days | Subject)", data, cluster="Subject", **options)


def evaluate(graph, outputs, point):
    return graph.compile_fn(outputs, inputs=graph.value_vars, on_unused_input="ignore", **QUICK)(
        point
    )


def somewhere(graph):
    """A point of the PyMC model, and its θ."""
    rng = np.random.default_rng(0)
    point = {
        value.name: rng.normal(size=len(graph.coords[graph.named_vars_to_dims[rv.name][0]]))
        for rv, value in zip(graph.free_RVs, graph.value_vars, strict=True)
    }
    return point, np.concatenate(
        evaluate(graph, graph.replace_rvs_by_values(graph.free_RVs), point)
    )


@pytest.fixture(scope="module")
def one_way():
    """Eight groups of four with a known mean, and the posterior on a grid of sds."""
    rng = np.random.default_rng(2)
    y = 1.5 * rng.normal(size=(8, 1)) + rng.normal(size=(8, 4))
    data = pd.DataFrame({"y": y.ravel(), "id": np.arange(32) // 4})
    lam, tau = np.meshgrid(np.linspace(-3, 3, 300), np.linspace(0.005, 8, 800))
    within, between, square = np.exp(lam), np.exp(lam) + 4 * tau**2, (y**2).mean()
    density = -12 * lam - 32 * y.var(1).mean() / (2 * within)
    density -= 4 * np.log(between) + 4 * (y.mean(1) ** 2).sum() / (2 * between)
    density += stats.norm.logpdf(lam, np.log(square / 2), 2)
    density += stats.halfnorm.logpdf(tau, scale=1.5 * np.sqrt(square))
    weights = np.exp(density - special.logsumexp(density))
    shrunk = 4 * tau**2 / between
    effect = (shrunk * y[0].mean(), np.sqrt(shrunk * within / 4))
    return gzt.Model("y ~ 0 + (1 | id)", data, cluster="id"), weights, tau, effect


@pytest.mark.parametrize(
    "sampler", ["laplace", pytest.param("nutpie", marks=SLOW), pytest.param("pymc", marks=SLOW)]
)
def test_a_random_intercept_against_numerical_integration(one_way, sampler):
    model, weights, tau, (centre, spread) = one_way
    post = model.sample(1000, chains=2, cores=1, sampler=sampler, **QUIET)
    mean = (weights * tau).sum()
    sd = np.sqrt((weights * (tau - mean) ** 2).sum())
    drawn = post.idata["posterior"]["sd(Intercept | id)"]
    assert drawn.mean() == pytest.approx(mean, abs=0.1 * sd)
    assert drawn.std() == pytest.approx(sd, rel=0.1)
    median = post.components().loc["sd(Intercept | id)", "estimate"]
    assert weights[tau < median].sum() == pytest.approx(0.5, abs=0.04)
    row, mean = post.effects(level=0.9).loc["id", 0, "Intercept"], (weights * centre).sum()
    sd = np.sqrt((weights * (spread**2 + (centre - mean) ** 2)).sum())
    np.testing.assert_allclose(row[["mean", "sd"]], [mean, sd], atol=0.02 * sd)
    below = [
        (weights * stats.norm.cdf(row[end], centre, spread)).sum() for end in ("lower", "upper")
    ]
    np.testing.assert_allclose(below, [0.05, 0.95], atol=0.004)


def test_the_default_prior_of_a_random_term_is_wishart(sleep):
    design = slopes()._design
    z = np.column_stack([np.ones(180), sleep["Days"]])
    variance = np.linalg.lstsq(z, sleep["Reaction"])[1][0] / 180
    wishart = stats.wishart(2, 1.5**2 / 2 * variance * np.linalg.inv(z.T @ z / 180))
    factor = np.array([[25.0, 0], [-1, 6]])
    theta = design.blocks.join({"random": factor[np.tril_indices(2)]})
    jacobian = 4 * factor[0, 0] ** 2 * factor[1, 1]
    assert prior_of(design, "default").log_density(theta, "random") == pytest.approx(
        wishart.logpdf(factor @ factor.T) + np.log(jacobian)
    )


def test_a_distant_origin_leaves_the_sampler_no_ridge(sleep):
    moved = sleep.assign(Days=2000 + sleep["Days"] / 7, Reaction=sleep["Reaction"] / 1000)
    design = slopes(moved, correlation="~ exponential(Days)")._design
    whitening = Whitening.at_mode(prior_of(design, "default"), design.likelihood)
    top = Density(whitening)(np.zeros(7))[0]
    falls = [top - Density(whitening)(step)[0] for step in np.vstack([np.eye(7), -np.eye(7)])]
    assert min(falls) > 0.25 and max(falls) < 1.5


@pytest.fixture(scope="module")
def composite():
    return gzt.Model(
        "y ~ x + (t | id) + (1 | id:g)",
        clustered(n=60, smallest=3),
        cluster="id",
        correlation="~ exponential(t, nugget=True) + avg(x)",
        family="t",
    )


@pytest.fixture(scope="module")
def exchangeable():
    return gzt.Model(
        "y ~ x + (0 + t + x | id)", clustered(), cluster="id", correlation="~ exchangeable()"
    )


def own_priors():
    return {
        "rho": pm.Uniform.dist(-1, 1),
        "cholesky(x, x | id)": pm.Normal.dist(0.2, 0.5),
        "cholesky(x, t | id)": pm.Normal.dist(0, 0.3),
    }


@pytest.mark.parametrize(
    "name, priors",
    [
        ("exchangeable", lambda: "default"),
        pytest.param("exchangeable", own_priors, marks=SLOW),
        pytest.param("composite", lambda: "default", marks=SLOW),
    ],
)
def test_the_pymc_model_has_the_samplers_density(name, priors, request):
    model = request.getfixturevalue(name)
    graph, prior = model.to_pymc(priors()), prior_of(model._design, priors())
    point, theta = somewhere(graph)
    expected = prior.value_and_score(model._design.to_working @ theta)[0]
    expected += model.loglik_and_score(theta)[0]
    assert evaluate(graph, graph.logp(jacobian=False), point) == pytest.approx(expected, rel=1e-10)
    assert_density_of_z(Whitening.at_mode(prior, model._design.likelihood), model._design, 1)


def test_the_sampler_passes_through_a_pivot_of_zero():
    design = slopes(correlation="~ exponential(Days)")._design
    whitening = Whitening.at_mode(prior_of(design, "default"), design.likelihood).folded()
    (j,) = whitening.folds
    z = 3 * np.linspace(-1, 1, 7)
    assert np.prod(whitening.centre[j] + np.array([z, -z]) @ whitening.root[j]) < 0
    assert_density_of_z(whitening, design, 3)


@pytest.mark.parametrize(
    "prior, folded", [(pm.HalfCauchy.dist(5), True), (pm.LogNormal.dist(0, 1), False)]
)
def test_a_prior_with_a_hole_at_zero_is_not_crossed(one_way, prior, folded):
    design = one_way[0]._design
    whitening = Whitening.at_mode(prior_of(design, {"random": prior}), design.likelihood)
    assert bool(whitening.folded().folds) == folded
    np.testing.assert_allclose(whitening.folded().mode, whitening.mode)


def assert_density_of_z(whitening, design, reach):
    """Its gradient, and its Jacobian."""
    z = reach * np.linspace(-1, 1, design.blocks.size)
    np.testing.assert_allclose(
        Density(whitening)(z)[1],
        central_differences(lambda z: Density(whitening)(z)[0], z),
        atol=1e-5,
    )
    jacobians = [np.linalg.slogdet(central_differences(whitening.theta, at))[1] for at in (z, -z)]
    added = [
        Density(whitening)(at)[0]
        - whitening.objective.value_and_score(design.to_working @ whitening.theta(at))[0]
        for at in (z, -z)
    ]
    assert np.diff(added) == pytest.approx(np.diff(jacobians), abs=1e-6)


@SLOW
@pytest.mark.parametrize("priors", [lambda: "default", own_priors])
def test_prior_draws_follow_the_prior_density(exchangeable, priors):
    graph, design = exchangeable.to_pymc(priors()), exchangeable._design
    drawn = pm.sample_prior_predictive(2000, model=graph, random_seed=1)
    assert np.isfinite(drawn["prior_predictive"]["y"]).all()
    psi, factor = (drawn["prior"][name].values[0] for name in ("psi", "cholesky"))
    assert factor[:, [0, 2]].min() > 0 and np.tanh(psi.min()) > -1 / 6
    prior, grid = prior_of(design, priors()), np.linspace(np.arctanh(-1 / 6), 9, 4001)[1:]
    density = np.exp(
        prior.log_density(design.blocks.join({"structure": grid[:, None]}), "structure")
    )
    below = np.cumsum(density) * (grid[1] - grid[0])
    assert below[-1] == pytest.approx(1, abs=2e-3)
    assert stats.kstest(psi[:, 0], lambda x: np.interp(x, grid, below)).pvalue > 0.001
    scale = float(prior.describe()[-3].split(" ~ ")[1].split(" * ")[0])
    assert stats.kstest(factor[:, 0], stats.chi(2, scale=scale).cdf).pvalue > 0.001
    if priors is own_priors:
        cut = stats.truncnorm(-0.4, np.inf, 0.2, 0.5)
        assert stats.kstest(factor[:, 2], cut.cdf).pvalue > 0.001
        assert prior.marginals[6].log_density(0.7)[0] == pytest.approx(cut.logpdf(0.7))


@SLOW
def test_the_buckets_are_a_twin_for_random_terms():
    model = gzt.Model(
        "y ~ x + (t | id)", clustered(n=30, largest=3, smallest=3), cluster="id",
        correlation="~ 0 + same(g)", variance="~ x",
    )  # fmt: skip
    fused, buckets = (model.to_pymc(layout=layout) for layout in ("fused", "buckets"))
    point = somewhere(fused)[0]
    for ours, twin in zip(
        *(evaluate(graph, [graph.logp(), graph.dlogp()], point) for graph in (fused, buckets)),
        strict=True,
    ):
        np.testing.assert_allclose(ours, twin, rtol=1e-7, atol=1e-8)


def test_what_the_buckets_cannot_express_is_refused(exchangeable):
    with pytest.raises(ValueError, match=r'cannot express exchangeable\(\). Use layout="fused"'):
        exchangeable.to_pymc(layout="buckets")


def test_clustered_takes_a_structures_parameters():
    data = clustered(n=6)
    model, y = gzt.Model("y ~ 1", data, cluster="id", correlation="~ exponential(t)"), data["y"]

    def dense(v):
        return sum(
            stats.multivariate_t.logpdf(
                r["y"] - v[0], None, v[1] ** 2 * np.exp(-abs(t - t.T) / np.exp(v[2])), v[3]
            )
            for _, r in data.groupby("id")
            for t in [r[["t"]].to_numpy()]
        )

    v, at = pt.dvector(), np.array([3, 1.4, -0.5, 6])
    logp = pm.logp(Clustered.dist(model, mu=v[0], sigma=v[1], psi=v[2], nu=v[3]), y.to_numpy())
    assert logp.eval({v: at}, **QUICK) == pytest.approx(dense(at), rel=1e-10)
    np.testing.assert_allclose(
        pt.grad(logp, v).eval({v: at}, **QUICK), central_differences(dense, at), rtol=1e-6
    )
    with pytest.raises(ValueError, match="needs psi.*log_range"):
        Clustered.dist(model, mu=0, sigma=1)


@SLOW
@pytest.mark.parametrize(
    "correlation, priors",
    [
        ("~ exponential(Days)", "flat"),
        ("~ exponential(Days, nugget=True)", "flat"),
        (None, "default"),
    ],
)
def test_find_map_agrees_with_scoring_also_on_the_boundary(correlation, priors):
    model = slopes(correlation=correlation)
    found, fit = model.fit("map", priors=priors), model.fit(priors=priors)
    assert found.converged and found.optimizer.iterations > 3
    assert found.loglik == pytest.approx(fit.loglik, abs=1e-4)
    pd.testing.assert_frame_equal(found.components(), fit.components(), rtol=2e-3, atol=1e-3)


@SLOW
def test_find_map_reaches_a_variance_of_zero():
    data = clustered(smallest=4, largest=4)
    data["y"] -= 0.9 * data.groupby("id")["y"].transform("mean")
    fit = gzt.Model("y ~ 1 + (1 | id)", data, cluster="id").fit("map")
    assert fit.converged and fit.components()["boundary"].iloc[0]
    y = data["y"]
    assert fit.loglik == pytest.approx(stats.norm.logpdf(y, y.mean(), y.std(ddof=0)).sum())


@pytest.mark.parametrize(
    "options, subjects, message",
    [
        (
            {"correlation": "~ exponential(Days)"},
            18,
            "'log_range' gives an improper.*range is zero",
        ),
        ({"variance": "~ C(Days)"}, 18, "on the variance may give an improper"),
        ({}, 4, "too few levels of Subject"),
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_gzt.GZTWarning")
def test_flat_priors_are_refused_where_the_posterior_is_improper(options, subjects, message, sleep):
    with pytest.raises(ValueError, match=message):
        slopes(sleep[: 10 * subjects], **options).sample(priors="flat", **QUIET)


@pytest.mark.parametrize(
    "priors, message",
    [
        (lambda: {"icc(Subject)": pm.Beta.dist(2, 2)}, "follows from the other components"),
        (lambda: {"range": pm.Uniform.dist(-2, -1)}, r"range lies in \(0, inf\)"),
        (lambda: {"random": pm.Normal.dist(-1e3, 1)}, r"lies in \(0, inf\)"),
        (lambda: {"range": pm.Uniform.dist(0, 0.01)}, "no mass where the search keeps log_range"),
        (lambda: {"range": [pm.HalfNormal.dist()]}, "one coefficient; give it one prior"),
    ],
)
def test_bad_priors_on_components(priors, message):
    with pytest.raises(ValueError, match=message):
        slopes(correlation="~ exponential(Days)").fit(priors=priors())


@SHORT
def test_a_posterior_predicts_plots_and_survives_a_file(sleep, tmp_path):
    model = slopes(correlation="~ ar1(Days)")
    post, fit = model.sample(100, chains=2, sampler="laplace", **QUIET), model.fit()
    assert post.effects().index.equals(fit.effects().index)
    assert list(post.components().index) == list(fit.components().index)
    assert {"psi", "cholesky", *fit.components().index} <= set(post.idata["posterior"].data_vars)
    assert "cor(Intercept, Days | Subject)" in post.summary()
    new = {"Subject": [308], "Days": [10]}
    ours, theirs = (result.predict(new, given=sleep) for result in (post, fit))
    np.testing.assert_allclose(ours, theirs, atol=0.3 * theirs["sd"].item())
    post.save(tmp_path / "a.gzt")
    pd.testing.assert_frame_equal(gzt.load(tmp_path / "a.gzt").components(), post.components())
    post.idata.to_netcdf(tmp_path / "a.nc")
    assert gzt.plots.correlation(post, "Days").lines
    plt.close("all")


@SLOW
@pytest.mark.filterwarnings("ignore::bayes_gzt.GZTWarning")
def test_loo_and_kfold_agree():
    model = gzt.Model("y ~ x + (1 | id)", clustered(n=60), cluster="id")
    post = model.sample(250, sampler="laplace", priors="flat", **QUIET)
    assert post.kfold(3, workers=1, progress=False).elpd == pytest.approx(post.loo().elpd, abs=4)


@SLOW
@pytest.mark.parametrize("correlation", [None, "~ exponential(Days)"])
def test_nuts_has_no_divergence_on_the_sleep_study(correlation):
    """Beside serial correlation the slope's pivot has mass at zero."""
    post = slopes(correlation=correlation).sample(**QUIET)
    assert post.converged and not post.idata["sample_stats"]["diverging"].any()


@SLOW
def test_a_compiled_graph_outlives_its_model(one_way):
    import nutpie

    model, weights, tau, _ = one_way
    compiled = nutpie.compile_pymc_model(model.to_pymc())
    gc.collect()
    trace = nutpie.sample(compiled, draws=400, tune=200, chains=2, seed=1, progress_bar=False)
    assert trace["posterior"]["cholesky"].mean() == pytest.approx((weights * tau).sum(), rel=0.06)


@SLOW
def test_default_priors_do_not_import_pymc():
    code = """
import sys, bayes_gzt as gzt
model = gzt.Model("Reaction ~ (1 | Subject)", gzt.datasets.sleepstudy(), cluster="Subject")
model.sample(20, tune=20, chains=1, progress=False)
print("pytensor" in sys.modules)
"""
    assert run_python(code).strip() == "False"
