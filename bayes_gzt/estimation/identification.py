"""Whether the data can tell a model's parameters apart, by ML and by REML."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints
from ..design.design import Design
from ..design.parts.random_terms import RandomDesign
from ..likelihood import mean_information
from ..likelihood.likelihood import Likelihood, evaluating
from ..runtime.errors import SingularError, listed, warn
from ..runtime.threads import serial_blas
from . import probes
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
# So many probes mostly show that nothing is flat. One for each parameter always does.
_FEW_PROBES = 2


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


def _ordinary_points(likelihood: Likelihood) -> list[Floats]:
    """A short range can leave all but the nearest rows uncorrelated, so a second has a long one."""
    points = [ordinary_point(likelihood)]
    if structure := likelihood.covariance.structure:
        first = [p.start for p in structure.parameters]
        points.append(points[0].copy())
        points[1][likelihood.blocks["structure"]] += structure.starts()[-1] - first
    return points


class Flat(NamedTuple):
    """A direction that an information does not determine."""

    information: Floats  # (k, k)
    direction: Floats  # (k,)
    latent: bool = False  # whether it also moves the scale of a latent variable

    def involved(self, design: Design) -> Ints:
        """Its coefficients. Their sizes are in the units of the information, so they compare."""
        in_data_units = design.to_working.T @ self.information @ design.to_working
        units = np.sqrt(np.maximum(np.diag(in_data_units), _TINY))
        sizes = np.abs(design.to_data @ self.direction) * units
        return np.flatnonzero(sizes > _INVOLVED * sizes.max())

    def sources(self, design: Design) -> list[str]:
        """What the user wrote to get those."""
        return list(dict.fromkeys(design.sources[j] for j in self.involved(design)))


def _flat_by_information(phi: Floats, shards: Shards) -> Flat | None:
    likelihood = shards.design.likelihood
    if (curvature := shards.objective().curvature(phi)) is None:
        raise SingularError("A covariance matrix is singular.")
    basis = np.eye(likelihood.size)[:, likelihood.spread]
    direction = flat_direction(curvature.information, basis)
    return None if direction is None else Flat(curvature.information, direction)


def needs_probes(likelihood: Likelihood) -> bool:
    """Whether the information of a search depends on y too much to show what is identified."""
    return bool(likelihood.mixed or likelihood.spans)


def probed_places(likelihood: Likelihood) -> Ints:
    """Where in φ the ordinary parameters of the covariance and of the random terms lie."""
    places = likelihood.blocks.places("variance", "correlation", "structure", "random")
    return places[likelihood.ordinary[places]]


def flat_by_probes(view: probes.View, basis: Floats, phi: Floats, shards: Shards) -> Flat | None:
    """A direction, within a basis (k, ·), that changes no Σ of `probes`."""
    k = len(phi)
    for count in (_FEW_PROBES, max(basis.shape[1], _FEW_PROBES + 1)):
        products = shards.sum(probes.products, phi, view, count)
        latent = np.eye(k + 2)[:, k:][:, products.diagonal()[k:] > 0]
        direction = flat_direction(products, np.hstack([np.pad(basis, ((0, 2), (0, 0))), latent]))
        if direction is None:
            return None
    assert direction is not None
    sizes = np.abs(direction) * np.sqrt(products.diagonal())
    return Flat(products[:k, :k], direction[:k], bool(sizes[k:].max() > _INVOLVED * sizes.max()))


def _always_flat(view: probes.View, shards: Shards) -> Flat | None:
    """The flat direction at an ordinary point, if every other such point has one too."""
    likelihood = shards.design.likelihood
    search = _flat_by_information
    if needs_probes(likelihood):
        search = partial(
            flat_by_probes, view, np.eye(likelihood.size)[:, probed_places(likelihood)]
        )
    first = None
    with suppress(SingularError):
        for point in _ordinary_points(likelihood):
            if (flat := search(point, shards)) is None:
                return None
            first = first or flat
    return first


def _shows_only_sum(likelihood: Likelihood) -> bool:
    """Whether no shape of a distribution tells the mean's effects from a correlated residual."""
    if likelihood.mixed is None:
        return True
    if any(term.part in ("variance", "correlation") for term in likelihood.mixed.terms):
        return False
    return not probes.is_cut(likelihood) or likelihood.link.name == "probit"


def one_group(term: RandomDesign) -> str:
    """Why a random term with a single group is refused."""
    return (
        f"The random term {term.text} has only one group, since {term.group_name} has one value in "
        "the rows that are used. Its effect cannot be told from a fixed one. Remove the term."
    )


def _redundancy(design: Design, flat: Flat) -> str:
    sources = flat.sources(design)
    if flat.latent and len(sources) == 1:
        return (
            f"The model is redundant: {sources[0]} adds only what each row's own chance variation "
            "already does, since a binary or ordinal outcome has no scale of its own. A random "
            "intercept needs groups with several such outcomes. Remove or simplify the term."
        )
    if len(sources) == 1:
        terms = listed(design.index[j][1] for j in flat.involved(design))
        return (
            f"The data cannot determine {terms} in {sources[0]}: no cluster has the rows that "
            "would show it. Simplify the term."
        )
    others = [source for source in sources if source != "the residual variance"]
    sources = others if len(others) > 1 else sources
    return (
        f"The model is redundant: {_joined(sources)} describe the same covariance, so the data "
        "cannot tell them apart. Remove one of them."
    )


def _joined(sources: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(sources[:-1]), sources[-1]]))


