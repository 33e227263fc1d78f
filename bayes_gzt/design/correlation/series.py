"""The layout of long series: rows in the order of time, with no pair stored."""

import numpy as np

from ...core.arrays import Flags, Ints, positions, run_starts
from ...core.layout import Layout
from ..evaluation.scope import Namer, Scope
from .arrangement import Arrangement, pair_locator
from .structure import StructureDesign

# Up to this many rows in a cluster, dense matrices are as quick, and clusters can share them.
LONGEST_DENSE = 64
# The lags at which the structure gets to see pairs, to choose its starts and limits.
_LAGS = 2 ** np.arange(31)
_MOST_AT_A_LAG = 5_000


def arrange_series(
    structure: StructureDesign, scope: Scope, cluster: Ints, observed: Flags, name: Namer
) -> Arrangement:
    """Lay out rows whose clusters have codes from zero, and each an observed row."""
    found = structure.on_rows(scope, cluster)
    order = np.lexsort((found.axes[0], found.part, cluster))
    place = positions(run_starts(cluster[order], found.part[order]))
    ends = [np.flatnonzero(place >= lag) for lag in _LAGS]
    # Every two neighbours, since a tie or a broken step is an error; and a sample of the rest.
    steps = [1, *(1 + len(later) // _MOST_AT_A_LAG for later in ends[1:])]
    ends = [later[::step] for later, step in zip(ends, steps, strict=True)]
    counts = [len(later) for later in ends]
    later, lags = np.concatenate(ends), np.repeat(_LAGS, counts)
    a, b, weights = order[later], order[later - lags], lags * np.repeat(steps, counts) * 1.0
    structure.on_pairs(found, a, b, weights, pair_locator(scope, cluster, a, b, name))

    places = np.column_stack([found.axes[0], found.part, 1 + found.level])
    rows = order[observed[order]]
    each, sizes = np.arange(cluster.max() + 2), np.bincount(cluster).astype(float)
    none, classes = np.zeros((len(sizes), 0)), np.zeros(len(cluster), np.int64)
    layout = Layout(
        each,
        sizes,
        each,
        none,
        each,
        each[1:],
        run_starts(cluster[rows]),
        classes[rows],
        none,
        places[rows],
    )
    return Arrangement(layout, each[:-1], rows, cluster, classes, places=places)
