"""First-order autoregression."""

import numpy as np

from ..core.arrays import Floats
from ..core.parameters import Parameter
from .base import Component, Separation, Spellings, Structure, Survey

# A correlation that is zero for every purpose.
_NEGLIGIBLE = 1e-10


class AR1(Structure):
    """ρ to the power of the lag."""

    name = "ar1"
    reads = "steps"
    markov = True
    spellings = Spellings(("ar1", "ar", "corAR1"), heterogeneous=("ar1h", "hetar1"))

    def __init__(self, survey: Survey) -> None:
        lags = survey.pairs.distance
        self._shortest = shortest = lags.min()
        start = float(np.arctanh(0.4 ** (1 / shortest)))
        rho = Parameter("atanh_rho", start, prior=(start, 1.0))
        if shortest == 1:
            rho = Parameter("atanh_rho", start, off=0.0)
        elif not (lags % 2).any():  # even lags cannot tell ρ from −ρ
            lowest = float(np.arctanh(_NEGLIGIBLE ** (1 / shortest)))
            rho = rho._replace(limits=(lowest, np.inf), off=lowest, support=(0.0, np.inf))
            rho = rho._replace(meanings=("the serial correlation is zero", ""))
        self.parameters = [rho]

    def correlate(self, psi: Floats, pairs: Separation) -> tuple[Floats, Floats]:
        rho = np.tanh(psi[0])
        lag = pairs.distance
        before = rho ** (lag - 1)
        return before * rho, (lag * before * (1 - rho**2))[:, None]

    def components(self, psi: Floats) -> list[Component]:
        return [Component("rho", np.tanh(psi[0]), "correlation", (0,))]

    def starts(self) -> list[list[float]]:
        nearest = np.array([0.1, 0.4, 0.8]) ** (1 / self._shortest)
        signs = (1, -1) if self._shortest > 1 and self.parameters[0].off is None else (1,)
        return [[sign * float(z)] for sign in signs for z in np.arctanh(nearest)]
