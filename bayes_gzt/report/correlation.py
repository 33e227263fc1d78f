"""How the rows of a cluster move together: in words, as a correlogram, and as a matrix.

Pairs of rows are averaged in sets that a reader can name: by their gap, or by what they share.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes

from ..core.arrays import Floats, Ints, ranks
from ..core.subsample import shuffled
from ..design.language import names
from ..drawing.marks import literal
from ..inference import correlation_scales, gaps
from ..inference.cell_means import averages, with_errors
from ..inference.groups import random_parts
from ..inference.matrices import correlations_of
from . import svg, terms, words
from .markup import Html, Node, attempt, tag
from .study import Study
from .variables import Variable

_MOST_GAPS = 20
_BINS = 10
_MOST_LEVELS = 4

_MOST_SENTENCES = 3
_MOST_PANELS = 4
_MOST_ROWS = 10
# The correlation of two responses under a copula is an integral; so many pairs stand for a set.
_INTEGRATED = 200
_QUANTILES = 24
# Correlations are kept this far inside ±1, where Fisher's z is infinite.
_EDGE = 1e-12
# Correlations that differ by less than this are ones that the model makes equal.
_SAME_CORRELATION = 1e-9


class PairSets(NamedTuple):
    """Pairs of the sample's rows, each in one set."""

    a: Ints
    b: Ints
    place: Ints
    phrases: list[str]  # that end "two rows are correlated ..."
    gap: Floats | None = None
    axis: str = ""
    labels: tuple[str, ...] = ()  # of the sets along the axis, if they are not gaps
    ranked: bool = False  # whether the model's form decides which set has the higher correlation


def _coordinates(study: Study, column: Variable) -> list[Variable]:
    """The column, or all those over which a structure measures one distance."""
    formula = study.design.formulas["correlation"]
    labels = formula.columns_by_use()[0]
    named = [
        study[name] for name in names.columns_in(formula.structure or "") if name not in labels
    ]
    return named if column in named and all(other.numeric for other in named) else [column]


def by_gap(study: Study, column: Variable) -> PairSets:
    """Pairs in sets by their gap in a column, closest first. Labels are a step apart in order."""
    columns = _coordinates(study, column)
    places = np.array([axis.coordinates[axis.place[study.sample.rows]] for axis in columns])
    a, b = study.sample.pairs(places[0] if len(columns) == 1 else None)
    gap = gaps.without_rounding_error(np.linalg.norm(places[:, a] - places[:, b], axis=0))
    codes = gaps.strata(gap, _BINS)[0] if len(np.unique(gap)) > _MOST_GAPS else gap
    if np.mean(gap == gap.min()) > 0.01:  # neighbours in a regular series have a set of their own
        codes = np.where(gap == gap.min(), -1, codes)
    place = np.unique(codes, return_inverse=True)[1]
    name = words.series([words.name(axis.name) for axis in columns])
    unit = study.unit(column.name) if column.numeric else " levels"
    phrases = []
    for in_set in (gap[place == i] for i in range(place.max() + 1)):
        low, high = (f"{float(f'{value:.3g}'):g}" for value in (in_set.min(), in_set.max()))
        span = words.amount(low if low == high else f"{low} to {high}", unit)
        phrases.append(f"when {span} apart in {name}" if in_set.any() else f"at the same {name}")
    return PairSets(a, b, place, phrases, gap, f"gap in {name}{words.bracketed(unit)}")


def _by_level(study: Study, column: Variable) -> PairSets | None:
    """Pairs by whether they share a column; or if all do, by its level or side of the median."""
    a, b = study.sample.pairs()
    level = column.place[study.sample.rows]
    name = words.name(column.name)
    if column.varies:
        keys = level[a] != level[b]
        phrases = [f"when they share {name}", f"when they differ in {name}"]
        labels = ["the same", "different"]
    elif column.count <= _MOST_LEVELS:
        keys = level[a]
        phrases = [f"where {column.equals(i)}" for i in range(column.count)]
        labels = list(map(column.label, range(column.count)))
    elif column.numeric and column.name not in study.design.usage.labels:
        keys = level[a] > column.typical
        middle = column.label(column.typical)
        phrases = [f"where {name} is at most {middle}", f"where {name} is above {middle}"]
        labels = [f"at most {middle}", f"above {middle}"]
    else:
        return None
    present, place = np.unique(keys.astype(int), return_inverse=True)
    shown = tuple(labels[key] for key in present)
    only_groups = column.name not in study.design.usage.valued
    return PairSets(a, b, place, [phrases[key] for key in present], None, name, shown, only_groups)


