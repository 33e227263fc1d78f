"""Means, fitted values and intervals for groups whose rows have been seen."""

import json
import runpy

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from portable_data import clinic
from support import ROOT, central_differences, clustered, dense_model, dense_moments

import bayes_gzt as gzt

PEERS = json.loads((ROOT / "tests/peers/subjects.json").read_text())
NEW = pd.DataFrame(PEERS["new"])
DATA = clinic()
DATA.loc[::11, "y"] = np.nan
QUICK = {"sampler": "laplace", "seed": 1, "progress": False, "draws": 100}


def model_of(formula="y ~ t + (t | id)", data=DATA, cluster="id", **options):
    return gzt.Model(formula, data, cluster=cluster, **options)


@pytest.fixture(scope="module")
def fit():
    return model_of().fit()


@pytest.mark.parametrize("name", PEERS["fits"])
def test_against_lme4_and_nlme(name):
    """On an index of one label, with dropped rows. The tolerance is that of nlme's optimiser."""
    peer, data = PEERS["fits"][name], DATA.set_axis([0] * len(DATA))
    fit = model_of(data=data, **peer["model"]).fit(reml=True)
    for interval in ("prediction", "confidence"):
        ours = fit.predict(NEW, interval=interval, effects=True)
        np.testing.assert_allclose(ours["mean"], peer["predict"], atol=1e-4)
    for ours, theirs in ((fit.fitted(), "fitted"), (fit.residuals("conditional"), "residuals")):
        assert ours.index.equals(data.index)
        np.testing.assert_allclose(ours[:25], np.array(peer[theirs], float), atol=1e-4)
    everyone = fit.predict(effects=True)["mean"]
    assert everyone.notna().all()
    np.testing.assert_allclose(everyone.where(data["y"].notna()), fit.fitted(), rtol=1e-10)


@pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")
def test_the_sd_of_a_subjects_mean_is_glmmtmbs(sleep):
    model = model_of("Reaction ~ Days + (Days | Subject)", sleep, "Subject")
    fit, post = model.fit(), model.sample(**(QUICK | {"draws": 250}))
    new = {"Subject": [308, 309, 999], "Days": [5] * 3}
    for source in ({"given": sleep}, {"effects": True}):
        sd = fit.predict(new, interval="confidence", **source)["sd"]
        np.testing.assert_allclose(sd, [8.048566, 8.139619, 39.747068], rtol=1e-5)
        sd = post.predict(new, interval="confidence", **source)["sd"]
        np.testing.assert_allclose(sd[:2], [8.048566, 8.139619], rtol=0.03)


@pytest.mark.parametrize("name", PEERS["se"])
def test_unbalanced_and_nested_sds_are_near_glmmtmbs(name):
    """It uses the observed information, and we the expected."""
    fit = model_of(**PEERS["fits"][name]["model"]).fit()
    sd = fit.predict(NEW[:4], interval="confidence", effects=True)["sd"]
    np.testing.assert_allclose(sd, PEERS["se"][name], rtol=0.01)


@pytest.mark.parametrize("options", [{}, {"family": "t", "df": 5}, {"link": "log"}])
@pytest.mark.filterwarnings("ignore:The starts disagree")
def test_a_subjects_mean_beside_a_correlation_is_its_definition(options):
    data = DATA.dropna().assign(y=lambda d: d["y"] + 6)
    correlation = "~ exponential(t) + same(rater)"
    model = model_of("y ~ t + (1 | id)", data, correlation=correlation, weights="w", **options)
    fit, rows = model.fit(), data[data["id"] == 7]
    # At a time that the subject has, where a further response could have no place.
    assert len(rows) > 2
    new = rows[:1].drop(columns=["y", "w"]).set_axis([-1])

    def mean_and_variance(theta):
        at = model.fit(fixed=theta)
        between, scale = at.coef["random"].item() ** 2, at.scale_matrix(7).to_numpy()
        e, weights = at.residuals()[rows.index], np.linalg.solve(scale, [between] * len(rows))
        factor = (5 + e @ np.linalg.solve(scale, e)) / (3 + len(e)) if "df" in options else 1
        centre = at.predict(new, interval="confidence")["mean"].item() + weights @ e
        return np.array([centre, factor * between * (1 - weights.sum())])

    mean, variance = mean_and_variance(fit.coef.to_numpy())
    slopes = central_differences(mean_and_variance, fit.coef.to_numpy())[0]
    sd = np.sqrt(variance + slopes @ fit.cov().to_numpy() @ slopes)
    for source in ({"given": data}, {"effects": True}):
        ours = fit.predict(new, interval="confidence", **source)
        np.testing.assert_allclose(ours[["mean", "sd"]].iloc[0], [mean, sd], rtol=1e-5)
    assert fit.fitted()[rows.index[0]] == pytest.approx(mean)


