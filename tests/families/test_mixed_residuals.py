"""Residuals and correlations over the random effects, against draws and closed forms."""

import numpy as np
import pytest
from mixed_data import grouped
from scipy import integrate, linalg, special, stats

import bayes_gzt as gzt
from bayes_gzt.inference import correlation_scales, gaps, known_effects, residuals
from bayes_gzt.inference.matrices import Cluster, correlations_of
from bayes_gzt.inference.new_clusters import _scope

COPIES = 20_000
AR1 = "~ ar1(t)"
MODELS = {
    "logit": ("event ~ x + (t | id)", {"family": "bernoulli"}),
    "nested counts": ("count ~ x + (1 | id/g)", {"family": "poisson"}),
    "ordinal": ("level ~ x + (1 | id)", {"family": "ordinal", "variance": "~ 1 + (1 | id)"}),
    "copula": ("count ~ x + (1 | id)", {"family": "poisson", "correlation": AR1}),
    "zeros": ("sparse_count ~ x + (1 | id)", {"family": "poisson", "zero": "~ 1 + (1 | id)"}),
    "hurdle": ("sparse_amount ~ x + (1 | id)", {"family": "gamma", "hurdle": "~ 1"}),
    "censored": ("floored ~ x + (1 | id)", {"censored": "side", "variance": "~ 1 + (1 | id)"}),
    "own variance": ("y ~ x + (1 | id)", {"variance": "~ 1 + (t | id)", "correlation": AR1}),
    "own correlation": ("y ~ x", {"correlation": "~ 1 + (1 | id)"}),
    "own latent correlation": ("event ~ x", {"family": "bernoulli", "correlation": "~ (1 | id)"}),
    "t": ("y ~ x + (1 | id)", {"family": "t", "df": 9, "variance": "~ 1 + (1 | id)"}),
    "crossed": ("y ~ x + (1 | id) + (x | item)", {"correlation": AR1}),
    "crossed events": ("event ~ x + (1 | id) + (1 | item)", {"family": "bernoulli"}),
    "crossed t": ("y ~ x + (1 | id) + (1 | item)", {"family": "t", "df": 9}),
    "sites": ("y ~ x + (1 | id)", {"variance": "~ 1 + (1 | site)"}),
}
QUICK = ("nested counts", "own variance")
EVERY = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in MODELS]


def design_at(formula, options, data):
    """A design, and parameters at which every piece matters."""
    design = gzt.Model(formula, data, cluster="id", **options)._design
    phi = np.full(design.blocks.size, 0.4)
    if design.likelihood.family.labels:
        phi[design.blocks["family"]] = [-1, 0.3, 1.5]
    return design, phi


