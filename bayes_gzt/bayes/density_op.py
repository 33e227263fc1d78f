"""Any log-density of ours as Ops: its total, each cluster's part, and two derivatives of each.

Compiled graphs call back into Python, so each family's density is written only in its own file.
They name the density by a number. Holding the object would copy its arrays into the machine code,
and keep PyTensor from caching that.
"""

import hashlib
import pickle
from collections.abc import Callable, Sequence
from pathlib import Path
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, FunctionGraph, Op, Variable, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from ..core.arrays import Floats, Ints
from ..core.kernels import jit
from .cluster_density import ClusterDensity

type Shape = tuple[TensorVariable, ...]
type Storage = list[list[Floats | None]]

# Changes with any of the code that a cached graph was compiled against.
DIGEST = hashlib.sha256(
    jit.DIGEST.encode() + b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))
).hexdigest()[:12]

_OF_DATA = (
    "The log-likelihood has a derivative in the response only in Clustered, with Gaussian or t "
    "errors that add to the mean. Pass the response as observed."
)
THIRD = (
    "bayes_gzt has first and second derivatives, but no third. Take differences of the Hessian, or "
    "use a method that needs only two."
)

_DENSITIES = WeakValueDictionary[int, ClusterDensity]()


def _is_given(variable: Variable) -> bool:
    return not isinstance(variable.type, DisconnectedType)


class _OfDensity(Op):
    """Its inputs are vectors: a label for the call, the responses, the point, and any others."""

    __props__ = ("key",)

    def __init__(self, density: ClusterDensity, key: int | None = None) -> None:
        if key is None:
            key = int.from_bytes(hashlib.sha256(pickle.dumps(density)).digest()[:7])
        self.key = key
        self.density = _DENSITIES.setdefault(key, density)

    def __reduce__(self) -> tuple[type, tuple[ClusterDensity, int]]:
        return type(self), (self.density, self.key)

    def __str__(self) -> str:
        return type(self).__name__

    def of(self, *vectors: TensorLike) -> TensorVariable:
        """The first output, for the responses, the point and any other inputs."""
        label = np.array([self.key, _KINDS.index(type(self))], np.int64)
        return self.make_node(label, *map(in_double, vectors)).outputs[0]

    def other(self, kind: type["_OfDensity"], *vectors: TensorLike) -> TensorVariable:
        """Another Op of the same density."""
        return kind(self.density, self.key).of(*vectors)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[place > 0] * len(node.outputs) for place in range(len(node.inputs))]

    def pullback(
        self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]
    ) -> list[Variable]:
        in_data = grad_not_implemented(self, 1, inputs[1], _OF_DATA)
        return [disconnected_type(), in_data, *self._pulled(inputs[1:], outputs, *cotangents)]

    def _pulled(
        self, vectors: list[Variable], outputs: list[Variable], *cotangents: Variable
    ) -> list[Variable]:
        """The gradients in the point and the inputs after it."""
        raise NotImplementedError


class LogDensity(_OfDensity):
    """Two outputs from one evaluation: the total, and its gradient in the point."""

    def make_node(self, *inputs: TensorLike) -> Apply:
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        return Apply(self, tensors, [pt.dscalar(), tensors[2].type()])

    def infer_shape(self, *arguments: Sequence[Shape]) -> list[Shape]:
        return [(), arguments[-1][2]]

    def perform(self, node: Apply, inputs: list[Floats], outputs: Storage) -> None:
        value, gradient = _total(self.key, inputs[1], inputs[2])
        outputs[0][0] = np.asarray(value)
        outputs[1][0] = gradient

    def _hessian_times(self, vectors: list[Variable], direction: Variable) -> TensorVariable:
        return self.other(HessianTimes, *vectors, np.ones(self.density.clusters), direction)

    def _pulled(
        self, vectors: list[Variable], outputs: list[Variable], *cotangents: Variable
    ) -> list[Variable]:
        of_value, of_gradient = cotangents
        terms = [of_value * outputs[1]] if _is_given(of_value) else []
        if _is_given(of_gradient):
            terms.append(self._hessian_times(vectors, of_gradient))
        return [sum(terms[1:], terms[0])]

    def pushforward(
        self, inputs: list[Variable], outputs: list[Variable], tangents: list[Variable]
    ) -> list[Variable]:
        if _is_given(tangents[1]):
            return [grad_not_implemented(self, 1, inputs[1], _OF_DATA) for _ in outputs]
        if not _is_given(tangents[2]):
            return [output.zeros_like() for output in outputs]
        return [(outputs[1] * tangents[2]).sum(), self._hessian_times(inputs[1:], tangents[2])]


class _ToVector(_OfDensity):
    """One output, which a method of the density computes from the inputs."""

    method: str
    by_cluster: bool  # whether it has an entry for each cluster, or for each of the point's

    def make_node(self, *inputs: TensorLike) -> Apply:
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        shape = (self.density.clusters,) if self.by_cluster else tensors[2].type.shape
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape)])

    def infer_shape(self, *arguments: Sequence[Shape]) -> list[Shape]:
        return (
            [(pt.constant(self.density.clusters, dtype="int64"),)]
            if self.by_cluster
            else [arguments[-1][2]]
        )

    def perform(self, node: Apply, inputs: list[Floats], outputs: Storage) -> None:
        outputs[0][0] = _vector(inputs[0], inputs[1:])


