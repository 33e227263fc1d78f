"""Study 3 of the paper: the likelihood ratio under the null, ours and the mixed model's."""

from functools import partial

import common
import numpy as np
import pandas as pd
import peers
from matplotlib.figure import Figure
from scipy import stats
from statsmodels.regression.linear_model import OLS
from study2 import BETA, layout

import bayes_gzt as gzt

# The variances of the cluster's and the group's effects, and the number of constraints.
NULLS = {
    "σu² = σv² = 1": (1, 1, 2),
    "σv² = 0": (1, 0, 1),
    "σu² = 0": (0, 1, 1),
    "σu² = σv² = 0": (0, 0, 2),
}
METHODS = ("ours", "mixed model")


def alpha_at_unit_variances() -> list[float]:
    """The α of two groups of five rows, when all three variances are equal."""
    same = np.kron(np.eye(2), np.ones((5, 5)))
    gamma = gzt.transform((1 + same + np.eye(10)) / 3)
    return [gamma[8], gamma[0] - gamma[8]]


def one_replicate(u: int, v: int, rng: np.random.Generator) -> dict[str, float]:
    """Both statistics on one data set drawn under the null."""
    data = layout("I", 50, rng)
    x = np.column_stack([np.ones(len(data)), data[["x1", "x2"]]])
    effects = u * rng.standard_normal(50)[data["id"]] + v * rng.standard_normal(100)[data["group"]]
    y = x @ BETA + effects + rng.standard_normal(len(data))
    model = gzt.Model("y ~ x1 + x2", data.assign(y=y), cluster="id", correlation="~ same(group)")
    mixed = peers.mixed_model(y, x, data["id"], [data["group"]])
    full = peers.highest_loglik(mixed)
    if u and v:
        small, null = (
            model.fit(fixed={"correlation": alpha_at_unit_variances()}),
            mixed.loglike(peers.ratios(mixed, 1.0)),
        )
    elif u or v:
        small = model.update(correlation="~ 1" if u else "~ 0 + same(group)").fit()
        null = peers.highest_loglik(peers.mixed_model(y, x, data["id" if u else "group"], []))
    else:
        small, null = model.update(correlation="~ 0").fit(), OLS(y, x).fit().llf
    return {"ours": gzt.lrt(small, model.fit()).statistic, "mixed model": max(2 * (full - null), 0)}


def figure(tables: dict[str, pd.DataFrame]) -> Figure:
    """Q-Q plots against the χ² reference."""
    page = Figure(figsize=(11, 6), layout="constrained")
    for row, method in zip(page.subplots(2, 4), METHODS, strict=True):
        for ax, (name, table) in zip(row, tables.items(), strict=True):
            df, observed = NULLS[name][2], np.sort(table[method])
            ax.axline((0, 0), slope=1, color="0.6", linewidth=1)
            ax.plot(stats.chi2.ppf((np.arange(len(table)) + 0.5) / len(table), df), observed, ".")
            ax.set(title=f"{method}\n{name}", xlabel=f"χ²({df}) quantile", ylabel="statistic")
            ax.set(xlim=(-0.5, 16), ylim=(-0.5, max(16, observed[-1] + 0.5)))
    return page


def main(argv: list[str] | None = None) -> None:
    """Run the four nulls, print the sizes, and draw the figure."""
    args = common.parser(__doc__, 500).parse_args(argv)
    with common.resources(args) as where:
        tables = {
            name: common.run_cell(args, where, f"study3-{u}{v}", cell, partial(one_replicate, u, v))
            for cell, (name, (u, v, _)) in enumerate(NULLS.items())
        }
    rows = []
    for name, table in tables.items():
        rejects = 100 * (table > stats.chi2.ppf(0.95, NULLS[name][2]))
        sizes = [common.with_error(rejects[method], 1) for method in METHODS]
        rows.append([name, NULLS[name][2], *sizes, table.attrs["failed"]])
    print(f"Study 3, {args.replicates} replicates under each null.")
    common.show("Size (%) of the 5% test", ["null", "df", *METHODS, "failed"], rows)
    figure(tables).savefig(args.output / "study3.png", dpi=90)


if __name__ == "__main__":
    main()
