"""The density behind `Clustered`, in which each row has parameters of its own.

The point has the blocks of θ. But those of the mean, the zeros and the variance hold the linear
predictor of each row. With Gaussian or t errors the family's block is log ν, which may be infinite.
"""

from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from ..core.arrays import Floats, Ints, positions
from ..core.parameters import Block, Blocks, Values
from ..covariance.model import CovarianceModel
from ..design.design import Design
from ..families.base import Family
from ..families.elliptical import EllipticalFamily
from ..families.gaussian import Gaussian
from ..families.joining import joint_of
from ..families.joining.base import Joint, MixedAt, Moments
from ..families.joining.mixed.joint import Mixed
from ..families.links import LINKS
from ..families.margin import Margin
from ..families.student import StudentT
from ..likelihood.likelihood import Likelihood, evaluating
from ..runtime.errors import SingularError
from .cluster_density import ClusterDensity, Order

_OF_ROWS: tuple[Block, ...] = ("mean", "zero", "variance")
_OF_ALL: tuple[Block, ...] = ("correlation", "structure", "random")


def has_sd(family: Family) -> bool:
    """Whether the response is a mean plus errors, whose log-variance is the predictor τ."""
    return not isinstance(family, Margin) or family.normal


class _EachRow:
    """The identity matrix, as the columns of a predictor with a coefficient for each row."""

    __array_ufunc__ = None  # so that NumPy leaves its products to these methods

    def __init__(self, rows: int) -> None:
        self._rows = rows

    def __len__(self) -> int:
        return self._rows

    def __matmul__(self, values: Floats) -> Floats:
        return values

    __rmatmul__ = __matmul__


class _Slopes(NamedTuple):
    """The log-density and its gradient, in the likelihood's order and coordinates."""

    value: float
    of_rows: Floats  # in each predictor of each row, end to end
    of_others: Floats  # (clusters, k) in the other parameters, or their total (1, k)


