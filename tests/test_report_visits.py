"""The page follows one order of visits, whichever column the mean has for them."""

import numpy as np
import pandas as pd
import pytest
from report_pages import VISITS, assert_states, labelled_trial, page_of, study_of

import bayes_gzt as gzt
from bayes_gzt.report import correlation
from bayes_gzt.report.effects import Effects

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


def test_a_structure_of_the_labels_is_described_by_their_gaps():
    data = DATA.assign(week=pd.Categorical(DATA["visit"], VISITS, ordered=True))
    fit = fit_of("y ~ base + arm * week", data, visits="visitn", correlation="~ ar1(week)")
    rho = fit.correlation(0).to_numpy()
    assert rho[0, 3] == pytest.approx(rho[0, 1] ** 3)
    assert_states(correlation.sentences(study_of(fit))[0], [rho[0, 1], rho[0, 3]])
