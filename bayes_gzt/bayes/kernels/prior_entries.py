"""The prior of φ as a stage: independent entries of s = rows @ φ − shift.

An entry's log-density is power × log|s| − s²/2, as in `estimation.prior.Standard`. With a positive
rate it is power × s − rate × exp s, which is that of the logarithm of a Gamma variable.
"""

import math
from dataclasses import dataclass

from ...core.arrays import Floats
from ...core.kernels.algebra import clear
from .records import CFunction, Matrix, Record, add_rows, times


@dataclass(frozen=True, eq=False)
class Entries(Record):
    """The d entries, and the vectors of one evaluation."""

    phi: Floats  # (k,)
    score: Floats  # (k,)
    rows: Matrix  # (d, k)
    shift: Floats  # (d,)
    powers: Floats  # (d,)
    rates: Floats  # (d,)
    s: Floats  # (d,); then the derivative in each entry


@CFunction
def evaluate(prior: Entries) -> float:
    """The log-density, less a constant. It overwrites the score."""
    times(prior.rows, prior.phi, prior.s)
    value = 0.0
    for i in range(prior.rows.rows):
        s = prior.s[i] - prior.shift[i]
        power = prior.powers[i]
        if prior.rates[i] > 0:
            scaled = prior.rates[i] * math.exp(s)
            value += power * s - scaled
            prior.s[i] = power - scaled
        elif power > 0:
            value += power * math.log(abs(s)) - s * s / 2
            prior.s[i] = power / s - s
        else:
            value -= s * s / 2
            prior.s[i] = -s
    clear(prior.score, prior.rows.width)
    add_rows(prior.rows, prior.s, prior.score)
    return value
