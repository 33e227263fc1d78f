"""Any joint, with random effects in its predictors."""

from typing import NamedTuple, Self

import numpy as np

from ....core.arrays import Floats, Ints
from ....core.layout import Layout
from ....core.memory import notes_on
from ....covariance.covariance import Gradient
from ....runtime.errors import whole_number
from ..base import Curvature, Joint, Moments, Need, Score
from ..copula import POINTS
from ..integration_plan import IntegrationPlan
from . import gradient, information, rules
from .mode import FOR_A_RULE, FOR_LAPLACE, Integrand, Mode, find_mode
from .quadrature import Quadrature
from .responses import MixedResponses
from .terms import Designs, MixedTerms
from .units import Clusters, Rows, Units

# A fit starts with so many points along each axis, by the number of effects on a row's path.
_FIRST_POINTS = {1: 15, 2: 7, 3: 5}
_FEWEST_POINTS = 3
# Evaluations of a row, in one of the likelihood: the most that a fit takes unasked, and if asked.
MOST_UNASKED_WORK, MOST_WORK = 5e7, 2e9
# A copula's points in each copy of a cluster: for the mode, and the fewest at a rule's node. Those
# grow with the rule's own points, and the nodes near the mode get more.
_FOR_THE_MODE = 16
_FEWEST_AT_A_NODE = 8
# What each of those then costs, in evaluations of a row.
_COPULA_COST = 16


def _copula_points(points: int) -> int:
    return POINTS if points == 1 else 1 << (max(points, _FEWEST_AT_A_NODE) - 1).bit_length()


class _Evaluated(NamedTuple):
    integrand: Integrand
    mode: Mode
    values: Floats  # (n,)
    scores: Floats  # (n, k)


