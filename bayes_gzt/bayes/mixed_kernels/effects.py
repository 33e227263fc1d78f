"""From a sampler's coordinates w to the random effects b, and back with the gradient.

See `bayes.effect_coordinates` for W and r. With T upper triangular and TT' = (I + L'WL)⁻¹,

    A = LT,    t = A'r,    v = t + w,    u = Tv,    b = Av.

The density of w is exp(−u'u/2)|T|. Given the derivative b̄ of the likelihood, those of the whole are

    w̄ = A'b̄ − T'u,    r̄ = Aw̄,    L̄ = (b̄v' + rw̄' + WAS)T',

where S is symmetric, with the lower triangle of −(vw̄' + w̄t' + I).
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.kernels.algebra import add, add_hadamard, clear, dot, rescale
from ...core.kernels.jit import kernel
from ...core.kernels.lanewise import log, sqrt
from ...core.kernels.simd import Pointer, at, quads, splat, total
from ..kernels.records import Matrix, Record, Stage, add_rows, padded, present, run, times
from .compiling import c_function


@dataclass(frozen=True, eq=False)
class Stack(Record):
    """A small matrix for each of G groups. One entry of all of them is one padded vector."""

    entries: Floats
    rows: int
    columns: int
    width: int  # G, with its padding
    down: int  # the distance from an entry to that of the next row
    across: int
    transposed: "Stack | None"

    @classmethod
    def of(cls, values: Floats) -> Self:
        """A copy of an array (rows, columns, G)."""
        rows, columns, groups = values.shape
        entries = padded(values.reshape(-1, groups))
        width = len(entries) // (rows * columns)
        transposed = cls(entries, columns, rows, width, width, columns * width, None)
        return cls(entries, rows, columns, width, columns * width, width, transposed)

    @classmethod
    def blank(cls, rows: int, columns: int, groups: int) -> Self:
        """Room to work in."""
        return cls.of(np.zeros((rows, columns, groups)))

    @property
    def array(self) -> Floats:
        """A view (rows, columns, width), unless this is the transposed one."""
        return self.entries.reshape(self.rows, self.columns, self.width)


@kernel
def _entry(a: Stack, i: int, j: int) -> Pointer:
    """Entry (i, j) of every group's matrix."""
    return at(a.entries, i * a.down + j * a.across)


@kernel
def _add_product(out: Stack, weight: float, a: Stack, b: Stack) -> None:
    for i in range(out.rows):
        for j in range(out.columns):
            for k in range(a.columns):
                add_hadamard(_entry(out, i, j), weight, _entry(a, i, k), _entry(b, k, j), out.width)


@kernel
def _multiply(out: Stack, a: Stack, b: Stack) -> None:
    clear(out.entries, out.rows * out.columns * out.width)
    _add_product(out, 1.0, a, b)


@dataclass(frozen=True, eq=False)
class Outer(Record):
    """A term with p columns whose groups contain those of another, and so move that one's r."""

    b: Stack
    in_b: Stack
    group: Ints  # (G,), that which contains each of the inner term's
    pull_slopes: Stack  # (q, p)
    copied: Stack  # (p, 1), b for each of the G; then the derivative in that
    following: "Outer | None"


@dataclass(frozen=True, eq=False)
class Term(Record):
    """One random term with q columns. Its padding is groups with no data, whose w is zero."""

    groups: int  # G
    place: int  # of the entries of L in φ
    counted: Floats  # 1 for a group, and 0 for the padding
    w: Floats  # (q, G), not padded
    in_w: Floats
    pull_at_zero: Floats  # r where φ is zero
    pull_slopes: Matrix  # (k, entries of r)
    in_phi: Floats  # (k,), through r
    weights: Stack  # W
    # These are (q, q): L, T, A, S, and two for steps on the way.
    root: Stack
    spread: Stack
    loaded: Stack
    bends: Stack
    product: Stack
    other: Stack
    # These are (q, 1).
    r: Stack
    t: Stack
    v: Stack
    u: Stack
    b: Stack
    in_b: Stack
    in_v: Stack
    in_r: Stack
    outer: Outer | None


@kernel
def _fill_pull(term: Term, phi: Pointer) -> None:
    """r."""
    rescale(term.r.entries, 1.0, term.pull_at_zero, term.pull_slopes.width)
    add_rows(term.pull_slopes, phi, term.r.entries)
    outer: Outer = term.outer  # type: ignore[assignment]
    while present(outer):
        for i in range(outer.b.rows):
            for g in range(term.groups):
                _entry(outer.copied, i, 0)[g] = _entry(outer.b, i, 0)[outer.group[g]]
        _add_product(term.r, 1.0, outer.pull_slopes, outer.copied)
        outer = outer.following  # type: ignore[assignment]


@kernel
def _pass_on_pull(term: Term, score: Pointer) -> None:
    """From `in_r`, add to the score and to the `in_b` of the outer terms."""
    times(term.pull_slopes, term.in_r.entries, term.in_phi)
    for j in range(term.pull_slopes.rows):
        score[j] += term.in_phi[j]
    outer: Outer = term.outer  # type: ignore[assignment]
    while present(outer):
        _multiply(outer.copied, outer.pull_slopes.transposed, term.in_r)
        for i in range(outer.b.rows):
            for g in range(term.groups):
                _entry(outer.in_b, i, 0)[outer.group[g]] += _entry(outer.copied, i, 0)[g]
        outer = outer.following  # type: ignore[assignment]


