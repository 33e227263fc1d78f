"""Record what the second release, 0.2, computes, through its public interface alone.

It covers what that release added: random terms, structures, families, trial tables and Dask. To
write the record, put a checkout of the release and `tests` on PYTHONPATH, and run
`python -m release.record_second tests/release/3d79d96.json`.
"""

import inspect
import json
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special, stats

import bayes_gzt as gzt

from . import record
from .record import HERE, encode


def trial() -> pd.DataFrame:
    """Sixty subjects at up to five visits, with a response of every kind."""
    data = record.generated([5, 5, 4, 5, 3, 2] * 10, 7)
    u = stats.norm.cdf((data["y"] - data["y"].mean()) / data["y"].std()).clip(0.01, 0.99)
    mean = np.exp(1 + 0.3 * data["x"])
    limit = data["y"].quantile(0.2)
    return data.assign(
        week="V" + data["visit"].astype(str),
        half=data["visit"] // 2,
        sloped=data["y"] + 0.5 * np.sin(3 * data["id"]) * data["t"],
        event=(u > 0.6) * 1,
        successes=stats.binom.ppf(u, 6, special.expit(0.4 * data["x"])),
        count=stats.poisson.ppf(u, mean),
        spread=stats.nbinom.ppf(u, 2, 2 / (2 + mean)),
        grade=np.digitize(u, [0.3, 0.55, 0.8]),
        amount=stats.gamma.ppf(u, 3) * mean,
        share=stats.beta.ppf(u, 2 + mean, 4),
        measured=data["y"].clip(lower=limit),
        side=np.where(data["y"] <= limit, "left", "none"),
    )


@dataclass(frozen=True)
class Case:
    """A model, the keywords of its `fit`, and which of the slower outputs to compute."""

    formula: str
    model: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    extras: str = ""


def structure(correlation: str, extras: str = "", **model: object) -> Case:
    return Case("y ~ x + arm", {"correlation": f"~ {correlation}"} | model, extras=extras)


def family(name: str, response: str, correlation: str, extras: str = "", **model: object) -> Case:
    options = {"family": name, "correlation": f"~ {correlation}"} | model
    return Case(f"{response} ~ x + arm", options, extras=extras)


REML = {"reml": True}
MMRM = {"visits": "week", "variance": "~ week", "correlation": "~ 0 + pair(week)"}
CASES = {
    "intercept": Case("y ~ x + arm + (1 | id)", fit=REML, extras="tests laplace profile dask"),
    "slope": Case("sloped ~ t + arm + (t | id)", extras="jackknife laplace bootstrap dask"),
    "independent-slope": Case("sloped ~ t + arm + (t || id)", fit=REML),
    "nested": Case("y ~ x + arm + (1 | id/g)", {"weights": "exposure"}, REML, "dask"),
    "t-intercept": Case("y ~ x + arm + (1 | id)", {"family": "t"}, extras="laplace dask"),
    "composite": Case(
        "y ~ x + arm + (1 | id)", {"correlation": "~ 0 + same(g)", "variance": "~ x"}
    ),
    "mmrm": Case("y ~ arm * week", MMRM, REML, "jackknife dask"),
    "exchangeable": structure("exchangeable(by=arm)"),
    "ar1": structure("ar1(visit)", "tests search", variance="~ x"),
    "toeplitz": structure("toeplitz(visit)"),
    "antedependence": structure("antedependence(week)"),
    "exponential": structure("exponential(t, within=half)"),
    "matern": structure("matern(east, north) + same(g)"),
    "bernoulli": family("bernoulli", "event", "exchangeable()", "tests laplace dask"),
    "probit": family("bernoulli", "event", "ar1(visit)", link="probit", points=64),
    "binomial": family("binomial", "successes", "exchangeable()", "bootstrap", trials=6),
    "poisson": family("poisson", "count", "same(g)", "dask", points=64),
    "negbin": family("negbin", "spread", "exchangeable()", "laplace", variance="~ arm"),
    "ordinal": family("ordinal", "grade", "exchangeable()"),
    "gamma": family("gamma", "amount", "ar1(visit)", "tests jackknife", variance="~ x"),
    "beta": family("beta", "share", "gap(t)"),
    "censored": family("gaussian", "measured", "exchangeable()", censored="side"),
}


@contextmanager
def _workers() -> Iterator[None]:
    from distributed import Client, LocalCluster

    local = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with LocalCluster(**local) as cluster, Client(cluster):
        yield


def _tables(fit: gzt.Fit, kinds: tuple[str, ...]) -> Iterator[tuple[str, object]]:
    yield "coef", fit.coef
    yield "se", fit.se
    yield "exact/maximum", [fit.loglik, fit.aic, fit.bic, fit.n_params, fit.converged]
    yield "components", fit.components().drop(columns="boundary")
    yield "anova", fit.anova()
    for kind in kinds:
        try:
            yield f"table {kind}", fit.table(kind)[["se", "df"]]
        except ValueError:  # not every kind suits every fit
            continue


