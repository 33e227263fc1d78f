"""Formats that say what their values are."""

import datetime
import decimal
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import bayes_gzt as gzt

TABLES = Path(__file__).parents[1] / "fixtures" / "tables"
HOURS = [datetime.timedelta(hours=hours) for hours in (0, 12, 24, 36)]

WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda data, path, **more: pyreadstat.write_sav(data, path, compress=True, **more),
    "por": pyreadstat.write_por,
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
    "parquet": lambda data, path: data.to_parquet(path),
    "xlsx": lambda data, path: data.to_excel(path, index=False),
}


def values(column):
    return [None if pd.isna(value) else value for value in column]


def written(tmp_path, suffix, data, **more):
    WRITERS[suffix](pd.DataFrame(data), str(tmp_path / f"a.{suffix}"), **more)
    return tmp_path / f"a.{suffix}"


@pytest.mark.parametrize("suffix", WRITERS)
def test_no_text_heuristics_and_na_for_any_type(tmp_path, suffix):
    data = {
        "REGION": ["NA", "EU", "EU"],
        "DOSE": ["None", "10", "9"],
        "ID": [20240101.0, 20240102, 20240103],
        "Y": [1.5, 9, np.nan],
    }
    path = written(tmp_path, suffix, data)
    found = gzt.read_table(path, text="DOSE")
    pd.testing.assert_frame_equal(found, pd.DataFrame(data), check_dtype=False)
    found = gzt.read_table(path, na=[9.0, "NA"], text=["ID", "DOSE"])
    assert values(found.iloc[0]) == [None, "None", "20240101", 1.5]
    assert values(found["DOSE"]) == ["None", "10", None] and values(found["Y"]) == [1.5, None, None]
    assert values(gzt.read_table(path, numeric="DOSE")["DOSE"]) == [None, 10, 9]


@pytest.mark.parametrize("suffix", ["sav", "dta"])
@pytest.mark.parametrize("na", [9, "9", 9.0, "Unknown"])
def test_na_acts_on_codes_and_labels(tmp_path, suffix, na):
    labels = {"sex": {1: "M", 2: "F", 9: "Unknown"}, "age": {9: "Unknown"}}
    data = {"sex": [2, 9, 1], "age": [30, 9, 41]}
    path = written(tmp_path, suffix, data, variable_value_labels=labels)
    found = gzt.read_table(path, na=na)
    assert values(found["sex"]) == ["F", None, "M"] and values(found["age"]) == [30, None, 41]
    assert list(found["sex"].cat.categories) == ["M", "F"]
    assert values(gzt.read_table(path, na=na, numeric="sex")["sex"]) == [2, None, 1]


def test_declared_missing_codes(tmp_path):
    data, ranges = {"y": [1, 99, -3], "g": ["a", "x", "b"]}, {"y": [99, {"lo": -9, "hi": -1}]}
    found = gzt.read_table(written(tmp_path, "sav", data, missing_ranges=ranges | {"g": ["x"]}))
    assert values(found["y"]) == [1, None, None] and values(found["g"]) == ["a", None, "b"]


@pytest.mark.parametrize(
    "suffix, form, unit",
    [
        ("sav", "TIME8", 1),
        ("sav", "DTIME11", 1),
        ("xpt", "TIME8", 1),
        ("xpt", "HHMM5", 1),
        ("dta", "%tcHH:MM:SS", 1000),
    ],
)
def test_durations_do_not_wrap(tmp_path, suffix, form, unit):
    data = {"t": [unit * span.total_seconds() for span in HOURS], "y": [1.0, 2, 3, 4]}
    found = gzt.read_table(written(tmp_path, suffix, data, variable_format={"t": form}))
    assert found["t"].tolist() == HOURS and list(found) == ["t", "y"]


def test_a_sas_data_set():
    found = gzt.read_table(TABLES / "times.sas7bdat.gz", not_na="NA")
    assert found["id"].tolist() == ["007", "NA"] and found["t"].tolist() == HOURS[1::2]
    assert values(found["day"]) == [pd.Timestamp("2024-01-05"), None]


def test_transport_files_cut_short_or_in_a_code_page(tmp_path):
    path = written(tmp_path, "xpt", {"g": ["Placxbo"] * 40, "y": np.arange(40.0)})
    content = path.read_bytes()
    for cut, message in ((13, "multiple of 80"), (80, "middle of a row")):
        path.write_bytes(content[:-cut])
        with pytest.raises(ValueError, match=message):
            gzt.read_table(path)
    path.write_bytes(content.replace(b"Placxbo", b"Plac\xe9bo"))
    with pytest.warns(gzt.GZTWarning, match="cp1252.*encoding="):
        assert gzt.read_table(path)["g"][0] == "Placébo"
    assert gzt.read_table(path, encoding="latin-1")["g"][0] == "Placébo"
    with pytest.raises(ValueError, match="as utf-8. Name its encoding"):
        gzt.read_table(path, encoding="utf-8")


