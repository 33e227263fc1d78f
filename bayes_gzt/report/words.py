"""Numbers and names, as a sentence gives them."""

import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

_MOST_DECIMALS, _LARGEST = 6, 1e9
_COUNTED = {"second", "minute", "hour", "day", "week", "month", "year", "level"}


def name(text: object) -> str:
    """A name from the data. One that runs from right to left must not reorder its sentence."""
    kinds = {unicodedata.bidirectional(letter) for letter in str(text)}
    return f"\u2068{text}\u2069" if kinds & {"R", "AL", "RLO", "RLE", "RLI"} else str(text)


def series(items: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    *rest, last = items
    return f"{', '.join(rest)} and {last}" if rest else last


def capital(text: str) -> str:
    """With its first letter a capital. It must not begin with a name."""
    return f"{text[0].upper()}{text[1:]}"


def sentence(text: str) -> str:
    """With a capital and a full stop. It must not begin with a name."""
    return f"{capital(text)}."


def amount(count: str, unit: str) -> str:
    """A number and its unit, which follows a space. Words for time agree with the number."""
    if (stem := unit.removesuffix("s")).strip() in _COUNTED:
        return f"{count}{stem}{'s' * (count != '1')}"
    return count + unit


def _written(value: float, decimals: int) -> str:
    if not np.isfinite(value):
        return "" if np.isnan(value) else "−∞" if value < 0 else "∞"
    if value and (decimals > _MOST_DECIMALS or abs(value) >= _LARGEST):
        digits = np.clip(decimals + int(np.floor(np.log10(abs(value)))), 1, 12)
        return f"{value:.{digits}e}".replace("-", "−")
    return f"{round(value, decimals):z,.{np.clip(decimals, 0, _MOST_DECIMALS)}f}".replace("-", "−")


def number(value: float, digits: int = 3) -> str:
    """So many significant digits."""
    size = abs(value) if np.isfinite(value) and value else 10.0**digits
    return _written(value, max(digits - 1 - int(np.floor(np.log10(size))), 0))


def numbers(estimate: float, lower: float, upper: float, null: float = 0.0) -> list[str]:
    """An estimate and its limits, to the digits that the interval's width makes worth reading.

    Rounding never hides on which side of `null` a value lies.
    """
    values = [estimate, lower, upper]
    reach = min(abs(estimate - lower), abs(upper - estimate))
    if not (np.isfinite(values).all() and reach > 1e-12 * abs(estimate)):
        return [number(value) for value in values]
    decimals = 1 - int(np.floor(np.log10(reach)))
    decimals = max(decimals, 0) if abs(estimate) < _LARGEST else decimals

    def one(value: float) -> str:
        enough = (d for d in range(decimals, decimals + 6) if round(value, d) != null)
        return _written(value, next(enough, decimals))

    return [one(value) for value in values]


def cells(values: Sequence[float], null: float = 0.0) -> list[str]:
    """From an estimate and its limits: the estimate as text, and its interval if it has one."""
    estimate, lower, upper = values
    centre, low, high = numbers(estimate, lower, upper, null)
    return [centre, f"{low} to {high}" if upper > lower else ""]


def probability(value: float) -> str:
    """To three decimals, but never 0 or 1."""
    if np.isnan(value):
        return ""
    return "< 0.001" if value < 0.001 else "> 0.999" if value > 0.999 else f"{value:.3f}"


def p_equals(value: float) -> str:
    """Such as "p = 0.156" or "p < 0.001"."""
    text = probability(value)
    return f"p = {text}" if text[0].isdigit() else f"p {text}"
