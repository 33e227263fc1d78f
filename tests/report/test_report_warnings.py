"""Whatever the analyst was warned of stands at the top of the page."""

import pandas as pd
import pytest
from report_pages import Page, command_page, labelled_trial, page_of, visits

import bayes_gzt as gzt
from bayes_gzt.cli import main
from bayes_gzt.estimation import existence
from bayes_gzt.inference import description
from bayes_gzt.runtime.errors import silenced, warn

DATA = visits(20)


def assert_warns_first(page, messages):
    assert messages and page.pieces.index("Warnings") < page.pieces.index("The data")
    for message in messages:
        assert page.section("Warnings").count(str(message)) == 1


def test_a_sound_fit_has_none(tmp_path):
    page = page_of(gzt.Model("sick ~ g", DATA, cluster="id", family="bernoulli").fit(), tmp_path)
    assert "Warnings" not in page.pieces and "mean are marginal" in page.text


@pytest.mark.parametrize(
    "data, options, cause",
    [
        (DATA.assign(v=DATA["v"].mask(DATA.index == 1, 0)), {"correlation": "~ pair(v)"}, "once"),
        (pd.concat([DATA, DATA], ignore_index=True), {}, "duplicated"),
    ],
    ids=["building", "fitting"],
)
def test_warnings_survive_saving(tmp_path, data, options, cause):
    with pytest.warns(gzt.GZTWarning, match=cause) as caught:
        fit = gzt.Model("y ~ t", data, cluster="id", **options).fit()
    messages = [one.message for one in caught]
    assert_warns_first(page_of(fit, tmp_path), messages)
    fit.save(tmp_path / "fit.gzt")
    with silenced():
        loaded = gzt.load(tmp_path / "fit.gzt")
    assert_warns_first(page_of(loaded, tmp_path), messages)


def test_any_note_of_the_summary_is_shown(tmp_path, monkeypatch):
    monkeypatch.setattr(description, "model_notes", lambda design: ["Mind <the> gap."])
    page = page_of(gzt.Model("y ~ g", DATA, cluster="id").fit(), tmp_path)
    assert page.section("Warnings") == ["Mind <the> gap."]


def test_the_command_shows_those_of_reading_and_of_the_means(tmp_path, capsys):
    data = labelled_trial()
    data["y"] = data["y"].mask((data["arm"] == "Low") & (data["visit"] == "End"))
    data["base"] = data["base"].map("{:.0f}%".format)
    data.to_csv(tmp_path / "data.csv", index=False)
    model = ["--formula", "y ~ base + interaction(arm, visit)", "--cluster", "id"]
    asked = ["--visits", "visitn", "--means", "arm", "--by", "visit", "--control", "Placebo"]
    assert (
        main(
            [
                "fit",
                str(tmp_path / "data.csv"),
                *model,
                *asked,
                "--report",
                str(tmp_path / "r.html"),
            ]
        )
        == 0
    )
    lines = capsys.readouterr().err.splitlines()
    messages = [line.partition("warning: ")[2] for line in lines if "warning: " in line]
    assert "'base'" in messages[0] and "cannot be estimated" in messages[-1]
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert_warns_first(page, messages)
    assert "Low compared with Placebo, the mean of y is not estimable at visit = End" in page.text


@pytest.mark.slow
def test_those_of_the_standard_errors_on_the_page(tmp_path):
    fit = gzt.Model("y ~ v + site", DATA.assign(site=DATA["id"] == 3), cluster="id").fit()
    with pytest.warns(gzt.GZTWarning, match="one cluster only") as caught:
        fit.table("cr2")
    assert_warns_first(page_of(fit, tmp_path, cov="cr2"), [caught[0].message])
    assert "one cluster only" not in page_of(fit, tmp_path).text


@pytest.mark.slow
def test_too_few_points_of_integration(tmp_path):
    options = {"family": "bernoulli", "correlation": "~ gap(t)", "points": 8}
    with pytest.warns(gzt.GZTWarning, match="integrated with") as caught:
        fit = gzt.Model("sick ~ g", visits(), cluster="id", **options).fit()
    fit.save(tmp_path / "fit.gzt")
    assert_warns_first(page_of(gzt.load(tmp_path / "fit.gzt"), tmp_path), [caught[0].message])


@pytest.mark.slow
def test_a_failed_posterior_keeps_its_warnings_and_its_means(tmp_path, capsys):
    doubled = pd.concat([DATA, DATA])
    command = "sample --formula 'y ~ g' --cluster id --draws 20 --tune 50 --seed 1 --means g"
    page, _ = command_page(capsys, tmp_path, doubled, command, status=3)
    assert "duplicated" in page.section("Warnings")[0] and "Findings" not in page.pieces
    assert "effective sample size" not in " ".join(page.section("Warnings"))  # the alert has it
    assert list(page.table("Adjusted mean")["g"]) == ["a", "b"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit", "sample"])
def test_any_warning_of_estimation_is_kept(tmp_path, monkeypatch, method):
    def warn_once(design):
        monkeypatch.setattr(existence, "warn_of_thin_data", lambda design: None)
        warn("Said only once.")

    monkeypatch.setattr(existence, "warn_of_thin_data", warn_once)
    options = {"sampler": "laplace", "seed": 1, "progress": False} if method == "sample" else {}
    with pytest.warns(gzt.GZTWarning, match="only once"):
        result = getattr(gzt.Model("y ~ g", visits(), cluster="id"), method)(**options)
    result.save(tmp_path / "result.gzt")
    assert_warns_first(page_of(gzt.load(tmp_path / "result.gzt"), tmp_path), ["Said only once."])


@pytest.mark.slow
def test_a_command_saves_those_of_reading(tmp_path):
    DATA.assign(x=DATA["x"].map("{:.0f}%".format)).to_csv(tmp_path / "data.csv", index=False)
    model = ["--formula", "y ~ x", "--cluster", "id", "--save", str(tmp_path / "fit.gzt")]
    assert main(["fit", str(tmp_path / "data.csv"), *model]) == 0
    page = page_of(gzt.load(tmp_path / "fit.gzt"), tmp_path)
    assert "percentages" in page.section("Warnings")[0]
