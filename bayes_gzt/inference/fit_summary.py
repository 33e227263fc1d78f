"""What the summary of a fit says."""

from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..estimation import disagreement
from . import component_intervals, components, description, dispersion
from .checking import run as checking
from .errors.uncertainty import Cov
from .fitted import Fitted
from .summary import Content, Facts, Summary

_ERRORS = {
    "fisher": "Fisher information",
    "observed": "observed information (Laplace)",
    "cr0": "cluster-robust (CR0)",
    "cr2": "cluster-robust (CR2 for the mean, CR0 for the rest)",
    "kr": "Kenward-Roger for the mean, observed information for the rest",
    "jackknife": "jackknife, leaving out each cluster in turn",
}
# Under a right model, Fisher and observed errors seldom differ by this factor.
_DISAGREEMENT = 1.75


def _disagreement(fitted: Fitted) -> list[str]:
    """A note if the two informations, which a right model makes alike, are far apart."""
    has_both = fitted.design.likelihood.provides("a Fisher information")
    if not (fitted.converged and has_both) or fitted.estimate.priors:
        return []
    try:
        ratio = np.nan_to_num(fitted.errors("observed") / fitted.errors("fisher"), nan=1.0)
    except ValueError as error:
        return [str(error)]
    # In these the likelihood is far from quadratic under a right model too.
    ratio[fitted.design.blocks.places("structure", "random", "family")] = 1.0
    j = int(np.argmax(np.abs(np.log(ratio)))) if len(ratio) else None
    if j is None or 1 / _DISAGREEMENT < ratio[j] < _DISAGREEMENT:
        return []
    return [
        f"The covariance model is suspect: for {fitted.design.titles[j]} the observed information "
        f"gives a standard error {ratio[j]:.2g} times the Fisher one, and under a model that fits "
        "they agree. Try another correlation or variance formula; until then, prefer "
        'cov="observed" or "cr2".'
    ]


def _verdict(fitted: Fitted) -> list[str]:
    """What the check of the covariance says, with its strongest finding."""
    if not fitted.converged:
        return []
    found, excess = checking.attempt(fitted), dispersion.notes(fitted.design.likelihood, fitted.phi)
    if isinstance(found, str):
        return [*excess, f"The covariance was not checked. {found}"]
    more = [] if found.ok else ["See check() for more."]
    return [*excess, " ".join([*found.advice.splitlines()[:2], *more])]


class Findings(NamedTuple):
    """What a summary takes from the rows."""

    facts: Facts
    correlations: Facts
    notes: list[str]
    verdict: list[str]
    components: Callable[[], pd.DataFrame]


def _findings(fitted: Fitted, cov: Cov | None, level: float) -> Findings:
    return Findings(
        description.model_facts(fitted.design),
        description.correlation_facts(fitted.design, fitted.phi),
        description.model_notes(fitted.design),
        _verdict(fitted),
        lambda: component_intervals.of_fit(fitted, level, cov, refit=False),
    )


def summarise(
    fitted: Fitted, cov: Cov | None, level: float, findings: Findings | None = None
) -> Summary:
    """See `Fit.summary`. `findings` are given where the design does not hold all the rows."""
    design, estimate, likelihood = fitted.design, fitted.estimate, fitted.design.likelihood
    method = "posterior mode" if estimate.priors else "maximum likelihood"
    criteria = "" if estimate.priors else f", AIC {fitted.aic:.2f}, BIC {fitted.bic:.2f}"
    errors = f"{_ERRORS[fitted.uncertainty.kind(cov)]}; {100 * level:g}% intervals"
    findings = findings or _findings(fitted, cov, level)
    facts = [
        *findings.facts,
        (f"{'REML l' if estimate.reml else 'L'}og-likelihood", f"{fitted.loglik:.3f}{criteria}"),
        *findings.correlations,
        ("Standard errors", errors),
    ]
    if likelihood.joint.points and design.correlated:
        facts.append(("Integration", str(fitted.integration)))
    notes = list(findings.notes)
    if fitted.converged and (of_starts := disagreement.note(estimate.optimizer.maxima)):
        notes.append(of_starts)
    for j in design.blocks.places("family"):
        if estimate.boundary[j]:
            notes.append(likelihood.parameters[j].meaning(fitted.phi[j]))
        elif np.isfinite(df := likelihood.df(fitted.phi)):
            facts.insert(4, ("Estimated df", f"{df:.3g}"))
    notes += [*components.boundary_note(fitted), *_disagreement(fitted), *findings.verdict]
    notes += fitted.uncertainty.notes(cov)
    if held := list(compress(design.titles, ~np.isnan(estimate.fixed))):
        facts.append(("Held fixed", "; ".join(held)))
    if estimate.priors:
        facts.append(("Priors", "\n".join(estimate.priors)))
    title = f"Mean, variance and correlation regression by {'REML' if estimate.reml else method}"
    if not fitted.converged:
        title += ": NOT CONVERGED"
        notes.insert(0, f"Do not use these estimates. {estimate.optimizer.failure}")
    table = fitted.table(cov, level)
    if likelihood.covariance.composite and fitted.converged:
        found = findings.components().drop(columns="boundary")
        table = description.with_components(table, found)
        notes += component_intervals.flat_note(fitted, found)
    table = description.with_ratios(design, table, fitted.theta)
    headings = description.headings(design)
    return Summary(Content(title, facts, table, notes, headings, findings.verdict))
