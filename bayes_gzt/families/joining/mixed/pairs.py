"""What a mixed model implies for two rows of a new cluster, averaged over all the effects.

Terms of different parts are independent. So in each part the predictors of the two rows are a
normal pair, and R given the effects is independent of them all.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ....core.arrays import Floats, Ints
from ....core.parameters import Block
from ....covariance.covariance import Covariance
from ....covariance.model import CovarianceModel
from ....structures.random_terms import RandomTerms
from ...base import Family, RowParameters
from ...margin import Margin
from ...special import log_density
from ..base import Moments
from . import population, rules

# Gauss–Hermite points along each axis of the correlation's effects, by the number of those.
_POINTS = {1: 11, 2: 7, 3: 5}
_FEWEST_POINTS = 3
# The sd of the latent error that each link of a probability stands for.
_LINK_SDS = {"logit": np.pi / np.sqrt(3), "probit": 1.0, "cloglog": np.pi / np.sqrt(6)}
_DIFFERENCE = 1e-4
# The most points along a predictor. They serve an sd of 6 to four digits.
_MOST_POINTS = 160
# Mehler's series in ρ ends at a power this small, since its coefficients fall too; or at this term.
_LEAST_POWER = 1e-3
_MOST_TERMS = 500
# The normal scores that matter, and the effects at which a row's steps are listed, in sds.
_SCORE_REACH = 6.5
_EFFECT_REACH = 3.5
_MOST_VALUES = 4_000_000


class Node(NamedTuple):
    """R at one value of the correlation's effects."""

    weight: float
    between: Callable[[Ints, Ints], Floats]  # its entries, at rows of one cluster


def covariances_at_nodes(model: CovarianceModel, at: Moments) -> Iterator[tuple[float, Covariance]]:
    """The weight and R at each node of a rule over the correlation's effects, if it has any."""
    assert at.mixed
    random = at.mixed.terms.random
    values = at.covariance.values
    of_terms = zip(random.terms, random.factors(at.mixed.values), strict=True)
    roots = [root for term, root in of_terms if term.part == "correlation"]
    if not roots:
        yield 1.0, model.at(values)
        return
    root = linalg.block_diag(*roots)
    layout = model.layout
    assert layout.loadings is not None
    wider = replace(layout, w=np.hstack([layout.w, layout.loadings]))
    model = replace(model, layout=wider, regress=True)
    nodes, log_weights = rules.rule(len(root), _POINTS.get(len(root), _FEWEST_POINTS))
    weights = special.softmax(log_weights - (nodes**2).sum(0) / 2)
    for weight, effects in zip(weights, (root @ nodes).T, strict=True):
        alpha = np.append(values["correlation"], effects)
        yield float(weight), model.at({**values, "correlation": alpha})


def score_slopes(
    family: Family, rows: RowParameters, sds: dict[Block, Floats]
) -> dict[Block, Floats]:
    """How far one unit of the mean's predictor, and of the zeros', moves each row's normal score.

    That is 1 over the sd of a residual on the scale of the link. Binary and ordinal rows have the
    sd of the link's own distribution. For others it is the slope of the response's mean over its
    sd, as in the delta method, averaged over effects with these `sds`.
    """
    parts: list[Block] = [part for part in ("mean", "zero") if part in rows.predictors]

    def slopes(moved: RowParameters) -> Floats:
        def mean_at(part: Block, shift: float) -> Floats:
            return family.mean(moved.having(part, moved.predictors[part] + shift))

        changes = [mean_at(part, _DIFFERENCE) - mean_at(part, -_DIFFERENCE) for part in parts]
        variance = family.mean_and_variance(moved)[1]
        return np.where(variance <= 0, 0.0, changes / (2 * _DIFFERENCE * np.sqrt(variance)))

    by_part = dict(zip(parts, population.average(slopes, rows, sds), strict=True))
    if family.discrete and rows.link.name in _LINK_SDS:
        by_threshold = np.equal(family.support(rows)[1], 1) | bool(family.labels)
        scale = np.exp(rows.log_dispersion + sds.get("variance", 0.0) ** 2) if family.labels else 1
        of_link = 1 / (_LINK_SDS[rows.link.name] * scale)
        by_part["mean"] = np.where(by_threshold, of_link, by_part["mean"])
    return by_part


