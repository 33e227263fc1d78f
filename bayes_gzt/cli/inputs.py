"""From arguments to data and models. Only the columns in use are read, and so checked."""

import csv
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..api.model import Model, design_of
from ..api.result import Table
from ..design.data.columns import clean
from ..design.data.given_levels import GivenLevels
from ..design.design import Design
from ..design.language.formula import Formula
from ..design.selection import chronology
from ..design.selection.implied_cluster import groupings
from ..design.selection.usage import parse_parts
from ..design.spec import texts_of
from ..io import table
from ..io.options import Options
from ..io.reshaping import wide
from ..io.spelling.missing import WORDS
from ..report.study import check_units
from ..runtime.atomic import check_writable, locate
from ..runtime.errors import counted, silenced, whole_number
from .arguments import NO_CLUSTER
from .output import progress

_OF_MODEL = ("cluster", "variance", "correlation", "zero", "hurdle", "family", "df", "link")
_OF_ROWS = ("missing", "visits", "weights", "trials", "censored")


def _long_columns(items: list[str]) -> wide.Wanted:
    """Each `--long STEM` or `--long COLUMN=TIME`."""
    wanted: dict[str, float | None] = {}
    for item in items:
        name, equals, time = item.partition("=")
        try:
            wanted[name] = float(time) if equals else None
        except ValueError:
            raise ValueError(f"In --long {item}, the time must be a number.") from None
    return wanted


def _fill(frame: pd.DataFrame, names: Sequence[str], cluster: Sequence[str]) -> None:
    """Fill the cluster's columns first, so that no other value passes to the next cluster."""
    for name in sorted(names, key=lambda name: name not in cluster):
        blank = frame[name].isna().sum()
        frame[name] = (frame if name in cluster else frame.groupby(list(cluster)))[name].ffill()
        progress(f"filled {name!r} down in {counted(blank - frame[name].isna().sum(), 'row')}")


class _Reshaping:
    """What `--long` and `--outcome-name` make of a file with some columns."""

    def __init__(self, args: Namespace, names: list[str], dates: str | None) -> None:
        if not args.long and (args.time_name or args.value_name or args.outcome_name):
            raise ValueError(
                "--time-name, --value-name and --outcome-name name the columns that --long makes; "
                "add it."
            )
        wanted = _long_columns(args.long)
        self._outcome: str | None = args.outcome_name
        self._value: str = args.value_name or "value"
        self._measures = [name for name, time in wanted.items() if time is None and name in names]
        self._stacking = None
        self.offered = names
        if wanted and not (self._outcome and len(self._measures) == len(wanted)):
            value = None if self._outcome else args.value_name
            stacking = wide.stacking_of(names, wanted, args.time_name or "time", value, dates)
            self._stacking = stacking
            self._measures = list(stacking.measures)
            self.offered = [*stacking.kept, stacking.time, *stacking.measures]
        if self._outcome:
            kept = [name for name in self.offered if name not in self._measures]
            self.offered = [*kept, self._outcome, self._value]

    def _sources(self, names: Iterable[str]) -> list[str]:
        if self._outcome:
            made = {self._outcome: [], self._value: self._measures}
            names = [source for name in names for source in made.get(name, [name])]
        return self._stacking.sources(names) if self._stacking else list(names)

    def in_file(self, choice: table.Choice) -> table.Choice:
        """A choice among the `offered` columns, as one among the file's."""
        stacked = [self._value] if self._outcome else []
        choice = choice._replace(columns=[*choice.columns, *stacked])
        return table.Choice(*map(self._sources, choice))

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The long table, whose index says where in the file each row came from."""
        if stacking := self._stacking:
            frame = wide.stack(frame, stacking)
            times = zip(frame.index, frame[stacking.time], strict=True)
            frame.index = pd.Index([f"{line} at {stacking.time} {time}" for line, time in times])
        if self._outcome:
            frame = wide.stack_outcomes(frame, self._measures, self._outcome, self._value)
            outcomes = zip(frame.index, frame[self._outcome], strict=True)
            frame.index = pd.Index([f"{line} for {outcome}" for line, outcome in outcomes])
        return frame


def _read(
    path: str,
    options: Options,
    choose: Callable[[list[str]], table.Choice],
    cluster_among: Callable[[list[str]], Sequence[str]],
    args: Namespace,
) -> pd.DataFrame:
    """The columns that `choose` picks from those that the file has after --fill and --long.

    `cluster_among` finds the cluster's columns among those; none, if only the rows can tell.
    """
    reshaping = None
    cluster: Sequence[str] = ()

    def choose_wide(names: list[str]) -> table.Choice:
        nonlocal reshaping, cluster
        reshaping = _Reshaping(args, names, options.dates)
        choice = reshaping.in_file(choose(reshaping.offered))
        cluster = cluster_among(reshaping.offered)
        if args.fill and not cluster:
            raise ValueError(
                "--fill fills within each cluster, and the random terms have several grouping "
                "factors. Name the cluster with --cluster."
            )
        filled = [*cluster, *args.fill] if args.fill else []
        return choice._replace(columns=list(dict.fromkeys([*choice.columns, *filled])))

    frame = table.read(path, options, choose_wide)
    assert reshaping
    _fill(frame, args.fill, cluster)
    frame = reshaping(frame)
    if cluster and cluster[0] in frame and frame[cluster[0]].dropna().is_unique:
        frame.attrs["names"] = reshaping.offered  # for the advice on wide data
    return frame


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """The options among these that the user set."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, a file that cannot be written or would replace one in use."""
    taken = {locate(path) for path in inputs if path}
    for path in filter(None, outputs):
        target = check_writable(path)
        if target in taken:
            raise ValueError(
                f"Writing {path} would replace a file that this command uses; choose another name."
            )
        taken.add(target)


