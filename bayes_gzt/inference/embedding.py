"""Where a smaller model's covariance lies within a larger one, if it does.

Formulas cannot say: `(1 | id)` lies within `exchangeable()`, and `ar1` within an unstructured
matrix. So the larger model is fitted, by least squares, to the entries of Σ that the smaller one
gives at an ordinary point, and likewise to each of its other `layers`.
Where it lands also shows whether the hypothesis is on the boundary.
Shared coefficients take no part in that search: they are held where they add the same in both.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from ..core import subsample
from ..core.arrays import Floats, Ints
from ..estimation import boundary
from ..estimation.identification import ordinary_point
from ..estimation.objective import Objective
from ..estimation.shrinkage import holding_scales
from ..estimation.start import least_squares
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import SingularError
from ..runtime.threads import serial_blas
from .fitted import Fitted
from .groups import random_parts
from .layers import RESIDUAL, Layers, Pairs, partners
from .nesting import Orders, judged_by_terms, likelihood_rows
from .shared_nesting import same_effects

_MOST_PAIRS = 20_000
# An error in the correlations that is only the optimiser's.
_MATCH = 2e-6
# A change in the correlations that is a real one.
_EFFECT = 1e-4
# For differences in a structure's parameters, in which a step of 1 is a large one.
_STEP = 1e-5
# The error given to an entry that cannot be computed, which turns the search back.
_FAR = 1e3
# The search stops when the errors cease to fall, and not because its steps or slopes are small.
_STOPPING = {"ftol": 1e-6, "xtol": 1e-14, "gtol": 1e-15, "max_nfev": 80}


class Embedding(NamedTuple):
    """Where the smaller model lies among the larger one's parameters."""

    edges: int  # how many constraints put it on the boundary
    unidentified: bool  # whether some parameters of the larger then have no effect, or cancel


def _null_point(small: Fitted) -> Floats:
    """An ordinary point of the smaller model, with about the data's variance."""
    likelihood = small.design.likelihood
    blocks = small.design.blocks
    phi = ordinary_point(likelihood)
    start = least_squares(likelihood)
    phi[blocks["variance"]] += start[blocks["variance"]]
    in_sigma = np.setdiff1d(blocks.places("random"), likelihood.mixed_places)
    phi[in_sigma] *= 0.7 / np.abs(phi[in_sigma]).max(initial=np.finfo(float).tiny)
    if likelihood.shared:  # a term whose scale is held at zero is absent
        return holding_scales(Objective(likelihood), phi, small.searched).project(phi)
    return small.searched.project(phi)


def _pairs(sides: list[tuple[Likelihood, Ints]]) -> tuple[Ints, Ints]:
    """Each row with itself, and many pairs that either model may correlate.

    Each side is a likelihood with its rows in a common order, in which the pairs are given.
    """
    groupings: dict[bytes, Ints] = {}
    for likelihood, rows in sides:
        cluster = likelihood.layout.cluster
        terms = likelihood.random.terms if likelihood.random else ()
        for codes in [cluster, *(term.codes(cluster) for term in terms if term.spans)]:
            groupings.setdefault(pd.factorize(codes[rows])[0].tobytes(), codes[rows])
    every = np.arange(len(sides[0][1]))
    sampled = [subsample.sampled_pairs(every, codes, _MOST_PAIRS) for codes in groupings.values()]
    a, b = (np.concatenate([every, *(pairs[side] for pairs in sampled)]) for side in (0, 1))
    kept = subsample.shuffled(len(a))[: 2 * _MOST_PAIRS]
    return a[kept], b[kept]


class _Match:
    """Given the larger model's φ, how far its layers are from the smaller model's.

    The entries are those of every row and of many pairs, each in a unit of its typical size.
    """

    def __init__(self, small: Fitted, large: Fitted, orders: Orders) -> None:
        sides = [
            (fitted.design.likelihood, likelihood_rows(fitted.design, order))
            for fitted, order in zip((small, large), orders, strict=True)
        ]
        smaller = small.design.likelihood
        a, b = _pairs(sides)
        paired, rows = sides["correlation" in random_parts(large.design.likelihood)]
        partner = partners(paired.layout.cluster[rows])

        def layers(side: int, a: Ints, b: Ints) -> Layers:
            likelihood, rows = sides[side]
            own_partner = rows[partner][np.argsort(rows)]
            return Layers(likelihood, smaller, Pairs(rows[a], rows[b], own_partner))

        null = _null_point(small)
        self._target = layers(0, a, b)(null)
        self._layers = layers(1, a, b)
        every = np.arange(len(partner))
        variances = layers(0, every, every)(null)[RESIDUAL]
        of_responses = np.sqrt(variances[a] * variances[b])
        units: dict[str, Floats | float] = {
            "mean": of_responses if smaller.link.identity else 1.0,
            "zero": 1.0,
            "variance": 1.0,
            "correlation": paired.layout.sizes.mean() ** -2,
        }
        names = dict.fromkeys([*self._target, *self._layers.names])
        self._units = {name: units.get(name, of_responses) for name in names}
        self._size = len(a) * len(names)

    def __call__(self, phi: Floats) -> Floats:
        try:
            layers = self._layers(phi)
        except SingularError:
            return np.full(self._size, _FAR)
        errors = np.concatenate(
            [
                (layers.get(name, 0.0) - self._target.get(name, 0.0)) / unit
                for name, unit in self._units.items()
            ]
        )
        return np.nan_to_num(errors, nan=_FAR, posinf=_FAR, neginf=-_FAR)


