"""The prior of an ordinal model's thresholds."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from support import central_differences

import bayes_gzt as gzt
from bayes_gzt.bayes.choice import prior_of
from bayes_gzt.bayes.density import Density
from bayes_gzt.bayes.whitening import Whitening
from bayes_gzt.estimation.marginals import InOrder, Marginal

QUIET = {"progress": False, "seed": 1}
QUICK = {"mode": "FAST_COMPILE"}
SLOW = pytest.mark.slow


def graded(origin=50.0, cuts=(-1, 0.3, 1.5), formula="y ~ age", **options):
    """A model whose ages have a mean of exactly `origin`."""
    rng = np.random.default_rng(3)
    age = rng.normal(0, 10, 120)
    y = np.digitize(0.08 * age + rng.logistic(size=120), cuts)
    data = pd.DataFrame({"id": np.arange(120), "age": age - age.mean() + origin, "y": y})
    return gzt.Model(formula, data, cluster="id", family="ordinal", correlation="~ 0", **options)


def centres(model):
    counts = np.bincount(model._data["y"])
    return special.logit(np.cumsum(counts)[:-1] / counts.sum())


def by_rejection(*draws):
    draws = np.column_stack(draws)
    return draws[(np.diff(draws) > 0).all(1)]


def assert_same_margins(ours, theirs):
    assert (np.diff(ours) > 0).all()
    for a, b in zip([*ours.T, *np.diff(ours).T], [*theirs.T, *np.diff(theirs).T], strict=True):
        assert stats.ks_2samp(a, b).pvalue > 0.001


@pytest.mark.parametrize("origin", [0, 50, 2000])
def test_the_density_is_the_manuals_in_closed_form(origin):
    model, slope, thresholds = graded(origin, cuts=(-1, 1)), 0.07, np.array([-0.4, 2.0])
    prior, means = prior_of(model._design, "default"), centres(model)
    expected = stats.norm.logpdf(thresholds, means, 2.5).sum()
    expected -= stats.norm.logcdf((means[1] - means[0]) / (2.5 * np.sqrt(2)))
    theta = np.array([slope, *(thresholds + slope * origin)])
    assert prior.log_density(theta, "family") == pytest.approx(expected, abs=2e-4)
    assert prior.log_density(theta[[0, 2, 1]], "family") == -np.inf
    assert f"Normal({means[0]:.4g}, 2.5) + the mean of Xβ, in order" in repr(model)


def test_an_origin_or_an_offset_only_moves_the_thresholds():
    centred, moved = (graded(origin).fit(priors="default").coef for origin in (0, 2000))
    slope = centred.iloc[0]
    np.testing.assert_allclose(moved, centred + 2000 * slope * np.array([0, 1, 1, 1]), rtol=1e-5)
    offset = graded(0, formula="y ~ age + offset(0 * age + 4)").fit(priors="default").coef
    np.testing.assert_allclose(offset, centred + np.array([0, 4, 4, 4]), atol=1e-5)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=SLOW)])
def test_prior_draws_are_those_of_rejection(compiled):
    model, rng = graded(), np.random.default_rng(0)
    graph = model.to_pymc()
    if compiled:
        drawn = pm.sample_prior_predictive(1000, model=graph, random_seed=1)
        beta, zeta = (drawn["prior"][name].values[0] for name in ("beta", "zeta"))
        assert np.unique(drawn["prior_predictive"]["y"]).tolist() == [0, 1, 2, 3]
    else:
        beta, zeta = pm.draw([graph["beta"], graph["zeta"]], 1000, random_seed=1, **QUICK)
    assert beta.std() == pytest.approx(2.5 / model._data["age"].std(), rel=0.08)
    assert_same_margins(
        zeta - 50 * beta, by_rejection(*rng.normal(centres(model), 2.5, (40_000, 3)).T)
    )


@SLOW
def test_the_users_own_priors_are_drawn_in_order_too():
    model, rng = graded(0), np.random.default_rng(0)
    graph = model.to_pymc({"0|1": pm.Cauchy.dist(0, 1), "2|3": pm.Uniform.dist(-1, 4)})
    expected = by_rejection(
        rng.standard_cauchy(40_000),
        rng.normal(centres(model)[1], 2.5, 40_000),
        rng.uniform(-1, 4, 40_000),
    )
    assert_same_margins(pm.draw(graph["zeta"], 1000, random_seed=1, **QUICK), expected)


def test_many_like_values_in_order_are_order_statistics():
    normal = Marginal("", lambda x: (-(x**2 + np.log(2 * np.pi)) / 2, -x), -np.inf, np.inf, 0.0)
    ordered, rng = InOrder([normal] * 20), np.random.default_rng(0)
    assert ordered.log_mass == pytest.approx(-special.gammaln(21), abs=0.01)
    drawn = stats.norm.cdf([ordered.draw(rng) for _ in range(500)])
    assert (np.diff(drawn) > 0).all()
    for k in (1, 10, 20):
        assert stats.kstest(drawn[:, k - 1], stats.beta(k, 21 - k).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    "priors",
    [
        lambda: "default",
        lambda: {"mean": pm.Normal.dist(0, 0.1)},
        lambda: {"1|2": pm.Normal.dist(4, 1)},
        lambda: {"family": "flat"},
        pytest.param(lambda: {"family": pm.Uniform.dist(-2, 9)}, marks=SLOW),
    ],
)
def test_the_samplers_and_the_pymc_model_have_one_density(priors):
    model = graded()
    design, graph = model._design, model.to_pymc(priors())
    prior, z = prior_of(design, priors()), np.array([0.5, -0.3, 0.2, 0.4])
    outputs = [
        *graph.replace_rvs_by_values(graph.free_RVs),
        graph.logp(jacobian=False),
        graph.logp(),
    ]
    function = graph.compile_fn(outputs, inputs=graph.value_vars, **QUICK)

    def at(z):
        return np.hstack(function({"beta_whitened__": z[:1], "zeta_whitened__": z[1:]}))

    *theta, logp, transformed = at(z)
    density = prior.value_and_score(design.to_working @ theta)[0]
    assert logp == pytest.approx(density + model.loglik_and_score(theta)[0], rel=1e-10)
    jacobian = np.linalg.slogdet(central_differences(at, z)[:4])[1]
    assert transformed - logp == pytest.approx(jacobian, abs=1e-6)
    whitening = Whitening.at_mode(prior, design.likelihood)
    np.testing.assert_allclose(
        Density(whitening)(z)[1],
        central_differences(lambda z: Density(whitening)(z)[0], z),
        atol=1e-5,
    )


@pytest.mark.parametrize(
    "sampler", ["laplace", pytest.param("nutpie", marks=SLOW), pytest.param("pymc", marks=SLOW)]
)
@pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample):bayes_gzt.ConvergenceWarning")
def test_a_rare_level_against_numerical_integration(sampler):
    """Its two thresholds are close, and a sampler must not meet the wall between them."""
    y = np.array([0, 0, 0, 0, 2, 0, 1, 2, 0, 2, 2, 2])
    data = pd.DataFrame({"y": y, "age": 47.0 + np.arange(12) // 2, "id": np.arange(12)})
    model = gzt.Model("y ~ age", data, cluster="id", family="ordinal", correlation="~ 0")
    slope, first, gap = np.meshgrid(
        np.linspace(-2, 5, 70), np.linspace(-5, 5, 60), np.linspace(0.025, 7.025, 141)
    )
    weights = stats.norm.pdf(slope, 0, 2.5 / data["age"].std(ddof=0))
    weights *= stats.norm.pdf(first, centres(model)[0], 2.5)
    weights *= stats.norm.pdf(first + gap, centres(model)[1], 2.5)
    cuts = [-np.inf, first, first + gap, np.inf]
    for level, age in zip(y, data["age"] - 49.5, strict=True):
        weights *= special.expit(cuts[level + 1] - slope * age) - special.expit(
            cuts[level] - slope * age
        )
    post = model.sample(1000, chains=2, cores=1, sampler=sampler, **QUIET)
    beta, lower, upper = np.concatenate(post._inferred.draws.theta).T
    for drawn, grid in [(beta, slope), (lower - 49.5 * beta, first), (upper - lower, gap)]:
        mean = np.average(grid, weights=weights)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
        np.testing.assert_allclose([drawn.mean(), drawn.std()], [mean, sd], atol=0.15 * sd)


def test_the_pymc_model_starts_at_the_mode_and_has_no_ridge():
    graph = graded(2000).to_pymc()
    assert np.abs(np.hstack(list(graph.initial_point().values()))).max() < 1e-6
    logp = graph.compile_logp(**QUICK)
    heights = np.array(
        [logp({"beta_whitened__": z[:1], "zeta_whitened__": z[1:]}) for z in np.eye(5, 4)]
    )
    np.testing.assert_allclose(heights[-1] - heights[:-1], 0.6, atol=0.3)


def test_priors_that_forbid_the_order_are_refused():
    with pytest.raises(ValueError, match="must increase, but their priors leave no room"):
        graded().fit(priors={"0|1": pm.Uniform.dist(2, 3), "2|3": pm.Uniform.dist(0, 1)})


def test_a_distant_origin_in_the_scale_warns_and_centring_is_the_remedy():
    with pytest.warns(gzt.GZTWarning, match=r"far from the data for 'age'.*center\(age\)"):
        graded(variance="~ age").fit(priors="default")
    near, far = (graded(at, variance="~ center(age)").fit(priors="default") for at in (0, 2000))
    np.testing.assert_allclose(far.coef[:2], near.coef[:2], rtol=1e-4)


@pytest.fixture
def old():
    """Saved by 0.2 from simulated data, when the thresholds' prior had an sd of 60.5."""
    return gzt.load(Path(__file__).parents[1] / "fixtures" / "ordinal-posterior-v2.gzt")


def test_an_old_posterior_keeps_its_draws_and_its_prior(old):
    np.testing.assert_allclose(old.coef, [0.095050, 3.560326, 5.006908, 6.537342], atol=1e-6)
    assert "1|2 ~ Normal(-0.9694, 60.5)" in old.summary()
    assert old.idata["log_prior"]["zeta"].mean() == pytest.approx(-15.0723661295)
    assert old.idata["posterior_predictive"]["y"].dtype == np.int64


@SLOW
def test_folds_of_an_old_posterior_say_that_the_prior_has_changed(old):
    with pytest.warns(gzt.GZTWarning, match="earlier bayes_gzt.*thresholds"):
        old.kfold(2, workers=1, progress=False)
