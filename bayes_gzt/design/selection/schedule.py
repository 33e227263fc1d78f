"""`visits=`: the schedule, and the places that clusters keep for the visits they missed.

Pair terms act on log R, whose margins are not those of R. So R is built for the whole schedule,
and each cluster takes its margin. A structure or a random term alone needs none of this.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Flags, Ints, ranks
from ...runtime.errors import counted, listed, warn
from ..data.columns import Column, as_levels, is_missing, sortable
from ..data.labels import codes_among, places
from ..evaluation.scope import Namer, Scope, without_rounding
from ..language import names
from ..spec import Spec


class Rows(NamedTuple):
    """Some rows, with the code of each one's cluster."""

    scope: Scope
    cluster: Ints


def set_aside(scope: Scope, codes: Ints, chosen: Ints, cluster: Ints) -> Rows:
    """The rows that are not `chosen`, but share a cluster with one that is.

    `codes` gives the cluster of every row, and `cluster` the new codes of the chosen rows.
    """
    renamed = np.full(codes.max() + 2, -1)  # the last is for rows without a cluster
    renamed[codes[chosen]] = cluster
    others = np.setdiff1d(np.flatnonzero(renamed[codes] >= 0), chosen, assume_unique=True)
    return Rows(scope.take(others), renamed[codes[others]])


def visits_of(scope: Scope, column: str, known: pd.Index | None = None) -> pd.Categorical:
    """Each row's visit, as a label."""
    values = scope.column(column)
    if isinstance(values, np.ndarray) and not is_missing(values).all():
        present = ~is_missing(values)
        values = values.copy()
        values[present] = without_rounding(values[present], known)
    return as_levels(values)


def check_distinct(scope: Scope, column: str, cluster: Ints, name: Namer) -> None:
    """Refuse a visit that a cluster has twice. `name` names the cluster of a row."""
    visits = visits_of(scope, column)
    rows = np.flatnonzero((cluster >= 0) & (visits.codes >= 0))
    cell = cluster[rows] * len(visits.categories) + visits.codes[rows]
    repeated = pd.Index(cell).duplicated(keep=False)
    if repeated.any():
        first, second = rows[cell == cell[np.argmax(repeated)]][:2].tolist()
        others = len(np.unique(cluster[rows[repeated]])) - 1
        more = f", and visits repeat in {counted(others, 'other cluster')}" if others else ""
        raise ValueError(
            f"Cluster {name(first)} has the visit {str(visits[first])!r} of {column!r} more than "
            f"once, at {scope.locate(first)} and {scope.locate(second)}{more}. If a row is "
            "duplicated, remove it; if ids repeat across groups, add the group's column to "
            "cluster=; if a visit has several rows, give visits= a column that tells them apart."
        )


def _shared(values: Column, group: Ints, groups: int) -> Ints:
    """For each group, a row with the value that all its rows share, or −1 if they differ."""
    keys = sortable(without_rounding(values))
    source = np.full(groups, -1)
    source[group] = np.arange(len(group))
    source[group[keys != keys[source[group]]]] = -1
    return source


def _like(values: Column, trained: Column) -> Column:
    """Values in the type of a training column, whose levels come first."""
    if isinstance(trained, np.ndarray):
        return np.asarray(pd.to_numeric(np.asarray(values), errors="coerce"), dtype=float)
    labels = as_levels(values)
    levels = trained.categories
    new = labels.categories[places(levels, labels.categories.tolist(), "The visit") < 0]
    levels = levels.append(new) if len(new) else levels
    codes = codes_among(levels, labels, "The visit")
    return pd.Categorical.from_codes(codes, levels, ordered=trained.ordered)


def _joined(pieces: list[Column]) -> Column:
    if isinstance(pieces[0], np.ndarray):
        return np.concatenate(pieces)
    return pd.Categorical(pd.concat(map(pd.Series, pieces), ignore_index=True))


