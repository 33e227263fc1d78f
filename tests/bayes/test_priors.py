"""The user's own distributions as priors."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, special, stats
from support import central_differences, clustered, dense_model

import bayes_gzt as gzt
from bayes_gzt.bayes.choice import prior_of
from bayes_gzt.bayes.density import Density
from bayes_gzt.bayes.support import find_support
from bayes_gzt.bayes.whitening import Whitening

QUIET = {"progress": False, "seed": 1}
SLOW = pytest.mark.slow
Y = np.array([1.9, 0.4, 2.6, 1.1])


def location_model():
    """y ~ N(β, 1), so that the posterior is a one-dimensional integral."""
    data = pd.DataFrame({"y": np.tile(Y, 3), "id": np.arange(12)})
    return gzt.Model("y ~ 1", data, cluster="id", variance="~ 0", correlation="~ 0")


def cut(density, lower=-np.inf, upper=np.inf):
    return lambda x: density(x) * ((lower < x) & (x < upper))


def logit_normal(x):
    x = np.clip(x, 1e-12, 1 - 1e-12)
    return stats.norm.pdf(special.logit(x)) / (x * (1 - x))


def negative_half_normal(sigma, size):
    return -pm.HalfNormal.dist(sigma, size=size)


PRIORS = {
    "upper bound": (lambda: pm.TruncatedNormal.dist(0, 1, upper=1), cut(stats.norm.pdf, upper=1)),
    "truncated t": (
        lambda: pm.Truncated.dist(pm.StudentT.dist(3, mu=2), lower=2),
        cut(stats.t(3, 2).pdf, 2),
    ),
    "truncated Cauchy": (
        lambda: pm.Truncated.dist(pm.Cauchy.dist(0, 1), 2, 3),
        cut(stats.cauchy.pdf, 2, 3),
    ),
    "LogitNormal": (lambda: pm.LogitNormal.dist(0, 1), cut(logit_normal, 0, 1)),
    "VonMises": (lambda: pm.VonMises.dist(0.5, 2), cut(stats.vonmises(2, 0.5).pdf, -np.pi, np.pi)),
    "shifted Wald": (lambda: pm.Wald.dist(1, 1, alpha=2), stats.invgauss(1, loc=2).pdf),
    "HalfFlat": (pm.HalfFlat.dist, cut(np.ones_like, 0)),
    "Gumbel": (lambda: pm.Gumbel.dist(3, 0.5), stats.gumbel_r(3, 0.5).pdf),
    "Laplace": (lambda: pm.Laplace.dist(1, 0.1), stats.laplace(1, 0.1).pdf),
    "Triangular": (lambda: pm.Triangular.dist(0, 2, 1.4), stats.triang(0.7, 0, 2).pdf),
    "custom": (
        lambda: pm.CustomDist.dist(2.0, dist=negative_half_normal),
        cut(stats.norm(0, 2).pdf, upper=0),
    ),
    "mixture": (
        lambda: pm.NormalMixture.dist([0.3, 0.7], mu=[0, 1], sigma=[1, 0.5]),
        lambda x: 0.3 * stats.norm.pdf(x) + 0.7 * stats.norm.pdf(x, 1, 0.5),
    ),
}


def moments(points, weights):
    mean = np.average(points, weights=weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, weights=weights))


def exact_moments(density):
    grid = np.linspace(-4, 6, 400_000)
    with np.errstate(all="ignore"):
        return moments(grid, density(grid) * stats.norm.pdf(grid, Y.mean(), 12**-0.5))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "upper bound" else SLOW) for name in PRIORS]
)
def test_the_samplers_and_the_pymc_model_get_the_exact_posterior(name):
    model, (prior, density) = location_model(), PRIORS[name]
    whitening = Whitening.at_mode(
        prior_of(model._design, {"mean": prior()}), model._design.likelihood
    )
    z = np.linspace(-20, 20, 801)[:, None]
    of_z = Density(whitening)
    values = np.array([of_z(point)[0] for point in z])
    weights, (mean, sd) = np.exp(values - values.max()), exact_moments(density)
    np.testing.assert_allclose(
        moments(whitening.theta(z)[:, 0], weights), (mean, sd), atol=2e-3 * sd, rtol=0
    )
    assert 0.4 < moments(z[:, 0], weights)[1] < 2.5
    np.testing.assert_allclose(
        Density(whitening)(z[430])[1],
        central_differences(lambda at: Density(whitening)(at)[0], z[430]),
        rtol=1e-5,
    )
    graph = model.to_pymc({"mean": prior()})
    logp = graph.compile_logp(mode="FAST_COMPILE")
    sign = np.sign(graph.rvs_to_transforms[graph["beta"]].root / whitening.root)[0]
    found = [logp({"beta_whitened__": sign * point}) for point in z[380:421:20]]
    np.testing.assert_allclose(found, values[380:421:20] + found[0] - values[380], atol=1e-6)


@SLOW
@pytest.mark.filterwarnings("ignore:There w.* divergence")
@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_sampling_under_a_truncated_prior(sampler):
    prior, density = PRIORS["truncated Cauchy"]
    post = location_model().sample(
        2500, chains=2, cores=1, priors={"mean": prior()}, sampler=sampler, **QUIET
    )
    mean, sd = exact_moments(density)
    np.testing.assert_allclose(post.table().iloc[0, :2], (mean, sd), atol=0.1 * sd, rtol=0)


@SLOW
def test_a_mode_at_a_kink_does_not_get_a_vanishing_error():
    prior, density = PRIORS["Laplace"]
    with pytest.warns(gzt.ConvergenceWarning):  # no score is zero there
        fit = location_model().fit(priors={"mean": prior()})
    assert fit.coef.iloc[0] == pytest.approx(1, abs=1e-4)
    assert fit.se.iloc[0] == pytest.approx(exact_moments(density)[1], rel=0.3)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.uniform(1e6, 1e-3),
        stats.gamma(0.001, scale=1000),
        stats.invgamma(0.001, scale=0.001),
        stats.beta(0.5, 0.5),
        stats.pareto(2, scale=3e-8),
        stats.weibull_max(2, loc=-7),
        stats.gumbel_r(),
        stats.cauchy(),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_the_support_is_scipys(frozen):
    with np.errstate(all="ignore"):
        found = find_support(frozen.logpdf, np.array([frozen.ppf(0.6), 1.0]))
    np.testing.assert_allclose(found[:2], frozen.support(), rtol=1e-14)
    assert found.proper and found.lower < found.inside < found.upper


@pytest.mark.parametrize("power, upper, proper", [(0, np.inf, False), (-1, 1, False), (0, 1, True)])
def test_an_infinite_integral_is_noticed(power, upper, proper):
    found = find_support(lambda x: power * np.log(x) if 0 < x < upper else -np.inf, np.zeros(1))
    assert (found.lower, found.upper, found.proper) == (0, upper, proper)


@pytest.mark.parametrize(
    "prior, message",
    [
        (lambda: pm.Censored.dist(pm.Normal.dist(), 0, 1), "Censored.*point masses.*Truncated"),
        (lambda: pm.Normal.dist(0, -1), r"Normal\(0, -1\).*positive sigma"),
        (lambda: pm.MvNormal.dist(np.zeros(2), np.eye(2)), "univariate.*Normal"),
        (pm.PolyaGamma.dist, "cannot be a prior.*gradient"),
        pytest.param(lambda: pm.HalfNormal.dist(-1), "HalfNormal.*its parameters", marks=SLOW),
        pytest.param(lambda: pm.DiracDelta.dist(1.0), "DiracDelta.*one point", marks=SLOW),
        pytest.param(lambda: pm.HurdleGamma.dist(0.5, 2, 1), "point mass at 0", marks=SLOW),
        pytest.param(
            lambda: pm.Mixture.dist([0.9, 0.1], pm.Uniform.dist([0, 50], [10, 51])),
            "Mixture.*gap",
            marks=SLOW,
        ),
    ],
)
def test_what_cannot_be_a_prior_is_refused_by_name(prior, message):
    with pytest.raises((ValueError, TypeError), match=message):
        location_model().fit(priors={"mean": prior()})


def test_a_flat_prior_on_df_is_flat():
    data = clustered(n=80)
    data["y"] = dense_model(data, family="t", df=3).simulate([1, 1, 0, 0.5, 0.4, -0.1], seed=1)
    model = dense_model(data, family="t")
    flat = dict.fromkeys(("mean", "variance", "correlation", "df"), "flat")
    np.testing.assert_allclose(model.fit(priors=flat).coef, model.fit().coef, atol=1e-5)
    for prior in ("flat", pm.HalfFlat.dist()):
        with pytest.raises(ValueError, match="prior on df gives an improper posterior"):
            model.sample(priors={"df": prior}, **QUIET)


@pytest.mark.parametrize("flat", [lambda: "flat", pm.Flat.dist, pm.HalfFlat.dist])
def test_every_spelling_of_flat_is_checked_for_an_improper_posterior(flat):
    data = clustered().assign(lone=lambda d: d.index == 0)
    model = gzt.Model("y ~ lone", data, cluster="id", variance="~ lone", correlation="~ 0")
    with pytest.raises(ValueError, match="lone"):
        model.sample(priors={"variance": flat()}, **QUIET)


@pytest.mark.parametrize(
    "priors, message",
    [({"df": "flat"}, 'needs family="t"'), ({"beta": "flat", "mean": "default"}, "twice")],
)
def test_no_key_is_ignored(priors, message):
    with pytest.raises(ValueError, match=message):
        location_model().fit(priors=priors)


def serial(correlation, **options):
    return gzt.Model(
        "y ~ x", clustered(largest=4), cluster="id", correlation=correlation, **options
    )


# The model, the key, the prior, its density, and the values that the model allows.
WIDER = {
    "normal on rho": (
        lambda: serial("~ exchangeable()"),
        "rho",
        lambda: pm.Normal.dist(0.2, 0.8),
        stats.norm(0.2, 0.8).pdf,
        (-1 / 3, 1),
    ),
    "flat on rho": (
        lambda: serial("~ exchangeable()"),
        "rho",
        pm.Flat.dist,
        np.ones_like,
        (-1 / 3, 1),
    ),
    "no distribution function": (
        lambda: serial("~ exponential(t, nugget=True)"),
        "nugget",
        lambda: pm.SkewNormal.dist(mu=0, sigma=0.5, alpha=2),
        stats.skewnorm(2, 0, 0.5).pdf,
        (0, 1),
    ),
    "Cauchy on range": (
        lambda: serial("~ exponential(t)"),
        "range",
        lambda: pm.Cauchy.dist(1, 2),
        stats.cauchy(1, 2).pdf,
        (0, np.inf),
    ),
    "normal on df": (
        lambda: serial("~ 0", family="t"),
        "df",
        lambda: pm.Normal.dist(5, 10),
        stats.norm(5, 10).pdf,
        (0, np.inf),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "normal on rho" else SLOW) for name in WIDER]
)
def test_a_prior_wider_than_its_parameter_is_cut_off(name):
    """The coefficient's density and PyMC's draws, against quadrature on the parameter's scale."""
    make, key, given, density, (lower, upper) = WIDER[name]
    model, natural = make(), {"rho": np.tanh, "nugget": special.expit}.get(key, np.exp)
    ((j, marginal),) = prior_of(model._design, {key: given()}).marginals.items()
    mass = integrate.quad(density, lower, upper)[0]
    for value in (-0.2, 0.4, 1.5):
        stretch = central_differences(natural, np.array([value])).item()
        expected = np.log(density(natural(value)) * stretch / mass)
        assert marginal.log_density(value)[0] == pytest.approx(expected, abs=2e-4)
    variables = model.to_pymc({key: given()}).free_RVs
    drawn = np.hstack(pm.draw(variables, 1000, random_seed=1, mode="FAST_COMPILE"))[:, j]
    below = [integrate.quad(density, lower, x)[0] / mass for x in natural(drawn)]
    assert stats.kstest(below, "uniform").pvalue > 0.001


