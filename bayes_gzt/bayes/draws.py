"""Labelled draws of random effects, and of the means and responses of any rows."""

from typing import Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..core.arrays import Floats, Ints, ranks
from ..design.data.columns import as_frame, sortable
from ..design.design import Design
from ..design.language import names
from ..design.parts.random_terms import RandomDesign
from ..design.selection.rows import cluster_codes, complete, scope_of
from ..families.margin import Margin
from ..inference.effects import Groups
from ..inference.groups import uses_clusters
from ..inference.known_groups import exact_count
from ..inference.prediction import Targets, arranged, has_effects
from ..inference.simulation import Seed
from ..likelihood.likelihood import Likelihood, evaluating
from ..runtime.errors import choose
from . import labels
from .sampled import Sampled

type Kind = Literal["mean", "response"]

KINDS: tuple[Kind, ...] = get_args(Kind.__value__)

# The most numbers in one array, which then takes 4 GB.
_MOST_VALUES = 500_000_000


def _labelled(sampled: Sampled, values: Floats, dimension: str, name: str) -> xr.DataArray:
    """Values (draws, n), chain after chain."""
    chains, draws = sampled.draws.theta.shape[:2]
    coordinates = {"chain": np.arange(chains), "draw": np.arange(draws)}
    dimensions = ("chain", "draw", dimension)
    return xr.DataArray(values.reshape(chains, draws, -1), coordinates, dimensions, name)


def of_effects(sampled: Sampled) -> xr.DataArray:
    """See `Posterior.effect_draws`."""
    index = Groups(sampled.design).index
    array = _labelled(sampled, sampled.effect_draws.effects.copy(), "effect", "effect_draws")
    return array.assign_coords(xr.Coordinates.from_pandas_multiindex(index, "effect"))


def _has(frame: pd.DataFrame, columns: list[str] | tuple[str, ...]) -> bool:
    return all(name in frame.columns or name in frame.index.names for name in columns)


def _or_alone(codes: Ints) -> Ints:
    """Codes from zero, with one of its own for each row that has −1."""
    return ranks(np.where(codes < 0, codes.max() + 1 + np.arange(len(codes)), codes))


def _group_codes(design: Design, term: RandomDesign, frame: pd.DataFrame) -> Ints:
    """The group of each row. Without a label, a row is in a group of its own."""
    columns = names.columns_in(" ".join(term.formula.group))
    codes = np.full(len(frame), -1)
    if _has(frame, columns):
        scope = scope_of(frame, columns, design.usage.exact)
        labelled = np.flatnonzero(complete(scope, columns))
        if len(labelled):
            codes[labelled] = ranks(*map(sortable, term.levels(scope.take(labelled))))
    return _or_alone(codes)


def _cluster_codes(design: Design, frame: pd.DataFrame) -> Ints:
    """Likewise the cluster."""
    cluster = design.spec.cluster
    if not _has(frame, cluster):
        return np.arange(len(frame))
    return _or_alone(cluster_codes(scope_of(frame, cluster, design.usage.exact), cluster))


def _in_clusters(design: Design, frame: pd.DataFrame) -> tuple[Likelihood, Ints]:
    """The rows that have a place in their cluster's matrix, and where they are in the frame."""
    usage = design.usage
    placing = [*usage.covariates, *design.spec.cluster, *usage.visits]
    sizes = [name for name in usage.sizes if _has(frame, [name])]
    scope = scope_of(frame, [*placing, *sizes], usage.exact)._replace(orders=design.spec.orders)
    if not (placed := complete(scope, placing)).all():
        raise ValueError(
            f"new has a missing value at {scope.locate(int(placed.argmin()))}, so that row has no "
            "place among the correlated responses of its cluster. Fill it in, or remove the row."
        )
    codes = cluster_codes(scope, design.spec.cluster)

    def name(row: int) -> str:
        return f"of {scope.locate(row)}"

    arrangement, rows = arranged(design, scope, codes, np.arange(scope.size), placed, name)
    return rows, arrangement.rows


