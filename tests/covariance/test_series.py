"""Long series by Kalman's filter, and alike clusters by their scatter, against the dense way."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit

import bayes_gzt as gzt
from bayes_gzt.api.model import design_of
from bayes_gzt.design import encoder
from bayes_gzt.estimation import shards
from bayes_gzt.estimation.identification import ordinary_point
from bayes_gzt.estimation.objective import Objective
from bayes_gzt.likelihood.pooled import pooled


def series(n=6, m=90, seed=0):
    """Irregular times, a level for each series, decay with a range of 3, and a nugget."""
    rng = np.random.default_rng(seed)
    steps = rng.integers(1, 4, (n, m))
    state = rng.normal(size=(n, m))
    for j in range(1, m):
        link = np.exp(-steps[:, j] / 3)
        state[:, j] = link * state[:, j - 1] + np.sqrt(1 - link**2) * state[:, j]
    data = pd.DataFrame({"id": np.repeat(np.arange(n), m), "t": steps.cumsum(1).ravel()})
    data["x"], data["g"] = rng.normal(size=n * m), rng.choice(["a", "b"], n * m)
    y = state + 0.5 * rng.normal(size=(n, m)) + 0.5 * rng.normal(size=(n, 1))
    data = data.assign(y=y.ravel() + data["x"], arm=data["id"] % 2)
    return data.sample(frac=1, random_state=0, ignore_index=True)


MODELS = [
    {"correlation": "~ ar1(t)", "variance": "~ x"},
    {"correlation": "~ exponential(t / 7)", "family": "t", "df": 6},
    {"correlation": "~ exponential(t // 3, nugget=True)", "missing": "marginalize"},
    {
        "correlation": "~ exponential(t, nugget=True, by=arm, within=g)",
        "formula": "y ~ x + (1 | id)",
    },
]


@pytest.mark.parametrize("options", MODELS)
def test_a_long_series_is_its_dense_twin(options, monkeypatch):
    data = series()
    data["y"] = data["y"].mask(data.index % 11 == 0)
    new, reml = data[data["y"].isna()], "family" not in options

    def results():
        fit = gzt.Model(data=data, cluster="id", **{"formula": "y ~ x"} | options).fit(reml=reml)
        tables = [
            fit.table("observed"),
            fit.table("cr0"),
            fit.predict(new, data),
            fit.mahalanobis(),
        ]
        tables += [fit.covariance(2), fit.correlation_intervals(2), fit.check().table["pvalue"]]
        assert "Fitted correlations" in fit.summary()
        return fit, [*tables, gzt.correlogram(fit, "t").table]

    fit, tables = results()
    monkeypatch.setattr(encoder, "LONGEST_DENSE", 1000)
    dense, expected = results()
    assert [design_of(f.model).likelihood.layout.places is None for f in (fit, dense)] == [0, 1]
    np.testing.assert_allclose(fit.loglik, dense.loglik, rtol=1e-11)
    for actual, twin in zip(tables, expected, strict=True):
        np.testing.assert_allclose(actual, twin, rtol=1e-4, atol=1e-5)
    theta = 0.9 * dense.coef
    np.testing.assert_allclose(
        fit.model.information(theta), dense.model.information(theta), rtol=1e-8, atol=1e-8
    )
    np.testing.assert_allclose(
        *(f.model.loglik_and_score(theta)[1] for f in (fit, dense)), rtol=1e-8
    )


def test_a_series_draws_and_whitens_with_a_root_of_its_matrix():
    likelihood = design_of(gzt.Model("y ~ x", series(1), cluster="id", **MODELS[2])).likelihood
    covariance, rows = likelihood.moments(ordinary_point(likelihood)).covariance, np.arange(90)
    root = covariance.root(np.eye(90), inverse=False)
    np.testing.assert_allclose(
        root.T @ root, covariance.between(rows[:, None], rows[None]), atol=1e-12
    )
    np.testing.assert_allclose(covariance.root(root, inverse=True), np.eye(90), atol=1e-10)


def test_very_long_series_need_no_dense_limit():
    data = series(3, 6000)
    fit = gzt.Model(
        "y ~ x + C(id)", data, cluster="id", correlation="~ exponential(t, nugget=True)"
    ).fit()
    components = fit.components().loc[["range", "nugget"]]
    assert (components["lower"] < [3, 0.2]).all() and (components["upper"] > [3, 0.2]).all()
    assert (components["upper"] < 1.4 * components["lower"]).all()


def test_a_tie_in_a_long_series_names_its_cluster():
    with pytest.raises(ValueError, match=r"cluster 0.*nugget=True"):
        gzt.Model("y ~ x", series(), cluster="id", correlation="~ exponential(t // 3)")


def trial(n=4000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(n), 3), "t": np.tile([0, 1, 3], n)})
    data["base"], data["arm"] = rng.normal(size=n)[data["id"]], data["id"] % 2
    level, slope = rng.normal(size=(2, n))[:, data["id"]]
    y = 1e3 + data["base"] + level + 0.4 * slope * data["t"] + rng.normal(size=3 * n)
    return data.assign(y=y.mask(rng.random(3 * n) < 0.02))


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {
            "formula": "y ~ base + t + offset(arm)",
            "variance": "~ arm",
            "correlation": "~ 0 + pair(t)",
            "missing": "marginalize",
        },
        {"formula": "y ~ base + t + (t | id)"},
    ],
)
def test_pooled_clusters_give_the_same_sums_and_fit(options, reml, monkeypatch):
    model = gzt.Model(data=trial(), cluster="id", **options)
    likelihood, fit = design_of(model).likelihood, model.fit(reml=reml)
    sums, phi = pooled(likelihood), design_of(model).to_working @ fit.coef + 0.02
    assert sums.rows == model.n_obs > 3 * sum(len(shard.y) for shard in sums.shards)
    both = [Objective(likelihood, reml, None, each) for each in (sums, None)]
    for actual, twin in zip(*(objective.value_and_score(phi) for objective in both), strict=True):
        np.testing.assert_allclose(actual, twin, rtol=1e-9)
    np.testing.assert_allclose(*(o.curvature(phi).information for o in both), rtol=1e-9, atol=1e-7)
    monkeypatch.setattr(shards, "pooled", lambda _: None)
    plain = model.fit(reml=reml)
    assert_same_fit(fit, plain)
    np.testing.assert_allclose(fit.table("cr0")["se"], plain.table("cr0")["se"], rtol=1e-6)


def test_one_pattern_of_many_clusters_fills_several_chunks():
    design = design_of(gzt.Model("y ~ t", trial(150_000).dropna(), cluster="id", family="t"))
    likelihood = design.likelihood
    assert len(likelihood.layout.classes) == 3 and len(likelihood.layout.divided.chunks) > 4
    phi, each = ordinary_point(likelihood), list(likelihood.shards(50_000))
    assert all(shard.layout.divided is shard.layout for shard in each)
    for k in range(2):
        expected = sum(shard.value_and_score(phi)[k] for shard in each)
        np.testing.assert_allclose(likelihood.value_and_score(phi)[k], expected, rtol=1e-10)


def test_the_bic_of_one_series_counts_its_rows():
    data = pd.DataFrame({"id": 1, "t": range(80), "y": np.random.default_rng(0).normal(size=80)})
    with warnings.catch_warnings(action="ignore", category=gzt.GZTWarning):
        model = gzt.Model("y ~ 1", data, cluster="id", correlation="~ ar1(t)")
        fit = model.fit()
        search = model.search_covariance("t", criterion="bic", progress=False)
    assert fit.bic == pytest.approx(-2 * fit.loglik + 3 * np.log(80))
    assert search.best.n_params == 2
    assert search.table.loc[0, "bic"] == pytest.approx(search.best.bic)