def _options(args: Namespace) -> Options:
    chosen = given(args, *(field.name for field in fields(Options)))
    if args.delimiter in ("tab", "\\t"):
        chosen["delimiter"] = "\t"
    return Options(**chosen)


def _levels(items: list[str]) -> GivenLevels:
    """Each `--levels COLUMN=ORDER`, where a comma tells a list of labels from a column's name."""
    levels: dict[str, str | list[str]] = {}
    for item in items:
        name, _, order = item.partition("=")
        labels = [label.strip() for label in next(csv.reader([order], skipinitialspace=True), [])]
        if not labels or name.strip() in levels:
            raise ValueError(
                f"Cannot read --levels {item}. Give it once for each column, as in --levels "
                '"visit=Week 6,Month 3" or --levels AVISIT=AVISITN.'
            )
        levels[name.strip()] = labels if len(labels) > 1 else labels[0]
    return levels


def units(args: Namespace, design: Design) -> dict[str, str]:
    """The unit of each column named by `--unit`, checked."""
    if args.unit and not args.report:
        raise ValueError("--unit labels the report; add --report FILE.html.")
    by_column = {}
    for text in args.unit or ():
        name, sign, unit = text.rpartition("=")
        if not sign:
            raise ValueError(f"--unit takes COLUMN=UNIT, such as weight=kg, not {text!r}.")
        by_column[name.strip()] = unit.strip()
    check_units(by_column, [*design.usage.columns, design.response_name])
    return by_column


def wording(args: Namespace) -> dict[str, Any]:
    """The keywords of `tabulate` for `--label` and `--digits`."""
    labels = {}
    for text in args.label or ():
        name, sign, label = text.rpartition("=")  # a term may hold an equals sign
        if not sign:
            raise ValueError(f"--label takes NAME=TEXT, such as t=Week, not {text!r}.")
        labels[name.strip()] = label.strip()
    if args.digits is not None:
        whole_number("--digits", args.digits, least=0)
    return {"labels": labels} | given(args, "digits")


def settings(args: Namespace) -> dict[str, Any]:
    """The keywords of `Model` that the user set."""
    levels = {"levels": _levels(args.levels)} if args.levels else {}
    return levels | given(args, *_OF_MODEL, *_OF_ROWS, "points", "max_dense_size", "max_pairs")


def _texts(args: Namespace) -> dict[str, str | None]:
    return texts_of(args.formula, args.variance, args.correlation, args.zero, args.hurdle)


