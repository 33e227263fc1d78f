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
    return shard.viewed(view).evaluate(phi, False)


def _curvature(view: View, phi: Floats, shard: Shard) -> Curvature | None:
    return shard.viewed(view).curvature(phi)


def _restricted(view: View, phi: Floats, root: Floats | None, shard: Shard) -> list[Any] | None:
    """The first of REML's passes, or given the root, the second."""
    sums = shard.viewed(view)
    with evaluating(), suppress(SingularError, np.linalg.LinAlgError):
        prepared = (restricted.Shard(piece, phi) for piece in sums.shards)
        terms = (piece.sums() if root is None else piece.gradient(root) for piece in prepared)
        return restricted.total(terms, sums.weights)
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

    def evaluate(self, phi: Floats, reml: bool) -> Evaluation:
        if reml:
            return self._reml(phi) or Evaluation(-np.inf, np.zeros(len(phi)))
        evaluations = self.shards.each(partial(_evaluate, self.view, phi))
        if any(evaluation.value == -np.inf for evaluation in evaluations):
            return Evaluation(-np.inf, np.zeros(len(phi)))
        return Evaluation(*_added(evaluations))

    def _reml(self, phi: Floats) -> Evaluation | None:
        first = self.shards.each(partial(_restricted, self.view, phi, None))
        if None in first:
            return None
        value, in_mean, information = _added(first)
        try:
            root = np.linalg.cholesky(information)
        except np.linalg.LinAlgError:
            return None
        second = self.shards.each(partial(_restricted, self.view, phi, root))
        if None in second:
            return None
        value += len(root) * np.log(2 * np.pi) / 2 - np.log(root.diagonal()).sum()
        score = self.template.blocks.join({"mean": in_mean})
        score[self.template.spread], in_random = _added(second)
        finite = np.isfinite(value) and np.isfinite(score).all()
        return Evaluation(float(value), score, in_random) if finite else None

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
