"""The likelihoods that a worker keeps, and their sums: φ goes out, and small arrays come back."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, NamedTuple, Self

import cloudpickle
import numpy as np
import pandas as pd
from scipy import linalg

from ..core.arrays import Floats, Ints, take_segments
from ..core.parameters import BLOCKS
from ..design.data.columns import Column
from ..design.design import Design
from ..design.language import names
from ..design.spec import Spec
from ..families.joining import Joint
from ..families.joining.base import Curvature
from ..families.joining.integration_plan import IntegrationPlan
from ..likelihood import restricted
from ..likelihood.likelihood import Evaluation, Likelihood, evaluating
from ..likelihood.pooled import Pooled, pooled, total_curvature, total_evaluation
from ..likelihood.shared import SharedTerms
from ..runtime.errors import SingularError, collecting
from ..structures.named import Named
from ..structures.random_terms import RandomTerms
from .census import Census
from .learning import States, design_with
from .table import Pieces, together
from .tallies import Tally, merged
from .workers import OnWorkers

# Arrays that a likelihood derives and keeps, for each byte that it is given.
_GROWTH = 1.3


class Recipe(NamedTuple):
    """All that a worker needs to make the design of a piece."""

    spec: Spec
    states: States
    sample: pd.DataFrame

    def design(self, piece: pd.DataFrame) -> Design:
        """The design of the piece's rows, followed by those of the sample that it lacks."""
        return design_with(self.spec, together(piece, self.sample), self.states)


class Coordinates(NamedTuple):
    """What all the pieces must share, so that their sums at one φ add up."""

    terms: list[tuple[str, str]]
    to_data: Floats
    effects: list[Floats]  # each random term's `to_data`
    structure: Named | None
    joint: Joint
    shared: SharedTerms | None

    @classmethod
    def of(cls, design: Design) -> Self:
        """The working coordinates of a design."""
        likelihood = design.likelihood
        effects = [term.to_data for term in design.encoder.random]
        common = (likelihood.covariance.structure, likelihood.joint, likelihood.shared)
        return cls(design.index.tolist(), design.to_data, effects, *common)

    def adopt(self, design: Design, likelihood: Likelihood) -> Likelihood:
        """Some clusters of another design of the same model, in these coordinates."""
        odd = set(design.index) ^ set(self.terms)
        if odd:
            raise ValueError(
                f"The {' term '.join(min(odd))} is coded differently in different shards. Compute "
                "it as a column of the frame first."
            )
        change = design.to_working @ self.to_data
        blocks = design.blocks
        by_part = {part: change[blocks[part], blocks[part]] for part in BLOCKS}
        by_term = [
            np.linalg.solve(term.to_data, common)
            for term, common in zip(design.encoder.random, self.effects, strict=True)
        ]
        model = likelihood.covariance
        layout = replace(model.layout, w=model.layout.w @ by_part["correlation"])
        if layout.loadings is not None:
            of_pairs = [term.part == "correlation" for term in design.encoder.random]
            loadings = layout.loadings @ linalg.block_diag(*compress(by_term, of_pairs))
            layout = replace(layout, loadings=loadings)
        exact = len(model.random.terms) if model.random else 0
        model = replace(
            model,
            layout=layout,
            z=by_part["variance"].T @ model.z,
            structure=self.structure,
            random=_changed(model.random, by_term[:exact]),
        )
        columns = {part: by_part[part].T @ x for part, x in likelihood.designs.items()}
        return replace(
            likelihood,
            x=columns["mean"],
            x_zero=columns.get("zero"),
            covariance=model,
            joint=self.joint,
            shared=self.shared,
            mixed=_changed(likelihood.mixed, by_term[exact:]),
        )


def _changed(random: RandomTerms | None, changes: list[Floats]) -> RandomTerms | None:
    """Random terms with other working columns, from a matrix for each."""
    if random is None:
        return None
    pairs = zip(random.terms, changes, strict=True)
    return RandomTerms(tuple(term._replace(values=by.T @ term.values) for term, by in pairs))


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
        plan = self.joint.plan(self.layout, self.y, self.known, self.keys)
        return plan and replace(plan, counted=self.copies)


@dataclass
class Shard:
    """The likelihoods of one worker's pieces, in the coordinates that all shards share."""

    pieces: list[Likelihood]
    rows: list[Ints]  # where in the table each piece's rows lie
    sums: Pooled  # the same clusters, with those that are alike pooled
    censuses: list[Census]  # of every piece, even one without a likelihood
    warnings: list[str]
    _views: dict[View, Pooled] = field(default_factory=dict)

    def viewed(self, view: View) -> Pooled:
        """The sums of a variation. The latest is kept, with the plans that it has made."""
        if view == View():
            return self.sums
        if (sums := self._views.get(view)) is None:
            sums = replace(self.sums, shards=list(map(view.of, self.sums.shards)))
            self._views = {view: sums}
        return sums

    def unpooled(self, view: View) -> Iterator[Likelihood]:
        """The pieces' real clusters. A likelihood with points is never pooled."""
        return iter(self.viewed(view).shards if view.points else self.pieces)

    def __sizeof__(self) -> int:
        """Dask moves what it does not need to disk, by this measure."""
        every = {id(piece): piece for piece in (*self.pieces, *self.sums.shards)}.values()
        return int(_GROWTH * sum(map(_bytes, every))) + sum(rows.nbytes for rows in self.rows)

    def __reduce__(self) -> tuple[Callable[[bytes], "Shard"], tuple[bytes]]:
        # Dask would give arrays back read-only, and the kernels are compiled for writable ones.
        state = (self.pieces, self.rows, self.sums, self.censuses, self.warnings)
        return _restored, (cloudpickle.dumps(state, protocol=4),)


