"""What an estimate and a posterior's draws both offer to tables, predictions and plots."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import pandas as pd

from ..core.arrays import Floats
from ..design.design import Design
from .errors.uncertainty import Cov
from .prediction import Targets


class Inferred(Protocol):
    """A design, with what is known of its coefficients."""

    @property
    def design(self) -> Design:
        """The model's arrays."""

    @property
    def phi(self) -> Floats:
        """The working coefficients: the estimate, or the posterior mean."""

    @property
    def theta(self) -> Floats:
        """The same in the data's units."""

    @property
    def converged(self) -> bool:
        """Whether the search, or the sampler, can be trusted."""

    def intervals(self, level: float) -> pd.DataFrame:
        """The columns estimate, lower and upper, for each coefficient."""

    def band(self, function: Callable[[Floats], Floats], level: float, cov: Cov | None) -> Floats:
        """The estimate, lower and upper limits (3, ...) of a function of the covariance's φ."""

    def expected(self, function: Callable[[Floats], Floats]) -> Floats:
        """A function of φ with a value for each row: at the estimate, or its posterior mean."""

    def fitted_values(self) -> Floats:
        """Each row's mean with its random effects: at their modes, or its posterior mean."""

    def predict(self, targets: Targets, level: float) -> Floats:
        """The columns (4, T) of `Result.predict`."""

    def simulate(self, rng: np.random.Generator, size: int) -> Floats:
        """Responses (size, N) for the likelihood's rows."""
