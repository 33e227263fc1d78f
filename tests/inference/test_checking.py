"""`Fit.check`: its statistics, its verdicts, and whether its advice can be followed."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import bayes_gzt as gzt
from bayes_gzt.api.result import inferred_of
from bayes_gzt.cli import main
from bayes_gzt.inference.checking import run, sample

T = np.arange(8)
LAG, EYE = np.abs(T[:, None] - T), np.eye(8)
CONSTANT, AR1, SLOPES = 0.5 + 0.5 * EYE, 0.7**LAG, 1 + 0.1 * np.outer(T, T) + EYE
NOISY = 0.8 * AR1 + 0.2 * EYE
RATER = 0.3 + 0.4 * (T[:, None] % 3 == T % 3) + 0.3 * EYE


def panel(sigma, n=40, seed=0, other=None, df=None):
    """Arm b has the covariance `other`, if it is given."""
    rng, m = np.random.default_rng(seed), len(sigma)
    e = rng.standard_normal((n, m))
    y = e @ np.linalg.cholesky(sigma).T
    if other is not None:
        y[1::2] = e[1::2] @ np.linalg.cholesky(other).T
    if df:
        y *= np.sqrt(df / rng.chisquare(df, (n, 1)))
    ids, t = np.repeat(np.arange(n), m), np.tile(np.arange(m), n)
    data = pd.DataFrame({"id": ids, "t": t, "y": y.ravel(), "x": rng.normal(size=n * m)})
    return data.assign(
        arm=np.where(ids % 2, "b", "a"),
        rater=np.array(["p", "q", "r"])[t % 3],
        room=ids * 10 + t % 3,
        visit=pd.Categorical(t, ordered=True).rename_categories(lambda v: f"week {v}"),
        **{"seen on": pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * t, "D")},
    )


def fit_of(data, formula="y ~ t", reml=False, **options):
    return gzt.Model(formula, data, cluster="id", **options).fit(reml=reml)


def strength(fit, column, name):
    fitted = inferred_of(fit)
    model = run.tested_model(fitted)
    rows = sample.draw(fitted.design, model, {}, 10**6)
    with np.errstate(all="ignore"):
        found = {(d.column, d.name): e.strength for d, e in run.evidence(fitted, model, rows)}
    return found[column, name][0]


@pytest.mark.parametrize("family", ["gaussian", "t"])
@pytest.mark.parametrize("correlation", ["~ gap(t)", "~ ar1(t) + avg(t)"])
def test_with_a_known_mean_the_statistic_is_raos(family, correlation):
    data = panel(NOISY, df=5).sample(frac=0.8, random_state=1)
    fit = fit_of(data, "y ~ 0", correlation=correlation, family=family)
    larger = fit.model.update(variance="~ t")
    theta = fit.coef.reindex(larger.terms, fill_value=0.0).to_numpy()
    score = larger.loglik_and_score(theta)[1]
    rao = score @ np.linalg.solve(larger.information(theta), score)
    assert strength(fit, "t", "variance") ** 2 == pytest.approx(rao, rel=1e-4)


def test_the_statistic_is_the_restricted_score_test_of_a_dense_calculation():
    data = panel(SLOPES, n=12).drop([3, 9, 10, 50])
    fit = fit_of(data, "y ~ t + x + (1 | id)", reml=True)
    inverse = np.linalg.inv(linalg.block_diag(*(fit.covariance(i) for i in range(12))))
    x, y = np.c_[np.ones(len(data)), data[["t", "x"]]], data["y"].to_numpy()
    p = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    same, t = data["id"].to_numpy()[:, None] == data["id"].to_numpy(), x[:, 1] - x[:, 1].mean()
    changes = [same * np.outer(t, t), same * 1.0, np.eye(len(y))]
    score = np.array([y @ p @ a @ p @ y - np.trace(p @ a) for a in changes]) / 2
    information = np.array([[np.trace(p @ a @ p @ b) for a in changes] for b in changes]) / 2
    rao = score @ np.linalg.solve(information, score)
    assert strength(fit, "t", "random slope by id") ** 2 == pytest.approx(rao, rel=1e-5)


FAULTS = {
    "serial": (NOISY, None, {}, None, "exponential(t, nugget=True)"),
    "alternating": ((-0.6) ** LAG, None, {"correlation": "~ 0"}, None, "ar1(t)"),
    "dates": (NOISY, None, {"formula": "y ~ 1"}, "seen on", "exponential(`seen on`"),
    "visits": (AR1, None, {"formula": "y ~ visit"}, None, "ar1(visit)"),
    "slope": (SLOPES, None, {"formula": "y ~ t + (1 | id)"}, None, "(t | id)"),
    "independence": (CONSTANT, None, {"correlation": "~ 0"}, None, "(1 | id)"),
    "nugget": (0.6 * 0.85**LAG + 0.4 * EYE, None, {"correlation": "~ ar1(t)"}, None, "nugget"),
    "rater": (RATER, None, {}, ["rater"], "same(rater)"),
    "numbered groups": (RATER, None, {}, "room", "same(room)"),
    "variance": (CONSTANT, 3 * CONSTANT, {"family": "t"}, "arm", 'variance="~ arm"'),
    "correlation": (CONSTANT, EYE, {}, "arm", 'correlation="~ arm"'),
    "range": (AR1, EYE, {"correlation": "~ ar1(t)"}, "arm", "by=arm"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_it_names_a_fault_and_every_suggestion_can_be_fitted(fault):
    sigma, other, options, columns, expected = FAULTS[fault]
    fit = fit_of(panel(sigma, 150, other=other), **options)
    check = fit.check(columns)
    assert not check.ok and not check and expected in check.advice and expected in str(check)
    assert check.table["adjusted"].min() == check.pvalue < 0.05
    better = [fit.model.update(**arguments).fit() for arguments in check.suggestions]
    assert better[0].aic < fit.aic - 10


def test_it_skips_what_the_model_spans():
    data = panel(CONSTANT[:4, :4])
    options = {"variance": "~ visit", "correlation": "~ 0 + pair(visit)"}
    check = fit_of(data, "y ~ visit", **options).check("t")
    assert check.ok and check.table.empty and np.isnan(check.pvalue)
    assert "not tested" in check.advice and "Nothing was tested along 't'" in check.advice
    tested = set(fit_of(panel(SLOPES), "y ~ t + (t | id)", variance="~ t").check().table.direction)
    assert tested == {"serial correlation", "correlation", "curved variance"}


def test_a_boundary_fit_missed_visits_and_a_gappy_column_pass():
    data = panel(1.02 * EYE - 0.02)
    data.loc[::7, "y"] = data.loc[::5, "x"] = data.loc[::9, "rater"] = np.nan
    fit = fit_of(data, "y ~ t + (t | id)", reml=True, missing="marginalize")
    check = fit.check(["x", "rater"])
    assert fit.components()["boundary"].any() and check.ok and not check.suggestions
    assert set(check.table["column"]) == {"t", "x", "rater"}
    assert not check.table["direction"].eq("common correlation").any()


def test_a_coefficient_held_at_a_wrong_value_is_noticed():
    model = gzt.Model("y ~ t", panel(CONSTANT), cluster="id")
    assert "free it" in model.fit(fixed={"correlation": 0.05}).check().advice


@pytest.mark.parametrize(("n", "m"), [(1000, 4), (3, 200)])
def test_a_sample_is_bounded_and_ignores_the_order_of_rows(n, m):
    lag = np.abs(np.subtract.outer(np.arange(m), np.arange(m)))
    data = panel(0.8**lag, n).assign(y=lambda d: d["y"].round(1), half=lambda d: d["t"] // 2)
    first, second = (
        fit_of(rows, "y ~ half").check(max_pairs=5000)
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert first.n_obs**2 / first.n_clusters <= 10_000 and "on a sample of" in first.advice
    pd.testing.assert_frame_equal(first.table, second.table, rtol=1e-5)
    assert not first.ok


def test_bad_arguments_are_explained():
    fit = fit_of(panel(CONSTANT))
    for columns, message in [("ratr", "rater"), ("y", "response"), ("id", "names the clusters")]:
        with pytest.raises(ValueError, match=message):
            fit.check(columns)
    with pytest.raises(TypeError, match="name of a column"):
        fit.check([1.5])
    with pytest.raises(ValueError, match="significance"):
        fit.check(significance=0.95)
    with pytest.warns(gzt.ConvergenceWarning):
        stopped = fit.model.update(correlation="~ gap(t)").fit(max_iterations=1)
    with pytest.raises(ValueError, match="did not converge"):
        stopped.check()


def test_the_summary_has_the_verdict_and_survives_a_failure(monkeypatch):
    fit = fit_of(panel(NOISY))
    assert "does not fit" in fit.summary() and "nugget=True" in fit.summary()
    assert "shows no misfit" in fit_of(panel(CONSTANT)).summary()
    monkeypatch.setattr(sample, "draw", lambda *_: 1 / 0)
    assert "The covariance was not checked" in fit.summary()


def test_the_command_line_has_the_verdict(tmp_path, capsys):
    panel(NOISY).to_csv(path := tmp_path / "data.csv", index=False)
    main(["fit", str(path), "--formula", "y ~ t", "--cluster", "id", "--json"])
    found = json.loads(capsys.readouterr().out)["check"]
    assert found["ok"] is False and found["table"][0]["direction"] == "serial correlation"
    assert found["suggestions"][0] == {"correlation": "~ exponential(t, nugget=True)"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "sampling", "options", "low", "high"),
    [
        (NOISY, {}, {}, 0.9, 1),
        (CONSTANT, {}, {}, 0, 0.1),
        (SLOPES, {}, {"formula": "y ~ t + (t | id)"}, 0, 0.1),
        (AR1, {}, {"correlation": "~ ar1(t)"}, 0, 0.1),
        (CONSTANT, {"df": 4, "n": 8}, {"formula": "y ~ t + arm"}, 0, 0.1),
    ],
)
def test_size_and_power(sigma, sampling, options, low, high):
    fits = (fit_of(panel(sigma, seed=seed, **sampling), **options) for seed in range(100))
    assert low <= np.mean([not fit.check().ok for fit in fits]) <= high


def test_planned_visits_and_weights():
    data = panel(CONSTANT, 100).assign(w=lambda d: 1 + 3 * (d["x"] > 0))
    data = data.assign(y=data["y"] / np.sqrt(data["w"])).sample(frac=0.8, random_state=0)
    assert fit_of(data, visits="t", weights="w").check("x").ok
    assert not fit_of(data, visits="t").check("x").ok
    assert "t" in set(fit_of(data, "y ~ 1", visits="t").check().table["column"])
