"""One part's coefficients as a PyMC variable: in the data's units, but whitened underneath."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy import linalg, special

from ..core.arrays import Floats
from ..core.parameters import Block
from ..estimation.marginals import InOrder
from ..estimation.prior import DF_RATE, DF_SHAPE, threshold_places
from . import labels
from .response import random_variable
from .source import PartialCorrelation, ScaledChi, Source
from .whitening import Bounds, Whitening, unshear

# Places among a variable's inputs, which begin with its size: that of the origin, and in a part
# with shared coefficients that of their prior sds.
_ORIGIN, _SDS = 1, 2
# Only a scale that has underflowed counts as none, since coefficients may be in any units.
_UNDERFLOW = 1e-300


def _interval(bounds: Bounds) -> Interval:
    ends = [pt.constant(end, dtype="float64") if np.isfinite(end) else None for end in bounds]
    return Interval(bounds_fn=lambda *_: ends)


def _of_part[T](by_place: dict[int, T], place: slice) -> dict[int, T]:
    """The entries of one part, counted from its first coefficient."""
    return {
        j - place.start: entry for j, entry in by_place.items() if place.start <= j < place.stop
    }


class Whitened(Transform):
    """`Whitening` for one part, with its marginal covariance. Fixed coefficients get no z.

    Where the shear ties the part to an earlier one, it follows its variable's origin. Shared
    coefficients go through the part's own share of the `SharedMap`.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, whitening: Whitening, place: slice) -> None:
        free = int(whitening.subspace.basis[place].any(0).sum())
        rows = whitening.root[place]
        moving = np.flatnonzero(rows.any(1))
        # Pivoting puts the directions that fixed coefficients lack last.
        q = linalg.qr(
            (rows[moving] / np.linalg.norm(rows[moving], axis=1)[:, None]).T,
            mode="economic",
            pivoting=True,
        )[0]
        self.chart = whitening.chart.within(place)
        self.centre = whitening.centre[place]
        self.root = rows @ q[:, :free]
        self.shared = whitening.shared.within(place)
        self.shear = whitening.shear[place, place]
        self.follows = bool(whitening.shear[place, : place.start].any())
        self.bounds = _of_part(whitening.bounds | whitening.gaps, place)
        scale = np.linalg.norm(self.root, axis=1)
        scale[scale < _UNDERFLOW] = np.inf
        self.inverse = np.linalg.pinv(self.root / scale[:, None], _UNDERFLOW) / scale
        self.log_volume = np.linalg.slogdet(self.root)[1] if free == len(rows) else 0.0

    def _given_scales(self, inputs: Sequence[TensorVariable]) -> TensorVariable:
        """The s of `shared_coordinates`."""
        return inputs[_SDS] / pt.sqrt(1 + inputs[_SDS] ** 2 * self.shared.h)

    def _unbounded(self, value: TensorVariable, inputs: Sequence[TensorVariable]) -> TensorVariable:
        """The coefficients before their bounds and the shear."""
        point = self.centre + value @ self.root.T
        shared = self.shared
        if not len(shared.places):
            return point
        s = self._given_scales(inputs)
        change = s**2 * shared.b + s * point[..., shared.places] - shared.along_axes
        return point[..., shared.places].set(shared.mode) + change @ shared.moves

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self.chart.coefficients(self._in_chart(value, inputs), pt)

    def _in_chart(self, value: TensorVariable, inputs: Sequence[TensorVariable]) -> TensorVariable:
        theta = self._unbounded(value, inputs)
        for j, bounds in self.bounds.items():
            theta = theta[..., j].set(_interval(bounds).backward(theta[..., j]))
        theta = theta + theta @ self.shear.T if self.shear.any() else theta
        return theta + inputs[_ORIGIN] if self.follows else theta

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        value = self.chart.coordinates(value, pt)
        value = value - inputs[_ORIGIN] if self.follows else value
        value = value @ unshear(self.shear).T if self.shear.any() else value
        for j, bounds in self.bounds.items():
            value = value[..., j].set(_interval(bounds).forward(value[..., j]))
        shared = self.shared
        if len(shared.places):
            s = self._given_scales(inputs)
            change = (value[..., shared.places] - shared.mode) @ shared.moves[:, shared.places].T
            w = (shared.along_axes + change) / s - s * shared.b
            value = (value - change @ shared.moves)[..., shared.places].set(w)
        return (value - self.centre) @ self.inverse.T

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        total = pt.zeros(tuple(value.shape)[:-1], "float64") + self.log_volume
        if len(self.shared.places):
            total += pt.log(self._given_scales(inputs)).sum(-1)
        for j, bounds in self.bounds.items():
            total += _interval(bounds).log_jac_det(self._unbounded(value, inputs)[..., j])
        if self.chart.derived.any():
            total += self.chart.log_volume(self._in_chart(value, inputs), pt)
        return total


