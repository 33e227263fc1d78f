"""The commands. Each returns whether what it fitted converged."""

import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ..api import comparing
from ..api.fit import Fit
from ..api.loading import load
from ..api.model import Model, design_of
from ..api.posterior import Posterior
from ..api.result import inferred_of
from ..inference.checking import run as checking
from ..inference.errors.uncertainty import Cov
from ..runtime.atomic import replacing
from ..runtime.errors import choose, counted, tail_of
from . import inputs, output, sharded
from .demo import fit_demo
from .means import Request
from .output import print_json, progress
from .searching import search as search


def _check_json(fit: Fit) -> dict[str, Any]:
    found = checking.attempt(inferred_of(fit))
    if isinstance(found, str):
        return {"ok": None, "pvalue": None, "advice": found, "suggestions": [], "table": []}
    return {k: getattr(found, k) for k in ("ok", "pvalue", "advice", "suggestions", "table")}


def _has_components(result: Fit | Posterior) -> bool:
    usable = result.converged or isinstance(result, Posterior)
    return usable and design_of(result.model).likelihood.covariance.composite


def _fit_json(
    fit: Fit, cov: Cov | None = None, level: float = 0.95, components: pd.DataFrame | None = None
) -> dict[str, Any]:
    if components is None and _has_components(fit):
        components = fit.components(level=level, cov=cov)
    names = ("loglik", "aic", "bic", "converged", "reml", "df")
    facts = {name: getattr(fit, name) for name in names} | {
        "failure": fit.optimizer.failure or None,
        "check": _check_json(fit),
        "integration": fit.integration._asdict(),
        "components": components,
    }
    return output.described(fit) | facts | {"coefficients": fit.table(cov, level)}


def demo(args: Namespace) -> bool:
    """`bayes-gzt demo`. Its JSON describes the fit whose correlation is `~ gap(Days)`."""
    found = fit_demo()
    if args.json:
        tests = {"lrt": vars(found.test_of_gap), "lrt_beyond_ar1": vars(found.test_beyond_ar1)}
        print_json(_fit_json(found.gap) | tests | {"models": found.table})
    else:
        print(found)
    return all(each.converged for each in found)


def _model(args: Namespace, doing: str) -> Model:
    tail_of(args.level)
    inputs.check_outputs(
        [args.save, args.report, args.means_csv, args.means_plot, args.effects_csv], [args.data]
    )
    model = inputs.model(args)
    if args.save:
        design_of(model).check_storable()
    if args.effects_csv and not design_of(model).terms["random"]:
        raise ValueError("--effects-csv needs a random term in the formula, such as (1 | id).")
    if args.unit:
        from . import report

        report.units(args, design_of(model))
    Request(args, design_of(model))
    progress(f"{doing} {counted(model.n_obs, 'row')} in {counted(model.n_clusters, 'cluster')}")
    return model


def _deliver(
    args: Namespace,
    result: Fit | Posterior,
    summary: Callable[[], str],
    content: Callable[[], dict[str, Any]],
) -> None:
    """Files come before printing, so that a closed pipe cannot lose them."""
    if args.save:
        output.save(args, result)
    request = Request(args, design_of(result.model))
    asked = request.compute(result)
    if args.report:
        from . import report

        report.write(args, result, asked)
        progress(f"wrote {args.report}")
    if args.effects_csv:
        with replacing(args.effects_csv) as file:
            file.write(output.csv_text(result.effects().reset_index()).encode())
        progress(f"wrote {args.effects_csv}")
    texts, tables = request.present(asked)
    if args.json:
        print_json(content() | tables)
    else:
        print(summary(), *texts, sep="\n\n")


def fit(args: Namespace) -> bool:
    """`bayes-gzt fit`."""
    if sharded.wanted(args):
        return sharded.fit(args)
    result = _model(args, "fitting").fit(**inputs.given(args, "reml", "starts", "max_iterations"))

    def profiled() -> pd.DataFrame | None:
        wanted = args.profile and result.converged
        return result.components(level=args.level, method="profile") if wanted else None

    def text() -> str:
        summary, found = result.summary(args.cov, args.level), profiled()
        if found is None:
            return summary
        table = found.rename_axis(None).to_string(float_format="{:.4g}".format, na_rep="")
        return f"{summary}\n\nComponents, with {100 * args.level:g}% profile intervals\n{table}"

    _deliver(args, result, text, lambda: _fit_json(result, args.cov, args.level, profiled()))
    return result.converged


