"""Likelihood ratio tests, and the table that compares fits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Ints
from ..core.parameters import Block
from ..design.design import Design
from ..estimation.estimate import reml_shift
from ..runtime.errors import warn
from . import nesting
from .embedding import Embedding, embed
from .fitted import Fitted

DIFFERENT_MEANS = (
    "REML fits whose means differ cannot be compared: each is the likelihood of different "
    "contrasts of the data. Fit both with reml=False."
)
# REML criteria whose constants differ by less than this are of the same coding of the mean.
_SAME_SHIFT = 1e-7
# What a converged search may leave in a log-likelihood, and the share that rounding may add.
_SEARCH_ERROR = 1e-6
_RELATIVE_ROUNDING = 1e-10


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """The test of one fit against a larger one.

    Attributes
    ----------
    statistic
        Twice the gain in log-likelihood.
    df
        The number of constraints.
    pvalue
        From χ² with `df` degrees of freedom or, on the boundary, from an equal mixture of that
        and χ² with one fewer.
    boundary
        How many of the constraints put a variance, a range or a nugget on its boundary. With one
        the mixture is the large-sample reference; with more its p-value is an upper bound.
    """

    statistic: float
    df: int
    pvalue: float
    boundary: int = 0

    def __repr__(self) -> str:
        if not self.boundary:
            value = f"chi2({self.df}) = {self.statistic:.3f}, p = {self.pvalue:.3g}"
            return f"Likelihood ratio test: {value}"
        return (
            f"Likelihood ratio test on the boundary: statistic {self.statistic:.3f}, p "
            f"{'=' if self.boundary == 1 else '<='} {self.pvalue:.3g} (equal mixture of "
            f"chi2({self.df - 1}) and chi2({self.df}))"
        )


class Nested(NamedTuple):
    """How a smaller fit lies within a larger one."""

    orders: tuple[Ints, Ints]  # their matching rows
    embedding: Embedding


def check_reml(a: Fitted, b: Fitted) -> None:
    """Refuse fits whose criteria are not of the same kind."""
    if a.estimate.reml != b.estimate.reml:
        raise ValueError("One fit is by REML and the other is not; use the same method for both.")
    if a.estimate.reml and not (
        nesting.same_mean(a, b) and abs(reml_shift(a.design) - reml_shift(b.design)) < _SAME_SHIFT
    ):
        raise ValueError(DIFFERENT_MEANS)


def _held_df(fitted: Fitted) -> float | None:
    estimated = fitted.searched.free[fitted.design.blocks["family"]].any()
    return None if estimated else fitted.design.likelihood.df(fitted.phi)


def _check_margins(small: Fitted, large: Fitted, orders: tuple[Ints, Ints]) -> int:
    """Refuse copula fits whose margins are not nested.

    If the smaller one's family is the limit of the larger one's, returns the number of
    coefficients that go to that limit; otherwise 0.
    """
    first, second = (fitted.design.likelihood.family for fitted in (small, large))
    same_rows = nesting.same_known(small.design, large.design, orders)
    vanishing: Block = "family" if first.predictors == second.predictors else "variance"
    free = large.searched.free[large.design.blocks[vanishing]]
    if second.limit == first.name and same_rows and len(free) and free.all():
        return len(free)
    if type(first) is not type(second) or not same_rows:
        swap = "Pass the smaller model first." if first.limit == second.name else "Use compare."
        raise ValueError(f"The fits are not nested: their families differ. {swap}")
    held = [fitted.estimate.fixed[fitted.design.blocks["family"]] for fitted in (small, large)]
    if not (np.isnan(held[1]) | (held[0] == held[1])).all():
        raise ValueError("The fits are not nested: the second holds a threshold. Use compare.")
    return 0


def not_nested(part: str, advice: str) -> ValueError:
    """The error for a part of the smaller model that lies outside the larger."""
    return ValueError(
        f"The fits are not nested: the {part} of the first is not a special case of the "
        f"second's.{advice}"
    )


def _embedding(small: Fitted, large: Fitted, orders: tuple[Ints, Ints], advice: str) -> Embedding:
    """How the smaller model's formulas lie within the larger's. If they do not, it raises."""
    part = nesting.part_outside(small, large, orders)
    if not part:
        if nesting.judged_by_terms(small.design, large.design, orders):
            return Embedding(0, False)
        if embedding := embed(small, large, orders):
            return embedding
    raise not_nested(part or "covariance", nesting.differences(small.design, large.design) + advice)


def check_nested(small: Fitted, large: Fitted, simulated: bool = False) -> Nested:
    """Refuse fits that a likelihood ratio cannot compare, with a χ² or a `simulated` reference."""
    for fitted in (small, large):
        fitted.require_likelihood("A likelihood ratio test")
    orders = nesting.align(small.design, large.design)
    check_reml(small, large)
    if small.design.spec.link != large.design.spec.link:
        raise ValueError("The fits are not nested: their links differ. Use compare.")
    limiting = 0
    small_df: float | None = np.inf
    large_df: float | None = np.inf
    if all(fitted.design.likelihood.provides("elliptical errors") for fitted in (small, large)):
        small_df, large_df = _held_df(small), _held_df(large)
    else:
        limiting = _check_margins(small, large, orders)
    if large_df is None and small_df == np.inf and not simulated:
        raise ValueError(
            "The fits are not nested in the regular way: Gaussian errors lie on the boundary of "
            "the t family, where the χ² reference fails. Use compare or bootstrap_lrt."
        )
    swap = " Pass the smaller model first." if small.n_params > large.n_params else " Use compare."
    if large_df is not None and (small_df is None or not np.isclose(small_df, large_df)):
        raise ValueError(f"The fits are not nested: their error distributions differ.{swap}")
    embedding = _embedding(small, large, orders, swap)
    if small.n_params >= large.n_params:
        raise ValueError("The fits are the same model, so neither is nested in the other.")
    if limiting:  # no dispersion is the boundary, and there its other terms have no effect
        idle = limiting > 1 or embedding.unidentified
        embedding = Embedding(embedding.edges + 1, idle)
    return Nested(orders, embedding)


def ratio(small: float, large: float, may_fall_short: bool = False) -> float:
    """The statistic. A t fit, whose ν stops short of infinity, may fall short of a Gaussian one."""
    if large < small - _SEARCH_ERROR - _RELATIVE_ROUNDING * abs(small) and not may_fall_short:
        raise ValueError(
            "The larger model has the lower likelihood, so it stopped at a local maximum. Fit it "
            "again with starts=5."
        )
    return max(2 * (large - small), 0.0)


def ratio_of(small: Fitted, large: Fitted) -> float:
    """`ratio` of two fits. The larger may also fall short by the error of integration."""
    at_limit = large.estimate.boundary[large.design.blocks.places("family", "variance")].any()
    error = np.hypot(small.integration.loglik_error, large.integration.loglik_error)
    noise = small.loglik - large.loglik < 5 * error
    return ratio(small.loglik, large.loglik, bool(at_limit or noise))


def likelihood_ratio(small: Fitted, large: Fitted) -> LikelihoodRatioTest:
    """See `lrt`. The mixture is that of Self and Liang (1987) and Stram and Lee (1994)."""
    edges, unidentified = check_nested(small, large).embedding
    statistic = ratio_of(small, large)
    df = large.n_params - small.n_params
    pvalue = special.chdtrc(df, statistic)
    if edges:
        fewer = special.chdtrc(df - 1, statistic) if df > 1 else 0.0
        pvalue = (pvalue + fewer) / 2 if statistic > _SEARCH_ERROR else 1.0
    if unidentified:
        warn(
            "Under the smaller model a parameter of the larger has no effect, so this p-value is "
            "only approximate. Use bootstrap_lrt."
        )
    return LikelihoodRatioTest(statistic, df, float(pvalue), edges)


def check_same_data(designs: Mapping[str, Design]) -> dict[str, Ints]:
    """For each design, its clusters (as places in its identifiers) in one common order."""
    first = next(iter(designs.values()))
    clusters = {}
    for name, design in designs.items():
        try:
            first_rows, matching_rows = nesting.align(first, design, observed_only=True)
        except ValueError as error:
            raise ValueError(
                f"Cannot compare {name!r} with {next(iter(designs))!r}. {error}"
            ) from None
        rows = np.unique(first.selection.cluster[first_rows], return_index=True)[1]
        clusters[name] = design.selection.cluster[matching_rows[rows]]
    return clusters


def rank_fits(fits: Mapping[str, Fitted]) -> pd.DataFrame:
    """The table of `compare` for fits."""
    check_same_data({name: fitted.design for name, fitted in fits.items()})
    for name, fitted in fits.items():
        fitted.require_likelihood(f"Comparing {name!r} by AIC")
        check_reml(next(iter(fits.values())), fitted)
    return ranked(fits)


def ranked(fits: Mapping[str, Fitted]) -> pd.DataFrame:
    """The table of `compare`, for fits that are known to be comparable."""
    columns = ("loglik", "n_params", "aic", "bic")
    table = pd.DataFrame(
        {c: [getattr(fitted, c) for fitted in fits.values()] for c in columns}, list(fits)
    )
    for criterion in ("aic", "bic"):
        table[f"delta_{criterion}"] = table[criterion] - table[criterion].min()
    return table.sort_values("aic", kind="stable")
