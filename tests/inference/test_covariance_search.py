"""`Model.search_covariance`."""

import json

import numpy as np
import pandas as pd
import pytest

import bayes_gzt as gzt
from bayes_gzt.api.model import design_of
from bayes_gzt.api.result import inferred_of
from bayes_gzt.cli import main
from bayes_gzt.inference.searching import covariance_search, trials, variables
from bayes_gzt.inference.searching.menu import Menu
from bayes_gzt.inference.searching.recipes import STRUCTURE, Writer
from bayes_gzt.inference.searching.trials import degeneracy

ARGUMENTS = ["formula", "variance", "correlation"]
QUIET = {"progress": False, "workers": 1}
BY_AIC = {"criterion": "aic", **QUIET}


def panel(subjects=30, times=4, seed=0):
    """A random intercept, and noise that is three times as large in arm b."""
    rng = np.random.default_rng(seed)
    subject, t = np.divmod(np.arange(subjects * times), times)
    y = 2 * rng.normal(size=subjects)[subject] + rng.normal(size=len(t)) * (1 + 2 * (subject % 2))
    return pd.DataFrame({"id": subject, "t": t, "arm": np.where(subject % 2, "b", "a"), "y": y})


def written(search):
    return " ".join(pd.concat([search.table, search.left_out])[ARGUMENTS].to_numpy().ravel())


@pytest.fixture(scope="module")
def sleep_search():
    model = gzt.Model("Reaction ~ Days", gzt.datasets.sleepstudy(), cluster="Subject")
    return model, model.search_covariance(time="Days", **QUIET)


def test_it_reaches_nlmes_best_model_of_the_sleep_study(sleep_search):
    # gls(Reaction ~ Days, corExp(form = ~ Days | Subject, nugget = TRUE), varExp(form = ~ Days))
    _, found = sleep_search
    assert found.best.aic == pytest.approx(1733.0825, abs=1e-3)
    assert found.table.loc[0, "aic"] == pytest.approx(found.best.aic)
    assert (np.diff(found.table["aic"]) > -1e-4).all()
    assert not found.table.duplicated(ARGUMENTS).any()


def test_rows_of_the_table_can_be_pasted(sleep_search):
    model, found = sleep_search
    for _, row in found.table.iloc[1::8].iterrows():
        assert model.update(**row[ARGUMENTS]).fit().aic == pytest.approx(row["aic"])


def test_no_model_ends_below_one_that_it_contains(sleep_search):
    table = sleep_search[1].table.set_index(ARGUMENTS)["loglik"]
    ladders = [
        ["Reaction ~ Days" + r for r in ("", " + (1 | Subject)", " + (Days | Subject)")],
        ["~ 1", "~ Days", "~ poly(Days, 2)", "~ poly(Days, 3)", "~ C(Days)"],
        ["~ 0", "~ exponential(Days)", "~ exponential(Days, nugget=True)"],
    ]
    places = {
        tuple(ladder.index(text) for ladder, text in zip(ladders, key, strict=True)): loglik
        for key, loglik in table.items()
        if all(text in ladder for ladder, text in zip(ladders, key, strict=True))
    }
    assert len(places) >= 12
    for small, low in places.items():
        assert all(
            high > low - 1e-3 for p, high in places.items() if min(np.subtract(p, small)) >= 0
        )


def test_without_time_it_finds_the_variance_of_each_arm_on_the_same_rows():
    data = panel().rename(columns={"id": "subject id"})
    data["z"] = np.where(data.index % 10 == 0, np.nan, data.index % 7)
    model = gzt.Model("y ~ arm", data, cluster="subject id", variance="~ z")
    found = model.search_covariance(slopes="t", criterion="bic", reml=True, **QUIET)
    assert found.table.loc[0, "variance"] == "~ arm"
    assert found.best.reml and found.best.n_obs == model.n_obs == 108
    assert found.best.bic == pytest.approx(found.table["bic"].min())
    assert "(t | `subject id`)" in written(found)


