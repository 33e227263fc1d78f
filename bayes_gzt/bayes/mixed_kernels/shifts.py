"""The likelihood given random effects, as that of a model without them whose offsets move."""

from dataclasses import dataclass

from ...core.arrays import Floats, Ints
from ...core.kernels.algebra import rescale
from ...core.kernels.jit import kernel
from ...core.kernels.simd import at
from ..kernels.records import Matrix, Record, Stage, present, run
from .compiling import c_function


@dataclass(frozen=True, eq=False)
class Shift(Record):
    """What one random term adds to the offset of its part."""

    loadings: Matrix  # (q, N)
    group: Ints  # (N,)
    width: int  # the number of groups, with its padding
    b: Floats  # (q, groups)
    in_b: Floats
    unmoved: Floats  # (N,), the offset without any effect
    offset: Floats
    slopes: Floats  # of the log-likelihood, in the offset
    following: "Shift | None"


@dataclass(frozen=True, eq=False)
class Shifted(Record):
    """The `plain` stage has a φ and a score of its own, which lack the terms' L."""

    phi: Floats  # (k,)
    score: Floats
    size: int  # k
    rows: int  # N
    first: Shift
    plain: Stage
    places: Ints  # of the plain φ within the whole
    plain_phi: Floats
    plain_score: Floats
    plain_size: int


@kernel
def _spread(shift: Shift, rows: int) -> None:
    for j in range(shift.loadings.rows):
        z = at(shift.loadings.entries, j * shift.loadings.width)
        b = at(shift.b, j * shift.width)
        for i in range(rows):
            shift.offset[i] += z[i] * b[shift.group[i]]


@kernel
def _gather(shift: Shift, rows: int) -> None:
    for j in range(shift.loadings.rows):
        z = at(shift.loadings.entries, j * shift.loadings.width)
        in_b = at(shift.in_b, j * shift.width)
        for i in range(rows):
            in_b[shift.group[i]] += z[i] * shift.slopes[i]


@c_function
def evaluate(model: Shifted) -> float:
    """The log-likelihood. It overwrites the score, and adds to each `in_b`."""
    shift = model.first
    while present(shift):
        rescale(shift.offset, 1.0, shift.unmoved, shift.loadings.width)
        shift = shift.following  # type: ignore[assignment]
    shift = model.first
    while present(shift):
        _spread(shift, model.rows)
        shift = shift.following  # type: ignore[assignment]
    for j in range(model.plain_size):
        model.plain_phi[j] = model.phi[model.places[j]]
    value = run(model.plain)
    for j in range(model.size):
        model.score[j] = 0.0
    for j in range(model.plain_size):
        model.score[model.places[j]] = model.plain_score[j]
    shift = model.first
    while present(shift):
        _gather(shift, model.rows)
        shift = shift.following  # type: ignore[assignment]
    return value  # type: ignore[no-any-return]
