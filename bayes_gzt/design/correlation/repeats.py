"""Two rows of a cluster at one level of `pair(f)`: a mistake for visits, but not for kinds."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from ...core.arrays import Ints, ranks
from ...runtime.errors import counted, warn

# A count is too low for chance if it is below this share of what chance gives, at this p-value.
_RARE_REPEATS, _FEW_REPEATS, _EVEN_COUNTS = (0.3, 0.1), (0.7, 1e-3), (0.5, 1e-3)


def check_repeats(
    label: str,
    levels: pd.Categorical,
    cluster: Ints,
    frame: Callable[[], pd.DataFrame],
    locate: Callable[[int], str],
    name: Callable[[int], str],
) -> None:
    """Warn of repeated levels, unless the levels are plainly kinds of row rather than visits."""
    codes = levels.codes.astype(np.int64)
    cell = ranks(cluster, codes)
    counts = np.bincount(cell)
    if counts.max() == 1:
        return
    column = _separating_column(frame(), cell, int(counts.max()))
    if column is None and _scattered(cluster, codes, counts[cell]):
        return
    repeated = counts[cell] > 1
    first, second = np.flatnonzero(cell == cell[repeated].min())[:2].tolist()
    clusters = len(np.unique(cluster[repeated]))
    others = f", and levels repeat in {counted(clusters - 1, 'other cluster')}" * (clusters > 1)
    remedy = f"add {column!r} to cluster=" if column else "add the group's column to cluster="
    warn(
        f"{label} finds the level {str(levels[first])!r} more than once in cluster "
        f"{name(int(cluster[first]))}, at {locate(first)} and {locate(second)}{others}. If a row "
        f"is duplicated, remove it; if ids repeat across groups, {remedy}. If rows are meant to "
        "share a level, write pair(x, repeats=True)."
    )


def _separating_column(frame: pd.DataFrame, cell: Ints, most: int) -> str | None:
    """A column of few values that tells the repeated rows apart, as a site or an arm would."""
    for name, column in frame.items():
        try:
            codes, values = pd.factorize(column, use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # a column of lists, which no formula uses
            continue
        if len(values) <= 2 * most and ranks(cell, codes).max() + 1 == len(cell):
            return str(name)
    return None


def _scattered(cluster: Ints, codes: Ints, count: Ints) -> bool:
    """Whether levels repeat as often, and as unevenly, as if each row drew its own at random.

    Visits do not: a duplicate is rare, and clusters that were merged repeat every visit alike.
    `count` is the number of rows that share each row's cluster and level.
    """
    sizes, shares = np.bincount(cluster), np.bincount(codes) / len(codes)
    repeats, expected = (count - 1).sum() / 2, (sizes * (sizes - 1)).sum() / 2 * (shares**2).sum()
    chi_square = (count / (sizes[cluster] * shares[codes])).sum() - len(codes)
    df = (len(sizes) - 1) * (len(shares) - 1)
    few = repeats / expected, special.pdtr(repeats, expected)
    even = (chi_square / df, special.chdtr(df, max(chi_square, 0))) if df else (1, 1)
    tests = ((few, _RARE_REPEATS), (few, _FEW_REPEATS), (even, _EVEN_COUNTS))
    return not any(share < most and p < level for (share, p), (most, level) in tests)
