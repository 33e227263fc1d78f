"""The prior of one coefficient, and the mass and the draws of several that are kept in order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats

# The distances of a grid's nodes from a landmark. They grow by 2%, to suit a density of any scale.
_DISTANCES = 2.0 ** np.arange(-50, 50, 1 / 32)
_MOST_NODES = 20_000
# Stands for the logarithm of zero, which cannot be interpolated.
_LOG_ZERO = -1e30


class Marginal(NamedTuple):
    """An independent prior on one coefficient in the data's units, or on one entry of a `Chart`."""

    label: str
    log_density: Callable[[float], tuple[float, float]]  # with its derivative
    lower: float
    upper: float
    inside: float  # a point of the support
    proper: bool = True
    chosen: bool = True  # by the user, and not as a default

    @property
    def edges(self) -> list[float]:
        """The finite ends of the support."""
        return [end for end in (self.lower, self.upper) if np.isfinite(end)]

    def allows(self, value: float) -> bool:
        """Whether a search can stand there. Far into a light tail, the density overflows."""
        return self.lower < value < self.upper and bool(np.isfinite(self.log_density(value)).all())

    def stretched(self) -> "Marginal":
        """The density of the log or the logit that takes away its edges, written in the value.

        It is zero at an edge, so its mode is inside.
        """
        return self._replace(log_density=partial(_stretched_density, self))


def _stretched_density(marginal: Marginal, value: float) -> tuple[float, float]:
    if not marginal.lower < value < marginal.upper:
        return -np.inf, 0.0
    density, slope = marginal.log_density(value)
    distances = value - np.array(marginal.edges)
    return density + np.log(np.abs(distances)).sum(), slope + (1 / distances).sum()


def _tabulated(marginal: Marginal) -> tuple[Floats, Floats]:
    """Nodes that are dense around the landmarks of a marginal, and its log-density at them."""
    landmarks = [marginal.inside, *marginal.edges]
    nodes = np.unique(np.add.outer(landmarks, np.concatenate([-_DISTANCES, _DISTANCES])))
    nodes = nodes[(marginal.lower < nodes) & (nodes < marginal.upper)]
    values = np.array([marginal.log_density(node)[0] for node in nodes.tolist()])
    return nodes, np.where(np.isfinite(values), values, _LOG_ZERO)


@dataclass(frozen=True, eq=False)
class InOrder:
    """The product of some proper marginals, where their values increase. One alone is itself.

    Rejection cannot draw from it, since 20 like values are in order once in 20! times. So it is
    integrated on a grid from the last value back, and drawn by inversion from the first value on.
    """

    marginals: Sequence[Marginal]

    @cached_property
    def _tails(self) -> tuple[Floats, Floats]:
        """The nodes, and for each k the log-mass with which values k and later lie above them."""
        tables = [_tabulated(marginal) for marginal in self.marginals]
        nodes = np.unique(np.concatenate([grid for grid, _ in tables]))
        ends = np.concatenate([grid[[0, -1]] for grid, _ in tables])
        nodes = np.union1d(nodes[:: 1 + len(nodes) // _MOST_NODES], ends)
        middles = (nodes[1:] + nodes[:-1]) / 2
        tails = np.zeros((len(tables) + 1, len(nodes)))
        for k in reversed(range(len(tables))):
            density = np.interp(middles, *tables[k], left=_LOG_ZERO, right=_LOG_ZERO)
            later = np.logaddexp(tails[k + 1, 1:], tails[k + 1, :-1]) - np.log(2)
            cells = np.append(density + np.log(np.diff(nodes)) + later, _LOG_ZERO)
            tails[k] = np.logaddexp.accumulate(cells[::-1])[::-1]
        return nodes, tails[:-1]

    @property
    def log_mass(self) -> float:
        """The logarithm of the integral, to about four decimals for each marginal."""
        return float(self._tails[1][0, 0])

    def draw(self, rng: np.random.Generator) -> Floats:
        """One value for each marginal."""
        nodes, tails = self._tails
        values = [nodes[0]]
        for tail in tails:
            goal = np.interp(values[-1], nodes, tail) - rng.standard_exponential()
            values.append(np.interp(-goal, -tail, nodes))
        return np.array(values[1:])
