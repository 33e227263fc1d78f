"""A row or a name that does not fit its neighbours is read rightly, reported or refused."""

import json
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

import bayes_gzt as gzt
from bayes_gzt.io.columns import shortcuts


@pytest.fixture
def read(tmp_path):
    def read(content, says=None, **options):
        path = tmp_path / "a.csv"
        path.write_text(content if isinstance(content, str) else "\n".join(content), "utf-8")
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = gzt.read_table(path, **options)
        messages = [str(warning.message) for warning in caught]
        assert len(messages) == bool(says) and all(says in message for message in messages)
        return table

    return read


def mice(groups=3, size=4, name="M{}".format):
    rng, count = np.random.default_rng(1), groups * size
    data = pd.DataFrame({"mouse": [name(i + 1) for i in range(count)]})
    data["group"] = np.repeat([f"line {i}" for i in range(groups)], size)
    return data.assign(**{f"day{day}": rng.normal(50, 9, count).round(1) for day in (0, 7, 14)})


def with_summaries(data, statistics, keys=(), above=False):
    """The table with a row for each group and statistic, labelled in the first column."""
    parts = []
    for group, rows in data.groupby("group", sort=False):
        summaries = [
            {"mouse": label.format(group), "group": group}
            | dict(zip(keys, key, strict=False))
            | some.select_dtypes(float).agg(statistic).round(2).to_dict()
            for label, statistic in statistics.items()
            for key, some in (rows.groupby(list(keys)) if keys else [((), rows)])
        ]
        parts += [rows, pd.DataFrame(summaries)][:: -1 if above else 1]
    return pd.concat(parts)[list(data)]


def assert_same(table, expected):
    pd.testing.assert_frame_equal(
        table, expected.reset_index(drop=True), check_dtype=False, check_column_type=False
    )


def lettered(number):
    return "Kit" + "aeiouybcdfghjklm"[number]


@pytest.mark.parametrize("name", ["M{}".format, int, lettered])
@pytest.mark.parametrize(
    "statistics",
    [
        {"Mean": "mean", "SD": "std"},
        {"Average": "mean"},
        {"n": "count", "Mean": "mean", "Median": "median", "SEM": "sem", "Max": "max"},
        {"{} Total": "sum"},
        {"Mean of {}": "mean"},
        {"Keskiarvo": "mean", "Hajonta": "std", "Suurin": "max"},
        {"平均": "mean"},
        {"SD": "std"},
        {"": "mean"},
    ],
)
def test_summaries_between_groups(read, statistics, name):
    data = mice(name=name)
    content = with_summaries(data, statistics).to_csv(index=False)
    assert_same(read(content, "left out"), data)
    assert len(read(content, footer=0, text="mouse")) == 12 + 3 * len(statistics)


@pytest.mark.parametrize("label", ["Mean", "Medel"])
def test_summaries_in_other_layouts(read, label, tmp_path):
    data = mice()
    above = with_summaries(data, {label: "mean"}, above=True)
    assert_same(read(above.to_csv(index=False), "left out"), data)
    order = ["group", "mouse", "day0", "day7", "day14"]
    table = with_summaries(data, {label: "mean"})[order]
    assert_same(read(table.to_csv(index=False, sep=";", decimal=","), "left out"), data[order])
    table.to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.warns(gzt.GZTWarning, match="left out"):
        assert_same(gzt.read_table(tmp_path / "a.xlsx"), data[order])
    long = gzt.to_long(data, "day")
    content = with_summaries(long, {label: "mean"}, ["time"]).to_csv(index=False)
    assert_same(read(content, "left out"), long)
    for data in (mice(300, 5), mice(2, 1500)):
        content = with_summaries(data, {label: "mean"}).to_csv(index=False)
        assert_same(read(content, "left out"), data)


def test_a_misfit_that_is_no_statistic_is_kept(read):
    rows = mice().to_csv(index=False).splitlines()
    assert len(read([*rows[:5], "Spare,line 0,41.5,38.2,66.0", *rows[5:]])) == 13
    assert len(read([*rows[:5], "Mean,line 0,41.5,38.2,66.0", *rows[5:]], "Row 6 looks")) == 13
    assert len(read([*rows[:5], "Knockouts,,,,", *rows[5:]], "Row 6 looks")) == 13
    content = with_summaries(mice(), {"Keskiluku": "median"}).to_csv(index=False)
    assert len(read(content, "Row 6, like 2 others, looks")) == 15


