"""`check`, the dispersion and `log_density`, with random terms of every kind and extra zeros."""

import numpy as np
import pandas as pd
import pytest
from mixed_data import grouped
from scipy import special, stats

import bayes_gzt as gzt


def counts(slope=0.0, serial=0.0, dispersion=0.0, zeros=0.0, zeros_sd=0.0, n=60):
    """Six counts for each subject, with random intercepts, and these faults for a Poisson GLMM."""
    rng = np.random.default_rng(0)
    ids, t = np.indices((n, 6))
    effects = rng.normal(size=(3, n, 1))
    mean = 5 * np.exp(0.6 * effects[0] + slope * effects[1] * (t - 2.5))
    if dispersion:
        mean *= rng.gamma(1 / dispersion, dispersion, mean.shape)
    z = rng.normal(size=(n, 6)) @ np.linalg.cholesky(serial ** np.abs(t[0] - t[0, :, None])).T
    extra = special.expit(special.logit(zeros) + zeros_sd * effects[2])
    y = stats.poisson.ppf(special.ndtr(z), mean) * (rng.random((n, 6)) >= extra)
    return pd.DataFrame({"id": ids.ravel(), "t": t.ravel(), "y": y.ravel()})


def words(fit):
    return " ".join(str(fit.summary()).split())


ZIP = {"zero": "~ 1"}
FAULTS = {
    "zeros": ({"zeros": 0.15}, {}, ZIP),
    "zeros of a wider family": ({"zeros": 0.15, "n": 150}, {"family": "negbin"}, ZIP),
    "slope": ({"slope": 0.2}, {}, {"formula": "y ~ t + (t | id)"}),
    "serial": ({"serial": 0.7, "n": 40}, {}, {"correlation": "~ ar1(t)"}),
    "dispersion": ({"dispersion": 0.4}, {}, {"family": "negbin"}),
    "dispersion beside zeros": ({"dispersion": 0.4, "zeros": 0.2}, ZIP, {"family": "negbin"}),
    "zeros by subject": ({"zeros": 0.3, "zeros_sd": 2, "n": 100}, ZIP, {"zero": "~ 1 + (1 | id)"}),
}


@pytest.mark.parametrize(
    "fault",
    [
        name if name == "dispersion" else pytest.param(name, marks=pytest.mark.slow)
        for name in FAULTS
    ],
)
def test_the_first_remedy_for_a_glmm_is_the_right_one(fault):
    truth, options, remedy = FAULTS[fault]
    fit = gzt.Model("y ~ t + (1 | id)", counts(**truth), **{"family": "poisson"} | options).fit()
    check = fit.check()
    assert check.suggestions[0] == remedy and "given one draw of (1 | id)" in check.advice
    better = fit.model.update(**remedy).fit()
    assert better.aic < fit.aic - 10 and better.check().ok


@pytest.mark.slow
def test_the_summary_blames_the_dispersion_only_beyond_the_effects_and_the_zeros():
    def summary(data, **options):
        return words(gzt.Model("y ~ t + (1 | id)", data, family="poisson", **options).fit())

    assert "overdispersion" not in summary(counts())
    assert "overdispersion" not in summary(counts(zeros=0.3), **ZIP)
    assert 'too many zeros. Use zero="~ 1"' in summary(counts(zeros=0.2))
    wide = summary(counts(dispersion=0.4, zeros=0.3), hurdle="~ 1")
    assert "given the random effects, the squared residuals of the counts above zero" in wide
    assert 'too large. Use family="negbin"' in summary(counts(dispersion=0.4))


@pytest.mark.slow
def test_a_copula_may_be_told_of_a_random_slope_but_not_beyond_the_limit_on_its_rows():
    rng = np.random.default_rng(0)

    def check(n, m):
        t = np.linspace(-1, 1, m)
        y = rng.normal(size=(n, m)) < rng.normal(size=(n, 1)) + 2 * rng.normal(size=(n, 1)) * t
        data = {"id": np.arange(n).repeat(m), "t": np.tile(t, n), "y": y.ravel()}
        return gzt.Model("y ~ t", data, cluster="id", family="bernoulli").fit().check()

    assert check(80, 6).suggestions[0] == {"formula": "y ~ t + (t | id)", "correlation": "~ 0"}
    long = check(40, 210)
    assert not long.ok and all(c.get("correlation") == "~ 0" for c in long.suggestions)


def trials(n=24, m=16):
    """Subjects by items, where the effect of the condition differs between items."""
    rng = np.random.default_rng(0)
    ids, item = np.indices((n, m)).reshape(2, -1)
    hard = (ids + item) % 2
    y = rng.normal(size=n)[ids] + rng.normal(size=m)[item] * (1 + 1.5 * hard)
    columns = {"id": ids, "item": item, "condition": np.where(hard, "hard", "easy")}
    return pd.DataFrame(columns | {"y": y + rng.normal(size=n * m)})


