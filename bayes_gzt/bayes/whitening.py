"""Coordinates z in which the posterior is close to standard normal.

θ = (I + shear) g(centre + root @ z), where g is the identity except on bounded coefficients. The
shear lets a pivot carry the rest of its column of L along, as it does in working units. Without
it, a random slope on a distant origin would leave the sampler a thin, curved ridge. It also
adds up the positive gaps between thresholds, which keeps those in order, and lets them follow the
mean of η. Shared coefficients have a map of their own before g; see `shared_coordinates`.

Under priors on sds, correlations or a group's σ, all this gives the x of `estimation.chart`, and θ
follows from that.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from ..core.arrays import Floats
from ..estimation import convergence, existence, modes, shrinkage
from ..estimation.chart import Chart
from ..estimation.estimate import first_point, variance_slopes
from ..estimation.information import inverse_root, observed_information
from ..estimation.marginals import Marginal
from ..estimation.objective import Objective
from ..estimation.optimise import MAX_ITERATIONS, maximise
from ..estimation.prior import Prior, support_of, threshold_places
from ..estimation.subspace import Subspace
from ..likelihood.likelihood import Likelihood
from ..likelihood.pooled import pooled
from .kernels.coordinates import BETWEEN, FOLDED, ONE_SIDED, PLAIN, Coordinates, Shared, place
from .kernels.records import Matrix, Stage, padded, zeros
from .shared_coordinates import SharedMap, at_typical_scales

# A prior is level at zero if its logarithm at these shares of a typical value differs by less than
# `_LEVEL`. A power x^a would differ by 9a.
_NEAR_ZERO = (1e-4, 1e-8)
_LEVEL = 0.01
# This share of its diagonal makes a singular information invertible, and leaves any other as it is.
_RIDGE = 1e-10


class Bounds(NamedTuple):
    """A map g from the real line to an interval with at least one finite end.

    It is that of PyMC's `Interval`, which graphs use. The default priors need it too, and must
    not wait for PyMC to be imported and to compile.
    """

    lower: float
    upper: float

    @property
    def constants(self) -> tuple[int, float, float]:
        """Its kind, a and b in `kernels.coordinates`, where g itself is."""
        if self.upper == np.inf:
            return ONE_SIDED, self.lower, 1.0
        if self.lower == -np.inf:
            return ONE_SIDED, self.upper, -1.0
        return BETWEEN, self.lower, self.upper

    def slope(self, theta: float) -> float:
        """g' where g is θ."""
        if np.isinf(self.upper - self.lower):
            return theta - self.constants[1]
        return (theta - self.lower) * (self.upper - theta) / (self.upper - self.lower)

    def unsquash(self, theta: float) -> float:
        """The inverse of g."""
        if self.upper == np.inf:
            return float(np.log(theta - self.lower))
        if self.lower == -np.inf:
            return float(np.log(self.upper - theta))
        return float(np.log(theta - self.lower) - np.log(self.upper - theta))


class Fold(NamedTuple):
    """g(u) = scale × |sinh u|, for a positive coefficient whose density is smooth and even at zero.

    A logarithm would stretch the mass near zero into a long tail, which NUTS is slow to leave. Here
    it passes through zero to the mirror image, and far from zero this too is a logarithm.
    """

    scale: float

    @property
    def constants(self) -> tuple[int, float, float]:
        """See `Bounds.constants`."""
        return FOLDED, 0.0, self.scale

    def slope(self, theta: float) -> float:
        """g' where g is θ, for a positive u."""
        return float(np.hypot(self.scale, theta))

    def unsquash(self, theta: float) -> float:
        """The positive inverse of g."""
        return float(np.arcsinh(theta / self.scale))


def _confined(prior: Prior, ends: Floats) -> dict[int, Marginal]:
    """The marginals, and a flat one for each other coefficient that the model itself bounds."""
    start = first_point(prior.design, np.full(ends.shape[1], np.nan), prior)
    inside = prior.design.to_data @ start
    flat = {
        j: Marginal("flat", lambda _: (0.0, 0.0), ends[0, j], ends[1, j], inside[j])
        for j in np.flatnonzero(np.isfinite(ends).any(0)).tolist()
    }
    return flat | dict(prior.marginals)


def _level_at_zero(marginal: Marginal | None, typical: float) -> bool:
    """Whether a prior has neither a hole nor a pole there, which a sampler could not cross."""
    if marginal is None:
        return True
    near, nearer = (marginal.log_density(typical * share)[0] for share in _NEAR_ZERO)
    return bool(np.isfinite(nearer) and abs(near - nearer) < _LEVEL)


