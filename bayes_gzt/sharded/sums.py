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
from .workers import Spread


def _evaluate(view: View, phi: Floats, shard: Shard) -> Evaluation:
    return shard.viewed(view).evaluate(phi, False)


def _curvature(view: View, phi: Floats, shard: Shard) -> Curvature | None:
    return shard.viewed(view).curvature(phi)


def _restricted(view: View, phi: Floats, root: Floats | None, shard: Shard) -> list[Any] | None:
    """The first of REML's passes, or given the root, the second."""
    sums = shard.viewed(view)
    with evaluating(), suppress(SingularError, np.linalg.LinAlgError):
        prepared = (restricted.Shard(piece, phi) for piece in sums.shards)
        each = (one.sums() if root is None else one.gradient(root) for one in prepared)
        return restricted.total(each, sums.weights)
    return None


def _added(each: list[Any]) -> list[Any]:
    return restricted.total(each, [1] * len(each))


@dataclass(frozen=True)
class Remote:
    """`Sums` of shards that are not empty. They are added in one order, whoever computed them."""

    shards: Spread
    rows: int
    template: Likelihood  # for the places of the blocks
    view: View = View()  # noqa: RUF009

    def evaluate(self, phi: Floats, reml: bool) -> Evaluation:
        if reml:
            return self._reml(phi) or Evaluation(-np.inf, np.zeros(len(phi)))
        each = self.shards.each(partial(_evaluate, self.view, phi))
        if any(found.value == -np.inf for found in each):
            return Evaluation(-np.inf, np.zeros(len(phi)))
        return Evaluation(*_added(each))

    def _reml(self, phi: Floats) -> Evaluation | None:
        if None in (first := self.shards.each(partial(_restricted, self.view, phi, None))):
            return None
        value, in_mean, information = _added(first)
        try:
            root = np.linalg.cholesky(information)
        except np.linalg.LinAlgError:
            return None
        if None in (second := self.shards.each(partial(_restricted, self.view, phi, root))):
            return None
        value += len(root) * np.log(2 * np.pi) / 2 - np.log(root.diagonal()).sum()
        score = self.template.blocks.join({"mean": in_mean})
        score[self.template.spread], in_random = _added(second)
        finite = np.isfinite(value) and np.isfinite(score).all()
        return Evaluation(float(value), score, in_random) if finite else None

    def curvature(self, phi: Floats) -> Curvature | None:
        each = self.shards.each(partial(_curvature, self.view, phi))
        if any(found is None for found in each):
            return None
        information, largest = sum(f.information for f in each), max(f.largest for f in each)
        return each[0]._replace(information=information, largest=largest)

    def without_pair_terms(self) -> Self:
        return replace(self, view=self.view._replace(regress=False))

    def using(self, points: int) -> Self:
        """See `Likelihood.using`."""
        return replace(self, view=self.view._replace(points=points))