@pytest.mark.parametrize(
    "levels",
    [
        ["Baseline", "Week 2", "Week 4"],
        ["Total cholesterol", "HDL", "Mean arterial pressure"],
        ["Total cholesterol", "CD4", "HbA1c"],
        ["Left", "Max", "Mean"],
        ["Baseline", "Week 2", "Baseline"],
        ["M", "N", "SD"],
        ["Reading", "Maths", "Total"],
        ["0", "10", "placebo"],
    ],
)
@pytest.mark.parametrize("order", [["id", "level", "y"], ["level", "id", "y"]])
def test_levels_are_no_summaries(read, levels, order):
    y = np.random.default_rng(0).normal(50, 9, 60).round(1)
    data = pd.DataFrame({"id": np.arange(60) // 3, "level": levels * 20, "y": y})[order][:-1]
    assert_same(read(data.to_csv(index=False)), data)
    data = data.sort_values("level", kind="stable")
    assert_same(read(data.to_csv(index=False)), data)


@pytest.mark.parametrize(
    "extra",
    [
        ["Response ID,Participant,How is your sleep?,And your mood?"],
        ["Response,Person,Sleep,Mood"],
        ["Antwort,Person,Wie schlafen Sie,Wie geht es Ihnen heute", "_recordId,QID7,QID1,QID2"],
        ["Response ID,Who,Sleep?,Mood?", ",".join(['"{""ImportId"":""QID1""}"'] * 4)],
        ["Response ID,Participant,How is your sleep?,Often"],
        [",,How is your sleep?,And your mood?"],
    ],
)
def test_questions_over_answers_in_words(read, extra):
    rows = [f"R_{i}k,P{i // 3},{'Good' if i % 2 else 'Bad'},Often" for i in range(12)]
    table = read(["Key,pid,Q1,Q2", *extra, *rows], "part of the header")
    assert_same(table, read(["Key,pid,Q1,Q2", *rows]))


def test_a_first_row_with_rare_answers_is_data(read):
    rows = [f"P{i},Good,Often,Yes" for i in range(2, 12)]
    assert len(read(["pid,Q1,Q2,Q3", "P1,Not at all sure?,Never,No", *rows])) == 11


@pytest.mark.parametrize(
    "header, names",
    [
        ("Day,Sham,,,Drug,,", "Day,Sham 1,Sham 2,Sham 3,Drug 1,Drug 2,Drug 3"),
        (",Sham,,,Drug,,", "column_1,Sham 1,Sham 2,Sham 3,Drug 1,Drug 2,Drug 3"),
        ("Day,A,,B,,C,", "Day,A 1,A 2,B 1,B 2,C 1,C 2"),
        ("Title\nDay,A,,,,B,", "Day,A 1,A 2,A 3,A 4,B 1,B 2"),
        ("Day,A,,,,,", "Day,A 1,A 2,A 3,A 4,A 5,A 6"),
        (",Pre,,,Post,,\nid,a,b,c,a,b,c", "id,Pre a,Pre b,Pre c,Post a,Post b,Post c"),
    ],
)
def test_names_that_span_columns(read, header, names):
    rows = [f"{7 * i},1.5,2.{i},3.5,4.5,{i}.5,6.5" for i in range(4)]
    assert_same(read([header, *rows], "header"), read([names, *rows]))
    titled = ["Growth study", "Exported:,2024-05-01", "", header, *rows]
    assert_same(read(titled, "header"), read([names, *rows]))


def test_a_level_with_a_stop_after_it(read):
    read("id,arm\n1,Drug\n2,Sham\n3,Drug.\n4,Sham", "'Drug.' in row 4 stayed apart from 'Drug'")


def test_one_column_without_a_name_is_no_span(read):
    assert list(read("id,y,,x\n1,2,3,4\n2,3,4,5")) == ["id", "y", "column_3", "x"]


def test_times_as_names_may_have_decimals_and_signs(read):
    assert list(read("id,-1,0.5,2\nS1,5.5,6.1,7\nS2,6.2,7.3,9")) == ["id", "-1", "0.5", "2"]


PEOPLE = ["David", "Bo", "Cy", "Dee", "Eve", "Flo", "Gus", "Hal"]


@pytest.mark.parametrize(
    "line",
    [
        lambda i: f"{PEOPLE[i]:8}{i + 1:3}{20 + i:4}{50 + i:4}",
        lambda i: f"{PEOPLE[i]:8}{i:3}{20 + i if i else '':4}{50.5 + i:6}",
        lambda i: f"{PEOPLE[i]:8}{i % 3}{'MF'[i % 2]}{50.5 + i}",
        lambda i: f"{PEOPLE[i]:8}{['low', 'high'][i % 2]}",
        lambda i: f"S{i:03}{'ABCDEFGH'[i]}{500 + i}",
        lambda i: f"{i:3}{i:3}" + f"{i + 0.5:6}" * 3 * (i > 0),
    ],
)
def test_fixed_widths_without_a_header(read, line):
    rows = list(map(line, range(8)))
    with pytest.raises(ValueError, match="no header.*header=False"):
        read(rows)
    assert len(read(rows, header=False)) == 8


@pytest.mark.parametrize("indent", [None, 2])
def test_json_is_named(read, indent):
    data = mice()
    forms = [data.to_dict("records"), data.to_dict("list"), data.to_numpy().tolist()]
    lines = data.to_json(orient="records", lines=True)
    for content in [lines, *(json.dumps(form, indent=indent) for form in forms)]:
        with pytest.raises(ValueError, match="is JSON.*read_json"):
            read(content)
    assert list(read("[id],[y]\n1,2\n3,4")) == ["[id]", "[y]"]


@pytest.mark.parametrize(
    "suffix, form, good, bad",
    [
        ("sav", "DATE11", 13_923_792_000, 6e12),
        ("sav", "DATETIME20", 13_923_792_000, -1e300),
        ("dta", "%td", 23_380, 7e6),
        ("dta", "%tc", 23_380 * 86_400_000, 6e14),
        ("xport", "DATE9", 23_380, 7e6),
        ("xport", "DATETIME20", 23_380 * 86_400, 6e11),
    ],
)
def test_one_impossible_date(tmp_path, suffix, form, good, bad):
    path = tmp_path / "a"
    data = pd.DataFrame({"y": [1.0, 2, 3], "seen": [good, np.nan, bad], "born": float(good)})
    formats = {"seen": form, "born": form}
    getattr(pyreadstat, f"write_{suffix}")(data, str(path), variable_format=formats)
    assert gzt.read_table(path, columns=["y", "born"])["born"][0] == pd.Timestamp("2024-01-05")
    with pytest.raises(ValueError, match="'seen' holds dates.*row 3 lies in the year"):
        gzt.read_table(path)


def test_one_impossible_date_in_parquet(tmp_path):
    seen = pa.array([19_000, 7_000_000], pa.date32())
    parquet.write_table(pa.table({"y": [1, 2], "seen": seen}), tmp_path / "a")
    assert len(gzt.read_table(tmp_path / "a", columns=["y"])) == 2
    with pytest.raises(ValueError, match="'seen' holds dates.*row 2"):
        gzt.read_table(tmp_path / "a")


CELLS = [
    ["1", "20", "-3", "0"],
    ["1.5", "2.25", "-0.125", "3", "1e-05"],
    ["1,5", "22,25", "0,125", "3"],
    ["1.234", "2.500"],
    ["1,234", "2,500"],
    ["1,2", "2,3", "1"],
    ["1.1", "1.10", "2.0", "2"],
    ["0.0", "-0.0", "3.0"],
    ["007", "7"],
    ["20240101", "20240102"],
    ["low", "high", "S1", "Week 2"],
    ["Male", "male"],
    ["true", "false"],
    ["inf", "Jan 5 2024"],
]


@pytest.mark.slow
@pytest.mark.parametrize("sep", ";\t")
@pytest.mark.parametrize("options", [{}, {"decimal": ","}, {"na": ["3", "low"], "text": "v0"}])
def test_columns_read_together_are_as_those_read_alone(tmp_path, monkeypatch, sep, options):
    rng, path = np.random.default_rng(0), tmp_path / "a.csv"

    def outcome(least_columns):
        monkeypatch.setattr(shortcuts, "_LEAST_COLUMNS", least_columns)
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                table = gzt.read_table(path, header=1, header_rows=1, footer=0, **options)
            except ValueError as error:
                return str(error)
        return table.to_csv(), list(table.dtypes), table.attrs, [str(w.message) for w in caught]

    for _ in range(40):
        kinds = [
            CELLS[i] + rng.choice(["", "NA", "-", "None", " 3"], 1).tolist() * (i % 2)
            for i in rng.integers(len(CELLS), size=2)
        ]
        data = pd.DataFrame({f"v{i}": rng.choice(kinds[i % 2], 6) for i in range(4)})
        data.to_csv(path, sep=sep, index=False)
        assert outcome(1) == outcome(1000)


def test_the_failing_files(shared):
    folder = shared / "failing"
    with pytest.warns(gzt.GZTWarning, match="left out"):
        assert len(gzt.read_table(folder / "group_means_between.csv")) == 8
    with pytest.warns(gzt.GZTWarning, match="part of the header"):
        assert len(gzt.read_table(folder / "qualtrics_text.csv")) == 24
    with pytest.warns(gzt.GZTWarning, match="Line 1 is a header whose names span"):
        assert gzt.read_table(folder / "prism_grouped.csv").shape == (4, 7)
    assert len(gzt.read_table(folder / "one_bad_date.sav", columns=["t", "y"])) == 24
    many, aligned = folder / "many_columns.csv", folder / "aligned_blanks_slow.dat"
    pd.testing.assert_frame_equal(gzt.read_table(many), pd.read_csv(many))
    assert_same(gzt.read_table(aligned), pd.read_fwf(aligned, infer_nrows=5000))
