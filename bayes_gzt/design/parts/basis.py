"""Working coordinates, in which each part's columns are orthonormal, and aliasing.

Fitting in them makes every tolerance independent of the units and origins of the data.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from ...core.arrays import Floats
from ...core.parameters import Blocks, Values
from ...runtime.errors import listed
from ..evaluation.aliasing import OF_SIZE, OF_SPREAD
from ..evaluation.shared_columns import Penalised
from ..language.smooth import EmptyTermError

# An earlier column is named if it explains this share of an aliased one; less may be rounding.
_NAMED_SHARE = 1e-6
# Workspace for each column, with which LAPACK factors a wide design block by block.
_BLOCK = 64


class Units(NamedTuple):
    """The map between working coefficients φ and those in the data's units, θ."""

    blocks: Blocks
    to_working: Floats
    to_data: Floats

    @classmethod
    def of(cls, blocks: Blocks, factors: Values, inverses: Values) -> Self:
        """From each block's map to φ, and its inverse. For any other block θ is φ."""
        return cls(blocks, blocks.diagonal(factors), blocks.diagonal(inverses))


def triangular_factor(
    part: str, columns: list[str], matrix: Floats, weights: Floats | None = None
) -> Floats:
    """R such that the columns of `matrix` (k, n), times R⁻¹, are orthogonal with mean square 1."""
    k, n = matrix.shape
    if k == 0:
        return np.zeros((0, 0))
    root = np.sqrt(1 / n if weights is None else weights / weights.sum())
    r = np.zeros((k, k))
    r[:n] = np.triu(lapack.dgeqrf((matrix * root).T, _BLOCK * k, overwrite_a=True)[0][:k])
    size = np.sqrt((r**2).sum(0))
    spread = np.sqrt((r[1:] ** 2).sum(0)) if columns[0] == "Intercept" else 0 * size
    aliased = np.abs(r.diagonal()) <= np.maximum(OF_SIZE * size, OF_SPREAD * spread)
    if aliased.any():
        raise ValueError(_explain(part, columns, r, size, int(np.argmax(aliased))))
    return np.asarray(r * np.sign(r.diagonal())[:, None])


def with_penalised(
    part: str, factor: Floats, matrix: Floats, terms: Sequence[Penalised], weights: Floats | None
) -> Floats:
    """The factor of a part's ordinary columns, extended to those of `s()` and `shrink()`.

    These are made orthogonal to the ordinary ones but not to each other, so that their prior stays
    diagonal, and they may be aliased. The mean squares of each term's add up to 1.
    """
    shares = np.ones(matrix.shape[1]) if weights is None else weights
    shares = shares / shares.sum()
    count = len(factor)
    ordinary = inverse(factor).T @ matrix[:count]
    whole = np.zeros((len(matrix),) * 2)
    whole[:count, :count] = factor
    for term in terms:
        if not len(term.columns):
            raise ValueError(
                f"The {part} term {term.name} has only 2 distinct values, and a curve needs 3. "
                "Write the term without s()."
            )
        columns = matrix[term.columns]
        projection = (ordinary * shares) @ columns.T
        size = np.sqrt(((columns - projection.T @ ordinary) ** 2 @ shares).sum())
        if size <= OF_SPREAD * np.sqrt((columns**2 @ shares).sum()):
            raise EmptyTermError(
                f"The {part} term {term.name} has nothing to shrink: the other terms already fit "
                "all that it could. Remove it, or remove those terms."
            )
        whole[:count, term.columns] = projection
        whole[term.columns, term.columns] = size
    return whole


def _explain(part: str, columns: list[str], r: Floats, size: Floats, j: int) -> str:
    """The message for column j, which is aliased with those before it."""
    unit = "pair" if part == "correlation" else "row"
    start = f"The {part} term {columns[j]!r}"
    if size[j] == 0:
        empty = " (an empty cell of the interaction)" if ":" in columns[j] else ""
        return (
            f"{start} is aliased: it is zero for every {unit}{empty}. Remove it, or merge levels."
        )
    share = np.abs(inverse(r[:j, :j]) @ r[:j, j]) * size[:j] / size[j]
    others = [name for name, value in zip(columns, share, strict=False) if value > _NAMED_SHARE]
    if others == ["Intercept"]:
        return (
            f"{start} is constant over all {unit}s, so it is aliased with 'Intercept'. Remove it."
        )
    if columns[j].endswith("[line]"):
        slopes = listed(name for name in others if name != "Intercept")
        return (
            f"{start}, the straight line of a smooth, is aliased with {slopes}. Remove "
            "that term, or put the smooth inside shrink()."
        )
    if columns[j].startswith(("cr(", "cs(", "cc(")):
        return f'{start} is aliased, as its spline spans a constant. Add constraints="center".'
    hint = ""
    if part != "random" and "[T." in columns[j]:
        hint = " If another factor is nested in this one, put this one first, as in region/site."
    return (
        f"{start} is aliased with {listed(others)}: it is a linear combination of them, so their "
        f"coefficients cannot be told apart. Remove one of them.{hint}"
    )


def inverse(factor: Floats) -> Floats:
    """The inverse of a triangular factor."""
    return np.asarray(lapack.dtrtrs(factor, np.eye(len(factor)))[0]) if len(factor) else factor
