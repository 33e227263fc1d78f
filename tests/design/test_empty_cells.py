"""Empty cells and nested factors, against lmerTest and emmeans; and several outcomes."""

import json
import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from mixed_trial import mixed_trial
from scipy import linalg, stats
from support import ROOT

import bayes_gzt as gzt

pytestmark = pytest.mark.filterwarnings("ignore:Some columns are aliased|.* cannot be estimated")

PEER = json.loads((ROOT / "tests/peers/mixed_means.json").read_text())
DATA = mixed_trial()
THREE = ["estimate", "se", "df"]
CROSSED = "y ~ base + site + arm * factor(week) + (1 | id)"
CASES = {
    "last_cell": (CROSSED, "arm != 'high' or week != 12"),
    "first_cell": (CROSSED, "arm != 'placebo' or week != 2"),
    "three": (
        "y ~ arm * site * smoker + arm * base + (1 | id)",
        "(arm != 'low' or site != 'b') and (arm != 'high' or site != 'a' or not smoker)",
    ),
    "nested": ("y ~ arm + site / clinic + (1 | id)", "id >= 0"),
}
HOLED = DATA.query(CASES["last_cell"][1])


@cache
def fitted(name):
    formula, rows = CASES[name]
    return gzt.Model(formula, DATA.query(rows)).fit(reml=True)


def assert_same(table, peer):
    np.testing.assert_allclose(table[THREE], np.array(peer, float), rtol=1e-3)


@pytest.mark.parametrize("name", ["last_cell", "first_cell"])
def test_an_empty_cell_matches_lmertest_and_emmeans(name):
    fit, peer = fitted(name), PEER[name]
    assert_same(fit.table().loc["mean"], peer["coefficients"])
    assert fit.loglik == pytest.approx(peer["criterion"][0], abs=1e-5)
    cells = fit.means("arm", by="week")
    assert_same(cells.table, peer["cells"])
    assert_same(cells.contrasts(), peer["differences"])
    assert_same(fit.means("arm").table, peer["arms"])
    with pytest.warns(gzt.GZTWarning, match="3 means cannot be estimated"):
        sites = fit.means("site")
    assert_same(sites.contrasts(), peer["sites"])  # in which the empty cell cancels
    assert fit.trends("base").table["estimate"].item() == pytest.approx(fit.coef["mean", "base"])


@pytest.mark.parametrize("name", ["last_cell", "first_cell", "three"])
def test_tests_of_terms_match_lmertest(name):
    peer = PEER[name] if name == "three" else PEER[name]["tests"]
    for kind, expected in enumerate(peer, 1):
        table = fitted(name).anova(type=kind)
        np.testing.assert_allclose(table.iloc[:, :3], np.array(expected, float), rtol=2e-3)


@pytest.mark.slow
def test_nested_levels_are_averaged_within_their_nests():
    fit, peer = fitted("nested"), PEER["nested"]
    sites = fit.means("site")
    assert_same(sites.table, peer["sites"])
    assert_same(sites.contrasts(), peer["differences"])
    assert_same(fit.means("arm").table, peer["arms"])
    assert_same(fit.means("clinic").table, peer["clinics"])
    clinics = fit.means("clinic", weights="proportional").table["estimate"]
    by_rows = DATA["clinic"].map(clinics).groupby(DATA["site"]).mean()
    np.testing.assert_allclose(fit.means("site", weights="proportional").table["estimate"], by_rows)
    assert "'clinic' is nested in 'site'" in repr(sites)
    assert fit.means("clinic", by="site").table["estimate"].count() == 7
    renumbered = DATA.assign(clinic=DATA["clinic"].str[1:].radd("k"))
    for formula, data in [("site / clinic", renumbered), ("site + clinic", DATA)]:
        other = gzt.Model(f"y ~ arm + {formula} + (1 | id)", data).fit(reml=True)
        assert_same(other.means("site").table, peer["sites"])
    # Once the clinics are fitted, nothing is left to test of the sites.
    assert [other.anova(type=kind).loc["site", "df"] for kind in (1, 2, 3)] == [2, 0, 0]


