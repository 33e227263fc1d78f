"""What `tabulate` shows, against the numbers of the results themselves."""

import numpy as np
import pytest
from mixed_data import grouped

import bayes_gzt as gzt
from bayes_gzt.api.estimates import in_notebook
from bayes_gzt.api.result import behind
from bayes_gzt.tables.panels import Style
from bayes_gzt.tables.table import grid_of

DATA = grouped(seed=2, n=24).assign(arm=lambda d: np.where(d["id"] % 2, "a", "b"))


def rows(table):
    """The cells by section and label. Those that stand under a row follow its own."""
    cells = {}
    for title, own in grid_of(table).sections:
        for label, *texts in own:
            key = (title, label) if label else list(cells)[-1]
            cells.setdefault(key, []).extend(texts)
    return cells


def interval(lower, upper):
    return f"({lower:.3f}, {upper:.3f})"


@pytest.fixture(scope="module")
def sleep_fits():
    data = gzt.datasets.sleepstudy()
    return [
        gzt.Model(f"Reaction ~ Days + ({t} | Subject)", data).fit(reml=True) for t in ("1", "Days")
    ]


@pytest.fixture(scope="module")
def counts():
    return gzt.Model("sparse_count ~ arm + x + (1 | id)", DATA, family="poisson", zero="~ t").fit()


def test_two_fits_side_by_side(sleep_fits):
    # The figures are those that lme4 prints for the sleep study.
    named = dict(zip("AB", sleep_fits, strict=True))
    table = gzt.tabulate(named, show="se", digits=2, labels={"Days": "Day", "B": "Slopes"})
    cells = rows(table)
    assert grid_of(table).header == ["", "A", "Slopes"]
    assert cells["Mean", "Day"] == ["10.47", "10.47", "(0.80)", "(1.55)"]
    assert cells["Components", "sd(Day | Subject)"] == ["", "5.92"]
    assert cells["Components", "sd(residual)"] == ["30.99", "25.59"]
    assert cells["", "Log-likelihood (REML)"] == ["-893.2", "-871.8"]
    assert cells["", "Groups (Subject)"] == ["18", "18"]
    assert grid_of(table).note.startswith("In brackets: SE.")


def test_the_level_and_the_errors_are_those_asked_for(sleep_fits):
    table = gzt.tabulate(sleep_fits[1], level=0.9, cov="cr2")
    row = sleep_fits[1].table("cr2", 0.9).loc["mean", "Days"]
    assert grid_of(table).header == ["", "Estimate", "90% CI", "p"]
    assert rows(table)["Mean", "Days"] == ["10.467", interval(row.lower, row.upper), "<0.001"]
    assert "CR2" in grid_of(table).note


def test_ratios_and_every_part(counts):
    own = counts.table()
    row = own.loc["mean", "x"]
    table = gzt.tabulate(counts)
    cells = rows(table)
    expected = [f"{np.exp(row.estimate):.3f}", interval(np.exp(row.lower), np.exp(row.upper))]
    assert cells["Rate ratios", "x"] == [*expected, f"{row.pvalue:.3f}"]
    assert [key for key in cells if key[0] == "Mean"] == [("Mean", "Intercept")]
    zero = cells["Extra zeros (logit of their probability)", "t"]
    assert zero[0] == f"{own.loc[('zero', 't'), 'estimate']:.3f}"
    assert "conditional on the random effects" in grid_of(table).note
    plain = rows(gzt.tabulate(counts, show="se"))
    assert plain["Mean", "x"] == [f"{row.estimate:.3f}", f"{row.se:.3f}"]


