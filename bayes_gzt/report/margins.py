"""Each row's response beside the model's mean and spread, in one form for every family."""

from typing import NamedTuple, Self

from ..core.arrays import Floats
from ..design.design import Design
from ..likelihood.likelihood import evaluating


class Margins(NamedTuple):
    """Shape (N,) each. Successes out of trials are shares."""

    y: Floats
    mean: Floats
    sd: Floats  # for t errors, the scale
    raw: Floats  # y less its mean; a censored row counts as its mean beyond the limit
    standard: Floats  # residuals whose squares average 1, and whose products the correlation
    trials: Floats

    @classmethod
    def of(cls, design: Design, phi: Floats) -> Self:
        """Those at some coefficients."""
        likelihood = design.likelihood
        with evaluating():
            at = likelihood.moments(phi)
            mean = likelihood.response_means(phi)
            raw, sd = likelihood.joint.raw_residuals(likelihood.y, at)
            standard = likelihood.joint.standard_residuals(likelihood.y, at)
        n = likelihood.known if design.spec.trials and likelihood.known is not None else 1 + 0 * sd
        return cls(likelihood.y / n, mean / n, sd / n, raw / n, standard, n)
