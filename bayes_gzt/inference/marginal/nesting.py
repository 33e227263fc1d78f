"""Factors that are nested in others, such as sites in regions, so that most cells cannot occur."""

from collections.abc import Collection, Mapping

import numpy as np

from ...core.arrays import Flags, Floats, Ints, ranks
from ...design.language import names
from .grid_axes import Axis, fitted_places
from .predictors import Predictors


def nests_of(
    predictors: Predictors, axes: Mapping[str, Axis], averaged: Collection[str]
) -> dict[str, list[str]]:
    """The factors that each factor is nested in, if there are any.

    It is so where each of its levels occurs in one level of the other. For a factor that is
    `averaged` over, it is also so where the formula has it only within the other, as `a/b` has b.
    """
    factors = [name for name, axis in axes.items() if axis.places is not None]
    places = {name: fitted_places(predictors, name) for name in factors}
    terms = [set(names.columns_in(" ".join(term))) for term in predictors.products]

    def is_nested(inner: str, outer: str) -> bool:
        cells = ranks(places[inner], places[outer]).max()
        if cells == places[inner].max() > places[outer].max() > 0:
            return True
        with_inner = [term for term in terms if inner in term]
        only_within = bool(with_inner) and all(outer in term for term in with_inner)
        alone = any(outer in term and inner not in term for term in terms)
        return inner in averaged and only_within and alone

    nests = {inner: [outer for outer in factors if is_nested(inner, outer)] for inner in factors}
    return {inner: outers for inner, outers in nests.items() if outers}


def nested_weights(
    axes: Mapping[str, Axis], inner: str, outers: list[str], places: Mapping[str, Ints]
) -> tuple[Flags, Floats]:
    """Whether some places on the axes are a cell that has rows, and the cells that its nest has."""
    columns = [*outers, inner]
    fitted = np.array([axes[name].places for name in columns])
    filled = np.zeros([len(axes[name].labels) for name in columns], bool)
    filled[tuple(fitted[:, (fitted >= 0).all(0)])] = True
    cell = tuple(places[name] for name in columns)
    return filled[cell], np.maximum(filled.sum(-1), 1.0)[cell[:-1]]
