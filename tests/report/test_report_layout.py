"""What the page puts first, folds away and leaves out, and how its tables and axes are set."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from report_pages import (
    VISITS,
    Page,
    assert_states,
    command_page,
    labelled_trial,
    page_of,
    study_of,
    visits,
)

import bayes_gzt as gzt
from bayes_gzt.report import correlation, follow_up, means, methods, spread, svg, unusual, words

DATA = visits()
TRIAL = labelled_trial()


def fit_of(formula, data=DATA, **options):
    return gzt.Model(formula, data, cluster="id", **options).fit()


def pupils():
    """Schools of three classes. A score and an age tell the pupils apart, but are no times."""
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"id": np.arange(360) // 12, "room": np.arange(360) // 4})
    data["score"], data["age"] = rng.normal(size=(2, 360))
    data["yearstea"] = rng.integers(1, 9, 90)[data["room"]]
    shared = rng.normal(0, 0.5, 30)[data["id"]] + rng.normal(0, 0.7, 90)[data["room"]]
    return data.assign(y=data["score"] + shared + rng.normal(size=360))


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    fit = fit_of("y ~ base + sex * arm * visitn + (1 | id)", TRIAL)
    return page_of(fit, tmp_path_factory.mktemp("sound"))


def test_the_findings_lead_and_the_contents_reach_every_section(sound):
    assert sound.headings[0] == "Findings" and sound.contents == sound.headings
    links = [attributes["href"][1:] for tag, attributes in sound.tags if tag == "a"]
    targets = [attributes.get("id") for _, attributes in sound.tags]
    assert links and all(targets.count(link) == 1 for link in links)


def test_diagnostics_that_show_nothing_are_folded_or_left_out(sound):
    diagnostics = ["Checks", "Spread", "Correlation"]
    assert sound.folded == ["Random effects", *diagnostics, "How to reproduce it"]
    assert unusual.HEADING not in sound.headings and "No row and no id is further" in sound.text


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["Spread", "Correlation"])
def test_a_diagnostic_that_shows_a_fault_is_open(tmp_path, fault):
    data = visits(100)
    noise = pd.Series(np.random.default_rng(0).normal(size=400))
    walk = noise.groupby(data["id"]).cumsum() / np.sqrt(1 + data["v"])
    data["y"] = noise * (1 + (data["g"] == "b")) if fault == "Spread" else walk
    page = page_of(fit_of("y ~ g + v", data), tmp_path)
    assert {"Checks", fault} <= set(page.headings) - set(page.folded)
    assert ({"Spread", "Correlation"} - {fault}) <= set(page.folded)


def test_every_column_of_numbers_has_the_same_decimals(sound):
    starts = [*sound._tables, len(sound.rows)]
    checked = 0
    for start, end in pairwise(starts):
        header, *rows = sound.rows[start:end]
        for column in zip(*(row for row in rows if len(row) == len(header)), strict=True):
            texts = [part for cell in column for part in cell.split(" to ")]
            numbers = [text for text in texts if re.fullmatch(r"−?[\d,]+(\.\d+)?", text)]
            if len(numbers) > 1 and "1" not in numbers:  # as on the diagonal of a matrix
                assert len({len(text.partition(".")[2]) for text in numbers}) == 1, column
                checked += 1
    assert checked >= 20


def test_a_column_has_the_decimals_that_its_finest_row_needs():
    rows = [[282.79, 261.5, 304.08, 10.853], [-0.4698, -0.5133, -0.4263, 0.0222]]
    assert words.cells(rows) == [
        ["282.790", "261.500 to 304.080", "10.853"],
        ["−0.470", "−0.513 to −0.426", "0.022"],
    ]
    tiny = [2e-9, 1e-9, 3.1e-9, 5e-10]
    assert [row[0] for row in words.cells([rows[0], tiny])] == ["283", "2.00e−09"]
    assert words.column([31.25, 7, -110.5]) == ["31.2", "7.0", "−110.5"]
    assert words.column([3, 120]) == ["3", "120"]


def test_only_what_is_unusual_is_listed():
    data = DATA.assign(y=DATA["y"] + 9 * (DATA.index == 30))
    page = Page(unusual.Unusual(study_of(fit_of("y ~ g * t + I(t^2)", data))).section()[1][1])
    assert page.table("Residual")["Row"].tolist() == ["30"]


def test_a_count_is_unusual_only_if_every_draw_of_its_residual_is():
    counts = np.random.default_rng(0).poisson(0.5, len(DATA))
    options = {"family": "poisson", "correlation": "~ 0"}
    fit = fit_of("n ~ 1", DATA.assign(n=counts + 9 * (DATA.index == 30)), **options)
    rows = unusual.extremes(study := study_of(fit))[1]
    assert study.design.positions[rows.unusual].tolist() == [30]
    assert rows.size[rows.unusual] < fit.residuals("whitened")[30]


def test_counts_and_dropout_by_arm_and_visit():
    lost = np.random.default_rng(3).random(len(TRIAL)) < 0.25
    data = TRIAL.assign(y=TRIAL["y"].mask(lost | (TRIAL["id"] == 5)))  # one has no response at all
    study = study_of(fit_of("y ~ arm * visit", data, visits="visitn"))
    rows = Page(follow_up.section(study)[0]).rows
    for arm, own in data.groupby("arm"):
        seen = own.pivot(index="id", columns="visitn", values="y").notna()
        last = (seen * np.arange(1, 5)).max(axis=1)
        gone = [(last <= visit).sum() for visit in range(4)]
        start = rows.index([f"arm = {arm} (n = 12)"]) + 1
        shown = [[int(cell.split()[0]) for cell in row[1:]] for row in rows[start : start + 3]]
        np.testing.assert_array_equal(shown, [seen.sum(), 12 - seen.sum() - gone, gone])
        assert f"{seen[3].sum()} of 12 with arm = {arm}" in follow_up.sentences(study)[0]


def test_measured_times_are_counted_by_the_visits_of_the_data_or_else_by_follow_up():
    data = TRIAL[(TRIAL["id"] > 5) | (TRIAL["visitn"] < 2)]
    data = data.assign(day=data["day"] + data["id"] / 100)
    by_visit = follow_up.section(study_of(fit_of("y ~ arm * day", data.drop(columns="visitn"))))
    assert Page(by_visit[0]).rows[0] == ["visit", *VISITS]
    alone = study_of(fit_of("y ~ arm * day", data[["y", "id", "arm", "day"]]))
    header, _, followed = Page(follow_up.section(alone)[0]).rows[:3]
    ends = data[data["arm"] == "High"].groupby("id")["day"].max()
    expected = [(ends >= float(day) - 0.05).sum() for day in header[1:]]
    assert [int(cell.split()[0]) for cell in followed[1:]] == expected


@pytest.mark.parametrize(
    "mean, options, along",
    [("g * t", {"visits": "v"}, "t"), ("g * t", {}, "t"), ("g * x", {}, "x")],
)
def test_means_follow_the_column_that_the_group_interacts_with(mean, options, along):
    marginal = means._usual(study_of(fit := fit_of(f"y ~ {mean}", **options)))
    values = marginal.grid.levels[along]
    assert marginal.grid.by == [along] and len(values) == 5
    expected = fit.means("g", by=along, at={along: list(values)}).table
    pd.testing.assert_frame_equal(marginal.means.table, expected)


@pytest.mark.slow
@pytest.mark.parametrize("more, added", [("", True), ("--at t=2", False)])
def test_means_asked_for_at_an_average_time_are_also_shown_over_time(tmp_path, capsys, more, added):
    command = f"fit --formula 'y ~ g * t' --cluster id --means g {more}"
    page, _ = command_page(capsys, tmp_path, DATA, command)
    assert ("At several values of t" in page.pieces) == added == ("changes with t;" in page.text)


@pytest.mark.parametrize("family, scale", [("bernoulli", "log"), ("gaussian", "linear")])
def test_ratios_are_drawn_on_a_log_axis(monkeypatch, family, scale):
    def panel(draw, *_):
        draw(ax := Figure().subplots())
        scales.append(ax.get_yscale())

    scales = []
    monkeypatch.setattr(svg, "panel", panel)
    data = DATA.assign(y=1 * (DATA["y"] > 11))
    means.section(study_of(fit_of("y ~ g * v", data, family=family, correlation="~ 0")))
    assert scales == ["linear", scale]


@pytest.mark.parametrize(
    "mean, options",
    [
        ("score + (1 | id/room)", {}),
        ("age + yearstea + (1 | id/room)", {}),
        ("score + (score || id) + (1 | id:room)", {}),
        ("score", {"correlation": "~ same(room) + gap(score)"}),
    ],
)
def test_a_pupils_score_is_no_time_and_the_classes_are_shown(mean, options):
    study = study_of(fit_of(f"y ~ {mean}", pupils().sample(frac=1, random_state=0), **options))
    assert study.time is None
    header = Page(correlation._matrix(study)).rows[0]
    rooms = [int(label.split(",")[0]) for label in header[1:]]
    assert header[0].startswith("room") and rooms == sorted(rooms) and len(set(rooms)) == 3


@pytest.mark.parametrize("name, shuffled", [("t", True), ("Zeit", False)])
def test_a_measured_time_is_known_by_its_name_or_by_the_rows(name, shuffled):
    data = DATA.sample(frac=1, random_state=0) if shuffled else DATA
    assert study_of(fit_of(f"y ~ x + {name}", data.rename(columns={"t": name}))).time.name == name


def test_one_quantity_has_one_interval():
    fit = fit_of("y ~ score + (1 | id/room)", pupils())
    (text,) = correlation.sentences(study_of(fit))
    assert_states(text.partition(" and ")[2], fit.components().loc["icc(id)"].iloc[:3])


@pytest.mark.slow
def test_so_it_has_on_the_boundary_and_in_a_posterior():
    centred = DATA.assign(y=DATA["y"] - DATA.groupby("id")["y"].transform("mean"))
    fit = fit_of("y ~ t + (1 | id)", centred)
    assert_states(spread.sentences(study_of(fit))[0], fit.components().loc["sd(residual)"].iloc[:3])
    upper = fit.components().loc["icc(id)", "upper"]
    assert_states(correlation.sentences(study_of(fit))[0].partition("CI")[2], [upper])
    model = gzt.Model("y ~ v + (1 | id)", DATA)
    study = study_of(model.sample(sampler="laplace", seed=1, progress=False))
    assert study.estimate(study.component("icc(id)")) in correlation.sentences(study)[0]


UNSTRUCTURED = {"visits": "v", "correlation": "~ 0 + pair(v)"}


@pytest.mark.parametrize(
    "mean, options, phrases",
    [
        (
            "g * C(v)",
            {**UNSTRUCTURED, "variance": "~ C(v)"},
            ["(MMRM)", "unstructured covariance matrix over the 4", "interaction of g with v"],
        ),
        ("v", UNSTRUCTURED, ["unstructured correlation matrix", "missing at random"]),
        ("v", {"correlation": "~ 0 + g:pair(v)"}, ["unstructured correlation", "one for each g"]),
        ("v", {"correlation": "~ ar1(v, by=g)", "variance": "~ C(v)"}, ["AR(1)", "Each v had its"]),
        ("t + I(t^2) + log(t + 1)", {}, ["t squared", "logarithm of t + 1", "compound symmetry"]),
        ("t", {"correlation": "~ exponential(t, nugget=True) + avg(t)"}, ["nugget", "average t"]),
        ("v + (v || id)", {}, ["uncorrelated random intercepts and slopes on v for each id"]),
    ],
)
def test_the_methods_are_in_a_journals_words(mean, options, phrases):
    text = methods.paragraph(study_of(fit_of(f"y ~ {mean}", **options)))
    assert all(phrase in text for phrase in phrases), text
    assert not re.search(r"[~|*]|(pair|gap|avg|ar1|C|I)\(", text)


def test_pair_terms_are_not_called_unstructured_or_exchangeable_where_they_are_not():
    ragged = DATA.drop(index=[1, 6, 7])
    for formula in ("~ 0 + pair(v)", "~ 1"):
        text = methods.paragraph(study_of(fit_of("y ~ v", ragged, correlation=formula)))
        assert "matrix logarithm" in text and not re.search("unstructured|exchangeable", text)
