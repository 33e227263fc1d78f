"""Simulated responses, labelled as the data are."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..design.design import Design
from ..runtime.errors import whole_number

type Seed = int | np.random.Generator | np.random.SeedSequence | None


def table(
    design: Design,
    draw: Callable[[np.random.Generator, int], Floats],
    seed: Seed,
    size: int | None,
) -> pd.Series | pd.DataFrame:
    """Draws (size, N) on the data's index: a series if no size was asked for."""
    count = whole_number("size", 1 if size is None else size)
    values = design.on_index(draw(np.random.default_rng(seed), count))
    response = design.encoder.response
    if size is None:
        return pd.Series(response.labelled(values[0]), design.data.index, name=response.name)
    if response.labels:
        return pd.DataFrame(dict(enumerate(map(response.labelled, values))), design.data.index)
    return pd.DataFrame(values.T, design.data.index)
