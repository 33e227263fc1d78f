"""Priors as densities on the working coefficients, and the default one.

The default is normal and independent in the orthonormal columns of each part, so it does not
depend on the units, origins or contrasts of the terms. For the same reason a random term's B is
Wishart in its orthonormal columns: by Bartlett's decomposition the entries of L are independent,
χ on the diagonal and normal below it. Thresholds are measured from the mean of η, and kept in
order. `docs/priors.md` gives the reasons.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Flags, Floats, Ints
from ..core.parameters import Block
from ..design.design import Design
from ..structures.random_terms import triangle
from .marginals import InOrder, Marginal
from .start import alpha_scale, least_squares

# ν ~ Gamma(2, 0.1), after Juárez and Steel (2010).
DF_SHAPE, DF_RATE = 2.0, 0.1

_MEAN_SCALE = 2.5  # standard deviations of the response
_VARIANCE_LEVEL, _VARIANCE_SLOPE = 2.0, 1.0
# More directions than this share the variance that this many would have had.
_FULL_DIRECTIONS = 3
# The root mean square of each direction's random effect, in least-squares residual sds.
_RANDOM_SCALE = 1.5
# How far into its prior's support a start is moved, in sds of the default prior.
_ENTRY = 0.1
# In these blocks each working coefficient has its own prior, whatever the others are given.
_INDEPENDENT: tuple[Block, ...] = ("structure", "random", "family")


def _normal_density(mean: float, sd: float, value: float) -> tuple[float, float]:
    z = (value - mean) / sd
    return -(z**2 + np.log(2 * np.pi * sd**2)) / 2, -z / sd


def _log_df_density(log_df: float) -> tuple[float, float]:
    rate = DF_RATE * np.exp(log_df)
    return DF_SHAPE * (log_df + np.log(DF_RATE)) - rate - special.gammaln(DF_SHAPE), DF_SHAPE - rate


DEFAULT_DF = Marginal(
    f"df ~ Gamma({DF_SHAPE:g}, {DF_RATE:g})", _log_df_density, -np.inf, np.inf, 2.0
)


def df_place(design: Design) -> int | None:
    """Where log ν lies among the coefficients, if it is estimated."""
    found = [j for j, one in design.likelihood.parameters.items() if one.term == "log_df"]
    return found[0] if found else None


def threshold_places(design: Design) -> Ints:
    """Where the thresholds of an ordinal response lie among the coefficients; they must rise."""
    places = design.blocks.places("family")
    return places if design.likelihood.family.labels else places[:0]


def support_of(design: Design) -> Floats:
    """The least and the greatest θ (2, k) that a posterior gives each coefficient."""
    likelihood, out = design.likelihood, np.outer([-np.inf, np.inf], np.ones(design.blocks.size))
    for j, parameter in likelihood.parameters.items():
        out[:, j] = parameter.support
    if random := likelihood.covariance.random:
        out[0, design.blocks.places("random")[random.pivots]] = 0.0
    return out


def _whitener(constant: Floats, level: float, slope: float) -> Floats:
    """The inverse root of a covariance with SD `level` along `constant` and `slope` across it."""
    k, length = len(constant), np.linalg.norm(constant)
    slope *= min(1.0, np.sqrt(_FULL_DIRECTIONS / max(k - 1, 1)))
    along = np.outer(constant, constant) / length**2 if length > 1e-8 else np.zeros((k, k))
    return np.asarray(along / level + (np.eye(k) - along) / slope)


def _default_normal(design: Design, centred: bool) -> tuple[Floats, Floats]:
    """The centre m and the matrix A for which A(φ − m) is standard normal; see `Prior.centred`."""
    likelihood = design.likelihood
    layout, start = likelihood.layout, least_squares(likelihood)
    ones = [likelihood.x.mean(1), likelihood.covariance.z.mean(1), np.zeros(0)]
    if layout.w.shape[1]:
        ones[2] = np.average(layout.w, axis=0, weights=layout.pair_weights())
    centre, mean = start.copy(), design.blocks["mean"]
    level = ones[0] @ start[mean]
    centre[mean] = ones[0] * level
    spread = (np.std(likelihood.y - likelihood.offset) or 1.0) if likelihood.link.identity else 1.0
    if abs(ones[0] @ ones[0] - 1) > 1e-8:  # with no constant, the slopes must reach the level
        centre[mean], spread = 0.0, np.hypot(spread, np.linalg.norm(start[mean]))
    scale = alpha_scale(layout)
    whitener = design.blocks.diagonal(
        {
            "mean": np.eye(len(ones[0])) / (_MEAN_SCALE * spread),
            "variance": _whitener(ones[1], _VARIANCE_LEVEL, _VARIANCE_SLOPE),
            "correlation": _whitener(ones[2], scale, scale),
        }
    )
    centre[design.blocks["random"]] = 0.0
    for q, own in likelihood.random_places:
        whitener[own, own] = np.sqrt(q) / _RANDOM_SCALE
    for j, parameter in likelihood.parameters.items():
        centre[j], whitener[j, j] = parameter.prior[0], 1 / parameter.prior[1]
    if len(threshold_places(design)):
        _free_of_origin(design, centred, centre, whitener)
    return centre, whitener


def _free_of_origin(design: Design, centred: bool, centre: Floats, whitener: Floats) -> None:
    """Where thresholds stand for the intercept, the columns of the mean are not centred.

    So slopes get the prior that centred columns would give them, and `centred` thresholds are
    measured from the mean of η. Others get room to follow that mean, with so much to spare that
    together they hardly shrink the slopes.
    """
    x, mean, own = design.likelihood.x, design.blocks["mean"], threshold_places(design)
    means = x.mean(1)
    deviations = x - means[:, None]
    root = np.linalg.cholesky(deviations @ deviations.T / x.shape[1])
    whitener[mean, mean] = root.T / _MEAN_SCALE
    centre[mean] = 0.0
    centre[own] += np.mean(design.likelihood.offset)
    if centred:
        whitener[own, mean] = -np.outer(whitener[own, own], means)
    else:
        drift = _MEAN_SCALE * np.linalg.norm(np.linalg.solve(root, means))
        whitener[own, own] = 1 / np.hypot(1 / whitener[own, own], 3 * np.sqrt(len(own)) * drift)


def _powers(design: Design) -> Floats:
    """The degrees of freedom of each pivot's χ, less one; zero for the other coefficients."""
    out = np.zeros(design.blocks.size)
    for q, own in design.likelihood.random_places:
        rows, columns = triangle(q)
        out[own] = (rows == columns) * (q - 1 - rows)
    return out


