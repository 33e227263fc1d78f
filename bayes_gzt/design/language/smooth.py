"""The basis of `s(x)`: a natural cubic spline, as a straight line and bends about it.

The spline's second derivative is linear between the knots, and zero at the outer ones. Each bend
integrates such a function twice. They are mixed so that the penalty ∫ f''(x)² dx is proportional to
the sum of their squared coefficients, which can then share one normal prior.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.typing import ArrayLike
from scipy import interpolate, linalg

from ...core.arrays import Floats
from ...runtime.errors import whole_number

# The number of knots, as in mgcv.
KNOTS = 10
# Two knots leave only the straight line.
FEWEST_KNOTS = 3


class EmptyTermError(ValueError):
    """A term of `s()` or `shrink()` can add nothing to its part."""


def knot_shares(k: int, distinct: int) -> Floats:
    """The quantiles of the distinct values at which the knots lie: k, or one at each value."""
    whole_number("k", k, least=FEWEST_KNOTS)
    if distinct < 2:
        raise EmptyTermError("it has only one value, and so no curve. Remove it.")
    return np.linspace(0, 1, min(k, distinct))


def raw_columns(knots: Floats, x: Floats) -> Floats:
    """A constant, a line and the bends, before they are centred: shape (knots, len(x))."""
    places = (knots - knots[0]) / np.ptp(knots)
    z = (x - knots[0]) / np.ptp(knots)
    if len(knots) < FEWEST_KNOTS:
        return np.vstack([np.ones(len(z)), z])
    # The integrals of products of the hat functions, which are the penalty of their coefficients.
    widths = np.diff(places)
    overlaps = np.diag(widths[1:-1] / 6, 1)
    penalty = np.diag((widths[:-1] + widths[1:]) / 3) + overlaps + overlaps.T
    heights = linalg.solve_triangular(linalg.cholesky(penalty), np.eye(len(penalty)))
    second = interpolate.make_interp_spline(places, np.pad(heights, ((1, 1), (0, 0))), k=1)
    inside = np.clip(z, 0, 1)
    # Beyond the outer knots the spline goes straight on.
    beyond = (z - inside)[:, None] * second.antiderivative(1)(inside)
    bends = second.antiderivative(2)(inside) + beyond
    return np.vstack([np.ones(len(z)), z, bends.T])


class Spline(NamedTuple):
    """What `s(x)` learns from the training data."""

    knots: Floats
    mixing: Floats  # (knots − 1, knots), from the raw columns to the line and the bends

    @classmethod
    def of(cls, knots: Floats, moments: Floats) -> Self:
        """Given the mean over the data of each product of two raw columns.

        Over those data the line has mean 0 and mean square 1. The bends are orthogonal to it and
        to a constant, and their mean squares add up to 1.
        """
        straight = linalg.solve_triangular(linalg.cholesky(moments[:2, :2]), np.eye(2)).T
        straight = np.pad(straight, ((0, 0), (0, len(knots) - 2)))
        bends = np.eye(len(knots))[2:] - moments[2:] @ straight.T @ straight
        size = np.sqrt(np.trace(bends @ moments @ bends.T))
        return cls(knots, np.vstack([straight[1], bends / size]))

    @property
    def sd(self) -> float:
        """The change in x over which the line rises by 1."""
        return float(np.ptp(self.knots) / self.mixing[0, 1])

    def columns(self, x: Floats) -> Floats:
        """The line and the bends: shape (knots − 1, len(x))."""
        return self.mixing @ raw_columns(self.knots, x)


@stateful_transform
def s(x: ArrayLike, k: int = KNOTS, *, _state: dict[str, Any]) -> Floats:
    """The columns (rows, knots − 1) of a smooth. The first call learns its `Spline`."""
    if np.ndim(x) != 1 or getattr(np.asarray(x).dtype, "kind", "") not in "biuf":
        raise ValueError("s() takes one column of numbers. For labels, write shrink(x).")
    values, place, counts = np.unique(np.asarray(x, float), return_inverse=True, return_counts=True)
    if "spline" not in _state:
        knots = np.quantile(values, knot_shares(k, len(values)))
        raw = raw_columns(knots, values)
        _state["spline"] = Spline.of(knots, (raw * counts) @ raw.T / counts.sum())
    return np.asarray(_state["spline"].columns(values).T[place])
