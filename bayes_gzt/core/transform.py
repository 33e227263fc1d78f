"""The generalized z-transformation, its inverse and its Jacobian."""

import math

import numpy as np
from numpy.typing import ArrayLike

from . import spectral
from .arrays import Floats, Ints

# Room for the rounding in a matrix that was computed in single precision.
_TOLERANCE = 1e-6
# Three eigenvalues within this take a series for their divided difference. Both are good to 1e-12.
_CLOSE = 1e-3


def order_of(length: int) -> int:
    """The m for which γ has `length` entries."""
    m = (1 + math.isqrt(1 + 8 * length)) // 2
    if m * (m - 1) // 2 != length:
        raise ValueError(
            f"gamma has length {length}, but an m × m correlation matrix has m(m − 1)/2 entries "
            f"below its diagonal: {m * (m - 1) // 2} for m = {m}, or {m * (m + 1) // 2} for "
            f"m = {m + 1}."
        )
    return m


def lower_indices(m: int) -> tuple[Ints, Ints]:
    """Rows and columns of the strict lower triangle, stacked by columns."""
    columns, rows = np.triu_indices(m, 1)
    return rows, columns


def symmetric(gamma: Floats, m: int) -> Floats:
    """Matrices (n, m, m) with γ (n, k) on both sides of a zero diagonal."""
    rows, columns = lower_indices(m)
    matrices = np.zeros((len(gamma), m, m))
    matrices[:, rows, columns] = matrices[:, columns, rows] = gamma
    return matrices


def _solve(gamma: ArrayLike) -> tuple[spectral.Spectrum, tuple[int, ...], int]:
    """log R for each vector of γ, in one stack; the leading shape of γ; and m."""
    values = np.asarray(gamma, dtype=float)
    if values.ndim == 0:
        raise ValueError("gamma must be a vector; for a 2 × 2 matrix, pass [gamma].")
    *batch, length = values.shape
    m = order_of(length)
    flat = values.reshape(math.prod(batch), length)
    return spectral.solve(symmetric(flat, m)), tuple(batch), m


def transform(correlation: ArrayLike) -> Floats:
    """The generalized z-transformation: the off-diagonal of the matrix logarithm.

    Parameters
    ----------
    correlation
        Correlation matrices, with shape (..., m, m).

    Returns
    -------
    ndarray
        γ, with shape (..., m(m − 1)/2): the strict lower triangle, stacked by columns. For m = 2
        it is Fisher's z.

    Examples
    --------
    >>> gzt.transform([[1, 0.5], [0.5, 1]]).round(4)
    array([0.5493])
    """
    r = np.asarray(correlation, dtype=float)
    problem = "This is not a correlation matrix"
    if r.ndim < 2 or r.shape[-1] != r.shape[-2] or r.shape[-1] == 0:
        raise ValueError(f"{problem}: its shape is {r.shape}, and must be square, (..., m, m).")
    if not np.isfinite(r).all():
        raise ValueError(f"{problem}: it holds NaN or infinity.")
    if np.abs(r - r.mT).max(initial=0) > _TOLERANCE:
        raise ValueError(f"{problem}: it is not symmetric.")
    if np.abs(np.diagonal(r, axis1=-2, axis2=-1) - 1).max(initial=0) > _TOLERANCE:
        raise ValueError(
            f"{problem}: its diagonal is not 1. If it is a covariance matrix, divide its rows and "
            "columns by the standard deviations."
        )
    values, vectors = np.linalg.eigh((r + r.mT) / 2)
    if (values[..., 0] <= np.finfo(float).eps * values[..., -1]).any():
        raise ValueError(
            f"{problem} with a logarithm: it is not positive definite (its smallest eigenvalue is "
            f"{values.min():.3g})."
        )
    rows, columns = lower_indices(r.shape[-1])
    return np.asarray(((vectors * np.log(values)[..., None, :]) @ vectors.mT)[..., rows, columns])


