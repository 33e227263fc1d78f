"""The paper's analysis of the classroom data, beside the figures that it prints."""

from typing import Any

import common
import numpy as np
import pandas as pd
import peers
from matplotlib.figure import Figure
from published import CLASSROOM_ESTIMATES, CLASSROOM_FITS, CLASSROOM_TESTS
from scipy import stats
from statsmodels.regression.linear_model import OLS

import bayes_gzt as gzt

COVARIATES = ["sex", "minority", "mathkind", "ses", "yearstea", "mathprep", "mathknow"]
EVERYTHING = "~ " + " + ".join(COVARIATES)
STRATA = {"mathkind": [0, 40, 120, 240], "ses": [0, 0.3, 0.6, 0.9]}


def mixed(data: pd.DataFrame, nested: list[str], reml: bool = False) -> Any:
    """The mixed model with effects for schools, and for the `nested` factors within them."""
    x = np.column_stack([np.ones(len(data)), data[COVARIATES]])
    model = peers.mixed_model(
        data["mathgain"], x, data["schoolid"], [data[name] for name in nested]
    )
    fit = peers.fit_mixed(model, reml, start=0.1, method="bfgs", gtol=1e-6)
    if not fit.converged:
        raise RuntimeError(f"statsmodels did not converge on the mixed model with {nested}.")
    return fit


def tests_table(
    data: pd.DataFrame, full: gzt.Model, replicates: int, seed: int, where: dict[str, Any]
) -> None:
    """The likelihood ratio tests."""
    terms = [
        "0",
        "1",
        "same(classid)",
        *(f"same(classid) + gap({name})" for name in COVARIATES[:4]),
    ]
    fits = [full.update(variance="~ 1", correlation=f"~ {text}").fit() for text in terms]
    independent = OLS(data["mathgain"], data[COVARIATES].assign(one=1)).fit().llf
    factors: list[list[str]] = [[], ["classid"], ["classid", "sex"], ["classid", "minority"]]
    logliks, rows = [independent, *(mixed(data, nested).llf for nested in factors)], []
    for i, name in enumerate(["school", "class", *COVARIATES[:4]]):
        small, large = fits[min(i, 2)], fits[i + 1]
        simulated = gzt.bootstrap_lrt(small, large, replicates, seed=seed + i, **where).pvalue
        ours = f"{gzt.lrt(small, large).pvalue:.3g} [{CLASSROOM_TESTS['ours'][i]:.3g}]"
        theirs = ""
        if i < len(factors):
            pvalue = stats.chi2.sf(2 * (logliks[i + 1] - logliks[min(i, 2)]), 1)
            theirs = f"{pvalue:.3g} [{CLASSROOM_TESTS['mixed'][i]:.3g}]"
        rows.append(
            [
                name,
                ours,
                f"{simulated:.3f} ± {np.sqrt(simulated * (1 - simulated) / replicates):.3f}",
                theirs,
            ]
        )
    header = ["term", "ours", f"ours, bootstrap of {replicates}", "mixed model"]
    common.show("p-values of the likelihood ratio tests [paper]", header, rows)


def estimates_table(data: pd.DataFrame, fits: dict[str, gzt.Fit]) -> None:
    """Estimates and standard errors."""
    index, reml = fits["full"].coef.index, mixed(data, ["classid"], reml=True)
    # lme4's errors, which the paper prints, treat the variance components as known.
    x, information = reml.model.exog, 0
    for rows in data.groupby("schoolid").indices.values():
        same = common.differences(data["classid"], rows[None])[0] == 0
        covariance = reml.cov_re[0, 0] + reml.vcomp[0] * same + reml.scale * np.eye(len(rows))
        information += x[rows].T @ np.linalg.solve(covariance, x[rows])
    found = {"mixed": (index[:8], reml.fe_params, np.sqrt(np.diag(np.linalg.inv(information))))}
    found |= {name: (fit.coef.index, fit.coef, fit.se) for name, fit in fits.items()}
    cells: dict[tuple[str, Any], str] = {}
    for name, columns in found.items():
        for key, estimate, se, printed in zip(*columns, CLASSROOM_ESTIMATES[name], strict=True):
            a, b = (len(number.strip("()").split(".")[1]) for number in printed.split())
            cells[name, key] = f"{estimate:.{a}f} ({se:.{b}f}) [{printed}]"
    rows = [[*key, *(cells.get((name, key), "") for name in found)] for key in index]
    common.show(
        "Estimates (standard errors) [paper]",
        ["part", "term", "mixed model, REML", "full", "chosen"],
        rows,
    )


