"""How often `Fit.check` says that a covariance does not fit, when it does and when it does not.

For counts it also gives how often the dispersion is blamed, and how often the fit warns of it.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_gzt as gzt

type Truth = Callable[[np.ndarray], np.ndarray]


def constant(t: np.ndarray) -> np.ndarray:
    """A correlation of 0.5."""
    return 0.5 + 0.5 * np.eye(len(t))


def serial(t: np.ndarray) -> np.ndarray:
    """0.7 to the lag."""
    return 0.7 ** np.abs(t[:, None] - t)


def noisy(t: np.ndarray) -> np.ndarray:
    """0.8 × 0.7 to the lag."""
    return 0.8 * serial(t) + 0.2 * np.eye(len(t))


def slopes(t: np.ndarray) -> np.ndarray:
    """Random intercepts with sd 1 and slopes with sd 0.25, over noise with sd 1."""
    return 1 + 0.25**2 * np.outer(t, t) + np.eye(len(t))


def independent(t: np.ndarray) -> np.ndarray:
    """No correlation."""
    return np.eye(len(t))


def growing(t: np.ndarray) -> np.ndarray:
    """A correlation of 0.5, and an sd that grows by 8% a visit."""
    return constant(t) * np.outer(1.08**t, 1.08**t)


class Case(NamedTuple):
    """A truth and the model fitted to it. `tails` says what is t with 4 degrees of freedom."""

    truth: Truth
    formula: str = "y ~ t"
    correlation: str | None = None
    clusters: int = 40
    times: int = 8
    tails: str = ""
    family: str = "gaussian"
    reml: bool = False
    # For counts: their mean at the middle time, and their variance over the family's.
    mean: float = 0.0
    ratio: float = 1.0


TRIALS = 20


def counts(mean: float, ratio: float = 1.0, **changes: Any) -> Case:
    """Poisson counts at four times, with a latent correlation of 0.5."""
    case = Case(constant, correlation="~ exchangeable()", times=4, family="poisson")
    return case._replace(mean=mean, ratio=ratio, **changes)


CASES = {
    "right: constant 0.5": Case(constant),
    "right: random slopes, REML": Case(slopes, "y ~ t + (t | id)", reml=True),
    "right: ar1": Case(serial, correlation="~ ar1(t)"),
    "right: on the boundary": Case(independent, "y ~ t + (1 | id)"),
    "right: 6 clusters": Case(constant, "y ~ t + arm + x", clusters=6),
    "right: heavy rows": Case(constant, "y ~ t + arm + x", tails="rows"),
    "right: heavy clusters": Case(constant, "y ~ t + arm + x", tails="clusters"),
    "right: 6 heavy clusters": Case(constant, "y ~ t + arm + x", clusters=6, tails="clusters"),
    "right: t errors": Case(constant, "y ~ t + arm + x", tails="clusters", family="t"),
    "right: sampled rows": Case(constant, clusters=100, times=60),
    "wrong: 0.8 x 0.7^lag as constant": Case(noisy),
    "wrong: 0.8 x 0.7^lag as ar1": Case(noisy, correlation="~ ar1(t)"),
    "wrong: 0.7^lag, 3 clusters": Case(serial, clusters=3, times=50),
    "wrong: slopes left out": Case(slopes, "y ~ t + (1 | id)"),
    "wrong: growing variance": Case(growing),
    "right counts: mean 5": counts(5),
    "right counts: mean 0.3": counts(0.3),
    "right counts: 6 clusters": counts(30, clusters=6, times=6),
    "right counts: binomial": counts(6, family="binomial"),
    "wrong counts: correlation left out": counts(5, correlation="~ 0"),
    "wrong counts: mean 5, ratio 1.5": counts(5, 1.5),
    "wrong counts: mean 5, ratio 2": counts(5, 2),
    "wrong counts: mean 0.3, ratio 2": counts(0.3, 2),
    "wrong counts: 6 clusters, ratio 10": counts(30, 10, clusters=6, times=6),
    "wrong counts: binomial, ratio 2": counts(6, 2, family="binomial"),
}


def as_counts(case: Case, z: np.ndarray) -> np.ndarray:
    """The counts at normal scores (clusters, times): negative or beta binomial if `ratio` > 1."""
    mean, excess = case.mean * np.exp(np.linspace(-0.3, 0.3, case.times)), case.ratio - 1
    if case.family == "poisson":
        margin = stats.nbinom(mean / excess, 1 / case.ratio) if excess else stats.poisson(mean)
    else:
        p = special.expit(np.log(mean / (TRIALS - case.mean)))
        size = (TRIALS - 1) / (excess or np.nan) - 1
        wider = stats.betabinom(TRIALS, p * size, (1 - p) * size)
        margin = wider if excess else stats.binom(TRIALS, p)
    return margin.ppf(special.ndtr(z))


def data_of(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    """One sample."""
    t, shape = np.arange(case.times), (case.clusters, case.times)
    e = rng.standard_t(4, shape) if case.tails == "rows" else rng.standard_normal(shape)
    if case.tails == "clusters":
        e *= np.sqrt(4 / rng.chisquare(4, (case.clusters, 1)))
    y = e @ np.linalg.cholesky(case.truth(t)).T
    if case.tails == "rows":  # heavy intercepts, and heavy noise of the same variance
        y = e + rng.standard_t(4, (case.clusters, 1))
    ids = np.repeat(np.arange(case.clusters), case.times)
    columns = {"id": ids, "t": np.tile(t, case.clusters), "arm": np.where(ids % 2, "a", "b")}
    y = as_counts(case, y) if case.mean else y + 0.3 * t
    return pd.DataFrame(columns | {"x": rng.normal(size=y.size), "y": y.ravel()})


def main() -> None:
    """Print the share of samples that fail the check, and the check's median CPU time."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--only", default="", help="run the cases whose names hold this")
    args = parser.parse_args()
    for seed, (name, case) in enumerate(CASES.items()):
        if args.only not in name:
            continue
        rng, outcomes, seconds = np.random.default_rng(seed), [], []
        options = {"correlation": case.correlation, "family": case.family}
        options |= {"trials": TRIALS} if case.family == "binomial" else {}
        for _ in range(args.replicates):
            model = gzt.Model(case.formula, data_of(case, rng), cluster="id", **options)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = model.fit(reml=case.reml)
            if fit.converged:
                began = time.process_time()
                check = fit.check()
                seconds.append(time.process_time() - began)
                first = not check.ok and check.table["direction"][0] == "dispersion"
                warned = any("overdispersion" in str(one.message) for one in caught)
                outcomes.append((not check.ok, first, warned))
        failed, blamed, alarms = np.mean(outcomes, axis=0)
        line = f"{name:36}{failed:7.1%} of {len(outcomes)}{1000 * np.median(seconds):8.1f} ms"
        more = f"   dispersion first {blamed:6.1%}   warned {alarms:6.1%}" if case.mean else ""
        print(line + more, flush=True)


if __name__ == "__main__":
    main()
