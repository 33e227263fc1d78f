"""A likelihood's stage, as a function of sds and partial correlations; see `estimation.chart`."""

import math
from dataclasses import dataclass

from ..core.arrays import Floats, Ints
from ..core.kernels.algebra import clear
from .kernels.records import CFunction, Matrix, Record, Stage, add_rows, run, times


@dataclass(frozen=True, eq=False)
class Polar(Record):
    """The `inner` stage has a φ and a score of its own."""

    point: Floats  # (k,): φ, but with x in the polar rows
    score: Floats  # (k,), in that point
    count: int  # of polar rows
    firsts: Ints  # the place of each row's first entry
    pivots: Ints  # and of its last
    entries: Floats  # (k,): the point, with the entries of L in those rows
    lengths: Floats  # (k,): the length of a row from each entry on
    to_working: Matrix  # (k, k), from the entries to φ
    inner: Stage
    phi: Floats
    in_phi: Floats


@CFunction
def evaluate(polar: Polar) -> float:
    """The log-likelihood. It overwrites the score."""
    for j in range(polar.to_working.rows):
        polar.entries[j] = polar.point[j]
    for row in range(polar.count):
        length = polar.point[polar.pivots[row]]
        for j in range(polar.firsts[row], polar.pivots[row]):
            polar.lengths[j] = length
            polar.entries[j] = length * polar.point[j]
            length *= math.sqrt(1 - polar.point[j] ** 2)
        polar.entries[polar.pivots[row]] = length
    times(polar.to_working, polar.entries, polar.phi)
    value = run(polar.inner)
    clear(polar.score, polar.to_working.width)
    add_rows(polar.to_working, polar.in_phi, polar.score)
    for row in range(polar.count):
        in_length = polar.score[polar.pivots[row]]
        for j in range(polar.pivots[row] - 1, polar.firsts[row] - 1, -1):
            partial = polar.point[j]
            rest = math.sqrt(1 - partial**2)
            in_entry = polar.score[j]
            polar.score[j] = polar.lengths[j] * (in_entry - in_length * partial / rest)
            in_length = in_entry * partial + in_length * rest
        polar.score[polar.pivots[row]] = in_length
    return value  # type: ignore[no-any-return]
