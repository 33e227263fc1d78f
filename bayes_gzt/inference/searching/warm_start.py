"""Fitting a model by one climb from a similar fit, in place of the many starts of a full fit."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ...core.arrays import Floats, Ints
from ...core.parameters import Block
from ...design.design import Design
from ...estimation import boundary, modes
from ...estimation.estimate import Estimate, estimate
from ...estimation.objective import Objective, Optimum
from ...estimation.refinement import refined
from ...estimation.subspace import Subspace
from ..fitted import Fitted


def _columns(design: Design) -> dict[Block, Floats]:
    """The working columns (k, rows) of each part that has a value for each row."""
    return {**design.likelihood.designs, "variance": design.likelihood.covariance.z}


class Start(NamedTuple):
    """What a fit tells another model of the same rows, or of some of them."""

    theta: pd.Series
    structure: str | None
    # By part, for each row of the frame. Unlike coefficients, these mean the same in any basis.
    predictors: dict[Block, Floats]

    @classmethod
    def of(cls, fitted: Fitted) -> Self:
        """The start that a fit gives."""
        design = fitted.design
        predictors = {
            part: design.on_index(fitted.phi[design.blocks[part]] @ columns)
            for part, columns in _columns(design).items()
        }
        structure = design.formulas["correlation"].structure
        return cls(pd.Series(fitted.theta, design.index), structure, predictors)

    def take(self, rows: Ints) -> Self:
        """The same for some rows of the frame."""
        return self._replace(predictors={part: v[rows] for part, v in self.predictors.items()})

    def points(self, design: Design, default: Floats) -> list[Floats]:
        """Values of φ near the fit. New terms are at zero, and a new structure at its starts."""
        blocks = design.blocks
        fallback = design.to_data @ default
        fallback[blocks.places("correlation", "random")] = 0
        theta = self.theta.reindex(design.index).to_numpy()
        phi = design.to_working @ np.where(np.isnan(theta), fallback, theta)
        for part, columns in _columns(design).items():
            if design.likelihood.ordinary[blocks[part]].all():  # so the columns are orthonormal
                values = self.predictors[part][design.positions]
                phi[blocks[part]] = columns @ values / len(values)
        points = [boundary.lifted(design.likelihood, phi)]
        structure = design.likelihood.covariance.structure
        if structure and design.formulas["correlation"].structure != self.structure:
            for psi in structure.starts():
                points.append(points[0].copy())
                points[-1][blocks["structure"]] = psi
        return points


def _climb(
    design: Design, start: Start, objective: Objective, default: Floats, subspace: Subspace
) -> Optimum:
    best = max([*start.points(design, default), default], key=objective.value)
    return modes.nearby(objective, best, subspace)


def climbed(design: Design, start: Start, reml: bool) -> Fitted:
    """The maximum nearest to a start, with all the checks of a full fit."""
    return Fitted(design, estimate(design, reml=reml, climb=partial(_climb, design, start)))


def accurate(design: Design, first: Estimate) -> Fitted:
    """A fit, with as many points as `Model.fit` would give it."""
    return Fitted(*refined(design, first, lambda finer, theta: estimate(finer, start=theta)))


def fitted_in_full(design: Design, reml: bool) -> Fitted:
    """The fit that `Model.fit` gives."""
    return accurate(design, estimate(design, reml=reml))
