"""Coverage of the exact posterior of a subject's mean, in the studies of `subject_coverage.py`.

python benchmarks/subject_posterior.py [--replicates 2000]

It separates the sampler's error from the posterior's own. With six subjects and a random intercept,
the two variances are summed over a grid, under their default priors. The mean's prior is flat.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import special, stats
from subject_coverage import CASES, study


def covered(data: pd.DataFrame, new: pd.DataFrame) -> float:
    """The share of one study's subjects whose interval holds their true mean."""
    y, subjects = data["y"].to_numpy(), np.eye(len(new))
    columns = np.c_[np.ones(len(y)), data["t"], subjects[data["id"]]]
    new_columns = np.c_[np.ones(len(new)), new["t"], subjects]
    scale = np.linalg.lstsq(columns[:, :2], y)[1][0] / (len(y) - 2)
    grid = np.meshgrid(np.linspace(0.01, 6, 60), np.linspace(-4, 2, 50))
    sd, variance = np.sqrt(scale) * grid[0].ravel(), scale * np.exp(grid[1].ravel())
    log_prior = -0.5 * (grid[0].ravel() / 1.5) ** 2 - 0.5 * (grid[1].ravel() / 2) ** 2

    shrunk = np.diag(np.r_[0, 0, np.ones(len(new))])
    precision = columns.T @ columns / variance[:, None, None] + shrunk / sd[:, None, None] ** 2
    covariance = np.linalg.inv(precision)
    score = columns.T @ y / variance[:, None]
    mean = np.einsum("kij,kj->ki", covariance, score)
    log_det = len(y) * np.log(variance) + 2 * len(new) * np.log(sd)
    log_det += np.linalg.slogdet(precision)[1]
    squares = y @ y / variance - (mean * score).sum(1)
    weights = special.softmax(log_prior - 0.5 * (log_det + squares))

    spread = np.sqrt(np.einsum("ai,kij,aj->ka", new_columns, covariance, new_columns))
    below = weights @ stats.norm.cdf(new["truth"].to_numpy(), mean @ new_columns.T, spread)
    return float(np.mean(np.abs(below - 0.5) < 0.475))


def main() -> None:
    """Print the coverage, with its Monte Carlo error."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    seeds = range(parser.parse_args().replicates)
    shares = [covered(*study(CASES["6 subjects"], np.random.default_rng(seed))) for seed in seeds]
    print(f"{np.mean(shares):.1%} ± {stats.sem(shares):.1%}")


if __name__ == "__main__":
    main()