def sample(args: Namespace) -> bool:
    """`bayes-gzt sample`."""
    names = ("draws", "tune", "chains", "cores", "seed", "target_accept", "priors", "sampler")
    result = _model(args, "sampling for").sample(**inputs.given(args, *names))

    def content() -> dict[str, Any]:
        facts = {
            "converged": result.converged,
            "problems": inferred_of(result).problems,
            "priors": inferred_of(result).prior_lines,
            "components": result.components(level=args.level) if _has_components(result) else None,
        }
        facts |= {
            "sampler": args.sampler,
            "seed": inferred_of(result).settings.seed,
            "pareto_k": result.pareto_k,
        }
        return output.described(result) | facts | {"coefficients": result.table(args.level)}

    _deliver(args, result, lambda: result.summary(args.level), content)
    return result.converged


def compare(args: Namespace) -> bool:
    """`bayes-gzt compare`."""
    results = {path: load(path) for path in args.saved}
    table, test, reason = comparing.compare(results).rename_axis("model"), None, None
    fits = sorted((r for r in results.values() if isinstance(r, Fit)), key=lambda r: r.n_params)
    if len(fits) == 2:
        try:
            test = comparing.lrt(*fits)
        except ValueError as error:
            reason = f"No likelihood ratio test. {error}".removesuffix(" Use compare.")
    if args.json:
        print_json({"models": table, "lrt": test and vars(test), "lrt_refused": reason})
    else:
        print(table.round(3).to_string(), *filter(None, [test, reason]), sep="\n\n")
    return all(result.converged for result in results.values())


def means(args: Namespace) -> bool:
    """`bayes-gzt means`."""
    if not (args.means or args.anova):
        raise ValueError("Say what you want: --means COLUMN, --anova, or both.")
    inputs.check_outputs([args.means_csv, args.means_plot], [args.saved])
    result = load(args.saved)
    texts, tables = Request(args, design_of(result.model)).answer(result)
    if args.json:
        print_json({"converged": result.converged} | tables)
    else:
        print(*texts, sep="\n\n")
    return result.converged


def correlogram(args: Namespace) -> bool:
    """`bayes-gzt correlogram`."""
    from matplotlib.figure import Figure

    from .. import plots

    inputs.check_outputs([args.plot], [args.data])
    kind = args.plot and choose(
        "plot format", Path(args.plot).suffix[1:].lower(), ("png", "svg", "pdf")
    )
    labels = [name for name in (args.within, args.order) if name]
    result = inputs.model(args, [args.by], labels).fit() if args.formula else load(args.data)
    bins = int(args.bins[0]) if args.bins and len(args.bins) == 1 else args.bins
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    options = inputs.given(args, "kind", "within", "order", "scale")
    table = plots.correlogram(result, args.by, bins=bins, ax=figure.subplots(), **options).table
    if args.plot:
        with replacing(args.plot) as file:
            figure.savefig(file, format=kind, dpi=150)
        progress(f"wrote {args.plot}")
    if args.json:
        print_json(
            {"by": args.by, "kind": args.kind, "converged": result.converged, "table": table}
        )
    else:
        print(table.round(4).to_string(index=args.kind == "products"))
    return result.converged


def predict(args: Namespace) -> bool:
    """`bayes-gzt predict`."""
    inputs.check_outputs([args.output], [args.saved, args.new, args.given])
    result, given = load(args.saved), None
    new = inputs.rows_like(design_of(result.model), args.new, args)
    if args.given:
        given = inputs.rows_like(design_of(result.model), args.given, args)
        if not Path(args.given).samefile(args.new):  # equal line numbers do not make equal rows
            given.index = given.index.map(str)
    options = inputs.given(args, "effects", "interval", "level")
    found = result.predict(new, given, **options)
    table = pd.concat(
        [new.rename(columns={name: f"{name}_given" for name in found}), found], axis=1
    )
    if args.output:
        with replacing(args.output) as file:
            file.write(output.csv_text(table).encode())
        progress(f"wrote {args.output}")
    if args.json:
        print_json({"converged": result.converged, "predictions": table})
    elif not args.output:
        sys.stdout.write(output.csv_text(table))
    return result.converged
