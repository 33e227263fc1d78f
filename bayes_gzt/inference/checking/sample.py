"""The rows that a check reads: all of them, or a sample of bounded size.

Any rows of a cluster have the matching block of its Σ as their covariance, so a test on a sample
is as valid as one on the whole. It does not depend on the order of the rows.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, pairwise

import numpy as np
import pandas as pd

from ...core import subsample
from ...core.arrays import Floats, Ints, owners, positions, run_starts, starts_of, take_segments
from ...core.layout import Layout
from ...design.data.columns import Column, identifiers, pick, sortable
from ...design.data.order import arranged
from ...design.design import Design
from ...design.language import names
from ...likelihood.likelihood import Likelihood
from ...structures.random_terms import RandomTerms
from ..known_effects import Reduced

# Clusters are cut down to this many rows before any cluster is left out.
_FEWEST_ROWS = 32
# R is computed for whole clusters, however few of their rows are kept. This bounds the entries of
# the distinct matrices, as a multiple of those that are kept.
_WHOLE = 40
# A column may be a time if it changes between this share of the rows, once they are sorted by it.
_MOSTLY_DISTINCT = 0.2


def named_columns(
    design: Design, frame: pd.DataFrame, columns: str | Iterable[str] | None
) -> dict[str, pd.Series]:
    """The columns of the user's frame that they asked for."""
    listed = isinstance(columns, Iterable) and not isinstance(columns, str)
    wanted = [] if columns is None else list(columns) if listed else [columns]
    if isinstance(columns, pd.DataFrame) or not all(isinstance(name, str) for name in wanted):
        raise TypeError("columns must be the name of a column of the data, or a list of names.")
    named = {name: pick(frame, name) for name in map(str, wanted)}
    for name, column in named.items():
        if order := design.order_of(frame, name):
            named[name] = pd.Series(arranged(identifiers(column), order), column.index)
    for name in named:
        if name in design.usage.response and name not in design.usage.covariates:
            raise ValueError(
                f"{name!r} is the response, and residuals always depend on it. Name a covariate."
            )
        if (name,) == design.spec.cluster:
            raise ValueError(f"{name!r} names the clusters. Name a column that describes them.")
    return named


def _of_model(design: Design, columns: Iterable[str], rows: Ints) -> dict[str, Column]:
    """Columns that the model uses, on some of the likelihood's rows."""
    places = design.arrangement.rows[rows]
    values, orders = design.scope.values, design.spec.orders
    return {name: arranged(values[names.token(name)][places], orders.get(name)) for name in columns}


def _on_rows(design: Design, extra: dict[str, pd.Series], rows: Ints) -> dict[str, Column]:
    """The user's columns and then the model's, with those likeliest to be a time first."""
    columns: dict[str, Column] = {}
    for name, series in extra.items():
        values = identifiers(series.iloc[design.positions[rows]])
        labels = isinstance(values, pd.Categorical)
        columns[name] = values if labels else np.where(np.isfinite(values), values, np.nan)
    usage = design.usage
    paired = design.formulas["correlation"].covariates
    used = dict.fromkeys([*usage.visits, *paired, *usage.covariates, *usage.weights])
    return columns | _of_model(design, (n for n in used if (n,) != design.spec.cluster), rows)


@dataclass(frozen=True)
class Sample:
    """N rows in n clusters, smallest first. Matrices are flat, one cluster after another: (E,)."""

    likelihood: Likelihood  # of the chosen clusters, whole
    rows: Ints  # (N,) among that likelihood's rows
    start: Ints  # (n + 1,) into the rows
    columns: dict[str, Column]  # (N,) each
    random: RandomTerms | None  # all the fit's random terms, on the N rows
    known: tuple[int, ...]  # those of them that the likelihood takes as known

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows in each cluster."""
        return np.diff(self.start)

    @cached_property
    def cluster(self) -> Ints:
        """The cluster of each row."""
        return owners(self.start)

    @cached_property
    def entry_start(self) -> Ints:
        """Where each cluster's matrix starts."""
        return starts_of(self.sizes**2)

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The two rows of each entry."""
        owner = owners(self.entry_start)
        a, b = np.divmod(positions(self.entry_start), self.sizes[owner])
        return a + self.start[owner], b + self.start[owner]

    @cached_property
    def buckets(self) -> list[tuple[slice, slice, int]]:
        """The rows and the entries of the clusters of each size, and that size."""
        start = self.start
        entry = self.entry_start
        return [
            (slice(start[i], start[j]), slice(entry[i], entry[j]), int(self.sizes[i]))
            for i, j in pairwise(run_starts(self.sizes))
        ]

    def changes_of_known_terms(self) -> Floats:
        """What the mean's known terms within clusters could add to Z B Z': shape (k, E).

        The fit was free to make these changes, although the likelihood given the effects is not.
        """
        a, b = self.pairs
        terms = [self.random.terms[number] for number in self.known] if self.random else []
        changes = [
            (first[a] * second[b] + second[a] * first[b]) * (term.group[a] == term.group[b])
            for term in terms
            if term.part == "mean" and not term.spans
            for first, second in combinations_with_replacement(term.values, 2)
        ]
        return np.reshape(changes, (-1, len(a)))

    def matrices(self, flat: Floats) -> Iterator[Floats]:
        """Entries (..., E) as a stack (..., clusters, m, m) for each bucket."""
        for _, entries, m in self.buckets:
            yield flat[..., entries].reshape(*flat.shape[:-1], -1, m, m)

    def by_cluster(self, flat: Floats) -> Floats:
        """Sums over each cluster's entries, along the last axis."""
        return np.add.reduceat(flat, self.entry_start[:-1], axis=-1)


