"""What the mean formula says of each column, as comparisons that do not depend on its coding.

Two rows that differ in one column are compared on the scale of the link. There every other column
cancels, except those that share a term with it, so a comparison is made at each of their levels.
"""

from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..design.language import names
from ..inference.marginal.mean_errors import Combinations
from ..inference.marginal.mean_functions import MeanFunction
from ..inference.marginal.scales import Scale
from .study import Study
from .variables import FEW, Variable

# The most comparisons of one column.
MOST = 48

type Setting = dict[Variable, int]


class Comparison(NamedTuple):
    """One level against the reference, or one step along a straight line."""

    level: int
    where: Setting
    values: Floats  # estimate, lower and upper


class Effect(NamedTuple):
    """All the comparisons of one column."""

    column: Variable
    reference: int
    step: float | None  # of a straight line
    comparisons: list[Comparison]
    complete: bool  # whether they cover every level
    change: Floats | None  # if one comparison is made in two places, the second against the first


def is_straight(study: Study, one: Variable) -> bool:
    """Whether the linear predictor is a straight line in a column, given the others."""
    predictors, formula = study.predictors, study.predictors.formula
    codes = {c for c in (*formula.factors, *formula.offsets) if one.name in names.columns_in(c)}
    if study.is_factor(one) or any(len(codes.intersection(term)) > 1 for term in formula.terms):
        return False
    x = np.asarray(predictors.rows.values[names.token(one.name)], float)
    x = x - x.mean()
    for code in codes:
        if code not in predictors.numbers or len(names.columns_in(code)) > 1:
            return False
        centred = predictors.numbers[code] - predictors.numbers[code].mean(1, keepdims=True)
        if (
            np.abs(centred - np.outer(centred @ x / (x @ x), x)).max()
            > 1e-7 * np.abs(centred).max()
        ):
            return False
    return True


def _bands(study: Study, one: Variable) -> list[int]:
    """If the formula cuts a number into a few bands, the median level of each."""
    design = study.design
    order = (np.cumsum(design.selection.observed) - 1)[design.arrangement.rows]
    for code, labels in study.predictors.labels.items():
        if names.columns_in(code) == [one.name] and 1 < len(labels.categories) <= FEW:
            each = (one.place[labels.codes[order] == band] for band in np.unique(labels.codes))
            return sorted(int(np.quantile(own, 0.5, method="lower")) for own in each)
    return []


def _step(one: Variable) -> float:
    """One unit, unless that is tiny or huge beside the column's range."""
    span = np.ptp(one.at)
    return 1.0 if 1.5 <= span <= 200 else float(10 ** np.floor(np.log10(span / 2)))


def _places(study: Study, one: Variable, each: int) -> tuple[list[Setting], bool]:
    """The levels of its partners at which to make `each` comparisons, and whether they are all."""
    partners = study.partners(one)
    partners.sort(key=lambda other: (other is not study.visit, other is not study.group))
    levels = [study.in_order(p) if study.is_factor(p) else list(p.ends) for p in partners]
    complete = True
    for i in reversed(range(1, len(partners))):
        factor = study.is_factor(partners[i])
        if not factor or each * prod(map(len, levels)) > MOST:
            levels[i], complete = [partners[i].typical], complete and not factor
    return [dict(zip(partners, at, strict=True)) for at in product(*levels)], complete


def effect(study: Study, one: Variable, scale: Scale) -> Effect:
    """The comparisons of a column, taken through `scale`."""
    (reference, high), step, weight = one.ends, None, 1.0
    if study.is_factor(one):
        reference = study.reference(one)
        levels = [level for level in study.in_order(one) if level != reference]
    elif is_straight(study, one):
        levels, step = [high], _step(one)
        weight = step / (one.at[high] - one.at[reference])
    elif bands := _bands(study, one):
        reference, *levels = bands
    else:
        levels = [*[one.typical] * (reference < one.typical < high), high]
    places, complete = _places(study, one, len(levels))
    wanted = [(level, where) for where in places for level in levels]
    wanted, complete = wanted[:MOST], complete and len(wanted) <= MOST
    settings = [where | {one: at} for level, where in wanted for at in (level, reference)]
    seen = study.predictors.seen(study.rows(settings)).reshape(-1, 2).all(1)
    if not seen.any():
        raise ValueError("No two fitted cells differ in it alone.")
    wanted = [pair for pair, known in zip(wanted, seen, strict=True) if known]
    rows = study.rows(settings).take(np.flatnonzero(np.repeat(seen, 2)))
    weights = np.kron(np.eye(len(wanted)), [weight, -weight]).astype(float)
    if twice := len(levels) == 1 and len(wanted) == 2:
        weights = np.vstack([weights, weights[1] - weights[0]])
    matrix = study.design.blocks.join({"mean": study.design.encoder.columns("mean", rows).T})
    combinations = Combinations(MeanFunction(matrix, study.predictors.offset(rows)), weights, scale)
    found = study.errors.columns(combinations, study.level, None, np.arange(len(weights)))
    values = np.array([found[key] for key in ("estimate", "lower", "upper")]).T
    made = [Comparison(*pair, own) for pair, own in zip(wanted, values, strict=False)]
    return Effect(one, reference, step, made, complete, values[-1] if twice else None)
