"""Fitting a model again, to other responses or to some of its clusters."""

from typing import NamedTuple, Self

from ..core.arrays import Flags, Floats
from ..design.design import Design
from ..estimation import convergence, disagreement, modes
from ..estimation.estimate import Estimate, variance_slopes
from ..estimation.objective import Objective, Optimum
from ..estimation.optimise import MAX_ITERATIONS, maximise
from ..estimation.start import least_squares
from ..estimation.subspace import Subspace
from ..likelihood.likelihood import Likelihood

# Over resamples, a gap G between two maxima varies with an sd of about √(2G). This one is 3.5 sds.
_WITHIN_REACH = 25.0


class Refitter(NamedTuple):
    """A fit as bare arrays. Knots, levels and centres stay those of the original data."""

    likelihood: Likelihood
    phi: Floats
    subspace: Subspace
    reml: bool
    variance_slopes: Flags
    contested: bool  # whether another maximum may be the highest in other data

    @classmethod
    def of(cls, design: Design, estimate: Estimate) -> Self:
        """What a refit needs of a fit."""
        subspace = Subspace.holding(design.units, estimate.fixed)
        gaps = disagreement.gaps(estimate.optimizer.maxima)
        contested = any(gap < _WITHIN_REACH for gap in gaps)
        slopes = variance_slopes(design)
        return cls(design.likelihood, estimate.phi, subspace, estimate.reml, slopes, contested)

    def fit(self, likelihood: Likelihood, explore: bool = False) -> Optimum:
        """Climb from the estimate, or search as the first fit did. A failure raises.

        It searches if asked to `explore`, and if the first fit met another maximum within reach.
        """
        objective = Objective(likelihood, self.reml)
        if self.contested or (explore and likelihood.covariance.composite):
            start = least_squares(likelihood, self.subspace)
            optimum = modes.highest(
                objective, start, self.subspace, self.variance_slopes, MAX_ITERATIONS
            )
        else:
            optimum = maximise(objective, self.phi, self.subspace)
        return convergence.required(likelihood, optimum)