def _restored(content: bytes) -> Shard:
    return Shard(*pickle.loads(content))


def _bytes(likelihood: Likelihood) -> int:
    model = likelihood.covariance
    members = [value for part in (likelihood, model, model.layout) for value in vars(part).values()]
    random = likelihood.random
    slots = (random.width + random.size) * likelihood.y.nbytes if random else 0
    return slots + sum(value.nbytes for value in members if isinstance(value, np.ndarray))


def _covariates(design: Design, rows: Ints) -> dict[str, Column]:
    usage = design.usage
    wanted = {*usage.covariates, *usage.weights, *usage.visits} - set(design.spec.cluster)
    return {name: design.scope.values[names.token(name)][rows] for name in sorted(wanted)}


def build(recipe: Recipe, common: Coordinates, pieces: Pieces) -> Shard:
    """The shard of some pieces. Each has a design of its own, with all of a design's checks."""
    likelihoods: list[Likelihood] = []
    rows: list[Ints] = []
    counts: list[Census] = []
    with collecting() as warnings:
        for piece in pieces:
            design = recipe.design(piece)
            census = Census.of_rows(design)
            starts = design.likelihood.layout.row_start
            # The later rows were added from the sample.
            clusters = np.flatnonzero(design.positions[starts[:-1]] < len(piece))
            if len(clusters):
                likelihood = common.adopt(design, design.likelihood.take(clusters))
                taken, _ = take_segments(starts, clusters)
                columns = _covariates(design, design.arrangement.rows[taken])
                census = census.with_likelihood(likelihood, bool(design.spec.censored), columns)
                likelihoods.append(likelihood)
                rows.append(piece.index.to_numpy()[design.positions[taken]])
            counts.append(census)
    pools = [pooled(piece) or Pooled([piece], [1]) for piece in likelihoods]
    weights = [weight for pool in pools for weight in pool.weights]
    sums = Pooled([member for pool in pools for member in pool.shards], weights)
    return Shard(likelihoods, rows, sums, counts, warnings)


def _signatures(likelihood: Likelihood) -> np.ndarray:
    assert likelihood.plan
    return likelihood.plan.signatures


def signatures(shard: Shard) -> Tally:
    """A tally of the clusters' hashes, which identical clusters share."""
    return merged(*(Tally.of(_signatures(piece)) for piece in shard.pieces))


def with_copies(shard: Shard, repeated: Tally) -> Shard:
    """The shard, told how many copies of each repeated cluster the whole table has."""
    pieces: list[Likelihood] = []
    hashes = pd.Index(repeated.values.astype(np.uint64))
    counts = np.append(repeated.counts, 1).astype(np.int64)  # the last is for any other hash
    for piece in shard.pieces:
        copies = counts[hashes.get_indexer(pd.Index(_signatures(piece)))]
        values = {entry.name: getattr(piece, entry.name) for entry in fields(piece)}
        pieces.append(_Counted(**values, copies=copies))
    return replace(shard, pieces=pieces, sums=Pooled(pieces, [1] * len(pieces)), _views={})


def _of_view[T](view: View, function: Callable[..., T], args: Any, shard: Shard) -> T:
    return function(shard.viewed(view), *args)


def _pass(sums: Pooled, phi: Floats, one_pass: restricted.Pass) -> list[Any] | None:
    """One of the passes that integrate columns out; None at a singular matrix."""
    with evaluating(), suppress(SingularError, np.linalg.LinAlgError):
        return restricted.adder(sums.shards, sums.weights, phi)(one_pass)
    return None


@dataclass(frozen=True)
class RemoteSums:
    """`Sums` of shards that are not empty. They are added in one order, whoever computed them."""

    shards: OnWorkers
    rows: int
    template: Likelihood  # for the places of the blocks
    view: View = View()  # noqa: RUF009

    def _each(self, function: Callable[..., object], *args: Any) -> tuple[list[Any], list[int]]:
        """The function of each shard's own sums, and the weights with which to add them."""
        results = self.shards.each(partial(_of_view, self.view, function, args))
        return results, [1] * len(results)

    def _add(self, phi: Floats, one_pass: restricted.Pass) -> list[Any]:
        terms, weights = self._each(_pass, phi, one_pass)
        if None in terms:
            raise SingularError("A covariance matrix is singular to working precision.")
        return restricted.total(terms, weights)

    def evaluate(self, phi: Floats, integrated: restricted.Integrated | None) -> Evaluation:
        if integrated:
            return restricted.evaluate(partial(self._add, phi), integrated, self.template)
        return total_evaluation(*self._each(Pooled.evaluate, phi, None))

    def curvature(self, phi: Floats) -> Curvature | None:
        return total_curvature(*self._each(Pooled.curvature, phi))

    def without_pair_terms(self) -> Self:
        return replace(self, view=self.view._replace(regress=False))

    def using(self, points: int) -> Self:
        """See `Likelihood.using`."""
        return replace(self, view=self.view._replace(points=points))
