"""Two covariance models that need the rows of a cluster in order, fitted by maximum likelihood.

Both regress a log-variance on z, and one number for each pair j > k on w. In the modified
Cholesky model (Pourahmadi 1999) those are the innovation variance and the coefficient of row k
in the regression of row j on its past. In the hyperspherical model (Zhang, Leng and Tang 2015)
they are the marginal variance and an angle of the Cholesky factor of R.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize


class Bucket(NamedTuple):
    """The clusters of one size. The first columns of z and w are constant."""

    y: np.ndarray  # (n, m)
    x: np.ndarray  # (n, m, p)
    z: np.ndarray  # (n, m, q)
    w: np.ndarray  # (n, m, m, d)


class Comparator(NamedTuple):
    """A maximum."""

    loglik: float
    n_params: int
    variance: np.ndarray
    dependence: np.ndarray


type Whitener = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, float]]


def _cholesky(
    columns: np.ndarray, log_variance: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, float]:
    innovations = columns - np.tril(pairs, -1) @ columns
    return innovations * np.exp(-log_variance / 2)[..., None], log_variance.sum()


def _hyperspherical(
    columns: np.ndarray, log_variance: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, float]:
    angles = np.tril(pairs, -1)
    sines = np.cumprod(
        np.concatenate([np.ones_like(angles[..., :1]), np.sin(angles[..., :-1])], -1), -1
    )
    factor = np.tril(np.cos(angles) * sines)
    logdet = log_variance.sum() + np.log(np.diagonal(factor, axis1=1, axis2=2) ** 2).sum()
    return np.linalg.solve(factor, columns * np.exp(-log_variance / 2)[..., None]), logdet


def _fit(buckets: list[Bucket], whiten: Whitener, independence: float) -> Comparator:
    columns = [np.concatenate([b.x, b.y[..., None]], -1) for b in buckets]
    z = np.concatenate([b.z.reshape(-1, b.z.shape[-1]) for b in buckets])
    w = np.concatenate(
        [b.w[:, *np.tril_indices(b.y.shape[1], -1)].reshape(-1, b.w.shape[-1]) for b in buckets]
    )
    # The search runs on orthonormal columns, since raw powers of time are nearly collinear.
    to_z, to_w = (np.linalg.inv(np.linalg.qr(a / np.sqrt(len(a)), mode="r")) for a in (z, w))
    (rows, q), p = z.shape, columns[0].shape[-1] - 1

    def loss(point: np.ndarray) -> float:
        """Minus the log-likelihood per row, with the mean at its generalized least squares."""
        pieces = [
            whiten(c, b.z @ (to_z @ point[:q]), b.w @ (to_w @ point[q:]))
            for c, b in zip(columns, buckets, strict=True)
        ]
        white = np.concatenate([values.reshape(-1, p + 1) for values, _ in pieces])
        squares = np.linalg.qr(white, mode="r")[p, p] ** 2
        return float(squares + sum(logdet for _, logdet in pieces) + rows * np.log(2 * np.pi)) / (
            2 * rows
        )

    level = np.log(np.concatenate([b.y.ravel() for b in buckets]).var())
    start = np.concatenate(
        [level * np.linalg.inv(to_z)[:, 0], independence * np.linalg.inv(to_w)[:, 0]]
    )
    found = optimize.minimize(
        loss, start, method="L-BFGS-B", jac="3-point", options={"ftol": 1e-14, "gtol": 1e-7}
    )
    if np.abs(found.jac).max() > 1e-4:
        raise RuntimeError(f"The comparator did not converge: {found.message}")
    return Comparator(-found.fun * rows, p + len(start), to_z @ found.x[:q], to_w @ found.x[q:])


def modified_cholesky(buckets: list[Bucket]) -> Comparator:
    """Pourahmadi's model."""
    return _fit(buckets, _cholesky, 0.0)


def hyperspherical(buckets: list[Bucket]) -> Comparator:
    """The model of Zhang, Leng and Tang."""
    return _fit(buckets, _hyperspherical, np.pi / 2)
