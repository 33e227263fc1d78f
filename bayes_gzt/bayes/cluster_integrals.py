"""Each cluster's log-likelihood at many draws, where its random effects are its own.

The coordinates w of `effect_coordinates` are nearly standard normal at every draw. So a fixed rule
in w is an adaptive one in the effects, and needs no search for their mode.
"""

from itertools import pairwise

import numpy as np

from ..core.arrays import Floats
from ..core.kernels.solver import EXACT
from ..families.joining.mixed import rules
from ..likelihood.likelihood import Likelihood
from . import drawn_effects
from .effect_coordinates import STEP, evidence
from .kernels.records import zeros
from .kernels.state import State

# With fewer draws, the likelihood's own rule is as quick.
_FEWEST_DRAWS = 20
_FEWEST_POINTS = 5
# With more nodes than this, the likelihood's own rule is quicker.
_MOST_NODES = 400
# A rule serves if the next changes no cluster's value, and not their sum, by more than these.
_CLUSTER_ERROR, _TOTAL_ERROR = 0.005, 0.1


def applies(likelihood: Likelihood, draws: Floats) -> bool:
    """Whether each cluster is one group of every term, and the draws (draws, k) have a spread."""
    mixed = likelihood.mixed
    if not mixed or mixed.spans or any(term.copies > 1 for term in mixed.terms):
        return False
    varied = len(draws) >= _FEWEST_DRAWS and np.ptp(draws, axis=0).all()
    return bool(varied and drawn_effects.only_offsets_move(likelihood))


class ClusterIntegrals:
    """The integrals of a likelihood to which this file `applies`, near some draws of φ."""

    def __init__(self, likelihood: Likelihood, draws: Floats) -> None:
        assert likelihood.mixed
        k = likelihood.size
        points = draws.mean(0) + STEP * draws.std(0) * np.eye(k + 1, k, -1)
        self._errors: list[Exception] = []
        self._state = State.of(likelihood, zeros(k), zeros(k), EXACT)
        of_terms = evidence(likelihood, likelihood.mixed, points)
        self._drawn = drawn_effects.stage(likelihood, of_terms, self._state, self._errors)
        self._width = likelihood.mixed.width
        self._extremes = draws[np.union1d(draws.argmin(0), draws.argmax(0))]

    def __call__(self, phi: Floats, points: int) -> Floats:
        """By a rule with so many points along each axis; NaN after a failure."""
        drawn = self._drawn
        assert drawn.plain
        nodes, log_weights = rules.rule(self._width, points)
        w = drawn.w.reshape(self._width, -1)
        spherical = [term.u.array[:, 0, : term.groups] for term in drawn.terms]
        u = [np.empty((len(log_weights), *own.shape)) for own in spherical]
        units = np.empty((len(log_weights), len(drawn.plain.log)))
        self._state.phi[: len(phi)] = phi
        for i, node in enumerate(nodes.T):
            w[:] = node[:, None]
            units[i] = drawn.plain.log if drawn.stage() > -np.inf else np.nan
            for stored, own in zip(u, spherical, strict=True):
                stored[i] = own
        if self._errors:
            raise self._errors[0]
        log = np.add.reduceat(units, drawn.plain.starts, axis=1) + log_weights[:, None]
        log -= sum((own**2).sum(1) for own in u) / 2
        top = log.max(0)
        values = top + np.log(np.exp(log - top).sum(0)) + drawn.plain.constants
        for term in drawn.terms:
            values += np.log(term.spread.array.diagonal()[: term.groups]).sum(1)
        return np.asarray(values)

    def enough_points(self) -> int:
        """The fewest that are accurate at the most extreme draws; 0 if that takes too many."""
        ladder = [
            points
            for points in rules.LADDER
            if points >= _FEWEST_POINTS and rules.size(self._width, points) <= _MOST_NODES
        ]
        by_rule = (np.array([self(phi, points) for phi in self._extremes]) for points in ladder)
        for points, (values, finer) in zip(ladder, pairwise(by_rule), strict=False):
            change = finer - values
            if abs(change).max() < _CLUSTER_ERROR and abs(change.sum(1)).max() < _TOTAL_ERROR:
                return points
        return 0
