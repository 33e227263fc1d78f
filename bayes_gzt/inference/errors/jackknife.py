"""The covariance from leaving out each cluster in turn.

With few clusters each estimate is a maximum of the other clusters' objective. With many, that is
kept for the influential ones. For the rest, the objective of all the clusters is replaced by its
quadratic model, so that a step evaluates one cluster; and for the slightest one step is enough.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...design.design import Design
from ...estimation.estimate import Estimate
from ...runtime.errors import ConvergenceWarning, SingularError, counted, listed
from ...runtime.progress import progress_bar
from .leave_out import LeaveOut, Refit

# Up to this many clusters, every refit is exact.
_FEW = 100
# A cluster's leverage is its greatest share of the information in any direction, and its influence
# is the squared length of its first step, in standard errors. One step errs by about their size.
_SLIGHT = 0.004
# A refit is exact above this influence, unless that is within so many times the mean influence.
_INFLUENTIAL = 0.02
_TIMES_THE_MEAN = 3
# Above the first leverage a refit is exact; above the second it may have lost a coefficient.
_HEAVY = 0.25
_NEARLY_ALONE = 0.9
# Leverages are first bounded for this many sets of clusters.
_SETS = 512


class Jackknife(NamedTuple):
    """A root (k, ·) of the covariance of φ, and what its user must be told."""

    root: Floats
    notes: tuple[str, ...] = ()


def check(design: Design, estimate: Estimate) -> None:
    """Refuse a fit that has no jackknife."""
    if estimate.priors:
        raise ValueError("The jackknife is not defined for a fit with priors. Fit without them.")
    n = len(design.likelihood.layout.sizes)
    if n < 3:
        raise ValueError(
            f"The jackknife leaves out whole clusters, and needs at least 3; the data have {n}. "
            "Use the default errors, which are model-based."
        )


def _notable(
    around: LeaveOut, clusters: Ints, wanted: Flags
) -> Iterator[tuple[int, Floats, float]]:
    """Each cluster that is wanted or has leverage, with its information and its leverage.

    A set's leverage bounds that of each of its clusters, so most sets need not be opened.
    """
    if len(clusters) == 1:
        share = around.share(clusters)
        leverage = float(np.linalg.eigvalsh(share)[-1])
        if leverage > _SLIGHT or wanted[clusters[0]]:
            yield int(clusters[0]), share, leverage
    elif wanted[clusters].any():
        for part in [*clusters[wanted[clusters], None], clusters[~wanted[clusters]]]:
            yield from _notable(around, part, wanted)
    elif len(clusters) and np.linalg.eigvalsh(around.share(clusters))[-1] > _SLIGHT:
        for half in np.array_split(clusters, 2):
            yield from _notable(around, half, wanted)


def _estimates(design: Design, around: LeaveOut) -> tuple[Floats, dict[int, Floats], Ints]:
    """The moves (n, free), the directions lost with each cluster, and the stops at each limit."""
    scores = around.centre - around.scores
    n = len(around.scores)
    moves = np.linalg.solve(around.observed, scores.T).T
    influence = (moves * scores).sum(1)
    exact = (n <= _FEW) | (influence > max(_INFLUENTIAL, _TIMES_THE_MEAN * influence.mean()))
    wanted = exact | (influence > _SLIGHT)
    lost = {}
    stops = np.zeros(len(around.phi), np.int64)
    sets = np.array_split(np.arange(n), min(n, _SETS))
    for clusters in cast(Iterable[Ints], progress_bar(sets, desc="jackknife")):
        for i, share, leverage in _notable(around, clusters, wanted):
            move = None
            if leverage < _HEAVY and not exact[i]:
                move = around.steps(i, share, exact=False)
            if move is None and leverage < _NEARLY_ALONE:
                move = around.steps(i, share, exact=True)
            if move is None:
                move, directions, stopped = _searched(design, around, i)
                stops += stopped
                if directions.size:
                    lost[i] = directions
            moves[i] = move
    return moves, lost, stops


def _searched(design: Design, around: LeaveOut, cluster: int) -> Refit:
    try:
        return around.search(cluster)
    except (ConvergenceWarning, SingularError) as error:
        # It is the influential clusters whose refits fail, so to skip them would shrink the errors.
        raise ValueError(
            "The jackknife needs a fit without each cluster, and the one without cluster "
            f"{design.cluster_name(cluster)} failed. {error} Or use another cov=, such as "
            '"cr0", which needs no refits.'
        ) from None


def covariance(design: Design, around: LeaveOut) -> Jackknife:
    """(n − 1)/n times the estimates' scatter about their mean.

    No refit shows the error of a cluster in a direction that it alone determines, so there the
    model's variance is added.
    """
    moves, lost, stops = _estimates(design, around)
    n = len(moves)
    notes = []
    rows = np.vstack([(moves - moves.mean(0)) * np.sqrt(1 - 1 / n), *(d.T for d in lost.values())])
    if lost:
        directions = around.unit @ np.hstack(list(lost.values()))
        terms = dict.fromkeys(term for d in directions.T for term in design.terms_along(d))
        others = f" (and {counted(len(lost) - 1, 'other')} like it)" if len(lost) > 1 else ""
        notes.append(
            f"The jackknife errors of {listed(terms)} are partly model-based, and not robust: "
            f"without cluster {design.cluster_name(next(iter(lost)))}{others} they cannot be "
            "estimated. Those of the other coefficients are not affected."
        )
    notes += [
        f"In {stops[j]} of the jackknife's {n} refits, {design.titles[j]} ran to its limit, so its "
        "standard error says only that it is poorly determined. Use profile() for its interval."
        for j in design.likelihood.parameters
        if stops[j]
    ]
    return Jackknife(around.unit @ np.linalg.qr(rows, mode="r").T, tuple(notes))