def _hermite(x: Floats, first: Floats, count: int) -> Iterator[Floats]:
    """`first` times each of the orthonormal Hermite polynomials at x, from the constant on."""
    before, term = 0 * first, first
    for degree in range(count):
        yield term
        before, term = term, (x * term - np.sqrt(degree) * before) / np.sqrt(degree + 1)


def _in_scores(family: Margin, rows: RowParameters, count: int) -> Floats:
    """Each response's coefficients (count, N) in polynomials of its score, over its sd."""
    reach = np.full(len(rows.predictor), _SCORE_REACH)
    values, cuts = family.steps(rows, -reach, reach)
    chances = np.diff(special.ndtr(cuts), axis=0, prepend=0, append=1)
    variance = (chances * (values - (chances * values).sum(0)) ** 2).sum(0)
    cuts = np.clip(cuts, -30, 30)
    jumps = np.diff(values, axis=0) * np.exp(log_density(cuts))
    sums = np.array([term.sum(0) for term in _hermite(cuts, jumps, count)])
    degrees = np.arange(1, count + 1)[:, None]
    return np.asarray(sums / np.sqrt(degrees * (variance + np.finfo(float).tiny)))


def _expansion(
    family: Margin,
    rows: RowParameters,
    sds: dict[Block, Floats],
    points: list[int],
    count: int,
) -> Floats:
    """Each response in Hermite polynomials of its score and effects: (1 + count, *points, N)."""
    axes = [special.roots_hermitenorm(size) for size in points]
    grids = np.meshgrid(*(x for x, _ in axes), indexing="ij")
    shape = (*points, len(rows.predictor))

    def at_nodes(reach: float) -> RowParameters:
        moved = rows.take(np.broadcast_to(np.arange(shape[-1]), shape))
        for (part, sd), x in zip(sds.items(), grids, strict=True):
            shift = np.multiply.outer(x.clip(-reach, reach), sd)
            moved = moved.having(part, moved.predictors[part] + shift.ravel())
        return moved

    mean, variance = family.mean_and_variance(at_nodes(np.inf))
    values = mean[None]
    if count:
        shares = _in_scores(family, at_nodes(_EFFECT_REACH), count)
        values = np.vstack([mean, np.sqrt(variance) * shares])
    values = values.reshape(1 + count, *shape)
    for axis, (x, weights) in enumerate(axes, 1):
        transform = np.array(list(_hermite(x, weights / weights.sum(), len(x))))
        values = np.moveaxis(np.tensordot(transform, values, (1, axis)), 0, axis)
    return values


