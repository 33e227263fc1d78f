"""Whether the data can give the likelihood a maximum.

Under *separation* some coefficients can grow without end, as they do when a term predicts
perfectly. They can if some direction widens a row's latent interval and narrows none (Albert and
Anderson, 1984). That one rule covers a level with no events, or only zero counts, or only censored
values. Whether a row is a zero is a binary response to `zero=` or `hurdle=`, which follows it too.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..core.arrays import Flags, Floats, Ints, ranks
from ..core.parameters import Block
from ..core.subsample import shuffled
from ..design.data.columns import row_name
from ..design.design import Design
from ..families.zeros import ExtraZeros
from ..likelihood.likelihood import Likelihood, evaluating
from ..runtime.errors import counted, listed, warn
from . import identification, probes, vanishing
from .boundary import columns_of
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
# So does a logit of this size.
CERTAIN_LOGIT = 15.0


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
    # Random effects alone cannot make discrete responses equal, unless `check_groups` says so.
    may_repeat = likelihood.family.discrete and not likelihood.covariance.pieces.correlation
    if design.correlated and not may_repeat and within.max() <= rounding:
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
    cause = "every response in a group is the lowest possible, or the highest, or censored"
    prediction = f", and predict {counted(rows.sum(), 'row')} ever better"
    remedy = ', or use a prior: fit(priors="default") or sample()'
    if design:
        named = design.terms_along(direction)
        terms = listed([term for term in named if term != "Intercept"] or named)
        prediction += f", first {row_name(design.data.index, int(design.positions[rows].min()))}"
    if direction[likelihood.blocks["zero"]].any():
        terms += " in the formula of the zeros"
        cause = "a group has only zeros" + ", or none" * _has_hurdle(likelihood)
    if shards and not shards.in_memory:  # the rows are a sample's, and Dask takes no prior
        prediction = remedy = ""
    return (
        f"{NO_MAXIMUM}, because of separation: the coefficients of {terms} can grow without end"
        f"{prediction}. That happens where {cause}. Remove or merge terms{remedy}."
    )


def check_separation(design: Design, subspace: Subspace) -> None:
    """Refuse terms, fixed or random, that predict some responses perfectly."""
    if message := separated(design, design.likelihood, subspace):
        raise ValueError(message)
    _check_beyond_hurdle(design, subspace)
    check_groups(design, subspace)


def _has_hurdle(likelihood: Likelihood) -> bool:
    return isinstance(likelihood.family, ExtraZeros) and likelihood.family.hurdle


def _positive_products(shard: Likelihood, directions: Floats, part: Block) -> Floats:
    columns = columns_of(shard, part)[:, shard.y != 0]
    moves = directions[shard.blocks[part]].T @ columns
    return moves @ moves.T


def _check_beyond_hurdle(design: Design, subspace: Subspace) -> None:
    """Refuse a term of the mean or the variance that concerns only the zeros of a hurdle."""
    likelihood = design.likelihood
    if not _has_hurdle(likelihood):
        return
    for part in ("mean", "variance"):
        directions = vanishing.unseen(likelihood, subspace, part, likelihood.y != 0)
        if not directions.size:
            continue
        # On Dask the design's rows are a sample, so the others have the last word.
        squares, vectors = np.linalg.eigh(
            shards_of(design).sum(_positive_products, directions, part)
        )
        if squares[0] < _LEAST_ROW_GAIN:
            terms = listed(design.terms_along(directions @ vectors[:, 0]))
            raise ValueError(
                f"The data cannot determine {terms} in the {part}: with hurdle=, the {part} "
                "describes only the responses that are not zero, and some group has only zeros. "
                "Remove or merge terms."
            )


def _outcomes(shard: Likelihood, part: Block) -> Floats:
    """What an effect in this part could make certain of each row; NaN where nothing."""
    if part == "zero":
        return (shard.y == 0) * 1.0
    if part != "mean" or shard.family.exact(shard.y, shard.known).all():
        return np.full(len(shard.y), np.nan)
    if probes.is_cut(shard):
        return shard.y
    with evaluating():
        limits = shard.margin.locate(shard.y, shard.moments(least_squares(shard)).rows).limits
    return np.select(list(np.isinf(limits)), [0.0, 1.0], np.nan)


def _agreement(shard: Likelihood) -> Ints:
    """For each term of `mixed`, the rows (2,) that differ from their group's first, and that agree.

    A binary outcome that is alone in its group agrees with nothing.
    """
    assert shard.mixed
    counts = []
    for term in shard.mixed.terms:
        outcomes = _outcomes(shard, term.part)
        groups = term.codes(shard.layout.cluster)
        first = np.unique(groups, return_index=True)[1]
        alike = outcomes == outcomes[first][groups]
        single = term.part == "zero" or probes.is_cut(shard)
        counts.append([np.count_nonzero(~alike), np.count_nonzero(alike) - single * len(first)])
    return np.array(counts).T


def check_groups(design: Design, subspace: Subspace) -> None:
    """Refuse a random term with one group, and an intercept whose every group has one outcome."""
    likelihood = design.likelihood
    if likelihood.mixed is None:
        return
    shards = shards_of(design)
    count = len(likelihood.mixed.terms)
    terms = zip(design.encoder.random[-count:], likelihood.random_places[-count:], strict=True)
    differing, agreeing = _agreement(likelihood)
    if not differing.all():  # on Dask, those were a sample's
        differing, agreeing = shards.sum(_agreement)
    unanimous = (differing == 0) & (agreeing > 0)
    for number, (term, (_, places)) in enumerate(terms):
        if not subspace.free[places].all():
            continue
        if shards.n_clusters == 1 and likelihood.mixed.terms[number].copies == 1:
            raise ValueError(identification.one_group(term))
        if unanimous[number] and term.formula.effects.intercept:
            alike = "only zeros or none" if term.part == "zero" else "one response in all its rows"
            raise ValueError(
                f"{NO_MAXIMUM}: each group of {term.group_name} has {alike}, so the sd of "
                f"{term.text} can grow without end. Keep one row for each group, or check that "
                'column; or use a prior: fit(priors="default") or sample().'
            )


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
    random = design.likelihood.random
    return bool(
        design.terms["correlation"]
        or (structure and structure.levels[0].reads == "nothing")
        or (random and any(term.copies == 1 for term in random.terms))
    )


def warn_of_thin_data(design: Design) -> None:
    """Warn where a fit may exist but rests on too little."""
    _warn_of_doubled_rows(design)
    identification.warn_of_weak_link(design)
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
    random = likelihood.random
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


class Limits(NamedTuple):
    """Some of the rows' latent limits."""

    widenings: Floats  # (limits, k), the direction of φ that widens each
    rows: Ints  # (limits,)
    refused: Flags  # (limits,), whether a fit is refused if this one can widen without end


