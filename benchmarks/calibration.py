"""Simulation-based calibration of `Model.sample` (Talts and others, 2018).

Coefficients are drawn from the prior and data from the model. If the sampler is right, the rank
of each true value among the posterior draws is uniform.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import bayes_gzt as gzt

VARIABLES = {
    "mean": "beta",
    "variance": "lam",
    "correlation": "alpha",
    "structure": "psi",
    "random": "cholesky",
    "scale": "scale",
}


class Case(NamedTuple):
    """A model, the sds of its normal priors, and a run that leaves `ranks` − 1 draws."""

    mean: str
    formulas: dict[str, str]
    scales: dict[str, list[float]]
    run: dict[str, int]
    ranks: int


CASES = {
    "regression": Case(
        "x",
        {"variance": "~ x", "correlation": "~ same(g) + gap(t)"},
        {"mean": [2.0, 1.0], "variance": [0.7, 0.4], "correlation": [0.2, 0.2, 0.2]},
        {"draws": 495, "tune": 300, "chains": 2},
        100,
    ),
    "composite": Case(
        "t + (t | id)",
        {"correlation": "~ exponential(t)"},
        {"mean": [2.0, 1.0], "variance": [0.7], "structure": [0.7], "random": [1.5, 1.0, 1.5]},
        {"draws": 174, "tune": 120, "chains": 1},
        30,
    ),
    "all": Case(
        "t + (t | id)",
        {"variance": "~ x", "correlation": "~ exponential(t, nugget=True) + same(g) + gap(t)"},
        {
            "mean": [2.0, 1.0],
            "variance": [0.7, 0.4],
            "correlation": [0.2, 0.2],
            "structure": [0.7, 1.0],
            "random": [1.5, 1.0, 1.5],
        },
        {"draws": 495, "tune": 200, "chains": 1},
        100,
    ),
    "shared": Case(
        "s(t, k=5)",
        {"variance": "~ shrink(C(g))", "correlation": "~ shrink(s(gap(t), k=4))"},
        {"mean": [2.0, 1.0], "variance": [0.7], "correlation": [0.2], "scale": [1.0, 0.5, 0.2]},
        {"draws": 990, "tune": 300, "chains": 1},
        100,
    ),
    "glmm": Case(
        "t + (t | id)",
        {"family": "bernoulli"},
        {"mean": [1.0, 1.0], "random": [1.5, 1.0, 1.5]},
        {"draws": 495, "tune": 200, "chains": 1},
        100,
    ),
    "copula": Case(
        "x",
        {"family": "bernoulli", "correlation": "~ 1"},
        {"mean": [1.0, 1.0], "correlation": [0.3]},
        {"draws": 495, "tune": 150, "chains": 1},
        100,
    ),
}


def from_prior(case: Case, terms: pd.MultiIndex, rng: np.random.Generator) -> np.ndarray:
    """A draw of every coefficient. In each part, those of s() and shrink() come last."""
    truth = {part: rng.normal(0, scale) for part, scale in case.scales.items()}
    if "random" in truth:  # a prior on a pivot is cut off at zero
        truth["random"][[0, 2]] = np.abs(truth["random"][[0, 2]])
    if "scale" in truth:  # so is that on a scale, of which this case has one in each part
        truth["scale"] = np.abs(truth["scale"])
        for part, scale in zip(("mean", "variance", "correlation"), truth["scale"], strict=True):
            count = (terms.get_level_values("part") == part).sum() - len(truth[part])
            truth[part] = np.append(truth[part], rng.normal(0, scale, count))
    return np.concatenate(list(truth.values()))


def one_replicate(case: Case, rng: np.random.Generator) -> dict[str, float]:
    """The rank of each true coefficient, and of the true log-likelihood."""
    data = pd.DataFrame({"id": np.repeat(np.arange(15), rng.integers(1, 7, 15))})
    data["x"], data["t"] = rng.normal(size=len(data)), rng.uniform(size=len(data))
    data["g"] = rng.integers(0, 2, len(data))
    simulator = gzt.Model(f"~ {case.mean}", data, cluster="id", **case.formulas)
    theta = from_prior(case, simulator.terms, rng)
    data["y"] = simulator.simulate(theta, rng)
    model = gzt.Model(f"y ~ {case.mean}", data, cluster="id", **case.formulas)
    priors = {part: pm.Normal.dist(0, scale) for part, scale in case.scales.items()}
    # Data sets with poor diagnostics must stay in, or the ranks would be selected.
    with warnings.catch_warnings(action="ignore", category=gzt.ConvergenceWarning):
        post = model.sample(
            **case.run,
            cores=1,
            priors=priors,
            progress=False,
            seed=int(rng.integers(2**31)),
        )
    posterior = post.idata["posterior"]
    draws = np.concatenate([posterior[VARIABLES[part]] for part in case.scales], -1)
    thin = draws[..., 0].size // (case.ranks - 1)
    kept = np.concatenate(draws)[::thin]
    names = [f"{part}: {term}" for part, term in model.terms]
    ranks = dict(zip(names, (kept < theta).sum(0), strict=True))
    logliks = post.idata["log_likelihood"]["y"].sum("cluster").values.ravel()[::thin]
    ranks["log-likelihood"] = (logliks < model.loglik_and_score(theta)[0]).sum()
    return ranks | {"divergences": post.idata["sample_stats"]["diverging"].sum()}


def main() -> None:
    """Print the counts of the ranks, with a χ² test of uniformity for each quantity."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--model", choices=CASES, default="regression")
    options.add_argument("--replicates", type=int, default=200)
    options.add_argument("--bins", type=int, default=10)
    options.add_argument("--workers", type=int)
    options.add_argument("--checkpoint", type=Path)
    args = options.parse_args()
    case = CASES[args.model]
    if case.ranks % args.bins:
        options.error(f"--bins must divide the {case.ranks} ranks.")
    study = gzt.replicate(
        partial(one_replicate, case),
        args.replicates,
        seed=1,
        workers=args.workers,
        checkpoint=args.checkpoint,
    )
    divergent = int((study.table.pop("divergences") > 0).sum())
    print(
        f"{len(study.table)} data sets, {len(study.failures)} failed, "
        f"{divergent} with a divergence.\n"
    )
    print(f"| Quantity | Ranks in {args.bins} bins | p (χ², uniform) |\n| --- | --- | --- |")
    for name, ranks in study.table.items():
        counts = np.bincount(ranks.astype(int) * args.bins // case.ranks, minlength=args.bins)
        shown = str(name).replace("|", r"\|")
        print(f"| {shown} | {' '.join(map(str, counts))} | {stats.chisquare(counts).pvalue:.2f} |")


if __name__ == "__main__":
    main()
