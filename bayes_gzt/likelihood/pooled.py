"""Sums over many clusters from a few made-up ones.

A Gaussian likelihood reads the clusters that share a Σ only through their number and the scatter
of their responses and columns. So F × a of them can be replaced by a clusters with 1/F of that
scatter, which count F times.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from ..core.arrays import Floats, Ints, first_alike, run_starts
from ..families.joining.base import Curvature
from . import restricted
from .likelihood import Evaluation, Likelihood, evaluating
from .restricted import Integrated

# With fewer clusters, or less gain, an evaluation is quick anyway.
_FEWEST_CLUSTERS = 1000
_LEAST_GAIN = 3


class Sums(Protocol):
    """All that a search needs of the data, without any cluster's own share."""

    @property
    def rows(self) -> int:
        """The number of rows behind the sums."""

    def evaluate(self, phi: Floats, integrated: Integrated | None) -> Evaluation:
        """The log-likelihood, with any columns of the mean integrated out, and its gradients."""

    def curvature(self, phi: Floats) -> Curvature | None:
        """The expected information. Its `scores` have no rows."""

    def without_pair_terms(self) -> "Sums":
        """The same with α taken to be zero; see `CovarianceModel.regress`."""


def total_evaluation(evaluations: Sequence[Evaluation], weights: Sequence[int]) -> Evaluation:
    """The weighted sum over some shards; −∞ with no score if one of them has that."""
    impossible = (evaluation for evaluation in evaluations if evaluation.value == -np.inf)
    return next(impossible, None) or Evaluation(*restricted.total(evaluations, weights))


def total_curvature(shards: Sequence[Curvature | None], weights: Sequence[int]) -> Curvature | None:
    """The weighted sum of the shards' information; None if one of them has none."""
    curvatures = list(filter(None, shards))
    if len(curvatures) < len(shards):
        return None
    (information,) = restricted.total([[c.information] for c in curvatures], weights)
    return Curvature(
        information, np.empty((0, len(information))), max(c.largest for c in curvatures)
    )


@dataclass(frozen=True)
class Pooled:
    """`Sums` over shards, each of which counts some number of times."""

    shards: Sequence[Likelihood]
    weights: Sequence[int]

    @property
    def rows(self) -> int:
        return sum(w * len(shard.y) for shard, w in zip(self.shards, self.weights, strict=True))

    def evaluate(self, phi: Floats, integrated: Integrated | None) -> Evaluation:
        if integrated:
            add = restricted.adder(self.shards, self.weights, phi)
            return restricted.evaluate(add, integrated, self.shards[0])
        return total_evaluation([shard.evaluate(phi) for shard in self.shards], self.weights)

    def curvature(self, phi: Floats) -> Curvature | None:
        return total_curvature([shard.curvature(phi) for shard in self.shards], self.weights)

    def without_pair_terms(self) -> Self:
        return replace(self, shards=[shard.without_pair_terms() for shard in self.shards])


def same_covariance(likelihood: Likelihood) -> Ints:
    """For each cluster, the first one that has its Σ whatever the parameters."""
    model = likelihood.covariance
    layout = likelihood.layout
    known = [*model.z, model.offset, *(model.random.z if model.random else ())]
    return first_alike(layout.row_start, [layout.group_end[layout.cluster], *known])


def pooled(likelihood: Likelihood) -> Pooled | None:
    """The same sums from far fewer clusters; None if the model forbids that, or it saves little."""
    layout = likelihood.layout
    n = len(likelihood.layout.sizes)
    if not likelihood.linear or likelihood.spans or n < _FEWEST_CLUSTERS:
        return None
    if n < _LEAST_GAIN * len(np.unique(layout.group_end)):
        return None
    leader = same_covariance(likelihood)
    order = np.argsort(leader, kind="stable")
    starts = run_starts(leader[order])
    counts = np.diff(starts)
    m = layout.sizes[order[starts[:-1]]]
    factors = 2 ** np.arange(1, n.bit_length())[:, None]
    # A scatter matrix needs as many made-up clusters as it has rows.
    made = np.where(counts // factors >= m * (len(likelihood.x) + 1), counts // factors, 0)
    rows = (made + counts - factors * made) @ m
    if _LEAST_GAIN * rows.min() > len(likelihood.y):
        return None
    factor = int(factors[np.argmin(rows), 0])
    made = made[np.argmin(rows)]
    real, stand_ins = np.ones(n, bool), np.zeros(n, bool)
    columns = np.vstack([likelihood.y - likelihood.offset, likelihood.x])
    with evaluating():
        for begin, a, size in zip(starts[:-1][made > 0], made[made > 0], m[made > 0], strict=True):
            members = order[begin : begin + factor * a]
            real[members] = False
            stand_ins[members[:a]] = True
            member_rows = layout.row_start[members, None] + np.arange(size)
            root = np.linalg.qr(np.hstack(list(columns[:, member_rows])), mode="r")
            padded = np.pad(root / np.sqrt(factor), ((0, a - len(root)), (0, 0)))
            columns[:, member_rows[:a]] = np.hsplit(padded, len(columns))
    pseudo = replace(likelihood, y=columns[0], offset=0 * likelihood.offset, x=columns[1:])
    kept = [
        (np.flatnonzero(which), w) for which, w in ((stand_ins, factor), (real, 1)) if which.any()
    ]
    return Pooled([pseudo.take(clusters) for clusters, _ in kept], [w for _, w in kept])
