"""Moving patterns between their stored form and a pack, and their correlations.

A pattern stores one row for each pair of classes k ≥ l, at k(k + 1)/2 + l.
"""

import math
from typing import NamedTuple

from ..arrays import Floats, Ints
from . import slots
from .algebra import clear
from .exponential import Scaling, stage
from .guess import start
from .jit import kernel, quad_entry
from .pack import WIDEST_IN_LANES, Pack, matrix, new_pack, vector
from .simd import Pointer, address, aligned, at, nonliteral
from .solver import EXACT, push, solve


class Patterns(NamedTuple):
    """Pointers to the arrays of the same names in `core.layout.Layout`, and to the memory.

    That holds, for each class, how far its last x lay from the guess; see `core.memory`.
    """

    class_start: Pointer
    counts: Pointer
    pair_start: Pointer
    memory: Pointer
    remembers: bool
    tolerance: float  # `solver.EXACT` or `solver.LOOSE`


@kernel
def pack_size(patterns: Patterns, first: int, last: int) -> int:
    """How many patterns from `first` on go into one pack. They come largest first."""
    classes = patterns.class_start[first + 1] - patterns.class_start[first]
    return 1 if classes > WIDEST_IN_LANES else 4 if last - first > 4 else last - first


@kernel
def gather(
    pack: Pack,
    out: Pointer,
    patterns: Patterns,
    first: int,
    taken: int,
    values: Pointer,
    stride: int,
) -> None:
    """Fill a matrix of the pack from one value per stored pair."""
    clear(out, pack.size)
    for lane in range(taken):
        p = first + lane
        source = at(values, patterns.pair_start[p] * stride)
        for k in range(patterns.class_start[p + 1] - patterns.class_start[p]):
            for j in range(k + 1):
                out[k * pack.row + j * pack.lanes + lane] = source[0]
                out[j * pack.row + k * pack.lanes + lane] = source[0]
                source = at(source, stride)


@kernel
def _recall(pack: Pack, patterns: Patterns, first: int, taken: int) -> bool:
    """Correct the guess by the memory, which holds the guess meanwhile. False if it was blank."""
    x = vector(pack, slots.X)
    corrected = False
    for lane in range(taken):
        begin = patterns.class_start[first + lane]
        for k in range(patterns.class_start[first + lane + 1] - begin):
            guess, correction = x[k * pack.lanes + lane], patterns.memory[begin + k]
            x[k * pack.lanes + lane] = guess + correction
            patterns.memory[begin + k] = guess
            corrected = corrected or correction != 0
    return corrected


@kernel
def _remember(pack: Pack, patterns: Patterns, first: int, taken: int, solved: bool) -> None:
    """Turn the guess that the memory holds into x less that guess; blank it after a failure."""
    x, memory = vector(pack, slots.X), patterns.memory
    for lane in range(taken):
        begin = patterns.class_start[first + lane]
        for k in range(patterns.class_start[first + lane + 1] - begin):
            memory[begin + k] = x[k * pack.lanes + lane] - memory[begin + k] if solved else 0.0


@kernel
def load_counts(pack: Pack, patterns: Patterns, first: int, taken: int) -> None:
    """Fill the slot COUNT. The padding has classes of one row."""
    count = vector(pack, slots.COUNT)
    for i in range(pack.row):
        count[i] = 1.0
    for lane in range(taken):
        begin = patterns.class_start[first + lane]
        for k in range(patterns.class_start[first + lane + 1] - begin):
            count[k * pack.lanes + lane] = patterns.counts[begin + k]


