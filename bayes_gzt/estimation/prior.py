"""Priors as densities on the working coefficients, and the default one.

The default is normal and independent in the orthonormal columns of each part, so it does not
depend on the units, origins or contrasts of the terms. For the same reason a random term's B is
Wishart in its orthonormal columns: by Bartlett's decomposition the entries of L are independent,
χ on the diagonal and normal below it. Thresholds are measured from the mean of η, and kept in
order. The scale of a shared term is half-normal; given it, the term's coefficients have the prior
of `likelihood.shared`, which is part of the model and no part of a `Prior`.
`docs/priors.md` gives the reasons.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Flags, Floats, Ints
from ..core.parameters import Block, Parameter
from ..design.design import Design
from ..likelihood.likelihood import Likelihood
from ..structures.random_terms import triangle
from .chart import Chart
from .marginals import InOrder, Marginal
from .start import alpha_scale, least_squares, usual_scales

# ν ~ Gamma(2, 0.1), after Juárez and Steel (2010).
DF_SHAPE, DF_RATE = 2.0, 0.1

_MEAN_SCALE = 2.5  # standard deviations of the response
# For each other part of a row: the sd of its level, and that of each slope.
_ROW_SCALES: dict[Block, tuple[float, float]] = {"zero": (2.5, 1.5), "variance": (2.0, 1.0)}
# More directions than this share the variance that this many would have had.
_FULL_DIRECTIONS = 3
# The root mean square of a random effect that adds to the response, in least-squares residual sds.
_RANDOM_SCALE = 1.5
# How far into its prior's support a start is moved, in sds of the default prior.
_ENTRY = 0.1
# In these blocks each working coefficient has its own prior, whatever the others are given.
_INDEPENDENT: tuple[Block, ...] = ("structure", "random", "family", "scale")
# Orthonormal columns have a projection of 1 on a constant that they span, and of 0 on one that
# they are orthogonal to. Rounding leaves less than this of a difference.
_PROJECTION_ROUNDING = 1e-8
# A prior mean below this many sds is rounding error, and is shown as zero.
_SHOWN_AS_ZERO = 1e-9
# A marginal's curvature is a difference of slopes over this share of the room around the value.
# A step ten times as wide tells a kink from a curve.
_STEP, _WIDER_STEP = 1e-5, 1e-4
# A value of zero still has this much room, in working units.
_ROOM_AT_ZERO = 1e-3
# For a normal coefficient such as `log_range`: how its quantity's prior reads, and the map to that.
_FROM_NORMAL: dict[str, tuple[str, np.ufunc]] = {
    "log": ("Log{}", np.exp),
    "logit": ("Logit{}", special.expit),
    "atanh": ("tanh({})", np.tanh),
}


def _normal_density(mean: float, sd: float, value: float) -> tuple[float, float]:
    z = (value - mean) / sd
    return -(z**2 + np.log(2 * np.pi * sd**2)) / 2, -z / sd


def _log_df_density(log_df: float) -> tuple[float, float]:
    rate = DF_RATE * np.exp(log_df)
    return DF_SHAPE * (log_df + np.log(DF_RATE)) - rate - special.gammaln(DF_SHAPE), DF_SHAPE - rate


DEFAULT_DF = Marginal(
    f"df ~ Gamma({DF_SHAPE:g}, {DF_RATE:g})", _log_df_density, -np.inf, np.inf, 2.0, chosen=False
)


def df_place(design: Design) -> int | None:
    """Where log ν lies among the coefficients, if it is estimated."""
    parameters = design.likelihood.parameters
    return next((j for j in parameters if parameters[j].term == "log_df"), None)


def threshold_places(design: Design) -> Ints:
    """Where the thresholds of an ordinal response lie among the coefficients; they must rise."""
    places = design.blocks.places("family")
    return places if design.likelihood.family.labels else places[:0]


def support_of(design: Design) -> Floats:
    """The least and the greatest θ (2, k) that a posterior gives each coefficient."""
    likelihood = design.likelihood
    ends = np.outer([-np.inf, np.inf], np.ones(design.blocks.size))
    for j, parameter in likelihood.parameters.items():
        ends[:, j] = parameter.support
    if random := likelihood.random:
        ends[0, design.blocks.places("random")[random.pivots]] = 0.0
    ends[0, design.blocks["scale"]] = 0.0
    return ends


def _whitener(constant: Floats, level: float, slope: float) -> Floats:
    """The inverse root of a covariance with SD `level` along `constant` and `slope` across it."""
    k = len(constant)
    length = np.linalg.norm(constant)
    slope *= min(1.0, np.sqrt(_FULL_DIRECTIONS / max(k - 1, 1)))
    along = np.zeros((k, k))
    if length > _PROJECTION_ROUNDING:
        along = np.outer(constant, constant) / length**2
    return np.asarray(along / level + (np.eye(k) - along) / slope)


def _row_columns(design: Design) -> dict[Block, Floats]:
    """The working columns (k, N) of each part that has a value for each row."""
    return {**design.likelihood.designs, "variance": design.likelihood.covariance.z}


def _default_mean(design: Design, constant: Floats, start: Floats) -> tuple[Floats, float]:
    """The centre of the mean's working coefficients and the sd of each, given least squares."""
    likelihood = design.likelihood
    spread = (np.std(likelihood.y - likelihood.offset) or 1.0) if likelihood.link.identity else 1.0
    if abs(constant @ constant - 1) > _PROJECTION_ROUNDING:
        # With no constant, the slopes must reach the level.
        return np.zeros(len(start)), _MEAN_SCALE * np.hypot(spread, np.linalg.norm(start))
    return constant * (constant @ start), _MEAN_SCALE * float(spread)


