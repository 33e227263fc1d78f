"""Why a table gives no pairs of rows, and what to do about it."""

import re
from collections.abc import Iterable

import pandas as pd

from ...io.reshaping.stems import repeated
from ...runtime.errors import counted, listed
from ..spec import Spec
from .rows import Selection


def reshaping(names: Iterable[str], used: Iterable[str] = ()) -> str:
    """How to reshape a table whose names suggest wide data; empty for any other table."""
    groups = repeated(names)
    used = set(used)
    if not groups:
        return ""
    stem = max(groups, key=lambda stem: (bool(used & set(groups[stem])), len(groups[stem])))
    wanted = stem.text or "time"  # names that are only a date have no stem
    return (
        f"If {listed(groups[stem], 4)} are repeated measurements, the data are wide: reshape them "
        f"with bayes_gzt.to_long(data, {wanted!r}) (--long {wanted!r}), which gives the "
        f"columns 'time' and {stem.measure or 'value'!r}."
    )


def _filling(data: pd.DataFrame, spec: Spec, lacking: Iterable[str]) -> str:
    """How to fill the columns that have a value only once in each cluster."""
    cluster = list(spec.cluster)
    filled = data[cluster].replace(r"^\s*$", None, regex=True).ffill()
    keys = [filled[name].to_numpy() for name in cluster]
    left = spec.formula.partition("~")[0]
    steps = {}
    for name in lacking:
        if name in cluster:
            steps[name] = f"data[{name!r}] = data[{name!r}].ffill()"
        elif re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", left):
            continue  # a response that is missing must stay so
        elif data[name].groupby(keys).nunique().max() == 1:
            steps[name] = f"data[{name!r}] = data.groupby({cluster})[{name!r}].ffill()"
    if not steps:
        return "Check those columns, or leave them out of the model."
    flags = " ".join(f"--fill {name!r}" for name in steps)
    return (
        f"If {listed(steps)} is written only on each cluster's first row, fill it down: "
        f"{'; '.join(steps.values())} ({flags})."
    )


def no_pairs(
    data: pd.DataFrame, spec: Spec, columns: list[str], rows: Selection, random: list[str]
) -> str:
    """The message for clusters of one row each. `random` has the terms at fault, if any are."""
    dropped = len(data) - int(rows.observed.sum())
    blank = max(rows.missing.get(name, 0) for name in spec.cluster)
    # The command line reads only the columns in use, and records the names of the others.
    wide = reshaping(data.attrs.get("names", data.columns), columns)
    repeats = data[list(spec.cluster)].dropna().duplicated().any()
    # A wide table may lack an identifier or two; one that needs filling down lacks many.
    if dropped and (repeats or 4 * blank >= len(data) or (blank and not wide)):
        counts = ", ".join(f"{name!r} in {count:,}" for name, count in rows.missing.items())
        remedy = _filling(data, spec, rows.missing)
        return (
            f"{counted(dropped, 'row')} of {len(data):,} {'was' if dropped == 1 else 'were'} "
            f"dropped for missing values ({counts or 'the response'}), which leaves no pair to "
            f"estimate a correlation from. {remedy}"
        )
    remedy = 'Check the cluster column, or use correlation="~ 0".'
    if random:
        remedy = (
            f"Nothing tells {random[0]} from the residual. Check the cluster column, or remove the "
            'random term and pass correlation="~ 0". If each row has a known variance, as in a '
            'meta-analysis, pass its inverse as weights=, and fit with fixed={"variance": 0}.'
        )
    return (
        "Every cluster has a single row, so there is no pair to estimate a correlation from. "
        + (wide or remedy)
    )
