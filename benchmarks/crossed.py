"""Time crossed random effects on ETH Zurich's lecture ratings, beside lme4 and GPBoost.

Each fit runs in a process of its own, on one thread, from the data frame to standard errors, after
a small fit has loaded its code. GPBoost is timed if `--gpboost` names a Python that has it.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from run import header, row

FORMULA = "y ~ service + (1 | s) + (1 | d) + (1 | dept)"

TIMED = """
import resource, sys, time
import numpy as np, pandas as pd
data = pd.read_csv(sys.argv[1])
{definition}
fit(data.iloc[:2000])
began = time.process_time()
loglik = fit(data)
print(time.process_time() - began, resource.getrusage(0).ru_maxrss / 1e6, loglik)
"""
OURS = f"""
import bayes_gzt as gzt
def fit(data):
    result = gzt.Model("{FORMULA}", data).fit()
    result.table()
    return result.loglik
"""
# Ten times the students, who rate the same lecturers.
TENFOLD = """
data = pd.concat([data.assign(s=data["s"] + 10_000 * copy) for copy in range(10)])
"""
GPBOOST = """
import gpboost
def fit(data):
    groups = data[["s", "d", "dept"]].to_numpy()
    model = gpboost.GPModel(group_data=groups, matrix_inversion_method="{method}")
    model.fit(data["y"].to_numpy(float), np.column_stack([np.ones(len(data)), data["service"]]))
    model.get_coef(std_err=True)
    return -model.get_current_neg_log_likelihood()
"""
LME4 = f"""
suppressMessages(library(lme4)); d <- read.csv(commandArgs(TRUE)[1])
seconds <- sum(system.time(vcov(fit <- lmer({FORMULA}, d, REML = FALSE)))[1:2])
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(seconds, as.numeric(gsub("[^0-9]", "", peak)) / 1e6, format(c(logLik(fit)), digits = 12))
"""


def main() -> None:
    """Print the table."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("file", type=Path, help="lme4's InstEval, as CSV")
    options.add_argument("--gpboost", metavar="PYTHON")
    options.add_argument("--no-peers", action="store_true")
    args = options.parse_args()
    commands = {
        "bayes_gzt": [sys.executable, "-c", TIMED.format(definition=OURS)],
        "bayes_gzt, ten times the rows": [
            sys.executable,
            "-c",
            TIMED.format(definition=OURS + TENFOLD),
        ],
    }
    if not args.no_peers:
        commands["lme4"] = ["Rscript", "-e", LME4]
    for method in ("cholesky", "iterative") if args.gpboost else ():
        program = TIMED.format(definition=GPBOOST.format(method=method))
        commands[f"GPBoost, {method}"] = [args.gpboost, "-c", program]
    serial = dict.fromkeys(("BAYES_GZT_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    header("Package", "Processor time", "Peak memory", "Log-likelihood")
    for name, command in commands.items():
        printed = subprocess.check_output([*command, args.file], env=os.environ | serial, text=True)
        seconds, memory, loglik = map(float, printed.splitlines()[-1].split())
        row(name, f"{seconds:.1f} s", f"{memory:.2f} GB", f"{loglik:.3f}")


if __name__ == "__main__":
    main()