def _rows(result: gzt.Fit | gzt.Posterior, data: pd.DataFrame) -> Iterator[tuple[str, object]]:
    # The confidence interval of a known cluster is left out: the release had it too narrow.
    new = data.groupby("id").tail(1).head(5)
    yield "prediction", result.predict(new)
    yield "confidence", result.predict(new, interval="confidence")
    yield "given", result.predict(new, data.drop(new.index))
    for kind in ("response", "pearson", "whitened", "quantile"):
        yield f"residuals {kind}", result.residuals(kind)
    yield "simulate", result.simulate(2)
    yield "mahalanobis", result.mahalanobis()
    yield "covariance", result.covariance(0).iloc[:, -1]
    for scale in ("link", "response"):
        means = result.means("arm", scale=scale)
        yield f"means {scale}", means.table
        yield f"contrasts {scale}", means.contrasts()


def outputs(case: Case) -> Iterator[tuple[str, object]]:
    """Every output of a case, by name. Those under "exact/" do not depend on the optimiser."""
    data, extras = trial(), case.extras.split()
    model = gzt.Model(case.formula, data, cluster="id", **case.model)
    fit = model.fit(**case.fit)
    theta = np.array([float(f"{value:.2g}") for value in fit.coef.round(6)])
    yield "exact/score", np.hstack(model.loglik_and_score(theta))
    yield "exact/simulate", model.simulate(theta, 1, size=2)
    yield from _tables(fit, ("fisher", "observed", "cr0", "cr2", "kr"))
    yield from _rows(fit, data)
    yield "correlation", fit.correlation(0, scale="observed").iloc[:, -1]
    yield "unit/correlation_intervals", fit.correlation_intervals(0)
    yield "correlogram", gzt.correlogram(fit, "t", bins=3, ax=Figure().subplots()).table
    if "|" in case.formula:
        yield "effects", fit.effects()
    if "family" not in case.model and len(checked := fit.check().table):
        yield "check", checked[["column", "direction", "statistic"]]
    if "jackknife" in extras:
        yield "jackknife", fit.table("jackknife")[["se", "df"]]
    if "profile" in extras:
        yield "profile", fit.components(method="profile").drop(columns="boundary")
    if "tests" in extras:
        small = model.update(formula=case.formula.partition(" + (")[0], correlation="~ 0")
        test = gzt.lrt(small.fit(**case.fit), fit)
        yield "lrt", [test.statistic, test.df]
        yield "lrt p", test.pvalue
    if "bootstrap" in extras:
        yield "bootstrap", fit.bootstrap(3, seed=1, **HERE).draws
    if "search" in extras:
        yield "search", model.search(**HERE).table
    if "laplace" in extras:
        posterior = model.sample(50, sampler="laplace", seed=1, progress=False)
        yield "laplace", posterior.table()
        yield "laplace components", posterior.components()
        yield from ((f"laplace {name}", output) for name, output in _rows(posterior, data))
    if "dask" in extras:
        import dask.dataframe as dd

        with _workers():
            frame = dd.from_pandas(data.reset_index(drop=True), npartitions=3)
            sharded = gzt.Model(case.formula, frame, cluster="id", **case.model).fit(**case.fit)
            tables = _tables(sharded, ("observed", "cr0", "cr2"))
            yield from ((f"dask {name}", output) for name, output in tables)


def compute(case: Case) -> dict[str, str | dict[str, list]]:
    """A case's outputs, ready for JSON. Later releases may warn of more."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gzt.GZTWarning)
        return {name: encode(output) for name, output in outputs(case)}


def _parameters(thing: object) -> str:
    """A function's parameters without their types, and with every default that is a literal."""
    if not callable(thing) or (inspect.isclass(thing) and thing is not gzt.Model):
        return ""
    bare = [
        one.replace(annotation=one.empty)
        for one in inspect.signature(thing).parameters.values()
        if one.name != "self"
    ]
    return str(inspect.Signature(bare))


def interface() -> dict[str, list]:
    """The names on the release's reference page, and the options of its commands."""
    page = (Path(gzt.__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    owners = {"gzt": gzt, "model": gzt.Model, "result": gzt.Fit, "fit": gzt.Fit}
    owners["post"] = gzt.Posterior
    entries = []
    for name in dict.fromkeys(re.findall(rf"`((?:{'|'.join(owners)})\.[\w.]+)`", page)):
        first, *path = name.split(".")
        thing = reduce(lambda owner, part: getattr(owner, part, None), path, owners[first])
        entries.append(name + _parameters(thing))
    return record.interface() | {"names": entries}


if __name__ == "__main__":
    written = interface() | {name: compute(case) for name, case in CASES.items()}
    lines = [f'"{k}":{json.dumps(v, separators=(",", ":"))}' for k, v in written.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
