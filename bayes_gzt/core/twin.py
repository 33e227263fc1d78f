"""The likelihood in plain NumPy, one dense cluster at a time. Tests hold the kernels to it."""

from typing import NamedTuple

import numpy as np

from . import family, spectral
from .arrays import Floats
from .likelihood import Likelihood


class Dense(NamedTuple):
    """The log-likelihood, score and expected information."""

    value: float
    score: Floats
    information: Floats


def evaluate(likelihood: Likelihood, phi: Floats) -> Dense:
    """Sum over clusters, with no sharing, no block reduction and no compiled code."""
    clusters = [
        _cluster(likelihood.take(np.array([i])), phi) for i in range(len(likelihood.layout.sizes))
    ]
    values, scores, informations = zip(*clusters, strict=True)
    return Dense(float(sum(values)), np.sum(scores, axis=0), np.sum(informations, axis=0))


def _cluster(one: Likelihood, phi: Floats) -> Dense:
    layout, at, p = one.layout, one.moments(phi), len(one.x)
    m, nu = layout.sizes, at.nu
    missed = layout.counts.astype(int) - np.bincount(layout.row_class, minlength=len(layout.counts))
    classes = np.concatenate([layout.row_class, np.repeat(np.arange(len(missed)), missed)])
    w = np.moveaxis(layout.w[layout.pair_index(0, classes)], -1, 0) * (1 - np.eye(len(classes)))
    spectrum = spectral.solve(np.tensordot(at.alpha, w, 1)[None])
    seen = np.s_[..., : m[0], : m[0]]
    r = spectrum.power(1)[0][seen]
    if missed.any():
        precision, logdet = np.linalg.inv(r), np.linalg.slogdet(r)[1]
    else:
        precision, logdet = spectrum.power(-1)[0], spectrum.values.sum()

    e, *rest = one.standardized(at, with_design=True)
    design, solved = np.reshape(rest, (p, m[0])), precision @ e
    quad = np.array([e @ solved])
    value = family.log_density(nu, m, quad)[0] - (logdet + at.log_variance.sum()) / 2

    # D⁻¹ ∂Σ D⁻¹ for each of λ and α.
    slopes = np.concatenate([r * (one.z[:, None] + one.z[..., None]) / 2, spectrum.push(w)[seen]])
    ratios = precision @ slopes
    traces = np.trace(ratios, axis1=1, axis2=2)
    robust = 1.0 if nu == np.inf else family.residual_weights(nu, m, quad)[0]
    weight = 1.0 if nu == np.inf else (nu + m[0]) / (nu + m[0] + 2)
    score = [robust * design @ solved, (robust * slopes @ solved @ solved - traces) / 2]
    information = np.zeros((p + len(traces) + 1,) * 2)
    information[:p, :p] = weight * design @ precision @ design.T
    information[p:-1, p:-1] = weight * np.einsum("aij,bji->ab", ratios, ratios) / 2
    if nu < np.inf:
        score.append(family.log_df_scores(nu, m, quad))
        information[p:, p:] += family.trace_information(nu, m, traces[None])
    return Dense(value, np.concatenate(score)[: one.size], information[: one.size, : one.size])
