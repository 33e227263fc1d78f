"""How often `lrt` rejects a mixed model that is right, at the 5% level."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special

import bayes_gzt as gzt

SUBJECTS, VISITS = 40, 4
LEVEL = 0.05

# The larger model's formula and options, and the changes that make the smaller one.
TESTS = {
    "random intercept": (
        "event ~ x + (1 | id)",
        {"family": "bernoulli", "correlation": "~ 0"},
        {"formula": "event ~ x"},
    ),
    "extra zeros": ("count ~ x + (1 | id)", {"family": "poisson", "zero": "~ 1"}, {"zero": None}),
    "dispersion": ("count ~ x + (1 | id)", {"family": "negbin"}, {"family": "poisson"}),
    "own variance": ("y ~ x + (1 | id)", {"variance": "~ 1 + (1 | id)"}, {"variance": "~ 1"}),
    "crossed": ("y ~ x + (1 | id) + (1 | item)", {}, {"formula": "y ~ x + (1 | id)"}),
    "serial": (
        "count ~ x + (1 | id)",
        {"family": "poisson", "correlation": "~ ar1(t)"},
        {"correlation": "~ 0"},
    ),
}


def study(rng):
    """Data under every smaller model. Only the events have no effect of their subject."""
    ids = np.repeat(np.arange(SUBJECTS), VISITS)
    x = rng.normal(size=len(ids))
    eta = 0.8 + 0.3 * x + rng.normal(0, 0.6, SUBJECTS)[ids]
    data = pd.DataFrame({"id": ids, "t": np.tile(np.arange(VISITS), SUBJECTS), "x": x})
    return data.assign(
        item=rng.integers(20, size=len(ids)),
        y=eta + rng.normal(size=len(ids)),
        count=rng.poisson(np.exp(eta)),
        event=1 * (rng.random(len(ids)) < special.expit(0.5 * x)),
    )


def pvalue(name, seed):
    formula, options, changes = TESTS[name]
    large = gzt.Model(formula, study(np.random.default_rng(seed)), cluster="id", **options)
    try:
        return gzt.lrt(large.update(**changes).fit(), large.fit()).pvalue
    except ValueError as error:
        print(f"{name}, seed {seed}: {error}")
        return np.nan


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--tests", nargs="+", default=list(TESTS), choices=TESTS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gzt.GZTWarning)
    for name in arguments.tests:
        start = time.process_time()
        pvalues = np.array([pvalue(name, seed) for seed in range(arguments.replicates)])
        done = pvalues[~np.isnan(pvalues)]
        print(
            f"{name}: {100 * np.mean(done < LEVEL):.1f}% rejected of {len(done)}; "
            f"{100 * np.mean(done == 1):.0f}% on the boundary; {time.process_time() - start:.1f} s",
            flush=True,
        )