@pytest.mark.parametrize("name", EVERY)
def test_a_clusters_matrices_are_those_of_drawn_responses(name):
    design, phi = design_at(*MODELS[name], grouped(n=8))
    likelihood = design.likelihood
    data = design.data
    rows = data[data["id"] == 3]
    # Copies of that cluster, which share no group.
    copies = rows.iloc[np.tile(np.arange(4), COPIES)].assign(id=np.arange(4 * COPIES) // 4)
    for group in {"item", "site"} & set(data):
        copies[group] += 10 * copies["id"]
    scope = _scope(design, copies, design.usage.columns)
    placed, many, _ = design.encoder.clusters(
        scope, copies["id"].to_numpy(), np.ones(len(copies), bool)
    )
    y = np.empty(len(copies))
    y[placed.rows] = many.draw(phi, np.random.default_rng(1))[0]
    y = y.reshape(-1, 4)

    cluster = Cluster(design, 3)
    covariance = cluster.covariance(phi)
    products = np.einsum("nj,nk->njk", y - y.mean(0), y - y.mean(0))
    assert (np.abs(products.mean(0) - covariance) < 4.5 * stats.sem(products)).all()
    own = np.argsort(design.positions)[rows.index]
    raw = residuals.residuals(likelihood, phi, "response")[own]
    exact = likelihood.family.exact(likelihood.y, likelihood.known)[own] | (name != "censored")
    assert (np.abs(likelihood.y[own] - raw - y.mean(0)) < 4.5 * stats.sem(y))[exact].all()

    j, k = np.triu_indices(4, 1)
    rho = correlations_of(likelihood, own[j], own[k])(phi)
    np.testing.assert_allclose(rho, cluster.matrix(phi).to_numpy()[j, k], atol=1e-5)
    observed = correlation_scales.observed(likelihood, phi, own[j], own[k], rho)
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(observed, (covariance / np.outer(sd, sd))[j, k], atol=1e-4)


@pytest.mark.parametrize("name", EVERY)
def test_residuals_are_standard_under_the_model(name):
    data = grouped(n=600)
    data = data.assign(item=data["item"] + 5 * (data["id"] // 6), site=data["id"] // 2)
    design, phi = design_at(*MODELS[name], data)
    phi[design.blocks["random"]] *= 1.5
    likelihood = design.likelihood.redrawn(phi, np.random.default_rng(2))
    order = np.lexsort((data["t"].to_numpy()[design.positions], likelihood.layout.cluster))
    # One row from each set of clusters that share no group with another.
    apart = (data["id"].to_numpy()[design.positions] % 6 == 0) | (not likelihood.spans)
    quantile = residuals.residuals(likelihood, phi, "quantile")[order]
    assert stats.kstest(quantile[apart[order]][1::4], "norm").pvalue > 1e-3
    whitened = residuals.residuals(likelihood, phi, "whitened")[order].reshape(-1, 4)
    chances = likelihood.joint.outlying(phi[:0], likelihood.layout.sizes, (whitened**2).sum(1))
    assert stats.kstest(chances, "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(whitened.T) - np.eye(4)).max() < 4 / np.sqrt(600)


def test_large_counts_have_accurate_quantile_residuals():
    data = grouped(n=3).assign(count=lambda d: 400 + 150 * d["t"] + 70 * d["id"])
    design = gzt.Model("count ~ (1 | id)", data, family="poisson")._design
    phi = design.to_working @ [6.3, 0.5]
    y = design.likelihood.y
    u = np.linspace(-8, 8, 20_001)[:, None]
    below = integrate.trapezoid(
        stats.poisson.cdf(y, np.exp(6.3 + u / 2)) * stats.norm.pdf(u), u, axis=0
    )
    e = residuals.residuals(design.likelihood, phi, "quantile")
    np.testing.assert_allclose(e, special.ndtri(below), atol=0.01)


@pytest.mark.parametrize(("link", "variance"), [("probit", 1), ("logit", np.pi**2 / 3)])
def test_the_latent_correlation_of_a_random_intercept(link, variance):
    design = gzt.Model("event ~ x + (1 | id)", grouped(), family="bernoulli", link=link)._design
    matrix = Cluster(design, 0).matrix(design.to_working @ [-1, 0.5, 2])
    np.testing.assert_allclose(matrix.iloc[0, 1:], 4 / (4 + variance))


def test_the_latent_correlation_of_amounts_is_that_of_the_delta_method():
    design = gzt.Model("amount ~ x + (1 | id)", grouped(), family="gamma")._design
    matrix = Cluster(design, 0).matrix(design.to_working @ [-1, 0.5, np.log(0.3), 2])
    np.testing.assert_allclose(matrix.iloc[0, 1:], 4 / (4 + 0.3), rtol=1e-6)


def test_a_probit_intercept_is_an_exchangeable_copula():
    options = {"family": "bernoulli", "link": "probit", "cluster": "id"}
    mixed = gzt.Model("event ~ x + (1 | id)", grouped(), **options)._design
    copula = gzt.Model("event ~ x", grouped(), **options)._design
    theta = np.array([-1, 0.5, 2])
    gamma = np.log((1 + 3 * 0.8) / 0.2) / 4  # the entry of log R, for ρ = 0.8 among four rows
    expected = Cluster(copula, 0).covariance(copula.to_working @ [*theta[:2] / np.sqrt(5), gamma])
    np.testing.assert_allclose(
        Cluster(mixed, 0).covariance(mixed.to_working @ theta), expected, atol=2e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "scale"), [("logit", "latent"), ("nested counts", "observed")])
def test_the_correlogram_of_a_right_model_follows_its_correlations(name, scale):
    data = grouped(n=600)
    design, phi = design_at(*MODELS[name], data)
    design.likelihood = likelihood = design.likelihood.redrawn(phi, np.random.default_rng(3))
    observed = correlation_scales.is_observed(likelihood, scale)
    e = residuals.for_products(likelihood, phi)
    table = gaps.mean_products(design, phi, e, gaps.pairs_of(design, data, "t"), None, observed)[0]
    assert (np.abs(table["mean"] - table["fitted"]) < 3.5 * table["se"]).all()


def test_crossed_rows_are_whitened_by_the_symmetric_root():
    data = grouped()
    design = gzt.Model("y ~ 1 + (1 | id) + (1 | item)", data, cluster="id")._design
    rows = data.iloc[design.positions]
    same = [np.equal.outer(rows[name].to_numpy(), rows[name].to_numpy()) for name in ("id", "item")]
    sigma = np.eye(len(rows)) + 0.25 * same[0] + 900 * same[1]
    whitened = residuals.residuals(
        design.likelihood, design.to_working @ [0, 0, 0.5, 30], "whitened"
    )
    np.testing.assert_allclose(whitened, linalg.solve(linalg.sqrtm(sigma), rows["y"]), atol=1e-6)


def test_drawn_effects_have_the_skewed_distribution_of_a_cluster_with_no_event():
    data = {"id": np.arange(16_000) // 4, "y": np.arange(16_000) == 0}
    design = gzt.Model("y ~ (1 | id)", data, family="bernoulli")._design
    likelihood = known_effects.given_a_draw(design.likelihood, design.to_working @ [-1, 4])[0]
    b = np.linspace(-30, 10, 4001)
    below = (stats.norm.pdf(b, 0, 4) * special.expit(1 - b) ** 4).cumsum()
    test = stats.kstest(likelihood.offset[4::4], lambda x: np.interp(x, b, below / below[-1]))
    assert test.pvalue > 1e-3


@pytest.mark.parametrize("name", ["logit", "own variance", "crossed events"])
def test_drawn_residuals_ignore_the_order_of_the_rows(name):
    def whitened(data):
        design, phi = design_at(*MODELS[name], data)
        values = design.on_index(residuals.residuals(design.likelihood, phi, "whitened"))
        return values[np.argsort(data.index)]

    np.testing.assert_allclose(whitened(grouped()), whitened(grouped()[::-1]), atol=1e-5)
