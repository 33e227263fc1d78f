"""Wide data, and identifiers that are written only once."""

import doctest
import json
import shlex

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayes_gzt as gzt
from bayes_gzt.cli import main
from bayes_gzt.io import table
from bayes_gzt.io.reshaping import wide


def frame(*names):
    return pd.DataFrame({"id": ["a", "b"]} | {n: [i, i + 0.5] for i, n in enumerate(names)})


@pytest.mark.parametrize(
    "names, columns, measure, times",
    [
        (["week0", "week4", "week12"], None, "value", [0, 4, 12]),
        (["Week 0", "Week 0.5"], "Week", "value", [0, 0.5]),
        (["y.0", "y.4"], None, "y", [0, 4]),
        (["bp-1", "bp-2"], None, "bp", [1, 2]),
        (["day-7", "day0", "day7"], None, "value", [-7, 0, 7]),
        (["il6_week0", "il6_week4"], "il6", "il6", [0, 4]),
        (["bp_6m", "bp_12m"], None, "bp", [6, 12]),
        (["v1_score", "v2_score"], None, "score", [1, 2]),
        (["0", "4"], None, "value", [0, 4]),
        (["week0", "week4"], ["week0", "week4"], "value", [0, 4]),
        (["pre", "post"], {"pre": 0, "post": 6}, "value", [0, 6]),
        (["c_0", "c_0_25", "c_1", "c_1_5"], "c", "c", [0, 0.25, 1, 1.5]),
        (["c_0_0", "c_0_5", "c_1_0", "c_1_5"], None, "c", [0, 0.5, 1, 1.5]),
        (["c_0p1h", "c_1h", "c_2p5h"], None, "c", [0.1, 1, 2.5]),
        (["c 0,5", "c 1", "c 2"], None, "c", [0.5, 1, 2]),
        (["q1_0", "q1_5"], None, "q1", [0, 5]),
        (["day_m7", "day0", "day7"], None, "value", [-7, 0, 7]),
        (["y_minus2", "y_neg1", "y_0", "y_1"], "y", "y", [-2, -1, 0, 1]),
        (["y_-14", "y_-7"], None, "y", [-14, -7]),
        (["Day −7", "Day 0", "Day +7"], None, "value", [-7, 0, 7]),
    ],
)
def test_times_come_from_the_names(names, columns, measure, times):
    found = gzt.to_long(frame(*names)[["id", *reversed(names)]], columns)
    assert found.to_dict("list") == {
        "id": ["a"] * len(times) + ["b"] * len(times),
        "time": times * 2,
        measure: [i + half for half in (0, 0.5) for i in range(len(times))],
    }


def test_several_measurements_of_any_type():
    data = frame("bp0", "bp4", "bp8", "Q1").assign(
        g0=pd.Categorical(["lo", "lo"]), g8=pd.Categorical(["hi", "lo"], ["lo", "hi"])
    )
    found = gzt.to_long(data.set_index("id"), ["bp", "g"], time="week")
    assert list(found) == ["id", "Q1", "week", "bp", "g"]
    assert found["g"].cat.codes.tolist() == [0, -1, 1, 0, -1, 0]
    assert gzt.to_long(pl.from_pandas(frame("y1", "y2")))["y"].tolist() == [0, 1, 0.5, 1.5]


@pytest.mark.parametrize(
    "data, columns, message",
    [
        (frame("pre", "post"), None, "No column names differ"),
        (frame("bp0", "bp4", "Q1", "Q2"), None, "different times.*columns="),
        (frame("week0", "week4"), "weak", "Did you mean 'week'"),
        (frame("week4", "week04"), None, "same time"),
        (frame("day1", "day2", "week1", "week2"), None, "one unit"),
        (frame("time", "y1", "y2"), None, "already have a column 'time'.*time="),
        (frame("y1").assign(y2="x"), None, "different kinds"),
        (frame("c_0", "c_1", "c_1_2"), "c", "'c_1_2' is not clear"),
        (frame("week0", "week4", "Week8"), "week", "'Week8' is not clear"),
        (frame("Jan 15", "Jan 22", "Feb 5"), None, "'Feb 5' is not clear"),
        (frame("2023Q3", "2023Q4", "2024Q1"), None, "'2024Q1' is not clear"),
        (frame("8:00", "9:00", "9:30"), None, "is not clear"),
        (frame("01/02/2024", "01/03/2024"), None, "could be two dates.*--dates"),
        (frame("2024-01-30", "2024-02-30"), None, "'2024-02-30' is impossible"),
        (frame("pre"), {"pre": "zero"}, "must be a number"),
    ],
)
def test_doubtful_shapes_are_refused(data, columns, message):
    with pytest.raises(ValueError, match=message):
        gzt.to_long(data, columns)


def test_a_time_in_another_unit_is_not_left_behind_in_silence():
    with pytest.warns(gzt.GZTWarning, match="'month6' stayed"):
        assert len(gzt.to_long(frame("week0", "week4", "month6"))) == 4


