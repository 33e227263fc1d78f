"""Symmetric matrices whose entries are products along a chain of rows, at a cost linear in it.

Everything here takes complex numbers too, so that a derivative can ride in the imaginary part.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .arrays import Flags
from .kernels.jit import call, entry

type Numbers = NDArray[np.float64] | NDArray[np.complex128]


@entry
def _scan(carry: Numbers, x: Numbers, forward: bool, out: Numbers) -> None:
    n = len(carry)
    for c in range(x.shape[0]):
        total = 0 * x[c, 0]
        for step in range(n):
            j = step if forward else n - 1 - step
            out[c, j] = total
            total = carry[j] * total + x[c, j]


def scan(carry: Numbers, x: Numbers, forward: bool = True) -> Numbers:
    """out_k = Σ x_j × the carries strictly between j and k, over earlier j or over later ones."""
    kind = np.result_type(carry, x)
    columns = np.ascontiguousarray(x, kind).reshape(-1, len(carry))
    out = np.empty_like(columns)
    call(_scan, np.ascontiguousarray(carry, kind), columns, forward, out)
    return out.reshape(x.shape)


@entry
def _riccati(link: Numbers, signal: Numbers, seen: Flags, out: Numbers) -> None:
    update = 0 * link[0]  # the last state's variance given its row, less its prior variance
    for j in range(len(link)):
        out[j] = signal[j] + link[j] * link[j] * update
        noise = 1 - signal[j]
        update = (out[j] * noise / (out[j] + noise) if seen[j] else out[j]) - signal[j]


def predicted_variances(link: Numbers, signal: Numbers, seen: Flags) -> Numbers:
    """Kalman's variance of each row's state, given the earlier rows that were seen.

    The state has variance `signal`, and correlation `link` with the one before; noise of variance
    1 − signal is added to it.
    """
    out = np.empty(len(link), np.complex128)
    call(_riccati, link.astype(np.complex128), signal.astype(np.complex128), seen, out)
    return out if np.iscomplexobj(link) else out.real.copy()


class Chained(NamedTuple):
    """For j < k the entry is leave_j × the carries strictly between × enter_k."""

    leave: Numbers
    carry: Numbers
    enter: Numbers
    diagonal: Numbers

    def hadamard(self, other: Self) -> Self:
        """The product entry by entry. It is linear in `other`, and so takes a change in it too."""
        return type(self)(*(a * b for a, b in zip(self, other, strict=True)))

    def times(self, x: Numbers) -> Numbers:
        """The matrix times columns x (c, N)."""
        earlier = scan(self.carry, self.leave * x)
        later = scan(self.carry, self.enter * x, forward=False)
        return self.diagonal * x + self.enter * earlier + self.leave * later

    def changed(self, by: Self, x: Numbers) -> Numbers:
        """The derivative of `times` as the four fields move along `by`."""
        change = by.diagonal * x
        for forward, source, source_change, sink, sink_change in (
            (True, self.leave, by.leave, self.enter, by.enter),
            (False, self.enter, by.enter, self.leave, by.leave),
        ):
            total = scan(self.carry, source * x, forward)
            total_change = scan(self.carry, by.carry * total + source_change * x, forward)
            change = change + sink_change * total + sink * total_change
        return change
