"""Ways of modelling the covariance, judged on clusters that they have not seen.

The folder is that of `league.py`. Each data set is cut into four folds of clusters. Each method
gets the other three folds, and is scored by twice the log-density of the fourth, less that of the
textbook model with the least AIC. If the folder has `reference/left_out.json`, that gives each
fold's clusters, `left_out`, and its `textbook` model.
"""

import argparse
import json
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from league import TEXTBOOK, axis_of, textbook_model

import bayes_gzt as gzt

FOLDS = 4
QUIET = {"workers": 1, "progress": False}
SAMPLING = {"seed": 1, "progress": False}


class Training(NamedTuple):
    """What a method may use of one fold."""

    plain: gzt.Model  # the mean alone, with the default covariance
    textbook: gzt.Model
    axis: dict[str, object]  # time="t", or slopes=["x"]


# A row of the table for each. The first is what the others are measured against.
METHODS: dict[str, Callable[[Training], gzt.Fit | gzt.Posterior]] = {
    "textbook": lambda fold: fold.textbook.fit(),
    "search": lambda fold: fold.plain.search_covariance(**fold.axis, **QUIET).best,
    "posterior": lambda fold: fold.textbook.sample(**SAMPLING),
    "flexible": lambda fold: fold.textbook.flexible(**fold.axis).sample(**SAMPLING),
}


def least_aic(mean: str, data: pd.DataFrame) -> dict[str, str]:
    """The arguments of the best of nlme's textbook models."""
    along = "t" if "t" in data else "x"
    shapes = TEXTBOOK if "t" in data else ["intercept", "slope"]
    aic = {}
    for name in [shape + trend for trend in ("", " varExp") for shape in shapes]:
        with suppress(ValueError):  # tied times, for one, rule out decay without a nugget
            fit = gzt.Model(data=data, cluster="id", **textbook_model(name, mean, along)).fit()
            if fit.converged:
                aic[name] = fit.aic
    return textbook_model(min(aic, key=aic.get), mean, along)


def splits(
    mean: str, data: pd.DataFrame, given: list[dict] | None
) -> Iterator[tuple[Training, pd.DataFrame]]:
    """Each fold's training models, and its left-out rows."""
    if given is None:
        dealt = gzt.cross_validate(gzt.Model(mean, data, cluster="id"), FOLDS, **QUIET).folds
        given = [{"left_out": dealt.index[dealt == fold]} for fold in range(FOLDS)]
    for fold in given:
        left_out = data["id"].isin(fold["left_out"])
        rows = data[~left_out]
        textbook = fold.get("textbook") or least_aic(mean, rows)
        plain = gzt.Model(mean, rows, cluster="id")
        yield Training(plain, plain.update(**textbook), axis_of(data)), data[left_out]


def with_error(gains: list[np.ndarray]) -> str:
    """The sum of the clusters' gains in some data sets, and its standard error."""
    variance = sum(len(gain) * gain.var(ddof=1) for gain in gains)
    return f"{sum(map(np.sum, gains)):z.0f} ± {np.sqrt(variance):.0f}"


def print_table(title: str, columns: list[str], rows: dict[str, list[str]]) -> None:
    """Print a table in Markdown."""
    print(f"| {' | '.join([title, *columns])} |\n|{' --- |' * (1 + len(columns))}")
    for name, cells in rows.items():
        print(f"| {' | '.join([name, *cells])} |")
    print()


def main() -> None:
    """Print the gain of each method on each data set, and the time that it took."""
    baseline, *others = METHODS
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("folder", type=Path)
    options.add_argument("names", nargs="*", help="data sets (default: all)")
    options.add_argument("--methods", nargs="+", choices=others, default=others)
    args = options.parse_args()
    warnings.simplefilter("ignore", gzt.GZTWarning)
    league = json.loads((args.folder / "reference" / "league.json").read_text())
    reference = args.folder / "reference" / "left_out.json"
    folds = json.loads(reference.read_text()) if reference.exists() else {}
    names = args.names or list(league)
    gains = defaultdict(list)
    seconds = defaultdict(list)
    for name in names:
        data = pd.read_csv(args.folder / "data" / "league" / f"{name}.csv")
        divided = list(splits(league[name]["formula"], data, folds.get(name, {}).get("folds")))
        scores = {}
        for method in [baseline, *args.methods]:
            began = time.process_time()
            results = [METHODS[method](fold) for fold, _ in divided]
            seconds[method].append(f"{(time.process_time() - began) / len(divided):.1f}")
            if warned := sum(not result.converged for result in results):
                print(name, method, f"has poor diagnostics in {warned} folds", file=sys.stderr)
            densities = [r.log_density(rows) for r, (_, rows) in zip(results, divided, strict=True)]
            scores[method] = 2 * pd.concat(densities).to_numpy()
        for method in args.methods:
            gains[method].append(scores[method] - scores[baseline])
            gain = with_error(gains[method][-1:])
            print(name, method, gain, f"in {seconds[method][-1]} s", file=sys.stderr)
    cells = {
        method: [*(with_error([gain]) for gain in by_set), with_error(by_set)]
        for method, by_set in gains.items()
    }
    print_table(f"Gain over {baseline}", [*names, "Total"], cells)
    print_table("CPU seconds for a fold", names, seconds)


if __name__ == "__main__":
    main()
