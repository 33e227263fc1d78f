"""The PyMC model.

Its response is one Op, or under `layout="buckets"` that Op's transparent twin: dense matrices in
PyMC's own distributions.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..core.arrays import Floats, Ints
from ..core.layout import Layout
from ..core.parameters import Block
from ..core.transform import lower_indices
from ..design.design import Design
from ..estimation.prior import Prior, df_place
from ..families.links import Identity, Log
from ..inference.description import shows_components
from . import labels, variables
from .component_op import add_components
from .density_op import combine
from .guards import double_precision
from .inverse_op import gzt_inverse
from .response import ModelOfFixedRows, Regression, observed_order, random_variable
from .sampling import warn_of_laplace
from .whitening import Whitening

type GraphLayout = Literal["fused", "buckets"]


def build(
    whitening: Whitening, start: Floats, layout: GraphLayout = "fused", components: bool = False
) -> pm.Model:
    """The model, with initial values `start` in the data's units, and if wanted its components."""
    design = whitening.prior.design
    likelihood = design.likelihood
    blocks = design.blocks
    coordinates = labels.coordinates(design)
    del coordinates["cluster"]
    # Without model=None it would become part of whichever model is open.
    with double_precision(), ModelOfFixedRows(coords=coordinates, model=None) as model:
        phi: dict[Block, TensorVariable] = {}
        scales = variables.coefficients(whitening, "scale", start)
        for part in design.terms:
            place = blocks[part]
            centred = part == "family" and whitening.prior.centred and design.terms["mean"]
            origin = phi["mean"] @ likelihood.x.mean(1) if centred else 0.0
            theta = scales
            if part != "scale":
                theta = variables.coefficients(whitening, part, start, origin, scales)
            phi[part] = combine(theta, design.to_working[place, place].T)
        j = df_place(design)
        if j is not None:  # through df, so that `pm.do` can set it
            log_df = phi["family"][j - blocks["family"].start]
            phi["family"] = log_df.set(pt.log(pm.Deterministic("df", pt.exp(log_df))))
        point = pt.concatenate([phi[part] for part in blocks] or [np.zeros(0)])
        if components:
            add_components(design, point)
        if layout == "buckets":
            _add_buckets(design, phi)
            return model
        y = labels.observed(design)
        regression = Regression(likelihood, observed_order(design), y.dtype.name)
        response = random_variable(regression, y.astype(float), point, dtype=y.dtype.name)
        model.register_rv(response, labels.response_name(design), observed=y, dims=("row",))
    return model


def starting_model(prior: Prior, layout: GraphLayout) -> pm.Model:
    """The model of `Model.to_pymc`. It starts at the mode, which ADVI is too slow to travel to."""
    if pytensor.config.floatX != "float64":
        raise ValueError(
            "The PyMC model is in double precision, which PyMC cannot sample under "
            f'floatX="{pytensor.config.floatX}". Set pytensor.config.floatX = "float64", or use '
            "model.sample(), which works under either."
        )
    if layout == "buckets":
        _check_buckets(prior.design)
    warn_of_laplace(prior.design.likelihood)
    whitening = Whitening.at_mode(prior, prior.design.likelihood)
    return build(whitening, whitening.mode, layout, shows_components(prior.design))


def _not_in_a_cluster(design: Design) -> list[str]:
    """The random terms that are no part of one cluster's mean."""
    return [term.text for term in design.encoder.random if term.spans or term.part != "mean"]


def _check_buckets(design: Design) -> None:
    """Refuse what PyMC's own Ops cannot say."""
    likelihood = design.likelihood
    lacking = ""
    if likelihood.covariance.structure:
        lacking = likelihood.covariance.structure.text
    elif inexact := _not_in_a_cluster(design):
        lacking = inexact[0]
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
    buckets: dict[tuple[int, int], list[tuple[Ints, Floats]]] = {}
    for cluster, pattern in enumerate(layout.pattern):
        rows = np.arange(*layout.row_start[cluster : cluster + 2])
        counts = layout.counts[slice(*layout.class_start[pattern : pattern + 2])].astype(int)
        missed = counts - np.bincount(layout.row_class[rows], minlength=len(counts))
        classes = np.append(layout.row_class[rows], np.repeat(np.arange(len(counts)), missed))
        w = layout.w[layout.pair_index(pattern, classes)[lower_indices(len(classes))]]
        buckets.setdefault((len(classes), len(rows)), []).append((rows, w))
    return buckets


def _add_buckets(design: Design, phi: Mapping[Block, TensorVariable]) -> None:
    """Add one multivariate distribution for each bucket to the current PyMC model."""
    likelihood = design.likelihood
    model = likelihood.covariance
    family = likelihood.family
    eta = combine(phi["mean"], likelihood.x) + likelihood.offset
    mu = eta if likelihood.link.identity else pt.exp(eta)
    sigma = pt.exp((combine(phi["variance"], model.z) + model.offset) / 2)
    random = model.random
    if random:
        units = np.array([random.spread(random.factors(unit)) for unit in np.eye(random.size)])
        loadings = random.z.T @ pt.tensordot(phi["random"], units, 1)
    for (m, seen), members in sorted(_buckets(model.layout).items()):
        rows, w = map(np.stack, zip(*members, strict=True))
        r = gzt_inverse((w * phi["correlation"]).sum(-1))[:, :seen, :seen]
        cov = r * sigma[rows][:, None] * sigma[rows][..., None]
        if random:
            cov += loadings[rows] @ loadings[rows].mT
        name = f"{labels.response_name(design)}_size_{m}"
        if seen < m:
            name += f"_observed_{seen}"
        if likelihood.provides("Gaussian errors"):
            pm.MvNormal(name, mu[rows], cov, observed=likelihood.y[rows])
        else:
            nu = pt.exp(phi["family"][0]) if family.parameters else likelihood.joint.df(np.zeros(0))
            pm.MvStudentT(name, nu=nu, mu=mu[rows], scale=cov, observed=likelihood.y[rows])
