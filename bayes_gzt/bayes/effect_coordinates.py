"""Coordinates in which random effects and their covariance make no funnel.

NUTS draws the effects that have no cheap exact integral, and keeps only θ. So its posterior has no
error of quadrature or of Laplace's method.

Given φ and the effects of any groups that contain it, the data tell a group about as much as the
likelihood exp(r'b − b'Wb/2) would, where the *pull* r is linear in those. Under that likelihood and
the prior N(0, LL') the effects b are normal, and a sampler moves their standardized values w. Where
W is small that is the non-centred form, and where it is large the centred one. The Jacobian is
exact, so W and r decide only the speed.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.arrays import Floats, Ints, owners
from ..core.memory import remembering
from ..covariance.crossed import Crossed
from ..covariance.precision.nested import TreeFactor
from ..families.joining.mixed.joint import Mixed
from ..families.joining.mixed.quadrature import Quadrature
from ..likelihood.likelihood import Likelihood, evaluating
from ..structures.random_terms import Loadings, RandomTerms
from .whitening import Whitening

# The slopes of the pull are differences over this many posterior sds.
STEP = 0.01


class Containing(NamedTuple):
    """A term with p columns whose groups contain the G of another."""

    turn: int  # its place among the terms, as `evidence` orders them
    group: Ints  # (G,)
    pull_slopes: Floats  # (G, q, p), of the other's r in its effects


class Evidence(NamedTuple):
    """What the data say of the G groups of one term with q columns."""

    loadings: Loadings
    group: Ints  # (N,)
    places: Ints  # of the entries of L in φ
    weights: Floats  # (G, q, q), W
    pull_at_zero: Floats  # (G, q), r where φ and the outer effects are zero
    pull_slopes: Floats  # (k, G, q), in φ
    outer: list[Containing]


class _Conditional(NamedTuple):
    """The mean and the covariance of u = L⁻¹b given φ and the data, by leaf and slot."""

    mean: Floats  # (leaves, slots)
    covariance: Floats  # (leaves, slots, slots)
    leaf: Ints  # (N,), of each row
    slots: Ints  # (Q, N), of each effect of each row


def _of_mixed(likelihood: Likelihood, phi: Floats) -> _Conditional:
    joint = likelihood.joint
    terms = likelihood.mixed_terms
    assert isinstance(joint, Mixed) and terms
    integrand, mode = joint.at_mode(likelihood.y, likelihood.designs, likelihood.moments(phi))
    mean = mode.point.u
    covariance = mode.factor.covariance
    if joint.points > 1 and terms.tree:  # the mode is a poor centre for a group with no events
        assert isinstance(mode.factor, TreeFactor)
        root = mode.factor.root
        moments = Quadrature(integrand, mode, terms.tree, joint.points).expectations()
        mean = mean + root @ moments.x
        covariance = root @ (moments.squares - moments.x @ moments.x.mT) @ root.mT
    return _Conditional(mean[..., 0], covariance, terms.leaf, terms.slots)


def _of_crossed(likelihood: Likelihood, phi: Floats) -> _Conditional:
    moments = likelihood.moments(phi)
    crossed = moments.covariance
    assert isinstance(crossed, Crossed)
    mean = crossed.spherical(likelihood.standardized(moments))[..., 0]
    terms = crossed.leaves.terms
    places = zip(terms.terms, terms.places, strict=True)
    slots = np.vstack([of_copies[term.group].T for term, (_, _, of_copies) in places])
    return _Conditional(mean, crossed.factor.covariance, owners(crossed.unit_start), slots)


def _weights(covariance: Floats, root: Floats) -> Floats:
    """The W that would leave u this covariance, with no negative curvature."""
    variances, axes = np.linalg.eigh(covariance)
    gains = 1 / variances.clip(np.finfo(float).eps, 1) - 1
    in_effects = np.linalg.inv(root).T @ axes
    return np.asarray((in_effects * gains[:, None]) @ in_effects.mT)


def _pulls(
    given: list[_Conditional], roots: Floats, leaf: Ints, slots: Ints, q: int
) -> tuple[Floats, Floats, Floats]:
    """W; the slopes (G, q, p) of r in the outer effects; and r without those at each point.

    `slots` (G, p + q) has the outer effects and then a group's own, and `roots` their L at each
    point. The first point is the typical one.
    """
    outer, own = slice(-q), slice(-q, None)
    covariance = given[0].covariance[leaf[:, None, None], slots[..., None], slots[:, None]]
    regression = np.linalg.solve(covariance[:, outer, outer], covariance[:, outer, own]).mT
    left = covariance[:, own, own] - regression @ covariance[:, outer, own]
    weights = _weights(left, roots[0, own, own])
    inverses = np.linalg.inv(roots)
    precisions = weights + (inverses.mT @ inverses)[:, None, own, own]
    in_outer = precisions[0] @ roots[0, own, own] @ regression @ inverses[0, outer, outer]
    means = np.array([at_point.mean[leaf[:, None], slots] for at_point in given])
    effects = roots[:, None] @ means[..., None]
    pulls = precisions @ effects[..., own, :] - in_outer @ effects[..., outer, :]
    return weights, in_outer, pulls[..., 0]


def near_mode(whitening: Whitening) -> Floats:
    """The `points` for `evidence` about the posterior mode."""
    free = whitening.root.shape[1]
    return whitening.theta(STEP * np.eye(free + 1, free, -1)) @ whitening.prior.design.to_working.T


def evidence(likelihood: Likelihood, terms: RandomTerms, points: Floats) -> list[Evidence]:
    """For the last `terms` of the block of random terms, each after those that contain it.

    `points` (1 + k, k) are a typical φ, and a `STEP` from it in each of k directions.
    """
    conditional = _of_mixed if likelihood.mixed else _of_crossed
    with evaluating(), remembering():
        given = [conditional(likelihood, phi) for phi in points]
    places = likelihood.blocks.places("random")[-terms.size :]
    factors = [terms.factors(phi[places]) for phi in points]
    groups = [term.codes(likelihood.layout.cluster) for term in terms.terms]
    slots = np.split(given[0].slots, np.cumsum([q for q, _, _ in terms.places]))
    order = sorted(range(len(groups)), key=lambda i: groups[i].max())
    of_terms = []
    for turn, i in enumerate(order):
        q, own, _ = terms.places[i]
        rows = np.unique(groups[i], return_index=True)[1]  # one of each group
        outer = [j for j in order[:turn] if (groups[j][rows][groups[i]] == groups[j]).all()]
        path = [*outer, i]
        roots = np.array([linalg.block_diag(*(at[j] for j in path)) for at in factors])
        on_path = np.vstack([slots[j][:, rows] for j in path]).T
        weights, in_outer, pulls = _pulls(given, roots, given[0].leaf[rows], on_path, q)
        changes = (pulls[1:] - pulls[0]).reshape(likelihood.size, -1)
        in_phi = np.linalg.solve(points[1:] - points[0], changes).reshape(pulls[1:].shape)
        of_outer = np.split(in_outer, np.cumsum([terms.places[j][0] for j in outer]), axis=2)
        of_terms.append(
            Evidence(
                loadings=terms.terms[i],
                group=groups[i],
                places=places[own],
                weights=weights,
                pull_at_zero=pulls[0] - np.tensordot(points[0], in_phi, 1),
                pull_slopes=in_phi,
                outer=[
                    Containing(order.index(j), groups[j][rows], slopes)
                    for j, slopes in zip(outer, of_outer[:-1], strict=True)
                ],
            )
        )
    return of_terms
