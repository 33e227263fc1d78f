"""Whether the data can tell a model's parameters apart, by ML and by REML."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..design.design import Design
from ..likelihood import mean_information
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import listed
from ..runtime.threads import serial_blas
from .information import exceeds, inverse_root
from .shards import Shards, shards_of
from .start import alpha_scale, least_squares
from .subspace import Subspace

# An information matrix, scaled to a unit diagonal, is singular below this eigenvalue.
_SINGULAR = 1e-12
# The share of its information that a direction needs under REML.
_NOTHING_LEFT = 1e-7
# An information below this has underflowed, and cannot be scaled by.
_TINY = 1e-300
# Slopes of the correlations with a mean square above this are far beyond rounding error.
_CLEARLY_MOVED = 1e-8
# A message names the coefficients with at least this share of the largest in a flat direction.
_INVOLVED = 1e-3


def flat_direction(information: Floats, basis: Floats) -> Floats | None:
    """A direction of φ, within a subspace, about which there is no information."""
    information = basis.T @ information @ basis
    empty = information.diagonal() < _TINY  # rounding can even leave it negative
    if empty.any():
        return basis[:, np.argmax(empty)]
    scale = 1 / np.sqrt(information.diagonal())
    scaled = information * scale * scale[:, None]
    if exceeds(scaled, _SINGULAR):
        return None
    direction = scale * np.linalg.eigh(scaled)[1][:, 0]
    return np.asarray(basis @ (direction / np.abs(direction).max()))


def ordinary_point(likelihood: Likelihood) -> Floats:
    """Coefficients with nothing special about them: no zero, no tie and no boundary."""
    model = likelihood.covariance
    blocks = likelihood.blocks
    uneven = 0.5 + np.arange(1, blocks.size + 1) * 0.618034 % 1 / 2
    phi = uneven * 0.2
    phi[blocks["mean"]] = 0
    phi[blocks["variance"]] /= np.sqrt(max(len(model.z), 1))
    if terms := blocks.count("correlation"):
        phi[blocks["correlation"]] *= alpha_scale(model.layout) / terms**0.5
    for j, parameter in likelihood.parameters.items():
        phi[j] = parameter.start + phi[j] / 2
    if model.random:
        size = np.sqrt((model.random.terms[0].values[0] ** 2).mean())
        level = np.exp(likelihood.moments(phi).covariance.log_variance.mean() / 2)
        exact = blocks.places("random")[: model.random.size]
        phi[exact] = (phi[exact] + model.random.pivots / 2) * level / size
    if likelihood.mixed:
        phi[likelihood.mixed_places] += likelihood.mixed.pivots / 2
    return phi


def _alone_and_determined(likelihood: Likelihood, phi: Floats) -> bool:
    """Whether R is just a structure, whose parameters clearly move observed pairs each its own way.

    The diagonal of Σ then determines the variance, so nothing is redundant.
    """
    model = likelihood.covariance
    layout = likelihood.layout
    alone = not (model.by_row or layout.w.shape[1])
    if not (model.structure and alone and likelihood.provides("Gaussian errors")):
        return False
    psi = phi[likelihood.blocks["structure"]]
    margins = layout.margins
    slopes = model.structure.correlate(psi, layout.separation)[1]
    slopes = slopes[margins.stored[margins.pair_counts > 0]]
    return exceeds(slopes.T @ slopes, _CLEARLY_MOVED * len(slopes))


def _always_flat(phi: Floats, shards: Shards) -> tuple[Floats, Floats] | None:
    """The information at an ordinary point and its flat direction, if a second point has one too.

    A short range can leave all but the nearest rows uncorrelated, so the second has a long one.
    """
    likelihood = shards.design.likelihood
    basis = np.eye(likelihood.size)[:, likelihood.spread]
    points = [phi]
    flat = None
    if structure := likelihood.covariance.structure:
        block = likelihood.blocks["structure"]
        first = [p.start for p in structure.parameters]
        points.append(phi.copy())
        points[1][block] += structure.starts()[-1] - first
    for point in points:
        if (curvature := shards.objective().curvature(point)) is None:
            break
        if (direction := flat_direction(curvature.information, basis)) is None:
            return None
        flat = flat or (curvature.information, direction)
    return flat


def _check_not_redundant(design: Design) -> None:
    """Refuse random terms and structures that describe the same covariance twice."""
    likelihood = design.likelihood
    if not likelihood.covariance.composite or likelihood.mixed or likelihood.spans:
        return
    phi = ordinary_point(likelihood)
    if _alone_and_determined(likelihood, phi):
        return
    if (flat := shards_of(design).detect(partial(_always_flat, phi))) is None:
        return
    information, direction = flat
    # In the units of the information, and in the data's, so that each term stands alone.
    in_data_units = design.to_working.T @ information @ design.to_working
    sizes = np.abs(design.to_data @ direction) * np.sqrt(np.maximum(np.diag(in_data_units), _TINY))
    involved = np.flatnonzero(sizes > _INVOLVED * sizes.max())
    sources = list(dict.fromkeys(design.sources[j] for j in involved))
    if len(sources) == 1:
        raise ValueError(
            f"The data cannot determine {listed(design.index[j][1] for j in involved)} in "
            f"{sources[0]}: no cluster has the rows that would show it. Simplify the term."
        )
    others = [source for source in sources if source != "the residual variance"]
    sources = others if len(others) > 1 else sources
    raise ValueError(
        f"The model is redundant: {', '.join(sources[:-1])} and {sources[-1]} describe the same "
        "covariance, so the data cannot tell them apart. Remove one of them."
    )


def checked(design: Design) -> Design:
    """The design, unless its covariance is redundant."""
    with serial_blas():
        _check_not_redundant(design)
    return design


class Restricted(NamedTuple):
    """The information that REML has, beside that of the likelihood."""

    information: Floats  # (k, k)
    unrestricted: Floats
    direction: Floats  # (k,) in which the first is the least share of the second


def _greatest_leverage(shard: Likelihood, phi: Floats, root: Floats) -> float:
    return float(mean_information.leverages(shard, phi, root).max())


def restricted_information(
    shards: Shards, phi: Floats, information: Floats, subspace: Subspace, enough: float
) -> Restricted | None:
    """REML's information, given the likelihood's; None if each direction keeps `enough` of it."""
    mean = shards.design.blocks["mean"]
    spread = shards.design.likelihood.spread
    root = inverse_root(information, np.eye(len(phi))[:, mean])[mean]
    if not (root.size and np.isfinite(root).all()):
        return None
    # The share is at least 1 − 2h, where h is the greatest leverage of a cluster.
    if (
        not shards.design.likelihood.spans
        and 1 - 2 * shards.reduce(max, _greatest_leverage, phi, root) >= enough
    ):
        return None
    unit = inverse_root(information, subspace.basis[:, subspace.basis[spread].any(0)])
    if not (unit.size and np.isfinite(unit).all()):
        return None
    moves = mean_information.Moves(*shards.sum(mean_information.moves, phi, root))
    restricted = information.copy()
    restricted[np.ix_(spread, spread)] -= moves.lost
    shares, vectors = np.linalg.eigh(unit.T @ restricted @ unit)
    if shares[0] >= enough:
        return None
    return Restricted(restricted, information, unit @ vectors[:, 0])


def _absorbed(phi: Floats, subspace: Subspace, shards: Shards) -> Restricted | None:
    if (curvature := shards.objective().curvature(phi)) is None:
        return None
    return restricted_information(shards, phi, curvature.information, subspace, _NOTHING_LEFT)


def check_reml(design: Design, subspace: Subspace) -> None:
    """Refuse a parameter that the mean absorbs.

    It is judged at the start, where pair terms are zero and cannot hide a flat direction by
    bending it.
    """
    x = design.likelihood.x[design.likelihood.ordinary[design.blocks["mean"]]]
    layout = design.likelihood.layout
    # What the mean absorbs does not depend on Σ, so the leverages of least squares can rule it out.
    leverages = ((inverse_root(x @ x.T, np.eye(len(x))).T @ x) ** 2).sum(0)
    if 1 - 2 * layout.by_cluster(leverages).max() > 0.1:
        return
    phi = least_squares(design.likelihood, subspace)
    restricted = shards_of(design).detect(partial(_absorbed, phi, subspace))
    if restricted is None:
        return
    scales = np.sqrt(np.diag(design.to_working.T @ restricted.unrestricted @ design.to_working))
    sizes = np.abs(design.to_data @ restricted.direction) * scales
    involved = np.flatnonzero(sizes > _INVOLVED * sizes.max())
    others = [j for j in involved if design.index[j][0] != "variance"]
    raise ValueError(
        f"REML cannot identify {listed(design.titles[j] for j in others or involved)}: the mean "
        "formula absorbs all that the data say about it, as a coefficient for each cluster absorbs "
        "whatever its rows share. Remove such terms from the mean, or remove this one (for "
        'independent rows, correlation="~ 0").'
    )
