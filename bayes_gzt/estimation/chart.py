"""The coordinates x in which a prior is a product of marginals.

Most entries of x are the coefficients θ themselves. The others are *derived*, in one of two ways.
A weighted sum of the variance's coefficients, such as one group's log σ², takes the place of one of
them. Or a row l of a random term's Cholesky factor is written in polar form: its length, which is
an sd, in the place of its pivot, and before that the partial correlations z_j = l_j / |l_j, ...|.
Under an LKJ prior those are independent (Lewandowski, Kurowicka and Joe, 2009).
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, Self

import numpy as np

from ..core.arrays import Flags, Floats

# An array (..., k) of the module `xp`, which is NumPy or `pytensor.tensor`.
type Tensor = Any


@dataclass(frozen=True, eq=False)
class Chart:
    """The map between θ and x, for all the coefficients or for one part."""

    matrix: Floats  # (k, k): x = matrix @ θ, outside the polar rows
    rows: tuple[range, ...] = ()  # the places of each row that is in polar form
    sums: tuple[int, ...] = ()  # and of each sum, even one that has a single term

    @classmethod
    def plain(cls, size: int) -> Self:
        """x = θ."""
        return cls(np.eye(size))

    def within(self, block: slice) -> Self:
        """The chart of one part, with places counted from its first coefficient."""
        own = (row for row in self.rows if block.start <= row.start < block.stop)
        rows = tuple(range(row.start - block.start, row.stop - block.start) for row in own)
        sums = tuple(j - block.start for j in self.sums if block.start <= j < block.stop)
        return type(self)(self.matrix[block, block], rows, sums)

    @cached_property
    def inverse(self) -> Floats:
        """That of the matrix."""
        return np.linalg.inv(self.matrix) if self.sums else self.matrix

    @cached_property
    def polar(self) -> Flags:
        """Which entries of x are sds or partial correlations."""
        return np.isin(np.arange(len(self.matrix)), [j for row in self.rows for j in row])

    @cached_property
    def pivots(self) -> list[int]:
        """The places of the sds. The chart covers only those θ that are positive there."""
        return [row[-1] for row in self.rows]

    @cached_property
    def derived(self) -> Flags:
        """Which entries of x are sums, sds or partial correlations."""
        return np.asarray(self.polar | np.isin(np.arange(len(self.matrix)), self.sums))

    @cached_property
    def involved(self) -> Flags:
        """The coefficients on which the derived entries depend."""
        return np.asarray(self.derived | self.matrix[list(self.sums)].any(0))

    def coordinates(self, theta: Tensor, xp: ModuleType = np) -> Tensor:
        """x."""
        x = theta @ self.matrix.T if self.sums else theta
        if not self.rows:
            return x
        columns = [x[..., j] for j in range(len(self.matrix))]
        for row in self.rows:
            square = columns[row[-1]] ** 2
            for j in reversed(row[:-1]):
                square = square + columns[j] ** 2
                columns[j] = columns[j] / xp.sqrt(square)
            columns[row[-1]] = xp.sqrt(square)
        return xp.stack(columns, axis=-1)

    def coefficients(self, x: Tensor, xp: ModuleType = np) -> Tensor:
        """θ."""
        theta = x @ self.inverse.T if self.sums else x
        if not self.rows:
            return theta
        columns = [theta[..., j] for j in range(len(self.matrix))]
        for row in self.rows:
            length = columns[row[-1]]
            for j in row[:-1]:
                partial = columns[j]
                columns[j] = length * partial
                length = length * xp.sqrt(1 - partial**2)
            columns[row[-1]] = length
        return xp.stack(columns, axis=-1)

    def log_volume(self, x: Tensor, xp: ModuleType = np) -> Tensor:
        """log|∂θ/∂x|."""
        total = xp.zeros_like(x).sum(-1) - np.linalg.slogdet(self.matrix)[1]
        for row in self.rows:
            for j in row[:-1]:
                power = (row[-1] - j - 2) / 2
                total = total + xp.log(x[..., row[-1]]) + power * xp.log1p(-(x[..., j] ** 2))
        return total

    def slopes(self, theta: Floats) -> Floats:
        """∂x/∂θ (k, k), at one θ."""
        slopes = self.matrix.copy()
        for row in self.rows:
            for j in row[:-1]:
                rest = theta[j : row.stop]
                length = np.linalg.norm(rest)
                slopes[j, j : row.stop] = -theta[j] * rest / length**3
                slopes[j, j] = rest[1:] @ rest[1:] / length**3
            slopes[row[-1], row] = theta[row] / np.linalg.norm(theta[row])
        return slopes
