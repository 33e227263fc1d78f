"""R², as Nakagawa, Johnson and Schielzeth (2017) define it.

The variance on the scale of the linear predictor is that of the fixed terms, plus that of the
random terms of the mean, plus a residual one. The last two are averaged over the rows, which
allows for random slopes (Johnson, 2014) and for a variance formula.
"""

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..families.base import RowParameters
from ..families.elliptical import EllipticalFamily
from ..families.joining.mixed import population
from ..families.zeros import ExtraZeros
from .averages import residual_variance
from .components import Components
from .fitted import Fitted
from .groups import groupings


def _check(fitted: Fitted) -> None:
    """Refuse a model that has no such sum of variances."""
    fitted.require_convergence("R²")
    likelihood = fitted.design.likelihood
    family = likelihood.family
    reason = ""
    if isinstance(family, ExtraZeros):
        reason = "a second formula explains its zeros, on another scale"
    elif likelihood.df(fitted.phi) <= 2:
        reason = (
            f"t errors with {likelihood.df(fitted.phi):.3g} degrees of freedom have no variance"
        )
    elif not (
        _has_errors(fitted) or residual_variance(likelihood) or likelihood.link.name == "log"
    ):
        reason = f"{family.argument} has no agreed residual variance on the scale of its link"
    if reason:
        raise ValueError(f"R² is not defined for this model: {reason}. Compare fits by AIC.")


def _has_errors(fitted: Fitted) -> bool:
    """Whether the response is a mean plus effects and errors, all in its own units."""
    return isinstance(fitted.design.likelihood.family, EllipticalFamily)


def _lognormal_variance(fitted: Fitted) -> float:
    """log(1 + CV²) of a response whose mean is the average of the fitted ones."""
    family = fitted.design.likelihood.family
    at = fitted.design.likelihood.moments(fitted.phi)
    sds = population.predictor_sds(at)
    average = (at.mean * np.exp(sds.pop("mean", 0.0) ** 2 / 2)).mean()
    rows = at.rows.having("mean", np.full(len(at.mean), np.log(average)))

    def on_log_scale(rows: RowParameters) -> Floats:
        return np.log1p(family.mean_and_variance(rows)[1] / average**2)

    return float(
        np.mean(population.average(on_log_scale, rows, sds) if sds else on_log_scale(rows))
    )


def r_squared(fitted: Fitted) -> pd.Series:
    """See `Fit.r2`."""
    _check(fitted)
    design = fitted.design
    likelihood = design.likelihood
    components = Components(design)
    phi = fitted.phi
    fixed = phi[design.blocks["mean"]] @ likelihood.x + likelihood.offset.mean()
    of_terms = components.term_variances(phi[None])[0]
    if _has_errors(fitted) or residual_variance(likelihood):
        residual = float(components.mean_residual_variance(phi[None])[0])
    else:
        residual = _lognormal_variance(fitted)
    if _has_errors(fitted):
        fixed = likelihood.link.inverse(fixed)
        in_sigma = len(likelihood.covariance.random.terms) if likelihood.covariance.random else 0
        of_scale = 1 / (1 - 2 / likelihood.df(phi))  # the covariance of t errors, over their scale
        of_terms[:in_sigma] *= of_scale
        residual *= of_scale

    # An effect of each row is overdispersion, and explains nothing.
    of_rows = {factor.name for factor in groupings(design) if factor.levels == len(likelihood.y)}
    terms = design.encoder.random
    in_mean = np.array([term.part == "mean" for term in terms], bool)
    of_groups = np.array([term.group_name not in of_rows for term in terms], bool)
    of_fixed = fixed.var(ddof=1)
    total = of_fixed + of_terms[in_mean].sum() + residual
    explained = {
        "marginal": of_fixed,
        "conditional": of_fixed + of_terms[in_mean & of_groups].sum(),
    }
    return pd.Series(explained, name="r2") / total