def test_the_classes_of_r():
    found = gzt.read_table(TABLES / "classes.rds", row_names=True)
    day = pd.Timestamp
    assert {name: values(column) for name, column in found.drop(columns="items").items()} == {
        "column_1": ["w", "x", "y", "z"],
        "id": [4, 3, 2, 1],
        "region": ["NA", "EU", None, "None"],
        "code": ["1.5", None, "1e+05", "3"],
        "arm": ["Placebo", "High", "Low", "Unknown"],
        "sex": ["Male", "Female", None, "Male"],
        "y": [1.5, None, None, 2],
        "tagged": [1, None, 2, 3],
        "z": [-1, -1, 1, 1],
        "m.a": [1, 2, 3, 4],
        "m.b": [5, 6, 7, 8],
        "inner.u": [0.5, 1, 2, 4],
        "when": [day("2024-01-01"), day("2024-01-08"), None, day("2024-02-29")],
        "berlin": [day("2024-01-01 11:00"), day("2024-07-01 10:00")] * 2,
        "span": HOURS,
        "grade": ["lo", "hi", None, "lo"],
        "named": [1, 2, 3, 4],
    }
    assert found["items"][1] == (2, 3) and found["grade"].cat.ordered
    arm = gzt.read_table(TABLES / "classes.rds", na=9)["arm"]
    assert list(arm.cat.categories) == ["Placebo", "Low", "High"]


def test_an_r_workspace():
    assert gzt.read_table(TABLES / "workspace.RData")["y"].tolist() == [1.5, 2.5]
    with pytest.raises(ValueError, match="^The file holds a kind of R object.*saveRDS"):
        gzt.read_table(TABLES / "raw.RData")


def test_parquet_types(tmp_path):
    pl.DataFrame(
        {
            "id": [2**60 + 1, None, 2**60 + 2],
            "g": pl.Series(["b", "c", "a"], dtype=pl.Categorical),
            "e": pl.Series(["hi", "lo", "hi"], dtype=pl.Enum(["lo", "hi"])),
            "t": [datetime.time(12), None, datetime.time(0)],
            "d": [decimal.Decimal("9.00"), decimal.Decimal("1.50"), None],
            "f": pl.Series([99.9, 1, 2], dtype=pl.Float32),
        }
    ).write_parquet(tmp_path / "a.parquet")
    found = gzt.read_table(tmp_path / "a.parquet", na=[9, 99.9])
    assert values(found["id"]) == [2**60 + 1, None, 2**60 + 2]
    assert [list(found[name].cat.categories) for name in "ge"] == [["a", "b", "c"], ["lo", "hi"]]
    assert values(found["t"]) == [HOURS[1], None, HOURS[0]]
    assert values(found["d"]) == [None, 1.5, None] and values(found["f"]) == [None, 1, 2]


@pytest.fixture
def sheet(tmp_path):
    def write(rows, change=lambda sheet: None):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        change(book.active)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return write


@pytest.mark.parametrize("stray", [None, "Z1048576", "XFD1048576"])
def test_merged_cells_and_far_cells(sheet, stray):
    def change(page):
        for cells in ("B2:D2", "B4:B5", "B6:B7"):
            page.merge_cells(cells)
        if stray:
            page[stray] = " "

    rows = [
        ["Title"],
        ["id", "t", "y"],
        ["a", 0, 1.5],
        [None, 1, 2.5],
        ["b", 0, 3],
        [None, 1, None],
    ]
    with pytest.warns(gzt.GZTWarning, match="Merged cells were filled down, into 2 cells"):
        found = gzt.read_table(sheet([[], *([None, *row] for row in rows)], change))
    assert found["id"].tolist() == ["a", "a", "b", "b"] and values(found["y"]) == [
        1.5,
        2.5,
        3,
        None,
    ]


def test_a_header_of_merged_cells(sheet):
    rows = [
        ["id", "BP", None, "HR"],
        [None, "pre", "post", "pre", "post"],
        [1, 2, 3, 4, 5],
        [2] * 5,
    ]
    path = sheet(rows, lambda page: [page.merge_cells(c) for c in ("A1:A2", "B1:C1", "D1:E1")])
    with pytest.warns(gzt.GZTWarning, match="Row 2 was taken as part of the header"):
        assert list(gzt.read_table(path)) == ["id", "BP pre", "BP post", "HR pre", "HR post"]