def _random_scales(likelihood: Likelihood) -> list[float]:
    """The root mean square of each random term's working effects.

    Unless they add to the response, it is the sd of one slope of the term's part.
    """
    layout = likelihood.layout
    by_part = {part: slope for part, (_, slope) in _ROW_SCALES.items()}
    by_part["mean"] = _RANDOM_SCALE if likelihood.link.identity else _MEAN_SCALE
    if layout.loadings is not None:
        square = np.average(layout.loadings[:, 0] ** 2, weights=layout.pair_weights())
        by_part["correlation"] = alpha_scale(layout) / np.sqrt(square)
    exact, mixed = likelihood.covariance.random, likelihood.mixed
    scales = [_RANDOM_SCALE] * len(exact.terms if exact else ())
    return scales + [by_part[term.part] for term in (mixed.terms if mixed else ())]


def default_sd_units(design: Design) -> dict[int, float]:
    """By the place of its pivot, the c for which each sd of a term of q columns is c × χ(q)."""
    likelihood = design.likelihood
    units = dict[int, float]()
    for term, (q, places), sd in zip(
        design.encoder.random, likelihood.random_places, _random_scales(likelihood), strict=True
    ):
        lengths = np.linalg.norm(term.to_data, axis=1) * sd / np.sqrt(q)
        units.update(zip(places[np.equal(*triangle(q))].tolist(), lengths.tolist(), strict=True))
    return units


def _default_normal(design: Design, centred: bool) -> tuple[Floats, Floats]:
    """The centre m and the matrix A for which A(φ − m) is standard normal; see `Prior.centred`."""
    likelihood = design.likelihood
    layout = likelihood.layout
    # The working coefficients that come nearest to a constant, and the sds along and across them.
    constants = {part: columns.mean(1) for part, columns in _row_columns(design).items()}
    constants["correlation"] = np.zeros(0)
    if layout.w.shape[1]:
        constants["correlation"] = np.average(layout.w, axis=0, weights=layout.pair_weights())
    pair_scale = alpha_scale(layout)
    scales = _ROW_SCALES | {"correlation": (pair_scale, pair_scale)}
    centre = least_squares(likelihood).copy()
    whitener = np.eye(len(centre))
    for part in constants:
        ordinary = likelihood.ordinary[design.blocks[part]]
        places = design.blocks.places(part)[ordinary]
        constant = constants[part][ordinary]
        if part == "mean":
            centre[places], sd = _default_mean(design, constant, centre[places])
            whitener[places, places] = 1 / sd
        else:
            whitener[np.ix_(places, places)] = _whitener(constant, *scales[part])
    places = design.blocks.places("scale")
    whitener[places, places] = 1 / usual_scales(likelihood)
    centre[places] = 0.0
    centre[design.blocks["random"]] = 0.0
    for (q, places), sd in zip(likelihood.random_places, _random_scales(likelihood), strict=True):
        whitener[places, places] = np.sqrt(q) / sd
    for j, parameter in likelihood.parameters.items():
        centre[j] = parameter.prior[0]
        whitener[j, j] = 1 / parameter.prior[1]
    if len(threshold_places(design)):
        _free_of_origin(design, centred, centre, whitener)
    return centre, whitener


