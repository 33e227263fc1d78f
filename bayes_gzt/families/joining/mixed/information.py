"""A positive definite stand-in for the information, with the effects integrated out.

As a parameter changes, the mode of the effects follows and takes up part of the change. The
information is that of the model given the effects, along the path on which they follow, plus that
of their prior. An entry of L counts as a move of the effects by ∂B Z'g/√2, for the units' slopes g:
in a Gaussian model that gives the average information of Gilmour, Thompson and Cullis (1995).
"""

import numpy as np

from ....core.arrays import Floats
from ..base import Curvature, Joint, Moments
from .mode import Integrand, Mode, times
from .terms import Designs, MixedTerms


def _followed(
    terms: MixedTerms, integrand: Integrand, mode: Mode, values: Floats
) -> tuple[Floats, Floats]:
    """How u follows each parameter, and how b moves in all: both (leaves, slots, parameters)."""
    point, z = mode.point, integrand.units.loadings
    slopes = point.densities.slopes
    differences = slopes @ integrand.stencil.first[:, : slopes.shape[-1]].T
    pushes = integrand.units.scores(differences.mT).mT
    loads = terms.leaves.precision.slots.total(integrand.gram(z, point.slope))
    changes = terms.over_slots(terms.leaves.terms.slopes(values))
    moves = np.einsum("kde,le->ldk", changes, loads[..., 0]) / np.sqrt(2)
    pushes = np.concatenate([pushes, -times(point.weights, integrand.mix(moves, z))])
    following = mode.factor.solve(integrand.gram(integrand.loadings, pushes))
    in_all = integrand.root @ following
    in_all[..., -len(values) :] += moves
    return following, in_all


def stand_in(
    joint: Joint, y: Floats, designs: Designs, at: Moments, integrand: Integrand, mode: Mode
) -> Curvature:
    """The information, from the `joint` of the rows given their effects. Its scores are unused."""
    assert at.mixed
    terms, values = at.mixed.terms, at.mixed.values
    following, in_all = _followed(terms, integrand, mode, values)
    effects = terms.on_rows(integrand.root @ mode.point.u)[0]
    given = terms.given(at, designs, effects, terms.on_rows(in_all))
    plan = at.plan and joint.plan(given.at.covariance.layout, y, at.known, at.plan.keys)
    curvature = joint.curvature(y, given.designs, given.at._replace(plan=plan))
    paths = given.along + np.pad(given.original, ((0, 0), (0, len(values))))
    of_prior = (following * np.sqrt(integrand.share)).reshape(-1, paths.shape[1])
    information = paths.T @ curvature.information @ paths + of_prior.T @ of_prior
    return curvature._replace(information=(information + information.T) / 2)
