"""The coefficients that remain free when some are held at given values."""

from typing import NamedTuple, Self

import numpy as np

from ..core.arrays import Flags, Floats
from ..core.parameters import Block
from ..design.parts.basis import Units


class Subspace(NamedTuple):
    """The working coefficients φ = origin + basis @ u. The basis is orthonormal, block by block."""

    units: Units
    held: Floats  # (k,) in the data's units; NaN where free
    origin: Floats  # (k,)
    basis: Floats  # (k, free), with a column for each free coefficient

    @classmethod
    def holding(cls, units: Units, theta: Floats | None = None) -> Self:
        """Hold the coefficients that are not NaN in `theta`, which is in the data's units."""
        theta = np.full(units.blocks.size, np.nan) if theta is None else theta
        free = np.isnan(theta)
        basis = np.eye(len(theta))
        if free.all():
            return cls(units, theta, np.zeros(len(theta)), basis)
        for name in units.blocks:
            block = units.blocks[name]
            if free[block].any() and not free[block].all():
                columns = block.start + np.flatnonzero(free[block])
                q, r = np.linalg.qr(units.to_working[block, columns])
                basis[block, columns] = q * np.sign(np.diag(r))
        basis = basis[:, free]
        origin = units.to_working @ np.nan_to_num(theta)
        return cls(units, theta, origin - basis @ (basis.T @ origin), basis)

    @property
    def free(self) -> Flags:
        """Which coefficients are free."""
        return np.isnan(self.held)

    def directions(self, block: Block) -> Floats:
        """The columns of the basis that move one block."""
        return self.basis[:, self.basis[self.units.blocks[block]].any(0)]

    def project(self, phi: Floats) -> Floats:
        """The nearest point of the subspace."""
        return self.origin + self.basis @ (self.basis.T @ phi)

    def also(self, theta: Floats) -> Self:
        """Hold further coefficients."""
        return self.holding(self.units, np.where(self.free, theta, self.held))

    def pinning(self, which: Flags, phi: Floats) -> Self:
        """Hold further coefficients where they are at φ."""
        return self.also(np.where(which, self.units.to_data @ phi, np.nan)) if which.any() else self
