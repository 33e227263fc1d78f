"""The sections in order, as one file that loads nothing."""

from collections.abc import Callable
from functools import partial
from importlib import resources
from os import PathLike

import pandas as pd

from ..bayes.sampled import Sampled
from ..inference.fitted import Fitted
from ..likelihood.likelihood import evaluating
from ..runtime.atomic import check_writable, replacing
from ..runtime.errors import recording, silenced
from . import correlation, data, findings, means, posterior, provenance, spread, tables, unusual
from .asked import Asked
from .checks import Checks
from .effects import Effects
from .markup import Html, Node, attempt, note, tag
from .provenance import Origin
from .study import Choices, Study

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
)


def _sections(study: Study, checks: Checks | None) -> dict[str, Callable[[], Node]]:
    """Without convergence there are no checks: only what was asked for, or helps to see why."""
    makers: dict[str, Callable[[], Node]] = {"The data": partial(data.section, study)}
    if checks or study.asked.marginal:
        makers["Adjusted means"] = partial(means.section, study)
    if checks:
        effects = Effects(study)
        makers = {"Findings": partial(findings.section, study, effects, checks)} | makers
        makers |= {
            "Comparisons": effects.section,
            "Spread": partial(spread.section, study),
            "Correlation": partial(correlation.section, study),
            "Checks": checks.section,
            "Unusual clusters and rows": partial(unusual.section, study),
        }
    if isinstance(study.inferred, Sampled):
        makers["The posterior"] = partial(posterior.section, study.inferred, study.level)
    return makers | {"Model and coefficients": partial(tables.section, study)}


def page(study: Study, choices: Choices, origin: Origin, title: str | None) -> str:
    """The report. Every name from the data is escaped."""
    with recording() as raised:
        checks = Checks(study) if study.inferred.converged else None
        makers = _sections(study, checks)
        makers["How to reproduce it"] = partial(provenance.section, study, choices, origin)
        sections = {heading: attempt(make, "This") for heading, make in makers.items()}
    stated = checks.stated if checks else findings.failures(study)
    warnings = findings.warnings(study, [*origin.warnings, *raised], stated)
    title = title or study.response + (f" in {origin.source.name}" if origin.source else "")
    facts = dict(study.summary.facts)
    dropped = f" Left out: {facts['Dropped']}." if "Dropped" in facts else ""
    body = [
        tag("h1", title),
        note([tag("code", facts["Mean"]), f" on {facts['Data']}.{dropped}"]),
        None if study.inferred.converged else findings.withheld(study),
        warnings,
        [tag("section", tag("h2", heading), text) for heading, text in sections.items() if text],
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
        text = page(study, choices, origin, title)
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))
    findings.warn_of_open_order(study)
