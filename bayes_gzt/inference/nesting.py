"""Whether two fits use the same data, and whether one model lies within the other.

Both are judged by content: by the values of the rows and the spans of the design matrices.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints, first_alike, pairs_within, ranks, run_starts
from ..core.parameters import Block
from ..design.design import Design
from ..design.language import names
from ..estimation.shards import shards_of
from .fitted import Fitted
from .groups import uses_clusters

# For each of two designs, its rows or its stored pairs, in an order in which they match.
type Orders = tuple[Ints, Ints]

# Two ways of computing one response may differ by this share, through rounding.
_SAME_RESPONSE = 1e-12
# A column lies in a span if no more than this share of its length is outside.
IN_SPAN = 1e-6


def _on_selection(design: Design, values: Floats) -> Floats:
    """Values (..., N) for the rows of the selection, zero where there is no response."""
    padded = np.zeros((*values.shape[:-1], len(design.selection.positions)))
    padded[..., design.arrangement.rows] = values
    return padded


def likelihood_rows(design: Design, order: Ints) -> Ints:
    """The likelihood's row for each of some places in the selection that have a response."""
    place = np.full(len(design.selection.observed), -1)
    place[design.arrangement.rows] = np.arange(len(design.arrangement.rows))
    return place[order][place[order] >= 0]


def _content_order(design: Design, columns: list[str]) -> Ints:
    """An order of the selection that depends only on the responses and these columns."""
    values = {name: design.scope.values[names.token(name)] for name in columns}
    frame = pd.DataFrame({"": _on_selection(design, design.likelihood.y), **values})
    return np.argsort(pd.util.hash_pandas_object(frame, index=False).to_numpy(), kind="stable")


def _same_on_rows(a: Design, b: Design, orders: Orders, of_a: Floats, of_b: Floats) -> bool:
    return np.array_equal(_on_selection(a, of_a)[orders[0]], _on_selection(b, of_b)[orders[1]])


def same_known(a: Design, b: Design, orders: Orders) -> bool:
    """Whether matching rows have the same trials, or the same censoring."""
    if a.likelihood.known is None or b.likelihood.known is None:
        return a.likelihood.known is b.likelihood.known
    return _same_on_rows(a, b, orders, a.likelihood.known, b.likelihood.known)


def _check_same_measure(a: Design, b: Design, orders: Orders) -> None:
    """Refuse two fits of which one has a density where the other has a probability."""
    likelihoods = a.likelihood, b.likelihood
    exact = (model.family.exact(model.y, model.known).astype(float) for model in likelihoods)
    censored = a.spec.censored and b.spec.censored
    if not _same_on_rows(a, b, orders, *exact) or (censored and not same_known(a, b, orders)):
        raise ValueError(
            "One fit gives a density where the other gives a probability, as when only one is of "
            "counts, or they are censored differently. Their likelihoods cannot be compared."
        )


def check_same_size(a: Design, b: Design) -> None:
    """Refuse designs with different numbers of rows."""
    sizes = [shards_of(design).n_obs for design in (a, b)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"The fits use different rows ({sizes[0]:,} and {sizes[1]:,}), often because one has a "
            "term with missing values. Make the smaller model with update() from the larger."
        )


def align(a: Design, b: Design, observed_only: bool = False, any_clusters: bool = False) -> Orders:
    """Matching rows of two selections, or an error that says how the data differ."""
    check_same_size(a, b)
    # Under visits= it makes no difference whether a missed visit has a row.
    observed_only = observed_only or bool(a.encoder.schedule or b.encoder.schedule)
    if not observed_only and len(a.selection.positions) != len(b.selection.positions):
        raise ValueError(
            "The fits keep different rows without a response; use the same missing mode in both."
        )
    shared = [name for name in a.usage.columns if name in b.usage.columns]
    problem = "The fits have different responses, or use different rows."
    # In the order given; then sorted by content; then so again, in case the clusters were renamed.
    for keys in (None, shared, [name for name in shared if name not in a.spec.cluster]):
        orders = []
        responses = []
        clusters = []
        for design in (a, b):
            rows = design.selection
            order = np.arange(len(rows.cluster)) if keys is None else _content_order(design, keys)
            orders.append(order[rows.observed[order]] if observed_only else order)
            y = np.where(rows.observed, _on_selection(design, design.likelihood.y), np.nan)
            responses.append(y[orders[-1]])
            clusters.append(pd.factorize(rows.cluster[orders[-1]])[0])
        if np.allclose(responses[0], responses[1], rtol=_SAME_RESPONSE, atol=0, equal_nan=True):
            if any_clusters or np.array_equal(*clusters):
                _check_same_measure(a, b, (orders[0], orders[1]))
                return orders[0], orders[1]
            problem = "The fits put the rows in different clusters."
    raise ValueError(f"{problem} Their likelihoods cannot be compared.")


