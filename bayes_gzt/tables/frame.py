"""A data frame of results, whose own `to_latex` and `to_markdown` are fit for a paper."""

from typing import Any, Self

import pandas as pd

from . import markup
from .cells import DETAILS, probability
from .grid import Grid
from .panels import Style, alone, panel_of


class _AnyFrame(type):
    """A `Frame` has no data of its own, so pandas' assertions may take any data frame for one."""

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, pd.DataFrame)


class Frame(pd.DataFrame, metaclass=_AnyFrame):
    """With no argument, both methods lay out every column as `tabulate` does.

    With any, they are pandas' own, except that a small p-value is not shown as zero.
    """

    @classmethod
    def of(cls, frame: pd.DataFrame, **attrs: object) -> Self:
        """The same numbers. A table shows their `level`, `quantity` and `notes`, if given."""
        described = cls(frame)
        described.attrs = {**frame.attrs, **attrs}
        return described

    @property
    def _constructor(self) -> type["Frame"]:
        return Frame

    def _laid_out(self) -> Grid:
        style = Style(list(DETAILS))
        return alone(panel_of(self, style), style)

    def to_latex(self, *args: Any, **options: Any) -> Any:
        if not (args or options) and self.columns.is_unique:
            return markup.latex(self._laid_out())
        if "formatters" not in options and "float_format" not in options:
            options["formatters"] = dict.fromkeys(DETAILS["pvalue"], _in_mathematics)
        return super().to_latex(*args, **options)

    def to_markdown(self, *args: Any, **options: Any) -> Any:
        if not (args or options) and self.columns.is_unique:
            return markup.markdown(self._laid_out())
        return super().to_markdown(*args, **options)


def _in_mathematics(pvalue: float) -> str:
    text = probability(pvalue)
    return text and f"${text}$"
