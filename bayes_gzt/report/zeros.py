"""The formula for zeros: their probability in words, and the share of zeros beside the data's."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Floats, Ints
from ..design.evaluation.scope import Scope
from ..families.base import RowParameters
from ..inference.cell_means import averages
from . import data, svg
from .along import Quantity
from .markup import Node
from .study import Study

HEADING = "Zeros"


def event(study: Study) -> str:
    """What the formula gives the probability of."""
    return "a zero" if study.design.spec.hurdle else "an extra zero"


def _log_odds(study: Study, rows: Scope) -> Callable[[Floats], Floats]:
    columns = study.design.encoder.columns("zero", rows)
    return lambda phi: phi[study.design.blocks["zero"]] @ columns


def chances(study: Study) -> Floats:
    """Each row's probability of a zero of any kind, averaged over the random effects."""

    def chance(rows: RowParameters) -> Floats:
        return np.exp(study.likelihood.family.log_density(np.zeros(len(rows.known)), rows)[0])

    return study.over_population(chance)


def sentences(study: Study) -> list[str]:
    """The probability along the formula's columns, and how many zeros the model expects in all."""
    if "zero" not in study.design.formulas:
        return []
    subject = f"the probability of {event(study)}{study.for_typical('zero')}"
    columns = study.columns_of("zero", slopes=False)
    quantity = Quantity(study, subject, columns, partial(_log_odds, study), is_probability=True)
    observed = np.mean(study.likelihood.y == 0)
    expected = chances(study).mean()
    total = f"In all, {observed:.1%} of the rows are zero; the model expects {expected:.1%}."
    return [*quantity.sentences(), total]


def section(study: Study) -> Node:
    """The observed share of zeros beside the fitted one."""
    if "zero" not in study.design.formulas:
        return None
    own = [c for c in study.columns_of("zero", slopes=False) if c is not study.group]
    along = next(iter(own), data.axis(study))
    if along is None:
        return None
    fitted = chances(study)

    def draw(rows: Ints, ax: Axes) -> None:
        cell, x = study.cells(along, rows)
        observed, se = study.with_errors(1.0 * (study.likelihood.y[rows] == 0), cell, rows)
        svg.observed_and_fitted(ax, x, observed, 2 * se, averages(fitted[rows], cell))
        svg.label_axis(ax, along, study.titled(along.name))
        ax.set(ylim=(0, 1), ylabel="share of zeros")

    caption = f"The share of rows in which {study.response} is zero."
    if not study.design.spec.hurdle:
        caption += " The line counts both the extra zeros and those that the counts have anyway."
    caption += " If the model suits the data, the line passes through nearly all the bars."
    about = f"The share of zeros against {along.name}"
    panels = data.panels(study, along)
    drawn = [svg.panel(partial(draw, rows), about, title) for title, rows in panels]
    return svg.figure(drawn, caption, svg.OBSERVED_AND_FITTED)
