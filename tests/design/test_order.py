"""One order of visits: from their labels, from the data, or as the user gives it."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bayes_gzt as gzt
from bayes_gzt.cli import main

MIXED = ["Baseline", "Week 2", "Week 6", "Month 3", "Month 6"]
WEEKS = ["Week 2", "Week 4", "Week 8", "Week 12"]


def trial(visits, subjects=24):
    """AR(1) errors, and a mean that rises from visit to visit. `k` counts the visits."""
    rng, size = np.random.default_rng(3), len(visits)
    root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(range(size), range(size))))
    k = np.tile(np.arange(size), subjects)
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(subjects), size),
            "arm": np.repeat(["drug", "placebo"], size * subjects // 2),
            "visit": np.array(visits)[k],
            "k": k,
            "y": 3 * k + (rng.normal(size=(subjects, size)) @ root.T).ravel(),
        }
    )


def shuffled(data):
    return data.sample(frac=1, random_state=0)


def model(data, correlation="~ ar1(visit)", **options):
    return gzt.Model("y ~ visit", data, cluster="id", correlation=correlation, **options)


def assert_in_order(fit, visits):
    """The structure equals that of the visits' numbers, and tables follow the same order."""
    assert fit.loglik == pytest.approx(model(trial(visits), "~ ar1(k)").fit().loglik, abs=1e-7)
    assert fit.means("visit").table.index.tolist() == visits


@pytest.mark.parametrize(
    "visits",
    [
        WEEKS,
        ["V8", "V9", "V10", "V11"],
        ["Day -14", "Day -7", "Day 1", "Day 10"],
        ["0.5 h", "1.5 h", "4 h", "12 h"],
        ["1 week", "2 weeks", "10 weeks", "12 Weeks"],
        ["week_2", "Week 4", "WEEK8", "Week-12"],
        ["8", "9", "10", "11"],
        ["8:30", "9:15", "10:00", "10:05"],
        ["0-4", "5-9", "10-14", "15-19"],
        ["Screening", "Baseline", "Week 2", "Week 12"],
        ["pre", "post"],
    ],
)
@pytest.mark.parametrize("kind", [str, "category"])
def test_labels_that_settle_their_order(visits, kind):
    assert_in_order(model(shuffled(trial(visits)).astype({"visit": kind})).fit(), visits)


@pytest.mark.parametrize(
    "evidence",
    [
        lambda data: data,
        lambda data: data.sort_values(["k", "id"]),
        lambda data: shuffled(data.assign(visitn=data["k"] * 10)),
        lambda data: data.assign(visitn=data["k"]).sort_values(["id", "visit"]),
        lambda data: shuffled(data.assign(day=30 * data["k"] + 7 * data["id"])),
        lambda data: shuffled(data.assign(seen=pd.to_datetime(data["k"] + data["id"], unit="D"))),
        lambda data: data.assign(reaction_time=np.random.default_rng(0).random(len(data))),
    ],
)
def test_the_data_settle_what_the_labels_leave_open(evidence):
    assert_in_order(model(evidence(trial(MIXED))).fit(), MIXED)


def test_the_column_of_planned_visits_outranks_the_labels():
    visits = ["Dose 20", "Dose 5", "Dose 10", "Dose 1"]
    assert_in_order(model(shuffled(trial(visits)), visits="k").fit(), visits)
    before = model(shuffled(trial(visits)))
    assert_in_order(before.update(visits="k").fit(), visits)


@pytest.mark.parametrize(
    "data",
    [
        shuffled(trial(MIXED)),
        trial(MIXED).sort_values(["id", "visit"]),
        trial(MIXED).iloc[::-1],  # Week 6 cannot precede Week 2
        trial(MIXED, subjects=2),  # too few to rule out chance
        trial(["late", "early", "middle"]).assign(recovery_time=lambda d: d["id"] - d["k"]),
        shuffled(trial(["01/02/2020", "15/02/2020", "01/03/2020"])),
    ],
)
def test_an_order_that_nothing_settles_is_asked_for(data):
    with pytest.warns(gzt.GZTWarning, match=r"leave open.*levels=\{'visit'"):
        model(data)


