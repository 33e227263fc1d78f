"""Means of a transformed response, taken back: against emmeans and closed forms."""

import json
import math
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from means_data import trial
from scipy import special, stats
from support import ROOT

import bayes_gzt as gzt
from bayes_gzt.cli import main

PEER = json.loads((ROOT / "tests/peers/transforms.json").read_text())
LIMITS = ["lower", "upper"]
# The first two raise outside their domain, and the last looks at the other rows.
NAMESPACE = {
    "boxcox": lambda y: stats.boxcox(y, -0.5),
    "one_by_one": np.vectorize(math.log),
    "rank": stats.rankdata,
}
DATA = trial().assign(p=lambda d: d["y"] / 40)


@cache
def fitted(response, **options):
    options = {"cluster": "id", "correlation": "~ 0", "namespace": NAMESPACE} | options
    return gzt.Model(f"{response} ~ arm", DATA, **options).fit()


def both_scales(fit, factor="arm", **options):
    return fit.means(factor, **options), fit.means(factor, scale="response", **options)


def two_groups(response, first, second):
    data = pd.DataFrame({"y": [*first, *second], "g": ["a"] * len(first) + ["b"] * len(second)})
    return gzt.Model(f"{response} ~ g", data.assign(id=data.index), cluster="id", correlation="~ 0")


@pytest.mark.parametrize("response", PEER)
def test_means_and_differences_match_emmeans(response):
    fit = gzt.Model(f"{response} ~ arm + site + (1 | id)", DATA, cluster="id").fit(reml=True)
    means, peer = fit.means("arm", scale="response"), np.array(PEER[response]["means"])
    np.testing.assert_allclose(means.table[["estimate", "se", "df"]], peer[:, :3], rtol=2e-4)
    np.testing.assert_allclose(means.table[LIMITS], np.sort(peer[:, 3:]), rtol=1e-5)
    differences = means.contrasts()[["estimate", "se"]]
    np.testing.assert_allclose(differences, PEER[response]["differences"], rtol=1e-4)


LOGS, BASE = np.log(DATA["y"]), DATA["base"]
# The response, its options, what is shown, and that as a function of η, which may be complex.
INVERSES = [
    ("I(log(y))", {}, "y", np.exp),
    ("log(100 * y)", {}, "y", lambda t: np.exp(t) / 100),
    ("-log(y)", {}, "y", lambda t: np.exp(-t)),
    ("log(50 - y)", {}, "y", lambda t: 50 - np.exp(t)),
    ("100 * y", {}, "y", lambda t: t / 100),
    ("I(y^2)", {}, "y", np.sqrt),
    ("np.arcsinh(y - 25)", {}, "y", lambda t: 25 + np.sinh(t)),
    ("log(y / 1e40)", {}, "y", lambda t: 1e40 * np.exp(t)),
    ("scale(log(y))", {}, "y", lambda t: np.exp(LOGS.mean() + LOGS.std() * t)),
    ("I((y - mean(base)) / sd(base))", {}, "y", lambda t: BASE.mean() + BASE.std() * t),
    ("qlogis(y / 40)", {}, "y", lambda t: 40 / (1 + np.exp(-t))),
    ("boxcox(y)", {}, "y", lambda t: (1 - t / 2) ** -2),
    ("one_by_one(y)", {}, "y", np.exp),
    ("sqrt(y)", {"link": "log"}, "y", lambda t: np.exp(2 * t)),
    ("1/y", {"family": "gamma"}, "y", lambda t: np.exp(-t)),
    ("I(1 - p)", {"family": "beta"}, "p", lambda t: 1 / (1 + np.exp(t))),
    ("I(days - 5)", {"family": "poisson"}, "days", lambda t: 5 + np.exp(t)),
    ("log(y / base)", {}, "y / base", np.exp),
    ("log(1 + 100 * y / base)", {}, "100 * y / base", np.expm1),
    ("I(y - base)", {}, "I(y - base)", lambda t: t),
    ("I(100 * (y / base - 1))", {}, "I(100 * (y / base - 1))", lambda t: t),
    ("I(y > 25)", {}, "I(y > 25)", lambda t: t),
    ("round(y)", {"family": "poisson"}, "round(y)", np.exp),
]


