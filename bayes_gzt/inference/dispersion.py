"""Whether counts vary more than a family without a dispersion lets them, and what that does.

With independent rows it only makes the errors too small. A copula also takes the excess for
correlation, and moves the mean to suit the latent scores, so its estimates are biased.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Floats
from ..design.design import Design
from ..estimation.shards import shards_of
from ..families import wider_families
from ..families.special import mean_square
from ..likelihood.likelihood import Likelihood, evaluating
from .cell_means import with_errors
from .description import pair_correlations

# A smaller ratio hardly moves an interval.
_HARMLESS = 1.2
# The chance with which each of the two tests may raise an alarm about a model that is right.
_FALSE_ALARM = 1e-3
# Averages of the fitted and the observed counts that differ by this share are worth showing.
_VISIBLE = 0.05


class Excess(NamedTuple):
    """How much the responses vary about a fit."""

    ratio: float  # the mean squared Pearson residual
    clear: bool  # whether it is too far above 1 to be chance, or harmless
    fitted_average: float


def is_binary(likelihood: Likelihood) -> bool:
    """Whether each response is 0 or 1, so that its mean fixes its distribution."""
    return likelihood.family.is_binary(likelihood.known)


def is_testable(likelihood: Likelihood) -> bool:
    """Whether the family fixes a variance that the responses could contradict."""
    family = likelihood.family
    return not (family.has_dispersion or is_binary(likelihood))


def _pvalue_of_ratio(squares: Floats, likelihood: Likelihood) -> float:
    """A test of the mean squared Pearson residual, with a cluster-robust standard error.

    It finds an excess among small counts, if the clusters are many.
    """
    layout = likelihood.layout
    (ratio,), (se,) = with_errors(squares, 0 * layout.cluster, layout.cluster)
    return float(special.stdtr(len(layout.sizes) - 1, -np.log(ratio) * ratio / se))


def _pvalue_of_scores(likelihood: Likelihood, phi: Floats) -> float:
    """A test of the squared latent scores. It needs few clusters, and no huge residual masks it.

    The sum of the squared latent scores is taken to be a multiple of a χ² with the same mean and
    variance. Their expected squares given the counts vary less than that, so it is conservative.
    """
    squares = mean_square(
        likelihood.margin.locate(likelihood.y, likelihood.moments(phi).rows).limits
    )
    sizes = likelihood.layout.sizes
    df = float(len(squares))
    if likelihood.covariance.pieces.correlation:
        rho, weights = pair_correlations(likelihood, phi)
        others = (sizes * (sizes - 1)).sum() / sizes.sum()
        df /= 1 + others * np.average(rho**2, weights=weights)
    return float(special.chdtrc(df, df * squares.mean()))


def excess(likelihood: Likelihood, phi: Floats) -> Excess | None:
    """The overdispersion at φ; None unless the family `is_testable`."""
    if not is_testable(likelihood):
        return None
    with evaluating():
        raw, sd = likelihood.joint.raw_residuals(likelihood.y, likelihood.moments(phi))
        squares = np.where(raw == 0, 0, raw / sd) ** 2
        clear = squares.mean() > _HARMLESS and (
            _pvalue_of_ratio(squares, likelihood) < _FALSE_ALARM
            or _pvalue_of_scores(likelihood, phi) < _FALSE_ALARM
        )
    return Excess(float(squares.mean()), bool(clear), float((likelihood.y - raw).mean()))


def remedy(likelihood: Likelihood) -> str:
    """What to do if the responses do not vary as the family says, to follow "Use"."""
    if likelihood.covariance.pieces.correlation:
        return 'correlation="~ 0" with the robust errors of cov="cr0"'
    return 'the robust errors of cov="cr0"'


def notes(design: Design, measured: Excess | None) -> list[str]:
    """What a clear excess does to the results, with the remedy. Dask's sample stands for all."""
    likelihood = design.likelihood
    if not (measured and measured.clear):
        return []
    ratio = f"{measured.ratio:.2g}" if measured.ratio < 10 else f"{measured.ratio:,.0f}"
    text = "The responses vary more than this family allows (overdispersion): "
    if not shards_of(design).in_memory:
        text += f"in a sample of {len(likelihood.layout.sizes):,} clusters, "
    text += f"the squared residuals are {ratio} times its variance"
    if likelihood.covariance.pieces.correlation:
        text += ". With a correlation, that makes the estimates themselves biased, and not only "
        text += "their errors too small"
        observed = likelihood.y.mean()
        if abs(measured.fitted_average / observed - 1) > _VISIBLE:
            text += f": the fitted counts average {measured.fitted_average:,.4g}"
            text += f" and the data {observed:,.4g}"
    else:
        text += ", so the intervals may be too narrow"
    options = [f'family="{name}"' for name in wider_families(likelihood.family.name)]
    return [f"{text}. Use {', or '.join([*options, remedy(likelihood)])}."]