def _gaps(prior: Prior, bounded: list[int], subspace: Subspace) -> list[int]:
    """The thresholds that are reached from the one before; none if any is bounded or held."""
    thresholds = threshold_places(prior.design)
    plain = subspace.free[thresholds].all() and not np.isin(thresholds, bounded).any()
    return thresholds[1:].tolist() if plain else []


def _shear(prior: Prior, bounded: list[int], gaps: list[int], subspace: Subspace) -> Floats:
    """A strictly lower triangular matrix."""
    design = prior.design
    shear = np.zeros((len(subspace.free),) * 2)
    places = design.blocks.places("random")
    rows = np.setdiff1d(places[subspace.free[places]], bounded)
    for j in np.intersect1d(places, bounded):
        shear[rows, j] = design.to_data[rows, j] / design.to_data[j, j]
    for j in gaps:
        shear[j, gaps[0] - 1 : j] = 1.0
    thresholds = threshold_places(design)
    mean = design.blocks["mean"]
    if prior.centred and subspace.free[thresholds].all():
        shear[thresholds, mean] = design.likelihood.x.mean(1) @ design.to_working[mean, mean]
    return shear


def unshear(shear: Floats) -> Floats:
    """The inverse of I + shear."""
    identity = np.eye(len(shear))
    return np.asarray(linalg.solve_triangular(identity + shear, identity, lower=True))


