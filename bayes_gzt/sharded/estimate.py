"""A fit of the whole table: the usual search, on sums from the workers."""

from typing import NamedTuple

from ..design.coefficients import Coefficients
from ..estimation import refinement
from ..estimation.estimate import Estimate, estimate
from ..estimation.evidence import Evidence
from ..estimation.objective import Objective, Optimum
from ..estimation.prior import Prior
from ..estimation.subspace import Subspace
from ..runtime.errors import counted, silenced
from . import existence
from .integration import error_of
from .whole import Whole


class _Sharded(Evidence):
    def __init__(self, whole: Whole) -> None:
        super().__init__(whole.design)
        self._whole, self._sums = whole, whole.needing_rows("A fit").sums

    @property
    def points(self) -> int:
        return self._whole.points

    def objective(self, reml: bool, prior: Prior | None, points: int = 0) -> Objective:
        sums = self._sums.using(points) if points else self._sums
        return Objective(self.design.likelihood, reml, prior, sums)

    def check_variance_terms(self) -> None:
        existence.check_variance_terms(self._whole, self._sums)

    def warn_of_thin_data(self) -> None:
        existence.warn_of_thin_data(self._whole)

    def check_separation(self, subspace: Subspace) -> None:
        existence.check_separation(self._whole, self._sums, subspace)

    def check_reml(self, subspace: Subspace) -> None:
        existence.check_reml(self._whole, self._sums, subspace)

    def failure(self, optimum: Optimum) -> str:
        counts = (len(self.design.ids), self._whole.census.n_clusters)
        here, everywhere = (counted(count, "cluster") for count in counts)
        return super().failure(optimum).replace(here, everywhere)


class Options(NamedTuple):
    """Those of `Model.fit` that apply."""

    start: Coefficients | None
    starts: int
    seed: int | None
    fixed: Coefficients | None
    reml: bool
    max_iterations: int


def fit(whole: Whole, options: Options) -> tuple[Whole, Estimate]:
    """As `estimate`, followed by `refined`."""
    found = estimate(whole.design, **options._asdict(), evidence=_Sharded(whole))
    if not whole.points or found.optimizer.failure:
        return whole, found
    error, asked = error_of(whole, found), whole.design.spec.points
    while points := refinement.more_points(error, whole.census.n_obs, asked):
        finer, theta = whole.using(points), whole.design.to_data @ found.phi
        with silenced():
            better = estimate(
                finer.design, start=theta, fixed=options.fixed, evidence=_Sharded(finer)
            )
        if better.optimizer.failure:
            break
        whole, found = finer, refinement.continued(found, better)
        error = error_of(whole, found)
    refinement.warn_of(error)
    return whole, found._replace(integration=error)
