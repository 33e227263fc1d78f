"""The report of a model with smooths and shrunk terms."""

import pytest
from report_pages import command_page, page_of, study_of
from smooth_results import DATA, every_part, normal_posterior

from bayes_gzt.report import unusual

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("bayesian", [False, True])
def test_each_term_has_a_row_and_a_panel(tmp_path, bayesian):
    fit = every_part()
    result = normal_posterior(fit, draws=60) if bayesian else fit
    page = page_of(result, tmp_path)
    table = page.table("Effective coefficients")
    assert table["Term"].tolist() == fit.smooths().index.get_level_values("term").tolist()
    assert ("p-value" in table) != bayesian
    pictures = [attributes["aria-label"] for tag, attributes in page.tags if tag == "svg"]
    assert sum(label.startswith("The term") for label in pictures) == 5
    assert "Correlation against the gap in t" in pictures
    assert not any("[1]" in label for label in pictures)
    assert {influence.term for influence in unusual.influences(study_of(result))} == {0}
    assert "The effects of site are shrunk" in page.text and "natural cubic splines" in page.text
    assert "cannot be" not in page.text and "boundary" not in page.text


def test_a_command_compares_the_groups_along_their_curves(capsys, tmp_path):
    command = "fit --formula 'y ~ arm + s(t, by=arm, k=5) + (1 | id)' --cluster id"
    page, facts = command_page(capsys, tmp_path, DATA, command)
    assert [row["term"][-3:] for row in facts["smooths"]] == ["[a]", "[b]"]
    compared = page.table("Comparison").query("Column == 'arm'")
    assert len(compared) == 2 and compared["At"].str.startswith("t = ").all()
    assert "the same at every" not in page.text
