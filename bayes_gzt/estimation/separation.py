"""Whether some coefficients can grow without end, as they do when a term predicts perfectly.

They can if some direction widens a row's latent interval and narrows none (Albert and Anderson,
1984). That one rule covers a level with no events, or only zero counts, or only censored values.
"""

from functools import partial

import numpy as np
from scipy import linalg, optimize

from ..core.arrays import Flags, Floats
from ..core.parameters import Block
from ..core.subsample import shuffled
from ..likelihood.likelihood import Likelihood, evaluating
from .shards import Shards
from .start import least_squares
from .subspace import Subspace

# Where so many of the limits already rule out every direction, the others need not be read.
_SAMPLE = 1_000
# Along a direction within ±1, a limit moves by at most about 1. Less than these is the error of the
# linear program: in the greatest gain, in any one row's gain, and in a loss.
_LEAST_GAIN = 1e-5
_LEAST_ROW_GAIN = 1e-6
_ROUNDING = 1e-9
# A latent limit so many sds out leaves a chance of 3e-7 beyond it.
_CERTAIN = 5


def _sign(slopes: Floats) -> Floats:
    return np.sign(np.nan_to_num(slopes))


def widenings(likelihood: Likelihood, phi: Floats) -> tuple[Floats, Flags]:
    """The direction of φ that widens each finite limit, and which limits (2, N) those are."""
    with evaluating():
        scores = likelihood.margin.locate(likelihood.y, likelihood.moments(phi).rows)
    finite = np.isfinite(scores.limits)
    side, row = np.nonzero(finite)
    outward = (2 * side - 1)[:, None]  # a lower limit widens as it falls
    moves: dict[Block, Floats] = {}
    for part, design in likelihood.designs.items():
        moves[part] = design.T[row] * _sign(scores.slopes[part][side, row, None]) * outward
    if "family" in scores.slopes:
        moves["family"] = _sign(scores.slopes["family"][side, :, row]) * outward
    return likelihood.blocks.join(moves), finite


def widest(moves: Floats) -> Floats | None:
    """A direction in which some of the rows of `moves` are positive, and none is negative."""
    solution = optimize.linprog(-moves.sum(0), -moves, np.zeros(len(moves)), bounds=(-1, 1))
    if solution.x is None:
        return None
    gains = moves @ solution.x
    narrows_none = gains.min() > -_ROUNDING * max(gains.max(), 1)
    return solution.x if narrows_none and gains.max() > _LEAST_GAIN else None


def _basis(likelihood: Likelihood, subspace: Subspace) -> Floats:
    """The free directions of the mean and of the family's own parameters.

    A shared coefficient cannot grow without end, because of its prior.
    """
    places = likelihood.blocks.places("mean", "family")
    subspace = subspace.pinning(~likelihood.ordinary, np.zeros(likelihood.size))
    return subspace.basis[:, subspace.basis[places].any(0)]


def _exceptions(shard: Likelihood, phi: Floats, direction: Floats) -> Floats:
    """The widenings of the few limits that a direction narrows most."""
    moves, _ = widenings(shard, phi)
    gains = moves @ direction
    worst = np.argsort(gains)[: 2 * len(direction)]
    return moves[worst[gains[worst] < -_ROUNDING * np.abs(direction).max()]]


def separating(
    likelihood: Likelihood, subspace: Subspace, shards: Shards | None = None
) -> tuple[Floats, Flags] | None:
    """A separating direction of φ, and the rows that it predicts ever better, if there is one.

    It must also separate the rows of any `shards`, whose exceptions are added until none is left.
    """
    basis = _basis(likelihood, subspace)
    if not basis.size or likelihood.family.exact(likelihood.y, likelihood.known).all():
        return None
    phi = least_squares(likelihood)
    moves, finite = widenings(likelihood, phi)
    moves = moves @ basis
    sample = moves[shuffled(len(moves))[:_SAMPLE]]
    if (
        len(sample) < len(moves)
        and widest(sample) is None
        and not linalg.null_space(sample.T @ sample).size
    ):
        return None
    known = moves[np.unique(moves.round(12), return_index=True, axis=0)[1]]
    direction = widest(known)
    while shards and direction is not None:
        exceptions = shards.reduce(partial(np.append, axis=0), _exceptions, phi, basis @ direction)
        if not len(exceptions):
            break
        known = np.vstack([known, exceptions @ basis])
        earlier, direction = direction, widest(known)
        if direction is not None and np.allclose(direction, earlier):  # the rest is rounding error
            break
    if direction is None:
        return None
    rows = np.zeros(len(likelihood.y), bool)
    rows[np.nonzero(finite)[1][moves @ direction > _LEAST_ROW_GAIN]] = True
    return basis @ direction, rows


def is_certain(likelihood: Likelihood, phi: Floats) -> bool:
    """Whether some row is fitted so well that separation may be the cause."""
    if likelihood.family.exact(likelihood.y, likelihood.known).all():
        return False
    with evaluating():
        limits = likelihood.margin.locate(likelihood.y, likelihood.moments(phi).rows).limits
    outward = limits * [[-1], [1]]
    return bool((np.isfinite(outward) & (outward > _CERTAIN) & (outward[::-1] > -_CERTAIN)).any())
