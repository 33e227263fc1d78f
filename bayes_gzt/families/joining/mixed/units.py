"""The log-density F of each unit as a function of its P inputs, with its slopes."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....core.arrays import Floats, Ints, owners, take_segments
from ....core.kernels.jit import call
from ....core.parameters import Block
from ....runtime.errors import SingularError
from ...bernoulli import Bernoulli
from ...links import Logit
from ..base import Joint, Moments
from . import kernels
from .terms import Designs, MixedTerms

# The step of an input, in its natural unit, for the curvature of F. The error is about 1e-7.
_STEP = 1e-3
# A node at the mode counts as so many clusters, which gives it 8 times a far node's copula points.
_MOST_COUNTED = 24


class Densities(NamedTuple):
    """F of U units, each at S values of its inputs."""

    log: Floats  # (U, S)
    slopes: Floats  # (c, U, S): in the P inputs, and then in whatever else `Units.scores` needs


class Units(ABC):
    """Units in the order of their leaves."""

    loadings: Floats  # (slots, U, P), which turn a leaf's effects b into its units' inputs
    steps: Floats  # (P,)
    cluster: Ints  # (U,)
    cost: Ints  # (U,), in rows

    @abstractmethod
    def __call__(self, chosen: slice, inputs: Floats, x: Floats | None = None) -> Densities:
        """At inputs (U, P, S). Those of a rule come with its nodes x (slots, S)."""

    def add(self, start: Ints, moves: Floats, nodes: Floats, log: Floats) -> Floats:
        """Add F to `log` (leaves, S), at inputs `moves` (U, P, 1 + slots) times the nodes.

        `start` is where those leaves start among all the units. Returns the slopes (c, U, S).
        """
        inputs = (moves.reshape(-1, len(nodes)) @ nodes).reshape(*moves.shape[:2], -1)
        of_units, slopes = self(slice(start[0], start[-1]), inputs, nodes[1:])
        if not np.isfinite(of_units.sum() + slopes.sum()):  # as happens at far nodes
            usable = np.isfinite(of_units) & np.isfinite(slopes).all(0)
            of_units, slopes = np.where(usable, of_units, -np.inf), np.where(usable, slopes, 0.0)
        call(kernels.add_units, start - start[0], np.ascontiguousarray(of_units), log)
        return np.ascontiguousarray(slopes)

    @abstractmethod
    def scores(self, slopes: Floats) -> Floats:
        """Slopes (c, ..., U) as those (k, ..., U) in the parameters of `Joint.curvature`."""


class Rows(Units):
    """A row's inputs are what the effects add to its predictors."""

    def __init__(
        self, terms: MixedTerms, joint: Joint, y: Floats, designs: Designs, at: Moments
    ) -> None:
        order = terms.leaves.units
        self._family = joint.family
        self._y = y[order]
        self._rows = at.rows.take(order)
        self._designs = {**designs, "variance": terms.model.z}
        self._order = order
        self._inputs = list(dict.fromkeys(terms.parts))
        others = (part for part in self._family.predictors if part not in self._inputs)
        self._parts: list[Block] = [*self._inputs, *others]
        self.cluster = terms.model.layout.cluster[order]
        self.cost = np.ones(len(order), np.int64)

        self.loadings = np.zeros((len(terms.leaves.slot), len(order), len(self._inputs)))
        input_of = np.array([self._inputs.index(part) for part in terms.parts])
        places = (terms.slots[:, order], np.arange(len(order)), input_of[:, None])
        self.loadings[places] = terms.loadings[:, order]
        sd = np.exp(at.covariance.log_variance.mean() / 2) if at.link.identity else 1.0
        self.steps = _STEP * np.array([sd if part == "mean" else 1.0 for part in self._inputs])

    def __call__(self, chosen: slice, inputs: Floats, x: Floats | None = None) -> Densities:
        size, _, count = inputs.shape
        predictors = {}
        for place, part in enumerate(self._parts):
            values = self._rows.predictors[part][chosen]
            moves = place < len(self._inputs)
            predictors[part] = (
                (values[:, None] + inputs[:, place]).ravel() if moves else values.repeat(count)
            )
        known = self._rows.known[chosen].repeat(count)
        rows = replace(self._rows, predictors=predictors, known=known)
        log, slopes = self._family.log_density(self._y[chosen].repeat(count), rows)
        stacked = [slopes[part][None] for part in self._parts]
        stacked += [slopes["family"]] if len(rows.own) else []
        every = np.concatenate(stacked) if len(stacked) > 1 else stacked[0]
        return Densities(log.reshape(size, count), every.reshape(-1, size, count))

    def add(self, start: Ints, moves: Floats, nodes: Floats, log: Floats) -> Floats:
        """Logistic regression needs the most nodes, and so has a kernel."""
        if not (type(self._family) is Bernoulli and isinstance(self._rows.link, Logit)):
            return super().add(start, moves, nodes, log)
        chosen = slice(start[0], start[-1])
        logits = moves[:, 0].copy()
        logits[:, 0] += self._rows.predictor[chosen]
        slopes = np.empty((len(logits), nodes.shape[1]))
        rows = (start - start[0], self._y[chosen], logits)
        call(kernels.add_logistic, *rows, nodes, log, slopes, np.empty(nodes.shape[1]))
        return slopes[None]

    def scores(self, slopes: Floats) -> Floats:
        between = (slice(None), *[None] * (slopes.ndim - 2), self._order)
        of_parts = [
            design[between] * slopes[self._parts.index(part)]
            for part, design in self._designs.items()
            if len(design)
        ]
        return np.concatenate([*of_parts, slopes[len(self._parts) :]])


