"""How often `Fit.check` rejects mixed and zero-inflated models, and which fault it names first."""

import argparse
import time
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_gzt as gzt


class Truth(NamedTuple):
    """What is added to random intercepts with an sd of 0.7. Each subject sees each item once."""

    serial: float = 0.0  # the correlation of the normal scores at a lag of 1
    slope: float = 0.0  # the sd of each subject's slope, over a time from -1 to 1
    dispersion: float = 0.0  # that of a negative binomial
    zeros: float = 0.0  # the share of extra zeros
    zeros_sd: float = 0.0  # the sd of each subject's logit of that
    variance_sd: float = 0.0  # the sd of each subject's log-variance
    item: float = 0.0  # the sd of the items' intercepts
    item_slope: float = 0.0  # and of their slopes in x
    intercept: float = 0.7


class Case(NamedTuple):
    """A truth and the model fitted to it."""

    family: str
    truth: Truth = Truth()
    formula: str = "y ~ t + (1 | id)"
    options: tuple[tuple[str, Any], ...] = ()
    subjects: int = 60
    times: int = 6


CROSSED = {"formula": "y ~ t + x + (1 | id) + (1 | item)", "subjects": 30, "times": 16}
OWN_VARIANCE = (("variance", "~ 1 + (1 | id)"),)
ZERO = (("zero", "~ 1"),)
MARGINAL = {"formula": "y ~ t", "options": (("correlation", "~ 0"),)}

CASES = {
    "right: binary": Case("bernoulli"),
    "right: Poisson": Case("poisson"),
    "right: Poisson, slopes": Case("poisson", Truth(slope=0.4), "y ~ t + (t | id)"),
    "right: zero-inflated": Case("poisson", Truth(zeros=0.2), options=ZERO),
    "right: no random term": Case("poisson", Truth(intercept=0), **MARGINAL),
    "right: own variance": Case("gaussian", Truth(variance_sd=0.7), options=OWN_VARIANCE),
    "right: crossed": Case("gaussian", Truth(item=0.5), **CROSSED),
    "right: crossed binary": Case("bernoulli", Truth(item=0.5), **CROSSED),
    "wrong: binary, serial": Case("bernoulli", Truth(serial=0.6), subjects=150),
    "wrong: Poisson, serial": Case("poisson", Truth(serial=0.5)),
    "wrong: Poisson, slopes": Case("poisson", Truth(slope=0.4)),
    "wrong: Poisson, dispersion": Case("poisson", Truth(dispersion=0.2)),
    "wrong: Poisson, zeros": Case("poisson", Truth(zeros=0.15)),
    "wrong: no random term, zeros": Case("poisson", Truth(intercept=0, zeros=0.15), **MARGINAL),
    "wrong: zeros by subject": Case("poisson", Truth(zeros=0.25, zeros_sd=1.5), options=ZERO),
    "wrong: own variance, serial": Case(
        "gaussian", Truth(0.5, variance_sd=0.7), options=OWN_VARIANCE
    ),
    "wrong: crossed, serial": Case("gaussian", Truth(serial=0.3, item=0.5), **CROSSED),
    "wrong: crossed, item slopes": Case("gaussian", Truth(item=0.5, item_slope=0.3), **CROSSED),
}


def data_of(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    """One sample. Counts have a median of about 4."""
    truth = case.truth
    shape = (case.subjects, case.times)
    ids, t = np.indices(shape)
    item = rng.permuted(t, axis=1)
    x = rng.normal(size=shape)
    z = rng.normal(size=shape) @ np.linalg.cholesky(truth.serial ** np.abs(t[0] - t[0, :, None])).T
    of_subjects = rng.normal(size=(4, case.subjects, 1))
    of_items = rng.normal(size=(2, case.times))[:, item]
    eta = truth.intercept * of_subjects[0] + truth.item * of_items[0]
    eta += (0.3 + truth.slope * of_subjects[1]) * np.linspace(-1, 1, case.times)
    eta += truth.item_slope * of_items[1] * x
    if case.family == "gaussian":
        y = eta + z * np.exp(truth.variance_sd * of_subjects[2] / 2)
    elif case.family == "bernoulli":
        y = special.ndtr(z) < special.expit(eta)
    else:
        mean = 4 * np.exp(eta)
        size = 1 / (truth.dispersion or np.nan)
        margin = (
            stats.nbinom(size, size / (size + mean)) if truth.dispersion else stats.poisson(mean)
        )
        extra = special.expit(special.logit(truth.zeros) + truth.zeros_sd * of_subjects[3])
        y = margin.ppf(special.ndtr(z)) * (rng.random(shape) >= extra)
    columns = {"id": ids, "t": t, "item": item, "x": x, "y": y * 1.0}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def main() -> None:
    """Print the share of samples that fail the check, the first findings, and the CPU time."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--only", default="", help="run the cases whose names hold this")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for seed, (name, case) in enumerate(CASES.items()):
        if args.only not in name:
            continue
        rng = np.random.default_rng(seed)
        seconds = []
        first: Counter[str] = Counter()
        for _ in range(args.replicates):
            options = {"cluster": "id", "family": case.family, **dict(case.options)}
            fit = gzt.Model(case.formula, data_of(case, rng), **options).fit()
            if not fit.converged:
                continue
            began = time.process_time()
            check = fit.check()
            seconds.append(time.process_time() - began)
            first.update([] if check.ok else [check.table["direction"][0]])
        line = f"{name:32}{first.total():4} of {len(seconds)}{1000 * np.median(seconds):6.0f} ms"
        print(f"{line}   {dict(first.most_common())}", flush=True)


if __name__ == "__main__":
    main()
