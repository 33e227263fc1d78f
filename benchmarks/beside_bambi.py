"""Time `Model.sample` beside bambi with nutpie: 4 chains of 1,000, with every core.

Each side runs in a process of its own, after importing its package and with its caches warm. The
time runs from the data frame to the draws, any log-likelihood and the predictive draws. bambi is
also timed to its draws alone, and the comparison is with that shorter time. Its ESS is the lowest
of its coefficients and sds, without the random effects.

BAYES_GZT_DATA names the folder of `toenail.csv` (from the R package HSAUR3) and `words.csv`
(simulated reaction times of subjects on items). --bambi names the Python of an
environment that has bambi and nutpie.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

CLASSROOM = "mathgain ~ sex + minority + mathkind + ses + yearstea + mathprep + mathknow"
TOENAIL = "y ~ treatment * time + (1 | patientID)"
WORDS = "rt ~ x + (x | subject) + (x | item)"
RUNS = 3


class Case(NamedTuple):
    """A model, and what it must reach."""

    title: str
    data: str
    ours: dict[str, str]
    bambi: dict[str, str] | None = None
    rate: float = 0.0  # the least ratio of ESS per second
    no_slower: bool = False
    seconds: float = np.inf


CASES = {
    "sleep": Case(
        "Sleep, random slope",
        "sleepstudy",
        {"formula": "Reaction ~ Days + (Days | Subject)", "cluster": "Subject"},
        {"formula": "Reaction ~ Days + (Days | Subject)"},
        rate=3,
        no_slower=True,
    ),
    "classroom": Case(
        "Classroom, nested intercepts",
        "classroom",
        {"formula": f"{CLASSROOM} + (1 | schoolid/classid)", "cluster": "schoolid"},
        {"formula": f"{CLASSROOM} + (1 | schoolid) + (1 | classid)"},
        rate=3,
        no_slower=True,
    ),
    "toenail": Case(
        "Toenail: our exchangeable copula, its random intercept",
        "toenail",
        {
            "formula": "y ~ treatment * time",
            "cluster": "patientID",
            "family": "bernoulli",
            "correlation": "~ exchangeable()",
        },
        {"formula": TOENAIL, "family": "bernoulli"},
        rate=1,
    ),
    "glmm": Case(
        "Toenail, random intercept",
        "toenail",
        {"formula": TOENAIL, "family": "bernoulli"},
        {"formula": TOENAIL, "family": "bernoulli"},
        rate=1,
    ),
    "words": Case(
        "Words, crossed random slopes", "words", {"formula": WORDS}, {"formula": WORDS}, rate=1
    ),
    "pairs": Case(
        "Sleep, random slope, exponential with a nugget, and two pair terms",
        "sleepstudy",
        {
            "formula": "Reaction ~ Days + (Days | Subject)",
            "cluster": "Subject",
            "correlation": "~ exponential(Days, nugget=True) + gap(Days) + avg(Days)",
        },
        seconds=8,
    ),
}


def ours(case: Case, data: pd.DataFrame, seed: int) -> dict[str, float]:
    """One run's seconds, on the clock and of the processor, and its lowest bulk ESS."""
    from bayes_gzt import Model

    began, used = time.perf_counter(), time.process_time()
    post = Model(data=data, **case.ours).sample(seed=seed, progress=False)
    assert "posterior_predictive" in post.idata.load().children
    times = {"all": time.perf_counter() - began, "cpu": time.process_time() - used}
    return times | {"ess": post.table()["ess_bulk"].min()}


