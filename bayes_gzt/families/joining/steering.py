"""A positive definite stand-in for the information of a copula model.

The expected information would need a sum over every outcome of a cluster. Instead each row is taken
as its latent score measured with noise, of which its interval reveals a share h: 1 less the
variance that is left. Gauss and Newton's approximation then gives a matrix that is singular only
where the model is, and is mostly within a small factor of the truth.
"""

import numpy as np

from ...core.arrays import Floats, pairs_within
from ...covariance.covariance import Covariance
from ...covariance.residual import Residual
from ..margin import ScoreLimits
from ..special import truncated


def information(
    covariance: Covariance, scores: ScoreLimits, moves: Floats, stretches: Floats, changes: Floats
) -> tuple[Floats, Floats]:
    """The blocks of the margins' k parameters and of R's d.

    Given the derivatives of the limits (2, k, N), the log-stretch (k, N) and ρ (pairs, d).
    """
    layout = covariance.layout
    within = truncated(scores.limits[0], scores.limits[1], scores.exact)
    lower, upper = np.clip([within.mean_in_lower, within.mean_in_upper], 0, 1)
    share = np.clip(lower + upper, np.finfo(float).tiny, 1)
    shifts = (lower * moves[0] + upper * moves[1]) / np.sqrt(share)
    widths = np.sqrt(lower * upper / share + within.left * within.right) * (moves[1] - moves[0])
    alone = (widths + stretches) @ (widths + stretches).T
    if not covariance.correlations:
        return alone + shifts @ shifts.T, np.zeros((changes.shape[1],) * 2)
    classes = layout.class_start[layout.pattern[layout.cluster]]
    size = len(layout.counts)
    classes = classes + layout.row_class
    typical = np.bincount(classes, share, size) / np.maximum(np.bincount(classes, None, size), 1)
    first, second, _ = pairs_within(layout.class_start[:-1], layout.classes)
    kept = np.sqrt(typical[first] * typical[second])
    noisy = Residual(layout, covariance.rho * kept)
    slopes = [layout.margins.expand(change * kept, 0.0) for change in changes.T]
    products = noisy.ratios(slopes, np.ones(len(layout.sizes))).products
    return alone + shifts @ noisy.solve(shifts).T, products / 2
