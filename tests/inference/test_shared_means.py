"""Marginal means and F tests beside s() and shrink(): against mgcv, random terms and predict."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from smooth_trial import smooth_trial
from support import ROOT

import bayes_gzt as gzt

PEER = json.loads((ROOT / "tests/peers/smooth_means.json").read_text())
DATA = smooth_trial()
AT = {"t": [-1, 1, 4, 8]}  # the first and the last lie beyond the knots


def independent(formula, data=DATA, **options):
    return gzt.Model(formula, data, cluster="id", correlation="~ 0", **options)


def anova(fit, **options):
    with pytest.warns(gzt.GZTWarning, match=r"leave out '(s|shrink)\(.*Use smooths\(\)"):
        return fit.anova(**options)


@pytest.fixture(scope="module")
def curves():
    return independent("y ~ arm + g + x + s(t, by=arm)").fit(reml=True)


MEANS = {
    "arm_by_t": lambda fit: fit.means("arm", by="t", at=AT).table,
    "contrasts": lambda fit: fit.means("arm", by="t", at=AT).contrasts(),
    "arm": lambda fit: fit.means("arm").table,
    "g_over_arm_and_t": lambda fit: fit.means("g", at=AT).table,
    "proportional": lambda fit: fit.means("t", at=AT, weights="proportional").table,
}


@pytest.mark.parametrize("name", MEANS)
def test_means_are_those_of_emmeans_on_mgcvs_fit(curves, name):
    np.testing.assert_allclose(MEANS[name](curves)[["estimate", "se"]], PEER[name], rtol=1e-4)


def test_means_of_counts_are_near_mgcvs():
    """The two approximate the marginal likelihood of the scales differently."""
    fit = independent("count ~ arm + s(t, by=arm)", family="poisson").fit()
    table = fit.means("arm", by="t", at={"t": [1, 4]}, scale="response").table
    estimate, se = np.transpose(PEER["counts"])
    assert np.abs((table["estimate"] - estimate) / se).max() < 0.1
    np.testing.assert_allclose(table["se"], se, rtol=0.03)


def test_the_note_names_a_curve_that_averaging_hides(curves):
    assert "differences vary with 't'" in repr(curves.means("arm", at=AT))


def test_factors_that_meet_only_in_a_shrunk_term_are_averaged_together():
    data = DATA.assign(y=DATA["y"] + 3 * (DATA["g"] == "p") * (DATA["site"] == "s0"))
    fit = independent("y ~ arm + shrink(g:site)", data).fit()
    cells = pd.DataFrame(product("ab", "pqr", data["site"].unique()), columns=["arm", "g", "site"])
    expected = fit.predict(cells)["mean"].groupby(cells["arm"]).mean()
    np.testing.assert_allclose(fit.means("arm").table["estimate"], expected, rtol=1e-10)


@pytest.mark.parametrize("family", ["bernoulli", "ordinal", "gamma"])
def test_means_on_the_response_scale_are_predictions(family):
    y = {
        "bernoulli": DATA["y"] > 0,
        "ordinal": DATA["count"].clip(1, 4),
        "gamma": np.exp(DATA["y"]),
    }
    fit = independent("y ~ arm + s(t, k=5)", DATA.assign(y=y[family] * 1), family=family).fit()
    table = fit.means("arm", at={"t": 2}, scale="response").table
    predicted = fit.predict({"arm": ["a", "b"], "t": [2, 2]}, interval="confidence")
    np.testing.assert_allclose(table[["estimate", "se"]], predicted[["mean", "sd"]], rtol=1e-4)


def test_a_difference_that_is_shrunk_to_zero_has_no_interval():
    data = DATA.assign(y=DATA["y"] - DATA.groupby("g")["y"].transform("mean"))
    means = independent("y ~ shrink(g)", data).fit().means("g")
    assert means.table["se"].gt(0).all()
    with pytest.warns(gzt.GZTWarning, match="does not make them known"):
        contrasts = means.contrasts()
    assert contrasts["estimate"].eq(0).all()
    assert contrasts[["se", "lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize("kind", [2, 3])
def test_f_tests_beside_smooths_are_mgcvs(curves, kind):
    table = anova(curves, type=kind)
    assert table.index.tolist() == ["arm", "g", "x"]
    np.testing.assert_allclose(table[["statistic", "df"]], PEER["anova"], rtol=1e-4)


@pytest.mark.parametrize("kind", [2, 3])
def test_f_tests_beside_a_shrunk_factor_are_those_beside_a_random_term(kind):
    shrunk = independent("y ~ arm * g + x + shrink(site)").fit(reml=True)
    random = gzt.Model("y ~ arm * g + x + (1 | site)", DATA, cluster="site").fit(reml=True)
    columns = ["statistic", "df"]
    expected = random.anova(type=kind)[columns]
    pd.testing.assert_frame_equal(anova(shrunk, type=kind)[columns], expected, rtol=1e-4)


def test_a_mean_with_only_shared_terms_has_no_f_test():
    assert anova(independent("y ~ s(t)").fit()).empty
