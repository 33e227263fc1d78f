"""Record what a release computes, through its public interface alone.

`project/test_release.py` computes the same outputs with today's code. To write the record, put a
checkout of the release on PYTHONPATH, and run
`python tests/release/record.py tests/release/051ae65.json`.
"""

import argparse
import json
import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayes_gzt as gzt

HERE = {"workers": 1, "progress": False}
# A longer table is recorded by this many evenly spaced rows, and the size of each column.
MOST_ROWS = 12


def generated(sizes: list[int], seed: int) -> pd.DataFrame:
    """Clusters of the given sizes with heavy tails, in shuffled rows under an index of labels."""
    rng = np.random.default_rng(seed)
    cluster, n = np.repeat(np.arange(len(sizes)), sizes), sum(sizes)
    visit = np.concatenate([np.arange(size) for size in sizes])
    x, group = rng.normal(size=n), rng.integers(3, size=n)
    shared, by_group = rng.normal(size=len(sizes)), rng.normal(size=(len(sizes), 3))
    errors = 0.6 * shared[cluster] + 0.5 * by_group[cluster, group] + rng.normal(size=n)
    errors *= np.exp(0.15 * x) * np.sqrt(5 / rng.chisquare(5, len(sizes)))[cluster]
    exposure = rng.uniform(1, 2, n)
    data = pd.DataFrame(
        {
            "id": cluster,
            "site": cluster % 2,
            "local": cluster // 2,
            "arm": np.array(["control", "treated"])[cluster % 2],
            "visit": visit,
            "t": visit + rng.uniform(0, 0.8, n),
            "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * visit + cluster, unit="D"),
            "x": x,
            "east": rng.random(n),
            "north": rng.random(n),
            "g": np.array(["a", "b", "c"])[group],
            "flag": rng.random(n) < 0.5,
            "exposure": exposure,
            "y": 1 + 0.5 * x + 0.4 * (cluster % 2) + errors,
            "positive": exposure * np.exp(2 + 0.2 * x) + errors,
        },
        index=[f"r{row}" for row in range(n)],
    )
    data["gappy"] = data["y"].mask((rng.random(n) < 0.2) & (visit > 0))
    return data.iloc[rng.permutation(n)]


# Each data set with its cluster column, and a column to take gaps in.
DATA = {
    "sleep": (gzt.datasets.sleepstudy, "Subject", "Days"),
    "orthodont": (gzt.datasets.orthodont, "Subject", "age"),
    "visits": (lambda: generated([4] * 50, 1), "id", "visit"),
    "unbalanced": (lambda: generated([1, 2, 3, 4, 5, 7] * 10, 2), "id", "t"),
    "large": (lambda: generated([12, 17, 20, 33, 40, 9, 26, 14], 3), "id", "t"),
    "nested": (lambda: generated([150, 90, 40, 200, 60, 120, 30, 75], 4), "id", "t"),
}


@dataclass(frozen=True)
class Case:
    """A model, the keywords of its `fit`, and which of the slower outputs to compute."""

    data: str
    formula: str
    variance: str = "~ 1"
    correlation: str = "~ 1"
    model: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    extras: str = ""


