"""Runs the kernel that solves for R and evaluates a Gaussian or t likelihood in one pass."""

import numpy as np

from ..runtime.threads import map_chunks
from . import large_likelihood
from .arrays import Floats
from .kernels import evaluate as kernel
from .kernels.group import group_space
from .kernels.jit import call
from .kernels.pack import pack_space
from .large_likelihood import Inputs, Outputs
from .layout import Layout
from .memory import memory_of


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
        found = large_likelihood.evaluate(layout, first, inputs, outputs, memory)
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
