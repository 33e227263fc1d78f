"""Nakagawa's R²."""

import json
from pathlib import Path

import numpy as np
import pytest
from mixed_data import grouped

import bayes_gzt as gzt

PEER = json.loads((Path(__file__).parents[1] / "peers" / "mixed_tests.json").read_text())["r2"]
DATA = grouped(1, 40, 6)
INDEPENDENT = {"cluster": "id", "correlation": "~ 0"}


def fit(formula, reml=False, **options):
    return gzt.Model(formula, DATA, **options).fit(reml=reml)


def of_slope(fit):
    return (fit.coef["mean", "x"] * DATA["x"]).var()


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("slopes", "y ~ x + (x | id)", {"reml": True}),
        ("crossed", "y ~ x + (1 | id) + (1 | item)", {}),
        ("logit", "event ~ x + (1 | id)", {"family": "bernoulli"}),
        ("probit", "event ~ x + (1 | id)", {"family": "bernoulli", "link": "probit"}),
        ("poisson", "count ~ x + (1 | id)", {"family": "poisson"}),
    ],
)
def test_it_is_the_published_formula_at_lme4s_estimates(name, formula, options):
    shares = fit(formula, **options).r2()
    assert shares.index.tolist() == ["marginal", "conditional"]
    np.testing.assert_allclose(shares, PEER[name], atol=1e-4)


def test_independent_rows_give_the_r2_of_least_squares():
    squared = DATA["x"].corr(DATA["y"]) ** 2
    n = len(DATA)
    expected = squared / (squared + (1 - squared) * (n - 1) / n)
    np.testing.assert_allclose(fit("y ~ x", **INDEPENDENT).r2(), expected)


def test_correlated_residuals_count_as_unexplained():
    mixed = fit("y ~ x + (1 | id)").r2()
    marginal = fit("y ~ x", cluster="id", correlation="~ exchangeable()").r2()
    np.testing.assert_allclose(marginal, mixed["marginal"], rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{"family": "t", "df": 8}, {"variance": "~ x + (1 | id)"}, {"link": "log"}]
)
def test_the_total_is_the_variance_of_simulated_responses(options):
    result = fit("I(y + 5) ~ x + (1 | id)", **options)
    draws = result.simulate(seed=1, size=1500).to_numpy()
    assert result.r2()["marginal"] == pytest.approx(draws.mean(1).var() / draws.var(), rel=0.04)


def test_a_gamma_response_has_the_lognormal_variance():
    result = fit("amount ~ x + (1 | id)", family="gamma")
    sd, dispersion = result.components()["estimate"]
    explained = of_slope(result) + sd**2
    assert result.r2()["conditional"] == pytest.approx(
        explained / (explained + np.log1p(dispersion))
    )


def test_an_effect_of_each_row_explains_nothing():
    data = DATA.assign(row=DATA.index)
    shares = gzt.Model("count ~ x + (1 | row)", data, family="poisson").fit().r2()
    assert 0 < shares["marginal"] == shares["conditional"] < 0.3


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("sparse_count ~ x", {"family": "poisson", "zero": "~ 1"}, "its zeros"),
        ("share ~ x", {"family": "beta"}, "no agreed residual variance"),
        ("y ~ x", {"family": "t", "df": 2}, "have no variance"),
    ],
)
def test_models_without_one_are_refused(formula, options, reason):
    with pytest.raises(ValueError, match=reason):
        fit(formula, **options, **INDEPENDENT).r2()