def _starts(small: Fitted, large: Fitted) -> list[Floats]:
    """The larger model's usual starts, and first the smaller one's own values where names agree."""
    design = large.design
    likelihood = design.likelihood
    usual = least_squares(likelihood)
    known = dict(zip(small.design.index, small.design.to_data @ _null_point(small), strict=True))
    theta = np.zeros(len(usual))
    for j, parameter in likelihood.parameters.items():
        theta[j] = parameter.start if parameter.off is None else parameter.off
    points = [design.to_working @ [known.get(key, theta[j]) for j, key in enumerate(design.index)]]
    points.append(usual)
    if structure := likelihood.covariance.structure:
        for psi in structure.starts()[::-2]:
            points.append(usual.copy())
            points[-1][design.blocks["structure"]] = psi
    return points


def _cancel(match: _Match, phi: Floats, places: list[int]) -> bool:
    """Whether parameters that each have an effect at φ can move together and have none."""
    steps = _STEP * np.eye(len(phi))[places]
    slopes = np.array([match(phi + step) - match(phi - step) for step in steps]) / (2 * _STEP)
    slopes = slopes[np.abs(slopes).max(1) > _EFFECT]
    if len(slopes) < 2:
        return False
    flattest = np.linalg.eigh(slopes @ slopes.T)[1][:, 0]
    return bool(np.abs(flattest @ slopes).max() < _EFFECT)


def _describe(large: Fitted, match: _Match, phi: Floats) -> Embedding:
    """Count the parameters that are on their limits, or have no effect, at the matching φ."""
    likelihood = large.design.likelihood
    free = large.searched.free
    here = match(phi)

    def matters(point: Floats) -> bool:
        return bool(np.abs(match(point) - here).max() > _EFFECT)

    edges = idle = 0
    inside = []
    for j in likelihood.blocks.places("structure")[free[likelihood.blocks["structure"]]]:
        unit = np.eye(len(phi))[j]
        limits = likelihood.parameters[j].limits
        reached = [np.isfinite(end) and not matters(phi + (end - phi[j]) * unit) for end in limits]
        edges += any(reached)
        idle += all(reached)
        if not any(reached):
            inside.append(int(j))
    # Where both a range and a nugget have no effect, one constraint removed the correlation.
    edges -= idle // 2
    if random := likelihood.random:
        block = likelihood.blocks["random"]
        zero = random.canonical(phi[block], 0.02)[1]
        edges += int((zero & random.pivots & free[block]).sum())
    unidentified = idle > 0 or (len(inside) > 1 and _cancel(match, phi, inside))
    return Embedding(int(edges), unidentified)


def embed(small: Fitted, large: Fitted, orders: Orders) -> Embedding | None:
    """Find the smaller model's covariance in the larger model; None if it is not there."""
    if judged_by_terms(small.design, large.design, orders):
        return Embedding(0, False)
    match = _Match(small, large, orders)
    subspace = large.searched
    likelihood = large.design.likelihood
    if likelihood.shared:
        subspace = subspace.also(same_effects(small, large, orders, _null_point(small)))
    moving = subspace.basis[np.union1d(likelihood.spread, likelihood.mixed_places)].any(0)
    basis = subspace.basis[:, moving]
    limits = boundary.limits(likelihood)[:, subspace.free][:, moving]

    def errors(u: Floats) -> Floats:
        return match(subspace.origin + basis @ u)

    with serial_blas(), np.errstate(all="ignore"):
        for start in _starts(small, large):
            u = np.clip(basis.T @ start, *limits)
            if len(u) and np.abs(errors(u)).max() > _MATCH:
                u = np.clip(basis.T @ boundary.lifted(likelihood, start), *limits)
                u = optimize.least_squares(errors, u, bounds=limits, **_STOPPING).x
            if np.abs(errors(u)).max() <= _MATCH:
                return _describe(large, match, subspace.origin + basis @ u)
    return None
