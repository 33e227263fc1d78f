"""Linear algebra with one small matrix for each cluster."""

import numpy as np
from scipy.linalg import lapack

from ..runtime.errors import SingularError
from .arrays import Floats, Ints
from .kernels import columns
from .kernels.jit import call

# Above this order LAPACK's speed repays a call from Python.
_LARGEST_SWEPT = 32


def invert(flat: Floats, entry_start: Ints, sizes: Ints) -> Floats:
    """Invert in place positive definite matrices laid end to end, smallest first.

    Returns their log-determinants.
    """
    logdet = np.empty(len(sizes))
    small = int(sizes.searchsorted(_LARGEST_SWEPT, "right"))
    call(columns.sweep, entry_start, sizes, small, flat, logdet)
    for g in range(small, len(sizes)):
        matrix = flat[entry_start[g] : entry_start[g + 1]].reshape(sizes[g], -1)
        root, failed = lapack.dpotrf(matrix.T, lower=True)
        logdet[g] = np.nan if failed else 2 * np.log(root.diagonal()).sum()
        if not failed:
            half = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
            np.add(half, half.T, out=matrix)
            matrix.flat[:: sizes[g] + 1] /= 2
    if not np.isfinite(logdet).all():
        raise SingularError("A covariance matrix is not positive definite.")
    return logdet


def invert_stack(matrices: Floats) -> Floats:
    """`invert` for a contiguous stack (n, q, q)."""
    n, q, _ = matrices.shape
    return invert(matrices.reshape(-1), np.arange(n + 1) * q * q, np.full(n, q))


def gram(row_start: Ints, a: Floats, b: Floats) -> Floats:
    """Each cluster's a b', from columns a (p, N) and b (q, N): shape (n, p, q)."""
    out = np.zeros((len(row_start) - 1, len(a), len(b)))
    call(columns.gram, row_start, np.ascontiguousarray(a), np.ascontiguousarray(b), out)
    return out


def mix(row_start: Ints, weights: Floats, a: Floats) -> Floats:
    """Each cluster's weights' a, from weights (n, p, q) and columns a (p, N): shape (q, N)."""
    out = np.zeros((weights.shape[2], a.shape[1]))
    call(columns.mix, row_start, np.ascontiguousarray(weights), np.ascontiguousarray(a), out)
    return out
