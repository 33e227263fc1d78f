"""How the scales of a Gaussian mean's shared terms bear on the errors of the covariance.

Once its coefficients are integrated out, a term adds τ²ZZ' to the covariance of the responses, as a
random term does. Its prior acts as further rows, u ~ N(0, τ²), so REML's formulas hold with τ as
one more parameter of the covariance.
"""

from functools import partial

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...estimation import identification, probes
from ...estimation.identification import Flat, flat_direction, ordinary_point
from ...estimation.information import inverse_root
from ...estimation.shards import Shards
from ...likelihood import mean_information
from ...likelihood.likelihood import Likelihood
from ...likelihood.restricted import Integrated
from ...runtime.errors import listed

# Working columns have mean squares of at most 1. A sum of squares below this is a zero, rounded.
_ZERO = 1e-14


def are_variances(likelihood: Likelihood) -> bool:
    """Whether some scale is that of a term in a Gaussian mean."""
    shared = likelihood.shared
    return bool(shared and likelihood.linear and shared.within(likelihood.blocks["mean"]).any())


def prior_slopes(likelihood: Likelihood, phi: Floats, root: Floats) -> Floats:
    """As `mean_information.slopes`, for the scales: shape (s, c, c)."""
    shared = likelihood.shared
    mean = likelihood.blocks["mean"]
    scales = phi[likelihood.blocks["scale"]]
    slopes = np.zeros((len(scales), root.shape[1], root.shape[1]))
    for j in np.flatnonzero(scales):
        assert shared
        rows = root[shared.places[shared.within(mean) & (shared.term == j)] - mean.start]
        slopes[j] = 2 * rows.T @ rows / scales[j] ** 3
    return slopes


def marginal_information(shards: Shards, phi: Floats, information: Floats, reml: bool) -> Floats:
    """The expected information with the mean's shared coefficients integrated out.

    `information` is that of `Objective.curvature`, which takes them as known.
    """
    likelihood = shards.design.likelihood
    if not are_variances(likelihood):
        return information
    integrated = Integrated.of(likelihood, phi, reml)
    assert integrated
    mean = likelihood.blocks["mean"]
    root = inverse_root(information[mean, mean], integrated.columns[:, integrated.columns.any(0)])
    moves = mean_information.Moves(*shards.sum(mean_information.moves, phi, root))
    overlap = np.tensordot(moves.slopes, prior_slopes(likelihood, phi, root), ((1, 2), (1, 2))) / 2
    spread = likelihood.spread
    scales = likelihood.blocks.places("scale")
    marginal = information.copy()
    marginal[np.ix_(spread, spread)] -= (
        identification.lost_to_mean(shards, phi, root) if likelihood.spans else moves.lost
    )
    marginal[np.ix_(spread, scales)] = overlap
    marginal[np.ix_(scales, spread)] = overlap.T
    return marginal


def _flat(free: Flags, shards: Shards) -> Flat | None:
    """A direction of the covariance and the scales together that the data cannot determine."""
    design = shards.design
    likelihood = design.likelihood
    phi = ordinary_point(likelihood)
    scales = design.blocks.places("scale")
    places = np.append(identification.probed_places(likelihood), scales)
    places = places[free[places]]
    if identification.needs_probes(likelihood):
        assert likelihood.shared
        of_pairs = likelihood.shared.term[likelihood.shared.within(design.blocks["correlation"])]
        basis = design.to_working[:, np.setdiff1d(places, scales[of_pairs])]
        view = probes.View(summed=likelihood.mixed is None, restricted=True)
        return identification.flat_by_probes(view, basis, phi, shards)
    if (curvature := shards.objective().curvature(phi)) is None:
        return None
    information = marginal_information(shards, phi, curvature.information, reml=False)
    direction = flat_direction(information, design.to_working[:, places])
    return None if direction is None else Flat(information, direction)


def _rivals(free: Flags, shards: Shards) -> list[str] | None:
    """The terms that describe the same covariance as some scale, if any do."""
    design = shards.design
    flat = _flat(free, shards)
    if flat is None or not np.isin(flat.involved(design), design.blocks.places("scale")).any():
        return None
    return [source.removeprefix("scale: ") for source in flat.sources(design)]


def check_distinct(shards: Shards, free: Flags) -> None:
    """Refuse errors if a shared term repeats the covariance, or another such term."""
    if sources := shards.detect(partial(_rivals, free)):
        others = [source for source in sources if source != "the residual variance"]
        raise ValueError(
            "This fit has no standard errors, since its model is redundant: "
            f"{' and '.join(others if len(others) > 1 else sources)} describe the same covariance, "
            "so the data cannot tell them apart. Remove one of them; for independent rows, write "
            'correlation="~ 0".'
        )


def _clusters_with(shard: Likelihood, columns: Floats) -> Ints:
    """The number of clusters in which each of some combinations of the mean's columns is not 0."""
    return np.asarray((shard.layout.by_cluster((columns.T @ shard.x) ** 2) > _ZERO).sum(1))


def overlap_warning(shards: Shards) -> str:
    """A warning if a term is a random term of the clusters, and the errors cannot allow for it."""
    design = shards.design
    shared = design.likelihood.shared
    if not (shared and design.correlated and shards.n_clusters > 1) or design.likelihood.linear:
        return ""
    counts = shards.sum(_clusters_with, shared.directions[design.blocks["mean"]])
    local = [
        term.name
        for j, (part, term) in enumerate(design.encoder.penalised)
        if part == "mean" and counts[shared.term == j].max() == 1
    ]
    if not local:
        return ""
    return (
        f"The term {listed(local, 1)} gives each cluster its own effect, and so correlates its "
        "rows, as the rest of the model also does. Only with Gaussian errors and the identity link "
        "do the errors allow for that overlap; here those of the scale and the correlation are too "
        "small. Keep one of the two, or sample() the posterior."
    )
