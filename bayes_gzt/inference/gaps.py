"""Pairs of rows by their gap in a column: the numbers behind correlograms and correlation plots."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Floats, Ints, first_alike, ranks
from ..core.subsample import sampled_pairs
from ..core.transform import lower_indices, transform
from ..design.data.columns import Column, is_missing, sortable
from ..design.data.order import arranged
from ..design.design import Design
from ..design.evaluation.scope import Scope, as_numbers
from ..design.language import names
from ..design.selection.rows import scope_of
from ..likelihood.likelihood import evaluating
from ..runtime.errors import warn, whole_number
from . import correlation_scales
from .matrices import correlations_of

# Past this many pairs, large clusters are represented by a random sample of their rows.
_MOST_PAIRS = 3_000_000
# Up to so many distinct gaps are a stratum each; more are cut into so many bins.
_MOST_DISTINCT = 12
_AUTOMATIC_BINS = 5


class Pairs(NamedTuple):
    """Pairs of the likelihood's rows."""

    a: Ints
    b: Ints
    group: Ints  # their cluster, or their group within it
    gap: Floats


def column_on_rows(design: Design, data: pd.DataFrame, name: str) -> tuple[Column, Scope]:
    """Any column of the user's frame, on the likelihood's rows, with its labels in order."""
    exact = {name} - set(design.usage.covariates) | design.usage.exact
    scope = scope_of(data, [name], exact).take(design.positions)
    return arranged(scope.values[names.token(name)], design.order_of(data, name)), scope


def _numbers(design: Design, data: pd.DataFrame, name: str) -> tuple[Floats, Flags]:
    """A column as numbers on the likelihood's rows, and where it is not missing."""
    column, scope = column_on_rows(design, data, name)
    known = ~is_missing(column)
    values = np.zeros(scope.size)
    values[known] = as_numbers(
        column[known], f"A gap in {name}", scope.take(np.flatnonzero(known)), names.token(name)
    )
    return values, known


def pairs_of(design: Design, data: pd.DataFrame, by: str, within: str | None = None) -> Pairs:
    """The pairs of rows in a cluster (and in one level of `within`) for which `by` is known."""
    layout = design.likelihood.layout
    values, known = _numbers(design, data, by)
    cluster = layout.cluster
    group = cluster
    if within is not None:
        labels = column_on_rows(design, data, within)[0]
        known &= ~is_missing(labels)
        group = ranks(cluster, sortable(labels))
    a, b, most = sampled_pairs(np.flatnonzero(known), group, _MOST_PAIRS)
    if most:
        warn(
            f"There are too many pairs to use all; each cluster gave at most {most} rows, "
            "at random."
        )
    if not len(a):
        raise ValueError(f"No two rows of a cluster both have {by!r}, so there is no gap to show.")
    return Pairs(a, b, group[a], np.abs(values[a] - values[b]))


def without_rounding_error(gap: Floats) -> Floats:
    """Gaps to nine digits of the largest, so that those which should be equal are."""
    return np.round(gap, 9 - int(np.ceil(np.log10(gap.max() or 1))))


def strata(gap: Floats, bins: int | Sequence[float] | None) -> tuple[Ints, list[str]]:
    """Each gap's stratum (−1 if it has none), and the strata's names.

    By default a few distinct gaps are a stratum each, and many are cut at their quintiles.
    """
    rounded = without_rounding_error(gap)
    distinct, codes = np.unique(rounded, return_inverse=True)
    if bins is None or np.isscalar(bins):
        if len(distinct) <= (_MOST_DISTINCT if bins is None else 1):
            return codes, [f"{value:.4g}" for value in distinct]
        count = whole_number("bins", _AUTOMATIC_BINS if bins is None else bins)
        edges = np.unique(np.quantile(rounded, np.linspace(0, 1, count + 1), method="lower"))
    else:
        edges = np.asarray(bins, dtype=float)
        if len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise ValueError(
                f"bins must be a count, or at least two increasing edges; got {bins!r}."
            )
    codes = np.asarray(pd.cut(rounded, edges, labels=False, include_lowest=True))
    if np.isnan(codes).all():
        raise ValueError(
            f"No gap lies within the bins; gaps run from {gap.min():.4g} to {gap.max():.4g}."
        )
    labels = [
        f"{'(' if i else '['}{edges[i]:.4g}, {edges[i + 1]:.4g}]" for i in range(len(edges) - 1)
    ]
    return np.nan_to_num(codes, nan=-1).astype(np.int64), labels


