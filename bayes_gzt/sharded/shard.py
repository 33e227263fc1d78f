"""The likelihoods that a worker keeps."""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import cloudpickle
import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints, take_segments
from ..design.data.columns import Column
from ..design.design import Design
from ..design.language import names
from ..families.joining import Joint
from ..families.joining.integration_plan import IntegrationPlan
from ..likelihood.likelihood import Likelihood
from ..likelihood.pooled import Pooled, pooled
from ..runtime.errors import collecting
from ..structures.named import Named
from ..structures.random_terms import RandomTerms
from .census import Census
from .learning import States, design_with
from .survey import Plan
from .table import Pieces, together
from .values import Tally, merged

# Arrays that a likelihood derives and keeps, for each byte that it is given.
_GROWTH = 1.3


class Recipe(NamedTuple):
    """All that a worker needs to make the design of a piece."""

    plan: Plan
    states: States
    witnesses: pd.DataFrame

    def design(self, piece: pd.DataFrame) -> Design:
        """Of the piece's rows, followed by those of the witnesses that it lacks."""
        return design_with(self.plan.spec, together(piece, self.witnesses), self.states)


class Coordinates(NamedTuple):
    """What all the pieces must share, so that their sums at one φ add up."""

    terms: list[tuple[str, str]]
    to_data: Floats
    effects: list[Floats]  # each random term's `to_data`
    structure: Named | None
    joint: Joint

    @classmethod
    def of(cls, design: Design) -> Self:
        """Those of a design."""
        likelihood, effects = design.likelihood, [term.to_data for term in design.encoder.random]
        shared = (likelihood.covariance.structure, likelihood.joint)
        return cls(design.index.tolist(), design.to_data, effects, *shared)

    def adopt(self, design: Design, likelihood: Likelihood) -> Likelihood:
        """Some clusters of another design of the same model, in these coordinates."""
        if odd := set(design.index) ^ set(self.terms):
            raise ValueError(
                f"The {' term '.join(min(odd))} is coded differently in different shards. Compute "
                "it as a column of the frame first."
            )
        blocks, model, change = (
            design.blocks,
            likelihood.covariance,
            design.to_working @ self.to_data,
        )
        mean, variance, pairs = (
            change[blocks[part], blocks[part]] for part in ("mean", "variance", "correlation")
        )
        each = zip(
            model.random.terms if model.random else (),
            design.encoder.random,
            self.effects,
            strict=True,
        )
        loadings = tuple(
            found._replace(values=np.linalg.solve(term.to_data, shared).T @ found.values)
            for found, term, shared in each
        )
        model = replace(
            model,
            layout=replace(model.layout, w=model.layout.w @ pairs),
            z=variance.T @ model.z,
            structure=self.structure,
            random=RandomTerms(loadings) if loadings else None,
        )
        return replace(likelihood, x=mean.T @ likelihood.x, covariance=model, joint=self.joint)


class View(NamedTuple):
    """A variation on the likelihood: see `without_pair_terms` and `using`."""

    regress: bool = True
    points: int = 0

    def of(self, likelihood: Likelihood) -> Likelihood:
        """The likelihood, so varied."""
        likelihood = likelihood if self.regress else likelihood.without_pair_terms()
        return likelihood.using(self.points) if self.points else likelihood


@dataclass(frozen=True)
class _Counted(Likelihood):
    """Clusters that are alike get more points, wherever in the table their copies lie."""

    copies: Ints | None = None

    @cached_property
    def plan(self) -> IntegrationPlan | None:
        assert self.keys is not None
        found = self.joint.plan(self.layout, self.y, self.known, self.keys)
        return found and replace(found, counted=self.copies)