def may_differ_in_clusters(a: Design, b: Design) -> bool:
    """Whether random terms group the rows, and one model has no other use for its clusters."""
    models = a.likelihood, b.likelihood
    return any(model.random for model in models) and not all(map(uses_clusters, models))


def matching_clusters(a: Design, b: Design) -> Ints:
    """For each cluster of the first design, its place among the identifiers of the second."""
    rows, matching_rows = align(a, b, observed_only=True)
    leaders = np.unique(a.selection.cluster[rows], return_index=True)[1]
    return b.selection.cluster[matching_rows[leaders]]


class _Places(NamedTuple):
    """The places in a design's matrices, in an order that another design can share."""

    cluster: Ints  # codes in the order of first appearance
    pattern: Ints
    row_class: Ints
    missed: list[str] | None  # the visits of the last ones; None if empty rows are left unmatched


def _places(design: Design, order: Ints) -> _Places:
    """Some rows of the selection, followed by the missed visits."""
    placed = design.arrangement
    schedule = design.encoder.schedule
    cluster = placed.row_cluster[order]
    row_class = placed.row_class[order]
    missed: list[str] | None = [] if len(order) == len(placed.row_class) else None
    if schedule and placed.missed:
        visits = np.array(list(map(str, schedule.visits)))[placed.missed.visit]
        first_row = np.unique(cluster, return_index=True)[1]
        last = np.lexsort((visits, first_row[placed.missed.cluster]))
        cluster = np.append(cluster, placed.missed.cluster[last])
        row_class = np.append(row_class, placed.missed.row_class[last])
        missed = list(visits[last])
    pattern = design.likelihood.layout.pattern[cluster]
    return _Places(pd.factorize(cluster)[0], pattern, row_class, missed)


def _same_places(a: _Places, b: _Places) -> bool:
    return a.missed is not None and a.missed == b.missed and np.array_equal(a.cluster, b.cluster)


def judged_by_terms(a: Design, b: Design, orders: Orders) -> bool:
    """Whether the spans of the terms settle nesting: both regress log R over the same places."""
    if any(design.likelihood.covariance.structure or design.likelihood.random for design in (a, b)):
        return False
    if not (a.correlated and b.correlated):
        return True
    return _same_places(_places(a, orders[0]), _places(b, orders[1]))


def differences(a: Design, b: Design) -> str:
    """A sentence on the arguments, other than formulas, that may keep two fits from nesting."""
    arguments = [f"{n}=" for n in ("visits", "weights") if getattr(a.spec, n) != getattr(b.spec, n)]
    return f" They differ in {' and '.join(arguments)}." if arguments else ""


