"""The ways in which a family of counts might be wrong: its dispersion, and its zeros."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...design.language import names
from ...families import wider_families
from ...families.base import RowParameters
from ...families.special import mean_square
from .. import dispersion
from ..fitted import Fitted
from .directions import Direction
from .remedies import Remedies
from .sample import Sample

# With fewer zeros than this, both seen and expected, drawn responses would have too few to go by.
_FEWEST_ZEROS = 5


class MarginTest(NamedTuple):
    """A sum for each cluster, whose mean is zero if the family is right."""

    scores: Callable[[Floats, Floats], Floats]  # of the responses, and the limits of their scores
    direction: Callable[[bool], Direction]  # given whether the total is positive
    decisive: bool = False  # whether a few clusters may decide it


class MarginTests:
    """Those that apply to a fit, on a sample whose rows have these parameters."""

    def __init__(
        self, fitted: Fitted, sample: Sample, rows: RowParameters, remedies: Remedies
    ) -> None:
        self._fitted = fitted
        self._design = fitted.design
        self._sample = sample
        self._rows = rows
        self._remedies = remedies
        self._family = f'family="{sample.likelihood.family.name}"'

    def __iter__(self) -> Iterator[MarginTest]:
        likelihood = self._design.likelihood
        sample = self._sample
        if dispersion.is_testable(likelihood):
            # Unlike a squared Pearson residual, E(z² | y) has light tails however small the mean.
            # A few huge counts are what overdispersion looks like, and they do refute the family.
            yield MarginTest(
                lambda _, limits: self._sums(mean_square(limits) - 1), self._dispersion, True
            )
        if not (dispersion.takes_extra_zeros(likelihood) or likelihood.x_zero is not None):
            return
        chance = np.exp(likelihood.family.log_density(np.zeros(len(sample.rows)), self._rows)[0])
        seen = (sample.likelihood.y[sample.rows] == 0).sum()
        if max(seen, chance.sum()) < _FEWEST_ZEROS:
            return

        def products(y: Floats, _: Floats) -> Floats:
            surplus = (y == 0) - chance
            return self._sums(surplus) ** 2 - self._sums(surplus**2)

        if likelihood.x_zero is None:
            yield MarginTest(lambda y, _: self._sums((y == 0) - chance), self._zeros)
        elif not (
            self._design.formulas["zero"].random or sample.likelihood.covariance.pieces.correlation
        ):
            yield MarginTest(products, self._shared_zeros)

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._sample.start[:-1])

    def _has_excess(self, from_zeros: bool) -> bool:
        excess = self._fitted.excess
        return bool(excess and excess.clear and excess.from_zeros == from_zeros)

    def _dispersion(self, more: bool) -> Direction:
        likelihood = self._design.likelihood
        finding = (
            f"the responses vary {'more' if more else 'less'} than {self._family} says they must"
        )
        if more and likelihood.covariance.pieces.correlation:
            finding += ", which biases the estimates themselves"
        options = [{"family": other} for other in wider_families(likelihood.family.name) if more]
        if more and not likelihood.random and likelihood.layout.sizes.max() > 1:
            options += self._remedies.random(self._remedies.cluster)
        if not options:
            finding += "".join(f": use {text}" for text in dispersion.robust_errors(likelihood))
        return Direction(
            self._design.response_name,
            "dispersion",
            finding,
            "margin",
            lambda: np.empty(0),
            lambda *_: options,
            # Given the effects, a missed slope adds spread, and serial correlation takes it away.
            urgent=self._has_excess(from_zeros=False) and not likelihood.random,
            symptom=bool(likelihood.random) and not more,
        )

    def _zeros(self, more: bool) -> Direction:
        likelihood = self._design.likelihood
        options = [{"zero": "~ 1"}] if more else []
        options += [] if likelihood.y.all() else [{"hurdle": "~ 1"}]
        wider = [{"family": other} for other in wider_families(likelihood.family.name) if more]
        return Direction(
            self._design.response_name,
            "zeros",
            f"there are {'more' if more else 'fewer'} zeros than {self._family} gives",
            "margin",
            lambda: np.empty(0),
            lambda *_: wider + options if self._has_excess(from_zeros=False) else options + wider,
            urgent=self._has_excess(from_zeros=True),
        )

    def _shared_zeros(self, _: bool) -> Direction:
        owner = names.shown(":".join(self._remedies.cluster))
        return Direction(
            self._design.response_name,
            f"zeros by {owner}",
            f"the share of zeros varies from one {owner} to another",
            "margin",
            lambda: np.empty(0),
            lambda *_: self._remedies.random_zeros(),
            one_sided=True,
        )