def _check_not_redundant(design: Design) -> None:
    """Refuse random terms and structures that describe the same covariance twice."""
    likelihood = design.likelihood
    if not (likelihood.random or likelihood.covariance.structure):
        return
    loadings = likelihood.random.terms if likelihood.random else ()
    for term, loading in zip(design.encoder.random, loadings, strict=True):
        if loading.level is not None and not np.ptp(loading.level):
            raise ValueError(one_group(term))
    if _alone_and_determined(likelihood, ordinary_point(likelihood)):
        return
    shards = shards_of(design)
    flat = shards.detect(partial(_always_flat, probes.View()))
    if flat and not _shows_only_sum(likelihood):
        flat = shards.detect(partial(_always_flat, probes.View(summed=False)))
    if flat:
        raise ValueError(_redundancy(design, flat))


def warn_of_weak_link(design: Design) -> None:
    """Warn of terms that the probit link would make redundant, under another link."""
    likelihood = design.likelihood
    if not (likelihood.mixed and likelihood.covariance.pieces.correlation):
        return
    if not probes.is_cut(likelihood):
        return
    if flat := shards_of(design).detect(partial(_always_flat, probes.View())):
        warn(
            f"Only the shape of the link tells {_joined(flat.sources(design))} apart, so the scale "
            "of the coefficients is all but arbitrary. Remove one of them."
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


def lost_to_mean(shards: Shards, phi: Floats, root: Floats) -> Floats:
    """What the covariance's information (k, k) loses once some of the mean is integrated out.

    `root` (p, c) gives those columns unit information. With crossed terms the information is the
    average one, ½ v'Σ⁻¹v for v = ∂Σ Σ⁻¹(y − μ), and so loses the part of v that the columns fit.
    """
    likelihood = shards.design.likelihood
    if not likelihood.spans:
        return mean_information.Moves(*shards.sum(mean_information.moves, phi, root)).lost
    with evaluating():
        moments = likelihood.moments(phi)
        solved = moments.covariance.solve(likelihood.standardized(moments, with_design=True)).solved
        fitted = moments.covariance.slopes(solved[:1])[:, 0] @ solved[1:].T @ root
    return np.asarray(fitted @ fitted.T / 2)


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
    restricted = information.copy()
    restricted[np.ix_(spread, spread)] -= lost_to_mean(shards, phi, root)
    basis = subspace.basis[:, subspace.basis[spread].any(0)]
    return _short_of(restricted, information, basis, enough)


def _short_of(
    restricted: Floats, information: Floats, basis: Floats, enough: float
) -> Restricted | None:
    """The two, if in some direction of the basis the first is not `enough` of the second."""
    unit = inverse_root(information, basis)
    if not (unit.size and np.isfinite(unit).all()):
        return None
    shares, vectors = np.linalg.eigh(unit.T @ restricted @ unit)
    if shares[0] >= enough:
        return None
    return Restricted(restricted, information, unit @ vectors[:, 0])


def _absorbed(subspace: Subspace, shards: Shards) -> Restricted | None:
    phi = least_squares(shards.design.likelihood, subspace)
    if (curvature := shards.objective().curvature(phi)) is None:
        return None
    return restricted_information(shards, phi, curvature.information, subspace, _NOTHING_LEFT)


def _absorbed_by_probes(likelihood: Likelihood, subspace: Subspace) -> Restricted | None:
    phi = least_squares(likelihood, subspace)
    ordinary = subspace.pinning(~likelihood.ordinary, phi).basis
    basis = ordinary[:, ordinary[likelihood.spread].any(0)]
    k = likelihood.size
    short = None
    for count in (_FEW_PROBES, max(basis.shape[1], _FEW_PROBES + 1)):
        with suppress(SingularError):
            restricted, whole = (
                probes.products(likelihood, phi, probes.View(restricted=reml), count)[:k, :k]
                for reml in (True, False)
            )
            short = _short_of(restricted, whole, basis, _NOTHING_LEFT)
        if short is None:
            break
    return short


def _has_no_leverage(likelihood: Likelihood) -> bool:
    """What the mean absorbs does not depend on Σ, so those of least squares can rule it out."""
    x = likelihood.x[likelihood.ordinary[likelihood.blocks["mean"]]]
    leverages = ((inverse_root(x @ x.T, np.eye(len(x))).T @ x) ** 2).sum(0)
    return bool(1 - 2 * likelihood.layout.by_cluster(leverages).max() > 0.1)


def check_reml(design: Design, subspace: Subspace) -> None:
    """Refuse a parameter that the mean absorbs.

    It is judged at the start, where pair terms are zero and cannot hide a flat direction by
    bending it.
    """
    likelihood = design.likelihood
    restricted = None
    if likelihood.spans:
        restricted = _absorbed_by_probes(likelihood, subspace)
    elif not _has_no_leverage(likelihood):
        restricted = shards_of(design).detect(partial(_absorbed, subspace))
    if restricted is None:
        return
    involved = Flat(restricted.unrestricted, restricted.direction).involved(design)
    others = [j for j in involved if design.index[j][0] != "variance"]
    group = "group" if likelihood.spans else "cluster"
    raise ValueError(
        f"REML cannot identify {listed(design.titles[j] for j in others or involved)}: the mean "
        f"formula absorbs all that the data say about it, as a coefficient for each {group} "
        "absorbs whatever its rows share. Remove such terms from the mean, or remove this one (for "
        'independent rows, correlation="~ 0").'
    )