@dataclass(frozen=True, eq=False, repr=False)
class RowDensity(ClusterDensity):
    """Its likelihood has no columns or offsets, and lends its clusters, family and joint."""

    blocks: Blocks  # of the point
    to_working: sparse.csr_array  # which also puts the rows in the likelihood's order

    @staticmethod
    def of(design: Design, order: Order) -> "RowDensity":
        """The density of a design's rows."""
        likelihood = design.likelihood
        family = likelihood.family
        n = len(order.rows)
        own = 1 if isinstance(family, EllipticalFamily) else len(family.parameters)
        sizes: dict[Block, int] = {part: n for part in _OF_ROWS if part in family.predictors}
        maps = [sparse.eye_array(n, format="csr")[order.rows]] * len(sizes)
        for block in _OF_ALL:
            place = design.blocks[block]
            sizes[block] = design.blocks.count(block)
            maps.append(sparse.csr_array(design.to_working[place, place]))
        to_working = sparse.block_diag([*maps, sparse.csr_array(np.eye(own))], "csr")
        nothing = np.empty((0, n))
        bare = replace(
            likelihood,
            x=nothing,
            x_zero=None if likelihood.x_zero is None else nothing,
            offset=np.zeros(n),
            covariance=replace(likelihood.covariance, z=nothing, offset=np.zeros(n)),
            # Where all effects add to the response, its mean need not be one that the link gives.
            link=LINKS["identity"] if likelihood.provides("elliptical errors") else likelihood.link,
            shared=None,
        )
        kind = _WithIntegral if likelihood.mixed else _WithoutIntegral
        return kind(bare, order, Blocks.of({**sizes, "family": own}), to_working)

    @abstractmethod
    def _at(self, likelihood: Likelihood, values: Values) -> tuple[Joint, Moments]:
        """The distribution of the rows, at the working values of each block."""

    @abstractmethod
    def _slopes(self, likelihood: Likelihood, values: Values, by_cluster: bool) -> _Slopes:
        """They may be by cluster even if that was not asked for."""

    @property
    def is_elliptical(self) -> bool:
        """Whether the errors, given any effects, are Gaussian or t."""
        return isinstance(self.likelihood.family, EllipticalFamily)

    @cached_property
    def _from_working(self) -> sparse.csr_array:
        """What turns a gradient in working values into one in the point."""
        return self.to_working.T.tocsr()

    @cached_property
    def _exact_entries(self) -> int:
        """How many entries of the block "random" belong to the covariance."""
        return self.likelihood.covariance.sizes.get("random", 0)

    def _working(self, point: Floats) -> Values:
        """Raises `SingularError` outside the parameters' range."""
        bounded = point[:-1] if self.is_elliptical and point[-1] == np.inf else point
        if not np.isfinite(bounded).all():
            raise SingularError("The parameters give some row no distribution.")
        return self.blocks.split(self.to_working @ point)

    def _given_effects(
        self, likelihood: Likelihood, values: Values, model: CovarianceModel, variance: Floats
    ) -> tuple[Joint, Moments]:
        """The rows where integrated effects are zero. `variance` is for the model's columns."""
        joint = likelihood.joint.inner if isinstance(likelihood.joint, Mixed) else likelihood.joint
        own = values["family"]
        if self.is_elliptical:
            joint = joint_of(Gaussian() if own[0] == np.inf else StudentT())
            own = own[: len(joint.family.parameters)]
        exact = values["random"][: self._exact_entries]
        covariance = model.at({**values, "variance": variance, "random": exact})
        eta = values["mean"]
        link = likelihood.link
        zero = values["zero"] if len(values["zero"]) else None
        known = likelihood.known
        moments = Moments(
            link.inverse(eta), covariance, own, eta, link, known, likelihood.plan, zero
        )
        return joint, moments

    def _model_at(self, values: Values, columns: Floats) -> tuple[CovarianceModel, Floats]:
        """The covariance with the rows' τ as its offset, and zeros for some `columns` beside it."""
        model = self.likelihood.covariance
        if len(values["variance"]):
            model = replace(model, z=columns, offset=values["variance"])
        return model, np.zeros(len(model.z))

    def _in_family(self, scores: Floats) -> Floats:
        """Scores (any, own) as those of the family's block. Gaussian errors have none in log ν."""
        return scores if scores.shape[1] else np.zeros((len(scores), self.blocks.count("family")))

    def _value_and_gradient(self, likelihood: Likelihood, point: Floats) -> tuple[float, Floats]:
        with evaluating(), suppress(SingularError):
            slopes = self._slopes(likelihood, self._working(point), by_cluster=False)
            score = np.concatenate([slopes.of_rows, slopes.of_others.sum(0)])
            if np.isfinite(slopes.value) and np.isfinite(score).all():
                return slopes.value, self._from_working @ score
        return -np.inf, np.zeros(len(point))

    def _values(self, likelihood: Likelihood, point: Floats) -> Floats:
        with evaluating(), suppress(SingularError):
            joint, moments = self._at(likelihood, self._working(point))
            values = joint.pointwise(likelihood.y, moments)
            return np.where(np.isfinite(values), values, -np.inf)
        return np.full(self.clusters, -np.inf)

    def _scores(self, likelihood: Likelihood, point: Floats) -> sparse.csr_array:
        with evaluating():
            slopes = self._slopes(likelihood, self._working(point), by_cluster=True)
        count = len(slopes.of_rows)
        places = np.resize(likelihood.layout.cluster, count), np.arange(count)
        of_rows = sparse.csr_array((slopes.of_rows, places))
        return sparse.hstack([of_rows, sparse.csr_array(slopes.of_others)], "csr") @ self.to_working

    def _length(self, likelihood: Likelihood, point: Floats, direction: Floats) -> float:
        values = self._working(point)
        sd = np.exp(values["variance"] / 2)
        of_mean = np.ones(len(likelihood.y))
        if has_sd(likelihood.family):
            link = likelihood.link
            of_mean = sd if link.identity else np.minimum(sd / link.inverse(values["mean"]), 1)
        units = self.blocks.join(
            {"mean": of_mean, "correlation": 1 / likelihood.layout.sizes.mean()}, fill=1.0
        )
        if random := likelihood.random:
            of_random = units[self.blocks["random"]]
            for term, (_, place, _) in zip(random.terms, random.places, strict=True):
                if term.part == "mean":
                    of_effect = sd if place.start < self._exact_entries else of_mean
                    of_random[place] = np.median(of_effect) / np.sqrt(np.mean(term.values**2))
            of_random[:] = np.hypot(of_random, values["random"])
        return float(np.abs(self.to_working @ direction / units).max())

    def simulate(self, point: Floats, rng: np.random.Generator) -> Floats:
        """Responses in the likelihood's order."""
        with evaluating():
            joint, moments = self._at(self.likelihood, self.blocks.split(self.to_working @ point))
            return np.asarray(joint.draw(moments, rng, 1)[0])