def test_unlike_models_share_no_row_that_means_two_things(counts):
    other = gzt.Model("y ~ s(x, k=4) + arm", DATA, cluster="id").fit()
    table = gzt.tabulate(counts, other)
    cells = rows(table)
    assert cells["Mean", "arm[T.b]"][0] == cells["Rate ratios", "arm[T.b]"][1] == ""
    smooth = cells["Smooths and shrunk terms (effective df)", "s(x, k=4) in mean"]
    assert smooth == ["", f"{other.smooths()['edf'].iloc[0]:.3f}"]
    assert sum("s(x" in label for _, label in cells) == 1
    note = grid_of(table).note
    assert note.index("cannot be compared") < note.index("(1):") < note.index("conditional")
    assert note.index("conditional") < note.index("(2):")


@pytest.mark.slow
def test_a_posterior_beside_a_fit(sleep_fits):
    post = sleep_fits[0].model.sample(500, sampler="laplace", seed=1, progress=False)
    cells = rows(gzt.tabulate(sleep_fits[0], post, cov="kr"))
    row = post.table().loc["mean", "Days"]
    assert cells["Mean", "Days"][1::2] == [f"{row['mean']:.3f}", interval(row.lower, row.upper)]
    median = post.components().loc["sd(residual)", "estimate"]
    assert cells["Components", "sd(residual)"][1] == f"{median:.3f}"
    assert cells["", "AIC (REML)"][1] == cells["", "Draws"][0] == ""


def test_means_contrasts_and_tests(counts):
    means = counts.means("arm", by="x", at={"x": [0, 1.5]}, scale="response", population=True)
    table = gzt.tabulate(means, labels={"b": "Treated", "x": "Dose"})
    row = means.table.loc[1.5, "b"]
    expected = [f"{row.estimate:.3f}", interval(row.lower, row.upper)]
    assert rows(table)["Dose: 1.5", "Treated"] == expected
    for shown in (table, gzt.tabulate(means.contrasts())):
        assert "population average" in grid_of(shown).note
    tests = gzt.tabulate(counts.anova())
    assert grid_of(tests).header[1:] == ["F", "df", "Denominator df", "p"]
    assert rows(tests)["", "x"][1:] == ["1", "∞", f"{counts.anova().loc['x', 'pvalue']:.3f}"]


def test_a_label_replaces_names_and_not_functions_or_levels():
    style = Style([], labels={"t": "Week", "gap": "Distance", "g[T.a]": "First", "a b": r"\1"})
    terms = ["t:g[T.a]", "gap(t):gap", "g[t]", "sd(t | site)", "t.x + tt", "log(a b)"]
    assert list(map(style.labelled, terms)) == [
        *("Week:First", "gap(Week):Distance", "g[t]", "sd(Week | site)", "t.x + tt", r"log(\1)")
    ]


def test_a_fit_that_failed_is_marked(sleep_fit):
    with pytest.warns(gzt.ConvergenceWarning):
        failed = sleep_fit.model.fit(max_iterations=1)
    with pytest.warns(gzt.GZTWarning, match="did not converge"):
        assert "(2): The fit did not converge" in grid_of(gzt.tabulate(sleep_fit, failed)).note


def test_a_notebook_gets_the_coefficients(counts):
    page = in_notebook(behind(counts))
    assert "sparse_count ~ arm + x + (1 | id)</caption>" in page
    assert f">{counts.se['mean', 'x']:.3f}</td>" in page and "Rate ratios" not in page


def test_bad_input(sleep_fit):
    for call, message in [
        (gzt.tabulate, "at least one result"),
        (lambda: gzt.tabulate(sleep_fit.model), "not a Model"),
        (lambda: gzt.tabulate([sleep_fit, sleep_fit]), "not a list"),
        (lambda: gzt.tabulate(sleep_fit, show="intervals"), "Did you mean 'interval'"),
        (lambda: gzt.tabulate(sleep_fit, label={}), "Did you mean 'labels'"),
        (lambda: gzt.tabulate(sleep_fit.table(), level=0.9), "computed already"),
        (lambda: gzt.tabulate(sleep_fit, sleep_fit, labels={"(1)": "(2)"}), "same name"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