class _Copies(NamedTuple):
    """Clusters, each with some values of its effects."""

    cluster: Ints
    effects: Floats  # (copies, P)
    node: Ints  # which chooses a copula's points
    counted: Ints  # which raises their number; see `IntegrationPlan.effort`


class Clusters(Units):
    """A cluster's inputs are its effects b. Its joint evaluates a copy of it for each value."""

    def __init__(
        self,
        terms: MixedTerms,
        joints: tuple[Joint, Joint],
        y: Floats,
        designs: Designs,
        at: Moments,
    ) -> None:
        """The first of the `joints` serves the mode, and the second the quadrature."""
        self._terms = terms
        self._joints = joints
        self._y = y
        self._designs = designs
        self._at = at
        self.cluster = terms.leaves.units
        self.cost = terms.model.layout.sizes
        width = len(terms.leaves.slot)
        self.loadings = np.eye(width)[:, None].repeat(len(self.cluster), axis=1)
        self.steps = np.full(width, _STEP)
        parameters = sum(map(len, designs.values())) + terms.model.pieces.blocks.size + len(at.own)
        self._count = width + parameters

    def _evaluate(self, joint: Joint, copies: _Copies) -> Floats:
        """The log-density and the slopes (1 + c, copies)."""
        terms = self._terms
        clusters, effects = copies.cluster, copies.effects
        rows, starts = take_segments(terms.model.layout.row_start, clusters)
        slots = terms.slots[:, rows]
        copy = owners(starts)
        directions = np.equal.outer(np.arange(effects.shape[1]), slots) * 1.0
        given = terms.given(self._at, self._designs, effects[copy, slots], directions, clusters)
        y = self._y[rows]
        at = given.at
        if whole := self._at.plan:
            keys = whole.keys[rows] ^ copies.node[copy]
            plan = joint.plan(at.covariance.layout, y, at.known, keys)
            assert plan
            at = at._replace(plan=replace(plan, counted=copies.counted))
        values, scores = joint.by_cluster(y, given.designs, at)
        return np.vstack([values, given.along.T @ scores.T, given.original.T @ scores.T])

    def _or_nothing(self, copies: _Copies) -> Floats:
        """The same, with no density for a far node at which a matrix is singular."""
        try:
            return self._evaluate(self._joints[1], copies)
        except SingularError:
            if len(copies.cluster) == 1:
                return np.append(-np.inf, np.zeros(self._count))[:, None]
        halves = zip(*(np.array_split(field, 2) for field in copies), strict=True)
        return np.hstack([self._or_nothing(_Copies(*half)) for half in halves])

    def __call__(self, chosen: slice, inputs: Floats, x: Floats | None = None) -> Densities:
        size, width, count = inputs.shape
        clusters = self.cluster[chosen].repeat(count)
        effects = inputs.mT.reshape(-1, width)
        if x is None:  # differences need the same points throughout
            copies = _Copies(clusters, effects, 0 * clusters, 1 + 0 * clusters)
            stacked = self._evaluate(self._joints[0], copies)
        else:  # with other points at each node, a copula's errors average out
            counted = np.tile(np.ceil(_MOST_COUNTED * np.exp(-(x**2).sum(0) / 4)), size)
            counted *= self._at.plan.copies[clusters] if self._at.plan else 1
            # Opposite nodes share theirs, so that the sign of a column of L does not matter.
            nodes = np.tile(np.minimum(np.arange(count), np.arange(count)[::-1]), size)
            stacked = self._or_nothing(_Copies(clusters, effects, nodes, counted.astype(np.int64)))
        stacked = stacked.reshape(-1, size, count)
        return Densities(stacked[0], stacked[1:])

    def scores(self, slopes: Floats) -> Floats:
        return slopes[len(self.steps) :]