def _formulas(args: Namespace, names: list[str]) -> list[Formula]:
    """The formula of each part, on a table with these columns."""
    if args.zero is not None and args.hurdle is not None:
        raise ValueError(
            "Give only one of --zero, which mixes in extra zeros, and --hurdle, which models all "
            "the zeros."
        )
    formulas = list(parse_parts(_texts(args), names, ())[1].values())
    if not (args.cluster or any(formula.random for formula in formulas)):
        raise ValueError(f"{NO_CLUSTER.capitalize()}.")
    return formulas


def _cluster_among(args: Namespace, names: list[str]) -> Sequence[str]:
    """The cluster, as far as the arguments show it without the rows."""
    if args.cluster:
        return list(args.cluster)
    groups = groupings(_texts(args), names, ())
    outermost = min(groups, key=len)
    return outermost if all(set(outermost) <= set(group) for group in groups) else ()


def model_on(data: Table, args: Namespace) -> Model:
    """The model of data that have been read. If it chooses the cluster, it says so."""
    built = Model(args.formula, data, **settings(args))
    if not args.cluster:
        cluster = ", ".join(design_of(built).spec.cluster)
        progress(f"the random terms imply the cluster {cluster}; --cluster sets another")
    return built


def model(args: Namespace, numbers: Iterable[str] = (), labels: Iterable[str] = ()) -> Model:
    """The model that the arguments describe. Its data also hold the further columns named."""
    offered: list[str] = []

    def choose(names: list[str]) -> table.Choice:
        offered[:] = names
        as_labels = [*(args.cluster or ()), *labels]
        as_values = list(numbers)
        for name, order in _levels(args.levels).items():
            as_labels.append(name)
            as_values += [order] if isinstance(order, str) else []
        as_labels += filter(None, [args.visits])
        columns = (args.weights or None, args.trials, args.censored)
        as_values += [name for name in columns if isinstance(name, str)]
        for formula in _formulas(args, names):
            label_columns, value_columns = formula.columns_by_use()
            as_labels += label_columns
            as_values += value_columns
        return table.Choice(
            list(dict.fromkeys(as_values + as_labels)), set(as_labels) - set(as_values)
        )

    data = _read(args.data, _options(args), choose, partial(_cluster_among, args), args)
    return model_on(_with_clocks(data, offered, args), args)


def _with_clocks(data: pd.DataFrame, offered: list[str], args: Namespace) -> pd.DataFrame:
    """The data, with the file's other columns that may settle an order of visits left open."""
    cluster = _cluster_among(args, offered)
    text = [name for name in data if name not in cluster and data[name].dtype.kind == "O"]
    unsettled = [name for name in text if chronology.is_open(name, clean(data[name]))]
    unread = [name for name in offered if name not in data]
    clocks = [
        name for name in unread if any(chronology.may_tell_time(name, of) for of in unsettled)
    ]
    if not clocks or args.long or not Path(args.data).expanduser().is_file():  # a pipe is spent
        return data
    try:
        with silenced():
            more = table.read(args.data, _options(args), lambda _: table.Choice(clocks))
    except ValueError:  # a column that the model does not use must not stop the fit
        return data
    return data.assign(**{name: more[name] for name in clocks})


def rows_like(design: Design, path: str, args: Namespace) -> pd.DataFrame:
    """Those of the model's columns that a file has, each read as it was for fitting."""
    trained = {name: design.data[name] for name in design.usage.columns}
    for name, column in trained.items():  # a fit on Dask keeps text as categories
        if column.dtype == "category" and column.cat.categories.inferred_type == "string":
            trained[name] = column.astype(object)
    text = [name for name in trained if pd.api.types.infer_dtype(trained[name]) == "string"]
    numeric = [name for name in trained if trained[name].dtype.kind in "if"]
    # A new cluster or group may have any label, even if the fitted ones were numbers.
    ids = {*design.spec.cluster, *(set(design.usage.covariates) - set(design.usage.valued))}

    def choose(names: list[str]) -> table.Choice:
        wanted = [name for name in names if name in trained]
        return table.Choice(wanted, ids, text, set(numeric) - ids)

    options = _options(args)
    levels = [word for name in text for word in WORDS.intersection(trained[name].unique())]
    options = replace(options, not_na=(*options.not_na, *levels))
    return _read(path, options, choose, lambda _: design.spec.cluster, args)
