"""The commands. Each returns whether what it fitted converged."""

import shlex
import sys
import tempfile
import textwrap
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from .. import datasets, plots
from ..api import comparing
from ..api.fit import Fit
from ..api.loading import load
from ..api.model import Model, design_of
from ..api.posterior import Posterior
from ..api.result import data_of, inferred_of
from ..api.tabulating import tabulate
from ..api.validating import cross_validate
from ..bayes.sampled import Sampled
from ..bayes.written_priors import read_priors
from ..inference.fitted import Fitted
from ..report.study import Asked, Choices, Study
from ..runtime.errors import counted, tail_of
from ..sharded.workers import DaskFrame
from ..tables import markup
from ..tables.table import grid_of, suffix_of
from . import inputs, output, records, sharded
from .means import Request
from .output import print_json, progress

# The models that are printed; `--json` has them all.
_MODELS_SHOWN = 10
# In the demo, the variance and the correlation of what the random intercept and slope leave.
_DEMO_FORMULAS = [
    ("~ 1", "~ 0"),
    ("~ Days", "~ 0"),
    ("~ Days", "~ gap(Days)"),
    ("~ Days", "~ ar1(Days)"),
    ("~ Days", "~ ar1(Days) + gap(Days)"),
]
_DEMO_READING = (
    "So the regression finds what the random slope misses. AR(1) describes that better, and the "
    "regression then finds nothing more. The mean's slope hardly depends on the choice."
)


def demo(args: Namespace) -> bool:
    """The usual mixed model of the sleep study, and what the regressions add.

    Its JSON describes the fit whose correlation is `~ gap(Days)`, and has no posterior.
    """
    if args.plot:
        if args.json:
            raise ValueError("The demo's JSON has no picture; leave out --plot or --json.")
        output.plot_format(args.plot)
        inputs.check_outputs([args.plot], [])
    model = Model("Reaction ~ Days + (Days | Subject)", datasets.sleepstudy(), cluster="Subject")
    fits = [model.update(variance=v, correlation=c).fit() for v, c in _DEMO_FORMULAS]
    usual, spread, gap, serial, both = fits
    test_of_gap = comparing.lrt(spread, gap)
    test_beyond_ar1 = comparing.lrt(serial, both)
    table = pd.DataFrame(_DEMO_FORMULAS, columns=["variance", "correlation"]).assign(
        aic=[fit.aic for fit in fits],
        slope=[fit.coef["mean", "Days"] for fit in fits],
        se=[fit.se["mean", "Days"] for fit in fits],
    )
    if args.json:
        tests = {"lrt": vars(test_of_gap), "lrt_beyond_ar1": vars(test_beyond_ar1)}
        print_json(records.of_result(gap) | tests | {"models": table})
    else:
        print(
            "Sleep study (Belenky and others, 2003): reaction times over ten days of short "
            "sleep.\nThe usual model gives each subject an intercept and a slope.",
            usual.summary(),
            "Keep those, and model the variance and the correlation of what they leave:",
            table.round({"aic": 1, "slope": 2, "se": 2}).to_string(index=False),
            f"Is any correlation left? ~ gap(Days) against ~ 0:\n{test_of_gap}",
            f"Does AR(1) miss anything? gap(Days) on top of it:\n{test_beyond_ar1}",
            textwrap.fill(_DEMO_READING, 96),
            sep="\n\n",
            flush=True,
        )
        _show_flexible(model.flexible(time="Days"), args.plot)
    return all(fit.converged for fit in fits)


def _show_flexible(model: Model, picture: str | None) -> None:
    """The demo's last step: a posterior that chooses no structure, and its curve."""
    texts = design_of(model).usage.texts
    print(
        "\nOr choose nothing. flexible(time='Days') adds shrunk curves to the usual model:",
        f"  variance     {texts['variance']}\n  correlation  {texts['correlation']}",
        "sample() averages over them. It learns this curve for the entries of log R:\n",
        sep="\n",
        flush=True,
    )
    posterior = model.sample(2000, seed=1)
    picture = picture or str(Path(tempfile.mkdtemp(prefix="bayes-gzt-")) / "correlation.png")
    output.plot(picture, partial(plots.smooth, posterior, "s(gap(Days))"))
    curve = posterior.curve("s(gap(Days))", at=[1, 2, 3, 5, 9]).rename(columns={"x": "gap"})
    print(curve.round(2).to_string(index=False))


def _size(model: Model) -> str:
    return f"{counted(model.n_obs, 'row')} in {counted(model.n_clusters, 'cluster')}"


def _with_axes(args: Namespace) -> Model:
    """The model, on data that also hold the columns of `--time` and `--slopes`."""
    return inputs.model(args, [*filter(None, [args.time]), *args.slopes])


