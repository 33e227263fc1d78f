"""`visits=` and `weights=`, against dense calculations, nlme and mmrm."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT, assert_same_fit, reference

import bayes_gzt as gzt
from bayes_gzt.cli import main

WEEKS = np.array([0.0, 1, 3, 6])
UNSTRUCTURED = {"variance": "~ visit", "correlation": "~ 0 + pair(visit)"}


def trial(n=50):
    """A row for every planned visit; a quarter of them have no response."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": np.repeat(np.arange(n), 4), "week": np.tile(WEEKS, n)})
    data["visit"], data["arm"] = np.tile(["V1", "V2", "V3", "V4"], n), data["id"] % 2
    data["day"] = 7 * data["week"] + rng.uniform(-2, 2, 4 * n)
    data["x"], data["w"] = rng.normal(size=4 * n), rng.uniform(0.3, 3, 4 * n)
    r = 0.3 + 0.7 * 0.7 ** np.abs(WEEKS - WEEKS[:, None])
    e = (rng.normal(size=(n, 4)) @ np.linalg.cholesky(r).T).ravel()
    data["y"] = 1 + data["x"] + e / np.sqrt(data["w"])
    data.loc[rng.random(4 * n) < 0.25, "y"] = np.nan
    return data


FULL = trial()
SEEN = FULL.dropna()


def model(data=SEEN, formula="y ~ x", **options):
    return gzt.Model(formula, data, **({"cluster": "id", "visits": "visit"} | options))


@pytest.fixture(scope="module")
def fit():
    return model(correlation="~ gap(week) + arm", weights="w").fit()


def dense(fit, rows):
    """The mean and covariance of some of a subject's rows, from the coefficients of `fit`."""
    alpha, (j, k) = fit.coef["correlation"], np.tril_indices(4, -1)
    gamma = alpha["Intercept"] + alpha["gap(week)"] * (WEEKS[j] - WEEKS[k])
    log_r = np.zeros((4, 4))
    log_r[j, k] = log_r[k, j] = gamma + alpha["arm"] * rows["arm"].iloc[0]
    for _ in range(60):
        values, vectors = np.linalg.eigh(log_r)
        r = vectors * np.exp(values) @ vectors.T
        log_r -= np.diag(np.log(np.diag(r)))
    at = np.searchsorted(WEEKS, rows["week"])
    sd = np.sqrt(np.exp(fit.coef["variance", "Intercept"]) / rows["w"].to_numpy())
    beta = fit.coef["mean"].to_numpy()
    return beta[0] + beta[1] * rows["x"].to_numpy(), r[np.ix_(at, at)] * np.outer(sd, sd)


def test_each_cluster_has_the_margin_of_the_schedule(fit):
    total, residuals = 0.0, fit.residuals("pearson")
    for subject, rows in SEEN.groupby("id"):
        mean, cov = dense(fit, rows)
        total += stats.multivariate_normal(mean, cov).logpdf(rows["y"])
        np.testing.assert_allclose(fit.scale_matrix(subject), cov, rtol=1e-8)
        np.testing.assert_allclose(residuals[rows.index], (rows["y"] - mean) / np.diag(cov) ** 0.5)
    assert fit.loglik == pytest.approx(total, rel=1e-10)


def test_simulation_has_that_covariance(fit):
    rows = SEEN.groupby("id").filter(lambda rows: len(rows) == 2)[:2]
    draws = fit.simulate(1, size=4000).loc[rows.index]
    np.testing.assert_allclose(np.cov(draws), dense(fit, rows)[1], rtol=0.15)


@pytest.mark.parametrize(
    "options",
    [
        UNSTRUCTURED,
        {"correlation": "~ ar1(visit) + avg(week)"},
        {"correlation": "~ diff(week, order=week)", "family": "t", "df": 6},
        {"formula": "y ~ x + (1 | id)", "correlation": "~ 0 + I(gap(week) == 1)"},
    ],
)
def test_missed_rows_may_be_absent_or_empty(options):
    options = options | {"weights": "w"}
    wanted = model(FULL, **options, visits=None, missing="marginalize").fit()
    blank = FULL.copy()
    blank.loc[FULL["y"].isna(), ["x", "week", "w"]] = np.nan
    no_covariate = FULL.assign(x=blank["x"], y=FULL["y"].fillna(9))
    never_made = pd.concat([FULL, FULL[::4].assign(visit="V5", week=9, y=np.nan)])
    assert_same_fit(model(SEEN.sample(frac=1, random_state=0), **options).fit(), wanted, 1e-4)
    for data in (FULL, blank, no_covariate, never_made):
        for missing in ("drop", "marginalize"):
            value = model(data, **options, missing=missing).loglik_and_score(wanted.coef)[0]
            assert value == pytest.approx(wanted.loglik, rel=1e-10)