def _free_of_origin(design: Design, centred: bool, centre: Floats, whitener: Floats) -> None:
    """Where thresholds stand for the intercept, the columns of the mean are not centred.

    So slopes get the prior that centred columns would give them, and `centred` thresholds are
    measured from the mean of η. Others get room to follow that mean, with so much to spare that
    together they hardly shrink the slopes.
    """
    ordinary = design.likelihood.ordinary[design.blocks["mean"]]
    x = design.likelihood.x[ordinary]
    mean = design.blocks.places("mean")[ordinary]
    thresholds = threshold_places(design)
    means = x.mean(1)
    deviations = x - means[:, None]
    root = np.linalg.cholesky(deviations @ deviations.T / x.shape[1])
    whitener[np.ix_(mean, mean)] = root.T / _MEAN_SCALE
    centre[mean] = 0.0
    centre[thresholds] += np.mean(design.likelihood.offset)
    if centred:
        of_eta = design.likelihood.x.mean(1)
        whitener[thresholds, design.blocks["mean"]] = -np.outer(
            whitener[thresholds, thresholds], of_eta
        )
    else:
        drift = _MEAN_SCALE * np.linalg.norm(np.linalg.solve(root, means))
        room = 3 * np.sqrt(len(thresholds)) * drift
        whitener[thresholds, thresholds] = 1 / np.hypot(1 / whitener[thresholds, thresholds], room)


def _powers(design: Design) -> Floats:
    """The degrees of freedom of each pivot's χ, less one; zero for the other coefficients."""
    powers = np.zeros(design.blocks.size)
    for q, places in design.likelihood.random_places:
        rows, columns = triangle(q)
        powers[places] = (rows == columns) * (q - 1 - rows)
    return powers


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
    constants: Floats  # (d,), which make it a density in the data's units

    def of(self, which: Flags) -> "Standard":
        """The prior of some of the d coefficients."""
        rows, powers, ends = self.rows[which], self.powers[which], self.ends[:, which]
        return Standard(self.centre, rows, powers, ends, self.constants[which])

    def log_density(self, s: Floats) -> Floats:
        """The log-density of θ, given s (..., d)."""
        terms = self.constants + special.xlogy(self.powers, np.abs(s)) - s**2 / 2
        return np.asarray(terms.sum(-1))


