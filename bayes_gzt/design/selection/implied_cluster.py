"""The clusters that a model's random terms imply, where `cluster=` is left out."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ...core.arrays import ranks
from ..language import names
from .rows import cluster_codes, complete, scope_of
from .usage import parse_parts

type Columns = tuple[str, ...]


def groupings(
    texts: Mapping[str, str | None], columns: Collection[str], namespace: Collection[str]
) -> dict[Columns, int]:
    """The columns of each grouping factor, with about how many effects one of its groups has."""
    effects: dict[Columns, int] = {}
    for formula in parse_parts(texts, columns, namespace)[1].values():
        for term in formula.random:
            group = tuple(names.columns_in(" ".join(term.group)))
            count = term.effects.intercept + len(term.effects.terms)
            effects[group] = effects.get(group, 0) + count
    effects.pop((), None)
    if not effects:
        raise TypeError(
            "Model() needs cluster=, the column whose values tell independent clusters apart, as "
            'in cluster="id". It may be left out only if a formula has a random term, as (1 | id).'
        )
    return effects


def implied_cluster(effects: Mapping[Columns, int], data: pd.DataFrame) -> Columns:
    """The grouping that leaves the fewest effects to span clusters; or of equals, the finest."""
    if len(effects) == 1:
        return next(iter(effects))
    columns = list(dict.fromkeys(name for group in effects for name in group))
    scope = scope_of(data, columns, columns)
    scope = scope.take(np.flatnonzero(complete(scope, columns)))
    if not scope.size:
        return next(iter(effects))
    codes = {group: cluster_codes(scope, group) for group in effects}
    levels = {group: int(code.max()) + 1 for group, code in codes.items()}

    def cost(cluster: Columns) -> tuple[int, int]:
        spanning = (g for g in effects if ranks(codes[g], codes[cluster]).max() >= levels[g])
        return sum(effects[group] * levels[group] for group in spanning), -levels[cluster]

    return min(effects, key=cost)
