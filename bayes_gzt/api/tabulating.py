"""The function `tabulate`."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ..bayes.sampled import Sampled
from ..estimation.shards import shards_of
from ..inference.errors.uncertainty import Cov
from ..inference.fitted import Fitted
from ..inference.marginal.means import Means
from ..runtime.errors import checking_keywords, choose, tail_of, warn, whole_number
from ..sharded.fitted import ShardedFitted
from ..tables import panels
from ..tables.cells import DETAILS, Detail
from ..tables.frame import Frame
from ..tables.panels import Panel, Style
from ..tables.table import Table
from . import estimates
from .fit import Fit
from .posterior import Posterior
from .result import behind

type Shown = Fit | Posterior | Means | pd.DataFrame


def _named(results: Sequence[Shown | Mapping[str, Shown]]) -> dict[str, Shown]:
    named: dict[str, object] = {f"({i})": result for i, result in enumerate(results, 1)}
    if len(results) == 1 and isinstance(results[0], Mapping):
        named = {str(name): result for name, result in results[0].items()}
    usage = 'as in tabulate(fit, other) or tabulate({"Small": fit, "Large": other})'
    if not named:
        raise TypeError(f"tabulate needs at least one result, {usage}.")
    checked = {}
    for name, result in named.items():
        if not isinstance(result, Fit | Posterior | Means | pd.DataFrame):
            raise TypeError(
                f"tabulate takes fits, posteriors, means or data frames, {usage}, and not a "
                f"{type(result).__name__}."
            )
        checked[name] = result
    return checked


def _style(show: str | Sequence[str], digits: int, labels: Mapping[str, str] | None) -> Style:
    if not isinstance(labels, Mapping | None):
        raise TypeError(f'labels must be a dict such as {{"t": "Week"}}, not {labels!r}.')
    details = [show] if isinstance(show, str) else show
    return Style(
        [choose("detail to show", detail, DETAILS) for detail in details],
        whole_number("digits", digits, least=0),
        {str(name): str(label) for name, label in (labels or {}).items() if str(name)},
    )


def _check_options(results: Sequence[Shown], **options: object) -> None:
    """Refuse an option that none of the results would heed."""
    given = [name for name, value in options.items() if value is not None]
    if given and not any(isinstance(result, Fit | Posterior) for result in results):
        raise ValueError(
            f"{given[0]}= applies to fits and posteriors. These numbers have been computed "
            "already, so pass it to means, contrasts or anova."
        )
    if "cov" in given and not any(isinstance(result, Fit) for result in results):
        raise ValueError("cov chooses a fit's standard errors; a posterior has its draws.")


def _of_means(means: Means, style: Style) -> Panel:
    _, facts, notes = means._words()
    frame = Frame.of(means.table, level=means.level, quantity="Slope" if means.trend else "Mean")
    panel = panels.panel_of(frame, style)
    subject = f"Means of {style.labelled(means.label)}"
    if means.trend:
        subject = f"Slopes of {style.labelled(means.label)} along {style.labelled(means.trend)}"
    stated = [f"{label}: {style.labelled(text).rstrip('.')}." for label, text in facts]
    return panel._replace(notes=[f"{subject}.", *panel.notes, *stated, *notes])


def _of_result(
    inferred: Fitted | Sampled, style: Style, level: float, cov: Cov | None, ratios: bool
) -> Panel:
    if doubt := estimates.doubt(inferred):
        warn(f"{doubt} The table says so; do not publish its estimates.")
    has_rows = not (isinstance(inferred, ShardedFitted) and inferred.record)
    own_cov = cov if isinstance(inferred, Fitted) else None
    return estimates.panel_of(inferred, style, level, own_cov, ratios, refit=has_rows)


def _caveat(results: Sequence[Shown]) -> list[str]:
    """A note if the criteria in one row cannot be compared."""
    fits = [behind(result) for result in results if isinstance(result, Fit)]
    data = {(fit.design.response_name, shards_of(fit.design).n_obs) for fit in fits}
    means = {tuple(fit.design.terms["mean"]) for fit in fits if fit.estimate.reml}
    if len(data) > 1:
        return ["The criteria of fits to different responses or rows cannot be compared."]
    return ["REML criteria of different means cannot be compared."] if len(means) > 1 else []


@checking_keywords
def tabulate(
    *results: Shown | Mapping[str, Shown],
    labels: Mapping[str, str] | None = None,
    show: Detail | Sequence[Detail] | None = None,
    ratios: bool | None = None,
    digits: int = 3,
    caption: str = "",
    level: float | None = None,
    cov: Cov | None = None,
) -> Table:
    """A table for a paper, of one result or of several side by side.

    A fit or a posterior shows every part, its components, its counts and its criteria.

    Parameters
    ----------
    *results
        Fits, posteriors, `Means`, or data frames such as those of `contrasts` and `anova`. To name
        the columns, give one dict from names to results.
    labels
        New names for columns of the data, levels, whole terms or headings, as in
        `{"t": "Week", "arm[T.b]": "Treated"}`. A column is renamed in every term that has it.
    show
        What goes with each estimate, in order: any of `"interval"`, `"se"`, `"statistic"`, `"df"`
        and `"pvalue"`. By default the interval, and for a single result the p-value too.
    ratios
        Whether odds or rate ratios take the place of the mean's coefficients, where the model has
        them. By default they do, unless standard errors are shown.
    digits
        The decimals. A row gets more where these would hide its uncertainty.
    caption
        The title of the table.
    level
        The coverage of the intervals of fits and posteriors; by default 0.95.
    cov
        The kind of standard errors of fits.

    Returns
    -------
    Table
        With `to_latex`, `to_markdown`, `to_html` and `save`, which also writes Word files.

    Examples
    --------
    >>> model = gzt.Model("Reaction ~ Days + (1 | Subject)", gzt.datasets.sleepstudy())
    >>> table = gzt.tabulate(model.fit(reml=True), labels={"Days": "Day"}, digits=1)
    >>> print(table.to_markdown().splitlines()[4])
    | Day | 10.5 | (8.9, 12.1) | <0.001 |
    >>> table.save("sleep.docx")
    """
    named = _named(results)
    usual = ("interval", "pvalue") if len(named) == 1 else ("interval",)
    style = _style(usual if show is None else show, digits, labels)
    _check_options(list(named.values()), ratios=ratios, level=level, cov=cov)
    level = 0.95 if level is None else level
    tail_of(level)
    ratios = "se" not in style.show if ratios is None else ratios
    caveat = _caveat(list(named.values()))

    def panel_of(result: Shown) -> Panel:
        if isinstance(result, Means):
            return _of_means(result, style)
        if isinstance(result, pd.DataFrame):
            return panels.panel_of(result, style)
        panel = _of_result(behind(result), style, level, cov, ratios)  # type: ignore[arg-type]
        return panel._replace(notes=[*panel.notes, *caveat])

    by_name = {name: panel_of(result) for name, result in named.items()}
    if len(by_name) == 1:
        (panel,) = by_name.values()
        return Table(panels.alone(panel, style, caption))
    headed = {style.labels.get(name, name): panel for name, panel in by_name.items()}
    if len(headed) < len(by_name):
        raise ValueError("labels gives two results the same name. Give each its own.")
    return Table(panels.side_by_side(headed, style, caption))
