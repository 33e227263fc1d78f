"""How often a default fit ends below the best of several random starts, or a model within it.

The data are small and drawn at random from covariances whose pieces compete. Most models are wrong
for them, which is where likelihoods have several maxima. Given CSV files with columns `y`, `id` and
`t`, it fits a grid of models to each of those instead.
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_gzt as gzt

MODELS = [
    ("", "~ exponential(t)"),
    ("", "~ exponential(t, nugget=True)"),
    ("", "~ gaussian(t, nugget=True)"),
    ("", "~ matern(t, nugget=True, by=g)"),
    ("", "~ exponential(t, nugget=True) + avg(t)"),
    ("", "~ antedependence(C(t))"),
    (" + (t | id)", "~ 0"),
    (" + (1 | id)", "~ exponential(t)"),
    (" + (1 | id)", "~ ar1(C(t))"),
    (" + (0 + t | id)", "~ exponential(t, nugget=True)"),
    (" + (t | id)", "~ exponential(t)"),
    (" + (t | id)", "~ gaussian(t, nugget=True)"),
]

# Along each of these, a model contains those before it.
RANDOM = ["", " + (1 | id)", " + (t | id)"]
VARIANCE = ["~ 1", "~ t"]
DECAY = ["~ 0", "~ {}(t)", "~ {}(t, nugget=True)"]
MEANS = [("y ~ t", True), ("y ~ t + I(t^2)", False)]  # with whether to use REML


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    """Ten to thirty subjects at five to eight shared, irregular times."""
    n, m = rng.integers(10, 31), rng.integers(5, 9)
    t = np.cumsum(rng.lognormal(0, 0.8, m))
    t, shares = 10 * (t - t[0]) / np.ptp(t), rng.dirichlet(np.full(4, 0.7))
    serial = np.exp(-np.abs(t - t[:, None]) / rng.lognormal(0.3, 1.2))
    pieces = [np.ones((m, m)), np.outer(t, t) / 30, serial, np.eye(m)]
    y = rng.multivariate_normal(0 * t, np.tensordot(shares, pieces, 1), n).ravel()
    subject = np.repeat(np.arange(n), m)
    y += 0.2 * rng.normal(size=len(y))
    return pd.DataFrame({"id": subject, "t": np.tile(t, n), "g": subject % 2, "y": y})


def height(model: gzt.Model, starts: int) -> float:
    """The log-likelihood; −∞ if the fit fails, which in a replicate is an error."""
    try:
        return model.fit(starts=starts).loglik
    except gzt.ConvergenceWarning:
        return -np.inf


def one_replicate(rng: np.random.Generator) -> dict[str, float]:
    """For each model, what further starts gain; infinite if only they converge."""
    data, variance, out = simulate(rng), rng.choice(["~ 1", "~ t"]), {}
    for random, correlation in MODELS:
        formulas = {"variance": str(variance), "correlation": correlation}
        model = gzt.Model(f"y ~ t{random}", data, cluster="id", **formulas)
        out[f"{random[3:]} {correlation}".strip()] = height(model, 8) - height(model, 1)
    return out


def sweep(data: pd.DataFrame, mean: str, reml: bool, decay: str, starts: int) -> dict[str, float]:
    """The counts for one grid of models. A fit that does not converge is compared with none."""
    heights, gains, seconds = [], [], 0.0
    for random, variance, correlation in itertools.product(RANDOM, VARIANCE, DECAY):
        formulas = {"variance": variance, "correlation": correlation.format(decay)}
        model = gzt.Model(mean + random, data, cluster="id", **formulas)
        began = time.process_time()
        fit = model.fit(reml=reml)
        seconds += time.process_time() - began
        heights.append(fit.loglik if fit.converged else np.nan)
        gains.append(model.fit(reml=reml, starts=starts).loglik - heights[-1])
    grid = within = np.reshape(heights, (len(RANDOM), len(VARIANCE), len(DECAY)))
    for axis in range(grid.ndim):
        within = np.fmax.accumulate(within, axis)
    return {
        "fits": grid.size,
        "unconverged": np.isnan(grid).sum(),
        "below a start": (np.array(gains) > 1e-3).sum(),
        "below a model within": (within > grid + 1e-3).sum(),
        "CPU s": round(seconds),
    }


def on_files(paths: list[Path], starts: int) -> None:
    """Print the counts for each file."""
    rows = {}
    with warnings.catch_warnings(action="ignore", category=gzt.GZTWarning):
        for path, (mean, reml), decay in itertools.product(
            paths, MEANS, ["exponential", "gaussian"]
        ):
            rows[path.stem, mean, decay] = sweep(pd.read_csv(path), mean, reml, decay, starts)
    print(pd.DataFrame(rows).T.to_string())


def main() -> None:
    """Print the counts for each model."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("files", nargs="*", type=Path)
    options.add_argument("--starts", type=int, default=20, help="for files")
    options.add_argument("--replicates", type=int, default=100)
    options.add_argument("--workers", type=int)
    args = options.parse_args()
    if args.files:
        on_files(args.files, args.starts)
        return
    study = gzt.replicate(one_replicate, args.replicates, seed=1, workers=args.workers)
    gains = study.table
    counts = {"fits": gains.count(), "lower": (gains > 1e-3).sum(), "by over 1": (gains > 1).sum()}
    table = pd.DataFrame(counts | {"unconverged": np.isinf(gains).sum()})
    print(pd.concat([table, table.sum().to_frame("all").T]).to_string())
    print(f"{len(study.failures)} data sets failed.")


if __name__ == "__main__":
    main()