SLEEP = ("sleep", "Reaction ~ Days", "~ Days", "~ gap(Days)")
GROWTH = ("orthodont", "distance ~ Sex * age", "~ Sex", "~ gap(age)")
UNBALANCED = ("unbalanced", "y ~ x + arm", "~ x", "~ same(g)")
LOG = ("unbalanced", "positive ~ x + offset(log(exposure))", "~ x", "~ same(g)")
GAPPY = ("visits", "gappy ~ x + arm", "~ x", "~ gap(visit)")
REML, T, MARGINAL = {"reml": True}, {"family": "t"}, {"missing": "marginalize"}
CASES = {
    "sleep": Case(*SLEEP, extras="profile tests bootstrap search gamma laplace"),
    "sleep-reml": Case(*SLEEP, fit=REML, extras="profile tests bootstrap search"),
    "sleep-priors": Case(*SLEEP, fit={"priors": "default"}),
    "sleep-fixed": Case(
        *SLEEP, fit={"fixed": {("correlation", "gap(Days)"): -0.1}}, extras="bootstrap"
    ),
    "growth": Case(*GROWTH, fit={"starts": 3}, extras="tests gamma"),
    "growth-independent": Case("orthodont", "distance ~ Sex + age", correlation="~ 0", fit=REML),
    "growth-unstructured": Case(
        "orthodont", "distance ~ Sex + age", "~ C(age)", "~ 0 + pair(age)", fit=REML
    ),
    "growth-lags": Case("orthodont", "distance ~ poly(age, 2)", "~ 1", "~ C(gap(age)) + Sex"),
    "t-held": Case(*UNBALANCED, model=T | {"df": 4}, extras="tests bootstrap"),
    "t-estimated": Case(*UNBALANCED, model=T, extras="profile tests bootstrap laplace"),
    "t-priors": Case(*UNBALANCED, model=T, fit={"priors": "default"}),
    "log-offset": Case(*LOG, model={"link": "log"}, extras="tests bootstrap"),
    "log-t": Case(*LOG, model=T | {"link": "log", "df": 6}),
    "offset-contrasts": Case(
        "unbalanced",
        "y ~ C(g, contr.sum) + scale(x) + I(x**2) + offset(exposure)",
        "~ flag",
        model={"cluster": ["site", "local"]},
    ),
    "dropped": Case(*GAPPY),
    "marginalized": Case(*GAPPY, model=MARGINAL, extras="tests bootstrap"),
    "marginalized-reml": Case(*GAPPY, model=MARGINAL, fit=REML),
    "marginalized-t": Case(*GAPPY, model=MARGINAL | T),
    "pairs-levels": Case("unbalanced", "y ~ x", "~ 1", "~ within(g) + both(flag) + cluster_size()"),
    "pairs-numbers": Case(
        "unbalanced", "y ~ x", "~ 1", "~ avg(x) + distance(east, north) + diff(x, order=t)"
    ),
    "pairs-dates": Case("visits", "y ~ x", "~ 1", "~ gap(date) * arm"),
    "splines": Case("unbalanced", "y ~ bs(x, df=4)", "~ poly(t, 2)", "~ bs(gap(t), df=3)"),
    "natural-spline": Case("visits", "y ~ 0 + cr(t, df=3) + center(x)", "~ sqrt(exposure)"),
    "large": Case("large", "y ~ x", "~ x", "~ same(g) + log(gap(t))"),
    "nested": Case("nested", "y ~ x + g", "~ x", "~ same(g)", fit=REML),
}


def outputs(case: Case) -> Iterator[tuple[str, object]]:
    """Every output of a case, by name.

    Those under "exact/" do not depend on where the optimiser stopped, and those under "unit/" lie
    between −1 and 1.
    """
    load, cluster, by = DATA[case.data]
    data = load()
    parts = {"cluster": cluster, "variance": case.variance, "correlation": case.correlation}
    model = gzt.Model(case.formula, data, **parts | case.model)
    fit = model.fit(**case.fit)
    yield from _at_given_coefficients(model, fit)
    yield from _estimates(fit)
    yield from _rows(fit, data, cluster)
    if "cluster" not in case.model:
        yield from _one_cluster(fit, data[cluster].iloc[0])
    yield "correlogram", gzt.correlogram(fit, by, bins=3, ax=Figure().subplots()).table
    extras = case.extras.split()
    if "gamma" in extras:
        yield "gamma", gzt.correlogram(fit, by, kind="gamma", ax=Figure().subplots()).table
    if "profile" in extras:
        yield "profile", fit.profile("correlation", level=0.9)
    if "tests" in extras:
        yield from _tests(fit, model.update(correlation="~ 1").fit(**case.fit))
    if "bootstrap" in extras:
        bootstrap = fit.bootstrap(4, seed=1, **HERE)
        yield from {"bootstrap": bootstrap.table(), "bootstrap draws": bootstrap.draws}.items()
    if "search" in extras:
        for method, criterion in (("exhaustive", "aic"), ("stepwise", "bic")):
            found = model.search(method=method, criterion=criterion, **case.fit, **HERE)
            yield from {f"search {method}": found.table, f"best {method}": found.best.coef}.items()
    if "laplace" in extras:
        posterior = model.sample(100, sampler="laplace", seed=1, progress=False)
        yield from {"laplace": posterior.table(), "pareto_k": posterior.pareto_k}.items()


def _at_given_coefficients(model: gzt.Model, fit: gzt.Fit) -> Iterator[tuple[str, object]]:
    theta = np.array([float(f"{value:.2g}") for value in fit.coef.round(6)])
    loglik, score = model.loglik_and_score(theta)
    yield "exact/counts", [model.n_obs, model.n_clusters, fit.n_params, fit.converged, fit.reml]
    yield "exact/theta", pd.Series(theta, model.terms)
    yield "exact/loglik", loglik
    yield "exact/score", np.asarray(score)
    yield "exact/information", np.asarray(model.information(theta))
    yield "exact/simulate", model.simulate(theta, 1, size=2)


