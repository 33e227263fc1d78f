"""The layout of long series: rows in the order of time, with no pair stored."""

import numpy as np

from ...core.arrays import Flags, Floats, Ints, positions, run_starts
from ...core.layout import Layout
from ..evaluation.scope import Namer, Scope
from .arrangement import Arrangement, pair_locator
from .structure import Places, StructureDesign

# Up to this many rows in a cluster, dense matrices are as quick, and clusters can share them.
LONGEST_DENSE = 64
# The lags at which the structure gets to see pairs, to choose its starts and limits.
_LAGS = 2 ** np.arange(31)
_MOST_AT_A_LAG = 5_000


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
    """Lay out rows as series. Clusters have codes from zero, and each has an observed row."""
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
