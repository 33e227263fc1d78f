"""What was found, in a few sentences at the top of the page."""

from collections.abc import Callable

from ..bayes.sampled import Sampled
from . import contrasts, correlation, spread, unusual
from .checks import Checks
from .effects import Effects
from .markup import Html, Node, note, tag
from .study import Study


def failures(study: Study) -> list[str]:
    """Why an analysis did not converge."""
    if isinstance(study.inferred, Sampled):
        return study.inferred.problems
    return [study.inferred.estimate.optimizer.failure]


def withheld(study: Study) -> Html:
    """In place of the findings of an analysis that did not converge."""
    reasons = failures(study)
    head = tag("strong", "This analysis did not converge. Do not rely on its numbers.")
    rest = "No findings are stated. What follows is only to help find the cause."
    return tag("div", (tag("p", text) for text in (head, *reasons, rest)), class_="alert")


def _said(make: Callable[[Study], list[str]], study: Study) -> list[str]:
    try:
        return make(study)
    except ValueError as error:
        return [f"This cannot be put into words. {error}"]


def _asked(study: Study) -> list[str]:
    marginal = study.asked.marginal
    return contrasts.Labelled(study, marginal).sentences() if marginal else []


def section(study: Study, effects: Effects, checks: Checks) -> Node:
    """The mean, the spread, the correlation, and whether the model fits."""
    verdict = tag("strong", checks.verdict, class_="warning") if checks.failed else checks.verdict
    parts: dict[str, list[str]] = {
        "Mean": [*_said(_asked, study), *effects.sentences()],
        "Spread": _said(spread.sentences, study),
        "Correlation": _said(correlation.sentences, study),
        "Model fit": [verdict, *_said(unusual.sentences, study)],
    }
    adjusted = contrasts.adjustment(study.asked.marginal)
    kind = "CrI is a credible" if study.bayesian else "CI is a confidence"
    which = "only those called adjusted are" if adjusted else "none is"
    caveat = (
        f"A {kind} interval; {which} adjusted for multiple comparisons. Each comparison holds the "
        "model's other columns fixed. Whether a difference is causal depends on the study's "
        "design, which this page does not know."
    )
    if study.likelihood.joint.has_two_scales:
        caveat += " Comparisons are of population averages, not within one cluster."
    if study.design.spec.censored:
        caveat += " The findings are of the values as they would be without censoring."
    lines = (
        [tag("dt", label), tag("dd", (tag("p", text) for text in texts))]
        for label, texts in parts.items()
    )
    return [tag("dl", lines, class_="findings"), note(caveat)]
