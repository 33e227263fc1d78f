"""Comparisons with other software that need nothing outside the repository; see `peers`."""

import json

import common
import comparators
import malaria
import numpy as np
import pandas as pd
import peers
import pytest
from portable_data import clinic, schools
from scipy import stats
from support import ROOT, assert_matches_reference

import bayes_gzt as gzt

LITERAL, REPEATED, LEAGUE = (
    json.loads((ROOT / f"tests/peers/{name}.json").read_text())
    for name in ("literal", "repeated", "league")
)
NESTED = ["~ 1", "~ same(room)", "~ gap(t)", "~ same(room) + gap(t)"]


def school_model(correlation):
    return gzt.Model("y ~ x", schools(), cluster="id", variance="~ x", correlation=correlation)


@pytest.mark.parametrize("correlation", NESTED)
def test_the_papers_model_is_the_literal_one(correlation):
    assert_matches_reference(school_model(correlation).fit(), LITERAL[correlation])


def test_the_sleep_study_is_the_literal_one(sleep_fit):
    assert_matches_reference(sleep_fit, LITERAL["sleep"])


@pytest.mark.slow
def test_find_map_reaches_the_literal_maximum():
    assert_matches_reference(school_model(NESTED[-1]).fit(method="map"), LITERAL[NESTED[-1]])


def test_tests_and_the_search_follow_the_literal_likelihoods():
    logliks, full = np.array([LITERAL[name]["loglik"] for name in NESTED]), school_model(NESTED[-1])
    test = gzt.lrt(full.update(correlation="~ 1").fit(), full.fit())
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (logliks[3] - logliks[0]), 2), rel=1e-5)
    aics = 2 * np.array([5, 6, 6, 7]) - 2 * logliks
    found = full.search("correlation", criterion="aic", workers=1)
    np.testing.assert_allclose(found.table["aic"], np.sort(aics), atol=1e-6)
    assert found.best.aic == pytest.approx(aics.min(), abs=1e-6)


STRUCTURES = {
    "us": {"variance": "~ C(visit)", "correlation": "~ 0 + pair(visit)"},
    "csh": {"variance": "~ C(visit)", "correlation": "~ 1"},
    "cs": {"correlation": "~ 1"},
}


@pytest.mark.parametrize("name", REPEATED)
def test_repeated_measures_with_missed_visits(name):
    """The tolerances are those at which nlme's optimiser stops."""
    (structure, method), peer = name.split(), REPEATED[name]
    options = {"cluster": "id", "visits": "visit", **STRUCTURES[structure]}
    fit = gzt.Model("y ~ u + arm * C(visit)", clinic(), **options).fit(reml=method == "REML")
    table = fit.table().loc["mean"]
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-7)
    assert np.abs((table["estimate"] - peer["mean"]) / table["se"]).max() < 1e-4
    np.testing.assert_allclose(table[["se", "df"]].T, [peer["se"], peer["df"]], rtol=1e-4)
    np.testing.assert_allclose(fit.covariance(peer["cluster"]), peer["covariance"], rtol=1e-4)
    for cov in ("cr0", "cr2", "kr") if fit.reml else ("cr0", "cr2"):
        found = fit.table(cov).loc["mean", ["se", "df"]]
        np.testing.assert_allclose(found, peer[cov], rtol=1e-4, err_msg=cov)
    if fit.reml:
        means = fit.means("arm", by="visit", cov="kr").table[["estimate", "se", "df"]]
        np.testing.assert_allclose(means, peer["means"], rtol=1e-4)


