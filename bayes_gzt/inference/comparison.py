"""Likelihood ratio tests, and the table that compares fits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Flags, Ints
from ..core.parameters import Block
from ..design.design import Design
from ..estimation.estimate import reml_shift
from ..estimation.shards import shards_of
from ..families.base import Family
from ..families.elliptical import EllipticalFamily
from ..families.zeros import ExtraZeros
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import warn
from . import accuracy, nesting, shared_nesting
from .embedding import embed
from .fitted import Fitted, bic_penalty
from .groups import independent_sets
from .nesting import Orders

# A function of two fits whose designs hold the same rows. It raises if they cannot be compared.
type Check[T] = Callable[[Fitted, Fitted], T]

DIFFERENT_MEANS = (
    "REML fits whose means differ cannot be compared: each is the likelihood of different "
    "contrasts of the data. Fit both with reml=False."
)
_SHARED_TERMS = (
    " A term in s() or shrink() has a prior, so it is no special case of ordinary terms or of "
    "another smooth, whatever their columns span."
)
# REML criteria whose constants differ by less than this are of the same coding of the mean.
_SAME_SHIFT = 1e-7
# What a converged search may leave in a log-likelihood, and the share that rounding may add.
SEARCH_ERROR = 1e-6
_RELATIVE_ROUNDING = 1e-10
# Outside a Gaussian mean a fit takes the slope of Laplace's determinant roughly, if at all, and so
# may end a little below the top of the likelihood that it reports.
_LAPLACE_ERROR = 2.0
# A test's verdict is in doubt if the error of integration could take its p-value across this.
_USUAL_LEVEL = 0.05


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
        How many of the constraints put a variance, a scale, a range, a nugget or a share of extra
        zeros on its boundary. With one the mixture is the large-sample reference; with more its
        p-value is an upper bound.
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


@dataclass(frozen=True)
class _AfterRefit(LikelihoodRatioTest):
    """A test whose statistic is not twice the difference of the two fits' `loglik`, and why."""

    note: str = ""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.note}"


class Rows[F: Fitted]:
    """The way to the rows of fits in memory. The package `sharded` has that for Dask frames."""

    def check_same(self, a: F, b: F, any_clusters: bool = False) -> None:
        """Refuse fits to different data. Only in memory can the clusters be left aside."""
        nesting.align(a.design, b.design, observed_only=True, any_clusters=any_clusters)

    def judge[T](self, check: Check[T], a: F, b: F, what: str) -> T:
        """What a check returns, once every row has passed it. On Dask it is that of a sample."""
        return check(a, b)

    def recoding(self, a: F, b: F) -> float:
        """See `_recoding`."""
        return self.judge(_recoding, a, b, "Comparing REML fits")


def _both_reml(a: Fitted, b: Fitted) -> bool:
    if a.estimate.reml != b.estimate.reml:
        raise ValueError("One fit is by REML and the other is not; use the same method for both.")
    return a.estimate.reml


def _has_line(fitted: Fitted) -> bool:
    return any(term.line is not None for term in fitted.design.encoder.matrices["mean"].penalised)


def _recoding(a: Fitted, b: Fitted) -> float:
    """What the second's REML criterion gains if its mean has the first's columns.

    Different means are refused, and so are columns that the user scaled differently. The scale of a
    smooth's line is not the user's choice.
    """
    gain = reml_shift(a.design) - reml_shift(b.design)
    recoded = abs(gain) >= _SAME_SHIFT
    if not nesting.same_mean(a, b) or (recoded and not (_has_line(a) or _has_line(b))):
        raise ValueError(DIFFERENT_MEANS)
    return gain if recoded else 0.0


def _held_df(fitted: Fitted) -> float | None:
    estimated = fitted.searched.free[fitted.design.blocks["family"]].any()
    return None if estimated else fitted.design.likelihood.df(fitted.phi)


def _without_zeros(fitted: Fitted) -> Family:
    family = fitted.design.likelihood.family
    return family.family if isinstance(family, ExtraZeros) else family


def _parameters_of(fitted: Fitted, part: Block) -> int:
    """The number of a part's coefficients, with one for each of its random terms."""
    random = sum(term.part == part for term in fitted.design.encoder.random)
    return fitted.design.blocks.count(part) + random


def _check_zeros(small: Fitted, large: Fitted) -> int:
    """Refuse fits whose models of the zeros are not nested.

    If only the larger has extra zeros, returns the number of parameters that describe them.
    """
    first, second = small.design.spec, large.design.spec
    if (first.hurdle is None) != (second.hurdle is None):
        raise ValueError(
            "The fits are not nested: only one has hurdle=, which gives the zeros a model of their "
            "own that contains neither the plain family nor zero=. Use compare."
        )
    if first.zero is not None and second.zero is None:
        raise ValueError(
            f"The fits are not nested: only the first has zero=. {_advice(small, large)}"
        )
    if first.zero is not None or second.zero is None:
        return 0
    if not nesting.has_free_level(large, "zero"):
        raise ValueError(
            "The fits are not nested: the second's zero= has no free intercept, so it always gives "
            "some extra zeros. Use compare."
        )
    return _parameters_of(large, "zero")