class Schedule:
    """The visits at which some response was seen, and what the correlation knows of each."""

    def __init__(self, spec: Spec, column: str, needed: list[str], seen: Rows) -> None:
        self._spec = spec
        self.column = column
        self._needed = needed
        visits = visits_of(seen.scope, column)
        self.visits: pd.Index = visits.categories
        codes = visits.codes.astype(np.int64)
        clusters = int(seen.cluster.max()) + 1
        self._by_visit: dict[str, Column] = {}
        self._by_cluster: set[str] = set()
        for name in needed:
            values = seen.scope.column(name)
            if name != column and (_shared(values, seen.cluster, clusters) >= 0).all():
                self._by_cluster.add(name)
                continue
            source = _shared(values, codes, len(self.visits))
            if (source >= 0).all():
                self._by_visit[name] = values[source]
        self._attendance = np.bincount(codes)

    def check_shared(self, clusters: int) -> None:
        """Refuse or doubt a column that is a measured time rather than a planned visit."""
        count = len(self.visits)
        spec = self._spec
        remedy = "Give visits= the planned visit, and not a measured time"
        if count > spec.max_dense_size or count * clusters > spec.max_pairs:
            limit = "max_dense_size" if count > spec.max_dense_size else "max_pairs"
            raise ValueError(
                f"visits={self.column!r} has {count:,} values, and every cluster would keep a "
                f"place for each. {remedy}, or raise {limit}."
            )
        alone = int((self._attendance == 1).sum())
        if clusters > 3 and alone > count / 2:
            warn(
                f"{alone:,} of the {count:,} values of visits={self.column!r} occur in one cluster "
                f"only, yet every cluster keeps a place for each. {remedy}."
            )

    def codes(self, scope: Scope) -> Ints:
        """Each row's place in the schedule, or −1."""
        return codes_among(self.visits, visits_of(scope, self.column, self.visits), "The visit")

    def completed(self, rows: Rows, spare: Rows | None, name: Namer) -> tuple[Rows, Ints]:
        """The rows, followed by one for each visit that a cluster lacks; and the visit of each.

        The scope has only the correlation's columns. `spare` rows may supply their values.
        """
        scope, cluster = rows
        visit = self.codes(scope)
        if (visit < 0).any():
            row = int(np.argmin(visit))
            raise ValueError(
                f"The visit {str(visits_of(scope, self.column)[row])!r} at {scope.locate(row)} is "
                f"not in the schedule of {self.column!r}, which is {listed(self.visits)}. Pair "
                "terms describe that schedule only; to go beyond it, fit a structure alone, or "
                "fit without visits=."
            )
        attended = np.zeros((cluster.max() + 1, len(self.visits)), bool)
        attended[cluster, visit] = True
        owner, missed = np.nonzero(~attended)
        spare = spare or Rows(scope.take(cluster[:0]), cluster[:0])
        spare_visit = self.codes(spare.scope)
        spare_row = np.full(attended.shape, -1)
        spare_row[spare.cluster[spare_visit >= 0], spare_visit[spare_visit >= 0]] = np.flatnonzero(
            spare_visit >= 0
        )

        def locate(row: int) -> str:
            if row < scope.size:
                return scope.locate(row)
            label = self.visits[missed[row - scope.size]]
            code = int(owner[row - scope.size])
            return f"the missed visit {str(label)!r} of cluster {name(code)}"

        values = {}
        for column in self._needed:
            filled = self._filled(
                column, rows, spare.scope, spare_row[owner, missed], owner, missed
            )
            lacking = is_missing(filled)
            if lacking.any():
                self._refuse(column, lacking, locate)
            values[names.token(column)] = filled
        completed = scope._replace(values=values, size=scope.size + len(owner), locate=locate)
        return Rows(completed, np.append(cluster, owner)), np.append(visit, missed)

    def _filled(
        self, column: str, rows: Rows, spare: Scope, spare_row: Ints, owner: Ints, missed: Ints
    ) -> Column:
        """A column with the missed visits' values: their own, or their cluster's or visit's."""
        token = names.token(column)
        size = rows.scope.size
        pieces = [_joined([rows.scope.values[token], spare.values[token]])]
        source = np.full(len(owner), -1)
        if column in self._by_cluster:
            source = _shared(pieces[0][:size], rows.cluster, int(rows.cluster.max()) + 1)[owner]
        elif column in self._by_visit:
            table = self._by_visit[column]
            given = _like(pieces[0], table)
            source = size + spare.size + missed
            pieces = [given, _like(table, given)]
        has_own = np.append(~is_missing(spare.values[token]), False)[spare_row]
        source = np.append(np.arange(size), np.where(has_own, size + spare_row, source))
        return pd.api.extensions.take(_joined(pieces), source, allow_fill=True)

    def _refuse(self, column: str, lacking: Flags, locate: Namer) -> None:
        others = int(lacking.sum()) - 1
        more = f" and {counted(others, 'other')}" if others else ""
        raise ValueError(
            f"The correlation formula needs {column!r} at {locate(int(np.argmax(lacking)))}{more}, "
            f"but it has no value there: {column!r} is neither constant in a cluster nor the same "
            f"for everyone at a visit. Add a row for each missed visit with {column!r} filled in "
            "and the response empty, use the planned value in its place, or drop visits=. A "
            "structure without pair terms, such as exponential(t), needs no such values."
        )


def likely_visits(scope: Scope, cluster: Ints, columns: list[str]) -> str | None:
    """One of the columns that looks like a schedule of which some clusters lack a part."""
    clusters = int(cluster.max()) + 1
    labels_first = sorted(columns, key=lambda name: isinstance(scope.column(name), np.ndarray))
    for column in labels_first:
        codes = visits_of(scope, column).codes.astype(np.int64)
        places = clusters * (int(codes.max()) + 1)
        # Measured times, and the members of clusters, fill far fewer of the places.
        if places / 3 <= scope.size < places and ranks(cluster, codes).max() + 1 == scope.size:
            return column
    return None
