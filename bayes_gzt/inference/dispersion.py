"""Whether counts vary more than a family without a dispersion lets them, and what that does.

With independent rows it only makes the errors too small. A copula also takes the excess for
correlation, and moves the mean to suit the latent scores, so its estimates are biased. Random terms
take some of it for differences between groups.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..core.arrays import Floats, Ints
from ..design.design import Design
from ..design.language import names
from ..estimation.shards import shards_of
from ..families import wider_families
from ..families.base import RowParameters
from ..families.margin import Margin
from ..families.special import mean_square
from ..families.zeros import ExtraZeros
from ..likelihood.likelihood import Likelihood, evaluating
from . import known_effects
from .cell_means import with_errors
from .description import pair_correlations

# A smaller ratio hardly moves an interval.
_HARMLESS = 1.2
# The chance with which each of the two tests may raise an alarm about a model that is right.
_FALSE_ALARM = 1e-3
# Averages of the fitted and the observed counts that differ by this share are worth showing.
_VISIBLE = 0.05
# Zeros are the cause if the other counts keep less than this share of the excess.
_LEFT_BY_ZEROS = 0.5
# How far η may move to suit the counts above zero, and how closely that is found.
_FARTHEST_SHIFT = 6.0
_SHIFT_ERROR = 1e-3


class Excess(NamedTuple):
    """How much the responses vary about a fit, given a draw of any random effects.

    In a model with a formula for its zeros, only the counts above zero are measured.
    """

    ratio: float  # the mean squared Pearson residual
    clear: bool  # whether it is too far above 1 to be chance, or harmless
    fitted_average: float
    from_zeros: bool = False  # whether a clear excess is mostly that of too many zeros
    clusters: int = 0  # how many it was measured on


class _Counts(NamedTuple):
    """Some responses, with their distributions."""

    family: Margin
    y: Floats
    rows: RowParameters
    cluster: Ints

    def above_zero(self) -> "_Counts":
        """Those that are not zero, given that they are not."""
        (kept,) = np.nonzero((self.y > 0) & (self.family.support(self.rows)[1] > 1))
        family = self.family.family if isinstance(self.family, ExtraZeros) else self.family
        rows = self.rows.take(kept).having("zero", np.full(len(kept), -np.inf))
        return _Counts(ExtraZeros(family, hurdle=True), self.y[kept], rows, self.cluster[kept])

    def squares(self) -> Floats:
        """The squared Pearson residuals."""
        mean, variance = self.family.mean_and_variance(self.rows)
        return np.where((self.y == mean) | ~(variance > 0), 0, (self.y - mean) ** 2 / variance)


def is_binary(likelihood: Likelihood) -> bool:
    """Whether each response is 0 or 1, so that its mean fixes its distribution."""
    return likelihood.family.is_binary(likelihood.known)


def is_testable(likelihood: Likelihood) -> bool:
    """Whether the family fixes a variance that the responses could contradict."""
    family = likelihood.family
    return not (family.has_dispersion or is_binary(likelihood))


def takes_extra_zeros(likelihood: Likelihood) -> bool:
    """Whether the model could have `zero=`, and has no formula for its zeros yet."""
    could = "zero" in likelihood.family.options and not is_binary(likelihood)
    return could and likelihood.x_zero is None


def _pvalue_of_ratio(squares: Floats, cluster: Ints) -> float:
    """A test of the mean squared Pearson residual, with a cluster-robust standard error.

    It finds an excess among small counts, if the clusters are many.
    """
    (ratio,), (se,) = with_errors(squares, 0 * cluster, cluster)
    return float(special.stdtr(len(np.unique(cluster)) - 1, -np.log(ratio) * ratio / se))


def _pvalue_of_scores(counts: _Counts, likelihood: Likelihood, phi: Floats) -> float:
    """A test of the squared latent scores. It needs few clusters, and no huge residual masks it.

    The sum of the squared latent scores is taken to be a multiple of a χ² with the same mean and
    variance. Their expected squares given the counts vary less than that, so it is conservative.
    """
    squares = mean_square(counts.family.locate(counts.y, counts.rows).limits)
    sizes = np.bincount(counts.cluster)
    df = float(len(squares))
    if likelihood.covariance.pieces.correlation:
        rho, weights = pair_correlations(likelihood, phi)
        others = (sizes * (sizes - 1)).sum() / sizes.sum()
        df /= 1 + others * np.average(rho**2, weights=weights)
    return float(special.chdtrc(df, df * squares.mean()))


def _is_from_zeros(counts: _Counts, ratio: float) -> bool:
    """Whether the counts above zero vary far less, once η is moved to suit their mean."""
    others = counts.above_zero()

    def moved(shift: float) -> RowParameters:
        return others.rows.having("mean", others.rows.predictor + shift)

    def surplus(shift: float) -> float:
        return float((others.y - others.family.mean(moved(shift))).sum())

    if not surplus(0) > 0 > surplus(_FARTHEST_SHIFT):
        return False
    shift = optimize.brentq(surplus, 0, _FARTHEST_SHIFT, xtol=_SHIFT_ERROR)
    left = others._replace(rows=moved(shift)).squares().mean()
    return bool(left - 1 < _LEFT_BY_ZEROS * (ratio - 1))


def excess(likelihood: Likelihood, phi: Floats) -> Excess | None:
    """The overdispersion at φ; None unless the family `is_testable`."""
    if not is_testable(likelihood):
        return None
    likelihood, phi = known_effects.given_a_draw(likelihood, phi)[:2]
    with evaluating():
        rows = likelihood.moments(phi).rows
        counts = _Counts(likelihood.margin, likelihood.y, rows, likelihood.layout.cluster)
        if likelihood.x_zero is not None:
            counts = counts.above_zero()
        squares = counts.squares()
        ratio = float(squares.mean()) if len(squares) else np.nan
        clear = ratio > _HARMLESS and (
            _pvalue_of_ratio(squares, counts.cluster) < _FALSE_ALARM
            or _pvalue_of_scores(counts, likelihood, phi) < _FALSE_ALARM
        )
        from_zeros = clear and takes_extra_zeros(likelihood) and _is_from_zeros(counts, ratio)
        average = float(likelihood.family.mean(rows).mean())
    return Excess(ratio, clear, average, from_zeros, len(likelihood.layout.sizes))


def robust_errors(likelihood: Likelihood) -> list[str]:
    """How to get errors that hold whatever the variance is, if the model can have them."""
    if not (likelihood.provides("independent clusters") and likelihood.provides("no shrinkage")):
        return []
    if likelihood.covariance.pieces.correlation:
        return ['correlation="~ 0" with the robust errors of cov="cr0"']
    return ['the robust errors of cov="cr0"']


def _remedies(design: Design, measured: Excess) -> list[str]:
    """What to do about a clear excess, each to follow "Use"."""
    likelihood = design.likelihood
    options = ['zero="~ 1"'] if measured.from_zeros else []
    options += [f'family="{name}"' for name in wider_families(likelihood.family.name)]
    if likelihood.random:
        options.append("a random slope if check() finds one")
    elif likelihood.layout.sizes.max() > 1:
        cluster = names.written(":".join(map(names.token, design.spec.cluster)))
        options.append(f"the random term (1 | {cluster})")
    return options + robust_errors(likelihood)


def notes(design: Design, measured: Excess | None) -> list[str]:
    """What a clear excess does to the results, with the remedy. Dask's sample stands for all."""
    likelihood = design.likelihood
    if not (measured and measured.clear):
        return []
    ratio = f"{measured.ratio:.2g}" if measured.ratio < 10 else f"{measured.ratio:,.0f}"
    text = "The responses vary more than this family allows (overdispersion): "
    if not shards_of(design).in_memory:
        text += f"in a sample of {measured.clusters:,} clusters, "
    text += "given the random effects, " if likelihood.random else ""
    text += "the squared residuals"
    text += "" if likelihood.x_zero is None else " of the counts above zero"
    text += f" are {ratio} times its variance"
    if likelihood.covariance.pieces.correlation:
        text += ". With a correlation, that makes the estimates themselves biased, and not only "
        text += "their errors too small"
        observed = likelihood.y.mean()
        if abs(measured.fitted_average / observed - 1) > _VISIBLE:
            text += f": the fitted counts average {measured.fitted_average:,.4g}"
            text += f" and the data {observed:,.4g}"
    else:
        text += ", so the intervals may be too narrow"
        text += " and the random terms too large" if likelihood.random else ""
    text += ". Most of the excess comes from too many zeros" if measured.from_zeros else ""
    return [f"{text}. Use {', or '.join(_remedies(design, measured))}."]
