"""What a mixed joint says of the responses, apart from their likelihood."""

from abc import abstractmethod

import numpy as np

from ....core.arrays import Floats
from ..base import Joint, Moments
from .mode import Integrand, Mode
from .terms import Designs


class MixedResponses(Joint):
    """Draws and residuals. `inner` joins the rows given the effects."""

    inner: Joint

    @abstractmethod
    def at_mode(self, y: Floats, designs: Designs, at: Moments) -> tuple[Integrand, Mode]:
        """The integrand of the effects, and its top."""

    def draw(
        self, at: Moments, rng: np.random.Generator, size: int, quickly: bool = False
    ) -> Floats:
        assert at.mixed
        terms = at.mixed.terms
        draws = np.empty((size, len(at.mean)))
        for draw in draws:
            given = terms.given(at, {}, terms.draw(at.mixed.values, rng))
            draw[:] = self.inner.draw(given.at, rng, 1, quickly)[0]
        return draws

    def raw_residuals(self, y: Floats, at: Moments) -> tuple[Floats, Floats]:
        raise NotImplementedError("Residuals of this mixed model are not available.")

    def quantile_residuals(self, y: Floats, at: Moments, rng: np.random.Generator) -> Floats:
        raise NotImplementedError("Residuals of this mixed model are not available.")

    def whitened_residuals(self, y: Floats, at: Moments, rng: np.random.Generator) -> Floats:
        raise NotImplementedError("Residuals of this mixed model are not available.")