@dataclass(frozen=True, eq=False)
class Whitening:
    """The map from z to θ."""

    prior: Prior
    objective: (
        Objective  # the log-posterior that a fit climbs, less the prior of shared coefficients
    )
    subspace: Subspace
    centre: Floats  # (k,)
    root: Floats  # (k, free)
    bounds: dict[int, Bounds]
    gaps: dict[int, Bounds]  # on a threshold less the one before
    shear: Floats  # (k, k)
    shared: SharedMap
    failure: str  # why there is no regular mode
    chart: Chart  # the prior's, unless a coefficient that it involves is held
    folds: dict[int, Fold] = field(default_factory=dict)  # in place of those `bounds`

    @classmethod
    def at_mode(cls, prior: Prior, likelihood: Likelihood, held: Subspace | None = None) -> Self:
        """Whiten by the information at the mode, or failing that, at the least-squares start.

        `held` marks a search for the maximum. As in scoring, pivots then have free signs, and
        whatever ends on the boundary is held there too.
        """
        design = prior.design
        free = np.full(likelihood.size, np.nan)
        subspace = whole = held or Subspace.holding(design.units)
        marginals = prior.marginals if held else _confined(prior, support_of(design))
        derived = prior.chart.derived  # which a prior stretches by itself
        stretched = {j: m if derived[j] else m.stretched() for j, m in marginals.items()}
        inner = replace(prior, marginals=stretched)
        objective = Objective(likelihood, prior=inner, sums=pooled(likelihood))
        start = subspace.project(first_point(design, free, prior))
        searched = subspace
        if likelihood.shared:
            subspace = shrinkage.holding_scales(objective, start, whole)
            # The covariance's shared terms are added afterwards, as in a fit.
            later = ~likelihood.ordinary
            later[design.blocks["mean"]] = False
            searched = subspace.pinning(later, start)
        slopes = variance_slopes(design)
        optimum = modes.given_scales(objective, start, searched, slopes, MAX_ITERATIONS).best
        if likelihood.shared:
            optimum, spreads = at_typical_scales(objective, prior, optimum, whole)
        failure = convergence.failure(
            likelihood, optimum, design if likelihood is design.likelihood else None
        )
        # Only a caller that holds coefficients can take ν held at its limit as well.
        if failure.startswith(existence.NO_MAXIMUM) or (optimum.boundary.any() and held is None):
            optimum = maximise(objective, start, subspace, most=0)
        assert optimum.curvature is not None
        subspace = optimum.subspace if held is None else optimum.inside
        pinned, spread = (inner.information_root(optimum.phi, pin) for pin in (True, False))
        information = optimum.curvature.information + (spread.T @ spread - pinned.T @ pinned)
        root = inverse_root(information + _RIDGE * np.diag(np.diag(information)), subspace.basis)
        if not failure:
            observed = observed_information(
                lambda phi: objective.value_and_score(phi)[1], optimum.phi, root
            )
            # Far from 1, they describe a plateau or a prior's kink and not the posterior's width.
            ratios = np.linalg.eigvalsh(observed)
            if ((ratios > 0.05) & (ratios < 20)).all():
                root = root @ inverse_root(observed, np.eye(len(observed)))
        chart = prior.chart
        if not subspace.free[chart.involved].all() and held:
            chart = Chart.plain(likelihood.size)
            marginals = prior.direct
        ends = {j: Bounds(marginal.lower, marginal.upper) for j, marginal in marginals.items()}
        bounds = {j: interval for j, interval in ends.items() if np.isfinite(interval).any()}
        gaps = dict.fromkeys(_gaps(prior, list(bounds), subspace), Bounds(0.0, np.inf))
        shear = _shear(prior, list(bounds), list(gaps), subspace)
        theta = design.to_data @ optimum.phi
        centre = unshear(shear) @ chart.coordinates(theta)
        root = unshear(shear) @ chart.slopes(theta) @ design.to_data @ root
        for j in gaps:  # a level that a fold of the data lacks has no gap at the mode
            centre[j] = max(centre[j], np.linalg.norm(root[j]) / 2)
        for j, interval in (bounds | gaps).items():
            root[j] /= interval.slope(centre[j])
            centre[j] = interval.unsquash(centre[j])
        shared = SharedMap.empty(len(centre))
        if terms := likelihood.shared:
            sds = terms.sds(theta)
            shared, centre, root = SharedMap.of(terms, centre, root, sds)
            root = np.hstack([root, np.eye(len(centre))[:, terms.scales] * spreads])
            subspace = whole
        posterior = replace(objective, prior=prior, given_shared=True)
        return cls(
            prior, posterior, subspace, centre, root, bounds, gaps, shear, shared, failure, chart
        )

    def folded(self) -> Self:
        """The same posterior for NUTS, with a `Fold` for the last pivot of each random term.

        Only that one has mass at zero under the default prior. So has a scale, but folding it gives
        more divergences.
        """
        centre = self.centre.copy()
        root = self.root.copy()
        folds = dict[int, Fold]()
        for _, places in self.prior.design.likelihood.random_places:
            j = int(places[-1])
            if self.chart.polar[j]:  # the likelihood is not even in an sd that has correlations
                continue
            theta = float(self.mode[j])
            if self.bounds[j] == (0, np.inf) and _level_at_zero(self.prior.marginals.get(j), theta):
                folds[j] = Fold(theta)
                centre[j] = folds[j].unsquash(theta)
                root[j] *= self.bounds[j].slope(theta) / folds[j].slope(theta)
        return replace(self, centre=centre, root=root, folds=folds)

    @property
    def to_point(self) -> Floats:
        """The matrix from x to the point that stages read: φ, but x itself in any polar rows."""
        matrix = self.prior.design.to_working @ self.chart.inverse
        return np.where(self.chart.polar[:, None], np.eye(len(matrix)), matrix)

    def coordinates(self) -> Coordinates:
        """The map as a kernel reads it, with new room to work in."""
        size, free = self.root.shape
        constants = np.tile([PLAIN, 0.0, 0.0], (size, 1))
        maps: dict[int, Bounds | Fold] = {**self.bounds, **self.gaps, **self.folds}
        for j, g in maps.items():
            constants[j] = g.constants
        count = len(self.shared.places)
        fields = self.shared._asdict()
        fields["moves"] = Matrix.of(self.shared.moves)
        return Coordinates(
            size=size,
            centre=padded(self.centre),
            directions=Matrix.of(self.root.T),
            kind=constants[:, 0].astype(np.int64),
            a=constants[:, 1],
            b=constants[:, 2],
            sheared=Matrix.of(np.eye(size) + self.shear),
            to_working=Matrix.of(self.to_point),
            shared=Shared(**fields, w=zeros(count), tau=zeros(count), change=zeros(count)),
            z=np.zeros(free),
            g=zeros(size),
            slopes=zeros(size),
            bends=zeros(size),
            theta=zeros(size),
            phi=zeros(size),
            in_theta=zeros(size),
            in_g=zeros(size),
        )

    def theta(self, z: Floats) -> Floats:
        """Coefficients (..., k) in the data's units."""
        space = self.coordinates()
        stage = Stage.compiled(place, space)
        theta = np.empty((*z.shape[:-1], space.size))
        for point in np.ndindex(z.shape[:-1]):
            space.z[:] = z[point]
            stage()
            theta[point] = space.theta[: space.size]
        return np.asarray(self.chart.coefficients(theta))

    @property
    def mode(self) -> Floats:
        """θ at z = 0."""
        return self.theta(np.zeros(self.root.shape[1]))
