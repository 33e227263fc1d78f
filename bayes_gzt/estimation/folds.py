"""Maxima at which the expected information is singular, though the likelihood is curved.

Two sets of coefficients can give one covariance, as those of `ar1(t) + 1` do at three visits. Where
the two meet, the model *folds*: it reaches no covariance beyond. Data that ask for one put the
maximum on the fold. Σ is stationary across it, so only the observed information shows a curvature.
"""

from collections.abc import Callable

import numpy as np

from ..core.arrays import Floats
from ..core.parameters import Blocks
from .information import exceeds, inverse_root, observed_information

type Score = Callable[[Floats], Floats]

# Added to the information, to give every direction a scale: this share of its diagonal, and for
# the parameters of R, which have no units, what gives a standard error of 10.
_SHARE_ADDED = 1e-4
_LEAST_ADDED = 0.01
# Below this share of that scale, differences of the score cannot tell a curvature from a ridge.
_CURVED = 1e-4
# On a fold the expected information is less than this share of the observed, in some direction.
_VANISHED = 1e-3


def _scale(blocks: Blocks, expected: Floats, basis: Floats) -> Floats:
    added = _SHARE_ADDED * np.diag(expected)
    added[blocks.places("correlation", "structure")] += _LEAST_ADDED
    return inverse_root(expected + np.diag(added), basis)


def _vanishes(expected: Floats, root: Floats) -> bool:
    """Whether some direction has next to no information, in the coordinates of `root`."""
    return bool(np.isfinite(root).all()) and not exceeds(root.T @ expected @ root, _VANISHED)


def is_suspected(blocks: Blocks, expected: Floats, basis: Floats) -> bool:
    """Whether the expected information of a structure's model all but vanishes in a direction."""
    if not blocks.count("structure"):
        return False
    covariance = basis[:, ~basis[blocks["mean"]].any(0)]
    return _vanishes(expected, _scale(blocks, expected, covariance))


def observed_root(
    score: Score, phi: Floats, blocks: Blocks, expected: Floats, basis: Floats
) -> Floats | None:
    """The root of the inverse observed information, if that is clearly positive definite."""
    scale = _scale(blocks, expected, basis)
    if not (scale.size and np.isfinite(scale).all()):
        return None
    observed = observed_information(score, phi, scale, unitless=blocks.besides("mean"))
    if not exceeds(observed, _CURVED):
        return None
    return scale @ inverse_root(observed, np.eye(len(observed)))


def root_on_fold(
    score: Score, phi: Floats, blocks: Blocks, expected: Floats, basis: Floats
) -> Floats | None:
    """The root of the inverse observed information if φ lies on a fold, and None otherwise."""
    if not is_suspected(blocks, expected, basis):
        return None
    root = observed_root(score, phi, blocks, expected, basis)
    return root if root is not None and _vanishes(expected, root) else None


def across(root: Floats, expected: Floats) -> Floats:
    """The errors (k, directions) across a fold, of which no cluster's score shows anything."""
    shares, vectors = np.linalg.eigh(root.T @ expected @ root)
    return np.asarray(root @ vectors[:, shares < _VANISHED])
