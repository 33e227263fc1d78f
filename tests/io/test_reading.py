import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import assert_same_fit, fit_of

import bayes_gzt as gzt

FIXTURES = Path(__file__).parents[1] / "fixtures"


def clean():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(["007", "7", *map(str, range(10, 22))], 4)})
    data["day"] = pd.Timestamp("2024-01-05") + pd.to_timedelta(rng.integers(0, 300, 56), "D")
    data["größe"], data["y"] = rng.choice(["groß", "klein"], 56), rng.normal(1500, 400, 56).round(2)
    data.loc[5, "y"] = np.nan
    return data


def text(**options):
    return clean().to_csv(index=False, **options)


def assert_reads_as_clean(path, **options):
    found = gzt.read_table(path, **options)
    pd.testing.assert_frame_equal(found, clean(), check_dtype=False)
    formulas = {"formula": "y ~ größe", "correlation": "~ gap(day)"}
    assert_same_fit(fit_of(found, **formulas), fit_of(clean(), **formulas))


def european(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


SPELLINGS = {
    "clean": lambda: text(),
    **{
        name: lambda name=name: text().encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "gzip": lambda: gzip.compress(text().encode()),
    **{
        f"ending {end!r}": lambda end=end: text().replace("\n", end)
        for end in ("\r\n", "\r", "\r\r\n")
    },
    **{f"delimiter {sep!r}": lambda sep=sep: text(sep=sep) for sep in "\t;|"},
    "spaces as delimiter": lambda: text(sep=" ", na_rep="NA"),
    "declared delimiter": lambda: "sep=;\n" + text(sep=";"),
    "decimal commas": lambda: text(sep=";", decimal=","),
    "quoted decimal commas": lambda: text(decimal=","),
    "thousands": lambda: text(float_format="{:,.2f}".format),
    "european thousands": lambda: text(sep=";", float_format=european),
    "spaced thousands": lambda: text(
        sep=";", float_format=lambda x: european(x).replace(".", "\u202f")
    ),
    "title": lambda: "Growth study, wave 2\nExported:,2024-05-01\n\n" + text(),
    "padded title": lambda: "Growth study;;;\n;;;\n" + text(sep=";"),
    "empty rows and columns": lambda: "\n".join(
        f",{line},,\n,,,,,," for line in text().splitlines()
    ),
    "spaces": lambda: " " + text().replace(",", " ,\u00a0 ").replace("\n", " \n "),
    "all quoted": lambda: text(quoting=1),
    **{
        f"missing {na}": lambda na=na: text(na_rep=na)
        for na in ("NA", ".", "#N/A", "NaN", "n/a", "-")
    },
    **{
        f"dates {form}": lambda form=form: text(date_format=form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%Y/%m/%d",
            "%d%b%Y",
            "%d-%b-%y",
            "%B %d, %Y",
            "%Y%m%d",
            "%Y-%m-%dT%H:%M:%SZ",
            "%m/%d/%Y %I:%M %p",
        )
    },
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_files(spelling, tmp_path):
    content = SPELLINGS[spelling]()
    (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    assert_reads_as_clean(tmp_path / "a.csv")


def test_code_pages_are_guessed_aloud(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(text(), "cp1252")
    with pytest.warns(gzt.GZTWarning, match="cp1252.*'größe'.*encoding="):
        assert_reads_as_clean(path)
    assert_reads_as_clean(path, encoding="cp1252")
    path.write_bytes(text().encode().replace(b"klein", b"kl\xffein", 1))
    with pytest.raises(ValueError, match=r"UTF-8 except for a stray byte on line \d"):
        gzt.read_table(path)
    path.write_text("группа,давление\nконтрольная группа,1\nлечение препаратом,2\n", "cp1251")
    with pytest.warns(gzt.GZTWarning, match="cp1251"):
        assert list(gzt.read_table(path)) == ["группа", "давление"]


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav", "xpt"])
def test_other_formats(suffix, tmp_path):
    path, data = tmp_path / f"a.{suffix}", clean()
    if suffix == "xlsx":
        data.to_excel(path, index=False, startrow=3, startcol=1)
    elif suffix == "parquet":
        data.set_index("id").to_parquet(path)
    else:
        getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")(
            data.rename(columns={"größe": "size"}), str(path)
        )
        pd.testing.assert_frame_equal(
            gzt.read_table(path).rename(columns={"size": "größe"}), data, check_dtype=False
        )
        return
    assert_reads_as_clean(path)


def test_sheets(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["hello"]}).to_excel(book, sheet_name="Notes")
        clean().to_excel(book, sheet_name="Data", index=False)
    assert_reads_as_clean(path, sheet="Data")
    with pytest.raises(ValueError, match="more than one sheet: 'Notes', 'Data'.*sheet='Data'"):
        gzt.read_table(path)
    with pytest.raises(ValueError, match="Did you mean 'Data'"):
        gzt.read_table(path, sheet="data")


def test_a_workbook_whose_numbers_are_padded(tmp_path):
    clean().to_excel(tmp_path / "a.xlsx", index=False)
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as source,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b't="n"><v>', b't="n"><v> '))
    assert_reads_as_clean(tmp_path / "b.xlsx")


def test_typed_numbers_beside_numbers_as_text_in_a_sheet(tmp_path):
    pd.DataFrame({"id": [1, 2, 3], "y": [1.234, "2,5", "NA"]}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    np.testing.assert_array_equal(gzt.read_table(tmp_path / "a.xlsx")["y"], [1.234, 2.5, np.nan])


@pytest.mark.parametrize("name, options", [("types.rds", {}), ("two.rda", {"sheet": "first"})])
def test_r_files(name, options):
    found = gzt.read_table(FIXTURES / name, **options)
    assert found["id"].tolist() == ["007", "7", "7"] and found["word"][0] == "größe"
    assert list(found["g"].cat.categories) == ["b", "a"]
    assert found["day"][1] == pd.Timestamp("2024-03-01")
    assert found.isna().sum().to_dict() == {
        "id": 0,
        "y": 1,
        "n": 1,
        "g": 1,
        "day": 1,
        "flag": 1,
        "word": 0,
    }


def test_value_labels(tmp_path):
    path, labels = tmp_path / "a.sav", {"arm": {1: "placebo", 2: "drug"}, "age": {99: "refused"}}
    pyreadstat.write_sav(
        pd.DataFrame({"arm": [2, 1, 2], "age": [30, 99, 41]}),
        str(path),
        variable_value_labels=labels,
    )
    with pytest.warns(gzt.GZTWarning, match="99 is labelled 'refused'.*na="):
        assert list(gzt.read_table(path)["arm"].cat.categories) == ["placebo", "drug"]
    np.testing.assert_array_equal(gzt.read_table(path, na="99")["age"], [30, np.nan, 41])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.csv").write_text(content)
        return gzt.read_table(tmp_path / "a.csv", **options)

    return read


@pytest.mark.parametrize(
    "content, message, options, expected",
    [
        (
            "id,v\n1,01/02/2024\n2,03/04/2024",
            "01 February 2024 or 02 January 2024.*dates=",
            {"dates": "mdy"},
            pd.to_datetime(["2024-01-02", "2024-03-04"]),
        ),
        (
            "id,v\n1,24-01-13\n2,24-02-14",
            "ambiguous.*dates='ymd'",
            {"dates": "ymd"},
            pd.to_datetime(["2024-01-13", "2024-02-14"]),
        ),
        ('id,v\n1,"1,234"\n2,17', "1234 or 1.234.*decimal=", {"decimal": "."}, [1234, 17]),
        ("id;v\n1;1,234\n2;2,500", "ambiguous.*decimal=", {"decimal": ","}, [1.234, 2.5]),
        ("id;v\n0,5;1.234\n1,25;2.500", "ambiguous.*decimal=", {"decimal": ","}, [1234, 2500]),
        ("id\tv\n0,5\t1.234\n1,25\t2.500", "ambiguous.*decimal=", {"decimal": ","}, [1234, 2500]),
        ('id,v\n0.5,"1,234"\n1.25,17', "ambiguous.*decimal=", {"decimal": "."}, [1234, 17]),
        ('id,v\n0.5,"3,1"\n1.25,2', "list of answers.*text=", {"text": "v"}, ["3,1", "2"]),
        (
            "id,v\n1,59:10\n2,1:02:03",
            "clock=",
            {"clock": "m:s"},
            pd.to_timedelta([3550, 3723], "s"),
        ),
        ("id;v\n1;1.234\n2;2.500", "ambiguous.*decimal=", {"decimal": ","}, [1234, 2500]),
        (
            "id,v\n1,Male\n2,male\n3,male",
            "'male' in row 3 and 'Male' in row 2.*case=",
            {"case": "merge"},
            ["male"] * 3,
        ),
        ("id,v\n1,a\n2,A", "differ only in case", {"case": "keep"}, ["a", "A"]),
        (
            "id,v\n1,1.5\n2,oops\n3,2.5\n4,3",
            "'v' holds numbers.*'oops' in row 3.*na=",
            {"na": "oops"},
            [1.5, np.nan, 2.5, 3],
        ),
        ("id,v\n1,1\n2,2\n3,3a", "'3a' in row 4.*text=", {"text": "v"}, ["1", "2", "3a"]),
        (
            "id,v\n1,2024-01-30\n2,2024-02-30\n3,2024-03-30",
            "holds dates.*'2024-02-30' in row 3",
            {"na": "2024-02-30"},
            pd.to_datetime(["2024-01-30", None, "2024-03-30"]),
        ),
    ],
)
def test_doubt_names_the_option_that_settles_it(read, content, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read(content)
    pd.testing.assert_series_equal(
        read(content, **options)["v"], pd.Series(expected, name="v"), check_dtype=False
    )
    assert list(read(content, columns=["id"])) == ["id"]


@pytest.mark.parametrize(
    "content, expected",
    [
        ("v,w\n1.234,1\n2.500,2", [1.234, 2.5]),
        ("v,w\n−1e3,1\n+.5,2", [-1000, 0.5]),
        ("v,w\n9007199254740993,1\n9007199254740992,2", ["9007199254740993", "9007199254740992"]),
        (
            "v,w\n0,1\n0,1\n10,1\n10,1\nplacebo,1\nplacebo,1",
            ["0", "0", "10", "10", "placebo", "placebo"],
        ),
        ("v,w\nNone,1\nMild,2", ["None", "Mild"]),
        ("v,w\nTRUE,1\nfalse,2", [True, False]),
        ('v,w\n"two\nlines",1\n"a, b",2', ["two\nlines", "a, b"]),
        ('"v" "w"\n"1" 5 6\n"2" 7 8', [5, 7]),
        (",v,w\n0,5,6\n1,7,8", [5, 7]),
        ("v,2020,2021\n1,5,6\n2,7,8", [1, 2]),
        ("v,w,x\na,NA,\nb,1,2\nc,2,3", ["a", "b", "c"]),
        ("v\n1.5\n2.5", [1.5, 2.5]),
        ("Study A, wave 2, final\nv,t,y\n1,0,2\n1,1,3\n2,0,5", [1, 1, 2]),
        ("# notes, with, many, commas\n# more\nv,y\na,2\nb,3\nc,4", ["a", "b", "c"]),
        ("v,x,y\nA,1,2\nB,2,3\nB,3,4\nC,,", ["A", "B", "B", "C"]),
    ],
)
def test_values(read, content, expected):
    assert read(content)["v"].tolist() == expected


def test_a_late_stray_in_a_long_column(read):
    rows = [f"p{i},{i / 7}" for i in range(1000)]
    assert read("\n".join(["id,v", *rows])).dtypes.map(str).tolist() == ["str", "float64"]
    with pytest.raises(ValueError, match="'1,5' in row 1002"):
        read("\n".join(["id,v", *rows, 'q,"1,5"']))


def test_identifiers_that_are_one_number_are_not_merged_silently(read):
    content = "id,y\n" + "\n".join(
        f"{name},{i * i % 7}" for i, name in enumerate(["1.1", "1.10", "1.2"] * 3)
    )
    with pytest.raises(ValueError, match="'1.1', '1.10'.*text="):
        fit_of(read(content), "y ~ 1")
    assert gzt.Model("y ~ 1", read(content, text="id"), cluster="id").n_clusters == 3


@pytest.mark.parametrize(
    "ending, message, rows",
    [
        ("Total,6,9\n", "Row 5.*'Total'", 3),
        ("Source: our lab\n", "Row 5.*note", 3),
        ("d,4", "fewer fields.*line 5", 4),
    ],
)
def test_odd_last_lines_warn(read, ending, message, rows):
    with pytest.warns(gzt.GZTWarning, match=message):
        assert len(read("id,x,y\na,1,2\nb,2,3\nc,3,4\n" + ending)) == rows


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no header.*header="),
        ("a,b\n1,2\n1,2,5\n3,4", "Line 3 has 3 fields"),
        ('a,b,c\n1,"x,2\n2,y,3\n3,z,4', "line 2 is never closed"),
        ("a,a\n1,2", "2 columns named 'a'"),
        ("a\0\0\0b" + "x" * 50, "not text"),
    ],
)
def test_broken_files(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("suffix", ["parquet", "dta", "sav", "sas7bdat", "rds", "xlsx"])
def test_damaged_files(tmp_path, suffix):
    (tmp_path / f"a.{suffix}").write_bytes(b"PK\x03\x04 nothing more")
    with pytest.raises(ValueError, match="Cannot read.*damaged"):
        gzt.read_table(tmp_path / f"a.{suffix}")
    with pytest.raises(FileNotFoundError, match=f"Did you mean 'a.{suffix}'"):
        gzt.read_table(tmp_path / f"b.{suffix}")