def _check_margins(small: Fitted, large: Fitted, orders: Orders) -> int:
    """Refuse fits whose margins are not nested, apart from their zeros.

    If the smaller one's family is the limit of the larger one's, returns the number of
    parameters that go to that limit or then have no effect; otherwise 0.
    """
    first, second = _without_zeros(small), _without_zeros(large)
    same_rows = nesting.same_known(small.design, large.design, orders)
    vanishing: Block = "family" if first.predictors == second.predictors else "variance"
    free = large.searched.free[large.design.blocks[vanishing]]
    if second.limit == first.name and same_rows and len(free) and free.all():
        return _parameters_of(large, vanishing)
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
    reasons = nesting.differences(small.design, large.design)
    if set(small.design.terms["scale"]) - set(large.design.terms["scale"]):
        reasons += _SHARED_TERMS
    part = "zero part" if part == "zero" else part
    return ValueError(
        f"The fits are not nested: the {part} of the first is not a special case of the "
        f"second's.{reasons} {_advice(small, large)}"
    )


class Nested(NamedTuple):
    """How a smaller fit lies within a larger one."""

    small: Fitted  # on Dask these two hold a sample of the rows
    large: Fitted
    orders: Orders  # their matching rows
    recoding: float  # see `_recoding`
    edges: int  # these two as in `Embedding`
    unidentified: bool


def _check_terms(simulated: bool, small: Fitted, large: Fitted) -> Nested:
    """All of `check_nested` but the search for the smaller model's covariance."""
    any_clusters = nesting.may_differ_in_clusters(small.design, large.design)
    orders = nesting.align(small.design, large.design, any_clusters=any_clusters)
    recoding = _recoding(small, large) if _both_reml(small, large) else 0.0
    if small.design.spec.link != large.design.spec.link:
        raise ValueError("The fits are not nested: their links differ. Use compare.")
    limiting = []
    if all(isinstance(_without_zeros(fitted), EllipticalFamily) for fitted in (small, large)):
        _check_errors(small, large, simulated)
    else:
        limiting = [_check_margins(small, large, orders), _check_zeros(small, large)]
    if outside := nesting.part_outside(small, large, orders):
        raise _not_nested(small, large, outside)
    # No dispersion is a boundary, and there its other terms have no effect. So is no extra zero.
    edges = sum(count > 0 for count in limiting)
    for part in large.design.formulas:
        zeros = shared_nesting.zero_scales(small, large, orders, part)
        if zeros is None:
            raise _not_nested(small, large, part)
        edges += zeros
    unidentified = any(count > 1 for count in limiting)
    return Nested(small, large, orders, recoding, edges, unidentified)


def check_nested[F: Fitted](small: F, large: F, rows: Rows[F], simulated: bool = False) -> Nested:
    """Refuse fits that a likelihood ratio cannot compare, with a χ² or a `simulated` reference."""
    what = "A likelihood ratio test"
    for fitted in (small, large):
        fitted.require_likelihood(what)
    nested = rows.judge(partial(_check_terms, simulated), small, large, what)
    embedding = embed(nested.small, nested.large, nested.orders)
    if embedding is None:
        mixed = small.design.likelihood.mixed or large.design.likelihood.mixed
        raise _not_nested(small, large, "covariance or the random part" if mixed else "covariance")
    if small.n_params >= large.n_params:
        raise ValueError("The fits are the same model, so neither is nested in the other.")
    return nested._replace(
        edges=nested.edges + embedding.edges,
        unidentified=nested.unidentified or embedding.unidentified,
    )


def allowance(large: Likelihood, boundary: Flags) -> float:
    """How far the larger model's maximum may lie below the smaller one's, with no fault in it.

    A t fit, whose ν stops short of infinity, may fall short of a Gaussian one. So may any family
    at its limit. Laplace's method is exact only in a Gaussian mean.
    """
    if (boundary & large.ordinary)[large.blocks.places("family", "variance", "zero")].any():
        return np.inf
    shared = large.shared
    exact = shared is None or (large.linear and shared.within(large.blocks["mean"]).all())
    return 0.0 if exact else _LAPLACE_ERROR


def ratio(small: float, large: float, allowed: float) -> float:
    """The statistic of two maxima, of which the larger model's is `allowed` to fall so short."""
    if small - large > max(allowed, SEARCH_ERROR + _RELATIVE_ROUNDING * abs(small)):
        raise ValueError(
            "The larger model has the lower likelihood, so it stopped at a local maximum. Fit it "
            "again with starts=5."
        )
    return max(2 * (large - small), 0.0)


def _ratio_with(
    small: Fitted, large: Fitted, recoding: float, errors: tuple[float, float]
) -> float:
    allowed = allowance(large.design.likelihood, large.estimate.boundary)
    return ratio(small.loglik, large.loglik + recoding, max(allowed, 5 * np.hypot(*errors)))


