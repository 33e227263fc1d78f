"""Marginal means as functions of all the coefficients, which for ordered levels have thresholds."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...design.design import Design
from ...families.ordinal import Ordinal
from . import scales
from .grid import Grid
from .scales import SAME, Scale, ScaleName


class MeanFunction(NamedTuple):
    """Each estimable mean is `pool` @ scale(matrix @ φ + offset), over its own rows."""

    matrix: Floats  # (means × len(pool), k)
    offset: Floats
    pool: Floats
    scale: Scale
    bounds: tuple[float, float] = (-np.inf, np.inf)  # for limits that `scale` does not confine


def _scores(design: Design) -> Floats | None:
    """The value of each level, if thresholds between levels stand for the mean's intercept."""
    family = design.likelihood.family
    return family.values if isinstance(family, Ordinal) else None


def _check_one_scale(design: Design, what: str) -> None:
    if design.blocks.count("variance"):
        raise ValueError(
            f"With ordered levels, {what} also depend on the terms of variance=. Compare means on "
            'the scale "link", or use predict for the rows that you want.'
        )


def mean_function(design: Design, grid: Grid, name: ScaleName) -> MeanFunction:
    """The estimable means of a grid, on one scale."""
    scale, scores, blocks = scales.scale_of(design, name), _scores(design), design.blocks
    matrix, offset = blocks.join({"mean": grid.matrix[grid.estimable]}), grid.offset[grid.estimable]
    if scores is None:
        return MeanFunction(matrix, offset, np.ones(1), scale)
    thresholds, response = design.to_data[blocks["family"]], design.response_name
    if name == "link":
        note = "The latent scale has its zero at the mean of the thresholds."
        latent = SAME._replace(label=f"latent {response}", note=note)
        return MeanFunction(matrix - thresholds.mean(0), offset, np.ones(1), latent)
    _check_one_scale(design, "means on the scale of the response")
    # The mean is the highest score, less each step down times the chance of lying below it.
    link, span = design.likelihood.link, scores[-1] - scores[0]
    scale = Scale(
        lambda eta: scores[-1] - span * link.inverse(-eta),
        lambda eta: span * np.asarray(link.slope(link.inverse(-eta))),
        response,
        f"{scale.note} They are expected scores; the levels count as "
        f"{', '.join(f'{score:g}' for score in scores)}.",
    )
    beyond = (matrix[:, None] - thresholds).reshape(-1, blocks.size)
    offset, pool = np.repeat(offset, len(thresholds)), np.diff(scores) / span
    return MeanFunction(beyond, offset, pool, scale, (scores[0], scores[-1]))


def ratio_scale(design: Design, name: ScaleName = "link") -> Scale:
    """What turns a difference of means on the scale of the link into a ratio."""
    if _scores(design) is not None:
        _check_one_scale(design, "odds ratios")
    return scales.ratio_scale(design, name)