@dataclass(frozen=True, eq=False)
class Prior:
    """Marginals for some coefficients, times the default for others given those; the rest flat.

    The product is zero where thresholds are out of order. All this holds in the coordinates of the
    `chart`, each of whose derived entries has a marginal.
    """

    design: Design
    marginals: Mapping[int, Marginal]
    default: Flags
    chart: Chart

    def __post_init__(self) -> None:
        if shared := self.design.likelihood.shared:
            self.default[shared.places] = False

    @cached_property
    def proper(self) -> Flags:
        """Whether each coefficient's prior has a finite integral."""
        proper = self.default.copy()
        if shared := self.design.likelihood.shared:
            proper[shared.places] = True
        for j, marginal in self.marginals.items():
            proper[j] = marginal.proper
        return proper

    @cached_property
    def direct(self) -> dict[int, Marginal]:
        """The marginals that are those of coefficients."""
        return {j: marginal for j, marginal in self.marginals.items() if not self.chart.derived[j]}

    @cached_property
    def _searched(self) -> dict[int, Marginal]:
        """The marginals of a search for the mode. It can rest only on a direct one's edge."""
        return {j: self.direct.get(j) or m.stretched() for j, m in self.marginals.items()}

    def _located(self, phi: Floats) -> tuple[Floats, Floats]:
        """The chart's x, which is NaN where the chart ends, and ∂x/∂φ."""
        chart = self.chart
        to_data = self.design.to_data
        theta = to_data @ phi
        if not chart.derived.any():
            return theta, to_data
        with np.errstate(all="ignore"):
            x = chart.coordinates(theta)
            x[chart.pivots] = np.where(theta[chart.pivots] > 0, x[chart.pivots], np.nan)
            return x, chart.slopes(theta) @ to_data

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
        places = threshold_places(self.design)
        return bool(len(places) and self.default[places].all())

    @cached_property
    def thresholds(self) -> InOrder | None:
        """The prior of the thresholds where every slope is zero, if they have a proper one."""
        places = threshold_places(self.design)
        if not (len(places) and self.proper[places].all()):
            return None
        centre, whitener = _default_normal(self.design, self.centred)

        def default(j: int) -> Marginal:
            density = partial(_normal_density, centre[j], 1 / whitener[j, j])
            return Marginal("default", density, -np.inf, np.inf, centre[j])

        return InOrder([self.marginals.get(j) or default(j) for j in places.tolist()])

    def _of_order(self, theta: Floats) -> Floats:
        """What keeping the thresholds in order adds to the log-density, for each θ (..., k)."""
        rising = (np.diff(theta[..., threshold_places(self.design)]) > 0).all(-1)
        return np.where(rising, -self.thresholds.log_mass if self.thresholds else 0.0, -np.inf)

    @cached_property
    def standard(self) -> Standard:
        """The prior of the default coefficients, in their order."""
        design = self.design
        default = self.default
        centre, rows = _default_normal(design, self.centred)
        powers = _powers(design)
        ends = (support_of(design) - centre) * np.diag(rows)  # a pivot's 0 is 0 in φ as well
        slopes = np.diag(rows) * np.diag(design.to_working)
        for name in design.blocks:
            places = design.blocks.places(name)[default[design.blocks[name]]]
            if name not in _INDEPENDENT and len(places):
                whitener = rows[design.blocks[name]]
                q, r = np.linalg.qr(whitener @ design.to_working @ self.chart.inverse[:, places])
                rows[places] = q.T @ whitener
                slopes[places] = np.diag(r)
        # The integral of |s|^power exp(−s²/2) over the whole line, and the share between the ends.
        whole = (powers + 1) / 2 * np.log(2) + special.gammaln((powers + 1) / 2)
        share = special.ndtr(ends[1]) - special.ndtr(ends[0])
        constants = np.log(np.abs(slopes) / share) - whole
        return Standard(centre, rows, powers, ends, constants).of(default)

    def standard_of(self, part: Block) -> Standard:
        """The prior of the default coefficients of one part."""
        places = self.design.blocks.places(part)
        return self.standard.of(np.isin(np.flatnonzero(self.default), places))

    def value_and_score(self, phi: Floats) -> tuple[float, Floats]:
        """The log-density whose mode a fit finds, and its gradient in φ.

        It is that of θ, but with the chart's derived entries in place of their coefficients, each
        on the scale of `Marginal.stretched`. The density of L itself has a pole at an sd of zero.
        """
        centre, rows, powers, *_ = self.standard
        s = rows @ (phi - centre)
        value = float(self.standard.log_density(s))
        if self.design.likelihood.family.labels:
            value += float(self._of_order(phi))  # for thresholds, θ is φ
        if value == -np.inf:
            return value, np.zeros(len(phi))
        score = (powers / np.where(powers, s, 1) - s) @ rows
        x, slopes = self._located(phi)
        for j, marginal in self._searched.items():
            density, slope = marginal.log_density(x[j])
            if not (np.isfinite(density) and np.isfinite(slope)):
                return -np.inf, np.zeros(len(phi))
            value = value + density
            score = score + slope * slopes[j]
        return float(value), score

    def log_density(self, theta: Floats, name: Block) -> Floats:
        """The log-density of one part's coefficients, for each θ (..., k)."""
        standard = self.standard_of(name)
        part = self.design.blocks[name]
        phi = theta @ self.design.to_working.T
        total = standard.log_density((phi - standard.centre) @ standard.rows.T)
        if name == "family":
            total = total + self._of_order(theta)
        if shared := self.design.likelihood.shared:
            units = np.log(np.diag(self.design.to_working)[shared.places])
            total = total + (shared.log_density(phi) + units)[..., shared.within(part)].sum(-1)
        chart = self.chart.within(part)
        x = chart.coordinates(theta[..., part])
        for j, marginal in self.marginals.items():
            if part.start <= j < part.stop:
                values = [marginal.log_density(at)[0] for at in x[..., j - part.start].ravel()]
                total = total + np.reshape(values, theta.shape[:-1])
        covered = (theta[..., part][..., chart.pivots] > 0).all(-1)
        return np.where(covered, total - chart.log_volume(x), -np.inf)

    def _polar_root(self, phi: Floats) -> Floats:
        """Those rows of `information_root` that include the curvature of the chart itself."""
        places = np.flatnonzero(self.chart.polar)
        step = _STEP * np.abs(phi[self.chart.pivots]).min()
        units = np.eye(len(phi))[places]
        falls = [
            self.value_and_score(phi - move)[1] - self.value_and_score(phi + move)[1]
            for move in step * units
        ]
        precisions, axes = np.linalg.eigh(np.array(falls)[:, places] / (2 * step))
        return np.asarray((axes * np.sqrt(precisions.clip(0))).T @ units)

    def information_root(self, phi: Floats, pinning: bool = False) -> Floats:
        """A matrix whose cross-product is minus the Hessian, where that is positive.

        At a kink, such as a Laplace prior's, there is none. It counts as the precision of the
        Laplace distribution with that kink; with `pinning`, as enough to hold an optimiser there.
        """
        centre, standard, powers, *_ = self.standard
        s = standard @ (phi - centre)
        s = np.where(powers * s, s, 1)  # a pivot of zero has no density, and so no curvature
        rows = [np.sqrt(1 + powers / s**2)[:, None] * standard]
        x, slopes = self._located(phi)
        marginals = self._searched
        if self.chart.rows and not pinning and np.isfinite(x).all():
            rows.append(self._polar_root(phi))
            marginals = {
                j: marginal for j, marginal in marginals.items() if not self.chart.polar[j]
            }
        for j, marginal in marginals.items():
            row = slopes[j]
            value = x[j]
            room = min(
                value - marginal.lower,
                marginal.upper - value,
                abs(value) + _ROOM_AT_ZERO * np.abs(row).max(),
            )
            if not room > 0:  # an sd of zero, or a value held on the edge
                continue
            fall, wider = (
                marginal.log_density(value - h * room)[1]
                - marginal.log_density(value + h * room)[1]
                for h in (_STEP, _WIDER_STEP)
            )
            precision = max(fall / (2 * _STEP * room), 0.0)
            if not pinning and wider < 2 * fall:  # a smooth slope would fall ten times as far
                precision = min(precision, fall**2 / 8)
            rows.append(np.sqrt(precision) * row[None])
        return np.nan_to_num(np.vstack(rows))

    @cached_property
    def _default_sds(self) -> Floats:
        whitener = _default_normal(self.design, self.centred)[1]
        root = self.chart.matrix @ self.design.to_data @ np.linalg.inv(whitener)
        sds = np.asarray(np.linalg.norm(root, axis=1))
        for row in self.chart.rows:
            sds[row[:-1]] = 1.0  # a correlation has no units
        return sds

    def outside(self, phi: Floats) -> Floats:
        """A value within the support for each coefficient that is outside it; NaN for the rest."""
        design = self.design
        theta = design.to_data @ phi
        moved = np.full(len(phi), np.nan)
        with np.errstate(all="ignore"):
            x = self.chart.coordinates(theta)
        for j, marginal in self.marginals.items():
            if not marginal.allows(x[j]):
                x[j] = moved[j] = _entered(marginal, x[j], _ENTRY * self._default_sds[j])
        involved = self.chart.involved
        if not (np.isnan(moved[involved]).all() and (theta[self.chart.pivots] > 0).all()):
            moved[involved] = self.chart.coefficients(x)[involved]
        thresholds = threshold_places(design)
        if not (np.isnan(moved[thresholds]).all() and (np.diff(theta[thresholds]) > 0).all()):
            moved[thresholds] = _rising(theta[thresholds], *self.threshold_ends)
        return moved

    @property
    def threshold_ends(self) -> Floats:
        """The least and the greatest value (2, thresholds) that the priors and the order leave."""
        marginals = [self.marginals.get(j) for j in threshold_places(self.design).tolist()]
        lower = np.maximum.accumulate([given.lower if given else -np.inf for given in marginals])
        upper = np.minimum.accumulate(
            [given.upper if given else np.inf for given in marginals[::-1]]
        )
        return np.array([lower, upper[::-1]])

    @property
    def titles(self) -> list[str]:
        """What each entry of the chart is called."""
        titles = self.design.titles.copy()
        for j in np.flatnonzero(self.chart.derived).tolist():
            titles[j] = self.marginals[j].label.rpartition(" ~ ")[0] or titles[j]
        return titles

    def describe(self) -> list[str]:
        """A line for each component or coefficient but the shared. A default shows its marginal."""
        lines = []
        defaults = _default_labels(self.design, self.centred, self.default)
        shared = self.design.likelihood.shared
        for j, title in enumerate(self.design.titles):
            if shared and j in shared.places:
                continue
            label = defaults[j] if self.default[j] else "flat"
            label = self.marginals[j].label if j in self.marginals else label
            lines.append(label if " ~ " in label else f"{title.removeprefix('random: ')} ~ {label}")
        return list(dict.fromkeys(lines))  # a term's correlations share a line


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


