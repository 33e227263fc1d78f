"""Coverage of 95% intervals for the mean's coefficients in generalised mixed models.

python benchmarks/glmm_coverage.py [--replicates 400] [--clusters 20 100] [--jackknife]

A cluster has 6 rows, at times t from −1 to 1. `arm` is constant within clusters. The random
intercept has an sd of 1 on the logit scale and 0.7 on the log scale, and a slope has half of that.
"""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_gzt as gzt

ROWS = 6
SLOPES = {"arm": 0.5, "t": 0.5}
INTERCEPTS = {"bernoulli": -0.5, "poisson": 0.5}
SDS = {"bernoulli": 1.0, "poisson": 0.7}
TERMS = {"intercept": "(1 | id)", "slope": "(t | id)"}


def simulated(family: str, term: str, clusters: int, rng: np.random.Generator) -> pd.DataFrame:
    """One trial."""
    subject = np.arange(clusters).repeat(ROWS)
    t = np.tile(np.linspace(-1, 1, ROWS), clusters)
    arm = subject % 2
    intercepts, slopes = rng.normal(0, SDS[family], (2, clusters))[:, subject]
    eta = INTERCEPTS[family] + SLOPES["arm"] * arm + SLOPES["t"] * t + intercepts
    if term == "slope":
        eta += slopes / 2 * t
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    return pd.DataFrame({"id": subject, "t": t, "arm": arm, "y": y})


def one(
    family: str, term: str, clusters: int, jackknife: bool, rng: np.random.Generator
) -> dict[str, bool]:
    """Whether each kind of interval covers the truth."""
    data = simulated(family, term, clusters, rng)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The likelihood is integrated")
        fit = gzt.Model(f"y ~ arm + t + {TERMS[term]}", data, family=family).fit()
    z = stats.norm.ppf(0.975)
    margins = {
        "z": z * fit.se,
        "t on n - 2": stats.t.ppf(0.975, clusters - 2) * fit.se,
        "cr0": z * fit.table("cr0")["se"],
    }
    if jackknife:
        margins["jackknife"] = fit.table("jackknife")["upper"] - fit.coef
    return {
        f"{name}: {kind}": abs(fit.coef["mean", name] - truth) <= margin["mean", name]
        for name, truth in SLOPES.items()
        for kind, margin in margins.items()
    }


def main() -> None:
    """Print the percentages that cover, with a row for each family, model and size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--clusters", type=int, nargs="+", default=[20, 100])
    parser.add_argument("--terms", nargs="+", choices=TERMS, default=list(TERMS))
    parser.add_argument("--jackknife", action="store_true", help="add its intervals; far slower")
    options = parser.parse_args()
    rows = {}
    for cell in product(INTERCEPTS, options.terms, options.clusters):
        task = partial(one, *cell, options.jackknife)
        study = gzt.replicate(task, options.replicates, seed=1, workers=1, progress=False)
        rows[cell] = {"fits": len(study.table), **(100 * study.table.mean()).round(1)}
    print(pd.DataFrame.from_dict(rows, orient="index").to_string())


if __name__ == "__main__":
    main()
