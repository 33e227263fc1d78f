"""The top of the page: every warning about a result, and its findings in a few sentences."""

from collections.abc import Callable, Iterable

from ..bayes.sampled import Sampled
from ..design.data.order import warn_of_order
from ..estimation import existence, refinement
from ..inference.fitted import Fitted
from ..runtime.errors import recording, silenced
from . import correlation, means, spread, unusual
from .checks import Checks
from .effects import Effects
from .markup import Html, Node, facts, note, tag
from .study import Study


def warn_of_open_order(study: Study) -> None:
    """Ask for the order of the visits if nothing settles it, unless a structure has asked."""
    time = study.time
    if time and study.source(time) == "open" and time.name not in study.design.usage.axes:
        labels = map(time.original, range(time.count))
        warn_of_order(labels, f"What the report shows along {time.name}", time.name)


def _repeated(study: Study) -> list[str]:
    """The warnings that a summary lacks, raised again. A search or an old file kept none."""
    with silenced(), recording() as messages:
        warn_of_open_order(study)
        existence.warn_of_thin_data(study.design)
        if isinstance(study.inferred, Fitted) and study.inferred.converged:
            refinement.warn_of(study.inferred.integration)
    return messages


def warnings(study: Study, raised: Iterable[str], stated: list[str]) -> Node:
    """A box of the warnings `raised` elsewhere, the model's, the estimation's, and the summary's.

    A message is left out only if it holds one of the texts `stated` in another prominent place,
    or is the family's standing description, which goes with the coefficients.
    """
    messages = [*raised, *study.design.warnings, *study.inferred.warnings]
    messages += [*_repeated(study), *study.summary.notes]
    messages = [text for text in messages if text not in study.likelihood.family.notes]
    shown = [text for text in dict.fromkeys(messages) if not any(part in text for part in stated)]
    items = tag("ul", (tag("li", text) for text in shown))
    return tag("section", tag("h2", "Warnings"), items, class_="caution") if shown else None


def failures(study: Study) -> list[str]:
    """Why an analysis did not converge."""
    if isinstance(study.inferred, Sampled):
        return study.inferred.problems
    return [study.inferred.estimate.optimizer.failure]


def withheld(study: Study) -> Html:
    """The alert that replaces the findings of an analysis that did not converge."""
    reasons = failures(study)
    head = tag("strong", "This analysis did not converge. Do not rely on its numbers.")
    closing = "No findings are stated. What follows is only to help find the cause."
    return tag("div", (tag("p", text) for text in (head, *reasons, closing)), class_="alert")


def _said(make: Callable[[Study], list[str]], study: Study) -> list[str]:
    try:
        return make(study)
    except ValueError as error:
        return [f"This cannot be put into words. {error}"]


def _asked(study: Study) -> list[str]:
    marginal = study.asked.marginal
    return means.AdjustedMeans(study, marginal).sentences() if marginal else []


def section(study: Study, effects: Effects, checks: Checks) -> Node:
    """The mean, the spread, the correlation, and whether the model fits."""
    verdict = tag("strong", checks.verdict, class_="warning") if checks.failed else checks.verdict
    parts: dict[str, list[str]] = {
        "Mean": [*_said(_asked, study), *effects.sentences()],
        "Spread": _said(spread.sentences, study),
        "Correlation": _said(correlation.sentences, study),
        "Model fit": [verdict, *_said(unusual.sentences, study)],
    }
    adjusted = means.adjustment(study.asked.marginal)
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
    lines = [(label, [tag("p", text) for text in texts]) for label, texts in parts.items()]
    return [facts(lines, class_="findings"), note(caveat)]
