"""Check that a search by AIC is never behind the best of nlme's textbook models, on real data.

The folder holds `reference/league.json`, which gives each data set's mean `formula` and nlme's
`fits`, and `data/league/NAME.csv`, with columns `y`, `id`, and either a time `t` or a slope `x`.
A lower AIC need not predict better; `left_out.py` measures that.
"""

import argparse
import json
from pathlib import Path

import pandas as pd

import bayes_gzt as gzt

# nlme's models, as our random effect and correlation. Each may also have `varExp`.
TEXTBOOK = {
    "intercept": ("1", "~ 0"),
    "slope": ("{t}", "~ 0"),
    "ar1": ("", "~ exponential(t)"),
    "ar1_nugget": ("", "~ exponential(t, nugget=True)"),
    "intercept_ar1": ("1", "~ exponential(t)"),
    "slope_ar1": ("{t}", "~ exponential(t)"),
}


def textbook_model(name: str, mean: str, along: str) -> dict[str, str]:
    """The arguments of `Model` for one of nlme's models, such as "slope varExp"."""
    effect, correlation = TEXTBOOK[name.split()[0]]
    return {
        "formula": f"{mean} + ({effect.format(t=along)} | id)" if effect else mean,
        "variance": f"~ {along}" if name.endswith("varExp") else "~ 1",
        "correlation": correlation,
    }


def axis_of(data: pd.DataFrame) -> dict[str, object]:
    """The argument that tells a search what varies within a cluster."""
    return {"time": "t"} if "t" in data else {"slopes": ["x"]}


def main() -> None:
    """Print a row for each data set."""
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("folder", type=Path)
    options.add_argument("names", nargs="*", help="data sets (default: all)")
    args = options.parse_args()
    league = json.loads((args.folder / "reference" / "league.json").read_text())
    print("| Data | nlme's least AIC | The search's gain | Our worst shortfall in log-likelihood |")
    print("| --- " * 4 + "|")
    for name in args.names or league:
        mean = league[name]["formula"]
        fits = league[name]["fits"]
        data = pd.read_csv(args.folder / "data" / "league" / f"{name}.csv")
        model = gzt.Model(mean, data, cluster="id")
        along = "t" if "t" in data else "x"
        shortfall = max(
            theirs["loglik"] - model.update(**textbook_model(key, mean, along)).fit().loglik
            for key, theirs in fits.items()
        )
        best = model.search_covariance(**axis_of(data), criterion="aic", progress=False).best
        aic = min(fit["aic"] for fit in fits.values())
        print(f"| {name} | {aic:.1f} | {aic - best.aic:z.1f} | {shortfall:.0e} |", flush=True)


if __name__ == "__main__":
    main()