@pytest.mark.slow
def test_a_nest_is_tested_by_the_means_of_its_levels():
    """lmerTest's types II and III miss that site:clinic contains site, and test single clinics."""
    fit = fitted("nested")
    sequential = np.array(PEER["nested"]["sequential"])
    np.testing.assert_allclose(fit.anova(type=1).iloc[:, :3], sequential, rtol=1e-3)
    np.testing.assert_allclose(fit.anova(type=2).loc["site"][:3], sequential[1], rtol=1e-3)
    cells = gzt.Model("y ~ 0 + clinic + arm + (1 | id)", DATA).fit(reml=True)
    a, b, c = (
        {("mean", f"clinic[{site}{j}]"): 1 / count for j in range(count)}
        for site, count in [("a", 3), ("b", 2), ("c", 2)]
    )
    less_a = {key: -weight for key, weight in a.items()}
    square = cells.wald([b | less_a, c | less_a]).statistic
    assert fit.anova().loc["site", "statistic"] == pytest.approx(square / 2, rel=1e-4)


def test_one_warning_names_the_columns_of_every_formula():
    options = {"variance": "~ arm * C(week)", "correlation": "~ 0 + pair(week):arm"}
    with pytest.warns(gzt.GZTWarning) as caught:
        model = gzt.Model("y ~ arm * C(week)", HOLED, cluster="id", **options)
    (message,) = [str(warning.message) for warning in caught]
    assert "mean formula, 'arm[T.high]:C(week)[T.12]'" in message
    assert "variance formula" in message and "correlation formula" in message
    assert list(model.terms.get_level_values("part")).count("correlation") == 7


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ clinic + site", "put this one first"),
        ("y ~ arm * C(week) + base + I(2 * base)", "aliased with 'base'"),
        ("y ~ base * days + I(base * days)", "'base:days' is aliased"),
    ],
)
def test_a_term_that_only_repeats_others_is_a_mistake(formula, message):
    with pytest.raises(ValueError, match=message):
        gzt.Model(formula, HOLED, cluster="id")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_rows_in_an_empty_cell_are_not_predicted(family):
    options = {"cluster": "id", "family": family, "correlation": "~ 0"}
    data = DATA.query(CASES["first_cell"][1])
    fit = gzt.Model("count ~ arm * C(week)", data, **options).fit()
    observed = data.groupby(["arm", "week"], observed=False)["count"].mean()
    predicted = fit.predict(observed.index.to_frame())
    np.testing.assert_allclose(predicted["mean"], observed, rtol=1e-6)
    with pytest.raises(ValueError, match=r"mean cannot be estimated at row \d+"):
        fit.log_density(DATA)


def test_pairs_in_an_empty_cell_are_refused():
    fit = gzt.Model("y ~ week", HOLED, cluster="id", correlation="~ 0 + pair(week):arm").fit()
    with pytest.raises(ValueError, match=r"correlation cannot be estimated at row \d+ and row"):
        fit.log_density(DATA)


def test_ratios_can_be_estimated_where_differences_cannot():
    options = {"cluster": "id", "family": "poisson", "correlation": "~ 0"}
    fit = gzt.Model("count ~ male + arm * C(week)", HOLED, **options).fit()
    means = fit.means("male", scale="response")
    assert means.contrasts().isna().all(axis=None)
    ratio = means.contrasts(ratios=True)["estimate"].item()
    assert ratio == pytest.approx(np.exp(fit.coef["mean", "male"]))


@pytest.mark.slow
def test_a_slope_needs_a_covariate_that_varies():
    data = DATA.assign(dose=DATA["days"] * (DATA["arm"] != "placebo"))
    fit = gzt.Model("y ~ arm * dose + (1 | id)", data).fit()
    assert fit.trends("dose", by="arm").table["estimate"].isna().tolist() == [True, False, False]
    assert fit.means("arm", at={"dose": 0}).table["estimate"].notna().all()


