"""The posterior predictive distribution of a row, as a mixture over draws."""

import numpy as np
from scipy import special

from ..core.arrays import Floats

_BISECTIONS = 34


def quantile(mean: Floats, scale: Floats, df: Floats, probability: float) -> Floats:
    """A quantile of the equal mixture of t distributions (draws, T), for each of the T."""
    gaussian = np.isinf(df).all()
    each = mean + scale * (
        special.ndtri(probability) if gaussian else special.stdtrit(df, probability)
    )
    low, high = each.min(0), each.max(0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        z = (middle - mean) / scale
        below = (special.ndtr(z) if gaussian else special.stdtr(df, z)).mean(0) < probability
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.asarray((low + high) / 2)