def test_a_slope_by_item_is_found():
    fit = gzt.Model("y ~ condition + (1 | id) + (1 | item)", trials(), cluster="id").fit()
    check = fit.check()
    assert "given one draw of (1 | item)" in check.advice
    assert check.suggestions[0] == {"formula": "y ~ condition + (1 | id) + (condition | item)"}
    assert fit.model.update(**check.suggestions[0]).fit().check().ok


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("sparse_count ~ x + (1 | id)", {"family": "poisson", "zero": "~ 1 + (1 | id)"}),
        ("y ~ x + (1 | id)", {"variance": "~ 1 + (1 | id)"}),
        pytest.param("y ~ x", {"correlation": "~ 1 + (1 | id)"}, marks=pytest.mark.slow),
        pytest.param(
            "event ~ x + (1 | id)",
            {"family": "bernoulli", "correlation": "~ ar1(t)"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_log_densities_add_up_to_the_likelihood(formula, options):
    data = grouped(n=30)
    fit = gzt.Model(formula, data, cluster="id", **options).fit()
    assert fit.log_density(data).sum() == pytest.approx(fit.loglik, abs=1e-6)


def test_a_new_subject_meets_the_fitted_items_at_their_effects():
    data = trials()
    fitted = data[(data["id"] < 21) & (data["item"] < 13)]
    fit = gzt.Model("y ~ 1 + (1 | id) + (1 | item)", fitted, cluster="id").fit()
    mean, log_variance, of_id, of_item = fit.coef
    same = [np.equal.outer(*[fitted[name].to_numpy()] * 2) for name in ("id", "item")]
    sigma = np.exp(log_variance) * np.eye(len(fitted)) + of_id**2 * same[0] + of_item**2 * same[1]
    effects = of_item**2 * np.bincount(
        fitted["item"], np.linalg.solve(sigma, fitted["y"] - mean), 16
    )
    new = data[data["id"] >= 21]
    own = np.diag(np.exp(log_variance) + of_item**2 * (np.arange(16) >= 13))
    expected = stats.multivariate_normal(mean + effects, own + of_id**2).logpdf(
        new["y"].to_numpy().reshape(3, 16)
    )
    np.testing.assert_allclose(fit.log_density(new[::-1]), expected)
    np.testing.assert_allclose(fit.log_density(new[new["id"] == 22]), expected[1:2])


@pytest.mark.slow
@pytest.mark.parametrize("part", ["variance", "correlation"])
def test_a_new_site_is_integrated_out_and_a_fitted_one_keeps_its_effect(part):
    rng = np.random.default_rng(1)
    site = np.arange(200) // 25
    own = np.exp(0.7 * rng.normal(size=8))[site, None]
    y = rng.normal(size=(200, 1)) + own * rng.normal(size=(200, 3))
    data = pd.DataFrame({"id": np.arange(600) // 3, "site": site.repeat(3), "y": y.ravel()})
    formulas = {"variance": "~ 1", "correlation": "~ 1", part: "~ 1 + (1 | site)"}
    fit = gzt.Model("y ~ 1", data, cluster="id", **formulas).fit()
    mean, log_variance, gamma, sd = fit.coef

    def density(effect, y):
        tau, entry = np.add(
            [log_variance, gamma], effect * np.equal(part, ["variance", "correlation"])
        )
        rho = 1 / (1 + 3 / np.expm1(3 * entry))
        return stats.multivariate_normal.pdf(
            y - mean, cov=np.exp(tau) * (rho + (1 - rho) * np.eye(3))
        )

    grid = np.linspace(-5, 5, 2001) * sd
    of_site = np.array([density(effect, y[:25]) for effect in grid])
    prior = stats.norm.pdf(grid, 0, sd)
    mode = np.argmax(np.log(prior) + np.log(of_site.clip(1e-300)).sum(1))
    new = data[:6].assign(site=[0, 0, 0, 99, 99, 99])
    expected = np.log([of_site[mode, 0], prior @ of_site[:, 1] / prior.sum()])
    np.testing.assert_allclose(fit.log_density(new), expected, atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("I(y > 0)", "bernoulli")])
def test_cross_validation_gains_by_the_items(response, family):
    models = {
        terms: gzt.Model(f"{response} ~ {terms}", trials(), cluster="id", family=family)
        for terms in ("(1 | id)", "(1 | id) + (1 | item)")
    }
    table = gzt.cross_validate(models, 3, workers=1, progress=False).table
    assert table.loc["(1 | id)", "difference"] < -4 * table.loc["(1 | id)", "difference_se"]
