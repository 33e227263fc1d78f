"""The report as a page."""

import hashlib
import re

import numpy as np
import pandas as pd
import pytest
from report_pages import Page, assert_states, page_of, study_of, visits

import bayes_gzt as gzt
from bayes_gzt.cli import main
from bayes_gzt.report import provenance
from bayes_gzt.report.study import Choices

DATA, ENDS = visits(), ["estimate", "lower", "upper"]


def test_a_trial_with_awkward_names(tmp_path):
    arm, level, response = "群</text>$a$", "<script>対照-->&", "身高 <b>"
    data = DATA.rename(columns={"g": arm, "y": response}).replace({arm: {"b": level}})
    data["v"] = data["v"].map(lambda v: f"第{v}週\x07")
    options = {"visits": "v", "variance": "~ v", "correlation": "~ 0 + pair(v)"}
    fit = gzt.Model(f"`{response}` ~ `{arm}` * v", data, cluster="id", **options).fit(reml=True)
    page = page_of(fit, tmp_path, control="a", cov="kr", units={response: "<i>"}, title="<u>")
    assert not {tag for tag, _ in page.tags} & {"script", "b", "u", "link", "img"}
    links = [v for _, found in page.tags for k, v in found.items() if k.endswith(("href", "src"))]
    assert all(link.startswith(("#", "data:image/png")) for link in links)
    assert {f"{response} (<i>)", "第3週"} <= set(page.drawn) and f"{arm} = {level}" in page.pieces
    assert "cannot be" not in page.text
    last = fit.means(arm, by="v", cov="kr").contrasts(control="a").iloc[-1]
    row = next(row for row in page.rows if row[:2] == ["第3週\x07", f"{level} against a"])
    assert_states(" ".join(row[2:]), last[ENDS])
    heat = next(row for row in page.rows if row[:2] == ["第0週\x07", "1"])
    assert_states(" ".join(heat[2:]), fit.correlation(0).iloc[0, 1:])


