"""The columns that a check looks along."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...core.arrays import Ints
from ...design.data.columns import Column, identifiers, pick
from ...design.design import Design
from ...design.language import names


def named(
    design: Design, frame: pd.DataFrame, columns: str | Iterable[str] | None
) -> dict[str, pd.Series]:
    """The columns of the user's frame that they asked for."""
    listed = isinstance(columns, Iterable) and not isinstance(columns, str)
    wanted = [] if columns is None else list(columns) if listed else [columns]
    if isinstance(columns, pd.DataFrame) or not all(isinstance(name, str) for name in wanted):
        raise TypeError("columns must be the name of a column of the data, or a list of names.")
    found = {name: pick(frame, name) for name in map(str, wanted)}
    for name in found:
        if name in design.usage.response and name not in design.usage.covariates:
            raise ValueError(
                f"{name!r} is the response, and residuals always depend on it. Name a covariate."
            )
        if (name,) == design.spec.cluster:
            raise ValueError(f"{name!r} names the clusters. Name a column that describes them.")
    return found


def of_model(design: Design, columns: Iterable[str], rows: Ints) -> dict[str, Column]:
    """Columns that the model uses, on some of the likelihood's rows."""
    places = design.arrangement.rows[rows]
    return {name: design.scope.values[names.token(name)][places] for name in columns}


def on_rows(design: Design, extra: dict[str, pd.Series], rows: Ints) -> dict[str, Column]:
    """The user's columns and then the model's, with those likeliest to be a time first."""
    found: dict[str, Column] = {}
    for name, series in extra.items():
        values = identifiers(series.iloc[design.positions[rows]])
        labels = isinstance(values, pd.Categorical)
        found[name] = values if labels else np.where(np.isfinite(values), values, np.nan)
    usage, paired = design.usage, design.formulas["correlation"].covariates
    used = dict.fromkeys([*usage.visits, *paired, *usage.covariates, *usage.weights])
    return found | of_model(design, (n for n in used if (n,) != design.spec.cluster), rows)
