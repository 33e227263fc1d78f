"""Which rows of a frame are used, and which cluster each belongs to."""

from collections.abc import Collection, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Flags, Ints, ranks
from ...runtime.errors import counted
from ..data.columns import clean, identifiers, is_free_text, is_missing, pick, row_name, sortable
from ..evaluation.scope import Scope
from ..language import names
from ..spec import Spec
from .schedule import Rows, check_distinct, set_aside, visits_of


class Selection(NamedTuple):
    """The rows that have a place in a cluster's matrix."""

    positions: Ints  # in the frame
    observed: Flags  # whether each has a response
    cluster: Ints  # codes from zero, in the order of the identifiers
    missing: dict[str, int]  # the dropped rows that lack each column
    lost_clusters: int
    lost_responses: int  # rows of the remaining clusters that lack only their response


def scope_of(frame: pd.DataFrame, columns: Iterable[str], labels: Collection[str]) -> Scope:
    """Some columns of a frame, cleaned. Those in `labels` serve to tell rows apart."""
    series = {names.token(name): pick(frame, name) for name in dict.fromkeys(columns)}
    values = {
        name: (identifiers if column.name in labels else clean)(column)
        for name, column in series.items()
    }
    text = frozenset(name for name, column in series.items() if is_free_text(column))
    return Scope(values, len(frame), lambda i: row_name(frame.index, i), text)


def complete(scope: Scope, columns: Iterable[str]) -> Flags:
    """The rows with a value in each of the columns."""
    present = np.ones(scope.size, bool)
    for name in columns:
        present &= ~is_missing(scope.column(name))
    return present


def cluster_codes(scope: Scope, cluster: Iterable[str]) -> Ints:
    """A code for each row's cluster, or −1 where its identifier is missing."""
    known = complete(scope, cluster)
    codes = np.full(scope.size, -1)
    codes[known] = ranks(*(sortable(scope.column(name))[known] for name in cluster))
    return codes


def cluster_ids(frame: pd.DataFrame, cluster: Iterable[str], rows: Ints) -> pd.Index:
    """The identifiers of the clusters of some rows."""
    columns = [pick(frame, name).iloc[rows] for name in cluster]
    return pd.MultiIndex.from_arrays(columns) if len(columns) > 1 else pd.Index(columns[0])


def cluster_name(frame: pd.DataFrame, cluster: Iterable[str], row: int) -> str:
    """The cluster of a row, as a message names it."""
    return repr(cluster_ids(frame, cluster, np.array([row])).tolist()[0])


def select(
    scope: Scope, spec: Spec, covariates: list[str], response: list[str], weights: list[str]
) -> Selection:
    """Apply one mask for missing values to all formulas and the cluster columns.

    Only a row with a response needs a weight. A visit at which nobody has one keeps no place.
    """
    cluster = spec.cluster
    columns = list(dict.fromkeys([*response, *cluster, *covariates]))
    absent = {name: is_missing(scope.column(name)) for name in columns}
    answered = complete(scope, response)
    placed = np.ones(scope.size, bool)
    for name in (*cluster, *covariates):
        placed &= ~absent[name]
    for name in weights:
        unweighted = answered & is_missing(scope.column(name))
        absent.setdefault(name, unweighted)
        placed &= ~unweighted
    if spec.missing == "raise":
        for name, rows in absent.items():
            if rows.any():
                raise ValueError(
                    f"Column {name!r} is missing in {counted(rows.sum(), 'row')}, first at "
                    f'{scope.locate(int(np.argmax(rows)))}. Fill them, or use missing="drop" or '
                    '"marginalize".'
                )
    observed = placed & answered
    if not observed.any():
        worst = max(absent, key=lambda name: absent[name].sum())
        detail = f"{worst!r} is missing in {absent[worst].sum()} of {scope.size}"
        raise ValueError(
            f"No row is complete: {detail}." if scope.size else "The data have no rows."
        )
    codes = cluster_codes(scope, cluster)
    alive = np.bincount(codes[observed], minlength=codes.max() + 1) > 0
    placed &= alive[codes]
    if spec.visits is not None:
        visit = visits_of(scope, spec.visits).codes
        placed &= np.isin(visit, visit[observed])
    kept = placed if spec.missing == "marginalize" else observed
    lost = np.flatnonzero(~kept)
    dropped = {name: int(np.count_nonzero(rows[lost])) for name, rows in absent.items()}
    missing = {name: count for name, count in dropped.items() if count}
    return Selection(
        np.flatnonzero(kept),
        observed[kept],
        (np.cumsum(alive) - 1)[codes[kept]],
        missing,
        int((~alive).sum()),
        int((placed & ~observed).sum()),
    )


def spare_rows(frame: pd.DataFrame, scope: Scope, spec: Spec, rows: Selection) -> Rows | None:
    """Refuse a repeated visit, and give the dropped rows, which may describe missed ones."""
    if spec.visits is None:
        return None
    codes = cluster_codes(scope, spec.cluster)
    check_distinct(scope, spec.visits, codes, partial(cluster_name, frame, spec.cluster))
    return set_aside(scope, codes, rows.positions, rows.cluster)
