"""Covariances and degrees of freedom of the whole table: from the workers, or as they were kept."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..design.design import Design
from ..estimation.estimate import Estimate
from ..inference.errors.uncertainty import Cov, Uncertainty
from ..runtime.errors import silenced, warn
from .design import ShardedDesign

_ROBUST: tuple[Cov, ...] = ("cr0", "cr2")
# Keeps a held coefficient, whose direction has no length, from a division by zero.
_TINY = 1e-300
# Unit directions this close differ only by the rounding of a change of coordinates.
_SAME_DIRECTION = 1e-7


class StoredErrors(NamedTuple):
    """What is kept of an `Uncertainty`. Roots are in the data's units."""

    roots: dict[str, Floats]
    slopes: Floats
    df: dict[str, Floats]  # of each coefficient, for the robust kinds
    lone: str  # their warning


class ShardedUncertainty(Uncertainty):
    """The errors of a fit whose rows are on the workers."""

    _design: ShardedDesign

    def kind(self, kind: Cov | None) -> Cov:
        if kind == "jackknife":
            raise ValueError(
                'cov="jackknife" is not supported on a Dask frame, since it refits without each '
                'cluster. With many clusters cov="cr0" gives the same errors.'
            )
        return super().kind(kind)

    def kept(self, kinds: tuple[Cov, ...]) -> StoredErrors:
        """The errors of those kinds that this fit has, and what their degrees of freedom need."""
        to_data = self._design.to_data
        errors = StoredErrors({}, np.empty(0), {}, "")
        self._design.needing_rows("A standard error").sums.shards.check()
        for kind in kinds:
            with suppress(ValueError), silenced():
                errors.roots[kind] = to_data @ self.root(kind)
                if kind in _ROBUST:
                    errors.df[kind] = self.degrees_of_freedom(to_data, kind)
                    errors = errors._replace(lone=self._lone_warning)
        if self._likelihood.linear and "observed" in errors.roots and self.of_mean.any():
            return errors._replace(slopes=self._variance_slopes)
        return errors


class StoredUncertainty(ShardedUncertainty):
    """Errors without rows: those of a saved fit, or of a copy that goes to the workers."""

    def __init__(self, design: Design, estimate: Estimate, errors: StoredErrors) -> None:
        super().__init__(design, estimate)
        self._errors = errors

    def root(self, kind: Cov | None = None) -> Floats:
        kind = self.kind(kind)
        if kind not in self._errors.roots:
            raise ValueError(f'This fit has no cov="{kind}": the fit that was saved had none.')
        if kind in _ROBUST and self._errors.lone:
            warn(self._errors.lone)
        return self._design.to_working @ self._errors.roots[kind]

    @cached_property
    def _variance_slopes(self) -> Floats:
        self.root("observed")
        return self._errors.slopes

    def _robust_df(self, directions: Floats, adjusted: bool) -> Floats:
        coefficients = self._design.to_data[self._mean, self._mean] @ self.mean_root
        coefficients = coefficients / np.maximum(
            np.linalg.norm(coefficients, axis=1, keepdims=True), _TINY
        )
        nearest = np.abs(directions @ coefficients.T).argmax(1)
        gaps = [np.abs(directions + sign * coefficients[nearest]).max(1) for sign in (1, -1)]
        if (np.minimum(*gaps) > _SAME_DIRECTION).any():
            raise ValueError(
                "The robust degrees of freedom of a contrast need the rows, which a result saved "
                "from Dask does not hold. It has those of single coefficients."
            )
        return self._errors.df[_ROBUST[adjusted]][self._mean][nearest]

    def kept(self, kinds: tuple[Cov, ...]) -> StoredErrors:
        """All the errors that were stored, whichever are asked for."""
        return self._errors