type LimitsOf = Callable[[Likelihood, Floats], Limits]


def _of_responses(likelihood: Likelihood, phi: Floats) -> Limits:
    """The finite limits of the responses, as the mean and the family's parameters move them."""
    with evaluating():
        scores = likelihood.margin.locate(likelihood.y, likelihood.moments(phi).rows)
    side, row = np.nonzero(np.isfinite(scores.limits))
    outward = (2 * side - 1)[:, None]  # a lower limit widens as it falls
    moves: dict[Block, Floats] = {
        "mean": likelihood.x.T[row] * _sign(scores.slopes["mean"][side, row, None]) * outward
    }
    if "family" in scores.slopes:
        moves["family"] = _sign(scores.slopes["family"][side, :, row]) * outward
    return Limits(likelihood.blocks.join(moves), row, np.ones(len(row), bool))


def _of_zeros(likelihood: Likelihood, phi: Floats) -> Limits:
    """Whether each row is a zero. Rows with no extra zeros are a valid limit; see `vanishing`."""
    assert likelihood.x_zero is not None
    zero = likelihood.y == 0
    moves = likelihood.blocks.join({"zero": (likelihood.x_zero * np.where(zero, 1, -1)).T})
    return Limits(moves, np.arange(len(zero)), zero | _has_hurdle(likelihood))


def _cancel(moves: Floats, wanted: Flags | slice) -> bool:
    """Whether the rows add up to zero with weights that are at least 1 if wanted, or else 0.

    No direction then gains. That is the usual case, and quicker to show than by a linear program.
    """
    if not 0 < len(moves) <= _SAMPLE:
        return False
    try:
        weights = optimize.nnls(moves.T, -moves[wanted].sum(0))[0]
    except RuntimeError:  # it ran out of steps
        return False
    weights[wanted] += 1
    return bool(np.abs(weights @ moves).sum() < _LEAST_GAIN)


