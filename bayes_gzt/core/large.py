"""The inverse transform of one large pattern, by eigendecomposition.

At a few hundred rows one decomposition costs a dozen products, little more than the kernels'
exponential. Each derivative then costs a third of theirs, however strong the correlations.
"""

import hashlib
from contextlib import suppress
from functools import cache, cached_property, lru_cache
from typing import Self

import numpy as np
from scipy import linalg

from .arrays import Floats, Ints
from .layout import Layout
from .spectral import SMALLEST_GAP

# With fewer classes, or many more rows than classes, the kernels are quicker.
FEWEST_CLASSES = 160
_MOST_ROWS_PER_CLASS = 1.2
# Beyond these the kernels take over, and decide whether the matrix is singular.
_LARGEST_EIGENVALUE = 35.0
_MOST_ITERATIONS = 15
# Of log diag R: a little above the rounding error of a decomposition of this size.
_TOLERANCE = 1e-12
# Of H in a derivative, where its error is not corrected by a further step.
_HESSIAN_TOLERANCE = 1e-10
# Keeps an uncorrelated row from dividing zero by zero.
_SMALLEST_VARIANCE = 1e-200


@cache
def _nodes(count: int) -> list[tuple[float, float]]:
    """Gauss–Legendre nodes t ≤ ½ on (0, 1), with weights that include those of 1 − t."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return [((1 + t) / 2, w if t else w / 2) for t, w in zip(nodes, weights, strict=True) if t <= 0]


@lru_cache(maxsize=512)
def _on_record(digest: bytes) -> list[tuple[Floats, Floats]]:
    """A place for the x that a search without memory finds for some γ, and for its guess.

    A summary asks for the same matrix many times. Decomposing at that x repeats the search's last
    step, so the result is the same to the last digit.
    """
    return []


def _substitute(factor: Floats, v: Floats) -> Floats:
    """H⁻¹v, given the lower Cholesky factor of H."""
    return np.asarray(linalg.cho_solve((factor.T, False), v, check_finite=False))


def _guess(g: Floats) -> Floats | None:
    """A start for the diagonal x, as in `kernels.guess`. None if γ has too large an eigenvalue."""
    squares = g * g
    variance = squares.sum(1) + _SMALLEST_VARIANCE
    centre = np.vecdot(g @ g.T, g) / (2 * variance)
    crude = 1 - np.sqrt(1 + variance)
    if not (np.abs(centre) + np.sqrt(centre**2 + variance)).max() < _LARGEST_EIGENVALUE:
        return None
    centre += (squares @ crude / variance - crude) / 2
    half = np.sqrt(centre**2 + variance)
    lesser = variance / (2 * half * (half + np.abs(centre)))
    upper = np.where(centre > 0, lesser, 1 - lesser)
    return np.asarray(-centre - half - np.log(upper + (1 - upper) * np.exp(-2 * half)))


def is_large(layout: Layout, pattern: int) -> bool:
    """Whether a pattern is quicker to decompose than to leave to the kernels."""
    k = layout.classes[pattern]
    return bool(k >= FEWEST_CLASSES and layout.full_sizes[pattern] <= _MOST_ROWS_PER_CLASS * k)


class Decomposed:
    """G = Q diag(values) Q', with a row for each row of the pattern, observed or not.

    A *rotated* matrix is Q'MQ. The derivative of exp multiplies it by `divided`.
    """

    def __init__(self, g: Floats, stored: Ints) -> None:
        self.stored = stored  # (m, m), the stored pair of every two rows
        self.values, self.vectors = np.linalg.eigh(g)

    @classmethod
    def solving(cls, layout: Layout, pattern: int, gamma: Floats, memory: Floats) -> Self | None:
        """log R of a pattern, or None if it is better left to the kernels. See `core.memory`."""
        if not is_large(layout, pattern):
            return None
        k = layout.classes[pattern]
        span = slice(*layout.class_start[pattern : pattern + 2])
        classes = np.repeat(np.arange(k), layout.counts[span].astype(np.int64))
        stored = layout.pair_index(pattern, classes)
        correction = memory[span] if len(memory) else np.zeros(k)
        g = gamma[stored]
        np.fill_diagonal(g, 0)
        record = [] if correction.any() else _on_record(hashlib.sha256(g).digest())
        # A new thread does not inherit the caller's way with overflow.
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            x, guess = record[0] if record else (None, _guess(g))
            if guess is None:
                return None
            solution = cls._newton(g, stored, guess + correction[classes] if x is None else x)
            if solution:
                x = g.diagonal().copy()
                record[:] = [(x, guess)]
                correction[classes] = x - guess
            return solution
        return None

    @classmethod
    def _newton(cls, g: Floats, stored: Ints, x: Floats) -> Self | None:
        """Search from x, leaving the solution on the diagonal of g."""
        factor = np.empty(0)
        roughness = np.inf
        for _ in range(_MOST_ITERATIONS):
            np.fill_diagonal(g, x)
            trial = cls(g, stored)
            diagonal = trial.vectors**2 @ np.exp(trial.values)
            step = np.log(diagonal)
            error = np.abs(step).max()
            if error < _TOLERANCE:
                return trial
            if not np.isfinite(error) or np.ptp(trial.values) > 2 * _LARGEST_EIGENVALUE:
                break
            if error < 1:
                # H need not be better than Newton's own error, nor than what ends the search.
                if roughness * error > _TOLERANCE:
                    needed = min(max(error / 10, _TOLERANCE / error), 0.01)
                    factor = trial._factor(needed)
                    roughness = max(needed, error)
                step = _substitute(factor, diagonal * step)
            x = x - step
        return None

    def correlations(self) -> Floats:
        """R, scaled so that what is left of the diagonal's error cannot make it indefinite."""
        r = self.power(1)
        scale = np.diagonal(r) ** -0.5
        return np.asarray(r * scale * scale[:, None])

    def power(self, exponent: float) -> Floats:
        """R to a power."""
        half = self.vectors * np.exp(exponent / 2 * self.values)
        return np.asarray(half @ half.T)

    def _factor(self, tolerance: float) -> Floats:
        """The Cholesky factor of H = ∫₀¹ Rᵗ ∘ R¹⁻ᵗ dt, to a relative tolerance."""
        square = np.ptp(self.values) ** 2
        count = 1
        error = square / 24  # Gauss's remainder for exp(tΔ), where Δ is the spread
        while error > tolerance:
            count += 1
            error *= square * count / (8 * (2 * count + 1) * (2 * count - 1) ** 2)
        total = np.zeros(self.vectors.shape)
        for t, weight in _nodes(count):
            term = self.power(t)
            term *= term if t == 0.5 else self.power(1 - t)
            total += weight * term
        return np.linalg.cholesky(total)

    @cached_property
    def _exact_factor(self) -> Floats:
        return self._factor(_HESSIAN_TOLERANCE)

    @cached_property
    def divided(self) -> Floats:
        """Ξ, the divided differences of exp."""
        gap = np.maximum(np.abs(self.values - self.values[:, None]), SMALLEST_GAP)
        grown = np.exp(self.values)
        return np.asarray(np.maximum(grown, grown[:, None]) * (np.expm1(-gap) / -gap))

    def diagonal(self, rotated: Floats) -> Floats:
        """The diagonal of a rotated matrix, in the rows' own coordinates."""
        return np.asarray(np.vecdot(self.vectors @ rotated, self.vectors))

    def restored(self, rotated: Floats) -> Floats:
        """A rotated matrix in the rows' own coordinates."""
        return self.vectors @ rotated @ self.vectors.T

    def constrained(self, rotated: Floats) -> Floats:
        """M − L_G(diag v) with Hv = diag M, rotated as M is. See `kernels.solver.constrain`."""
        v = _substitute(self._exact_factor, self.diagonal(rotated))
        return np.asarray(rotated - self.divided * ((self.vectors.T * v) @ self.vectors))

    def push(self, tangent: Floats) -> Floats:
        """The rotated change in R for a change in γ (pairs,)."""
        change = tangent[self.stored]
        np.fill_diagonal(change, 0)
        return self.constrained(self.divided * (self.vectors.T @ change @ self.vectors))
