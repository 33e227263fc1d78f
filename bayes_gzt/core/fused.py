"""Runs the kernel that solves for R and evaluates a Gaussian or t likelihood in one pass."""

from typing import NamedTuple

import numpy as np

from ..runtime.threads import map_chunks
from .arrays import Floats
from .kernels import evaluate as kernel
from .kernels.group import group_space
from .kernels.jit import call
from .kernels.pack import pack_space
from .large import Decomposed, is_large
from .layout import Layout
from .memory import memory_of


class Inputs(NamedTuple):
    """The kernel's arguments of the same names, in its order."""

    mode: int
    gamma: Floats
    nu: float
    e: Floats
    active: int
    z: Floats


class Outputs(NamedTuple):
    """The arrays that the kernel writes or adds to, in its order."""

    solved: Floats
    logdet: Floats
    quad: Floats
    score: Floats
    information: Floats
    traces: Floats
    scores: Floats


def evaluate(
    layout: Layout,
    alpha: Floats,
    e: Floats,
    mode: int,
    nu: float = np.inf,
    active: int = 1,
    z: Floats | None = None,
) -> tuple[Outputs, float] | None:
    """The outputs for residual columns e (c, N), and the largest entry of R⁻¹; None if singular."""
    layout, e = layout.divided, np.ascontiguousarray(e)
    z = np.empty((0, 0)) if z is None else np.ascontiguousarray(z)
    n, d, q, chunks = len(layout.sizes), len(alpha), len(z), layout.chunks
    tangents = d if mode == kernel.INFORMATION else 0
    inputs, memory = Inputs(mode, layout.w @ alpha, float(nu), e, active, z), memory_of(layout)
    solved, logdet, quad = np.empty(e.shape), np.empty(n), np.empty(n)
    traces, scores = np.empty((n, tangents)), np.empty((n, tangents))
    score = np.zeros((len(chunks) - 1, d))
    information = np.zeros((len(chunks) - 1, q + tangents, q + tangents))
    failed: list[int] = []

    def run(chunk: int) -> float:
        if failed:
            return np.inf
        first, last = chunks[chunk], chunks[chunk + 1]
        outputs = Outputs(solved, logdet, quad, score[chunk], information[chunk], traces, scores)
        # A large pattern always begins a chunk.
        found = _evaluate_large(layout, first, inputs, outputs, memory)
        first, largest = (first, 0.0) if found is None else (first + 1, found)
        if first < last and largest < np.inf:
            k = int(layout.classes[first])
            work = np.empty(pack_space(k, tangents)), np.empty(group_space(k, q, tangents))
            arguments = (*layout.arrays, first, last, *inputs, *outputs, *work, memory)
            largest = max(largest, float(call(kernel.evaluate, *arguments)))
        if largest == np.inf:
            failed.append(chunk)
        return largest

    largest = max(map_chunks(run, len(chunks) - 1))
    if failed:
        memory[:] = 0  # which chunks ran depends on the threads
        return None
    whole = information.sum(0)
    if mode == kernel.INFORMATION:
        whole += np.tril(whole, -1).T
    return Outputs(solved, logdet, quad, score.sum(0), whole, traces, scores), largest


def _evaluate_large(
    layout: Layout, pattern: int, given: Inputs, out: Outputs, memory: Floats
) -> float | None:
    """The largest entry of R⁻¹, or infinity; None if the pattern is left to the kernel."""
    if not is_large(layout, pattern):
        return None
    first, last = layout.cluster_start[pattern : pattern + 2]
    clusters, m = slice(first, last), int(layout.full_sizes[pattern])
    if (layout.sizes[clusters] < m).any():
        return None
    if (found := Decomposed.solving(layout, pattern, given.gamma, memory)) is None:
        return None
    q, inverse = found.vectors, np.exp(-found.values)
    if not (largest := float((q**2 @ inverse).max())) < kernel.SINGULAR:
        return np.inf
    rows = slice(layout.row_start[first], layout.row_start[last])
    rotated = given.e[:, rows].reshape(-1, m) @ q
    solved = rotated * inverse
    out.solved[:, rows] = (solved @ q.T).reshape(len(given.e), -1)
    solved = solved[: given.active * (last - first)]
    quad = np.vecdot(solved, rotated[: len(solved)])
    out.logdet[clusters] = found.values.sum()
    out.quad[clusters] = quad.reshape(given.active, -1).sum(0)
    if given.nu < np.inf:
        solved = solved * np.sqrt((given.nu + m) / (given.nu + quad))[:, None]
    if given.mode == kernel.SCORE and len(out.score):
        gradient = found.divided * (solved.T @ solved) - (last - first) * np.eye(m)
        np.fill_diagonal(whole := found.restored(found.constrained(gradient)), 0)
        begin, end = layout.pair_start[pattern : pattern + 2]
        in_gamma = np.bincount(found.stored.ravel() - begin, whole.ravel(), end - begin)
        out.score[:] += in_gamma @ layout.w[begin:end] / 2
    if given.mode == kernel.INFORMATION:
        weight = 1.0 if given.nu == np.inf else (given.nu + m) / (given.nu + m + 2)
        z = given.z[:, rows].reshape(len(given.z), last - first, m)
        _add_information(found, layout.w, z, solved[: last - first], weight, out, clusters)
    return largest


def _add_information(
    found: Decomposed, w: Floats, z: Floats, solved: Floats, weight: float, out: Outputs, own: slice
) -> None:
    """For n clusters: z (q, n, m), and the rotated R⁻¹e (n, m) times the root of its weight."""
    (q, n, m), d, half = z.shape, w.shape[1], np.exp(-found.values / 2)
    total, whitened = np.zeros(out.information.shape), np.empty((d, m * m))
    coupled = z + z @ (found.power(1) * found.power(-1))
    total[:q, :q] = np.tensordot(z, coupled, ((1, 2), (1, 2))) / 4
    for a in range(d):
        change = found.push(w[:, a])
        ratio = change * (half**2)[:, None]
        total[q + a, :q] = z.sum(1) @ found.diagonal(ratio) / 2
        out.traces[own, a] = np.trace(ratio)
        out.scores[own, a] = (np.vecdot(solved @ change, solved) - np.trace(ratio)) / 2
        whitened[a] = (change * half * half[:, None]).ravel()
    total[q:, q:] = n * (whitened @ whitened.T) / 2
    out.information[:] += weight * np.tril(total)
