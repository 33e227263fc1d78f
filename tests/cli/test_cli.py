import io
import json
import re
import shlex
import signal
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from support import clustered, run_python

import bayes_gzt as gzt
from bayes_gzt.cli import main

SLEEP = 'sleep.csv --formula "Reaction ~ Days" --cluster Subject'
LARGE = f'{SLEEP} --variance "~ Days" --correlation "~ gap(Days)"'


@pytest.fixture(autouse=True)
def data(tmp_path, sleep):
    sleep.to_csv(tmp_path / "sleep.csv", index=False)


def test_fit_as_text_and_json(run, sleep_fit):
    out, err = run(f"fit {LARGE}")
    assert out.strip() == sleep_fit.summary() and "180 rows" in err
    found = json.loads(run(f"fit {LARGE} --json --cov cr2").out, parse_constant=pytest.fail)
    assert (found["loglik"], found["converged"], found["n_obs"], found["n_clusters"]) == (
        pytest.approx(sleep_fit.loglik),
        True,
        180,
        18,
    )
    table = pd.DataFrame(found["coefficients"]).set_index(["part", "term"]).fillna(np.inf)
    np.testing.assert_allclose(table, sleep_fit.table("cr2"))


def test_the_examples_in_the_help_run(run, sleep_fit):
    pd.DataFrame({"Subject": [308, 1], "Days": [10, 10]}).to_csv("future.csv", index=False)
    outputs = {}
    for command in ("fit", "compare", "correlogram", "predict"):
        examples = run(f"{command} --help").out.split("examples:")[1].replace("\\\n", "")
        outputs[command] = [
            run(line.split("bayes-gzt")[1]).out for line in examples.strip().splitlines()
        ]
    assert "Likelihood ratio test: chi2(2)" in outputs["compare"][0]
    assert "stratum" in outputs["correlogram"][0] and "gamma" in outputs["correlogram"][1]
    new, columns = pd.read_csv("future.csv"), ["mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(outputs["predict"][0]))[columns], sleep_fit.predict(new)
    )
    np.testing.assert_allclose(
        pd.read_csv("next.csv")[columns], sleep_fit.predict(new, gzt.datasets.sleepstudy())
    )


def test_known_subjects_keep_their_effects(run, sleep):
    fit = gzt.Model("Reaction ~ Days + (Days | Subject)", sleep, cluster="Subject").fit()
    fit.save("mixed.gzt")
    printed = run("predict mixed.gzt sleep.csv --effects").out
    np.testing.assert_allclose(pd.read_csv(io.StringIO(printed))["mean"], fit.fitted())


def test_sample_with_a_report(run, tmp_path):
    found = json.loads(
        run(f"sample {SLEEP} --seed 1 --json --save post.gzt --report post.html").out
    )
    assert found["converged"] and found["coefficients"][1]["mean"] == pytest.approx(10.47, abs=0.1)
    assert gzt.load("post.gzt").coef["mean", "Days"] == pytest.approx(
        found["coefficients"][1]["mean"]
    )
    assert "Highest R-hat" in (tmp_path / "post.html").read_text()
    assert "ESS" in run(f"sample {SLEEP} --draws 20 --tune 50 --seed 1", status=3).err


@pytest.mark.parametrize(
    "command, status, message",
    [
        ("fitt", 2, "Did you mean 'fit'"),
        ("fit sleep.csv --formla y~x --cluster Subject", 2, "Did you mean '--formula'"),
        ("fit sleep.csv --formula Reaction~1", 2, "--cluster is required"),
        (f"fit {SLEEP} --family gausian", 2, "Did you mean 'gaussian'"),
        (f"fit {SLEEP} --variance ~days", 1, "Did you mean 'Days'"),
        (f"fit {SLEEP.replace('sleep', 'slep')}", 1, "Did you mean 'sleep.csv'"),
        (f"fit {SLEEP} --save nowhere/a.gzt", 1, "no folder"),
        (f"fit {SLEEP} --report sleep.csv", 1, "would replace"),
        (f"fit {SLEEP} --level 95", 1, "between 0 and 1"),
        ("predict sleep.csv sleep.csv", 1, "not a saved"),
    ],
)
def test_errors_are_one_line(run, command, status, message):
    out, err = run(command, status)
    assert out == "" and err.count("\n") == 1 and message in err


