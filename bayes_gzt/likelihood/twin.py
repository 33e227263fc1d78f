"""The likelihood in plain NumPy, with dense matrices. Tests hold every fast path to it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core import spectral
from ..core.arrays import Floats
from ..core.parameters import Block
from .likelihood import Likelihood


class Dense(NamedTuple):
    """The log-likelihood, score and expected information."""

    value: float
    score: Floats
    information: Floats


class _Cluster(NamedTuple):
    """One cluster, standardized."""

    e: Floats  # (m,)
    x: Floats  # (p, m)
    precision: Floats  # (m, m)
    logdet: float
    slopes: Floats  # (k, m, m), zero for the mean and the family


def _correlation(one: Likelihood, phi: Floats) -> tuple[spectral.Spectrum, dict[Block, Floats]]:
    """The whole R of a cluster, with its observed rows first, and its derivatives."""
    layout, values, structure = one.layout, one.blocks.split(phi), one.covariance.structure
    missed = layout.counts.astype(int) - np.bincount(layout.row_class, minlength=len(layout.counts))
    classes = np.concatenate([layout.row_class, np.repeat(np.arange(len(missed)), missed)])
    stored, apart = layout.pair_index(0, classes), 1 - np.eye(len(classes))
    tangents: dict[Block, Floats] = {"correlation": np.moveaxis(layout.w[stored], -1, 0) * apart}
    gamma = np.tensordot(values["correlation"], tangents["correlation"], 1)
    if structure:
        base = structure.at(layout, values)
        eigenvalues, q = np.linalg.eigh(base.rho[stored] * apart + np.eye(len(classes)))
        xi = spectral.Spectrum(np.log(eigenvalues)[None], np.eye(len(q))[None]).derivative(
            np.ones(q.shape)
        )
        changes = np.moveaxis(base.slopes()["structure"][stored], -1, 0) * apart
        tangents["structure"] = q @ (q.T @ changes @ q / xi) @ q.T * apart
        gamma = gamma + (q * np.log(eigenvalues)) @ q.T
    spectrum = spectral.solve(gamma[None])
    return spectrum, {name: spectrum.push(tangent) for name, tangent in tangents.items()}


def _cluster(one: Likelihood, phi: Floats) -> _Cluster:
    at, m, z, random = one.moments(phi), len(one.y), one.covariance.z, one.covariance.random
    spectrum, changes = _correlation(one, phi)
    s, slopes = spectrum.power(1)[0, :m, :m], np.zeros((one.size, m, m))
    slopes[one.blocks["variance"]] = s * (z[:, None] + z[..., None]) / 2
    for name, change in changes.items():
        slopes[one.blocks[name]] = change[:, :m, :m]
    if random:
        rows, values = np.arange(m), phi[one.blocks["random"]]
        scale = np.outer(at.covariance.inverse_sd, at.covariance.inverse_sd)
        s = s + random.entries(values, rows[:, None], rows[None]) * scale
        for a, unit in zip(one.blocks.places("random"), np.eye(len(values)), strict=True):
            # Z B Z' is quadratic in the parameters, so a central difference is exact.
            above, below = (
                random.entries(values + u, rows[:, None], rows[None]) for u in (unit, -unit)
            )
            slopes[a] = (above - below) / 2 * scale
    if random or m < spectrum.values.size:
        precision, logdet = np.linalg.inv(s), np.linalg.slogdet(s)[1]
    else:
        precision, logdet = spectrum.power(-1)[0], spectrum.values.sum()
    e = one.standardized(at, with_design=True)
    return _Cluster(e[0], e[1:], precision, logdet + at.covariance.log_variance.sum(), slopes)


def _clusters(likelihood: Likelihood, phi: Floats) -> list[_Cluster]:
    clusters = np.arange(len(likelihood.layout.sizes))
    return [_cluster(likelihood.take(one), phi) for one in clusters[:, None]]


def evaluate(likelihood: Likelihood, phi: Floats) -> Dense:
    """Sum over clusters, with no sharing, no block reduction and no compiled code."""
    family, blocks, k = likelihood.radial, likelihood.blocks, likelihood.size
    own, mean = phi[blocks["family"]], blocks["mean"]
    rest = np.concatenate([likelihood.spread, blocks.places("family")])
    value, score, information = 0.0, np.zeros(k), np.zeros((k, k))
    for e, x, precision, logdet, slopes in _clusters(likelihood, phi):
        solved, ratios, m = precision @ e, precision @ slopes, np.array([len(e)])
        quad, traces = np.array([e @ solved]), np.trace(ratios, axis1=1, axis2=2)
        weight, efficiency = family.weights(own, m, quad)[0], family.efficiency(own, m)[0]
        value += family.radial(own, m, quad)[0] - logdet / 2
        score += (weight * slopes @ solved @ solved - traces) / 2
        score += blocks.join(
            {"mean": weight * x @ solved, "family": family.own_scores(own, m, quad)[0]}
        )
        information += efficiency * np.einsum("aij,bji->ab", ratios, ratios) / 2
        information[mean, mean] += efficiency * x @ precision @ x.T
        further = family.further_information(own, m, traces[None, likelihood.spread])
        information[np.ix_(rest, rest)] += further
    return Dense(value, score, information)


def restricted(likelihood: Likelihood, phi: Floats) -> Dense:
    """REML as the textbooks write it, with one N × N projection and β profiled out."""
    clusters = _clusters(likelihood, phi)
    e, x = np.hstack([c.e for c in clusters]), np.hstack([c.x for c in clusters])
    precision = linalg.block_diag(*(c.precision for c in clusters))
    slopes = np.array(
        [linalg.block_diag(*each) for each in zip(*(c.slopes for c in clusters), strict=True)]
    )
    solved = x @ precision
    projection = precision - solved.T @ np.linalg.solve(solved @ x.T, solved)
    logdets = sum(c.logdet for c in clusters) + np.linalg.slogdet(solved @ x.T)[1]
    value = -((len(e) - len(x)) * np.log(2 * np.pi) + logdets + e @ projection @ e) / 2
    ratios, left = projection @ slopes, projection @ e
    score = (slopes @ left @ left - np.trace(ratios, axis1=1, axis2=2)) / 2
    return Dense(value, score, np.einsum("aij,bji->ab", ratios, ratios) / 2)
