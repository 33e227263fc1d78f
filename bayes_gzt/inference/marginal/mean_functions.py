"""Marginal means as functions of all the coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Floats
from ...core.parameters import Block
from ...design.design import Design
from ...families.base import RowParameters
from ...families.joining.mixed import population as new_groups
from . import scales
from .grid import Cells, Grid
from .inputs import ScaleName, groups_differ, mixed_terms, trial_rows
from .scales import ENDLESS, SAME, Scale

# Central differences in φ, whose units are about one sd, keep eight digits with this step.
_STEP = 1e-4
# So many values of φ share one rule for the effects, which the largest sd among them decides.
_TOGETHER = 100


@dataclass(frozen=True)
class MeanFunction:
    """Each mean is scale(predictor), and the predictor is `matrix` @ φ + `offset`."""

    matrix: Floats  # (rows, k)
    offset: Floats
    scale: Scale = SAME
    bounds: tuple[float, float] = (-np.inf, np.inf)  # for limits that `scale` does not confine

    @property
    def is_linear(self) -> bool:
        """Whether the values are linear in φ."""
        return self.scale.value is SAME.value

    def predictor(self, phi: Floats) -> Floats:
        """The means on the scale where intervals are symmetric: (..., rows) for φ (..., k)."""
        return np.asarray(phi @ self.matrix.T + self.offset)

    def predictor_slopes(self, phi: Floats) -> Floats:
        """The gradients (rows, k) of `predictor`."""
        return self.matrix

    def values(self, phi: Floats) -> Floats:
        """The means: shape (..., rows) for φ (..., k)."""
        return self.scale.value(self.predictor(phi))

    def slopes(self, phi: Floats) -> Floats:
        """The gradients (rows, k) of `values`."""
        stretch = self.scale.slope(self.predictor(phi))
        return np.asarray(stretch[:, None] * self.predictor_slopes(phi))


@dataclass(frozen=True, kw_only=True)
class _Averaged(MeanFunction):
    """Means that depend on more than η: on other parts, or on the effects of new groups.

    The predictor is the link of the mean or, where the link does not apply, the mean itself.
    """

    design: Design
    cells: Cells
    of_response: bool  # or else it is μ, the inverse link of η, that is averaged
    linked: bool

    @property
    def is_linear(self) -> bool:
        return False

    def predictor(self, phi: Floats) -> Floats:
        points = np.atleast_2d(phi)
        # Rows can be taken together only if they share the family's own parameters.
        together = 1 if self.of_response and self.design.blocks.count("family") else _TOGETHER
        batches = (points[first : first + together] for first in range(0, len(points), together))
        means = np.concatenate([self._means(batch) for batch in batches])
        means = means.reshape(*phi.shape[:-1], len(self.offset))
        return self.design.likelihood.link.forward(means) if self.linked else means

    def predictor_slopes(self, phi: Floats) -> Floats:
        steps = np.kron(_STEP * np.eye(len(phi)), [[1], [-1]])
        moved = self.predictor(phi + steps)
        return (moved[::2] - moved[1::2]).T / (2 * _STEP)

    def _means(self, points: Floats) -> Floats:
        """The mean of every row at each φ in turn, for one trial and a weight of 1."""
        likelihood = self.design.likelihood
        coefficients = self.design.blocks.split(points)
        eta = super().predictor(points).ravel()
        predictors = dict.fromkeys(trial_rows(self.design).predictors, 0 * eta)
        for part, columns in self.cells.columns.items():
            predictors[part] = (coefficients[part] @ columns.T).ravel()
        predictors["mean"] = eta
        trials = np.tile(self.cells.trials, len(points))
        rows = RowParameters(predictors, trials, coefficients["family"][0], likelihood.link)

        def mean(moved: RowParameters) -> Floats:
            return likelihood.family.mean(moved) / moved.known if self.of_response else moved.mu

        sds = self._sds(points)
        return new_groups.average(mean, rows, sds) if sds and len(eta) else mean(rows)

    def _sds(self, points: Floats) -> dict[Block, Floats]:
        """The sd that new groups give to each predictor of those rows."""
        likelihood = self.design.likelihood
        if not (likelihood.mixed and self.cells.loadings):
            return {}
        factors = [likelihood.mixed.factors(phi[likelihood.mixed_places]) for phi in points]
        variances: dict[Block, Floats] = {}
        for j, loadings in self.cells.loadings.items():
            part = mixed_terms(self.design)[j].part
            loaded = loadings @ np.array([of_point[j] for of_point in factors])
            variances[part] = variances.get(part, 0.0) + (loaded**2).sum(-1).ravel()
        return {part: np.sqrt(variance) for part, variance in variances.items()}


def _support(design: Design) -> tuple[float, float]:
    """The least and the greatest mean of a response, for one trial."""
    least, most = design.likelihood.family.support(trial_rows(design))
    return float(np.min(least)), float(np.max(most))


def _has_link(design: Design) -> bool:
    """Whether the link applies to any mean that the response can have."""
    family = design.likelihood.family
    link = design.likelihood.link
    if family.labels or family.follows_predictor(link):
        return not family.labels
    with np.errstate(all="ignore"):
        ends = link.forward(np.array(_support(design)))
    return bool((ends == ENDLESS).all())


def _latent_means(design: Design, matrix: Floats, offset: Floats) -> MeanFunction:
    thresholds = design.to_data[design.blocks["family"]]
    note = "The latent scale has its zero at the mean of the thresholds."
    latent = SAME._replace(label=f"latent {design.response_name}", note=note)
    return MeanFunction(matrix - thresholds.mean(0), offset, latent)


def mean_function(
    design: Design, grid: Grid, name: ScaleName, population: bool = False
) -> MeanFunction:
    """The means of a grid's cells on one scale: a typical group's, or the `population` average."""
    family = design.likelihood.family
    grid = grid.on(name, population)
    cells = grid.cells
    matrix = design.blocks.join({"mean": cells.columns["mean"]})
    if family.labels and name == "link":
        if grid.inputs.terms:
            raise ValueError(
                "Averaged over the population, ordered levels have no common latent scale. Use "
                'the scale "response" for expected scores, or predict for the chance of each level.'
            )
        return _latent_means(design, matrix, cells.offset)
    linked = name == "link" or _has_link(design)
    scale = scales.scale_of(design, name, linked)
    if grid.inputs.is_linear:
        return MeanFunction(matrix, cells.offset, scale)
    bounds = (-np.inf, np.inf) if linked else _support(design)
    of_response = name == "response" and not family.follows_predictor(design.likelihood.link)
    return _Averaged(
        *(matrix, cells.offset, scale, bounds),
        design=design,
        cells=cells,
        of_response=of_response,
        linked=linked,
    )


def ratio_scale(design: Design, name: ScaleName = "link", population: bool = False) -> Scale:
    """What turns a difference of the values of `ratio_function` into a ratio."""
    family = design.likelihood.family
    if name == "response" and _has_link(design):
        return scales.ratio_scale(design, name)
    if family.labels and design.blocks.count("variance"):
        raise ValueError(
            "With ordered levels, odds ratios also depend on the terms of variance=. Take "
            "differences, or use predict for the rows that you want."
        )
    if population and groups_differ(design, name) and (family.labels or name == "response"):
        raise ValueError(
            f"With {family.argument}, no one ratio compares population averages. Take differences "
            'on the scale "response", or ratios for a typical group.'
        )
    if not (family.labels or family.is_proportional(design.likelihood.link)):
        remedy = "ratios or differences" if _has_link(design) else "differences"
        raise ValueError(
            f"With {scales.zeros_argument(design) or family.argument} a difference of linear "
            f'predictors is no ratio of means. Take {remedy} on the scale "response".'
        )
    return scales.ratio_scale(design, name)


def ratio_function(design: Design, grid: Grid, name: ScaleName, population: bool) -> MeanFunction:
    """The means on the scale of the link, where a difference stands for a ratio."""
    function = mean_function(design, grid, name if _has_link(design) else "link", population)
    return replace(function, scale=SAME)