class Pairs:
    """The rows of `at` in pairs. `nodes` give R, unless the layout of `at` has it."""

    def __init__(self, family: Family, at: Moments, nodes: list[Node] | None = None) -> None:
        assert at.mixed
        self._family = family
        self._at = at
        self._mixed = at.mixed
        self._sds = population.predictor_sds(at)
        self._nodes = nodes or [
            Node(weight, covariance.between)
            for weight, covariance in covariances_at_nodes(at.mixed.terms.model, at)
        ]

    def _shared(self, part: Block, a: Ints, b: Ints) -> Floats:
        """The covariance of what the effects add to one predictor of rows a and b."""
        random = self._mixed.terms.random
        total = np.zeros(len(a))
        for term, (_, place, _) in zip(random.terms, random.places, strict=True):
            if term.part == part:
                total += RandomTerms((term,)).entries(self._mixed.values[place], a, b)
        return total

    def _rho(self, a: Ints, b: Ints) -> Floats:
        return np.asarray(sum(weight * between(a, b) for weight, between in self._nodes))

    def scale(self, a: Ints, b: Ints, df: float) -> Floats:
        """For responses that are a mean plus an error: their covariance, times 1 − 2/df."""
        at = self._at
        shared = partial(self._shared, "variance")
        log_variance = at.covariance.log_variance
        spread = (shared(a, a) + shared(b, b) + 2 * shared(a, b)) / 8
        entries = self._rho(a, b) * np.exp((log_variance[a] + log_variance[b]) / 2 + spread)
        if exact := at.covariance.pieces.random:
            entries += exact.entries(at.covariance.values["random"], a, b)
        of_means = self._shared("mean", a, b)
        if not at.link.identity:
            means = at.mean * np.exp(self._sds.get("mean", 0.0) ** 2 / 2)
            of_means = means[a] * means[b] * np.expm1(of_means)
        return np.asarray(entries + max(1 - 2 / df, 0) * of_means)

    def latent(self, a: Ints, b: Ints) -> Floats:
        """The correlation of two latent variables, each a normal score plus the row's effects."""
        used, place = np.unique(np.append(a, b), return_inverse=True)
        first, second = place.reshape(2, -1)
        sds = {part: sd[used] for part, sd in self._sds.items()}
        covariance = self._rho(a, b)
        variance = np.ones(len(used))
        if sds.keys() - {"variance"}:
            for part, slope in score_slopes(self._family, self._at.rows.take(used), sds).items():
                covariance += slope[first] * slope[second] * self._shared(part, a, b)
                variance += (slope * sds.get(part, 0.0)) ** 2
        return np.asarray(covariance / np.sqrt(variance[first] * variance[second]))

    def _terms_in_rho(self, a: Ints, b: Ints) -> int:
        """How many powers of R Mehler's series needs."""
        sizes = [np.abs(between(a, b)).max() for _, between in self._nodes]
        powers = np.power.outer(sizes, np.arange(1, _MOST_TERMS + 1))
        weights = np.array([node.weight for node in self._nodes])
        return int((weights @ powers > _LEAST_POWER).sum()) + any(sizes)

    def observed(self, a: Ints, b: Ints) -> Floats:
        """The correlation of the responses, by Mehler's series in the score and in each part."""
        known = self._at.rows.known
        (usable,) = np.nonzero(~np.isnan(known[a] + known[b]))  # a missed row may lack its trials
        correlations = np.full(len(a), np.nan)
        if not len(usable):
            return correlations
        count = self._terms_in_rho(a, b)
        largest = [sd.max() for sd in self._sds.values()]
        points = [min(int(8 + 3 * sd + 4 * sd**2), _MOST_POINTS) for sd in largest]
        # The steps of a row take as much room as this many terms.
        size = int(np.prod(points)) * (max(count, 100) if count else 1)
        pieces = min(1 + len(usable) * size // _MOST_VALUES, len(usable))
        for piece in np.array_split(usable, pieces):
            correlations[piece] = self._series(a[piece], b[piece], points, count)
        return correlations

    def _series(self, a: Ints, b: Ints, points: list[int], count: int) -> Floats:
        assert isinstance(self._family, Margin)
        rows = self._at.rows
        ends = np.append(a, b)
        contents = np.column_stack([*rows.predictors.values(), *self._sds.values(), rows.known])
        _, distinct, place = np.unique(contents[ends], True, True, axis=0)
        rows = rows.take(ends[distinct])
        sds = {part: sd[ends[distinct]] for part, sd in self._sds.items()}
        first, second = place.reshape(2, -1)
        expansion = _expansion(self._family, rows, sds, points, count)
        expansion[(0,) * (1 + len(points))] = 0  # the mean
        degrees = np.arange(1 + count)[:, None]
        powers = sum(weight * between(a, b) ** degrees for weight, between in self._nodes)
        total = np.einsum(
            "n...p,n...p,np->...p", expansion[..., first], expansion[..., second], powers
        )
        for (part, sd), size in zip(sds.items(), points, strict=True):
            product = np.maximum(sd[first] * sd[second], np.finfo(float).tiny)
            powers = (self._shared(part, a, b) / product) ** np.arange(size)[:, None]
            total = np.einsum("n...p,np->...p", total, powers)
        if sds:
            variance = population.mean_and_variance(self._family, rows, sds)[1]
        else:
            variance = self._family.mean_and_variance(rows)[1]
        return np.asarray(total / np.sqrt(variance[first] * variance[second]))
