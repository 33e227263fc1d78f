"""The response as PyMC and ArviZ take it. They tell a discrete variable by its integer type."""

import numpy as np

from ..core.arrays import Floats
from ..design.design import Design


def _fit_integers(y: Floats) -> bool:
    return bool(((y == np.round(y)) & (np.abs(y) < 2.0**63)).all())


def values(design: Design) -> np.ndarray:
    """The responses in the data's order. Ordinal levels such as 0.5 keep their values."""
    y = design.likelihood.y[np.argsort(design.positions)]
    return y.astype(np.int64) if design.likelihood.family.discrete and _fit_integers(y) else y


def stored(draws: Floats, dtype: str) -> np.ndarray:
    """Drawn responses, in the type of the observed ones."""
    if dtype == "int64" and not _fit_integers(draws):
        raise ValueError(
            "These coefficients give a count too large to draw. Narrow the prior of the mean."
        )
    return draws.astype(dtype)