def _estimates(fit: gzt.Fit) -> Iterator[tuple[str, object]]:
    yield "coef", fit.coef
    yield "se", fit.se
    yield "exact/maximum", [fit.loglik, fit.aic, fit.bic]  # flat in the optimiser's error
    yield "df", fit.df
    yield "unit/cov", _unit_diagonal(fit.cov())
    yield "table", fit.table(level=0.9)
    for kind in ("fisher", "observed", "cr0", "cr2"):
        try:
            table = fit.table(kind)
        except ValueError:  # not every kind suits every fit
            continue
        yield f"table {kind}", table[["se", "df"]]
        yield f"unit/cov {kind}", _unit_diagonal(fit.cov(kind)).iloc[0]
    first, second = fit.coef.index[:2]
    for name, test in {
        "wald": fit.wald({first: 1, second: 2}, 0.5),
        "wald joint": fit.wald([second, fit.se.dropna().index[-1]], cov="observed"),
    }.items():
        yield name, [test.statistic, test.df, test.df_denominator]
        yield f"{name} p", test.pvalue
    yield "summary", str(fit.summary())


def _unit_diagonal(cov: pd.DataFrame) -> pd.DataFrame:
    se = np.sqrt(np.diag(cov))
    return cov / np.outer(se, se)


def _rows(fit: gzt.Fit, data: pd.DataFrame, cluster: str) -> Iterator[tuple[str, object]]:
    # A fit's interval limits are left out: the release took them from z where t was due.
    new = data.groupby(cluster).tail(1).head(5)
    for interval in ("prediction", "confidence"):
        yield interval, fit.predict(new, interval=interval)[["mean", "sd"]]
    yield "given", fit.predict(new, data.drop(new.index))[["mean", "sd"]]
    yield "fitted", fit.predict()["mean"]
    for kind in ("response", "pearson", "whitened"):
        yield f"residuals {kind}", fit.residuals(kind)
    yield "mahalanobis", fit.mahalanobis()
    yield "simulate", fit.simulate(2)


def _one_cluster(fit: gzt.Fit, cluster: object) -> Iterator[tuple[str, object]]:
    for name in ("correlation", "scale_matrix", "covariance"):
        yield name, getattr(fit, name)(cluster).iloc[:, -1]
    yield "correlation_intervals", fit.correlation_intervals(cluster, level=0.9)


def _tests(fit: gzt.Fit, small: gzt.Fit) -> Iterator[tuple[str, object]]:
    test, simulated = gzt.lrt(small, fit), gzt.bootstrap_lrt(small, fit, 4, seed=1, **HERE)
    yield "lrt", [test.statistic, test.df, test.pvalue]
    yield "bootstrap_lrt", [simulated.statistic, simulated.pvalue, *simulated.draws]
    yield "drop1", fit.drop1()
    yield "compare", gzt.compare({"small": small, "large": fit})


def encode(output: object) -> str | dict[str, list]:
    """Text as it is, and anything else as the columns of a table with its row labels."""
    if isinstance(output, str):
        return output
    if not isinstance(output, pd.Series | pd.DataFrame):
        output = np.atleast_1d(np.asarray(output, float))
    table = pd.DataFrame(output)
    spaced = np.linspace(0, len(table) - 1, MOST_ROWS * bool(len(table)))
    kept = table.iloc[np.unique(spaced.astype(int))]
    columns = {"rows": [len(table), *map(_label, kept.index)]}
    for name in table:
        if pd.api.types.is_numeric_dtype(table[name]):
            whole = [np.sqrt((table[name] ** 2).mean())] if len(kept) < len(table) else []
            columns[_label(name)] = [float(f"{value:.10g}") for value in [*kept[name], *whole]]
        else:
            columns[_label(name)] = [str(value) for value in kept[name]]
    return columns


def _label(key: object) -> str:
    return " ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def compute(case: Case) -> dict[str, str | dict[str, list]]:
    """A case's outputs, ready for JSON. Later releases may warn of more."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gzt.GZTWarning)
        return {name: encode(output) for name, output in outputs(case)}


def interface() -> dict[str, list]:
    """The entries of the release's reference page, and the options of its commands."""
    from bayes_gzt.cli.arguments import build_parser

    page = (Path(gzt.__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    # argparse has no public way to list a parser's arguments.
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        "names": re.findall(r"(?m)^\*\*`(.*)`\*\*$", page),
        "flags": [
            [command, action.option_strings[-1], *value]
            for command, parser in commands.choices.items()
            for action in parser._actions
            if action.option_strings and action.dest != "help"
            for value in ([[]] if action.nargs == 0 else [[c] for c in action.choices or ["2"]])
        ],
    }


if __name__ == "__main__":
    record = interface() | {name: compute(case) for name, case in CASES.items()}
    lines = [f'"{k}":{json.dumps(v, separators=(",", ":"))}' for k, v in record.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