def likelihoods_table(data: pd.DataFrame, fits: dict[str, gzt.Fit]) -> None:
    """All the log-likelihoods on one scale."""
    found = {"mixed": (mixed(data, ["classid"]).llf, 11)} | {
        n: (f.loglik, f.n_params) for n, f in fits.items()
    }
    constant, schools, rows = len(data) * np.log(2 * np.pi) / 2, fits["full"].n_clusters, []
    for name, (loglik, count) in found.items():
        aic = 2 * (count - loglik)
        numbers = (loglik, aic, aic / schools, loglik + constant, *CLASSROOM_FITS[name])
        rows.append([name, *(f"{number:.2f}" for number in numbers)])
    header = [
        "model",
        "log-likelihood",
        "AIC",
        "AIC per school",
        "without the constant",
        "paper's log-likelihood",
        "paper's AIC",
    ]
    common.show("Maximum likelihood, on one scale", header, rows)


def correlograms(fit: gzt.Fit) -> Figure:
    """The paper's correlograms, over pairs of pupils in one class."""
    page, rows = Figure(figsize=(10, 4), layout="constrained"), []
    for ax, (name, edges) in zip(page.subplots(1, 2), STRATA.items(), strict=True):
        table = gzt.correlogram(fit, name, bins=edges, within="classid", ax=ax).table
        rows += [
            [name, s, f"{r.clusters:.0f}", f"{r['mean']:.3f} ± {r.se:.3f}"]
            for s, r in table.iterrows()
        ]
    common.show("Correlogram", ["gap in", "stratum", "classes", "mean product"], rows)
    return page


def main(argv: list[str] | None = None) -> None:
    """Print the tables and draw the correlogram."""
    options = common.parser(__doc__, 999, "bootstrap replicates of each test")
    options.add_argument("--search", choices=["exhaustive", "stepwise"], default="exhaustive")
    args = options.parse_args(argv)
    data = gzt.datasets.classroom().dropna().reset_index(drop=True)
    terms = "~ same(classid) + gap(mathkind)"
    full = gzt.Model(
        f"mathgain {EVERYTHING}",
        data,
        cluster="schoolid",
        variance=EVERYTHING,
        correlation=f"{terms} + gap(ses)",
    )
    fits = {
        "full": full.fit(),
        "chosen": full.update(variance="~ minority + mathkind + ses", correlation=terms).fit(),
    }
    print(f"Classroom data: {full.n_obs:,} pupils in {full.n_clusters} schools.")
    with common.resources(args) as where:
        tests_table(data, full, args.replicates, 1000 * args.seed, where)
        estimates_table(data, fits)
        likelihoods_table(data, fits)
        found = full.search(method=args.search, **where)
    best = [[r.variance, r.correlation, f"{r.aic:.2f}"] for r in found.table.head().itertuples()]
    common.show(
        f"The best of {len(found.table):,} models by {found.method} search",
        ["variance", "correlation", "AIC"],
        best,
    )
    nested = full.update(variance="~ 1", correlation="~ same(classid)").fit()
    correlograms(nested).savefig(args.output / "classroom-correlogram.png", dpi=90)


if __name__ == "__main__":
    main()
