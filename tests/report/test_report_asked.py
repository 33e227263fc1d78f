"""The page shows the means, contrasts and tests that the command printed."""

from functools import partial

import pytest
from report_pages import VISITS, assert_states, command_page, labelled_trial

import bayes_gzt as gzt

DATA, ENDS = labelled_trial(), ["estimate", "lower", "upper"]
MEAN = "base + sex * arm + arm * visit"
MODEL = "--cluster id --visits visitn"
FIT = f"fit --formula 'y ~ {MEAN}' {MODEL} --reml"
BY_VISIT = "--means arm --by visit"


@pytest.fixture
def run(tmp_path, capsys):
    return partial(command_page, capsys, tmp_path, DATA)


def assert_shows(shown, records, by):
    """A table of the page has these rows and no others, with the visits in order."""
    if "visit" in by:
        records = sorted(records, key=lambda record: VISITS.index(record["visit"]))
    for (_, row), record in zip(shown.iterrows(), records, strict=True):
        assert list(row[by]) == [record[name] for name in by]
        numbers = [record[name] for name in (*ENDS, "se", "df", "p_greater") if name in record]
        if "p_greater" in record and not 0.001 <= record["p_greater"] <= 0.999:
            numbers.pop()
        assert_states(" ".join(row.iloc[len(by) + 1 :]), numbers)
        if "pvalue" in record:
            p = record["pvalue"]
            assert row.iloc[-1] == (
                "< 0.001" if p < 0.001 else "> 0.999" if p > 0.999 else f"{p:.3f}"
            )


def test_an_adjustment_reaches_the_table_the_headline_and_the_methods(run):
    page, printed = run(f"{FIT} {BY_VISIT} --control Placebo --adjust dunnett --anova-type 2")
    assert_shows(page.table("Adjusted mean"), printed["means"], ["visit"])
    assert_shows(page.table("Adjusted p-value"), printed["contrasts"], ["visit"])
    fit = gzt.Model(f"y ~ {MEAN}", DATA, cluster="id", visits="visitn").fit(reml=True)
    means = fit.means("arm", by="visit")
    plain, adjusted = (
        means.contrasts(adjust=adjust, control="Placebo").loc[("End", "Low - Placebo")]
        for adjust in (None, "dunnett")
    )
    findings = page.section("Findings")
    (low,) = (text for text in findings if "arm = Low compared with Placebo" in text)
    assert f"adjusted p = {adjusted['pvalue']:.3f}) at visit = End" in low
    assert f"{plain['pvalue']:.3f}" not in low
    assert_states(low, adjusted[ENDS].abs())
    said = "adjusted by Dunnett's method, for the 2 comparisons within each visit"
    for heading in ("Findings", "Adjusted means", "For a methods section"):
        assert said in " ".join(page.section(heading))
    assert not any(text in page.text for text in ("none is adj", "No adjustment", "Nothing is adj"))
    assert "arm" not in set(page.table("Comparison")["Column"])
    tests = page.table("F")
    assert "Type II F tests" in page.pieces
    assert list(tests["Term"]) == [row["term"] for row in printed["anova"]]
    assert_states(" ".join(tests["F"]), [row["statistic"] for row in printed["anova"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "asked, by, phrase",
    [
        (f"{BY_VISIT} --contrasts pairwise --adjust tukey", ["visit"], "High compared with Low"),
        (f"{BY_VISIT} --adjust holm --across", ["visit"], "for the 8 comparisons across visit"),
        (f"{BY_VISIT} --at visit='Month 3' --at visit='Week 6'", ["visit"], "at visit = Month 3"),
        (f"{BY_VISIT} --by sex --cov kr --level 0.8", ["visit", "sex"], "visit = End and sex = F"),
        ("--means arm --at base=60 --at visit='Week 6'", [], "base = 60, visit = Week 6"),
        ("--means arm --means-weights proportional --cov cr2", [], "with proportional weights"),
        ("--means arm --contrast High=0.5,Low=0.5,Placebo=-1", [], "contrast “High=0.5,Low"),
        ("--means arm --means sex --control 'Placebo M'", [], "compared with Placebo, M"),
        ("--means base --at base=40 --at base=60.5", [], "base = 60.5 compared with 40"),
    ],
)
def test_every_option_gives_the_numbers_of_the_terminal(run, asked, by, phrase):
    page, printed = run(f"{FIT} {asked}")
    assert_shows(page.table("Adjusted mean"), printed["means"], by)
    assert_shows(page.table("Difference"), printed["contrasts"], by)
    findings = " ".join(page.section("Findings"))
    assert phrase in findings and "cannot be" not in page.text
    assert ("adjusted p" in findings) == ("--adjust" in asked)


@pytest.mark.slow
@pytest.mark.parametrize(
    "asked, kind, subject",
    [
        ("", "Difference", "the mean of log(y) is"),
        ("--scale response", "Difference", "the geometric mean of y is"),
        ("--ratios", "Ratio", "the geometric mean of y is"),
    ],
)
def test_the_scale_is_that_of_the_terminal(run, asked, kind, subject):
    page, printed = run(f"fit --formula 'log(y) ~ {MEAN}' {MODEL} {BY_VISIT} {asked}")
    assert_shows(page.table("Adjusted mean"), printed["means"], ["visit"])
    assert_shows(page.table(kind), printed["contrasts"], ["visit"])
    headline = page.section("Findings")[1]
    last = next(row for row in printed["contrasts"] if row["visit"] == "End")
    assert subject in headline and ("times as high" in headline) == (kind == "Ratio")
    assert_states(headline, [abs(last["estimate"])])


@pytest.mark.slow
def test_no_contrast_is_shown_if_none_is_wanted(run):
    page, printed = run(f"{FIT} {BY_VISIT} --contrasts none")
    assert_shows(page.table("Adjusted mean"), printed["means"], ["visit"])
    assert "against High" not in page.text and "compared with High" not in page.text


@pytest.mark.slow
def test_visits_as_the_factor_are_compared_at_the_last(run):
    page, _ = run(f"{FIT} --means visit --by arm --control Screening")
    stated = [text for text in page.section("Findings") if text.startswith("For visit")]
    assert len(stated) == 3 and all("End compared with Screening" in text for text in stated)
    assert list(page.table("Adjusted mean")["visit"]) == VISITS * 3


@pytest.mark.slow
def test_a_posterior_shows_its_own_contrasts(run):
    model = f"--formula 'y ~ base + arm * visit' {MODEL} --sampler laplace --seed 1"
    page, printed = run(f"sample {model} {BY_VISIT} --contrasts pairwise --at base=60 --level 0.9")
    assert_shows(page.table("Adjusted mean"), printed["means"], ["visit"])
    assert_shows(page.table("Probability above 0"), printed["contrasts"], ["visit"])
    assert "Low compared with Placebo" in page.text and "90% CrI" in page.section("Findings")[1]
