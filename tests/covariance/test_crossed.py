"""Gaussian random terms that span clusters, against one dense matrix of all the rows and lme4."""

import numpy as np
import pandas as pd
import pytest
from mixed_data import grouped
from scipy import stats
from support import central_differences, correlation_from, reference

import bayes_gzt as gzt

DATA = grouped(n=9, m=4).iloc[:-3]


def same(column):
    return np.equal.outer(DATA[column].to_numpy(), DATA[column].to_numpy())


def dense_covariance(theta, correlated):
    """For `(1 | id) + (x | item) + (1 | site)`, a variance in x, and perhaps ar1(t) + same(g)."""
    x = DATA["x"].to_numpy()
    r = np.eye(len(x))
    if correlated:
        alpha, psi = theta[4:6]
        for rows in DATA.groupby("id").indices.values():
            t = DATA["t"].to_numpy()[rows]
            values, vectors = np.linalg.eigh(np.tanh(psi) ** np.abs(np.subtract.outer(t, t)))
            gamma = (vectors * np.log(values)) @ vectors.T + alpha * same("g")[np.ix_(rows, rows)]
            r[np.ix_(rows, rows)] = correlation_from(gamma)
    sd = np.exp((theta[2] + theta[3] * x) / 2)
    of_id, first, mixed, second, of_site = theta[-5:]
    loaded = np.column_stack([first + mixed * x, second * x])
    random = of_id**2 * same("id") + loaded @ loaded.T * same("item") + of_site**2 * same("site")
    return random + r * np.outer(sd, sd)


def model_and_point(correlated):
    correlation = "~ ar1(t) + same(g)" if correlated else "~ 0"
    formula = "y ~ x + (1 | id) + (x | item) + (1 | site)"
    model = gzt.Model(formula, DATA, cluster="id", variance="~ x", correlation=correlation)
    return model, np.array([0.2, 0.4, 0.1, 0.3, *[0.15, 0.4] * correlated, 0.8, 0.5, 0.2, 0.3, 0.6])


@pytest.mark.parametrize("correlated", [False, True])
def test_the_likelihood_and_its_score_equal_the_dense_twins(correlated):
    model, theta = model_and_point(correlated)

    def dense(theta):
        mean = theta[0] + theta[1] * DATA["x"]
        return stats.multivariate_normal.logpdf(
            DATA["y"], mean, dense_covariance(theta, correlated)
        )

    value, score = model.loglik_and_score(theta)
    assert value == pytest.approx(dense(theta), abs=1e-9)
    np.testing.assert_allclose(score, central_differences(dense, theta), atol=1e-6)


def test_the_information_equals_the_dense_twins():
    model, theta = model_and_point(True)
    inverse = np.linalg.inv(dense_covariance(theta, True))
    slopes = central_differences(lambda point: dense_covariance(point, True), theta)
    ratios = inverse @ np.moveaxis(slopes, -1, 0)
    expected = np.einsum("aij,bji->ab", ratios, ratios) / 2
    np.testing.assert_allclose(model.information(theta)[2:, 2:], expected[2:, 2:], atol=1e-6)


def test_draws_have_the_dense_covariance():
    model, theta = model_and_point(True)
    draws = model.simulate(theta, seed=0, size=20_000).to_numpy()
    expected = dense_covariance(theta, True)
    sd = np.sqrt(np.diag(expected))
    assert np.abs((np.cov(draws) - expected) / np.outer(sd, sd)).max() < 0.04


@pytest.mark.parametrize("reml", [False, True])
def test_the_choice_of_cluster_does_not_change_the_fit(reml):
    data = grouped(n=30, m=5).assign(everyone=1)
    formula = "y ~ x + (1 | id) + (1 | item)"
    # In one cluster of all the rows, the terms are integrated by another route.
    whole = gzt.Model(formula, data, cluster="everyone").fit(reml=reml)
    for cluster in ("id", "item", "t", None):
        fit = gzt.Model(formula, data, cluster=cluster).fit(reml=reml)
        assert fit.loglik == pytest.approx(whole.loglik, abs=1e-8)
        np.testing.assert_allclose(fit.table().loc["mean"], whole.table().loc["mean"], rtol=1e-4)


@pytest.mark.parametrize(
    ("terms", "clusters"),
    [
        ("(1 | item) + (1 | id)", 12),
        ("(1 | id) + (1 | site)", 4),
        ("(1 | id/g)", 12),
        ("(t + x | item) + (1 | id)", 5),
    ],
)
def test_the_implied_cluster_leaves_the_fewest_shared_effects(terms, clusters):
    assert gzt.Model(f"y ~ x + {terms}", grouped()).n_clusters == clusters


def test_a_model_without_random_terms_needs_its_cluster():
    with pytest.raises(TypeError, match="needs cluster="):
        gzt.Model("y ~ x", DATA)


def test_too_many_shared_effects_are_refused():
    rows = np.arange(26_000)
    data = pd.DataFrame({"a": rows // 2, "b": (rows + 1) // 2, "y": np.sin(rows)})
    with pytest.raises(ValueError, match="13,000 effects, and the limit is 12,000"):
        gzt.Model("y ~ 1 + (1 | a) + (1 | b)", data)


def test_a_variance_at_zero_gives_the_model_without_that_term():
    data = grouped(n=20, m=5)
    data["y"] += 1 - data.groupby("item")["y"].transform("mean")
    fit = gzt.Model("y ~ 1 + (1 | id) + (1 | item)", data).fit(reml=True)
    without = gzt.Model("y ~ 1 + (1 | id)", data).fit(reml=True)
    assert fit.converged
    assert fit.coef["random"].iloc[1] == 0
    assert fit.loglik == pytest.approx(without.loglik, abs=1e-8)
    np.testing.assert_allclose(fit.table().loc["mean"], without.table().loc["mean"], rtol=1e-4)


@pytest.mark.parametrize(
    "name", ["penicillin", "words", pytest.param("insteval", marks=pytest.mark.slow)]
)
def test_fits_equal_lme4s(shared, name):
    case = reference("shared_effects")[name]
    data = pd.read_csv(shared / "data" / case["file"])
    fit = gzt.Model(case["model"]["formula"], data).fit(reml=case["reml"])
    table = fit.table().loc["mean"]
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-4)
    assert np.abs((table["estimate"] - case["mean"]) / table["se"]).max() < 1e-3
    np.testing.assert_allclose(table["se"], case["mean_se"], rtol=5e-4)
    if "satterthwaite_df" in case:
        np.testing.assert_allclose(table["df"], case["satterthwaite_df"], rtol=1e-3)
