"""The model and its coefficients, as `summary` has them, under headers in words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..design.formula import term_name
from ..inference import component_intervals
from ..inference.fitted import Fitted
from ..inference.marginal import anova
from ..inference.summary import TITLES
from . import words
from .markup import Node, attempt, facts, note, table, tag
from .study import Study

_PARTS = TITLES | {
    "components": "Standard deviations and correlations",
}
_COLUMNS = {
    "se": "Standard error",
    "sd": "Posterior SD",
    "df": "Degrees of freedom",
    "pvalue": "p-value",
    "ess_bulk": "Effective draws",
    "r_hat": "R-hat",
}


def _cell(column: str, value: float) -> str:
    if not np.isfinite(value):
        return ""
    formats = {"df": ",.1f", "ess_bulk": ",.0f", "r_hat": ".3f"}
    if column in formats:
        return format(value, formats[column])
    return words.probability(value) if column == "pvalue" else words.number(value, 2)


def _rows(study: Study, found: pd.DataFrame, columns: list[str]) -> Iterator[list[str] | str]:
    titles, last = {**_PARTS, **study.summary.headings}, None
    if not study.likelihood.link.identity:
        titles["mean"] = f"Mean, on the {study.likelihood.link.name} scale"
    for (part, term), row in found.iterrows():
        if part != last:
            yield titles.get(last := part, part)
        numbers = words.cells(row.iloc[0], row["lower"], row["upper"], float(part == "ratios"))
        yield [term, *numbers, *(_cell(column, row[column]) for column in columns)]


def _joint_tests(study: Study) -> Node:
    """Of the terms with several coefficients, where no interaction makes the test ambiguous."""
    terms = study.predictors.formula.terms
    if not isinstance(fitted := study.inferred, Fitted) or not fitted.converged:
        return None
    if len(study.design.terms["mean"]) <= len(terms) + study.predictors.formula.intercept:
        return None
    highest = [term_name(t) for t in terms if not any(set(t) < set(other) for other in terms)]
    found = anova.table(fitted, 3, study.cov)
    rows = [
        [
            term,
            words.number(row["statistic"]),
            f"{row['df']:.0f}",
            _cell("df", row["df_denominator"]),
            words.probability(row["pvalue"]),
        ]
        for term, row in found.iterrows()
        if term in highest
    ]
    header = ["Term", "F", "Coefficients", "Degrees of freedom", "p-value"]
    text = "Each tests all of a term's coefficients at once. Terms inside an interaction have none."
    return tag(
        "div", tag("h3", "Tests of whole terms"), note(text), table(header, rows), class_="together"
    )


def _with_profiles(study: Study) -> pd.DataFrame:
    """The summary's table, with the intervals on the boundary that a summary does not wait for."""
    found, fitted = study.summary.table.copy(), study.inferred
    parts, limits = found.index.get_level_values(0), ["lower", "upper"]
    if isinstance(fitted, Fitted) and "components" in parts and fitted.estimate.boundary.any():
        profiled = component_intervals.of_fit(fitted, study.level, study.cov)
        found.loc[parts == "components", limits] = profiled[limits].to_numpy()
    return found


def section(study: Study) -> Node:
    """The formulas and the data, the coefficients, and the notes on them."""
    content = study.summary
    columns = [c for c in _COLUMNS if c in content.table and np.isfinite(content.table[c]).any()]
    first = "Estimate" if isinstance(study.inferred, Fitted) else "Posterior mean"
    header = ["Term", first, study.interval, *(_COLUMNS[column] for column in columns)]
    notes = [text for text in content.notes if text not in content.verdict]  # it has a section
    if study.design.terms["correlation"]:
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