@kernel
def _fill_spread(term: Term) -> float:
    """T by Gram and Schmidt's method, from L'WL in `product`. Returns the sum of log|T|."""
    m = term.product
    spread = term.spread
    one = splat(1.0)
    clear(spread.entries, m.rows * m.rows * m.width)
    logs = splat(0.0)
    for j in range(m.rows):
        for g in range(m.width >> 2):
            inverse = one / sqrt(one + quads(_entry(m, j, j))[g])
            logs = logs + log(inverse)
            quads(_entry(spread, j, j))[g] = one
            for i in range(j + 1):
                quads(_entry(spread, i, j))[g] = quads(_entry(spread, i, j))[g] * inverse
            for k in range(j + 1, m.rows):
                quads(_entry(m, j, k))[g] = quads(_entry(m, j, k))[g] * inverse
        for k in range(j + 1, m.rows):
            for i in range(j + 1):
                add_hadamard(
                    _entry(spread, i, k), -1.0, _entry(spread, i, j), _entry(m, j, k), m.width
                )
            for i in range(j + 1, k + 1):
                add_hadamard(_entry(m, i, k), -1.0, _entry(m, j, i), _entry(m, j, k), m.width)
    return total(logs)  # type: ignore[no-any-return]


@kernel
def _forward(term: Term, phi: Pointer) -> float:
    """Fill b. Returns the log-density of w."""
    q = term.root.rows
    width = term.root.width
    place = term.place
    for i in range(q):
        for j in range(i + 1):
            rescale(_entry(term.root, i, j), phi[place], term.counted, width)
            place += 1
    _multiply(term.other, term.weights, term.root)
    _multiply(term.product, term.root.transposed, term.other)
    log_spread = _fill_spread(term)
    _multiply(term.loaded, term.root, term.spread)
    _fill_pull(term, phi)
    _multiply(term.t, term.loaded.transposed, term.r)
    for i in range(q):
        for g in range(term.groups):
            term.v.entries[i * width + g] = term.w[i * term.groups + g]
    add(term.v.entries, 1.0, term.t.entries, q * width)
    _multiply(term.u, term.spread, term.v)
    _multiply(term.b, term.loaded, term.v)
    clear(term.in_b.entries, q * width)
    return log_spread - dot(term.u.entries, term.u.entries, q * width) / 2  # type: ignore[no-any-return]


@kernel
def _fill_bends(term: Term) -> None:
    """−S."""
    bends = term.bends
    _multiply(bends, term.v, term.in_v.transposed)
    _add_product(bends, 1.0, term.in_v, term.t.transposed)
    for i in range(bends.rows):
        add(_entry(bends, i, i), 1.0, term.counted, bends.width)
        for j in range(i):
            rescale(_entry(bends, j, i), 1.0, _entry(bends, i, j), bends.width)


@kernel
def _backward(term: Term, score: Pointer) -> None:
    """From `in_b`, fill `in_w` and add to the score."""
    q = term.root.rows
    width = term.root.width
    _multiply(term.in_v, term.loaded.transposed, term.in_b)
    _add_product(term.in_v, -1.0, term.spread.transposed, term.u)
    for i in range(q):
        for g in range(term.groups):
            term.in_w[i * term.groups + g] = term.in_v.entries[i * width + g]
    _multiply(term.in_r, term.loaded, term.in_v)
    _pass_on_pull(term, score)

    _fill_bends(term)
    _multiply(term.product, term.loaded, term.bends)
    _multiply(term.other, term.in_b, term.v.transposed)
    _add_product(term.other, 1.0, term.r, term.in_v.transposed)
    _add_product(term.other, -1.0, term.weights, term.product)
    _multiply(term.product, term.other, term.spread.transposed)
    place = term.place
    for i in range(q):
        for j in range(i + 1):
            score[place] += dot(_entry(term.product, i, j), term.counted, width)
            place += 1


@dataclass(frozen=True, eq=False)
class Turn(Record):
    """Terms in some order."""

    term: Term
    following: "Turn | None"


@dataclass(frozen=True, eq=False)
class Effects(Record):
    """All the terms. `given` reads their b, adds to their `in_b`, and overwrites the score."""

    phi: Floats
    score: Floats
    inwards: Turn  # each term after those that contain it
    outwards: Turn
    given: Stage


@c_function
def evaluate(model: Effects) -> float:
    """The log-density of w, plus the log-likelihood given the effects."""
    value = 0.0
    turn = model.inwards
    while present(turn):
        value += _forward(turn.term, model.phi)
        turn = turn.following  # type: ignore[assignment]
    if not math.isfinite(value):
        return -math.inf
    value += run(model.given)
    turn = model.outwards
    while present(turn):
        _backward(turn.term, model.score)
        turn = turn.following  # type: ignore[assignment]
    return value


@dataclass(frozen=True, eq=False)
class WithEffects(Record):
    """The log-posterior of z and w together."""

    posterior: Stage
    free: int  # the length of z
    z: Floats
    in_z: Floats
    w: Floats
    in_w: Floats


@c_function
def for_nutpie(size: int, point: Floats, slopes: Floats, value: Floats, both: WithEffects) -> int:
    """As `kernels.posterior.for_nutpie`, at z and w end to end."""
    free = both.free
    for j in range(free):
        both.z[j] = point[j]
    for j in range(free, size):
        both.w[j - free] = point[j]
    value[0] = run(both.posterior)
    for j in range(free):
        slopes[j] = both.in_z[j]
    for j in range(free, size):
        slopes[j] = both.in_w[j - free]
    return 0 if value[0] > -math.inf else 1
