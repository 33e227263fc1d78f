"""The pieces of a covariance put together, and the choice of a route for them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from ..core.arrays import Floats, Ints, take_segments
from ..core.layout import Layout
from ..core.parameters import Block, Blocks, Values
from ..structures.base import CorrelationModel
from ..structures.named import Named
from ..structures.pair_regression import PairRegression
from ..structures.random_terms import RandomTerms
from .covariance import Covariance, Pieces
from .crossed import Crossed
from .fused import Fused
from .precision.leaves import Leaves, crossed
from .series import Series


@dataclass(frozen=True)
class CovarianceModel:
    """Σ = Z B Z' + D R D as a function of the parameters, on rows in the layout's order."""

    layout: Layout
    z: Floats  # (q, N), the columns of the variance formula
    offset: Floats  # (N,), the known part of log σ²
    structure: Named | None = None
    random: RandomTerms | None = None
    # False takes α to be zero, which spares the transform while a simpler model is fitted.
    regress: bool = True

    @property
    def _correlation(self) -> CorrelationModel | None:
        terms = self.layout.w.shape[1]
        return PairRegression(terms, self.structure) if terms and self.regress else self.structure

    @cached_property
    def sizes(self) -> dict[Block, int]:
        """The blocks of parameters."""
        sizes: dict[Block, int] = {"variance": len(self.z), "correlation": self.layout.w.shape[1]}
        sizes |= self.structure.sizes if self.structure else {}
        return sizes | ({"random": self.random.size} if self.random else {})

    @cached_property
    def pieces(self) -> Pieces:
        """What each evaluation needs."""
        blocks = Blocks.of(self.sizes)
        return Pieces(self.layout, self.z, self.offset, self._correlation, self.random, blocks)

    @property
    def composite(self) -> bool:
        """Whether there is a structure or a random term."""
        return bool(self.structure or self.random)

    @property
    def by_row(self) -> bool:
        """Whether two rows' correlation is more than that of their stored pair."""
        return bool(self.random) or self.layout.places is not None

    @property
    def spans(self) -> bool:
        """Whether some random term correlates rows of different clusters."""
        return bool(self.random and self.random.spans)

    @cached_property
    def _leaves(self) -> Leaves:
        assert self.random
        return crossed(self.random, self.layout, by_row=self._correlation is None)

    def at(self, values: Values) -> Covariance:
        """Σ at some parameters."""
        if self.spans:
            return Crossed(self.pieces, values, self._leaves)
        if self.layout.places is not None:
            return Series(self.pieces, values)
        return (Covariance if self.composite or not self.regress else Fused)(self.pieces, values)

    def take(self, clusters: Ints) -> Self:
        """The model of some clusters, given in ascending order; repeats count."""
        rows = take_segments(self.layout.row_start, clusters)[0]
        return replace(
            self,
            layout=self.layout.take(clusters),
            z=self.z[:, rows],
            offset=self.offset[rows],
            random=self.random.take(rows) if self.random else None,
        )
