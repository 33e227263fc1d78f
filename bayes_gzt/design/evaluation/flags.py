"""Logical factors. As in R they have two levels, but where one column serves it is their 0 or 1."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues

from ...core.arrays import Floats
from ..data.columns import pick
from ..language import names
from ..language.functions import PAIR_FUNCTIONS

# An indicator of some pairs, such as `I(gap(t) == 1)`, is a number like `same(g)`.
_OF_PAIRS = re.compile(rf"(?<![\w.])({'|'.join(set(PAIR_FUNCTIONS) - {'cluster_size'})})\(")


def logical_columns(frame: pd.DataFrame, columns: Iterable[str]) -> set[str]:
    """Those of the columns that hold true or false; once cleaned, they look like numbers."""
    return {name for name in columns if pd.api.types.infer_dtype(pick(frame, name)) == "boolean"}


def is_flag(factor: str, computed: bool, logical: Collection[str]) -> bool:
    """Whether a factor is logical; `computed` says that its values are so by their type."""
    column = names.column_of(re.sub(r"^I\((\w+)\)$", r"\1", factor))
    return column in logical or (computed and not _OF_PAIRS.search(factor))


def as_factor(values: Floats) -> FactorValues:
    """Zeros and ones as the levels False and True. A value between them mixes the two."""

    def encoder(*_: object, reduced_rank: bool, **__: object) -> FactorValues:
        columns = values if reduced_rank else {"False": 1 - values, "True": values}
        return FactorValues(columns, kind="numerical", spans_intercept=False)

    return FactorValues(values, kind="categorical", spans_intercept=True, encoder=encoder)


def spans_more(larger: Floats, smaller: Floats) -> bool:
    """Whether one matrix (columns, rows) has a higher rank than another."""

    def rank(matrix: Floats) -> int:
        size = np.linalg.norm(matrix, axis=1, keepdims=True)
        return int(np.linalg.matrix_rank(matrix / np.where(size > 0, size, 1)))

    return len(larger) > len(smaller) and rank(larger) > rank(smaller)