@kernel
def solve_pack(
    pack: Pack,
    patterns: Patterns,
    first: int,
    taken: int,
    gamma: Pointer,
    limit: float,
    derivatives: bool,
) -> Scaling:
    """Load patterns and solve them, giving up early if the eigenvalues of log R span `limit`."""
    load_counts(pack, patterns, first, taken)
    gather(pack, matrix(pack, slots.LOG), patterns, first, taken, gamma, nonliteral(1))
    if not start(pack) < limit:
        return Scaling(0, 0, 1.0)
    close = patterns.remembers and _recall(pack, patterns, first, taken)
    scaling = solve(pack, close, derivatives, patterns.tolerance)
    if patterns.remembers:
        _remember(pack, patterns, first, taken, scaling.squarings > 0)
    return scaling


@kernel
def scatter(
    pack: Pack,
    m: Pointer,
    delta: Pointer,
    root: Pointer,
    patterns: Patterns,
    first: int,
    taken: int,
    values: Pointer,
    stride: int,
) -> None:
    """Write (M_kl − [k = l] δ_k) / (root_k root_l) for each stored pair. For B, that is ρ."""
    count = vector(pack, slots.COUNT)
    for lane in range(taken):
        p = first + lane
        out = at(values, patterns.pair_start[p] * stride)
        for k in range(patterns.class_start[p + 1] - patterns.class_start[p]):
            i = k * pack.lanes + lane
            for other in range(k + 1):
                j = other * pack.lanes + lane
                value = m[k * pack.row + j]
                if other == k:
                    value = value - delta[i] if count[i] > 1 else 0.0
                out[0] = value / (root[i] * root[j])
                out = at(out, stride)


@kernel
def change_along(
    pack: Pack,
    scaling: Scaling,
    patterns: Patterns,
    first: int,
    taken: int,
    tangent: Pointer,
    stride: int,
) -> None:
    """Leave dB in the slot RESULT and dδ in TAIL, for a change in γ of each stored pair."""
    m = matrix(pack, slots.RESULT)
    tail = vector(pack, slots.TAIL)
    gather(pack, m, patterns, first, taken, tangent, stride)
    push(pack, scaling, m, tail, patterns.tolerance)
    for i in range(pack.n * pack.lanes):
        tail[i] /= max(vector(pack, slots.COUNT)[i] - 1, 1.0)


@quad_entry
def correlate(
    class_start: Ints,
    counts: Floats,
    pair_start: Ints,
    first: int,
    last: int,
    gamma: Floats,
    tangents: Floats,
    rho: Floats,
    slopes: Floats,
    work: Floats,
    memory: Floats,
) -> None:
    """Correlations of patterns `first` to `last`, and their derivatives along `tangents`.

    Shapes: gamma and rho (pairs,); tangents and slopes (pairs, t); memory (classes,) or empty. A
    pattern that cannot be solved gets NaN.
    """
    patterns = Patterns(
        address(class_start),
        address(counts),
        address(pair_start),
        address(memory),
        memory.size > 0,
        EXACT,
    )
    width = tangents.shape[1]
    alone_until = first  # a pack that fails is tried again, one pattern at a time
    while first < last:
        taken = 1 if first < alone_until else pack_size(patterns, first, last)
        n = class_start[first + 1] - class_start[first]
        pack = new_pack(aligned(address(work)), n, taken, nonliteral(0))
        scaling = solve_pack(pack, patterns, first, taken, address(gamma), math.inf, width > 0)
        if scaling.squarings == 0 and taken > 1:
            alone_until = first + taken
            continue
        m = matrix(pack, slots.RESULT)
        tail = vector(pack, slots.TAIL)
        for t in range(-1, width):
            out, stride = (address(rho), 1) if t < 0 else (at(address(slopes), t), width)
            if scaling.squarings == 0:
                for pair in range(pair_start[first], pair_start[first + 1]):
                    out[pair * stride] = math.nan
                continue
            source, delta = stage(pack, scaling, nonliteral(0)), vector(pack, slots.DELTA)
            if t >= 0:
                change_along(pack, scaling, patterns, first, taken, at(address(tangents), t), width)
                source, delta = m, tail
            root = vector(pack, slots.ROOT)
            scatter(pack, source, delta, root, patterns, first, taken, out, stride)
        first += taken
