"""The observed information and the route for clusters that are alike, each against its twin."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from support import clustered

import bayes_gzt as gzt
from bayes_gzt.design import encoder
from bayes_gzt.estimation import information
from bayes_gzt.likelihood import mean_information, observed

MODELS = {
    "pairs": ("y ~ x", {"variance": "~ x", "correlation": "~ gap(t)"}),
    "classes": ("y ~ x", {"variance": "~ x + g", "correlation": "~ same(g)"}),
    "independent": ("y ~ x", {"variance": "~ x", "correlation": "~ 0"}),
    "random": ("y ~ x + (x | id) + (1 | id:g)", {"variance": "~ t"}),
    "structure": ("y ~ x", {"variance": "~ x", "correlation": "~ exponential(t, nugget=True)"}),
    "all": (
        "y ~ x + (1 | id)",
        {"variance": "~ t", "correlation": "~ exchangeable(within=g) + gap(t)"},
    ),
}
WAYS = {
    "ml": ({}, {}),
    "reml": ({}, {"reml": True}),
    "t": ({"family": "t"}, {}),
    "t with a log link": ({"family": "t", "df": 4, "link": "log"}, {}),
    "held": ({}, {"reml": True, "fixed": {("variance", "Intercept"): 0.3}}),
}


def heavy():
    data = clustered(1, 60)
    mixing = np.sqrt(5 / np.random.default_rng(0).chisquare(5, 60))[data["id"]]
    return data.assign(y=5 + data["x"] + (data["y"] - 3 - data["x"]) * mixing)


def assert_same_covariance(found, expected, tolerance):
    sd = np.sqrt(np.diag(expected)) + 1e-100
    assert np.abs((found - expected) / np.outer(sd, sd)).max(axis=None) < tolerance


def by_each_route(monkeypatch, model, **options):
    found = []
    monkeypatch.setattr(information, "_STEP", 1e-5)  # a pivot near zero bends the score sharply
    for analytic in (True, False):
        monkeypatch.setattr(observed, "suits", lambda *_, answer=analytic: answer)
        found.append(model.fit(**options).cov("observed"))
    return found


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "all")) for name in MODELS]
)
def test_analytic_information_equals_differences(monkeypatch, name, way):
    (formula, parts), (family, options) = MODELS[name], WAYS[way]
    model = gzt.Model(formula, heavy(), cluster="id", **parts, **family)
    assert_same_covariance(*by_each_route(monkeypatch, model, **options), 2e-5)


def test_shards_add_up(monkeypatch):
    formula, parts = MODELS["random"]
    model = gzt.Model(formula, heavy(), cluster="id", **parts)
    whole = model.fit(reml=True).table("kr")
    monkeypatch.setattr(observed, "_MOST_VALUES", 700)
    monkeypatch.setattr(mean_information, "_MOST_VALUES", 700)
    pd.testing.assert_frame_equal(model.fit(reml=True).table("kr"), whole, rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "correlation"),
    [("", "~ 0 + pair(age)"), ("", "~ same(late)"), (" + (age | Subject)", "~ 0")],
)
def test_clusters_that_share_a_covariance_give_the_same_errors(monkeypatch, formula, correlation):
    data = gzt.datasets.orthodont().drop(index=[3, 7, 21, 70]).assign(late=lambda d: d["age"] > 10)
    parts = {"cluster": "Subject", "variance": "~ Sex", "correlation": correlation}
    model, tables = gzt.Model(f"distance ~ Sex * age{formula}", data, **parts), []
    for choice in (lambda likelihood, _: mean_information._alike(likelihood), lambda *_: None):
        monkeypatch.setattr(mean_information, "_quicker_sets", choice)
        tables.append(pd.concat([model.fit(reml=True).table("kr"), model.fit().table()]))
    pd.testing.assert_frame_equal(*tables, rtol=1e-8)


@pytest.mark.parametrize("cov", ["observed", "kr", "jackknife"])
def test_long_series_give_the_errors_of_dense_ones(monkeypatch, cov):
    rng, tables = np.random.default_rng(0), []
    data = pd.DataFrame({"id": np.repeat(range(5), 70), "t": np.tile(range(70), 5)})
    data["y"] = signal.lfilter([1], [1, -0.6], rng.normal(size=len(data)))
    for longest in (encoder.LONGEST_DENSE, 100):
        monkeypatch.setattr(encoder, "LONGEST_DENSE", longest)
        model = gzt.Model("y ~ t", data, cluster="id", variance="~ t", correlation="~ ar1(t)")
        tables.append(model.fit(reml=True).table(cov)[["se", "df"]])
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)
