"""How the rows of a cluster move together: in words, as a correlogram, and as a matrix."""

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes

from ..core.arrays import Floats, Ints
from ..core.subsample import shuffled
from ..drawing.marks import literal
from ..inference import correlation_scales
from ..inference.cell_means import averages, with_errors
from ..inference.matrices import correlations_of
from . import pair_sets, svg, words
from .markup import Html, Node, attempt, note, tag
from .pair_sets import PairSets
from .study import Study

_MOST_SENTENCES = 3
_MOST_ROWS = 10
# The correlation of two responses under a copula is an integral; so many pairs stand for a set.
_INTEGRATED = 200
# Correlations are kept this far inside ±1, where Fisher's z is infinite.
_EDGE = 1e-12
# Correlations that differ by less than this are ones that the model makes equal.
_SAME_CORRELATION = 1e-9


def _bands(study: Study, sets: PairSets, chosen: list[int]) -> list[list[float]]:
    """The mean correlation of some sets; then, on Fisher's z, the last less the first."""
    keep = np.isin(sets.place, chosen)
    rho = correlations_of(study.sample.likelihood, sets.a[keep], sets.b[keep])
    place = np.searchsorted(chosen, sets.place[keep])

    def values(phi: Floats) -> Floats:
        z = np.arctanh(averages(rho(phi), place).clip(-1 + _EDGE, 1 - _EDGE))
        return np.append(z, z[-1] - z[0])

    band = study.inferred.band(values, study.level, study.cov)
    return list(np.tanh(band).round(9).T.tolist())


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
    if len(chosen) > 2 or not change[1] < 0 < change[2]:
        return text
    return f"{text} Which is the higher is uncertain."


def sentences(study: Study) -> list[str]:
    """A sentence for each of the first few columns that the correlation depends on."""
    subject = f"two rows of the same {study.clusters}"
    if not study.design.correlated:
        return [f"The model takes {subject} to be independent."]
    a, b = study.sample.pairs()
    rho = correlations_of(study.sample.likelihood, a, b)(study.inferred.phi)
    scores = study.likelihood.joint.has_two_scales
    if scores:
        subject = f"the latent scores of {subject}"
    constant = bool(np.ptp(rho) < _SAME_CORRELATION)
    divisions = [] if constant else pair_sets.of_the_model(study)[:_MOST_SENTENCES]
    texts = [_sentence(study, sets, "they" if i else subject) for i, sets in enumerate(divisions)]
    if not texts:
        mean = study.estimate(_bands(study, PairSets(a, b, 0 * a, [""]), [0])[0])
        span = f"{rho.min():z.2f} to {rho.max():z.2f}".replace("-", "−")
        texts = [
            f"Under the model, {subject} are correlated {mean}, the same for every pair."
            if constant
            else f"Under the model, {subject} are correlated on average {mean}, and from {span}."
        ]
    if scores:
        mean = words.signed(_of_responses(study, a, b, 0 * a)[0], "z.2f")
        texts.append(f"The responses themselves are correlated about {mean} on average.")
    if not (constant or study.sample.every_pair):
        texts.append("These averages are over a sample of pairs.")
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


def _correlogram(study: Study) -> Node:
    if study.time is None or not study.time.varies:
        return note("No column of the model orders a cluster's rows, so there is no correlogram.")
    sets = pair_sets.by_gap(study, study.time)
    e = study.margins.standard[study.sample.rows]
    a, b, place, _, gap, axis = sets
    assert gap is not None
    observed, reach = estimated(e[a], e[b], place, study.sample.likelihood.layout.cluster[a])
    x = averages(gap, place)
    fitted = _of_responses(study, a, b, place)

    def draw(ax: Axes) -> None:
        ax.axhline(0, color=svg.FAINT, linewidth=0.8)
        svg.observed_and_fitted(ax, x, observed, reach, fitted)
        ax.set(xlabel=literal(axis), ylabel="correlation")
        if x[0] > 0 and x[-1] > 200 * x[0]:
            ax.set_xscale("log")
            ax.xaxis.set(major_formatter="{x:g}", minor_formatter=ticker.NullFormatter())
        elif (x % 1 == 0).all():
            ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))

    caption = (
        "The correlogram: the correlation between the standardized residuals of two rows of a "
        "cluster, by how far apart they are. If the model suits the data, the line passes through "
        "nearly all the bars. Neighbouring dots tend to stray together."
    )
    if study.likelihood.joint.has_two_scales:
        caption += " Both are of the responses, not the latent scores."
    if not study.sample.every_pair:
        caption += " It uses a sample of the pairs."
    keys = [("dot", "observed ± 2 standard errors"), ("line", "fitted")]
    return svg.figure([svg.panel(draw, f"Correlation against the {axis}")], caption, keys)


def _cell(value: float) -> Html:
    if np.isnan(value):
        return tag("td", "1", class_="one")
    colour = colors.to_hex(colormaps["RdBu_r"](0.5 + 0.27 * value))  # pale enough for black text
    return tag("td", words.signed(value, "z.2f"), style=f"background:{colour}")


def _matrix(study: Study) -> Node:
    sample = study.sample
    time = study.time
    layout = study.sample.likelihood.layout
    cluster = int(np.argmin(np.abs(layout.sizes - _MOST_ROWS) + 1e6 * (layout.sizes < 2)))
    rows = np.arange(*layout.row_start[cluster : cluster + 2])
    position = study.design.positions[sample.rows[rows]]
    keys = time.place[sample.rows[rows]] if time else position
    order = np.lexsort((position, keys))[:_MOST_ROWS]
    rows = rows[order]
    j, k = np.triu_indices(len(rows), 1)
    matrix = np.full((len(rows), len(rows)), np.nan)
    rho = correlations_of(sample.likelihood, rows[j], rows[k])(study.inferred.phi)
    matrix[j, k] = matrix[k, j] = rho
    if time:
        labels = [time.label(level) for level in keys[order]]
    else:
        labels = list(map(str, study.data.index[position[order]]))
    head = tag("tr", (tag("th", text) for text in [time.name if time else "row", *labels]))
    body = (
        tag("tr", tag("th", text), map(_cell, row))
        for text, row in zip(labels, matrix, strict=True)
    )
    name = study.cluster_name(int(study.likelihood.layout.cluster[sample.rows[rows[0]]]))
    which = (
        "the rows" if len(rows) == len(keys) else f"the first {len(rows)} of the {len(keys):,} rows"
    )
    caption = (
        f"The fitted {correlation_scales.named(study.likelihood)}s between {which} of "
        f"{study.clusters} {name}. Red is positive and blue negative. Other clusters may differ."
    )
    grid = tag("div", tag("table", head, body, class_="heat"), class_="scroll")
    return tag("figure", grid, tag("figcaption", caption))


def section(study: Study) -> Node:
    """The correlogram, and one cluster's matrix."""
    if study.likelihood.layout.sizes.max() < 2:
        return None
    matrix = attempt(lambda: _matrix(study), "The matrix") if study.design.correlated else None
    return [attempt(lambda: _correlogram(study), "The correlogram"), matrix]
