"""The `priors` argument, as a prior. Only the user's own distributions import PyMC."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from ..design.coefficients import Key
from ..design.design import Design
from ..estimation.prior import Prior, standard_prior
from ..runtime.errors import choose, listed, warn

type Priors = Literal["default", "flat"] | Mapping[Key, object]


# A column whose mean is this many of its sds from zero is far from centred.
_FAR_ORIGIN = 3.0


def _warn_of_distant_scale(prior: Prior) -> None:
    """Warn of uncentred variance terms where, with no intercept, their zero sets the unit."""
    design = prior.design
    block = prior.design.blocks["variance"]
    if "variance" not in design.likelihood.family.absorbs or not prior.default.any():
        return
    columns = design.to_working[block, block].T @ design.likelihood.covariance.z
    far = np.abs(columns.mean(1)) > _FAR_ORIGIN * columns.std(1)
    terms = np.array(design.terms["variance"])[far].tolist()
    if terms:
        warn(
            "Thresholds and slopes are in units of the scale where the terms of variance= are "
            f"zero, which is far from the data for {listed(terms)}. "
            "The default priors then pull the effect on the scale towards zero. Centre the "
            'covariate, as in variance="~ center(age)".'
        )


def prior_of(design: Design, priors: Priors, proper_df: bool = True) -> Prior:
    """The prior that `priors` asks for.

    Without `proper_df`, flat priors are flat in log ν too: a maximum exists, but no posterior.
    """
    if isinstance(priors, str):
        flat = choose("priors", priors, ("default", "flat")) == "flat"
        prior = standard_prior(design, flat, proper_df or not flat)
    else:
        from .user_priors import user_prior

        prior = user_prior(design, priors)
    _warn_of_distant_scale(prior)
    return prior
