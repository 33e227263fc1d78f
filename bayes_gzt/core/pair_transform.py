"""The transform and its inverse on a layout's stored pairs, with their derivatives.

Both derivatives are self-adjoint as maps of whole matrices, so `transposed` turns either into its
reverse pass.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..runtime.errors import SingularError
from ..runtime.threads import map_chunks, serial_blas
from .arrays import Floats, Ints, run_starts
from .kernels.jit import call
from .kernels.pack import pack_space
from .kernels.patterns import correlate
from .large import Decomposed
from .layout import Layout
from .memory import memory_of
from .spectral import SMALLEST_GAP

# The logarithm of a matrix with a smaller eigenvalue is mostly rounding error.
SMALLEST_EIGENVALUE = 1e-13


def inverse(layout: Layout, gamma: Floats, tangents: Floats | None = None) -> tuple[Floats, Floats]:
    """ρ (pairs,) from γ (pairs,), and its derivatives (pairs, t) along tangents (pairs, t)."""
    along = np.empty((len(gamma), 0)) if tangents is None else np.ascontiguousarray(tangents)
    rho = np.empty(len(gamma))
    slopes = np.empty(along.shape)
    chunks = layout.chunks
    memory = memory_of(layout)

    def run(chunk: int) -> None:
        first, last = chunks[chunk], chunks[chunk + 1]
        if eigen := Decomposed.solving(layout, first, gamma, memory):
            lower = np.tril_indices(len(eigen.stored), -1)
            stored = eigen.stored[lower]
            # A class of one row has a stored pair with itself, which no two rows fill.
            pairs = slice(*layout.pair_start[first : first + 2])
            rho[pairs] = slopes[pairs] = 0.0
            rho[stored] = eigen.correlations()[lower]
            for t, tangent in enumerate(along.T):
                slopes[stored, t] = eigen.restored(eigen.push(tangent))[lower]
            first += 1
        if first < last:
            work = np.empty(pack_space(int(layout.classes[first]), 0))
            call(
                correlate, *layout.arrays[:3], first, last, gamma, along, rho, slopes, work, memory
            )

    with serial_blas():
        map_chunks(run, len(chunks) - 1)
    if not np.isfinite(rho).all():
        raise SingularError(
            "The correlation coefficients are so large that a correlation matrix is singular. "
            "Their effect grows with cluster size; use smaller values."
        )
    return np.clip(rho, -1, 1), slopes


def transposed(layout: Layout, push: Callable[[Floats], Floats], gradient: Floats) -> Floats:
    """A gradient (pairs,) carried back through the map whose derivative is `push`."""
    count = layout.multiplicity
    return count * push((gradient / np.maximum(count, 1))[:, None])[:, 0]


class _Run(NamedTuple):
    """The g patterns with K classes: C = Q diag(values) Q', as in `core.roots`."""

    stored: Ints  # (g, K, K)
    counts: Floats  # (g, K)
    scale: Floats  # (g, K, K), √(n_k n_l)
    noise: Floats  # (g, K), 1 − ρ_kk
    values: Floats
    vectors: Floats


class Logarithm:
    """γ of the correlations ρ (pairs,).

    With A = log C, γ_kl = A_kl / √(n_k n_l) and γ_kk = (A_kk − log(1 − ρ_kk)) / n_k.
    """

    def __init__(self, layout: Layout, rho: Floats) -> None:
        self.gamma = np.empty(len(rho))
        self._runs: list[_Run] = []
        if not np.isfinite(rho).all():
            raise SingularError("The structure's parameters are too extreme; use smaller values.")
        for first, end in pairwise(run_starts(layout.classes).tolist()):
            k = int(layout.classes[first])
            stored = layout.pair_start[first:end, None, None] + layout.pair_index(0, np.arange(k))
            counts = layout.counts[layout.class_start[first] : layout.class_start[end]]
            counts = counts.reshape(-1, k)
            block = rho[stored]
            scale = np.sqrt(counts[:, None] * counts[..., None])
            noise = 1 - _diagonal(block)
            values, vectors = np.linalg.eigh(block * scale + np.eye(k) * noise[:, None])
            if not min(values.min(), noise.min()) > SMALLEST_EIGENVALUE:
                raise SingularError("The structure's correlation matrix is singular.")
            run = _Run(stored, counts, scale, noise, values, vectors)
            logarithm = (vectors * np.log(values)[:, None]) @ vectors.mT
            self.gamma[stored] = _reduced(run, logarithm, np.log(noise))
            self._runs.append(run)

    def push(self, tangents: Floats) -> Floats:
        """The changes in γ (pairs, t) for changes in ρ (pairs, t)."""
        changes = np.empty(tangents.shape)
        for run in self._runs:
            a, b = run.values[:, None], run.values[..., None]
            q = run.vectors
            low = np.minimum(a, b)
            apart = np.maximum(np.abs(a - b) / low, SMALLEST_GAP)
            divided = np.log1p(apart) / apart / low
            for t in range(tangents.shape[1]):
                block = tangents[run.stored, t]
                change = block * run.scale - np.eye(q.shape[-1]) * block
                log_change = q @ (divided * (q.mT @ change @ q)) @ q.mT
                changes[run.stored, t] = _reduced(run, log_change, -_diagonal(block) / run.noise)
        return changes


def _diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=1, axis2=2)


def _reduced(run: _Run, logarithm: Floats, within: Floats) -> Floats:
    """γ (g, K, K) from log C and log(1 − ρ_kk) `within`, or its change from theirs."""
    gamma = logarithm / run.scale
    k = np.arange(logarithm.shape[-1])
    gamma[:, k, k] = np.where(run.counts > 1, (_diagonal(logarithm) - within) / run.counts, 0)
    return gamma
