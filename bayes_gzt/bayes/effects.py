"""The posterior of the random effects, which sampling integrates out."""

import numpy as np
import pandas as pd

from ..core.memory import remembering
from ..inference import outcomes
from ..inference.effects import Groups
from ..inference.known_groups import Conditional
from ..likelihood.likelihood import evaluating
from ..runtime.errors import tail_of
from .sampled import Sampled, described, mixture_quantile


def table(sampled: Sampled, level: float) -> pd.DataFrame:
    """See `Posterior.effects`.

    Given a draw an effect is normal or t, and those are mixed; unless some are integrated
    numerically, and then all are drawn.
    """
    groups = Groups(sampled.design)
    likelihood = sampled.design.likelihood
    tail = tail_of(level)
    draws = sampled.thinned(5 * len(groups.index))
    with evaluating(), remembering():
        if likelihood.mixed:
            rng = np.random.default_rng(0)
            size = outcomes.repeats(likelihood)
            conditionals = (Conditional(likelihood, phi) for phi in outcomes.fewer(draws))
            drawn = (given.draw(groups.rows, rng, size).effects for given in conditionals)
            values = np.hstack([groups.in_data_units(effects) for effects in drawn])
            return pd.DataFrame(described(values.T, level), groups.index)
        by_draw = [groups.distribution(Conditional(likelihood, phi)) for phi in draws]
    mean, scale, df = np.stack(by_draw, 1)
    with np.errstate(divide="ignore"):
        within = (scale**2 / np.maximum(1 - 2 / df, 0)).mean(0)
    lower, upper = (mixture_quantile(mean, scale, df, p) for p in (tail, 1 - tail))
    columns = {"mean": mean.mean(0), "sd": np.sqrt(mean.var(0) + within)}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, groups.index)
