"""Smooths and shrunk terms: how much of each the data keep, and its picture."""

from functools import partial

from matplotlib.axes import Axes

from ..design.language import names
from ..drawing import curves
from ..drawing.marks import literal
from ..inference import smooth_summary, smooths
from . import svg, words
from .markup import Html, Node, attempt, note, table
from .study import Study

HEADING = "Smooths and shrunk terms"


def _table(study: Study) -> Node:
    terms = smooths.table(study.inferred, study.cov)
    scales = study.inferred.intervals(study.level).loc["scale"]
    header = ["Term", "Part", "Effective coefficients", "Scale", study.interval]
    rows = [
        [term, part, f"{edf:.1f}", *scale]
        for (part, term), edf, scale in zip(
            terms.index, terms["edf"], words.cells(scales), strict=True
        )
    ]
    text = (
        "Each term's coefficients are shrunk towards zero: the smaller its scale, the more. A "
        "straight line has one effective coefficient."
    )
    if not study.bayesian:
        header.append("p-value")
        rows = [[*row, words.probability(p)] for row, p in zip(rows, terms["pvalue"], strict=True)]
        text += " The p-value tests that the term has no effect at all, not that it is straight."
    return [note(" ".join([text, *smooth_summary.at_zero(study.inferred)])), table(header, rows, 2)]


def _panel(study: Study, term: smooths.Term) -> Html:
    def draw(ax: Axes) -> None:
        curves.draw(study.inferred, term, study.level, study.cov, ax)
        if column := names.column_of(term.along or ""):
            ax.set_xlabel(literal(study.titled(study[column].name)))

    return svg.panel(draw, f"The term {term.title}", term.title)


def _correlogram(study: Study, by: str) -> Node:
    draw = partial(curves.draw_correlation, study.inferred, study.data, by, study.level, study.cov)
    caption = (
        f"The whole correlation that the model gives two rows, against their gap in "
        f"{words.name(by)}. The dots are what the residuals show. Both are averages over the same "
        "pairs of rows."
    )
    if study.likelihood.joint.has_two_scales:
        caption += " Both are of the latent scores."
    return svg.figure([svg.panel(draw, f"Correlation against the gap in {by}")], caption)


def section(study: Study) -> Node:
    """A table of the terms, a panel for each, and any smooth of a gap over the correlogram."""
    terms = list(smooths.terms_of(study.design))
    if not terms:
        return None
    captions = []
    if any(term.along for term in terms):
        captions.append(
            "Each curve has the other terms of its formula at their averages. Its band is the "
            f"{study.interval} at each point, and not for the whole curve at once. The marks along "
            "the bottom show where there are data."
        )
    if not all(term.along for term in terms):
        captions.append(f"Points are shrunk coefficients, each with its {study.interval}.")
    gaps = dict.fromkeys(term.gap_in for term in terms if term.gap_in)
    return [
        _table(study),
        svg.figure([_panel(study, term) for term in terms], " ".join(captions)),
        [attempt(partial(_correlogram, study, by), "The correlation") for by in gaps],
    ]
