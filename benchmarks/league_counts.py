"""The league for binary, count and ordinal data, against the mixed models of R's packages.

The folder holds `reference/glmm.json` and `data/counts/`. Of a data set's models there, the one
with the least AIC is the textbook model, and our search starts from it. With `--left-out`, both
run on three quarters of the clusters and are scored on the rest, as in `left_out.py`.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from left_out import FOLDS, QUIET, with_error
from run import header, row

import bayes_gzt as gzt

# The column along which each data set's rows lie, if it has one.
TIMES = {"epil": "period", "toenail": "time", "cbpp": "period"}


def their_aic(case: dict) -> float:
    """As the reference has it, by quadrature or by Laplace's method."""
    return -2 * case["loglik"] + 2 * case["n_params"]


def left_out_gains(arguments: dict, data: pd.DataFrame, along: str | None) -> np.ndarray:
    """For each cluster, twice its log-density under the default search, less the textbook's."""
    ids = data[arguments["cluster"]]
    fold = np.random.default_rng(1).permutation(ids.nunique())[pd.factorize(ids)[0]] % FOLDS
    gains = []
    for held in (fold == k for k in range(FOLDS)):
        model = gzt.Model(data=data[~held], **arguments)
        best = model.search_covariance(along, **QUIET).best
        gains.append(2 * (best.log_density(data[held]) - model.fit().log_density(data[held])))
    return np.concatenate(gains)


def main() -> None:
    """Print a row for each data set."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("folder", type=Path)
    options.add_argument("names", nargs="*", help="data sets (default: all)")
    options.add_argument("--left-out", action="store_true")
    args = options.parse_args()
    cases = json.loads((args.folder / "reference/glmm.json").read_text()).values()
    warnings.simplefilter("ignore", gzt.GZTWarning)
    header("Data", "R's least AIC", "That model here", "The search's gain", "CPU", "Its choice")
    for name in args.names or dict.fromkeys(Path(case["file"]).stem for case in cases):
        best = min((case for case in cases if Path(case["file"]).stem == name), key=their_aic)
        data = pd.read_csv(args.folder / "data" / best["file"])
        model = gzt.Model(data=data, **best["model"])
        aic = model.fit().aic
        began = time.process_time()
        if args.left_out:
            gain, choice = with_error([left_out_gains(best["model"], data, TIMES.get(name))]), ""
        else:
            search = model.search_covariance(TIMES.get(name), criterion="aic", **QUIET)
            gain = f"{aic - search.best.aic:z.1f}"
            choice = "; ".join(search.table.loc[0, ["formula", "variance", "correlation"]])
        seconds = f"{time.process_time() - began:.0f} s"
        row(name, f"{their_aic(best):.1f}", f"{aic:.1f}", gain, seconds, choice)


if __name__ == "__main__":
    main()
