"""The correlation of normal scores that some pairs of rows show, given their fitted margins."""

import numpy as np

from ...core.arrays import Floats, Ints
from ..margin import ScoreLimits
from . import rectangles

# All on Fisher's z. A stratum whose pairs all agree would go on to a correlation of 1.
_FARTHEST, _LONGEST_STEP = 3.0, 0.5
# The step of a difference, and one too short to show in a plot.
_SMALL_STEP = 1e-4
_MOST_STEPS = 30
# Keeps a stratum that says nothing from dividing by zero.
_LEAST_CURVATURE = 1e-12


def pseudo_values(
    scores: ScoreLimits, pairs: tuple[Ints, Ints], rho: Floats, stratum: Ints
) -> Floats:
    """A value for each pair, which stands for the product of its two normal scores.

    Each stratum's fitted correlations ρ are moved together to maximise the pairwise likelihood. A
    value is the moved ρ plus the pair's influence, so their mean and spread are the estimate's.
    """
    both = np.ravel(pairs, "F")
    limits = np.take(scores.limits, both, axis=1)
    exact = scores.exact[both]
    _, stratum, counts = np.unique(stratum, return_inverse=True, return_counts=True)

    def moved_and_score(shift: Floats) -> tuple[Floats, Floats]:
        moved = np.tanh(np.clip(np.arctanh(rho) + shift[stratum], -5, 5))
        return moved, rectangles.pair_slopes(limits, exact, moved) * (1 - moved**2)

    shift = np.zeros(len(counts))
    for _ in range(_MOST_STEPS):
        moved, score = moved_and_score(shift)
        bend = np.bincount(stratum, score - moved_and_score(shift + _SMALL_STEP)[1]) / _SMALL_STEP
        bend = np.maximum(bend, np.bincount(stratum, score**2) / 10 + _LEAST_CURVATURE)
        step = np.clip(np.bincount(stratum, score) / bend, -_LONGEST_STEP, _LONGEST_STEP)
        step = np.clip(shift + step, -_FARTHEST, _FARTHEST) - shift
        if np.abs(step).max() < _SMALL_STEP:
            break
        shift += step
    return np.asarray(moved + (1 - moved**2) * score * (counts / bend)[stratum])
