"""The fast path of a variance formula and pair terms alone: one kernel does everything."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..core.kernels import evaluate as kernel
from ..core.kernels.group import group_space
from ..core.kernels.jit import call
from ..core.kernels.pack import pack_space
from ..core.large import Decomposed, is_large
from ..core.layout import Layout
from ..core.memory import memory_of
from ..runtime.errors import SingularError
from ..runtime.threads import map_chunks
from .covariance import NORMAL, Covariance, Gradient, Solution, Tails


class Inputs(NamedTuple):
    """The arguments of `kernels.evaluate.evaluate` of the same names, in its order."""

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
    layout = layout.divided
    chunks = layout.chunks
    memory = memory_of(layout)
    z = np.empty((0, 0)) if z is None else np.ascontiguousarray(z)
    inputs = Inputs(mode, layout.w @ alpha, float(nu), np.ascontiguousarray(e), active, z)
    n, d, q = len(layout.sizes), len(alpha), len(z)
    tangents = d if mode == kernel.INFORMATION else 0
    solved = np.empty(e.shape)
    logdet, quad = np.empty(n), np.empty(n)
    traces, scores = np.empty((n, tangents)), np.empty((n, tangents))
    # Each chunk has its own sums, which are added in order, whatever the threads.
    score = np.zeros((len(chunks) - 1, d))
    information = np.zeros((len(chunks) - 1, q + tangents, q + tangents))
    failed: list[int] = []

    def run(chunk: int) -> float:
        if failed:
            return np.inf
        first, last = chunks[chunk], chunks[chunk + 1]
        outputs = Outputs(solved, logdet, quad, score[chunk], information[chunk], traces, scores)
        # A large pattern always begins a chunk.
        largest = _evaluate_large(layout, first, inputs, outputs, memory)
        if largest is None:
            largest = 0.0
        else:
            first += 1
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
    total = information.sum(0)
    if mode == kernel.INFORMATION:
        total += np.tril(total, -1).T
    return Outputs(solved, logdet, quad, score.sum(0), total, traces, scores), largest


def _evaluate_large(
    layout: Layout, pattern: int, inputs: Inputs, outputs: Outputs, memory: Floats
) -> float | None:
    """Do the kernel's work by eigendecomposition, for a large pattern with every row observed.

    Returns the largest entry of R⁻¹, or infinity; None if the pattern is left to the kernel.
    """
    if not is_large(layout, pattern):
        return None
    first, last = layout.cluster_start[pattern : pattern + 2]
    clusters = slice(first, last)
    n, m = last - first, int(layout.full_sizes[pattern])
    if (layout.sizes[clusters] < m).any():
        return None
    eigen = Decomposed.solving(layout, pattern, inputs.gamma, memory)
    if eigen is None:
        return None
    inverse_values = np.exp(-eigen.values)
    largest = float((eigen.vectors**2 @ inverse_values).max())
    if not largest < kernel.SINGULAR:
        return np.inf
    rows = slice(layout.row_start[first], layout.row_start[last])
    rotated = inputs.e[:, rows].reshape(-1, m) @ eigen.vectors
    solved = rotated * inverse_values
    outputs.solved[:, rows] = (solved @ eigen.vectors.T).reshape(len(inputs.e), -1)
    solved = solved[: inputs.active * n]
    quad = np.vecdot(solved, rotated[: len(solved)])
    outputs.logdet[clusters] = eigen.values.sum()
    outputs.quad[clusters] = quad.reshape(inputs.active, -1).sum(0)
    if inputs.nu < np.inf:
        solved = solved * np.sqrt((inputs.nu + m) / (inputs.nu + quad))[:, None]
    if inputs.mode == kernel.SCORE and len(outputs.score):
        gradient = eigen.divided * (solved.T @ solved) - n * np.eye(m)
        in_entries = eigen.restored(eigen.constrained(gradient))
        np.fill_diagonal(in_entries, 0)
        begin, end = layout.pair_start[pattern : pattern + 2]
        in_gamma = np.bincount(eigen.stored.ravel() - begin, in_entries.ravel(), end - begin)
        outputs.score[:] += in_gamma @ layout.w[begin:end] / 2
    if inputs.mode == kernel.INFORMATION:
        weight = 1.0 if inputs.nu == np.inf else (inputs.nu + m) / (inputs.nu + m + 2)
        z = inputs.z[:, rows].reshape(len(inputs.z), n, m)
        information, traces, scores = _large_information(eigen, layout.w, z, solved[:n])
        outputs.information[:] += weight * information
        outputs.traces[clusters] = traces
        outputs.scores[clusters] = scores
    return largest


def _large_information(
    eigen: Decomposed, w: Floats, z: Floats, solved: Floats
) -> tuple[Floats, Floats, Floats]:
    """The Gaussian information's lower triangle, tr(R⁻¹ ∂R) (d,), and the scores in α (n, d).

    For n clusters of m rows: z (q, n, m), and the rotated R⁻¹e (n, m) times the root of its weight.
    """
    q, n, m = z.shape
    d = w.shape[1]
    inverse_root = np.exp(-eigen.values / 2)
    information = np.zeros((q + d, q + d))
    traces = np.empty(d)
    scores = np.empty((n, d))
    whitened = np.empty((d, m * m))
    coupled = z + z @ (eigen.power(1) * eigen.power(-1))
    information[:q, :q] = np.tensordot(z, coupled, ((1, 2), (1, 2))) / 4
    for a in range(d):
        change = eigen.push(w[:, a])
        ratio = change * (inverse_root**2)[:, None]
        information[q + a, :q] = z.sum(1) @ eigen.diagonal(ratio) / 2
        traces[a] = np.trace(ratio)
        scores[:, a] = (np.vecdot(solved @ change, solved) - traces[a]) / 2
        whitened[a] = (change * inverse_root * inverse_root[:, None]).ravel()
    information[q:, q:] = n * (whitened @ whitened.T) / 2
    return np.tril(information), traces, scores


class Fused(Covariance):
    """Whatever the kernel does not offer is left to the general route."""

    def _run(
        self, e: Floats, mode: int, df: float, active: int = 1, z: Floats | None = None
    ) -> tuple[Solution, Outputs, float]:
        """The solution, the kernel's other outputs, and the largest entry of R⁻¹."""
        result = evaluate(self.layout, self.values["correlation"], e, mode, df, active, z)
        if result is None:
            raise SingularError("A correlation matrix is singular to working precision.")
        outputs, largest = result
        logdet = outputs.logdet + self.layout.by_cluster(self.log_variance)
        quad = outputs.quad if active == 1 else self.layout.by_cluster(e[0] * outputs.solved[0])
        return Solution(outputs.solved, logdet, quad, e), outputs, largest

    def solve(self, e: Floats) -> Solution:
        return self._run(e, kernel.VALUE, np.inf)[0]

    def _squares(self, e: Floats, solution: Solution, tails: Tails) -> Floats:
        """The derivative of the log-likelihood in each row's log σ²."""
        squares = np.einsum("cn,cn->n", e, solution.solved[: len(e)])
        if tails.df != np.inf:
            squares *= tails.weights(solution.quad)[self.layout.cluster]
        return np.asarray(squares - 1) / 2

    def differentiate(self, e: Floats, tails: Tails = NORMAL) -> tuple[Solution, Gradient]:
        if tails.df is None:
            return super().differentiate(e, tails)
        solution, outputs, _ = self._run(e, kernel.SCORE, tails.df, len(e))
        in_variance = self.pieces.z @ self._squares(e, solution, tails)
        score = self.pieces.blocks.join({"variance": in_variance, "correlation": outputs.score})
        return solution, Gradient(score)

    def gradient(self, solution: Solution) -> Gradient:
        return self.differentiate(solution.unexplained)[1]

    def information(
        self, e: Floats, tails: Tails
    ) -> tuple[Solution, Floats, Floats, Floats, float]:
        """The fields of `information.Information`."""
        assert tails.df is not None
        z = self.pieces.z
        blocks = self.pieces.blocks
        by_cluster = self.layout.by_cluster
        solution, outputs, largest = self._run(e, kernel.INFORMATION, tails.df, z=z)
        order = np.argsort(blocks.places("variance", "correlation"))
        traces = np.hstack([by_cluster(z).T, outputs.traces])[:, order]
        in_variance = by_cluster(z * self._squares(e[:1], solution, tails)).T
        scores = np.hstack([in_variance, outputs.scores])[:, order]
        return solution, outputs.information[np.ix_(order, order)], traces, scores, largest
