"""Whether intervals and tests hold where a random slope is zero or small.

Fifteen subjects are seen at four times. The intercepts and the noise have an sd of 1. Every fit is
of `y ~ t + (t | id)`, by REML.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import bayes_gzt as gzt

SUBJECTS, TIMES = 15, np.arange(4)


def one_replicate(slope: float, rng: np.random.Generator) -> dict[str, float]:
    """Whether the fit is singular, whether each interval covers, and whether `lrt` rejects."""
    subject, t = np.divmod(np.arange(SUBJECTS * len(TIMES)), len(TIMES))
    level, trend = rng.normal(size=(2, SUBJECTS))[:, subject]
    data = pd.DataFrame({"id": subject, "t": t, "y": level + slope * trend * t})
    data["y"] += rng.normal(size=len(data))
    model = gzt.Model("y ~ t + (t | id)", data, cluster="id")
    fit, smaller = model.fit(reml=True), model.update(formula="y ~ t + (1 | id)").fit(reml=True)
    shared = 1 + slope**2 * np.mean(TIMES**2)
    truth = {"sd(Intercept | id)": 1, "sd(t | id)": slope, "icc(id)": shared / (shared + 1)}
    usual, mean = fit.components(), fit.table().loc["mean", "t"]
    out = {"singular": usual["boundary"].any(), "mean": mean["lower"] <= 0 <= mean["upper"]}
    for method, found in {"default": usual, "profile": fit.components(method="profile")}.items():
        for name, value in truth.items():
            out[f"{method} {name}"] = found.loc[name, "lower"] <= value <= found.loc[name, "upper"]
    return out | {"lrt": gzt.lrt(smaller, fit).pvalue < 0.05}


def main() -> None:
    """Print the percentages, for each true sd of the slopes."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--replicates", type=int, default=300)
    options.add_argument("--workers", type=int)
    args = options.parse_args()
    columns = {}
    for slope in (0.0, 0.15, 0.5):
        study = gzt.replicate(
            partial(one_replicate, slope), args.replicates, seed=1, workers=args.workers
        )
        table = 100.0 * study.table
        singular = table[table["singular"] > 0].filter(like="default").add_prefix("if singular: ")
        counts = pd.Series({"failed": len(study.failures)})
        columns[f"sd {slope:g}"] = pd.concat([table.mean(), singular.mean(), counts])
    print(pd.DataFrame(columns).round(1).to_string())


if __name__ == "__main__":
    main()
