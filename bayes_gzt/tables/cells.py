"""A frame's numbers as text, under the headings that a journal would give them."""

import math
from collections.abc import Collection
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from .grid import one_line

type Detail = Literal["se", "interval", "statistic", "df", "pvalue"]

# The columns that go with an estimate, if they are asked for.
DETAILS: dict[Detail, tuple[str, ...]] = {
    "se": ("se", "sd"),
    "interval": ("lower", "upper"),
    "statistic": ("statistic",),
    "df": ("df",),
    "pvalue": ("pvalue", "p_greater"),
}
_HEADINGS = {
    "estimate": "Estimate",
    "mean": "Mean",
    "se": "SE",
    "sd": "SD",
    "statistic": "Statistic",
    "df_denominator": "Denominator df",
    "pvalue": "p",
    "p_greater": "P(greater)",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
}
_DECIMALS = {
    **dict.fromkeys(("df", "df_denominator", "loglik", "aic", "bic", "delta"), 1),
    **dict.fromkeys(("ess_bulk", "ess_tail"), 0),
    "statistic": 2,
    "r_hat": 3,
}
_LEAST_PROBABILITY = 0.001
# A number that needs more digits than this, before its point or after, gets an exponent.
_MOST_DIGITS = 8


class Column(NamedTuple):
    """One column of a table, as text."""

    cells: list[str]
    numeric: bool = True
    stacked: str = "{}"  # how a cell is written when it stands under its estimate


def probability(value: float) -> str:
    """A p-value or a probability, which is never shown as 0 or 1."""
    if math.isnan(value):
        return ""
    if value < _LEAST_PROBABILITY:
        return f"<{_LEAST_PROBABILITY}"
    return f">{1 - _LEAST_PROBABILITY}" if value > 1 - _LEAST_PROBABILITY else f"{value:.3f}"


def number(value: float, decimals: int) -> str:
    """A number to so many decimals; empty if it is missing."""
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if decimals > _MOST_DIGITS or abs(value) >= 10**_MOST_DIGITS:
        return f"{value:z.2e}"
    return f"{value:z.{decimals}f}"


def _decimals(size: float, digits: int) -> int:
    """The decimals that were asked for; or if they would hide this size, enough for two digits."""
    if not 0 < size < 10.0**-digits:
        return digits
    return 1 - math.floor(math.log10(size))


def _floats(column: pd.Series) -> list[float]:
    return list(column.to_numpy(float, na_value=np.nan))


def _decimals_by_row(frame: pd.DataFrame, main: str, digits: int) -> list[int]:
    """Each estimate shows its uncertainty, or failing that its own size."""
    estimate, lower, upper = (np.array(_floats(frame[name])) for name in (main, "lower", "upper"))
    with np.errstate(invalid="ignore"):
        margin = np.fmin(np.abs(estimate - lower), np.abs(upper - estimate))
    return [_decimals(size, digits) for size in np.where(margin > 0, margin, np.abs(estimate))]


def _interval(lower: float, upper: float, decimals: int) -> str:
    limits = [number(limit, decimals) for limit in (lower, upper)]
    return f"({', '.join(limit or 'NA' for limit in limits)})" if any(limits) else ""


def _plain(name: str, column: pd.Series, digits: int) -> Column:
    """A column that is not in the units of an estimate."""
    stacked = f"{_HEADINGS.get(name, name).replace('{', '{{').replace('}', '}}')} = {{}}"
    if column.dtype.kind != "f":
        cells = [one_line(value) for value in column.astype(object).where(column.notna(), "")]
        return Column(cells, column.dtype.kind in "iu", stacked)
    values = _floats(column)
    if name in DETAILS["pvalue"]:
        return Column(list(map(probability, values)), stacked=stacked)
    finite = [abs(value) for value in values if math.isfinite(value)]
    decimals = _DECIMALS.get(name, _decimals(max(finite, default=0), digits))
    if name.startswith("df") and all(value.is_integer() for value in finite):
        decimals = 0
    return Column([number(value, decimals) for value in values], stacked=stacked)


def _heading(name: str, frame: pd.DataFrame) -> str:
    if name == "statistic" and "df_denominator" in frame:
        return "F"
    if name == "estimate":
        return str(frame.attrs.get("quantity", _HEADINGS[name]))
    if name == "lower":
        return f"{100 * frame.attrs['level']:g}% CI" if "level" in frame.attrs else "Interval"
    return _HEADINGS.get(name, one_line(name))


def columns_of(frame: pd.DataFrame, show: Collection[Detail], digits: int) -> dict[str, Column]:
    """The columns by heading. Beside estimates with intervals, only the details to `show` stay."""
    frame = frame.rename(columns=str)
    if not frame.columns.is_unique:
        raise ValueError("A table needs a different name for each column. Rename the repeats.")
    numbers = {name for name, column in frame.items() if column.dtype.kind == "f"}
    main = next((name for name in ("estimate", "mean") if name in numbers), None)
    if main is None or not {"lower", "upper"} <= numbers:
        return {
            _heading(name, frame) if name != "lower" else name: _plain(name, frame[name], digits)
            for name in frame.columns
        }
    decimals = _decimals_by_row(frame, main, digits)
    optional = [name for names in DETAILS.values() for name in names]
    others = [name for name in frame.columns if name not in optional]
    after = others.index(main) + 1
    details = [name for detail in show for name in DETAILS[detail] if name in frame]
    columns = {}
    for name in [*others[:after], *details, *others[after:]]:
        if name == "lower":
            limits = (_floats(frame["lower"]), _floats(frame["upper"]))
            columns[_heading(name, frame)] = Column(list(map(_interval, *limits, decimals)))
        elif name in (main, *DETAILS["se"]):
            cells = list(map(number, _floats(frame[name]), decimals))
            columns[_heading(name, frame)] = Column(cells, stacked="{}" if name == main else "({})")
        elif name != "upper":
            columns[_heading(name, frame)] = _plain(name, frame[name], digits)
    return columns
