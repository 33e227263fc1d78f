"""Each format is read back by a parser of its own, and must give the text that went in."""

import pickle
import re
import shutil
import subprocess
from html.parser import HTMLParser
from itertools import permutations

import docx
import markdown
import numpy as np
import pandas as pd
import pytest

import bayes_gzt as gzt
from bayes_gzt.tables.frame import Frame

ODD = [
    r"a_b_c & 50% $x$ #1 {c} ~d~ ^e^ \input{x} \\",
    "[1](page.html) *b* **c** <img src=x> </td> | `c` &amp;",
    "[first] --- 'q'' µg é α≤2",
    "* x",
]
NUMBERS = {
    "estimate": [1.2e-5, -2.0, 3.0, -1e-5],
    "lower": [-1e-5, -3.0, np.nan, -1.0],
    "upper": [3.4e-5, -1.0, np.inf, 1e12],
    "pvalue": [0.0, 1.0, 0.04962, np.nan],
}
CELLS = [
    ["0.000012", "(-0.000010, 0.000034)", "<0.001"],
    ["-2.000", "(-3.000, -1.000)", ">0.999"],
    ["3.000", "(NA, ∞)", "0.050"],
    ["0.000", "(-1.000, 1.00e+12)", ""],
]
ROWS = [["", "Estimate", "Interval", "p"], *([a, *b] for a, b in zip(ODD, CELLS, strict=True))]
TYPESET = [[label, *(cell.replace("-", "−") for cell in cells)] for label, *cells in ROWS]


@pytest.fixture
def table():
    return gzt.tabulate(pd.DataFrame(NUMBERS, ODD), caption=ODD[1])


class Cells(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.rows, self.tags, self.inside = [], set(), False
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self.inside = True

    def handle_endtag(self, tag):
        self.inside = self.inside and tag not in ("td", "th")

    def handle_data(self, text):
        if self.inside:
            self.rows[-1][-1] += text


def test_html(table):
    page = Cells(table.to_html())
    assert page.rows[:5] == TYPESET
    assert page.tags == {"table", "caption", "thead", "tbody", "tfoot", "tr", "th", "td"}


def test_markdown(table):
    page = Cells(markdown.markdown(table.to_markdown(), extensions=["tables"]))
    assert page.rows == ROWS
    assert page.tags == {"p", "strong", "table", "thead", "tbody", "tr", "th", "td"}


def test_word(table, tmp_path):
    table.save(tmp_path / "a.docx")
    document = docx.Document(tmp_path / "a.docx")
    assert [[cell.text for cell in row.cells] for row in document.tables[0].rows] == TYPESET
    assert document.paragraphs[0].text == ODD[1]


def test_latex_has_only_its_own_commands_and_columns(table):
    rows = [line for line in table.to_latex().splitlines() if line.endswith(r"\\")]
    assert [len(re.split(r"(?<!\\)&", row)) for row in rows] == [4] * 5
    commands = set(re.findall(r"\\([a-z]+)", " ".join(rows)))
    assert {name for name in commands if not name.startswith("text")} == {"alpha", "leq", "infty"}
    assert not re.search(r"(?<!\\)[%#_]|[~^<>|]|--|^[\[*]", "\n".join(rows), re.MULTILINE)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex")
@pytest.mark.parametrize("copies", [1, 20])
def test_latex_compiles(copies, tmp_path):
    frame = pd.concat([pd.DataFrame(NUMBERS, ODD)] * copies)
    text = gzt.tabulate(frame, frame, caption=ODD[0]).to_latex()
    packages = text.splitlines()[0].removeprefix("% Needs ")
    assert ("longtable" in packages) == (copies > 1)
    page = rf"\documentclass{{article}}{packages}\begin{{document}}{text}\end{{document}}"
    (tmp_path / "a.tex").write_text(page, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60)
    assert done.returncode == 0, done.stdout[-600:]


def words(text):
    return " ".join(text.split())


def test_a_line_break_or_a_control_character_ends_no_row(tmp_path):
    table = gzt.tabulate(pd.DataFrame({"n\n": [1], "kind": ["a\r\nb"]}, ["one\ntwo\x07"]))
    assert words(table.to_markdown().splitlines()[2]) == "| one two | 1 | a b |"
    table.save(tmp_path / "a.docx")


def test_the_name_of_a_file_gives_its_format(table, tmp_path):
    texts = {"a.tex": table.to_latex(), "a.MD": table.to_markdown(), "a.html": table.to_html()}
    for name, text in texts.items():
        table.save(tmp_path / name)
        assert (tmp_path / name).read_text("utf-8").endswith(text)
    with pytest.raises(ValueError, match="End it with one of .*docx"):
        table.save(tmp_path / "a.doc")


def test_a_frame_of_results_shows_no_pvalue_as_zero():
    frame = Frame.of(pd.DataFrame(NUMBERS).assign(se=1.0), level=0.9)[:2]
    assert words(frame.to_markdown()).startswith("| | Estimate | SE | 90% CI | p |")
    assert r"\textless{}0.001" in frame.to_latex() and "$<0.001$" in frame.to_latex(index=False)
    assert "pvalue" in frame.to_markdown(floatfmt=".2g")


def test_a_frame_of_results_equals_a_plain_one(sleep_fit):
    table = sleep_fit.table()
    assert "<0.001" in table.to_markdown()
    for pair in permutations([table, pd.DataFrame(table), pickle.loads(pickle.dumps(table))], 2):
        pd.testing.assert_frame_equal(*pair)
