"""Likelihood ratio tests, and the table that compares fits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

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
from .nesting import Orders

# A function of two fits whose designs hold the same rows. It raises if they cannot be compared.
type Check[T] = Callable[[Fitted, Fitted], T]

DIFFERENT_MEANS = (
    "REML fits whose means differ cannot be compared: each is the likelihood of different "
    "contrasts of the data. Fit both with reml=False."
)
# REML criteria whose constants differ by less than this are of the same coding of the mean.
_SAME_SHIFT = 1e-7
# What a converged search may leave in a log-likelihood, and the share that rounding may add.
SEARCH_ERROR = 1e-6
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


class Rows[F: Fitted]:
    """The way to the rows of fits in memory. The package `sharded` has that for Dask frames."""

    def check_same(self, a: F, b: F) -> None:
        """Refuse fits to different data."""
        nesting.align(a.design, b.design, observed_only=True)

    def judge[T](self, check: Check[T], a: F, b: F, what: str) -> T:
        """What a check returns, once every row has passed it. On Dask it is that of a sample."""
        return check(a, b)

    def check_same_mean(self, a: F, b: F) -> None:
        """Refuse REML fits whose means differ."""
        self.judge(_check_same_mean, a, b, "Comparing REML fits")


def _both_reml(a: Fitted, b: Fitted) -> bool:
    if a.estimate.reml != b.estimate.reml:
        raise ValueError("One fit is by REML and the other is not; use the same method for both.")
    return a.estimate.reml


def _check_same_mean(a: Fitted, b: Fitted) -> None:
    same_coding = abs(reml_shift(a.design) - reml_shift(b.design)) < _SAME_SHIFT
    if not (nesting.same_mean(a, b) and same_coding):
        raise ValueError(DIFFERENT_MEANS)


def _held_df(fitted: Fitted) -> float | None:
    estimated = fitted.searched.free[fitted.design.blocks["family"]].any()
    return None if estimated else fitted.design.likelihood.df(fitted.phi)


def _check_margins(small: Fitted, large: Fitted, orders: Orders) -> int:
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


def _advice(small: Fitted, large: Fitted) -> str:
    return "Pass the smaller model first." if small.n_params > large.n_params else "Use compare."


def _check_errors(small: Fitted, large: Fitted, simulated: bool) -> None:
    """Refuse Gaussian or t errors that are not nested."""
    small_df = _held_df(small)
    large_df = _held_df(large)
    if large_df is None and small_df == np.inf and not simulated:
        raise ValueError(
            "The fits are not nested in the regular way: Gaussian errors lie on the boundary of "
            "the t family, where the χ² reference fails. Use compare or bootstrap_lrt."
        )
    if large_df is not None and (small_df is None or not np.isclose(small_df, large_df)):
        raise ValueError(
            f"The fits are not nested: their error distributions differ. {_advice(small, large)}"
        )


def _not_nested(small: Fitted, large: Fitted, part: str) -> ValueError:
    return ValueError(
        f"The fits are not nested: the {part} of the first is not a special case of the "
        f"second's.{nesting.differences(small.design, large.design)} {_advice(small, large)}"
    )


def _check_terms(
    simulated: bool, small: Fitted, large: Fitted
) -> tuple[Fitted, Fitted, Orders, int]:
    """Refuse all but a covariance that needs `embed`. The last value is `_check_margins`'s."""
    orders = nesting.align(small.design, large.design)
    if _both_reml(small, large):
        _check_same_mean(small, large)
    if small.design.spec.link != large.design.spec.link:
        raise ValueError("The fits are not nested: their links differ. Use compare.")
    limiting = 0
    if all(fitted.design.likelihood.provides("elliptical errors") for fitted in (small, large)):
        _check_errors(small, large, simulated)
    else:
        limiting = _check_margins(small, large, orders)
    if part := nesting.part_outside(small, large, orders):
        raise _not_nested(small, large, part)
    return small, large, orders, limiting


def check_nested[F: Fitted](
    first: F, second: F, rows: Rows[F], simulated: bool = False
) -> tuple[Orders, Embedding]:
    """Refuse fits that a likelihood ratio cannot compare, with a χ² or a `simulated` reference."""
    what = "A likelihood ratio test"
    for fitted in (first, second):
        fitted.require_likelihood(what)
    check = partial(_check_terms, simulated)
    small, large, orders, limiting = rows.judge(check, first, second, what)
    embedding = embed(small, large, orders)
    if embedding is None:
        raise _not_nested(small, large, "covariance")
    if small.n_params >= large.n_params:
        raise ValueError("The fits are the same model, so neither is nested in the other.")
    if limiting:  # no dispersion is the boundary, and there its other terms have no effect
        embedding = Embedding(embedding.edges + 1, limiting > 1 or embedding.unidentified)
    return orders, embedding


def ratio(small: float, large: float, may_fall_short: bool = False) -> float:
    """The statistic. A t fit, whose ν stops short of infinity, may fall short of a Gaussian one."""
    if large < small - SEARCH_ERROR - _RELATIVE_ROUNDING * abs(small) and not may_fall_short:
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


def likelihood_ratio[F: Fitted](
    small: F, large: F, rows: Rows[F] | None = None
) -> LikelihoodRatioTest:
    """See `lrt`. The mixture is that of Self and Liang (1987) and Stram and Lee (1994)."""
    _, (edges, unidentified) = check_nested(small, large, rows or Rows())
    statistic = ratio_of(small, large)
    df = large.n_params - small.n_params
    pvalue = special.chdtrc(df, statistic)
    if edges:
        fewer = special.chdtrc(df - 1, statistic) if df > 1 else 0.0
        pvalue = (pvalue + fewer) / 2 if statistic > SEARCH_ERROR else 1.0
    if unidentified:
        warn(
            "Under the smaller model a parameter of the larger has no effect, so this p-value is "
            "only approximate. Use bootstrap_lrt."
        )
    return LikelihoodRatioTest(statistic, df, float(pvalue), edges)


def _with_first[D, T](match: Callable[[D, D], T], named: Mapping[str, D]) -> dict[str, T]:
    """The match of the first with each. If one fails, the error names the two."""
    label = next(iter(named))
    matches = {}
    for name, other in named.items():
        try:
            matches[name] = match(named[label], other)
        except ValueError as error:
            raise ValueError(f"Cannot compare {name!r} with {label!r}. {error}") from None
    return matches


def check_same_data(designs: Mapping[str, Design]) -> dict[str, Ints]:
    """For each design, its clusters (as places in its identifiers) in one common order."""
    return _with_first(nesting.matching_clusters, designs)


def rank_fits[F: Fitted](fits: Mapping[str, F], rows: Rows[F]) -> pd.DataFrame:
    """The table of `compare` for fits."""
    _with_first(rows.check_same, fits)
    first = next(iter(fits.values()))
    for name, fitted in fits.items():
        fitted.require_likelihood(f"Comparing {name!r} by AIC")
        if fitted is not first and _both_reml(first, fitted):
            rows.check_same_mean(first, fitted)
    columns = ("loglik", "n_params", "aic", "bic")
    table = pd.DataFrame(
        {c: [getattr(fitted, c) for fitted in fits.values()] for c in columns}, list(fits)
    )
    for criterion in ("aic", "bic"):
        table[f"delta_{criterion}"] = table[criterion] - table[criterion].min()
    return table.sort_values("aic", kind="stable")