@pytest.mark.parametrize(("response", "options", "label", "inverse"), INVERSES)
def test_means_match_closed_forms(response, options, label, inverse):
    link, shown = both_scales(fitted(response, **options))
    eta, table = link.table["estimate"].to_numpy(), shown.table
    slope = inverse(eta + 1e-30j).imag / 1e-30
    assert shown.label == label
    np.testing.assert_allclose(table["estimate"], inverse(eta), rtol=1e-11)
    np.testing.assert_allclose(table["se"], abs(slope) * link.table["se"], rtol=1e-8)
    np.testing.assert_allclose(table[LIMITS], np.sort(inverse(link.table[LIMITS])), rtol=1e-11)


def test_a_linear_transform_changes_nothing():
    plain, scaled = (fitted(y).means("arm", scale="response") for y in ("y", "I(3 - 100 * y)"))
    pd.testing.assert_frame_equal(scaled.table, plain.table, rtol=1e-6)
    pd.testing.assert_frame_equal(scaled.contrasts(), plain.contrasts(), rtol=1e-5)
    assert "not arithmetic" not in repr(scaled)


@pytest.mark.parametrize(
    ("response", "same"),
    [
        *[(y, "log(y)") for y in ("log(y, 10)", "I(log(y))", "-log(y)", "scale(log(y / 7))")],
        *[(y, "qlogis(p)") for y in ("log((1 - p) / p)", "qlogis(y / 40)")],
    ],
)
def test_ratios_do_not_depend_on_the_spelling(response, same):
    expected = fitted(same).means("arm").contrasts(ratios=True)
    np.testing.assert_allclose(expected["estimate"], np.exp(fitted(same).coef["mean"].iloc[1:]))
    for means in both_scales(fitted(response)):
        pd.testing.assert_frame_equal(means.contrasts(ratios=True), expected, rtol=1e-5)


def test_ratios_under_a_link_are_of_what_the_table_shows():
    link, shown = both_scales(fitted("1/y", family="gamma"))
    ratios = (shown.table["estimate"] / shown.table["estimate"].iloc[0]).iloc[1:]
    np.testing.assert_allclose(shown.contrasts(ratios=True)["estimate"], ratios)
    np.testing.assert_allclose(link.contrasts(ratios=True)["estimate"], 1 / ratios)
    with pytest.raises(ValueError, match="no ratio of y"):
        both_scales(fitted("I(y + 1)", family="gamma"))[1].contrasts(ratios=True)
    with pytest.raises(ValueError, match="nothing added to y"):
        fitted("log(1 + y)").means("arm").contrasts(ratios=True)


@pytest.mark.parametrize(
    ("response", "reason"),
    [
        ("I((y - 25)^2)", "both rises and falls"),
        ("I(1 / (y - 25))", "both rises and falls"),
        ("abs(y - base)", "values of y - base it both rises and falls"),
        ("round(y, 2)", "it is flat"),
        ("pmin(y, 25)", "it is flat near 25"),
        ("rank(y)", "depends on the other rows"),
        ("log(y) - log(base)", "several columns"),
        ("I(y / np.max([y, base], axis=0) + y)", "several columns|other rows"),
    ],
)
def test_a_response_with_no_inverse_is_refused(response, reason):
    assert fitted(response).means("arm").table.notna().all().all()
    with pytest.raises(ValueError, match=reason):
        fitted(response).means("arm", scale="response")


@pytest.mark.parametrize("response", ["sqrt(y)", "sqrt(y + 3/8)", "log(1 + y)", "np.arcsinh(y)"])
def test_limits_of_counts_are_not_negative(response):
    link, shown = both_scales(two_groups(response, [0, 0, 0, 1], [1, 30, 4, 90]).fit(), "g")
    assert link.table.loc["a", "lower"] < 0
    assert shown.table.loc["a", "lower"] == 0 < shown.table.loc["a", "estimate"]


