"""The likelihood kernel: value, score and information of a run of patterns."""

import math

from ..arrays import Floats, Ints
from . import slots
from .algebra import add, clear, rescale
from .clusters import Rows, accumulate, flush, prepare, solve_column
from .exponential import Scaling, differentiate, exponentiate
from .group import Group, new_group
from .hessian import STIFF
from .information import Information, cluster_information, coupling, group_information
from .jit import kernel, quad_entry
from .pack import Pack, matrix, new_pack, vector
from .patterns import Patterns, gather, pack_size, solve_pack
from .simd import Pointer, address, aligned, at, nonliteral
from .solver import EXACT, constrain, push

VALUE, SCORE, INFORMATION = range(3)

# A correlation matrix whose inverse has a larger entry is singular to working precision.
SINGULAR = 1e15

# Eigenvalues of log R this far apart make R singular in any cluster of up to a million rows.
WIDEST_SPREAD = 49.0


@kernel
def _run_group(
    pack: Pack,
    scaling: Scaling,
    group: Group,
    rows: Rows,
    out: Information,
    first: int,
    last: int,
    mode: int,
) -> float:
    """Evaluate the clusters `first` to `last` of one group; return the largest entry of R⁻¹."""
    logdet, largest, direct = prepare(pack, scaling, group, rows, first)
    m = rows.row_start[first + 1] - rows.row_start[first]
    gaussian = rows.nu == math.inf
    weight = 1.0 if gaussian else (rows.nu + m) / (rows.nu + m + 2)
    if mode == INFORMATION:
        group_information(pack, group, out, weight * (last - first))
        coupling(group)
    for cluster in range(first, last):
        rows.logdet[cluster] = logdet
        rows.quad[cluster] = 0.0
        robust = 1.0
        # Column 0 goes last, since the information reads what it leaves behind.
        for back in range(rows.columns):
            column = rows.columns - 1 - back
            quad = solve_column(group, rows, cluster, column, direct)
            if column < rows.active:
                rows.quad[cluster] += quad
                robust = 1.0 if gaussian else (rows.nu + m) / (rows.nu + quad)
                if mode == SCORE:
                    accumulate(group, robust, direct)
        if mode == INFORMATION:
            cluster_information(group, rows, out, cluster, weight, robust)
    if mode == SCORE:
        flush(pack, group, last - first, direct)
    return float(largest)


@kernel
def _pull_back(pack: Pack, scaling: Scaling) -> None:
    """Carry the derivative in B and log δ back to A, into slot RESULT."""
    m = matrix(pack, slots.RESULT)
    loose = nonliteral(0) > 0
    forward_share = differentiate(pack, scaling, matrix(pack, slots.ADJOINT), nonliteral(2), loose)
    rescale(m, 1.0, forward_share, pack.size)
    if scaling.squarings >= STIFF:
        backward = Scaling(scaling.horner, scaling.squarings, -1.0)
        backward_share = differentiate(
            pack, backward, matrix(pack, slots.OUTER), nonliteral(2), loose
        )
        add(m, 1.0, backward_share, pack.size)
        for k in range(pack.n):
            for lane in range(pack.lanes):
                m[k * (pack.row + pack.lanes) + lane] -= vector(pack, slots.COMPLETE)[lane] / 2
    constrain(pack, scaling, m, vector(pack, slots.TAIL), EXACT)


@kernel
def _add_score(pack: Pack, lane: int, classes: int, w: Pointer, d: int, score: Pointer) -> None:
    """score (d,) += Σ ∂ℓ/∂c_kl w_kl over a lane's pairs k ≥ l, from the derivative in RESULT."""
    m, root = matrix(pack, slots.RESULT), vector(pack, slots.ROOT)
    for k in range(classes):
        i = k * pack.lanes + lane
        for other in range(k + 1):
            j = other * pack.lanes + lane
            if other == k:
                slope = (vector(pack, slots.COUNT)[i] - 1) * m[k * pack.row + i]
                slope -= vector(pack, slots.TAIL)[i]
            else:
                slope = 2 * root[i] * root[j] * m[k * pack.row + j]
            for a in range(d):
                score[a] += slope * w[a]
            w = at(w, d)