def test_formulas_without_values_and_errors(sheet):
    path = sheet([["id", "y", "change"], [1, 5, "=B2-1"], [2, "#DIV/0!", "=B3-1"], [3, 4, 0]])
    with pytest.warns(gzt.GZTWarning, match="2 cells, first C2, have no stored.*1 cell, first B3"):
        assert values(gzt.read_table(path)["y"]) == [5, None, 4]


def test_hidden_sheets(sheet):
    def change(page):
        other = page.parent.create_sheet("lists")
        other.append(["choice"]), other.append([7])
        other.sheet_state = "hidden"

    path = sheet([["id", "y"], [1, 2]], change)
    assert list(gzt.read_table(path)) == ["id", "y"]
    assert gzt.read_table(path, sheet="lists")["choice"].tolist() == [7]


@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm"])
def test_durations_in_a_sheet(sheet, form):
    def change(page):
        for cell in page["B"][1:]:
            cell.number_format = form

    path = sheet([["id", "t"], *([1, days] for days in (0, 0.5, 1, 1.5))], change)
    assert gzt.read_table(path)["t"].tolist() == HOURS


def test_text_in_a_sheet_stays_text_and_says_so(sheet):
    path = sheet([["id", "n", "day"], ["007", "1.10", "13/01/2024"], ["008", "2", "14/01/2024"]])
    with pytest.warns(gzt.GZTWarning, match="'n', numbers are stored as text.*numeric=.*dates="):
        assert gzt.read_table(path).iloc[0].tolist() == ["007", "1.10", "13/01/2024"]
    found = gzt.read_table(path, numeric="n", dates="dmy")
    assert found.iloc[0].tolist() == ["007", 1.1, pd.Timestamp("2024-01-13")]
    with pytest.warns(gzt.GZTWarning, match="dates are stored as text"):
        gzt.read_table(sheet([["id", "day"], [1, "01/13/2024"], [2, "01/14/2024"]]))


def test_a_sheet_that_mixes_types(sheet):
    rows = [["id", "dose", "y"], [1, "None", 1.5], [2, 10, "NA"], [3, 20, 2], ["Mean", None, 1.75]]
    with pytest.warns(gzt.GZTWarning, match="Row 5 was left out"):
        found = gzt.read_table(sheet(rows))
    assert found["dose"].tolist() == ["None", "10", "20"] and values(found["y"]) == [1.5, None, 2]


def test_an_old_excel_workbook():
    with pytest.warns(gzt.GZTWarning, match="Merged"):
        found = gzt.read_table(TABLES / "merged.xls.gz")
    assert found.iloc[1].tolist() == ["007", pd.Timestamp("2024-01-06"), 1.5] and len(found) == 4


def test_an_opendocument_workbook(tmp_path):
    def cell(value, more=""):
        kind = "string" if isinstance(value, str) else "float"
        stored = f'office:value="{value}"' * (kind == "float")
        about = f'office:value-type="{kind}" {stored} {more}'
        return f"<table:table-cell {about}><text:p>{value}</text:p></table:table-cell>"

    rows = [
        cell("id") + cell("y"),
        cell("007", 'table:number-rows-spanned="2"') + cell(1.5),
        "<table:covered-table-cell/>" + cell(2.5),
    ]
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    body += (
        '<table:table-row table:number-rows-repeated="1048572"><table:table-cell/>'
        "</table:table-row>"
        f'<table:table-row><table:table-cell table:number-columns-repeated="999"/>{cell(" ")}'
        "</table:table-row>"
    )
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Data">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    with pytest.warns(gzt.GZTWarning, match=re.escape("into 1 cell.")):
        found = gzt.read_table(tmp_path / "a.ods")
    assert found.to_dict("list") == {"id": ["007", "007"], "y": [1.5, 2.5]}


@pytest.mark.parametrize("suffix", ["sav", "dta", "parquet", "xlsx"])
def test_the_content_names_the_format_and_only_damage_is_called_so(tmp_path, suffix):
    path = written(tmp_path, suffix, {"id": np.arange(500.0), "y": np.arange(500) / 7})
    content = path.read_bytes()
    (tmp_path / "a.txt").write_bytes(content)
    assert gzt.read_table(tmp_path / "a.txt").shape == (500, 2)
    path.write_bytes(content[: len(content) * 2 // 3])
    with pytest.raises(ValueError, match="damaged"):
        gzt.read_table(path)
