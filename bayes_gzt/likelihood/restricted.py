"""The Gaussian likelihood with some coefficients of the mean integrated out, from sums.

REML integrates all of them, and any fit the shared ones. For their columns C, scaled so that a
prior has precision 1, that adds −½ log|A| with A = C'Σ⁻¹C + diag(1 if it has a prior), and
½ log 2π for each without one. The maximum over β is then the integral. A first pass sums X'Σ⁻¹X.
The gradient of log|A| is that of a quadratic form in the columns of C A^−½, so a second pass takes
those as further residuals.

Under REML the first pass also gives the best β for this Σ, by generalised least squares. A
*profiled* evaluation moves there before the second, so that a search has only Σ to find.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from operator import mul
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from ..core.arrays import Flags, Floats
from ..covariance.covariance import Gradient, Solution
from ..runtime.errors import SingularError
from .likelihood import Evaluation, Likelihood, evaluating

_LOG_TWO_PI = math.log(2 * math.pi)


class Integrated(NamedTuple):
    """The c combinations of the mean's p columns that are integrated out."""

    columns: Floats  # (p, c), from X to C
    has_prior: Flags  # (c,)
    profiled: bool = False  # for REML without shared coefficients

    @classmethod
    def of(
        cls, likelihood: Likelihood, phi: Floats, reml: bool, profiled: bool = False
    ) -> Self | None:
        """Those of a fit by ML or by REML; None if there are none."""
        mean = likelihood.blocks["mean"]
        shared = likelihood.shared
        if not (reml or (shared and likelihood.linear and shared.within(mean).any())):
            return None
        columns = np.eye(len(likelihood.x)).compress(likelihood.ordinary[mean] & reml, axis=1)
        flat = columns.shape[1]
        if shared:
            scaled = shared.directions[mean] * shared.sds(phi)
            columns = np.hstack([columns, scaled[:, shared.within(mean)]])
        return cls(columns, np.arange(columns.shape[1]) >= flat, profiled and not shared)

    def integral(self, information: Floats) -> tuple[float, Floats]:
        """What integrating adds, given X'Σ⁻¹X; and the map (c, p) from X to C A^−½."""
        precision = self.columns.T @ information @ self.columns + np.diag(self.has_prior)
        root, failed = lapack.dpotrf(precision, lower=True)
        if failed:
            raise SingularError("The information about the mean is singular.")
        added = np.count_nonzero(~self.has_prior) * _LOG_TWO_PI / 2 - np.log(root.diagonal()).sum()
        inverse = lapack.dtrtri(root, lower=True)[0] if len(root) else root
        return float(added), inverse @ self.columns.T


class Shard:
    """Some clusters at one φ. What its methods return adds up over any division of the clusters."""

    def __init__(self, likelihood: Likelihood, phi: Floats) -> None:
        self._moments = likelihood.moments(phi)
        self._columns = likelihood.standardized(self._moments, with_design=True)
        self._solution: Solution | None = None

    def sums(self) -> tuple[float, Floats, Floats]:
        """The log-likelihood, X'Σ⁻¹(y − μ) and X'Σ⁻¹X."""
        solution = self._moments.covariance.solve(self._columns)
        x = self._columns[1:]
        self._solution = solution
        value = -(x.shape[1] * _LOG_TWO_PI + (solution.quad + solution.logdet).sum()) / 2
        products = x @ solution.solved.T
        return value, products[:, 0], products[:, 1:]

    def gradient(self, whitening: Floats, step: Floats) -> Gradient:
        """In the covariance's parameters, given the map from X to C A^−½ and a step of β."""
        mixing = np.zeros((len(whitening) + 1, len(self._columns)))
        mixing[0, 0] = 1
        mixing[0, 1:] = -step
        mixing[1:, 1:] = whitening
        solution = self._solution
        if solution is None:
            return self._moments.covariance.differentiate(mixing @ self._columns)[1]
        solved, logdet, quad, unexplained = solution
        mixed = Solution(mixing @ solved, logdet, quad, mixing @ unexplained)
        return self._moments.covariance.gradient(mixed)


# One pass over a shard, and a way to add it up over all the shards.
type Pass = Callable[[Shard], Sequence[Any]]
type Adder = Callable[[Pass], list[Any]]


def total(results: Iterable[Sequence[Any]], weights: Sequence[int]) -> list[Any]:
    """The weighted sums, field by field, of what each shard gave. A field of None stays so."""
    return [
        field[0] if field[0] is None or weights == (1,) else sum(map(mul, weights, field))
        for field in zip(*results, strict=True)
    ]


def adder(shards: Sequence[Likelihood], weights: Sequence[int], phi: Floats) -> Adder:
    """Adds passes over shards in memory, each counted by its weight. A second reuses the first."""
    prepared: list[Shard] = []

    def add(one_pass: Pass) -> list[Any]:
        prepared[:] = prepared or [Shard(shard, phi) for shard in shards]
        return total(map(one_pass, prepared), tuple(weights))

    return add


def value(add: Adder, integrated: Integrated) -> float:
    """The integrated log-likelihood, which needs only the first pass."""
    with evaluating(), suppress(SingularError):
        height, _, information = add(Shard.sums)
        height += integrated.integral(information)[0]
        if math.isfinite(height):
            return float(height)
    return -np.inf


def evaluate(add: Adder, integrated: Integrated, template: Likelihood) -> Evaluation:
    """That and its gradients. `template` gives the places of the blocks."""
    with evaluating(), suppress(SingularError):
        height, in_mean, information = add(Shard.sums)
        added, whitening = integrated.integral(information)
        score, shift = np.zeros((2, template.size))
        mean = template.blocks["mean"]
        if integrated.profiled:
            shift[mean] = whitening @ in_mean @ whitening
            added += in_mean @ shift[mean] / 2
        else:
            score[mean] = in_mean
        second_pass = partial(Shard.gradient, whitening=whitening, step=shift[mean])
        score[template.spread], in_random = add(second_pass)
        if math.isfinite(height + added) and np.isfinite(score).all():
            return Evaluation(float(height + added), score, in_random, shift)
    return Evaluation(-np.inf, np.zeros(template.size))
