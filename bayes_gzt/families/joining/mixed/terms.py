"""The random terms that are integrated numerically, and the model given their effects."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ....core.arrays import Floats, Ints, owners, take_segments
from ....core.parameters import Block
from ....covariance.model import CovarianceModel
from ....covariance.precision import leaves
from ....covariance.precision.leaves import Leaves
from ....covariance.precision.nested import Tree
from ....structures.random_terms import RandomTerms
from ...base import Family
from ..base import Moments

type Designs = Mapping[Block, Floats]


class Given(NamedTuple):
    """A model without these random terms, in which their effects are known."""

    at: Moments
    designs: Designs
    # These pick from the parameters of `Joint.curvature`, which now include further columns.
    original: Floats  # (parameters, k), those that the model had
    along: Floats  # (parameters, c), the directions in which the effects were asked to move


@dataclass(frozen=True, eq=False)
class MixedTerms:
    """Each row has Q effects: those of its own group, in every column of every term."""

    random: RandomTerms
    model: CovarianceModel  # of the rows, given these effects
    separable: bool  # see `Family`

    @classmethod
    def of(cls, random: RandomTerms, model: CovarianceModel, family: Family) -> Self:
        """The terms of a model."""
        return cls(random, model, family.separable)

    @cached_property
    def parts(self) -> list[Block]:
        """The part that each of the Q effects adds to."""
        return [term.part for term in self.random.terms for _ in term.values]

    @cached_property
    def loadings(self) -> Floats:
        """(Q, N). Those of the correlation belong to pairs, and are in the layout."""
        return np.vstack([term.values for term in self.random.terms])

    @cached_property
    def by_row(self) -> bool:
        """Whether the units are rows."""
        correlated = self.model.layout.w.shape[1] or self.model.composite
        return self.separable and not correlated and "correlation" not in self.parts

    @cached_property
    def _nested(self) -> Leaves:
        arrange = leaves.nested_rows if self.by_row else leaves.whole_clusters
        return arrange(self.random, self.model.layout)

    @property
    def is_nested(self) -> bool:
        """Whether a tree serves: not if terms that span clusters are crossed, or meet an R."""
        if not self.random.spans:
            return True
        return self.by_row and all(term.copies == 1 for term in self._nested.terms.terms)

    @cached_property
    def leaves(self) -> Leaves:
        """The units, and the effects that each depends on."""
        if self.is_nested:
            return self._nested
        return leaves.crossed(self.random, self.model.layout, self.by_row)

    @property
    def tree(self) -> Tree | None:
        """Without one, the integral is by Laplace's method alone."""
        precision = self.leaves.precision
        return precision if isinstance(precision, Tree) else None

    @cached_property
    def slots(self) -> Ints:
        """(Q, N): which of its leaf's slots holds each effect of each row."""
        terms = self.leaves.terms
        places = zip(terms.terms, terms.places, strict=True)
        return self.leaves.slot[np.vstack([slots[term.group].T for term, (_, _, slots) in places])]

    @cached_property
    def leaf(self) -> Ints:
        """The leaf of each row."""
        of_unit = owners(self.leaves.start)[np.argsort(self.leaves.units)]
        return of_unit if self.by_row else of_unit[self.model.layout.cluster]

    def over_slots(self, matrices: Floats) -> Floats:
        """Matrices (..., slots, slots) of `RandomTerms`, in the order of a leaf's slots."""
        order = np.argsort(self.leaves.slot)
        return matrices[..., order[:, None], order]

    def root(self, values: Floats) -> Floats:
        """L among a leaf's slots, from the entries of each term's."""
        terms = self.leaves.terms
        return self.over_slots(terms.spread(terms.factors(values)))

    def entries_of(self, in_root: Floats) -> Floats:
        """From each leaf's gradient in that L to one (leaves, entries) in each term's entries."""
        slot = self.leaves.slot
        return self.leaves.terms.entries_of(in_root[:, slot[:, None], slot])

    def on_rows(self, effects: Floats) -> Floats:
        """Effects (leaves, slots, ...) as those (..., Q, N) of each row."""
        return np.moveaxis(effects[self.leaf, self.slots], (0, 1), (-2, -1))

    def draw(self, values: Floats, rng: np.random.Generator) -> Floats:
        """The effects (Q, N) of new groups."""
        drawn = []
        for term, factor in zip(self.random.terms, self.random.factors(values), strict=True):
            group = term.codes(self.model.layout.cluster)
            drawn.append((factor @ rng.standard_normal((len(factor), group.max() + 1)))[:, group])
        return np.vstack(drawn)

    def given(
        self,
        at: Moments,
        designs: Designs,
        effects: Floats,
        directions: Floats | None = None,
        clusters: Ints | None = None,
    ) -> Given:
        """The model of some `clusters`, which may repeat, given their rows' effects (Q, rows).

        Each of the `directions` (c, Q, rows) in which the effects could move becomes a column with
        a coefficient of zero, so that any joint gives its score and its information.
        """
        model = self.model
        rows: Ints | slice = slice(None)
        if clusters is not None:
            rows = take_segments(model.layout.row_start, clusters)[0]
            model = model.take(clusters)
        if "correlation" in self.parts:
            model = replace(model, layout=model.layout.unshared(), regress=True)
        moves = effects[None] if directions is None else np.vstack([effects[None], directions])
        shifts, columns, kept = {}, {}, {}
        for part in dict.fromkeys(self.parts):
            moved = self._in_part(part, moves, model, rows)
            shifts[part] = moved[0]
            (kept[part],) = moved[1:].any(1).nonzero()
            columns[part] = moved[1 + kept[part]]

        sizes = {part: len(design) for part, design in designs.items()}
        sizes |= {part: model.pieces.blocks.count(part) for part in _OF_COVARIANCE}
        sizes["family"] = len(at.own)
        extended = {
            part: np.vstack([design[:, rows], *([columns[part]] if part in columns else [])])
            for part, design in designs.items()
        }
        moments = _shifted(at, model, rows, shifts, columns)
        return Given(moments, extended, *_pickers(sizes, kept, len(moves) - 1))

    def _in_part(
        self, part: Block, effects: Floats, model: CovarianceModel, rows: Ints | slice
    ) -> Floats:
        """What effects (c, Q, rows) add to one part: shape (c, rows), or (c, pairs)."""
        own = np.flatnonzero(np.equal(self.parts, part))
        if part != "correlation":
            return np.asarray(np.einsum("cqn,qn->cn", effects[:, own], self.loadings[own][:, rows]))
        layout = model.layout
        assert layout.loadings is not None
        first_row = layout.row_start[owners(layout.pair_start)]
        return np.asarray(np.einsum("cqn,nq->cn", effects[:, own][..., first_row], layout.loadings))