def _standard_variable(power: float, lower: float, upper: float) -> TensorVariable:
    """One entry of `Standard`."""
    if power:
        return pt.sqrt(pm.Gamma.dist((power + 1) / 2, 0.5))
    if (lower, upper) == (0, np.inf):
        return pm.HalfNormal.dist()
    # By inversion, since PyTensor cannot compile PyMC's truncated normal.
    return pm.math.probit(pm.Uniform.dist(*special.ndtr([lower, upper])))


@dataclass(frozen=True, eq=False, repr=False)
class _Inverted:
    """Draws that PyMC cannot make, as a `Response` of which only the draws are used."""

    distribution: InOrder

    def logp(self, y: TensorVariable, centre: TensorVariable, point: TensorVariable) -> NoReturn:
        raise NotImplementedError

    def draw(self, seed: int, centre: Floats, point: Floats) -> Floats:
        return self.distribution.draw(np.random.default_rng(seed))


def _drawn(distribution: InOrder) -> TensorVariable:
    zeros = np.zeros(len(distribution.marginals))
    return random_variable(_Inverted(distribution), zeros, zeros)


class _PartPrior:
    """`Prior` for one part, as graphs.

    Its parameters are the origin of the default prior, and the sds of any shared coefficients.
    """

    def __init__(self, whitening: Whitening, part: Block) -> None:
        prior = whitening.prior
        design = prior.design
        place = prior.design.blocks[part]
        self.standard = prior.standard_of(part)
        self.default = np.flatnonzero(prior.default[place])
        self.chart = prior.chart.within(place)
        to_working = design.to_working[place, place] @ self.chart.inverse
        self.rows = self.standard.rows[:, place] @ to_working
        self.centre = self.chart.matrix @ (design.to_data @ self.standard.centre)[place]
        self.shared = whitening.shared.within(place).places
        self.marginals = _of_part(dict(prior.marginals), place)
        self.bounds = {j: Bounds(m.lower, m.upper) for j, m in self.marginals.items() if m.edges}
        self.bounds |= _of_part(whitening.bounds, place)
        self.sources = {
            j: marginal.log_density
            if isinstance(marginal.log_density, Source | PartialCorrelation | ScaledChi)
            else Source(pm.Gamma.dist(DF_SHAPE, DF_RATE), scale="log")
            for j, marginal in self.marginals.items()
        }
        self.ordered = part == "family" and len(threshold_places(design)) > 0
        self.thresholds = prior.thresholds if self.ordered else None

    def logp(
        self, value: TensorVariable, origin: TensorVariable, *sds: TensorVariable
    ) -> TensorVariable:
        flat = pt.zeros_like(value).sum(-1)
        if self.chart.derived.any():
            covered = (value[..., np.array(self.chart.pivots, int)] > 0).all(-1)
            value = self.chart.coordinates(value, pt)
            flat = pt.switch(covered, -self.chart.log_volume(value, pt), -np.inf)
        total = sum((source.logp(value[..., j]) for j, source in self.sources.items()), flat)
        if sds:
            total += pm.logp(pm.Normal.dist(0, *sds), value[..., self.shared]).sum(-1)
        if len(self.default):
            s = (value - origin - self.centre) @ self.rows.T
            powers = self.standard.powers
            total += self.standard.constants.sum() - (s**2).sum(-1) / 2
            for i in np.flatnonzero(powers):
                total += powers[i] * pt.log(pt.abs(s[..., i]))
        for j, (lower, upper) in self.bounds.items():
            total = pt.switch((value[..., j] < lower) | (value[..., j] > upper), -np.inf, total)
        if self.thresholds:
            total -= self.thresholds.log_mass
        if self.ordered:
            total = pt.switch((value[..., 1:] > value[..., :-1]).all(-1), total, -np.inf)
        return total

    def _own_draw(self, j: int) -> TensorVariable:
        """A draw of a coefficient whose prior is not the default."""
        if j not in self.marginals or not self.marginals[j].proper:
            return pm.Flat.dist()
        if self.sources[j].cut == (None, None):
            return self.sources[j].draw()
        return _drawn(InOrder([self.marginals[j]]))[0]

    def draw(self, origin: TensorVariable, *sds_and_size: TensorVariable) -> TensorVariable:
        return self.chart.coefficients(self._draw_in_chart(origin, *sds_and_size), pt)

    def _draw_in_chart(
        self, origin: TensorVariable, *sds_and_size: TensorVariable
    ) -> TensorVariable:
        if self.thresholds:
            return _drawn(self.thresholds) + origin
        theta = centre = origin + self.centre
        if len(self.shared):
            theta = theta[self.shared].set(pm.Normal.dist(0, sds_and_size[0]))
        for j in np.setdiff1d(np.arange(len(self.centre)), [*self.default, *self.shared]).tolist():
            theta = theta[j].set(self._own_draw(j))
        if not len(self.default):
            return theta
        s = pm.Normal.dist(shape=len(self.default))
        powers = self.standard.powers
        ends = self.standard.ends
        for i in np.flatnonzero(np.isfinite(ends).any(0)):
            s = s[i].set(_standard_variable(powers[i], *ends[:, i]))
        noise = s - self.rows @ (theta - centre)
        return theta[self.default].inc(np.linalg.inv(self.rows[:, self.default]) @ noise)


