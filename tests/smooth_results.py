"""A fit with a term in every part, and a posterior that is normal around it."""

from functools import cache

import numpy as np
from shared_data import curved

import bayes_gzt as gzt
from bayes_gzt.api.result import behind
from bayes_gzt.bayes.sampled import Sampled
from bayes_gzt.bayes.sampling import Draws, Settings

DATA = curved()


@cache
def every_part():
    """The variance's shrink(arm) ends at zero."""
    parts = {"variance": "~ s(t, k=6) + shrink(arm)", "correlation": "~ s(gap(t), k=6)"}
    return gzt.Model("y ~ s(t) + shrink(site)", DATA, cluster="id", **parts).fit()


def normal_posterior(fit, draws=400):
    """The scales stay at their estimates."""
    fitted = behind(fit)
    root = fitted.data_root(None)
    root[fitted.design.blocks["scale"]] = 0
    theta = fitted.theta + np.random.default_rng(0).normal(size=(1, draws, root.shape[1])) @ root.T
    settings = Settings.checked(draws, 1, 1, 0, "laplace", 1, 0.9, False)
    sampled = Sampled(fitted.design, Draws(theta, {}, (0.1, 4000.0)), settings, (), "default", {})
    return gzt.Posterior(fit.model, sampled)
