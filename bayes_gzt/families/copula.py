"""Any margins joined by a Gaussian copula: y_j = F_j⁻¹(Φ(z_j)), with z ~ N(0, R)."""

from abc import abstractmethod
from copy import copy
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import linalg, special

from ..core import roots
from ..core.arrays import Flags, Floats, Ints
from ..core.layout import Layout
from ..core.parameters import Block
from ..covariance.covariance import Gradient
from ..runtime.errors import SingularError, whole_number
from . import rectangles, steering
from .base import Curvature, Family, Moments, Score
from .latent import Latent, Rows, Steps
from .plan import Plan
from .special import log_density, truncated

# For each cluster that needs points. `docs/families.md` gives the error that this leaves.
POINTS, MOST_POINTS = 512, 2**16
# The most rows of such a cluster. Time grows with the cube of it, and the error grows too.
MOST_ROWS = 200
# The steps that stand for a margin with more values than that.
MOST_STEPS = 200

NO_FISHER = (
    "The Fisher information of a copula model is a sum over every outcome of a cluster, and is not "
    'computed. Use the observed information, cov="observed", or the robust cov="cr0".'
)


class _Joint(NamedTuple):
    latent: Latent
    value: Floats  # (n,)
    channels: Floats  # (channels, N), the gradient
    integrated: rectangles.Rectangles | None = None
    solved: Floats | None = None  # (1, N), R⁻¹z, if every row is exact