@dataclass
class Shard:
    """Pieces in shared coordinates."""

    pieces: list[Likelihood]
    rows: list[Ints]  # where in the table each piece's rows lie
    sums: Pooled  # the same clusters, with those that are alike pooled
    census: Census
    warnings: list[str]
    _views: dict[View, Pooled] = field(default_factory=dict)

    def viewed(self, view: View) -> Pooled:
        """The sums of a variation. The latest is kept, with the plans that it has made."""
        if view == View():
            return self.sums
        if (found := self._views.get(view)) is None:
            found = replace(self.sums, shards=list(map(view.of, self.sums.shards)))
            self._views = {view: found}
        return found

    def each(self, view: View) -> Iterator[Likelihood]:
        """The real clusters. Only a likelihood that is never pooled has points."""
        return iter(self.viewed(view).shards if view.points else self.pieces)

    def __sizeof__(self) -> int:
        """Dask moves what it does not need to disk, by this measure."""
        every = {id(one): one for one in (*self.pieces, *self.sums.shards)}.values()
        return int(_GROWTH * sum(map(_bytes, every))) + sum(rows.nbytes for rows in self.rows)

    def __reduce__(self) -> tuple[Callable[[bytes], "Shard"], tuple[bytes]]:
        # Dask would give arrays back read-only, and the kernels are compiled for writable ones.
        state = (self.pieces, self.rows, self.sums, self.census, self.warnings)
        return _restored, (cloudpickle.dumps(state, protocol=4),)


def _restored(content: bytes) -> Shard:
    return Shard(*pickle.loads(content))


def _bytes(likelihood: Likelihood) -> int:
    model = likelihood.covariance
    own = [value for part in (likelihood, model, model.layout) for value in vars(part).values()]
    slots = (model.random.width + model.random.size) * likelihood.y.nbytes if model.random else 0
    return slots + sum(value.nbytes for value in own if isinstance(value, np.ndarray))


def _covariates(design: Design, rows: Ints) -> dict[str, Column]:
    usage = design.usage
    wanted = {*usage.covariates, *usage.weights, *usage.visits} - set(design.spec.cluster)
    return {name: design.scope.values[names.token(name)][rows] for name in sorted(wanted)}


def build(recipe: Recipe, shared: Coordinates, pieces: Pieces) -> Shard:
    """Each piece has a design of its own, with all of a design's checks."""
    likelihoods, rows, counts = list[Likelihood](), list[Ints](), list[Census]()
    with collecting() as warnings:
        for piece in pieces:
            design = recipe.design(piece)
            kept = design.selection.positions
            counts.append(Census.of_rows(recipe.plan, piece, kept[kept < len(piece)]))
            first_rows = design.positions[design.likelihood.layout.row_start[:-1]]
            if len(clusters := np.flatnonzero(first_rows < len(piece))):
                likelihoods.append(shared.adopt(design, design.likelihood.take(clusters)))
                own = take_segments(design.likelihood.layout.row_start, clusters)[0]
                rows.append(piece.index.to_numpy()[design.positions[own]])
                columns = _covariates(design, design.arrangement.rows[own])
                counts[-1] = counts[-1].with_likelihood(
                    likelihoods[-1], bool(design.spec.censored), columns
                )
    each = [pooled(one) or Pooled([one], [1]) for one in likelihoods]
    sums = Pooled([s for one in each for s in one.shards], [w for one in each for w in one.weights])
    return Shard(likelihoods, rows, sums, Census.total(counts), warnings)


def _signatures(likelihood: Likelihood) -> np.ndarray:
    assert likelihood.plan
    return likelihood.plan.signatures


def signatures(shard: Shard) -> Tally:
    """How many clusters of each content there are."""
    return merged(*(Tally.of(_signatures(piece)) for piece in shard.pieces))


def with_copies(shard: Shard, repeated: Tally) -> Shard:
    """The shard, told how often the whole table has each content that it has more than once."""
    pieces: list[Likelihood] = []
    for piece in shard.pieces:
        place = pd.Index(repeated.values.astype(np.uint64)).get_indexer(
            pd.Index(_signatures(piece))
        )
        own = {one.name: getattr(piece, one.name) for one in fields(piece)}
        pieces.append(_Counted(**own, copies=np.append(repeated.counts, 1)[place].astype(np.int64)))
    return replace(shard, pieces=pieces, sums=Pooled(pieces, [1] * len(pieces)), _views={})
