"""Whether the data can give the likelihood a maximum.

Under *separation* some coefficients can grow without end, as they do when a term predicts
perfectly. They can if some direction widens a row's latent interval and narrows none (Albert and
Anderson, 1984). That one rule covers a level with no events, or only zero counts, or only censored
values.
"""

from functools import partial

import numpy as np
from scipy import linalg, optimize

from ..core.arrays import Flags, Floats, ranks
from ..core.parameters import Block
from ..core.subsample import shuffled
from ..design.data.columns import row_name
from ..design.design import Design
from ..likelihood.likelihood import Likelihood, evaluating
from ..runtime.errors import counted, listed, warn
from .leverage import lone_row
from .shards import Shards, shards_of
from .start import least_squares, least_squares_mean
from .subspace import Subspace

NO_MAXIMUM = "The likelihood has no maximum"
# Responses that differ by this share of the largest, a few hundred last digits, are equal.
_ROUNDING = 1e-13
# Working columns are of unit size, and are equal if they agree to so many decimals.
_DECIMALS = 9
# Where so many of the limits already rule out every direction, the others need not be read.
_SAMPLE = 1_000
# Along a direction within ±1, a limit moves by at most about 1. Less than these is the error of the
# linear program: in the greatest gain, in any one row's gain, and in a loss.
_LEAST_GAIN = 1e-5
_LEAST_ROW_GAIN = 1e-6
_LEAST_LOSS = 1e-9
# A latent limit so many sds out leaves a chance of 3e-7 beyond it.
_CERTAIN = 5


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


def _sign(slopes: Floats) -> Floats:
    return np.sign(np.nan_to_num(slopes))


def widenings(likelihood: Likelihood, phi: Floats) -> tuple[Floats, Flags]:
    """The direction of φ that widens each finite limit, and which limits (2, N) those are."""
    with evaluating():
        scores = likelihood.margin.locate(likelihood.y, likelihood.moments(phi).rows)
    finite = np.isfinite(scores.limits)
    side, row = np.nonzero(finite)
    outward = (2 * side - 1)[:, None]  # a lower limit widens as it falls
    moves: dict[Block, Floats] = {}
    for part, design in likelihood.designs.items():
        moves[part] = design.T[row] * _sign(scores.slopes[part][side, row, None]) * outward
    if "family" in scores.slopes:
        moves["family"] = _sign(scores.slopes["family"][side, :, row]) * outward
    return likelihood.blocks.join(moves), finite


def widest(moves: Floats) -> Floats | None:
    """A direction in which some of the rows of `moves` are positive, and none is negative."""
    solution = optimize.linprog(-moves.sum(0), -moves, np.zeros(len(moves)), bounds=(-1, 1))
    if solution.x is None:
        return None
    gains = moves @ solution.x
    narrows_none = gains.min() > -_LEAST_LOSS * max(gains.max(), 1)
    return solution.x if narrows_none and gains.max() > _LEAST_GAIN else None


def _basis(likelihood: Likelihood, subspace: Subspace) -> Floats:
    """The free directions of the mean and of the family's own parameters.

    A shared coefficient cannot grow without end, because of its prior.
    """
    places = likelihood.blocks.places("mean", "family")
    subspace = subspace.pinning(~likelihood.ordinary, np.zeros(likelihood.size))
    return subspace.basis[:, subspace.basis[places].any(0)]


def _exceptions(shard: Likelihood, phi: Floats, direction: Floats) -> Floats:
    """The widenings of the few limits that a direction narrows most."""
    moves, _ = widenings(shard, phi)
    gains = moves @ direction
    worst = np.argsort(gains)[: 2 * len(direction)]
    return moves[worst[gains[worst] < -_LEAST_LOSS * np.abs(direction).max()]]


def separating(
    likelihood: Likelihood, subspace: Subspace, shards: Shards | None = None
) -> tuple[Floats, Flags] | None:
    """A separating direction of φ, and the rows that it predicts ever better, if there is one.

    It must also separate the rows of any `shards`, whose exceptions are added until none is left.
    """
    basis = _basis(likelihood, subspace)
    if not basis.size or likelihood.family.exact(likelihood.y, likelihood.known).all():
        return None
    phi = least_squares(likelihood)
    moves, finite = widenings(likelihood, phi)
    moves = moves @ basis
    sample = moves[shuffled(len(moves))[:_SAMPLE]]
    if (
        len(sample) < len(moves)
        and widest(sample) is None
        and not linalg.null_space(sample.T @ sample).size
    ):
        return None
    known = moves[np.unique(moves.round(12), return_index=True, axis=0)[1]]
    direction = widest(known)
    while shards and direction is not None:
        exceptions = shards.reduce(partial(np.append, axis=0), _exceptions, phi, basis @ direction)
        if not len(exceptions):
            break
        known = np.vstack([known, exceptions @ basis])
        earlier, direction = direction, widest(known)
        if direction is not None and np.allclose(direction, earlier):  # the rest is rounding error
            break
    if direction is None:
        return None
    rows = np.zeros(len(likelihood.y), bool)
    rows[np.nonzero(finite)[1][moves @ direction > _LEAST_ROW_GAIN]] = True
    return basis @ direction, rows


def is_certain(likelihood: Likelihood, phi: Floats) -> bool:
    """Whether some row is fitted so well that separation may be the cause."""
    if likelihood.family.exact(likelihood.y, likelihood.known).all():
        return False
    with evaluating():
        limits = likelihood.margin.locate(likelihood.y, likelihood.moments(phi).rows).limits
    outward = limits * [[-1], [1]]
    return bool((np.isfinite(outward) & (outward > _CERTAIN) & (outward[::-1] > -_CERTAIN)).any())