def _columns(study: Study) -> list[Variable]:
    """Those that the correlation of two rows depends on, with time first."""
    formulas = study.design.formulas
    named = [*(column.name for column in study.columns_of("correlation")), *study.slopes]
    of_rows = (formulas[part] for part in ("mean", "zero") if part in formulas)
    named += names.columns_in(" ".join(code for formula in of_rows for code in formula.groups))
    # Beside a random term, a changing residual variance changes the correlation too.
    if formulas["mean"].random:
        named += [column.name for column in study.columns_of("variance")]
    columns = [
        study[name] for name in dict.fromkeys(named) if name not in study.design.spec.cluster
    ]
    return sorted(columns, key=lambda column: not study.is_time(column))


def _has_gaps(study: Study, column: Variable) -> bool:
    """Whether two rows are some distance apart in a column, and not only alike or different."""
    labels = study.design.usage.labels
    measured = column.numeric and column.count > 2 and column.name not in labels
    return column.varies and (study.is_time(column) or measured)


def _divisions(study: Study, columns: list[Variable]) -> list[PairSets]:
    """A division of the pairs for each of some columns."""
    divisions = []
    taken = set[Variable]()
    for column in columns:
        if column in taken:
            continue
        if _has_gaps(study, column):
            sets: PairSets | None = by_gap(study, column)
            taken.update(_coordinates(study, column))
        else:
            sets = _by_level(study, column)
        if sets and len(sets.phrases) > 1:
            divisions.append(sets)
    return divisions


def _representatives(study: Study, sets: PairSets) -> Ints:
    """For each set, a few pairs at evenly spaced quantiles of its fitted correlations.

    In a mixed model each correlation is an integral, and an interval needs many of each.
    """
    rho = correlations_of(study.sample.likelihood, sets.a, sets.b)(study.inferred.phi)
    order = np.argsort(rho, kind="stable")
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    in_sets = (order[sets.place[order] == i] for i in range(sets.place.max() + 1))
    return np.concatenate([own[(shares * len(own)).astype(int)] for own in in_sets])


def _bands(study: Study, sets: PairSets, chosen: list[int]) -> list[list[float]]:
    """The mean correlation of some sets; then, on Fisher's z, the last less the first."""
    keep = _representatives(study, sets) if study.likelihood.mixed else np.arange(len(sets.place))
    keep = keep[np.isin(sets.place[keep], chosen)]
    rho = correlations_of(study.sample.likelihood, sets.a[keep], sets.b[keep])
    place = np.searchsorted(chosen, sets.place[keep])

    def values(phi: Floats) -> Floats:
        z = np.arctanh(averages(rho(phi), place).clip(-1 + _EDGE, 1 - _EDGE))
        return np.append(z, z[-1] - z[0])

    band = study.inferred.band(values, study.level, study.cov)
    *bands, change = np.tanh(band).round(9).T.tolist()
    means = averages(rho(study.inferred.phi), place)
    return [*(study.as_component(mean) or b for mean, b in zip(means, bands, strict=True)), change]


def _of_responses(study: Study, a: Ints, b: Ints, place: Ints) -> Floats:
    """The mean correlation that the model gives the responses themselves, in each set."""
    likelihood = study.sample.likelihood
    phi = study.inferred.phi
    if not study.design.correlated:
        return np.zeros(place.max() + 1)
    if not likelihood.joint.has_two_scales:
        return averages(correlations_of(likelihood, a, b)(phi), place)
    order = shuffled(len(a))
    kept = np.concatenate([order[place[order] == i][:_INTEGRATED] for i in range(place.max() + 1)])
    rho = correlations_of(likelihood, a[kept], b[kept])(phi)
    return averages(
        correlation_scales.observed(likelihood, phi, a[kept], b[kept], rho), place[kept]
    )


