"""Time what users wait for, from the data frame to the table, with the kernels loaded.

The unit is one evaluation of the classroom baseline on one thread, timed before and after each row.
The work itself has every core. The BCVA and toenail rows need `bcva_data.csv` (from the R package
mmrm) and `toenail.csv` (from HSAUR3) in the folder that BAYES_GZT_DATA names.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import workloads
from run import classroom_baseline, header, in_r, one_thread, row, seconds

import bayes_gzt as gzt

# Near the estimate of the model that the paper chose.
_MEAN = [275.6, -1.18, -7.2, -0.46, 5.2, 0.06, 0.9, 2.16]
THETA = np.array([*_MEAN, 8.07, -0.163, -0.0025, 0.108, 0.096, 0.081, -0.00075])


class Work(NamedTuple):
    """One row of the table."""

    title: str
    data: Callable[[], pd.DataFrame | None]
    run: Callable[[pd.DataFrame], object]
    limit: int | None = None  # in units
    # Long work is warmed up by this, and timed once. The rest gets the median of three runs.
    rehearsal: Callable[[], object] | None = None


def series(data: pd.DataFrame, correlation: str = "~ exponential(t, nugget=True)") -> object:
    """The summary of a fit to long series."""
    return gzt.Model("y ~ x", data, cluster="id", correlation=correlation).fit().summary()


def posterior(data: pd.DataFrame, **options: int) -> object:
    """NUTS and its leave-one-out criterion."""
    return workloads.classroom_model(data).sample(seed=1, progress=False, **options).loo()


def toenail(data: pd.DataFrame) -> object:
    """The summary of a copula fit."""
    options = {"cluster": "patientID", "family": "bernoulli", "correlation": "~ exchangeable()"}
    return gzt.Model("y ~ treatment * time", data, **options).fit().summary()


def balanced(data: pd.DataFrame) -> object:
    """The table of an unstructured fit."""
    parts = {"variance": "~ C(t)", "correlation": "~ 0 + pair(t)"}
    return gzt.Model("y ~ arm * t", data, cluster="id", **parts).fit(reml=True).table()


WORK = {
    "bcva": Work(
        "BCVA, unstructured, REML, with `table()`",
        lambda: workloads.real_data("bcva_data"),
        lambda data: workloads.bcva_model(data).fit(reml=True).table(),
        25,
    ),
    "kr": Work(
        'The same with `table("kr")`',
        lambda: workloads.real_data("bcva_data"),
        lambda data: workloads.bcva_model(data).fit(reml=True).table("kr"),
        100,
    ),
    "nugget": Work(
        "10 series of 300 irregular times, `exponential(t, nugget=True)`, with `summary()`",
        lambda: workloads.series_data(300),
        series,
        60,
    ),
    "dense": Work(
        "The same data, `exp(-gap(t))`, with `summary()`",
        lambda: workloads.series_data(300),
        lambda data: series(data, "~ exp(-gap(t))"),
        600,
        lambda: series(workloads.series_data(20), "~ exp(-gap(t))"),
    ),
    "nuts": Work(
        "Classroom NUTS at its defaults, with `loo()`",
        gzt.datasets.classroom,
        posterior,
        700,
        lambda: posterior(gzt.datasets.classroom(), chains=2, tune=50, draws=50),
    ),
    "toenail": Work(
        "Toenail, Bernoulli, exchangeable, with `summary()`",
        lambda: workloads.real_data("toenail"),
        toenail,
        120,
    ),
    "long": Work(
        "10 series of 20,000, `exponential(t, nugget=True)`, with `summary()`",
        lambda: workloads.series_data(20_000),
        series,
        rehearsal=lambda: series(workloads.series_data(300)),
    ),
    "balanced": Work(
        "100,000 clusters at the same 5 times, unstructured, REML, with `table()`",
        workloads.balanced_data,
        balanced,
        rehearsal=lambda: balanced(workloads.balanced_data().head(10_000)),
    ),
}


def timed(work: Work, data: pd.DataFrame) -> float:
    """Seconds."""
    if work.rehearsal is None:
        return float(seconds(lambda: work.run(data), repeats=3)[0])
    with warnings.catch_warnings(action="ignore"):
        work.rehearsal()
    began = time.perf_counter()
    work.run(data)
    return time.perf_counter() - began


def main() -> int:
    """Print the chosen rows, or all. Returns 1 if one exceeds its limit."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("rows", nargs="*", choices=list(WORK))
    chosen, baseline, missed = options.parse_args().rows or WORK, classroom_baseline(), False

    def unit() -> float:
        with one_thread():
            return float(seconds(lambda: baseline(THETA), repeats=7)[0])

    header("Work, from the data frame, warm", "Time", "Unit", "Units", "At most", "Peer")
    for name in chosen:
        work = WORK[name]
        if (data := work.data()) is None:
            print(f"Skipped for want of its data: {work.title}", file=sys.stderr)
            continue
        before, taken = unit(), timed(work, data)
        one = (before + unit()) / 2
        limit = f"{work.limit:,}" if work.limit else ""
        peers = "; ".join(f"{peer} {t:.2f} s" for peer, t in in_r(name, data).items())
        times = f"{taken:.2f} s", f"{1e3 * one:.0f} ms", f"{taken / one:,.0f}"
        row(work.title, *times, limit, peers)
        missed |= taken / one > (work.limit or np.inf)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
