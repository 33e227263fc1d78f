"""Coverage of 95% intervals for a known subject's mean.

python benchmarks/subject_coverage.py [--replicates 400] [--methods ML REML] [--cases slopes]

Each replicate simulates a study, and predicts every subject between two of its visits. The
true means come from the simulation's own effects, or without random terms from dense algebra.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayes_gzt as gzt

VISITS, BETWEEN = np.arange(5.0), 3.5
METHODS = ["ML", "REML", "NUTS", "laplace"]


class Case(NamedTuple):
    """A model, and the study that is simulated for it. The residual sd is 1."""

    terms: str = "(1 | id)"
    options: dict[str, Any] | None = None
    subjects: int = 30
    intercept_sd: float = 1.0
    slope_sd: float = 0.0
    site_sd: float = 0.0
    serial: float = 0.0  # the correlation of residuals one visit apart
    df: float = np.inf


SERIAL = {"correlation": "~ exponential(t)"}
CASES = {
    "intercepts": Case(),
    "slopes": Case("(t | id)", slope_sd=0.4),
    "nested": Case("(1 | site/id)", {"cluster": "site"}, site_sd=0.7),
    "serial": Case(options=SERIAL, serial=0.4),
    "pair terms": Case(options={"correlation": "~ 0 + I(1 * (gap(t) == 1))"}, serial=0.2),
    "t errors": Case(options={"family": "t"}, df=4),
    "weights": Case(options={"weights": "w"}),
    "no random term": Case("", SERIAL, intercept_sd=0, serial=0.6),
    "6 subjects": Case(subjects=6),
    "8 subjects, slopes": Case("(t | id)", subjects=8, slope_sd=0.4),
    "small variance": Case(intercept_sd=0.3),
}


def study(case: Case, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The data, and a row for each subject with its `truth`."""
    n, times = case.subjects, np.append(VISITS, BETWEEN)
    correlation = case.serial ** np.abs(np.subtract.outer(times, times))
    weights = np.ones((n, len(VISITS)))
    if "weights" in (case.options or {}):
        weights = rng.choice([0.25, 1, 4], weights.shape)
    noise = rng.normal(size=weights.shape) @ np.linalg.cholesky(correlation[:-1, :-1]).T
    noise /= np.sqrt(weights)
    site = np.arange(n) // 3
    level = case.intercept_sd * rng.normal(size=n) + case.site_sd * rng.normal(size=n)[site]
    effects = level[:, None] + case.slope_sd * np.outer(rng.normal(size=n), times - 2)
    if np.isfinite(case.df):
        stretch = np.sqrt(case.df / rng.chisquare(case.df, (n, 1)))
        noise, effects = noise * stretch, effects * stretch
    means = 1 + 0.5 * times + effects
    truth = means[:, -1]
    if not case.terms:
        truth = truth + noise @ np.linalg.solve(correlation[:-1, :-1], correlation[-1, :-1])
    subjects = pd.DataFrame({"id": np.arange(n), "site": site})
    data = subjects.merge(pd.DataFrame({"t": VISITS}), how="cross")
    data = data.assign(y=(means[:, :-1] + noise).ravel(), w=weights.ravel())
    return data, subjects.assign(t=BETWEEN, truth=truth)


def covered(case: Case, method: str, seed: int) -> float:
    """The share of one study's subjects whose interval holds their true mean."""
    data, new = study(case, np.random.default_rng(seed))
    formula = " + ".join(filter(None, ["y ~ t", case.terms]))
    model = gzt.Model(formula, data, **({"cluster": "id"} | (case.options or {})))
    if method == "NUTS":
        result = model.sample(draws=200, tune=150, chains=1, seed=seed, progress=False)
    elif method == "laplace":
        result = model.sample(sampler="laplace", draws=300, chains=1, seed=seed, progress=False)
    else:
        result = model.fit(reml=method == "REML")
    interval = result.predict(new, given=data, interval="confidence")
    return float(new["truth"].between(interval["lower"], interval["upper"]).mean())


def main() -> None:
    """Print the coverage of each case and method, with its Monte Carlo error."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gzt.GZTWarning)  # every study counts, warned of or not
    for name in arguments.cases:
        for method in arguments.methods:
            if method == "REML" and np.isfinite(CASES[name].df):
                continue
            shares = [covered(CASES[name], method, seed) for seed in range(arguments.replicates)]
            error = np.std(shares, ddof=1) / np.sqrt(len(shares))
            print(f"{name:20}{method:10}{np.mean(shares):6.1%} ± {error:.1%}", flush=True)


if __name__ == "__main__":
    main()
