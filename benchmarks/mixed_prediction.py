"""How often the 95% intervals of `predict` cover, with random effects of every kind.

    python benchmarks/mixed_prediction.py [replicates]

Each of 30 subjects meets 6 of 12 items, and then a seventh, which is predicted.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import bayes_gzt as gzt

SUBJECTS, ITEMS, SEEN = 30, 12, 6
ONE = "y ~ x + (1 | id)"
CROSSED = "y ~ x + (1 | id) + (1 | item)"
CASES = {
    "binary": (ONE, {"family": "bernoulli"}),
    "counts with extra zeros": (ONE, {"family": "poisson", "zero": "~ 1"}),
    "own variance": (ONE, {"variance": "~ 1 + (1 | id)"}),
    "crossed, Gaussian": (CROSSED, {}),
    "crossed, binary": (CROSSED, {"family": "bernoulli"}),
}
COLUMNS = ["own mean", "population mean", "own response", "new subject's response"]


def mean_of(options, eta):
    """The response's mean."""
    family = options.get("family")
    if family == "bernoulli":
        return special.expit(eta)
    return 0.75 * np.exp(eta) if family == "poisson" else eta


def simulate(formula, options, rng):
    """Rows with their true means. The subjects' sd is 1, and that of the items 0.7."""
    subject, trial = np.divmod(np.arange(SUBJECTS * (SEEN + 1)), SEEN + 1)
    items = rng.permuted(np.tile(np.arange(ITEMS), (SUBJECTS, 1)), axis=1)
    data = pd.DataFrame({"id": subject, "item": items[subject, trial], "last": trial == SEEN})
    data["x"] = rng.normal(size=len(data))
    item_sd = 0.7 * (formula == CROSSED)
    fixed = 0.3 + 0.5 * data["x"].to_numpy()
    eta = fixed + rng.normal(size=SUBJECTS)[subject] + rng.normal(0, item_sd, ITEMS)[data["item"]]
    nodes, weights = special.roots_hermitenorm(40)
    over_groups = mean_of(options, fixed[:, None] + np.hypot(1, item_sd) * nodes)
    data = data.assign(own=mean_of(options, eta), average=np.average(over_groups, 1, weights))
    if options.get("family") == "bernoulli":
        return data.assign(y=rng.binomial(1, data["own"]))
    if options.get("family") == "poisson":
        return data.assign(y=rng.poisson(np.exp(eta)) * (rng.random(len(data)) < 0.75))
    log_variance = rng.normal(0, 0.8 * ("variance" in options), SUBJECTS)[subject]
    return data.assign(y=rng.normal(eta, np.exp(log_variance / 2)))


def covered(case, seed):
    """The share of rows that each kind of interval covers, in one data set."""
    rng = np.random.default_rng(seed)
    data, others = (simulate(*case, rng) for _ in range(2))
    seen, new = data[~data["last"]], data[data["last"]]
    fit = gzt.Model(case[0], seen, cluster="id", **case[1]).fit()
    intervals = [
        (fit.predict(new, interval="confidence", effects=True), new["own"]),
        (fit.predict(new, interval="confidence"), new["average"]),
        (fit.predict(new, effects=True), new["y"]),
        (fit.predict(others), others["y"]),
    ]
    return [truth.between(limits["lower"], limits["upper"]).mean() for limits, truth in intervals]


if __name__ == "__main__":
    warnings.simplefilter("ignore", gzt.GZTWarning)
    replicates = int(sys.argv[1]) if sys.argv[1:] else 100
    for name, case in CASES.items():
        shares = pd.DataFrame([covered(case, seed) for seed in range(replicates)], columns=COLUMNS)
        cells = (f"{column} {own.mean():.3f} ± {own.sem():.3f}" for column, own in shares.items())
        print(f"{name}: {'; '.join(cells)}", flush=True)