def coefficients(
    whitening: Whitening,
    part: Block,
    start: Floats,
    origin: TensorVariable | float = 0.0,
    scales: TensorVariable | None = None,
) -> TensorVariable:
    """Add a part's variable to the current PyMC model.

    `start` is the initial θ of all parts, and the default prior is measured from `origin`. Any
    shared coefficients need the variable of the `scales`.
    """
    design = whitening.prior.design
    place = design.blocks[part]
    if not whitening.subspace.basis[place].any():
        return pt.constant((design.to_data @ whitening.subspace.origin)[place])
    transform = Whitened(whitening, place)
    prior = _PartPrior(whitening, part)
    earlier = slice(0, place.start)
    initial = start[place] - whitening.shear[place, earlier] @ start[earlier]

    terms = transform.shared.scales - design.blocks["scale"].start
    sds = [scales[terms]] if scales is not None and len(terms) else []

    def support_point(
        rv: object, size: object, origin: TensorVariable, *_: object
    ) -> TensorVariable:
        return initial + origin if transform.follows else pt.constant(initial)

    # Not `initval`, even for a flat prior: `pm.do` and `pm.observe` refuse a model that has one.
    return pm.CustomDist(
        labels.variables(design)[part],
        np.zeros(len(initial)) + origin,
        *sds,
        dist=prior.draw,
        logp=prior.logp,
        support_point=support_point,
        signature="(k),(q)->(k)" if sds else "(k)->(k)",
        dims=labels.DIMS[part],
        default_transform=transform,
    )
