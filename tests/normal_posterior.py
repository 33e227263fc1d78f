"""A posterior without a sampler, for tests of what is computed from its draws."""

import numpy as np

import bayes_gzt as gzt
from bayes_gzt.api.result import behind
from bayes_gzt.bayes.sampled import Sampled
from bayes_gzt.bayes.sampling import Draws, Settings


def about(fit, draws=50, spread=1.0):
    """Two chains of normal draws with the fit's covariance, times `spread` squared."""
    fitted = behind(fit)
    theta = np.tile(fitted.theta, (2, draws, 1))
    if spread:
        root = fitted.data_root(None)
        theta += spread * np.random.default_rng(0).normal(size=(2, draws, root.shape[1])) @ root.T
    settings = Settings.checked(draws, 1, 2, 1, "laplace", 1, 0.9, False)
    return gzt.Posterior(
        fit.model, Sampled(fitted.design, Draws(theta, {}), settings, (), None, {})
    )
