"""Marginal means, their differences and tests of terms, for any command that has a result."""

from argparse import Namespace
from functools import partial
from typing import Any

import pandas as pd

from .. import plots
from ..api.fit import Fit
from ..api.posterior import Posterior
from ..api.tabulating import tabulate
from ..design.design import Design
from ..inference.marginal.contrast_weights import Kind, contrast_weights
from ..inference.marginal.grid import Grid, Weights
from ..inference.marginal.mean_functions import mean_function, ratio_scale
from ..inference.marginal.means import Means, check_adjustment, table_text
from ..inference.marginal.scales import ScaleName
from ..report.study import Asked, Marginal
from ..tables import table
from . import inputs, output

_OF_CONTRASTS = ("control", "contrast", "ratios", "adjust", "across")
_OF_MEANS = (
    *("by", "at", "means_weights", "scale", "population", "typical"),
    *("contrasts", "means_csv", "means_plot"),
)


def _refuse(args: Namespace, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if getattr(args, name):
            raise ValueError(f"--{name.replace('_', '-')} {reason}.")


def _at(args: Namespace) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for text in args.at or ():
        name, sign, value = text.partition("=")
        if not sign:
            raise ValueError(f"--at takes COLUMN=VALUE, such as age=40, not {text!r}.")
        values.setdefault(name.strip(), []).append(value.strip())
    return values


def _weights(text: str) -> dict[str, float]:
    pieces = [piece.rpartition("=") for piece in text.split(",")]
    try:
        weights = {level.strip(): float(weight) for level, _, weight in pieces}
    except ValueError:
        weights = {}
    if len(weights) < len(pieces) or "" in weights:
        raise ValueError(
            f'--contrast takes one weight for each level, as in "high=1,low=-1", not {text!r}.'
        )
    return weights


def _kind(args: Namespace, grid_levels: int) -> Kind | None:
    if args.contrasts == "none":
        _refuse(args, _OF_CONTRASTS, "has no use with --contrasts none")
        return None
    if args.contrast:
        _refuse(args, ("contrasts", "control"), "cannot be combined with --contrast")
        return {text: _weights(text) for text in args.contrast}
    return args.contrasts or ("control" if grid_levels > 1 else None)


class Request:
    """The means and tests that a command asks for. They are checked before any long fit."""

    def __init__(self, args: Namespace, design: Design) -> None:
        self._args = args
        self._has_means = bool(args.means or args.trend)
        self._check_table()
        if not self._has_means:
            _refuse(args, (*_OF_MEANS, *_OF_CONTRASTS), "needs --means, which names the factor")
            return
        if args.means_plot:
            output.plot_format(args.means_plot)
        self._scale: ScaleName = args.scale or "link"
        choices = (self._scale, args.population, args.trend)
        weights: Weights = args.means_weights or "equal"
        self._grid = Grid(design, args.means, args.by, _at(args), weights, *choices)
        self._kind = _kind(args, len(self._grid.compared))
        if self._kind:
            contrast_weights(self._kind, self._grid.compared, args.control, args.ratios)
            check_adjustment(self._grid, self._kind, args.adjust, args.across)
        mean_function(design, self._grid, self._scale, args.population)
        if args.trend:
            _refuse(args, ("ratios",), "has no use with --trend, whose slopes have differences")
        if args.ratios:
            ratio_scale(design, self._scale, args.population)

    def _check_table(self) -> None:
        args = self._args
        inputs.wording(args)
        if not args.means_table:
            _refuse(args, ("label", "digits"), "is for the file of --means-table; add that")
        elif not (self._has_means or args.anova):
            raise ValueError("--means-table needs --means or --anova, whose tables it writes.")
        else:
            table.suffix_of(args.means_table)

    def _means(self, result: Fit | Posterior) -> Means:
        args = self._args
        options = inputs.given(args, "level", "cov", "population")
        options |= {"weights": args.means_weights or "equal", "scale": self._scale, "at": _at(args)}
        if args.trend:
            return result.trends(args.trend, args.means, within=args.by, **options)
        return result.means(args.means, args.by, **options)

    def compute(self, result: Fit | Posterior) -> Asked:
        """The tables, which the terminal and the report both show."""
        args = self._args
        asked = Asked()
        if isinstance(result, Posterior):
            _refuse(args, ("anova", "cov", "adjust"), "belongs to a fit, and this is a posterior")
        elif not result.converged:
            if self._has_means or args.anova:
                output.progress("no means or tests, since the fit did not converge")
            return asked
        elif args.anova:
            tests = result.anova(cov=args.cov, type=args.anova)
            asked = Asked(anova=tests, anova_title=f"Type {'I' * args.anova} F tests")
        if not self._has_means:
            return asked
        options = inputs.given(args, "control", "ratios", "adjust", "across") if self._kind else {}
        return asked._replace(
            marginal=Marginal(self._grid, self._scale, self._means(result), self._kind, **options)
        )

    def present(self, asked: Asked) -> tuple[list[str], dict[str, Any]]:
        """Write the files. Returns the text to print, and the same for JSON."""
        args = self._args
        texts = list[str]()
        content = dict[str, Any]()
        by_caption: dict[str, Means | pd.DataFrame] = {}
        if asked.anova is not None:
            content["anova"] = by_caption[asked.anova_title] = asked.anova
            texts += [asked.anova_title, table_text(asked.anova)]
        if marginal := asked.marginal:
            means = marginal.means
            content |= {"means": means.table, "trend": args.trend, "population": args.population}
            by_caption["Slopes" if args.trend else "Marginal means"] = means
            texts.append(repr(means))
            if marginal.kind:
                content["contrasts"] = by_caption[self._heading()] = marginal.contrasts
                texts += [self._heading(), table_text(marginal.contrasts)]
            if args.means_csv:
                output.write_csv(args.means_csv, _stacked(marginal))
            if args.means_plot:
                output.plot(args.means_plot, partial(plots.means, means))
        if args.means_table and by_caption:
            of = partial(tabulate, **inputs.wording(args))
            output.write_tables(
                args.means_table, [of(shown, caption=text) for text, shown in by_caption.items()]
            )
        return texts, content

    def answer(self, result: Fit | Posterior) -> tuple[list[str], dict[str, Any]]:
        """Compute and present, where there is no report."""
        return self.present(self.compute(result))

    def _heading(self) -> str:
        args = self._args
        title = "Ratios" if args.ratios else "Differences"
        if not args.adjust:
            return f"{title}, not adjusted for multiplicity"
        heading = f"{title}, with {args.adjust.title()}'s adjustment"
        if args.by:
            heading += f" {'across' if args.across else 'within each'} {', '.join(args.by)}"
        return heading


def _stacked(marginal: Marginal) -> pd.DataFrame:
    """The means and contrasts in one table: the kind of each row, its labels, and its numbers."""
    given = {"slope" if marginal.means.trend else "mean": marginal.means.table}
    if marginal.kind:
        given["ratio" if marginal.ratios else "difference"] = marginal.contrasts
    labels = pd.concat([t.index.to_frame(index=False).astype(object) for t in given.values()])
    numbers = pd.concat(given.values(), ignore_index=True)[list(given.values())[-1].columns]
    labels = labels.rename(columns={name: f"{name}_level" for name in ("kind", *numbers)})
    labels.insert(0, "kind", [kind for kind, table in given.items() for _ in table.index])
    if marginal.means.qualifier:
        numbers["of"] = marginal.means.qualifier
    return pd.concat([labels.reset_index(drop=True), numbers], axis=1)
