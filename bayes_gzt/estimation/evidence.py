"""The steps of a fit that read every row."""

from ..design.design import Design
from ..runtime.errors import counted
from . import convergence, existence, identification
from .objective import Objective, Optimum
from .prior import Prior
from .shards import shards_of
from .subspace import Subspace


class Evidence:
    """The objective and the checks of one design, wherever its rows lie."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._shards = shards_of(design, "A fit")

    @property
    def points(self) -> int:
        """See `Likelihood.points`."""
        return self._shards.points

    def objective(self, reml: bool, prior: Prior | None, points: int = 0) -> Objective:
        """What to maximise, if asked with other points than the design's."""
        likelihood = self.design.likelihood
        likelihood = likelihood.using(points) if points else likelihood
        return Objective(likelihood, reml, prior, self._shards.quick_sums(points))

    def check_variance_terms(self) -> None:
        """Refuse a row with a variance of its own."""
        existence.check_variance_terms(self.design)

    def warn_of_thin_data(self) -> None:
        """Warn where a fit may exist but rests on too little."""
        existence.warn_of_thin_data(self.design)

    def check_separation(self, subspace: Subspace) -> None:
        """Refuse terms that predict some responses perfectly."""
        existence.check_separation(self.design, subspace)

    def check_reml(self, subspace: Subspace) -> None:
        """Refuse a parameter that the mean absorbs."""
        identification.check_reml(self.design, subspace)

    def failure(self, optimum: Optimum) -> str:
        """Why the search has not converged; empty if it has."""
        reason = convergence.failure(self.design.likelihood, optimum, self.design)
        in_design = counted(len(self.design.likelihood.layout.sizes), "cluster")
        return reason.replace(in_design, counted(self._shards.n_clusters, "cluster"))
