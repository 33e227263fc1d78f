"""Choosing one of the tables in a file."""

from collections.abc import Collection

from ...runtime.errors import listed, suggestion
from ..limits import Refused
from ..options import option


def one_of(names: Collection[str], chosen: str | int | None, noun: str, likely: str = "") -> str:
    """The chosen name, or the only one."""
    if not names:
        raise Refused(f"The file has no {noun} with data.")
    if chosen is None and len(names) > 1:
        raise Refused(
            f"The file has more than one {noun}: {listed(names)}. Choose one, as in "
            f"{option('sheet', likely or next(iter(names)))}."
        )
    if chosen is not None and str(chosen) not in names:
        raise Refused(f"The file has no {noun} named {chosen!r}. {suggestion(chosen, names)}")
    return next(iter(names)) if chosen is None else str(chosen)
