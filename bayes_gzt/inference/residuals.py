"""Fitted values and residuals, on the likelihood's rows, and how unusual each cluster is."""

from typing import Literal, get_args

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..design.design import Design
from ..families.margin import Margin
from ..likelihood.likelihood import Likelihood, evaluating
from .groups import given_effects
from .known_groups import Conditional
from .simulation import Seed

type Residual = Literal["response", "pearson", "whitened", "quantile", "conditional"]

KINDS: tuple[Residual, ...] = get_args(Residual.__value__)


def fitted_values(likelihood: Likelihood, phi: Floats) -> Floats:
    """Each row's mean, with its predicted random effects."""
    with evaluating():
        plain = Conditional.for_modes(likelihood, phi).plain()
        return likelihood.family.mean(plain.at.rows) + plain.shifts()


def responses(likelihood: Likelihood, phi: Floats) -> Floats:
    """y, in which a censored row counts as its mean beyond the limit, given its random effects."""
    family = likelihood.family
    if not (isinstance(family, Margin) and family.normal):
        return likelihood.y
    with evaluating():
        at = Conditional.for_modes(likelihood, phi).plain().at
        return at.mean + given_effects(likelihood).raw_residuals(likelihood.y, at)[0]


def residuals(likelihood: Likelihood, phi: Floats, kind: Residual, seed: Seed = 0) -> Floats:
    """See `Result.residuals`."""
    if kind == "conditional" and likelihood.random:
        return responses(likelihood, phi) - fitted_values(likelihood, phi)
    joint = likelihood.joint
    y = likelihood.y
    with evaluating():
        moments = likelihood.moments(phi)
        if kind == "quantile":
            return joint.quantile_residuals(y, moments, np.random.default_rng(seed))
        if kind == "whitened":
            return joint.whitened_residuals(y, moments, np.random.default_rng(seed))
        raw, sd = joint.raw_residuals(y, moments)
        return raw / sd if kind == "pearson" else raw


def squared_distances(likelihood: Likelihood, phi: Floats) -> Floats:
    """Each cluster's squared Mahalanobis distance."""
    return likelihood.layout.by_cluster(residuals(likelihood, phi, "whitened") ** 2)


def mahalanobis(design: Design, phi: Floats) -> pd.DataFrame:
    """See `Result.mahalanobis`."""
    likelihood = design.likelihood
    m = likelihood.layout.sizes
    squared = squared_distances(likelihood, phi)
    pvalue = likelihood.joint.outlying(phi[design.blocks["family"]], m, squared)
    columns = {"size": design.by_id(m), "squared_distance": design.by_id(squared)}
    return pd.DataFrame(columns | {"pvalue": design.by_id(pvalue)}, design.ids)


def for_products(likelihood: Likelihood, phi: Floats) -> Floats:
    """Residuals whose expected product, for two rows, is the correlation of their responses."""
    with evaluating():
        return likelihood.joint.product_residuals(likelihood.y, likelihood.moments(phi))
