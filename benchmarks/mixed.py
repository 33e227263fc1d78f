"""Time the fits of a reference file beside lme4 or nlme, from the data frame to standard errors.

The folder holds `reference/structures.json` and `data/`. We and R take turns, fit by fit, so that
both meet the same load.
"""

import argparse
import json
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
from run import HERE, header, one_thread, row

import bayes_gzt as gzt

# R compiles a function during its first calls.
WARM_UP = 3


def compare(name: str, entry: dict, path: Path, turns: int) -> None:
    """Print a row, unless neither package has this structure."""
    data, command = pd.read_csv(path), ["Rscript", HERE / "mixed.R", name, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as r:
        if not (answer := r.stdout.readline().split()):
            assert r.wait() == 0, f"R failed on {name}"
            return
        peer, loglik = answer
        assert abs(float(loglik) - entry["loglik"]) < 1e-2, f"{peer} fitted another model: {name}"
        times = []
        for _ in range(WARM_UP + turns):
            began = time.perf_counter()
            _ = gzt.Model(data=data, **entry["model"]).fit(reml=entry["reml"]).se
            ours = time.perf_counter() - began
            print(file=r.stdin, flush=True)
            times.append((ours, float(r.stdout.readline())))
    ours, theirs = 1e3 * np.array(times[WARM_UP:]).T
    cells = f"{np.median(ours):.0f} ms", f"{peer} {np.median(theirs):.0f} ms"
    row(name, *cells, f"{np.median(theirs / ours):.1f}×", f"{(ours < theirs).sum()} of {turns}")


def main() -> None:
    """Print the table."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("folder", type=Path)
    options.add_argument("names", nargs="*", help="fits (default: all)")
    options.add_argument("--turns", type=int, default=60)
    args = options.parse_args()
    entries = json.loads((args.folder / "reference/structures.json").read_text())
    header("Reference fit, one thread", "Ours", "Peer", "Ratio", "Turns won")
    with one_thread():
        for name in args.names or entries:
            compare(name, entries[name], args.folder / "data" / entries[name]["file"], args.turns)


if __name__ == "__main__":
    main()
