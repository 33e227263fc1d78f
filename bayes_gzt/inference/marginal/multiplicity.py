"""P-values and critical values for a set of two-sided t tests. Each test keeps its own df."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import optimize, special

from ...core.arrays import Floats
from ...runtime.errors import tail_of

type Adjust = Literal["dunnett", "tukey", "holm", "bonferroni"]
# The chance that the largest |t| exceeds a value, given the degrees of freedom.
type Tail = Callable[[float, float], float]

# 2^17 directions give a p-value to about four decimals. They are pooled into narrow bins.
_LOG2_DIRECTIONS = 17
_BINS = 2000
# A standardized contrast that keeps less than this beyond the earlier ones adds no dimension.
_DEPENDENT = 1e-6
# With more degrees of freedom, the sd is taken as known.
_NORMAL_DF = 1e7
# The probability in each tail of the sd's distribution that its integral leaves out.
_IGNORED_TAIL = 1e-15
# It keeps the logarithm of 1 − p finite.
_BELOW_ONE = 1 - 1e-16
# The accuracy of a critical value, far finer than that of its tail probability.
_ACCURACY = 1e-9


def largest_t(root: Floats) -> Tail:
    """The tail of the largest |t|, for estimates with the covariance root @ root'.

    In q dimensions max |t| = h(u) √(q F), where the direction u is uniform and F has q and df
    degrees of freedom. One fixed set of directions serves every value and df, so the result is
    smooth and repeatable, and the covariance may be singular.
    """
    from scipy.stats import qmc

    unit = root / np.linalg.norm(root, axis=1, keepdims=True)
    # Unlike eigenvectors, a triangular root moves smoothly with the correlations.
    basis = np.zeros((0, unit.shape[1]))
    for row in unit:
        left = row - basis.T @ (basis @ row)
        size = np.linalg.norm(left)
        if size > _DEPENDENT:
            basis = np.vstack([basis, left / size])
    q = len(basis)
    loadings = unit @ basis.T
    points = qmc.Sobol(q, rng=np.random.default_rng(0)).random_base2(_LOG2_DIRECTIONS)
    z = special.ndtri(points + 2.0**-31)
    heights = np.concatenate([abs(part @ loadings.T).max(1) for part in np.split(z, 32)])
    heights /= np.linalg.norm(z, axis=1)
    _, bins, counts = np.unique(np.round(heights * _BINS), return_inverse=True, return_counts=True)
    heights = np.bincount(bins, heights) / counts
    shares = counts / len(z)

    def tail(value: float, df: float) -> float:
        square = (value / heights) ** 2
        by_height = special.chdtrc(q, square) if df == np.inf else special.fdtrc(q, df, square / q)
        return float(shares @ by_height)

    return tail


def largest_range(means: int) -> Tail:
    """The tail of the largest |t| among all pairs of some means: the studentized range over √2.

    SciPy's needs about a second for each quantile, and every contrast has its own df.
    """
    z, step = np.linspace(-8, 12, 161, retstep=True)
    below = special.ndtr(z)
    largest = means * below ** (means - 1) * np.exp(-(z**2) / 2) * step / np.sqrt(2 * np.pi)

    def tail(value: float, df: float) -> float:
        sd = np.ones(1)
        shares = np.ones(1)
        if df < _NORMAL_DF:
            low, high = np.log(special.chdtri(df, [1 - _IGNORED_TAIL, _IGNORED_TAIL]) / df)
            logs = np.linspace(low, high, 241)
            sd = np.exp(logs / 2)
            shares = special.softmax(df / 2 * (logs - np.exp(logs)))
        far = np.minimum(special.ndtr(z - np.sqrt(2) * value * sd[:, None]) / below, _BELOW_ONE)
        return float(shares @ -np.expm1((means - 1) * np.log1p(-far)) @ largest)

    return tail


def _critical(tail: Tail, df: float, level: float, least: float, most: float) -> float:
    """The value, between `least` and `most`, that the largest |t| exceeds with chance 1 − level."""

    def excess(value: float) -> float:
        return tail(value, df) - (1 - level)

    if excess(least) <= 0:
        return least
    if excess(most) >= 0:
        return most
    return float(optimize.brentq(excess, least, most, xtol=_ACCURACY))


def holm(pvalues: Floats) -> Floats:
    """P-values adjusted by Holm's step-down method."""
    order = np.argsort(pvalues)
    steps = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(steps, 1)[np.argsort(order)]


def adjusted(
    adjust: Adjust | None, statistic: Floats, df: Floats, root: Floats, level: float
) -> tuple[Floats, Floats]:
    """The p-values, and the multiples of each standard error for simultaneous intervals."""
    count = len(df)
    single = 2 * special.stdtr(df, -abs(statistic))
    least = -special.stdtrit(df, tail_of(level))
    if adjust is None or count <= 1:
        return single, least
    bonferroni = np.minimum(count * single, 1)
    most = -special.stdtrit(df, tail_of(level) / count)
    if adjust == "bonferroni":
        return bonferroni, most
    if adjust == "holm":
        return holm(single), most
    means = int(np.ceil((1 + np.sqrt(1 + 8 * count)) / 2))  # those that have this many pairs
    tail = largest_range(means) if adjust == "tukey" else largest_t(root)
    pvalue = np.array([tail(value, nu) for value, nu in zip(abs(statistic), df, strict=True)])
    critical = [_critical(tail, nu, level, a, b) for nu, a, b in zip(df, least, most, strict=True)]
    return np.clip(pvalue, single, bonferroni), np.array(critical)
