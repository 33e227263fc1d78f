"""The loops of quadrature over units and nodes.

Leaf l has the units from `start[l]` to `start[l + 1]`. The nodes (1 + slots, S) have a first row of
ones, so that anything linear in x is one product with them.
"""

import math
from collections.abc import Callable
from typing import Any

import numba

from ....core.arrays import Floats, Ints
from ....core.kernels.jit import cached

# Log-odds beyond this are certainty: the other outcome has a chance of 4e-18.
_CERTAIN = 40.0
# exp(−x) is a short series at a 64th of the distance from the middle of that range, squared six
# times. Unlike a call of the C library, that runs on several nodes at once.
_SERIES = tuple(math.exp(-_CERTAIN / 128) / math.factorial(k) for k in reversed(range(13)))
# A product of so many numbers up to 2 cannot overflow.
_MOST_FACTORS = 1000


def _entry(function: Callable[..., Any]) -> Any:
    """Sums may be taken in any order, which lets them run on several nodes at once."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    return cached(numba.njit, function, **options)


@_entry
def add_units(start: Ints, log: Floats, out: Floats) -> None:
    """Add each leaf's sum of its units' values (U, S) to `out` (leaves, S)."""
    for leaf in range(len(out)):
        total = out[leaf]
        for unit in range(start[leaf], start[leaf + 1]):
            values = log[unit]
            for s in range(len(total)):
                total[s] += values[s]


@_entry
def log_prior(placing: Floats, share: Floats, nodes: Floats, out: Floats, u: Floats) -> None:
    """Each leaf's share (leaves, slots) of −u'u/2, for u = `placing` times the nodes."""
    for leaf in range(len(out)):
        total = out[leaf]
        total[:] = 0.0
        for slot in range(placing.shape[1]):
            u[:] = placing[leaf, slot, 0]
            for axis in range(1, slot + 2):  # T is lower triangular
                weight, x = placing[leaf, slot, axis], nodes[axis]
                for s in range(len(u)):
                    u[s] += weight * x[s]
            half = share[leaf, slot] / 2
            for s in range(len(u)):
                total[s] -= half * u[s] * u[s]


@_entry
def add_logistic(
    start: Ints, y: Floats, moves: Floats, nodes: Floats, out: Floats, slopes: Floats, odds: Floats
) -> None:
    """`add_units` for Bernoulli rows whose logits are `moves` (U, 1 + slots) times the nodes.

    Their slopes (U, S) are written too. A leaf needs only one logarithm, of the product `odds`.
    """
    for leaf in range(len(out)):
        total = out[leaf]
        odds[:] = 1.0
        for unit in range(start[leaf], start[leaf + 1]):
            sign = 2 * y[unit] - 1
            line = slopes[unit]
            line[:] = sign * moves[unit, 0]
            for axis in range(1, len(nodes)):
                weight, x = sign * moves[unit, axis], nodes[axis]
                for s in range(len(line)):
                    line[s] += weight * x[s]
            for s in range(len(line)):
                logit = line[s]  # of the outcome
                size = abs(logit)
                t = (_CERTAIN / 2 - (size if size < _CERTAIN else _CERTAIN)) / 64
                rarer = 0.0
                for coefficient in _SERIES:
                    rarer = rarer * t + coefficient
                for _ in range(6):
                    rarer *= rarer
                total[s] += (logit - size) / 2
                odds[s] *= 1 + rarer
                line[s] = sign * (1.0 if logit < 0 else rarer) / (1 + rarer)
            done = unit + 1 - start[leaf]
            if unit + 1 == start[leaf + 1] or done % _MOST_FACTORS == 0:
                for s in range(len(line)):
                    total[s] -= math.log(odds[s])
                    odds[s] = 1.0


@_entry
def weigh(start: Ints, weights: Floats, values: Floats, nodes: Floats, out: Floats) -> None:
    """`out` (U, rows of `nodes`): each unit's sum of its leaf's weight × its value × each row."""
    for leaf in range(len(weights)):
        weight = weights[leaf]
        for unit in range(start[leaf], start[leaf + 1]):
            value = values[unit]
            for axis in range(len(nodes)):
                x = nodes[axis]
                total = 0.0
                for s in range(len(x)):
                    total += weight[s] * value[s] * x[s]
                out[unit, axis] = total
