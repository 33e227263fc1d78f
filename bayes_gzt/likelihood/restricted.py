"""The restricted likelihood, from sums over clusters.

It is ℓ − ½ log|X'Σ⁻¹X| + (p/2) log 2π, whose maximum over β is the REML criterion. A first pass
sums X'Σ⁻¹X. The gradient of its log-determinant is that of a quadratic form in the columns of
X V^½, with V = (X'Σ⁻¹X)⁻¹, so a second pass takes those as further residuals.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from operator import mul
from typing import Any

import numpy as np
from scipy import linalg

from ..core.arrays import Floats
from ..covariance.covariance import Gradient, Solution
from ..runtime.errors import SingularError
from .likelihood import Evaluation, Likelihood, evaluating


class Shard:
    """Some clusters at one φ. What its methods return adds up over any division of the clusters."""

    def __init__(self, likelihood: Likelihood, phi: Floats) -> None:
        self._likelihood = likelihood
        self._moments = likelihood.moments(phi)
        self._columns = likelihood.standardized(self._moments, with_design=True)
        self._solution: Solution | None = None

    def sums(self) -> tuple[float, Floats, Floats]:
        """The log-likelihood, X'Σ⁻¹(y − μ) and X'Σ⁻¹X."""
        solution = self._moments.covariance.solve(self._columns)
        x = self._columns[1:]
        self._solution = solution
        value = -(x.shape[1] * np.log(2 * np.pi) + solution.quad.sum() + solution.logdet.sum()) / 2
        products = x @ solution.solved.T
        return value, products[:, 0], products[:, 1:]

    def gradient(self, root: Floats) -> Gradient:
        """In the covariance's parameters, given the Cholesky factor of the whole X'Σ⁻¹X."""
        mixing = np.eye(len(root) + 1)
        solution = self._solution
        mixing[1:, 1:] = linalg.lapack.dtrtri(root, lower=True)[0] if len(root) else root
        if solution is None:
            return self._moments.covariance.differentiate(mixing @ self._columns)[1]
        mixed = solution._replace(
            solved=mixing @ solution.solved, unexplained=mixing @ solution.unexplained
        )
        return self._moments.covariance.gradient(mixed)


def total(results: Iterable[Sequence[Any]], weights: Sequence[int]) -> list[Any]:
    """The weighted sums, field by field, of what each shard gave. A field of None stays so."""
    return [
        field[0] if field[0] is None or weights == (1,) else sum(map(mul, weights, field))
        for field in zip(*results, strict=True)
    ]


def _integrated(root: Floats) -> float:
    """What integrating over β adds, given the Cholesky factor of X'Σ⁻¹X."""
    return float(len(root) * np.log(2 * np.pi) / 2 - np.log(root.diagonal()).sum())


def value(likelihood: Likelihood, phi: Floats) -> float:
    """The restricted log-likelihood, which needs only the first pass."""
    with evaluating(), suppress(SingularError, np.linalg.LinAlgError):
        height, _, information = Shard(likelihood, phi).sums()
        height += _integrated(np.linalg.cholesky(information))
        if np.isfinite(height):
            return float(height)
    return -np.inf


def evaluate(
    shards: Sequence[Likelihood], phi: Floats, weights: Sequence[int] | None = None
) -> Evaluation:
    """The restricted log-likelihood of the shards' clusters, each counted by its shard's weight."""
    weights = tuple(weights or [1] * len(shards))
    with evaluating(), suppress(SingularError, np.linalg.LinAlgError):
        prepared = [Shard(shard, phi) for shard in shards]
        value, in_mean, information = total((shard.sums() for shard in prepared), weights)
        root = np.linalg.cholesky(information)
        value += _integrated(root)
        score = shards[0].blocks.join({"mean": in_mean})
        score[shards[0].spread], in_random = total((s.gradient(root) for s in prepared), weights)
        if np.isfinite(value) and np.isfinite(score).all():
            return Evaluation(float(value), score, in_random)
    return Evaluation(-np.inf, np.zeros(len(phi)))


def value_and_score(shards: Sequence[Likelihood], phi: Floats) -> tuple[float, Floats]:
    """The restricted log-likelihood and its gradient."""
    return evaluate(shards, phi)[:2]