def test_not_converging_has_its_own_status(run):
    out, err = run(f"fit {LARGE} --max-iterations 1 --json", status=3)
    assert json.loads(out)["converged"] is False and "warning: The fit did not converge" in err


def test_only_the_columns_in_use_are_checked_and_identifiers_stay_as_typed(run, sleep, tmp_path):
    ids = dict(
        zip(sleep["Subject"].unique(), ["1.1", "1.10", "x", *map(str, range(15))], strict=True)
    )
    data = sleep.assign(
        Subject=sleep["Subject"].map(ids), note=["a", "A"] * 90, Days=sleep["Days"].astype(str)
    )
    data.to_csv("sleep.csv", index=False)
    assert json.loads(run(f"fit {SLEEP} --json").out)["n_clusters"] == 18
    data.loc[40, "Days"] = "five"
    data.to_csv("sleep.csv", index=False)
    assert "'five' in row 42" in run(f"fit {SLEEP}", status=1).err
    assert json.loads(run(f"fit {SLEEP} --na five --json").out)["n_dropped"] == 1


def test_names_and_values_stay_text(run, tmp_path):
    name, level = "<img src=x>$^$", "=1+1</td><script>"
    data = clustered().rename(columns={"t": name, "x": "@x"}).replace({"g": {"a": level}})
    data.to_csv("odd.csv", index=False)
    run(
        "fit odd.csv --formula 'y ~ 0 + g + `@x`' --cluster id --correlation '~ "
        f"gap(`{name}`)' --report r.html --save a.gzt"
    )
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attributes: tags.append((tag, dict(attributes))),
        texts.append,
    )
    parser.feed((tmp_path / "r.html").read_text())
    assert (
        "script" not in [tag for tag, _ in tags]
        and f"g[{level}]" in texts
        and f"gap({name})" in texts
    )
    sources = [
        attributes[key] for _, attributes in tags for key in ("src", "href") if key in attributes
    ]
    assert "svg" in [tag for tag, _ in tags] and "img" not in [tag for tag, _ in tags]
    assert all(source.startswith(("data:image/png", "#")) for source in sources)
    predicted = pd.read_csv(io.StringIO(run("predict a.gzt odd.csv").out))
    assert f"'{level}" in set(predicted["g"]) and predicted["'@x"].min() < 0


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_files_as_they_were(run, tmp_path, stop):
    (tmp_path / "old.gzt").write_text("precious")
    command = shlex.split(f"sample {SLEEP} --draws 200000 --save old.gzt --report new.html")
    restore = "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
    watched = "sys.stderr.isatty = lambda: True; "  # a log's first line would take minutes
    code = f"{restore}{watched}from bayes_gzt.cli import main; sys.exit(main())"
    with subprocess.Popen(
        [sys.executable, "-c", code, *command], stderr=subprocess.PIPE, text=True
    ) as process:
        while not re.search(r"\| [1-9]\d*/", line := process.stderr.readline()):
            assert line, "it ended before sampling"
        process.send_signal(stop)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130 and (tmp_path / "old.gzt").read_text() == "precious"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old.gzt", "sleep.csv"]


def test_help_imports_no_dependency():
    code = """
import sys
from bayes_gzt.cli import main
try:
    main(["fit", "--help"])
except SystemExit:
    print(list({"numpy", "pandas", "numba", "scipy", "formulaic"} & set(sys.modules)))
"""
    assert run_python(code).splitlines()[-1] == "[]"


@pytest.mark.slow
def test_sample_makes_the_model_flexible(tmp_path, capsys):
    gzt.datasets.sleepstudy().to_csv(tmp_path / "sleep.csv", index=False)
    model = [str(tmp_path / "sleep.csv"), "--formula", "Reaction ~ 1", "--cluster", "Subject"]
    assert main(["sample", *model, "--time", "Days"]) == 1
    assert "add --flexible" in capsys.readouterr().err
    short = ["--draws", "50", "--tune", "50", "--chains", "1", "--seed", "1", "--json"]
    main(["sample", *model, "--flexible", "--time", "Days", *short])
    terms = [row["term"] for row in json.loads(capsys.readouterr().out)["smooths"]]
    assert terms == ["shrink(s(Days))", "shrink(s(gap(Days)))", "shrink(s(avg(Days)))"]
