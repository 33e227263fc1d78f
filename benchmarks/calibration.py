"""Simulation-based calibration of `Model.sample` (Talts and others, 2018).

Coefficients are drawn from the prior and data from the model. If the sampler is right, the rank
of each true value among the posterior draws is uniform.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import bayes_gzt as gzt

SCALES = {"mean": [2.0, 1.0], "variance": [0.7, 0.4], "correlation": [0.2, 0.2, 0.2]}
DRAWS, THIN, BINS = 495, 10, 10  # two chains leave 99 draws, so there are 100 ranks


def one_replicate(rng: np.random.Generator) -> dict[str, float]:
    """The rank of each true coefficient, and of the true log-likelihood."""
    data = pd.DataFrame({"id": np.repeat(np.arange(15), rng.integers(1, 7, 15))})
    data["x"], data["t"] = rng.normal(size=len(data)), rng.uniform(size=len(data))
    data["g"] = rng.integers(0, 2, len(data))
    formulas = {"cluster": "id", "variance": "~ x", "correlation": "~ same(g) + gap(t)"}
    theta = rng.normal(0, np.concatenate(list(SCALES.values())))
    data["y"] = gzt.Model("~ x", data, **formulas).simulate(theta, rng)
    model = gzt.Model("y ~ x", data, **formulas)
    priors = {part: pm.Normal.dist(0, scale) for part, scale in SCALES.items()}
    # Data sets with poor diagnostics must stay in, or the ranks would be selected.
    with warnings.catch_warnings(action="ignore", category=gzt.ConvergenceWarning):
        post = model.sample(
            DRAWS,
            tune=300,
            chains=2,
            cores=1,
            priors=priors,
            progress=False,
            seed=int(rng.integers(2**31)),
        )
    posterior = post.idata["posterior"]
    draws = np.concatenate([posterior[name] for name in ("beta", "lam", "alpha")], -1)
    kept = np.concatenate(draws)[::THIN]
    names = [f"{part}: {term}" for part, term in model.terms]
    ranks = dict(zip(names, (kept < theta).sum(0), strict=True))
    logliks = post.idata["log_likelihood"]["y"].sum("cluster").values.ravel()[::THIN]
    ranks["log-likelihood"] = (logliks < model.loglik_and_score(theta)[0]).sum()
    return ranks | {"divergences": post.idata["sample_stats"]["diverging"].sum()}


def main() -> None:
    """Print the counts of the ranks, with a χ² test of uniformity for each quantity."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--replicates", type=int, default=200)
    options.add_argument("--workers", type=int)
    options.add_argument("--checkpoint", type=Path)
    args = options.parse_args()
    study = gzt.replicate(
        one_replicate, args.replicates, seed=1, workers=args.workers, checkpoint=args.checkpoint
    )
    divergent = int((study.table.pop("divergences") > 0).sum())
    print(
        f"{len(study.table)} data sets, {len(study.failures)} failed, "
        f"{divergent} with a divergence.\n"
    )
    print("| Quantity | Ranks in each tenth | p (χ², uniform) |\n| --- | --- | --- |")
    for name, ranks in study.table.items():
        counts = np.bincount(ranks.astype(int) // BINS, minlength=BINS)
        print(f"| {name} | {' '.join(map(str, counts))} | {stats.chisquare(counts).pvalue:.2f} |")


if __name__ == "__main__":
    main()