def _sentence(study: Study, sets: PairSets, subject: str) -> str:
    count = len(sets.phrases)
    chosen = list(range(count)) if sets.gap is None else [0, count - 1]
    *bands, change = _bands(study, sets, chosen)
    clauses = [
        f"{study.estimate(band)} {sets.phrases[i]}" for i, band in zip(chosen, bands, strict=True)
    ]
    text = f"Under the model, {subject} are correlated on average {words.series(clauses)}."
    if sets.ranked or len(chosen) > 2 or not change[1] < 0 < change[2]:
        return text
    return f"{text} Which is the higher is uncertain."


def sentences(study: Study) -> list[str]:
    """A sentence for each of the first few columns that the correlation depends on."""
    subject = f"two rows of the same {study.clusters}"
    if not study.design.correlated:
        given = ", given the random effects" if study.groupings else ""
        return [f"The model takes {subject} to be independent{given}."]
    a, b = study.sample.pairs()
    rho = correlations_of(study.sample.likelihood, a, b)(study.inferred.phi)
    scores = study.likelihood.joint.has_two_scales
    if scores:
        subject = f"the latent scores of {subject}"
    constant = bool(np.ptp(rho) < _SAME_CORRELATION)
    divisions = [] if constant else _divisions(study, _columns(study))[:_MOST_SENTENCES]
    texts = [_sentence(study, sets, "they" if i else subject) for i, sets in enumerate(divisions)]
    if not texts:
        mean = study.estimate(_bands(study, PairSets(a, b, 0 * a, [""]), [0])[0])
        span = f"{rho.min():z.2f} to {rho.max():z.2f}".replace("-", "−")
        alike = "the same for every pair" if rho.any() else "which is an estimate on the boundary"
        if random_parts(study.likelihood) & {"variance", "correlation"}:
            alike = "on average over the groups, which each have their own"
        texts = [
            f"Under the model, {subject} are correlated {mean}, {alike}."
            if constant
            else f"Under the model, {subject} are correlated on average {mean}, and from {span}."
        ]
    if scores:
        mean = words.signed(_of_responses(study, a, b, 0 * a)[0], "z.2f")
        texts.append(f"The responses themselves are correlated about {mean} on average.")
    if not constant and (study.likelihood.mixed or not study.sample.every_pair):
        texts.append("These averages are over a sample of pairs.")
    if shared := [terms.grouping(t.formula.group) for t in study.design.encoder.random if t.spans]:
        factors = words.series(dict.fromkeys(shared), "or")
        texts.append(f"Rows that differ in {study.clusters} are related if they share {factors}.")
    return texts


def estimated(first: Floats, second: Floats, place: Ints, cluster: Ints) -> tuple[Floats, Floats]:
    """Each set's correlation of residuals, and how far its bar of ±2 se (on Fisher's z) reaches."""
    products = first * second
    squares = (first**2 + second**2) / 2
    size = averages(squares, place)
    r = (averages(products, place) / size).clip(-1 + _EDGE, 1 - _EDGE)
    se = with_errors(products - r[place] * squares, place, cluster)[1] / size
    limits = np.tanh(np.arctanh(r) + np.outer([-2, 2], se / (1 - r**2)))
    return r, np.abs(limits - r)


def _draw(study: Study, sets: PairSets, ax: Axes) -> None:
    a, b, place = sets[:3]
    e = study.margins.standard[study.sample.rows]
    observed, reach = estimated(e[a], e[b], place, study.sample.likelihood.layout.cluster[a])
    fitted = _of_responses(study, a, b, place)
    x = np.arange(float(len(fitted))) if sets.gap is None else averages(sets.gap, place)
    ax.axhline(0, color=svg.FAINT, linewidth=0.8)
    svg.observed_and_fitted(ax, x, observed, reach, fitted)
    ax.set(xlabel=literal(sets.axis), ylabel="correlation")
    if sets.gap is None:
        svg.label_places(ax, x, sets.labels)
        ax.set_xlim(-0.5, x[-1] + 0.5)
    elif x[0] > 0 and x[-1] > 200 * x[0]:
        ax.set_xscale("log")
        ax.xaxis.set(major_formatter="{x:g}", minor_formatter=ticker.NullFormatter())
    elif (x % 1 == 0).all():
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))