@pytest.mark.slow
def test_tests_count_the_kept_columns_and_files_keep_the_model(tmp_path):
    fit = gzt.Model("y ~ arm * C(week) + (1 | id)", HOLED).fit()
    additive = gzt.Model("y ~ arm + C(week) + (1 | id)", HOLED).fit()
    cells = gzt.Model("y ~ interaction(arm, week) + (1 | id)", HOLED).fit()
    assert fit.loglik == pytest.approx(cells.loglik)
    assert gzt.lrt(additive, fit).df == fit.drop1("mean")["df"].item() == 3
    fit.save(tmp_path / "fit.gzt")
    for copy in (gzt.load(tmp_path / "fit.gzt"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(copy.means("arm", "week").table, fit.means("arm", "week").table)


BETWEEN = np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]])
KRONECKER = "~ ar1(t, within=outcome) + same(t):pair(outcome)"


def three_outcomes(n=40):
    matrix = np.kron(linalg.toeplitz(0.6 ** np.arange(4)), BETWEEN)
    values = np.random.default_rng(0).multivariate_normal(np.zeros(12), matrix, n)
    data = pd.DataFrame(values.reshape(-1, 3) * [1, 2, 3], columns=["pain", "mood", "sleep"])
    return data.assign(id=np.arange(4 * n) // 4, t=np.arange(4 * n) % 4)


def test_the_kronecker_formula_equals_the_product():
    long = gzt.to_long(three_outcomes(), ["pain", "mood", "sleep"], outcome="outcome")
    options = {"cluster": "id", "variance": "~ outcome", "correlation": KRONECKER}
    with pytest.warns(gzt.GZTWarning, match="aliased") as caught:
        fit = gzt.Model("value ~ 0 + outcome", long, **options).fit()
    assert len(caught) == 1
    matrix = fit.correlation(0).to_numpy()
    over_time = linalg.toeplitz(fit.components().loc["rho", "estimate"] ** np.arange(4))
    np.testing.assert_allclose(matrix, np.kron(over_time, matrix[:3, :3]), atol=1e-8)
    np.testing.assert_allclose(matrix[:3, :3], BETWEEN, atol=0.15)
    normal = stats.multivariate_normal(np.tile(fit.coef["mean"], 4), fit.covariance(0))
    density = normal.logpdf(long["value"].to_numpy().reshape(-1, 12)).sum()
    assert fit.loglik == pytest.approx(density)


@pytest.mark.slow
def test_an_outcome_that_is_repeated_at_one_time_is_still_noticed():
    long = gzt.to_long(three_outcomes(), ["pain", "mood", "sleep"], outcome="outcome")
    correlation = "~ 0 + same(t):pair(outcome) + same(outcome):pair(t)"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gzt.Model("value ~ 1", long, cluster="id", correlation=correlation)
        assert len(caught) == 1
        gzt.Model("value ~ 1", pd.concat([long, long[:1]]), cluster="id", correlation=correlation)
    assert any("more than once in cluster 0" in str(warning.message) for warning in caught)


def test_outcomes_are_stacked_from_columns_or_from_stems():
    data = pd.DataFrame({"id": [1, 1], "t": [0, 4], "il8": [1.0, 2.0], "il6": [3.0, np.nan]})
    long = gzt.to_long(data, ["il8", "il6"], outcome="marker", value="y")
    assert long.columns.tolist() == ["id", "t", "marker", "y"]
    assert long["marker"].cat.categories.tolist() == long["marker"][:2].tolist() == ["il8", "il6"]
    np.testing.assert_array_equal(long[["t", "y"]].T, [[0, 0, 4, 4], [1, 3, 2, np.nan]])
    wide = {"id": [1], "bp_0": [1.0], "bp_4": [2.0], "hr_0": [3.0], "hr_4": [np.nan]}
    for columns in (None, ["bp", "hr"]):
        other = gzt.to_long(wide, columns, time="t", outcome="marker", value="y")
        np.testing.assert_array_equal(other[["id", "t", "y"]], long[["id", "t", "y"]])
        assert other["marker"].tolist() == ["bp", "hr"] * 2
    with pytest.raises(ValueError, match="pass outcome="):
        gzt.to_long(three_outcomes(), ["pain", "mood"])
    with pytest.raises(ValueError, match="only 'il8'"):
        gzt.to_long(data, "il8", outcome="marker")
    with pytest.raises(ValueError, match="already have a column 't'"):
        gzt.to_long(data, ["il8", "il6"], outcome="t")