def widest(moves: Floats, wanted: Flags | slice = slice(None)) -> Floats | None:
    """A direction in which some `wanted` rows of `moves` are positive, and no row is negative."""
    if _cancel(moves, wanted):
        return None
    solution = optimize.linprog(-moves[wanted].sum(0), -moves, np.zeros(len(moves)), bounds=(-1, 1))
    if solution.x is None:
        return None
    gains = moves @ solution.x
    narrows_none = gains.min() > -_LEAST_LOSS * max(gains.max(), 1)
    return solution.x if narrows_none and gains[wanted].max(initial=0) > _LEAST_GAIN else None


def _basis(likelihood: Likelihood, subspace: Subspace, *blocks: Block) -> Floats:
    """The free directions of some blocks.

    A shared coefficient cannot grow without end, because of its prior.
    """
    places = likelihood.blocks.places(*blocks)
    subspace = subspace.pinning(~likelihood.ordinary, np.zeros(likelihood.size))
    return subspace.basis[:, subspace.basis[places].any(0)]


def _exceptions(shard: Likelihood, limits_of: LimitsOf, phi: Floats, direction: Floats) -> Floats:
    """The widenings of the few limits that a direction narrows most."""
    moves = limits_of(shard, phi).widenings
    gains = moves @ direction
    worst = np.argsort(gains)[: 2 * len(direction)]
    return moves[worst[gains[worst] < -_LEAST_LOSS * np.abs(direction).max()]]


def _along(
    likelihood: Likelihood, limits_of: LimitsOf, basis: Floats, shards: Shards | None
) -> tuple[Floats, Flags] | None:
    """As `separating`, for one kind of limit and the directions of a basis."""
    if not basis.size:
        return None
    phi = least_squares(likelihood)
    limits = limits_of(likelihood, phi)
    moves = limits.widenings @ basis
    sample = moves[shuffled(len(moves))[:_SAMPLE]]
    if (
        len(sample) < len(moves)
        and widest(sample) is None
        and not linalg.null_space(sample.T @ sample).size
    ):
        return None
    distinct = np.unique(moves.round(12), return_index=True, axis=0)[1]
    known = moves[distinct]
    refused = limits.refused[distinct]
    direction = widest(known, refused)
    while shards and direction is not None:
        join = partial(np.append, axis=0)
        exceptions = shards.reduce(join, _exceptions, limits_of, phi, basis @ direction)
        if not len(exceptions):
            break
        known = np.vstack([known, exceptions @ basis])
        refused = np.pad(refused, (0, len(exceptions)), constant_values=refused.all())
        earlier, direction = direction, widest(known, refused)
        if direction is not None and np.allclose(direction, earlier):  # the rest is rounding error
            break
    if direction is None:
        return None
    rows = np.zeros(len(likelihood.y), bool)
    rows[limits.rows[limits.refused & (moves @ direction > _LEAST_ROW_GAIN)]] = True
    return basis @ direction, rows


def separating(
    likelihood: Likelihood, subspace: Subspace, shards: Shards | None = None
) -> tuple[Floats, Flags] | None:
    """A separating direction of φ, and the rows that it predicts ever better, if there is one.

    It must also separate the rows of any `shards`, whose exceptions are added until none is left.
    """
    if likelihood.family.exact(likelihood.y, likelihood.known).all():
        return None
    of_zeros = _along(likelihood, _of_zeros, _basis(likelihood, subspace, "zero"), shards)
    of_mean = _basis(likelihood, subspace, "mean", "family")
    return of_zeros or _along(likelihood, _of_responses, of_mean, shards)


def is_certain(likelihood: Likelihood, phi: Floats) -> bool:
    """Whether some row is fitted so well that separation may be the cause."""
    if likelihood.family.exact(likelihood.y, likelihood.known).all():
        return False
    zero = likelihood.moments(phi).zero
    if zero is not None and np.abs(zero).max() > CERTAIN_LOGIT:
        return True
    with evaluating():
        limits = likelihood.margin.locate(likelihood.y, likelihood.moments(phi).rows).limits
    outward = limits * [[-1], [1]]
    return bool((np.isfinite(outward) & (outward > _CERTAIN) & (outward[::-1] > -_CERTAIN)).any())
