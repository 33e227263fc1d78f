"""A whole response as one PyMC random variable, whose density and draws are a `Likelihood`'s."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph import Apply, Variable
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.op import RandomVariable

from ..core.arrays import Floats, Ints
from ..design.design import Design
from ..likelihood.likelihood import Likelihood
from . import labels
from .density_op import LogDensity

type Size = int | tuple[int, ...] | None


class Response(Protocol):
    """A distribution of rows in the data's order, given a `centre` (n,) and a `point` (k,)."""

    def logp(
        self, y: TensorVariable, centre: TensorVariable, point: TensorVariable
    ) -> TensorVariable:
        """The log-density, as a graph."""

    def draw(self, seed: int, centre: Floats, point: Floats) -> Floats:
        """One response."""


class ClusteredRV(RandomVariable):
    """Takes the centre, which is also the support point, and the other parameters."""

    __props__ = (*RandomVariable.__props__, "response")
    name = "clustered"
    signature = "(n),(k)->(n)"
    dtype = "float64"
    _print_name = ("Clustered", "\\operatorname{Clustered}")

    def __init__(self, response: Response, **props: object) -> None:
        self.response = response
        super().__init__(**props)

    def rng_fn(
        self, rng: np.random.Generator, centre: Floats, point: Floats, size: Ints | None
    ) -> Floats:
        natural = np.broadcast_shapes(centre.shape[:-1], point.shape[:-1])
        batch = natural if size is None else tuple(size)
        centre, point = (np.broadcast_to(p, (*batch, p.shape[-1])) for p in (centre, point))
        responses = np.empty(centre.shape, self.dtype)
        for i in np.ndindex(*batch):
            responses[i] = self.response.draw(int(rng.integers(0, 2**62)), centre[i], point[i])
        return responses


@numba_core_rv_funcify.register(ClusteredRV)
def _compile_draw(op: ClusteredRV, node: Apply) -> tuple[Callable[..., Floats], None]:
    response = op.response
    vector = numba.from_dtype(np.dtype(op.dtype))[:]

    def in_numpy(seed: np.int64, centre: Floats, point: Floats) -> Floats:
        return response.draw(int(seed), centre, point)

    @numba_njit
    def draw(rng: np.random.Generator, centre: Floats, point: Floats) -> Floats:
        seed = rng.integers(0, 2**62)
        own_centre = centre.copy()
        own_point = point.copy()
        with numba.objmode(y=vector):
            y = in_numpy(seed, own_centre, own_point)
        return y

    return draw, None


@_logprob.register(ClusteredRV)
def _logp(
    op: ClusteredRV, values: list[TensorVariable], *inputs: Variable, **_: object
) -> TensorVariable:
    arguments = (values[0], *inputs[-2:])
    if max(argument.ndim for argument in arguments) == 1:
        return op.response.logp(*arguments)
    return pt.vectorize(op.response.logp, "(n),(n),(k)->()")(*arguments)


@_support_point.register(ClusteredRV)
def _centre(op: ClusteredRV, rv: TensorVariable, *inputs: Variable) -> TensorVariable:
    return pt.broadcast_to(inputs[-2], rv.shape).astype(op.dtype)


def random_variable(
    response: Response,
    centre: TensorLike,
    point: TensorLike,
    size: Size = None,
    dtype: str = "float64",
) -> TensorVariable:
    """The random variable, not yet in any PyMC model."""
    rng = pt.random.shared_rng(seed=None)
    op = ClusteredRV(response, dtype=dtype)
    return op(centre, point, rng=rng, size=size, return_next_rng=True)[1]


def observed_order(design: Design) -> Ints:
    """For each of the likelihood's rows, its place among the rows used, in the data's order."""
    return np.argsort(np.argsort(design.positions))


@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """The `Response` of a whole model. The point is φ, and the centre plays no part."""

    likelihood: Likelihood
    order: Ints  # see `observed_order`
    dtype: str  # of the draws

    def value_and_gradient(self, data: Floats, point: Floats) -> tuple[float, Floats]:
        likelihood = self.likelihood
        y = data[self.order]
        if not np.array_equal(y, likelihood.y):  # as after `pm.observe`
            likelihood = replace(likelihood, y=y)
        return likelihood.value_and_score(point)

    def logp(
        self, y: TensorVariable, centre: TensorVariable, point: TensorVariable
    ) -> TensorVariable:
        return LogDensity(self).value(pt.specify_shape(y, len(self.order)), point)

    def draw(self, seed: int, centre: Floats, point: Floats) -> Floats:
        y = np.empty(len(self.order))
        y[self.order] = self.likelihood.draw(point, np.random.default_rng(seed))[0]
        return labels.stored(y, self.dtype)