def _clusters(design: Design, layout: Layout, budget: int) -> tuple[Ints, int]:
    """The clusters to keep, in ascending order, and the most rows to keep of each."""
    if (layout.sizes**2).sum() <= budget:
        return np.arange(len(layout.sizes)), int(layout.sizes.max())
    order = np.argsort(design.arrangement.clusters)[subsample.shuffled(len(layout.sizes))[:budget]]
    # The first cluster of each pattern pays for the R that they share.
    patterns, first = np.unique(layout.pattern[order], return_index=True)
    computed = np.bincount(order[first], layout.classes[patterns] ** 2, len(layout.sizes))
    kept = np.minimum(layout.sizes, _FEWEST_ROWS) ** 2
    order = subsample.affordable(order, 1, (computed, _WHOLE * budget), (kept, budget))
    sizes = layout.sizes[order]
    cap = min(int(sizes.max()), max(int(np.sqrt(budget)), _FEWEST_ROWS))
    while cap > _FEWEST_ROWS and (np.minimum(sizes, cap) ** 2).sum() > budget:
        cap -= 1
    return np.sort(order), cap


def _time(cluster: Ints, columns: list[Floats]) -> Floats | None:
    """The first column that looks like a time: few rows of a cluster share a value."""
    for time in columns:
        if (np.diff(time[np.lexsort((time, cluster))]) != 0).mean() > _MOSTLY_DISTINCT:
            return time
    return None


def _rows(
    start: Ints, codes: Ints, columns: list[Column], response: list[Column], cap: int
) -> Ints:
    """At most `cap` rows of each cluster. Half are a run in time, or few would be neighbours."""
    cluster = owners(start)
    place = positions(start)
    values = [np.nan_to_num(sortable(column) + 0.0) for column in (*columns, *response)]
    by_content = np.lexsort((*values, codes[cluster]))
    order = by_content[subsample.shuffled_within(cluster[by_content])]
    time = _time(cluster, values[: len(columns)])
    if time is not None:
        begin = np.maximum(np.diff(start) - cap // 2, 0)[cluster] // 2
        outside_run = np.empty(len(order), bool)
        by_time = order[np.lexsort((time[order], cluster))]
        outside_run[by_time] = (place < begin) | (place >= begin + cap // 2)
        order = order[np.lexsort((outside_run[order], cluster))]
    return order[place < cap]


def draw(design: Design, model: Reduced, extra: dict[str, pd.Series], budget: int) -> Sample:
    """Rows whose clusters' matrices have about `budget` entries at most."""
    likelihood = model.likelihood
    clusters, cap = _clusters(design, likelihood.layout, budget)
    all_rows, start = take_segments(likelihood.layout.row_start, clusters)
    if len(all_rows) < len(likelihood.y):
        likelihood = likelihood.take(clusters)
    columns = _on_rows(design, extra, all_rows)
    rows = np.arange(len(all_rows))
    if np.diff(start).max() > cap:
        response = list(_of_model(design, design.usage.response, all_rows).values())
        codes = design.arrangement.clusters[clusters]
        rows = _rows(start, codes, list(columns.values()), response, cap)
    sizes = np.minimum(np.diff(start), cap)
    order, start = take_segments(starts_of(sizes), np.argsort(sizes, kind="stable"))
    rows = rows[order]
    columns = {name: values[rows] for name, values in columns.items()}
    random = design.likelihood.random and design.likelihood.random.take(all_rows[rows])
    return Sample(likelihood, rows, start, columns, random, model.known)
