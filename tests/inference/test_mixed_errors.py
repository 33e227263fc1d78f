"""Standard errors and the bootstrap, for mixed and crossed models."""

import json

import numpy as np
import pandas as pd
import pytest
from grouped_data import subjects_and_items, unbalanced
from scipy import special, stats
from support import ROOT, central_differences

import bayes_gzt as gzt
from bayes_gzt.api.model import design_of
from bayes_gzt.covariance.information import exact_information

PEERS = json.loads((ROOT / "tests/peers/crossed_errors.json").read_text())
DATA = subjects_and_items(16)
QUIET = {"seed": 1, "workers": 1, "progress": False}
MIXED = {
    "bernoulli": ("event ~ x + (1 | id)", {"family": "bernoulli"}),
    "nested": ("count ~ x + (1 | id) + (1 | id:f)", {"family": "poisson"}),
    "hurdle": ("inflated ~ x + (1 | id)", {"family": "poisson", "hurdle": "~ x"}),
    "variance": ("I(x * exp(effect / 2)) ~ t", {"variance": "~ (1 | id)"}),
}


def mixed(kind, data=DATA, **changes):
    formula, options = MIXED[kind]
    return gzt.Model(formula, data, cluster="id", **options | changes)


def test_the_observed_and_the_robust_errors_of_a_logistic_mixed_model():
    fit = mixed("bernoulli").fit()
    grid = np.linspace(-8, 8, 401)
    y, x = (DATA[name].to_numpy().reshape(16, -1, 1) for name in ("event", "x"))

    def by_cluster(theta):
        eta = theta[0] + theta[1] * x + theta[2] * grid
        return special.logsumexp(
            special.log_expit((2 * y - 1) * eta).sum(1) + stats.norm.logpdf(grid), axis=1
        )

    def scores(theta):
        return central_differences(by_cluster, theta, 1e-4)

    theta = fit.coef.to_numpy()
    bread = np.linalg.inv(-central_differences(scores, theta, 1e-4).sum(0))
    np.testing.assert_allclose(fit.se, np.sqrt(np.diag(bread)), rtol=1e-3)
    robust = np.linalg.norm(scores(theta) @ bread, axis=0)
    np.testing.assert_allclose(fit.table("cr0")["se"], robust, rtol=1e-3)


@pytest.mark.parametrize(
    "kind",
    ["bernoulli", *(pytest.param(k, marks=pytest.mark.slow) for k in ("hurdle", "variance"))],
)
def test_the_jackknife_is_that_of_refits(kind):
    refits = np.array([mixed(kind, DATA[DATA["id"] != i]).fit().coef for i in range(16)])
    se = mixed(kind).fit().table("jackknife")["se"]
    np.testing.assert_allclose(se, refits.std(0) * np.sqrt(15), rtol=5e-3)


def test_a_summary_says_that_few_clusters_make_intervals_too_narrow():
    for data, few in ((DATA, True), (subjects_and_items(40), False)):
        assert (
            "so few clusters" in " ".join(mixed("bernoulli", data).fit().summary().split())
        ) == few


def test_the_bootstrap_gives_each_copy_of_a_cluster_its_own_effects():
    fit = mixed("nested").fit()
    design = design_of(fit.model)
    twice = pd.concat([DATA, DATA.assign(id=DATA["id"] + 16)], ignore_index=True)
    copies = design.likelihood.take(np.arange(16).repeat(2))
    value = copies.value_and_score(design.to_working @ fit.coef.to_numpy())[0]
    assert value == pytest.approx(mixed("nested", twice).loglik_and_score(fit.coef)[0], abs=1e-3)
    bootstrap = fit.bootstrap(8, **QUIET)
    assert bootstrap.failures.empty and (bootstrap.draws["mean"].std() < 2 * fit.se["mean"]).all()


@pytest.mark.slow
def test_the_parametric_bootstrap_draws_crossed_effects_anew():
    formula = "y ~ x + (1 | item)"
    small, large = (
        gzt.Model(text, subjects_and_items(), cluster="id").fit()
        for text in (formula, f"{formula} + (1 | id)")
    )
    test = gzt.bootstrap_lrt(small, large, 39, **QUIET)
    assert test.failures.empty and test.pvalue == 1 / 40
    assert 0.3 < (test.draws < 1e-3).mean() < 0.8  # about half the null fits are on the boundary


@pytest.mark.parametrize(("cov", "reason"), [("kr", "numerically"), ("cr2", 'use "cr0"')])
def test_what_assumes_a_linear_model_is_refused(cov, reason):
    with pytest.raises(ValueError, match=reason):
        mixed("variance").fit().table(cov)


def test_a_term_of_the_zeros_that_rests_on_one_cluster_is_named():
    with pytest.warns(gzt.GZTWarning, match="rest on one cluster"):
        mixed("hurdle", hurdle="~ I(id == 1)", data=DATA.assign(inflated=DATA["t"])).fit().cov(
            "cr0"
        )


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_what_needs_independent_clusters_is_refused_with_crossed_terms(family):
    fit = gzt.Model("event ~ x + (1 | id) + (1 | item)", DATA, cluster="id", family=family).fit()
    reason = r"needs independent clusters, but '\(1 \| item\)' spans them"
    for cov in ("cr0", "cr2", "jackknife"):
        with pytest.raises(ValueError, match=reason):
            fit.table(cov)
    with pytest.raises(ValueError, match=reason):
        fit.bootstrap(5, **QUIET)


