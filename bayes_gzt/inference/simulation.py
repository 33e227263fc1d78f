"""Drawing responses."""

import numpy as np
import pandas as pd

from ..core import blocks
from ..core.arrays import Floats
from ..core.likelihood import Likelihood
from ..design.design import Design


def draw_responses(
    likelihood: Likelihood, phi: Floats, rng: np.random.Generator, size: int = 1
) -> Floats:
    """Responses (size, N) for the likelihood's rows."""
    at = likelihood.moments(phi)
    errors = blocks.draw(likelihood.layout, at.alpha, at.nu, rng, size)
    return np.asarray(at.mean + np.exp(at.log_variance / 2) * errors)


def as_table(design: Design, draws: Floats, size: int | None) -> pd.Series | pd.DataFrame:
    """Draws on the data's index: a series if no size was asked for."""
    values = design.on_index(draws)
    if size is None:
        return pd.Series(values[0], design.data.index, name=design.response_name)
    return pd.DataFrame(values.T, design.data.index)
