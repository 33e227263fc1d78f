"""`zero=` and `hurdle=`, against SciPy's distributions."""

import numpy as np
import pandas as pd
import pytest
from mixed_data import grouped
from scipy import special, stats
from support import central_differences

import bayes_gzt as gzt

MEAN, DISPERSION, SHARE = 0.4, -0.7, special.expit(-0.8)
MU, PHI, P = np.exp(MEAN), np.exp(DISPERSION), special.expit(MEAN)
TWINS = {
    "poisson": stats.poisson(MU),
    "negbin": stats.nbinom(1 / PHI, 1 / (1 + PHI * MU)),
    "negbin1": stats.nbinom(MU / PHI, 1 / (1 + PHI)),
    "binomial": stats.binom(6, P),
    "betabinomial": stats.betabinom(6, P / PHI, (1 - P) / PHI),
    "gamma": stats.gamma(1 / PHI, scale=MU * PHI),
    "beta": stats.beta(P / PHI, (1 - P) / PHI),
}
CASES = [(f, "hurdle") for f in TWINS] + [(f, "zero") for f in list(TWINS)[:5]]
DATA = grouped(n=15, m=2)


def model_and_point(family, kind, data, correlation="~ 0"):
    options = {"trials": 6} if "binomial" in family else {}
    model = gzt.Model(
        "y ~ 1",
        data,
        cluster="id",
        family=family,
        correlation=correlation,
        **{kind: "~ 1"},
        **options,
    )
    values = {"mean": MEAN, "zero": -0.8, "variance": DISPERSION, "structure": np.arctanh(0.5)}
    return model, np.array([values[part] for part, _ in model.terms])


def responses(family):
    column = {"gamma": "amount", "beta": "share"}.get(family, "successes")
    return DATA.assign(y=DATA[column] * (DATA["sparse_amount"] > 0))


def at_most(family, kind, y):
    own = TWINS[family].cdf
    taken = own(0) * (kind == "hurdle")
    return np.where(y < 0, 0, SHARE + (1 - SHARE) * (own(y) - taken) / (1 - taken))


@pytest.mark.parametrize(("family", "kind"), CASES)
def test_independent_rows_have_the_twins_density(family, kind):
    data = responses(family)
    y = data["y"].to_numpy()
    density = at_most(family, kind, y) - at_most(family, kind, y - 1)
    if family in ("gamma", "beta"):
        density = np.where(y == 0, SHARE, (1 - SHARE) * TWINS[family].pdf(y.clip(1e-9)))
    model, theta = model_and_point(family, kind, data)
    value, score = model.loglik_and_score(theta)
    assert value == pytest.approx(np.log(density).sum(), abs=1e-9)
    slopes = central_differences(lambda point: model.loglik_and_score(point)[0], theta)
    np.testing.assert_allclose(score, slopes, atol=1e-6)


@pytest.mark.parametrize(("family", "kind"), CASES)
def test_a_copula_of_pairs_equals_a_sum_over_their_common_factor(family, kind):
    data = responses(family).sort_values("id")
    y = data["y"].to_numpy()
    factor, weights = special.roots_hermitenorm(150)
    upper = special.ndtri(at_most(family, kind, y).clip(max=1))[:, None]
    if family == "gamma":  # whose far tail keeps its digits only from above
        upper = -special.ndtri((1 - SHARE) * TWINS[family].sf(y))[:, None]
    lower = special.ndtri(at_most(family, kind, y - 1))[:, None]
    given = stats.norm(np.sqrt(0.5) * factor, np.sqrt(0.5))
    densities = given.cdf(upper) - given.cdf(lower)
    if family in ("gamma", "beta"):
        margin = (1 - SHARE) * TWINS[family].pdf(y.clip(1e-9))[:, None]
        exact = margin * given.pdf(upper) / stats.norm.pdf(upper)
        densities = np.where(y[:, None] == 0, densities, exact)
    expected = np.log(densities.reshape(-1, 2, 150).prod(1) @ weights / weights.sum()).sum()
    model, theta = model_and_point(family, kind, data, "~ exchangeable()")
    value, score = model.loglik_and_score(theta)
    assert value == pytest.approx(expected, abs=1e-5)
    slopes = central_differences(lambda point: model.loglik_and_score(point)[0], theta)
    np.testing.assert_allclose(score, slopes, atol=1e-4)


@pytest.mark.parametrize(("family", "kind"), CASES)
def test_draws_and_moments_are_those_of_the_response_with_its_zeros(family, kind):
    model, theta = model_and_point(family, kind, responses(family))
    draws = model.simulate(theta, seed=0, size=400).to_numpy().ravel()
    for y in (0, 0.5, 2):
        assert np.mean(draws <= y) == pytest.approx(at_most(family, kind, y), abs=0.015)
    twin = TWINS[family]
    kept = (1 - SHARE) / (twin.sf(0) if kind == "hurdle" else 1)
    fit = model.fit(fixed=dict(zip(model.terms, theta, strict=True)))
    row = fit.predict(DATA.iloc[:1], interval="prediction").iloc[0]
    assert row["mean"] == pytest.approx(kept * twin.mean())
    assert row["sd"] ** 2 == pytest.approx(kept * twin.moment(2) - row["mean"] ** 2)


def test_a_hurdle_is_a_logistic_regression_beside_a_model_of_the_rest():
    data = grouped(n=60)
    plain = {"cluster": "id", "correlation": "~ 0"}
    both = gzt.Model("sparse_amount ~ x", data, family="gamma", hurdle="~ t", **plain).fit()
    zeros = gzt.Model("I(sparse_amount == 0) ~ t", data, family="bernoulli", **plain).fit()
    rest = gzt.Model("amount ~ x", data[data["sparse_amount"] > 0], family="gamma", **plain).fit()
    assert both.loglik == pytest.approx(zeros.loglik + rest.loglik, abs=1e-8)
    np.testing.assert_allclose(both.table().loc["zero"], zeros.table().loc["mean"], rtol=1e-4)
    np.testing.assert_allclose(both.table().loc["mean"], rest.table().loc["mean"], rtol=1e-4)


def test_update_swaps_one_formula_of_zeros_for_the_other_and_drops_it_with_its_family():
    model = gzt.Model("sparse_count ~ x", DATA, cluster="id", family="poisson", zero="~ 1")
    assert ("zero", "x") in model.update(hurdle="~ x").terms
    assert "zero" not in model.update(zero=None).terms.get_level_values("part")
    assert "zero" not in model.update(family="gaussian").terms.get_level_values("part")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("count ~ x", {"family": "poisson", "zero": "~ 1", "hurdle": "~ 1"}, "only one of"),
        ("sparse_amount ~ x", {"family": "gamma", "zero": "~ 1"}, "Use hurdle="),
        ("event ~ x", {"family": "bernoulli", "zero": "~ 1"}, "zero belongs to"),
        ("event ~ x", {"family": "poisson", "hurdle": "~ 1"}, "only ever 0 or 1"),
        ("amount ~ x", {"family": "gamma", "hurdle": "~ 1"}, "has no zero"),
        ("I(-sparse_amount) ~ x", {"family": "gamma", "hurdle": "~ 1"}, "not positive"),
    ],
)
def test_what_cannot_work_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        gzt.Model(formula, pd.DataFrame(DATA), cluster="id", **options)
