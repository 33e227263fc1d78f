"""The commands' arguments and help."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

from .. import __version__
from ..families import FAMILIES
from ..runtime.errors import suggestion

_OVERVIEW = """\
examples:
  bayes-gzt demo
  bayes-gzt fit sleep.csv --formula "Reaction ~ Days" --cluster Subject --correlation "~ gap(Days)"

exit status: 0 done, 1 error, 2 wrong usage, 3 not converged, 130 interrupted.
A formula is Python code: run only formulas from someone you trust."""

NO_CLUSTER = "the argument --cluster is required, unless a formula has a random term, as (1 | id)"
_FORMULAS = ("formula", "variance", "correlation", "zero", "hurdle")

_SLEEP = 'sleep.csv --formula "Reaction ~ Days" --cluster Subject'
_COMMANDS = {
    "demo": ("fit a bundled data set, and learn its correlation", ["demo"]),
    "fit": (
        "fit a model by maximum likelihood or REML",
        [
            f'fit {_SLEEP} \\\n      --variance "~ Days" --correlation "~ gap(Days)" --save '
            "large.gzt --report sleep.html",
            f"fit {_SLEEP} --save small.gzt --json",
            'fit sleep.csv --formula "Reaction ~ Days + (1 | Subject)" --family gamma',
        ],
    ),
    "sample": ("draw from the posterior", [f"sample {_SLEEP} --seed 1 --save posterior.gzt"]),
    "search": (
        "keep the mean, and find a covariance model that holds up on new clusters",
        [f"search {_SLEEP} --time Days"],
    ),
    "compare": (
        "rank saved results, and test two nested fits",
        ["compare small.gzt large.gzt", "compare small.gzt large.gzt --folds 3"],
    ),
    "means": (
        "give a saved result's marginal means, their differences, and tests of terms",
        ["means large.gzt --means Days --at Days=0 --at Days=9 --anova --means-csv means.csv"],
    ),
    "table": (
        "set saved results side by side, for a paper",
        [
            "table small.gzt large.gzt --label Days=Day --output sleep.docx",
            "table large.gzt --show se --format latex",
        ],
    ),
    "correlogram": (
        "show how residuals move together as a gap grows",
        [
            f"correlogram {_SLEEP} \\\n      --by Days --plot gaps.png",
            "correlogram large.gzt --by Days --kind gamma",
        ],
    ),
    "predict": (
        "predict new rows from a saved result, as CSV",
        [
            "predict large.gzt future.csv",
            "predict large.gzt future.csv --given sleep.csv --output next.csv",
            "predict large.gzt sleep.csv --log-density",
        ],
    ),
}


class _Parser(argparse.ArgumentParser):
    """Gives usage errors in one line, with the nearest match."""

    def parse_known_args(self, *args: Any, **kwargs: Any) -> Any:
        known, unknown = super().parse_known_args(*args, **kwargs)
        if unknown:
            self.error(
                f"unrecognized argument {unknown[0]!r}.{self._nearest(unknown[0].split('=')[0])}"
            )
        # Checked here, after the spelling, so that "--formla" is answered with "--formula".
        options = self._option_string_actions
        if "--formula" in options and (known.formula or "--bins" not in options):
            if not known.formula:
                self.error("the argument --formula is required")
            if not (known.cluster or any("|" in (getattr(known, f) or "") for f in _FORMULAS)):
                self.error(NO_CLUSTER)
        return known, unknown

    def _nearest(self, word: str, choices: Any = None) -> str:
        hint = suggestion(word, choices or self._option_string_actions)
        return f" {hint}" if hint.startswith("Did") else ""

    def error(self, message: str) -> NoReturn:
        if wrong := re.search(r"invalid choice: '(.*?)' \(choose from (.*)\)", message):
            message += f".{self._nearest(wrong[1], re.findall(r'[\w.-]+', wrong[2]))}"
        self.exit(
            2,
            f"bayes-gzt: error: {message.rstrip('.')}{'' if message.endswith('?') else '.'} "
            f"See '{self.prog} --help'.\n",
        )


def _prior(text: str) -> str:
    """An unknown word is wrong usage. A statement is read later, when PyMC may be imported."""
    if "(" not in text and "~" not in text and text not in ("default", "flat"):
        raise argparse.ArgumentTypeError(
            f'{text!r} is not "default", "flat", or a prior such as "sd ~ HalfNormal(20)"'
        )
    return text


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--formula", metavar="F", help='the mean, such as "y ~ x + (1 | id)" (required)')
    add(
        "--cluster",
        metavar="COLUMN",
        action="append",
        help="the cluster; repeat it for a combination. Random terms imply it, so they need none",
    )
    add("--variance", metavar="F", default="~ 1", help='the log-variance (default "~ 1")')
    add(
        "--correlation",
        metavar="F",
        help='a structure and pair terms, such as "~ ar1(visit) + same(rater)" (default "~ 1", or '
        '"~ 0" with random terms)',
    )
    add("--zero", metavar="F", help='the logit of the chance of an extra zero, such as "~ 1"')
    add("--hurdle", metavar="F", help="the logit of the chance of any zero")
    add("--family", choices=list(FAMILIES), default="gaussian")
    add("--df", type=float, help="hold the degrees of freedom of t errors at this value")
    add(
        "--link",
        choices=["identity", "log", "logit", "probit", "cloglog"],
        help="by default the family's own",
    )
    add(
        "--trials",
        metavar="COLUMN",
        type=lambda text: int(text) if text.isdecimal() else text,
        help="the number of trials: a column, or a number",
    )
    add("--censored", metavar="COLUMN", help="left, none or right, for a Gaussian response")
    add(
        "--points",
        type=int,
        metavar="N",
        help="integration points: along each axis of the random effects, where 1 is Laplace's "
        "approximation; or without random terms, a copula's for each cluster",
    )
    add(
        "--missing",
        choices=["drop", "marginalize", "raise"],
        default="drop",
        help="what to do with incomplete rows",
    )
    add("--visits", metavar="COLUMN", help="the planned visit; missed ones keep their places")
    add(
        "--levels",
        metavar="COLUMN=ORDER",
        action="append",
        default=[],
        help='the order of a column\'s labels: "visit=Week 6,Month 3", or the column of numbers '
        "that has it: AVISIT=AVISITN",
    )
    add("--weights", metavar="COLUMN", help="divide each row's residual variance by this column")
    add(
        "--max-dense-size",
        type=int,
        metavar="N",
        help="raise the limit on distinct rows in a cluster",
    )
    add("--max-pairs", type=int, metavar="N", help="raise the limit on distinct pairs")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading files (all detected, unless the file is ambiguous)"
    ).add_argument
    add("--sheet", metavar="NAME", help="a worksheet, or a data frame in an .rda file")
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--delimiter", metavar="CHAR", help='one character, or "tab"')
    add("--header", type=int, metavar="LINE", help="the line with the column names")
    add("--no-header", dest="header", action="store_const", const=False, help="make up the names")
    add("--header-rows", type=int, metavar="N", help="rows of names, units and the like")
    add("--footer", type=int, metavar="N", help="the last rows to leave out; 0 keeps all")
    add(
        "--row-names",
        action=argparse.BooleanOptionalAction,
        help="whether the rows start with a name that has no heading",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help='"." or ","')
    add("--dates", choices=["dmy", "mdy", "ymd"], help="the order of day, month and year")
    add("--clock", choices=["h:m", "m:s"], help="what a time such as 32:37 means")
    add("--case", choices=["merge", "keep"], help="for labels that differ only in case")
    add("--na", metavar="TEXT", action="append", default=[], help="a further spelling of missing")
    add("--not-na", metavar="TEXT", action="append", default=[], help="a label, such as NA")
    add("--text", metavar="COLUMN", action="append", default=[], help="read it as labels")
    add("--numeric", metavar="COLUMN", action="append", default=[], help="read it as numbers")
    add("--max-bytes", type=int, metavar="N", help="raise the limit on size, packed or unpacked")
    add("--max-columns", type=int, metavar="N", help="raise the limit on columns")

    add = parser.add_argument_group("reshaping").add_argument
    add(
        "--fill",
        metavar="COLUMN",
        action="append",
        default=[],
        help="fill blanks from the row above; unless it is the cluster, only within a cluster",
    )
    add(
        "--long",
        metavar="STEM",
        action="append",
        default=[],
        help='stack wide columns: "week" for week0, week4, ...; or COLUMN=TIME for each',
    )
    add("--time-name", metavar="NAME", help='the column of times from --long (default "time")')
    add("--value-name", metavar="NAME", help='that of the values (default the stem, or "value")')
    add(
        "--outcome-name",
        metavar="NAME",
        help="stack the stems or columns of --long as outcomes, which this column tells apart",
    )


def _add_axes(add: Callable[..., object]) -> None:
    add("--time", metavar="COLUMN", help="numbers, dates or visits that order a cluster's rows")
    add(
        "--slopes",
        metavar="COLUMN",
        action="append",
        default=[],
        help="a column whose effect may differ between clusters; repeat it for more",
    )


def _add_search(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", help="a data file, as for fit")
    parser.add_argument("--save", metavar="FILE", help="save the best fit")
    add = parser.add_argument_group("search").add_argument
    _add_axes(add)
    add(
        "--criterion",
        choices=["cv", "aic", "bic"],
        default="cv",
        help="cv (default) keeps only the changes that left-out clusters confirm; aic and bic "
        "minimise that criterion",
    )
    add("--reml", action="store_true", help="use restricted maximum likelihood")
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")


def _add_compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("saved", nargs="+", help="files written by --save")
    add = parser.add_argument_group("cross-validation by cluster").add_argument
    add("--folds", type=int, metavar="N", help="rank by left-out clusters, in so many folds")
    add("--seed", type=int, metavar="N", help="for the folds and the draws (default 0)")
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")


def _add_table(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("saved", nargs="+", help="files written by --save; each one's name heads its column")
    add("--output", metavar="FILE", help="write here, as .docx, .tex, .md, .html or .txt")
    add("--format", choices=["text", "latex", "markdown", "html"], help="of what is printed")
    add(
        "--show",
        choices=["interval", "se", "statistic", "df", "pvalue"],
        action="append",
        help="what goes with each estimate; repeat it for more",
    )
    add(
        "--ratios",
        action=argparse.BooleanOptionalAction,
        help="whether odds or rate ratios take the place of the mean's coefficients",
    )
    add("--caption", metavar="TEXT", help="the title")
    _add_wording(add)


def _add_wording(add: Callable[..., object]) -> None:
    add(
        "--label",
        metavar="NAME=TEXT",
        action="append",
        help="in the table, rename a column, a level, a term or a heading; may be repeated",
    )
    add("--digits", type=int, metavar="N", help="the table's decimals (default 3)")


def _add_groups(parser: Any, default: str) -> None:
    """Add the choice of what to take for the random effects of a group that is not known."""
    add = parser.add_mutually_exclusive_group().add_argument
    for name, text in {
        "population": "average over the random effects of new groups",
        "typical": "take a typical group, whose random effects are zero",
    }.items():
        add(f"--{name}", action="store_true", help=text + " (default)" * (name == default))


def _add_means(parser: argparse.ArgumentParser, tests: bool) -> None:
    """Add the options for marginal means; with `tests`, also those that need a fit's p-values."""
    group = parser.add_argument_group("marginal means and their differences")
    add = group.add_argument
    add(
        "--means",
        metavar="COLUMN",
        action="append",
        help="the factor, such as the arm; repeat it for a combination",
    )
    add("--by", metavar="COLUMN", action="append", help="compare within each of its levels")
    add(
        "--at",
        metavar="COLUMN=VALUE",
        action="append",
        help="hold a covariate, or keep to a level; repeat it for more values or columns",
    )
    add(
        "--means-weights",
        choices=["equal", "proportional"],
        help="how other factors are averaged over (default equal)",
    )
    add("--trend", metavar="COLUMN", help="give the slopes of the means along this covariate")
    add("--scale", choices=["link", "response"], help="of the means (default link)")
    _add_groups(group, default="typical")
    add(
        "--contrasts",
        choices=["control", "pairwise", "none"],
        help="the differences (default control)",
    )
    add("--control", metavar="LEVEL", help="the control (default the first level)")
    add(
        "--contrast",
        metavar="LEVEL=WEIGHT,...",
        action="append",
        help='a contrast of your own, such as "low=0.5,high=0.5,placebo=-1"; may be repeated',
    )
    add("--ratios", action="store_true", help="ratios or odds ratios instead of differences")
    add("--means-csv", metavar="FILE.csv", help="write the means and the differences")
    add("--means-plot", metavar="FILE.png", help="write their plot, as PNG, SVG or PDF")
    add("--means-table", metavar="FILE", help="write them for a paper: .docx, .tex, .md or .html")
    _add_wording(add)
    if not tests:
        parser.set_defaults(adjust=None, across=False, anova=None, cov=None)
        return
    add(
        "--adjust",
        choices=["dunnett", "tukey", "holm", "bonferroni"],
        help="for the number of contrasts in each level of --by",
    )
    add("--across", action="store_true", help="adjust over all levels of --by together")
    add("--anova", action="store_const", const=3, help="type III tests of the mean's terms")
    add("--anova-type", dest="anova", type=int, choices=[1, 2, 3], help="type I, II or III tests")


