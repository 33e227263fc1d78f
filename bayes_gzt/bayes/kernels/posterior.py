"""The log-posterior of z: the Jacobian of its coordinates, plus a sum of terms in φ."""

import math
from dataclasses import dataclass

from ...core.arrays import Floats
from ...core.kernels.algebra import add, clear
from ...core.kernels.jit import kernel
from ...core.kernels.simd import Pointer
from .coordinates import Coordinates, backward, forward
from .records import CFunction, Record, Stage, present, run


@dataclass(frozen=True, eq=False)
class Term(Record):
    """A stage that reads φ and overwrites the score, how often it counts, and the next term."""

    stage: Stage
    weight: float
    following: "Term | None"


@dataclass(frozen=True, eq=False)
class LogPosterior(Record):
    """The whole density."""

    coordinates: Coordinates
    first: Term
    score: Floats  # (k,), of the last term
    in_phi: Floats  # (k,), of all of them
    in_z: Floats  # (free,), where Python finds its gradient


@kernel
def _log_density(density: LogPosterior, z: Pointer, in_z: Pointer) -> float:
    """The value, which is −∞ unless it and its gradient are finite."""
    directions = density.coordinates.directions
    value = forward(density.coordinates, z)
    clear(density.in_phi, directions.width)
    term = density.first
    while present(term) and math.isfinite(value):
        value += term.weight * run(term.stage)
        add(density.in_phi, term.weight, density.score, directions.width)
        term = term.following  # type: ignore[assignment]
    backward(density.coordinates, density.in_phi, in_z)
    finite = math.isfinite(value)
    for j in range(directions.rows):
        finite = finite and math.isfinite(in_z[j])
    return value if finite else -math.inf


@CFunction
def evaluate(density: LogPosterior) -> float:
    """The density as a stage."""
    return _log_density(density, density.coordinates.z, density.in_z)  # type: ignore[no-any-return]


@CFunction
def for_nutpie(free: int, z: Floats, in_z: Floats, value: Floats, density: LogPosterior) -> int:
    """The density as nutpie calls it. A positive result marks a divergence."""
    value[0] = _log_density(density, z, in_z)
    return 0 if value[0] > -math.inf else 1
