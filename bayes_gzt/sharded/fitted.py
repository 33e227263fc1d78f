"""An estimate from a Dask frame, and what it keeps when it leaves the workers."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..design.design import Design
from ..estimation.estimate import Estimate
from ..estimation.shards import shards_of
from ..inference.averages import Averages
from ..inference.description import pair_correlations
from ..inference.dispersion import Excess
from ..inference.errors.uncertainty import Cov, Uncertainty
from ..inference.fitted import Fitted
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import silenced, warn
from .design import ShardedDesign, detached_design

_EVERY_KIND: tuple[Cov, ...] = ("fisher", "observed", "cr0", "cr2", "kr")
# The pairs that are sampled in each piece, where every pair may have its own correlation.
_MOST_PAIRS = 50_000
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
    warning: str  # that comes with those kinds, or with any kind if there are shared terms
    # For `s()` and `shrink()`: see `wide_root` and `term_tests`.
    wide_roots: Mapping[str, Floats] = {}
    tests: Mapping[str, Floats] = {}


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
                    errors = errors._replace(warning=self._lone_warning)
        if self._likelihood.shared:
            errors = errors._replace(warning=self._overlap_warning)
        if self._likelihood.linear and "observed" in errors.roots and self.of_mean.any():
            return errors._replace(slopes=self._variance_slopes)
        return errors

    def kept_with_terms(self, kinds: tuple[Cov, ...]) -> StoredErrors:
        """Those, and what the bands and tests of any shared terms need, which takes more passes."""
        errors = self.kept(kinds)
        if not self._likelihood.shared:
            return errors
        kinds = tuple(kind for kind in kinds if kind in errors.roots)
        with silenced():
            return errors._replace(
                wide_roots={kind: self._design.to_data @ self.wide_root(kind) for kind in kinds},
                tests={kind: self.term_tests(kind) for kind in kinds},
            )


class StoredUncertainty(ShardedUncertainty):
    """Errors without rows: those of a saved fit, or of a copy that goes to the workers."""

    def __init__(self, design: Design, estimate: Estimate, errors: StoredErrors) -> None:
        super().__init__(design, estimate)
        self._errors = errors

    def root(self, kind: Cov | None = None) -> Floats:
        kind = self.kind(kind)
        if kind not in self._errors.roots:
            raise ValueError(f'This fit has no cov="{kind}": the fit that was saved had none.')
        if self._errors.warning and (kind in _ROBUST or self._likelihood.shared):
            warn(self._errors.warning)
        return self._design.to_working @ self._errors.roots[kind]

    def wide_root(self, kind: Cov | None) -> Floats:
        root = self.root(kind)
        if not self._likelihood.shared:
            return root
        return self._design.to_working @ self._errors.wide_roots[self.kind(kind)]

    def term_tests(self, kind: Cov | None) -> Floats:
        unknown = np.full((self._design.blocks.count("scale"), 3), np.nan)
        return self._errors.tests.get(self.kind(kind), unknown)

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

    kept_with_terms = kept


class Record(NamedTuple):
    """What a fit keeps in place of its rows. A copy for one use has only the errors."""

    errors: StoredErrors
    averages: Averages | None = None
    correlation_limits: Floats | None = None
    excess: Excess | None = None  # of the whole sample; a file's few clusters are the extremes


def _limits(*arrays: Floats) -> Floats:
    """The least value and the greatest; empty if there is none."""
    values = np.concatenate(arrays)
    return np.array([values.min(), values.max()]) if len(values) else values


def _correlation_limits(piece: Likelihood, phi: Floats) -> Floats:
    if piece.layout.full_sizes.max() == 1:
        return np.zeros(0)
    return _limits(pair_correlations(piece, phi, _MOST_PAIRS)[0])


@dataclass(frozen=True, eq=False, repr=False)
class ShardedFitted(Fitted):
    """With a `record`, it answers from that, and needs no worker."""

    design: ShardedDesign
    height: float  # the log-likelihood, or the REML criterion
    record: Record | None = None

    @cached_property
    def uncertainty(self) -> ShardedUncertainty:
        if self.record:
            return StoredUncertainty(self.design, self.estimate, self.record.errors)
        return ShardedUncertainty(self.design, self.estimate)

    @cached_property
    def loglik(self) -> float:
        return self.height

    @cached_property
    def averages(self) -> Averages:
        if self.record and self.record.averages:
            return self.record.averages
        return Averages.of(self.design, self.phi[self.design.blocks["variance"]])

    @cached_property
    def correlation_limits(self) -> Floats:
        if self.record and self.record.correlation_limits is not None:
            return self.record.correlation_limits
        if not self.design.correlated:
            return np.zeros(0)
        return shards_of(self.design).reduce(_limits, _correlation_limits, self.phi)

    @cached_property
    def excess(self) -> Excess | None:
        return (self.record and self.record.excess) or super().excess

    def detached(self, *kinds: Cov) -> Self:
        """A copy that needs no worker, and has only these kinds of error."""
        return replace(self, record=Record(self.uncertainty.kept(kinds)))

    def full_record(self) -> Record:
        """All that can be kept."""
        errors = self.uncertainty.kept_with_terms(_EVERY_KIND)
        return Record(errors, self.averages, self.correlation_limits, self.excess)

    def on(self, data: pd.DataFrame, *kinds: Cov) -> "ShardedFitted":
        """A `detached` copy on a design of other clusters, which include the covering sample."""
        design = detached_design(self.design.spec, data, self.design.facts)
        estimate = self.estimate._replace(
            phi=design.to_working @ self.design.to_data @ self.phi, integration=self.integration
        )
        errors = (
            self.uncertainty.kept_with_terms(kinds)
            if kinds
            else StoredErrors({}, np.empty(0), {}, "")
        )
        return ShardedFitted(design, estimate, self.height, Record(errors))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        estimate = self.estimate._replace(integration=self.integration)
        record = self.record or self.full_record()
        return ShardedFitted, (self.design, estimate, self.height, record)