class Mixed(MixedResponses):
    """`inner` joins the rows given the effects. `points` are those along each axis of a rule."""

    def __init__(self, inner: Joint, points: int, first_points: int | None = None) -> None:
        self.inner = inner
        self.family = inner.family
        self.plain_residuals = inner.plain_residuals
        self.points = whole_number("points", points)
        self.first_points = min(first_points or points, points)

    @classmethod
    def suited(cls, inner: Joint, terms: MixedTerms, points: int | None) -> Self:
        """With the points that the user asked for, if they can be had, or else the usual ones."""
        laplace = cls(inner, 1)
        # A copula's integral costs about as much as another effect.
        first = _FIRST_POINTS.get(len(terms.leaves.slot) + laplace.samples(terms), _FEWEST_POINTS)
        while first > _FEWEST_POINTS and laplace.work(terms, first) > MOST_UNASKED_WORK:
            first = rules.LADDER[rules.LADDER.index(first) - 1]
        if laplace.work(terms, first) > MOST_WORK:
            first = 1
        if points is None or points == 1:
            return cls(inner, points or first)
        if terms.tree is None:
            raise ValueError(
                "Random terms that are crossed and span clusters are integrated by Laplace's "
                "method, which is points=1. Remove points=."
            )
        joint = cls(inner, points, first if first > 1 else points)
        if points > rules.LADDER[-1] or joint.work(terms, points) > MOST_WORK:
            most = max(k for k in rules.LADDER if k == 1 or joint.work(terms, k) <= MOST_WORK)
            raise ValueError(
                "With random terms, points= counts those along each axis of the effects, and "
                f"{points:,} are too many. Pass at most {most}, or remove it to let the fit choose."
            )
        return joint

    def work(self, terms: MixedTerms, points: int) -> float:
        """About how many times a row is evaluated in all, in one evaluation of the likelihood."""
        if terms.tree is None:
            return np.inf
        nodes = np.prod([rules.size(level.width, points) for level in terms.tree.levels])
        inner = _COPULA_COST * _copula_points(points) if self.samples(terms) else 1
        return float(nodes * len(terms.leaf) * inner)

    def samples(self, terms: MixedTerms) -> bool:
        """Whether a cluster's density, given its effects, may itself be an integral."""
        return bool(self.inner.points) and not terms.by_row

    def provides(self, need: Need) -> bool:
        return need == "independent clusters"

    def refusal(self, need: Need, what: str) -> str:
        if need == "a Fisher information":
            return (
                "The Fisher information of this mixed model is an integral over every outcome of a "
                'cluster, and is not computed. Use the observed information, cov="observed", or '
                'the robust cov="cr0".'
            )
        return f"{what} needs {need}, which these random terms rule out."

    def df(self, own: Floats) -> float:
        """Given the effects."""
        return self.inner.df(own)

    def using(self, points: int, replicate: int = 0) -> Self:
        return type(self)(self.inner, points, self.first_points)

    def plan(
        self, layout: Layout, y: Floats, known: Floats | None, keys: Ints
    ) -> IntegrationPlan | None:
        return self.inner.plan(layout, y, known, keys)

    def _is_plain(self, at: Moments) -> bool:
        """Whether every variance is zero, and the inner joint alone then gives the same value."""
        assert at.mixed
        return not (at.mixed.values.any() or self.samples(at.mixed.terms))

    def _units(self, terms: MixedTerms, y: Floats, designs: Designs, at: Moments) -> Units:
        if terms.by_row:
            return Rows(terms, self.inner, y, designs, at)
        at_nodes = self.inner.using(_copula_points(self.points))
        for_mode = self.inner.using(_FOR_THE_MODE) if self.points > 1 else at_nodes
        return Clusters(terms, (for_mode, at_nodes), y, designs, at)

    def at_mode(self, y: Floats, designs: Designs, at: Moments) -> tuple[Integrand, Mode]:
        """Within a search, the last mode is the start for the next."""
        assert at.mixed
        terms = at.mixed.terms
        units = self._units(terms, y, designs, at)
        integrand = Integrand(terms.leaves, units, terms.root(at.mixed.values))
        notes = notes_on(terms)
        mode = find_mode(
            integrand, notes.get("mode"), FOR_A_RULE if self.points > 1 else FOR_LAPLACE
        )
        notes["mode"] = mode.point.u
        return integrand, mode

    def integrate(
        self, y: Floats, designs: Designs, at: Moments
    ) -> tuple[Integrand, Mode, gradient.Integral]:
        """The integrand, its top, and the integral with its gradient, by unit and by leaf."""
        assert at.mixed
        integrand, mode = self.at_mode(y, designs, at)
        means = None
        if self.points > 1 and (tree := at.mixed.terms.tree):
            means = Quadrature(integrand, mode, tree, self.points).expectations()
        return integrand, mode, gradient.integral(integrand, mode, means)

    def _evaluated(self, y: Floats, designs: Designs, at: Moments) -> _Evaluated:
        assert at.mixed
        terms = at.mixed.terms
        notes = notes_on(terms)
        key = (at.mixed.phi.tobytes(), self.points, [id(design) for design in designs.values()])
        if notes.get("key") == key:
            return _Evaluated(*notes["evaluated"])
        integrand, mode, (log, slopes, in_root) = self.integrate(y, designs, at)
        in_random = terms.entries_of(in_root)
        cluster = integrand.units.cluster
        count = len(at.covariance.layout.sizes)
        of_leaves = np.column_stack([log, in_random]).T
        of_leaves = _by_cluster(of_leaves, cluster[terms.leaves.start[:-1]], count)
        of_units = _by_cluster(integrand.units.scores(slopes), cluster, count)
        evaluated = _Evaluated(
            integrand, mode, of_leaves[0], np.vstack([of_units, of_leaves[1:]]).T
        )
        notes.update(key=key, evaluated=evaluated)
        return evaluated

    def by_cluster(self, y: Floats, designs: Designs, at: Moments) -> tuple[Floats, Floats]:
        assert at.mixed
        if self._is_plain(at):
            values, scores = self.inner.by_cluster(y, designs, at)
            return values, np.pad(scores, ((0, 0), (0, len(at.mixed.values))))
        evaluated = self._evaluated(y, designs, at)
        return evaluated.values, evaluated.scores

    def pointwise(self, y: Floats, at: Moments) -> Floats:
        parts = (part for part in at.rows.predictors if part != "variance")
        nothing: Designs = {part: np.empty((0, len(y))) for part in parts}
        return self.by_cluster(y, nothing, at)[0]

    def score(self, y: Floats, designs: Designs, at: Moments) -> Score:
        values, scores = self.by_cluster(y, designs, at)
        sizes = [*map(len, designs.values()), at.covariance.pieces.blocks.size, len(at.own)]
        *of_designs, of_covariance, own, in_random = np.split(scores.sum(0), np.cumsum(sizes))
        coefficients = dict(zip(designs, of_designs, strict=True))
        return Score(values.sum(), coefficients, Gradient(of_covariance), own, in_random)

    def curvature(self, y: Floats, designs: Designs, at: Moments) -> Curvature:
        assert at.mixed
        if self._is_plain(at):
            added = (0, len(at.mixed.values))
            plain = self.inner.curvature(y, designs, at)
            values = self.pointwise(y, at) if plain.values is None else plain.values
            scores = np.pad(plain.scores, ((0, 0), added))
            return Curvature(np.pad(plain.information, added), scores, plain.largest, values)
        integrand, mode, values, scores = self._evaluated(y, designs, at)
        given = self.inner.using(_FOR_THE_MODE)
        curvature = information.stand_in(given, y, designs, at, integrand, mode)
        return curvature._replace(scores=scores, values=values)


def _by_cluster(values: Floats, cluster: Ints, count: int) -> Floats:
    """The sums (c, count) of values (c, any) that each belong to a cluster."""
    places = np.arange(len(values))[:, None] * count + cluster
    return np.bincount(places.ravel(), values.ravel(), len(values) * count).reshape(-1, count) * 1.0
