"""The boundary of a model: a parameter at its limit, or a singular covariance of random effects."""

import numpy as np

from ..core.arrays import Floats
from ..core.parameters import Block
from ..families.zeros import ExtraZeros
from ..likelihood.likelihood import Likelihood
from .objective import Objective, Optimum

# Pivots of L, in residual standard deviations: one that may be zero, one at which the slope is that
# at zero, and one to start from.
_TINY = 1e-3
_PROBE = 0.01
_CLEAR = 0.2
# What setting a pivot to zero may cost in log-likelihood.
_NO_LOSS = 1e-8
# A slope in B, for a residual variance of 1, that is more than the optimiser's error.
_RISING = 1e-3
# The logit of a share of extra zeros that is none for every purpose.
_NO_EXTRA_ZEROS = -18.0
# Projecting a point of a subspace onto it moves the point by rounding error alone.
_UNMOVED_RELATIVE = 1e-9
_UNMOVED_ABSOLUTE = 1e-12


def columns_of(likelihood: Likelihood, part: Block) -> Floats:
    """The working columns (k, N) of a part that has a value for each row."""
    return likelihood.covariance.z if part == "variance" else likelihood.designs[part]


def is_constant(columns: Floats) -> bool:
    """Whether a part is an intercept alone."""
    return len(columns) == 1 and not np.ptp(columns)


def floors(likelihood: Likelihood) -> dict[Block, float]:
    """For each part whose predictor may be −∞, the value that stands for that."""
    family = likelihood.family
    least: dict[Block, float] = {}
    if family.limit and likelihood.blocks.count("variance"):
        least["variance"] = family.least_log_dispersion(likelihood.y)
    if isinstance(family, ExtraZeros) and not family.hurdle:
        least["zero"] = _NO_EXTRA_ZEROS
    return {part: floor for part, floor in least.items() if floor > -np.inf}


def limits(likelihood: Likelihood) -> Floats:
    """The least and the greatest value (2, k) that a search gives each coefficient."""
    ends = np.array([[-np.inf], [np.inf]]).repeat(likelihood.size, axis=1)
    for j, parameter in likelihood.parameters.items():
        ends[:, j] = parameter.limits
    for part, floor in floors(likelihood).items():
        columns = columns_of(likelihood, part)
        if is_constant(columns):
            ends[0, likelihood.blocks[part]] = floor / columns[0, 0]
    return ends


def _typical_pivot(likelihood: Likelihood, phi: Floats) -> float:
    """The pivot that adds as much variance as a typical residual has."""
    random = likelihood.covariance.random
    if random is None:  # the terms are on the scale of a link
        return 1.0
    log_variance = likelihood.moments(phi).covariance.log_variance
    return float(np.exp(log_variance.mean() / 2) / np.sqrt((random.terms[0].values[0] ** 2).mean()))


def settled(objective: Objective, optimum: Optimum) -> Optimum:
    """The same maximum with positive pivots, and exact zeros where B is singular."""
    likelihood = objective.likelihood
    subspace = optimum.subspace
    random = likelihood.random
    block = likelihood.blocks["random"]
    if random is None or optimum.curvature is None:
        return optimum
    for tiny in (_TINY * _typical_pivot(likelihood, optimum.phi), 0.0):
        phi = optimum.phi.copy()
        flags = optimum.boundary.copy()
        phi[block], flags[block] = random.canonical(phi[block], tiny)
        flagged = optimum._replace(boundary=flags & subspace.free)
        if np.array_equal(phi, optimum.phi):
            return flagged
        if not np.allclose(subspace.project(phi), phi, _UNMOVED_RELATIVE, _UNMOVED_ABSOLUTE):
            return flagged  # held entries of L have fixed its signs
        value = objective.value_and_score(phi)[0]
        if value >= optimum.value - _NO_LOSS:
            return flagged._replace(phi=phi, value=value, curvature=objective.curvature(phi))
    return optimum


def _probed(objective: Objective, optimum: Optimum) -> list[Floats]:
    """Each term's ∂ℓ/∂B among its zero pivots, as a lower triangle.

    Where L is εI among those, the score in its entries there is 2ε ∂ℓ/∂B.
    """
    likelihood = objective.likelihood
    random = likelihood.random
    assert random
    block = likelihood.blocks["random"]
    small = _PROBE * _typical_pivot(likelihood, optimum.phi)
    zero = optimum.boundary[block] & random.pivots
    phi = optimum.phi.copy()
    phi[block][zero] = small
    slopes = random.factors(objective.score(phi)[block] / (2 * small))
    vanished = (np.diag(factor) > 0 for factor in random.factors(zero.astype(np.float64)))
    return [slope[np.ix_(own, own)] for slope, own in zip(slopes, vanished, strict=True)]


def is_saddle(objective: Objective, optimum: Optimum) -> bool:
    """Whether a singular B would gain by growing, which the score in L cannot show."""
    likelihood = objective.likelihood
    random = likelihood.random
    if random is None or not optimum.boundary[likelihood.blocks["random"]].any():
        return False
    in_random = objective.evaluate(optimum.phi).in_random
    gradients = _probed(objective, optimum) if in_random is None else random.gather(in_random)
    steepest = max(np.linalg.eigvalsh(gradient).max(initial=0) for gradient in gradients)
    return bool(steepest * _typical_pivot(likelihood, optimum.phi) ** 2 > _RISING)


def lifted(likelihood: Likelihood, phi: Floats) -> Floats:
    """φ with its small pivots raised clear of zero."""
    phi = phi.copy()
    random = likelihood.random
    if random:
        clear = _CLEAR * _typical_pivot(likelihood, phi)
        entries = phi[likelihood.blocks["random"]]
        entries[random.pivots & (np.abs(entries) < clear / 10)] = clear
    return phi