@pytest.mark.parametrize("order", [MIXED, tuple(MIXED), np.array(MIXED), "k"])
def test_levels_gives_the_order_and_the_reference(order, tmp_path):
    data = shuffled(trial(MIXED))
    fit = model(data, levels={"visit": order}).fit()
    assert_in_order(fit, MIXED)
    assert fit.coef["mean"].index.tolist()[1:] == [f"visit[T.{v}]" for v in MIXED[1:]]
    assert data["visit"].dtype == "str"
    fit.save(tmp_path / "fit.gzt")
    for again in (gzt.load(tmp_path / "fit.gzt"), pickle.loads(pickle.dumps(fit))):
        assert_in_order(again, MIXED)
        assert_in_order(again.model.update(variance="~ 1").fit(), MIXED)
        pd.testing.assert_frame_equal(again.predict(data), fit.predict(data))


def test_levels_overrules_the_labels_in_silence_and_can_be_updated():
    visits = sorted(WEEKS)
    assert_in_order(model(trial(visits), levels={"visit": visits}).fit(), visits)
    assert_in_order(model(trial(visits)).update(levels={"visit": "k"}).fit(), visits)


def test_a_listed_visit_that_everyone_missed_is_still_a_step():
    data = trial(MIXED).query("k != 2")
    fit = model(data, levels={"visit": MIXED}).fit()
    assert fit.loglik == pytest.approx(model(data, "~ ar1(k)").fit().loglik, abs=1e-7)


def test_levels_makes_a_factor_of_numbers():
    fit = gzt.Model("y ~ k", trial(WEEKS), cluster="id", levels={"k": [3, 2.0, "1", 0]}).fit()
    assert fit.coef["mean"].index.tolist() == ["Intercept", "k[T.2]", "k[T.1]", "k[T.0]"]
    assert fit.predict({"k": [3.0]})["mean"].item() == pytest.approx(fit.coef.iloc[0])


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (MIXED, "must be a dict"),
        ({"visit": set(MIXED)}, "must be a list"),
        ({"vist": MIXED}, "Did you mean 'visit'"),
        ({"visit": MIXED[1:]}, "leaves out 'Baseline'"),
        ({"visit": ["baseline", *MIXED[1:]]}, "listed as 'baseline'"),
        ({"visit": [*MIXED, "Week 2"]}, "'Week 2' twice"),
        ({"visit": "arm"}, "holds labels"),
        ({"visit": "id"}, "overlap"),
        ({"visit": "gaps"}, "missing wherever 'visit' is 'Baseline'"),
        ({"k": [0, 1, 2, 3, 4, "last"]}, "holds numbers"),
    ],
)
def test_levels_that_cannot_work(levels, message):
    data = trial(MIXED).assign(gaps=lambda d: d["k"].where(d["k"] > 0))
    with pytest.raises((ValueError, TypeError), match=message):
        model(data, levels=levels)


def test_an_order_from_an_unused_column_survives_saving_and_refits(tmp_path):
    fit = model(shuffled(trial(MIXED).assign(visitn=lambda d: d["k"])), variance="~ arm").fit()
    fit.save(tmp_path / "fit.gzt")
    loaded = gzt.load(tmp_path / "fit.gzt")
    assert_in_order(loaded.model.update(variance="~ 1").fit(), MIXED)
    pd.testing.assert_frame_equal(loaded.drop1(), fit.drop1())


@pytest.mark.parametrize(
    ("ours", "numbered"),
    [
        ("~ toeplitz(visit)", "~ toeplitz(k)"),
        ("~ antedependence(visit)", "~ antedependence(k)"),
        ("~ ar1(C(visit))", "~ ar1(k)"),
        ("~ diff(x, order=visit)", "~ diff(x, order=k)"),
    ],
)
def test_every_term_that_needs_an_order_takes_this_one(ours, numbered):
    data = trial(MIXED).assign(x=np.random.default_rng(1).normal(size=120))
    assert model(data, ours).fit().loglik == pytest.approx(model(data, numbered).fit().loglik)