def test_the_command_line_gives_its_command_and_the_checksum(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    words = ["fit", "data.csv", "--formula", "y ~ g + (1 | id)", "--cluster", "id"]
    more = ["--report", "r.html", "--unit", "y=kg", "--means", "g", "--control", "b"]
    assert main([*words, *more]) == 0
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert hashlib.sha256((tmp_path / "data.csv").read_bytes()).hexdigest() in page.pieces
    assert "bayes-gzt fit data.csv --formula 'y ~ g + (1 | id)' --cluster id" in page.text
    assert re.search(r"g = a compared with b, the mean of y is [\d.]+ kg", page.text)
    for wrong in (["--unit", "y=kg"], [*more, "--unit", "kg"], [*more, "--unit", "yy=kg"]):
        assert main([*words, *wrong]) == 1
    assert "Did you mean 'y'" in capsys.readouterr().err


def test_the_call_on_the_page_gives_the_same_fit():
    data = DATA.assign(w=1 + DATA["v"], x=DATA["x"].mask(DATA.index < 3))
    options = {"variance": "~ g", "correlation": "~ ar1(v)", "weights": "w", "link": "log"}
    model = gzt.Model("y ~ v + x", data, cluster="id", family="t", df=5, **options)
    fit = model.update(formula="y ~ v").fit(fixed={("mean", "v"): 0.01})
    code, known = provenance.python_call(study_of(fit), Choices()), {"data": data}
    exec(code.rpartition("\n")[0], known)
    assert known["result"].loglik == pytest.approx(fit.loglik, abs=1e-9)


def test_a_fit_that_did_not_converge_has_no_findings(tmp_path):
    model = gzt.Model("y ~ t", DATA, cluster="id", variance="~ t", correlation="~ gap(t)")
    with pytest.warns(gzt.ConvergenceWarning):
        fit = model.fit(max_iterations=1)
    page = page_of(fit, tmp_path)
    assert "did not converge" in page.text and fit.optimizer.failure in page.text
    assert not {"Findings", "For a methods section"} & set(page.pieces)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"units": {"reaction": "ms"}}, ValueError, "Did you mean 'Reaction'"),
        ({"units": "ms"}, TypeError, "must be a dict"),
        ({"time": "days"}, ValueError, "Did you mean 'Days'"),
        ({"group": "Subject"}, ValueError, "from 2 to 12 levels"),
        ({"group": "Days", "time": "Days"}, ValueError, "both"),
        ({"control": "a"}, ValueError, "name that column"),
        ({"source": "absent.csv"}, FileNotFoundError, "no file"),
        ({"level": 95}, ValueError, "between 0 and 1"),
        ({"cov": "kr"}, ValueError, "REML"),
    ],
)
def test_bad_choices_are_refused(sleep_fit, tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        sleep_fit.report(tmp_path / "r.html", **options)
    assert not list(tmp_path.iterdir())


def test_the_data_are_not_overwritten(sleep_fit, tmp_path):
    (path := tmp_path / "data.csv").write_text("x")
    with pytest.raises(ValueError, match="replace the data"):
        sleep_fit.report(path, source=path)


@pytest.mark.slow
def test_a_boundary_and_a_misfit_are_stated(tmp_path):
    data = DATA.assign(y=DATA["y"] - 0.9 * DATA.groupby("id")["y"].transform("mean"))
    data["y"] *= 1 + data["v"]
    text = page_of(gzt.Model("y ~ C(v) + (1 | id)", data, cluster="id").fit(), tmp_path).text
    findings = text.partition("The data")[0]
    assert "on the boundary" in findings and "The covariance does not fit" in findings


@pytest.mark.slow
@pytest.mark.parametrize("correlation, fits", [("~ 1", True), ("~ 0", False)])
def test_a_posterior_is_checked_by_simulation(tmp_path, correlation, fits):
    model = gzt.Model("y ~ g * t + I(t^2)", DATA, cluster="id", correlation=correlation)
    post = model.sample(sampler="laplace", seed=1, progress=False)
    page = page_of(post, tmp_path)
    assert ("resemble the real data" in page.text) == fits != ("seldom match" in page.text)
    assert "95% CrI" in page.text and "mean: g[T.b]" in page.pieces and "seed=1" in page.text
    with pytest.raises(ValueError, match="a posterior has its draws"):
        post.report(tmp_path / "r.html", cov="cr2")


@pytest.mark.slow
@pytest.mark.parametrize(
    "response, options, phrase",
    [
        ("sick", {"family": "bernoulli"}, "the odds of sick = yes"),
        ("count", {"family": "negbin"}, "the dispersion of count"),
        ("count", {"family": "binomial", "trials": 200}, "the odds of count"),
        ("grade", {"family": "ordinal"}, "the odds of a higher level of grade"),
        ("low", {"censored": "side"}, "without censoring"),
        ("y", {"family": "t", "df": 4}, "the scale of y"),
    ],
)
@pytest.mark.filterwarnings("ignore:The responses vary more than")
def test_other_families(tmp_path, response, options, phrase):
    data = DATA.assign(low=DATA["y"].clip(9.5), side=np.where(DATA["y"] < 9.5, "left", "none"))
    data["grade"] = pd.cut(data["y"], [0, 10, 12, 99], labels=["none", "mild", "bad"])
    options = {"cluster": "id", "correlation": "~ exchangeable()", **options}
    page = page_of(gzt.Model(f"{response} ~ g + v", data, **options).fit(), tmp_path)
    assert phrase in page.text and "cannot be" not in page.text


@pytest.mark.slow
def test_large_data_make_a_small_page(tmp_path):
    fit = gzt.Model("y ~ g * t + (1 | id)", visits(30_000), cluster="id").fit()
    assert "random sample" in page_of(fit, tmp_path).text
    assert (tmp_path / "report.html").stat().st_size < 700_000


@pytest.mark.slow
def test_a_posterior_that_failed_a_diagnostic_has_no_findings(tmp_path):
    with pytest.warns(gzt.ConvergenceWarning):
        post = gzt.Model("y ~ v", DATA, cluster="id").sample(20, tune=50, seed=1, progress=False)
    page = page_of(post, tmp_path)
    assert "did not converge" in page.text and "effective sample size (ESS)" in page.text
    assert "Findings" not in page.pieces and "The posterior" in page.pieces
