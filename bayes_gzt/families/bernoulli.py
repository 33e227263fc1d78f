"""An event that happens or does not."""

from typing import ClassVar

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..runtime.errors import listed, warn
from .base import Column, Reading, RowParameters
from .links import PROBABILITY_LINKS, Link, Probability
from .margin import Margin, ScoreLimits, Slopes, Steps

# Labels that mean the event, where their order is only the alphabet's: "case" precedes "control".
_EVENTS = {"yes", "y", "true", "t", "success", "present", "positive", "case", "event"}


class Bernoulli(Margin):
    """P(y = 1) = μ."""

    name = "bernoulli"
    predictors = ("mean",)
    links = PROBABILITY_LINKS
    discrete = True
    ratios: ClassVar = {"logit": "Odds ratios", "cloglog": "Hazard ratios"}

    def describe(self) -> str:
        return f"Bernoulli for the event {self.event or 1}"

    def is_binary(self, known: Floats | None) -> bool:
        return True

    def levels(self, response: Column) -> dict[str, float] | None:
        if not isinstance(response.values, pd.Categorical):
            return None
        values = response.values
        values = values if len(values.categories) == 2 else values.remove_unused_categories()
        labels = [str(level) for level in values.categories]
        if len(labels) != 2:
            raise ValueError(
                f'family="bernoulli" needs two levels, but {response.name} has {listed(labels)}. '
                f'Name the event, as in I({response.name} == "{labels[-1]}") ~ ..., or for '
                'ordered levels use family="ordinal".'
            )
        first, second = (label.strip().casefold() in _EVENTS for label in labels)
        if first and not second and not response.ordered:
            labels.reverse()
        elif first and not second and not values.ordered:
            warn(
                f"The event is {response.name} = {labels[1]}, since that is the second of the "
                f"column's levels, as in glm. To model {labels[0]!r}, pass "
                f"levels={{{response.name!r}: {labels[::-1]}}}; to confirm {labels[1]!r}, pass "
                "them in their present order."
            )
        return dict(zip(labels, (0.0, 1.0), strict=True))  # as in glm, the second is the event

    def check(self, response: Reading) -> None:
        response.refuse(
            (response.y != 0) & (response.y != 1),
            "neither 0 nor 1",
            f"Name the event, as in I({response.name} == {response.y.max():g}) ~ ...; for "
            'successes out of trials use family="binomial", and for ordered levels "ordinal".',
        )

    def learn(self, response: Reading | None) -> None:
        if response:
            level = list(response.labels or ["1"])[-1]
            self.event = f"{response.name} = {level}"

    def _cut(self, rows: RowParameters) -> tuple[Floats, Floats]:
        assert isinstance(rows.link, Probability)
        z, slope = rows.link.normal_score(rows.predictor)
        return -z, -slope

    def locate(self, y: Floats, rows: RowParameters) -> ScoreLimits:
        cut, slope = self._cut(rows)
        limits = np.array([np.where(y > 0, cut, -np.inf), np.where(y > 0, np.inf, cut)])
        return ScoreLimits.between(limits, {"mean": np.array([slope, slope])})

    def log_density(self, y: Floats, rows: RowParameters) -> tuple[Floats, Slopes]:
        assert isinstance(rows.link, Probability)
        log, slope = rows.link.of_outcome(y, rows.predictor)
        return log, {"mean": slope}

    def quantile(self, z: Floats, rows: RowParameters) -> Floats:
        return np.asarray(z > self._cut(rows)[0], float)

    def steps(self, rows: RowParameters, low: Floats, high: Floats) -> Steps:
        return Steps(np.outer([0.0, 1.0], np.ones(len(low))), self._cut(rows)[0][None])

    def support(self, rows: RowParameters) -> tuple[float, float]:
        return 0.0, 1.0

    def mean_and_variance(self, rows: RowParameters) -> tuple[Floats, Floats]:
        assert isinstance(rows.link, Probability)
        log_p, log_q, _ = rows.link.logs(rows.predictor)
        return np.exp(log_p), np.exp(log_p + log_q)

    def first_guess(self, y: Floats, known: Floats | None, link: Link) -> Floats:
        share = np.array((y.sum() + 0.5) / (len(y) + 1))
        return link.forward(share) + np.clip((y - share) / link.slope(share), -10, 10) / 2
