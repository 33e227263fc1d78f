"""The checks before a fit that the witnesses cannot settle.

Information only grows with the rows. So what passes on the local design passes on the whole table,
and the shards are asked only when it fails there.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints, owners
from ..core.parameters import Block
from ..estimation import existence, identification, separation
from ..estimation.information import inverse_root
from ..estimation.start import least_squares
from ..estimation.subspace import Subspace
from ..likelihood import mean_information
from ..likelihood.likelihood import Likelihood, evaluating
from ..runtime.errors import listed, warn
from .shard import Shard
from .sums import Remote
from .whole import Whole
from .workers import qualified

_ALONE = 1 - 1e-8
_NOTHING_LEFT = 1e-7


def checked(whole: Whole) -> Whole:
    """The model, unless its covariance is redundant."""
    try:
        identification.checked(whole.design)
    except ValueError:
        likelihood, sums = whole.design.likelihood, whole.needing_rows("This check").sums
        phi = identification.ordinary_point(likelihood)
        if identification.always_flat(likelihood, sums.curvature, phi):
            raise
    return whole


def _moves(phi: Floats, root: Floats, piece: Likelihood) -> mean_information.Moves:
    return mean_information.moves(piece, phi, root)


def _leverage(phi: Floats, root: Floats, shard: Shard) -> float:
    return max(float(mean_information.leverages(p, phi, root).max()) for p in shard.pieces)


def restricted_information(
    sums: Remote, phi: Floats, information: Floats, subspace: Subspace, enough: float
) -> Floats | None:
    """As in `identification`: None if every direction keeps a share of at least `enough`."""
    mean, spread = sums.template.blocks["mean"], sums.template.spread
    root = inverse_root(information, np.eye(len(phi))[:, mean])[mean]
    unit = inverse_root(information, subspace.basis[:, subspace.basis[spread].any(0)])
    if not (unit.size and root.size and np.isfinite(root).all() and np.isfinite(unit).all()):
        return None
    if 1 - 2 * max(sums.shards.each(partial(_leverage, phi, root))) >= enough:
        return None
    restricted, moves = information.copy(), sums.total(partial(_moves, phi, root))
    restricted[np.ix_(spread, spread)] -= mean_information.Moves(*moves).lost
    return None if np.linalg.eigvalsh(unit.T @ restricted @ unit)[0] >= enough else restricted


def check_reml(whole: Whole, sums: Remote, subspace: Subspace) -> None:
    """Refuse a parameter that the mean absorbs."""
    try:
        identification.check_reml(whole.design, subspace)
    except ValueError:
        found = sums.curvature(phi := least_squares(whole.design.likelihood, subspace))
        at = (sums, phi, found.information, subspace) if found else None
        if at and restricted_information(*at, _NOTHING_LEFT) is not None:
            raise


def _columns(part: Block, piece: Likelihood) -> tuple[Floats, Ints]:
    """A part's columns (k, rows or pairs), and where each cluster's or pattern's start."""
    layout = piece.layout
    if part == "correlation":
        return layout.w.T * np.sqrt(layout.pair_weights()), layout.pair_start
    return piece.x if part == "mean" else piece.covariance.z, layout.row_start


def _gram(part: Block, piece: Likelihood) -> tuple[Floats]:
    return ((columns := _columns(part, piece)[0]) @ columns.T,)


class Lone(NamedTuple):
    """A direction of a part's φ that one cluster, or one row, alone determines."""

    direction: Floats
    row: int


def _lone(part: Block, by_row: bool, root: Floats, shard: Shard) -> Lone | None:
    for piece, rows in zip(shard.pieces, shard.rows, strict=True):
        (columns, starts), layout = _columns(part, piece), piece.layout
        starts = np.arange(len(rows) + 1) if by_row else starts
        columns, first = root.T @ columns, starts
        traces = np.bincount(owners(starts), (columns**2).sum(0))
        if part == "correlation":
            traces *= np.diff(layout.cluster_start) == 1
            first = layout.row_start[layout.cluster_start]
        elif by_row:
            traces *= piece.x.any(0) & piece.family.exact(piece.y, piece.known)
        for i in np.flatnonzero(traces > _ALONE):
            block = columns[:, starts[i] : starts[i + 1]]
            values, vectors = np.linalg.eigh(block @ block.T)
            if values[-1] > _ALONE:
                return Lone(root @ vectors[:, -1], int(rows[first[i]]))
    return None