def _parameter_label(parameter: Parameter, normal: str) -> str:
    """The default prior of a structure's or a family's quantity, from that of its coefficient."""
    scale, _, name = parameter.term.partition("_")
    label = normal
    ends = np.array(parameter.support)
    if scale in _FROM_NORMAL:
        pattern, backward = _FROM_NORMAL[scale]
        label = f"{name} ~ {pattern.format(normal)}"
        ends = backward(ends)
    if np.isfinite(parameter.support).any():
        label += " within ({:.3g}, {:.3g})".format(*ends)
    return label


def _wishart_labels(design: Design, default: Flags) -> dict[int, str]:
    """The sds and correlations of each term of several columns that has only the default prior."""
    labels = dict[int, str]()
    units = default_sd_units(design)
    for term, (q, places) in zip(
        design.encoder.random, design.likelihood.random_places, strict=True
    ):
        if q > 1 and default[places].all():
            name = term.named("cor", ", ".join(term.columns))
            labels |= dict.fromkeys(places.tolist(), f"{name} ~ LKJ(0.5) in orthonormal columns")
            for column, j in zip(term.columns, places[np.equal(*triangle(q))], strict=True):
                labels[j] = f"{term.named('sd', column)} ~ {units[j]:.3g} * Chi({q})"
    return labels