def _model(args: Namespace, doing: str, frame: DaskFrame = None) -> Model:
    """The model of `fit` or `sample`, after every check that can be made before a long run."""
    tail_of(args.level)
    of_means = [args.means_csv, args.means_plot, args.means_table]
    inputs.check_outputs([args.save, args.report, args.effects_csv, *of_means], [args.data])
    if frame is not None:
        model = inputs.model_on(frame, args)
    elif getattr(args, "flexible", False):
        model = _with_axes(args).flexible(args.time, slopes=args.slopes)
    else:
        model = inputs.model(args)
    if args.save:
        design_of(model).check_storable()
    if args.effects_csv and not design_of(model).terms["random"]:
        raise ValueError("--effects-csv needs a random term in a formula, such as (1 | id).")
    inputs.units(args, design_of(model))
    Request(args, design_of(model))
    progress(f"{doing} {_size(model)}")
    return model


def _write_report(args: Namespace, result: Fit | Posterior, asked: Asked) -> None:
    """The factor of `--means` is the report's group, if it can serve as one."""
    from ..report import page  # Matplotlib is slow to import

    inferred: Fitted | Sampled = inferred_of(result)  # type: ignore[arg-type, assignment]
    data = data_of(result)  # type: ignore[arg-type]
    choices = Choices(units=inputs.units(args, inferred.design), level=args.level, cov=args.cov)
    if len(args.means or ()) == 1 and Study(inferred, data, choices).suits_group(args.means[0]):
        choices = replace(choices, group=args.means[0])
    origin = page.Origin(Path(args.data).expanduser(), args.typed, tuple(args.warnings))
    page.write(args.report, inferred, data, choices, origin, asked=asked)
    progress(f"wrote {args.report}")


def _write_files(args: Namespace, result: Fit | Posterior) -> tuple[list[str], dict[str, Any]]:
    """Write what was asked for before anything is printed, so that a closed pipe cannot lose it.

    Returns the means and tests, as text and for JSON.
    """
    if args.save:
        output.save(args, result)
    request = Request(args, design_of(result.model))
    asked = request.compute(result)
    if args.report:  # which has no section for slopes
        _write_report(args, result, asked._replace(marginal=None) if args.trend else asked)
    if args.effects_csv:
        output.write_csv(args.effects_csv, result.effects().reset_index())
    return request.present(asked)


def _priors(args: Namespace) -> dict[str, Any]:
    """The keyword for `--priors`, if there is any."""
    return {"priors": read_priors(args.priors)} if args.priors else {}


def fit(args: Namespace) -> bool:
    """`bayes-gzt fit`."""
    with sharded.opened(args) as frame:
        return _fit(args, _model(args, "fitting", frame))


def _fit(args: Namespace, model: Model) -> bool:
    result = model.fit(**inputs.given(args, "reml", "starts", "max_iterations"), **_priors(args))
    texts, tables = _write_files(args, result)
    summary = [] if args.json else [str(result.summary(args.cov, args.level))]
    profiled = None
    if args.profile and result.converged:
        profiled = result.components(level=args.level, method="profile")
        table = profiled.rename_axis(None).to_string(float_format="{:.4g}".format, na_rep="")
        summary.append(f"Components, with {100 * args.level:g}% profile intervals\n{table}")
    if args.json:
        print_json(records.of_result(result, args.level, args.cov, profiled) | tables)
    else:
        print(*summary, *texts, sep="\n\n")
    return result.converged


def sample(args: Namespace) -> bool:
    """`bayes-gzt sample`."""
    if (args.time or args.slopes) and not args.flexible:
        raise ValueError("--time and --slopes say where a model is flexible; add --flexible.")
    names = ("draws", "tune", "chains", "cores", "seed", "target_accept", "sampler")
    options = inputs.given(args, *names) | _priors(args)
    result = _model(args, "sampling for").sample(**options)
    texts, tables = _write_files(args, result)
    if args.json:
        print_json(records.of_result(result, args.level) | tables)
    else:
        print(result.summary(args.level), *texts, sep="\n\n")
    return result.converged


def _compare_by_folds(args: Namespace, results: dict[str, Fit | Posterior]) -> bool:
    validation = cross_validate(results, **inputs.given(args, "folds", "seed", "workers"))
    if args.json:
        tables = {
            "models": validation.table.rename_axis("model"),
            "clusters": validation.pointwise.join(validation.folds),
            "failures": validation.failures.reset_index(),
        }
        print_json(tables)
    else:
        print(validation)
    return validation.failures.empty


def compare(args: Namespace) -> bool:
    """`bayes-gzt compare`."""
    if args.folds is None and inputs.given(args, "seed", "workers"):
        raise ValueError("--seed and --workers belong to cross-validation; add --folds 5.")
    results = {path: load(path) for path in args.saved}
    if args.folds is not None:
        return _compare_by_folds(args, results)
    table = comparing.compare(results).rename_axis("model")
    test = None
    reason = None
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
    if not (args.means or args.trend or args.anova):
        raise ValueError("Say what you want: --means COLUMN, --trend COLUMN or --anova.")
    inputs.check_outputs([args.means_csv, args.means_plot, args.means_table], [args.saved])
    result = load(args.saved)
    texts, tables = Request(args, design_of(result.model)).answer(result)
    if args.json:
        print_json({"converged": result.converged} | tables)
    else:
        print(*texts, sep="\n\n")
    return result.converged


