"""The integral and its exact gradient, although the nodes move with the parameters.

An exact integral would not depend on where the nodes lie, but a rule does, and Laplace's most of
all. So the gradient is carried back through T, and then through the mode. For a unit with inputs
s = au, slope g and curvature W, those steps need how F'' and F' change, which are sums over the
stencil.
"""

from typing import NamedTuple

import numpy as np

from ....core.arrays import Floats
from ....covariance.precision.nested import TreeFactor
from .mode import Integrand, Mode, times
from .quadrature import Expectations


class Integral(NamedTuple):
    """The log-likelihood in parts, and its gradient."""

    log: Floats  # (leaves,)
    slopes: Floats  # (c, U), as in `Densities`
    in_root: Floats  # (leaves, slots, slots), in L


class _Pulls(NamedTuple):
    """The gradient of the log-integral, with the mode m and T taken as given."""

    log: Floats  # (leaves,), less log|T|
    slopes: Floats  # (c, U)
    in_mode: Floats  # (leaves, slots, 1), in parts
    in_precision: Floats  # (leaves, slots, slots), minus the gradient in H
    in_loadings: (
        Floats  # (slots, U, P), in a, but for the part that the inputs' slopes times m give
    )


def _of_laplace(integrand: Integrand, mode: Mode) -> _Pulls:
    point = mode.point
    slopes = point.densities.slopes[..., 0]
    half = mode.factor.covariance / 2
    return _Pulls(point.of_leaves, slopes, mode.gradient, half, 0 * integrand.loadings)


def _of_rule(integrand: Integrand, mode: Mode, means: Expectations) -> _Pulls:
    assert isinstance(mode.factor, TreeFactor)
    a, share, root, m = integrand.loadings, integrand.share, mode.factor.root, mode.point.u
    mean_slope = means.slopes[None, :, : integrand.inputs]
    products = means.products.transpose(2, 0, 1)
    in_mode = integrand.gram(a, mean_slope) - share * (m + root @ means.x)
    # The gradient in T, times T'. It is zero for an exact rule, and I for Laplace's.
    in_effects = integrand.gram(a, products) - share * (m @ means.x.mT + root @ means.squares)
    identity = np.eye(len(a))
    relative = mode.factor.slots.total(root.mT @ in_effects) + identity
    half = relative * (np.tri(len(a)) - identity / 2) / 2
    in_precision = root @ (half + half.mT) @ root.mT
    in_loadings = integrand.mix(root.mT, products)
    return _Pulls(means.log, means.slopes.T, in_mode, in_precision, in_loadings)


def stencil_slopes(integrand: Integrand, mode: Mode) -> Floats:
    """The slopes (c, U, S) at every point of the stencil about the mode."""
    slopes = mode.point.densities.slopes
    if integrand.inputs == 1:
        return slopes
    diagonals = integrand.around(mode.point.u, slice(slopes.shape[-1], None)).slopes
    return np.concatenate([slopes, diagonals], axis=-1)


def integral(integrand: Integrand, mode: Mode, means: Expectations | None) -> Integral:
    """From the expectations under a rule, or without them by Laplace's method."""
    pulls = _of_rule(integrand, mode, means) if means else _of_laplace(integrand, mode)
    a, stencil, point, inputs = integrand.loadings, integrand.stencil, mode.point, integrand.inputs
    around = stencil_slopes(integrand, mode)

    spread = integrand.mix(pulls.in_precision, a)
    in_weights = np.einsum("dup,duq->upq", spread, a).reshape(-1, inputs**2)
    through_weights = np.einsum(
        "cus,us->cu", around, in_weights @ stencil.second.reshape(inputs**2, -1)
    )

    in_mode = pulls.in_mode + integrand.gram(a, through_weights[:inputs].T[None])
    response = mode.factor.solve(in_mode)
    through_mode = np.einsum("cus,us->cu", around, integrand.mix(response, a)[0] @ stencil.first)

    slopes = pulls.slopes + through_weights + through_mode
    z = integrand.units.loadings
    in_root = integrand.gram(z, pulls.in_loadings - 2 * times(point.weights, spread))
    in_root += integrand.gram(z, slopes[:inputs].T[None]) @ point.u.mT
    in_root += integrand.gram(z, point.slope) @ response.mT
    return Integral(pulls.log - mode.factor.logdet / 2, slopes, in_root)
