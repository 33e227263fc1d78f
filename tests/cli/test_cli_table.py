"""Tables for a paper, from the command line."""

import json

import docx
import pytest

import bayes_gzt as gzt


@pytest.fixture(autouse=True)
def saved(tmp_path, sleep_fit):
    sleep_fit.save(tmp_path / "large.gzt")
    sleep_fit.model.update(variance="~ 1").fit().save(tmp_path / "small.gzt")


def test_it_is_the_table_of_python(run, tmp_path):
    fits = {name: gzt.load(f"{name}.gzt") for name in ("small", "large")}
    table = gzt.tabulate(fits, labels={"Days": "Day"}, show=["se"], digits=1, caption="Sleep")
    command = "table small.gzt large.gzt --label Days=Day --show se --digits 1 --caption Sleep"
    assert run(f"{command} --format latex").out == table.to_latex()
    assert run(f"{command} --output a.md").out == ""
    assert (tmp_path / "a.md").read_text() == table.to_markdown()
    assert json.loads(run(f"{command} --json").out)["header"] == ["", "small", "large"]


def test_means_contrasts_and_tests_go_to_one_file(run):
    run("means large.gzt --means Days --at Days=0 --at Days=9 --anova-type 1 --means-table a.docx")
    tables = docx.Document("a.docx").tables
    assert [table.rows[0].cells[0].text for table in tables] == ["term", "Days", "contrast"]


def test_slopes(run, sleep_fit):
    printed = json.loads(run("means large.gzt --trend Days --json").out)
    assert printed["means"][0]["estimate"] == pytest.approx(sleep_fit.coef["mean", "Days"])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("table large.gzt --output a.pdf", "End it with one of"),
        ("table large.gzt --label Days", "NAME=TEXT"),
        ("table large.gzt --output a.md --format latex", "drop it"),
        ("means large.gzt --anova --label a=b", "--means-table"),
        ("means large.gzt --trend Days --ratios", "--ratios has no use"),
    ],
)
def test_errors_are_one_line(run, command, message):
    out, err = run(command, 1)
    assert out == "" and err.count("\n") == 1 and message in err