def _find_lone(sums: Remote, part: Block, by_row: bool = False) -> Lone | None:
    if not (size := sums.template.blocks.count(part)):
        return None
    root = inverse_root(sums.total(partial(_gram, part))[0], np.eye(size))
    return next(filter(None, sums.shards.each(partial(_lone, part, by_row, root))), None)


def check_variance_terms(whole: Whole, sums: Remote) -> None:
    """Refuse a row with a variance of its own."""
    design = whole.design
    try:
        existence.check_variance_terms(design)
    except ValueError:
        if lone := _find_lone(sums, "variance", by_row=True):
            terms = design.terms_along(design.blocks.join({"variance": lone.direction}))
            raise ValueError(
                f"{existence.NO_MAXIMUM}: the variance terms {listed(terms)} give row {lone.row} a "
                "variance of its own, which can shrink to zero. A level with one row does this; "
                "merge it with another."
            ) from None


def lone_clusters(whole: Whole, sums: Remote) -> str:
    """The warning of coefficients that one cluster alone determines; empty if there are none."""
    design = whole.design
    parts: tuple[Block, ...] = ("mean", "variance", "correlation")
    for part in parts:
        if lone := _find_lone(sums, part):
            terms = design.terms_along(design.blocks.join({part: lone.direction}))
            return (
                f"The robust standard errors of {listed(terms)} are too small: they rest on one "
                f"cluster only, that of row {lone.row}. Use the model-based errors for them, or "
                "remove the term."
            )
    return ""


def warn_of_thin_data(whole: Whole) -> None:
    """The local design has at least two clusters, if the table has."""
    n, d = whole.census.n_clusters, len(whole.design.terms["correlation"])
    if (local := len(whole.design.ids)) == n or d <= local:
        existence.warn_of_thin_data(whole.design)
    elif d > n:
        warn(
            f"The correlation has {d} coefficients but there are only {n} clusters, which may be "
            "too few to support them. Consider fewer correlation terms."
        )


def _exceptions(phi: Floats, direction: Floats, shard: Shard) -> Floats:
    """The limits that a direction narrows most."""
    found = []
    for piece in shard.pieces:
        with evaluating():
            moves = separation.widenings(piece, phi)[0]
        gains = moves @ direction
        worst = np.argsort(gains)[: 2 * len(direction)]
        found.append(moves[worst[gains[worst] < -1e-9 * np.abs(direction).max()]])
    return np.vstack(found)


def check_separation(whole: Whole, sums: Remote, subspace: Subspace) -> None:
    """Refuse terms that predict some responses perfectly, once no shard has an exception."""
    design, likelihood = whole.design, whole.design.likelihood
    if (found := separation.separating(likelihood, subspace)) is None:
        return
    phi, direction = least_squares(likelihood), found[0]
    places = likelihood.blocks.places("mean", "family")
    basis = subspace.basis[:, subspace.basis[places].any(0)]
    moves = separation.widenings(likelihood, phi)[0]
    while len(new := np.vstack(sums.shards.each(partial(_exceptions, phi, direction)))):
        moves = np.vstack([moves, new])
        if (widest := separation.widest(moves @ basis)) is None:
            return
        if np.allclose(basis @ widest, direction):  # what is left is rounding error
            break
        direction = basis @ widest
    named = design.terms_along(direction)
    raise ValueError(
        qualified(
            f"{existence.NO_MAXIMUM}, because of separation: the coefficients of "
            f"{listed([term for term in named if term != 'Intercept'] or named)} can grow without "
            "end. That happens where every response in a group is the lowest possible, or the "
            "highest, or censored. Remove or merge terms."
        )
    )