def test_without_random_terms_the_mean_is_the_expected_response_given_the_rows():
    data = clustered(smallest=3)
    fit, rows = dense_model(data).fit(), data[data["id"] == 0]

    def expected(theta):
        mean, scale = dense_moments(rows, theta)
        return mean[0] + scale[0, 1:] @ np.linalg.solve(scale[1:, 1:], rows["y"][1:] - mean[1:])

    slopes = central_differences(expected, fit.coef.to_numpy())
    ours = fit.predict(rows[:1], rows[1:], interval="confidence").iloc[0]
    assert ours["mean"] == pytest.approx(expected(fit.coef.to_numpy()))
    assert ours["sd"] == pytest.approx(np.sqrt(slopes @ fit.cov().to_numpy() @ slopes), rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"family": "t", "df": 4}])
@pytest.mark.parametrize("interval", ["prediction", "confidence"])
def test_with_independent_residuals_effects_and_given_agree(options, interval):
    fit = model_of("y ~ t + (1 | site/id)", cluster="site", weights="w", **options).fit()
    assert_frame_equal(
        fit.predict(NEW, interval=interval, effects=True),
        fit.predict(NEW, DATA, interval=interval),
        rtol=1e-7,
    )


def test_a_long_series_keeps_its_effects():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(8).repeat(80), "t": np.tile(np.arange(80), 8)})
    data["y"] = rng.normal(size=8)[data["id"]] + rng.normal(size=len(data))
    fit = model_of("y ~ 1 + (1 | id)", data, correlation="~ ar1(t)").fit()
    expected = fit.coef["mean"].item() + fit.effects()["estimate"].to_numpy()[[5, 2]]
    for source in ({"given": data}, {"effects": True}):
        ours = fit.predict({"id": [5, 2], "t": [9, 9]}, interval="confidence", **source)
        np.testing.assert_allclose(ours["mean"], expected)


def test_a_variance_of_zero_is_not_taken_as_known():
    data = pd.DataFrame({"id": np.arange(8).repeat(4), "y": np.tile([-1.5, -0.5, 0.5, 1.5], 8)})
    data["y"] += np.linspace(-0.6, 0.6, 8).repeat(4)
    model, new = model_of("y ~ 1 + (1 | id)", data), {"id": [7]}
    fit = model.fit(reml=True)
    assert fit.components()["boundary"].iloc[0]
    population = fit.predict(new, interval="confidence").iloc[0]
    subject = fit.predict(new, interval="confidence", effects=True).iloc[0]
    assert subject["mean"] == pytest.approx(population["mean"])
    assert 1.3 * population["upper"] < subject["upper"] < 3
    held = model.fit(fixed={"random": [0.0]})
    assert_frame_equal(
        *(held.predict(new, interval="confidence", effects=e) for e in (True, False))
    )


