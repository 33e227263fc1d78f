"""How widely the response varies about its mean, and how that changes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Floats, Ints
from ..design.evaluation.scope import Scope
from ..drawing.marks import literal
from ..inference.cell_means import averages
from ..inference.dispersion import excess, is_binary
from ..inference.groups import random_parts
from . import data, svg, words
from .along import Quantity
from .markup import Node
from .study import Study
from .variables import Variable


def _noun(study: Study) -> str:
    return "standard deviation" if np.isinf(study.likelihood.df(study.inferred.phi)) else "scale"


def _logs(study: Study, scope: Scope) -> Callable[[Floats], Floats]:
    """The log of the whole standard deviation of some rows; or of a family's dispersion."""
    rows = study.design.encoder.rows(scope)
    rows = replace(rows, covariance=replace(rows.covariance, offset=np.zeros(scope.size)))

    def logs(phi: Floats) -> Floats:
        at = rows.moments(phi)
        if rows.joint.has_two_scales:
            return at.covariance.log_variance
        if rows.mixed:
            return np.log(rows.joint.raw_residuals(rows.y, at)[1])
        return np.asarray(np.log(at.covariance.variances()) / 2)

    return logs


def _quantity(study: Study) -> Quantity:
    likelihood = study.likelihood
    family = likelihood.family
    weight = ", for a weight of 1," if study.design.spec.weights else ""
    if likelihood.joint.has_two_scales:
        what = "latent " * bool(family.labels) + family.dispersion.removeprefix("Log-")
        subject = f"the {what} of {study.response}{study.for_typical('variance')}{weight}"
        columns = study.columns_of("variance", slopes=False)
        return Quantity(study, subject, columns, partial(_logs, study))
    columns = [*map(study.__getitem__, study.slopes), *study.columns_of("variance")]
    if likelihood.mixed and not likelihood.link.identity:  # effects in η scale with the mean
        columns += study.columns_of("mean")
    subject = f"the {_noun(study)} of {study.response} about its mean{weight}"
    unit = study.unit(study.design.response_name)
    columns = list(dict.fromkeys(columns))
    varies = "variance" in random_parts(likelihood)
    return Quantity(study, subject, columns, partial(_logs, study), unit, is_average=varies)


def sentences(study: Study) -> list[str]:
    """A sentence for each of the first few columns that the spread depends on."""
    likelihood = study.likelihood
    if is_binary(likelihood):
        return [
            "For a binary response the mean fixes the variance, so there is no spread to model."
        ]
    if measured := excess(likelihood, study.inferred.phi):
        given = ", given the random effects" if likelihood.random else ""
        which = "" if likelihood.x_zero is None else " of the counts above zero"
        return [
            f"In this model the mean fixes the variance{given}. The squared residuals{which} are "
            f"{words.number(measured.ratio)} times that variance, on average."
        ]
    if not study.design.terms["variance"] and likelihood.family.labels:
        typical = study.for_typical("variance")
        return [f"The model takes the latent scale{typical} to be the same in every row."]
    return _quantity(study).sentences()


def _curves(study: Study, along: Variable, rows: Ints) -> tuple[Floats, Floats, Floats, Floats]:
    margins = study.margins
    cell, x = study.cells(along, rows)
    squares = (margins.standard * margins.sd)[rows] ** 2
    mean, se = study.with_errors(squares, cell, rows)
    observed = np.sqrt(mean)
    factor = np.exp(se / mean)  # two errors of log sd
    reach = np.array([observed - observed / factor, observed * factor - observed])
    fitted = np.sqrt(averages(margins.sd[rows] ** 2, cell))
    return x, observed, reach, fitted


def section(study: Study) -> Node:
    """The fitted standard deviation beside the observed one."""
    along = data.axis(study) or next(iter(_quantity(study).columns), None)
    if along is None or is_binary(study.likelihood):
        return None
    titles, by_panel = zip(*data.panels(study, along), strict=True)
    curves = [_curves(study, along, rows) for rows in by_panel]
    noun = _noun(study)
    top = max(np.nanmax([seen, seen + reach[1], fitted]) for _, seen, reach, fitted in curves)
    unit = study.unit(study.design.response_name)

    def draw(i: int, ax: Axes) -> None:
        svg.observed_and_fitted(ax, *curves[i])
        svg.label_axis(ax, along, study.titled(along.name))
        ax.set(ylim=(0, 1.05 * top), ylabel=literal(noun + words.bracketed(unit)))

    total = ", between and within clusters together" if study.design.terms["random"] else ""
    caption = (
        f"The {noun} of {study.response} about its fitted mean{total}. If the "
        "model suits the data, the line passes through nearly all the bars. If the dots rise or "
        "fall and the line does not, try another variance formula."
    )
    if noun == "scale":
        caption += " With t errors, outlying clusters count for less in the dots, as in the fit."
    about = f"The {noun} against {along.name}"
    drawn = [svg.panel(partial(draw, i), about, title) for i, title in enumerate(titles)]
    return svg.figure(drawn, caption, svg.OBSERVED_AND_FITTED)
