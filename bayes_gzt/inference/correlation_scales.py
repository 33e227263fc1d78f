"""The two scales of a copula's correlations: of the latent normal scores, and of the responses."""

from typing import Literal, get_args

from ..core.arrays import Floats, Ints
from ..likelihood.likelihood import Likelihood, evaluating
from ..runtime.errors import choose

type CorrelationScale = Literal["latent", "observed"]


def is_observed(likelihood: Likelihood, scale: CorrelationScale) -> bool:
    """Whether correlations on that scale differ from R."""
    chosen = choose("scale", scale, get_args(CorrelationScale.__value__))
    return chosen == "observed" and likelihood.joint.has_two_scales


def named(likelihood: Likelihood, scale: CorrelationScale = "latent") -> str:
    """The words for a correlation on that scale, for labels."""
    return f"{scale} correlation" if likelihood.joint.has_two_scales else "correlation"


def observed(likelihood: Likelihood, phi: Floats, a: Ints, b: Ints, rho: Floats) -> Floats:
    """The correlations of the responses of rows a and b, whose scores have correlations ρ."""
    with evaluating():
        return likelihood.joint.observed_correlations(likelihood.moments(phi), a, b, rho)
