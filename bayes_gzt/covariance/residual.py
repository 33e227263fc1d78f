"""R of every cluster, inverted in the reduced form of `core.roots`."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core import batched
from ..core.arrays import Floats
from ..core.kernels.evaluate import SINGULAR
from ..core.layout import Layout
from ..core.margins import ByClass
from ..runtime.errors import SingularError


class Ratios(NamedTuple):
    """What the information needs of R⁻¹ ∂R, for k parameters."""

    diagonal: Floats  # (k, N)
    products: Floats  # (k, k), the weighted sum over clusters of tr(R⁻¹ ∂ₐR R⁻¹ ∂ᵦR)


class Residual:
    """The observed block of each cluster's R. Without correlations it is the identity."""

    def __init__(self, layout: Layout, rho: Floats | None) -> None:
        self._layout = layout
        self._independent = rho is None
        self.logdet = np.zeros(len(layout.sizes))
        self.largest = 1.0  # entry of any R⁻¹
        if rho is None:
            return
        margins = layout.margins
        self._matrix = margins.expand(rho, 1.0)
        noise = self._matrix.excess
        self._precision = margins.reduce(self._matrix)
        logdet = batched.invert(self._precision, margins.entry_start, margins.sizes)
        self.largest = float(max(self._precision[margins.diagonal].max(), (1 / noise).max()))
        if not (self.largest < SINGULAR and noise.min() > 0):
            raise SingularError("A correlation matrix is singular to working precision.")
        logdet += np.add.reduceat((margins.seen - 1) * np.log(noise), margins.class_start[:-1])
        self.logdet = logdet[margins.group]

    @cached_property
    def _inverse(self) -> ByClass:
        margins = self._layout.margins
        excess = 1 / self._matrix.excess
        shared = self._precision / margins.scale
        shared[margins.diagonal] -= excess / margins.seen
        return ByClass(shared, excess)

    def solve(self, e: Floats) -> Floats:
        """R⁻¹e, for columns e (c, N)."""
        return e if self._independent else self._layout.margins.times(self._inverse, e)

    def inverse_diagonal(self) -> Floats:
        """The diagonal (N,) of R⁻¹."""
        if self._independent:
            return np.ones(len(self._layout.row_class))
        margins = self._layout.margins
        by_class = self._inverse.shared[margins.diagonal] + self._inverse.excess
        return by_class[margins.class_of_row]

    def times(self, e: Floats) -> Floats:
        """Re."""
        return e if self._independent else self._layout.margins.times(self._matrix, e)

    def change(self, slope: ByClass, e: Floats) -> Floats:
        """∂R e."""
        return self._layout.margins.times(slope, e)

    def hadamard(self, e: Floats) -> Floats:
        """(R⁻¹ ∘ R)e."""
        if self._independent:
            return e
        margins = self._layout.margins
        inverse = self._inverse
        shared = inverse.shared * self._matrix.shared
        excess = inverse.shared[margins.diagonal] + inverse.excess - shared[margins.diagonal]
        return margins.times(ByClass(shared, excess), e)

    def pull(self, *products: tuple[Floats, Floats]) -> Floats:
        """The gradient ½(Σ a'b − R⁻¹) in R, for pairs of columns a and b, as one in ρ (pairs,)."""
        margins = self._layout.margins
        total = -margins.pair_counts * self._inverse.shared
        for a, b in products:
            margins.add_outer(total, a, b)
        return np.bincount(margins.stored, total, len(self._layout.w)) / 2

    def ratios(self, slopes: list[ByClass], weights: Floats) -> Ratios:
        """The sums over R⁻¹ ∂R for each ∂R. A cluster's weight may depend only on its group."""
        margins = self._layout.margins
        k = len(slopes)
        totals = np.bincount(margins.group, weights)
        changes = np.array([margins.reduce(slope) for slope in slopes])
        growth = np.array([slope.excess for slope in slopes]) / self._matrix.excess
        contrasts = growth * (margins.seen - 1)
        products = (contrasts * np.repeat(totals, margins.sizes)) @ growth.T
        for groups, classes, entries, size in margins.runs():
            precision = self._precision[entries].reshape(-1, size, size)
            ratio = precision @ changes[:, entries].reshape(k, -1, size, size)
            contrasts[:, classes] += np.diagonal(ratio, axis1=2, axis2=3).reshape(k, -1)
            weighted = ratio.mT * totals[groups, None, None]
            products += ratio.reshape(k, -1) @ weighted.reshape(k, -1).T
        return Ratios((contrasts / margins.seen)[:, margins.class_of_row], products)
