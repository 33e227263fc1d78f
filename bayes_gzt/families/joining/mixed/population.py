"""Averages over the effects of new groups, for each row on its own.

Terms of different parts are independent, so each predictor of a row is normal by itself. The
trapezoid rule integrates over those: unlike Gauss's, it stays accurate when a large sd makes the
response nearly a step function of the effect.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import special

from ....core.arrays import Floats
from ....core.parameters import Block
from ...base import Family, RowParameters
from ..base import Moments

# The widest step, in sds of the effect and in the predictor's own unit. Errors are near 1e-7.
_STEP_IN_SDS = 0.8
_STEP_IN_UNITS = 0.6
# The sds that the rule covers. Under a log link, a variance has its weight further out.
_REACH = 5.6
_MOST_NODES = 801
_MOST_VALUES = 200_000


def predictor_sds(at: Moments) -> dict[Block, Floats]:
    """For each part of a row that has effects in `at.mixed`, the sd (N,) of what they add."""
    if at.mixed is None:
        return {}
    random = at.mixed.terms.random
    variances: dict[Block, Floats] = {}
    for term, factor in zip(random.terms, random.factors(at.mixed.values), strict=True):
        if term.part != "correlation":
            added = ((factor.T @ term.values) ** 2).sum(0)
            variances[term.part] = variances.get(term.part, 0.0) + added
    return {part: np.sqrt(variance) for part, variance in variances.items()}


def _axis(part: Block, sd: Floats, rows: RowParameters) -> Floats:
    """Standard normal nodes for one predictor."""
    in_units = part == "mean" and rows.link.identity
    largest = float(np.max(sd * np.exp(-rows.log_dispersion / 2) if in_units else sd, initial=0))
    grows = part == "variance" or (part == "mean" and rows.link.name == "log")
    reach = _REACH + 2 * largest * grows
    step = min(_STEP_IN_SDS, _STEP_IN_UNITS / max(largest, _STEP_IN_UNITS))
    return np.linspace(-reach, reach, min(2 * int(np.ceil(reach / step)) + 1, _MOST_NODES))


def average(
    function: Callable[[RowParameters], Floats], rows: RowParameters, sds: dict[Block, Floats]
) -> Floats:
    """The mean (..., N) of a function of rows, whose predictors vary with these sds.

    The function is given the rows several times over, end to end.
    """
    size = len(rows.predictor)
    nodes = np.array(list(product(*(_axis(part, sd, rows) for part, sd in sds.items()))))
    weights = special.softmax(-(nodes**2).sum(1) / 2)
    pieces = min(1 + len(nodes) * size // _MOST_VALUES, len(nodes))
    total: Floats | float = 0.0
    for piece in np.array_split(np.arange(len(nodes)), pieces):
        repeated = rows.take(np.tile(np.arange(size), len(piece)))
        moved = {
            part: repeated.predictors[part] + np.outer(nodes[piece, axis], sd).ravel()
            for axis, (part, sd) in enumerate(sds.items())
        }
        values = function(replace(repeated, predictors={**repeated.predictors, **moved}))
        total += weights[piece] @ values.reshape(*values.shape[:-1], len(piece), size)
    return np.asarray(total)


def mean_and_variance(
    family: Family, rows: RowParameters, sds: dict[Block, Floats]
) -> tuple[Floats, Floats]:
    """Those of each response, over the effects as well."""
    typical = family.mean(rows)

    def moments(moved: RowParameters) -> Floats:
        mean, variance = family.mean_and_variance(moved)
        change = mean - np.resize(typical, len(mean))
        return np.array([change, variance + change**2])

    change, square = average(moments, rows, sds)
    return typical + change, square - change**2
