"""Marginal means as functions of all the coefficients."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...core.arrays import Floats
from ...design.design import Design
from ...families.base import RowParameters
from . import scales
from .grid import Grid
from .scales import SAME, Scale, ScaleName
from .transform import transform_of

# Central differences in φ, whose units are about one sd, keep ten digits with this step.
_STEP = 1e-5


@dataclass(frozen=True)
class MeanFunction:
    """Each estimable mean is `pool` @ scale(matrix @ φ + offset), over its own rows."""

    matrix: Floats  # (means × len(pool), k)
    offset: Floats
    scale: Scale = SAME
    pool: Floats = field(default_factory=lambda: np.ones(1))
    bounds: tuple[float, float] = (-np.inf, np.inf)  # for limits that `scale` does not confine

    @property
    def monotone(self) -> bool:
        """Whether each mean is a monotone function of one linear predictor."""
        return len(self.pool) == 1

    def values(self, phi: Floats) -> Floats:
        """The means before pooling: shape (..., rows) for φ (..., k)."""
        return self.scale.value(phi @ self.matrix.T + self.offset)

    def slopes(self, phi: Floats) -> Floats:
        """The gradients (rows, k) of `values`."""
        return np.asarray(self.scale.slope(self.matrix @ phi + self.offset)[:, None] * self.matrix)


@dataclass(frozen=True, kw_only=True)
class _FamilyMeans(MeanFunction):
    """Means that depend on more than η, as those of counts with extra zeros do."""

    design: Design

    @property
    def monotone(self) -> bool:
        return False

    def rows(self, phi: Floats) -> RowParameters:
        """The parameters of each mean's row, which has one trial and a weight of 1."""
        likelihood = self.design.likelihood
        values = self.design.blocks.split(phi)
        eta = self.matrix @ phi + self.offset
        tau = np.full(len(eta), values["variance"] @ likelihood.covariance.z[:, 0])
        parameters = values["family"]
        return RowParameters(
            {"mean": eta, "variance": tau}, 1 + 0 * eta, parameters, likelihood.link
        )

    def values(self, phi: Floats) -> Floats:
        mean = self.design.likelihood.family.mean
        return np.apply_along_axis(lambda point: mean(self.rows(point)), -1, phi)

    def slopes(self, phi: Floats) -> Floats:
        steps = _STEP * np.eye(len(phi))
        return (self.values(phi + steps) - self.values(phi - steps)).T / (2 * _STEP)


def _family_means(design: Design, matrix: Floats, offset: Floats) -> MeanFunction:
    if design.formulas["variance"].covariates or transform_of(design):
        raise ValueError(
            f"With {design.likelihood.family.argument}, means on the scale of the response are "
            "not given for a variance formula or a transformed response. Compare means on the "
            'scale "link", or use predict for the rows that you want.'
        )
    scale = scales.scale_of(design, "response")
    means = _FamilyMeans(matrix, offset, scale, design=design)
    least, most = design.likelihood.family.support(means.rows(np.zeros(design.blocks.size)))
    return replace(means, bounds=(np.min(least), np.max(most)))


def _check_one_scale(design: Design, what: str) -> None:
    if design.blocks.count("variance"):
        raise ValueError(
            f"With ordered levels, {what} also depend on the terms of variance=. Compare means on "
            'the scale "link", or use predict for the rows that you want.'
        )


def mean_function(design: Design, grid: Grid, name: ScaleName) -> MeanFunction:
    """The estimable means of a grid, on one scale."""
    family = design.likelihood.family
    link = design.likelihood.link
    blocks = design.blocks
    scale = scales.scale_of(design, name)
    scores = family.level_values
    matrix = blocks.join({"mean": grid.matrix[grid.estimable]})
    offset = grid.offset[grid.estimable]
    if not len(scores):
        if name == "response" and not family.follows_predictor(link):
            return _family_means(design, matrix, offset)
        return MeanFunction(matrix, offset, scale)
    thresholds = design.to_data[blocks["family"]]
    response = design.response_name
    if name == "link":
        note = "The latent scale has its zero at the mean of the thresholds."
        latent = SAME._replace(label=f"latent {response}", note=note)
        return MeanFunction(matrix - thresholds.mean(0), offset, latent)
    _check_one_scale(design, "means on the scale of the response")
    # The mean is the highest score, less each step down times the chance of lying below it.
    span = scores[-1] - scores[0]
    scale = Scale(
        lambda eta: scores[-1] - span * link.inverse(-eta),
        lambda eta: span * np.asarray(link.slope(link.inverse(-eta))),
        response,
        f"{scale.note} They are expected scores; the levels count as "
        f"{', '.join(f'{score:g}' for score in scores)}.",
    )
    beyond = (matrix[:, None] - thresholds).reshape(-1, blocks.size)
    offset = np.repeat(offset, len(thresholds))
    pool = np.diff(scores) / span
    return MeanFunction(beyond, offset, scale, pool, (scores[0], scores[-1]))


def ratio_scale(design: Design, name: ScaleName = "link") -> Scale:
    """What turns a difference of means on the scale of the link into a ratio."""
    family = design.likelihood.family
    if family.labels:
        _check_one_scale(design, "odds ratios")
    elif not family.is_proportional(design.likelihood.link):
        raise ValueError(
            f"With {family.argument} a difference of linear predictors is no ratio of means. Take "
            'differences on the scale "response".'
        )
    return scales.ratio_scale(design, name)
