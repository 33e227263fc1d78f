"""What the commands write: progress, JSON, CSV, plots and saved results."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..api import saving
from ..api.fit import Fit
from ..api.posterior import Posterior
from ..api.result import behind
from ..bayes.sampled import Sampled
from ..inference.fitted import Fitted
from ..runtime.atomic import replacing
from ..runtime.errors import choose
from ..sharded.fitted import ShardedFitted
from ..tables.table import Table
from ..tables.table import save as save_tables

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def progress(message: str) -> None:
    """Say what is happening, on standard error."""
    print(f"bayes-gzt: {message}", file=sys.stderr, flush=True)


def save(args: Namespace, result: Fit | Posterior) -> None:
    """Write the file of `--save`, with every warning of the command so far."""
    inferred: Fitted | Sampled = behind(result)  # type: ignore[arg-type, assignment]
    if not isinstance(inferred, ShardedFitted):  # whose file holds no warnings
        inferred = replace(inferred, warnings=tuple(args.warnings))
    saving.save(args.save, inferred)
    progress(f"saved {args.save}")


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _plain((value.reset_index() if any(value.index.names) else value).to_dict("records"))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return None if value is pd.NA or value is pd.NaT else value


def print_json(content: dict[str, Any]) -> None:
    """Strict JSON: tables are lists of records, and NaN and infinity are null."""
    print(json.dumps(_plain(content), indent=2, allow_nan=False, default=str))


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def csv_text(table: pd.DataFrame) -> str:
    """CSV in which names and labels from the data stay text when a spreadsheet opens it."""
    safe = table.apply(lambda c: c if c.dtype.kind in "ifbMm" else c.astype(object).map(_as_text))
    return str(safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n"))


def write_csv(path: str, table: pd.DataFrame) -> None:
    """Write a table, and say so."""
    with replacing(path) as file:
        file.write(csv_text(table).encode())
    progress(f"wrote {path}")


def write_tables(path: str, tables: Sequence[Table]) -> None:
    """Write tables for a paper to one file, and say so."""
    save_tables(path, tables)
    progress(f"wrote {path}")


def plot_format(path: str) -> str:
    """The format that a file's suffix asks for, if it is one that can be written."""
    return choose("plot format", Path(path).suffix[1:].lower(), ("png", "svg", "pdf"))


def plot[T](path: str | None, draw: Callable[..., T]) -> T:
    """What `draw(ax=...)` returns. Its figure is written to the path, if there is one."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    drawn = draw(ax=figure.subplots())
    if path:
        with replacing(path) as file:
            figure.savefig(file, format=plot_format(path), dpi=150)
        progress(f"wrote {path}")
    return drawn
