"""Time generalised mixed models beside glmer, glmmTMB and clmm, from the data to standard errors.

The folder holds `reference/glmm.json` and `data/`. A case that R fitted by Laplace's method gets
`points=1`, and any other our default. We and R take turns, and times are the processor's.
"""

import argparse
import json
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from run import HERE, header, one_thread, row

import bayes_gzt as gzt

R_FAMILIES = {"bernoulli": "binomial", "negbin": "nbinom2", "negbin1": "nbinom1"}


def in_r(case: dict) -> str:
    """The call that fits a case in its own package."""
    model = case["model"]
    package, method = case["peer"].split()[:2]
    formula = model["formula"]
    if trials := model.get("trials"):
        response, right = formula.split("~")
        formula = f"cbind({response}, {trials} - {response}) ~ {right}"
    options = [method] if method.startswith("nAGQ") else []
    if package == "glmer":  # whose default optimiser is slower, and stops short on guimmun
        options.append("control=glmerControl(optimizer='bobyqa')")
    if package == "clmm":
        options.append(f"link='{model.get('link', 'logit')}'")
    else:
        options.append(f"family={R_FAMILIES.get(model['family'], model['family'])}")
    for ours, theirs in (("zero", "ziformula"), ("variance", "dispformula")):
        options += [f"{theirs}={model[ours]}"] if ours in model else []
    return f"{package}({formula}, data=d, {', '.join(options)})"


def our_turn(case: dict, data: pd.DataFrame) -> tuple[float, gzt.Fit]:
    """The seconds that a case takes us, and its fit."""
    began = time.process_time()
    points = {"points": 1} if case["kind"] == "laplace" else {}
    fit = gzt.Model(data=data, **case["model"], **points).fit()
    _ = fit.se
    return time.process_time() - began, fit


def compare(name: str, case: dict, path: Path, turns: int) -> None:
    """Print a row."""
    data = pd.read_csv(path)
    fit = our_turn(case, data)[1]
    accuracy = fit.integration.points, f"{fit.loglik - case['loglik']:z.4f}"
    if case["seconds"] is None:  # no package has this likelihood
        row(name, *accuracy, f"{1e3 * our_turn(case, data)[0]:.0f} ms", "", "")
        return
    command = ["Rscript", HERE / "generalised.R", path, in_r(case)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as r:
        estimate = float(r.stdout.readline())
        expected = list(case["mean"].values())[-1]["estimate"]
        assert abs(estimate - expected) < 0.01, f"R fitted another model: {name}"
        times = []
        for _ in range(turns if case["seconds"] < 1 else 1):
            ours = our_turn(case, data)[0]
            print(file=r.stdin, flush=True)
            times.append((ours, float(r.stdout.readline())))
    ours, theirs = 1e3 * np.median(times, axis=0)
    row(
        name,
        *accuracy,
        f"{ours:.0f} ms",
        f"{case['peer']} {theirs:.0f} ms",
        f"{theirs / ours:.1f}×",
    )


def main() -> None:
    """Print the table."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("folder", type=Path)
    options.add_argument("names", nargs="*", help="cases (default: all)")
    options.add_argument("--turns", type=int, default=3)
    args = options.parse_args()
    cases = json.loads((args.folder / "reference/glmm.json").read_text())
    warnings.filterwarnings("ignore", "The likelihood is integrated with Laplace")
    header("Case, one thread", "Points", "Log-likelihood less R's", "Ours", "Peer", "Ratio")
    with one_thread():
        for name in args.names or cases:
            compare(name, cases[name], args.folder / "data" / cases[name]["file"], args.turns)


if __name__ == "__main__":
    main()
