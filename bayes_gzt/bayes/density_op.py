"""Any log-density of ours as one Op, which returns its gradient with its value.

Compiled graphs call back into Python, so each family's density is written only in its own file.
They name the density by a number. Holding the object would copy its arrays into the machine code,
and keep PyTensor from caching that.
"""

import hashlib
import pickle
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op, Variable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorLike, TensorVariable

from ..core.arrays import Floats, Ints
from ..core.kernels import jit

type Shape = tuple[TensorVariable, ...]
type Storage = list[list[Floats | None]]

# Changes with any of the code that a cached graph was compiled against.
DIGEST = hashlib.sha256(
    jit.DIGEST.encode() + b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))
).hexdigest()[:12]

_OF_DATA = "The log-likelihood has no derivative in the response."
_SECOND = 'There are first derivatives only; for the Hessian, use fit.cov("observed").'


class Density(Protocol):
    """What the Op evaluates. It must pickle."""

    def value_and_gradient(self, data: Floats, point: Floats) -> tuple[float, Floats]:
        """The log-density, and its gradient in `point`."""


_DENSITIES = WeakValueDictionary[int, Density]()


def _evaluate(key: int, data: Floats, point: Floats) -> tuple[float, Floats]:
    value, gradient = _DENSITIES[key].value_and_gradient(data, point)
    return float(value), np.ascontiguousarray(gradient)


class LogDensity(Op):
    """Inputs: the key, data and a point. Outputs: the value, and its gradient in the point."""

    __props__ = ("key",)

    def __init__(self, density: Density, key: int | None = None) -> None:
        if key is None:
            key = int.from_bytes(hashlib.sha256(pickle.dumps(density)).digest()[:7])
        self.key = key
        self.density = _DENSITIES.setdefault(key, density)

    def __reduce__(self) -> tuple[type, tuple[Density, int]]:
        return LogDensity, (self.density, self.key)

    def __str__(self) -> str:
        return "LogDensity"

    def value(self, data: TensorLike, point: TensorLike) -> TensorVariable:
        """The log-density, as a graph."""
        return self(np.array([self.key], np.int64), in_double(data), in_double(point))[0]

    def make_node(self, *inputs: TensorLike) -> Apply:
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        return Apply(self, tensors, [pt.dscalar(), tensors[-1].type()])

    def infer_shape(self, *arguments: Sequence[Shape]) -> list[Shape]:
        return [(), arguments[-1][-1]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, False], [True, True], [True, True]]

    def perform(self, node: Apply, inputs: list[Floats], outputs: Storage) -> None:
        value, gradient = _evaluate(self.key, inputs[1], inputs[2])
        outputs[0][0] = np.asarray(value)
        outputs[1][0] = gradient

    def pullback(
        self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]
    ) -> list[Variable]:
        first = isinstance(cotangents[1].type, DisconnectedType)
        return [
            disconnected_type(),
            grad_not_implemented(self, 1, inputs[1], _OF_DATA),
            cotangents[0] * outputs[1]
            if first
            else grad_not_implemented(self, 2, inputs[2], _SECOND),
        ]

    def pushforward(
        self, inputs: list[Variable], outputs: list[Variable], tangents: list[Variable]
    ) -> list[Variable]:
        second = grad_not_implemented(self, 2, inputs[2], _SECOND)
        if not isinstance(tangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 1, inputs[1], _OF_DATA), second]
        if isinstance(tangents[2].type, DisconnectedType):
            return [pt.zeros((), "float64"), second]
        return [(outputs[1] * tangents[2]).sum(), second]


@register_funcify_and_cache_key(LogDensity)
def _compile(op: LogDensity, node: Apply, **_: object) -> tuple[Callable[..., object], str]:
    @numba_njit(fastmath=False)
    def log_density(keys: Ints, data: Floats, point: Floats) -> tuple[Floats, Floats]:
        key = keys[0]
        with numba.objmode(value="float64", gradient="float64[::1]"):
            value, gradient = _evaluate(key, data, point)
        return np.array(value), gradient

    log_density.density = op.density  # nutpie keeps this function, but not the graph
    return log_density, f"LogDensity_{DIGEST}"


def in_double(value: TensorLike) -> TensorVariable:
    """A float64 tensor. PyTensor would first round a Python number to `floatX`."""
    plain = isinstance(value, int | float) or hasattr(value, "to_numpy")
    return pt.as_tensor_variable(np.asarray(value, float) if plain else value).astype("float64")


def combine(weights: TensorVariable, rows: Floats) -> TensorVariable:
    """weights @ rows. PyTensor's rewrites fail on a product with no terms."""
    return weights @ rows if len(rows) else pt.zeros(rows.shape[1], "float64")
