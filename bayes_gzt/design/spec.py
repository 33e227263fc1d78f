"""Everything that defines a model, other than its data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from ..families import FAMILIES, FamilyName
from ..families.base import Family
from ..families.links import LINKS
from ..families.margin import Margin
from ..families.zeros import ExtraZeros
from ..runtime.errors import choose, listed, whole_number
from .data.order import Order

type Part = Literal["mean", "zero", "variance", "correlation", "random"]
type LinkName = Literal["identity", "log", "logit", "probit", "cloglog"]
type Missing = Literal["drop", "marginalize", "raise"]

# The parts that have a value for each row. The correlation has one for each pair.
ROW_PARTS: tuple[Part, ...] = ("mean", "zero", "variance")
# The parts that every model has a formula for. Only some have one for "zero"; see `Spec.texts`.
PARTS: tuple[Part, ...] = ("mean", "variance", "correlation")

MAX_DENSE_SIZE = 2_000
MAX_PAIRS = 50_000_000

# The arguments that belong to some families only.
FAMILY_OPTIONS = ("df", "trials", "censored", "points", "zero", "hurdle")


@dataclass(frozen=True)
class Spec:
    """The arguments of `Model`, checked."""

    formula: str
    cluster: tuple[str, ...]
    variance: str
    correlation: str | None
    family: FamilyName
    df: float | None
    link: LinkName | None  # the family's own is filled in
    missing: Missing
    max_dense_size: int
    max_pairs: int
    namespace: Mapping[str, object] = field(default_factory=dict)
    # Columns that no formula uses any more, whose missing values still drop a row.
    required: tuple[str, ...] = ()
    visits: str | None = None
    weights: str | None = None
    trials: str | int | None = None
    censored: str | None = None
    points: int | None = None
    # The order of each text column's labels. A `Design` adds the decisions that are lacking.
    orders: Mapping[str, Order] = field(default_factory=dict)
    zero: str | None = None
    hurdle: str | None = None
    refined: bool = False  # whether a fit chose the `points`, and not the user

    def __post_init__(self) -> None:
        choose("missing mode", self.missing, ("drop", "marginalize", "raise"))
        whole_number("max_dense_size", self.max_dense_size)
        whole_number("max_pairs", self.max_pairs)
        for name in ("visits", "weights"):
            value = getattr(self, name)
            if not isinstance(value, str | None):
                raise TypeError(
                    f"{name} must be the name of one column, not a {type(value).__name__}. Put "
                    "the values in the data, and pass their column's name."
                )
        if self.visits in self.cluster:
            raise ValueError(
                f"{self.visits!r} cannot be both the cluster and the visit: cluster= names the "
                "subject, and visits= tells a subject's rows apart."
            )
        if not self.cluster:
            raise ValueError("cluster must name at least one column.")
        family = self.make_family()
        link = family.links[0] if self.link is None else choose("link", self.link, LINKS)
        if link not in family.links:
            raise ValueError(
                f'family="{self.family}" takes the link {listed(family.links)}, and not {link!r}.'
            )
        if self.weights is not None and not family.weighted:
            raise ValueError(
                f'weights= divides a variance, which under family="{self.family}" is not free. '
                'Give a number of trials with family="binomial", and an exposure with offset().'
            )
        object.__setattr__(self, "link", link)

    @property
    def texts(self) -> dict[str, str | None]:
        """The formula of each part as it was given; None where it was left to the default."""
        return texts_of(self.formula, self.variance, self.correlation, self.zero, self.hurdle)

    @property
    def asked_points(self) -> int | None:
        """The points that the user gave, if any."""
        return None if self.refined else self.points

    def make_family(self) -> Family:
        """The family with its options."""
        kind = FAMILIES[choose("family", self.family, FAMILIES)]
        options = {name: getattr(self, name) for name in FAMILY_OPTIONS}
        given = {name: value for name, value in options.items() if value is not None}
        if self.zero is not None and self.hurdle is not None:
            raise ValueError(
                "Pass only one of zero=, which mixes in extra zeros, and hurdle=, which models all "
                "the zeros."
            )
        if "zero" in given and "zero" not in kind.options and "hurdle" in kind.options:
            raise ValueError(
                f'family="{self.family}" has no zeros of its own to add to. Use hurdle=.'
            )
        for name in given.keys() - set(kind.options):
            owners = [other.name for other in FAMILIES.values() if name in other.options]
            raise ValueError(
                f'{name} belongs to {listed(owners)} errors; add family="{owners[0]}".'
            )
        own = {name: given[name] for name in given.keys() - {"points", "zero", "hurdle"}}
        family = kind.of(**own)
        if self.zero is None and self.hurdle is None:
            return family
        assert isinstance(family, Margin)
        return ExtraZeros(family, hurdle=self.hurdle is not None)


def texts_of(
    mean: str, variance: str, correlation: str | None, zero: str | None, hurdle: str | None
) -> dict[str, str | None]:
    """The formula of each part that a model has, from the arguments of `Model`."""
    text = hurdle if zero is None else zero
    of_zeros = {} if text is None else {"zero": text}
    return {"mean": mean, **of_zeros, "variance": variance, "correlation": correlation}