class _Rows:
    """Rows whose effects and responses are drawn together, in the order of their likelihood."""

    def __init__(
        self, sampled: Sampled, targets: Targets, rows: Likelihood, order: Ints, population: bool
    ) -> None:
        """`order` is the place of each of `rows` among the complete targets."""
        design = sampled.design
        frame = targets.complete_rows.iloc[order]
        self._sampled = sampled
        self._rows = rows
        self._population = population
        self._groups = [_group_codes(design, term, frame) for term in design.encoder.random]
        self._cluster = _cluster_codes(design, frame)
        self._places: Ints | None = None
        self._fitted_cluster = np.full(len(order), -1)
        if seen := targets.seen:
            groups = Groups(design)
            self._places = groups.places(seen.members[:, order])
            self._to_working = groups.to_working
            of_clusters = np.full(self._cluster.max() + 1, -1)
            np.maximum.at(of_clusters, self._cluster, seen.cluster[order])
            self._fitted_cluster = of_clusters[self._cluster]

    def _mixing(self, number: int, own: Floats, rng: np.random.Generator) -> Floats:
        """What makes each row's Gaussian error a t error."""
        if self._rows.family.separable:
            return np.ones(len(self._cluster))
        clusters = int(self._cluster.max()) + 1
        mixing = self._rows.radial.mixing(own, rng, (1, clusters))[0, self._cluster]
        if self._places is None:
            return mixing
        fitted = self._sampled.effect_draws.mixing[number, self._fitted_cluster]
        return np.where(self._fitted_cluster >= 0, fitted, mixing)

    def _effects(self, number: int, mixing: Floats, rng: np.random.Generator) -> Floats:
        """The working effects (Q, rows) at one draw."""
        random = self._rows.random
        if random is None:
            return np.empty((0, len(mixing)))
        factors = random.factors(self._sampled.working[number, self._rows.blocks["random"]])
        pairs = zip(factors, self._groups, strict=True)
        effects = np.vstack(
            [(f @ rng.standard_normal((len(f), g.max() + 1)))[:, g] for f, g in pairs]
        )
        effects *= self._population
        effects[: exact_count(self._rows)] *= mixing
        if self._places is None:
            return effects
        known = self._to_working @ self._sampled.effect_draws.effects[number, self._places]
        return np.where(self._places >= 0, known, effects)

    def __call__(self, number: int, kind: Kind, rng: np.random.Generator) -> Floats:
        """The means or the responses at one draw."""
        rows = self._rows
        at = rows.moments(self._sampled.working[number])
        mixing = self._mixing(number, at.own, rng)
        exact, others = np.split(self._effects(number, mixing, rng), [exact_count(rows)])
        if terms := rows.mixed_terms:
            at = terms.given(at, {}, others).at
        values = rows.family.mean(at.rows)
        if random := rows.covariance.random:
            values = values + (np.vstack([term.values for term in random.terms]) * exact).sum(0)
        if kind == "mean":
            return values
        z = rng.standard_normal(len(values))
        if rows.layout.sizes.max() > 1:
            z = at.covariance.colour(z[None], quickly=rows.layout.places is None)[0]
        if isinstance(rows.family, Margin):
            return rows.family.quantile(z, at.rows)
        return np.asarray(values + mixing * z / at.covariance.inverse_sd)


def _check_size(sampled: Sampled, rows: int) -> None:
    count = len(sampled.working)
    if count * rows > _MOST_VALUES:
        raise ValueError(
            f"{count:,} draws of {rows:,} rows would need {8 * count * rows / 1e9:.2g} GB of "
            f"memory. Pass at most {_MOST_VALUES // count:,} rows as new, or use predict() for "
            "their summaries."
        )


def _arranged(
    design: Design, targets: Targets, kind: Kind, fitted: bool
) -> tuple[Likelihood, Ints]:
    """The targets as a likelihood, and the place of each of its rows among them."""
    frame = targets.complete_rows
    if fitted:
        return design.likelihood, ranks(design.positions)
    if kind == "response" and uses_clusters(design.likelihood) and _has(frame, design.spec.cluster):
        return _in_clusters(design, frame)
    return targets.alone, np.arange(len(frame))


def of_rows(
    sampled: Sampled, new: object, kind: Kind, effects: bool, population: bool, seed: Seed
) -> xr.DataArray:
    """See `Posterior.draws`."""
    design = sampled.design
    kind = choose("kind", kind, KINDS)
    keeps = has_effects(design, effects, None, "given=data to predict()")
    frame = design.data.iloc[np.sort(design.positions)] if new is None else as_frame(new, "new")
    _check_size(sampled, len(frame))
    targets = Targets(
        design, frame, None, kind == "mean", "anywhere" if keeps else None, population
    )
    targets.warn_of_weights()
    values = np.full((len(sampled.working), len(frame)), np.nan)
    rng = np.random.default_rng(seed)
    with evaluating():
        if len(targets.positions) and kind == "mean" and not keeps:
            for draw, phi in zip(values, sampled.working, strict=True):
                draw[targets.positions] = targets.forecast.at(phi).mean()
        elif len(targets.positions):
            likelihood, order = _arranged(design, targets, kind, new is None)
            rows = _Rows(sampled, targets, likelihood, order, population)
            for number, draw in enumerate(values):
                draw[targets.positions[order]] = rows(number, kind, rng)

    row: ArrayLike = np.arange(len(frame))
    if new is None:
        row = labels.coordinates(design)["row"]
    elif frame.index.is_unique and frame.index.nlevels == 1:
        row = frame.index.to_numpy()
    array = _labelled(sampled, values, "row", labels.response_name(design)).assign_coords(row=row)
    return array.assign_attrs({"groups": targets.heading} if targets.heading else {})
