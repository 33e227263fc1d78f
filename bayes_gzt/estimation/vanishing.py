"""A dispersion, or a share of extra zeros, that is zero for some rows at the maximum.

Those rows then follow the simpler family, which is a valid limit of the model. But their predictor
is −∞, and the likelihood is flat in each direction that moves no other row. So a climb stops once
they have passed their floor, and goes on with those directions held, unless they would gain by
rising again.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..core.arrays import Flags, Floats, Ints
from ..core.parameters import Block
from ..families.joining.base import Curvature
from ..likelihood.likelihood import Likelihood
from . import boundary
from .objective import Objective, Optimum
from .subspace import Subspace

# A predictor this near to its floor has vanished. Other coefficients may move it by as much.
MARGIN = 2.0
# Rows that would gain by rising start again this far above their floor.
_LIFT = 10.0
# How often the rows that have vanished may change in one climb.
_MOST_ROUNDS = 8
# Working columns have mean squares of 1. A mean square, or a share, below these is rounding error.
_UNMOVED = 1e-12
_UNINVOLVED = 1e-6


class Vanished(NamedTuple):
    """The rows of one part that are at its floor."""

    part: Block
    rows: Flags  # (N,)
    directions: Floats  # (k, d), orthonormal; they move these rows and no other


def unseen(likelihood: Likelihood, subspace: Subspace, part: Block, rows: Flags) -> Floats:
    """Orthonormal directions (k, d) of a part's free coefficients that move none of some rows.

    Shared coefficients are left out, since their prior determines them.
    """
    free = subspace.pinning(~likelihood.ordinary, np.zeros(likelihood.size)).directions(part)
    moves = free[likelihood.blocks[part]].T @ boundary.columns_of(likelihood, part)[:, rows]
    squares, vectors = np.linalg.eigh(moves @ moves.T / len(rows))
    return free @ vectors[:, squares < _UNMOVED]


def vanished(likelihood: Likelihood, phi: Floats, subspace: Subspace) -> list[Vanished]:
    """Each part in which some free direction moves only rows that are at their floor.

    A part that is one constant has a limit of its own instead, in `boundary.limits`.
    """
    parts = []
    for part, floor in boundary.floors(likelihood).items():
        block = likelihood.blocks[part]
        columns = boundary.columns_of(likelihood, part)
        low = phi[block] @ columns < floor + MARGIN
        if not low.any() or boundary.is_constant(columns):
            continue
        directions = unseen(likelihood, subspace, part, ~low)
        if directions.size:
            moved = np.abs(directions[block].T @ columns).max(0) > _UNINVOLVED
            parts.append(Vanished(part, low & moved, directions))
    return parts


def has_sunk(objective: Objective, phi: Floats, subspace: Subspace) -> bool:
    """Whether a climb must stop, for `down_to_floors` to hold some rows."""
    return objective.prior is None and bool(vanished(objective.likelihood, phi, subspace))


def _in_coefficients(subspace: Subspace, sunk: Vanished) -> Floats:
    """How much (k, d) each direction changes each of the user's coefficients, without units."""
    units = subspace.units
    return units.to_data @ sunk.directions * np.linalg.norm(units.to_working, axis=0)[:, None]


def _independent(matrix: Floats) -> Ints:
    """The rows of a matrix (any, d) that are furthest from being dependent: d of them."""
    return np.asarray(linalg.qr(matrix.T, mode="r", pivoting=True)[1][: matrix.shape[1]])


def infinite(subspace: Subspace, parts: Sequence[Vanished]) -> Flags:
    """The coefficients that have no finite value. All of a factor's do if its reference sinks."""
    flags = np.zeros(len(subspace.held), bool)
    for sunk in parts:
        flags |= np.abs(_in_coefficients(subspace, sunk)).max(1) > _UNINVOLVED
    return flags


def holding(subspace: Subspace, phi: Floats, parts: Sequence[Vanished]) -> Subspace:
    """The subspace through φ without the flat directions. One coefficient is held for each."""
    if not parts:
        return subspace
    held = np.zeros(len(phi), bool)
    for sunk in parts:
        held[_independent(_in_coefficients(subspace, sunk))] = True
    pinned = subspace.pinning(held, phi)
    basis = pinned.basis.copy()
    for part, _, directions in parts:
        block = subspace.units.blocks[part]
        own = basis[block].any(0)
        across = basis[:, own] - directions @ (directions.T @ basis[:, own])
        basis[block, own] = np.linalg.qr(across[block])[0]
    return pinned._replace(origin=phi - basis @ (basis.T @ phi), basis=basis)


def _on_rows(likelihood: Likelihood, sunk: Vanished, directions: Floats) -> Floats:
    """What directions (k, d) of φ add to the predictor of each vanished row: shape (rows, d)."""
    columns = boundary.columns_of(likelihood, sunk.part)[:, sunk.rows]
    return columns.T @ directions[likelihood.blocks[sunk.part]]


def _to_floor(likelihood: Likelihood, phi: Floats, sunk: Vanished) -> Floats:
    """The move that puts the rows as high as they can be, with none above the floor."""
    both = _on_rows(likelihood, sunk, np.column_stack([phi, sunk.directions]))
    both = np.unique(both.round(9), axis=0)
    room = boundary.floors(likelihood)[sunk.part] - both[:, 0]
    moves = both[:, 1:]
    solution = optimize.linprog(-moves.sum(0), moves, room, bounds=(None, None))
    return np.zeros(len(phi)) if solution.x is None else sunk.directions @ solution.x


def _rise(likelihood: Likelihood, score: Floats, sunk: Vanished) -> Floats:
    """The move that lifts each set of rows, such as a level, whose slope points upwards."""
    moves = _on_rows(likelihood, sunk, sunk.directions)
    each_set = sunk.directions @ np.linalg.inv(moves[_independent(moves)])
    return np.asarray(_LIFT * each_set[:, score @ each_set > 0].sum(1))


def _count(parts: Sequence[Vanished]) -> list[tuple[Block, int]]:
    return [(sunk.part, sunk.directions.shape[1]) for sunk in parts]


def down_to_floors(climb: Callable[..., Optimum]) -> Callable[..., Optimum]:
    """The same climb, to a maximum at which some rows may have vanished; see `has_sunk`."""

    @wraps(climb)
    def limited(
        objective: Objective,
        start: Floats,
        subspace: Subspace,
        most: int,
        tolerance: float,
        nearby: Curvature | None = None,
        known: Sequence[Optimum] = (),
    ) -> Optimum:
        likelihood = objective.likelihood
        optimum = climb(objective, start, subspace, most, tolerance, nearby, known)
        phi = optimum.phi
        if any(optimum is top for top in known) or not has_sunk(objective, phi, subspace):
            return optimum
        iterations = optimum.iterations
        for _ in range(_MOST_ROUNDS):
            parts = vanished(likelihood, phi, subspace)
            if most:
                phi = phi + sum(_to_floor(likelihood, phi, sunk) for sunk in parts)
            others = holding(subspace, phi, parts)
            optimum = climb(objective, phi, others, most - iterations, tolerance)
            iterations += optimum.iterations
            optimum = optimum._replace(iterations=iterations, subspace=subspace)
            phi = optimum.phi
            if _count(vanished(likelihood, phi, subspace)) != _count(parts):
                continue
            score = objective.score(phi)
            rise = sum(_rise(likelihood, score, sunk) for sunk in parts)
            if not np.any(rise):
                return optimum._replace(boundary=optimum.boundary | infinite(subspace, parts))
            if iterations >= most:
                break
            phi = phi + rise
        return optimum._replace(decrement=np.inf)

    return limited