@quad_entry
def evaluate(
    class_start: Ints,
    counts: Floats,
    pair_start: Ints,
    w: Floats,
    cluster_start: Ints,
    group_end: Ints,
    row_start: Ints,
    row_class: Ints,
    first: int,
    last: int,
    mode: int,
    gamma: Floats,
    nu: float,
    e: Floats,
    active: int,
    z: Floats,
    solved: Floats,
    logdet: Floats,
    quad: Floats,
    score: Floats,
    information: Floats,
    traces: Floats,
    scores: Floats,
    pack_work: Floats,
    group_work: Floats,
    memory: Floats,
) -> float:
    """Evaluate patterns `first` to `last`; return the largest entry of any R⁻¹, or infinity.

    The first eight arguments are those of `core.layout.Layout`. The inputs are gamma (pairs,),
    the degrees of freedom nu (infinite for Gaussian errors), standardized residuals e (c, N), of
    which the first `active` columns count in the likelihood, and z (q, N). The memory is
    (classes,) or empty.

    Every mode writes solved = R⁻¹e (c, N), logdet (n,) and quad (n,). SCORE adds to score (d,).
    INFORMATION adds to the lower triangle of information (q + d, q + d), and writes
    traces = tr(R⁻¹ ∂R) (n, d) and each cluster's scores (n, d).
    """
    patterns = Patterns(
        address(class_start),
        address(counts),
        address(pair_start),
        address(memory),
        memory.size > 0,
        EXACT,
    )
    rows = Rows(
        address(row_start),
        address(row_class),
        address(e),
        address(solved),
        address(logdet),
        address(quad),
        e.shape[1],
        e.shape[0],
        active,
        nu,
    )
    d = w.shape[1]
    q, tangents = (z.shape[0], d) if mode == INFORMATION else (0, 0)
    out = Information(address(z), address(information), address(traces), address(scores), q, d)
    largest = 0.0
    while first < last:
        taken = pack_size(patterns, first, last)
        n = class_start[first + 1] - class_start[first]
        pack = new_pack(aligned(address(pack_work)), n, taken, tangents)
        scaling = solve_pack(
            pack, patterns, first, taken, address(gamma), WIDEST_SPREAD, mode != VALUE
        )
        if scaling.squarings == 0:
            return math.inf
        if scaling.squarings >= STIFF:
            exponentiate(pack, Scaling(scaling.horner, scaling.squarings, -1.0))
            clear(matrix(pack, slots.OUTER), pack.size)
            clear(vector(pack, slots.COMPLETE), pack.row)
        clear(matrix(pack, slots.ADJOINT), pack.size)
        clear(vector(pack, slots.TAIL), pack.row)
        for a in range(tangents):
            tangent = matrix(pack, slots.TANGENTS + a)
            gather(pack, tangent, patterns, first, taken, at(address(w), a), d)
            push(pack, scaling, tangent, vector(pack, slots.TAILS + a), EXACT)
        for p in range(first, first + taken):
            classes = class_start[p + 1] - class_start[p]
            group = new_group(aligned(address(group_work)), classes, p - first, q, tangents)
            cluster = cluster_start[p]
            while cluster < cluster_start[p + 1]:
                end = group_end[cluster]
                in_group = _run_group(pack, scaling, group, rows, out, cluster, end, mode)
                largest = max(largest, in_group)
                cluster = end
        if not largest < SINGULAR:
            return math.inf
        if mode == SCORE:
            _pull_back(pack, scaling)
            for p in range(first, first + taken):
                classes = class_start[p + 1] - class_start[p]
                source = at(address(w), pair_start[p] * d)
                _add_score(pack, p - first, classes, source, d, address(score))
        first += taken
    return largest