class ByCluster(_ToVector):
    """The log-density of each cluster."""

    method = "values"
    by_cluster = True

    def _pulled(
        self, vectors: list[Variable], outputs: list[Variable], *cotangents: Variable
    ) -> list[Variable]:
        return [self.other(WeightedGradient, *vectors, *cotangents)]


class WeightedGradient(_ToVector):
    """The gradient of a weighted sum over clusters. The last input is the weights."""

    method = "weighted_gradient"
    by_cluster = False

    def _pulled(
        self, vectors: list[Variable], outputs: list[Variable], *cotangents: Variable
    ) -> list[Variable]:
        data, point, weights = vectors
        (direction,) = cotangents
        return [
            self.other(HessianTimes, data, point, weights, direction),
            self.other(SlopesAlong, data, point, direction),
        ]


class SlopesAlong(_ToVector):
    """The slope of each cluster's log-density. The last input is the direction."""

    method = "slopes_along"
    by_cluster = True

    def _pulled(
        self, vectors: list[Variable], outputs: list[Variable], *cotangents: Variable
    ) -> list[Variable]:
        data, point, direction = vectors
        (weights,) = cotangents
        return [
            self.other(HessianTimes, data, point, weights, direction),
            self.other(WeightedGradient, data, point, weights),
        ]


class HessianTimes(_ToVector):
    """The Hessian of a weighted sum, times a vector. The last inputs are the weights and that."""

    method = "hessian_times"
    by_cluster = False

    def _pulled(
        self, vectors: list[Variable], outputs: list[Variable], *cotangents: Variable
    ) -> list[Variable]:
        data, point, weights, _ = vectors
        return [
            grad_not_implemented(self, 2, point, THIRD),
            grad_not_implemented(self, 3, weights, THIRD),
            self.other(HessianTimes, data, point, weights, *cotangents),
        ]


_KINDS = (LogDensity, ByCluster, WeightedGradient, SlopesAlong, HessianTimes)


def _total(key: int, data: Floats, point: Floats) -> tuple[float, Floats]:
    value, gradient = _DENSITIES[key].value_and_gradient(data, point)
    return float(value), np.ascontiguousarray(gradient)


def _vector(label: Ints | Floats, vectors: Sequence[Floats]) -> Floats:
    key, kind = label.tolist()
    return np.array(getattr(_DENSITIES[key], _KINDS[kind].method)(*vectors), float)


@register_funcify_and_cache_key(LogDensity)
def _compile_total(op: LogDensity, node: Apply, **_: object) -> tuple[Callable[..., object], str]:
    @numba_njit(fastmath=False)
    def log_density(label: Ints, data: Floats, point: Floats) -> tuple[Floats, Floats]:
        key = label[0]
        with numba.objmode(value="float64", gradient="float64[::1]"):
            value, gradient = _total(key, data, point)
        return np.array(value), gradient

    log_density.density = op.density  # nutpie keeps this function, but not the graph
    return log_density, f"LogDensity_{DIGEST}"


@register_funcify_and_cache_key(_ToVector)
def _compile_vector(op: _ToVector, node: Apply, **_: object) -> tuple[Callable[..., object], str]:
    @numba_njit(fastmath=False)
    def to_vector(label: Ints, *vectors: Floats) -> Floats:
        with numba.objmode(result="float64[::1]"):
            result = _vector(label, vectors)
        return result

    to_vector.density = op.density
    return to_vector, f"ToVector_{DIGEST}"


def _is_by_cluster(values: TensorVariable) -> bool:
    return bool(values.owner) and isinstance(values.owner.op, ByCluster)


def total(values: TensorVariable) -> TensorVariable:
    """The sum of log-densities. That of the clusters' comes with its gradient, at no more cost."""
    if not _is_by_cluster(values):
        return values.sum()
    return values.owner.op.other(LogDensity, *values.owner.inputs[1:])


@register_canonicalize
@node_rewriter([Sum])
def local_total_of_clusters(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """PyMC sums the clusters' values, and rewrites the graph before it takes the gradient."""
    (values,) = node.inputs
    if not _is_by_cluster(values) or node.outputs[0].ndim:
        return None
    return [total(values).astype(node.outputs[0].dtype)]


def in_double(value: TensorLike) -> TensorVariable:
    """A float64 tensor. PyTensor would first round a Python number to `floatX`."""
    plain = isinstance(value, int | float) or hasattr(value, "to_numpy")
    return pt.as_tensor_variable(np.asarray(value, float) if plain else value).astype("float64")


def combine(weights: TensorVariable, rows: Floats) -> TensorVariable:
    """weights @ rows. PyTensor's rewrites fail on a product with no terms."""
    return weights @ rows if len(rows) else pt.zeros(rows.shape[1], "float64")
