"""The PyMC model."""

from typing import Literal

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..core.arrays import Floats
from ..core.parameters import Block
from ..estimation.prior import Prior, df_place
from . import buckets, labels, observed, variables
from .density_op import combine
from .guards import double_precision
from .response import Regression, observed_order, random_variable
from .whitening import Whitening

type GraphLayout = Literal["fused", "buckets"]


def build(whitening: Whitening, start: Floats, layout: GraphLayout = "fused") -> pm.Model:
    """The model, with initial values `start` in the data's units."""
    design = whitening.prior.design
    likelihood, blocks, coordinates = design.likelihood, design.blocks, labels.coordinates(design)
    del coordinates["cluster"]
    # Without model=None it would become part of whichever model is open.
    with double_precision(), pm.Model(coords=coordinates, model=None) as model:
        phi: dict[Block, TensorVariable] = {}
        for part in design.terms:
            place = blocks[part]
            centred = part == "family" and whitening.prior.centred and design.terms["mean"]
            origin = phi["mean"] @ likelihood.x.mean(1) if centred else 0.0
            theta = variables.coefficients(whitening, part, start, origin)
            phi[part] = combine(theta, design.to_working[place, place].T)
        if (j := df_place(design)) is not None:  # through df, so that `pm.do` can set it
            log_df = phi["family"][j - blocks["family"].start]
            phi["family"] = log_df.set(pt.log(pm.Deterministic("df", pt.exp(log_df))))
        if layout == "buckets":
            buckets.add(design, phi)
            return model
        y = observed.values(design)
        point = pt.concatenate([phi[part] for part in blocks] or [np.zeros(0)])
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
        buckets.check(prior.design)
    whitening = Whitening.at_mode(prior, prior.design.likelihood)
    return build(whitening, whitening.mode, layout)
