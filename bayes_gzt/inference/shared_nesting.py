"""Whether one model's `s()` and `shrink()` terms lie within another's.

With its coefficients integrated out, a term with columns C adds to its part a normal vector whose
covariance is τ² CC'. So the span of C settles nothing. The smaller model is nested if each of its
CC' is a sum of the larger one's, with weights that are not negative. A term that no such sum uses
has a scale of zero under the smaller model, which is a boundary.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..core.arrays import Floats, Ints
from ..core.parameters import Block
from . import nesting
from .fitted import Fitted
from .nesting import IN_SPAN, Orders


class _Term(NamedTuple):
    places: Ints  # of its coefficients, in θ
    scale: float  # NaN unless it is held


def _terms(fitted: Fitted, part: Block) -> list[_Term]:
    """A part's terms, except those whose scale is held at zero."""
    design = fitted.design
    scales = fitted.estimate.fixed[design.blocks["scale"]]
    return [
        _Term(design.blocks.places(part)[term.columns], scale)
        for (owner, term), scale in zip(design.encoder.penalised, scales, strict=True)
        if owner == part and scale != 0
    ]


def _columns(small: Fitted, large: Fitted, orders: Orders, part: Block) -> list[list[Floats]]:
    """For each of two fits, the C of each term, on matching rows or pairs."""
    matching = nesting.matching(small.design, large.design, orders, part)
    columns = []
    for fitted, chosen in zip((small, large), matching, strict=True):
        design = fitted.design
        matrix = nesting.columns(design, part, chosen) @ design.to_working[design.blocks[part]]
        columns.append([matrix[:, term.places] for term in _terms(fitted, part)])
    return columns


def _covariances(columns: list[Floats]) -> Floats:
    """Each CC' as a row, in an orthonormal basis of all the columns, which keeps it small."""
    reduced = np.linalg.qr(np.hstack(columns), mode="r")
    ends = np.cumsum([matrix.shape[1] for matrix in columns])
    return np.array([(matrix @ matrix.T).ravel() for matrix in np.hsplit(reduced, ends[:-1])])


def zero_scales(small: Fitted, large: Fitted, orders: Orders, part: Block) -> int | None:
    """How many of a part's scales the smaller model puts at zero; None if it is not nested."""
    small_scales, large_scales = (
        np.array([term.scale for term in _terms(fitted, part)]) for fitted in (small, large)
    )
    free = np.isnan(large_scales)
    if not len(small_scales):
        return len(free) if free.all() else None
    if not len(large_scales):
        return None
    small_columns, large_columns = _columns(small, large, orders, part)
    inner, outer = np.vsplit(_covariances(small_columns + large_columns), [len(small_scales)])
    small_held = np.nan_to_num(small_scales) ** 2 @ inner
    large_held = np.nan_to_num(large_scales) ** 2 @ outer
    wanted = [(covariance, covariance) for covariance in inner[np.isnan(small_scales)]]
    wanted.append((small_held - large_held, small_held + large_held))
    lengths = np.linalg.norm(outer, axis=1, keepdims=True)
    available = free[:, None] * outer / np.maximum(lengths, np.finfo(float).tiny)
    unused = free.copy()
    for covariance, size in wanted:
        weights, miss = optimize.nnls(available.T, covariance)
        negligible = IN_SPAN * np.linalg.norm(size)
        if miss > negligible:
            return None
        unused &= weights <= negligible
    return int(unused.sum())


def same_effects(small: Fitted, large: Fitted, orders: Orders, phi: Floats) -> Floats:
    """The larger model's shared coefficients that add to each part what the smaller's add at φ.

    They are in the data's units, with NaN for the other entries of θ.
    """
    small_theta = small.design.to_data @ phi
    theta = np.where(large.design.likelihood.ordinary, np.nan, 0.0)
    theta[large.design.blocks["scale"]] = np.nan
    for part in small.design.formulas:
        if _terms(small, part):
            small_places, large_places = (
                np.concatenate([term.places for term in _terms(fitted, part)])
                for fitted in (small, large)
            )
            inner, outer = map(np.hstack, _columns(small, large, orders, part))
            theta[large_places] = np.linalg.lstsq(outer, inner @ small_theta[small_places])[0]
    return theta