class Copula(Family):
    """A subclass is a margin. It gives each response's latent limits, and the reverse."""

    latent, weighted = True, False
    spread: ClassVar[tuple[str, float] | None] = ("dispersion(response{})", 1.0)
    options: ClassVar[tuple[str, ...]] = ("points",)
    notes: ClassVar[tuple[str, ...]] = (
        "The coefficients of the mean are marginal, and not conditional on a cluster as in a mixed "
        "model. They rely on the family and its variance being right. The correlation formula "
        "describes the latent normal scores of a Gaussian copula; the observed responses are less "
        "strongly correlated.",
    )
    # Whether every response has a density.
    continuous: ClassVar[bool] = False
    # Whether the response is linear in its latent score, so that R is its correlation too.
    normal: ClassVar[bool] = False

    def __init__(self, points: int | None = None) -> None:
        self.points, self._replicate = POINTS if points is None else points, 0
        if whole_number("points", self.points) > MOST_POINTS or self.points & (self.points - 1):
            raise ValueError(
                f"points must be a power of two up to {MOST_POINTS:,}, such as {4 * POINTS}; "
                f"got {points!r}."
            )
        self.points = int(self.points)

    @abstractmethod
    def locate(self, y: Floats, rows: Rows) -> Latent:
        """Where the responses put their latent scores."""

    @abstractmethod
    def quantile(self, z: Floats, rows: Rows) -> Floats:
        """The responses at latent scores z."""

    @abstractmethod
    def mean_and_variance(self, rows: Rows) -> tuple[Floats, Floats]:
        """Those of each response."""

    def support(self, rows: Rows) -> tuple[Floats | float, Floats | float]:
        """The bounds of each response."""
        return 0.0, np.inf

    def steps(self, rows: Rows, low: Floats, high: Floats) -> Steps:
        """The response between two latent scores, exactly or on a fine grid."""
        edges = np.linspace(low, high, MOST_STEPS + 2)
        middles, each = (edges[1:] + edges[:-1]) / 2, np.indices(edges[1:].shape)[1]
        values = self.quantile(middles.ravel(), rows.take(each))
        return Steps(values.reshape(middles.shape), edges[1:-1])

    def urgency(self, layout: Layout, y: Floats, known: Floats | None) -> Floats:
        """High for the rows to integrate first. It may depend on a row's own cluster only."""
        return np.abs(y - (layout.by_cluster(y) / layout.sizes)[layout.cluster]).round(9)

    def points_for(self, plan: Plan | None) -> int:
        return self.points if plan and plan.sampled.any() else 0

    def using(self, points: int, replicate: int = 0) -> Self:
        other = copy(self)
        other.points, other._replicate = points, replicate
        return other

    def exact(self, y: Floats, known: Floats | None) -> Flags:
        return np.full(len(y), self.continuous)

    def plan(self, layout: Layout, y: Floats, known: Floats | None, keys: Ints) -> Plan:
        exact = self.exact(y, known)
        return Plan(layout, y, keys, exact, np.where(exact, 0, self.urgency(layout, y, known)))

    def _joint(self, y: Floats, at: Moments) -> _Joint:
        covariance, layout = at.covariance, at.covariance.layout
        latent, integrated, solved = self.locate(y, Rows.of(at)), None, None
        if np.isnan(latent.limits).any():
            raise SingularError("The parameters give some row no distribution.")
        if not covariance.correlations:
            found = truncated(latent.limits[0], latent.limits[1], latent.exact)
            value, in_limits = layout.by_cluster(found.log_mass), [-found.left, found.right]
        elif latent.exact.all():
            z, solved = latent.limits[0], covariance.residual.solve(latent.limits[:1])
            value = layout.by_cluster(log_density(z) + z * (z - solved[0]) / 2)
            value, in_limits = value - covariance.residual.logdet / 2, [-solved[0], 0 * z]
        else:
            assert at.plan
            rule = (self.points, self._replicate)
            integrated = rectangles.integrate(at.plan, latent.limits, covariance.rho, *rule)
            value, in_limits = integrated.value, list(integrated.in_limits)
        channels = np.einsum("ln,lcn->cn", in_limits, latent.slopes) + latent.stretch_slopes
        value = value + layout.by_cluster(latent.log_stretch)
        return _Joint(latent, value, channels, integrated, solved)

    def pointwise(self, y: Floats, at: Moments) -> Floats:
        return self._joint(y, at).value

    def score(self, y: Floats, at: Moments) -> Score:
        covariance, (_, value, channels, integrated, solved) = at.covariance, self._joint(y, at)
        score: dict[Block, Floats] = {"variance": covariance.pieces.z @ channels[1]}
        if covariance.correlations and integrated:
            score |= covariance.correlations.pull(integrated.in_rho.sum(0))
        elif covariance.correlations and solved is not None:
            score |= covariance.correlations.pull(covariance.residual.pull((solved, solved)))
        gradient = Gradient(covariance.pieces.blocks.join(score))
        return Score(value.sum(), channels[0], gradient, channels[2:].sum(1))

    def curvature(self, y: Floats, x: Floats, at: Moments) -> Curvature:
        covariance, layout, joint = at.covariance, at.covariance.layout, self._joint(y, at)
        blocks, z, latent = covariance.pieces.blocks, covariance.pieces.z, joint.latent

        def spread(channels: Floats) -> Floats:
            return np.vstack([x * channels[0], z * channels[1], channels[2:]])

        slopes = covariance.correlations.slopes() if covariance.correlations else {}
        # While a simpler model is fitted, the pair terms are switched off and have no slopes.
        changes = blocks.join({"variance": np.zeros((len(layout.w), len(z))), **slopes})
        changes = changes[:, (of_pairs := blocks.besides("variance"))]
        in_correlation = np.zeros((len(layout.sizes), changes.shape[1]))
        if joint.integrated:
            in_correlation = joint.integrated.in_rho @ changes
        elif joint.solved is not None:
            matrices, solved = [layout.margins.expand(c, 0.0) for c in changes.T], joint.solved
            fitted = np.vstack([layout.margins.times(m, solved) * solved for m in matrices])
            traces = covariance.residual.ratios(matrices, np.ones(len(layout.sizes))).diagonal
            in_correlation = layout.by_cluster(fitted - traces).T / 2
        moves = np.array([spread(side) for side in latent.slopes])
        parts = steering.information(
            covariance, latent, moves, spread(latent.stretch_slopes), changes
        )
        scores = np.hstack([layout.by_cluster(spread(joint.channels)).T, in_correlation])
        p, own = len(x), len(x) + blocks.size + np.arange(len(at.own))
        places = [np.arange(p), p + blocks.places("variance"), own, p + of_pairs]
        order = np.argsort(np.concatenate(places))
        matrix = linalg.block_diag(*parts)[np.ix_(order, order)]
        largest = covariance.residual.largest
        return Curvature((matrix + matrix.T) / 2, scores[:, order], largest, joint.value)

    def draw(self, at: Moments, rng: np.random.Generator, size: int) -> Floats:
        noise = rng.standard_normal((size, len(at.mean)))
        z = roots.power(at.covariance.layout, at.covariance.rho, noise, 0.5)
        return self.quantile(z.ravel(), Rows.of(at).take(np.indices(z.shape)[1])).reshape(z.shape)

    def df(self, own: Floats) -> float:
        return np.inf

    def given(self, own: Floats, m: Ints, quad: Floats) -> tuple[Floats, Floats]:
        return np.ones(len(m)), np.full(len(m), np.inf)

    def outlying(self, own: Floats, m: Ints, quad: Floats) -> Floats:
        return np.asarray(special.chdtrc(m, quad))
