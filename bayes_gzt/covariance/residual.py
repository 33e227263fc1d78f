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
        self._layout, self._independent = layout, rho is None
        self.logdet, self.largest = np.zeros(len(layout.sizes)), 1.0
        if rho is None:
            return
        margins = layout.margins
        self._matrix = margins.expand(rho, 1.0)
        noise, self._precision = self._matrix.own, margins.reduce(self._matrix)
        logdet = batched.invert(self._precision, margins.entry_start, margins.sizes)
        self.largest = float(max(self._precision[margins.diagonal].max(), (1 / noise).max()))
        if not (self.largest < SINGULAR and noise.min() > 0):
            raise SingularError("A correlation matrix is singular to working precision.")
        logdet += np.add.reduceat((margins.seen - 1) * np.log(noise), margins.class_start[:-1])
        self.logdet = logdet[margins.group]

    @cached_property
    def _inverse(self) -> ByClass:
        margins, own = self._layout.margins, 1 / self._matrix.own
        shared = self._precision / margins.scale
        shared[margins.diagonal] -= own / margins.seen
        return ByClass(shared, own)

    def solve(self, e: Floats) -> Floats:
        """R⁻¹e, for columns e (c, N)."""
        return e if self._independent else self._layout.margins.times(self._inverse, e)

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
        margins, inverse = self._layout.margins, self._inverse
        shared = inverse.shared * self._matrix.shared
        own = inverse.shared[margins.diagonal] + inverse.own - shared[margins.diagonal]
        return margins.times(ByClass(shared, own), e)

    def pull(self, *products: tuple[Floats, Floats]) -> Floats:
        """The gradient ½(Σ a'b − R⁻¹) in R, for pairs of columns a and b, as one in ρ (pairs,)."""
        margins = self._layout.margins
        total = -margins.pair_counts * self._inverse.shared
        for a, b in products:
            margins.add_outer(total, a, b)
        return np.bincount(margins.stored, total, len(self._layout.w)) / 2

    def ratios(self, slopes: list[ByClass], weights: Floats) -> Ratios:
        """Given each ∂R, and a weight for each cluster that depends on its group alone."""
        margins, k = self._layout.margins, len(slopes)
        totals = np.bincount(margins.group, weights)
        changes = np.array([margins.reduce(slope) for slope in slopes])
        growth = np.array([slope.own for slope in slopes]) / self._matrix.own
        contrasts = growth * (margins.seen - 1)
        products = (contrasts * np.repeat(totals, margins.sizes)) @ growth.T
        for groups, classes, entries, size in margins.runs():
            precision = self._precision[entries].reshape(-1, size, size)
            ratio = precision @ changes[:, entries].reshape(k, -1, size, size)
            contrasts[:, classes] += np.diagonal(ratio, axis1=2, axis2=3).reshape(k, -1)
            weighted = ratio.mT * totals[groups, None, None]
            products += ratio.reshape(k, -1) @ weighted.reshape(k, -1).T
        return Ratios((contrasts / margins.seen)[:, margins.class_of_row], products)
