"""Dividing clusters into folds: by dealing them out, or as the user says.

A division is an array with the fold of each cluster, in the order of the clusters' identifiers.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Ints, ranks
from ..design.data.columns import identifiers, is_missing, pick, sortable
from ..design.data.labels import places
from ..design.design import Design
from ..design.selection.rows import cluster_codes, scope_of
from ..runtime.errors import counted, listed, whole_number

type Folds = int | str | Mapping[Hashable, Hashable] | pd.Series | Sequence[Iterable[Hashable]]

_FORMS = (
    "folds takes a number, the name of a column, a mapping from each cluster to its fold, or a "
    "list with the clusters of each fold."
)


class Holdings(NamedTuple):
    """Which clusters have which levels of a factor: one entry for each pair that occurs."""

    cluster: Ints
    level: Ints


def clusters_of_rows(design: Design) -> Ints:
    """The cluster of each row of the frame, dropped rows included; −1 if that is not used."""
    columns = design.spec.cluster
    codes = cluster_codes(scope_of(design.data, columns, columns), columns)
    cluster = np.full(codes.max() + 2, -1)  # the last is for rows without an identifier
    cluster[codes[design.selection.positions]] = design.selection.cluster
    return cluster[codes]


def sizes_of(design: Design) -> Ints:
    """The number of responses in each cluster."""
    return design.by_id(design.likelihood.layout.sizes)


def factors_of(design: Design) -> dict[str, Holdings]:
    """The columns that a model uses as labels, or that have only two values."""
    usage = design.usage
    observed = design.selection.observed
    cluster = design.selection.cluster[observed]
    labels = {*usage.labels, *(usage.response if design.likelihood.family.labels else ())}
    factors = {}
    for name in [*usage.covariates, *usage.response]:
        values = design.scope.column(name)[observed]
        level = ranks(sortable(values))
        if isinstance(values, pd.Categorical) or name in labels or level.max() == 1:
            first = np.unique(ranks(cluster, level), return_index=True)[1]
            factors[name] = Holdings(cluster[first], level[first])
    return factors


def dealt(sizes: Ints, count: int, seed: int, factors: Mapping[str, Holdings]) -> Ints:
    """Deal the clusters into folds like cards, so that neighbours in the pack land apart.

    The pack is sorted by rare levels, which must not all be left out at once; then by the groups
    of clusters; then by size; and last at random.
    """
    n = len(sizes)
    if whole_number("folds", count, least=2) > n:
        raise ValueError(f"{counted(n, 'cluster')} cannot be divided into {count} folds.")
    groups = []
    rarest = np.full((3, n), n + 1)  # the holders, the factor and the level
    for number, name in enumerate(sorted(factors)):
        cluster, level = factors[name]
        holders = np.bincount(level)[level]
        if len(cluster) == n:  # constant in each cluster
            groups.append(np.where(holders > 1, level, -1)[np.argsort(cluster)])
        for j in np.flatnonzero((holders > 1) & (holders <= count)):
            if holders[j] < rarest[0, cluster[j]]:
                rarest[:, cluster[j]] = holders[j], number, level[j]
    pack = np.lexsort((np.random.default_rng(seed).random(n), sizes, *groups, *rarest))
    return np.argsort(pack) % count


def _from_column(design: Design, data: pd.DataFrame, name: str) -> pd.Series:
    rows = design.selection
    column = pick(data, name).iloc[rows.positions]
    values = identifiers(column)
    if is_missing(values).any():
        raise ValueError(f"The column of folds, {name!r}, has missing values. Fill them.")
    first = np.unique(rows.cluster, return_index=True)[1]
    keys = sortable(values)
    varies = keys != keys[first][rows.cluster]
    if varies.any():
        raise ValueError(
            f"Clusters are left out whole, but the column of folds, {name!r}, varies within "
            f"{listed(design.ids[np.unique(rows.cluster[varies])])}."
        )
    return column.iloc[first]


def _from_pairs(design: Design, pairs: Sequence[tuple[Hashable, Hashable]]) -> pd.Series:
    """The fold of each cluster, from pairs of an identifier and a fold."""
    ids = [identifier for identifier, _ in pairs]
    cluster = places(design.ids.tolist(), ids, "folds")
    # A cluster whose rows were all dropped may be named too.
    in_frame = design.data[list(design.spec.cluster)].set_index(list(design.spec.cluster)).index
    strangers = np.flatnonzero(places(in_frame.unique().tolist(), ids, "folds") < 0)
    if len(strangers):
        raise ValueError(
            f"folds names {listed(ids[j] for j in strangers)}, which the data have no cluster of. "
            "To give a fold for each row, put it in the data and pass the column's name."
        )
    used = np.flatnonzero(cluster >= 0)
    times = np.bincount(cluster[used], minlength=len(design.ids))
    folds = pd.Series([pairs[j][1] for j in used.tolist()], cluster[used]).sort_index()
    if (times > 1).any():
        raise ValueError(f"folds has the clusters {listed(design.ids[times > 1])} more than once.")
    lacking = folds.reindex(range(len(times))).isna().to_numpy()
    if lacking.any():
        raise ValueError(
            f"folds gives no fold to the clusters {listed(design.ids[lacking])}. To score just one "
            "set of clusters, fit the others and call log_density."
        )
    return folds


def given(design: Design, data: pd.DataFrame, folds: Folds) -> pd.Series:
    """The user's label for the fold of each cluster. `data` is the whole frame."""
    if isinstance(folds, str):
        labels = _from_column(design, data, folds)
    elif isinstance(folds, Mapping | pd.Series):
        labels = _from_pairs(design, list(folds.items()))
    elif isinstance(folds, Sequence) and all(map(pd.api.types.is_list_like, folds)):
        pairs = [(key, fold) for fold, members in enumerate(folds) for key in members]
        labels = _from_pairs(design, pairs)
    else:
        raise TypeError(_FORMS)
    if labels.nunique() < 2:
        raise ValueError("folds puts every cluster in one fold, which leaves none to fit.")
    return labels.set_axis(design.ids).rename("fold")
