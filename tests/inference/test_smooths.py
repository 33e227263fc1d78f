"""The table, tests, bands and summary of s() and shrink(), against mgcv and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from smooth_results import DATA, every_part, normal_posterior
from support import reference

import bayes_gzt as gzt
from bayes_gzt.api.result import behind
from bayes_gzt.inference import smooths
from bayes_gzt.inference.errors.evidence import Evidence


def independent(formula, data=DATA, **options):
    return gzt.Model(formula, data, cluster="id", correlation="~ 0", **options)


def words(result):
    return " ".join(str(result.summary()).split())


@pytest.mark.parametrize("name", ["cd4_smooth", "chicks_smooth"])
def test_the_edf_are_mgcvs(shared, name):
    entry = reference("shared_effects")[name]
    fit = gzt.Model(data=pd.read_csv(shared / "data" / entry["file"]), **entry["model"]).fit(
        reml=True
    )
    np.testing.assert_allclose(fit.smooths()["edf"], entry["edf"], atol=1e-4)


@pytest.mark.parametrize(("reml", "tolerance"), [(True, 1e-3), (False, 0.1)])
def test_a_balanced_factor_has_the_f_test_of_its_clusters_means(reml, tolerance):
    data = DATA[DATA["id"] < 15].assign(y=lambda d: d["y"] + np.sin(d["id"]) + d["id"] % 5 / 2)
    fit = independent("y ~ shrink(site) + (1 | id)", data).fit(reml=reml)
    means = data.groupby(["site", "id"])["y"].mean()
    exact = stats.f_oneway(*(values for _, values in means.groupby("site")))
    row = fit.smooths().loc["mean", "shrink(site)"]
    np.testing.assert_allclose(row["pvalue"], exact.pvalue, rtol=tolerance)
    if reml:
        np.testing.assert_allclose(row["edf"], 4 * (1 - 1 / exact.statistic), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("lines", [0, 1])
def test_the_pvalue_is_uniform_under_the_null(lines):
    informations = np.array([50, 6, 1, 0.1])
    columns = np.eye(lines + 4)
    pvalues = np.array(
        [
            Evidence(columns[:, :lines], columns[:, lines:], informations, z, 0.0).test(np.inf, 1)[
                1
            ]
            for z in stats.qmc.MultivariateNormalQMC(np.zeros(lines + 4), rng=0).random(64)
        ]
    )
    for level in (0.05, 0.25):
        assert abs((pvalues < level).mean() - level) < 0.04


@pytest.mark.parametrize("reml", [False, True])
def test_a_shrunk_factor_has_the_errors_and_df_of_a_random_one(reml):
    data = DATA.iloc[17:]
    mixed = gzt.Model("y ~ t + arm + (1 | site/id)", data, cluster="site").fit(reml=reml)
    fit = independent("y ~ t + arm + shrink(site) + (1 | id)", data).fit(reml=reml)
    # Ours come from the expected information, and those of a random term from the observed.
    np.testing.assert_allclose(fit.table()["df"][:3], mixed.table()["df"][:3], rtol=0.05)
    names = {"scale(shrink(site) in mean)": "sd(Intercept | site)", "sd(residual)": "sd(residual)"}
    limits = ["estimate", "lower", "upper"]
    ours = fit.components().loc[list(names), limits]
    np.testing.assert_allclose(ours, mixed.components().loc[list(names.values()), limits], 1e-3)
    np.testing.assert_allclose(fit.table().loc["scale"][limits], ours[:1], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "correlation"),
    [
        ("shrink(C(id)) + (1 | id)", "~ 0"),
        ("shrink(C(id))", "~ exchangeable()"),
        ("shrink(C(id):t) + (0 + t | id)", "~ 0"),
        ("shrink(site) + shrink(C(site))", "~ 0"),
    ],
)
def test_a_term_that_repeats_another_has_no_errors(formula, correlation):
    data = DATA[DATA["id"] < 15]
    fit = gzt.Model(f"y ~ t + {formula}", data, cluster="id", correlation=correlation).fit()
    with pytest.raises(ValueError, match=r"redundant: .*shrink.* describe the same covariance"):
        fit.summary()


@pytest.mark.slow
def test_an_overlap_that_the_errors_ignore_is_warned_of():
    model = gzt.Model("y ~ t + shrink(C(id))", DATA[:75], cluster="id", family="t", df=5)
    with pytest.warns(gzt.GZTWarning, match="gives each cluster its own effect"):
        model.update(correlation="~ exponential(t)").fit().table()


def test_a_curve_is_the_prediction_averaged_over_its_levels_rows():
    fit = independent("y ~ arm + s(t, by=arm, k=6) + shrink(site)", DATA.iloc[33:]).fit(reml=True)
    curve = fit.curve("s(t)", at=[1, 4])
    assert curve[["by", "x"]].to_numpy().tolist() == [["a", 1], ["a", 4], ["b", 1], ["b", 4]]
    for row in curve.itertuples():
        rows = DATA.iloc[33:].query(f"arm == '{row.by}'").assign(t=row.x)
        np.testing.assert_allclose(row.estimate, fit.predict(rows)["mean"].mean())


def test_a_curve_that_multiplies_a_number_is_its_coefficient():
    data = DATA.assign(dose=np.cos(DATA["id"]))
    fit = independent("y ~ dose + s(t, by=dose, k=5)", data).fit()
    change = fit.predict({"id": [0, 1], "t": [2, 2], "dose": [0, 1]})["mean"].diff()[1]
    np.testing.assert_allclose(fit.curve("s(t)", 2)["estimate"], change)


def test_curves_with_one_scale_are_shown_by_level():
    fit = independent("y ~ shrink(s(t, k=5):arm)").fit()
    curve = fit.curve("shrink(s(t):arm)", [1, 4])
    predicted = fit.predict({"id": range(4), "t": curve["x"], "arm": curve["by"]})
    np.testing.assert_allclose(curve["estimate"], predicted["mean"])


def test_the_curves_of_the_covariance_are_its_logarithms():
    fit = every_part()
    t = DATA["t"][:5].to_numpy()
    variances = np.log(np.diag(fit.covariance(0)))
    np.testing.assert_allclose(fit.curve("t", t, part="variance")["estimate"], variances)
    gaps = np.abs(np.subtract(*t[np.array(np.triu_indices(5, 1))]))
    gamma = gzt.transform(fit.correlation(0))
    np.testing.assert_allclose(fit.curve("s(gap(t))", gaps)["estimate"], gamma, atol=1e-8)


def test_a_band_allows_for_a_scale_that_is_estimated_at_zero():
    data = DATA.assign(y=DATA["t"] + np.random.default_rng(1).normal(size=len(DATA)))
    model = independent("y ~ s(t)", data)
    fit = model.fit(reml=True)
    assert "In the mean, s(t) is a straight line." in words(fit)
    known = model.fit(reml=True, fixed={"scale": 0}).curve("s(t)", [0.5, 3])
    line = independent("y ~ t", data).fit(reml=True)
    exact = line.predict({"id": [0, 1], "t": [0.5, 3]}, interval="confidence")
    np.testing.assert_allclose(known[["lower", "upper"]], exact[["lower", "upper"]], rtol=1e-5)
    band = fit.curve("s(t)", [0.5, 3])
    assert (band["lower"] < known["lower"]).all() and (band["upper"] > known["upper"]).all()


def test_names_are_forgiving_but_never_guessed():
    fit = every_part()
    for name in ("s( gap(t) )", "s(gap(t),k=6)", "gap(t)", "s(gap(t), k=6) in correlation"):
        assert smooths.named(behind(fit).design, name, None).part == "correlation"
    with pytest.raises(ValueError, match='Add part="mean"'):
        fit.curve("t")
    with pytest.raises(ValueError, match=r"Did you mean 'shrink\(site\)'"):
        fit.curve("shrink(sight)")
    with pytest.raises(ValueError, match="leave at= out"):
        fit.curve("site", [1])
    plain = independent("y ~ t").fit()
    assert plain.smooths().empty
    with pytest.raises(ValueError, match=r"no s\(\) or shrink\(\) term"):
        plain.curve("s(t)")


def test_the_summary_shows_terms_and_not_their_coefficients():
    fit = every_part()
    text = words(fit)
    assert "[1]" not in text and "[line]" not in text and "[s0]" not in text
    assert "In the variance, shrink(arm) is shrunk to nothing." in text and "boundary" not in text
    assert "is marginal" in text and "count 5 scales and 6 other parameters" in text
    assert f"s(t) {fit.smooths()['edf'].iloc[0]:.2f}" in text
    assert "t = 0 {:#.4g} {:#.4g} {:#.4g}".format(*fit.curve("s(t)", 0).iloc[0, 1:]) in text
    assert "s(gap(t), k=6) in correlation" in fit.summary()._repr_html_()
    assert len(fit.table()) == len(fit.coef)
    with pytest.raises(ValueError, match=r"smooths\(\) tests each"):
        fit.wald("correlation")


@pytest.mark.slow
def test_a_saved_fit_has_the_same_table_and_curves(tmp_path):
    fit = every_part()
    fit.save(tmp_path / "fit.gzt")
    loaded = gzt.load(tmp_path / "fit.gzt")
    pd.testing.assert_frame_equal(loaded.smooths(), fit.smooths(), rtol=1e-4)
    pd.testing.assert_frame_equal(loaded.curve("arm"), fit.curve("arm"), rtol=1e-4)


@pytest.mark.slow
def test_a_posterior_around_a_fit_has_its_edf_and_its_curves():
    fit = independent("y ~ s(t)").fit(fixed={"scale": 1.0})
    sampled = behind(normal_posterior(fit, draws=2000))
    table = smooths.table(sampled)
    assert list(table) == ["edf", "scale"]
    np.testing.assert_allclose(table["edf"], fit.smooths()["edf"], rtol=2e-3)
    curve = smooths.values(sampled, smooths.named(sampled.design, "t", None), [1, 5], 0.95, None)
    np.testing.assert_allclose(curve, fit.curve("t", [1, 5]), atol=0.04)


@pytest.mark.slow
def test_a_copulas_terms_have_a_table_and_no_ratios():
    data = DATA[:100].assign(n=np.round(np.exp(1 + DATA["y"] / 3)))
    fit = gzt.Model("n ~ arm + s(t, k=6)", data, cluster="id", family="poisson").fit()
    assert fit.smooths().loc[("mean", "s(t, k=6)"), "pvalue"] < 1e-3
    assert list(fit.summary().content.table.loc["ratios"].index) == ["arm[T.b]"]
    predicted = fit.predict(data.assign(t=2))["mean"]
    np.testing.assert_allclose(fit.curve("t", 2)["estimate"], np.log(predicted).mean())


def test_the_summary_of_a_posterior_shows_terms_too():
    text = words(normal_posterior(every_part(), draws=40))
    assert "s(gap(t), k=6) in correlation gap(t) = 0" in text
    assert "[1]" not in text and "p-value" not in text
