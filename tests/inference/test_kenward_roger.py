"""Kenward–Roger errors and F tests."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import ROOT, central_differences, clustered, reference

import bayes_gzt as gzt
from bayes_gzt.cli import main

PBKRTEST = json.loads((ROOT / "tests/peers/kenward_roger.json").read_text())


def test_trial_matches_mmrm(shared):
    entry = reference("trials")
    data, expected = pd.read_csv(shared / "data" / entry["file"]), entry["kenward_roger"]
    parts = {"variance": "~ AVISIT", "correlation": "~ 0 + pair(AVISIT)", "missing": "marginalize"}
    fit = gzt.Model(entry["formula"], data, cluster="USUBJID", **parts).fit(reml=True)
    table = fit.table("kr").loc["mean"]
    np.testing.assert_allclose(np.sort(table["se"]), np.sort(expected["mean_se"]), rtol=1e-4)
    np.testing.assert_allclose(np.sort(table["df"]), np.sort(expected["df"]), rtol=3e-4)
    terms = {row["term"]: row for row in expected["type3"]}
    for name, start in (("RACE", "RACE"), ("ARMCD:AVISIT", "ARMCD[T.TRT]:")):
        test = fit.wald([("mean", t) for t in table.index if t.startswith(start)], cov="kr")
        assert test.statistic / test.df == pytest.approx(terms[name]["F"], rel=3e-4)
        assert test.df_denominator == pytest.approx(terms[name]["Res.Df"], rel=3e-4)


@pytest.mark.parametrize("formula", PBKRTEST)
def test_balanced_mixed_models_match_pbkrtest(formula):
    data = gzt.datasets.sleepstudy() if "Days" in formula else gzt.datasets.orthodont()
    fit, expected = gzt.Model(formula, data, cluster="Subject").fit(reml=True), PBKRTEST[formula]
    for column in ("se", "df"):
        np.testing.assert_allclose(fit.table("kr").loc["mean", column], expected[column], rtol=1e-5)
    test = fit.wald(list(fit.coef.index[expected["tested"]]), cov="kr")
    assert test.statistic / test.df == pytest.approx(expected["F"], rel=1e-5)
    assert test.df_denominator == pytest.approx(expected["df_denominator"], rel=1e-5)
    assert test.pvalue == pytest.approx(expected["pvalue"], rel=1e-3)


@pytest.mark.parametrize("n", [5, 7, 12])
def test_a_split_plot_gives_the_exact_f_tests(n):
    rng, arms = np.random.default_rng(n), np.arange(n) % 3
    y = rng.normal(size=(n, 4)) + 3 * rng.normal(size=(n, 1))
    ids, visits = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"y": y.ravel(), "id": ids, "arm": arms[ids], "visit": visits})
    fit = gzt.Model("y ~ C(arm) + C(visit) + (1 | id)", data, cluster="id").fit(reml=True)
    between = fit.wald(list(fit.coef.index[1:3]), cov="kr")
    assert between.df_denominator == pytest.approx(n - 3, rel=1e-4)
    exact = stats.f_oneway(*(y[arms == arm].mean(1) for arm in range(3)))
    assert between.pvalue == pytest.approx(exact.pvalue, rel=1e-4)
    within, df = fit.wald(list(fit.coef.index[3:6]), cov="kr"), 3 * (n - 1)
    error = ((y - y.mean(0) - y.mean(1, keepdims=True) + y.mean()) ** 2).sum() / df
    assert within.df_denominator == pytest.approx(df, rel=1e-4)
    assert within.statistic / 3 == pytest.approx(n * y.mean(0).var(ddof=1) / error, rel=1e-4)


def test_an_unstructured_matrix_gives_hotellings_test():
    data, n = gzt.datasets.orthodont(), 27
    parts = {"cluster": "Subject", "variance": "~ C(age)", "correlation": "~ 0 + pair(age)"}
    fit = gzt.Model("distance ~ C(age)", data, **parts).fit(reml=True)
    changes = np.diff(data.pivot(index="Subject", columns="age", values="distance"))
    t2 = n * changes.mean(0) @ np.linalg.solve(np.cov(changes.T), changes.mean(0))
    test = fit.wald(list(fit.coef.index[1:4]), cov="kr")
    assert test.df_denominator == pytest.approx(n - 3, rel=1e-5)
    assert test.statistic == pytest.approx(t2 * (n - 3) / (n - 1), rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "correlation", "fixed"),
    [
        ("y ~ x", "~ gap(t)", {}),
        ("y ~ x + (1 | id)", "~ 0 + same(g)", {}),
        ("y ~ x + (x | id)", "~ 0", {}),
        ("y ~ x", "~ exchangeable() + gap(t)", {("variance", "t"): 0.2}),
    ],
)
def test_the_adjustment_against_dense_matrices(formula, correlation, fixed):
    data = clustered(1, 12, smallest=2).sort_values("id")
    model = gzt.Model(formula, data, cluster="id", variance="~ t", correlation=correlation)
    fit = model.fit(reml=True, fixed=fixed)
    free = fit.se.dropna().index[2:]

    def sigma(values):
        theta = fit.coef.copy()
        theta[free] = values
        held = model.fit(fixed=theta.drop("mean"))
        return linalg.block_diag(*(held.covariance(i) for i in range(12)))

    x, theta = np.column_stack([np.ones(len(data)), data["x"]]), fit.coef[free].to_numpy()
    inverse, w = np.linalg.inv(sigma(theta)), fit.cov("observed").loc[free, free].to_numpy()
    moved = np.moveaxis(central_differences(sigma, theta), -1, 0) @ inverse @ x
    phi, p = np.linalg.inv(x.T @ inverse @ x), x.T @ inverse @ moved
    excess = moved.mT[:, None] @ inverse @ moved - p[:, None] @ phi @ p
    expected = phi + 2 * phi @ np.tensordot(w, excess) @ phi
    np.testing.assert_allclose(fit.cov("kr").loc["mean", "mean"], expected, rtol=1e-6)
    assert (np.diag(expected) > 1.001 * np.diag(phi)).any()
    np.testing.assert_allclose(fit.cov("kr").loc[free, free], w, rtol=1e-8)


def test_a_known_covariance_needs_no_adjustment(sleep):
    model = gzt.Model("Reaction ~ Days", sleep, cluster="Subject")
    fit = model.fit(reml=True, fixed={"variance": [7.0], "correlation": [0.2]})
    pd.testing.assert_frame_equal(fit.table("kr"), fit.table())
    assert fit.wald("mean", cov="kr").df_denominator == np.inf


def test_other_fits_are_refused(sleep):
    model = gzt.Model("Reaction ~ Days", sleep, cluster="Subject")
    with pytest.raises(ValueError, match="reml=True"):
        model.fit().summary("kr")
    for other in ({"family": "t"}, {"link": "log"}):
        with pytest.raises(ValueError, match="Gaussian errors and the identity link"):
            model.update(**other).fit().table("kr")


@pytest.mark.parametrize("cov", ["kr", "jackknife"])
def test_the_command_line(cov, sleep, tmp_path, capsys):
    formula, path = "Reaction ~ Days + (1 | Subject)", tmp_path / "sleep.csv"
    sleep.iloc[3:].to_csv(path, index=False)
    main(
        [
            "fit",
            str(path),
            "--formula",
            formula,
            *f"--cluster Subject --reml --json --cov {cov}".split(),
        ]
    )
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["coefficients"])
    expected = gzt.Model(formula, sleep.iloc[3:], cluster="Subject").fit(reml=True).table(cov)
    np.testing.assert_allclose(found["se"], expected["se"])