_OF_COVARIANCE: tuple[Block, ...] = ("variance", "correlation", "structure", "random")


def _shifted(
    at: Moments, model: CovarianceModel, rows: Ints | slice, shifts: Designs, columns: Designs
) -> Moments:
    """The moments of some rows, with shifts of their predictors and further columns in Σ."""
    values = dict(at.covariance.values)
    if "variance" in shifts:
        z = np.vstack([model.z, columns["variance"]])
        model = replace(model, z=z, offset=model.offset + shifts["variance"])
        values["variance"] = np.append(values["variance"], np.zeros(len(columns["variance"])))
    if "correlation" in shifts:  # log R has no offset, so the shift is a column held at 1
        added = np.vstack([columns["correlation"], shifts["correlation"]])
        w = np.ascontiguousarray(np.hstack([model.layout.w, added.T]))
        model = replace(model, layout=replace(model.layout, w=w))
        values["correlation"] = np.concatenate([values["correlation"], np.eye(len(added))[-1]])
    eta = at.rows.predictor[rows] + shifts.get("mean", 0.0)
    return Moments(
        at.link.inverse(eta),
        model.at(values),
        at.own,
        eta,
        at.link,
        None if at.known is None else at.known[rows],
        zero=None if at.zero is None else at.zero[rows] + shifts.get("zero", 0.0),
    )


def _pickers(
    sizes: Mapping[Block, int], kept: Mapping[Block, Ints], count: int
) -> tuple[Floats, Floats]:
    """The last two fields of `Given`. Each part has a column for its `kept` directions."""
    k = sum(sizes.values())
    picks: list[int] = []
    done = 0
    for part, size in sizes.items():
        picks += range(done, done + size)
        done += size
        if part in kept:
            picks += [*(k + kept[part]), *([-1] if part == "correlation" else [])]
    picker = np.equal.outer(picks, np.arange(k + count)) * 1.0
    return picker[:, :k], picker[:, k:]
