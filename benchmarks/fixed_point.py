"""The baseline: the paper's fixed point and an analytic score, batched by bucket."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_gzt.core.spectral import Spectrum


class FixedPoint:
    """The log-likelihood and its score in α. `pairs` gives a cluster's w, without the constant."""

    def __init__(
        self,
        data: pd.DataFrame,
        cluster: str,
        columns: tuple[str, list[str], list[str]],
        pairs: Callable[[pd.DataFrame], list[np.ndarray]],
    ) -> None:
        by_size: dict[int, list[tuple[np.ndarray, ...]]] = {}
        response, mean, variance = columns
        for _, rows in data.assign(one=1.0).groupby(cluster):
            w = (
                np.stack([np.ones((len(rows),) * 2), *pairs(rows)], -1)
                * (1 - np.eye(len(rows)))[..., None]
            )
            arrays = (
                rows[names].to_numpy(float)
                for names in (response, ["one", *mean], ["one", *variance])
            )
            by_size.setdefault(len(rows), []).append((*arrays, w))
        self.buckets = [
            [np.stack(a) for a in zip(*group, strict=True)] for group in by_size.values()
        ]
        self.ends = np.cumsum([1 + len(mean), 1 + len(variance)])

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        beta, lam, alpha = np.split(theta, self.ends)
        value, score = 0.0, np.zeros(len(alpha))
        for y, x, z, w in self.buckets:
            g, eye, error = w @ alpha, np.eye(y.shape[1]), np.ones(1)
            while np.abs(error).max() > 1e-10:
                spectrum = Spectrum(*np.linalg.eigh(g))
                error = np.log(np.matvec(spectrum.vectors**2, np.exp(spectrum.values)))
                g -= error[..., None] * eye
            e, precision = (y - x @ beta) * np.exp(-(z @ lam) / 2), spectrum.power(-1)
            solved = np.matvec(precision, e)
            value -= (spectrum.values.sum() + (z @ lam + e * solved + np.log(2 * np.pi)).sum()) / 2
            score += (
                np.tensordot(spectrum.push(solved[..., None] * solved[:, None] - precision), w, 3)
                / 2
            )
        return value, score
