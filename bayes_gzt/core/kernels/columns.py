"""Small matrices, one for each cluster or group, acting on columns (c, N) of rows."""

import math

from ..arrays import Floats, Ints
from .jit import entry


@entry
def sweep(entry_start: Ints, sizes: Ints, last: int, flat: Floats, logdet: Floats) -> None:
    """Invert the first `last` matrices in place. One that is not positive definite gets NaN."""
    for g in range(last):
        k = sizes[g]
        total = 0.0
        m = flat[entry_start[g] : entry_start[g + 1]]
        for p in range(k):
            pivot = m[p * k + p]
            if not pivot > 0:
                total = math.nan
                break
            total += math.log(pivot)
            m[p * k + p] = 1.0
            for j in range(k):
                m[p * k + j] /= pivot
            for i in range(k):
                weight = m[i * k + p]
                if i != p and weight != 0:
                    m[i * k + p] = 0.0
                    for j in range(k):
                        m[i * k + j] -= weight * m[p * k + j]
        logdet[g] = total


@entry
def times(
    class_start: Ints,
    entry_start: Ints,
    group: Ints,
    row_start: Ints,
    row_class: Ints,
    shared: Floats,
    excess: Floats,
    columns: Floats,
    out: Floats,
    work: Floats,
) -> None:
    """out_r = excess_k e_r + Σ_l shared_kl (the sum of e over class l), for r in class k."""
    sums, mixed = work[0], work[1]
    for c in range(columns.shape[0]):
        e, result = columns[c], out[c]
        for i in range(len(group)):
            first = class_start[group[i]]
            begin = entry_start[group[i]]
            k = class_start[group[i] + 1] - first
            for j in range(k):
                sums[j] = mixed[j] = 0.0
            for r in range(row_start[i], row_start[i + 1]):
                sums[row_class[r]] += e[r]
            for l in range(k):
                weight = sums[l]
                line = shared[begin + l * k : begin + l * k + k]
                for j in range(k):
                    mixed[j] += weight * line[j]
            for r in range(row_start[i], row_start[i + 1]):
                result[r] = mixed[row_class[r]] + excess[first + row_class[r]] * e[r]


@entry
def outer(
    class_start: Ints,
    entry_start: Ints,
    group: Ints,
    row_start: Ints,
    row_class: Ints,
    a: Floats,
    b: Floats,
    out: Floats,
    work: Floats,
) -> None:
    """out_kl += Σ a_r b_s over the columns, and over distinct rows r and s of classes k and l."""
    left, right = work[0], work[1]
    for c in range(a.shape[0]):
        for i in range(len(group)):
            begin = entry_start[group[i]]
            k = class_start[group[i] + 1] - class_start[group[i]]
            for j in range(k):
                left[j] = right[j] = 0.0
            for r in range(row_start[i], row_start[i + 1]):
                left[row_class[r]] += a[c, r]
                right[row_class[r]] += b[c, r]
                out[begin + row_class[r] * (k + 1)] -= a[c, r] * b[c, r]
            for l in range(k):
                weight = left[l]
                line = out[begin + l * k : begin + l * k + k]
                for j in range(k):
                    line[j] += weight * right[j]


@entry
def gram(row_start: Ints, a: Floats, b: Floats, out: Floats) -> None:
    """out_i += a_i b_i' for each cluster i. Zeros in a cost little."""
    for i in range(len(row_start) - 1):
        for r in range(row_start[i], row_start[i + 1]):
            for p in range(a.shape[0]):
                weight = a[p, r]
                if weight != 0:
                    for q in range(b.shape[0]):
                        out[i, p, q] += weight * b[q, r]


@entry
def mix(row_start: Ints, weights: Floats, a: Floats, out: Floats) -> None:
    """out_i += weights_i' a_i for each cluster i. Zeros in a cost little."""
    for i in range(len(row_start) - 1):
        for r in range(row_start[i], row_start[i + 1]):
            for p in range(a.shape[0]):
                weight = a[p, r]
                if weight != 0:
                    for q in range(out.shape[0]):
                        out[q, r] += weight * weights[i, p, q]
