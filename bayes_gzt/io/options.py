"""The options of `read_table`, and how messages name them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args

from ..runtime.errors import choose, whole_number

Mark = Literal[".", ","]
Order = Literal["dmy", "mdy", "ymd"]
Case = Literal["merge", "keep"]
Clock = Literal["h:m", "m:s"]

MAX_BYTES = 2_000_000_000
MAX_COLUMNS = 20_000

_LISTS = ("na", "not_na", "text", "numeric")
_CHOICES = {"decimal": Mark, "dates": Order, "case": Case, "clock": Clock}
_LEAST = {"header_rows": 1, "footer": 0, "max_bytes": 1, "max_columns": 1}


def as_texts(given: str | float | Iterable[str | float]) -> tuple[str, ...]:
    """One name or code, or several, as a tuple of text."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return (str(given),)


def _check_delimiter(delimiter: str | None) -> None:
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    if delimiter in ('"', "\n", "\r"):
        raise ValueError(f"{delimiter!r} cannot be the delimiter.")


@dataclass(frozen=True)
class Options:
    """See `read_table`."""

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header: int | Literal[False] | None = None
    decimal: Mark | None = None
    dates: Order | None = None
    case: Case | None = None
    na: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    not_na: tuple[str, ...] = ()
    clock: Clock | None = None
    header_rows: int | None = None
    footer: int | None = None
    row_names: bool | None = None
    max_bytes: int = MAX_BYTES
    max_columns: int = MAX_COLUMNS

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in _LISTS:
                object.__setattr__(self, name, as_texts(value))
            elif name in _CHOICES and value is not None:
                choose(name, value, get_args(_CHOICES[name]))
            elif name in _LEAST and (value is not None or name.startswith("max")):
                whole_number(name, value, _LEAST[name])
        if self.header is not None and self.header is not False:
            whole_number("header", self.header)
        if self.header is False and self.header_rows is not None:
            raise ValueError("A file without a header has no header_rows; leave out one option.")
        if self.row_names is not None and not isinstance(self.row_names, bool):
            raise ValueError(f"row_names must be True or False, not {self.row_names!r}.")
        _check_delimiter(self.delimiter)
        if both := set(self.text) & set(self.numeric):
            raise ValueError(f"Column {min(both)!r} is named in both text and numeric; choose one.")


def option(name: str, value: object) -> str:
    """An option as Python and the command line write it."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    return f"{name}={value!r} (--{flag} {value!r})"
