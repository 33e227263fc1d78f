"""The posterior of the random effects, which sampling integrates out."""

import numpy as np
import pandas as pd

from ..inference.effects import Groups, conditional
from ..runtime.errors import tail_of
from .sampled import Sampled, mixture_quantile


def table(sampled: Sampled, level: float) -> pd.DataFrame:
    """See `Posterior.effects`. Given a draw an effect is normal or t, and those are mixed."""
    groups = Groups(sampled.design)
    tail = tail_of(level)
    by_draw = []
    cluster = groups.clusters()
    for phi in sampled.thinned(5 * len(groups.index)):
        given = conditional(sampled.design, phi)
        mean = groups.in_data_units(given.mean[..., None])[:, 0]
        scale = np.linalg.norm(groups.in_data_units(given.root), axis=1)
        by_draw.append((mean, scale, given.df[cluster]))
    mean, scale, df = np.stack(by_draw, 1)
    with np.errstate(divide="ignore"):
        within = (scale**2 / np.maximum(1 - 2 / df, 0)).mean(0)
    lower, upper = (mixture_quantile(mean, scale, df, p) for p in (tail, 1 - tail))
    columns = {"mean": mean.mean(0), "sd": np.sqrt(mean.var(0) + within)}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, groups.index)
