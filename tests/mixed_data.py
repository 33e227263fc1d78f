"""Small data sets with random effects, for every family."""

import numpy as np
import pandas as pd
from scipy import special


def grouped(seed=0, n=12, m=4):
    """n subjects with m rows, in shuffled order. Rows also have a `g` within a subject, an `item`
    and a `site` that subjects share, and a response for each family.
    """
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n), m)
    size = len(ids)
    data = pd.DataFrame({"id": ids, "t": np.tile(np.arange(m), n), "x": rng.normal(size=size)})
    data["g"] = data["t"] // 2
    data["item"] = (data["t"] + ids) % 5
    data["site"] = ids % 4
    eta = 0.3 + 0.5 * data["x"] + rng.normal(size=n)[ids] + 0.5 * rng.normal(size=5)[data["item"]]
    data["y"] = eta + np.exp(0.3 * rng.normal(size=n))[ids] * rng.normal(size=size)
    data["event"] = 1 * (rng.random(size) < special.expit(eta))
    data["count"] = rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, size))
    data["successes"] = rng.binomial(6, special.expit(eta + 0.5 * rng.normal(size=size)))
    data["level"] = np.digitize(eta + rng.logistic(size=size), [-1, 0.5, 2])
    data["amount"] = rng.gamma(2, np.exp(eta) / 2)
    data["share"] = rng.beta(6 * special.expit(eta), 6 * special.expit(-eta)).clip(0.01, 0.99)
    kept = rng.random(size) > 0.25
    data["sparse_count"] = data["count"] * kept
    data["sparse_amount"] = data["amount"] * kept
    data["side"] = np.where(data["y"] < -0.5, "left", "none")
    data["floored"] = data["y"].clip(lower=-0.5)
    return data.sample(frac=1, random_state=seed).reset_index(drop=True)
