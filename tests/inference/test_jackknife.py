"""The jackknife, against refits to the data frame less one cluster."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import clustered, dense_model

import bayes_gzt as gzt
from bayes_gzt.inference.errors import jackknife


def refitted(make, data, cluster="id"):
    """The covariance of the estimates of `make` without each cluster."""
    coefs = pd.DataFrame([make(data[data[cluster] != i]).coef for i in data[cluster].unique()])
    return coefs.cov() * (len(coefs) - 1) ** 2 / len(coefs)


def assert_close(found, expected, tolerance):
    sd = np.sqrt(np.diag(expected))
    assert np.abs((found - expected) / np.outer(sd, sd)).max(axis=None) < tolerance


@pytest.mark.parametrize(
    "make",
    [
        lambda data: dense_model(data).fit(),
        lambda data: dense_model(data).fit(reml=True, fixed={("variance", "x"): 0.1}),
        lambda data: dense_model(data, family="t", df=4, link="log").fit(),
        lambda data: gzt.Model("y ~ x + (1 | id)", data, cluster="id").fit(reml=True),
    ],
)
def test_few_clusters_equal_exact_refits(make):
    data = clustered(1, 14, smallest=3)
    fit = make(data)
    free = fit.se.notna()
    assert_close(fit.cov("jackknife").loc[free, free], refitted(make, data).loc[free, free], 3e-4)


@pytest.mark.parametrize(
    ("n", "tolerance"), [(120, 0.03), pytest.param(1500, 0.01, marks=pytest.mark.slow)]
)
def test_shortcuts_for_many_clusters_stay_close_to_refits(monkeypatch, n, tolerance):
    model = gzt.Model("y ~ x", clustered(2, n), cluster="id", variance="~ x")
    quick = model.fit(reml=True).cov("jackknife")
    monkeypatch.setattr(jackknife, "_FEW", n)
    assert_close(quick, model.fit(reml=True).cov("jackknife"), tolerance)


def test_balanced_means_give_the_t_test_and_hotellings(sleep):
    data = sleep[sleep["Days"] < 3]
    wide, n = data.pivot(index="Subject", columns="Days", values="Reaction"), 18
    fit = gzt.Model("Reaction ~ 0 + C(Days)", data, cluster="Subject").fit()
    table = fit.table("jackknife")
    expected = stats.ttest_1samp(wide, 0).confidence_interval()
    np.testing.assert_allclose(table.loc["mean", ["lower", "upper"]].T, expected, rtol=1e-5)
    assert (table["df"] == n - 1).all()
    away = wide.mean() - 255
    f = n * away @ np.linalg.solve(wide.cov(), away) * (n - 3) / (3 * (n - 1))
    test = fit.wald("mean", 255, cov="jackknife")
    assert test.df_denominator == n - 3
    assert test.pvalue == pytest.approx(stats.f.sf(f, 3, n - 3), rel=1e-3)


def test_bands_use_the_same_reference(sleep):
    fit = gzt.Model("Reaction ~ Days + (1 | Subject)", sleep, cluster="Subject").fit()
    limits = fit.table("jackknife").loc[("variance", "Intercept"), ["lower", "upper"]]
    found = fit.components(cov="jackknife").loc["sd(residual)", ["lower", "upper"]]
    np.testing.assert_allclose(found.astype(float), np.exp(limits / 2), rtol=1e-6)
    assert "jackknife" in str(fit.summary("jackknife"))


@pytest.mark.parametrize("reml", [False, True])
def test_a_coefficient_of_one_cluster_keeps_the_models_variance(reml):
    data = clustered(3, 12, smallest=3).assign(own=lambda d: 1.0 * (d["id"] == 5))

    def make(rows):
        formula = "y ~ x + own" if rows["own"].any() else "y ~ x"
        return gzt.Model(formula, rows, cluster="id").fit(reml=reml)

    fit, expected = make(data), refitted(make, data)
    with pytest.warns(gzt.GZTWarning, match="'own' are partly model-based.*cluster 5"):
        found = fit.cov("jackknife")
    others = found.index.drop(("mean", "own"))
    assert_close(found.loc[others, others], expected.loc[others, others], 3e-4)
    assert 0.8 < np.sqrt(found.loc["mean", "mean"].loc["own", "own"]) / fit.se["mean", "own"] < 1.3


def test_a_lone_cluster_is_found_among_many():
    data = clustered(4, 3000, largest=2).assign(own=lambda d: 1.0 * (d["id"] == 77))
    fit = gzt.Model("y ~ own", data, cluster="id").fit()
    with pytest.warns(gzt.GZTWarning, match="cluster 77"):
        np.testing.assert_allclose(fit.table("jackknife")["se"], fit.se, rtol=0.1)


def test_a_failed_refit_names_its_cluster():
    data = clustered(5, 8, smallest=3).assign(batch=lambda d: d["id"] < 2)
    data.loc[data["id"] == 0, "y"] = 3.0
    fit = gzt.Model("y ~ batch", data, cluster="id", variance="~ batch", correlation="~ 0").fit()
    with pytest.raises(ValueError, match="without cluster 1 failed"):
        fit.table("jackknife")


def test_a_boundary_fit_is_the_simpler_model():
    data = clustered(6, 12, smallest=3)
    data["y"] -= 0.9 * data.groupby("id")["y"].transform("mean")
    found = gzt.Model("y ~ x + (1 | id)", data, cluster="id").fit().table("jackknife")
    simpler = gzt.Model("y ~ x", data, cluster="id", correlation="~ 0").fit().table("jackknife")
    pd.testing.assert_frame_equal(found.loc[simpler.index], simpler, rtol=1e-3)
    assert found.loc["random", "se"].isna().all()


def test_a_refit_that_reaches_a_limit_is_reported():
    model = gzt.Model(
        "y ~ x", clustered(1, 30), cluster="id", correlation="~ exponential(t, nugget=True)"
    )
    with pytest.warns(gzt.GZTWarning, match="log_range ran to its limit"):
        assert "ran to its" in " ".join(str(model.fit().summary("jackknife")).split())


def test_too_few_clusters_are_refused(sleep):
    def fit(n):
        rows = sleep[sleep["Subject"].isin(sleep["Subject"].unique()[:n])]
        return gzt.Model("Reaction ~ C(Days)", rows, cluster="Subject", correlation="~ 0").fit()

    with pytest.raises(ValueError, match="at least 3"):
        fit(2).table("jackknife")
    with pytest.raises(ValueError, match="5 clusters are too few"):
        fit(5).wald("mean", cov="jackknife")


def test_a_copula_family_equals_exact_refits():
    def make(rows):
        parts = {"family": "bernoulli", "correlation": "~ exchangeable()"}
        return gzt.Model("y ~ x", rows, cluster="id", **parts).fit()

    data = clustered(1, 20, smallest=4).assign(y=lambda d: 1 * (d["y"] > 3))
    assert_close(make(data).cov("jackknife"), refitted(make, data), 3e-4)
