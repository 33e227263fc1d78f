"""Keeping a search affordable. The limits count work and not time, so that results repeat."""

import numpy as np
import pandas as pd

from ...core.arrays import Ints, ranks
from ...design.data.columns import identifiers, pick, sortable
from ...design.design import Design
from ...design.language.formula import Formula
from ...structures import STRUCTURES

# Limits on `_work`. Pair terms need an eigendecomposition at every step of an inner iteration.
_MOST_FOR_STRUCTURE, _MOST_FOR_PAIRS = 3e6, 1e6
# Above twice this many rows, models are screened on a sample of clusters with about this many.
_SAMPLE_ROWS = 5_000
_FEWEST_SAMPLED = 50

TOO_SLOW = "The clusters are too large to try this in a search; it can be fitted on its own."


def _work(rows: pd.DataFrame, cluster: tuple[str, ...], columns: list[str]) -> float:
    """The sum, over distinct clusters, of the cube of how many rows the columns tell apart."""

    def codes(chosen: list[str]) -> Ints:
        return ranks(*(sortable(identifiers(pick(rows, name))) for name in chosen))

    owner, kind = codes(list(cluster)), codes(columns)
    first = np.unique(ranks(owner, kind), return_index=True)[1]
    # Clusters whose rows are alike share their matrix, and have the same sum of random marks.
    marks = np.random.default_rng(0).integers(2**30, size=kind.max() + 1)
    distinct = np.unique(np.bincount(owner, marks[kind]), return_index=True)[1]
    return float((np.bincount(owner[first])[distinct].astype(float) ** 3).sum())


def too_slow(rows: pd.DataFrame, cluster: tuple[str, ...], correlation: Formula) -> bool:
    """Whether a correlation formula would take a search too long on these rows."""
    if not correlation.covariates:
        return False
    if correlation.terms or correlation.intercept:
        return _work(rows, cluster, correlation.covariates) > _MOST_FOR_PAIRS
    markov = STRUCTURES[str(correlation.structure).partition("(")[0]].markov  # takes linear time
    return not markov and _work(rows, cluster, correlation.covariates) > _MOST_FOR_STRUCTURE


def sample_of(design: Design) -> Ints | None:
    """The positions in the frame of a fixed sample of whole clusters; None if all are needed."""
    rows = design.selection
    sizes = np.bincount(rows.cluster)
    order = np.random.default_rng(0).permutation(len(sizes))
    count = max(int(np.searchsorted(np.cumsum(sizes[order]), _SAMPLE_ROWS)), _FEWEST_SAMPLED)
    if 2 * count > len(sizes):
        return None
    return rows.positions[np.isin(rows.cluster, order[:count])]
