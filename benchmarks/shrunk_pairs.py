"""The error in Σ of AR(1), of the unstructured matrix, and of the first shrunk towards the second.

Fifteen subjects have twelve visits each. Every model has a mean for each visit and one variance,
and is fitted by REML. The error is Stein's loss, tr(Σ̂⁻¹Σ) − log|Σ̂⁻¹Σ| − 12, which is twice the
log-density that Σ̂ loses on a new subject.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayes_gzt as gzt

SUBJECTS = 15
VISITS = 12
# The sd of the entries that are added to log R of an AR(1) matrix with ρ = 0.6.
DEPARTURES = (0.0, 0.1, 0.25)
MODELS = {
    "AR(1)": "~ ar1(visit)",
    "unstructured": "~ 0 + pair(visit)",
    "shrunk": "~ ar1(visit) + shrink(pair(visit))",
}


def loss(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Stein's loss."""
    ratio = np.linalg.solve(estimate, truth)
    return np.trace(ratio) - np.linalg.slogdet(ratio)[1] - len(truth)


def one_replicate(departure: float, sample: bool, rng: np.random.Generator) -> dict[str, float]:
    """The loss of each model; NaN where a fit has no maximum."""
    lags = np.abs(np.subtract.outer(np.arange(VISITS), np.arange(VISITS)))
    gamma = gzt.transform(0.6**lags)
    truth = gzt.inverse(gamma + rng.normal(0, departure, len(gamma)))
    y = rng.multivariate_normal(np.zeros(VISITS), truth, SUBJECTS)
    subject, visit = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"id": subject, "visit": visit, "y": y.ravel()})
    losses = {}
    with warnings.catch_warnings(action="ignore", category=gzt.GZTWarning):
        for name, correlation in MODELS.items():
            model = gzt.Model("y ~ C(visit)", data, cluster="id", correlation=correlation)
            fit = model.fit(reml=True)
            losses[name] = loss(fit.covariance(0).to_numpy(), truth) if fit.converged else np.nan
        if sample:
            post = model.sample(300, tune=200, chains=1, seed=1, progress=False)
            losses["its posterior mean"] = loss(post.covariance(0).to_numpy(), truth)
    return losses


def main() -> None:
    """Print the median loss of each model, with its quartiles and the fits that failed."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--replicates", type=int, default=100)
    options.add_argument("--workers", type=int)
    options.add_argument("--sample", action="store_true", help="also sample the shrunk model")
    args = options.parse_args()
    for departure in DEPARTURES:
        task = partial(one_replicate, departure, args.sample)
        study = gzt.replicate(task, args.replicates, seed=1, workers=args.workers, progress=False)
        print(f"departure {departure}: {len(study.failures)} errors")
        for name, losses in study.table.items():
            low, median, high = losses.quantile([0.25, 0.5, 0.75])
            print(
                f"  {name:20}{median:.3g} ({low:.3g} to {high:.3g}); {losses.isna().sum()} failed"
            )


if __name__ == "__main__":
    main()
