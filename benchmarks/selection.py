"""What choosing the covariance by `search_covariance` does to the coverage of the mean's intervals.

Two arms of ten subjects are seen at four times. The variance grows with time, and the correlation
is 0.8 × 0.7^lag. All fits are by REML.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_gzt as gzt

SUBJECTS, TIMES = 20, np.arange(4)
TRUE = {"variance": "~ t", "correlation": "~ exponential(t, nugget=True)"}


def one_replicate(criterion: str, rng: np.random.Generator) -> dict[str, float]:
    """For each analysis, the share of the four coefficients, all zero, that its intervals cover."""
    lag, sd = np.abs(TIMES - TIMES[:, None]), np.exp(0.15 * TIMES)
    covariance = np.where(lag, 0.8 * 0.7**lag, 1) * sd * sd[:, None]
    y = rng.multivariate_normal(0 * sd, covariance, SUBJECTS, method="cholesky")
    subject, t = np.divmod(np.arange(y.size), len(TIMES))
    data = pd.DataFrame({"id": subject, "t": t, "y": y.ravel()})
    data["arm"] = np.where(subject % 2, "treated", "control")
    model = gzt.Model("y ~ arm * t", data, cluster="id")
    search = model.search_covariance("t", criterion=criterion, reml=True, workers=1, progress=False)
    chosen = search.best
    tables = {
        "true covariance": model.update(**TRUE).fit(reml=True).table(),
        "default covariance, ~ 1": model.fit(reml=True).table(),
        "chosen": chosen.table(),
        'chosen, cov="kr"': chosen.table("kr"),
        'chosen, cov="cr2"': chosen.table("cr2"),
    }
    out = {}
    for name, table in tables.items():
        covers = (table.loc["mean", "lower"] < 0) & (table.loc["mean", "upper"] > 0)
        out |= {f"{name}|all": covers.mean(), f"{name}|effect": covers.iloc[-1]}
    return out


def main() -> None:
    """Print the coverage of each analysis, with Monte Carlo standard errors."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--replicates", type=int, default=200)
    options.add_argument("--criterion", choices=["cv", "aic", "bic"], default="cv")
    options.add_argument("--workers", type=int)
    options.add_argument("--checkpoint", type=Path)
    args = options.parse_args()
    analyse = partial(one_replicate, args.criterion)
    study = gzt.replicate(
        analyse, args.replicates, seed=1, workers=args.workers, checkpoint=args.checkpoint
    )
    table = 100 * study.table
    print(f"{len(table)} data sets, {len(study.failures)} failed.\n")
    print("| Analysis | All four coefficients | `arm:t` |\n| --- | --- | --- |")
    for name in dict.fromkeys(column.partition("|")[0] for column in table):
        columns = (table[f"{name}|{which}"] for which in ("all", "effect"))
        print(f"| {name} |", *(f"{c.mean():.1f} ± {c.sem():.1f} |" for c in columns))


if __name__ == "__main__":
    main()
