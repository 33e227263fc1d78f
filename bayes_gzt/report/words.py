"""Numbers and names, as a sentence gives them."""

import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

# A number that needs more decimals than this, or is this large, is written with an exponent.
_MOST_DECIMALS = 6
_LARGEST = 1e9
# An interval this narrow beside its estimate is rounding error: the value was held fixed.
_NO_WIDTH = 1e-12
# The further decimals that a number may get, so that it does not round to no difference.
_MORE_FOR_A_SIDE = 5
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


def series(items: Iterable[str], word: str = "and") -> str:
    """Such as "a, b and c"."""
    *earlier, last = items
    return f"{', '.join(earlier)} {word} {last}" if earlier else last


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


def _decimals_for(size: float, digits: int) -> int:
    """The decimals that show so many significant digits of a number."""
    if not (np.isfinite(size) and size):
        return 0
    return digits - 1 - int(np.floor(np.log10(abs(size))))


def number(value: float, digits: int = 3) -> str:
    """A number as text, to so many significant digits."""
    return _written(value, max(_decimals_for(value, digits), 0))


def _worth_reading(estimate: float, lower: float, upper: float, null: float) -> list[int]:
    """The decimals of an estimate and of its limits: two digits of the interval's half width.

    Rounding never hides on which side of `null` a value lies.
    """
    values = [estimate, lower, upper]
    reach = min(abs(estimate - lower), abs(upper - estimate))
    if not (np.isfinite(values).all() and reach > _NO_WIDTH * abs(estimate)):
        return [max(_decimals_for(value, 3), 0) for value in values]
    least = _decimals_for(reach, 2)
    if abs(estimate) < _LARGEST:
        least = max(least, 0)
    choices = range(least, least + _MORE_FOR_A_SIDE + 1)
    return [next((d for d in choices if round(value, d) != null), least) for value in values]


def numbers(estimate: float, lower: float, upper: float, null: float = 0.0) -> list[str]:
    """An estimate and its limits, for a sentence."""
    return list(
        map(_written, (estimate, lower, upper), _worth_reading(estimate, lower, upper, null))
    )


def _shared(decimals: Sequence[int]) -> list[int]:
    """The most that any row of a column needs. A row that needs an exponent keeps its own."""
    most = max((count for count in decimals if 0 <= count <= _MOST_DECIMALS), default=0)
    return [most if 0 <= count <= _MOST_DECIMALS else count for count in decimals]


def column(values: ArrayLike, digits: int = 4) -> list[str]:
    """Numbers with the same decimals: those that show the largest to so many digits, or fewer."""
    values = np.asarray(values, float)
    finite = values[np.isfinite(values)]
    most = max(_decimals_for(np.abs(finite).max(initial=0), digits), 0)
    enough = (d for d in range(most) if (finite.round(d) == finite.round(most)).all())
    decimals = next(enough, most)
    return [_written(value, decimals) for value in values]


def cells(rows: ArrayLike, null: float = 0.0) -> list[list[str]]:
    """Rows of estimate, lower, upper and any standard errors, for a table's columns.

    Each gives its estimate, its interval if it has one, and its errors, all with the same decimals.
    """
    table = np.asarray(rows, float).tolist()
    needed = []
    for estimate, lower, upper, *errors in table:
        decimals = _worth_reading(estimate, lower, upper, null)
        of_errors = [_decimals_for(error, 2) for error in errors]
        needed.append(max(*decimals[1:], *of_errors) if upper > lower else decimals[0])
    texts = []
    for row, count in zip(table, _shared(needed), strict=True):
        centre, low, high, *errors = (_written(value, count) for value in row)
        texts.append([centre, f"{low} to {high}" if row[2] > row[1] else "", *errors])
    return texts


def estimate(
    values: Sequence[float], interval: str, unit: str = "", null: float = 0.0, remark: str = ""
) -> str:
    """An estimate and its unit; then, if it has limits, the `interval` and a remark in brackets."""
    value, lower, upper = values
    if np.isnan(value):
        return "not estimable"
    centre, low, high = numbers(value, lower, upper, null)
    return (
        f"{centre}{unit} ({interval} {low} to {high}{remark})" if upper > lower else centre + unit
    )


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
