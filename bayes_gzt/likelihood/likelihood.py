"""The log-likelihood, its score and its expected information, in working coefficients φ.

Where a matrix is singular to working precision the log-likelihood is −∞ and the score is zero.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from ..core.arrays import Flags, Floats, Ints, take_segments
from ..core.layout import Layout
from ..core.memory import recalled
from ..core.parameters import Block, Blocks, Parameter
from ..covariance.covariance import Covariance
from ..covariance.model import CovarianceModel
from ..families.base import Family
from ..families.elliptical import EllipticalFamily
from ..families.joining.base import Curvature, Joint, MixedAt, Moments, Need
from ..families.joining.integration_plan import IntegrationPlan
from ..families.joining.mixed.terms import MixedTerms
from ..families.links import Link
from ..families.margin import Margin
from ..runtime.errors import SingularError
from ..runtime.threads import serial_blas
from ..structures.random_terms import RandomTerms
from .shared import SharedTerms

_SHRUNK = (
    "{} is not valid with s() or shrink(): it takes no account of their prior, which ties the "
    "clusters together. Use the default errors, or sample() the posterior."
)
_CROSSED = (
    "{} needs independent clusters, but a random term spans them, so that they share its effects."
)


@contextmanager
def evaluating() -> Iterator[None]:
    """Hold BLAS to one thread. Overflow at extreme coefficients is expected, and ends as −∞."""
    with serial_blas(), np.errstate(all="ignore"):
        yield


class Evaluation(NamedTuple):
    """A function of φ at one point."""

    value: float
    score: Floats
    in_random: Floats | None = None  # the gradient in the covariance B of the effects, if known
    shift: Floats | float = 0.0  # from the φ that was asked for to this one; see `restricted`


@dataclass(frozen=True)
class Likelihood:
    """A model as arrays, with rows in the layout's order."""

    y: Floats  # (N,)
    offset: Floats  # (N,)
    x: Floats  # (p, N)
    covariance: CovarianceModel
    joint: Joint
    link: Link
    known: Floats | None = None  # (N,), what the family's own column says
    keys: Ints | None = None  # (N,), a hash of each row's covariates, if the family needs one
    shared: SharedTerms | None = None  # the likelihood is that given these coefficients
    x_zero: Floats | None = None  # (r, N), the columns of `zero=` or `hurdle=`
    # The random terms that the joint integrates numerically. They follow the covariance's in φ.
    mixed: RandomTerms | None = None

    @property
    def layout(self) -> Layout:
        """How the rows are arranged."""
        return self.covariance.layout

    @property
    def family(self) -> Family:
        """The distribution of one row."""
        return self.joint.family

    @property
    def radial(self) -> EllipticalFamily:
        """The family of a model that has "elliptical errors"."""
        assert isinstance(self.family, EllipticalFamily)
        return self.family

    @property
    def margin(self) -> Margin:
        """The family of any other model."""
        assert isinstance(self.family, Margin)
        return self.family

    @cached_property
    def random(self) -> RandomTerms | None:
        """All the random terms, in the order of their block."""
        kinds = filter(None, (self.covariance.random, self.mixed))
        terms = tuple(term for kind in kinds for term in kind.terms)
        return RandomTerms(terms) if terms else None

    @cached_property
    def mixed_terms(self) -> MixedTerms | None:
        """The terms of `mixed`, laid out for their integral."""
        return MixedTerms.of(self.mixed, self.covariance, self.family) if self.mixed else None

    @property
    def spans(self) -> bool:
        """Whether clusters share the groups of some random term."""
        return bool(self.random and self.random.spans)

    def provides(self, need: Need | Literal["no shrinkage"]) -> bool:
        """Whether the model has something that a method needs."""
        if need == "independent clusters" and self.spans:
            return False
        return self.shared is None if need == "no shrinkage" else self.joint.provides(need)

    def require(self, need: Need | Literal["no shrinkage"], what: str) -> None:
        """Refuse `what` unless the model has what it needs."""
        if self.provides(need):
            return
        if need == "no shrinkage":
            raise ValueError(_SHRUNK.format(what))
        if need == "independent clusters" and self.spans:
            raise ValueError(_CROSSED.format(what))
        raise ValueError(self.joint.refusal(need, what))

    @property
    def designs(self) -> dict[Block, Floats]:
        """The columns of each predictor of rows, other than the covariance's."""
        return {"mean": self.x} if self.x_zero is None else {"mean": self.x, "zero": self.x_zero}

    @cached_property
    def blocks(self) -> Blocks:
        """The blocks of φ."""
        sizes = {part: len(design) for part, design in self.designs.items()}
        sizes |= self.covariance.sizes
        sizes["random"] = self.random.size if self.random else 0
        sizes["scale"] = len(self.shared.scales) if self.shared else 0
        return Blocks.of({**sizes, "family": len(self.family.parameters)})

    @cached_property
    def ordinary(self) -> Flags:
        """The entries of φ that are neither shared coefficients nor their scales."""
        ordinary = np.ones(self.size, bool)
        if self.shared:
            ordinary[[*self.shared.places, *self.shared.scales]] = False
        return ordinary

    @property
    def size(self) -> int:
        """The length of φ."""
        return self.blocks.size

    @cached_property
    def spread(self) -> Ints:
        """Where in φ the covariance's parameters lie, in the covariance's own order."""
        own = self.covariance.pieces.blocks
        return self.blocks.places(*own)[: own.size]

    @cached_property
    def mixed_places(self) -> Ints:
        """Where in φ the entries of L lie, for the terms of `mixed`."""
        return self.blocks.places("random")[self.covariance.pieces.blocks.count("random") :]

    @cached_property
    def random_places(self) -> list[tuple[int, Ints]]:
        """Each random term's number of columns q, and where in φ the entries of its L lie."""
        random = self.random
        places = self.blocks.places("random")
        return [(q, places[place]) for q, place, _ in random.places] if random else []

    @cached_property
    def parameters(self) -> dict[int, Parameter]:
        """The parameters of the structure and the family, by position in φ. For them θ is φ."""
        structure = self.covariance.structure
        both = [*(structure.parameters if structure else ()), *self.family.parameters]
        return dict(zip(self.blocks.places("structure", "family").tolist(), both, strict=True))

    @property
    def linear(self) -> bool:
        """Whether errors are Gaussian and the link is the identity."""
        return self.provides("Gaussian errors") and self.link.identity

    def take(self, clusters: Ints) -> Self:
        """The likelihood of some clusters, given in ascending order; repeats count."""
        self.require("independent clusters", "Taking some of the clusters")
        rows, _ = take_segments(self.layout.row_start, clusters)
        names = ("y", "offset", "x", "x_zero", "known", "keys")
        arrays = {name: getattr(self, name) for name in names}
        taken = {name: array[..., rows] for name, array in arrays.items() if array is not None}
        mixed = self.mixed and self.mixed.take(rows)
        return replace(self, covariance=self.covariance.take(clusters), mixed=mixed, **taken)

    @cached_property
    def plan(self) -> IntegrationPlan | None:
        """How each cluster is integrated, if the family integrates."""
        if self.keys is None:
            return None
        return self.joint.plan(self.layout, self.y, self.known, self.keys)

    @property
    def points(self) -> int:
        """The points for each cluster that needs them; 0 if the likelihood is exact."""
        sampled = self.covariance.pieces.correlation and self.plan and self.plan.sampled.any()
        return self.joint.points if sampled or self.mixed else 0

    def using(self, points: int, replicate: int = 0) -> Self:
        """The same with so many points, from another scramble for each `replicate`."""
        return self.joined_by(self.joint.using(points, replicate))

    def joined_by(self, joint: Joint) -> Self:
        """The same with another joint of the same family."""
        other = replace(self, joint=joint)
        vars(other)["mixed_terms"] = self.mixed_terms  # which need not be laid out again
        return other

    def without_pair_terms(self) -> Self:
        """The same with α taken to be zero; see `CovarianceModel.regress`."""
        return replace(self, covariance=replace(self.covariance, regress=False))

    def shards(self, rows: int) -> Iterator[Self]:
        """The clusters in consecutive sets of about so many rows."""
        if len(self.y) <= rows or self.spans:
            yield self
            return
        share = self.layout.row_start[:-1] // max(rows, 1)
        for clusters in np.split(np.arange(len(share)), np.flatnonzero(np.diff(share)) + 1):
            yield self.take(clusters)

    def moments(self, phi: Floats) -> Moments:
        """The mean and the covariance."""
        covariance = recalled(self, phi[self.spread], self._covariance_at)
        eta = phi[self.blocks["mean"]] @ self.x + self.offset
        own = phi[self.blocks["family"]]
        zero = None if self.x_zero is None else phi[self.blocks["zero"]] @ self.x_zero
        terms = self.mixed_terms
        mixed = MixedAt(terms, phi[self.mixed_places], phi.copy()) if terms else None
        mean = self.link.inverse(eta)
        return Moments(mean, covariance, own, eta, self.link, self.known, self.plan, zero, mixed)

    def _covariance_at(self, parameters: Floats) -> Covariance:
        return self.covariance.at(self.covariance.pieces.blocks.split(parameters))

    def mean(self, beta: Floats) -> Floats:
        """μ of each row, from the mean's block of φ."""
        return self.link.inverse(beta @ self.x + self.offset)

    def response_means(self, phi: Floats) -> Floats:
        """The mean of each response, with no random effect."""
        return self.family.mean(self.moments(phi).rows)

    def df(self, phi: Floats) -> float:
        """The degrees of freedom of the errors; infinite for Gaussian ones."""
        return self.joint.df(phi[self.blocks["family"]])

    def mean_slopes(self, moments: Moments) -> Floats:
        """∂μ/∂β: shape (p, N)."""
        return self.x if self.link.identity else self.x * self.link.slope(moments.mean)

    def standardized(self, moments: Moments, with_design: bool = False) -> Floats:
        """(y − μ)/σ as one column (1, N), followed if asked by the p columns of (∂μ/∂β)/σ."""
        columns = np.empty((1 + len(self.x) * with_design, len(self.y)))
        np.multiply(self.y - moments.mean, moments.covariance.inverse_sd, out=columns[0])
        if with_design:
            np.multiply(self.mean_slopes(moments), moments.covariance.inverse_sd, out=columns[1:])
        return columns

    def draw(self, phi: Floats, rng: np.random.Generator, size: int = 1) -> Floats:
        """Responses (size, N)."""
        return self.joint.draw(self.moments(phi), rng, size)

    def redrawn(self, phi: Floats, rng: np.random.Generator) -> Self:
        """The likelihood of new responses, recorded as these were."""
        y, known = self.family.recorded(self.draw(phi, rng)[0], self.y, self.known)
        return replace(self, y=y, known=known)

    def pointwise(self, phi: Floats) -> Floats:
        """The log-likelihood of each cluster."""
        self.require("independent clusters", "A log-likelihood for each cluster")
        with evaluating(), suppress(SingularError):
            values = self.joint.pointwise(self.y, self.moments(phi))
            return np.where(np.isfinite(values), values, -np.inf)
        return np.full(len(self.layout.sizes), -np.inf)

    def value_and_score(self, phi: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""
        return self.evaluate(phi)[:2]

    def evaluate(self, phi: Floats) -> Evaluation:
        """The log-likelihood and its gradients."""
        with evaluating(), suppress(SingularError):
            of_joint = self.joint.score(self.y, self.designs, self.moments(phi))
            score = self.blocks.join({**of_joint.coefficients, "family": of_joint.own})
            score[self.spread] = of_joint.covariance.score
            score[self.mixed_places] = of_joint.mixed
            if np.isfinite(of_joint.value) and np.isfinite(score).all():
                return Evaluation(float(of_joint.value), score, of_joint.covariance.in_random)
        return Evaluation(-np.inf, np.zeros(self.size))

    def curvature(self, phi: Floats) -> Curvature | None:
        """The expected information and each cluster's score; None at a singular matrix."""
        with evaluating(), suppress(SingularError):
            curvature = self.joint.curvature(self.y, self.designs, self.moments(phi))
            if not np.isfinite(curvature.information).all():
                return None
            places = self.blocks.places
            order = np.concatenate(
                [places(*self.designs), self.spread, places("family"), self.mixed_places]
            )
            if order.tolist() == list(range(self.size)):
                return curvature
            information = np.zeros((self.size, self.size))
            information[order[:, None], order] = curvature.information
            scores = np.zeros((len(curvature.scores), self.size))
            scores[:, order] = curvature.scores
            return curvature._replace(information=information, scores=scores)
        return None