def _matching_pairs(a: Design, b: Design, orders: Orders) -> Orders:
    """Where each of two layouts stores the same pairs of rows.

    Of pairs that neither layout tells apart, only one is given.
    """
    places = _places(a, orders[0]), _places(b, orders[1])
    # Where one model has no correlation, and so no places for missed visits, the rows suffice.
    shared = slice(None if _same_places(*places) else len(orders[0]))
    sides = [
        (d.likelihood.layout, p.pattern[shared], p.row_class[shared])
        for d, p in zip((a, b), places, strict=True)
    ]
    cluster = places[0].cluster[shared]
    classes = ranks(cluster, sides[0][2], sides[1][2])  # of rows that neither model tells apart
    _, rows, counts = np.unique(classes, return_index=True, return_counts=True)
    starts = run_starts(cluster[rows])
    marks = [counts, *(values[rows] for side in sides for values in side[1:])]
    leaders = np.unique(first_alike(starts, marks))
    k, j, _ = pairs_within(starts[leaders], np.diff(starts)[leaders])
    real = (k != j) | (counts[k] > 1)
    first, second = rows[k[real]], rows[j[real]]
    in_a, in_b = (
        layout.stored(pattern[first], row_class[first], row_class[second])
        for layout, pattern, row_class in sides
    )
    return in_a, in_b


def matching(a: Design, b: Design, orders: Orders, part: Block) -> Orders:
    """The matching rows of a part's matrices, or for the correlation their matching pairs."""
    return _matching_pairs(a, b, orders) if part == "correlation" else orders


def columns(design: Design, part: Block, chosen: Ints) -> Floats:
    """A part's working columns, at some rows or stored pairs."""
    likelihood = design.likelihood
    if part == "correlation":
        return likelihood.layout.w[chosen]
    on_rows = likelihood.covariance.z if part == "variance" else likelihood.designs[part]
    return _on_selection(design, on_rows).T[chosen]


def _reachable(fit: Fitted, part: Block, chosen: Ints) -> tuple[Floats, Floats]:
    """The origin and the columns of a part's linear predictor, without its shared coefficients."""
    design = fit.design
    likelihood = design.likelihood
    subspace = fit.searched.pinning(~likelihood.ordinary, np.zeros(likelihood.size))
    place = design.blocks[part]
    matrix = columns(design, part, chosen)
    origin = matrix @ subspace.origin[place]
    basis = subspace.basis[place]
    if part in ("mean", "variance"):
        offset = likelihood.offset if part == "mean" else likelihood.covariance.offset
        origin += _on_selection(design, offset)[chosen]
    return origin, matrix @ basis[:, basis.any(0)]


def _within(small: Fitted, large: Fitted, part: Block, orders: Orders) -> bool:
    """Whether the large model can give every value of the small one's predictor of a part."""
    chosen = matching(small.design, large.design, orders, part)
    origin, small_span = _reachable(small, part, chosen[0])
    large_origin, span = _reachable(large, part, chosen[1])
    wanted = np.column_stack([small_span, origin - large_origin])
    sizes = np.linalg.norm(
        np.column_stack([small_span, np.abs(origin) + np.abs(large_origin)]), axis=0
    )
    return _in_span(wanted, span, sizes)


def _in_span(wanted: Floats, span: Floats, sizes: Floats) -> bool:
    """Whether what some columns have outside a span is negligible beside their `sizes`."""
    q = np.linalg.qr(span)[0]
    return bool((np.linalg.norm(wanted - q @ (q.T @ wanted), axis=0) <= IN_SPAN * sizes).all())


def has_free_level(fit: Fitted, part: Block) -> bool:
    """Whether a part's predictor can move by the same amount in every row."""
    span = _reachable(fit, part, fit.design.arrangement.rows)[1]
    ones = np.ones((len(span), 1))
    return _in_span(ones, span, np.linalg.norm(ones, axis=0))


def part_outside(small: Fitted, large: Fitted, orders: Orders) -> str | None:
    """The first part whose ordinary terms can do more in the small model than in the large one.

    Unless `judged_by_terms`, `embedding` judges the variance and the correlation. The large model
    must have every part that the small one has.
    """
    by_terms = judged_by_terms(small.design, large.design, orders)
    parts = small.design.formulas if by_terms else small.design.likelihood.designs
    return next((part for part in parts if not _within(small, large, part, orders)), None)


def same_mean(a: Fitted, b: Fitted) -> bool:
    """Whether the ordinary terms of two fits on the same data allow the same means."""
    orders = align(a.design, b.design, observed_only=True, any_clusters=True)
    return _within(a, b, "mean", orders) and _within(b, a, "mean", (orders[1], orders[0]))
