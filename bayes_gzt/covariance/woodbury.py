"""Random effects integrated out, at a cost linear in the rows.

With Z divided by σ and Y = R⁻¹Z, the inverse of S = R + Z B Z' is R⁻¹ − Y H Y', where
H = L(I + L'Z'YL)⁻¹L' is the covariance of the random effects given the rows.
"""

from functools import cached_property

import numpy as np

from ..core import batched
from ..core.arrays import Floats, Ints
from .residual import Residual


class Woodbury:
    """The random effects of every cluster, given its rows.

    A *slot* is one random effect of a cluster. `z` is (slots, N), and `root` is L, (slots, slots).
    """

    def __init__(self, row_start: Ints, residual: Residual, z: Floats, root: Floats) -> None:
        self._row_start = row_start
        self.z = z
        self.root = root
        self.y = residual.solve(z)
        self.cross = batched.gram(row_start, z, self.y)  # (n, slots, slots)
        self._inner = root.T @ self.cross @ root + np.eye(len(root))
        self.logdet = batched.invert_stack(self._inner)
        self.h: Floats = root @ self._inner @ root.T

    def spherical(self, e: Floats) -> Floats:
        """L⁻¹ times the predicted effects, for columns e (c, N): shape (n, slots, c)."""
        return np.asarray(self._inner @ (self.root.T @ batched.gram(self._row_start, self.y, e)))

    def conditional_root(self) -> Floats:
        """A root of each H."""
        return np.asarray(self.root @ np.linalg.cholesky(self._inner))

    @cached_property
    def shrunk(self) -> Floats:
        """YH, transposed: shape (slots, N)."""
        return batched.mix(self._row_start, self.h, self.y)

    @cached_property
    def retained(self) -> Floats:
        """J = I − H Z'Y, for which S⁻¹Z = YJ."""
        return np.asarray(np.eye(len(self.root)) - self.h @ self.cross)

    @cached_property
    def precision(self) -> Floats:
        """Z'S⁻¹Z of each cluster."""
        return np.asarray(self.cross @ self.retained)

    def whiten(self, z: Floats, e: Floats) -> Floats:
        """(I + UU')^(−½) e, where U = ZL for the columns z = R^(−½)Z."""
        u = self.root.T @ z
        values, vectors = np.linalg.eigh(batched.gram(self._row_start, u, u))
        grown = np.sqrt(1 + np.maximum(values, 0))
        middle = (vectors / (grown * (1 + grown))[:, None]) @ vectors.mT
        return e - batched.mix(self._row_start, middle @ batched.gram(self._row_start, u, e), u)