@pytest.fixture(scope="module")
def opposed():
    """Intercepts and slopes with a correlation of −0.8."""
    rng = np.random.default_rng(0)
    ids, t = np.divmod(np.arange(360), 6)
    effects = rng.multivariate_normal([0, 0], [[9, -2.4], [-2.4, 1]], 60)[ids]
    y = effects[:, 0] + effects[:, 1] * t + rng.normal(size=360)
    return gzt.Model("y ~ t + (t | id)", pd.DataFrame({"y": y, "t": t, "id": ids}), cluster="id")


@pytest.mark.parametrize(
    "priors",
    [
        lambda: {"random": pm.HalfNormal.dist(5)},
        lambda: {"cholesky": pm.Normal.dist(3, 1)},
        lambda: {"random": pm.HalfFlat.dist()},
        pytest.param(lambda: {"random": pm.Exponential.dist([1, 1, 1])}, marks=SLOW),
        pytest.param(lambda: {"random": [pm.Gamma.dist(2, 1)] * 3}, marks=SLOW),
    ],
)
def test_a_prior_for_sds_that_lands_below_the_diagonal_warns(opposed, priors):
    with pytest.warns(gzt.GZTWarning, match=r"lands on 'cholesky\(t, Intercept \| id\)'"):
        opposed.to_pymc(priors())