def test_a_measured_time_must_be_given_for_missed_visits():
    with pytest.raises(ValueError, match=r"needs 'day' at the missed visit 'V\d' of cluster \d"):
        model(correlation="~ gap(day)")
    wanted = model(FULL, correlation="~ gap(day)", visits=None, missing="marginalize").fit()
    assert_same_fit(model(FULL, correlation="~ gap(day)").fit(), wanted)
    alone = model(correlation="~ exponential(day)")
    assert_same_fit(alone.fit(), alone.update(visits=None).fit())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([SEEN, SEEN[SEEN["id"] == 7][:1]]), {}, "Cluster 7 has the visit 'V.' of"),
        (SEEN, {"visits": "vist"}, "no column 'vist'. Did you mean 'visit'"),
        (SEEN, {"visits": "id"}, "both the cluster and the visit"),
        (SEEN, {"correlation": "~ cluster_size()"}, "constant under visits="),
        (SEEN, {"correlation": "~ x"}, "x varies within the cluster"),
        (SEEN, {"visits": "day", "max_dense_size": 50}, "not a measured time"),
        (SEEN.assign(w=SEEN["arm"]), {"weights": "w"}, "'w' is zero in .* first at row"),
        (SEEN, {"weights": "x"}, "'x' is negative"),
        (SEEN.assign(w=np.inf), {"weights": "w"}, "'w' is inf at row"),
        (SEEN, {"weights": "visit"}, "needs numbers"),
        (SEEN.assign(w=SEEN["w"].shift()), {"weights": "w", "missing": "raise"}, "'w' is missing"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        model(data, **options)


def test_weights_are_named_and_not_passed():
    with pytest.raises(TypeError, match="name of one column"):
        model(weights=SEEN["w"])


def test_a_row_without_a_weight_is_dropped_and_stays_so():
    weighted = model(SEEN.assign(w=SEEN["w"].shift()), weights="w")
    assert weighted.n_obs == weighted.update(weights=None).n_obs == len(SEEN) - 1
    assert "(w: 1)" in repr(weighted)
    assert model(FULL.assign(w=FULL["y"].notna()), weights="w").n_obs == len(SEEN)


def test_the_summary_suggests_visits(fit):
    assert 'visits="visit"' in str(model(visits=None, **UNSTRUCTURED).fit().summary())
    assert "visits=" not in str(model(visits=None, correlation="~ gap(day)").fit().summary())
    text = str(fit.summary())
    assert "visits=" not in text and "differ in size" not in text
    assert f"({len(FULL) - len(SEEN)} of 200 missed)" in text and "for weight 1" in text
    dated = SEEN.assign(visit=pd.to_datetime(SEEN["week"], unit="D"))
    assert "'1970-01-01', '1970-01-02', '1970-01-04'" in repr(model(dated))


def test_prediction_conditions_within_the_schedule(fit):
    new = FULL[FULL["id"].isin(SEEN["id"]) & FULL["y"].isna()].drop_duplicates("id")
    found = fit.predict(new, given=SEEN)
    pd.testing.assert_frame_equal(fit.predict(new, given=FULL), found)
    for label, subject in new["id"].items():
        rows = pd.concat([new.loc[[label]], SEEN[SEEN["id"] == subject]])
        mean, cov = dense(fit, rows)
        gain = np.linalg.solve(cov[1:, 1:], cov[0, 1:])
        wanted = mean[0] + gain @ (rows["y"] - mean)[1:], (cov[0, 0] - gain @ cov[0, 1:]) ** 0.5
        np.testing.assert_allclose(found.loc[label, ["mean", "sd"]], wanted, rtol=1e-7)
    # Two rows alone show neither the schedule nor the weeks of the other visits.
    two = SEEN[:2]
    cov = dense(fit, two)[1]
    sd = fit.predict(two[:1], given=two[1:])["sd"].item()
    assert sd**2 == pytest.approx(cov[0, 0] - cov[0, 1] ** 2 / cov[1, 1])
    with pytest.raises(ValueError, match=r"'V9' at row .* of new is not in the schedule"):
        fit.predict(new.assign(visit="V9"), given=SEEN)
    with pytest.raises(ValueError, match=r"more than once, at row 'again' of new and row .* given"):
        fit.predict(two[:1].drop(columns="y").set_axis(["again"]), given=SEEN)


def test_new_rows_take_their_own_weights_or_one(fit):
    sd = np.exp(fit.coef["variance", "Intercept"] / 2)
    np.testing.assert_allclose(fit.predict({"x": [0, 0], "w": [1, 4]})["sd"], [sd, sd / 2])
    with pytest.warns(UserWarning, match="weight 1 is used"):
        assert fit.predict({"x": [0]})["sd"].item() == pytest.approx(sd)
    fit.predict({"x": [0]}, interval="confidence")
    with pytest.raises(ValueError, match="no column 'w'"):
        fit.predict(SEEN[:1], given=SEEN[1:].drop(columns="w"))


def test_nesting_across_rows_visits_and_weights():
    large = model(**UNSTRUCTURED).fit()
    small = model(FULL, correlation="~ gap(week)", missing="marginalize").fit()
    assert gzt.lrt(small, large).df == 7
    for others in ({"correlation": "~ ar1(visit)"}, {"correlation": "~ 0"}):
        assert gzt.lrt(model(visits=None, **others).fit(), large).df in (8, 9)
    by_rows = small.model.update(visits=None).fit()
    assert gzt.lrt(by_rows, large).statistic == pytest.approx(gzt.lrt(small, large).statistic)
    unplanned = model(correlation="~ gap(week)", visits=None).fit()
    with pytest.raises(ValueError, match=r"not nested.*differ in visits="):
        gzt.lrt(unplanned, large)
    weighted = model(weights="w").fit()
    with pytest.raises(ValueError, match=r"not nested.*differ in weights="):
        gzt.lrt(weighted, large)
    assert gzt.lrt(weighted, model(variance="~ log(w)").fit()).df == 1
    assert len(gzt.compare({"a": unplanned, "b": large, "c": weighted, "d": small})) == 4
    drawn = gzt.bootstrap_lrt(small, large, 3, seed=1, workers=1, progress=False)
    assert drawn.statistic == pytest.approx(gzt.lrt(small, large).statistic)


def test_drop1_keeps_visits_and_weights(fit):
    smaller = model(correlation="~ gap(week)", weights="w").fit()
    assert fit.drop1().loc[("correlation", "arm"), "loglik"] == pytest.approx(smaller.loglik)


def test_the_command_line_fits_saves_and_predicts(fit, tmp_path, capsys):
    seen, new, saved = (str(tmp_path / name) for name in ("seen.csv", "new.csv", "fit.gzt"))
    targets = FULL[FULL["y"].isna()].drop(columns="y")
    SEEN.to_csv(seen, index=False)
    targets.to_csv(new, index=False)
    arguments = ["--formula", "y ~ x", "--cluster", "id", "--correlation", "~ gap(week) + arm"]
    arguments += ["--visits", "visit", "--weights", "w", "--save", saved, "--json"]
    assert main(["fit", seen, *arguments]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["visits"], printed["weights"]) == ("visit", "w")
    assert_same_fit(gzt.load(saved), fit)
    assert main(["predict", saved, new, "--given", seen, "--json"]) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["predictions"])[["mean", "sd"]]
    np.testing.assert_allclose(found, fit.predict(targets, given=SEEN)[["mean", "sd"]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["fused", "buckets"])
def test_the_pymc_model_has_the_same_likelihood(fit, layout):
    graph = fit.model.to_pymc("flat", layout=layout)
    value = graph.compile_fn(graph.observedlogp, mode="FAST_COMPILE")(graph.initial_point())
    assert value == pytest.approx(fit.loglik, abs=1e-4)


def test_nlme_and_lme4():
    peers = json.loads((ROOT / "tests" / "peers" / "visits.json").read_text())
    data = gzt.datasets.orthodont()
    number, visit = data["Subject"].astype(str).str[1:].astype(int), (data["age"] - 6) // 2
    data = data.assign(w=1 + (number + 2 * visit) % 3)[(number + visit) % 5 != 0]
    mixed = model(
        data, "distance ~ Sex + age + (1 | Subject)", cluster="Subject", visits="age", weights="w"
    )
    unstructured = mixed.update(
        formula="distance ~ Sex + age", variance="~ C(age)", correlation="~ 0 + pair(age)"
    )
    fits = {"mixed": mixed.fit(reml=True), "unstructured": unstructured.fit(reml=True)}
    for name, found in fits.items():
        assert found.loglik == pytest.approx(peers[name]["loglik"], abs=1e-7)
        assert found.coef["mean", "age"] == pytest.approx(peers[name]["age"], rel=1e-5)
        assert found.se["mean", "age"] == pytest.approx(peers[name]["se"], rel=1e-5)
    sigma = fits["mixed"].components().loc["sd(residual)", "estimate"]
    effect = fits["mixed"].effects().loc[("Subject", "M01", "Intercept"), "estimate"]
    assert (sigma, effect) == pytest.approx((peers["mixed"]["sigma"], peers["mixed"]["M01"]))


def test_mmrm(shared):
    entries = reference("trials")
    bcva, weighted = entries["bcva"], entries["weighted_by_WEIGHT"]
    fev = bcva["model"] | {"formula": entries["formula"], "weights": "WEIGHT"}
    for entry, file, options in ((bcva, bcva, bcva["model"]), (weighted, entries, fev)):
        found = gzt.Model(data=pd.read_csv(shared / "data" / file["file"]), **options).fit(
            reml=True
        )
        assert found.loglik == pytest.approx(entry["loglik"], abs=1e-6)
        np.testing.assert_allclose(found.coef["mean"], entry["mean"], atol=1e-5)
        np.testing.assert_allclose(found.se["mean"], entry["mean_se"], rtol=1e-5)
