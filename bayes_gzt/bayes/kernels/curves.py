"""The correlations R0 of a named structure, once for each distinct separation of two rows."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ... import structures
from ...core.arrays import Floats, Ints, ranks, starts_of
from ...core.kernels.jit import kernel
from ...core.kernels.simd import Pointer, at
from ...likelihood.likelihood import Likelihood
from ...structures.named import DISTANCE, LEVEL, Named
from .records import CFunction, Record, Stage
from .state import State

_EXCHANGEABLE, _AR1, _EXPONENTIAL, _GAUSSIAN, _MATERN, _SMOOTHER, _SPHERICAL, _RATIONAL = range(8)
# By the class itself, since a subclass may have another curve. Any other structure runs in Python.
_KINDS = {
    structures.Exchangeable: _EXCHANGEABLE,
    structures.AR1: _AR1,
    structures.Exponential: _EXPONENTIAL,
    structures.Gaussian: _GAUSSIAN,
    structures.Matern: _MATERN,
    structures.Spherical: _SPHERICAL,
    structures.Rational: _RATIONAL,
}


@dataclass(frozen=True, eq=False)
class Table(Record):
    """ρ and ∂ρ/∂ψ at some separations, which are in the order of their levels of `by=`."""

    psi: Floats
    size: int  # of ψ
    kind: int
    levels: int
    level_start: Ints  # (levels + 2,); the pairs of level 0 are uncorrelated
    distance: Floats
    rho: Floats
    slopes: Floats  # (separations, size)


@kernel
def _decay(kind: int, u: float) -> tuple[float, float]:
    """`Decay.decay` of one u."""
    if kind == _RATIONAL:
        rho = 1 / (1 + u * u)
        return rho, 2 * (u * rho) * (u * rho)
    if kind == _SPHERICAL:
        u = min(u, 1.0)
        return (1 - u) * (1 - u) * (1 + u / 2), 1.5 * u * (1 - u * u)
    fall = math.exp(-u * u if kind == _GAUSSIAN else -u)
    if kind == _GAUSSIAN:
        return fall, 2 * u * u * fall
    if kind == _MATERN:
        return (1 + u) * fall, u * u * fall
    if kind == _SMOOTHER:
        return (1 + u + u * u / 3) * fall, u * u * (1 + u) / 3 * fall
    return fall, u * fall


@kernel
def _fill_level(table: Table, first: int, last: int, place: int, count: int) -> None:
    """`Structure.correlate` for a level, whose `count` parameters lie at `place` in ψ."""
    psi = at(table.psi, place)
    correlation = math.tanh(psi[0])
    inverse_range = math.exp(-psi[0])
    nugget = 1 / (1 + math.exp(-psi[1])) if count > 1 else 0.0
    shared = 1 / (1 + math.exp(psi[1])) if count > 1 else 1.0
    for i in range(first, last):
        slopes = at(table.slopes, i * table.size + place)
        if table.kind <= _AR1:
            lag = table.distance[i] if table.kind == _AR1 else 1.0
            before = correlation ** (lag - 1)
            table.rho[i] = before * correlation
            slopes[0] = lag * before * (1 - correlation * correlation)
        else:
            rho, slope = _decay(table.kind, table.distance[i] * inverse_range)
            table.rho[i] = shared * rho
            slopes[0] = shared * slope
            if count > 1:
                slopes[1] = -nugget * shared * rho


@CFunction
def _fill(table: Table) -> float:
    count = table.size // table.levels
    for level in range(table.levels):
        first, last = table.level_start[level + 1], table.level_start[level + 2]
        _fill_level(table, first, last, level * count, count)
    return 0.0


def _kind(structure: Named) -> int:
    """The structure's kernel, or −1."""
    level = structure.levels[0]
    if type(level) is structures.Matern and level.smoother:
        return _SMOOTHER
    return _KINDS.get(type(level), -1)


@dataclass(frozen=True, eq=False)
class Curves(Record):
    """A table, the stage that fills it, and each stored pair's place in it."""

    table: Table
    fill: Stage
    entry: Ints  # (pairs,)
    place: int  # of ψ in φ

    @classmethod
    def of(cls, likelihood: Likelihood, state: State, errors: list[Exception]) -> Self:
        """The record of a likelihood that has a structure."""
        structure = likelihood.covariance.structure
        assert structure
        separation = likelihood.layout.separation
        entry = ranks(separation[:, LEVEL], *separation.T)
        distinct = separation[np.unique(entry, return_index=True)[1]]
        levels = len(structure.levels)
        block = likelihood.blocks["structure"]
        psi = state.phi[block]
        table = Table(
            psi=psi,
            size=len(psi),
            kind=_kind(structure),
            levels=levels,
            level_start=starts_of(np.bincount(distinct[:, LEVEL].astype(int), None, levels + 1)),
            distance=distinct[:, DISTANCE],
            rho=np.zeros(len(distinct)),
            slopes=np.zeros((len(distinct), len(psi))),
        )

        def fill() -> float:
            table.rho[:], table.slopes[:] = structure.correlate(psi, distinct)
            return 0.0

        stage = Stage.in_python(fill, errors) if table.kind < 0 else Stage.compiled(_fill, table)
        return cls(table, stage, entry, block.start)


@kernel
def spread(curves: Curves, rho: Pointer, pairs: int) -> None:
    """ρ of each stored pair, from the table."""
    for pair in range(pairs):
        rho[pair] = curves.table.rho[curves.entry[pair]]


@kernel
def pull(curves: Curves, in_rho: Pointer, pairs: int, score: Pointer) -> None:
    """Carry a gradient in that ρ back to ψ."""
    table = curves.table
    for a in range(table.size):
        slope = 0.0
        for pair in range(pairs):
            slope += in_rho[pair] * table.slopes[curves.entry[pair] * table.size + a]
        score[curves.place + a] = slope