def _default_labels(design: Design, centred: bool, default: Flags) -> list[str]:
    centre, whitener = _default_normal(design, centred)
    means = design.to_data @ centre
    root = design.to_data @ np.linalg.inv(whitener)
    if shared := design.likelihood.shared:  # the priors shown are those given these at zero
        root[:, shared.places] = 0
    sds = np.linalg.norm(root, axis=1)
    powers = _powers(design)
    means[np.abs(means) < _SHOWN_AS_ZERO * sds] = 0.0
    labels = [f"Normal({mean:.4g}, {sd:.3g})" for mean, sd in zip(means, sds, strict=True)]
    for j, parameter in design.likelihood.parameters.items():
        labels[j] = _parameter_label(parameter, labels[j])
    spread = design.likelihood.family.spread
    if spread and design.terms["variance"] == ["Intercept"]:
        name, power = spread
        j = design.blocks["variance"].start
        labels[j] = f"{name.format('')} ~ LogNormal({power * means[j]:.4g}, {power * sds[j]:.3g})"
    for j in design.blocks.places("scale"):
        labels[j] = f"HalfNormal({sds[j]:.3g})"
    origin = " + the mean of Xβ" if centred and design.terms["mean"] else ""
    for j in threshold_places(design):
        labels[j] = f"Normal({means[j]:.4g}, {1 / whitener[j, j]:.3g}){origin}, in order"
    terms = design.index.get_level_values("term")
    for q, places in design.likelihood.random_places:
        rows, columns = triangle(q)
        for j, pivot in zip(places, places[rows == columns][columns], strict=True):
            if j != pivot:  # normal, given the pivot of its column
                slope = root[j, pivot] / root[pivot, pivot]
                others = np.delete(root[j], pivot)
                labels[j] = f"Normal({slope:.3g} * {terms[pivot]}, {np.linalg.norm(others):.3g})"
            elif powers[j]:
                labels[j] = f"{sds[j]:.3g} * Chi({powers[j] + 1:g})"
            else:
                labels[j] = f"HalfNormal({sds[j]:.3g})"
    wishart = _wishart_labels(design, default)
    return [wishart.get(j, label) for j, label in enumerate(labels)]


def standard_prior(design: Design, flat: bool = False, proper_df: bool = True) -> Prior:
    """The default prior, or the flat one.

    Log ν and the scales keep their own, since flat ones can give an improper posterior.
    """
    default = np.full(design.likelihood.size, not flat)
    default[design.blocks["scale"]] = True
    chart = Chart.plain(len(default))
    j = df_place(design)
    if j is None:
        return Prior(design, {}, default, chart)
    default[j] = False
    return Prior(design, {j: DEFAULT_DF} if proper_df else {}, default, chart)