@pytest.mark.parametrize(
    "names",
    [
        ["bp_0", "bp_4", "bp_final"],
        ["bp_0", "bp_4", "bp_8_repeat"],
        ["week0", "week4", "wek8"],
        ["t1h", "t2h", "t30min"],
        ["c_0", "c_1", "c_m1"],
        ["day0", "day14", "day.7"],
    ],
)
def test_a_name_that_is_like_the_others_is_pointed_out(names):
    with pytest.warns(gzt.GZTWarning, match=names[-1]):
        gzt.to_long(frame(*names))
    assert len(gzt.to_long(frame(*names), names[:2])) == 4


def test_other_columns_are_no_misfits():
    data = frame("q1_0", "q1_4", "q2_0", "q2_4", "il6", "weekday", "week0", "week4", "week_of")
    assert len(gzt.to_long(data, "q1")) == len(gzt.to_long(data, "week")) == 4


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%y",
        "X%Y.%m.%d",
        "%Y%m%d",
        "y_%Y_%m_%d",
        "%d%b%Y",
        "%B %d, %Y",
    ],
)
def test_dates_as_names(form):
    days = pd.to_datetime(["2023-12-18", "2023-12-25", "2024-01-01", "2024-02-05"])
    data = frame(*days.strftime(form))
    assert gzt.to_long(data)["time"].tolist() == [*days, *days]
    assert gzt.to_long(data.set_axis(["id", *days], axis=1))["time"].tolist() == [*days, *days]


@pytest.mark.parametrize("form", ["%Y-%m", "%b %Y", "y_%YM%m"])
def test_months_as_names(form):
    months = pd.date_range("2023-11-01", periods=4, freq="MS")
    assert gzt.to_long(frame(*months.strftime(form)))["time"].tolist() == [*months, *months]
    assert len(gzt.to_long(frame(*months.strftime("%Y-%m")), "time")) == 8
    assert gzt.to_long(frame("a"), {"a": months[0].date()})["time"][0] == months[0]


@pytest.mark.parametrize("module", [table, wide])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted and not result.failed


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        found, captured = main(shlex.split(command)), capsys.readouterr()
        assert found == status, captured.err
        return captured.err if status else json.loads(captured.out)

    return run


def test_wide_data_from_advice_to_prediction(run, sleep):
    data = sleep.pivot(index="Subject", columns="Days", values="Reaction").add_prefix("day")
    with pytest.raises(ValueError, match=r"wide.*to_long\(data, 'day'\)") as error:
        gzt.Model("day9 ~ day0", data.reset_index(), cluster="Subject")
    assert "~ 0" not in str(error.value)
    data.rename(columns={"day0": "base"}).to_csv("wide.csv")
    for formula in ("day9~1", "y~time"):
        assert "--long 'day'" in run(f"fit wide.csv --formula {formula} --cluster Subject", 1)
    long = "--long day --long base=0 --time-name Days --value-name Reaction --json"
    found = run(f"fit wide.csv --formula Reaction~Days --cluster Subject --save a.gzt {long}")
    expected = gzt.Model("Reaction ~ Days", sleep, cluster="Subject").fit()
    assert found["loglik"] == pytest.approx(expected.loglik, rel=1e-10)
    means = [row["mean"] for row in run(f"predict a.gzt wide.csv {long}")["predictions"]]
    np.testing.assert_allclose(means, expected.predict()["mean"], rtol=1e-8)


@pytest.mark.parametrize("name", ["Subject", "age"])
def test_values_on_the_first_row_only(run, sleep, name):
    whole = sleep.assign(age=np.repeat([np.nan, *range(20, 37)][::-1], 10))
    data = whole.assign(**{name: whole[name].where(whole["Days"] == 0)})
    with pytest.raises(
        ValueError, match=f"rows of 180 were dropped.*'{name}' in 16.*ffill"
    ) as error:
        gzt.Model("Reaction ~ age", data, cluster="Subject")
    assert "single row" not in str(error.value)
    data.to_csv("a.csv", index=False)
    command = "fit a.csv --formula Reaction~age --cluster Subject --json"
    assert f"--fill '{name}'" in run(command, 1)
    found = run(f"{command} --fill {name}")
    expected = gzt.Model("Reaction ~ age", whole, cluster="Subject").fit()
    assert found["n_obs"] == 170 and found["loglik"] == pytest.approx(expected.loglik, rel=1e-10)


def test_a_response_is_never_to_be_filled(sleep):
    data = sleep.assign(Reaction=sleep["Reaction"].where(sleep["Days"] == 0))
    for formula in ("Reaction ~ 1", "log(Reaction) ~ 1"):
        with pytest.raises(ValueError, match="162 rows of 180 were dropped.*Check those columns"):
            gzt.Model(formula, data, cluster="Subject")


def test_reading_options_on_the_command_line(run, sleep):
    data = sleep.assign(g=["NA", "Asia"] * 90)
    formula = "--formula column_2~column_4 --cluster column_1"
    data[["Subject", "Reaction", "Days", "g"]].to_csv("a.csv", index=False, header=False)
    found = run(f"fit a.csv {formula} --no-header --footer 10 --not-na NA --save a.gzt --json")
    assert found["n_obs"] == 170
    predicted = run("predict a.gzt a.csv --no-header --json")["predictions"]
    assert predicted[0]["column_4"] == "NA" and predicted[0]["mean"] is not None
    assert "--max-bytes" in run(f"fit a.csv {formula} --max-bytes 100", 1)