def test_unstructured_over_ten_visits_with_dropout_has_a_closed_form():
    """With monotone dropout the likelihood is a product of regressions on the earlier visits."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(80, 10)).cumsum(1) + rng.normal(size=(80, 10))
    y[np.arange(10) >= rng.integers(3, 20, 80)[:, None]] = np.nan
    loglik = 0
    for visit in range(10):
        seen = y[~np.isnan(y[:, visit])]
        past = np.column_stack([np.ones(len(seen)), seen[:, :visit]])
        squares = np.linalg.lstsq(past, seen[:, visit])[1].item()
        loglik -= len(seen) * (np.log(2 * np.pi * squares / len(seen)) + 1) / 2
    data = pd.DataFrame(y).rename_axis(index="id", columns="visit").stack().dropna()
    options = {"cluster": "id", "visits": "visit", **STRUCTURES["us"]}
    fit = gzt.Model("y ~ C(visit)", data.reset_index(name="y"), **options).fit()
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)


# nlme's models, as our random term and correlation. Each may also have `varExp`.
TEXTBOOK = {
    "intercept": (" + (1 | id)", "~ 0"),
    "slope": (" + (t | id)", "~ 0"),
    "ar1": ("", "~ exponential(t)"),
    "ar1_nugget": ("", "~ exponential(t, nugget=True)"),
    "intercept_ar1": (" + (1 | id)", "~ exponential(t)"),
    "slope_ar1": (" + (t | id)", "~ exponential(t)"),
}


def league_data(name):
    if name == "clinic":
        return clinic()[["y", "t", "id"]]
    data = getattr(gzt.datasets, name)()
    y, t = (
        (data["Reaction"], data["Days"]) if "Days" in data else (data["distance"], data["age"] - 8)
    )
    return pd.DataFrame({"y": y, "t": t, "id": data["Subject"]})


@pytest.mark.parametrize("name", LEAGUE)
def test_no_textbook_model_ends_below_nlmes(name):
    """At a boundary nlme stops short, so we may end a little higher."""
    for key, peer in LEAGUE[name].items():
        term, correlation = TEXTBOOK[key.split()[0]]
        parts = {"variance": "~ t" if "varExp" in key else "~ 1", "correlation": correlation}
        fit = gzt.Model(f"y ~ t{term}", league_data(name), cluster="id", **parts).fit()
        assert -1e-6 < fit.loglik - peer["loglik"] < 0.01, key
        assert fit.aic + 2 * fit.loglik == pytest.approx(peer["aic"] + 2 * peer["loglik"]), key


@pytest.mark.slow
@pytest.mark.parametrize("name", LEAGUE)
def test_the_search_reaches_nlmes_best(name):
    model = gzt.Model("y ~ t", league_data(name), cluster="id")
    found = model.search_covariance(time="t", criterion="aic", progress=False, workers=1)
    assert found.best.aic < min(peer["aic"] for peer in LEAGUE[name].values()) + 1e-6


@pytest.mark.parametrize("name", ["modified_cholesky", "hyperspherical"])
def test_the_comparators_are_the_literal_ones(name):
    data = clinic()
    y, x, buckets = data["y"].to_numpy(), np.vander(data["t"], 2, increasing=True), []
    for rows in common.buckets(data, "id"):
        w = np.abs(common.differences(data["t"], rows))[..., None] ** np.arange(2)
        buckets.append(comparators.Bucket(y[rows], x[rows], x[rows], w))
    found = getattr(comparators, name)(buckets)
    assert found.loglik == pytest.approx(LITERAL[name]["loglik"], abs=1e-6)
    np.testing.assert_allclose([*found.variance, *found.dependence], LITERAL[name]["p"], atol=1e-4)


def test_only_the_comparators_move_with_the_order_of_rows():
    data, names = clinic(), malaria.Columns("y", "id", "t", ["t"])
    ordered, shuffled = (
        list(malaria.logliks(rows, names, "t").values())[:3]
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert shuffled[0] == pytest.approx(ordered[0], abs=1e-8)
    assert (np.abs(np.subtract(ordered, shuffled))[1:] > 0.1).all()


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_studies_mixed_model_is_lme4s(method):
    data, peer = schools(), LITERAL[f"lme4_{method}"]
    x = np.vander(data["x"], 2, increasing=True)
    model = peers.mixed_model(data["y"], x, data["id"], [data["room"]])
    fit = peers.fit_mixed(model, method == "reml", method="bfgs", gtol=1e-6)
    assert fit.llf == pytest.approx(peer["loglik"], abs=1e-5)
    np.testing.assert_allclose(fit.fe_params, peer["mean"], atol=1e-4)
