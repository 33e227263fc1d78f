"""The page, as one file that loads nothing: the findings, every warning, and then the sections."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib import resources
from os import PathLike

import pandas as pd

from ..bayes.sampled import Sampled
from ..design.data.order import warn_of_order
from ..estimation import existence, refinement
from ..inference.fitted import Fitted
from ..likelihood.likelihood import evaluating
from ..runtime.atomic import check_writable, replacing
from ..runtime.errors import recording, silenced
from . import (
    correlation,
    curves,
    data,
    follow_up,
    means,
    methods,
    posterior,
    provenance,
    random_effects,
    spread,
    tables,
    unusual,
    zeros,
)
from .checks import Checks
from .effects import Effects
from .markup import Html, Node, Section, attempt, facts, note, tag
from .provenance import Origin
from .random_effects import RandomEffects
from .study import Asked, Choices, Study

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
)


def _warn_of_open_order(study: Study) -> None:
    """Ask for the order of the visits if nothing settles it, unless a structure has asked."""
    time = study.time
    if time and study.source(time) == "open" and time.name not in study.design.usage.axes:
        labels = map(time.original, range(time.count))
        warn_of_order(labels, f"What the report shows along {time.name}", time.name)


def _repeated(study: Study) -> list[str]:
    """The warnings that a summary lacks, raised again. A search or an old file kept none."""
    with silenced(), recording() as messages:
        _warn_of_open_order(study)
        existence.warn_of_thin_data(study.design)
        if isinstance(study.inferred, Fitted) and study.inferred.converged:
            refinement.warn_of(study.design, study.inferred.integration)
    return messages


def _warnings(study: Study, raised: Iterable[str], stated: list[str]) -> Node:
    """A list of the warnings `raised` elsewhere, the model's, the estimation's, and the summary's.

    A message is left out only if it holds one of the texts `stated` in another prominent place,
    or only explains the coefficients, and so goes with them.
    """
    messages = [*raised, *study.design.warnings, *study.inferred.warnings]
    messages += [*_repeated(study), *study.summary.notes]
    messages = [text for text in messages if text not in study.explanations]
    shown = [text for text in dict.fromkeys(messages) if not any(part in text for part in stated)]
    return tag("ul", (tag("li", text) for text in shown)) if shown else None


def _withheld(reasons: list[str]) -> Html:
    """The alert that replaces the findings of an analysis that did not converge."""
    head = tag("strong", "This analysis did not converge. Do not rely on its numbers.")
    closing = "No findings are stated. What follows is only to help find the cause."
    return tag("div", (tag("p", text) for text in (head, *reasons, closing)), class_="alert")


def _said(make: Callable[[], list[str]]) -> list[str]:
    try:
        return make()
    except ValueError as error:
        return [f"This cannot be put into words. {error}"]


def _asked(study: Study) -> list[str]:
    marginal = study.asked.marginal
    return means.AdjustedMeans(study, marginal).sentences() if marginal else []


def _overall(study: Study) -> list[str]:
    own = means.overall(study)
    return own.sentences() if own else []


def _whose_comparisons(study: Study) -> str:
    """Whether the mean's comparisons are conditional or marginal, if a reader could wonder."""
    if not study.coefficients_are_marginal:
        return (
            "Comparisons from the coefficients are conditional: they are between rows that have "
            "the same random effects, and need not hold for population averages."
        )
    if study.likelihood.mixed:
        return (
            "These comparisons hold both between rows that have the same random effects "
            "(conditional) and between population averages (marginal)."
        )
    if study.likelihood.joint.has_two_scales:
        return "These comparisons are marginal: of population averages, not within one cluster."
    return ""


def _findings(
    study: Study, effects: Effects, random: RandomEffects, checks: Checks, outliers: unusual.Unusual
) -> Node:
    """A few sentences on each part of the model, and whether it fits."""
    verdict = tag("strong", checks.verdict, class_="warning") if checks.faults else checks.verdict
    of_mean = [*_said(partial(_asked, study)), *effects.sentences()]
    if effects.any_made:
        of_mean += filter(None, [_whose_comparisons(study)])
    parts: dict[str, list[str]] = {
        "Mean": of_mean,
        "Zeros": _said(partial(zeros.sentences, study)),
        "Overall": _said(partial(_overall, study)),
        "Groups": _said(random.sentences),
        "Spread": _said(partial(spread.sentences, study)),
        "Correlation": _said(partial(correlation.sentences, study)),
        "Follow-up": _said(partial(follow_up.sentences, study)),
        "Model fit": [verdict, *outliers.sentences],
    }
    adjusted = means.adjustment(study.asked.marginal)
    kind = "CrI is a credible" if study.bayesian else "CI is a confidence"
    which = "only those called adjusted are" if adjusted else "none is"
    caveat = (
        f"A {kind} interval; {which} adjusted for multiple comparisons. Each comparison holds the "
        "model's other columns fixed. Whether a difference is causal depends on the study's "
        "design, which this page does not know."
    )
    if study.design.spec.censored:
        caveat += " The findings are of the values as they would be without censoring."
    lines = [(label, [tag("p", text) for text in texts]) for label, texts in parts.items() if texts]
    return [facts(lines, class_="findings"), note(caveat)]


