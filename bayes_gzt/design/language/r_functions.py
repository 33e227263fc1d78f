"""The functions of R that a formula may call, where NumPy's differ in name or in arguments."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..data.columns import as_levels
from . import operators
from .operators import Value, number


class Coded(NamedTuple):
    """What `C(values, contrasts, levels=)` asks for."""

    values: Value
    contrasts: Value = None
    levels: Value = None
    reference: str | None = None  # the level to put first


def factor(x: Value, levels: Value = None, **others: Value) -> Coded:
    """R's `factor`."""
    if others:
        raise TypeError(
            "factor() takes only levels=. Rename levels in the data; for an ordered factor, write "
            "C(x, contr.poly, levels=[...])."
        )
    coded = x if isinstance(x, Coded) else Coded(x)
    return coded if levels is None else coded._replace(levels=levels)


def relevel(x: Value, ref: Value) -> Coded:
    """R's `relevel`, which takes a number as a position; that is too easily misread."""
    if not isinstance(ref, str):
        raise TypeError(f'name the reference level in quotes, as in relevel(x, ref="{ref}").')
    return factor(x)._replace(reference=ref)


def interaction(*columns: Value) -> pd.Series:
    """R's `interaction` with drop=TRUE: a level for each combination that occurs."""
    factors = [as_levels(factor(column).values) for column in columns]
    cells, codes = np.unique([x.codes for x in reversed(factors)], axis=1, return_inverse=True)
    if (cells < 0).any():
        raise TypeError("interaction() has a missing value.")
    texts = [
        x.categories.astype(str)[places] for x, places in zip(factors, cells[::-1], strict=True)
    ]
    labels = [".".join(cell) for cell in zip(*texts, strict=True)]
    if len(set(labels)) < len(labels):
        raise TypeError("two combinations get the same label; rename the levels that hold a '.'.")
    return pd.Series(pd.Categorical.from_codes(codes.ravel(), labels))


def log(x: Value, base: Value = None) -> Value:
    """R's `log`."""
    return np.log(x) if base is None else np.log(number(x)) / np.log(base)


def as_numeric(x: Value) -> Value:
    """R's `as.numeric`, but not for labels, which R would replace by their positions."""
    if isinstance(x, Coded) or np.asarray(x).dtype.kind not in "biuf" or hasattr(x, "cat"):
        raise TypeError("labels have no numeric value. Add the numbers to the data as a column.")
    return x * 1.0


def _summary(function: Callable[[Value], Value], name: str, many: bool = False) -> Value:
    def summary(x: Value, *more: Value) -> float:
        if more and not many:
            raise TypeError(f"{name}() takes one column.")
        values = np.concatenate([np.ravel(as_numeric(part)) for part in (x, *more)])
        return float(function(values))

    return summary


def _quantile(x: Value, probs: Value) -> Value:
    return np.quantile(as_numeric(x), probs)


def _round(x: Value, digits: int = 0) -> Value:
    return np.round(number(x), digits)


ELEMENTWISE: dict[str, Value] = {
    "factor": factor,
    "relevel": relevel,
    "interaction": interaction,
    "log": log,
    "ifelse": operators.ifelse,
    "as_numeric": as_numeric,
    "as_integer": lambda x: np.trunc(as_numeric(x)),
    "as_logical": lambda x: operators.both(x, True),
    "xor": lambda a, b: operators.compare("ne", operators.negation(a), operators.negation(b)),
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "round": _round,
    "c": lambda *values: [item for value in values for item in np.ravel(value).tolist()],
    **{"ceiling": np.ceil, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
    **{name: getattr(np, name) for name in ("floor", "trunc", "sign", "tan", "tanh", "expm1")},
    **{"plogis": special.expit, "qlogis": special.logit},
}

SUMMARIES: dict[str, Value] = {
    **{name: _summary(getattr(np, name), name, many=True) for name in ("min", "max", "sum")},
    **{name: _summary(getattr(np, name), name) for name in ("mean", "median")},
    "sd": _summary(lambda x: np.std(x, ddof=1), "sd"),
    "var": _summary(lambda x: np.var(x, ddof=1), "var"),
    "quantile": _quantile,
}

CONSTANTS = {"pi": np.pi, "Inf": np.inf}
