"""What every family provides. A new one derives from `Margin`, `Counts` or `EllipticalFamily`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ..core.arrays import Flags, Floats, Ints
from ..core.parameters import Block, Parameter
from ..runtime.errors import counted
from .links import Link

# Two formulas for one mean agree to rounding, which is far closer than this.
_SAME_MEAN = 1e-10


class Column(NamedTuple):
    """Numbers or labels, with what a message needs."""

    values: Floats | pd.Categorical
    name: str
    locate: Callable[[int], str]  # names a row
    ordered: bool = False  # whether the user chose the order of the labels
    logical: bool = False  # whether the numbers were true and false

    def refuse(self, bad: Flags, problem: str, remedy: str) -> None:
        """Raise if any row is bad, naming the first."""
        if bad.any():
            value = self.values[row := int(bad.argmax())]
            shown = repr(value) if isinstance(value, str) else f"{value:.10g}"
            raise ValueError(
                f"{self.name} is {problem} in {counted(bad.sum(), 'row')}, first at "
                f"{self.locate(row)} ({shown}). {remedy}"
            )


class Reading(NamedTuple):
    """Responses as numbers."""

    y: Floats
    known: Floats | None
    name: str
    locate: Callable[[int], str]
    link: Link
    labels: dict[str, float] | None = None

    def refuse(self, bad: Flags, problem: str, remedy: str) -> None:
        """Raise if any row is bad, naming the first."""
        Column(self.y, f"The response {self.name}", self.locate).refuse(bad, problem, remedy)


@dataclass(frozen=True)
class RowParameters:
    """All that decides the distribution of each of N rows."""

    predictors: Mapping[Block, Floats]  # (N,) each, by the name of the part
    known: Floats  # (N,), the family's `column`, such as the number of trials
    own: Floats  # the family's own parameters, which all rows share
    link: Link

    @property
    def predictor(self) -> Floats:
        """η, the linear predictor of the mean formula."""
        return self.predictors["mean"]

    @property
    def log_dispersion(self) -> Floats:
        """τ, the linear predictor of the variance formula."""
        return self.predictors["variance"]

    @property
    def mu(self) -> Floats:
        """The inverse link of η. The mean of the response is `Family.mean`, which may differ."""
        return self.link.inverse(self.predictor)

    def having(self, part: Block, values: Floats) -> Self:
        """The same rows with other values of one predictor."""
        return replace(self, predictors={**self.predictors, part: values})

    def take(self, rows: Ints) -> Self:
        """Some of the rows, in any shape, flattened."""
        rows = rows.ravel()
        predictors = {part: values[rows] for part, values in self.predictors.items()}
        return replace(self, predictors=predictors, known=self.known[rows])


class Family(ABC):
    """The distribution of one row's response, given its predictors."""

    name: ClassVar[str]
    # The arguments of `Model` that it takes. All but `points`, `zero` and `hurdle` go to its
    # constructor.
    options: ClassVar[tuple[str, ...]] = ()
    # The parts that have a linear predictor for each row.
    predictors: ClassVar[tuple[Block, ...]] = ("mean", "variance")
    # The default comes first.
    links: ClassVar[tuple[str, ...]] = ("identity", "log")
    # Whether `weights=` may divide the dispersion.
    weighted: ClassVar[bool] = True
    # Whether responses are separate values, such as counts or levels.
    discrete: ClassVar[bool] = False
    # Whether rows without a correlation are independent, each with its `log_density`.
    separable: ClassVar[bool] = True
    # The parts whose intercept the family's own parameters stand for.
    absorbs: ClassVar[tuple[Block, ...]] = ()
    # The family that this one becomes on its boundary: as its dispersion goes to zero or, if that
    # family has the same predictors, as its own parameters go to their limits.
    limit: ClassVar[str | None] = None

    # What the variance formula models, as a summary's heading.
    dispersion: ClassVar[str] = "Log-variance"
    # How components show exp(τ)ᵖ: the name, in which {} stands for the rows, and p.
    spread: ClassVar[tuple[str, float] | None] = ("sd(residual{})", 0.5)
    # The heading of the family's own parameters.
    heading: ClassVar[str] = "Parameters of the family"
    # What the exponential of a coefficient of the mean is, by link.
    ratios: ClassVar[dict[str, str]] = {}
    # What a reader of any summary needs to be told.
    notes: ClassVar[tuple[str, ...]] = ()

    parameters: tuple[Parameter, ...] = ()
    # The column of the data that says more of each response, such as its number of trials.
    column: str | None = None
    # For ordered levels, the name of each and the number that it counts as.
    labels: tuple[str, ...] = ()
    level_values: Floats = np.zeros(0)
    # For a binary response with labels, which is the event, such as "cured = yes".
    event: str | None = None

    @classmethod
    def of(cls, **options: Any) -> "Family":
        """The family with these options."""
        return cls(**options)

    @abstractmethod
    def describe(self) -> str:
        """The family, as a summary names it."""

    @abstractmethod
    def mean_and_variance(self, rows: RowParameters) -> tuple[Floats, Floats]:
        """Those of each response."""

    def log_density(self, y: Floats, rows: RowParameters) -> tuple[Floats, Mapping[Block, Floats]]:
        """Each row's log-density or log-probability on its own, and the slopes of that."""
        raise NotImplementedError(f"The rows of {self.argument} are never independent.")

    def mean(self, rows: RowParameters) -> Floats:
        """The mean of each response. Predictions, marginal means and the report all use this."""
        return self.mean_and_variance(rows)[0]

    def _trial_means(self, link: Link) -> tuple[Floats, Floats]:
        """The mean (2, 3) under two dispersions and sets of own parameters at three η; and μ."""
        eta = np.array([-1.0, 0.3, 1.0])
        start = np.array([parameter.start for parameter in self.parameters])
        means = []
        for shift in (0.1, 0.6):
            predictors: dict[Block, Floats] = dict.fromkeys(self.predictors, 0 * eta + shift)
            rows = RowParameters(predictors | {"mean": eta}, 1 + 0 * eta, start + shift, link)
            means.append(self.mean(rows))
        return np.array(means), link.inverse(eta)

    def follows_predictor(self, link: Link) -> bool:
        """Whether `mean` is the inverse link of η, for each trial if there are trials.

        Shortcuts through the link hold only then. It is found by trying, so it cannot be wrong.
        """
        return bool(np.allclose(*self._trial_means(link), rtol=_SAME_MEAN, atol=0))

    def is_proportional(self, link: Link) -> bool:
        """Whether `mean` is a multiple of the inverse link, so that their ratios are the same."""
        factors = np.divide(*self._trial_means(link))
        return bool(np.allclose(factors, factors[:, :1], rtol=_SAME_MEAN, atol=0))

    def support(self, rows: RowParameters) -> tuple[Floats | float, Floats | float]:
        """The least and the greatest value of each response."""
        return -np.inf, np.inf

    @property
    def argument(self) -> str:
        """What the user wrote to get this family, as messages quote it."""
        return f'family="{self.name}"'

    @property
    def has_dispersion(self) -> bool:
        """Whether it takes a variance formula. If not, its mean fixes its variance."""
        return "variance" in self.predictors

    def is_binary(self, known: Floats | None) -> bool:
        """Whether each response is one event, whose probability says all there is to say."""
        return False

    def levels(self, response: Column) -> dict[str, float] | None:
        """The number for each label of a response, or None if it must be numbers."""
        return None

    def read_known(self, column: Column | None, size: int) -> Floats | None:
        """Numbers for the family's `column`, which rows to predict may lack."""
        return None

    def check(self, response: Reading) -> None:  # noqa: B027
        """Refuse responses that cannot occur."""

    def learn(self, response: Reading | None) -> None:  # noqa: B027
        """Take what depends on the training responses, if the formula has any."""

    def exact(self, y: Floats, known: Floats | None) -> Flags:
        """The rows that count by a density, and not by a probability."""
        return np.full(len(y), not self.discrete)

    def first_guess(self, y: Floats, known: Floats | None, link: Link) -> Floats:
        """Values of η for least squares to start from."""
        return link.first_guess(y)

    def first_dispersion(self, y: Floats, rows: RowParameters) -> Floats:
        """For each row, a value whose mean is about the dispersion."""
        return (y - rows.mu) ** 2

    def least_log_dispersion(self, y: Floats) -> float:
        """Below this the family is its `limit` for every purpose."""
        return -np.inf

    def recorded(
        self, draws: Floats, y: Floats, known: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """Draws as a study would record them, with their `known`, if it recorded y so."""
        return draws, known
