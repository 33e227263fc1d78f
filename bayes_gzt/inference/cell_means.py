"""Means of rows by cell, with cluster-robust standard errors."""

import numpy as np

from ..core.arrays import Floats, Ints

# Fewer clusters than this give no standard error.
_FEWEST_CLUSTERS = 4


def averages(values: Floats, cell: Ints) -> Floats:
    """The mean of the values in each cell. Cells are numbered from 0, and none is empty."""
    return np.asarray(np.bincount(cell, values) / np.bincount(cell))


def with_errors(values: Floats, cell: Ints, cluster: Ints) -> tuple[Floats, Floats]:
    """The mean of each cell, and its cluster-robust standard error; NaN with few clusters."""
    mean = averages(values, cell)
    cluster_cells, place = np.unique(cluster * len(mean) + cell, return_inverse=True)
    sums = np.bincount(place, values - mean[cell])
    cell_of_sum = cluster_cells % len(mean)
    clusters = np.bincount(cell_of_sum)
    variance_of_sum = np.bincount(cell_of_sum, sums**2) * clusters / np.maximum(clusters - 1, 1)
    se = np.sqrt(variance_of_sum) / np.bincount(cell)
    return mean, np.where(clusters < _FEWEST_CLUSTERS, np.nan, se)
