"""Random samples of clusters, rows and pairs, for work whose cost must not grow with the data.

Every sample is the same on every run. It depends on the places of the items, so a caller that must
ignore the order of the rows first sorts the items by their contents.
"""

import numpy as np

from .arrays import Floats, Ints, pairs_within, run_starts

# Groups that have no more rows than this are not cut down further for the sake of fewer pairs.
_FEWEST_ROWS = 10
# Of a long series, pairs are taken at this many lags, spaced geometrically.
_LAGS = 60


def shuffled(count: int) -> Ints:
    """The numbers below `count` in a random order. Its first k are a sample of k."""
    return np.random.default_rng(0).permutation(count)


def shuffled_within(group: Ints) -> Ints:
    """An order of the rows: by group, and at random within each."""
    return np.lexsort((np.random.default_rng(0).random(len(group)), group))


def affordable(order: Ints, fewest: int, *limits: tuple[Floats | Ints, float]) -> Ints:
    """The first clusters of `order` that stay within every limit, but at least `fewest`.

    A limit is the cost of each cluster, and the budget for their sum.
    """
    count = min(int((costs[order].cumsum() <= budget).sum()) for costs, budget in limits)
    return order[: max(count, fewest)]


def pair_counts(sizes: Ints) -> Ints:
    """The number of pairs of distinct rows in groups of these sizes."""
    return sizes * (sizes - 1) // 2


def sampled_pairs(rows: Ints, group: Ints, limit: int) -> tuple[Ints, Ints, int]:
    """Pairs of distinct rows within groups, about `limit` at most.

    The last value is the most rows that a group gave, or 0 if every row was used.
    """
    rows = rows[shuffled_within(group[rows])]
    starts = run_starts(group[rows])
    sizes = full_sizes = np.diff(starts)
    while pair_counts(sizes).sum() > limit and sizes.max() > _FEWEST_ROWS:
        sizes = np.minimum(sizes, int(0.9 * sizes.max()))
    k, j, _ = pairs_within(starts[:-1], sizes - 1)  # with k + 1 for k, the pairs of distinct rows
    return rows[k + 1], rows[j], int(sizes.max()) if (sizes < full_sizes).any() else 0


def pairs_by_lag(group: Ints, limit: int) -> tuple[Ints, Ints]:
    """Pairs of rows within groups, whose rows are consecutive and in order of time.

    If there are more than `limit`, short and long lags get equal shares of it.
    """
    sizes = np.bincount(group)
    lags = np.arange(1, max(int(sizes.max()), 2))
    if pair_counts(sizes).sum() > limit:
        lags = np.unique(np.geomspace(1, lags[-1], _LAGS).astype(int))
        limit //= _LAGS
    rng = np.random.default_rng(0)
    earlier = []
    for lag in lags:
        rows = np.flatnonzero(group[lag:] == group[:-lag])
        earlier.append(rng.choice(rows, limit, replace=False) if len(rows) > limit else rows)
    first = np.concatenate(earlier)
    return first, first + np.repeat(lags, [len(rows) for rows in earlier])
