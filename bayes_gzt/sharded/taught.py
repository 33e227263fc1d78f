"""A design of some clusters that has learnt from the whole table."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..design.design import Design
from ..design.evaluation.given_states import taught_by
from ..design.spec import Spec
from ..families.joining import Joint
from ..likelihood.likelihood import Likelihood
from ..runtime.errors import silenced
from ..structures.named import Named
from ..structures.random_terms import RandomTerms
from .learning import States, Taught


class TaughtDesign(Design):
    """Its data must include the witnesses. Its terms then mean what the whole table's would."""

    def __init__(self, spec: Spec, data: pd.DataFrame, states: States) -> None:
        self.states = states
        with taught_by(Taught(states)):
            super().__init__(spec, data)

    def using(self, points: int) -> "TaughtDesign":
        return quietly(replace(self.spec, points=points), self.data, self.states)

    def __reduce__(self) -> tuple[Callable[..., Design], Any]:
        return quietly, (self.spec, self.data, self.states)


def quietly(spec: Spec, data: pd.DataFrame, states: States) -> TaughtDesign:
    """The design of rows whose warnings are given elsewhere."""
    with silenced():
        return TaughtDesign(spec, data, states)


def clusters_among(design: Design, rows: int) -> Ints:
    """The clusters of the layout that lie in the first so many rows of the data."""
    return np.flatnonzero(design.positions[design.likelihood.layout.row_start[:-1]] < rows)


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
