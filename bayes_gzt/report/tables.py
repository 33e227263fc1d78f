"""The model and its coefficients, as `summary` has them, under headers in words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..design.language.formula import term_name
from ..inference import component_intervals, smooths
from ..inference.fitted import Fitted
from ..inference.marginal import anova
from ..inference.summary import TITLES
from . import words
from .markup import Node, attempt, facts, note, subsection, table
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
    """A number in one of `COLUMNS`, or a posterior probability."""
    if not np.isfinite(value):
        return ""
    formats = {"df": ",.1f", "ess_bulk": ",.0f", "r_hat": ".3f"}
    if column in formats:
        return format(value, formats[column])
    if column in ("pvalue", "p_greater"):
        return words.probability(value)
    return words.number(value, 2)


def _rows(
    study: Study, coefficients: pd.DataFrame, columns: list[str]
) -> Iterator[list[str] | str]:
    titles = {**_PARTS, **study.summary.headings}
    last = None
    if not study.likelihood.link.identity:
        titles["mean"] = f"Mean, on the {study.likelihood.link.name} scale"
    for (part, term), row in coefficients.iterrows():
        if part != last:
            yield titles.get(part, part)
        last = part
        numbers = words.cells([row.iloc[0], row["lower"], row["upper"]], float(part == "ratios"))
        yield [term, *numbers, *(cell_text(column, row[column]) for column in columns)]


def _tests(title: str, text: str, tests: pd.DataFrame) -> Node:
    rows = [
        [
            term,
            words.number(row["statistic"]),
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


def _with_profiles(study: Study) -> pd.DataFrame:
    """The summary's table, with the intervals on the boundary that a summary does not wait for."""
    coefficients = study.summary.table.copy()
    fitted = study.inferred
    parts = coefficients.index.get_level_values(0)
    limits = ["lower", "upper"]
    if not (isinstance(fitted, Fitted) and "components" in parts):
        return coefficients
    if fitted.estimate.boundary[study.likelihood.ordinary].any():
        profiled = component_intervals.of_fit(fitted, study.level, study.cov)
        shown = coefficients.loc["components"].index
        coefficients.loc[parts == "components", limits] = profiled.loc[shown, limits].to_numpy()
    return coefficients


def section(study: Study) -> Node:
    """The formulas and the data, the coefficients, and the notes on them."""
    content = study.summary
    columns = [c for c in COLUMNS if c in content.table and np.isfinite(content.table[c]).any()]
    first = "Estimate" if isinstance(study.inferred, Fitted) else "Posterior mean"
    header = ["Term", first, study.interval, *(COLUMNS[column] for column in columns)]
    # The summary's other notes are at the top of the page.
    notes = [text for text in content.notes if text in study.likelihood.family.notes]
    if "correlation" in content.table.index.unique(0):
        notes.append(
            "Correlation coefficients act on the matrix logarithm of a cluster's correlation "
            "matrix, and are not correlations themselves."
        )
    return [
        facts(content.facts),
        table(header, _rows(study, _with_profiles(study), columns)),
        map(note, notes),
        attempt(lambda: _joint_tests(study), "Tests of whole terms"),
    ]