def inverse(gamma: ArrayLike) -> Floats:
    """The inverse of `transform`.

    Parameters
    ----------
    gamma
        Any real vectors, with shape (..., m(m − 1)/2).

    Returns
    -------
    ndarray
        Correlation matrices, with shape (..., m, m).

    Examples
    --------
    >>> gzt.inverse([0.5493]).round(4)[0]
    array([1. , 0.5])
    """
    spectrum, batch, m = _solve(gamma)
    r = spectrum.power(1)
    r = np.clip((r + r.mT) / 2, -1, 1)
    r[:, np.arange(m), np.arange(m)] = 1
    return r.reshape(*batch, m, m)


def jacobian(gamma: ArrayLike) -> Floats:
    """The derivative of `inverse`.

    Parameters
    ----------
    gamma
        Any real vectors, with shape (..., k).

    Returns
    -------
    ndarray
        ∂ρ/∂γ, with shape (..., k, k); ρ is stacked as γ is.
    """
    spectrum, batch, m = _solve(gamma)
    rows, columns = lower_indices(m)
    k = len(rows)
    jacobians = np.empty((len(spectrum.values), k, k))
    directions = symmetric(np.eye(k), m)
    for i in range(len(jacobians)):
        single = spectral.Spectrum(spectrum.values[i : i + 1], spectrum.vectors[i : i + 1])
        jacobians[i] = single.push(directions)[:, rows, columns]
    return jacobians.reshape(*batch, k, k)


def derivative(gamma: Floats, *tangents: Floats) -> Floats:
    """The derivative (..., m, m) of `inverse` along one tangent, or its second along two.

    Each tangent has the shape of γ. It moves the diagonal of G = log R too, which keeps that of R
    at 1. So with A and B the moves of G, the result is L_G(A), or the second derivative of exp
    along A and B with its diagonal cancelled by a further move of G's.
    """
    spectrum, batch, m = _solve(gamma)
    hessian = spectrum.hessian()

    def cancelling(change: Floats) -> Floats:
        """The diagonal move of G that cancels the diagonal of a change in R."""
        diagonal = np.diagonal(change, axis1=-2, axis2=-1)
        return np.asarray(-np.linalg.solve(hessian, diagonal[..., None]) * np.eye(m))

    moves = [symmetric(tangent.reshape(len(hessian), gamma.shape[-1]), m) for tangent in tangents]
    if len(moves) == 1:
        change = spectrum.derivative(moves[0])
    else:
        first, second = (move + cancelling(spectrum.derivative(move)) for move in moves)
        change = _second_derivative_of_exp(spectrum, first, second)
    change += spectrum.derivative(cancelling(change))
    return np.asarray(change * (1 - np.eye(m))).reshape(*batch, m, m)


def _second_derivative_of_exp(spectrum: spectral.Spectrum, first: Floats, second: Floats) -> Floats:
    """In the eigenvectors' basis it is Σₖ exp[λᵢ, λₖ, λⱼ] (Aᵢₖ Bₖⱼ + Bᵢₖ Aₖⱼ).

    A and B are (n, m, m), the eigenvalues λ ascend, and exp[·, ·, ·] is a divided difference.
    """
    values, q = spectrum
    m = values.shape[1]
    a = q.mT @ first @ q
    b = q.mT @ second @ q
    of_pairs = spectral.Spectrum(values, np.eye(m)).derivative(np.ones((m, m)))  # exp[λᵢ, λⱼ]
    i, j = np.indices((m, m))
    half = np.zeros(a.shape)
    for k in range(m):
        low, middle, high = triple = np.sort([i, j, np.full((m, m), k)], axis=0)
        spread = values[:, high] - values[:, low]
        apart = (of_pairs[:, high, middle] - of_pairs[:, middle, low]) / np.maximum(spread, _CLOSE)
        three = values[:, triple]
        close = np.exp(three.mean(1)) * (1 / 2 + three.var(1) / 16)
        half += np.where(spread > _CLOSE, apart, close) * a[:, :, k, None] * b[:, None, k]
    return np.asarray(q @ (half + half.mT) @ q.mT)
