"""The transparent twin of the likelihood's Op: dense matrices in PyMC's own distributions."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..core.arrays import Floats, Ints
from ..core.layout import Layout
from ..core.parameters import Block
from ..core.transform import lower_indices
from ..design.design import Design
from ..families.links import Identity, Log
from . import labels
from .density_op import combine
from .inverse_op import gzt_inverse


def check(design: Design) -> None:
    """Refuse what PyMC's own Ops cannot say."""
    likelihood, lacking = design.likelihood, ""
    if structure := likelihood.covariance.structure:
        lacking = structure.text
    elif not likelihood.provides("elliptical errors"):
        lacking = likelihood.family.describe()
    elif not isinstance(likelihood.link, Identity | Log):
        lacking = f"the {likelihood.link.name} link"
    if lacking:
        raise ValueError(
            'layout="buckets" is made of gzt_inverse and PyMC\'s multivariate normal or t, which '
            f'cannot express {lacking}. Use layout="fused".'
        )


def _buckets(layout: Layout) -> dict[tuple[int, int], list[tuple[Ints, Floats]]]:
    """Each cluster's rows and pair columns, by its size and its number of rows observed."""
    found: dict[tuple[int, int], list[tuple[Ints, Floats]]] = {}
    for cluster, pattern in enumerate(layout.pattern):
        rows = np.arange(*layout.row_start[cluster : cluster + 2])
        counts = layout.counts[slice(*layout.class_start[pattern : pattern + 2])].astype(int)
        missed = counts - np.bincount(layout.row_class[rows], minlength=len(counts))
        classes = np.append(layout.row_class[rows], np.repeat(np.arange(len(counts)), missed))
        w = layout.w[layout.pair_index(pattern, classes)[lower_indices(len(classes))]]
        found.setdefault((len(classes), len(rows)), []).append((rows, w))
    return found


def add(design: Design, phi: Mapping[Block, TensorVariable]) -> None:
    """Add one multivariate distribution for each bucket to the current PyMC model."""
    likelihood, model, family = (
        design.likelihood,
        design.likelihood.covariance,
        design.likelihood.family,
    )
    eta = combine(phi["mean"], likelihood.x) + likelihood.offset
    mu = eta if likelihood.link.identity else pt.exp(eta)
    sigma = pt.exp((combine(phi["variance"], model.z) + model.offset) / 2)
    if random := model.random:
        units = np.array([random.spread(random.factors(unit)) for unit in np.eye(random.size)])
        loadings = random.z.T @ pt.tensordot(phi["random"], units, 1)
    for (m, seen), members in sorted(_buckets(model.layout).items()):
        rows, w = map(np.stack, zip(*members, strict=True))
        r = gzt_inverse((w * phi["correlation"]).sum(-1))[:, :seen, :seen]
        cov = r * sigma[rows][:, None] * sigma[rows][..., None]
        if random:
            cov += loadings[rows] @ loadings[rows].mT
        name = f"{labels.response_name(design)}_size_{m}" + f"_observed_{seen}" * (seen < m)
        if likelihood.provides("Gaussian errors"):
            pm.MvNormal(name, mu[rows], cov, observed=likelihood.y[rows])
        else:
            nu = pt.exp(phi["family"][0]) if family.parameters else likelihood.joint.df(np.zeros(0))
            pm.MvStudentT(name, nu=nu, mu=mu[rows], scale=cov, observed=likelihood.y[rows])
