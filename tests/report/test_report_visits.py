"""The page follows one order of visits, whichever column the mean has for them."""

import numpy as np
import pandas as pd
import pytest
from report_pages import VISITS, assert_states, command_page, labelled_trial, page_of, study_of

import bayes_gzt as gzt
from bayes_gzt.report import correlation, provenance
from bayes_gzt.report.effects import Effects
from bayes_gzt.report.study import Choices

DATA = labelled_trial()
# In a balanced trial the model's contrast is that of the plain means.
AT_THE_END = DATA[DATA["visit"] == "End"].groupby("arm")["y"].mean()
FALL = AT_THE_END["Placebo"] - AT_THE_END["High"]


def fit_of(formula, data=DATA, **options):
    return gzt.Model(formula, data, cluster="id", **options).fit()


def test_labels_in_the_mean_follow_the_numbers_of_the_visits(tmp_path):
    page = page_of(fit_of("y ~ arm * visit", visits="visitn"), tmp_path, control="Placebo")
    assert list(page.table("Adjusted mean")["visit"].unique()) == VISITS
    assert list(page.table("p-value")["visit"].unique()) == VISITS
    assert [text for text in page.drawn if text in VISITS][:4] == VISITS
    arm, visit = page.section("Findings")[1:3]
    assert "lower" in arm and "for arm = High at visit = End" in arm
    assert_states(arm, [FALL])
    assert "visit = End compared with Screening" in visit


@pytest.mark.parametrize(
    "mean, options, choices, last",
    [
        ("visit", {"correlation": "~ ar1(visitn)"}, {}, "visit = End"),
        ("visit", {}, {"time": "day"}, "visit = End"),
        ("relevel(visit, 'Month 3')", {"visits": "visitn"}, {}, "visit = End"),
        ("C(visitn)", {"visits": "ordered"}, {}, "visitn = 3"),
    ],
)
def test_any_column_in_step_with_time_gives_the_last_visit(mean, options, choices, last):
    data = DATA.assign(ordered=pd.Categorical(DATA["visit"], VISITS, ordered=True))
    study = study_of(fit_of(f"y ~ arm * {mean}", data, **options), control="Placebo", **choices)
    headline = Effects(study).sentences()[0]
    assert study.group.name == "arm" and f"for arm = High at {last}" in headline
    assert_states(headline, [FALL])


def test_the_treatment_of_a_crossover_is_not_taken_for_the_visit():
    data = DATA.assign(drug=np.array(list("ABCD"))[(DATA["visitn"] + DATA["id"]) % 4])
    study = study_of(fit_of("y ~ drug", data, visits="visitn"))
    assert study.visit is None and study.group.name == "drug"


def test_one_arm_has_its_means_by_visit(tmp_path):
    means = page_of(fit_of("y ~ visit", visits="visitn"), tmp_path).table("Adjusted mean")
    assert list(means["visit"]) == VISITS
    assert_states(" ".join(means["Adjusted mean"]), DATA.groupby("visitn")["y"].mean())


@pytest.mark.parametrize("planned", [None, "visitn"])
def test_a_structure_of_the_labels_is_described_by_their_gaps(planned):
    data = DATA.assign(week=DATA["visitn"].map(lambda number: f"Week {4 * number}"))
    fit = fit_of("y ~ base + arm * week", data, visits=planned, correlation="~ ar1(week)")
    rho = fit.correlation(0).to_numpy()
    assert rho[0, 3] == pytest.approx(rho[0, 1] ** 3)
    assert_states(correlation.sentences(study_of(fit))[0], [rho[0, 1], rho[0, 3]])


def test_an_order_that_nothing_settles_is_asked_for(tmp_path):
    data = DATA[["id", "arm", "visit", "y"]].sample(frac=1, random_state=0)
    with pytest.warns(gzt.GZTWarning, match="leave open") as caught:
        page = page_of(fit_of("y ~ arm * visit", data), tmp_path)
    assert page.section("Warnings") == [str(caught[0].message)]
    assert "at visit =" not in " ".join(page.section("Findings"))


def test_a_given_order_wins_and_is_in_the_call_on_the_page():
    fit = fit_of("y ~ arm * visit", levels={"visit": VISITS[::-1]})
    study = study_of(fit, time="visitn")
    assert "at visit = Screening" in Effects(study).sentences()[0]
    code, known = provenance.python_call(study, Choices()), {"data": DATA}
    exec(code.rpartition("\n")[0], known)
    pd.testing.assert_series_equal(known["result"].coef, fit.coef)


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", "--visits visitn", "--levels visit=visitn"])
def test_the_command_opens_with_the_last_visit(tmp_path, capsys, more):
    asked = f"--means arm --by visit --control Placebo {more}"
    page, _ = command_page(
        capsys, tmp_path, DATA, f"fit --formula 'y ~ arm * visit' --cluster id {asked}"
    )
    (high,) = (text for text in page.section("Findings") if "High compared with Placebo" in text)
    assert high.endswith("at visit = End.")
    assert_states(high, [FALL])
    assert list(page.table("Adjusted mean")["visit"].unique()) == VISITS
