"""Fitted values and residuals, on the likelihood's rows, and how unusual each cluster is."""

from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from ..core import batched
from ..core.arrays import Floats
from ..covariance.roots import whiten
from ..design.design import Design
from ..likelihood.likelihood import Likelihood, evaluating
from . import latent
from .simulation import Seed

type Residual = Literal["response", "pearson", "whitened", "quantile", "conditional"]

KINDS: tuple[Residual, ...] = get_args(Residual.__value__)


def fitted_values(likelihood: Likelihood, phi: Floats) -> Floats:
    """Each row's mean, with its predicted random effects."""
    with evaluating():
        if likelihood.family.latent:
            family, rows = latent.margins(likelihood, phi)
            return family.mean_and_variance(rows)[0]
        at, random = likelihood.moments(phi), likelihood.covariance.random
        if random is None:
            return at.mean
        effects = at.covariance.effects
        assert effects is not None
        predicted = effects.root @ effects.spherical(likelihood.standardized(at))
        return at.mean + batched.mix(likelihood.layout.row_start, predicted, random.z)[0]


def residuals(likelihood: Likelihood, phi: Floats, kind: Residual, seed: Seed = 0) -> Floats:
    """See `Result.residuals`."""
    at = likelihood.moments(phi)
    if likelihood.family.latent:
        if kind == "quantile":
            return latent.quantile_residuals(likelihood, phi, np.random.default_rng(seed))
        if kind == "whitened":
            z = latent.joint_scores(likelihood, phi, np.random.default_rng(seed))
            return np.asarray(at.covariance.root(z[None], inverse=True)[0])
        raw, sd = latent.raw_residuals(likelihood, phi)
        return raw / sd if kind == "pearson" else raw
    if kind == "conditional":
        return likelihood.y - fitted_values(likelihood, phi)
    if kind == "quantile":
        e, df = residuals(likelihood, phi, "pearson"), likelihood.df(phi)
        return e if df == np.inf else -np.sign(e) * special.ndtri(special.stdtr(df, -np.abs(e)))
    if kind == "whitened":
        return np.asarray(whiten(at.covariance, likelihood.standardized(at))[0])
    raw = likelihood.y - at.mean
    return raw if kind == "response" else raw / np.sqrt(at.covariance.variances())


def squared_distances(likelihood: Likelihood, phi: Floats) -> Floats:
    """Each cluster's squared Mahalanobis distance."""
    return likelihood.layout.by_cluster(residuals(likelihood, phi, "whitened") ** 2)


def mahalanobis(design: Design, phi: Floats) -> pd.DataFrame:
    """See `Result.mahalanobis`."""
    likelihood, m = design.likelihood, design.likelihood.layout.sizes
    squared = squared_distances(likelihood, phi)
    pvalue = likelihood.family.outlying(phi[design.blocks["family"]], m, squared)
    columns = {"size": design.by_id(m), "squared_distance": design.by_id(squared)}
    return pd.DataFrame(columns | {"pvalue": design.by_id(pvalue)}, design.ids)


def for_products(likelihood: Likelihood, phi: Floats) -> Floats:
    """Pearson residuals, weighted so that the product of two has expectation ρ.

    Given its residuals, a cluster's t errors are Gaussian ones divided by the root of a weight
    whose mean is known.
    """
    pearson, layout = residuals(likelihood, phi, "pearson"), likelihood.layout
    if likelihood.family.gaussian or likelihood.family.latent:
        return pearson
    own, squared = phi[likelihood.blocks["family"]], squared_distances(likelihood, phi)
    return pearson / np.sqrt(likelihood.family.given(own, layout.sizes, squared)[0])[layout.cluster]