@pytest.mark.parametrize("case", PEERS["satterthwaite"])
def test_crossed_fits_have_the_degrees_of_freedom_of_lmertest(case):
    peer = PEERS["satterthwaite"][case]
    fit = gzt.Model(peer["formula"], unbalanced()).fit(reml=peer["reml"])
    assert fit.se.isna().any() == ("at_zero" in case)
    for column in ("se", "df"):
        np.testing.assert_allclose(fit.table().loc["mean", column], peer[column], rtol=1e-3)


@pytest.mark.parametrize("name", ["simulated", "penicillin", "words"])
def test_crossed_fits_have_the_adjustment_of_pbkrtest(name, request):
    peer = PEERS["kenward_roger"][name]
    data = unbalanced()
    if name != "simulated":
        data = pd.read_csv(request.getfixturevalue("shared") / "data" / f"{name}.csv")
    table = gzt.Model(peer["formula"], data).fit(reml=True).table("kr").loc["mean"]
    np.testing.assert_allclose(table["se"], peer["se"], rtol=1e-4)
    if name != "simulated":  # where the observed information is not pbkrtest's expected one
        np.testing.assert_allclose(table["df"], peer["df"], rtol=1e-3)


def test_pbkrtests_degrees_of_freedom_differ_only_by_its_expected_information():
    data = unbalanced()
    peer = PEERS["kenward_roger"]["simulated"]
    fit = gzt.Model(peer["formula"], data).fit(reml=True)
    x = np.column_stack([np.ones(len(data)), data[["x", "arm"]]])
    slopes = np.array([np.equal.outer(*[data[g].to_numpy()] * 2) for g in ("obs", "id", "item")])
    variances = np.append(np.exp(fit.coef["variance"]), fit.coef["random"] ** 2)
    inverse = np.linalg.inv(np.tensordot(variances, slopes, 1))
    weights = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    projection = inverse - inverse @ x @ weights
    moved = projection @ slopes
    expected = np.einsum("aij,bji->ab", moved, moved) / 2
    pulls = slopes @ projection @ data["y"].to_numpy()
    observed = pulls @ projection @ pulls.T - expected
    gradients = np.diagonal(weights @ slopes @ weights.T, axis1=1, axis2=2)
    for information, df in ((expected, peer["df"]), (observed, fit.table("kr").loc["mean", "df"])):
        spread = (gradients * np.linalg.solve(information, gradients)).sum(0)
        np.testing.assert_allclose(2 * (variances @ gradients) ** 2 / spread, df, rtol=2e-4)


def test_a_shrunk_factor_beside_a_crossed_term_has_the_errors_of_a_random_one():
    data = unbalanced().assign(y=lambda d: d["y"] + np.sin(d["t"]))
    shrunk, random = (
        gzt.Model(f"y ~ x + {term} + (1 | id) + (1 | item)", data, cluster="id").fit(reml=True)
        for term in ("shrink(C(t))", "(1 | t)")
    )
    ours, theirs = (fit.table().loc[[("mean", "x")], ["se", "df"]] for fit in (shrunk, random))
    pd.testing.assert_frame_equal(ours, theirs, rtol=5e-3)
    sds = [("random", f"sd(Intercept | {group})") for group in ("id", "item")]
    np.testing.assert_allclose(shrunk.se[sds], random.se[sds], rtol=1e-2)


def test_in_a_balanced_crossing_the_errors_of_the_variances_are_those_of_anova():
    """Each mean square is a scaled χ². With three items REML has two degrees of freedom left."""
    data = DATA.assign(y=DATA["y"] + 2 * (DATA["t"] == 0)).query("t < 3")
    fit = gzt.Model("y ~ 1 + (1 | id) + (1 | t)", data).fit(reml=True)
    sd = fit.coef["random", "sd(Intercept | t)"]
    residual = np.exp(fit.coef["variance", "Intercept"])
    variance = 2 * ((16 * sd**2 + residual) ** 2 / 2 + residual**2 / 30) / 16**2
    assert fit.se["random", "sd(Intercept | t)"] == pytest.approx(variance**0.5 / (2 * sd), 1e-4)


def test_the_exact_information_of_crossed_terms_is_that_of_one_cluster():
    parts = {"variance": "~ x", "correlation": "~ ar1(t)"}
    crossed = design_of(gzt.Model("y ~ (1 | id) + (x | item)", DATA, cluster="id", **parts))
    parts["correlation"] = "~ ar1(t, within=id)"
    whole = gzt.Model("y ~ (1 | id) + (x | item)", DATA.assign(all=1), cluster="all", **parts)
    theta = np.array([0, 0.2, 0.3, 0.4, 0.9, 0.8, 0.2, 0.5])
    covariance = crossed.likelihood.moments(crossed.to_working @ theta).covariance
    units = crossed.to_working[1:, 1:]
    information = units.T @ exact_information(covariance) @ units
    np.testing.assert_allclose(information, whole.information(theta)[1:, 1:], atol=1e-8)
