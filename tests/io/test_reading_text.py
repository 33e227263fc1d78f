"""Text files: each column decides for itself, and the table's shape finds the header."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_gzt as gzt


def trial(ids="S{}"):
    return pd.DataFrame(
        {
            "id": [ids.format(i // 4 + 1) for i in range(32)],
            "arm": np.repeat(["Active", "Placebo"] * 4, 4),
            "week": [0, 1, 2, 3] * 8,
            "y": (40.1 + 0.7 * np.arange(32)).round(1),
        }
    )


def lines(data=None, sep=","):
    return (trial() if data is None else data).to_csv(index=False, sep=sep).splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, says=None, **options):
        path = tmp_path / "a.csv"
        path.write_text(content if isinstance(content, str) else "\n".join(content), "utf-8")
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = gzt.read_table(path, **options)
        messages = [str(warning.message) for warning in caught]
        assert len(messages) == bool(says) and all(says in message for message in messages)
        return found

    return read


def column(values, sep=","):
    return pd.DataFrame({"id": range(len(values)), "v": values}).to_csv(index=False, sep=sep)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


@pytest.mark.parametrize(
    "cells, options, says, expected",
    [
        (["None", "10", "20"] * 3, {}, None, ["None", "10", "20"] * 3),
        (["None", "0.5", "1.5"] * 3, {}, None, ["None", "0.5", "1.5"] * 3),
        (["None", "10", "20"], {"na": "None"}, None, [None, 10, 20]),
        (["None", "1.5", "2.25"], {}, "'None' was read as missing", [None, 1.5, 2.25]),
        (["NA", "EU", "APAC"], {}, None, ["NA", "EU", "APAC"]),
        (["NA", "EU"], {"na": "NA"}, None, [None, "EU"]),
        (["NA", "M", "F"], {}, "not_na='NA'", [None, "M", "F"]),
        (["NA", "Europe"], {"not_na": "NA"}, None, ["NA", "Europe"]),
        (["null", "wild"], {}, "na='null'", ["null", "wild"]),
        (["-", "+", "++"], {}, None, ["-", "+", "++"]),
        (["NA", "N/A", "-", "2.5"], {"not_na": "NA"}, None, [None, None, None, 2.5]),
        (["-99.00", "1.5", "-99"], {"na": -99}, None, [None, 1.5, None]),
        (["60%", "12.5 %", "NA", "0"], {}, "fractions", [0.6, 0.125, None, 0]),
        (["60%", "12,5%"], {"numeric": "v"}, "fractions", [0.6, 0.125]),
        (["$1,004.08", "($5.50)", "-$2"], {}, "'$'", [1004.08, -5.5, -2]),
        (["1.004,50 €", "3,20 €"], {}, "'€'", [1004.5, 3.2]),
        (["56.2 kg", "71 kg", "80.5 kg"], {}, "'kg'", [56.2, 71, 80.5]),
        (["1L", "2L", "1R"], {}, None, ["1L", "2L", "1R"]),
        (["(1.5)", "2.5", "1,000.5-"], {}, "negative", [-1.5, 2.5, -1000.5]),
        (["1", "2-", "2", "3-"] * 2, {}, None, ["1", "2-", "2", "3-"] * 2),
        (["１２．５", "３"], {}, None, [12.5, 3]),
        (["5 mg", "10 mg"] * 2, {}, None, ["5 mg", "10 mg"] * 2),
        (["0", "1", ">1"] * 3, {}, None, ["0", "1", ">1"] * 3),
        (["<18", "18-65", ">65"], {}, None, ["<18", "18-65", ">65"]),
        (["1", "2,3", "1,2"], {}, "lists", ["1", "2,3", "1,2"]),
        (["1", "3,1", "1,2,4"], {}, None, ["1", "3,1", "1,2,4"]),
        (["1:40", "1:80", "1:160"], {}, None, ["1:40", "1:80", "1:160"]),
        (["32:37", "1:00"], {}, "clock='m:s'", pd.to_timedelta([1957, 60], "m")),
        (["32:37", "1:00"], {"clock": "m:s"}, None, pd.to_timedelta([1957, 60], "s")),
        (["2:03.5", "1:00"], {}, None, pd.to_timedelta([123.5, 60], "s")),
        (["120:00:00", "-0:30:00"], {}, None, pd.to_timedelta([120, -0.5], "h")),
        (["12:30 AM", "1:30 pm"], {}, None, pd.to_timedelta([0.5, 13.5], "h")),
        (["20240101", "20240102"], {}, "numeric='v'", pd.to_datetime(["2024-01-01", "2024-01-02"])),
        (["2024-01-01T12:00+02:00"] * 2, {}, None, pd.to_datetime(["2024-01-01 10:00"] * 2)),
        (
            ["1/1/1900", "13/2/2024"],
            {"na": "1900-01-01"},
            None,
            pd.to_datetime([None, "2024-02-13"]),
        ),
    ],
)
def test_columns(read, cells, options, says, expected):
    assert_same(read(column(cells), says, **options)[["v"]], pd.DataFrame({"v": expected}))


@pytest.mark.parametrize(
    "cells, message",
    [
        (["2.1", *["<0.5"] * 9, "3.7"], "'<0.5' in row 3.*biases"),
        (["120", "< 50", "< 50", ">1000", "340"], "'< 50' in row 3"),
        ([*["BLQ"] * 20, "1.5", "2.5", "3.1", "4.7"], "'BLQ' in row 2"),
        ([*map(str, range(12)), *["absent"] * 20], "'absent' in row 14"),
        (["60%", "70%", "0.8"], "'0.8' in row 4 has no % sign"),
        (["56.2 kg", "71.5 kg", "80.1 kg", "150 lb"], "'150 lb' in row 5"),
        (["1:00:00", "2:00:00", "late", "3:00:00"], "holds times.*'late'"),
    ],
)
def test_words_among_measurements(read, cells, message):
    with pytest.raises(ValueError, match=message):
        read(column(cells))


@pytest.mark.parametrize("sep", ",\t")
def test_one_column_says_nothing_of_another(read, sep):
    data = pd.DataFrame({"ticked": ["2,3", "1", "1,2"], "s": [16.929, 23.131, 6.864], "x": 0.5})
    assert_same(read(lines(data, sep), "lists"), data)


@pytest.mark.parametrize("name", ["id", "subject", "PatientID", "record_id"])
def test_identifiers_are_no_dates(read, name):
    assert read(f"{name},y\n20240101,1\n20240102,2")[name].tolist() == [20240101, 20240102]


@pytest.mark.parametrize("sep", ", ")
def test_quotes_tell_the_label_na_from_a_missing_one_as_in_r(read, sep):
    content = '"g","y"\n"Asia",1\nNA,NA\n{},3\n'.replace(",", sep)
    assert read(content.format('"Peru"'))["g"].fillna("?").tolist() == ["Asia", "?", "Peru"]
    found = read(content.format('"NA"'), "stayed a label")
    assert found["g"].fillna("?").tolist() == ["Asia", "?", "NA"]


@pytest.mark.parametrize("ids", ["S{}", "{}"])
@pytest.mark.parametrize(
    "extra",
    [
        [",,weeks,kg"],
        ["-,,-,---"],
        ["-,-,(wk),[mmol/L]"],
        ["Subject,Treatment,Time of visit,Body weight"],
        ["id,Which arm?,week,How do you feel?", ",".join(['"{""ImportId"":""q""}"'] * 4)],
    ],
)
def test_extra_header_rows(read, extra, ids):
    names, *rows = lines(trial(ids))
    expected = pd.read_csv(io.StringIO("\n".join([names, *rows])))
    content = ["A title", names, *extra, *rows]
    assert_same(read(content, "part of the header"), expected)
    assert_same(read(content, "part of the header", header=2), expected)
    assert_same(read(content, header_rows=1 + len(extra)), expected)


def test_headings_that_span_columns(read):
    found = read("id,Rate,,,Age\n,Sleep,Mood,Pain,Response\n1,5,4,3,31\n2,1,2,3,32", "header")
    assert list(found) == ["id", "Rate Sleep", "Rate Mood", "Rate Pain", "Age"] and len(found) == 2
    found = read("id,Week,,\n,0,4,8\n1,5.5,4.1,3.2\n2,1.1,2.2,3.3", "header")
    assert list(found) == ["id", "Week 0", "Week 4", "Week 8"] and len(found) == 2


@pytest.mark.parametrize(
    "content, word",
    [
        ("id,visit,a,b\nS1,V0,<0.5,<0.1\nS1,V1,22.2,6.1\nS2,V0,19.5,3.7\nS2,V1,2.5,1.7", "<0.5"),
        ("id,a,b\nS1,low,nil\nS2,22.2,6.1\nS3,19.5,3.7\nS4,2.5,1.7", "low"),
        (",id,arm,y\n1,1,A,ND\n2,1,A,5.5\n3,2,B,4.5\n4,2,B,3.5", "ND"),
        (",arm,y\nr1,A,oops\nr2,A,5.5\nr3,B,4.5\nr4,B,3.5", "oops"),
        ("First name,Test score\nAnn,absent\nBob,3.5\nCy,4.5\nDee,5.5", "absent"),
    ],
)
def test_a_first_row_of_data_is_never_the_header(read, content, word):
    with pytest.raises(ValueError, match=f"'{word}' in row 2"):
        read(content)
    assert len(read(content, na=[word, "<0.1", "nil"])) == 4


def test_no_header(read):
    rows = lines()[1:]
    for content in (
        rows,
        ["S1,Active,0,ND", *rows[1:]],
        trial().to_string(index=False, header=False),
    ):
        with pytest.raises(ValueError, match=r"no header.*header=False \(--no-header\)"):
            read(content)
    names = [f"column_{i}" for i in range(1, 5)]
    assert_same(read(rows, header=False), trial().set_axis(names, axis=1))


def test_times_as_names(read):
    assert list(read("subject,0,4,8\nS1,5,6,7\nS2,6,7,9")) == ["subject", "0", "4", "8"]


@pytest.mark.parametrize(
    "footer",
    [
        ["Mean,,1.5,51.2", "SD,,1.1,4.9"],
        ["", "N,32,32,32", "Min,,0,40", "Max,,3,62", "Source: our lab"],
        [",Mean (SD),1.5 (1.1),51.2 (4.9)"],
        ["Mean Active,,1.5,50", "Mean Placebo,,1.5,52", "Std. Dev.,,1,4"],
        ["M,,1.5,51.2", "SD,,1.1,4.9"],
        ["Average:,,1.5,51.2", "Note: made up, twice"],
    ],
)
def test_footers(read, footer):
    assert_same(read([*lines(), *footer], "footer=0"), trial())
    assert_same(read([*lines(), *footer], footer=len(list(filter(None, footer)))), trial())


def test_rows_that_only_resemble_a_footer_stay(read):
    assert len(read("name,y\nAnn,1\nBob,2\nCy,3\nMax,4")) == 4
    assert len(read(lines(trial().replace("S8", "Mean")))) == 32
    assert len(read([*lines(), "Mean,,1.5,51.2"], footer=0)) == 33
    assert len(read([*lines()[:5], "Mean,,1.5,51.2", *lines()[5:]], "Row 6 looks like a sum")) == 33


def test_row_names(read):
    content = '"id" "y"\n"5" "a b" 1.5\n"Fiat 128" "c" 2.5\n"1" "c" 3'
    assert read(content, text="column_1").iloc[1].tolist() == ["Fiat 128", "c", 2.5]
    assert read("id\ty\nb\t1\t2\na\t3\t4", "row names")["y"].tolist() == [2, 4]
    with pytest.raises(ValueError, match="row_names=True"):
        read("id,y\na,1,2\na,3,4")
    assert read("id,y\na,1,2\na,3,4", row_names=True)["id"].tolist() == [1, 3]
    with pytest.raises(ValueError, match="Line 2 has 3 fields"):
        read(content, row_names=False)


@pytest.mark.parametrize(
    "title", ["", "Growth data\nby the clinic 2024\n\n", "A four word title\n"]
)
@pytest.mark.parametrize("blank", [None, (5, "week"), (0, "y"), (31, "arm"), (3, "id")])
def test_aligned_columns(read, title, blank):
    data = trial().replace("Active", "Low dose" if blank == (5, "week") else "Active")
    shown = data.astype(str)
    if blank:
        data.loc[blank], shown.loc[blank] = np.nan, ""
    assert_same(read(title + shown.to_string(index=False)), data)


def test_spaces_that_do_not_show_which_value_is_missing(read):
    assert read("id t y\n1 0 5.5\n10  6.5\n100 2 7")["y"].tolist() == [5.5, 6.5, 7]
    assert read("id t y\n1 0 5,5\n1 1 6,5\n2 0 7,1")["y"].tolist() == [5.5, 6.5, 7.1]
    with pytest.raises(ValueError, match="Line 3 has fewer fields.*NA"):
        read("id t y\n1 0 5.5\n10 6.5\n100 2 7\n3 11 2")


@pytest.mark.parametrize("gap", [",", ", "])
def test_notes_that_span_lines(read, gap):
    note = "Called.\nNausea, headache, fatigue"
    content = f'id,y,note\n1,2,ok\n1,3{gap}"{note}"\n\n2,4,ok\n2,5,ok\n'
    assert read(content)["note"].tolist() == ["ok", note, "ok", "ok"]
    with pytest.raises(ValueError, match="'oops' in row 8"):
        read(content + "3,oops,ok")
    with pytest.raises(ValueError, match="line 3 is closed only on line 4"):
        read(f'id,y,note\n1,2,ok\n1,3{gap}"\n2,4,"\n2,5,ok')
    with pytest.raises(ValueError, match="line 3 is never closed"):
        read(f'id,y,note\n1,2,ok\n1,3{gap}"oh')


def test_everything_is_reported_once(read, caplog):
    content = ["Title", "id,a,b", ",pct,pct", "1,5%,6%", "2,7%,8%", "3,1%,2%", "Mean,4%,5%"]
    read(content, "In 'a', 'b', percentages", header_rows=2)
    assert not caplog.messages
    read(["Title", *lines()])
    assert caplog.messages == ["Row 1 was skipped as a title."]


def test_a_long_file_is_verified_to_its_end(read):
    rows = [f"{i},{i / 8},2024-01-{i % 28 + 1:02}" for i in range(2000)]
    found = read(["Title", "id,y,day", *rows, "007,1,2024-02-01", "8,2"], "first line 2004")
    assert found["id"][2000] == "007" and found["y"][:2000].tolist() == [i / 8 for i in range(2000)]
    with pytest.raises(ValueError, match="'2024-02-30' in row 2002"):
        read(["id,y,day", *rows, "1,1,2024-02-30"])


@pytest.mark.parametrize("sep, mark", [(",", "."), (";", ",")])
def test_the_short_way_agrees_with_the_long_one(read, sep, mark):
    values = np.random.default_rng(0).normal(50, 10, 4000).round(2)
    cells = [str(value).replace(".", mark) for value in values]

    def ending(*last, **options):
        return read(column([*cells, *last], sep), **options)

    np.testing.assert_array_equal(ending("NA", "-99.0", na=-99)["v"], [*values, np.nan, np.nan])
    np.testing.assert_array_equal(ending()["v"], values)
    assert ending(f"1 234{mark}5")["v"].iloc[-1] == 1234.5
    assert ending(f"1{mark}1", f"1{mark}10").attrs == {"merged": {"v": [f"1{mark}1", f"1{mark}10"]}}
    for stray in ("oops", "+nan", "0x10", "1,5" if mark == "." else "1.5"):
        with pytest.raises(ValueError, match="in row 4002"):
            ending(stray)


def test_many_distinct_dates(read):
    days = pd.date_range("2024-01-01", periods=400, freq="7h")
    found = read(column([*map(str, days), "NA", "1900-01-01 00:00"]), na="1900-01-01")
    assert found["v"][:400].tolist() == days.tolist() and found["v"][400:].isna().all()
    with pytest.raises(ValueError, match="'2024-02-30' in row 402"):
        read(column([*map(str, days), "2024-02-30"]))


def test_a_summary_of_an_unknown_name_is_pointed_out(read):
    assert len(read([*lines(), "Gennemsnit,,1.5,51.2"], "Row 34 looks like a summary")) == 33


@pytest.mark.parametrize(
    "content, names",
    [
        ("name\nAnn Lee\nBob Ray", ["name"]),
        ("# id t y\n1 0 2\n2 1 3", ["id", "t", "y"]),
        ("id  t  y\n--  -  -\n 1  0  2\n 2  1  3", ["id", "t", "y"]),
        ("Farm,2020,2021\nHill,5.5,6\nDale,7.5,8", ["Farm", "2020", "2021"]),
    ],
)
def test_unusual_headers(read, content, names):
    found = read(content)
    assert list(found) == names and len(found) == 2
