"""The inverse transform and its derivative by eigendecomposition, in plain NumPy."""

from functools import cache
from typing import NamedTuple

import numpy as np

from .arrays import Floats

_MOST_ITERATIONS = 2000
# The rounding error of log diag R, for each unit of √m and of the largest eigenvalue of G.
_ROUNDING = 2e-14
# A rise in an error smaller than this is put down to rounding, and not to Newton's step.
_HARMLESS = 1e-6
# Stands for the gap between equal eigenvalues, so that a divided difference takes its limit.
SMALLEST_GAP = 1e-300

_gauss_legendre = cache(np.polynomial.legendre.leggauss)


class Spectrum(NamedTuple):
    """G = log R = Q diag(values) Q', for a stack of matrices."""

    values: Floats  # (n, m)
    vectors: Floats  # (n, m, m)

    def power(self, exponent: float) -> Floats:
        """R to a power."""
        return (self.vectors * np.exp(exponent * self.values)[:, None]) @ self.vectors.mT

    def derivative(self, direction: Floats) -> Floats:
        """L_G(E) = Q(Ξ ∘ Q'EQ)Q', with Ξ the divided differences of exp."""
        a, b = self.values[:, :, None], self.values[:, None]
        q = self.vectors
        gap = np.maximum(np.abs(a - b), SMALLEST_GAP)
        xi = np.exp(np.maximum(a, b)) * -np.expm1(-gap) / gap
        return np.asarray(q @ (xi * (q.mT @ direction @ q)) @ q.mT)

    def hessian(self) -> Floats:
        """H = ∫₀¹ Rᵗ ∘ R¹⁻ᵗ dt, by enough Gauss–Legendre nodes to reach rounding error."""
        spread = np.ptp(self.values, axis=-1).max(initial=0.0)
        half = 4 + int(np.ceil(1.5 * np.sqrt(spread)))
        nodes, weights = _gauss_legendre(2 * half)
        total = np.zeros_like(self.vectors)
        for node, weight in zip(nodes[:half], weights[:half], strict=True):
            total += weight * self.power((1 + node) / 2) * self.power((1 - node) / 2)
        return total

    def push(self, direction: Floats) -> Floats:
        """The change in R for a symmetric change in the off-diagonal of G. It is self-adjoint.

        With M = L_G(direction) and Hv = diag M, it is M − L_G(diag v), whose diagonal is zero.
        """
        m = self.derivative(direction)
        v = np.linalg.solve(self.hessian(), np.diagonal(m, axis1=-2, axis2=-1)[..., None])
        return m - self.derivative(v * np.eye(m.shape[-1]))


def solve(off_diagonal: Floats) -> Spectrum:
    """Complete symmetric matrices (n, m, m) with the diagonal that makes exp(G) a correlation.

    Takes the fixed-point step x −= log diag exp(G) while the error exceeds 1, then Newton steps.
    A Newton step that raises the error is replaced by the fixed-point step, which always gains.
    """
    n, m, _ = off_diagonal.shape
    if not np.isfinite(off_diagonal).all():
        raise ValueError("gamma holds NaN or infinity; every entry must be finite.")
    g = off_diagonal * (1 - np.eye(m))
    result = Spectrum(np.empty((n, m)), np.empty((n, m, m)))
    x = np.zeros((n, m))
    fallback = np.zeros((n, m))
    bound = np.full(n, np.inf)  # the error before the last step, if that was Newton's
    unsolved = np.arange(n)
    for _ in range(_MOST_ITERATIONS):
        values, vectors = np.linalg.eigh(g[unsolved] + x[unsolved, None] * np.eye(m))
        result.values[unsolved], result.vectors[unsolved] = values, vectors
        with np.errstate(divide="ignore"):
            residual = np.logaddexp.reduce(values[:, None] + np.log(vectors**2), axis=-1)
        error = np.abs(residual).max(-1)
        done = error < _ROUNDING * (np.sqrt(m) + np.abs(values).max(-1))
        if done.all():
            return result
        harmed = (error > bound[unsolved]) & (error > _HARMLESS)
        newton = (error < 1) & ~harmed
        fallback[unsolved[~harmed]] = (x[unsolved] - residual)[~harmed]
        hessian = Spectrum(values[newton], vectors[newton]).hessian()
        step = np.linalg.solve(hessian, (np.exp(residual[newton]) * residual[newton])[..., None])
        x[unsolved[newton]] -= step[..., 0]
        x[unsolved[~newton]] = fallback[unsolved[~newton]]
        bound[unsolved] = np.where(newton, error, np.inf)
        unsolved = unsolved[~done]
    raise ValueError(
        f"The inverse transform did not converge: entries of gamma up to {np.abs(g).max():.3g} "
        "give a matrix that is singular to working precision. Use smaller values."
    )
