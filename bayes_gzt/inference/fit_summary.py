"""What the summary of a fit says."""

from itertools import compress

import numpy as np

from ..estimation import disagreement
from ..estimation.shards import shards_of
from ..runtime.errors import counted
from . import component_intervals, components, description, dispersion
from .checking import run as checking
from .checking.verdict import Check
from .errors.uncertainty import Cov
from .fitted import Fitted
from .smooth_summary import with_smooths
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


def _errors(fitted: Fitted, cov: Cov | None) -> str:
    """The kind of standard errors. Beside an integral, "Laplace" would seem to describe that."""
    text = _ERRORS[fitted.uncertainty.kind(cov)]
    return text.removesuffix(" (Laplace)") if fitted.design.likelihood.mixed else text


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
    ratio[~fitted.design.likelihood.ordinary] = 1.0
    if not len(ratio):
        return []
    j = int(np.argmax(np.abs(np.log(ratio))))
    if 1 / _DISAGREEMENT < ratio[j] < _DISAGREEMENT:
        return []
    return [
        f"The covariance model is suspect: for {fitted.design.titles[j]} the observed information "
        f"gives a standard error {ratio[j]:.2g} times the Fisher one, and under a model that fits "
        "they agree. Try another correlation or variance formula; until then, prefer "
        'cov="observed" or "cr2".'
    ]


def _verdict(fitted: Fitted, check: Check | str | None) -> list[str]:
    """What the check of the covariance says, with its strongest finding."""
    if not fitted.converged:
        return []
    excess = dispersion.notes(fitted.design, fitted.excess)
    if not shards_of(fitted.design).in_memory:
        return [
            *excess,
            "The covariance was not checked: check() is not supported on a Dask frame. Run it on a "
            "local fit to some of the clusters.",
        ]
    if check is None:
        check = checking.attempt(fitted)
    if isinstance(check, str):
        return [*excess, f"The covariance was not checked. {check}"]
    more = [] if check.ok else ["See check() for more."]
    return [*excess, " ".join([*check.advice.splitlines()[:2], *more])]


def _correlation_facts(fitted: Fitted) -> Facts:
    if fitted.correlation_limits is None:
        return description.correlation_facts(fitted.design, fitted.phi)
    return description.limit_facts(fitted.design, fitted.correlation_limits)


def _marginal_facts(fitted: Fitted) -> Facts:
    """What the log-likelihood and AIC mean, if some coefficients are integrated out."""
    design = fitted.design
    if not (shared := design.likelihood.shared):
        return []
    text = (
        f"The log-likelihood is marginal, with {counted(len(shared.places), 'shrunk coefficient')} "
        "integrated out."
    )
    if not fitted.estimate.priors:
        scales = int(fitted.searched.free[shared.scales].sum())
        others = counted(fitted.n_params - scales, "other parameter")
        text += f" AIC and BIC count {counted(scales, 'scale')} and {others}, not the edf."
    return [("Shrinkage", text)]


def summarise(
    fitted: Fitted, cov: Cov | None, level: float, check: Check | str | None = None
) -> Summary:
    """See `Fit.summary`. `check` is the result of `checking.attempt`, if the caller has it."""
    design = fitted.design
    estimate = fitted.estimate
    likelihood = fitted.design.likelihood
    method = "posterior mode" if estimate.priors else "maximum likelihood"
    criteria = "" if estimate.priors else f", AIC {fitted.aic:.2f}, BIC {fitted.bic:.2f}"
    errors = f"{_errors(fitted, cov)}; {100 * level:g}% intervals"
    criterion = "REML log-likelihood" if estimate.reml else "Log-likelihood"
    verdict = _verdict(fitted, check)
    facts = [
        *description.model_facts(design),
        (criterion, f"{fitted.loglik:.3f}{criteria}"),
        *_marginal_facts(fitted),
        *_correlation_facts(fitted),
        ("Standard errors", errors),
    ]
    if likelihood.mixed or (likelihood.joint.points and design.correlated):
        facts.append(("Integration", str(fitted.integration)))
    notes = description.model_notes(design)
    of_starts = disagreement.note(estimate.optimizer.maxima)
    if fitted.converged and of_starts:
        notes.append(of_starts)
    df = likelihood.df(fitted.phi)
    for j in design.blocks.places("family"):
        if estimate.boundary[j]:
            notes.append(likelihood.parameters[j].meaning(fitted.phi[j]))
        elif np.isfinite(df):
            facts.insert(4, ("Estimated df", f"{df:.3g}"))
    notes += [*components.boundary_note(fitted), *_disagreement(fitted), *verdict]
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
    if description.shows_components(design) and fitted.converged:
        intervals = component_intervals.of_fit(fitted, level, cov, refit=False).drop(
            columns="boundary"
        )
        table = description.with_components(table, intervals)
        notes += component_intervals.flat_note(fitted, intervals)
    table = description.with_ratios(design, table, fitted.theta)
    headings = description.headings(design)
    content = Content(title, facts, table, notes, headings)
    return Summary(with_smooths(content, fitted, level, cov))
