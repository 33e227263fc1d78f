"""A whole response as one PyMC random variable, whose density and draws are a `Likelihood`'s."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph import Apply, Variable, vectorize_graph
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.op import RandomVariable

from ..core.arrays import Floats, Ints
from ..design.design import Design
from . import labels
from .cluster_density import ClusterDensity, ModelDensity, Order
from .density_op import ByCluster, LogDensity, total

type Size = int | tuple[int, ...] | None


class Response(Protocol):
    """A distribution of rows in the data's order, given a `centre` (n,) and a `point` (k,)."""

    def logp(
        self, y: TensorVariable, centre: TensorVariable, point: TensorVariable
    ) -> TensorVariable:
        """The log-density of each cluster, as a graph; one number if they are not independent."""

    def draw(self, seed: int, centre: Floats, point: Floats) -> Floats:
        """One response."""


class ClusteredRV(RandomVariable):
    """Takes the centre, which is the support point, and the parameters.

    One that is `named` is itself a variable of a PyMC model, and no part of another distribution.
    """

    __props__ = (*RandomVariable.__props__, "response", "named")
    name = "clustered"
    signature = "(n),(k)->(n)"
    dtype = "float64"
    _print_name = ("Clustered", "\\operatorname{Clustered}")

    def __init__(self, response: Response, named: bool, **props: object) -> None:
        self.response = response
        self.named = named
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
    op: ClusteredRV, values: list[TensorVariable], *inputs: Variable, **options: object
) -> TensorVariable:
    """A model gets a value for each cluster. All else gets their sum, as for any vector variable.

    Mixtures, transforms and callers of `pm.logp` count on that. Only a model that asks for the
    terms of an untransformed variable passes `use_jacobian`.
    """
    by_cluster = op.named and "use_jacobian" in options

    def of_one(*vectors: TensorVariable) -> TensorVariable:
        terms = op.response.logp(*vectors)
        return terms if by_cluster else total(terms)

    arguments = (values[0], *inputs[-2:])
    if max(argument.ndim for argument in arguments) == 1:
        return of_one(*arguments)
    core = [pt.tensor(dtype=given.dtype, shape=given.type.shape[-1:]) for given in arguments]
    return vectorize_graph(of_one(*core), dict(zip(core, arguments, strict=True)))


@_support_point.register(ClusteredRV)
def _centre(op: ClusteredRV, rv: TensorVariable, *inputs: Variable) -> TensorVariable:
    return pt.broadcast_to(inputs[-2], rv.shape).astype(op.dtype)


def random_variable(
    response: Response,
    centre: TensorLike,
    point: TensorLike,
    size: Size = None,
    dtype: str = "float64",
    named: bool = True,
) -> TensorVariable:
    """The random variable, not yet in any PyMC model."""
    rng = pt.random.shared_rng(seed=None)
    op = ClusteredRV(response, named, dtype=dtype)
    return op(centre, point, rng=rng, size=size, return_next_rng=True)[1]


def observed_order(design: Design) -> Order:
    """Clusters are shown by their identifiers, as in a posterior.

    If each is one row, PyMC gives their values the labels of the rows, so those set the order.
    """
    rows = np.argsort(np.argsort(design.positions))
    clusters = design.arrangement.clusters
    return Order(rows, np.argsort(rows if len(rows) == len(clusters) else clusters))


def of_length(tensor: TensorVariable, length: int, message: str) -> TensorVariable:
    """The tensor, refused with a message unless its last axis has this length.

    `pm.set_data` may change a length, so one that is not fixed is checked at each evaluation.
    """
    fixed = tensor.type.shape[-1]
    if fixed is None:
        checked = CheckAndRaise(ValueError, message)(tensor, pt.eq(tensor.shape[-1], length))
        return pt.specify_shape(checked, (*[None] * (tensor.ndim - 1), length))
    if fixed != length:
        raise ValueError(message)
    return tensor


def of_rows(what: str, tensor: TensorVariable, rows: int) -> TensorVariable:
    """The same for a tensor with a value for each row."""
    message = (
        f"{what} must have {rows} values, one for each row of the gzt.Model, which fixes the "
        "clusters. pm.set_data can change values, but not rows. For other rows, make a gzt.Model "
        "of them, and a new PyMC model from that."
    )
    return of_length(tensor, rows, message)


def log_densities(
    density: ClusterDensity, y: TensorVariable, point: TensorVariable
) -> TensorVariable:
    """`Response.logp` for a density."""
    kind = LogDensity if density.likelihood.spans else ByCluster
    return kind(density).of(y, point)


@dataclass(frozen=True, eq=False, repr=False)
class Regression(ModelDensity):
    """The `Response` of a whole model. The point is φ, and the centre plays no part."""

    dtype: str  # of the draws

    def logp(
        self, y: TensorVariable, centre: TensorVariable, point: TensorVariable
    ) -> TensorVariable:
        return log_densities(self, of_rows("The response", y, len(self.order.rows)), point)

    def draw(self, seed: int, centre: Floats, point: Floats) -> Floats:
        y = np.empty(len(self.order.rows))
        y[self.order.rows] = self.likelihood.draw(point, np.random.default_rng(seed))[0]
        return labels.stored(y, self.dtype)


class ModelOfFixedRows(pm.Model):
    """A PyMC model whose rows are inside its response, where `pm.set_data` cannot reach them."""

    def set_data(
        self, name: str, values: TensorLike, coords: Mapping[str, Sequence[object]] | None = None
    ) -> None:
        """Change a `pm.Data` that the user has added, and refuse anything else."""
        if name not in self or self[name] not in self.data_vars:
            raise ValueError(
                f"pm.set_data cannot change {name!r}: to_pymc() builds the rows into the "
                "likelihood. To predict other rows, use model.sample().predict(new). To fit them, "
                "call to_pymc() on a gzt.Model of them. For other responses in the same rows, use "
                "pm.observe."
            )
        super().set_data(name, values, coords)
