"""The likelihood's sums over the shards: φ goes out, and a few small arrays come back."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..core.arrays import Floats
from ..families.joining.base import Curvature
from ..likelihood import restricted
from ..likelihood.likelihood import Evaluation, Likelihood, evaluating
from ..runtime.errors import SingularError
from .shard import Shard, View
from .workers import OnWorkers


def _evaluate(view: View, phi: Floats, shard: Shard) -> Evaluation:
    return shard.viewed(view).evaluate(phi, None)


def _curvature(view: View, phi: Floats, shard: Shard) -> Curvature | None:
    return shard.viewed(view).curvature(phi)


def _pass(view: View, phi: Floats, one_pass: restricted.Pass, shard: Shard) -> list[Any] | None:
    """One of the passes that integrate columns out; None at a singular matrix."""
    sums = shard.viewed(view)
    with evaluating(), suppress(SingularError, np.linalg.LinAlgError):
        return restricted.adder(sums.shards, sums.weights, phi)(one_pass)
    return None


def _added(terms: list[Any]) -> list[Any]:
    return restricted.total(terms, [1] * len(terms))


@dataclass(frozen=True)
class RemoteSums:
    """`Sums` of shards that are not empty. They are added in one order, whoever computed them."""

    shards: OnWorkers
    rows: int
    template: Likelihood  # for the places of the blocks
    view: View = View()  # noqa: RUF009

    def evaluate(self, phi: Floats, integrated: restricted.Integrated | None) -> Evaluation:
        if integrated:
            return restricted.evaluate(partial(self._add, phi), integrated, self.template)
        evaluations = self.shards.each(partial(_evaluate, self.view, phi))
        if any(evaluation.value == -np.inf for evaluation in evaluations):
            return Evaluation(-np.inf, np.zeros(len(phi)))
        return Evaluation(*_added(evaluations))

    def _add(self, phi: Floats, one_pass: restricted.Pass) -> list[Any]:
        terms = self.shards.each(partial(_pass, self.view, phi, one_pass))
        if None in terms:
            raise SingularError("A covariance matrix is singular to working precision.")
        return _added(terms)

    def curvature(self, phi: Floats) -> Curvature | None:
        curvatures = self.shards.each(partial(_curvature, self.view, phi))
        if any(curvature is None for curvature in curvatures):
            return None
        information = sum(f.information for f in curvatures)
        largest = max(f.largest for f in curvatures)
        return curvatures[0]._replace(information=information, largest=largest)

    def without_pair_terms(self) -> Self:
        return replace(self, view=self.view._replace(regress=False))

    def using(self, points: int) -> Self:
        """See `Likelihood.using`."""
        return replace(self, view=self.view._replace(points=points))