def test_limits_stop_where_the_transform_does():
    angles = two_groups("asin(sqrt(y))", [0, 0, 0.3, 0.01], [1, 1, 0.6, 0.99]).fit()
    table = angles.means("g", scale="response", level=0.99).table
    assert (table.loc["a", "lower"], table.loc["b", "upper"]) == (0, pytest.approx(1, abs=1e-15))
    link, shown = both_scales(two_groups("1/y", [1, 2, 0.5, 4], [50, 90, 20, 70]).fit(), "g")
    assert link.table.loc["b", "lower"] < 0
    assert shown.table.loc["b", LIMITS].tolist() == [
        pytest.approx(1 / link.table.loc["b", "upper"]),
        np.inf,
    ]
    link, shown = both_scales(two_groups("I(y^2)", [4, 3, 3.5, 3], [5, 20, 9, 30]).fit(), "g")
    assert link.table.loc["a", "lower"] < 0 and shown.table.loc["a", "lower"] == 0


def test_a_mean_beyond_the_transform_is_infinite_and_spoils_no_other():
    fit = gzt.Model("1/y ~ base", DATA, cluster="id").fit()
    with pytest.warns(gzt.GZTWarning, match="1 mean of 1 / y may lie beyond"):
        means = fit.means("base", at={"base": [30, 40, 900]}, scale="response")
    assert np.isinf(means.table["estimate"]).tolist() == [False, False, True]
    assert means.contrasts()[["estimate", "se"]].isna().sum(axis=1).tolist() == [0, 2]


def test_limits_of_a_score_stay_among_the_levels():
    grades = two_groups("y", [1] * 9 + [2], [1, 2, 3, 3] + [3] * 6).update(family="ordinal")
    table = grades.fit().means("g", scale="response").table
    assert table.loc["a", "estimate"] - 1.96 * table.loc["a", "se"] < 1
    assert (table.loc["a", "lower"], table.loc["b", "upper"]) == (1, 3)


def test_saved_results_and_the_command_line(tmp_path, capsys):
    fit, path = fitted("scale(1 / y)", namespace=None), str(tmp_path / "fit.gzt")
    means = fit.means("arm", scale="response")
    harmonic = DATA.groupby("arm", observed=True)["y"].agg(stats.hmean)
    np.testing.assert_allclose(means.table["estimate"], harmonic)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(means)).table, means.table)
    fit.save(path)
    assert main(["means", path, "--means", "arm", "--scale", "response", "--json"]) == 0
    printed = pd.DataFrame(json.loads(capsys.readouterr().out)["means"])
    np.testing.assert_allclose(printed[list(means.table)], means.table)


@pytest.mark.slow
def test_a_posterior_takes_each_draw_back():
    post = fitted("log((1 - p) / p)").model.sample(sampler="laplace", seed=1)
    beta = post.idata.posterior["beta"].to_numpy().reshape(-1, 3)
    means, high = post.means("arm", scale="response"), special.expit(-beta[:, 0] - beta[:, 2])
    expected = [high.mean(), high.std(ddof=1), *np.quantile(high, [0.025, 0.975])]
    np.testing.assert_allclose(means.table.loc["high"], expected)
    row = means.contrasts(ratios=True).loc["low / placebo", ["estimate", "p_greater"]]
    np.testing.assert_allclose(row, [np.exp(-beta[:, 1]).mean(), (beta[:, 1] < 0).mean()])


@pytest.mark.slow
def test_draws_beyond_the_transform_leave_the_limits():
    post = two_groups("1/y", [1, 2, 0.5, 4] * 8, [50, 90, 20, 70] * 8).sample(
        sampler="laplace", seed=1
    )
    with pytest.warns(gzt.GZTWarning, match="beyond what any value of y gives"):
        link, shown = both_scales(post, "g")
    expected = [1 / link.table.loc["b", "upper"], np.inf]
    np.testing.assert_allclose(shown.table.loc["b", LIMITS], expected, rtol=1e-3)