def _with_time(study: Study) -> list[Variable]:
    """The `_columns`, and time, along which a correlation often changes though the model's not."""
    columns = _columns(study)
    if study.time is None or any(map(study.is_time, columns)):
        return columns
    return [study.time, *columns]


def _correlograms(study: Study) -> Node:
    divisions = _divisions(study, _with_time(study))[:_MOST_PANELS]
    if not divisions:
        return None
    caption = (
        f"The correlation between the standardized residuals of two rows of one {study.clusters}. "
        "If the model suits the data, the line passes through nearly all the bars. Neighbouring "
        "dots tend to stray together."
    )
    if study.likelihood.joint.has_two_scales:
        caption += " Both are of the responses, not the latent scores."
    if not study.sample.every_pair:
        caption += " It uses a sample of the pairs."
    if study.likelihood.spans:
        caption += " The bars ignore the groups that clusters share, so they may be too short."
    drawn = [
        svg.panel(partial(_draw, study, sets), f"Correlation against the {sets.axis}")
        for sets in divisions
    ]
    return svg.figure(drawn, caption, svg.OBSERVED_AND_FITTED)


def _cell(value: float) -> Html:
    if np.isnan(value):
        return tag("td", "1", class_="one")
    colour = colors.to_hex(colormaps["RdBu_r"](0.5 + 0.27 * value))  # pale enough for black text
    return tag("td", words.signed(value, "z.2f"), style=f"background:{colour}")


def _telling_cluster(study: Study, groups: list[Variable]) -> int:
    """One of the sample that is about as large as can be shown, and best, has several groups."""
    layout = study.sample.likelihood.layout
    cell = ranks(layout.cluster, *(group.place[study.sample.rows] for group in groups))
    cells = np.bincount(layout.cluster[np.unique(cell, return_index=True)[1]])
    divided = (cells > 1) & (cells < layout.sizes)
    return int(np.lexsort((np.abs(layout.sizes - _MOST_ROWS), ~divided, layout.sizes < 2))[0])


def _matrix(study: Study) -> Node:
    """One cluster's correlations, with its rows in the order of their groups and then of time."""
    sample = study.sample
    columns = [column for column in _with_time(study) if column.varies]
    groups = [column for column in columns if not _has_gaps(study, column)][:2]
    keys = [*groups, *[column for column in columns if _has_gaps(study, column)][:1]]
    cluster = _telling_cluster(study, groups)
    members = np.arange(*sample.likelihood.layout.row_start[cluster : cluster + 2])
    places = [key.place[sample.rows[members]] for key in keys]
    order = np.lexsort((study.design.positions[sample.rows[members]], *places[::-1]))
    rows = members[order[:_MOST_ROWS]]
    j, k = np.triu_indices(len(rows), 1)
    rho = correlations_of(sample.likelihood, rows[j], rows[k])(study.inferred.phi)
    if not keys or np.ptp(rho) < _SAME_CORRELATION:  # the findings have the one number
        return None
    matrix = np.full((len(rows), len(rows)), np.nan)
    matrix[j, k] = matrix[k, j] = rho
    labels = [", ".join(key.label(key.place[row]) for key in keys) for row in sample.rows[rows]]
    corner = ", ".join(key.name for key in keys)
    head = tag("tr", (tag("th", text) for text in [corner, *labels]))
    body = (
        tag("tr", tag("th", text), map(_cell, row))
        for text, row in zip(labels, matrix, strict=True)
    )
    name = study.cluster_name(int(study.likelihood.layout.cluster[sample.rows[rows[0]]]))
    which = "the rows"
    if len(rows) < len(members):
        which = f"the first {len(rows)} of the {len(members):,} rows"
    caption = (
        f"The fitted {correlation_scales.named(study.likelihood)}s between {which} of "
        f"{study.clusters} {name}. Red is positive and blue negative. Other clusters may differ."
    )
    grid = tag("div", tag("table", head, body, class_="heat"), class_="scroll")
    return tag("figure", grid, tag("figcaption", caption))


def section(study: Study) -> Node:
    """The observed correlations beside the fitted ones, and one cluster's matrix."""
    if study.likelihood.layout.sizes.max() < 2:
        return None
    matrix = attempt(lambda: _matrix(study), "The matrix") if study.design.correlated else None
    return [attempt(lambda: _correlograms(study), "The correlogram"), matrix]