class Standard(NamedTuple):
    """The default prior of d coefficients.

    The entries of s = rows @ (φ − centre) are independent, each with a density proportional to
    |s|^power exp(−s²/2) between its ends. The ends are for a sampler to keep: a search for the mode
    may change a pivot's sign.
    """

    centre: Floats  # (k,)
    rows: Floats  # (d, k)
    powers: Floats  # (d,)
    ends: Floats  # (2, d)
    constants: Floats  # (d,), which make it a density of θ

    def of(self, which: Flags) -> "Standard":
        """Some of the d."""
        each = self.rows[which], self.powers[which], self.ends[:, which], self.constants[which]
        return Standard(self.centre, *each)

    def log_density(self, s: Floats) -> Floats:
        """The sum over the last axis."""
        terms = self.constants + special.xlogy(self.powers, np.abs(s)) - s**2 / 2
        return np.asarray(terms.sum(-1))


@dataclass(frozen=True, eq=False)
class Prior:
    """Marginals for some coefficients, times the default for others given those; the rest flat.

    The product is zero where thresholds are out of order.
    """

    design: Design
    marginals: Mapping[int, Marginal]
    default: Flags

    @cached_property
    def proper(self) -> Flags:
        """Whether each coefficient's prior has a finite integral."""
        proper = self.default.copy()
        for j, marginal in self.marginals.items():
            proper[j] = marginal.proper
        return proper

    @property
    def has_flat_part(self) -> bool:
        """Whether some coefficient has no proper prior, so that the posterior may be improper."""
        return not self.proper.all()

    @property
    def has_edges(self) -> bool:
        """Whether the support of some marginal ends."""
        return any(marginal.edges for marginal in self.marginals.values())

    @property
    def centred(self) -> bool:
        """Whether thresholds are measured from the mean of η, as they are if all have the default.

        The user's own priors are for thresholds as the tables show them. Beside one of those, the
        chance of being in order would depend on the slopes, and so would change their prior.
        """
        own = threshold_places(self.design)
        return bool(len(own) and self.default[own].all())

    @cached_property
    def thresholds(self) -> InOrder | None:
        """The prior of the thresholds where every slope is zero, if they have a proper one."""
        own = threshold_places(self.design)
        if not (len(own) and self.proper[own].all()):
            return None
        centre, whitener = _default_normal(self.design, self.centred)

        def default(j: int) -> Marginal:
            density = partial(_normal_density, centre[j], 1 / whitener[j, j])
            return Marginal("default", density, -np.inf, np.inf, centre[j])

        return InOrder([self.marginals.get(j) or default(j) for j in own.tolist()])

    def _of_order(self, theta: Floats) -> Floats:
        """What keeping the thresholds in order adds to the log-density, for each θ (..., k)."""
        rising = (np.diff(theta[..., threshold_places(self.design)]) > 0).all(-1)
        return np.where(rising, -self.thresholds.log_mass if self.thresholds else 0.0, -np.inf)

    @cached_property
    def standard(self) -> Standard:
        """The prior of the default coefficients, in their order."""
        design, default = self.design, self.default
        (centre, rows), powers = _default_normal(design, self.centred), _powers(design)
        ends = (support_of(design) - centre) * np.diag(rows)  # a pivot's 0 is 0 in φ as well
        slopes = np.diag(rows) * np.diag(design.to_working)
        for name in design.blocks:
            own = design.blocks.places(name)[default[design.blocks[name]]]
            if name not in _INDEPENDENT and len(own):
                whitener = rows[design.blocks[name]]
                q, r = np.linalg.qr(whitener @ design.to_working[:, own])
                rows[own], slopes[own] = q.T @ whitener, np.diag(r)
        # The integral of |s|^power exp(−s²/2) over the whole line, and the share between the ends.
        whole = (powers + 1) / 2 * np.log(2) + special.gammaln((powers + 1) / 2)
        share = special.ndtr(ends[1]) - special.ndtr(ends[0])
        constants = np.log(np.abs(slopes) / share) - whole
        return Standard(centre, rows, powers, ends, constants).of(default)

    def standard_of(self, part: Block) -> Standard:
        """The same for one part."""
        places = self.design.blocks.places(part)
        return self.standard.of(np.isin(np.flatnonzero(self.default), places))

    def value_and_score(self, phi: Floats) -> tuple[float, Floats]:
        """The log-density of θ, and its gradient in φ."""
        centre, rows, powers, *_ = self.standard
        s = rows @ (phi - centre)
        value = float(self.standard.log_density(s))
        if self.design.likelihood.family.labels:
            value += float(self._of_order(phi))  # for thresholds, θ is φ
        if value == -np.inf:
            return value, np.zeros(len(phi))
        score = (powers / np.where(powers, s, 1) - s) @ rows
        for j, marginal in self.marginals.items():
            row = self.design.to_data[j]
            density, slope = marginal.log_density(row @ phi)
            if not (np.isfinite(density) and np.isfinite(slope)):
                return -np.inf, np.zeros(len(phi))
            value, score = value + density, score + slope * row
        return float(value), score

    def log_density(self, theta: Floats, name: Block) -> Floats:
        """The log-density of one part's coefficients, for each θ (..., k)."""
        standard, part = self.standard_of(name), self.design.blocks[name]
        phi = theta @ self.design.to_working.T
        total = standard.log_density((phi - standard.centre) @ standard.rows.T)
        if name == "family":
            total = total + self._of_order(theta)
        for j, marginal in self.marginals.items():
            if part.start <= j < part.stop:
                values = [marginal.log_density(value)[0] for value in theta[..., j].ravel()]
                total = total + np.reshape(values, theta.shape[:-1])
        return np.asarray(total)

    def information_root(self, phi: Floats, pinning: bool = False) -> Floats:
        """A matrix whose cross-product is minus the Hessian, where that is positive.

        At a kink, such as a Laplace prior's, there is none. It counts as the precision of the
        Laplace distribution with that kink; with `pinning`, as enough to hold an optimiser there.
        """
        centre, standard, powers, *_ = self.standard
        s = standard @ (phi - centre)
        s = np.where(powers * s, s, 1)  # a pivot of zero has no density, and so no curvature
        rows = [np.sqrt(1 + powers / s**2)[:, None] * standard]
        for j, marginal in self.marginals.items():
            row = self.design.to_data[j]
            value = row @ phi
            room = min(
                value - marginal.lower,
                marginal.upper - value,
                abs(value) + 1e-3 * np.abs(row).max(),
            )
            if not room > 0:  # an sd of zero, or a value held on the edge
                continue
            fall, wider = (
                marginal.log_density(value - h * room)[1]
                - marginal.log_density(value + h * room)[1]
                for h in (1e-5, 1e-4)
            )
            precision = max(fall / (2e-5 * room), 0.0)
            if not pinning and wider < 2 * fall:  # a smooth slope would fall ten times as far
                precision = min(precision, fall**2 / 8)
            rows.append(np.sqrt(precision) * row[None])
        return np.nan_to_num(np.vstack(rows))

    @cached_property
    def _default_sds(self) -> Floats:
        whitener = _default_normal(self.design, self.centred)[1]
        return np.asarray(np.linalg.norm(self.design.to_data @ np.linalg.inv(whitener), axis=1))

    def outside(self, phi: Floats) -> Floats:
        """A value within the support for each coefficient that is outside it; NaN for the rest."""
        design = self.design
        theta, out = design.to_data @ phi, np.full(len(phi), np.nan)
        for j, marginal in self.marginals.items():
            if not marginal.allows(theta[j]):
                out[j] = _entered(marginal, theta[j], _ENTRY * self._default_sds[j])
        own = threshold_places(design)
        if not (np.isnan(out[own]).all() and (np.diff(theta[own]) > 0).all()):
            out[own] = _rising(theta[own], *self.threshold_ends)
        return out

    @property
    def threshold_ends(self) -> Floats:
        """The least and the greatest value (2, thresholds) that the priors and the order leave."""
        each = [self.marginals.get(j) for j in threshold_places(self.design).tolist()]
        lower = np.maximum.accumulate([one.lower if one else -np.inf for one in each])
        upper = np.minimum.accumulate([one.upper if one else np.inf for one in each[::-1]])
        return np.array([lower, upper[::-1]])

    def describe(self) -> list[str]:
        """One line for each coefficient. The default is shown by its marginals."""
        lines, defaults = [], _default_labels(self.design, self.centred)
        for j, title in enumerate(self.design.titles):
            label = defaults[j] if self.default[j] else "flat"
            label = self.marginals[j].label if j in self.marginals else label
            lines.append(label if " ~ " in label else f"{title} ~ {label}")
        return lines


