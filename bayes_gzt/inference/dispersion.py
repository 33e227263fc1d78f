"""Whether counts vary more than a family without a dispersion lets them."""

import numpy as np

from ..core.arrays import Floats
from ..likelihood.likelihood import Likelihood
from . import latent
from .cells import with_errors

# A smaller ratio hardly moves an interval.
_HARMLESS = 1.2


def is_binary(likelihood: Likelihood) -> bool:
    """Whether the response is an event, whose mean says all."""
    family = likelihood.family
    single = likelihood.known is None or bool((likelihood.known == 1).all())
    return family.latent and not family.dispersion and "logit" in family.links and single


def excess(likelihood: Likelihood, phi: Floats) -> tuple[float, float]:
    """The mean squared Pearson residual, and its cluster-robust standard error."""
    raw, sd = latent.raw_residuals(likelihood, phi)
    cluster = likelihood.layout.cluster
    (mean,), (se,) = with_errors((raw / sd) ** 2, 0 * cluster, cluster)
    return float(mean), float(se)


def notes(likelihood: Likelihood, phi: Floats) -> list[str]:
    """A warning, if that mean is clearly above 1.

    It is judged in logarithms. A few huge residuals inflate the standard error as much as the
    mean, which hides even a fourfold excess from the test of `check`.
    """
    if likelihood.family.dispersion or is_binary(likelihood):
        return []
    mean, se = excess(likelihood, phi)
    if not (mean > _HARMLESS and np.log(mean) > 2 * se / mean):
        return []
    return [
        "The responses vary more than this family allows: the squared residuals are "
        f"{mean:.2g} times its variance, so the intervals may be too narrow."
    ]
