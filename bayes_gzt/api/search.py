"""The result of a search for a model."""

import textwrap
from dataclasses import dataclass, field

import pandas as pd

from ..runtime.errors import counted
from .fit import Fit

_WIDTH = 100


@dataclass(frozen=True, eq=False)
class Search:
    """The models that a search tried.

    Attributes
    ----------
    best
        The fit of the model that was chosen.
    table
        The models tried: the chosen one, and then the others by AIC or BIC. `delta` is how far
        each is behind the first in that. After a check on left-out clusters it may be negative,
        and the models that were checked have their `gain` in left-out log-density over the best
        textbook model, with its standard error, `gain_se`.
    method
        How they were chosen: `"exhaustive"` or `"stepwise"` for `Model.search`, and `"staged"`
        or, on large data, `"screened"` for `Model.search_covariance`.
    left_out
        The models that `Model.search_covariance` did not rank, each with its `reason`.
    reason
        Why the first model was chosen, in words.
    """

    best: Fit
    table: pd.DataFrame
    method: str
    left_out: pd.DataFrame = field(default_factory=pd.DataFrame)
    reason: str = ""

    def __repr__(self) -> str:
        title = f"{self.method.capitalize()} search of {counted(len(self.table), 'model')}"
        if len(self.left_out):
            title += f", with {len(self.left_out)} more left out"
        table = self.table.head().round(2).to_string()
        return "\n".join([title, table, *textwrap.wrap(self.reason, _WIDTH)])
