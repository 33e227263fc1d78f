"""Whether some coefficients can grow without end, as they do when a term predicts perfectly.

They can if some direction widens a row's latent interval and narrows none (Albert and Anderson,
1984). That one rule covers a level with no events, or only zero counts, or only censored values.
"""

import numpy as np
from scipy import linalg, optimize

from ..core.arrays import Flags, Floats
from ..core.parameters import Block
from ..likelihood.likelihood import Likelihood, evaluating
from .shards import Shards
from .start import least_squares
from .subspace import Subspace

# Where so many of the limits already rule out every direction, the others need not be read.
_SAMPLE = 1_000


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
    found = optimize.linprog(-moves.sum(0), -moves, np.zeros(len(moves)), bounds=(-1, 1))
    if found.x is None:
        return None
    gains = moves @ found.x
    return found.x if gains.max() > 1e-5 and gains.min() > -1e-9 * max(gains.max(), 1) else None


def _basis(likelihood: Likelihood, subspace: Subspace) -> Floats:
    """The free directions of the mean and of the family's own parameters."""
    places = likelihood.blocks.places("mean", "family")
    return subspace.basis[:, subspace.basis[places].any(0)]


def separating(likelihood: Likelihood, subspace: Subspace) -> tuple[Floats, Flags] | None:
    """Such a direction of φ, and the rows that it predicts ever better; None if there is none."""
    basis = _basis(likelihood, subspace)
    if not basis.size or likelihood.family.exact(likelihood.y, likelihood.known).all():
        return None
    moves, finite = widenings(likelihood, least_squares(likelihood))
    moves = moves @ basis
    some = moves[np.random.default_rng(0).permutation(len(moves))[:_SAMPLE]]
    if (
        len(some) < len(moves)
        and widest(some) is None
        and not linalg.null_space(some.T @ some).size
    ):
        return None
    if (direction := widest(moves[np.unique(moves.round(12), True, axis=0)[1]])) is None:
        return None
    rows = np.zeros(len(likelihood.y), bool)
    rows[np.nonzero(finite)[1][moves @ direction > 1e-6]] = True
    return basis @ direction, rows


def _exceptions(shard: Likelihood, phi: Floats, direction: Floats) -> Floats:
    """The widenings of the few limits that a direction narrows most."""
    moves, _ = widenings(shard, phi)
    gains = moves @ direction
    worst = np.argsort(gains)[: 2 * len(direction)]
    return moves[worst[gains[worst] < -1e-9 * np.abs(direction).max()]]


def _stacked(first: Floats, second: Floats) -> Floats:
    return np.vstack([first, second])


def confirmed(shards: Shards, subspace: Subspace) -> Floats | None:
    """A direction that separates the rows of every shard; None if there is none.

    It starts from the design's sample, and adds exceptions until there is no other.
    """
    sample = shards.design.likelihood
    if (separation := separating(sample, subspace)) is None:
        return None
    direction, _ = separation
    phi = least_squares(sample)
    basis = _basis(sample, subspace)
    moves, _ = widenings(sample, phi)
    while len(exceptions := shards.reduce(_stacked, _exceptions, phi, direction)):
        moves = np.vstack([moves, exceptions])
        if (candidate := widest(moves @ basis)) is None:
            return None
        if np.allclose(basis @ candidate, direction):  # what is left is rounding error
            break
        direction = basis @ candidate
    return direction


def is_certain(likelihood: Likelihood, phi: Floats) -> bool:
    """Whether some row is fitted so well that separation may be the cause."""
    if likelihood.family.exact(likelihood.y, likelihood.known).all():
        return False
    with evaluating():
        limits = likelihood.margin.locate(likelihood.y, likelihood.moments(phi).rows).limits
    outward = limits * [[-1], [1]]
    return bool((np.isfinite(outward) & (outward > 5) & (outward[::-1] > -5)).any())
