"""Information matrices, and their inverses as roots L with LL' the covariance of φ.

A root survives the change to the data's units however ill-conditioned those are.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ..core.arrays import Flags, Floats, Ints
from ..core.memory import remembering

# In standard errors: central differences of the score are then good to about 1e-7.
_STEP = 1e-3
# One-sided ones take half the time, and with this step are good to about 1e-4.
_ONE_SIDED_STEP = 5e-5


def inverse_root(information: Floats, basis: Floats) -> Floats:
    """The root (k, free) of the inverse information within a subspace; NaN if there is none."""
    factor, failed = lapack.dpotrf(basis.T @ information @ basis, lower=True)
    if failed or not basis.size:
        return np.full(basis.shape, np.nan)
    return np.asarray(lapack.dtrtrs(factor, basis.T, lower=True)[0].T)


def exceeds(information: Floats, least: float) -> bool:
    """Whether every eigenvalue is above `least`. A factorisation is quicker than finding them."""
    factor, failed = lapack.dpotrf(information - least * np.eye(len(information)), lower=True)
    return not (failed or np.isnan(factor.trace()))


@remembering()
def observed_information(
    score: Callable[[Floats], Floats],
    phi: Floats,
    root: Floats,
    exact: Flags | None = None,
    known: Floats | None = None,
    unitless: Ints | None = None,
    one_sided: bool = False,
) -> Floats:
    """Minus the Hessian in the coordinates of `root`, where the expected information is I.

    Among the coordinates marked `exact` the observed information is `known`, or else equals it.
    A step is shortened where one standard error moves a `unitless` entry of φ by more than 1, as
    it does for a range or a nugget that is barely determined.
    """
    observed = np.eye(root.shape[1]) if known is None else known.copy()
    exact = np.zeros(len(observed), bool) if exact is None else exact
    here = score(phi) if one_sided and not exact.all() else None
    for j in np.flatnonzero(~exact):
        size = _STEP if here is None else _ONE_SIDED_STEP
        size /= 1.0 if unitless is None else np.abs(root[unitless, j]).max(initial=1.0)
        step = size * root[:, j]
        if here is None:
            observed[:, j] = root.T @ (score(phi - step) - score(phi + step)) / (2 * size)
        else:
            observed[:, j] = root.T @ (here - score(phi + step)) / size
    observed[np.ix_(~exact, exact)] = observed[np.ix_(exact, ~exact)].T
    return (observed + observed.T) / 2
