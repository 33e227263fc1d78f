"""What any summary says of `s()` and `shrink()` terms, in place of their coefficients."""

import numpy as np
import pandas as pd

from ..design.design import Design
from ..design.language import names
from ..estimation.shards import shards_of
from . import smooths
from .components import scale_names
from .errors.uncertainty import Cov
from .inferred import Inferred
from .summary import Content

_VALUES = 5  # of each curve
_MOST_LEVELS = 6  # of a term whose curves are shown


def _replaced(design: Design) -> list[tuple[str, str]]:
    """The rows of a summary's table that belong to the terms."""
    keys = [("scale", name) for name in design.terms["scale"]]
    keys += [("components", name) for name in scale_names(design)]
    keys += design.index[smooths.in_terms(design)].tolist()
    return keys + [("ratios", name) for part, name in keys if part == "mean"]


def _curves(inferred: Inferred, level: float, cov: Cov | None) -> dict[str, pd.DataFrame]:
    """Each curve at a few of its knots, which are rounded."""
    curves = {}
    for term in smooths.terms_of(inferred.design):
        if term.along is None or len(term.places) > _MOST_LEVELS:
            continue
        knots = term.spline.knots
        evenly = np.linspace(knots[0], knots[-1], _VALUES)
        knots = knots[np.abs(knots - evenly[:, None]).argmin(1)]
        x = np.unique(knots.round(2 - int(np.floor(np.log10(np.ptp(knots))))))
        values = smooths.values(inferred, term, x, level, cov)
        shown = [f"{v:.10g}" if isinstance(v, float) else str(v) for v in values.pop("x")]
        labels = [f"{names.shown(term.along)} = {v.removesuffix(' 00:00:00')}" for v in shown]
        by = names.shown(term.by or "")
        if "by" in values:
            labels = [f"{by} = {a}, {b}" for a, b in zip(values.pop("by"), labels, strict=True)]
        title = f"{term.title}, per unit of {by}" if term.is_slope else term.title
        curves[title] = values.set_axis(labels)
    return curves


def at_zero(inferred: Inferred) -> list[str]:
    """A sentence for each term whose scale is zero."""
    design = inferred.design
    scales = inferred.theta[design.blocks["scale"]]
    return [
        f"In the {part}, {term.name} is "
        f"{'shrunk to nothing' if term.line is None else 'a straight line'}."
        for (part, term), scale in zip(design.encoder.penalised, scales, strict=True)
        if scale == 0
    ]


def with_smooths(content: Content, inferred: Inferred, level: float, cov: Cov | None) -> Content:
    """A summary with a row for each term, and a few values of each curve."""
    design = inferred.design
    if not design.likelihood.shared:
        return content
    terms = smooths.table(inferred, cov).drop(columns="statistic", errors="ignore")
    for place, limit in enumerate(("lower", "upper"), 2):
        terms.insert(place, limit, content.table.loc["scale"][limit].to_numpy())
    tables = {"Smooths and shrunk terms": terms}
    legend = "edf is the effective number of coefficients; a straight line has 1."
    if "pvalue" in terms:
        legend += " The p-value tests that a term has no effect at all."
    if (
        inferred.converged
        and shards_of(design).in_memory
        and (curves := _curves(inferred, level, cov))
    ):
        tables["Curves, with other terms at their averages"] = pd.concat(curves)
    return content._replace(
        table=content.table[~content.table.index.isin(_replaced(design))],
        further=tables,
        remarks=[" ".join([legend, *at_zero(inferred)])],
    )
