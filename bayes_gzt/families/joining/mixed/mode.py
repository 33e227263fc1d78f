"""The mode of the integrand, and its curvature there.

A family gives F and its slopes exactly. Their differences across a small *stencil* of inputs give
the second derivatives, and the third that the gradient of Laplace's approximation needs.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ....core import batched
from ....core.arrays import Floats
from ....covariance.precision.base import Factor
from ....covariance.precision.leaves import Leaves
from ....runtime.errors import SingularError
from .units import Densities, Units

_MOST_STEPS = 60
_MOST_HALVINGS = 50
# In sds of the effects given the data: a step that ends the search for Laplace's method, and for a
# rule, which hardly depends on its centre; and one that ends it if rounding error has stopped the
# steps from shrinking.
FOR_LAPLACE, FOR_A_RULE = 1e-8, 1e-6
_STALLED = 1e-4
# A fall of h by this share of its size may be rounding error.
_NOISE = 1e-10


class Stencil(NamedTuple):
    """S points about the inputs, in steps. The first 1 + 2P are the centre and the axes."""

    points: Floats  # (P, S)
    first: Floats  # (P, S), the weights that give each first derivative
    second: Floats  # (P, P, S)

    def scaled(self, steps: Floats) -> "Stencil":
        """In the units of the inputs."""
        h = steps[:, None]
        return Stencil(self.points * h, self.first / h, self.second / h / h[:, None])


@cache
def stencil(inputs: int) -> Stencil:
    """Central differences."""
    axes = np.eye(inputs)
    pairs = list(combinations(range(inputs), 2))
    diagonals = [sign * (axes[p] + axes[q]) for p, q in pairs for sign in (1, -1)]
    points = np.vstack([0 * axes[0], axes, -axes, *diagonals])
    pick = np.eye(len(points))
    above, below = pick[1 : 1 + inputs], pick[1 + inputs : 1 + 2 * inputs]
    bends = above + below - 2 * pick[0]
    second = axes[..., None] * bends
    for place, (p, q) in enumerate(pairs):
        start = 1 + 2 * inputs + 2 * place
        along = pick[start] + pick[start + 1] - 2 * pick[0]
        second[p, q] = second[q, p] = (along - bends[p] - bends[q]) / 2
    return Stencil(points.T, (above - below) / 2, second)


class Integrand:
    """h(u) at one value of the parameters. Arrays (c, U, P) are c columns over the inputs."""

    def __init__(self, leaves: Leaves, units: Units, root: Floats) -> None:
        self.leaves = leaves
        self.units = units
        self.root = root
        self.share = leaves.precision.slots.share[..., None]
        self.stencil = stencil(len(units.steps)).scaled(units.steps)
        self.inputs = len(units.steps)
        self._start = leaves.start * self.inputs
        z = units.loadings
        self.loadings: Floats = (root.T @ z.reshape(len(z), -1)).reshape(z.shape)  # of u

    def gram(self, a: Floats, b: Floats) -> Floats:
        """Each leaf's sums of products of columns: shape (leaves, len(a), len(b))."""
        return batched.gram(self._start, a.reshape(len(a), -1), b.reshape(len(b), -1))

    def mix(self, weights: Floats, a: Floats) -> Floats:
        """c combinations of some columns, with weights (leaves, len(a), c)."""
        return batched.mix(self._start, weights, a.reshape(len(a), -1)).reshape(-1, *a.shape[1:])

    def by_leaf(self, values: Floats) -> Floats:
        """Sums over each leaf's units, along the first axis."""
        return np.add.reduceat(values, self.leaves.start[:-1])

    def by_component(self, of_leaves: Floats) -> Floats:
        """Sums over each independent set of leaves."""
        return np.asarray(np.bincount(self.leaves.precision.component, of_leaves), float)

    def around(self, u: Floats, points: slice) -> Densities:
        """F at some points of the stencil about the effects u (leaves, slots, 1)."""
        inputs = self.mix(u, self.loadings)[0, ..., None] + self.stencil.points[:, points]
        return self.units(slice(None), inputs)


def times(weights: Floats, columns: Floats) -> Floats:
    """Each unit's matrix (U, P, P) times columns (c, U, P)."""
    if weights.shape[1] == 1:
        return np.asarray(columns * weights[:, 0])
    return np.asarray(np.einsum("upq,cuq->cup", weights, columns))


class Point:
    """The integrand at some effects u (leaves, slots, 1)."""

    def __init__(self, integrand: Integrand, u: Floats) -> None:
        inputs = integrand.inputs
        axes = slice(1 + 2 * inputs)
        self.u = u
        self.densities = log, slopes = integrand.around(u, axes)
        self.slope: Floats = slopes[:inputs, :, 0].T[None]  # (1, U, P)
        differences = (slopes[:inputs] @ integrand.stencil.first[:, axes].T).swapaxes(0, 1)
        self.weights: Floats = -(differences + differences.mT) / 2  # W, (U, P, P)
        of_units = log[:, 0] + 0 * self.weights.sum((1, 2))  # so that NaN in either counts
        self.of_leaves = integrand.by_leaf(of_units) - (integrand.share * u**2).sum((1, 2)) / 2
        self.height = integrand.by_component(self.of_leaves)


class Mode(NamedTuple):
    """The top of the integrand."""

    point: Point
    factor: Factor  # of H there
    gradient: Floats  # (leaves, slots, 1), the parts of the little slope that h has left


def _factor(integrand: Integrand, weights: Floats) -> Factor:
    a = integrand.loadings
    return integrand.leaves.precision.factor(integrand.gram(a, times(weights, a)))


def _without_dips(weights: Floats) -> Floats:
    """W with no negative curvature, for a step from where h is not concave."""
    values, vectors = np.linalg.eigh(weights)
    return np.asarray((vectors * np.maximum(values, 0)[:, None]) @ vectors.mT)


def _higher(integrand: Integrand, point: Point, step: Floats) -> Point:
    """The point along a step, which is halved in each component until h does not fall."""
    component = integrand.leaves.precision.component
    least = point.height - _NOISE * (1 + np.abs(point.height))
    fraction = np.ones(len(least))
    for _ in range(_MOST_HALVINGS):
        try:
            trial = Point(integrand, point.u + fraction[component, None, None] * step)
        except SingularError:
            fraction /= 2
            continue
        fell = ~(trial.height >= least)
        if not fell.any():
            return trial
        fraction[fell] /= 2
    raise SingularError("The random effects have no mode.")


def _first_point(integrand: Integrand, start: Floats | None) -> Point:
    zero = 0 * integrand.share
    for u in [zero] if start is None else [start, zero]:
        try:
            point = Point(integrand, u)
        except SingularError:
            continue
        if np.isfinite(point.height).all():
            return point
    raise SingularError("The parameters give some row no distribution.")


def find_mode(integrand: Integrand, start: Floats | None, tolerance: float) -> Mode:
    """By Newton's method, in every independent set of leaves at once."""
    point = _first_point(integrand, start)
    last = np.inf
    for _ in range(_MOST_STEPS):
        try:
            factor, concave = _factor(integrand, point.weights), True
        except SingularError:
            factor, concave = _factor(integrand, _without_dips(point.weights)), False
        gradient = integrand.gram(integrand.loadings, point.slope) - integrand.share * point.u
        step = factor.solve(gradient)
        size = np.sqrt(np.abs(integrand.by_component((gradient * step).sum((1, 2)))).max())
        if concave and (size < tolerance or last / 2 < size < _STALLED):
            return Mode(point, factor, gradient)
        last = size
        point = _higher(integrand, point, step)
    raise SingularError("The random effects have no mode.")
