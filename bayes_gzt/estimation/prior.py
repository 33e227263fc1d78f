"""Priors as densities on the working coefficients, and the default one.

The default is normal and independent in the orthonormal columns of each part, so it does not
depend on the units, origins or contrasts of the terms. For the same reason a random term's B is
Wishart in its orthonormal columns: by Bartlett's decomposition the entries of L are independent,
χ on the diagonal and normal below it. `docs/priors.md` gives the reasons.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Flags, Floats
from ..core.parameters import Block
from ..design.design import Design
from ..structures.random_terms import triangle
from .start import alpha_scale, least_squares

# ν ~ Gamma(2, 0.1), after Juárez and Steel (2010).
DF_SHAPE, DF_RATE = 2.0, 0.1

_MEAN_SCALE = 2.5  # standard deviations of the response
_VARIANCE_LEVEL, _VARIANCE_SLOPE = 2.0, 1.0
# More directions than this share the variance that this many would have had.
_FULL_DIRECTIONS = 3
# The root mean square of each direction's random effect, in least-squares residual sds.
_RANDOM_SCALE = 1.5
# In these blocks each working coefficient has its own prior, whatever the others are given.
_INDEPENDENT: tuple[Block, ...] = ("structure", "random", "family")


class Marginal(NamedTuple):
    """An independent prior on one coefficient, in the data's units."""

    label: str
    log_density: Callable[[float], tuple[float, float]]  # with its derivative
    lower: float
    upper: float
    inside: float  # a point of the support
    proper: bool = True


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


def support_of(design: Design) -> Floats:
    """The least and the greatest θ (2, k) that a posterior gives each coefficient."""
    likelihood, out = design.likelihood, np.outer([-np.inf, np.inf], np.ones(design.blocks.size))
    for j, parameter in likelihood.parameters.items():
        out[:, j] = parameter.support
    if random := likelihood.covariance.random:
        out[0, design.blocks.places("random")[random.pivots]] = 0.0
    return out


def _whitener(constant: Floats, level: float, slope: float, shared: bool) -> Floats:
    """The inverse root of a covariance with SD `level` along `constant` and `slope` across it."""
    k, length = len(constant), np.linalg.norm(constant)
    if shared:
        slope *= min(1.0, np.sqrt(_FULL_DIRECTIONS / max(k - 1, 1)))
    along = np.outer(constant, constant) / length**2 if length > 1e-8 else np.zeros((k, k))
    return np.asarray(along / level + (np.eye(k) - along) / slope)


def _default_normal(design: Design) -> tuple[Floats, Floats]:
    """The centre m and the matrix A for which A(φ − m) is standard normal."""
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
            "variance": _whitener(ones[1], _VARIANCE_LEVEL, _VARIANCE_SLOPE, shared=True),
            "correlation": _whitener(ones[2], scale, scale, shared=True),
        }
    )
    centre[design.blocks["random"]] = 0.0
    for q, own in likelihood.random_places:
        whitener[own, own] = np.sqrt(q) / _RANDOM_SCALE
    for j, parameter in likelihood.parameters.items():
        centre[j], whitener[j, j] = parameter.prior[0], 1 / parameter.prior[1]
    if "mean" in likelihood.family.absorbs and len(ones[0]):
        _free_of_origin(design, ones[0], whitener)
    return centre, whitener


def _free_of_origin(design: Design, means: Floats, whitener: Floats) -> None:
    """Where thresholds stand for the intercept, the columns of the mean are not centred.

    So slopes get the prior that centred columns would give them, and the thresholds room to follow
    η as the origin moves, with so much to spare that together they hardly shrink the slopes.
    """
    mean, own = design.blocks["mean"], design.blocks.places("family")
    root = np.linalg.cholesky(np.eye(len(means)) - np.outer(means, means))
    whitener[mean, mean] = root.T / _MEAN_SCALE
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
    """Marginals for some coefficients, times the default for others given those; the rest flat."""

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

    @cached_property
    def standard(self) -> Standard:
        """The prior of the default coefficients, in their order."""
        design, default = self.design, self.default
        (centre, rows), powers = _default_normal(design), _powers(design)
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
        if (value := float(self.standard.log_density(s))) == -np.inf:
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
        s = np.where(powers, standard @ (phi - centre), 1)
        rows = [np.sqrt(1 + powers / s**2)[:, None] * standard]
        for j, marginal in self.marginals.items():
            row = self.design.to_data[j]
            value = row @ phi
            room = min(
                value - marginal.lower,
                marginal.upper - value,
                abs(value) + 1e-3 * np.abs(row).max(),
            )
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

    def outside(self, phi: Floats) -> Floats:
        """A value within the support for each coefficient that is outside it; NaN for the rest."""
        theta, out = self.design.to_data @ phi, np.full(len(phi), np.nan)
        for j, marginal in self.marginals.items():
            # Far enough into a light tail, the density or its slope is lost to overflow.
            within = marginal.lower < theta[j] < marginal.upper
            if not (within and np.isfinite(marginal.log_density(theta[j])).all()):
                out[j] = marginal.inside
        return out

    def describe(self) -> list[str]:
        """One line for each coefficient. The default is shown by its marginals."""
        lines, defaults = [], _default_labels(self.design)
        for j, title in enumerate(self.design.titles):
            label = defaults[j] if self.default[j] else "flat"
            label = self.marginals[j].label if j in self.marginals else label
            lines.append(label if " ~ " in label else f"{title} ~ {label}")
        return lines


def _default_labels(design: Design) -> list[str]:
    centre, whitener = _default_normal(design)
    means, root = design.to_data @ centre, design.to_data @ np.linalg.inv(whitener)
    sds, powers = np.linalg.norm(root, axis=1), _powers(design)
    means[np.abs(means) < 1e-9 * sds] = 0.0
    found = [f"Normal({mean:.4g}, {sd:.3g})" for mean, sd in zip(means, sds, strict=True)]
    for j, parameter in design.likelihood.parameters.items():
        if np.isfinite(parameter.support).any():
            found[j] += " within ({:.3g}, {:.3g})".format(*parameter.support)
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
