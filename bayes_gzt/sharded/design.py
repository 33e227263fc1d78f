"""The design of a Dask frame: a small sample of its clusters, and its shards on the workers."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from ..design.design import Design
from ..design.spec import Spec
from ..estimation.objective import Objective
from ..estimation.shards import Counts, Lone, Shards, shards_of
from ..families.joining.mixed.joint import Mixed
from ..families.joining.mixed.terms import MixedTerms
from ..likelihood.likelihood import Likelihood, evaluating
from ..runtime.errors import silenced
from .census import Census
from .learning import States, design_with
from .shard import Recipe, RemoteSums, Shard, View
from .table import Table


class WorkerData(NamedTuple):
    """What lies on the workers."""

    table: Table
    recipe: Recipe
    sums: RemoteSums


class TableFacts(NamedTuple):
    """What is known of the whole table, even after a fit has been saved."""

    states: States
    census: Census
    covering: pd.DataFrame  # the covering sample, which any design of the model must include


def _standing_for(rows: int, sample: Design) -> Likelihood:
    """The sample's likelihood, with the points that a model of so many rows has in memory."""
    likelihood = sample.likelihood
    own = likelihood.mixed_terms
    if not (isinstance(likelihood.joint, Mixed) and own):
        return likelihood

    class OfTable(Mixed):
        """It weighs a rule by the work that the whole table takes."""

        def work(self, terms: MixedTerms, points: int) -> float:
            times = rows / len(terms.leaf) if terms is own else 1
            return times * super().work(terms, points)

    joint = OfTable.suited(likelihood.joint.inner, own, None)
    return likelihood.joined_by(joint.using(sample.spec.points or joint.points))


class ShardedDesign(Design):
    """Its sample gives names, coordinates and starting values. Sums come from `shards_of`."""

    def __init__(self, sample: Design, facts: TableFacts, live: WorkerData | None = None) -> None:
        vars(self).update(vars(sample))
        self.facts = facts
        self.live = live
        census = facts.census
        self.likelihood = _standing_for(census.n_obs, sample)
        lacking = [name for name in self.usage.columns if name in census.missing]
        self.selection = sample.selection._replace(
            missing={name: census.missing[name] for name in lacking},
            lost_clusters=census.lost_clusters,
            lost_responses=census.lost_responses,
        )

    def needing_rows(self, what: str) -> WorkerData:
        """What lies on the workers. For a saved result, an error that says `what` needs it."""
        if self.live is None:
            raise ValueError(
                f"{what} needs the rows, which a result saved from Dask does not hold. Make the "
                "model from the Dask frame again, and fit it with start=saved.coef."
            )
        return self.live

    def using(self, points: int) -> "ShardedDesign":
        live = self.needing_rows("Integration")
        finer = live._replace(sums=live.sums.using(points))
        return ShardedDesign(super().using(points), self.facts, finer)

    def __reduce__(self) -> tuple[Callable[..., Design], Any]:
        return detached_design, (self.spec, self.data, self.facts)


def detached_design(spec: Spec, sample: pd.DataFrame, facts: TableFacts) -> ShardedDesign:
    """The design on some clusters, without the workers, and without repeating its warnings."""
    with silenced():
        return ShardedDesign(design_with(spec, sample, facts.states), facts)


def _combined[T](
    combine: Callable[[T, T], T], function: Callable[..., T], args: Any, view: View, shard: Shard
) -> T:
    with evaluating():
        return functools.reduce(combine, (function(piece, *args) for piece in shard.unpooled(view)))


def _first(function: Callable[..., Lone | None], args: Any, shard: Shard) -> Lone | None:
    for piece, rows in zip(shard.pieces, shard.rows, strict=True):
        if lone := function(piece, *args):
            return lone._replace(row=int(rows[lone.row]))
    return None


class _WorkerShards(Shards):
    """Each method takes at most one round trip. Rows are named by their places in the frame."""

    in_memory = False
    design: ShardedDesign

    def __init__(self, design: ShardedDesign, what: str = "This") -> None:
        super().__init__(design)
        self._census = design.facts.census
        self._what = what
        self.n_obs = self._census.n_obs
        self.n_clusters = self._census.n_clusters

    @property
    def _sums(self) -> RemoteSums:
        return self.design.needing_rows(self._what).sums

    @property
    def points(self) -> int:
        likelihood = self.design.likelihood
        return likelihood.joint.points if self._census.integrated or likelihood.mixed else 0

    def counts(self) -> Counts:
        census = self._census
        dropped = census.rows - census.kept
        censored = (census.censored_left, census.censored_right)
        return Counts(dropped, census.kept - census.n_obs, census.sizes, census.weights, censored)

    def objective(self, reml: bool = False) -> Objective:
        return Objective(self.design.likelihood, reml, None, self._sums)

    def quick_sums(self, points: int = 0) -> RemoteSums:
        return self._sums.using(points) if points else self._sums

    def reduce[T](self, combine: Callable[[T, T], T], function: Callable[..., T], *args: Any) -> T:
        task = partial(_combined, combine, function, args, self._sums.view)
        return functools.reduce(combine, self._sums.shards.each(task))

    def first(self, function: Callable[..., Lone | None], *args: Any) -> Lone | None:
        return next(filter(None, self._sums.shards.each(partial(_first, function, args))), None)

    def detect[T](self, search: Callable[[Shards], T | None]) -> T | None:
        return search(Shards(self.design)) and search(self)

    def row_name(self, row: int) -> str:
        return f"row {row}"

    def cluster_name(self, row: int) -> str:
        return f"that of row {row}"


shards_of.register(ShardedDesign, _WorkerShards)
