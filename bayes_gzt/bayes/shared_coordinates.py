"""Coordinates in which shared coefficients and their scales make no funnel.

Where the data say little about a coefficient it shrinks with its scale τ, and where they say much
it stays. If they give it the precision h and the pull b, then given τ it is nearly normal, with the
sd s = τ / √(1 + τ²h) and the mean s²b. So a sampler moves w, and the coefficient is s²b + s w. That
is done along the axes of each term's posterior, and the ordinary coefficients follow as their
regression on the shared ones says. The Jacobian is exact, so h and b decide only the speed.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..core.arrays import Floats, Ints
from ..estimation import optimise, shrinkage
from ..estimation.objective import Objective, Optimum
from ..estimation.prior import Prior
from ..estimation.subspace import Subspace
from ..likelihood.shared import SharedTerms

# The values of log τ that are weighed, around the last guess; and how often the guess is improved.
_GRID = np.linspace(-4.0, 4.0, 33)
_ROUNDS = 3


def _log_moments(
    model: shrinkage.ScaleModel, prior: Prior, phi: Floats, term: int
) -> tuple[float, float]:
    """The posterior mean and sd of the change in one log τ, given the other scales."""
    scales = model.shared.scales
    points = np.tile(phi, (len(_GRID), 1))
    points[:, scales[term]] *= np.exp(_GRID)
    heights = [model.height(at[scales] ** 2) + prior.value_and_score(at)[0] for at in points]
    weights = special.softmax(heights + _GRID)
    mean = weights @ _GRID
    return mean, max(np.sqrt(weights @ (_GRID - mean) ** 2), (_GRID[1] - _GRID[0]) / 2)


def at_typical_scales(
    objective: Objective, prior: Prior, optimum: Optimum, whole: Subspace
) -> tuple[Optimum, Floats]:
    """The mode given scales in the middle of their posterior, and the sd of each one's logarithm.

    `optimum` is a first guess. The mode of a scale itself is often zero.
    """
    scales = objective.likelihood.blocks.places("scale")
    spreads = np.ones(len(scales))
    for _ in range(_ROUNDS):
        if optimum.curvature is None:
            break
        model = shrinkage.ScaleModel.around(objective, optimum)
        model = replace(model, integrated=model.information)  # a posterior integrates everything
        phi = optimum.phi.copy()
        for term, j in enumerate(scales):
            change, spreads[term] = _log_moments(model, prior, phi, term)
            phi[j] *= np.exp(change)
        optimum = optimise.maximise(objective, phi, shrinkage.holding_scales(objective, phi, whole))
    return optimum, spreads


class SharedMap(NamedTuple):
    """From the w of q shared coefficients to a change in all k coordinates, in the data's units."""

    places: Ints  # (q,), which hold w before the map and the coefficients after it
    scales: Ints  # (q,), the place of each one's τ
    h: Floats  # (q,)
    b: Floats  # (q,)
    mode: Floats  # (q,), of the coefficients
    along_axes: Floats  # (q,), the same along the axes
    moves: Floats  # (q, k), how the coordinates follow each axis

    @classmethod
    def empty(cls, size: int) -> Self:
        """The map of a model with k = `size` and no shared coefficient."""
        places, values = np.zeros(0, np.int64), np.zeros(0)
        return cls(places, places, values, values, values, values, np.zeros((0, size)))

    @classmethod
    def of(
        cls, shared: SharedTerms, centre: Floats, root: Floats, sds: Floats
    ) -> tuple[Self, Floats, Floats]:
        """The map for the posterior N(centre, root root'), which holds given the prior `sds` (q,).

        Also returns the centre and the root of the coordinates before the map.
        """
        places = shared.places
        axes = np.zeros((len(places),) * 2)
        given = np.empty(len(places))
        for members in map(np.flatnonzero, shared.members):
            rotation = np.linalg.svd(root[places[members]], full_matrices=False)
            axes[np.ix_(members, members)] = rotation.U.T
            given[members] = np.minimum(rotation.S, sds[members])
        along_axes = axes @ centre[places]
        of_w = axes @ root[places] / given[:, None]
        moves = np.linalg.lstsq(of_w.T, root.T)[0] / given[:, None]
        moves[:, places] = axes
        before = root - (moves * given[:, None]).T @ of_w
        before[places] = of_w
        h = given**-2.0 - sds**-2.0
        scales = shared.scales[shared.term]
        mapping = cls(places, scales, h, along_axes / given**2, centre[places], along_axes, moves)
        return mapping, np.where(np.isin(np.arange(len(centre)), places), 0.0, centre), before

    def within(self, block: slice) -> Self:
        """The map of one part alone, with places counted from its first coefficient."""
        own = (block.start <= self.places) & (self.places < block.stop)
        part = self._replace(**{name: field[own] for name, field in self._asdict().items()})
        return part._replace(places=part.places - block.start, moves=part.moves[:, block])