def test_the_remedies_of_that_warning_work(opposed):
    prior, name = pm.HalfNormal.dist(5), "cor(Intercept, t | id)"
    with pytest.warns(gzt.GZTWarning) as caught:
        opposed.to_pymc({"random": prior})
    keys = re.findall(r'"([^"]+)": prior', str(caught[0].message))
    post = opposed.sample(500, priors=dict.fromkeys(keys, prior), sampler="laplace", **QUIET)
    expected = opposed.fit().components().loc[name, "estimate"]
    assert expected < -0.7 and keys == ["sd"]
    assert post.components().loc[name, "estimate"] == pytest.approx(expected, abs=0.05)
    assert opposed.update(formula="y ~ t + (t || id)").fit(priors={"random": prior}).converged


def test_a_symmetric_prior_or_one_given_by_name_does_not_warn(opposed):
    entry, half = "cholesky(t, Intercept | id)", pm.HalfNormal.dist(5)
    for priors in [
        {"random": pm.Normal.dist(0, 5)},
        {entry: half},
        {"random": {entry: half}},
        {"random": half, entry: "default"},
    ]:
        prior_of(opposed._design, priors)


@pytest.mark.parametrize(
    "correlation, part, prior, remedy",
    [
        ("~ exponential(t)", "structure", pm.HalfNormal.dist, "range"),
        ("~ exchangeable()", "psi", lambda: pm.Uniform.dist(0, 1), "rho"),
        ("~ 0", "family", lambda: pm.Gamma.dist(2, 0.1), "df"),
    ],
)
def test_a_prior_that_lands_on_a_transformed_parameter_warns(correlation, part, prior, remedy):
    design = serial(correlation, family="t")._design
    with pytest.warns(gzt.GZTWarning, match=f"not on {remedy} itself") as caught:
        prior_of(design, {part: prior()})
    own, transformed = re.findall(r'"([^"]+)": prior', str(caught[0].message))
    assert any(
        line.startswith(f"{remedy} ~") for line in prior_of(design, {own: prior()}).describe()
    )
    prior_of(design, {transformed: prior()})


def test_a_prior_for_an_sd_that_lands_on_the_log_variance_warns():
    data = clustered().assign(y=lambda d: d["y"] / 10)
    model = gzt.Model("y ~ x", data, cluster="id", correlation="~ 0")
    with pytest.warns(gzt.GZTWarning, match="coefficients of its logarithm.*sigma"):
        prior_of(model._design, {"variance": pm.HalfNormal.dist(5)})
    fit = model.fit(priors={"sigma": pm.HalfNormal.dist(5)})
    # Flat in σ, the mode of log σ² divides the squares by n − 1.
    expected = model.fit().coef + np.array([0, 0, np.log(len(data) / (len(data) - 1))])
    np.testing.assert_allclose(fit.coef, expected, atol=1e-3)
