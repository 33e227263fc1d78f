"""What a model for the correlations must provide, and what a named structure must."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple, Protocol

from ..core.arrays import Floats
from ..core.layout import Layout
from ..core.parameters import Block, Parameter, Values

# What a structure's arguments say of each row: nothing; a whole number of steps; which of the
# visits it is; or a point.
type Reads = Literal["nothing", "steps", "visits", "coordinates"]

# The scale on which an interval for a component is symmetric.
type Scale = Literal["positive", "correlation", "proportion"]

# On the scale of atanh ρ, this takes a correlation of 0.3 to 0.98.
_STRONGER = 2.0


class Correlations(NamedTuple):
    """R at some parameters, as the correlation of each stored pair, with its derivatives."""

    rho: Floats  # (pairs,)
    pull: Callable[[Floats], dict[Block, Floats]]  # a gradient in ρ to one in the parameters
    slopes: Callable[[], dict[Block, Floats]]  # ∂ρ/∂parameter, (pairs, size) for each block


class CorrelationModel(Protocol):
    """Parameters to R."""

    @property
    def sizes(self) -> dict[Block, int]:
        """The blocks of parameters that it takes."""

    def at(self, layout: Layout, values: Values) -> Correlations:
        """R for each pattern of a layout."""


class Separation(NamedTuple):
    """How far apart the two rows of some pairs are."""

    distance: Floats  # in steps, in visits, or Euclidean
    earlier: Floats  # the first of the two visits, from zero; only where visits are read


class Survey(NamedTuple):
    """The training data, as far as a structure's parameters depend on them."""

    pairs: Separation
    weights: Floats  # how many pairs of rows each stands for
    largest: int  # the most rows that are correlated with each other
    visits: list[str]  # their names, in order; only where visits are read


class Component(NamedTuple):
    """A quantity on its own scale, and the parameters of its block that it depends on."""

    name: str
    value: float
    scale: Scale
    parameters: tuple[int, ...]


class Spellings(NamedTuple):
    """The names of a correlation in mmrm, glmmTMB, nlme and brms, which are answered with ours."""

    same: tuple[str, ...] = ()
    heterogeneous: tuple[str, ...] = ()  # the same, with a variance for each visit
    nearest: tuple[str, ...] = ()  # of those that we lack, and to which this one comes nearest
    defaults: tuple[tuple[str, str], ...] = ()  # of their options, where ours have others


class Structure(ABC):
    """A named correlation R0. It is made from a `Survey` and the keywords in `options`."""

    name: ClassVar[str]
    reads: ClassVar[Reads]
    options: ClassVar[tuple[str, ...]] = ()
    # The options that may also follow the columns without their names, in this order.
    positional: ClassVar[tuple[str, ...]] = ()
    spellings: ClassVar[Spellings] = Spellings()
    # Whether, along one axis, ρ over ρ at no distance is a product over the neighbours between.
    markov: ClassVar[bool] = False

    parameters: list[Parameter]
    # Whether two rows may be no distance apart.
    allows_ties: bool = False
    # Whether the likelihood often has several maxima in ψ, so that a fit climbs from every start.
    multimodal: bool = False

    @abstractmethod
    def __init__(self, survey: Survey, **options: float) -> None: ...

    @abstractmethod
    def correlate(self, psi: Floats, pairs: Separation) -> tuple[Floats, Floats]:
        """ρ (pairs,) and ∂ρ/∂ψ (pairs, parameters)."""

    @abstractmethod
    def components(self, psi: Floats) -> list[Component]:
        """The parameters as users know them."""

    def starts(self) -> list[list[float]]:
        """Values of ψ, from the best of which a search begins."""
        return [[parameter.start for parameter in self.parameters]]

    def strong_start(self) -> list[float]:
        """A ψ with correlations near 1, where the likelihood may have another maximum."""
        return [p.start + _STRONGER * (p.start > 0) for p in self.parameters]
