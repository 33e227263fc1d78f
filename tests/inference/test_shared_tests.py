"""Tests and profiles with s() and shrink(), against random terms and fits with held values."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from shared_data import curved

import bayes_gzt as gzt

DATA = curved(n=30, rows=4, sites=6)
DATA = DATA.assign(
    visit=np.arange(len(DATA)) % 4, days=2000 + 365 * DATA["t"], x=np.cos(np.arange(len(DATA)))
)
HERE = {"seed": 0, "workers": 1, "progress": False}
slow = pytest.mark.slow


@cache
def fit_of(mean, variance="1", correlation="0", reml=False, cluster="id", scale=None):
    model = gzt.Model(
        f"y ~ {mean}", DATA, cluster=cluster, variance=variance, correlation=correlation
    )
    return model.fit(reml=reml, fixed=None if scale is None else {"scale": scale})


def held_deviance(fit, key, value):
    return 2 * (fit.loglik - fit.model.fit(reml=fit.reml, fixed={key: value}).loglik)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("time", ["t", "days"])
def test_a_line_is_a_smooth_with_a_scale_of_zero(time, reml):
    line, curve = fit_of(time, reml=reml), fit_of(f"s({time})", reml=reml)
    gain = held_deviance(fit_of("s(t)", reml=reml), "scale", 0)
    test = gzt.lrt(line, curve)
    assert (test.statistic, test.df, test.boundary) == (pytest.approx(gain), 1, 1)
    assert test.pvalue == pytest.approx(stats.chi2.sf(gain, 1) / 2)
    table = gzt.compare({"curve": curve, "line": line})
    assert table.loc["line", "loglik"] == line.loglik
    assert table.loc["line", "delta_aic"] == pytest.approx(gain - 2)


@pytest.mark.parametrize("reml", [pytest.param(False, marks=slow), True])
def test_a_shrunk_factor_is_tested_ranked_and_profiled_as_a_random_term(reml):
    shrunk = fit_of("t + shrink(site)", reml=reml)
    random = fit_of("t + (1 | site)", reml=reml, cluster="site")
    ours = gzt.lrt(fit_of("t", reml=reml), shrunk)
    theirs = gzt.lrt(fit_of("t", reml=reml, cluster="site"), random)
    assert vars(ours) == pytest.approx(vars(theirs))
    table = gzt.compare({"shrunk": shrunk, "random": random})
    np.testing.assert_allclose(table[["aic", "bic"]], [[random.aic, random.bic]] * 2)
    parts = ["variance"] if reml else ["mean", "variance"]
    np.testing.assert_allclose(shrunk.profile(), random.profile([*parts, "random"]), atol=1e-4)


def test_a_scale_of_zero_has_the_profile_of_a_random_term():
    data = DATA.assign(y=DATA["y"] - DATA.groupby("site")["y"].transform("mean"))
    data["y"] *= 1e4
    shrunk = gzt.Model("y ~ shrink(site)", data, cluster="id", correlation="~ 0").fit()
    random = gzt.Model("y ~ (1 | site)", data, cluster="site").fit()
    assert shrunk.coef["scale"].item() == 0
    np.testing.assert_allclose(shrunk.profile("scale"), random.profile("random"), rtol=1e-4)
    scale = shrunk.components().loc["scale(shrink(site) in mean)"]
    assert scale.tolist() == pytest.approx([*random.profile("random").iloc[0], True], rel=1e-4)


@slow
def test_components_are_profiled_as_with_a_random_term():
    shrunk = fit_of("s(t) + shrink(site) + (1 | id)")
    random = fit_of("s(t) + (1 | site) + (1 | id)", cluster="site")
    ours, theirs = (
        fit.components(method="profile").loc[
            ["sd(Intercept | id)", "sd(residual)"], ["lower", "upper"]
        ]
        for fit in (shrunk, random)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


AR1 = "ar1(visit)"
PAIRS = "shrink(pair(visit))"


@pytest.mark.parametrize(
    ("small", "large", "df", "edges"),
    [
        (("1",), ("s(t)",), 2, 1),
        (("s(t)",), ("s(days) + x",), 1, 0),
        (("s(t)",), ("s(t) + shrink(site)",), 1, 1),
        (("t",), ("s(t) + shrink(site)",), 2, 2),
        (("t * arm",), ("arm + s(t, by=arm)",), 2, 2),
        (("shrink(site + arm)",), ("shrink(site) + shrink(arm)",), 1, 0),
        (("s(t)", "1", "0", False, "id", 0.5), ("s(t)",), 1, 0),
        (("s(t)", "1", "0", False, "id", 0.0), ("s(t)",), 1, 1),
        (("s(t)",), ("s(t)", "shrink(arm)"), 1, 1),
        (("s(t)", "t"), ("s(t)", "s(t, k=5)"), 1, 1),
        (("s(t)", "1", "1"), ("s(t)", "1", "shrink(arm)"), 1, 1),
        (("t", "1", AR1), ("t", "1", f"{AR1} + {PAIRS}"), 1, 1),
        (("t", "1", f"0 + {PAIRS}"), ("t", "1", f"{AR1} + {PAIRS}"), 1, 0),
        (("t", "shrink(site)", AR1), ("t + (1 | id)", "shrink(site)", AR1), 1, 1),
    ],
)
def test_the_reference_counts_scales(small, large, df, edges):
    test = gzt.lrt(fit_of(*small), fit_of(*large))
    assert (test.df, test.boundary) == (df, edges)


@pytest.mark.parametrize(
    ("small", "large", "part"),
    [
        (("s(t)",), ("arm + s(t, by=arm)",), "mean"),
        (("s(t)",), ("bs(t, df=9)",), "mean"),
        (("bs(t, df=9)",), ("s(t)",), "mean"),
        (("s(t, k=4)",), ("s(t) + x",), "mean"),
        (("shrink(site)",), ("site",), "mean"),
        (("arm",), ("shrink(arm) + x + t",), "mean"),
        (("shrink(s(t))",), ("s(t) + x",), "mean"),
        (("t",), ("s(t) + x", "1", "0", False, "id", 0.5), "mean"),
        (("t", "shrink(site)"), ("t", "site"), "variance"),
        (("t", "1", f"{AR1} + {PAIRS}"), ("t", "1", "0 + pair(visit)"), "correlation"),
        # Given their coefficients, each of these larger models can match the smaller one.
        (("t", "1", AR1), ("t", "1", f"exchangeable() + {PAIRS}"), "covariance"),
        (("t", "1", f"{AR1} + {PAIRS}"), ("t + x", "1", PAIRS), "covariance"),
        # And these can where the coefficients are zero.
        (
            ("t + (1 | id)", "shrink(site)"),
            ("t + x", "shrink(site)", "exchangeable()"),
            "covariance",
        ),
    ],
)
def test_nesting_is_that_of_the_marginal_models(small, large, part):
    with pytest.raises(ValueError, match=f"not nested: the {part}"):
        gzt.lrt(fit_of(*small), fit_of(*large))


def test_reml_needs_the_same_ordinary_terms():
    with pytest.raises(ValueError, match="means differ"):
        gzt.lrt(fit_of("1", reml=True), fit_of("s(t)", reml=True))
    with pytest.raises(ValueError, match="means differ"):
        gzt.compare({"a": fit_of("site", reml=True), "b": fit_of("shrink(site)", reml=True)})


@slow
def test_the_bootstrap_draws_shared_coefficients_from_their_prior():
    """A covariate of the sites explains their effects, which new effects do only by chance."""
    rng = np.random.default_rng(0)
    site = np.arange(96) % 12
    data = pd.DataFrame({"site": pd.Categorical(site), "z": site / 4, "id": np.arange(96) // 2})
    data["y"] = data["z"] + rng.normal(0, 0.3, 12)[site] + rng.normal(0, 0.5, 96)
    small, large = (
        gzt.Model(f"y ~ {mean} + shrink(site)", data, cluster="id", correlation="~ 0").fit()
        for mean in ("1", "z")
    )
    test = gzt.bootstrap_lrt(small, large, 40, **HERE)
    assert test.failures.empty and test.pvalue == 1 / 41
    # In this balanced design the statistic is that of a regression of the 12 sites' means.
    assert stats.kstest(10 * np.expm1(test.draws / 12), stats.f(1, 10).cdf).pvalue > 0.01


@slow
def test_the_bootstrap_of_a_line_against_a_smooth_by_reml():
    line, curve = fit_of("days", reml=True), fit_of("s(days)", reml=True)
    test = gzt.bootstrap_lrt(line, curve, 40, **HERE)
    assert test.failures.empty and test.statistic == gzt.lrt(line, curve).statistic
    assert 0.5 < (test.draws < 1e-6).mean() < 0.85


def test_the_cluster_bootstrap_is_refused():
    with pytest.raises(ValueError, match=r"cluster bootstrap is not valid with s\(\) or shrink"):
        fit_of("s(t)").bootstrap(10, **HERE)


def test_shared_coefficients_have_no_profile():
    fit = fit_of("s(t)")
    assert fit.profile("mean").index.tolist() == [("mean", "Intercept"), ("mean", "s(t)[line]")]
    with pytest.raises(ValueError, match="has no profile, since a fit integrates"):
        fit.profile("s(t)[1]")


@slow
def test_profiles_beside_shrunk_variances_and_correlations():
    fit = fit_of("s(t)", "s(t, k=5)", "gap(t) + shrink(site)")
    for key, row in fit.profile(
        ["gap(t)", "s(t, k=5) in variance", "shrink(site) in correlation"]
    ).iterrows():
        for end in row[["lower", "upper"]]:
            deviance = held_deviance(fit, key, end)
            critical = stats.chi2.ppf(0.95, 1)
            assert (
                deviance < critical if end == 0 else deviance == pytest.approx(critical, abs=0.01)
            )


def test_a_variance_that_shared_coefficients_give_has_no_profile():
    pairs = pd.concat([DATA.assign(copy="a"), DATA.assign(copy="b", id=DATA["id"] + 100)])
    model = gzt.Model("y ~ t", pairs, cluster="id", variance="~ shrink(copy)", correlation=AR1)
    fit = model.fit()
    plain = model.update(variance="~ 1").fit().components()
    assert fit.coef["scale"].item() == 0
    sds = fit.components().filter(like="residual", axis=0)
    np.testing.assert_allclose(sds["estimate"], plain.loc["sd(residual)", "estimate"], rtol=1e-5)
    assert not sds["boundary"].any()
    profiled = fit.components(method="profile")
    assert profiled.loc[sds.index, "lower"].isna().all() and profiled["lower"]["rho"] > -1


@slow
def test_the_error_of_laplaces_method_is_not_taken_for_a_local_maximum():
    rng = np.random.default_rng(1)
    group = np.arange(300) % 60
    data = pd.DataFrame({"id": range(300), "g": pd.Categorical(group), "x": rng.normal(size=300)})
    uniform = rng.random(300)
    predictor = -1 + 1.5 * data["x"] + rng.normal(0, 1.5, 60)[group]
    data["y"] = 1 * (uniform < stats.logistic.cdf(predictor))
    model = gzt.Model("y ~ x + shrink(g)", data, cluster="id", family="bernoulli", correlation="0")
    # lme4's glmer, whose likelihood this is, puts the maximum at a slope of 1.976.
    assert gzt.lrt(model.fit(fixed={"x": 1.976}), model.fit()).pvalue > 0.9