def test_components_and_plots_follow_it_and_coefficients_keep_their_names():
    fit = model(trial(WEEKS), variance="~ visit").fit()
    assert fit.components().index.tolist()[:4] == [f"sd(residual | visit={v})" for v in WEEKS]
    assert fit.coef["mean"].index.tolist()[1:] == [f"visit[T.{v}]" for v in WEEKS[:3]]
    for axes in (gzt.plots.means(fit, "visit"), gzt.plots.variance(fit, "visit")):
        assert [tick.get_text() for tick in axes.get_xticklabels()] == WEEKS


def test_the_summary_says_where_the_order_came_from():
    summary = " ".join(str(model(trial(MIXED), visits="visit").fit().summary()).split())
    assert summary.count(", ".join(map(repr, MIXED))) == 2
    assert "(from the order of the rows)" in summary


def test_a_list_of_weights_follows_the_order_or_asks_for_it():
    trend = {"trend": [-2, -1, 0, 1, 2]}
    ours = model(trial(MIXED), "~ 1").fit().means("visit").contrasts(trend)
    assert ours["estimate"].item() == pytest.approx(30, abs=2)
    unsettled = model(shuffled(trial(MIXED)), "~ 1").fit().means("visit")
    with pytest.warns(gzt.GZTWarning, match="A list of weights depends on the order"):
        unsettled.contrasts(trend)


def test_numbered_labels_are_visits_only_if_they_change_within_a_cluster():
    data = trial(["O8", "O9", "O10"]).rename(columns={"visit": "o"})
    data["dose"] = np.where(data["arm"] == "drug", "5 mg", "10 mg")
    fit = gzt.Model("y ~ o + dose", data, cluster="id").fit()
    assert fit.means("o").table.index.tolist() == ["O8", "O9", "O10"]
    assert fit.means("dose").contrasts().index.tolist() == ["5 mg - 10 mg"]


def test_rows_do_not_order_a_treatment():
    data = trial(["victory", "golden", "marvellous"]).rename(columns={"visit": "variety"})
    means = gzt.Model("y ~ variety", data, cluster="id").fit().means("variety")
    assert means.table.index.tolist() == ["golden", "marvellous", "victory"]


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("k", ["--levels", "visit=k"]),
        ("k", ["--levels", f"visit={', '.join(MIXED)}"]),
        ("visitn", []),
    ],
)
def test_on_the_command_line(column, options, tmp_path):
    shuffled(trial(MIXED)).rename(columns={"k": column}).to_csv(tmp_path / "a.csv", index=False)
    arguments = ["--formula", "y ~ visit", "--cluster", "id", "--correlation", "~ ar1(visit)"]
    saved = str(tmp_path / "a.gzt")
    assert main(["fit", str(tmp_path / "a.csv"), *arguments, *options, "--save", saved]) == 0
    assert_in_order(gzt.load(saved), MIXED)


@pytest.mark.parametrize("formula", ["y ~ visit", "y ~ C(k)"])
def test_a_check_counts_lags_in_this_order(formula):
    def statistics(data):
        checked = gzt.Model(formula, data, cluster="id").fit().check("visit").table
        return checked.query("column == 'visit'")["statistic"].to_numpy()

    data = trial(MIXED)
    declared = data.assign(visit=pd.Categorical(data["visit"], MIXED))
    np.testing.assert_allclose(statistics(data), statistics(declared), atol=1e-6)


@pytest.mark.slow
def test_a_search_takes_the_order_from_the_whole_frame():
    data = shuffled(trial(["one", "two", "three", "four"]).rename(columns={"visit": "step"}))
    data["stepn"] = data["k"]
    model = gzt.Model("y ~ C(k)", data, cluster="id")
    search = model.search_covariance("step", criterion="aic", workers=1)
    aic = search.table.query("correlation == '~ ar1(step)' and variance == '~ 1'")["aic"]
    expected = gzt.Model("y ~ C(k)", data, cluster="id", correlation="~ ar1(k)").fit().aic
    assert np.isclose(aic, expected).any()
    assert search.best.aic == pytest.approx(search.table["aic"].min())
