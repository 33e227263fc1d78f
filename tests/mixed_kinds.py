"""Small models of every kind that has random effects beyond a Gaussian cluster's mean."""

import numpy as np
import pandas as pd
from scipy import special

import bayes_gzt as gzt

KINDS = {
    "intercept": {"formula": "event ~ x + (1 | id)", "family": "bernoulli"},
    "slopes": {"formula": "count ~ x + (x + t | id)", "family": "poisson"},
    "nested": {"formula": "wins ~ x + (1 | site/id)", "family": "binomial", "trials": 6},
    "ordinal": {"formula": "grade ~ x + (1 | id)", "family": "ordinal"},
    "censored": {"formula": "y ~ x + (1 | id)", "censored": "side"},
    "copula": {"formula": "event ~ x + (0 + x | id)", "family": "bernoulli", "correlation": "~ 1"},
    "count copula": {"formula": "count ~ (1 | id)", "family": "poisson", "correlation": "~ ar1(t)"},
    "zeros": {"formula": "few ~ x", "cluster": "id", "family": "poisson", "zero": "~ x"},
    "mixed zeros": {"formula": "few ~ x + (1 | id)", "family": "negbin1", "zero": "~ 1"},
    "hurdle": {"formula": "few ~ x + (1 | id)", "family": "negbin", "hurdle": "~ (1 | id)"},
    "own spread": {"formula": "y ~ x + (1 | id)", "variance": "~ (1 | id)", "family": "t"},
    "own correlation": {"formula": "y ~ x", "cluster": "id", "correlation": "~ 1 + (1 | id)"},
    "crossed": {"formula": "y ~ x + (x | id) + (x | t)", "variance": "~ x"},
    "crossed series": {"formula": "y ~ x + (1 | t)", "cluster": "id", "correlation": "~ ar1(t)"},
    "crossed events": {"formula": "event ~ x + (1 | id) + (1 | t)", "family": "bernoulli"},
    "sites differ": {"formula": "y ~ x + (1 | id)", "cluster": "id", "variance": "~ (1 | site)"},
    "smooth": {"formula": "count ~ s(x, k=4) + (1 | id)", "family": "poisson"},
}


def frame(n=20, m=5, seed=0):
    """Responses of several kinds, with effects of subjects, of their sites and of the times."""
    rng = np.random.default_rng(seed)
    subject, time = np.divmod(np.arange(n * m), m)
    x = rng.normal(size=n * m)
    eta = 0.5 * x + rng.normal(0, 0.7, n)[subject] + rng.normal(0, 0.4, m)[time]
    y = eta + rng.normal(size=n * m) * np.exp(rng.normal(0, 0.3, n))[subject]
    count = rng.poisson(np.exp(1 + eta))
    return pd.DataFrame(
        {
            "id": subject,
            "site": subject // 4,
            "t": time,
            "x": x,
            "y": y,
            "side": np.where(rng.random(n * m) < 0.2, "right", "none"),
            "event": 1 * (rng.random(n * m) < special.expit(2 * eta)),
            "wins": rng.binomial(6, special.expit(eta)),
            "grade": np.digitize(y, [-0.5, 0.7]),
            "count": count,
            "few": count * (rng.random(n * m) > 0.3),
        }
    )


def model_of(kind, data=None, **changes):
    return gzt.Model(data=frame() if data is None else data, **(KINDS[kind] | changes))
