"""The supplement's longitudinal comparison, on the malaria data or on the CD4 counts of jmcm.

Each subject's rows must be in the order of their visits.
"""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import common
import comparators
import numpy as np
import pandas as pd
from published import MALARIA

import bayes_gzt as gzt

METHODS = ("ours", "modified Cholesky", "hyperspherical")


class Columns(NamedTuple):
    """What a file calls things."""

    response: str
    cluster: str
    exposure: str
    covariates: list[str]


OF_MALARIA = Columns(
    "IgG1_A1",
    "id",
    "pred_trim",
    ["CO.IgG1_A1", "M3.IgG1_A1", "ap", "hb", "inf_trim", "pred_trim", "nutri_trim"],
)
OF_AIDS = Columns("cd4", "id", "time", ["time", "age", "packs", "drugs", "sex", "cesd"])


def logliks(data: pd.DataFrame, names: Columns, by: str) -> dict[str, float]:
    """The three models, with variance linear in `by` and dependence linear in its gap."""
    mean = " + ".join(f"`{name}`" for name in names.covariates)
    fit = gzt.Model(
        f"`{names.response}` ~ {mean}",
        data,
        cluster=names.cluster,
        variance=f"~ `{by}`",
        correlation=f"~ gap(`{by}`)",
    ).fit()
    ones = np.ones(len(data))
    x = np.column_stack(
        [ones, pd.get_dummies(data[names.covariates], drop_first=True).astype(float)]
    )
    y, z, buckets = data[names.response].to_numpy(float), np.column_stack([ones, data[by]]), []
    for rows in common.buckets(data, names.cluster):
        gap = np.abs(common.differences(data[by], rows))
        buckets.append(
            comparators.Bucket(y[rows], x[rows], z[rows], np.stack([np.ones(gap.shape), gap], -1))
        )
    found = [fit, comparators.modified_cholesky(buckets), comparators.hyperspherical(buckets)]
    return {method: result.loglik for method, result in zip(METHODS, found, strict=True)} | {
        "n_params": fit.n_params
    }


def permuted(data: pd.DataFrame, names: Columns, rng: np.random.Generator) -> dict[str, float]:
    """The exposure model, with the rows in a random order."""
    return logliks(data.iloc[rng.permutation(len(data))], names, names.exposure)


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    options = common.parser(__doc__, 50, "permutations")
    source = options.add_mutually_exclusive_group(required=True)
    source.add_argument("--data", type=Path, help="the malaria data of Adjakossa and others (2016)")
    source.add_argument("--aids", type=Path, help="the aids data of the R package jmcm, as a file")
    for field in Columns._fields:
        options.add_argument(
            f"--{field}",
            nargs="+" if field == "covariates" else None,
            help=f"default {getattr(OF_MALARIA, field)}",
        )
    args = options.parse_args(argv)
    names = (OF_MALARIA if args.data else OF_AIDS)._replace(
        **{f: getattr(args, f) for f in Columns._fields if getattr(args, f)}
    )
    path = args.data or args.aids
    data = gzt.read_table(path, columns=dict.fromkeys([*names[:3], *names.covariates])).dropna()
    data["visit number"] = data.groupby(names.cluster).cumcount() + 1
    n = data[names.cluster].nunique()
    print(f"{path.name}: {len(data):,} rows of {n} subjects.")
    if args.aids:
        print("These are not the malaria data, so the paper's table is not reproduced.")
    with common.resources(args) as where:
        shuffled = common.run_cell(
            args, where, f"permuted-{path.stem}", 0, partial(permuted, data, names)
        )
    ordered = [logliks(data, names, by) for by in ("visit number", names.exposure)]
    penalty, rows = ordered[0]["n_params"] * np.log(n), []
    labels = ["visit number", names.exposure, f"{names.exposure}, {len(shuffled)} permutations"]
    for i, (label, found) in enumerate(zip(labels, [*ordered, shuffled.mean()], strict=True)):
        rows.append([label])
        for j, method in enumerate(METHODS):
            loglik = common.with_error(shuffled[method], 2) if i == 2 else f"{found[method]:.2f}"
            printed = f" [{MALARIA[i][j]:.2f}]" if args.data else ""
            rows[-1].append(f"{loglik} ({penalty - 2 * found[method]:.1f}){printed}")
    common.show(
        f"Log-likelihood (BIC){' [paper]' if args.data else ''}",
        ["variance and dependence on", *METHODS],
        rows,
    )
    moved = np.abs(shuffled["ours"] - ordered[1]["ours"]).max()
    print(
        f"\nOur log-likelihood moved by at most {moved:.1e}; "
        f"{shuffled.attrs['failed']} permutations failed."
    )


if __name__ == "__main__":
    main()