def mean_products(
    design: Design,
    phi: Floats,
    e: Floats,
    pairs: Pairs,
    bins: int | Sequence[float] | None,
    observed: bool = False,
) -> tuple[pd.DataFrame, list[Floats]]:
    """The table of strata, and in each the clusters' mean products of residuals e.

    For a copula family they are on the latent scale, unless `observed`.
    """
    codes, labels = strata(pairs.gap, bins)
    by_pair = pd.DataFrame({"stratum": codes, "group": pairs.group, "gap": pairs.gap})
    likelihood = design.likelihood
    a, b = pairs.a, pairs.b
    products = e[a] * e[b]
    rho = correlations_of(likelihood, a, b)(phi)
    if observed:
        rho = correlation_scales.observed(likelihood, phi, a, b, rho)
    else:
        with evaluating():
            moments = likelihood.moments(phi)
            of_scores = likelihood.joint.score_products(likelihood.y, moments, (a, b), rho, codes)
        products = products if of_scores is None else of_scores
    by_pair["product"] = products
    by_pair["fitted"] = rho
    cells = by_pair[codes >= 0].groupby(["stratum", "group"])
    by_stratum = cells.mean().assign(pairs=cells.size()).groupby("stratum")
    grouped = by_stratum["product"]
    columns = {
        "gap": by_stratum["gap"].mean(),
        "clusters": by_stratum.size(),
        "pairs": by_stratum["pairs"].sum(),
        "mean": grouped.mean(),
        "se": grouped.sem(),
        "median": grouped.median(),
        "fitted": by_stratum["fitted"].mean(),
    }
    table = pd.DataFrame(columns)
    table.index = pd.Index([labels[code] for code in table.index], name="stratum")
    return table, [values.to_numpy() for _, values in grouped]


def empirical_gamma(
    design: Design, data: pd.DataFrame, phi: Floats, e: Floats, by: str, order: str
) -> pd.DataFrame:
    """γ of the residuals' correlations, for each set of clusters that agree in `order`."""
    layout = design.likelihood.layout
    values, known = _numbers(design, data, by)
    visits = column_on_rows(design, data, order)[0]
    cluster = layout.cluster
    keys = sortable(visits)
    rows = np.lexsort((keys, cluster))
    starts = layout.row_start
    tied = np.append(False, (np.diff(keys[rows]) == 0) & (np.diff(cluster) == 0))
    usable = ~np.logical_or.reduceat(tied | ~(known & ~is_missing(visits))[rows], starts[:-1])
    leader = first_alike(starts, [keys[rows]])
    tables = []
    counts = np.bincount(leader[usable], minlength=len(leader))
    for first in np.flatnonzero((counts >= layout.sizes + 2) & (layout.sizes > 1)):
        members = np.flatnonzero(usable & (leader == first))
        m = int(layout.sizes[first])
        grid = rows[starts[members, None] + np.arange(m)]
        j, k = lower_indices(m)
        implied = np.eye(m)
        rho = correlations_of(design.likelihood, grid[:, j], grid[:, k])(phi)
        implied[j, k] = implied[k, j] = rho.mean(0)
        shown = np.asarray(visits[grid[0]])
        columns = {"size": m, "clusters": len(members), "first": shown[k], "second": shown[j]}
        columns |= {"gap": np.abs(values[grid[:, j]] - values[grid[:, k]]).mean(0)}
        columns |= {"gamma": transform(np.corrcoef(e[grid].T)), "fitted": transform(implied)}
        tables.append(pd.DataFrame(columns))
    if not tables:
        raise ValueError(
            "The empirical γ needs balanced data: at least m + 2 clusters "
            "with the same m distinct "
            f'values of {order!r}. Name a visit number in order=, or use kind="products".'
        )
    return pd.concat(tables, ignore_index=True)
