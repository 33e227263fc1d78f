"""Priors whose support leaves out the usual starting values, or the estimate as well."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats
from support import clustered

import bayes_gzt as gzt

pytestmark = pytest.mark.filterwarnings("ignore:`find_MAP` will")

SLOW = pytest.mark.slow
METHODS = ["scoring", pytest.param("map", marks=SLOW)]
SAMPLERS = ["laplace", pytest.param("nutpie", marks=SLOW), pytest.param("pymc", marks=SLOW)]
SD = "sd(Intercept | Subject)"


def sleepy(terms="", **options):
    data = gzt.datasets.sleepstudy()
    return gzt.Model(f"Reaction ~ Days{terms}", data, cluster="Subject", **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "prior, log_density",
    [
        (lambda: pm.Uniform.dist(0.5, 1), lambda rho: 0),
        (lambda: pm.Normal.dist(0, 0.3), stats.norm(0, 0.3).logpdf),
    ],
)
def test_a_mode_inside_the_support_is_that_of_the_profile(method, prior, log_density):
    model = sleepy(correlation="~ exchangeable()")

    def depth(rho):
        profile = model.fit(fixed={"atanh_rho": np.arctanh(rho)}).loglik
        return -profile - log_density(rho) - np.log(1 - rho**2)

    expected = optimize.minimize_scalar(depth, bounds=(0.3, 0.9), method="bounded").x
    fit = model.fit(
        method,
        priors={"mean": "flat", "variance": "flat", "rho": prior()},
        start={"atanh_rho": -0.05},
    )
    assert np.tanh(fit.coef["structure"].item()) == pytest.approx(expected, abs=1e-4)


# The model, the key, the ends of a uniform prior, and the term that is stopped, with its value.
BEYOND = {
    "rho": ({"correlation": "~ exchangeable()"}, "rho", (0.8, 1), "atanh_rho", np.arctanh(0.8)),
    "ar1": ({"correlation": "~ ar1(Days)"}, "rho", (-0.9, -0.5), "atanh_rho", np.arctanh(-0.5)),
    "range": ({"correlation": "~ exponential(Days)"}, "range", (50, 99), "log_range", np.log(50)),
    "nugget": (
        {"correlation": "~ exponential(Days, nugget=True)"},
        "nugget",
        (0.5, 0.9),
        "logit_nugget",
        0.0,
    ),
    "sd": ({"terms": " + (1 | Subject)"}, SD, (60, 1e6), SD, 60),
    "df": ({"family": "t"}, "df", (1, 2), "log_df", np.log(2)),
    "slope": ({}, "Days", (20, 30), "Days", 20),
    "variance": ({}, ("variance", "Intercept"), (10, 3000), ("variance", "Intercept"), 10),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", BEYOND)
def test_a_mode_on_the_edge_is_the_fit_that_is_held_there(name, method):
    options, key, ends, term, edge = BEYOND[name]
    model = sleepy(**options)
    priors = {part: "flat" for part, _ in model.terms if (part, key) != ("family", "df")}
    with pytest.warns(gzt.GZTWarning, match="edge of the prior's support.*sample"):
        fit = model.fit(method, priors=priors | {key: pm.Uniform.dist(*ends)})
    assert fit.converged and np.isfinite(fit.se).all()
    np.testing.assert_allclose(fit.coef, model.fit(fixed={term: edge}).coef, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:The posterior mode lies on the edge")
def test_several_edges_against_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(40, 5)) + 2 * rng.normal(size=(40, 1))
    y = x @ rng.normal(0.5, 1, 5) + rng.normal(size=40)
    data = pd.DataFrame(x, columns=list("abcde")).assign(y=y, id=np.arange(40))
    model = gzt.Model("y ~ 0 + a + b + c + d + e", data, cluster="id", correlation="~ 0")
    fit = model.fit(priors={"mean": pm.Uniform.dist(0, 1)})
    expected = optimize.lsq_linear(x, y, (0, 1), method="bvls").x
    np.testing.assert_allclose(fit.coef["mean"], expected, atol=1e-5)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    "prior, density",
    [
        (lambda: pm.Uniform.dist(0.45, 1), lambda rho: rho > 0.45),
        (lambda: pm.Uniform.dist(-1, 0), lambda rho: rho < 0),
        (lambda: pm.Normal.dist(0, 0.5), stats.norm(0, 0.5).pdf),
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")
def test_the_posterior_of_rho_against_numerical_integration(sampler, prior, density):
    y = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 12)
    data = pd.DataFrame({"y": y.ravel(), "id": np.arange(24) // 2})
    model = gzt.Model("y ~ 0", data, cluster="id", variance="~ 0", correlation="~ exchangeable()")
    rho = np.linspace(-1, 1, 4001)[1:-1]
    quad = ((y**2).sum() - 2 * rho * y.prod(1).sum()) / (1 - rho**2)
    weights = density(rho) * np.exp(-quad / 2) / (1 - rho**2) ** 6
    mean = np.average(rho, weights=weights)
    sd = np.sqrt(np.average((rho - mean) ** 2, weights=weights))
    options = {"chains": 2, "cores": 1, "seed": 1, "progress": False}
    post = model.sample(1500, priors={"rho": prior()}, sampler=sampler, **options)
    drawn = post.idata["posterior"]["rho"]
    np.testing.assert_allclose([drawn.mean(), drawn.std()], [mean, sd], atol=0.12 * sd)


def test_a_positive_prior_on_the_correlation_of_large_clusters():
    """Its typical value, 1 for each pair, is a singular matrix."""
    model = gzt.Model("y ~ x", clustered(n=8, smallest=60, largest=60), cluster="id")
    priors = {"mean": "flat", "variance": "flat", "correlation": pm.HalfNormal.dist(1)}
    np.testing.assert_allclose(model.fit(priors=priors).coef, model.fit().coef, atol=1e-3)


def test_thresholds_start_in_order_within_their_priors():
    data = clustered().assign(y=lambda d: np.digitize(d["y"], [2, 3, 4]), x=lambda d: d["x"] + 9)
    model = gzt.Model("y ~ x", data, cluster="id", family="ordinal", correlation="~ 0")
    fit = model.fit(priors={"mean": "flat", "family": pm.Uniform.dist(5, 100)})
    np.testing.assert_allclose(fit.coef, model.fit().coef, rtol=1e-5)


def test_a_value_held_outside_its_prior_is_refused():
    with pytest.raises(ValueError, match=r"'mean: Days' is held at 3.*\(5, 20\)"):
        sleepy().fit(priors={"Days": pm.Uniform.dist(5, 20)}, fixed={"Days": 3})