def table(args: Namespace) -> bool:
    """`bayes-gzt table`."""
    inputs.check_outputs([args.output], args.saved)
    if args.output:
        suffix_of(args.output)
    if args.format and (args.output or args.json):
        raise ValueError("--format is that of the printed table; drop it, or --output and --json.")
    options = inputs.wording(args) | inputs.given(args, "show", "ratios", "caption", "level", "cov")
    stems = [Path(path).stem for path in args.saved]
    names = stems if len(set(stems)) == len(stems) else args.saved
    results = {name: load(path) for name, path in zip(names, args.saved, strict=True)}
    shown = tabulate(results, **options)
    if args.output:
        output.write_tables(args.output, [shown])
    if args.json:
        grid = grid_of(shown)
        print_json(grid._asdict() | {"sections": [section._asdict() for section in grid.sections]})
    elif not args.output:
        print(getattr(markup, args.format or "text")(grid_of(shown)).rstrip("\n"))
    return all(result.converged for result in results.values())


def correlogram(args: Namespace) -> bool:
    """`bayes-gzt correlogram`."""
    inputs.check_outputs([args.plot], [args.data])
    if args.plot:
        output.plot_format(args.plot)
    labels = [name for name in (args.within, args.order) if name]
    result = inputs.model(args, [args.by], labels).fit() if args.formula else load(args.data)
    bins = int(args.bins[0]) if args.bins and len(args.bins) == 1 else args.bins
    options = inputs.given(args, "kind", "within", "order", "scale")
    draw = partial(plots.correlogram, result, args.by, bins=bins, **options)
    table = output.plot(args.plot, draw).table
    if args.json:
        print_json(
            {"by": args.by, "kind": args.kind, "converged": result.converged, "table": table}
        )
    else:
        print(table.round(4).to_string(index=args.kind == "products"))
    return result.converged


def _predictions(args: Namespace, result: Fit | Posterior, new: pd.DataFrame) -> pd.DataFrame:
    """The new rows, with their predictions beside them."""
    given = None
    if args.given:
        given = inputs.rows_like(design_of(result.model), args.given, args)
        if not Path(args.given).samefile(args.new):  # equal line numbers do not make equal rows
            given.index = given.index.map(str)
    options = inputs.given(args, "effects", "interval", "level")
    predicted = result.predict(new, given, population=not args.typical, **options)
    if predicted.columns.name:
        progress(f"predictions are for: {predicted.columns.name}")
    covariates = new.rename(columns={name: f"{name}_given" for name in predicted})
    return pd.concat([covariates, predicted], axis=1)


def predict(args: Namespace) -> bool:
    """`bayes-gzt predict`."""
    if args.log_density and (args.given or args.effects or args.typical):
        raise ValueError(
            "--log-density takes every cluster to be new; drop --given, --effects and --typical."
        )
    inputs.check_outputs([args.output], [args.saved, args.new, args.given])
    result = load(args.saved)
    new = inputs.rows_like(design_of(result.model), args.new, args)
    if args.log_density:
        table = result.log_density(new).reset_index()
    else:
        table = _predictions(args, result, new)
    if args.output:
        output.write_csv(args.output, table)
    if args.json:
        facts = {"converged": result.converged, "population": not args.typical}
        print_json(facts | {"predictions": table})
    elif not args.output:
        sys.stdout.write(output.csv_text(table))
    return result.converged


def search(args: Namespace) -> bool:
    """Rank covariance models, and give the best as options for `bayes-gzt fit`."""
    inputs.check_outputs([args.save], [args.data])
    model = _with_axes(args)
    if args.save:
        design_of(model).check_storable()
    progress(f"searching for the covariance of {_size(model)}")
    ranking = model.search_covariance(
        **inputs.given(args, "time", "slopes", "criterion", "reml", "workers")
    )
    best = ranking.best
    table = ranking.table
    if args.save:
        output.save(args, best)
    if args.json:
        facts = {"criterion": args.criterion, "reml": args.reml, "method": ranking.method}
        facts["reason"] = ranking.reason
        tables = {"models": table, "left_out": ranking.left_out, "coefficients": best.table()}
        print_json(records.of_model(best) | facts | tables)
        return best.converged
    names = ["formula", "variance", "correlation"]
    options = [f"--{name} {shlex.quote(table.loc[0, name])}" for name in names]
    if not args.cluster:  # which the first may not imply
        options += [f"--cluster {shlex.quote(name)}" for name in design_of(model).spec.cluster]
    if args.reml:
        options.append("--reml")
    figures = [args.criterion, "delta"]
    standard = args.criterion.upper()
    if args.criterion == "cv":
        figures = ["aic", "delta", "gain", "gain_se"]
        standard = "AIC and left-out clusters"
    shown = table.head(_MODELS_SHOWN).filter([*names, "n_params", *figures])
    print(
        f"The best of {counted(len(table), 'model')} by {standard}, with "
        f"{len(ranking.left_out)} more left out:",
        shown.round(2).to_string(),
        textwrap.fill(ranking.reason, 100),
        f"To fit the first: {' '.join(options)}",
        best.summary(),
        sep="\n\n",
    )
    return best.converged