def _section(heading: str, make: Callable[[], Node], gist: str = "") -> Section:
    return Section(heading, attempt(make, "This"), gist)


def _results(study: Study, checks: Checks) -> Iterator[Section]:
    """The findings, what they rest on, and the diagnostics: folded, unless they show a fault."""
    effects = Effects(study)
    random = RandomEffects(study)
    outliers = unusual.Unusual(study)
    yield _section("Findings", partial(_findings, study, effects, random, checks, outliers))
    yield _section(means.HEADING, partial(means.section, study))
    gist = "those of the findings, as a table" if effects.all_stated else ""
    yield _section("Comparisons", effects.section, gist)
    yield _section(curves.HEADING, partial(curves.section, study))
    yield _section(zeros.HEADING, partial(zeros.section, study))
    gist = "the prediction for each group" if random.are_plain else ""
    yield _section(random_effects.HEADING, random.section, gist)
    yield from _data_and_model(study)
    yield _section("For a methods section", partial(methods.section, study))
    yield _section(unusual.HEADING, outliers.section)
    gist = "" if checks.faults else "the verdict, simulated data and residuals"
    yield _section("Checks", checks.section, gist)
    gist = "" if checks.faults_in_spread else "observed beside fitted"
    yield _section("Spread", partial(spread.section, study), gist)
    gist = "" if checks.faults_in_correlation else "observed beside fitted"
    yield _section("Correlation", partial(correlation.section, study), gist)


def _data_and_model(study: Study) -> Iterator[Section]:
    yield _section("The data", partial(data.section, study))
    yield _section(follow_up.HEADING, partial(follow_up.section, study))
    yield _section("Model and coefficients", partial(tables.section, study))


def _sections(study: Study, checks: Checks | None, origin: Origin) -> Iterator[Section]:
    """Without convergence there are no checks: only what was asked for, or helps to see why."""
    if checks:
        yield from _results(study, checks)
    else:
        if study.asked.marginal:
            yield _section(means.HEADING, partial(means.section, study))
        yield from _data_and_model(study)
    if isinstance(study.inferred, Sampled):
        gist = "every diagnostic passed; densities and chains" if checks else ""
        yield _section(
            "The posterior", partial(posterior.section, study.inferred, study.level), gist
        )
    gist = "the call, versions and checksums"
    yield _section("How to reproduce it", partial(provenance.section, study, origin), gist)


def _contents(sections: list[Section]) -> Html:
    links = (tag("a", one.heading, href=f"#{one.anchor}", class_=one.class_) for one in sections)
    return tag("nav", tag("ul", (tag("li", link) for link in links)), **{"aria-label": "Contents"})


def _subtitle(study: Study) -> Html:
    """The formulas that say something, and the data."""
    about = dict(study.summary.facts)
    parts = ("Extra zeros", "Hurdle", "Variance", "Correlation")
    plain = {"Variance": "~ 1", "Correlation": "~ 0"}
    others = [
        [f", {part.lower()} ", tag("code", about[part])]
        for part in parts
        if part in about and about[part] != plain.get(part)
    ]
    groups = f" Groups: {about['Groups']}." if "Groups" in about else ""
    dropped = f" Left out: {about['Dropped']}." if "Dropped" in about else ""
    return note([tag("code", about["Mean"]), others, f", on {about['Data']}.{groups}{dropped}"])


def _page(study: Study, origin: Origin, title: str | None) -> str:
    """The report. Every name from the data is escaped."""
    with recording() as raised:
        checks = Checks(study) if study.inferred.converged else None
        sections = list(_sections(study, checks, origin))
    if checks:
        stated = checks.stated
    elif isinstance(study.inferred, Sampled):
        stated = study.inferred.problems
    else:
        stated = [study.inferred.estimate.optimizer.failure]
    warnings = _warnings(study, [*origin.warnings, *raised], stated)
    sections.insert(1 if checks else 0, Section("Warnings", warnings, class_="caution"))
    sections = [section for section in sections if section.body]
    title = title or study.response + (f" in {origin.source.name}" if origin.source else "")
    body = [
        tag("h1", title),
        _subtitle(study),
        None if checks else _withheld(stated),
        _contents(sections),
        map(Section.html, sections),
    ]
    style = Html(resources.files(__package__).joinpath("style.css").read_text("utf-8"))
    head = tag("head", _HEAD, tag("title", title), tag("style", style))
    return f"<!DOCTYPE html>{tag('html', head, tag('body', tag('main', body)), lang='en')}\n"


def write(
    path: str | PathLike[str],
    inferred: Fitted | Sampled,
    frame: pd.DataFrame,
    choices: Choices,
    origin: Origin,
    title: str | None = None,
    asked: Asked | None = None,
) -> None:
    """See `Result.report`."""
    target = check_writable(path)
    if origin.source and not origin.source.exists():
        raise FileNotFoundError(f"There is no file {origin.source}; source names the file of data.")
    if origin.source and target.exists() and target.samefile(origin.source):
        raise ValueError(f"Writing {path} would replace the data; choose another name.")
    if not isinstance(title, str | None):
        raise TypeError(f"title must be text, not {title!r}.")
    with silenced(), evaluating():
        study = Study(inferred, frame, choices, asked)
        text = _page(study, origin, title)
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))
    _warn_of_open_order(study)
