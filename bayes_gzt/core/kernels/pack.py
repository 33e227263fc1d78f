"""The workspace of one pack: up to four patterns that are solved together, one per lane.

Entry (i, j) of lane l lies at `i * row + j * lanes + l`. A pattern smaller than the pack's
largest is padded with uncorrelated rows, which changes nothing. A pattern that is large, or
alone, has `lanes == 1`, and its rows are padded with zeros to a whole number of quads.
"""

from typing import NamedTuple

from numba import types

from .jit import kernel
from .signatures import Builder, Context, Intrinsic, Signature, Type, Value, Values
from .simd import Pointer, Quad, at, first_lane, primitive, quads, splat, total
from .slots import TAILS, TANGENTS

# Above this many classes, four interleaved matrices no longer fit the level-2 cache.
WIDEST_IN_LANES = 48


class Pack(NamedTuple):
    """Where a pack's matrices and vectors lie, and their shape."""

    matrices: Pointer
    vectors: Pointer
    n: int  # the classes of the largest pattern
    lanes: int  # 1 or 4
    row: int  # the doubles in a vector, or in a row of a matrix
    size: int  # the doubles in a matrix


@primitive
def matrix(_: object, pack: Type, slot: Type) -> Intrinsic:
    """The matrix in a slot."""
    return _slot(pack, "matrices", "size")


@primitive
def vector(_: object, pack: Type, slot: Type) -> Intrinsic:
    """The vector in a slot."""
    return _slot(pack, "vectors", "row")


def _slot(pack: Type, base: str, stride: str) -> Intrinsic:
    # An intrinsic, because numba would compile a function anew for every constant slot.
    def generate(context: Context, builder: Builder, sig: Signature, args: Values) -> Value:
        start, step = (builder.extract_value(args[0], pack.fields.index(f)) for f in (base, stride))
        return builder.gep(start, [builder.mul(args[1], step)])

    return types.CPointer(types.float64)(pack, types.int64), generate


@kernel
def get(pack: Pack, line: Pointer, k: int) -> Quad:
    """Entry k of a vector, or of a matrix's row. A pattern that is alone fills every lane."""
    return splat(line[k]) if pack.lanes == 1 else quads(line)[k]


@kernel
def put(pack: Pack, line: Pointer, k: int, value: Quad) -> None:
    """The reverse of `get`."""
    if pack.lanes == 1:
        line[k] = first_lane(value)
    else:
        quads(line)[k] = value


@kernel
def gathered(pack: Pack, sums: Quad) -> Quad:
    """A sum over the quads of a row, in the form that `get` returns."""
    return splat(total(sums)) if pack.lanes == 1 else sums


@kernel
def new_pack(work: Pointer, n: int, patterns: int, tangents: int) -> Pack:
    """Lay out `work` for `patterns` patterns of at most `n` classes."""
    lanes = 4 if patterns > 1 else 1
    row = (n * lanes + 3) // 4 * 4
    return Pack(at(work, (TAILS + tangents) * row), work, n, lanes, row, n * row)


def pack_space(classes: int, tangents: int) -> int:
    """Doubles needed by any pack whose largest pattern has at most `classes` classes."""
    in_lanes = min(classes, WIDEST_IN_LANES)
    row = max(4 * in_lanes, classes + 3)
    size = max(4 * in_lanes**2, classes * (classes + 3))
    return (TAILS + tangents) * row + (TANGENTS + tangents) * size + 4
