"""Marginal means, contrasts and tests of terms, against emmeans, lmerTest, car and mmrm."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from means_data import trial
from scipy import stats
from support import ROOT, reference

import bayes_gzt as gzt
from bayes_gzt.inference.marginal import multiplicity

PEER = json.loads((ROOT / "tests/peers/means.json").read_text())
FORMULAS = {
    "main": "y ~ base + site + smoker + male + arm * factor(week)",
    "crossed": "y ~ arm * site + site * smoker + arm * base + week",
    "curved": "y ~ arm * log(base) + poly(week, 2) + bs(days, df=4)",
    "logged": "log(y) ~ arm + site + offset(log(days) / 20)",
    "rooted": "sqrt(y + 1) ~ arm + site",
    "nested": "y ~ site / arm + base",
}


def fit_to(data, formula, **options):
    return gzt.Model(f"{formula} + (1 | id)", data, cluster="id", **options).fit(reml=not options)


@cache
def fitted(name):
    return fit_to(trial(), FORMULAS.get(name, name))


MEANS = {
    "equal": ("main", "arm", {"by": "week"}),
    "proportional": ("main", "arm", {"by": "week", "weights": "proportional"}),
    "kr": ("main", "arm", {"by": "week", "cov": "kr"}),
    "at": ("main", "arm", {"at": {"base": [30, 50], "week": [4, 12], "smoker": True, "male": 1}}),
    "at_proportional": ("main", "arm", {"at": {"site": ["a", "c"]}, "weights": "proportional"}),
    "several": ("main", ["arm", "smoker"], {"by": "week"}),
    "crossed": ("crossed", "arm", {"weights": "proportional"}),
    "crossed_at": ("crossed", "arm", {"by": "base", "at": {"base": [25, 55]}}),
    "curved": ("curved", "arm", {"by": "week", "at": {"week": [2, 7]}}),
    "logged": ("logged", "arm", {}),
    "logged_response": ("logged", "arm", {"scale": "response", "at": {"days": 1}}),
    "rooted": ("rooted", "arm", {"scale": "response"}),
    "nested": ("nested", "arm", {"by": "site"}),
}


@pytest.mark.parametrize("case", MEANS)
def test_means_match_emmeans(case):
    name, factor, options = MEANS[case]
    table, peer = fitted(name).means(factor, **options).table, np.array(PEER[case])
    assert list(table) == ["estimate", "se", "df", "lower", "upper"]
    np.testing.assert_allclose(table.drop(columns="df"), np.delete(peer, 2, 1), rtol=2e-5)
    # pbkrtest takes its degrees of freedom from the expected information; mmrm and we do not.
    if case != "kr":
        np.testing.assert_allclose(table["df"], peer[:, 2], rtol=1e-3)


CONTRASTS = {
    "control": {},
    "dunnett": {"adjust": "dunnett"},
    "dunnett_across": {"adjust": "dunnett", "across": True},
    "dunnett_pairs": {"kind": "pairwise", "adjust": "dunnett"},
    "tukey": {"kind": "pairwise", "adjust": "tukey"},
    "holm": {"kind": "pairwise", "adjust": "holm"},
    "bonferroni": {"control": "high", "adjust": "bonferroni"},
    "custom": {"kind": {"active": [-1, 0.5, 0.5], "dose": {"high": 1, "low": -1}}},
}
SHOWN = ["estimate", "se", "df", "lower", "upper", "pvalue"]


@pytest.mark.parametrize("case", CONTRASTS)
def test_contrasts_match_emmeans(case):
    means, peer = fitted("main").means("arm", by="week"), np.array(PEER[case])
    table = means.contrasts(**CONTRASTS[case])
    np.testing.assert_allclose(table[SHOWN[:3]], peer[:, :3], rtol=1e-4)
    # emmeans integrates the multivariate t at random, to about 0.001, and rounds its df down.
    limits, pvalue = (0.01, 1e-3) if "dunnett" in case else (1e-4, 1e-5)
    np.testing.assert_allclose(table[["lower", "upper"]], peer[:, 3:5], atol=limits)
    np.testing.assert_allclose(table["pvalue"], peer[:, 5], atol=pvalue)
    pd.testing.assert_frame_equal(table, means.contrasts(**CONTRASTS[case]), check_exact=True)


def test_ratios_and_differences_of_a_logged_response():
    means = fitted("logged").means("arm", at={"days": 1}, scale="response")
    ratios, differences = means.contrasts(ratios=True), means.contrasts()
    assert list(ratios.index) == ["low / placebo", "high / placebo"]
    np.testing.assert_allclose(ratios[SHOWN], PEER["ratios"], rtol=1e-3)
    np.testing.assert_allclose(differences[SHOWN[:2]], np.array(PEER["differences"])[:, :2], 1e-4)
    assert "not arithmetic means" in repr(means)


def test_a_link_agrees_with_prediction():
    fit = fit_to(trial(), "y ~ arm + base", link="log")
    means = fit.means("arm", at={"base": 30}, scale="response")
    predicted = fit.predict({"arm": means.table.index, "base": [30] * 3}, interval="confidence")
    np.testing.assert_allclose(means.table.drop(columns="df"), predicted)
    assert fit.means("arm").label == "log(y)"
    ratios = means.contrasts(ratios=True)["estimate"]
    np.testing.assert_allclose(ratios, np.exp(fit.coef["mean"].iloc[1:3]))


def test_probabilities_and_odds_ratios_match_glm():
    options = {"cluster": "id", "family": "bernoulli", "correlation": "~ 0"}
    fit = gzt.Model("I(y > 24) ~ arm + site + base", trial(), **options).fit()
    means = fit.means("arm", scale="response")
    np.testing.assert_allclose(means.table.drop(columns="df"), PEER["binary"], rtol=1e-4)
    for name, ratios in {"binary_ratios": True, "binary_differences": False}.items():
        np.testing.assert_allclose(means.contrasts(ratios=ratios)[SHOWN[:2]], PEER[name], rtol=1e-4)


def test_ordered_levels_match_polr():
    data = trial().assign(grade=lambda d: 1 + np.digitize(d["y"], [21, 24, 27]))
    options = {"cluster": "id", "family": "ordinal", "correlation": "~ 0"}
    fit = gzt.Model("grade ~ arm + site + base", data, **options).fit()
    latent, scores = fit.means("arm"), fit.means("arm", at={"site": "b"}, scale="response")
    np.testing.assert_allclose(latent.table[SHOWN[:2]], PEER["ordinal_latent"], rtol=1e-4)
    np.testing.assert_allclose(scores.table[SHOWN[:2]], PEER["ordinal_scores"], rtol=1e-4)
    odds = scores.contrasts(ratios=True)["estimate"]
    np.testing.assert_allclose(odds, np.exp(fit.coef["mean"].iloc[:2]))
    assert fit.anova().loc["base", "pvalue"] == pytest.approx(fit.wald(("mean", "base")).pvalue)
    scaled = fit.model.update(variance="~ arm").fit()
    scores = scaled.means("arm", at={"site": "b", "base": 30}, scale="response")
    predicted = scaled.predict({"arm": scores.table.index, "site": ["b"] * 3, "base": [30] * 3})
    np.testing.assert_allclose(scores.table["estimate"], predicted["mean"])
    with pytest.raises(ValueError, match="terms of variance="):
        scores.contrasts(ratios=True)


@pytest.mark.parametrize(("count", "df"), [(3, 2.0), (4, 17.5), (9, 300.0), (5, np.inf)])
def test_the_largest_t_is_the_studentized_range_for_balanced_pairs(count, df):
    first, second = np.triu_indices(count, 1)
    pairs = multiplicity.largest_t(np.eye(count)[first] - np.eye(count)[second])
    for value in (0.7, 2.5, 4.0):
        exact = stats.studentized_range.sf(value * np.sqrt(2), count, df)
        assert multiplicity.largest_range(count)(value, df) == pytest.approx(exact, rel=1e-6)
        assert pairs(value, df) == pytest.approx(exact, abs=2e-4)


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("name", ["main", "crossed", "curved"])
def test_anova_matches_lmertest(name, kind):
    table = fitted(name).anova(type=kind)
    peer = {term.replace(" = ", "="): row for term, row in PEER[f"{name}{kind}"].items()}
    peer = pd.DataFrame(peer, table.columns).T.loc[table.index]
    np.testing.assert_allclose(table[["statistic", "df"]], peer[["statistic", "df"]], rtol=1e-4)
    np.testing.assert_allclose(table["df_denominator"], peer["df_denominator"], rtol=2e-3)


@pytest.mark.parametrize(("name", "peer"), [("crossed", "car"), ("nested", "car_nested")])
def test_type_3_matches_car_with_sum_contrasts(name, peer):
    table = fitted(name).anova()
    np.testing.assert_allclose(table["statistic"] * table["df"], PEER[peer], rtol=1e-4)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ C(arm, contr.sum) * C(week, contr.helmert)",
        'y ~ relevel(arm, "high") * C(week, contr.poly)',
        "y ~ 0 + arm * C(week)",
    ],
)
def test_nothing_depends_on_the_coding(formula):
    plain, coded = fitted("y ~ arm * C(week)"), fitted(formula)
    for kind in (2, 3):
        np.testing.assert_allclose(coded.anova(type=kind), plain.anova(type=kind), rtol=1e-4)
    table = plain.means("arm", "week").table
    np.testing.assert_allclose(coded.means("arm", "week").table.loc[table.index], table, rtol=1e-4)


def test_cell_means_are_tested_for_equality():
    cells, plain = fitted("y ~ 0 + arm:C(week)").anova(), fitted("y ~ arm * C(week)")
    test = plain.wald(list(plain.coef.loc[["mean"]].index[1:]))
    assert cells.iloc[0, :2].tolist() == pytest.approx([test.statistic / 8, 8], rel=1e-5)


def test_a_contrast_with_fewer_columns_is_tested_as_it_stands():
    trend = fitted("y ~ C(arm, contr.custom([[-1], [0], [1]])) * site").anova()
    data = trial().assign(dose=lambda d: d["arm"].cat.codes - 1)
    columns = ["statistic", "df"]
    plain = fit_to(data, "y ~ dose * site").anova()
    np.testing.assert_allclose(trend[columns], plain[columns], rtol=1e-6)


def test_means_can_be_pickled():
    means = fitted("logged").means("arm", at={"days": 2}, scale="response", cov="kr")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(means)).contrasts(), means.contrasts())


def test_labels_order_and_printout():
    means = fitted("main").means("arm", by="week", at={"male": 0.5})
    assert means.table.index[:4].tolist() == [
        (2, "placebo"),
        (2, "low"),
        (2, "high"),
        (4, "placebo"),
    ]
    assert means.contrasts().loc[12].index.tolist() == ["low - placebo", "high - placebo"]
    one = means.contrasts({"placebo": -1, "low": 0.5, "high": 0.5})
    assert one.index[0] == (2, "0.5 low + 0.5 high - placebo")
    for text in (repr(means), means._repr_html_()):
        assert "site (a, b, c), smoker (False, True), with equal weights" in text
        assert f"base = {trial()['base'].mean():.6g} (its mean), male = 0.5" in text
    assert "vary with 'week'" in repr(fitted("main").means("arm"))


def test_an_empty_cell_is_not_estimable():
    data = trial().assign(dose=lambda d: d["arm"].cat.codes).query("dose < 2 or week < 12")
    fit = fit_to(data, "y ~ C(100 * dose + week)")
    with pytest.warns(gzt.GZTWarning, match="1 mean cannot be estimated"):
        means = fit.means("dose", by="week")
    assert means.table.isna().all(axis=1).tolist() == [False] * 8 + [True]
    assert "not estimable" in repr(means)
    last = means.contrasts(adjust="bonferroni").loc[12]
    assert last.loc["2 - 0"].isna().all()
    assert last.loc["1 - 0", "pvalue"] == means.contrasts().loc[(12, "1 - 0"), "pvalue"]
    with pytest.warns(gzt.GZTWarning, match="1 mean cannot"):
        assert fit.means("dose").table["estimate"].isna().tolist() == [False, False, True]


def test_interaction_fits_the_cells_that_have_rows():
    whole, cells = fitted("y ~ arm * C(week)"), fitted("y ~ interaction(arm, week)")
    np.testing.assert_allclose(*(f.means("arm", "week").table for f in (whole, cells)), rtol=1e-4)
    data = trial().query("arm != 'high' or week < 12")
    fit = gzt.Model("y ~ interaction(arm, week)", data, cluster="id", correlation="~ 0").fit()
    with pytest.warns(gzt.GZTWarning, match="1 mean cannot be estimated"):
        table = fit.means("arm", by="week").table
    observed = data.groupby(["week", "arm"], observed=False)["y"].mean()
    np.testing.assert_allclose(table["estimate"], observed)
    assert fit.coef["mean"].index[1] == "interaction(arm, week)[T.low.2]"


def test_a_level_without_responses_is_reported():
    data = trial()
    fit = fit_to(data.assign(y=data["y"].mask(data["site"] == "a")), "y ~ arm + site")
    assert "No fitted row has site 'a'" in repr(fit.means("site"))
    with pytest.warns(gzt.GZTWarning, match="cannot be estimated"):
        table = fit.means("site", at={"site": ["a", "c"]}).table
    assert table["estimate"].isna().tolist() == [True, False]


def test_a_difference_that_the_model_makes_zero_has_no_test():
    fit = fitted("y ~ C(week) + I((week > 2) & (arm == 'high'))")
    table = fit.means("arm", by="week").contrasts(adjust="dunnett")
    assert table.loc[2, ["estimate", "se"]].eq(0).all(axis=None)
    assert table["pvalue"].notna().tolist() == [False, False, False, True, False, True]
    assert table["pvalue"].iloc[-1] == pytest.approx(fit.anova()["pvalue"].iloc[-1])


def test_dates_and_many_factors():
    data, rng = trial(), np.random.default_rng(0)
    data["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(data["week"], unit="W")
    many = {f"f{j}": rng.choice(list("abcd"), len(data)) for j in range(16)}
    fit = fit_to(data.assign(**many), f"y ~ arm + day + {' + '.join(many)}")
    means = fit.means("arm", at={"day": "2024-01-15"}).table["estimate"]
    rows = {"arm": ["placebo"] * 4, "day": [data["day"].min()] * 4} | dict.fromkeys(
        many, (*"abcd",)
    )
    assert means["placebo"] == pytest.approx(fit.predict(rows)["mean"].mean())


def test_a_fixed_term_has_no_test():
    fit = gzt.Model("y ~ arm + base", trial(), cluster="id").fit(fixed={("mean", "base"): 0.2})
    assert fit.anova()["pvalue"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.means("arms"), "Did you mean 'arm'"),
        (lambda f: f.means("arm", by="arm"), "named twice"),
        (lambda f: f.means("base"), "covariate with"),
        (lambda f: f.means("arm", at={"days": 1}), "not a column of the mean"),
        (lambda f: f.means("arm", at={"week": 3}), "no level '3'"),
        (lambda f: f.means("arm", at={"base": np.nan}), "finite numbers"),
        (lambda f: f.means("arm", at={"site": []}), "at least one"),
        (lambda f: f.means("arm", weights="cells"), "Unknown weights"),
        (lambda f: f.means("arm", level=95), "between 0 and 1"),
        (lambda f: f.means("arm").contrasts(control="plcebo"), "Did you mean 'placebo'"),
        (lambda f: f.means("arm").contrasts(adjust="tukey"), "all the pairs"),
        (lambda f: f.means("arm").contrasts({"a": [1, -1]}), "needs 3 weights"),
        (lambda f: f.means("arm").contrasts(ratios=True), "log or logit"),
        (lambda f: f.anova(type=4), "3, 2 or 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted("main"))


def test_the_plot_shows_the_table():
    from matplotlib.figure import Figure

    means = fitted("main").means("arm", by="week")
    ax = gzt.plots.means(means, ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().texts] == ["placebo", "low", "high"]
    low = means.table.xs("low", level="arm")
    np.testing.assert_allclose(ax.lines[1].get_xydata(), np.c_[low.index, low["estimate"]])
    bars = np.array(ax.collections[1].get_segments())[:, :, 1]
    np.testing.assert_allclose(bars, low[["lower", "upper"]])
    assert len(gzt.plots.means(fitted("main"), "site", ax=Figure().subplots()).lines) == 1
    named = fit_to(trial().assign(visit=lambda d: "Week " + d["week"].astype(str)), "y ~ visit")
    ax = gzt.plots.means(named, "visit", ax=Figure().subplots())
    in_turn = named.means("visit").table.loc[["Week 2", "Week 4", "Week 12"], "estimate"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), in_turn)


@pytest.mark.slow
def test_a_posterior_summarises_each_draw():
    model = gzt.Model("log(y) ~ arm", trial(), cluster="id")
    post = model.sample(sampler="laplace", seed=1)
    beta = post.idata.posterior["beta"].to_numpy().reshape(-1, 3)
    means = post.means("arm", scale="response", level=0.9)
    high = np.exp(beta[:, 0] + beta[:, 2])
    expected = [high.mean(), high.std(ddof=1), *np.quantile(high, [0.05, 0.95])]
    np.testing.assert_allclose(means.table.loc["high"], expected)
    row = means.contrasts(ratios=True).loc["low / placebo", ["estimate", "p_greater"]]
    np.testing.assert_allclose(row, [np.exp(beta[:, 1]).mean(), (beta[:, 1] > 0).mean()])
    with pytest.raises(ValueError, match="a posterior has none"):
        means.contrasts(adjust="holm")


@pytest.mark.parametrize(
    ("case", "cov", "weights"),
    [
        ("satterthwaite", None, None),
        ("kenward_roger", "kr", None),
        ("weighted_by_WEIGHT", None, "WEIGHT"),
    ],
)
def test_fev_matches_mmrm(shared, case, cov, weights):
    trials, data = reference("trials"), pd.read_csv(shared / "data" / "fev_data.csv")
    parts = {"variance": "~ AVISIT", "correlation": "~ 0 + pair(AVISIT)", "visits": "AVISIT"}
    model = gzt.Model(trials["formula"], data, cluster="USUBJID", weights=weights, **parts)
    fit, entry = model.fit(reml=True), trials[case]
    means = fit.means("ARMCD", by="AVISIT", cov=cov)
    tables = {
        "means": means.table,
        "proportional_means": fit.means("ARMCD", "AVISIT", weights="proportional", cov=cov).table,
        "against_control": means.contrasts("control", adjust=None),
    }
    for name, table in tables.items():
        peer = pd.DataFrame(entry[name]).rename(columns={"emmean": "estimate"})
        np.testing.assert_allclose(table["estimate"], peer["estimate"], rtol=0, atol=1e-4)
        np.testing.assert_allclose(table[["se", "df"]], peer[["SE", "df"]], rtol=2e-3)
    peer, table = pd.DataFrame(entry["type3"]), fit.anova(cov=cov)
    assert list(table.index) == list(peer["term"])
    np.testing.assert_allclose(table.iloc[:, :3], peer[["F", "Df", "Res.Df"]], rtol=2e-3)
