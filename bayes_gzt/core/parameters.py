"""A parameter vector of named blocks. Only this file knows their order."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Literal, NamedTuple, Self, get_args

import numpy as np

from .arrays import Floats, Ints

type Block = Literal[
    "mean", "zero", "variance", "correlation", "structure", "random", "family", "scale"
]
type Values = Mapping[Block, Floats]

BLOCKS: tuple[Block, ...] = get_args(Block.__value__)


class Parameter(NamedTuple):
    """One parameter of a structure or a family, on a scale where a step of 1 is a large one."""

    term: str
    start: float = 0.0
    # The search stops here: beyond them the model is its limiting case for every purpose.
    limits: tuple[float, float] = (-np.inf, np.inf)
    # What each of the limits means, in words.
    meanings: tuple[str, str] = ("", "")
    # The value that gives a simpler model, if there is one.
    off: float | None = None
    # The mean and sd of the default normal prior.
    prior: tuple[float, float] = (0.0, 1.0)
    # Outside this there is no model.
    support: tuple[float, float] = (-np.inf, np.inf)

    def meaning(self, value: float) -> str:
        """What it means to have stopped at the limit nearest to `value`."""
        return self.meanings[int(np.argmin(np.abs(np.subtract(self.limits, value))))]


@dataclass(frozen=True)
class Blocks:
    """The size of each block, in order. A block that a model lacks has size zero."""

    sizes: tuple[int, ...]

    @classmethod
    def of(cls, sizes: Mapping[Block, int]) -> Self:
        """The blocks with these sizes."""
        return cls(tuple(int(sizes.get(name, 0)) for name in BLOCKS))

    @cached_property
    def _slices(self) -> dict[Block, slice]:
        ends = [0, *accumulate(self.sizes)]
        return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(BLOCKS)}

    @cached_property
    def size(self) -> int:
        """The length of the vector."""
        return sum(self.sizes)

    def __getitem__(self, name: Block) -> slice:
        return self._slices[name]

    def __iter__(self) -> Iterator[Block]:
        """The blocks that are not empty."""
        return (name for name, size in zip(BLOCKS, self.sizes, strict=True) if size)

    def count(self, name: Block) -> int:
        """The size of a block."""
        return self.sizes[BLOCKS.index(name)]

    def places(self, *names: Block) -> Ints:
        """The positions of some blocks, in the order in which they are named."""
        every = range(self.size)
        return np.array([j for name in names for j in every[self._slices[name]]], np.int64)

    def besides(self, *names: Block) -> Ints:
        """The positions of all the other blocks."""
        return self.places(*(name for name in self if name not in names))

    def split(self, vector: Floats) -> dict[Block, Floats]:
        """Views of every block, along the last axis."""
        return {name: vector[..., place] for name, place in self._slices.items()}

    def join(self, values: Mapping[Block, Floats | float], fill: float = 0.0) -> Floats:
        """Blocks put together along the last axis, with `fill` for those not given."""
        leading = max([(), *[getattr(value, "shape", ())[:-1] for value in values.values()]])
        out = np.empty((*leading, self.size))
        out.fill(fill)
        for name, value in values.items():
            out[..., self._slices[name]] = value
        return out

    def diagonal(self, matrices: Values) -> Floats:
        """A block-diagonal matrix, with the identity for the blocks not given."""
        out = np.eye(self.size)
        for name, matrix in matrices.items():
            out[self[name], self[name]] = matrix
        return out