def _entered(marginal: Marginal, value: float, reach: float) -> float:
    """A point of the support within `reach` of its nearest to `value`, if it has a density.

    The middle of a wide support may be too far from the data for the likelihood to be computed.
    """
    edge = float(np.clip(value, marginal.lower, marginal.upper))
    near = float(np.clip(marginal.inside, edge - reach, edge + reach))
    return near if marginal.allows(near) else marginal.inside


def _rising(values: Floats, lower: Floats, upper: Floats) -> Floats:
    """Rising values within 1 of the nearest that lie between some ends, which must not fall."""
    nearest = np.clip(np.sort(values), lower, upper)
    lower, upper = np.maximum(lower, nearest - 1), np.minimum(upper, nearest + 1)
    return np.asarray(lower + (upper - lower) * np.linspace(0, 1, len(values) + 2)[1:-1])


def _default_labels(design: Design, centred: bool) -> list[str]:
    centre, whitener = _default_normal(design, centred)
    means, root = design.to_data @ centre, design.to_data @ np.linalg.inv(whitener)
    sds, powers = np.linalg.norm(root, axis=1), _powers(design)
    means[np.abs(means) < 1e-9 * sds] = 0.0
    found = [f"Normal({mean:.4g}, {sd:.3g})" for mean, sd in zip(means, sds, strict=True)]
    for j, parameter in design.likelihood.parameters.items():
        if np.isfinite(parameter.support).any():
            found[j] += " within ({:.3g}, {:.3g})".format(*parameter.support)
    origin = " + the mean of Xβ" if centred and design.terms["mean"] else ""
    for j in threshold_places(design):
        found[j] = f"Normal({means[j]:.4g}, {1 / whitener[j, j]:.3g}){origin}, in order"
    terms = design.index.get_level_values("term")
    for q, own in design.likelihood.random_places:
        rows, columns = triangle(q)
        for j, pivot in zip(own, own[rows == columns][columns], strict=True):
            if j != pivot:  # normal, given the pivot of its column
                slope, rest = root[j, pivot] / root[pivot, pivot], np.delete(root[j], pivot)
                found[j] = f"Normal({slope:.3g} * {terms[pivot]}, {np.linalg.norm(rest):.3g})"
            elif powers[j]:
                found[j] = f"{sds[j]:.3g} * Chi({powers[j] + 1:g})"
            else:
                found[j] = f"HalfNormal({sds[j]:.3g})"
    return found


def standard_prior(design: Design, flat: bool = False, proper_df: bool = True) -> Prior:
    """The default prior, or the flat one. A flat prior on log ν gives an improper posterior."""
    default, j = np.full(design.likelihood.size, not flat), df_place(design)
    if j is None:
        return Prior(design, {}, default)
    default[j] = False
    return Prior(design, {j: DEFAULT_DF} if proper_df else {}, default)
