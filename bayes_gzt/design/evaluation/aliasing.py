"""Columns that earlier ones explain, as an empty cell or a nested factor leaves them."""

from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np

from ...core.arrays import Flags, Floats

# A column is aliased if earlier ones explain all but this much of its size, or of its spread.
# The first allows for a calendar year cubed, the second for data stored in single precision.
OF_SIZE, OF_SPREAD = 1e-11, 2e-7
# Cross-products lose half the digits, but can show that each column keeps this share of its size.
_PLAINLY_DISTINCT = 1e-4
# A row obeys a relation among the columns to this share of their size, or else to this multiple of
# the worst error among the training rows.
_OBEYS, _MARGIN = 1e-8, 10


def _plainly_distinct(matrix: Floats) -> bool:
    """A quick test, which nearly every design passes."""
    products = matrix @ matrix.T
    with suppress(np.linalg.LinAlgError):
        left = np.linalg.cholesky(products).diagonal()
        return bool((left > _PLAINLY_DISTINCT * np.sqrt(products.diagonal())).all())
    return False


def aliased_columns(matrix: Floats, has_constant: bool) -> Flags:
    """Which columns of `matrix` (k, n) the earlier ones explain. Any constant is the first."""
    aliased = ~matrix.any(1)
    (filled,) = np.nonzero(~aliased)
    matrix = matrix[filled] if aliased.any() else matrix
    if _plainly_distinct(matrix):
        return aliased
    r = np.linalg.qr(matrix.T, mode="r")
    spread = np.linalg.norm(r[1:], axis=0) * has_constant
    least = np.maximum(OF_SIZE * np.linalg.norm(r, axis=0), OF_SPREAD * spread)
    basis = np.zeros((0, len(r)))
    for j, column in enumerate(r.T):
        left = column - basis @ column @ basis
        left -= basis @ left @ basis  # again, for what rounding left
        length = np.linalg.norm(left)
        if length <= least[j]:
            aliased[filled[j]] = True
        else:
            basis = np.vstack([basis, left / length])
    return aliased


class Aliases(NamedTuple):
    """The columns that were dropped, and how the others gave them in the training rows."""

    dropped: Flags  # (k,)
    names: list[str]
    relations: Floats  # (dropped, kept)
    tolerances: Floats  # (dropped,)

    @classmethod
    def of(cls, matrix: Floats, names: list[str], dropped: Flags, units: Floats) -> Self:
        """From the training columns (k, n), each of which has a typical size in `units`."""
        kept = matrix[~dropped] / units[~dropped, None]
        lost = matrix[dropped]
        filled = lost.any(1)
        relations = np.zeros((len(lost), len(kept)))
        if filled.any():
            relations[filled] = np.linalg.lstsq(kept.T, lost[filled].T)[0].T
        errors = np.abs(lost - relations @ kept).max(1)
        tolerances = np.maximum(_OBEYS * units[dropped], _MARGIN * errors)
        lost_names = [names[j] for j in np.flatnonzero(dropped)]
        return cls(dropped, lost_names, relations / units[~dropped], tolerances)

    def excess(self, matrix: Floats) -> Floats:
        """How far other rows (k, n) depart from each relation (dropped, n), in tolerances.

        It is linear in the rows. A row, or a contrast of rows, is estimable where it is within ±1.
        """
        departure = matrix[self.dropped] - self.relations @ matrix[~self.dropped]
        return np.asarray(departure / self.tolerances[:, None])


def is_estimable(excess: Floats) -> Flags:
    """Which rows can be estimated, from their `Aliases.excess`."""
    return np.asarray((np.abs(excess) <= 1).all(0))