def _add_dask(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("on Dask, for a Parquet file or a folder of them").add_argument
    add("--scheduler", metavar="ADDRESS", help="use a running cluster, such as tcp://HOST:8786")
    add("--dask-workers", type=int, metavar="N", help="start a cluster of N workers here")
    add("--worker-memory", metavar="SIZE", help="the cap on each of those, such as 4GB")


def build_parser() -> argparse.ArgumentParser:
    """The parser of `bayes-gzt`."""
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    about = "Regression for the mean, the variance and the correlation of clustered data."
    top = _Parser("bayes-gzt", description=about, epilog=_OVERVIEW, **style)
    top.add_argument("--version", action="version", version=__version__)
    subparsers = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = {}
    for name, (summary, examples) in _COMMANDS.items():
        epilog = "\n  bayes-gzt ".join(["examples:", *examples])
        parsers[name] = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=epilog,
            **style,
        )
        parsers[name].add_argument("--json", action="store_true", help="print the results as JSON")

    for name in ("fit", "sample"):
        add = parsers[name].add_argument
        add("data", help="CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R data")
        add("--save", metavar="FILE", help="save the result, for compare and predict")
        add("--report", metavar="FILE.html", help="write a self-contained report")
        add("--unit", metavar="COLUMN=UNIT", action="append", help="for the report; repeat it")
        add("--effects-csv", metavar="FILE", help="write each group's predicted random effects")
    for name in ("fit", "sample", "predict", "means", "table"):
        parsers[name].add_argument(
            "--level", type=float, default=0.95, help="of the intervals (default 0.95)"
        )
    for name in ("fit", "means", "table"):
        parsers[name].add_argument(
            "--cov",
            choices=["fisher", "observed", "cr0", "cr2", "kr", "jackknife"],
            help="the standard errors; kr is Kenward-Roger, and needs --reml",
        )
    parsers["correlogram"].add_argument(
        "--scale",
        choices=["latent", "observed"],
        help="of a copula's correlations (default latent)",
    )
    add = parsers["fit"].add_argument
    add("--reml", action="store_true", help="use restricted maximum likelihood")
    add(
        "--profile",
        action="store_true",
        default=None,
        help="profile intervals for sds, correlations and ranges",
    )
    add("--starts", type=int, default=1, metavar="N", help="search from several starts")
    add("--max-iterations", type=int, metavar="N")
    _add_dask(parsers["fit"])
    for name in ("fit", "sample"):
        parsers[name].add_argument(
            "--priors",
            "--prior",
            action="append",
            type=_prior,
            metavar="PRIOR",
            help='such as "sd ~ HalfNormal(20)" or "mean: x ~ Normal(0, 5)", once for each; or '
            "default, or flat",
        )
    add = parsers["sample"].add_argument
    for option in ("draws", "tune", "chains", "cores", "seed"):
        add(f"--{option}", type=int, metavar="N")
    add("--target-accept", type=float, metavar="P")
    add("--sampler", choices=["nutpie", "pymc", "laplace"], default="nutpie")
    add = parsers["sample"].add_argument_group("a flexible covariance").add_argument
    add("--flexible", action="store_true", help="add shrunk terms to the variance and correlation")
    _add_axes(add)
    parsers["demo"].add_argument(
        "--plot", metavar="FILE", help="where to put the picture (default: a temporary folder)"
    )
    _add_compare(parsers["compare"])
    _add_table(parsers["table"])
    add = parsers["correlogram"].add_argument
    add("data", help="a data file, or without --formula, a file written by --save")
    add("--by", required=True, metavar="COLUMN", help="the column whose gaps to show")
    add("--kind", choices=["products", "gamma"], default="products")
    add("--bins", type=float, nargs="+", metavar="N", help="a count, or the edges")
    add("--within", metavar="COLUMN", help="keep to pairs that share this column")
    add("--order", metavar="COLUMN", help="the visit, for --kind gamma")
    add("--plot", metavar="FILE.png", help="write the plot, as PNG, SVG or PDF")
    parsers["means"].add_argument("saved", help="a file written by --save")
    add = parsers["predict"].add_argument
    add("saved", help="a file written by --save")
    add("new", help="the rows to predict")
    add("--given", metavar="FILE", help="observed rows of the same clusters, to condition on")
    add("--effects", action="store_true", help="let the fitted groups keep their random effects")
    _add_groups(parsers["predict"], default="population")
    add("--interval", choices=["prediction", "confidence"], default="prediction")
    add("--log-density", action="store_true", help="score each cluster's responses instead")
    add("--output", metavar="FILE.csv", help="write here instead of to standard output")

    _add_search(parsers["search"])
    for name in ("fit", "sample", "search", "correlogram"):
        _add_model(parsers[name])
    for name in ("fit", "sample", "search", "correlogram", "predict"):
        _add_reading(parsers[name])
    for name in ("fit", "sample", "means"):
        _add_means(parsers[name], tests=name != "sample")
    return top
