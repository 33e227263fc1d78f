"""An estimate from a Dask frame, and what it keeps when it leaves the workers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..estimation.shards import shards_of
from ..inference.averages import Averages
from ..inference.description import pair_correlations
from ..inference.errors.uncertainty import Cov
from ..inference.fitted import Fitted
from ..likelihood.likelihood import Likelihood
from .design import ShardedDesign, detached_design
from .uncertainty import ShardedUncertainty, StoredErrors, StoredUncertainty

_EVERY_KIND: tuple[Cov, ...] = ("fisher", "observed", "cr0", "cr2", "kr")
# The pairs that are sampled in each piece, where every pair may have its own correlation.
_MOST_PAIRS = 50_000


class Record(NamedTuple):
    """What a fit keeps in place of its rows. A copy for one use has only the errors."""

    errors: StoredErrors
    averages: Averages | None = None
    correlation_limits: Floats | None = None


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

    def detached(self, *kinds: Cov) -> Self:
        """A copy that needs no worker, and has only these kinds of error."""
        return replace(self, record=Record(self.uncertainty.kept(kinds)))

    def full_record(self) -> Record:
        """All that can be kept."""
        return Record(self.uncertainty.kept(_EVERY_KIND), self.averages, self.correlation_limits)

    def on(self, data: pd.DataFrame, *kinds: Cov) -> "ShardedFitted":
        """A `detached` copy on a design of other clusters, which include the covering sample."""
        design = detached_design(self.design.spec, data, self.design.facts)
        estimate = self.estimate._replace(
            phi=design.to_working @ self.design.to_data @ self.phi, integration=self.integration
        )
        errors = self.uncertainty.kept(kinds) if kinds else StoredErrors({}, np.empty(0), {}, "")
        return ShardedFitted(design, estimate, self.height, Record(errors))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        estimate = self.estimate._replace(integration=self.integration)
        record = self.record or self.full_record()
        return ShardedFitted, (self.design, estimate, self.height, record)