def bambi(case: Case, data: pd.DataFrame, seed: int) -> dict[str, float]:
    """The same, and the seconds to the draws alone."""
    import arviz as az
    import bambi as bmb

    began, used = time.perf_counter(), time.process_time()
    model = bmb.Model(data=data, **case.bambi)
    cores = min(4, os.cpu_count() or 1)  # by default it would take only half of them
    idata = model.fit(
        inference_method="nutpie", chains=4, cores=cores, random_seed=seed, progressbar=False
    )
    times = {"draws": time.perf_counter() - began, "cpu": time.process_time() - used}
    names = [name for name in idata.posterior if "|" not in name or name.endswith("_sigma")]
    model.compute_log_likelihood(idata)
    model.predict(idata.isel(draw=slice(None, None, 10)), kind="response", inplace=False)
    times["all"] = time.perf_counter() - began
    ess = az.ess(idata, var_names=names)
    return times | {"ess": min(float(ess[name].min()) for name in names)}


def measured(python: str, side: str, name: str, path: Path, runs: int) -> pd.DataFrame:
    """A row for each run in one new process."""
    command = [python, __file__, name, "--side", side, "--table", str(path), "--runs", str(runs)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return pd.DataFrame(json.loads(done.stdout.splitlines()[-1]))


def table_of(case: Case) -> pd.DataFrame | None:
    """The case's data, if they are at hand."""
    import bayes_gzt as gzt

    path = Path(os.environ.get("BAYES_GZT_DATA", "."), f"{case.data}.csv")
    if path.exists():
        return pd.read_csv(path).dropna()
    return (
        getattr(gzt.datasets, case.data)().dropna() if case.data in gzt.datasets.__all__ else None
    )


def compare(name: str, path: Path, python: str | None, runs: int) -> tuple[list[str], bool]:
    """A case's cells, and whether it has reached its targets."""
    case = CASES[name]
    each = measured(sys.executable, "ours", name, path, 1 + runs)
    we = each[1:].median()
    cells = [f"{we['all']:.1f} s", f"{each['all'][0]:.1f} s", f"{we['cpu']:.1f} s"]
    cells.append(f"{we['ess']:,.0f}")
    reached = we["all"] < case.seconds
    if not (case.bambi and python):
        return cells + [""] * 5, reached
    they = measured(python, "bambi", name, path, 1 + runs)[1:].median()
    ratio = (we["ess"] / we["all"]) / (they["ess"] / they["draws"])
    cells += [f"{they[key]:.1f} s" for key in ("draws", "all", "cpu")]
    cells += [f"{they['ess']:,.0f}", f"{ratio:.1f}×"]
    slower = case.no_slower and we["all"] > they["draws"]
    return cells, reached and ratio >= case.rate and not slower


def arguments() -> Any:
    """Those of the command line."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("rows", nargs="*", choices=list(CASES))
    options.add_argument("--bambi", metavar="PYTHON")
    options.add_argument("--runs", type=int, default=RUNS, help="after the first; see the median")
    options.add_argument("--side", choices=("ours", "bambi"), help=argparse.SUPPRESS)
    options.add_argument("--table", type=Path, help=argparse.SUPPRESS)
    return options.parse_args()


def main() -> int:
    """Print the chosen rows, or all. Returns 1 if one misses a target."""
    args = arguments()
    if args.side:
        run = ours if args.side == "ours" else bambi
        data = pd.read_csv(args.table)
        print(json.dumps([run(CASES[args.rows[0]], data, 1 + seed) for seed in range(args.runs)]))
        return 0
    print(
        "| Model | Ours | First in a process | CPU | ESS | bambi's draws | With the rest | CPU "
        "| ESS | ESS per second, ours to its | Target |\n" + "| --- " * 11 + "|"
    )
    missed = False
    for name in args.rows or CASES:
        data = table_of(CASES[name])
        if data is None:
            print(f"Skipped for want of its data: {CASES[name].title}", file=sys.stderr)
            continue
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data.csv")
            data.to_csv(path, index=False)
            cells, reached = compare(name, path, args.bambi, args.runs)
        cells = [CASES[name].title, *cells, "reached" if reached else "missed"]
        print(f"| {' | '.join(cells)} |", flush=True)
        missed |= not reached
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
