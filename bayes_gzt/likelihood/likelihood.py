"""The log-likelihood, its score and its expected information, in working coefficients φ.

Where a matrix is singular to working precision the log-likelihood is −∞ and the score is zero.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..core.arrays import Floats, Ints, take_segments
from ..core.layout import Layout
from ..core.memory import recalled
from ..core.parameters import Blocks, Parameter
from ..covariance.model import CovarianceModel
from ..families.base import Curvature, Family, Moments
from ..families.links import Link
from ..families.plan import Plan
from ..runtime.errors import SingularError
from ..runtime.threads import serial_blas


@contextmanager
def evaluating() -> Iterator[None]:
    """Hold BLAS to one thread. Overflow at extreme coefficients is expected, and ends as −∞."""
    with serial_blas(), np.errstate(all="ignore"):
        yield


class Evaluation(NamedTuple):
    """A function of φ at one point."""

    value: float
    score: Floats
    in_random: Floats | None = None  # the gradient in the covariance B of the random effects


@dataclass(frozen=True)
class Likelihood:
    """A model as arrays, with rows in the layout's order."""

    y: Floats  # (N,)
    offset: Floats  # (N,)
    x: Floats  # (p, N)
    covariance: CovarianceModel
    family: Family
    link: Link
    known: Floats | None = None  # (N,), what the family's own column says
    keys: Ints | None = None  # (N,), a hash of each row's covariates, if the family needs one

    @property
    def layout(self) -> Layout:
        """How the rows are arranged."""
        return self.covariance.layout

    @cached_property
    def blocks(self) -> Blocks:
        """The blocks of φ."""
        own = len(self.family.parameters)
        return Blocks.of({"mean": len(self.x), **self.covariance.sizes, "family": own})

    @property
    def size(self) -> int:
        """The length of φ."""
        return self.blocks.size

    @cached_property
    def spread(self) -> Ints:
        """Where in φ the covariance's parameters lie, in the covariance's own order."""
        return self.blocks.places(*self.covariance.pieces.blocks)

    @cached_property
    def random_places(self) -> list[tuple[int, Ints]]:
        """Each random term's number of columns q, and where in φ the entries of its L lie."""
        random, places = self.covariance.random, self.blocks.places("random")
        return [(q, places[place]) for q, place, _ in random.places] if random else []

    @cached_property
    def parameters(self) -> dict[int, Parameter]:
        """Those of the structure and the family, by position. For them θ is φ."""
        structure = self.covariance.structure
        both = [*(structure.parameters if structure else ()), *self.family.parameters]
        return dict(zip(self.blocks.places("structure", "family").tolist(), both, strict=True))

    @property
    def linear(self) -> bool:
        """Whether errors are Gaussian and the link is the identity."""
        return self.family.gaussian and self.link.identity

    def take(self, clusters: Ints) -> Self:
        """The likelihood of some clusters, given in ascending order; repeats count."""
        rows, _ = take_segments(self.layout.row_start, clusters)
        y, offset, x = (a[..., rows] for a in (self.y, self.offset, self.x))
        known, keys = self.known, self.keys
        return replace(
            self,
            y=y,
            offset=offset,
            x=x,
            covariance=self.covariance.take(clusters),
            known=None if known is None else known[rows],
            keys=None if keys is None else keys[rows],
        )

    @cached_property
    def plan(self) -> Plan | None:
        """How each cluster is integrated, if the family integrates."""
        if self.keys is None:
            return None
        return self.family.plan(self.layout, self.y, self.known, self.keys)

    @property
    def points(self) -> int:
        """The points for each cluster that needs them; 0 if the likelihood is exact."""
        return self.family.points_for(self.plan) if self.covariance.pieces.correlation else 0

    def using(self, points: int, replicate: int = 0) -> Self:
        """The same with so many points, from another scramble for each `replicate`."""
        return replace(self, family=self.family.using(points, replicate))

    def without_pair_terms(self) -> Self:
        """The same with α taken to be zero; see `CovarianceModel.regress`."""
        return replace(self, covariance=replace(self.covariance, regress=False))

    def shards(self, rows: int) -> Iterator[Self]:
        """The clusters in consecutive sets of about so many rows."""
        if len(self.y) <= rows:
            yield self
            return
        share = self.layout.row_start[:-1] // max(rows, 1)
        for clusters in np.split(np.arange(len(share)), np.flatnonzero(np.diff(share)) + 1):
            yield self.take(clusters)

    def moments(self, phi: Floats) -> Moments:
        """The mean and the covariance."""
        return recalled(self, phi, self._moments)

    def _moments(self, phi: Floats) -> Moments:
        values = self.blocks.split(phi)
        eta, covariance = values["mean"] @ self.x + self.offset, self.covariance.at(values)
        mean, link = self.link.inverse(eta), self.link
        return Moments(mean, covariance, values["family"], eta, link, self.known, self.plan)

    def df(self, phi: Floats) -> float:
        """The degrees of freedom of the errors; infinite for Gaussian ones."""
        return self.family.df(phi[self.blocks["family"]])

    def mean_slopes(self, at: Moments) -> Floats:
        """∂μ/∂β: shape (p, N)."""
        return self.x if self.link.identity else self.x * self.link.slope(at.mean)

    def standardized(self, at: Moments, with_design: bool = False) -> Floats:
        """(y − μ)/σ as one column (1, N), followed if asked by the p columns of (∂μ/∂β)/σ."""
        out = np.empty((1 + len(self.x) * with_design, len(self.y)))
        np.multiply(self.y - at.mean, at.covariance.inverse_sd, out=out[0])
        if with_design:
            np.multiply(self.mean_slopes(at), at.covariance.inverse_sd, out=out[1:])
        return out

    def draw(self, phi: Floats, rng: np.random.Generator, size: int = 1) -> Floats:
        """Responses (size, N)."""
        return self.family.draw(self.moments(phi), rng, size)

    def redrawn(self, phi: Floats, rng: np.random.Generator) -> Self:
        """The likelihood of new responses, recorded as these were."""
        y, known = self.family.recorded(self.draw(phi, rng)[0], self.y, self.known)
        return replace(self, y=y, known=known)

    def pointwise(self, phi: Floats) -> Floats:
        """The log-likelihood of each cluster."""
        with evaluating(), suppress(SingularError):
            values = self.family.pointwise(self.y, self.moments(phi))
            return np.where(np.isfinite(values), values, -np.inf)
        return np.full(len(self.layout.sizes), -np.inf)

    def value_and_score(self, phi: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""
        return self.evaluate(phi)[:2]

    def evaluate(self, phi: Floats) -> Evaluation:
        """The log-likelihood and its gradients."""
        with evaluating(), suppress(SingularError):
            at = self.moments(phi)
            found = self.family.score(self.y, at)
            score = self.blocks.join({"mean": self.x @ found.mean, "family": found.own})
            score[self.spread] = found.covariance.score
            if np.isfinite(found.value) and np.isfinite(score).all():
                return Evaluation(float(found.value), score, found.covariance.in_random)
        return Evaluation(-np.inf, np.zeros(self.size))

    def curvature(self, phi: Floats) -> Curvature | None:
        """The expected information and each cluster's score; None at a singular matrix."""
        with evaluating(), suppress(SingularError):
            at = self.moments(phi)
            found = self.family.curvature(self.y, self.x, at)
            places = [self.blocks.places("mean"), self.spread, self.blocks.places("family")]
            order = np.argsort(np.concatenate(places))
            if np.isfinite(found.information).all():
                information = found.information[np.ix_(order, order)]
                return found._replace(information=information, scores=found.scores[:, order])
        return None
