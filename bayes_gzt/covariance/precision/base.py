"""Which effect each slot holds, and what a factor of H provides."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from ...core.arrays import Floats, Ints


@dataclass(frozen=True)
class Slots:
    """Leaves that share an effect each hold a copy of its value, and a part of any sum over it."""

    effect: Ints  # (leaves, slots), the number of the effect in each

    @cached_property
    def share(self) -> Floats:
        """1 over the number of slots that hold the same effect, so that it counts once in a sum."""
        return 1 / np.bincount(self.effect.ravel())[self.effect]

    @cached_property
    def _unshared(self) -> bool:
        return bool((self.share == 1).all())

    @cached_property
    def _adder(self) -> sparse.csc_array:
        size = self.effect.size
        return sparse.csc_array((np.ones(size), self.effect.ravel(), np.arange(size + 1)))

    def by_effect(self, parts: Floats) -> Floats:
        """The sums (effects, c) of the slots' parts (leaves, slots, c)."""
        return np.asarray(self._adder @ parts.reshape(self.effect.size, parts.shape[-1]))

    def total(self, parts: Floats) -> Floats:
        """Those sums, copied back to the slots."""
        return parts if self._unshared else self.by_effect(parts)[self.effect]


class Factor(Protocol):
    """H at one value of the parameters."""

    @property
    def logdet(self) -> Floats:
        """log|H|, in parts (leaves,) that add up to it over each independent set of leaves."""

    @property
    def covariance(self) -> Floats:
        """H⁻¹ among each leaf's slots: shape (leaves, slots, slots)."""

    def solve(self, parts: Floats) -> Floats:
        """H⁻¹ times c vectors, from their parts (leaves, slots, c) to copies in the same shape."""


class Precision(Protocol):
    """Where H is not zero."""

    @property
    def slots(self) -> Slots:
        """The effects of each leaf."""

    @property
    def component(self) -> Ints:
        """For each leaf, the number of its independent set of leaves."""

    def factor(self, blocks: Floats) -> Factor:
        """From each leaf's matrix (leaves, slots, slots). H must be positive definite."""
