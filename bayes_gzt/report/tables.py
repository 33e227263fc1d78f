"""The model and its coefficients, as `summary` has them, under headers in words."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..design.language.formula import term_name
from ..inference import smooths
from ..inference.fitted import Fitted
from ..inference.marginal import anova
from ..inference.summary import TITLES
from . import words
from .markup import Node, attempt, facts, note, subsection, table, tag
from .study import Study

_PARTS = TITLES | {"components": "Standard deviations and correlations"}
COLUMNS = {
    "se": "Standard error",
    "sd": "Posterior SD",
    "df": "Degrees of freedom",
    "pvalue": "p-value",
    "ess_bulk": "Effective draws",
    "r_hat": "R-hat",
}


def cell_text(column: str, value: float) -> str:
    """A number whose column always has the same decimals."""
    if not np.isfinite(value):
        return ""
    formats = {"df": ",.1f", "ess_bulk": ",.0f", "r_hat": ".3f", "statistic": ",.2f"}
    return format(value, formats[column]) if column in formats else words.probability(value)


def further_columns(numbers: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Those of the columns that hold something."""
    return [name for name in names if name in numbers and np.isfinite(numbers[name]).any()]


def rows_of(numbers: pd.DataFrame, further: list[str], null: float = 0.0) -> list[list[str]]:
    """The estimate, which is the first column, its interval, and the further columns, as text."""
    errors = [name for name in further if name in ("se", "sd")]
    rows = words.cells(numbers[[numbers.columns[0], "lower", "upper", *errors]], null)
    for name in further[len(errors) :]:
        for row, value in zip(rows, numbers[name], strict=True):
            row.append(cell_text(name, value))
    return rows


def _part(study: Study, part: str, numbers: pd.DataFrame) -> Node:
    """A table for each part, since each has its own scale and so its own decimals."""
    titles = {**_PARTS, **study.summary.headings}
    if not study.likelihood.link.identity:
        titles["mean"] = titles["mean"].replace(
            "Mean", f"Mean, on the {study.likelihood.link.name} scale"
        )
    further = further_columns(numbers, COLUMNS)
    first = "Estimate" if isinstance(study.inferred, Fitted) else "Posterior mean"
    header = [titles.get(part, part), first, study.interval, *map(COLUMNS.__getitem__, further)]
    cells = rows_of(numbers, further, float(part.endswith("ratios")))
    rows = [[term, *row] for term, row in zip(numbers.index, cells, strict=True)]
    return tag("div", table(header, rows), class_="coefficients")


def _tests(title: str, text: str, tests: pd.DataFrame) -> Node:
    rows = [
        [
            term,
            cell_text("statistic", row["statistic"]),
            f"{row['df']:.0f}",
            cell_text("df", row["df_denominator"]),
            words.probability(row["pvalue"]),
        ]
        for term, row in tests.iterrows()
    ]
    header = ["Term", "F", "Coefficients", "Degrees of freedom", "p-value"]
    return subsection(title, note(text), table(header, rows))


def _joint_tests(study: Study) -> Node:
    """The F tests asked for; or else those of the terms that lie inside no interaction."""
    text = "Each tests all of a term's coefficients at once."
    if study.asked.anova is not None:
        return _tests(study.asked.anova_title, text, study.asked.anova)
    terms = study.predictors.formula.terms
    fitted = study.inferred
    if not isinstance(fitted, Fitted) or not fitted.converged:
        return None
    plain = ~smooths.in_terms(study.design)[study.design.blocks["mean"]]
    if plain.sum() <= len(terms) + study.predictors.formula.intercept:
        return None
    highest = [term_name(t) for t in terms if not any(set(t) < set(other) for other in terms)]
    tests = anova.table(fitted, 3, study.cov).loc[highest]
    return _tests("Tests of whole terms", f"{text} Terms inside an interaction have none.", tests)


def section(study: Study) -> Node:
    """The formulas and the data, the coefficients, and the notes on them."""
    content = study.summary
    parts = study.coefficients.groupby(level=0, sort=False)
    # The summary's other notes are at the top of the page.
    notes = list(study.explanations)
    if "correlation" in content.table.index.unique(0):
        notes.append(
            "Correlation coefficients act on the matrix logarithm of a cluster's correlation "
            "matrix, and are not correlations themselves."
        )
    return [
        facts(content.facts),
        [_part(study, part, numbers.droplevel(0)) for part, numbers in parts],
        map(note, notes),
        attempt(lambda: _joint_tests(study), "Tests of whole terms"),
    ]
