"""From arguments to data and models. Only the columns in use are read, and so checked."""

import csv
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..api.model import Model
from ..design.data.columns import clean
from ..design.data.given_levels import GivenLevels
from ..design.design import Design
from ..design.selection import chronology
from ..design.selection.usage import parse_parts
from ..design.spec import PARTS
from ..io import table
from ..io.options import Options
from ..io.spelling.missing import WORDS
from ..report.study import check_units
from ..runtime.atomic import check_writable
from ..runtime.errors import silenced
from . import reshaping

_OF_MODEL = ("cluster", "variance", "correlation", "family", "df", "link")
_OF_ROWS = ("missing", "visits", "weights", "trials", "censored")


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """The options among these that the user set."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, a file that cannot be written or would replace one in use."""
    taken = {Path(path).expanduser().resolve() for path in inputs if path}
    for path in filter(None, outputs):
        target = check_writable(path)
        if target in taken:
            raise ValueError(
                f"Writing {path} would replace a file that this command uses; choose another name."
            )
        taken.add(target)


def _options(args: Namespace) -> Options:
    chosen = given(args, *(field.name for field in fields(Options)))
    chosen |= {name: tuple(chosen[name]) for name in ("na", "not_na", "text", "numeric")}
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


def settings(args: Namespace) -> dict[str, Any]:
    """The keywords of `Model` that the user set."""
    levels = {"levels": _levels(args.levels)} if args.levels else {}
    return levels | given(args, *_OF_MODEL, *_OF_ROWS, "points", "max_dense_size", "max_pairs")


def model(args: Namespace, numbers: Iterable[str] = (), labels: Iterable[str] = ()) -> Model:
    """The model that the arguments describe. Its data also hold the further columns named."""
    offered: list[str] = []

    def choose(names: list[str]) -> table.Choice:
        offered[:] = names
        as_labels = [*args.cluster, *labels]
        as_values = list(numbers)
        for name, order in _levels(args.levels).items():
            as_labels.append(name)
            as_values += [order] if isinstance(order, str) else []
        as_labels += filter(None, [args.visits])
        columns = (args.weights or None, args.trials, args.censored)
        as_values += [name for name in columns if isinstance(name, str)]
        texts: dict[str, str | None] = {
            part: getattr(args, "formula" if part == "mean" else part) for part in PARTS
        }
        _, formulas = parse_parts(texts, names, ())
        for formula in formulas.values():
            label_columns, value_columns = formula.columns_by_use()
            as_labels += label_columns
            as_values += value_columns
        return table.Choice(
            list(dict.fromkeys(as_values + as_labels)), set(as_labels) - set(as_values)
        )

    data = reshaping.read(args.data, _options(args), choose, args.cluster, args)
    return Model(args.formula, _with_clocks(data, offered, args), **settings(args))


def _with_clocks(data: pd.DataFrame, offered: list[str], args: Namespace) -> pd.DataFrame:
    """The data, with the file's other columns that may settle an order of visits left open."""
    text = [name for name in data if name not in args.cluster and data[name].dtype.kind == "O"]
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
    text = [
        name for name, column in trained.items() if pd.api.types.infer_dtype(column) == "string"
    ]
    numeric = [name for name, column in trained.items() if column.dtype.kind in "if"]

    def choose(names: list[str]) -> table.Choice:
        wanted = [name for name in names if name in trained]
        cluster = design.spec.cluster
        return table.Choice(wanted, cluster, text, set(numeric) - set(cluster))

    options = _options(args)
    levels = [word for name in text for word in WORDS.intersection(trained[name].unique())]
    options = replace(options, not_na=(*options.not_na, *levels))
    return reshaping.read(path, options, choose, design.spec.cluster, args)
