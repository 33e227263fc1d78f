"""An estimate from the whole table, on the small design that stands for it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..estimation.integration import Integration
from ..estimation.objective import Objective
from ..inference.errors.uncertainty import Cov
from ..inference.fitted import Fitted
from . import averages
from .averages import Averages
from .integration import error_of
from .taught import TaughtDesign, quietly
from .uncertainty import Errors, FromShards, Kept
from .whole import Whole

EVERY_KIND: tuple[Cov, ...] = ("fisher", "observed", "cr0", "cr2", "kr")


class Record(NamedTuple):
    """What a fit keeps when it leaves the workers. A copy for one use has only a part."""

    errors: Errors
    averages: Averages | None = None


@dataclass(frozen=True, eq=False, repr=False)
class WholeFitted(Fitted):
    """Whatever a `Fitted` would sum over its design's rows comes from the table instead."""

    design: TaughtDesign
    whole: Whole
    height: float  # the log-likelihood, or the REML criterion
    record: Record | None = None

    @cached_property
    def uncertainty(self) -> FromShards | Kept:
        if self.record:
            return Kept(self.design, self.estimate, self.record.errors)
        return FromShards(self.whole, self.estimate)

    @cached_property
    def objective(self) -> Objective:
        sums = self.whole.needing_rows("A profile").sums
        return Objective(self.design.likelihood, self.estimate.reml, None, sums)

    @cached_property
    def loglik(self) -> float:
        return self.height

    @cached_property
    def integration(self) -> Integration:
        return self.estimate.integration or error_of(self.whole, self.estimate)

    @property
    def _counts(self) -> tuple[int, int]:
        return self.whole.census.n_clusters, self.whole.census.n_obs

    @cached_property
    def averages(self) -> Averages:
        """Over all the rows."""
        return (self.record and self.record.averages) or averages.of(self.whole, self.phi)

    def detached(self, *kinds: Cov) -> "WholeFitted":
        """A copy that needs no worker, and has only these kinds of error."""
        record = Record(self.uncertainty.kept(kinds))
        return WholeFitted(self.design, self.estimate, self.whole, self.height, record)

    def complete(self) -> Record:
        """All that can be kept."""
        return Record(self.uncertainty.kept(EVERY_KIND), self.averages)

    def on(self, data: pd.DataFrame, *kinds: Cov) -> "WholeFitted":
        """The same, `detached`, on a design of other clusters, which include the witnesses."""
        design = quietly(self.design.spec, data, self.design.states)
        estimate = self.estimate._replace(
            phi=design.to_working @ self.design.to_data @ self.phi, integration=self.integration
        )
        errors = self.uncertainty.kept(kinds) if kinds else Errors({}, np.empty(0), {}, "")
        return WholeFitted(design, estimate, self.whole, self.height, Record(errors))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        estimate = self.estimate._replace(integration=self.integration)
        record = self.record or self.complete()
        return WholeFitted, (self.design, estimate, self.whole, self.height, record)
