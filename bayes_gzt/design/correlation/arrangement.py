"""Sorting rows into classes, and clusters into patterns and groups; see `core.layout`."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import (
    Flags,
    Floats,
    Ints,
    first_alike,
    lengths_of,
    owners,
    pairs_within,
    positions,
    ranks,
    run_ends,
    run_starts,
    take_segments,
    varying,
)
from ...core.kernels.pack import pack_space
from ...core.layout import Layout, pair_counts
from ..data.columns import sortable
from ..evaluation.scope import Namer, Scope
from ..spec import Spec
from .pairs import PairDesign
from .structure import Places, StructureDesign

# Measured peak while a design is built: index arrays and the hash, then copies of each column.
_BYTES_PER_PAIR, _BYTES_PER_ENTRY = 20, 32
# Up to this many rows in a cluster, dense matrices are as quick, and clusters can share them.
LONGEST_DENSE = 64
# The lags at which the structure gets to see pairs, to choose its starts and limits.
_LAGS = 2 ** np.arange(31)
_MOST_AT_A_LAG = 5_000


class Missed(NamedTuple):
    """The places of the schedule that have no response, whether or not they have a row."""

    cluster: Ints  # in the layout
    visit: Ints
    row_class: Ints


class Arrangement(NamedTuple):
    """A layout, and where the rows that went into it have gone."""

    layout: Layout
    clusters: Ints  # the code of each of the layout's clusters
    rows: Ints  # the layout's rows, which are the observed ones
    row_cluster: Ints  # for every row, observed or not: its cluster in the layout
    row_class: Ints  # and its class
    missed: Missed | None = None  # under `visits=`, if there are pair terms
    places: Floats | None = None  # for long series, `Layout.places` of every row

    @property
    def where(self) -> Floats | Ints:
        """What the covariance needs to know of a row that is not observed."""
        return self.row_class if self.places is None else self.places


class _Classes(NamedTuple):
    start: Ints  # (clusters + 1,)
    counts: Ints
    first: Ints  # a row of each class
    second: Ints  # another one, where there is one
    of_row: Ints


def _find_classes(cluster: Ints, keys: list[Floats | Ints]) -> _Classes:
    """Classes in an order that does not depend on the order of the rows: by size, then by key."""
    key = ranks(*keys) if keys else np.zeros_like(cluster)
    order = np.argsort(cluster * (key.max() + 1) + key, kind="stable")
    runs = run_starts(cluster[order], key[order])
    counts = lengths_of(runs)
    owner = cluster[order[runs[:-1]]]
    by_size = np.argsort(owner * (counts.max() + 1) + counts, kind="stable")
    of_row = np.empty_like(cluster)
    of_row[order] = np.repeat(np.argsort(by_size), counts)
    first, second = order[runs[:-1]], order[runs[1:] - 1]
    return _Classes(run_starts(owner), counts[by_size], first[by_size], second[by_size], of_row)


def _by_first_appearance(labels: Floats | Ints, start: Ints) -> Ints:
    """Labels renamed within each cluster, since `same` only asks whether they are equal."""
    _, first, inverse = np.unique(
        ranks(owners(start), labels), return_index=True, return_inverse=True
    )
    return np.asarray(positions(start)[first[inverse]])


def _check_limits(classes: Ints, columns: int, spec: Spec, name: Namer) -> None:
    biggest = int(np.argmax(classes))
    size = int(classes[biggest])
    pairs = int((classes * (classes + 1) // 2).sum())
    remedy = "Round or bin the variables of the correlation formula, so that rows share values"
    if size > spec.max_dense_size:
        need = 8 * pack_space(size, 3 * columns) / 1e9
        raise ValueError(
            f"Cluster {name(biggest)} has {size:,} rows that the correlation formula tells apart; "
            f"the limit is {spec.max_dense_size:,}. It would need about {need:.2g} GB of memory, "
            f"and time that grows with the cube of that number. {remedy}, or raise max_dense_size."
        )
    if pairs > spec.max_pairs:
        need = pairs * (_BYTES_PER_PAIR + _BYTES_PER_ENTRY * columns) / 1e9
        raise ValueError(
            f"The clusters have {pairs:,} distinct pairs (the most are in cluster "
            f"{name(biggest)}); the limit is {spec.max_pairs:,}. They would need about "
            f"{need:.2g} GB of memory. {remedy}, or raise max_pairs."
        )


def pair_locator(scope: Scope, cluster: Ints, a: Ints, b: Ints, name: Namer) -> Namer:
    """Names one of the pairs of rows a and b, with its cluster."""
    return lambda pair: f"{scope.locate_pair(a, b, pair)} (cluster {name(int(cluster[a[pair]]))})"


class DistinctPairs:
    """A pair of rows `a` and `b` for each two classes, and the `weights` pairs that it stands for.

    Clusters whose rows are alike need their pairs only once, so these are those of the first such
    clusters, the leaders.
    """

    def __init__(
        self,
        design: PairDesign,
        structure: StructureDesign | None,
        scope: Scope,
        cluster: Ints,
        spec: Spec,
        name: Namer,
    ) -> None:
        self.features = design.on_rows(scope, cluster)
        valued: list[Floats | Ints] = []
        labels: list[Floats | Ints] = []
        for key, term in design.terms.items():
            (labels if term.kind == "same" else valued).extend(map(sortable, self.features[key]))
        self.places = structure.on_rows(scope, cluster) if structure else None
        if self.places:
            valued += [*self.places.axes, self.places.level]
            labels.append(self.places.part)
        valued = varying(valued)
        labels = varying(labels)
        self.classes = classes = _find_classes(cluster, valued + labels)

        marks = [classes.counts, *(values[classes.first] for values in valued)]
        marks += [_by_first_appearance(values[classes.first], classes.start) for values in labels]
        leaders, self.leader, copies = np.unique(
            first_alike(classes.start, marks), return_inverse=True, return_counts=True
        )
        chosen, self.class_start = take_segments(classes.start, leaders)
        sizes = lengths_of(self.class_start)
        self.counts = classes.counts[chosen]
        _check_limits(sizes, 1 + len(design.terms), spec, lambda i: name(int(leaders[i])))

        k, j, self.pair_start = pairs_within(self.class_start[:-1], sizes)
        weights = pair_counts(self.counts.astype(float), k, j)
        self.real = weights > 0  # a class of one row makes no pair with itself
        self.a = classes.first[chosen[k[self.real]]]
        self.b = classes.second[chosen[j[self.real]]]
        self.weights = (weights * copies[owners(self.pair_start)])[self.real].astype(float)
        self.count_mark = self.counts[k]


def arrange(
    design: PairDesign,
    structure: StructureDesign | None,
    scope: Scope,
    cluster: Ints,
    observed: Flags,
    spec: Spec,
    name: Namer,
) -> Arrangement:
    """Lay out rows with their pairs. Clusters have codes from zero, and each an observed row."""
    pairs = DistinctPairs(design, structure, scope, cluster, spec, name)
    a, b = pairs.a, pairs.b
    matrix = design.columns(design.on_pairs(scope, pairs.features, a, b, pairs.weights))
    w = np.zeros((len(pairs.real), len(matrix)))
    w[pairs.real] = matrix.T
    separation = np.zeros((len(w), 3 if structure else 0))
    if structure and pairs.places:
        locate = pair_locator(scope, cluster, a, b, name)
        separation[pairs.real] = structure.on_pairs(pairs.places, a, b, pairs.weights, locate)
    del pairs.weights, matrix

    # Different rows can still give the same pairs, as visits at days 1, 2 and at days 5, 6 do.
    first_twin = first_alike(pairs.pair_start, [pairs.count_mark, *w.T, *separation.T])
    distinct, pattern = np.unique(first_twin, return_inverse=True)
    sizes = lengths_of(pairs.class_start)
    by_size = np.argsort(-sizes[distinct], kind="stable")
    pattern = np.argsort(by_size)[pattern][pairs.leader]
    kept_classes, class_start = take_segments(pairs.class_start, distinct[by_size])
    kept_pairs, pair_start = take_segments(pairs.pair_start, distinct[by_size])

    classes = pairs.classes
    group = pattern
    if not observed.all():
        seen = np.bincount(classes.of_row[observed], minlength=len(classes.counts))
        group = first_alike(classes.start, [seen, pattern[owners(classes.start)]])
    clusters = np.lexsort((group, pattern))
    row_cluster = np.argsort(clusters)[cluster]
    row_class = classes.of_row - classes.start[cluster]
    rows = np.argsort(row_cluster * sizes.max() + row_class, kind="stable")
    rows = rows[observed[rows]]
    layout = Layout(
        class_start,
        pairs.counts[kept_classes].astype(float),
        pair_start,
        w[kept_pairs],
        run_starts(pattern[clusters]),
        run_ends(group[clusters]),
        run_starts(row_cluster[rows]),
        row_class[rows],
        separation[kept_pairs],
    )
    return Arrangement(layout, clusters, rows, row_cluster, row_class)


def series_pairs(places: Places, cluster: Ints) -> tuple[Ints, Ints, Ints, Floats]:
    """The rows in the order of time; and some pairs of rows a and b, with their weights."""
    order = np.lexsort((places.axes[0], places.part, cluster))
    place = positions(run_starts(cluster[order], places.part[order]))
    ends = [np.flatnonzero(place >= lag) for lag in _LAGS]
    # Every two neighbours, since a tie or a broken step is an error; and a sample of the rest.
    steps = [1, *(1 + len(later) // _MOST_AT_A_LAG for later in ends[1:])]
    ends = [later[::step] for later, step in zip(ends, steps, strict=True)]
    counts = [len(later) for later in ends]
    later = np.concatenate(ends)
    lags = np.repeat(_LAGS, counts)
    return order, order[later], order[later - lags], lags * np.repeat(steps, counts) * 1.0


def arrange_series(
    structure: StructureDesign, scope: Scope, cluster: Ints, observed: Flags, name: Namer
) -> Arrangement:
    """As `arrange`, for long series: rows in the order of time, with no pair stored."""
    places = structure.on_rows(scope, cluster)
    order, a, b, weights = series_pairs(places, cluster)
    structure.on_pairs(places, a, b, weights, pair_locator(scope, cluster, a, b, name))

    coordinates = np.column_stack([places.axes[0], places.part, 1 + places.level])
    rows = order[observed[order]]
    # Every cluster is a pattern of its own, with one class.
    singly = np.arange(cluster.max() + 2)
    sizes = np.bincount(cluster).astype(float)
    no_columns = np.zeros((len(sizes), 0))
    classes = np.zeros(len(cluster), np.int64)
    layout = Layout(
        class_start=singly,
        counts=sizes,
        pair_start=singly,
        w=no_columns,
        cluster_start=singly,
        group_end=singly[1:],
        row_start=run_starts(cluster[rows]),
        row_class=classes[rows],
        separation=no_columns,
        places=coordinates[rows],
    )
    return Arrangement(layout, singly[:-1], rows, cluster, classes, places=coordinates)
