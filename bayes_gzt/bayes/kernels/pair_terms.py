"""`structures.pair_regression` in machine code: GZT(R) = GZT(R0) + Wα, and its reverse pass.

It takes a pack of patterns forwards, through their clusters and back, while the pack is in the
processor's cache. The state's ρ comes in as R0's and leaves as R's; `in_rho` leaves as R0's.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.kernels import slots
from ...core.kernels.algebra import add, clear, dot
from ...core.kernels.evaluate import WIDEST_SPREAD
from ...core.kernels.exponential import Scaling, stage
from ...core.kernels.jit import kernel
from ...core.kernels.pack import Pack, matrix, new_pack, pack_space, vector
from ...core.kernels.patterns import (
    Patterns,
    change_along,
    gather,
    load_counts,
    pack_size,
    scatter,
    solve_pack,
)
from ...core.kernels.simd import Pointer, at, nonliteral
from ...likelihood.likelihood import Likelihood
from .logarithm import OPERAND, WITHIN, logarithm, push
from .records import CFunction, Matrix, Record, Stage, run, zeros
from .state import State


@dataclass(frozen=True, eq=False)
class PairTerms(Record):
    """The pairs, room for one pack, and what is remembered from the last evaluation."""

    state: State
    clusters: Stage
    structured: bool  # whether there is an R0
    w: Matrix
    place: int  # of α in φ
    terms: int
    patterns: int
    # These are as in `Layout`.
    class_start: Ints
    counts: Floats
    pair_start: Ints
    cluster_start: Ints
    multiplicity: Floats
    share: Floats  # its reciprocal, or 1 where it is zero
    alpha: Floats
    in_alpha: Floats
    gamma: Floats  # (pairs,)
    work: Floats
    log_work: Floats
    memory: Floats  # see `core.memory`
    eigenvectors: Floats  # of R0, pack after pack

    @classmethod
    def of(cls, likelihood: Likelihood, state: State, clusters: Stage) -> Self:
        """The record of a likelihood with pair terms, whose clusters have their own stage."""
        layout = likelihood.layout
        structured = likelihood.covariance.structure is not None
        terms = layout.w.shape[1]
        space = pack_space(int(layout.classes.max()), 0)
        return cls(
            state=state,
            clusters=clusters,
            structured=structured,
            w=Matrix.of(layout.w),
            place=likelihood.blocks["correlation"].start,
            terms=terms,
            patterns=len(layout.classes),
            class_start=layout.class_start,
            counts=layout.counts,
            pair_start=layout.pair_start,
            cluster_start=layout.cluster_start,
            multiplicity=layout.multiplicity,
            share=1 / np.maximum(layout.multiplicity, 1),
            alpha=zeros(terms),
            in_alpha=zeros(terms),
            gamma=zeros(len(layout.w)),
            work=zeros(space),
            log_work=zeros(space * structured),
            memory=np.zeros(len(layout.counts)),
            eigenvectors=zeros(4, (layout.classes[::4] ** 2).sum() * structured),
        )


@kernel
def _write_logarithm(pack: Pack, patterns: Patterns, first: int, taken: int, out: Pointer) -> None:
    m, root = matrix(pack, OPERAND), vector(pack, slots.ROOT)
    scatter(pack, m, vector(pack, WITHIN), root, patterns, first, taken, out, nonliteral(1))


@kernel
def _write_correlations(
    pack: Pack, scaling: Scaling, patterns: Patterns, first: int, taken: int, rho: Pointer
) -> None:
    """R is scaled to a unit diagonal, so what the tolerance leaves cannot make it indefinite."""
    b = stage(pack, scaling, nonliteral(0))
    count, delta = vector(pack, slots.COUNT), vector(pack, slots.DELTA)
    root = vector(pack, slots.STEP)
    for k in range(pack.n):
        for i in range(k * pack.lanes, (k + 1) * pack.lanes):
            root[i] = math.sqrt(b[k * pack.row + i] + (count[i] - 1) * delta[i])
    scatter(pack, b, delta, root, patterns, first, taken, rho, nonliteral(1))


@kernel
def _evaluate_pack(
    model: PairTerms, patterns: Patterns, first: int, taken: int, n: int, eigenvectors: Pointer
) -> float:
    """The log-likelihood of the clusters of `taken` patterns, of at most n classes."""
    state, w = model.state, model.w
    zero, one = nonliteral(0), nonliteral(1)
    begin, end = model.pair_start[first], model.pair_start[first + taken]
    base = new_pack(model.log_work, n, nonliteral(4), zero)
    if model.structured:
        load_counts(base, patterns, first, taken)
        gather(base, matrix(base, OPERAND), patterns, first, taken, state.rho, one)
        if not logarithm(base, eigenvectors, state.tolerance):
            return -math.inf
        _write_logarithm(base, patterns, first, taken, model.gamma)
    for pair in range(begin, end):
        fitted = dot(at(w.entries, pair * w.width), model.alpha, w.width)
        model.gamma[pair] = model.gamma[pair] + fitted if model.structured else fitted
    pack = new_pack(model.work, n, taken, zero)
    wanted = state.differentiate != 0
    scaling = solve_pack(pack, patterns, first, taken, model.gamma, WIDEST_SPREAD, wanted)
    if scaling.squarings == 0:
        return -math.inf
    _write_correlations(pack, scaling, patterns, first, taken, state.rho)
    state.span[0] = model.cluster_start[first]
    state.span[1] = model.cluster_start[first + taken]
    value = run(model.clusters)
    if not (wanted and math.isfinite(value)):
        return value  # type: ignore[no-any-return]
    # For one pair of rows, each derivative is its own reverse pass; see `core.pair_transform`.
    gradient = state.in_rho
    for pair in range(begin, end):
        gradient[pair] *= model.share[pair]
    change_along(pack, scaling, patterns, first, taken, gradient, one)
    change, tail = matrix(pack, slots.RESULT), vector(pack, slots.TAIL)
    scatter(pack, change, tail, vector(pack, slots.ROOT), patterns, first, taken, gradient, one)
    for pair in range(begin, end):
        in_gamma = gradient[pair] * model.multiplicity[pair]
        add(model.in_alpha, in_gamma, at(w.entries, pair * w.width), w.width)
    if model.structured:
        gather(base, matrix(base, OPERAND), patterns, first, taken, gradient, one)
        push(base, eigenvectors)
        _write_logarithm(base, patterns, first, taken, gradient)
        for pair in range(begin, end):
            gradient[pair] *= model.multiplicity[pair]
    return value  # type: ignore[no-any-return]


@CFunction
def evaluate(model: PairTerms) -> float:
    """The log-likelihood of all the clusters."""
    state = model.state
    remembers = model.patterns > 0
    patterns = Patterns(
        model.class_start, model.counts, model.pair_start, model.memory, remembers, state.tolerance
    )
    clear(model.in_alpha, model.w.width)
    for a in range(model.terms):
        model.alpha[a] = state.phi[model.place + a]
    value = 0.0
    eigenvectors = model.eigenvectors
    first = nonliteral(0)
    while first < model.patterns and math.isfinite(value):
        taken = pack_size(patterns, first, model.patterns)
        n = model.class_start[first + 1] - model.class_start[first]
        value += _evaluate_pack(model, patterns, first, taken, n, eigenvectors)
        eigenvectors = at(eigenvectors, 4 * n * n)
        first += taken
    for a in range(model.terms):
        state.score[model.place + a] = model.in_alpha[a]
    return value
