"""The inverse transform as a PyTensor Op, with analytic first and second derivatives."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numba
import numpy as np
import pytensor.tensor as pt
from llvmlite import binding
from numba import carray, types
from numba.extending import register_jitable
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorLike, TensorVariable

from ..core.arrays import Floats
from ..core.kernels import jit
from ..core.kernels.pack import pack_space
from ..core.kernels.patterns import correlate
from ..core.kernels.simd import nonliteral
from ..core.transform import derivative, inverse, order_of
from .density_op import DIGEST, THIRD, Shape, Storage


def _checked(gamma: TensorLike) -> TensorVariable:
    gamma = pt.as_tensor_variable(gamma).astype("float64")
    if gamma.ndim == 0:
        raise ValueError("gamma must be a vector; for a 2 × 2 matrix, pass gamma[None].")
    return gamma


def _matrices(gamma: TensorVariable) -> TensorVariable:
    *batch, length = gamma.type.shape
    m = None if length is None else order_of(length)
    return pt.tensor(dtype="float64", shape=(*batch, m, m))


def _pull(gamma: TensorVariable, cotangent: TensorVariable, *tangent: Variable) -> TensorVariable:
    """The vector-Jacobian product; or with a tangent, the derivative of that along it.

    Each derivative of ρ in γ is symmetric in all its indices, so this is the forward product again.
    """
    columns, rows = pt.triu_indices(cotangent.shape[-1], 1)
    along = (cotangent + cotangent.mT)[..., rows, columns]
    forward = _bend(gamma, *tangent, along) if tangent else _push(gamma, along)
    return pt.specify_shape(forward[..., rows, columns], gamma.type.shape)


def _in_numpy(gamma: Floats, *tangents: Floats) -> Floats:
    """R, or its derivative along the tangents. NaN makes a sampler reject the point."""
    m = order_of(gamma.shape[-1])
    try:
        return derivative(gamma, *tangents) if tangents else inverse(gamma)
    except ValueError:
        if gamma.ndim == 1:
            return np.full((m, m), np.nan)
        return np.array([_in_numpy(*vectors) for vectors in zip(gamma, *tangents, strict=True)])


class _ToMatrices(Op):
    """An Op from vectors (..., m(m − 1)/2) to matrices (..., m, m)."""

    __props__ = ()

    def make_node(self, *inputs: TensorLike) -> Apply:
        vectors = [_checked(vector) for vector in inputs]
        return Apply(self, vectors, [_matrices(vectors[0])])

    def infer_shape(self, *arguments: Sequence[Shape]) -> list[Shape]:
        *batch, length = arguments[-1][0]
        m = pt.round((1 + pt.sqrt(1.0 + 8 * pt.cast(length, "float64"))) / 2).astype("int64")
        return [(*batch, m, m)]

    def perform(self, node: Apply, inputs: list[Floats], outputs: Storage) -> None:
        outputs[0][0] = _in_numpy(*inputs)


class GZTInverse(_ToMatrices):
    """The inverse transform as a PyTensor Op, with first and second derivatives.

    Parameters
    ----------
    gamma
        A tensor (..., m(m − 1)/2) of the entries of log R below the diagonal, in the order of
        `bayes_gzt.transform`.

    Returns
    -------
    TensorVariable
        Correlation matrices (..., m, m); NaN where γ is too extreme to solve for.

    Examples
    --------
    >>> r = gzt_inverse(np.array([0.5]))
    >>> r.eval(mode="FAST_COMPILE").round(3).tolist()
    [[1.0, 0.462], [0.462, 1.0]]
    """

    def pushforward(
        self, inputs: list[Variable], outputs: list[Variable], tangents: list[Variable]
    ) -> list[Variable]:
        if isinstance(tangents[0].type, DisconnectedType):
            return [disconnected_type()]
        return [_push(inputs[0], tangents[0])]

    def pullback(
        self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]
    ) -> list[Variable]:
        return [_pull(inputs[0], cotangents[0])]


class GZTPush(_ToMatrices):
    """The change in R at γ along a tangent."""

    def pullback(
        self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]
    ) -> list[Variable]:
        gamma, tangent = inputs
        return [_pull(gamma, cotangents[0], tangent), _pull(gamma, cotangents[0])]


class GZTBend(_ToMatrices):
    """The second derivative of R at γ along two tangents. It has no derivative in γ."""

    def pullback(
        self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]
    ) -> list[Variable]:
        gamma, first, second = inputs
        return [
            grad_not_implemented(self, 0, gamma, THIRD),
            _pull(gamma, cotangents[0], second),
            _pull(gamma, cotangents[0], first),
        ]


gzt_inverse = GZTInverse()
_push = GZTPush()
_bend = GZTBend()


@_vectorize_node.register(_ToMatrices)
def _vectorize(op: Op, node: Apply, *inputs: TensorLike) -> Apply:
    return op.make_node(*pt.broadcast_arrays(*inputs))


@register_funcify_and_cache_key(GZTBend)
def _compile_bend(op: Op, node: Apply, **_: object) -> tuple[Callable[..., Floats], str]:
    """No sampler needs it, so it calls back into Python."""

    @numba_njit(fastmath=False)
    def bend(gamma: Floats, first: Floats, second: Floats) -> Floats:
        with numba.objmode(entries="float64[::1]", m="int64"):
            entries = _in_numpy(gamma, first, second).ravel()
            m = order_of(gamma.shape[-1])
        return entries.reshape(gamma.shape[:-1] + (m, m))  # noqa: RUF005 (as below)

    return bend, f"GZTBend_{DIGEST}"


@register_funcify_and_cache_key(_ToMatrices)
def _compile(op: Op, node: Apply, **_: object) -> tuple[Callable[..., Floats], str]:
    _compiled()  # numba code can call an external function, and still be cached
    solve = types.ExternalFunction(f"bayes_gzt{_inverse.__qualname__}", _SIGNATURE)
    width = len(node.inputs) - 1

    @numba_njit(fastmath=False)
    def to_matrices(*vectors: Floats) -> Floats:
        shape = vectors[0].shape
        length = shape[-1]
        n = 1
        for axis in range(len(shape) - 1):
            n *= shape[axis]
        m = int(1.5 + math.sqrt(2 * length))
        if m * (m - 1) // 2 != length:
            raise ValueError("The length of gamma must be m(m - 1)/2 for a whole number m.")
        pairs = m * (m + 1) // 2
        point = np.zeros(n * pairs)
        along = np.zeros(n * pairs)
        rho = np.empty(n * pairs)
        slope = np.empty(n * pairs)
        gamma = vectors[0].ravel()
        tangent = vectors[-1].ravel()
        source = 0
        for i in range(n):
            for j in range(m):
                for k in range(j + 1, m):
                    place = i * pairs + k * (k + 1) // 2 + j
                    point[place] = gamma[source]
                    along[place] = tangent[source]
                    source += 1
        solve(n, m, width, point.ctypes, along.ctypes, rho.ctypes, slope.ctypes)
        matrices = np.empty((n, m, m))
        results = slope if width else rho
        for i in range(n):
            for k in range(m):
                for j in range(k + 1):
                    value = results[i * pairs + k * (k + 1) // 2 + j]
                    matrices[i, k, j] = matrices[i, j, k] = value + (1 - width) * (j == k)
        return matrices.reshape(shape[:-1] + (m, m))  # noqa: RUF005 (numba cannot unpack a tuple here)

    return to_matrices, f"{type(op).__name__}_{DIGEST}"


type Pointer = types.CPointer

_SIGNATURE = types.float64(*[types.int64] * 3, *[types.CPointer(types.float64)] * 4)

register_jitable(pack_space)


def _inverse(
    n: int, m: int, width: int, gamma: Pointer, tangent: Pointer, rho: Pointer, slope: Pointer
) -> float:
    """n dense patterns of m rows, stored as pairs; `width` is 1 with a tangent and 0 without."""
    pairs = m * (m + 1) // 2
    steps = np.arange(n + 1)
    correlate(
        steps * m,
        np.ones(n * m),
        steps * pairs,
        nonliteral(0),
        n,
        carray(gamma, n * pairs),
        carray(tangent, (n * pairs, width)),
        carray(rho, n * pairs),
        carray(slope, (n * pairs, width)),
        np.empty(pack_space(m, nonliteral(0))),
        np.empty(0),
    )
    return 0.0


@cache
def _compiled() -> object:
    """`_inverse` with a C signature, under a symbol that a graph can call.

    Called as ordinary numba functions, the kernels would be optimised again inside every graph,
    which takes longer than compiling the rest of it.
    """
    jit.check_enabled()
    _inverse.__qualname__ += f"_{DIGEST}"
    with jit.announcing():
        compiled = jit.cached(numba.cfunc, _inverse, _SIGNATURE, error_model="numpy")
    binding.add_symbol(f"bayes_gzt{_inverse.__qualname__}", compiled.address)
    return compiled