@pytest.mark.parametrize(
    "formulas",
    [
        {"formula": "y ~ arm * t + (t | id) + (1 | id:half)", "variance": "~ t + arm"},
        {"formula": "y ~ 0 + arm + (t || id)", "variance": "~ 0 + arm"},
        {"formula": "I(2 * y) ~ t + offset(t)", "correlation": "~ 1 + ar1(t) + same(half)"},
        {"formula": "y ~ t", "correlation": "~ 0 + pair(t)", "variance": "~ C(t)"},
        {"formula": "y ~ t", "correlation": "~ arm * gap(t)", "variance": "~ 0 + I(t + 1)"},
    ],
)
def test_the_users_own_model_is_written_out_faithfully(formulas):
    data = panel().assign(half=lambda d: d["t"] // 2)
    model = gzt.Model(data=data, cluster="id", **formulas)
    design = design_of(model)
    write, time = Writer.of(design), variables.time_of(design, data, "t")
    menu = Menu(write.group, 30, time, [], variables.covariates_of(design, ["t"]))
    again = model.update(**write(write.recipe_of(design, menu.choices))._asdict())
    assert len(again.terms) == len(model.terms)
    assert again.fit().loglik == pytest.approx(model.fit().loglik)


def test_a_change_is_kept_if_left_out_clusters_confirm_it():
    model = gzt.Model("y ~ arm", panel(), cluster="id")
    search = model.search_covariance(reml=True, **QUIET)
    assert search.table.loc[0, ARGUMENTS].tolist() == ["y ~ arm + (1 | id)", "~ arm", "~ 0"]
    models = {"best": search.best, "textbook": model.update(formula="y ~ arm + (1 | id)")}
    behind = gzt.cross_validate(models, 10, reml=True, **QUIET).table.loc["textbook"]
    gain, se = search.table.loc[0, ["gain", "gain_se"]]
    assert (gain, se) == pytest.approx((-behind["difference"], behind["difference_se"]), abs=1e-3)
    assert f"gains {gain:.1f} in log-density, with a standard error of {se:.1f}" in search.reason
    assert "left-out clusters" in repr(search)


def test_a_gain_that_rests_on_one_cluster_convinces_only_aic():
    data = panel()
    data["y"] = np.random.default_rng(1).normal(size=120) * np.where(data["id"] == 3, 8, 1)
    model = gzt.Model("y ~ arm", data, cluster="id")
    assert model.search_covariance(**BY_AIC).table.loc[0, "variance"] == "~ arm"
    search = model.search_covariance(**QUIET)
    assert search.table.loc[0, "variance"] == "~ 1"
    assert search.table.loc[0, "delta"] == 0 and search.table.loc[1, "delta"] < -10
    assert search.table.loc[1, "gain"] < search.table.loc[1, "gain_se"]
    assert "textbook model with the least AIC" in search.reason and "lower AIC, but" in repr(search)


def test_a_small_group_gets_no_parameters_of_its_own():
    model = gzt.Model("y ~ arm", panel().query("arm == 'a' or id < 10"), cluster="id")
    search = model.search_covariance(**QUIET)
    assert "~ arm" not in written(search).replace("y ~ arm", "")
    assert "levels of arm" in search.reason and "only 5 clusters" in search.reason
    by_aic = model.search_covariance(**BY_AIC)
    assert by_aic.table.loc[0, "variance"] == "~ arm" and "not checked" in by_aic.reason
    assert by_aic.table.columns.tolist() == search.table.columns[:-2].tolist()


def test_a_covariance_may_not_outgrow_the_clusters(sleep_search):
    search = sleep_search[1]
    assert search.table["n_params"].max() <= 2 + 18 / 2
    reasons = search.left_out.query("variance == '~ C(Days)'")["reason"]
    assert reasons.tolist() == [
        "Its covariance has 12 parameters, which need 24 clusters; there are 18."
    ]


def test_too_few_clusters_get_a_textbook_model_or_the_users_own():
    model = gzt.Model("y ~ arm", panel(4, 20), cluster="id")
    search = model.search_covariance(**QUIET)
    assert set(search.table["variance"]) == {"~ 1"} and "Too few clusters" in search.reason
    assert search.table["gain"].isna().all()
    assert model.update(variance="~ arm").search_covariance(**QUIET).table.variance[0] == "~ arm"


def test_a_level_of_the_mean_that_one_cluster_has_does_not_stop_the_check():
    data = panel().assign(site=lambda d: np.minimum(d["id"], 3).astype(str))
    search = gzt.Model("y ~ arm + site", data, cluster="id").search_covariance(**QUIET)
    assert search.table.loc[0, "variance"] == "~ arm"


@pytest.mark.slow
def test_a_smooth_mean_is_kept_through_the_check():
    data = panel(times=6).assign(y=lambda d: d["y"] + 3 * np.sin(d["t"]))
    search = gzt.Model("y ~ arm + s(t, k=5)", data, cluster="id").search_covariance(**QUIET)
    assert "arm" in search.table.loc[0, "variance"] and search.table.loc[0, "gain"] > 10


def test_tied_times_get_a_nugget_or_a_series_of_their_own():
    data = pd.concat([panel().assign(side="left"), panel(seed=1).assign(side="right")])
    design = design_of(gzt.Model("y ~ side", data, cluster="id"))
    time = variables.time_of(design, data, "t")
    structures = Menu("id", 30, time, [], variables.covariates_of(design, [])).choices[STRUCTURE]
    assert "exponential(t, within=side)" in structures
    for text in structures:
        gzt.Model("y ~ side", data, cluster="id", correlation=f"~ {text}")


@pytest.mark.slow
def test_dates_give_the_same_choice_as_numbers(sleep_search):
    data = gzt.datasets.sleepstudy().sample(frac=1, random_state=0)
    data["date"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(7 * data["Days"], "D")
    model = gzt.Model("Reaction ~ Days", data, cluster="Subject")
    found = model.search_covariance("date", **QUIET)
    assert found.best.aic == pytest.approx(sleep_search[1].best.aic)
    assert found.table.loc[0, "correlation"] == "~ exponential(date, nugget=True)"


@pytest.mark.slow
def test_time_may_be_a_factor_with_missed_visits():
    data = (
        panel(60).assign(visit=lambda d: "V" + d["t"].astype(str)).sample(frac=0.9, random_state=0)
    )
    model = gzt.Model("y ~ arm * visit", data, cluster="id", visits="visit")
    found = model.search_covariance("visit", criterion="bic", **QUIET)
    assert found.table.loc[0, ARGUMENTS].tolist() == ["y ~ arm * visit + (1 | id)", "~ arm", "~ 0"]
    assert {"~ ar1(visit)", "~ 0 + pair(visit)"} <= set(found.table["correlation"])


@pytest.mark.slow
def test_a_baseline_that_the_mean_fits_exactly_is_not_exploited():
    data = panel()
    data["y"] -= data.groupby("id")["y"].transform("first")
    found = gzt.Model("y ~ C(t)", data, cluster="id").search_covariance("t", **QUIET)
    variances = np.diag(found.best.covariance(0))
    assert found.best.converged and variances.min() > 1e-6 * np.median(variances)
    assert "~ C(t)" in set(found.left_out["variance"]) - set(found.table["variance"])


@pytest.mark.slow
def test_a_binary_response_is_offered_only_what_its_family_takes():
    data = panel(40, 2).assign(y=lambda d: d["y"] > 0)
    model = gzt.Model("y ~ arm", data, cluster="id", family="bernoulli")
    found = model.search_covariance("t", **QUIET)
    assert set(found.table["variance"]) == {"~ 1"}
    assert found.best.aic <= model.fit().aic + 1e-3


@pytest.mark.slow
def test_a_copula_with_a_structure_and_pair_terms_ends_above_the_structure_alone():
    data = panel(40, 3).assign(y=lambda d: d["y"] > 0)
    model = gzt.Model("y ~ arm", data, cluster="id", family="bernoulli", correlation="~ ar1(t)")
    larger = model.update(correlation="~ ar1(t) + avg(t)").fit()
    assert larger.converged and larger.loglik > model.fit().loglik - 0.01


def test_a_converged_fit_on_a_vanishing_variance_is_degenerate():
    data = panel()
    model = gzt.Model("y ~ C(t)", data, cluster="id", variance="~ C(t)", correlation="~ 0")
    assert not degeneracy(inferred_of(model.fit()))
    data = data.assign(y=data["y"] * np.where(data["t"] == 0, 1e-5, 1))
    fit = gzt.Model("y ~ C(t)", data, cluster="id", variance="~ C(t)", correlation="~ 0").fit()
    assert fit.converged and "vanishing variance" in degeneracy(inferred_of(fit))


@pytest.mark.parametrize("criterion", ["bic", "cv"])
def test_large_data_are_screened_on_a_sample_and_ranked_on_all_rows(monkeypatch, criterion):
    monkeypatch.setattr(covariance_search, "_SAMPLE_ROWS", 200)
    model = gzt.Model("y ~ arm", panel(200), cluster="id")
    found = model.search_covariance(criterion=criterion, **QUIET)
    assert found.method == "screened" and found.best.n_obs == 800
    assert found.table.loc[0, "bic"] == pytest.approx(found.best.bic)
    assert found.table.loc[0, "variance"] == "~ arm"
    assert found.left_out["reason"].str.contains("sample of 200 rows").any()


@pytest.mark.slow
def test_long_series_get_no_dense_matrices():
    data = panel(4, 300).assign(t=np.random.default_rng(0).uniform(size=1200))
    found = gzt.Model("y ~ arm", data, cluster="id").search_covariance("t", **BY_AIC)
    assert "arm" in found.table.loc[0, "variance"]
    assert "~ exponential(t, nugget=True)" in set(found.table["correlation"])
    assert not found.table["correlation"].str.contains("gaussian|gap").any()
    assert trials.TOO_SLOW in set(found.left_out["reason"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "tt"}, "Did you mean 't'"),
        ({"time": "y"}, "is the response"),
        ({"time": "arm"}, "constant within every cluster"),
        ({"time": "holed"}, "missing in 30 rows"),
        ({"slopes": ["id"]}, "is the cluster"),
        ({"slopes": 3}, "names of columns"),
        ({"criterion": "AIC"}, "Did you mean 'aic'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    data = panel().assign(holed=lambda d: d["t"].where(d["t"] > 0))
    with pytest.raises((ValueError, TypeError), match=message):
        gzt.Model("y ~ t", data, cluster="id").search_covariance(**options)


def test_the_command_saves_the_best_fit(tmp_path, capsys):
    panel().to_csv(tmp_path / "panel.csv", index=False)
    saved = str(tmp_path / "best.gzt")
    command = ["search", str(tmp_path / "panel.csv"), "--formula", "y ~ arm", "--cluster", "id"]
    assert main([*command, "--slopes", "t", "--save", saved, "--json", "--workers", "1"]) == 0
    out = json.loads(capsys.readouterr().out)
    assert out["models"][0]["aic"] == pytest.approx(gzt.load(saved).aic)
    assert "arm" in out["variance"] and out["criterion"] == "cv"
    assert main([*command, "--workers", "1"]) == 0
    assert "On left-out clusters this model gains" in capsys.readouterr().out
    assert main([*command, "--criterion", "bic", "--workers", "1"]) == 0
    assert "models by BIC" in capsys.readouterr().out


@pytest.mark.slow
def test_twelve_rats_get_a_model_that_predicts_the_other_four(shared):
    entry = json.loads((shared / "reference" / "left_out.json").read_text())["rats"]
    data = pd.read_csv(shared / "data" / "league" / "rats.csv")
    fold = entry["folds"][3]
    out = data["id"].isin(fold["left_out"])
    search = gzt.Model(entry["formula"], data[~out], cluster="id").search_covariance("t", **QUIET)
    assert search.best.log_density(data[out]).sum() > fold["log_density"] - 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["orthodont", "pups"])
def test_by_aic_it_beats_nlmes_best(shared, name):
    entry = json.loads((shared / "reference" / "league.json").read_text())[name]
    data = pd.read_csv(shared / "data" / "league" / f"{name}.csv")
    along = {"time": "t"} if "t" in data else {"slopes": ["x"]}
    found = gzt.Model(entry["formula"], data, cluster="id").search_covariance(**along, **BY_AIC)
    assert found.best.aic < min(fit["aic"] for fit in entry["fits"].values()) - 2
