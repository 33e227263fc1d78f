"""Numbers and names, as a sentence gives them."""

import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

# A number that needs more decimals than this, or is this large, is written with an exponent.
_MOST_DECIMALS = 6
_LARGEST = 1e9
# An interval this narrow beside its estimate is rounding error: the value was held fixed.
_NO_WIDTH = 1e-12
# Probabilities are given to three decimals.
_SMALLEST_PROBABILITY = 0.001
_COUNTED = {"second", "minute", "hour", "day", "week", "month", "year", "level"}


def name(text: object) -> str:
    """A name from the data. One that runs from right to left must not reorder its sentence."""
    kinds = {unicodedata.bidirectional(letter) for letter in str(text)}
    return f"\u2068{text}\u2069" if kinds & {"R", "AL", "RLO", "RLE", "RLI"} else str(text)


def label(value: object) -> str:
    """A value from the data. A date loses a time of midnight."""
    if isinstance(value, float):
        return signed(value, ".10g")
    return name(str(value).removesuffix(" 00:00:00"))


def series(items: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    *earlier, last = items
    return f"{', '.join(earlier)} and {last}" if earlier else last


def capital(text: str) -> str:
    """With its first letter a capital. It must not begin with a name."""
    return f"{text[0].upper()}{text[1:]}"


def sentence(text: str) -> str:
    """With a capital and a full stop. It must not begin with a name."""
    return f"{capital(text)}."


def amount(count: str, unit: str) -> str:
    """A number and its unit, which follows a space. Words for time agree with the number."""
    singular = unit.removesuffix("s")
    if singular.strip() not in _COUNTED:
        return count + unit
    return count + singular if count == "1" else f"{count}{singular}s"


def bracketed(unit: str) -> str:
    """A unit that follows a space, as it stands after a title: " (mm)" for " mm"."""
    return f" ({unit[1:]})" if unit else ""


def signed(value: float, spec: str) -> str:
    """A number in the format `spec`, with a true minus sign."""
    return format(value, spec).replace("-", "−")


def _written(value: float, decimals: int) -> str:
    if not np.isfinite(value):
        return "" if np.isnan(value) else "−∞" if value < 0 else "∞"
    if value and (decimals > _MOST_DECIMALS or abs(value) >= _LARGEST):
        digits = np.clip(decimals + int(np.floor(np.log10(abs(value)))), 1, 12)
        return signed(value, f".{digits}e")
    return signed(round(value, decimals), f"z,.{np.clip(decimals, 0, _MOST_DECIMALS)}f")


def number(value: float, digits: int = 3) -> str:
    """A number as text, to so many significant digits."""
    size = abs(value) if np.isfinite(value) and value else 10.0**digits
    return _written(value, max(digits - 1 - int(np.floor(np.log10(size))), 0))


def numbers(estimate: float, lower: float, upper: float, null: float = 0.0) -> list[str]:
    """An estimate and its limits, to the digits that the interval's width makes worth reading.

    Rounding never hides on which side of `null` a value lies.
    """
    values = [estimate, lower, upper]
    reach = min(abs(estimate - lower), abs(upper - estimate))
    if not (np.isfinite(values).all() and reach > _NO_WIDTH * abs(estimate)):
        return [number(value) for value in values]
    decimals = 1 - int(np.floor(np.log10(reach)))
    decimals = max(decimals, 0) if abs(estimate) < _LARGEST else decimals

    def rounded(value: float) -> str:
        enough = (d for d in range(decimals, decimals + 6) if round(value, d) != null)
        return _written(value, next(enough, decimals))

    return [rounded(value) for value in values]


def cells(values: Sequence[float], null: float = 0.0) -> list[str]:
    """From an estimate and its limits: the estimate as text, and its interval if it has one."""
    estimate, lower, upper = values
    centre, low, high = numbers(estimate, lower, upper, null)
    return [centre, f"{low} to {high}" if upper > lower else ""]


def estimate(
    values: Sequence[float], interval: str, unit: str = "", null: float = 0.0, remark: str = ""
) -> str:
    """An estimate and its unit; then, if it has limits, the `interval` and a remark in brackets."""
    centre, span = cells(values, null)
    return f"{centre}{unit} ({interval} {span}{remark})" if span else centre + unit


def probability(value: float) -> str:
    """To three decimals, but never 0 or 1."""
    if np.isnan(value):
        return ""
    if value < _SMALLEST_PROBABILITY:
        return "< 0.001"
    return "> 0.999" if value > 1 - _SMALLEST_PROBABILITY else f"{value:.3f}"


def p_equals(value: float) -> str:
    """Such as "p = 0.156" or "p < 0.001"."""
    text = probability(value)
    return f"p = {text}" if text[0].isdigit() else f"p {text}"
