"""Whether the data can give the likelihood a maximum."""

import numpy as np

from ..core.arrays import ranks
from ..design.data.columns import row_name
from ..design.design import Design
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import counted, listed, warn
from .leverage import lone_row
from .separation import separating
from .shards import shards_of
from .start import least_squares_mean
from .subspace import Subspace

NO_MAXIMUM = "The likelihood has no maximum"
# Responses that differ by this share of the largest, a few hundred last digits, are equal.
_ROUNDING = 1e-13
# Working columns are of unit size, and are equal if they agree to so many decimals.
_DECIMALS = 9


def check_has_response(design: Design) -> None:
    """Refuse a model whose formula has no left-hand side."""
    if design.formulas["mean"].response is None:
        raise ValueError("This model has no response, so it can only simulate. Write 'y ~ ...'.")


def check_response(design: Design) -> None:
    """Refuse a response that no model here can describe."""
    check_has_response(design)
    likelihood = design.likelihood
    name = design.response_name
    y = likelihood.y
    starts = likelihood.layout.row_start[:-1]
    rounding = _ROUNDING * np.abs(y).max()
    exact = likelihood.family.exact(y, likelihood.known).all()
    if likelihood.known is not None:  # equal values then need not mean equal responses
        y = y + likelihood.known * np.pi * (np.abs(y).max() + 1)
    if np.ptp(y) <= rounding:
        raise ValueError(f"{NO_MAXIMUM}: the response {name} is constant, so its variance is zero.")
    residuals = y - likelihood.mean(least_squares_mean(likelihood))
    if exact and np.abs(residuals).max() <= 10 * rounding:
        raise ValueError(
            f"{NO_MAXIMUM}: the mean formula fits {name} exactly, so its variance is zero. Is the "
            "response computed from the terms?"
        )
    within = np.maximum.reduceat(y, starts) - np.minimum.reduceat(y, starts)
    if design.correlated and within.max() <= rounding:
        raise ValueError(
            f"{NO_MAXIMUM}: {name} is duplicated within every cluster, so the correlation is 1. "
            "Keep one row for each cluster, or check the cluster column."
        )


def separated(design: Design | None, likelihood: Likelihood, subspace: Subspace) -> str:
    """A message that names the terms which predict some responses perfectly; empty if none do."""
    shards = shards_of(design) if design else None
    if (separation := separating(likelihood, subspace, shards)) is None:
        return ""
    direction, rows = separation
    terms = "some terms"
    prediction = f", and predict {counted(rows.sum(), 'row')} ever better"
    remedy = ', or use a prior: fit(priors="default") or sample()'
    if design:
        named = design.terms_along(direction)
        terms = listed([term for term in named if term != "Intercept"] or named)
        prediction += f", first {row_name(design.data.index, int(design.positions[rows].min()))}"
    if shards and not shards.in_memory:  # the rows are a sample's, and Dask takes no prior
        prediction = remedy = ""
    return (
        f"{NO_MAXIMUM}, because of separation: the coefficients of {terms} can grow without end"
        f"{prediction}. That happens where every response in a group is the lowest possible, or "
        f"the highest, or censored. Remove or merge terms{remedy}."
    )


def check_separation(design: Design, subspace: Subspace) -> None:
    """Refuse terms that predict some responses perfectly."""
    if message := separated(design, design.likelihood, subspace):
        raise ValueError(message)


def check_variance_terms(design: Design) -> None:
    """Refuse a row with a variance of its own, which the mean can then fit exactly."""
    shards = shards_of(design)
    if lone := shards.detect(lone_row):
        terms = design.terms_along(design.blocks.join({"variance": lone.direction}))
        raise ValueError(
            f"{NO_MAXIMUM}: the variance terms {listed(terms)} give {shards.row_name(lone.row)} a "
            "variance of its own, which can shrink to zero. A level with one row does this; merge "
            "it with another."
        )


def _shared_by_all(design: Design) -> bool:
    """Whether some term correlates all of a cluster's rows, as decay or crossed terms do not."""
    structure = design.likelihood.covariance.structure
    random = design.likelihood.covariance.random
    return bool(
        design.terms["correlation"]
        or (structure and structure.levels[0].reads == "nothing")
        or (random and any(term.copies == 1 for term in random.terms))
    )


def warn_of_thin_data(design: Design) -> None:
    """Warn where a fit may exist but rests on too little."""
    _warn_of_doubled_rows(design)
    n = shards_of(design).n_clusters
    d = design.encoder.matrices["correlation"].ordinary
    if n == 1 and _shared_by_all(design):
        warn(
            "There is only one cluster. A correlation shared by all its rows cannot be told from "
            "the mean, and standard errors assume many clusters. Check the cluster column."
        )
    elif d > n:
        warn(
            f"The correlation has {d} coefficients but there are only {n} clusters, which may be "
            "too few to support them. Consider fewer correlation terms."
        )


def _warn_of_doubled_rows(design: Design) -> None:
    """Warn where every row has an exact copy in its cluster, as after a bad merge."""
    likelihood = design.likelihood
    layout = design.likelihood.layout
    if not likelihood.family.exact(likelihood.y, likelihood.known).any():
        return  # discrete responses repeat by chance
    if np.unique(likelihood.y, return_counts=True)[1].min() < 2:
        return
    known = [*likelihood.x.round(_DECIMALS), *(() if layout.places is None else layout.places.T)]
    random = likelihood.covariance.random
    for term in random.terms if random else ():
        known += [term.group, *term.values.round(_DECIMALS)]
    copies = ranks(layout.cluster, layout.row_class, likelihood.y, *known)
    if np.bincount(copies).min() > 1:
        warn(
            "Every row is duplicated within its cluster, response and all. The likelihood may have "
            "no maximum, and standard errors will be too small. Remove any accidental copies."
        )