def ratio_of(small: Fitted, large: Fitted, recoding: float) -> float:
    """`ratio` of two fits. The larger may also fall short by the error of integration."""
    errors = accuracy.loglik_error(small), accuracy.loglik_error(large)
    return _ratio_with(small, large, recoding, errors)


def _pvalue(statistic: float, df: int, edges: int) -> float:
    """The mixture is that of Self and Liang (1987) and Stram and Lee (1994)."""
    pvalue = float(special.chdtrc(df, max(statistic, 0.0)))
    if not edges:
        return pvalue
    if statistic <= SEARCH_ERROR:
        return 1.0
    fewer = float(special.chdtrc(df - 1, statistic)) if df > 1 else 0.0
    return (pvalue + fewer) / 2


def _remedy(*fits: Fitted) -> str:
    """What to do about an error of integration."""
    if any(np.isnan(fitted.integration.loglik_error) for fitted in fits):
        return "These random terms allow no better rule than Laplace's method."
    return "Fit again with more points=, or leave points= out."


def likelihood_ratio[F: Fitted](
    small: F, large: F, rows: Rows[F] | None = None
) -> LikelihoodRatioTest:
    """See `lrt`."""
    nested = check_nested(small, large, rows or Rows())
    null = accuracy.integrated_alike(small, large)
    errors = accuracy.loglik_error(null), accuracy.loglik_error(large)
    statistic = _ratio_with(null, large, nested.recoding, errors)
    df = large.n_params - small.n_params
    if nested.unidentified:
        warn(
            "Under the smaller model a parameter of the larger has no effect, so this p-value is "
            "only approximate. Use bootstrap_lrt."
        )
    if large.design.likelihood.mixed:
        doubt = 2 * accuracy.error_between(null, large, errors)
        least, greatest = (_pvalue(statistic + move, df, nested.edges) for move in (doubt, -doubt))
        if least < _USUAL_LEVEL < greatest:
            warn(
                f"The error of integration could move this statistic by {doubt:.2g}, and so "
                f"the p-value from {least:.2g} to {greatest:.2g}. {_remedy(null, large)}"
            )
    pvalue = _pvalue(statistic, df, nested.edges)
    if null is not small:
        note = (
            f"The smaller model was refitted with the larger's points={large.integration.points}, "
            f"so that their errors cancel. Its log-likelihood is then {null.loglik:.3f}."
        )
        return _AfterRefit(statistic, df, pvalue, nested.edges, note)
    return LikelihoodRatioTest(statistic, df, pvalue, nested.edges)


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


def _warn_of_close_calls(fits: Mapping[str, Fitted], behind: pd.Series) -> None:
    """Say if the error of a mixed model's integral could put another fit first by AIC."""
    if not any(fitted.design.likelihood.mixed for fitted in fits.values()):
        return
    errors = {name: accuracy.loglik_error(fitted) for name, fitted in fits.items()}
    best, *others = behind.index
    for name in others:
        doubt = 2 * accuracy.error_between(fits[best], fits[name], (errors[best], errors[name]))
        if doubt > behind[name]:
            warn(
                f"{best!r} leads {name!r} by {behind[name]:.3g} in AIC, but the error of "
                f"integration could move that by {doubt:.3g}, so either may be the better. "
                f"{_remedy(fits[best], fits[name])}"
            )


def rank_fits[F: Fitted](fits: Mapping[str, F], rows: Rows[F]) -> pd.DataFrame:
    """The table of `compare` for fits.

    Random terms and `shrink(g)` group the rows in ways of their own. So beside them the clusters
    may differ, and every BIC then counts the fewest independent sets of rows.
    """
    likelihoods = [fitted.design.likelihood for fitted in fits.values()]
    any_clusters = any(likelihood.shared or likelihood.random for likelihood in likelihoods)
    _with_first(partial(rows.check_same, any_clusters=any_clusters), fits)
    coding = min(fits.values(), key=_has_line)
    fewest = min(independent_sets(fitted.design) for fitted in fits.values())
    penalty = bic_penalty(fewest, shards_of(coding.design).n_obs)
    figures = []
    for name, fitted in fits.items():
        fitted.require_likelihood(f"Comparing {name!r} by AIC")
        loglik = fitted.loglik
        if fitted is not coding and _both_reml(coding, fitted):
            loglik += rows.recoding(coding, fitted)
        aic = -2 * loglik + 2 * fitted.n_params
        figures.append((loglik, fitted.n_params, aic, aic + fitted.n_params * (penalty - 2)))
    table = pd.DataFrame(figures, list(fits), ["loglik", "n_params", "aic", "bic"])
    for criterion in ("aic", "bic"):
        table[f"delta_{criterion}"] = table[criterion] - table[criterion].min()
    table = table.sort_values("aic", kind="stable")
    _warn_of_close_calls(fits, table["delta_aic"])
    return table