@dataclass(frozen=True, eq=False, repr=False)
class _WithoutIntegral(RowDensity):
    """Any random terms are part of the covariance."""

    @cached_property
    def _columns(self) -> Floats:
        return cast(Floats, _EachRow(len(self.likelihood.y)))

    @cached_property
    def _model(self) -> CovarianceModel:
        model = self.likelihood.covariance
        return replace(model, z=self._columns) if self.blocks.count("variance") else model

    def _at(self, likelihood: Likelihood, values: Values) -> tuple[Joint, Moments]:
        return self._given_effects(likelihood, values, self._model, values["variance"])

    def _slopes(self, likelihood: Likelihood, values: Values, by_cluster: bool) -> _Slopes:
        joint, moments = self._at(likelihood, values)
        score = joint.score(likelihood.y, dict.fromkeys(likelihood.designs, self._columns), moments)
        in_variance, in_covariance = np.split(score.covariance.score, [len(values["variance"])])
        of_rows = np.concatenate([*score.coefficients.values(), in_variance])
        others = np.concatenate([in_covariance, score.own])[None]
        if by_cluster:
            model = self._model_at(values, likelihood.x)
            moments = self._given_effects(likelihood, values, *model)[1]
            others = joint.by_cluster(likelihood.y, likelihood.designs, moments)[1]
        in_covariance, own = np.hsplit(others, [len(in_covariance)])
        return _Slopes(score.value, of_rows, np.hstack([in_covariance, self._in_family(own)]))


@dataclass(frozen=True, eq=False, repr=False)
class _WithIntegral(RowDensity):
    """The integral has a score for each of its units, which are rows or clusters.

    So a column for each position within a unit gives the slopes of every row.
    """

    @cached_property
    def _places(self) -> tuple[Ints, Ints]:
        """Each row's position in its unit, and that unit's place among those of the integral."""
        terms = self.likelihood.mixed_terms
        assert terms
        layout = self.likelihood.layout
        unit = np.argsort(terms.leaves.units)
        if terms.by_row:
            return np.zeros(len(unit), np.int64), unit
        return positions(layout.row_start), unit[layout.cluster]

    @cached_property
    def _columns(self) -> Floats:
        position = self._places[0]
        return np.equal.outer(np.arange(position.max() + 1), position) * 1.0

    def _at(
        self, likelihood: Likelihood, values: Values, columns: Floats | None = None
    ) -> tuple[Mixed, Moments]:
        model, variance = self._model_at(values, likelihood.x if columns is None else columns)
        inner, moments = self._given_effects(likelihood, values, model, variance)
        laid_out = self.likelihood.mixed_terms
        assert laid_out
        terms = replace(laid_out, model=model)
        # The arrangement of the effects does not depend on τ, and is slow to make.
        vars(terms).update(leaves=laid_out.leaves, slots=laid_out.slots, leaf=laid_out.leaf)
        entries = values["random"][self._exact_entries :]
        mixed = MixedAt(terms, entries, self.blocks.join(values))
        return Mixed(inner, likelihood.joint.points), moments._replace(mixed=mixed)

    def _slopes(self, likelihood: Likelihood, values: Values, by_cluster: bool) -> _Slopes:
        columns = self._columns
        joint, moments = self._at(likelihood, values, columns)
        assert moments.mixed
        terms = moments.mixed.terms
        designs = dict.fromkeys(likelihood.designs, columns)
        integrand, _, integral = joint.integrate(likelihood.y, designs, moments)

        parts = len(likelihood.family.predictors)
        of_units = integrand.units.scores(integral.slopes)
        in_columns, others = np.split(of_units, [parts * len(columns)])
        of_rows = in_columns.reshape(parts, len(columns), -1)[:, *self._places].ravel()
        in_covariance, own = np.hsplit(others.T, [len(others) - len(moments.own)])
        in_mixed = np.zeros((len(own), len(moments.mixed.values)))
        in_mixed[terms.leaves.start[:-1]] = terms.entries_of(integral.in_root)
        of_others = np.hstack([in_covariance, in_mixed, self._in_family(own)])
        if by_cluster:
            by_unit = of_others
            of_others = np.zeros((self.clusters, by_unit.shape[1]))
            np.add.at(of_others, integrand.units.cluster, by_unit)
        return _Slopes(integral.log.sum(), of_rows, of_others)
