"""Products with a dense matrix over all shared effects, of which each cluster touches a few.

`touched[start[c] : start[c + 1]]` are those of cluster c, in ascending order. Columns (q, T) have
an entry for each of them.
"""

from ...core.arrays import Floats, Ints
from ...core.kernels.jit import entry


@entry
def subtract_outer(start: Ints, touched: Ints, a: Floats, b: Floats, matrix: Floats) -> None:
    """Take each cluster's a'b from the lower triangle of the matrix."""
    for c in range(len(start) - 1):
        for k in range(a.shape[0]):
            for i in range(start[c], start[c + 1]):
                weight = a[k, i]
                line = matrix[touched[i]]
                for j in range(start[c], i + 1):
                    line[touched[j]] -= weight * b[k, j]


@entry
def symmetric_times(start: Ints, touched: Ints, matrix: Floats, a: Floats, out: Floats) -> None:
    """Add to `out` each cluster's a times its block of a matrix, given as a lower triangle."""
    for c in range(len(start) - 1):
        for k in range(a.shape[0]):
            for i in range(start[c], start[c + 1]):
                weight = a[k, i]
                line = matrix[touched[i]]
                total = line[touched[i]] * weight
                for j in range(start[c], i):
                    value = line[touched[j]]
                    total += value * a[k, j]
                    out[k, j] += value * weight
                out[k, i] += total