@pytest.mark.parametrize(
    "case, method, replicates",
    [
        ("slopes", "ML", 50),
        pytest.param("nested", "REML", 100, marks=pytest.mark.slow),
        pytest.param("serial", "REML", 100, marks=pytest.mark.slow),
        pytest.param("t errors", "ML", 100, marks=pytest.mark.slow),
        pytest.param("8 subjects, slopes", "REML", 200, marks=pytest.mark.slow),
        pytest.param("slopes", "laplace", 40, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_gzt.GZTWarning")
def test_intervals_cover_the_subjects_true_means(case, method, replicates):
    study = runpy.run_path(str(ROOT / "benchmarks/subject_coverage.py"))
    shares = [study["covered"](study["CASES"][case], method, seed) for seed in range(replicates)]
    assert 0.93 < np.mean(shares) < 0.97


@pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")
def test_a_posterior_mixes_the_effects_of_its_draws(tmp_path):
    post = model_of().sample(**QUICK)
    effects = post.effects().loc["id", 2]["mean"].to_numpy()
    new = pd.DataFrame({"id": 2, "t": [0.0, 3.0]})
    ours = post.predict(new, interval="confidence", effects=True)
    np.testing.assert_allclose(
        ours["mean"], [[1, 0], [1, 3]] @ (post.coef["mean"] + effects).values
    )
    assert_frame_equal(ours, post.predict(new, DATA, interval="confidence"))

    fitted = post.fitted()
    np.testing.assert_allclose(fitted, post.predict(effects=True)["mean"].where(DATA["y"].notna()))
    np.testing.assert_allclose(post.residuals("conditional"), DATA["y"] - fitted)
    post.save(tmp_path / "post.gzt")
    assert_series_equal(gzt.load(tmp_path / "post.gzt").fitted(), fitted)


@pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")
def test_a_row_that_no_effect_reaches_has_the_populations_interval():
    model, new = model_of("y ~ t + (0 + t | id)"), {"id": [2, 2], "t": [0, 1]}
    for result in (model.fit(), model.sample(**QUICK)):
        both = (result.predict(new, interval="confidence", effects=e)[:1] for e in (True, False))
        assert_frame_equal(*both)


def test_effects_survive_saving_and_other_types_of_label(tmp_path):
    data = DATA.astype({"id": str, "site": "category"})
    fit = model_of("y ~ t + (1 | site/id)", data, "site").fit(reml=True)
    fit.save(tmp_path / "fit.gzt")
    back = gzt.load(tmp_path / "fit.gzt")
    ours = back.predict(NEW.astype({"id": float, "site": str}), effects=True)
    np.testing.assert_allclose(ours["mean"], PEERS["fits"]["nested"]["predict"], atol=1e-4)
    assert_series_equal(back.residuals("conditional"), fit.residuals("conditional"))


def test_new_groups_missing_groups_and_refusals(fit):
    with pytest.warns(gzt.GZTWarning, match="every random effect is zero"):
        assert_frame_equal(fit.predict(NEW[2:4], effects=True), fit.predict(NEW[2:4]))
    with pytest.warns(gzt.GZTWarning, match="nothing is conditioned on"):
        alone = fit.predict(NEW, DATA[:0], interval="confidence")
    assert_frame_equal(alone[2:4], fit.predict(NEW, interval="confidence", effects=True)[2:4])
    partly = fit.predict({"id": [2, None], "t": [1, 1]}, effects=True)
    assert partly["mean"].isna().tolist() == [False, True]
    assert fit.predict(NEW[:0], effects=True).shape == (0, 4)
    with pytest.raises(ValueError, match="needs the column 'id'"):
        fit.predict({"t": [1]}, effects=True)
    with pytest.raises(ValueError, match="Pass only one"):
        fit.predict(NEW, DATA, effects=True)
    with pytest.raises(TypeError, match="True or False"):
        fit.predict(NEW, effects="id")


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ t", {}),
        ("count ~ t + offset(u)", {"family": "negbin"}),
        ("grade ~ t", {"family": "ordinal"}),
        ("y ~ t", {"censored": "side"}),
    ],
)
def test_without_random_terms_there_are_no_effects_to_keep(formula, options):
    data = clinic().assign(side=lambda d: np.where(d["y"] < -1, "left", "none"))
    fit = model_of(formula, data, correlation="~ exchangeable()", **options).fit()
    np.testing.assert_allclose(fit.fitted(), fit.predict()["mean"])
    np.testing.assert_allclose(fit.residuals("conditional"), fit.residuals())
    with pytest.warns(gzt.GZTWarning, match="no random term.*given=data"):
        assert_frame_equal(fit.predict(NEW, effects=True), fit.predict(NEW))


def test_an_equal_label_is_the_same_row_only_with_equal_values(fit):
    data = DATA.assign(notes=[[1]] * len(DATA), day=pd.Timestamp("2020-01-01"))
    new = data[data["id"] == 7].dropna()[:1]
    kept = fit.predict(new, effects=True)
    others = [{"y": 9.0}, {"u": 9.0}, {"rater": "r"}, {"notes": [[2]]}, {"day": pd.Timestamp(0)}]
    for change in others:
        assert_frame_equal(fit.predict(new.assign(**change), data), kept)

    without = fit.predict(new, data.drop(new.index))
    assert not np.allclose(without, kept, atol=0.01)
    rounded = new.assign(y=np.nextafter(new["y"], np.inf), w=new["w"].astype(float))
    doubled = pd.concat([new, new["u"]], axis=1)
    for same in (new, new[["id", "t"]], new.assign(y=np.nan), new.assign(z=1), rounded, doubled):
        with pytest.warns(gzt.GZTWarning, match="1 row of given .* set aside.*effects=True"):
            assert_frame_equal(fit.predict(same, data), without)
